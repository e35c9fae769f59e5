"""The public `regress`."""

import math
from collections.abc import Iterator
from typing import Any

from gpulls._core.arguments import Argument, adopt
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag, check_rcond
from gpulls._core.chunks import Index
from gpulls._core.gaps import NanPolicy, check_nan
from gpulls._core.intake import check_columns, take_in
from gpulls._core.outputs import Field, Outputs, Values
from gpulls._core.rank import Tolerances
from gpulls._core.shapes import Roles
from gpulls._dispatch.engine import Engine
from gpulls._fitting.groups import map_groups
from gpulls._fitting.inference import Regression, infer, with_column
from gpulls._fitting.regress_result import Model, RegressResult
from gpulls._interop.axes import Tall, of_systems
from gpulls._interop.boundary import any_array
from gpulls._linalg.digest import Digest, combine, digest
from gpulls._linalg.mapping import rank_tolerances

_ROLES = Roles(b="y")


def _digest(arguments: dict[str, Any]) -> Digest:
    """Of `a` with a column of ones: first for an intercept, and else last."""
    (values, mask), first = adopt("a", arguments["a"]), arguments["intercept"]
    a = Argument(
        with_column(values, 1, first), None if mask is None else with_column(mask, 0, first)
    )
    keywords = {name: arguments[name] for name in ("weights", "nan_policy", "axis", "device")}
    return digest(a, arguments["y"], **keywords, roles=_ROLES, with_logs=True)


def _finish(rows: Digest, arguments: dict[str, Any]) -> RegressResult:
    intercept = arguments["intercept"]
    p, factors = rows.a.shape[-1] - (not intercept), (rows.n_obs, rows.logs)
    batch, outputs = take_in(
        *rows[:3],
        arguments["ridge"],
        axis=rows.axis,
        fields=lambda kind, m, _: Regression.fields(kind, m, p),
        factors=factors,
    )
    model, limits = Model(intercept, rows.axis, (), ()), rows.tolerances(arguments["rcond"], n=p)
    return _infer_all(batch, outputs, model, p, limits, arguments["device"])


@any_array(of_systems, Tall(_digest, combine, _finish))
def regress(
    a: Any,
    y: Any,
    *,
    intercept: bool = True,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    device: str | None = None,
) -> RegressResult:
    """Linear regression of `y` on the columns of `a`, with its statistics, for a whole batch.

    The errors are taken to be independent and normal, with variances σ² / weights.

    Parameters
    ----------
    a, y, weights, rcond, nan_policy, axis, device
        As for `lstsq`, with `y` as `b`. The columns of a DataFrame `a` name the coefficients.
    intercept
        Whether to fit a constant too. It is the first coefficient.
    ridge
        As for `lstsq`, but the intercept is not penalised. The statistics then describe the scatter
        of the shrunken coefficients, and not their bias.

    Returns
    -------
    RegressResult
        With `coef`, `stderr`, `pvalues`, `conf_int()`, `r2`, `predict()`, `summary()` and more.

    Examples
    --------
    >>> import gpulls
    >>> fit = gpulls.regress([[0], [1], [2]], [1, 2, 4])
    >>> fit.coef.round(4), fit.stderr.round(4)
    (array([0.8333, 1.5   ]), array([0.3727, 0.2887]))
    >>> fit.predict([[3]]).round(4)
    array([5.3333])
    """
    intercept, rcond = check_flag("intercept", intercept), check_rcond(rcond)
    batch, outputs = take_in(
        a,
        y,
        weights,
        ridge,
        nan_policy,
        axis,
        fields=lambda kind, m, n: Regression.fields(kind, m, n + intercept),
        roles=_ROLES,
    )
    if not intercept:
        check_columns(batch)
    batch, p = batch.with_a_row(), batch.n + intercept
    model = Model.of(a, y, intercept, outputs.axis)
    limits = rank_tolerances(batch, rcond, columns=p)
    found = _infer_all(batch, outputs, model, p, limits, device)
    check_nan(nan_policy, batch, outputs.home, _ROLES, found.status)
    return found


def _infer_all(
    batch: Batch, outputs: Outputs, model: Model, p: int, limits: Tolerances, device: str | None
) -> RegressResult:
    """For p coefficients."""
    axes, order = batch.matrix_axes, p + (not model.intercept)
    # Once for each matrix: the covariance of every problem could be far larger than the data.
    shared = (slice(0, 1),) * len(batch.rhs_grid)
    correlations = outputs.beside(
        batch.matrix_grid + (1,) * len(shared), Values(Field((p, p), batch.precision))
    )

    def work(engine: Engine, part: Batch, index: Index) -> Iterator[int]:
        found, correlation = infer(engine, part, model.intercept)
        outputs.write(index, found)
        groups = math.prod(part.matrix_grid[axes:])
        correlations.write(index[:axes] + shared, Values(correlation[::groups, ...]))
        yield math.prod(part.grid)

    def entries(_: Engine, k: int) -> int:
        return batch.m * (order + 2) + 10 * order**2 + k * (batch.m + 10 * order + 40)

    found = map_groups(batch, outputs, device, limits, order, entries, work)
    return RegressResult._make(*found, correlations.result().x, model)
