"""The public `regress`."""

import math
from collections.abc import Iterator
from typing import Any

from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag, check_rcond
from gpulls._core.chunks import Index
from gpulls._core.gaps import NanPolicy, check_nan
from gpulls._core.intake import take_in
from gpulls._core.outputs import Field, Values
from gpulls._core.shapes import Roles
from gpulls._dispatch.engine import Engine
from gpulls._fitting.groups import check_columns, map_groups
from gpulls._fitting.inference import Regression, infer
from gpulls._fitting.regress_result import Model, RegressResult
from gpulls._linalg.mapping import rank_tolerances

_ROLES = Roles(b="y")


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
    batch, p, axes = batch.with_a_row(), batch.n + intercept, batch.matrix_axes
    # Once for each matrix: the covariance of every problem could be far larger than the data.
    shared = (slice(0, 1),) * len(batch.rhs_grid)
    correlations = outputs.beside(
        batch.matrix_grid + (1,) * len(shared), Values(Field((p, p), batch.precision))
    )

    def work(engine: Engine, part: Batch, index: Index) -> Iterator[int]:
        found, correlation = infer(engine, part, intercept)
        outputs.write(index, found)
        groups = math.prod(part.matrix_grid[axes:])
        correlations.write(index[:axes] + shared, Values(correlation[::groups, ...]))
        yield math.prod(part.grid)

    limits, order = rank_tolerances(batch, rcond, columns=p), batch.n + 1

    def entries(_: Engine, k: int) -> int:
        return batch.m * (order + 2) + 10 * order**2 + k * (batch.m + 10 * order + 40)

    found = map_groups(batch, outputs, device, limits, order, entries, work)
    check_nan(nan_policy, batch, outputs.home, _ROLES, found.status)
    model = Model.of(a, y, intercept, outputs.axis)
    return RegressResult(*found, _correlation=correlations.result().x, _model=model)
