"""The σ of the covariance σ²·(AᴴW·A)⁻¹ of a robust fit.

For Huber's and Tukey's losses it is Huber's "H1", as in statsmodels. For a quantile q it is
√(q·(1 − q)) over the density of the residuals at 0, by the order statistics of McKean and Schrader
(1984).
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._fits.reweighted.reweighting import Loss
from gpulls._portable.elementary import arange, dot, is_complex, keep

_COLLAPSED = 1e-7  # of the root mean square of the residuals, for a robust σ
_Z = 1.959963984540054  # of a 95% interval


class Misses(NamedTuple):
    residuals: Array  # (N, m), weighted, and 0 in a row that is absent
    present: Array | None
    n_obs: Array
    dof: Array
    scale: Array
    is_tied: Array | None = None


def order_statistics(xp: Namespace, x: Array, present: Array | None, places: Array) -> Array:
    """The entries at these places among those that are present, in rising order; or infinity."""
    x = xp.sort(x if present is None else xp.where(present, x, math.inf), axis=1, stable=False)
    x = xp.concat([x, xp.full_like(x[:, :1], math.inf)], axis=1)
    return xp.take_along_axis(x, xp.where(places < x.shape[1], places, x.shape[1] - 1), axis=1)


def tied_series(xp: Namespace, y: Array, present: Array | None, n_obs: Array) -> Array | None:
    """Whether over a third of a series is one value, as on a background of zeros; or None."""
    places = xp.broadcast_to(arange(xp, m := y.shape[1], like=y), y.shape)
    places = xp.concat([places, places + n_obs[:, None] // 3 + 1], axis=1)
    both = order_statistics(xp, y, present, places)
    found = xp.any((both[:, :m] == both[:, m:]) & (both[:, m:] < math.inf), axis=1)
    return found if xp.any(found) else None


def robust_sigma(xp: Namespace, loss: Loss, misses: Misses) -> Array:
    """Where most residuals are 0, those estimates are too. Then that of least squares stands in."""
    found = _sparsity(xp, loss.quantile, misses) if loss.name == "l1" else _h1(xp, loss, misses)
    if misses.is_tied is not None:
        found = xp.where(misses.is_tied & ~(found > misses.scale), misses.scale, found)
    sizes = xp.abs(misses.residuals)
    plain = xp.sqrt(dot(xp, sizes, sizes) / misses.dof)
    return xp.where(found > _COLLAPSED * plain, found, plain)


def _h1(xp: Namespace, loss: Loss, misses: Misses) -> Array:
    residuals, present, n_obs, dof, scale, _ = misses
    count, sizes = xp.astype(n_obs, xp.float64), xp.abs(residuals)
    weights = loss.weights(xp, sizes, scale, xp.zeros_like(scale))
    pulls, bends = sizes * weights, loss.curvature(xp, sizes, scale)
    if is_complex(xp, residuals):  # the mean of the curvatures along a residual and across it
        bends = (bends + weights) / 2
    bends = bends if present is None else keep(xp, present, bends)
    mean = xp.sum(bends, axis=1) / count
    correction = 1 + (1 - dof / count) * (dot(xp, bends, bends) / count / mean**2 - 1)
    return correction * xp.sqrt(dot(xp, pulls, pulls) / dof) / mean


def _sparsity(xp: Namespace, quantile: float, misses: Misses) -> Array:
    """The fit makes one residual 0 for each parameter, and those are left out."""
    residuals, present, n_obs, dof, *_ = misses
    sizes = xp.abs(residuals) if present is None else xp.where(present, xp.abs(residuals), math.inf)
    places = xp.argsort(xp.argsort(sizes, axis=1), axis=1)
    count = xp.where(dof > 1, dof, 1.0)
    first = n_obs - xp.astype(count, xp.int64)
    counts = (places >= first[:, None]) & (sizes < math.inf)
    spread = math.sqrt(quantile * (1 - quantile))

    # In a tail, it stops short of the last residuals, which lie far apart.
    tail = min(quantile, 1 - quantile)
    reach = xp.minimum(_Z * spread * xp.sqrt(count), (count + 1) * tail * (0.6 + 3.2 * tail**3))

    def outside(share: float) -> Array:
        found = xp.round((count + 1) * share - reach) - 1
        return keep(xp, found > 0, xp.minimum(found, count - 2))

    low, high = outside(quantile), count - 1 - outside(1 - quantile)
    ends = order_statistics(
        xp, residuals, counts, xp.astype(xp.stack([low, high], axis=1), xp.int64)
    )
    # The z of the interval that these two order statistics do span.
    z = (high - low) / (2 * spread * xp.sqrt(count + 2))
    return xp.sqrt(count) * (ends[:, 1] - ends[:, 0]) / (2 * z)
