"""The public `regress`."""

from collections.abc import Hashable, Iterator
from typing import Any

from gpulls._core.array_types import DataT
from gpulls._core.arrays import is_dask_array
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag, check_rcond
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Outputs, allocate
from gpulls._dispatch.attempts import in_place
from gpulls._dispatch.cuts import by_groups
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Cut, in_chunks, run, walk
from gpulls._fitting.centring import with_column
from gpulls._fitting.regression.fused import Fused
from gpulls._fitting.regression.inference import (
    Regression,
    Task,
    infer,
    shares_design,
    with_level,
)
from gpulls._fitting.regression.model import Model, in_groups
from gpulls._fitting.regression.result import RegressResult
from gpulls._fitting.regression.robust import CovType, Errors, with_errors
from gpulls._fitting.regression.roots import RootOutputs, intercept_at_zero
from gpulls._fitting.regression.spread import Spread
from gpulls._intake.arguments import Argument
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.grouping.clusters import with_clusters
from gpulls._intake.pairing.axes import of_systems
from gpulls._intake.problems import batch_from_arguments, check_columns
from gpulls._intake.regressors import Regressors, read_regressors
from gpulls._intake.shapes import Roles
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups
from gpulls._interop.tall import Tall
from gpulls._linalg.digest import Digest, combine, digest

ROLES = Roles(b="y")


def _can_digest(arguments: dict[str, Any]) -> bool:
    """Times and units need the whole of `a`, which is not lazy if it has any."""
    if arguments["cov_type"] != "nonrobust":  # which takes a second pass over the rows
        return False
    return is_dask_array(a := arguments["a"]) or not read_regressors(a, True).scales


def _digest(arguments: dict[str, Any]) -> Digest:
    """The digest of `a` with a column of ones: first for an intercept, and else last."""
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
    batch, outputs = batch_from_arguments(
        *rows[:3],
        arguments["ridge"],
        axis=rows.axis,
        fields=lambda _, m, __: Regression.fields(a | y, m, p),
        factors=factors,
    )
    model, limits = Model(intercept, rows.axis, (), ()), rows.tolerances(arguments["rcond"], n=p)
    task = Task(intercept, a | y, rows.epsilon, y.epsilon)
    return _infer_all(batch, outputs, model, task, p, limits, arguments["device"])


