"""Finds the series that a smoothing sweep got wrong, and smooths them again with more digits.

A sweep from the other end rounds differently, so the two agree only where both are right.
"""

import math

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.precision import DOUBLE
from gpulls._core.status import NONFINITE
from gpulls._dispatch import sweeps
from gpulls._dispatch.engine import Engine
from gpulls._portable.elementary import Subset
from gpulls._portable.scaling import peak
from gpulls._portable.series import whittaker_digits
from gpulls._portable.series.sweeps import Series, Smoothed
from gpulls._portable.series.whittaker import spans_of

_TOLERANCE = 1e-9  # of the largest value
_MOST_GROWTH = 1e5  # of rounding errors, under which no second sweep is needed


def always_checks(order: int) -> bool:
    return bool(4**order > _MOST_GROWTH)


def safeguarded(engine: Engine, series: Series, found: Smoothed, is_even: bool) -> Smoothed:
    """`found`, or new arrays if any series had to be smoothed again."""
    xp, (m, n) = engine.place.xp, series.spans.shape[-2:]
    if is_even and not always_checks(n):
        return found
    steps = series.spans[..., 1:, 0]
    ratio = xp.max(steps, axis=-1) / xp.min(steps, axis=-1)
    at_risk = xp.ones_like(found.status, dtype=xp.bool) & (4**n * ratio ** (n - 1) > _MOST_GROWTH)
    if not xp.any(at_risk):
        return found
    y, weights = (None if x is None else xp.flip(x, axis=-1) for x in (series.y, series.weights))
    spans = spans_of(xp, xp.flip(steps, axis=-1), n)
    other = xp.flip(sweeps.smooth(engine, Series(spans, y, weights, series.lam)).values, axis=-1)
    tolerance = max(_TOLERANCE, (4**n + 16 * m) * DOUBLE.epsilon)
    agree = peak(xp, other - found.values, axis=-1) <= tolerance * peak(xp, other, axis=-1)
    wrong = at_risk & ~agree & (found.status <= NONFINITE)
    if not xp.any(wrong):
        return found
    return _with_more_digits(engine, series, found, wrong)


def _with_more_digits(engine: Engine, series: Series, found: Smoothed, wrong: Array) -> Smoothed:
    xp, grid, where = engine.place.xp, tuple(wrong.shape), np.nonzero(to_numpy(wrong))

    def picked(x: Array) -> Array:
        return np.broadcast_to(to_numpy(x), grid + tuple(x.shape[len(grid) :]))[where]

    better = whittaker_digits.smooth(Series(*(None if x is None else picked(x) for x in series)))
    subset = Subset(xp, xp.reshape(wrong, (-1,)))

    def patched(x: Array, part: Array) -> Array:
        flat = xp.reshape(x, (math.prod(grid), *x.shape[len(grid) :]))
        return xp.reshape(subset.put(flat, xp.astype(engine.place.put(part), x.dtype)), x.shape)

    return Smoothed(*map(patched, found, better))
