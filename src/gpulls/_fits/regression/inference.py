"""The statistics of regressions, from the triangles of a chunk of them."""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, constant, tracks_gradient
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST, Place
from gpulls._core.rank import tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NONFINITE
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.centring import (
    Centring,
    centring_of,
    far_ratio,
    has_far_column,
    may_be_far,
    with_column,
)
from gpulls._fits.regression.answers import Regression, Setting, SumsOfSquares, described
from gpulls._fits.regression.roots import centring_by, restored, roots_of, without_faded
from gpulls._fits.regression.rounding import harmful_levels, may_matter, rounding_of
from gpulls._portable.elementary import (
    Subset,
    arange,
    inner,
    keep,
    multiply,
    nan_unless,
    nonzero_or_one,
    norm,
    real,
    sum_squares,
)
from gpulls._portable.loading import log_weights
from gpulls._portable.scaling import shift
from gpulls._portable.solvers.factored import Factored
from gpulls._portable.solvers.system import penalty_rows

_FEWEST_SHARING, _MOST_SHARED_ENTRIES = 256, 1 << 18
_LEAST_REST = 1e-10  # of the decays: where the fit leaves less to the residuals, that is rounding


class Decay(NamedTuple):
    """Of a digest whose weights are W·D, where only W says how precise a row is.

    With N = AᴴDWA and M = AᴴD²WA, the covariance is σ²·N⁻¹·M·N⁻¹, and rss has the mean
    σ²·(ΣD − tr N⁻¹M). The degrees of freedom are that count in rows of Kish's ΣD² / ΣD each.
    """

    echo: Batch  # the same design, with the weights W·D²
    mass: Array  # (B, 1): ΣD
    echo_mass: Array  # ΣD²


def infer(
    engine: Engine, batch: Batch, task: Setting, decay: Decay | None = None
) -> tuple[Regression, Array]:
    """The regressions, and the root of each matrix, as `Spread` describes it. The root has the
    precision that it was found in.

    The batch has the most precision that may be used. That of the answers is tried first.
    """
    found = None
    if batch.precision != task.precision and not batch.factors:
        found = _infer(engine, batch._replace(precision=task.precision), task, is_trial=True)
    found = found or _infer(engine, batch, task, is_trial=False, decay=decay)
    assert found is not None
    return found


