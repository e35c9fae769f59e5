"""General Tikhonov regularisation: the rows of the penalty go on top, with the ridge as weight.

The kernel of `lstsq` takes their triangle instead, and merges it with that of the data.
"""

from typing import Any

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Outputs, Solution
from gpulls._core.shapes import common_shape
from gpulls._core.status import NO_DATA, NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch import plans
from gpulls._dispatch.attempts import answers_of, attempting, takes, try_kernel
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, Cut, in_chunks
from gpulls._dispatch.systems.routes import solve_batch, triangles_of
from gpulls._intake.pairing.axes import ndim_of
from gpulls._linalg.inverse import batch_of
from gpulls._portable.elementary import keep, nan_unless, real, sum_squares
from gpulls._portable.loading import flag, gaps_as_weights
from gpulls._portable.scaling import shift


def check_penalty(penalty: Any, ridge: Any) -> None:
    if penalty is not None and ridge is None:
        raise ValueError("penalty has no effect without a ridge; pass its weight, as ridge=1")
    if penalty is not None and ndim_of(penalty) == 1:
        raise ValueError(
            "penalty must be a matrix; for a factor on each coefficient, pass numpy.diag(penalty)"
        )


def with_penalty(
    batch: Batch, solve: Compute, penalty: Array, by_rank: bool = True
) -> tuple[Batch, Compute]:
    """What to run instead. `by_rank` says that the rank decides whether x is determined."""
    if batch.ridge is None or not batch.m or not batch.n:
        return batch, solve
    is_shared = set(penalty.shape[batch.matrix_axes : -2]) <= {1}
    batch = (batch if is_shared else batch.apart())._replace(factors=(penalty, *batch.factors))
    careful = _penalised(solve, by_rank)
    return batch, attempting(
        _suits_kernel, _by_kernel, careful
    ) if solve is solve_batch else careful


def _suits_kernel(engine: Engine, batch: Batch) -> bool:
    """Problems that share a design but not its weights have faster routes, once stacked."""
    is_plain = engine.method in ("auto", "qr") and plans.problems_per_design(batch) == batch.k
    has_rows = batch.factors[0].shape[-2] > 0
    return is_plain and has_rows and takes(engine, "lstsq_qr", batch, has_penalty=True)


def _by_kernel(engine: Engine, batch: Batch, out: Solution) -> Array:
    xp, rows = engine.place.xp, engine.place.put(batch.factors[0], batch.precision)
    grid, rows = rows.shape[:-2], xp.reshape(rows, (-1, *rows.shape[-2:]))
    t = triangles_of(engine, batch_of(rows, rows[:, :, :1]))
    upper = nan_unless(xp, t.status[:, 0] == OK, shift(xp, t.r, t.r_exponent[:, None, :]))
    arrays = {"penalty": xp.reshape(upper, grid + upper.shape[1:]), **out._asdict()}
    return try_kernel(engine, "lstsq_qr", batch, arrays)


def _penalised(solve: Compute, by_rank: bool) -> Compute:
    """The work for a batch with a ridge, whose first factor is the penalty."""

    def cutter(engine: Engine, batch: Batch, _: Outputs) -> Cut:
        rows = batch.m + batch.factors[0].shape[-2]
        size = (3 * rows * (batch.n + 2) // batch.k + 4 * rows + batch.n) * batch.precision.itemsize
        return Cut(engine, lambda: engine.memory.work_bytes() // size)

    def compute(engine: Engine, batch: Batch, _: Box) -> Solution:
        place, xp, n = engine.place, engine.place.xp, batch.n
        stacked, is_finite = _stacked(engine, batch)
        found: Solution = answers_of(engine, stacked, solve, Solution.fields(batch.precision, 0, n))
        rows, counts = gaps_as_weights(xp, batch.load(place))
        x = xp.reshape(found.x, (batch.matrices, batch.k, n))
        rank, status = (xp.reshape(each, x.shape[:2]) for each in (found.rank, found.status))
        residuals = rows.b.mT - x @ rows.a.mT
        if rows.weights is not None:
            root = xp.astype(xp.sqrt(rows.weights), real(xp, residuals).dtype)[:, None, :]
            residuals = keep(xp, counts[:, None, :] != 0, residuals * root)
        ridge: Array = batch.load_ridge(place)
        n_obs, is_on = xp.sum(counts, axis=1)[:, None], ridge[:, None] > 0
        if by_rank:
            is_short = rank < xp.where(is_on, xp.full_like(rank, n), min(batch.m, n))
            status = xp.where(status < NONFINITE, flag(xp, is_short, RANK_DEFICIENT), status)
        status = xp.where((status < NONFINITE) & is_on & ~is_finite[:, None], NONFINITE, status)
        status = xp.where(n_obs == 0, NO_DATA, status)
        sound, rss = status < NONFINITE, sum_squares(xp, residuals, axis=2)
        answers = (nan_unless(xp, sound, each) for each in (x, rss))
        return Solution._make(
            [*answers, xp.where(sound, rank, -1), xp.broadcast_to(n_obs, rss.shape), status]
        )

    return in_chunks(cutter, compute)


def _stacked(engine: Engine, batch: Batch) -> tuple[Batch, Array]:
    """The batch, which shares all that it can; and (B,): whether each penalty is finite."""
    place, xp, axes = engine.place, engine.place.xp, len(batch.grid)
    penalty = place.put(batch.factors[0], batch.precision)
    ridge = place.put(batch.ridge, precision_of(batch.ridge) | batch.precision.real)
    (q, _), weights = penalty.shape[axes:], batch.weights_with_masks(place)
    if weights is None:
        weights = xp.ones((*(1,) * axes, batch.m), dtype=ridge.dtype, device=place.device)
    b = place.put(batch.b, batch.precision)

    def on_top(top: Array, rest: Array) -> Array:
        grid, dtype = common_shape(top.shape[:axes], rest.shape[:axes]), xp.result_type(top, rest)
        parts = [
            xp.astype(xp.broadcast_to(x, grid + x.shape[axes:]), dtype, copy=False)
            for x in (top, rest)
        ]
        return xp.concat(parts, axis=axes)

    stacked = batch._replace(
        a=on_top(keep(xp, xp.isfinite(penalty), penalty), place.put(batch.a, batch.precision)),
        b=on_top(xp.zeros((*(1,) * axes, q), dtype=b.dtype, device=place.device), b),
        weights=on_top(xp.broadcast_to(ridge[..., None], (*ridge.shape, q)), weights),
        ridge=None,
        masks=(),
        factors=batch.factors[1:],
    )
    own = batch._replace(factors=batch.factors[:1])
    return stacked, xp.all(xp.isfinite(own.load_factors(place)[0]), axis=(1, 2))
