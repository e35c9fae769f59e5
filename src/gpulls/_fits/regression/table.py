"""The rows of a chunk as columns, from which controls, fixed effects and noise are taken out."""

from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE
from gpulls._core.rank import tolerances
from gpulls._portable.elementary import conj, dot, keep, nonzero_or_one, real
from gpulls._portable.scaling import in_range, peak

_LEAST_SINGULAR, _IN_SPAN = 1e-6, 1e-14  # for columns of norm 1


def by_matrix(place: Place, batch: Batch, x: Array) -> Array:
    """An array on the grid with one axis of matrices, which has length 1 if they all share it."""
    return batch.first_problems().flat(place.put(x))


class Loaded(NamedTuple):
    """The first axis of each has length B or 1. An absent row has weight 0, and is finite."""

    controls: Array  # (B, q, m)
    a: Array  # (B, n, m)
    y: Array  # (B, K, m)
    weights: Array | None  # (B, m)

    @classmethod
    def of(cls, place: Place, batch: Batch, controls: Array | None) -> "Loaded":
        xp, axes = place.xp, batch.matrix_axes
        a = by_matrix(place, batch, place.put(batch.a, batch.precision)).mT
        if controls is not None:
            controls = by_matrix(place, batch, place.put(controls, batch.precision)).mT
        controls = a[:1, :0, :] if controls is None else controls
        is_shared = set(batch.b.shape[:axes]) <= {1}
        y = (batch.part((slice(0, 1),) * axes) if is_shared else batch).load_each(place, batch.b)
        if (weights := batch.weights_with_masks(place)) is not None:
            weights = xp.astype(by_matrix(place, batch, weights), xp.float64)
        for x in (controls, a, y[:, :1, :]) if batch.omit_nan else ():
            if xp.any(is_gap := xp.any(xp.isnan(x), axis=1)):
                weights = xp.ones_like(real(xp, y[:1, 0, :])) if weights is None else weights
                weights = keep(xp, ~is_gap, weights)
        if weights is None:
            return cls(controls, a, y, None)
        is_present = weights[:, None, :] != 0
        known = (x if xp.isfinite(xp.sum(x)) else keep(xp, is_present, x) for x in (controls, a, y))
        return cls._make([*known, weights])


