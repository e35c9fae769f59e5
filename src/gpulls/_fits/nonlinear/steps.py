"""The step of Levenberg and Marquardt within a trust region, as Moré (1978) finds it.

In the scaled parameters z = D·s, it minimises ‖R·z − c‖² + λ·‖z‖². The damping λ is 0 if that step
fits within the radius. Otherwise λ is chosen so that the step is about that long. Every solve
is by QR.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import substitute
from gpulls._fits.constrained.chunks import solve_chunk
from gpulls._fits.constrained.limits import Limits, held
from gpulls._fits.nonlinear import triangles
from gpulls._fits.nonlinear.linearised import Linearised
from gpulls._fits.nonlinear.series import Running, Workbench
from gpulls._linalg.inverse import batch_of
from gpulls._portable.elementary import Subset, dot, keep, nonzero_or_one

MARGIN = 0.5  # of the way to a bound, which the first step toward it leaves
_LANDING = 0.1  # of σ: the change in the fit within which a step may land on a bound
_SLACK = 0.1  # by which a step may miss the radius
_MOST_SEARCHES = 10


class Region(NamedTuple):
    radius: Array
    damping: Array  # a guess of the λ that gives it
    margin: Array  # the share of the way to a bound that is left


class Step(NamedTuple):
    x: Array  # where it leads
    length: Array  # ‖z‖
    predicted: Array  # the fall in the loss
    slope: Array  # half of what the loss would fall at its first rate
    damping: Array
    is_cut: Array  # by a bound
    offset: Array  # how far an undamped step would move the fitted values
    gradient: Array  # its norm, in the parameters that are free, for columns of norm 1
    pivot: Array  # the least distance of such a column from those before it


def length_of(xp: Namespace, x: Array) -> Array:
    return xp.sqrt(dot(xp, x, x))


def is_pressed(xp: Namespace, fits: Running, x: Array, gradient: Array) -> Array:
    """Whether a parameter lies at a bound that the loss pushes it past."""
    return xp.where(gradient > 0, x >= fits.upper, x <= fits.lower)


def propose(
    job: Workbench, fits: Running, here: Linearised, is_flat: Array, scales: Array, region: Region
) -> Step:
    """A parameter is held if it `is_flat`, or is pressed against a bound."""
    engine, xp, x, r, c = job.engine, job.xp, here.x, here.r, here.c
    gradient = here.gradient(xp)
    is_held = is_flat | is_pressed(xp, fits, x, gradient) if job.is_bounded else is_flat
    shares = here.norms / (scales := nonzero_or_one(xp, scales))
    if xp.any(is_held):
        r, c = triangles.holding(engine, r, c, is_held)
        gradient, shares = keep(xp, ~is_held, gradient), xp.where(is_held, 1.0, shares)
    pivots = [xp.abs(r[:, j, j]) for j in range(x.shape[1])]
    z, damping = _within_radius(engine, r := r * shares[:, None, :], c, region)
    z, is_cut = keep(xp, ~is_held & xp.isfinite(z), z), xp.zeros_like(damping, dtype=xp.bool)
    trial = x + z / scales
    if job.is_bounded:
        lower, upper = _box(xp, fits, here, region.margin[:, None])
        is_cut = xp.any((trial < lower) | (trial > upper), axis=1)
        if some := Subset(xp, is_cut):
            limits = (xp.where(is_held, x, bound) for bound in (lower, upper))
            given = r, c, damping, x, scales, *limits
            trial = some.put(trial, _within_bounds(engine, *map(some.take, given)))
    z = (trial - x) * scales
    fitted = dot(xp, r, z[:, None, :])
    slope = dot(xp, fitted, c)
    measures = length_of(xp, c), length_of(xp, gradient), xp.min(xp.stack(pivots), axis=0)
    predicted = 2 * slope - dot(xp, fitted, fitted)
    return Step(trial, length_of(xp, z), predicted, slope, damping, is_cut, *measures)


def undamped(
    job: Workbench, fits: Running, here: Linearised, is_held: Array, margin: float
) -> Array:
    """Where the step of Gauss and Newton leads, with no trust region."""
    region = Region(*(job.xp.full_like(here.loss, x) for x in (math.inf, 0.0, margin)))
    return propose(job, fits, here, is_held, here.norms, region).x


def _box(xp: Namespace, fits: Running, here: Linearised, margin: Array) -> tuple[Array, Array]:
    """How far a step may go. A model is often flat at a bound, so a step lands on one only from
    nearby. From further away it goes part of the way, and the next step sees the new slope."""

    def toward(bound: Array) -> Array:
        is_near = xp.abs(bound - here.x) * here.norms <= _LANDING * here.scale[:, None]
        return xp.where(is_near | xp.isinf(bound), bound, bound + margin * (here.x - bound))

    return toward(fits.lower), toward(fits.upper)


def _within_radius(engine: Engine, r: Array, c: Array, region: Region) -> tuple[Array, Array]:
    """z and λ."""
    xp = engine.place.xp
    z, damping = substitute(engine, r, c[:, :, None])[:, :, 0], xp.zeros_like(region.radius)
    if some := Subset(xp, ~(length_of(xp, z) <= (1 + _SLACK) * region.radius)):
        found = _damped(engine, *map(some.take, (r, c, z, *region[:2])))
        z, damping = map(some.put, (z, damping), found)
    return z, damping


def _newton(engine: Engine, r: Array, z: Array, direction: Array, radius: Array) -> Array:
    """The change of λ by Newton's method on 1/‖z‖, where rᵀr = RᵀR + λ·I in some units of z."""
    xp, length = engine.place.xp, length_of(engine.place.xp, z)
    q = substitute(engine, r.mT, (direction / length[:, None])[:, :, None], lower=True)[:, :, 0]
    return (length - radius) / radius / dot(xp, q, q)


