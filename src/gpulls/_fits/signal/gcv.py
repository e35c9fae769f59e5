"""Picks the penalty of each series by generalised cross-validation (Craven and Wahba, 1979).

The score often has several minima, so the search starts with a grid over all that lam can do.
"""

import math

from gpulls._core.arrays import Array, Namespace
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.sweeps import gcv_score
from gpulls._portable.elementary import arange, keep
from gpulls._portable.series.sweeps import Series

# At the ends of the grid, the roughest part of a series loses this share, and the smoothest part
# with a penalty keeps it.
_REACH = 1e-4
_PER_DECADE = 1.5
# Then each round tries so many more around the best, which also fills the lanes of a vector.
_ROUNDS, _TRIES = 3, 8


def grid_points(m: int, order: int) -> int:
    decades = 2 * order * math.log10(m) - 2 * math.log10(_REACH)
    return _TRIES * math.ceil(_PER_DECADE * decades / _TRIES)


def log_bounds(
    xp: Namespace, steps: Array, weights: Array | None, order: int
) -> tuple[Array, Array]:
    """The logarithms of the bounds of lam.

    The penalty of a wave of frequency ω is about ω^(2·order) times its square.
    """
    low = 2 * order * (xp.log(xp.min(steps, axis=-1)) - math.log(2)) + math.log(_REACH)
    high = 2 * order * xp.log(xp.sum(steps, axis=-1) / math.pi) - math.log(_REACH)
    if weights is None:
        return low, high
    lightest = xp.min(xp.where(weights > 0, weights, math.inf), axis=-1)
    return low + xp.log(lightest), high + xp.log(xp.max(weights, axis=-1))


def choose_lam(engine: Engine, series: Series) -> Array:
    """The series along the first axis, the parts of a complex one, share their lam."""
    xp, (m, order) = engine.place.xp, series.spans.shape[-2:]
    weights, count = series.weights, grid_points(m, order)
    weights = None if weights is None else keep(xp, ~xp.isnan(series.y[:1, ...]), weights)
    low, high = log_bounds(xp, series.spans[..., 1:, 0], weights, order)
    stacked = Series(*(None if x is None else x[None, ...] for x in series))

    def best_of(centre: Array, step: Array, offsets: Array) -> tuple[Array, Array]:
        offsets = xp.reshape(xp.astype(offsets, xp.float64), (-1, *(1,) * series.lam.ndim))
        tried = xp.minimum(xp.maximum(centre + step * offsets, low), high)
        scores = gcv_score(engine, stacked._replace(lam=xp.exp(tried)))
        scores = xp.hypot(scores[:, :1, ...], scores[:, -1:, ...])
        where = xp.argmin(scores, axis=0, keepdims=True)
        best = xp.take_along_axis(xp.broadcast_to(tried, scores.shape), where, axis=0)
        return best[0, ...], xp.min(scores, axis=0)

    # From the top, so that a tie goes to the smoother fit.
    passes = xp.ceil((high - low) / (count * math.log(10)))  # with a try in each decade at least
    passes = xp.where((passes >= 1) & (passes < math.inf), passes, 1.0)
    step, offsets = (low - high) / (passes * count - 1), arange(xp, count, like=low)
    best, least = best_of(high, step, offsets)
    for k in range(1, int(xp.max(passes))):
        other, score = best_of(high, step, offsets + k * count)
        best, least = xp.where(score < least, other, best), xp.minimum(score, least)
    around = arange(xp, _TRIES, like=low) - _TRIES // 2
    for _ in range(_ROUNDS):
        step = step / (_TRIES // 2 + 1)
        other, score = best_of(best, step, xp.where(around < 0, around, around + 1))
        best, least = xp.where(score < least, other, best), xp.minimum(score, least)
    return xp.exp(best)
