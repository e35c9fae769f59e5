"""Least-squares problems in a framework's arrays, made safe to differentiate.

The models of the fits are built on these. A gap or a failed problem must leave no NaN in them, as
a derivative would multiply it by zero and add it to what the problems share.
"""

import math
from typing import Any, NamedTuple

from gpulls._core.arrays import Array, device_of, namespace
from gpulls._core.devices import home_of
from gpulls._core.options import options
from gpulls._core.precision import Precision
from gpulls._core.shapes import common_shape
from gpulls._linalg.derivatives.rule import AUGMENTED
from gpulls._linalg.svd import svd
from gpulls._pipeline.frameworks.operators import Arrays, Framework, Operator, Point
from gpulls._portable.elementary import adjoint, arange, conj, keep, nonzero_or_one, real

_EXACT_ORDERS = 3  # of the derivatives of a solution that rcond has truncated


class TracedSystem(NamedTuple):
    """Finite arrays of one precision, with the same batch axes first."""

    framework: Framework
    a: Array
    b: Array
    weights: Array | None
    ridge: Array | None
    unit: Array | None  # (..., 1): what a and b were divided by, and the ridge twice
    options: dict[str, Any]  # of the operator

    def solve(self, b: Array | None, c: Array | None = None) -> Arrays:
        arrays = {"a": self.a, "b": b, "c": c, "weights": self.weights, "ridge": self.ridge}
        return AUGMENTED(self.framework, arrays, **self.options)

    def for_many(self) -> "TracedSystem":
        """With one more batch axis, for right-hand sides that share each matrix."""
        weights, ridge = self.weights, self.ridge
        return self._replace(
            a=self.a[..., None, :, :],
            weights=None if weights is None else weights[..., None, :],
            ridge=None if ridge is None else ridge[..., None],
        )

    def rss(self, r: Array) -> Array:
        """The sum of squares of `r`, the residuals of the first rows, in the caller's units."""
        xp = self.framework.xp
        r = r if self.unit is None else r * self.unit
        weighted = r if self.weights is None else self.weights[..., : r.shape[-1]] * r
        return xp.sum(real(xp, conj(xp, weighted) * r), axis=-1)

    def with_more(self, rows: Array, weight: Array | None) -> "TracedSystem":
        """This system with more rows, which ask for rows·x = 0."""
        xp = self.framework.xp
        zeros = xp.astype(0 * arange(xp, rows.shape[-2], like=rows), rows.dtype)
        ones = xp.ones_like(real(xp, self.b[(slice(1),) * (self.b.ndim - 1)]))
        weights = self.weights
        if weights is not None or weight is not None:
            own = xp.ones_like(real(xp, zeros)) * (ones[..., :1] if weight is None else weight)
            weights = joined(xp, ones if weights is None else weights, own, 1)
        zeros = xp.broadcast_to(zeros, (*self.b.shape[:-1], rows.shape[-2]))
        return self._replace(
            a=joined(xp, self.a, rows, 2), b=xp.concat([self.b, zeros], axis=-1), weights=weights
        )

    def with_rows(self, diagonal: Array, weight: Array | None) -> "TracedSystem":
        """The same for n rows, which ask for diagonal·x = 0."""
        return self.with_more(diagonal[..., None] * identity(self.framework.xp, self.a), weight)

    def with_ridge_as_rows(self, first: int = 0) -> "TracedSystem":
        """The ridge leaves the coefficients before `first` alone."""
        if self.ridge is None:
            return self
        xp, n = self.framework.xp, self.a.shape[-1]
        penalised = xp.reshape(arange(xp, n, like=self.a) >= first, (*(1,) * self.ridge.ndim, n))
        diagonal = xp.astype(penalised, self.a.dtype)
        return self._replace(ridge=None).with_rows(diagonal, self.ridge[..., None])


def identity(xp: Any, like: Array) -> Array:
    """The identity matrix whose order is the number of columns of `like`."""
    places = arange(xp, like.shape[-1], like=like)
    return xp.astype(places[:, None] == places, like.dtype)


def joined(xp: Any, top: Array, bottom: Array, own_axes: int) -> Array:
    grid = common_shape(*(tuple(x.shape[:-own_axes]) for x in (top, bottom)))
    parts = [xp.broadcast_to(x, (*grid, *x.shape[-own_axes:])) for x in (top, bottom)]
    return xp.concat(parts, axis=-own_axes)


