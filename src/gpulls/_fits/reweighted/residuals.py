"""The residuals of a chunk of linear fits, with their scale and their rounding."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.triangle import Triangle
from gpulls._pipeline.chunk import Chunk, times
from gpulls._portable.elementary import keep
from gpulls._portable.scaling import shift

FARTHEST = 1e100  # scales. To bring an outlier in to this moves no fit that resists it.
_NORMAL_MEDIAN = 0.6744897501960817  # of |z|
_ROUNDINGS, _STORED_ROUNDINGS = 8, 2


def median_scale(xp: Namespace, sizes: Array, present: Array | None, n_obs: Array) -> Array:
    """The median of the |residuals| that are present, over what it is for normal noise."""
    if present is None:
        ordered, m = xp.sort(sizes, axis=1, stable=False), sizes.shape[1]
        return (ordered[:, (m - 1) // 2] + ordered[:, m // 2]) / (2 * _NORMAL_MEDIAN)
    ordered = xp.sort(xp.where(present, sizes, math.inf), axis=1, stable=False)
    middle = xp.stack([(n_obs - 1) // 2, n_obs // 2], axis=1)
    return xp.sum(xp.take_along_axis(ordered, middle, axis=1), axis=1) / (2 * _NORMAL_MEDIAN)


class Gauged(NamedTuple):
    """A chunk, with the sizes that its residuals are judged by."""

    chunk: Chunk
    r: Array  # (N or 1, n, n): the norm of r·x is the root mean square of the weighted fit
    sizes: Array  # (N or 1, n): of the weighted columns, within √n of their root mean squares
    least: Array  # (N,): the smallest weighted observation that is not 0, or 0 if all are

    @classmethod
    def of(cls, chunk: Chunk, t: Triangle) -> "Gauged":
        """`t` has the triangle of each matrix."""
        xp, weights = chunk.xp, chunk.weights
        root = xp.sqrt(xp.astype(t.n_obs, t.rss.dtype))[:, None, None]
        r = shift(xp, t.r / root, t.r_exponent[:, None, :])
        sizes = xp.abs(chunk.y) if weights is None else xp.abs(chunk.y) * xp.sqrt(weights)
        least = xp.min(xp.where(sizes > 0, sizes, math.inf), axis=1)
        return cls(chunk, r, xp.sum(xp.abs(r), axis=1), keep(xp, least < math.inf, least))

    @property
    def places(self) -> Array | None:
        return self.chunk.places

    def residuals(self, xp: Namespace, x: Array) -> Array:
        """Times the roots of the weights."""
        found, weights = self.chunk.y - self.chunk.times(x), self.chunk.weights
        if weights is None:
            return found
        found = found * xp.sqrt(weights)
        # The fit of an absent row may overflow.
        return found if xp.isfinite(xp.sum(found)) else keep(xp, weights > 0, found)

    def rounding(self, xp: Namespace, x: Array, stored: float = 0.0) -> Array:
        """(N,): of a residual. It stays above 0 as x nears 0.

        The arithmetic has the rounding of the terms of the fit, which may cancel. Observations that
        were `stored` with a coarser ε add theirs, which is in proportion to the fit itself.
        """
        epsilon, terms = xp.finfo(x.dtype).eps, xp.sum(xp.abs(x) * self.sizes, axis=1)
        found = _ROUNDINGS * epsilon * (terms + self.least)
        if stored <= epsilon:
            return found
        return found + _STORED_ROUNDINGS * stored * xp.sum(xp.abs(times(self.r, x)), axis=1)

    def scale(self, xp: Namespace, sizes: Array) -> Array:
        return median_scale(xp, sizes, self.chunk.present, self.chunk.n_obs)