class Table(NamedTuple):
    """D tables, each of a column of ones, q controls, and the columns of `a` and `y`.

    D is 1 if the matrices differ in nothing but those last, which then all lie side by side.
    """

    columns: Array  # (D, any, m)
    weights: Array | None  # (D, m)
    q: int
    shapes: tuple[tuple[int, ...], tuple[int, ...]]  # of `a` and `y`, without their rows
    n_obs: Array  # (D,)
    logs: Array  # (D,): the logarithm of the determinant of the weights

    @classmethod
    def of(cls, xp: Namespace, rows: Loaded, count: int = 1) -> "Table":
        """There are at least `count` of them."""
        controls, a, y, weights = rows
        m, device = a.shape[2], device_of(a)
        count = max(count, controls.shape[0], 1 if weights is None else weights.shape[0])
        if count > 1:
            a, y = (xp.broadcast_to(x, (count, *x.shape[1:])) for x in (a, y))
        parts = xp.ones((1, 1, m), dtype=a.dtype, device=device), controls
        parts = tuple(xp.broadcast_to(x, (count, *x.shape[1:])) for x in parts)
        own = (xp.reshape(x, (count, x.shape[0] * x.shape[1] // count, m)) for x in (a, y))
        columns = side_by_side(xp, [*parts, *own])
        shapes = tuple(a.shape[:2]), tuple(y.shape[:2])
        if weights is not None:
            weights = xp.broadcast_to(weights, (count, m))
        return cls(columns, weights, controls.shape[1], shapes, *counted(xp, weights, columns))

    def split(self, xp: Namespace, x: Array) -> tuple[Array, Array]:
        """The parts of `a` and of `y` in an array whose second axis has just their columns."""
        first = self.shapes[0][0] * self.shapes[0][1] // x.shape[0]
        a, y = x[:, :first, ...], x[:, first:, ...]
        return xp.reshape(a, (*self.shapes[0], *x.shape[2:])), xp.reshape(
            y, (*self.shapes[1], *x.shape[2:])
        )


def side_by_side(xp: Namespace, parts: list[Array]) -> Array:
    """Joins columns. NumPy would keep the order of memory that most of them have."""
    if xp is not np:
        return xp.concat(parts, axis=1)
    shape = parts[0].shape[0], sum(x.shape[1] for x in parts), parts[0].shape[2]
    return np.concat(parts, axis=1, out=np.empty(shape, parts[0].dtype))


def counted(xp: Namespace, weights: Array | None, like: Array) -> tuple[Array, Array]:
    """The rows that are present, and Σ log weight."""
    if weights is None:
        zero = xp.zeros(like.shape[0], dtype=xp.int64, device=device_of(like))
        return zero + like.shape[2], xp.astype(zero, xp.float64)
    is_present = weights != 0
    n_obs = xp.sum(xp.astype(is_present, xp.int64), axis=1)
    return n_obs, xp.sum(xp.log(xp.where(is_present, weights, 1.0)), axis=1)


def weighted(x: Array, weights: Array | None) -> Array:
    return x if weights is None else x * weights[:, None, :]


def products(xp: Namespace, x: Array, y: Array, weights: Array | None) -> Array:
    """xᴴ·W·y for each column."""
    if xp is np and weights is not None:
        return np.einsum("...i,...i,...i", conj(xp, x), weights[:, None, :], y)
    return xp.vecdot(x, y) if xp is np else dot(xp, conj(xp, weighted(x, weights)), y)


def norms(xp: Namespace, x: Array, weights: Array | None) -> Array:
    """Of the weighted columns, whatever their scale."""
    squares = real(xp, products(xp, x, x, weights))
    if xp.all(in_range(xp, squares)):
        return xp.sqrt(squares)
    x = x if weights is None else x * xp.sqrt(weights)[:, None, :]
    size = nonzero_or_one(xp, peak(xp, x, axis=2))
    x = x / size[:, :, None]
    squares = real(xp, products(xp, x, x, None))
    return keep(xp, squares != 0, size * xp.sqrt(nonzero_or_one(xp, squares)))


def means(xp: Namespace, x: Array, ones: Array, weights: Array | None) -> Array:
    """(D, any, 1): the multiple of `ones` that is nearest to each column."""
    weighted_ones = conj(xp, weighted(ones, weights)).mT
    return (x @ weighted_ones) / nonzero_or_one(xp, ones @ weighted_ones)


def clear_basis(xp: Namespace, x: Array, epsilon: float) -> Array | None:
    """(m, rank): an orthonormal basis of real columns (any, m), which were stored with this ε.

    None unless they are finite, and each direction is either plain to see or rounding alone.
    """
    x = x / nonzero_or_one(xp, norms(xp, x[None, ...], None)).mT
    if not (x.shape[0] and xp.all(xp.isfinite(x))):
        return None
    u, s, _ = xp.linalg.svd(x.mT, full_matrices=False)
    n, m = x.shape
    noise, stored = (
        tolerances(m, n, own, own, None, "auto").noise for own in (DOUBLE.epsilon, epsilon)
    )
    is_clear = s > max(_LEAST_SINGULAR, 100 * stored)
    return (
        None
        if xp.any(~is_clear & (s > noise * s[0])) | ~is_clear[0]
        else u[:, : int(xp.sum(is_clear))]
    )


def is_in_span(xp: Namespace, x: Array, basis: Array) -> bool:
    return bool(xp.linalg.norm(x - basis @ (x @ basis)) <= _IN_SPAN * xp.linalg.norm(x))