def system_of(point: Point, a: Array, precision: Precision, epsilon: float) -> TracedSystem:
    """The system of `a`, with the other inputs of the point.

    `epsilon` is that by which the rank was decided.
    """
    framework, given, settings = point.framework, point.given, point.options
    xp, omit = framework.xp, settings["nan_policy"] == "omit"
    a, b = (framework.array(x, precision) for x in (a, given["b"]))
    weights, ridge = (framework.array(given[name], precision.real) for name in ("weights", "ridge"))

    def without_gaps(finite: Array) -> Array | None:
        """Where such a row is no gap its problem has failed, and its weight does not matter."""
        if weights is None:
            return xp.astype(finite, real(xp, b).dtype) if omit else None
        return keep(xp, finite if omit else finite | (weights > 0), weights)

    if weights is not None and framework.may_hold(
        ~(usable := (weights >= 0) & (weights < math.inf))
    ):
        weights = keep(xp, usable, weights)
    if framework.may_lack_numbers(b):
        b, weights = keep(xp, finite := xp.isfinite(b), b), without_gaps(finite)

    unit, most = None, float(xp.finfo(a.dtype).max) ** 0.125
    size = xp.linalg.vector_norm(framework.constant(a), axis=(-2, -1))
    if 0 not in a.shape and framework.may_hold(~((size > 1 / most) & (size < most))):
        peaks = xp.max(xp.abs(framework.constant(a)), axis=-1)
        present = finite = xp.all(xp.isfinite(a), axis=-1)
        if (weights := without_gaps(finite)) is not None:
            present = finite & _largest(xp, weights > 0, peaks)
        unit = xp.max(keep(xp, present, peaks), axis=-1, keepdims=True)
        if ridge is not None:
            root = xp.sqrt(framework.constant(ridge))[..., None]
            unit = xp.maximum(unit, _largest(xp, root, unit) / most)
        # A derivative holds the squares of the data, and their reciprocals.
        unit = xp.where((unit > 1 / most) & (unit < most), 1.0, nonzero_or_one(xp, unit))
        a, b = keep(xp, finite[..., None], a) / unit[..., None], b / unit
        ridge = None if ridge is None else ridge / unit[..., 0] / unit[..., 0]
    own = {"epsilon": epsilon, "rcond": settings.get("rcond"), "device": settings["device"]}
    return TracedSystem(framework, a, b, weights, ridge, unit, own)


def _largest(xp: Any, x: Array, like: Array) -> Array:
    """Along the axes on which `like` is broadcast."""
    axes = tuple(i for i, length in enumerate(like.shape) if length == 1 and x.shape[i] != 1)
    if not axes or 0 in x.shape:
        return x
    return (xp.any if x.dtype == xp.bool else xp.max)(x, axis=axes, keepdims=True)


def as_truncated(point: Point, system: TracedSystem) -> TracedSystem:
    """Without the directions that `rcond` cut off, whose singular values need not be zero.

    With V and σ fixed, the space that is kept is spanned by V·(I + X), where X solves a Riccati
    equation (Stewart, 1973). Each of the steps towards it makes one more derivative exact.
    """
    framework, rank, (m, n) = point.framework, point.found["rank"], system.a.shape[-2:]
    if not point.options["rcond"]:
        return system
    uncut = n if system.ridge is not None else min(m, n)
    if not framework.may_hold((rank >= 0) & (rank < uncut)):
        return system
    xp, product, system = framework.xp, framework.matmul, system.with_ridge_as_rows()
    weights = None if system.weights is None else system.weights[..., None]
    rows = framework.constant(system.a if weights is None else xp.sqrt(weights) * system.a)
    factors = _SVD(framework, {"a": rows}, device=point.options["device"])
    v, squares = adjoint(xp, factors["vh"]), factors["s"] ** 2
    rotated = product(system.a, v)
    gram = product(adjoint(xp, rotated if weights is None else weights * rotated), rotated)
    kept = arange(xp, n, like=rank) < rank[..., None]
    gaps = squares[..., None, :] - squares[..., :, None]
    crosses = ~kept[..., :, None] & kept[..., None, :] & (gaps > 0)
    first = keep(xp, kept[..., None, :], identity(xp, v))
    x = xp.zeros_like(first)
    for _ in range(_EXACT_ORDERS):
        image = product(gram, first + x)
        x = x + keep(xp, crosses, (image - product(x, image)) / xp.where(crosses, gaps, 1.0))
    x = x - framework.constant(x)
    basis, overlap = product(v, first + x), product(adjoint(xp, x), x)
    projector = product(basis - product(basis, overlap), adjoint(xp, basis))
    return system._replace(a=product(system.a, projector))


def _right_vectors(a: Array, device: str | None) -> tuple[Array, Array]:
    """All n of them, of a wide matrix too."""
    xp, (*grid, m, n) = namespace(a), a.shape
    with home_of({"a": a}).activate():
        if m < n:
            zeros = xp.zeros((*grid, n - m, n), dtype=a.dtype, device=device_of(a))
            a = xp.concat([a, zeros], axis=-2)
    with options(progress=False):
        found = svd(a, device=device)
    return found.s, found.vh


_SVD = Operator("right_vectors", "a(m,n) -> s(n), vh(n,n)", _right_vectors)
