"""Points to try around the end of a fit. Each kind gives the best of its own."""

import itertools
import math

from gpulls._core.arrays import Array, Namespace
from gpulls._dispatch.factoring import substitute, svd
from gpulls._fits.constrained.chunks import solve_chunk
from gpulls._fits.nonlinear import triangles
from gpulls._fits.nonlinear.linearised import Linearised, linearise
from gpulls._fits.nonlinear.marquardt import Minimum
from gpulls._fits.nonlinear.model import one_moved
from gpulls._fits.nonlinear.series import Probe, Running, Workbench
from gpulls._fits.nonlinear.steps import is_pressed, length_of, undamped
from gpulls._fits.nonlinear.verdicts import NEAR
from gpulls._linalg.inverse import batch_of
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import arange, dot, identities, keep, nonzero_or_one

_WAYS_BACK = (1.0, 0.3, 0.1, 0.01)  # shares of the way to the start
_UNSEEN = 1e-8  # of the data: a smaller change in an exact fit comes from what is left of a 0
_REVIVALS = 8
_BESIDE = 1e-4  # of σ: how far from a kink its slopes are taken
LEVEL = 10 * NEAR  # of σ, for the offset that the best mix of those slopes may leave


def sizes_of(xp: Namespace, fits: Running, x: Array) -> Array:
    return xp.maximum(xp.abs(x), nonzero_or_one(xp, xp.abs(fits.start)))


def _directions(job: Workbench, fits: Running, end: Minimum) -> Array:
    """(N, n, n), in columns that are conjugate for JᵀJ. Each moves the fitted values by σ, or else
    a parameter by its own size. None moves a parameter that is pressed hard against a bound."""
    engine, xp, sigma = job.engine, job.xp, end.gauge[:, :1]
    is_held = is_pressed(xp, fits, end.x, end.gradient) & (xp.abs(end.gradient) > NEAR * sigma)
    sizes = xp.maximum(
        sizes_of(xp, fits, end.x), keep(xp, end.norms * end.reach > sigma, end.reach)
    )
    sizes = keep(xp, ~is_held & (fits.lower < fits.upper), sizes)
    r = end.r * (end.norms * sizes / nonzero_or_one(xp, sigma))[:, None, :]
    rows = triangles.with_diagonal(engine, r, xp.zeros_like(sizes), xp.ones_like(sizes))
    t = triangles.reduce(engine, *rows)
    inverse = substitute(engine, t.r, identities(xp, r.shape[1], like=r))
    found = inverse * (sizes / t.norms)[:, :, None]
    return keep(xp, xp.isfinite(found), found)


def _along(job: Workbench, fits: Running, x: Array, directions: Array, z: Array) -> Array:
    """(k, N, n): the points that have these coordinates, (k, N or 1, n)."""
    return fits.clipped(job.xp, x + dot(job.xp, directions, z[:, :, None, :]))


def off_a_saddle(job: Workbench, fits: Running, end: Minimum, lengths: tuple[float, ...]) -> Probe:
    """Probes along each direction and each sum of two give the Hessian. The last ones go along its
    least eigenvector."""
    xp, (count, n), device = job.xp, end.x.shape, job.engine.place.device
    pairs = list(itertools.combinations_with_replacement(range(n), 2))
    sums = [[[float(j in pair) for j in range(n)]] for pair in pairs]
    places = [pairs.index((min(i, j), max(i, j))) for i in range(n) for j in range(n)]
    both, order = (
        xp.asarray(sums, dtype=end.x.dtype, device=device),
        xp.asarray(places, device=device),
    )
    directions, unit = _directions(job, fits, end), identities(xp, n, like=end.r)
    best: list[Probe] = []

    def probed(z: Array) -> Array:
        points = _along(job, fits, end.x, directions, xp.concat([z, -z]))
        best.append(Probe.best(xp, points, losses := job.losses(fits, points, end.gauge)))
        return losses

    for length in lengths:
        found = probed(length * both)
        bends = found[:, : len(pairs)] + found[:, len(pairs) :] - 2 * end.loss[:, None]
        bends = xp.reshape(xp.take(bends, order, axis=1), (count, n, n))
        own = dot(xp, bends, unit)
        hessian = xp.where(unit > 0, bends, (bends - own[:, :, None] - own[:, None, :]) / 2)
        hessian = keep(xp, xp.isfinite(hessian), hessian)
        shift = 2 * xp.sum(xp.abs(hessian), axis=(1, 2), keepdims=True)  # makes it definite
        least = svd(job.engine, hessian + shift * unit).vh[None, :, -1, :]
        probed(length * xp.concat([least, 3 * least]))
    return Probe.best(xp, xp.stack([x.x for x in best]), xp.stack([x.loss for x in best], axis=1))