def _infer(
    engine: Engine, batch: Batch, task: Setting, is_trial: bool, decay: Decay | None = None
) -> tuple[Regression, Array] | None:
    """The regressions, or None from a trial whose rounding would show in a t value."""
    xp, ridge, intercept = engine.place.xp, batch.load_ridge(engine.place), task.intercept
    reduce = _reduce_digest if batch.factors else _reduce_with_ones
    whole, logs = reduce(engine, batch, intercept)
    p, centring = whole.r.shape[2] - (not intercept), None
    levels = harmful_levels(xp, whole) if intercept and not batch.factors else None
    model = whole._replace(r=whole.r[:, :p, :p])
    if not engine.tolerances.unscaled and may_be_far(xp, model, task.a_epsilon):
        columns = whole, 0 if intercept else p, p, task.a_epsilon
        if is_trial and has_far_column(xp, *columns):
            return None
        # A ridge would shrink the coefficient of the caller's own constant.
        centring = centring_of(engine, *columns, None if intercept or ridge is None else ridge == 0)
    if levels is not None or centring:
        if is_trial:
            return None
        again, _ = reduce(engine, batch, intercept, levels, centring)
        # Where nothing is left of y, it keeps the scale that its rounding is measured in.
        is_zero = (again.rss == 0) & xp.all(again.c == 0, axis=1)
        whole = again._replace(c_exponent=xp.where(is_zero, whole.c_exponent, again.c_exponent))
    data = whole if intercept else _without_last_column(xp, whole)
    varies = _varying_columns(xp, data, ridge) if ridge is not None and intercept else None
    if varies is not None and tracks_gradient(data.r):
        data, varies = _without_rounding(xp, data, varies), None
    data = _with_only(xp, data, varies)
    t = data if ridge is None else engine.merge(penalty_rows(xp, data, ridge, intercept), data)
    x, _, rank, n_obs, status = engine.solve(t, None, max(batch.m, p))
    matrix_rank = _rank_of_design(engine, t, rank, task.is_shared, max(batch.m, p))
    penalised = None if ridge is None else ridge > 0
    middle, is_sandwich = data, penalised
    if decay:
        echo, _ = reduce(engine, decay.echo, intercept, None, centring)
        middle = _with_only(xp, echo, varies) if intercept else _without_last_column(xp, echo)
        is_sandwich = matrix_rank >= 0
    roots = roots_of(
        engine, t, middle, matrix_rank, is_sandwich, task.is_robust, task.given or task.precision
    )
    if varies is not None:  # as robust errors apply the root to the rows themselves
        roots = roots._replace(root=keep(xp, varies[:, :, None], roots.root))

    # Sums of squares stay in the scale of c, where none overflows.
    rss, exponent = _rss(xp, data, x, matrix_rank, penalised), data.c_exponent
    rows = xp.astype(n_obs, rss.dtype) if decay is None else decay.mass + xp.zeros_like(rss)
    dof = rows - roots.used[:, None]
    if decay:
        dof = keep(xp, dof > _LEAST_REST * rows, dof)
        roots = without_faded(
            xp, roots, xp.any(data.r != 0, axis=1) & xp.all(middle.r == 0, axis=1)
        )
    variance = nan_unless(xp, dof > 0, rss / dof)
    sizes = shift(xp, norm(xp, data.r, axis=1), data.r_exponent - roots.exponent)
    condition, rounding = 1 + xp.sum(sizes * roots.length, axis=1), None
    if is_trial and xp.any(condition * far_ratio(task.a_epsilon) > 1):
        return None
    if levels is not None or may_matter(xp, data, rss, condition, task.y_epsilon):
        rounding = rounding_of(xp, data, x, levels, task.y_epsilon)
        if is_trial and xp.any(rounding.is_harmful(xp, variance) & (status < NONFINITE)):
            return None
    if levels is not None:
        x = xp.concat([x[:, :, :1] + levels[:, :, None], x[:, :, 1:]], axis=2)
    if centring:
        x, root = (centring.restored(xp, y) for y in (x, roots.root.mT))
        roots = restored(xp, roots, centring)._replace(root=root.mT)
    level = x[:, :, 0]
    if task.offsets:
        centring = centring_by(engine.place, task.offsets, like=x)
        x, roots = centring.restored(xp, x), restored(xp, roots, centring)
    total, constants = _total_squares(engine, whole, task)
    sums = SumsOfSquares(rss, total, constants, rows, dof, logs[:, None], exponent)
    if decay:
        ones = 0 if intercept else p
        share = norm(xp, echo.r[:, :, ones], axis=1) / norm(xp, whole.r[:, :, ones], axis=1)
        share = shift(xp, share, echo.r_exponent[:, ones] - whole.r_exponent[:, ones])
        sums = sums._replace(constants=constants * share[:, None] ** 2)
    answers = Solution(x, None, rank, n_obs, status)
    found = described(xp, answers, sums, roots.length, roots.exponent, rounding)
    dof = found.dof * decay.mass / decay.echo_mass if decay else found.dof
    return found._replace(level=level, dof=dof).rounded(xp, task.precision), roots.root


def _rank_of_design(engine: Engine, t: Triangle, rank: Array, is_shared: bool, m: int) -> Array:
    """Where every y here has failed, others may yet share the root of the matrix."""
    xp, found = engine.place.xp, engine.place.xp.max(rank, axis=1)
    if not (is_shared and (failed := Subset(xp, (found < 0) & (t.n_obs > 0)))):
        return found
    t = Triangle(*map(failed.take, t))
    zeros = {
        name: xp.zeros_like(getattr(t, name)[..., :1])
        for name in ("c", "c_exponent", "rss", "status")
    }
    return failed.put(found, engine.solve(t._replace(**zeros), None, m).rank[:, 0])


def shares_design(place: Place, batch: Batch) -> bool:
    """Whether so many problems share each matrix that it pays to form its Q, for BLAS to apply."""
    is_tall = batch.n < batch.m and batch.m * batch.n <= _MOST_SHARED_ENTRIES
    return place is HOST and is_tall and batch.k >= _FEWEST_SHARING


def _reduce_with_ones(
    engine: Engine,
    batch: Batch,
    first: bool,
    levels: Array | None = None,
    centring: Centring | None = None,
) -> tuple[Triangle, Array]:
    """The triangle of `a` with a column of ones, first or last, and Σ log weight.

    `levels`, (B, K), are taken from the right-hand sides.
    """
    place, xp = engine.place, engine.place.xp
    logs = xp.zeros(batch.matrices, dtype=batch.precision.real.dtype(xp), device=place.device)

    def reduce_slab(slab: Batch) -> Triangle:
        nonlocal logs
        if slab.weights is not None:
            logs = logs + xp.astype(log_weights(xp, slab.first_problems().load(place)), logs.dtype)
        a = with_column(place.put(slab.a, batch.precision), 1, first)
        a = _centred(place, slab._replace(a=a), centring)
        if levels is not None:
            b = place.put(slab.b, batch.precision) - xp.reshape(levels, (*batch.grid, 1))
            slab = slab._replace(b=b)
        if not factors_once:
            return reduced(engine, slab._replace(a=a))
        rows = slab._replace(a=a).load(place)
        return Factored(xp, rows, None, engine.method, engine.tolerances).reduce(rows.b)

    if factors_once := engine.kernels is None and shares_design(place, batch):
        return reduce_slab(batch), logs
    slabs = batch.slabs(engine.memory.chunk_bytes(engine.kernels))
    return engine.merge_all(map(reduce_slab, slabs)), logs


