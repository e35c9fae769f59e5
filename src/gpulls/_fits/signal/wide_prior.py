"""Looks after the series whose prior is too wide for the Kalman smoother to keep six digits.

Rounding leaves up to ε times the prior's deviation in directions that the data determine. Most
models shed that, and no bound tells which. So the sweep is run again with priors that differ just
enough to round differently. Where that shows, a narrower prior stands in, if it gives the same.
"""

import math
from collections.abc import Callable

from gpulls._core.arrays import Array, Namespace
from gpulls._core.status import NONFINITE, SINGULAR
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.sweeps import smooth_states
from gpulls._portable.elementary import arange, keep, nan_unless
from gpulls._portable.series.sweeps import States, StateSpace

_WIDE = 1e8  # the prior's deviation over the noise's, under which six digits are safe
_NUDGES = (2.0**-31 * math.pi, -(2.0**-31) * math.e, 2.0**-32 * math.sqrt(2))
_NARROWER = 0.25
_TOLERANCE = 1e-7


def checked_for_width(engine: Engine, model: StateSpace, status: Array, found: States) -> States:
    """`found`, or new arrays if a series lost its digits. `status` is that of the model."""
    xp = engine.place.xp
    if model.z.dtype != xp.float64 or not xp.any((excess := _excess(xp, model)) > 1):
        return found

    def with_rows_times(factors: Array) -> States:
        root = model.initial_root * factors[..., None]
        return smooth_states(engine, model._replace(initial_root=root), status)

    differ = _comparison(xp, model)
    rows = xp.sqrt(xp.astype(arange(xp, excess.shape[-1], like=excess) + 1, xp.float64))
    lost = xp.zeros_like(status, dtype=xp.bool)
    for nudge in _NUDGES:
        lost = lost | differ(found, with_rows_times(1 + nudge * rows))
    most = xp.max(excess, axis=(-2, -1))
    if not xp.any(lost := lost & (most > 1) & (found.status < NONFINITE)):
        return found
    first, second = (
        with_rows_times(xp.where(excess > 1, share / most[..., None, None], 1.0))
        for share in (1.0, _NARROWER)
    )
    # The likelihood falls as the deviation to the power of the number of wide directions.
    directions = xp.round((first.loglike - second.loglike) / math.log(_NARROWER))
    better = first.mean, first.cov, first.loglike - directions * xp.log(most)
    failed = lost & (differ(first, second) | (first.status >= NONFINITE))

    def chosen(new: Array, old: Array) -> Array:
        where = lost[(..., *(None,) * (old.ndim - lost.ndim))]
        return nan_unless(xp, ~failed, xp.where(where, new, old))

    mean, cov, loglike = map(chosen, better, found)
    return States(mean, cov, loglike, xp.where(failed, SINGULAR, found.status))


def _excess(xp: Namespace, model: StateSpace) -> Array:
    """(..., 1, n): how many times too wide the prior of each component is."""

    def least(root: Array) -> Array:
        diagonal = xp.linalg.diagonal(root)
        return xp.min(xp.where(diagonal > 0, diagonal, math.inf), axis=(-2, -1))

    gain = xp.max(xp.abs(model.observation), axis=(-3, -2, -1))
    noise = least(model.observation_root) / gain
    noise = xp.where(noise < math.inf, noise, least(model.process_root))
    return xp.max(xp.abs(model.initial_root), axis=-1) / (_WIDE * noise[..., None, None])


def _comparison(xp: Namespace, model: StateSpace) -> Callable[[States, States], Array]:
    # What is known exactly has only rounding for a scale.
    size = xp.max(keep(xp, ~xp.isnan(model.z), xp.abs(model.z)), axis=(-2, -1), keepdims=True)
    floor = 1e-12 * size

    def differ(first: States, second: States) -> Array:
        variance, other = xp.linalg.diagonal(first.cov), xp.linalg.diagonal(second.cov)
        scale = xp.sqrt(variance) + xp.abs(first.mean)
        moved = xp.abs(second.mean - first.mean) > _TOLERANCE * scale + floor
        spread = xp.abs(other - variance) > _TOLERANCE * variance + floor * floor
        return xp.any(moved | spread, axis=(-2, -1))

    return differ