def _damped(
    engine: Engine, r: Array, c: Array, z: Array, radius: Array, damping: Array
) -> tuple[Array, Array]:
    """The damped step and its λ, from the undamped z, which is too long or not finite, and a guess
    of λ."""
    xp = engine.place.xp
    low = _newton(engine, r, z, z, radius)
    low = keep(xp, (low > 0) & (low < math.inf), low)
    high = length_of(xp, dot(xp, r, c[:, :, None], axis=-2)) / radius
    damping, z = xp.minimum(xp.maximum(damping, low), high), xp.zeros_like(z)
    is_open = high > 0
    for search in range(_MOST_SEARCHES):
        if not (some := Subset(xp, is_open)):
            break
        own = some.take(xp.where(damping > 0, damping, high / 1000))
        rows = triangles.with_diagonal(engine, some.take(r), some.take(c), xp.sqrt(own)[:, None])
        t = triangles.reduce(engine, *rows)
        found = substitute(engine, t.r, t.c[:, :, None])[:, :, 0] / t.norms
        z, damping = some.put(z, found), some.put(damping, own)
        excess = length_of(xp, z) / radius - 1
        is_open = is_open & (xp.abs(excess) > _SLACK)
        if search + 1 < _MOST_SEARCHES and xp.any(is_open):
            low = xp.where(excess > 0, xp.maximum(low, damping), low)
            high = xp.where(excess < 0, xp.minimum(high, damping), high)
            better = own + _newton(engine, t.r, found, found / t.norms, some.take(radius))
            damping = xp.where(is_open, xp.maximum(some.put(damping, better), low), damping)
    return z, damping


def _within_bounds(
    engine: Engine,
    r: Array,
    c: Array,
    damping: Array,
    x: Array,
    scales: Array,
    lower: Array,
    upper: Array,
) -> Array:
    """Where the same damped problem leads within the bounds, by the active-set method."""
    xp = engine.place.xp
    a, b = triangles.with_diagonal(engine, r, c, xp.sqrt(damping)[:, None])
    least, most = (lower - x) * scales, (upper - x) * scales
    limits = Limits(least, most, xp.zeros_like(x)).map(lambda each: each[:, None, :])
    z = xp.reshape(solve_chunk(engine, batch_of(a, b[:, :, None]), limits, judges=False).x, x.shape)
    trial = x + keep(xp, xp.isfinite(z), z) / scales
    return held(xp, trial, Limits(lower, upper, x), z <= least, z >= most)