def _centred(place: Place, batch: Batch, centring: Centring | None) -> Array:
    """The batch's `a`, whose last column may be one of ones that is no part of the model."""
    if centring is None:
        return batch.a
    a, p = batch._replace(masks=()).load_a(place), centring.centres.shape[1]
    a = place.xp.concat([centring.applied(place.xp, a[:, :, :p]), a[:, :, p:]], axis=2)
    return batch.with_matrices(a).a


def _reduce_digest(
    engine: Engine, batch: Batch, _: bool, __: Array | None = None, centring: Centring | None = None
) -> tuple[Triangle, Array]:
    """`_reduce_with_ones` for a digest.

    It has the column of ones already, and the batch's factors are its counts and logs.
    """
    n_obs, logs = batch.load_factors(engine.place)
    t = reduced(engine, batch._replace(a=_centred(engine.place, batch, centring), factors=()))
    return t._replace(n_obs=n_obs), real(engine.place.xp, logs)


def _varying_columns(xp: Namespace, t: Triangle, ridge: Array) -> Array | None:
    """Beside an intercept, a ridge gives a constant column exactly 0, but would fit its rounding.

    The mask is (B, p), and false for such columns alone. None if there are none.
    """
    epsilon, p = float(xp.finfo(t.r.dtype).eps), t.r.shape[2]
    noise = tolerances(p, p, epsilon, epsilon, None, "auto").noise
    is_constant = norm(xp, t.r[:, 1:, :], axis=1) < noise * norm(xp, t.r, axis=1)
    is_constant = is_constant & (ridge[:, None] > 0) & (arange(xp, p, like=ridge) > 0)
    return ~is_constant if xp.any(is_constant) else None


def _with_only(xp: Namespace, t: Triangle, columns: Array | None) -> Triangle:
    return t if columns is None else t._replace(r=keep(xp, columns[:, None, :], t.r))


def _without_rounding(xp: Namespace, t: Triangle, varies: Array) -> Triangle:
    """A constant column keeps its first row, and the derivatives of the others."""
    is_rounding = ~varies[:, None, :] & (arange(xp, t.r.shape[1], like=t.r) > 0)[:, None]
    return t._replace(r=t.r - keep(xp, is_rounding, constant(t.r)))


def _without_last_column(xp: Namespace, t: Triangle) -> Triangle:
    rss = t.rss + sum_squares(xp, t.c[:, -1:, :], axis=1)
    return t._replace(
        r=t.r[:, :-1, :-1], c=t.c[:, :-1, :], r_exponent=t.r_exponent[:, :-1], rss=rss
    )


def _rss(xp: Namespace, data: Triangle, x: Array, rank: Array, penalised: Array | None) -> Array:
    """Without the penalty. What is exactly zero is given as zero."""
    rss, inexact = data.rss, (rank >= 0) & (rank < data.r.shape[2])
    if penalised is not None or xp.any(inexact):
        y = shift(xp, x.mT, data.r_exponent[:, :, None] - data.c_exponent[:, None, :])
        rss = rss + sum_squares(xp, data.c - multiply(xp, data.r, y), axis=1)
    residual = rank != data.n_obs
    if penalised is not None:
        residual = residual | penalised
    return keep(xp, residual[:, None], rss)


def _total_squares(engine: Engine, whole: Triangle, task: Setting) -> tuple[Array, Array | float]:
    """The sum of squares of y: about its mean if the model can fit a constant, and else about 0.

    The second value is 1 if it was the mean.
    """
    xp, c, order = engine.place.xp, whole.c, whole.r.shape[2]
    if task.intercept:
        return whole.rss + sum_squares(xp, c[:, 1:, :], axis=1), 1.0
    limits = task.ones_tolerances(order)
    about_zero = whole.rss + sum_squares(xp, c, axis=1)
    unit = whole.r / nonzero_or_one(xp, norm(xp, whole.r, axis=1))[:, None, :]
    ones = unit[:, :, -1:]
    about_mean = whole.rss + sum_squares(xp, c - ones * inner(xp, ones, c), axis=1)
    zero = xp.zeros_like(whole.r_exponent)
    of_ones = Triangle(
        unit,
        ones,
        zero,
        zero[:, :1],
        zero[:, :1],
        whole.n_obs,
        xp.min(whole.status, axis=1, keepdims=True),
    )
    fit = engine._replace(tolerances=limits).solve(_without_last_column(xp, of_ones), None, order)
    spanned = xp.sqrt(fit.rss) <= limits.noise * (1 + norm(xp, fit.x, axis=2))
    return xp.where(spanned, about_mean, about_zero), xp.astype(spanned, zero.dtype)