def toward_the_start(job: Workbench, fits: Running, end: Minimum) -> tuple[Probe, Array]:
    """Moves one parameter at a time. Also gives whether each has run onto a plateau: the loss rises
    behind it, but not ahead, and no bound lies that way."""
    xp, (count, n), x, way = job.xp, end.x.shape, end.x, end.x - fits.start
    ahead = xp.maximum(xp.minimum(xp.abs(x), xp.abs(way)) / 2, NEAR * xp.abs(way))
    moves = [x + xp.sign(way) * ahead, *(x - share * way for share in _WAYS_BACK)]
    moves.append(xp.sign(fits.start) * xp.sqrt(xp.abs(x)) * xp.sqrt(xp.abs(fits.start)))
    points = one_moved(xp, x, [fits.clipped(xp, to) for to in moves])
    losses = job.losses(fits, points, end.gauge)
    level = end.loss + end.rounding + (NEAR * end.gauge[:, 0] + _UNSEEN * end.floor) ** 2
    rises = xp.reshape(losses > level[:, None], (count, len(moves), n))
    is_open = xp.where(way > 0, fits.upper == math.inf, (way < 0) & (fits.lower == -math.inf))
    return Probe.best(xp, points, losses), is_open & ~rises[:, 0, :] & xp.any(rises, axis=1)


def _linearised_at(
    job: Workbench, fits: Running, end: Minimum, x: Array
) -> tuple[Running, Linearised]:
    """At k points for each fit, (k, N, n), as k·N fits."""
    xp, (k, count, n) = job.xp, x.shape
    copies = arange(xp, k * count, like=x) % count
    own, reach, gauge = narrowed((fits, end.reach, end.gauge), copies, count)
    return own, linearise(job, own, xp.reshape(x, (-1, n)), reach, gauge, own.dof < -math.inf)


def revived(job: Workbench, fits: Running, end: Minimum, is_idle: Array) -> Probe:
    """A height of 0 leaves its rate idle, and with another rate that height may gain. So the idle
    parameters get other values, and from each of those the rest take one step."""
    xp, lower, upper = job.xp, fits.lower, fits.upper
    turns, places = (
        xp.astype(arange(xp, k, like=lower), lower.dtype) for k in (_REVIVALS, lower.shape[1])
    )
    shares = ((turns[:, None, None] + 1) * (places + 1.5) ** 0.61) % 1  # evenly spread, after Weyl
    between = xp.where(
        lower > 0, lower * (upper / lower) ** shares, lower + (upper - lower) * shares
    )
    is_between = xp.isfinite(between) & ((lower > 0) | (turns[:, None, None] % 4 == 0))
    others = xp.where(is_between, between, fits.start * 1000 ** (shares - 0.7))
    points = xp.where(is_idle, fits.clipped(xp, xp.concat([fits.start[None, ...], others])), end.x)
    own, there = _linearised_at(job, fits, end, points)
    is_held = xp.reshape(xp.broadcast_to(is_idle, points.shape), there.x.shape) | (there.norms == 0)
    points = xp.reshape(undamped(job, own, there, is_held, 0.0), points.shape)
    return Probe.best(xp, points, job.losses(fits, points, end.gauge))


def along_a_kink(job: Workbench, fits: Running, end: Minimum) -> tuple[Probe, Array]:
    """At a kink, the steepest way down is the shortest mix of the slopes on its sides (Clarke).
    Also gives whether that is 0, as it is at a minimum."""
    xp, (count, n), directions = job.xp, end.x.shape, _directions(job, fits, end)
    unit = xp.permute_dims(identities(xp, n, like=end.r), (1, 0, 2))
    beside = _along(job, fits, end.x, directions, _BESIDE * xp.concat([unit, -unit]))
    there = _linearised_at(job, fits, end, beside)[1]
    slopes = xp.reshape(there.gradient(xp) * there.norms, (2 * n, count, 1, n))
    slopes = xp.permute_dims(dot(xp, directions.mT, slopes) / end.gauge[:, :1] ** 2, (1, 2, 0))
    jumps = xp.abs(xp.reshape(there.former_loss, (2 * n, count)) - end.loss)  # as at a penalty
    is_finite = xp.reshape(there.is_finite(job), jumps.shape) & (jumps < LEVEL * end.loss)
    is_finite = xp.all(is_finite, axis=0)
    slopes = keep(xp, is_finite[:, None, None] & xp.isfinite(slopes), slopes)
    # Up to a factor, the shares of that mix minimise ‖slopes·w‖² + (Σw − 1)² for w ≥ 0.
    a = xp.concat([slopes, ones := xp.ones_like(slopes[:, :1, :])], axis=1)
    b = xp.concat([xp.zeros_like(slopes[:, :, :1]), ones[:, :, :1]], axis=1)
    shares = xp.reshape(solve_chunk(job.engine, batch_of(a, b), judges=False).x, (count, 1, 2 * n))
    down = dot(xp, slopes, shares / xp.sum(shares, axis=2, keepdims=True))
    is_minimum = is_finite & (length_of(xp, down) <= max(LEVEL, job.tol))
    down = keep(xp, xp.isfinite(down), down)
    points = _along(job, fits, end.x, directions, xp.stack([down / 4**k for k in range(4)]))
    return Probe.best(xp, points, job.losses(fits, points, end.gauge)), is_minimum
