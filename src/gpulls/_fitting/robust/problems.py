"""The problems of a chunk that are still running, one on each row of every array."""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Solution
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import solved
from gpulls._portable.elementary import Subset, in_c_order, keep, real
from gpulls._portable.scaling import shift

FARTHEST = 1e100  # scales. To bring an outlier in to this moves no fit that resists it.
_NORMAL_MEDIAN = 0.6744897501960817  # of |z|
_ROUNDINGS, _STORED_ROUNDINGS = 8, 2


def take(x: Array, indices: Array, count: int) -> Array:
    """Takes some of `count` problems. An array with fewer rows is shared, and stays so."""
    if x is None or x.shape[0] < count:
        return x
    return namespace(x).take(x, indices, axis=0)


def times(a: Array, x: Array) -> Array:
    """(N, m), from matrices (N or 1, m, n) and vectors (N, n)."""
    if a.shape[0] > 1:
        return (a @ x[:, :, None])[:, :, 0]
    xp, columns = namespace(x), a[0, ...].mT
    # One large product would wake the threads of BLAS, which then spin against ours.
    return (x[:, None, :] @ np.ascontiguousarray(columns))[:, 0, :] if xp is np else x @ columns


def median_scale(xp: Namespace, sizes: Array, present: Array | None, n_obs: Array) -> Array:
    """The median of the |residuals| that are present, over what it is for normal noise."""
    if present is None:
        ordered, m = xp.sort(sizes, axis=1, stable=False), sizes.shape[1]
        return (ordered[:, (m - 1) // 2] + ordered[:, m // 2]) / (2 * _NORMAL_MEDIAN)
    ordered = xp.sort(xp.where(present, sizes, math.inf), axis=1, stable=False)
    middle = xp.stack([(n_obs - 1) // 2, n_obs // 2], axis=1)
    return xp.sum(xp.take_along_axis(ordered, middle, axis=1), axis=1) / (2 * _NORMAL_MEDIAN)


class Problems(NamedTuple):
    """Finite throughout. Each array but `b` may have one row for all the problems."""

    a: Array  # (N, m, n)
    b: Array  # (N, m), and 0 for a row that is absent
    weights: Array | None  # (N, m), and 0 for a row that is absent
    ridge: Array | None  # (N,)
    r: Array  # (N, n, n): the norm of r·x is the root mean square of the weighted fit
    sizes: Array  # (N, n): of the weighted columns, within √n of their root mean squares
    least: Array  # (N,): the smallest weighted observation that is not 0, or 0 if all are
    n_obs: Array  # (N,)

    @classmethod
    def of(cls, engine: Engine, batch: Batch, t: Triangle, n_obs: Array) -> "Problems":
        """`t` has the triangle of each matrix."""
        place, xp, flat = engine.place, engine.place.xp, batch.flat
        a, weights = flat(place.put(batch.a, batch.precision)), batch.weights_with_masks(place)
        b = in_c_order(xp, xp.reshape(batch.load_each(place, batch.b), (-1, batch.m)))
        weights = None if weights is None else flat(weights)
        # In a problem that has not failed, only an absent row can hold what is not finite.
        if not (xp.all(a_finite := xp.isfinite(a)) & xp.all(b_finite := xp.isfinite(b))):
            known = xp.all(a_finite, axis=2) & b_finite
            weights = keep(xp, known, xp.ones_like(real(xp, b)) if weights is None else weights)
            a = keep(xp, a_finite, a)
        b = b if weights is None else keep(xp, weights > 0, b)
        root = xp.sqrt(xp.astype(t.n_obs, t.rss.dtype))[:, None, None]
        r = flat(batch.with_matrices(shift(xp, t.r / root, t.r_exponent[:, None, :])).a)
        ridge = None if batch.ridge is None else flat(place.put(batch.ridge, batch.precision.real))
        sizes = xp.abs(b) if weights is None else xp.abs(b) * xp.sqrt(weights)
        least = xp.min(xp.where(sizes > 0, sizes, math.inf), axis=1)
        least = keep(xp, least < math.inf, least)
        return cls(a, b, weights, ridge, r, xp.sum(xp.abs(r), axis=1), least, n_obs)

    def take(self, indices: Array) -> "Problems":
        return Problems._make(take(x, indices, self.b.shape[0]) for x in self)

    def among(self, subset: Subset) -> "Problems":
        return self if subset.is_all else self.take(subset.indices)

    def solve(self, engine: Engine, b: Array, factors: Array | None = None) -> Solution:
        """`lstsq` for these observations, with the weights times these factors."""
        weights = self.weights if factors is None else factors
        if factors is not None and self.weights is not None:
            weights = factors * self.weights
        is_shared = all(x is None or x.shape[0] == 1 for x in (self.a, weights, self.ridge))
        given = self.a, b, weights, self.ridge, (), False, precision_of(b), (b.shape[0],)
        return solved(engine, Batch(*given, int(not is_shared)))

    def residuals(self, xp: Namespace, x: Array) -> Array:
        """Times the roots of the weights."""
        found = self.b - times(self.a, x)
        if self.weights is None:
            return found
        found = found * xp.sqrt(self.weights)
        # The fit of an absent row may overflow.
        return found if xp.isfinite(xp.sum(found)) else keep(xp, self.weights > 0, found)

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
        return median_scale(
            xp, sizes, None if self.weights is None else self.weights > 0, self.n_obs
        )


class Finished:
    """Collects the answers of problems as they leave the working set."""

    def __init__(self, xp: Namespace, like: Array) -> None:
        self._xp, self._parts = xp, []  # type: ignore[var-annotated]
        self._places = xp.cumulative_sum(xp.ones_like(like, dtype=xp.int64))

    def add(self, done: Array, *answers: Array) -> Array | None:
        """The indices of the problems that go on, or None if all do."""
        xp = self._xp
        if not (leaving := xp.nonzero(done)[0]).shape[0]:
            return None
        self._parts.append([xp.take(x, leaving, axis=0) for x in (self._places, *answers)])
        self._places = xp.take(self._places, rest := xp.nonzero(~done)[0])
        return rest

    def in_order(self) -> list[Array]:
        xp = self._xp
        places, *answers = (xp.concat(parts) for parts in zip(*self._parts, strict=True))
        order = xp.argsort(places)
        return [xp.take(x, order, axis=0) for x in answers]
