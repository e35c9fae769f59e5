"""The public `regress`."""

import math
from collections.abc import Iterator
from typing import Any

from gpulls._core.arrays import is_dask_array
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag, check_rcond
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Field, Outputs, Values, allocate
from gpulls._dispatch.attempts import in_place
from gpulls._dispatch.cuts import by_groups
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, in_chunks, run, walk
from gpulls._fitting.regression.fused import Fused
from gpulls._fitting.regression.inference import Regression, Task, infer, with_column
from gpulls._fitting.regression.result import Model, RegressResult
from gpulls._intake.arguments import Argument
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_systems
from gpulls._intake.problems import check_columns, take_in
from gpulls._intake.regressors import read_regressors
from gpulls._intake.shapes import Roles
from gpulls._interop.boundary import any_array
from gpulls._interop.tall import Tall
from gpulls._linalg.digest import Digest, combine, digest

ROLES = Roles(b="y")


def _can_digest(arguments: dict[str, Any]) -> bool:
    """Times and units need the whole of `a`, which is not lazy if it has any."""
    return is_dask_array(a := arguments["a"]) or not read_regressors(a, True).scales


def _digest(arguments: dict[str, Any]) -> Digest:
    """Of `a` with a column of ones: first for an intercept, and else last."""
    (values, mask, _), first = read_regressors(arguments["a"], False).a, arguments["intercept"]
    home, stored = home_of({"a": values}), precision_of(values)
    with home.activate():
        values = with_column(home.put(values, stored | DOUBLE), 1, first)
    a = Argument(values, None if mask is None else with_column(mask, 0, first))
    keywords = {name: arguments[name] for name in ("weights", "nan_policy", "axis", "device")}
    found = digest(a, arguments["y"], **keywords, roles=ROLES, with_logs=True)
    return found._replace(epsilon=stored.epsilon)


def _finish(rows: Digest, arguments: dict[str, Any]) -> RegressResult:
    intercept, (a, y) = arguments["intercept"], (precision_of(arguments[name]) for name in "ay")
    p, factors = rows.a.shape[-1] - (not intercept), (rows.n_obs, rows.logs)
    batch, outputs = take_in(
        *rows[:3],
        arguments["ridge"],
        axis=rows.axis,
        fields=lambda _, m, __: Regression.fields(a | y, m, p),
        factors=factors,
    )
    model, limits = Model(intercept, rows.axis, (), ()), rows.tolerances(arguments["rcond"], n=p)
    task = Task(intercept, a | y, y.epsilon)
    return _infer_all(batch, outputs, model, task, p, limits, arguments["device"])


@any_array(of_systems, Tall(_digest, combine, _finish, _can_digest))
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

    The errors are taken to be independent and normal, with variances σ² / weights. Single
    precision data are fitted in double precision wherever rounding would show in a t value.

    Parameters
    ----------
    a
        As for `lstsq`, or 1-D for one regressor. The columns of a table name the coefficients.
        Times count as days since 1970-01-01 UTC.
    y, weights, rcond, nan_policy, axis, device
        As for `lstsq`, with `y` as `b`.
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
    if a is None:
        raise TypeError("a must hold numbers, not None")
    regressors = read_regressors(a, may_shift=intercept)
    batch, outputs = take_in(
        regressors.a,
        y,
        weights,
        ridge,
        nan_policy,
        axis,
        fields=lambda kind, m, n: Regression.fields(kind, m, n + intercept),
        roles=ROLES,
    )
    if not intercept:
        check_columns(batch)
    task = Task(intercept, batch.precision, precision_of(batch.b).epsilon, regressors.offsets)
    batch, p = batch.with_a_row(), batch.n + intercept
    model = Model.of(a, y, intercept, outputs.axis, regressors)
    limits = batch.tolerances(rcond, columns=p)
    found = _infer_all(batch, outputs, model, task, p, limits, device)
    check_nan(nan_policy, batch, outputs.home, ROLES, found.status)
    return found


def _infer_all(
    batch: Batch,
    outputs: Outputs,
    model: Model,
    task: Task,
    p: int,
    limits: Tolerances,
    device: str | None,
) -> RegressResult:
    """For p coefficients."""
    # In single precision, the rounding of a large mean would pass for a trend.
    batch = batch._replace(precision=batch.precision | DOUBLE)
    axes, order = batch.matrix_axes, p + (not model.intercept)
    # Once for each matrix: the covariance of every problem could be far larger than the data.
    shared = (slice(0, 1),) * len(batch.rhs_grid)
    correlations = outputs.beside(
        batch.matrix_grid + (1,) * len(shared), Values(Field((p, p), task.precision))
    )

    def compute(engine: Engine, part: Batch, box: Box) -> Regression:
        found, correlation = infer(engine, part, task)
        groups = math.prod(part.matrix_grid[axes:])
        correlations.write(box.where[:axes] + shared, Values(correlation[::groups, ...]))
        return found

    def entries(_: Engine, k: int) -> int:
        return batch.m * (order + 2) + 10 * order**2 + k * (batch.m + 10 * order + 40)

    composed, fused = in_chunks(by_groups(order, entries), compute), Fused(task, p)

    def by_kernel(engine: Engine, part: Batch, box: Box) -> Regression | Iterator[int]:
        out: Regression = box.out or allocate(engine.place, part.grid, outputs.fields)
        where, plain = box.where[:axes] + shared, part._replace(precision=task.precision)
        room = correlations.view(where) if box.out else None
        correlation = room.x if room else fused.correlations(engine, plain.first_problems())
        if not fused.fill(engine, plain, out, correlation):
            return composed(engine, part, box._replace(out=None))
        correlations.write(where, Values(correlation), filled=room)
        return out

    def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        if fused.applies(engine, plain := batch._replace(precision=task.precision)):
            return walk(in_place(engine, plain, box), batch, box, by_kernel)
        return composed(engine, batch, box)

    found = run(batch, outputs, device, limits, steps, None)
    level = found.level if model.origins else None
    return RegressResult._make(*found[:-2], correlations.result().x, model, found.negligible, level)
