"""The public `regress`."""

from collections.abc import Hashable, Iterator
from typing import Any

from gpulls._core.array_types import DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag, check_rcond
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Outputs, allocate
from gpulls._dispatch import ragged, stretches
from gpulls._dispatch.attempts import in_place
from gpulls._dispatch.cuts import by_groups
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Cut, in_chunks, walk
from gpulls._fits.centring import far_ratio, with_column
from gpulls._fits.regression.fused import Fused, kernel_model, kernel_outputs
from gpulls._fits.regression.gradient import regression_layer, regression_model
from gpulls._fits.regression.inference import (
    REGRESSION,
    Regression,
    Setting,
    infer,
    shares_design,
    with_level,
)
from gpulls._fits.regression.model import REGRESSORS, with_intercept, with_model
from gpulls._fits.regression.result import RegressResult
from gpulls._fits.regression.robust import CovType, Errors, checked_lags, with_errors
from gpulls._fits.regression.roots import RootOutputs, intercept_at_zero
from gpulls._fits.regression.spread import Spread
from gpulls._intake.arguments import Argument, read_argument
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.grouping.groups import Groups
from gpulls._intake.problems import batch_from_arguments, check_columns
from gpulls._intake.regressors import Regressors, read_regressors
from gpulls._linalg.digest import Digest, combine, digest
from gpulls._pipeline.declaration import Request, Tall
from gpulls._pipeline.fit import Fit, Found, Problems
from gpulls._pipeline.trees import arrays_in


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
    maxlags = checked_lags(cov_type, maxlags, clusters)
    operands = {"a": a, "y": y, "weights": weights, "ridge": ridge, "clusters": clusters}
    found: RegressResult[DataT] = _REGRESS(
        operands,
        nan_policy,
        axis,
        dim,
        groups,
        device,
        intercept=intercept,
        cov_type=cov_type,
        maxlags=maxlags,
        rcond=rcond,
    )
    return found


def read_design(a: Any, intercept: bool, **_: Any) -> Regressors:
    return read_regressors(a, may_shift=intercept)


def setting_of(problems: Problems, intercept: bool) -> Setting:
    batch, offsets = problems.batch, problems.request.design.offsets
    if not intercept:
        check_columns(batch)
    epsilons = precision_of(batch.a).epsilon, precision_of(batch.b).epsilon
    return Setting(intercept, batch.precision, *epsilons, offsets, is_shared=batch.k > 1)


def _regress(
    problems: Problems, intercept: bool, cov_type: str, maxlags: int | None, rcond: float | None
) -> Found:
    batch, task = problems.batch, setting_of(problems, intercept)
    if clusters := problems.extras.get("clusters", ()):
        is_shared = set(clusters[0].shape[batch.matrix_axes : -1]) <= {1}
        batch = (batch if is_shared else batch.apart())._replace(factors=clusters)
    problems, p = problems.on(batch := batch.with_a_row()), batch.n + intercept
    limits, errors = batch.tolerances(rcond, columns=p), Errors(cov_type, maxlags)
    if (groups := problems.request.groups) is not None:
        return _of_groups(problems, task, p, limits, groups)
    if errors.is_robust:
        return _with_robust_errors(problems, task, p, limits, errors)
    return _infer_all(problems, task, p, limits)


def _of_groups(
    problems: Problems, task: Setting, p: int, limits: Tolerances, groups: Groups
) -> Found:
    # It leaves a fit that has lost half its digits, which centring restores.
    model = kernel_model(task, p, 0 if limits.unscaled else far_ratio(DOUBLE.epsilon))
    roots = RootOutputs(problems.batch, problems.outputs, p)

    def fill(engine: Engine, part: Batch, box: Box) -> None:
        with stretches.filling(engine, roots.outputs, roots.box(box.where)) as root:
            stretches.fit_groups(engine, part, model, groups, kernel_outputs(task, box.out, root))

    return roots.beside(problems.run(limits, ragged.by_kernel(model, fill)))


def _can_digest(request: Request) -> bool:
    """Robust errors take a second pass over the rows, and times and units need the whole of `a`."""
    return request.options["cov_type"] == "nonrobust" and not request.design.scales


def _digest(request: Request) -> Digest:
    """The digest of `a` with a column of ones: first for an intercept, and else last."""
    (values, mask, _), first = read_argument("a", request.design.a), request.options["intercept"]
    home, stored = home_of({"a": values}), precision_of(values)
    with home.activate():
        values = with_column(home.put(values, stored | DOUBLE), 1, first)
    a = Argument(values, None if mask is None else with_column(mask, 0, first))
    _, y, weights, *_ = request.operands.values()
    usual = request.nan_policy, request.axis, request.device
    return digest(a, y, weights, *usual, _REGRESS.roles, with_logs=True)._replace(
        epsilon=stored.epsilon
    )


def _finish(rows: Digest, request: Request) -> Any:
    intercept, arrays = request.options["intercept"], map(arrays_in, request.operands.values())
    a, y = (precision_of(next(iter(next(arrays).values()))) for _ in range(2))
    p = rows.a.shape[-1] - (not intercept)
    batch, outputs = batch_from_arguments(
        *rows[:3],
        request.operands["ridge"],
        axis=rows.axis,
        fields=lambda _, m, __: Regression.fields(a | y, m, p),
        factors=(rows.n_obs, rows.logs),
    )
    limits = rows.tolerances(request.options["rcond"], n=p)
    task = Setting(intercept, a | y, rows.epsilon, y.epsilon, is_shared=batch.k > 1)
    found = _infer_all(Problems(request, batch, outputs), task, p, limits)
    return _REGRESS.result_of(found, request, len(outputs.grid) - rows.axis)


def _infer_all(problems: Problems, task: Setting, p: int, limits: Tolerances) -> Found:
    """Fits and infers p coefficients for the whole batch."""
    # In single precision, the rounding of a large mean would pass for a trend.
    batch, outputs = (
        problems.batch._replace(precision=problems.batch.precision | DOUBLE),
        problems.outputs,
    )
    order, roots = p + (not task.intercept), RootOutputs(batch, outputs, p)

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

    return roots.beside(problems.on(batch).run(limits, steps))


def _with_robust_errors(
    problems: Problems, task: Setting, p: int, limits: Tolerances, errors: Errors
) -> Found:
    """Fits and infers in double precision, as the residuals are found by subtraction.

    The factors are clusters.
    """
    _, batch, outputs, _ = problems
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
    found = problems.on(batch).run(limits, compute, by_groups(fused.order, entries))
    plus, minus, blind, floor, dof = more.result()
    own = {name: x for name, x in (("minus", minus), ("blind", blind)) if x.shape[-1]}
    own |= {"middle" if batch.tracks_gradient else "plus": plus, "floor": floor, "test_dof": dof}
    return roots.beside(found) | own


_REGRESS = Fit(
    "regress",
    f"{REGRESSORS}, ridge():size?, clusters[m]:keys? -> {REGRESSION}",
    RegressResult,
    _regress,
    record=Regression,
    read=read_design,
    sizes=with_intercept,
    finish=with_model,
    ragged=lambda request: request.options["cov_type"] == "nonrobust",
    tall=Tall(_digest, combine, _finish, _can_digest),
    layer=regression_layer(regression_model),
)