@any_array(of_systems, Tall(_digest, combine, _finish, _can_digest), in_groups(fit_groups))
def regress(
    a: Any,
    y: DataT,
    *,
    intercept: bool = True,
    cov_type: CovType = "nonrobust",
    maxlags: int | None = None,
    clusters: Any = None,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> RegressResult[DataT]:
    """Linear regression of `y` on the columns of `a`, with its statistics, for a whole batch.

    By default the errors are taken to be independent and normal, with variances σ² / weights.
    Single precision data are fitted in double precision wherever rounding would show in a t value.

    Parameters
    ----------
    a
        As for `lstsq`, or 1-D for one regressor. The columns of a table name the coefficients.
        Times count as days since 1970-01-01 UTC.
    y, weights, rcond, nan_policy, axis, dim, groups, device
        As for `lstsq`, with `y` as `b`.
    intercept
        Whether to fit a constant too. It is the first coefficient.
    cov_type
        What the standard errors allow for. They are those of statsmodels with `use_t=True`.

        - `"HC0"` to `"HC3"`: unequal variances. `"HC3"` suits small samples.
        - `"HAC"`: serial correlation too, by Newey and West's estimator.
        - `"cluster"`: any correlation within `clusters`.
    maxlags
        For `"HAC"`: the longest lag, counted in the rows that are present. By default it is
        ⌊4·(n_obs / 100)^(2/9)⌋.
    clusters
        For `"cluster"`: a key for each row, 1-D or shaped as `weights` may be. A tuple or a table
        of two columns clusters both ways. A row with a null key is absent.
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
    errors = Errors.checked(cov_type, maxlags, clusters)
    regressors = read_regressors(a, may_shift=intercept)
    batch, outputs, task = take_regressions(
        regressors, intercept, y, weights, ridge, nan_policy, axis
    )
    if clusters is not None:
        batch = with_clusters(batch, outputs, clusters)
    batch, p = batch.with_a_row(), batch.n + intercept
    model = Model.of(a, y, intercept, outputs.axis, regressors)._replace(cov_type=cov_type)
    given = batch, outputs, model, task, p, batch.tolerances(rcond, columns=p), device
    found = _with_robust_errors(errors, *given) if errors.is_robust else _infer_all(*given)
    check_nan(nan_policy, batch, outputs.home, ROLES, found.status)
    return found


def take_regressions(
    regressors: Regressors, intercept: bool, *rest: Any, roles: Roles = ROLES
) -> tuple[Batch, Outputs, Task]:
    """The rest are the arguments of `batch_from_arguments` after `a`."""

    def fields(precision: Precision, m: int, n: int) -> Regression:
        return Regression.fields(precision, m, n + intercept)

    batch, outputs = batch_from_arguments(regressors.a, *rest, fields=fields, roles=roles)
    if not intercept:
        check_columns(batch)
    epsilons = precision_of(batch.a).epsilon, precision_of(batch.b).epsilon
    return batch, outputs, Task(intercept, batch.precision, *epsilons, regressors.offsets)


def _infer_all(
    batch: Batch,
    outputs: Outputs,
    model: Model,
    task: Task,
    p: int,
    limits: Tolerances,
    device: str | None,
) -> RegressResult:
    """Fits and infers p coefficients for the whole batch."""
    # In single precision, the rounding of a large mean would pass for a trend.
    batch = batch._replace(precision=batch.precision | DOUBLE)
    order, roots = p + (not model.intercept), RootOutputs(batch, outputs, p)

    def compute(engine: Engine, part: Batch, box: Box) -> Regression:
        found, root = infer(engine, part, task)
        roots.write(box.where, part, root)
        return found

    def entries(_: Engine, k: int) -> int:
        return batch.m * (order + 2) + 10 * order**2 + k * (batch.m + 10 * order + 40)

    def cutter(engine: Engine, batch: Batch, outputs: Outputs) -> Cut:
        if batch.factors or engine.insist or not shares_design(engine.place, batch):
            return by_groups(order, entries)(engine, batch, outputs)
        size = (2 * batch.m + 10 * order + 40) * batch.precision.itemsize
        return Cut(engine.portable(), lambda: 2 * engine.memory.work_bytes() // size)

    composed, fused = in_chunks(cutter, compute), Fused(task, p)

    def by_kernel(engine: Engine, part: Batch, box: Box) -> Regression | Iterator[int]:
        out: Regression = box.out or allocate(engine.place, part.grid, outputs.fields)
        where, plain = roots.box(box.where), part._replace(precision=task.precision)
        room = roots.outputs.view(where) if box.out else None
        root = room or fused.roots(engine, plain.first_problems())
        if not fused.fill(engine, plain, out, root):
            return composed(engine, part, box._replace(out=None))
        roots.outputs.write(where, root, filled=room)
        return out

    def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        plain = batch._replace(precision=task.precision)
        if not batch.factors and fused.applies(engine, plain):
            return walk(in_place(engine, plain, box), batch, box, by_kernel)
        return composed(engine, batch, box)

    found = run(batch, outputs, device, limits, steps, None)
    return RegressResult._of(found, model, roots.result())


def _with_robust_errors(
    errors: Errors,
    batch: Batch,
    outputs: Outputs,
    model: Model,
    task: Task,
    p: int,
    limits: Tolerances,
    device: str | None,
) -> RegressResult:
    """Fits and infers in double precision, as the residuals are found by subtraction.

    The factors are clusters.
    """
    precision, roots = task.precision, RootOutputs(batch, outputs, p)
    fused = Fused(task.in_double()._replace(is_robust=True), p)
    more = outputs.more_on_grid(batch.grid, errors.fields(precision, p, len(batch.factors)))
    first = intercept_at_zero(task.offsets) if task.offsets else None

    def compute(engine: Engine, part: Batch, box: Box) -> Regression:
        place, xp, clusters = engine.place, engine.place.xp, part.load_factors(engine.place)
        found, root = fused.solved(engine, part := part._replace(factors=()))
        rank = xp.max(found.rank, axis=1)
        spread = Spread(root[:, None, ...], rank[:, None], found.sigma)
        g = spread.kept(xp, spread.root)[:, 0, ...]
        coef = with_level(xp, found.coef, None if first is None else found.level)
        wide = errors.middle(xp, part.load(place), clusters, found._replace(coef=coef), g)
        middle = wide.squared(engine) if batch.tracks_gradient else wide.compressed(engine)
        shift = None if first is None else place.put(first)
        found = with_errors(xp, found, spread, wide if batch.tracks_gradient else middle, shift)
        roots.write(box.where, part, root)
        more.write(box.where, middle._replace(dof=place.put(middle.dof, precision.real)))
        return found.rounded(xp, precision)

    def entries(_: Engine, k: int) -> int:
        return batch.m * (3 * p + 4 + k * (errors.copies * p + 4)) + 10 * (k + 1) * (p + 2) ** 2

    batch = batch._replace(precision=precision | DOUBLE)
    found = run(batch, outputs, device, limits, compute, by_groups(fused.order, entries))
    plus, minus, blind, floor, dof = more.result()
    own = {name: x for name, x in (("_minus", minus), ("_blind", blind)) if x.shape[-1]}
    own |= {
        "_middle" if batch.tracks_gradient else "_plus": plus,
        "_floor": floor,
        "_test_dof": dof,
    }
    return RegressResult._of(found, model, roots.result(), **own)
