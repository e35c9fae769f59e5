"""Small array operations that the array API lacks."""

import functools
import math
import operator

import numpy as np

from gpulls._core.arrays import Array, Namespace, device_of, is_torch_array

# A matrix product sums at most this many rows before they are combined in a tree.
_PRODUCT_ROWS = 2048
# NumPy runs its inner loops along the fastest axis of memory, and a short loop is slow.
_SHORT_ROWS = 32
_QUIET_PRODUCT = 1 << 18  # multiplications


def suits_cusolver(matrix: Array) -> bool:
    """CuPy's stacked QR and SVD take one matrix at a time. For a few, that is fewer launches than
    ours, which take about a hundred for each column."""
    batch, m, n = matrix.shape
    return bool(batch <= max(64, 2 * min(m, n)))


def is_complex(xp: Namespace, x: Array) -> bool:
    return bool(x.dtype in (xp.complex64, xp.complex128))


def real(xp: Namespace, x: Array) -> Array:
    return xp.real(x) if is_complex(xp, x) else x


def conj(xp: Namespace, x: Array) -> Array:
    if not is_complex(xp, x):
        return x
    return x.conj() if is_torch_array(x) else xp.conj(x)  # torch.vmap would loop over the latter


def adjoint(xp: Namespace, matrix: Array) -> Array:
    return conj(xp, matrix).mT


def zeros(xp: Namespace, shape: tuple[int, ...], like: Array) -> Array:
    if xp is np and len(shape) == like.ndim:
        return np.zeros_like(like, shape=shape)  # keeps the order of memory
    return xp.zeros(shape, dtype=like.dtype, device=device_of(like))


def arange(xp: Namespace, count: int, like: Array) -> Array:
    return xp.arange(count, device=device_of(like))


def diagonal_matrix(xp: Namespace, entries: Array, like: Array) -> Array:
    identity = xp.eye(entries.shape[-1], dtype=like.dtype, device=device_of(like))
    return xp.where(identity == 0, identity, xp.astype(entries, like.dtype)[..., None, :])


def identities(xp: Namespace, order: int, like: Array, columns: int | None = None) -> Array:
    """An identity, or its first columns, for each matrix of `like`."""
    columns = order if columns is None else columns
    identity = xp.eye(order, columns, dtype=like.dtype, device=device_of(like))
    return xp.broadcast_to(identity, (like.shape[0], order, columns))


def unpermuted(xp: Namespace, matrix: Array) -> Array:
    """(B, n): the columns in their own order."""
    return xp.broadcast_to(arange(xp, matrix.shape[2], like=matrix), matrix.shape[::2])


def leading(xp: Namespace, rank: Array, length: int) -> Array:
    """(B, length): true for the first `rank`."""
    return arange(xp, length, like=rank) < rank[:, None]


def count(xp: Namespace, condition: Array) -> Array:
    return xp.sum(xp.astype(condition, xp.int32), axis=-1, dtype=xp.int32)


def arrange(xp: Namespace, matrix: Array) -> Array:
    """The same values, laid out so that operations on columns run along a long axis of memory."""
    if xp is not np:
        return matrix
    if matrix.shape[1] <= _SHORT_ROWS and matrix.shape[0] > matrix.shape[1]:
        return np.asfortranarray(matrix)
    return matrix if matrix.shape[2] > _SHORT_ROWS else np.ascontiguousarray(matrix.mT).mT


def in_c_order(xp: Namespace, x: Array) -> Array:
    return np.ascontiguousarray(x) if xp is np else x


def sum_squares(xp: Namespace, x: Array, axis: int | tuple[int, ...]) -> Array:
    if is_complex(xp, x):
        return sum_squares(xp, xp.real(x), axis) + sum_squares(xp, xp.imag(x), axis)
    return xp.sum(x * x, axis=axis)


def dot(xp: Namespace, x: Array, y: Array, axis: int = -1) -> Array:
    """The dot product of real arrays, along one of the last two axes.

    `vecdot` is slower for short vectors.
    """
    if xp is np:
        return np.einsum("...i,...i" if axis == -1 else "...ij,...ij->...j", x, y)
    return xp.sum(x * y, axis=axis)


def short_squares(xp: Namespace, x: Array, axis: int = -1) -> Array:
    """`sum_squares` along one of the last two axes. It is faster, but its sum is not pairwise."""
    return real(xp, dot(xp, x, conj(xp, x), axis))


def sum_of_sizes(xp: Namespace, x: Array) -> Array:
    """Along the last axis. For a short one, NumPy finds this far sooner than the largest."""
    return np.einsum("...i->...", np.abs(x)) if xp is np else xp.sum(xp.abs(x), axis=-1)


def norm(xp: Namespace, x: Array, axis: int | tuple[int, ...]) -> Array:
    """The 2-norm, for data that are scaled, so that no square overflows."""
    return xp.sqrt(sum_squares(xp, x, axis))


def nonzero_or_one(xp: Namespace, x: Array) -> Array:
    return xp.where(x == 0, xp.ones_like(x), x)


def keep(xp: Namespace, condition: Array, x: Array) -> Array:
    """`x` where the condition holds, else 0, whatever `x` holds there."""
    return xp.where(condition, x, xp.zeros((), dtype=x.dtype, device=device_of(x)))


def nan_unless(xp: Namespace, condition: Array, x: Array) -> Array:
    """`x` where the condition, on its first axes, holds, and else NaN."""
    condition = xp.reshape(condition, (*condition.shape, *(1,) * (x.ndim - condition.ndim)))
    return xp.where(condition, x, xp.full((), math.nan, dtype=x.dtype, device=device_of(x)))


def blanked(xp: Namespace, sound: Array, x: Array) -> Array:
    """`nan_unless`, for an array of our own that need not be copied."""
    return x if xp is np and sound.all() else nan_unless(xp, sound, x)


def nan_unless_finite(xp: Namespace, x: Array, *sources: Array) -> Array:
    """`x`, but NaN all along its last axis where it or one of its sources is not finite there."""
    # NumPy is slow along a short axis. To ask any other device would stall it.
    if xp is np and all(np.isfinite(y).all() for y in (x, *sources)):
        return x
    finite = (xp.all(xp.isfinite(y), axis=-1) for y in (x, *sources))
    return nan_unless(xp, functools.reduce(operator.and_, finite), x)


def scatter(xp: Namespace, indices: Array, values: Array, n: int) -> Array:
    """(..., n): zeros, but for the values at their distinct indices, where −1 has no place."""
    grid, width = indices.shape[:-1], indices.shape[-1]
    dense = xp.zeros((*grid, n + 1), dtype=values.dtype, device=device_of(values))
    if xp is np:
        np.put_along_axis(dense, indices, values, axis=-1)
        return dense[..., :n]
    places = arange(xp, n + 1, like=indices)
    for k in range(width):
        dense = xp.where(places == indices[..., k : k + 1], values[..., k : k + 1], dense)
    return dense[..., :n]


def phase(xp: Namespace, x: Array) -> Array:
    """x / |x|, and 1 for an x too small to divide by."""
    x = xp.where(xp.abs(x) > xp.finfo(x.dtype).smallest_normal, x, xp.ones_like(x))
    return x / xp.abs(x)


def multiply(xp: Namespace, left: Array, right: Array) -> Array:
    """`left @ right`. Products with a tiny inner axis are faster as broadcasts."""
    if left.shape[-1] == 1:
        return left * right
    if left.shape[-1] == 2:
        return left[:, :, :1] * right[:, :1, :] + left[:, :, 1:] * right[:, 1:, :]
    return left @ right


def quietly_times(xp: Namespace, rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, in products so small that OpenBLAS keeps to the caller's thread. Its own
    would then spin beside those of the kernels."""
    count, step = rows.shape[0], max(_QUIET_PRODUCT // max(math.prod(matrix.shape), 1), _SHORT_ROWS)
    if xp is not np or not (whole := count - count % step):
        return rows @ matrix
    found, pieces = np.empty((count, matrix.shape[1]), np.result_type(rows, matrix)), whole // step
    out = found[:whole].reshape(pieces, step, matrix.shape[1])
    np.matmul(rows[:whole].reshape(pieces, step, rows.shape[1]), matrix, out=out)
    np.matmul(rows[whole:], matrix, out=found[whole:])
    return found


def split_rows(xp: Namespace, matrix: Array, rows: int) -> Array:
    """(B, m, n) to (B·pieces, about `rows`, n), padded with rows of zeros."""
    batch, m, n = matrix.shape
    pieces = -(-m // rows)
    rows = -(-m // pieces)
    if pieces * rows > m:
        matrix = xp.concat([matrix, zeros(xp, (batch, pieces * rows - m, n), matrix)], axis=1)
    by_columns = xp.permute_dims(xp.reshape(matrix.mT, (batch, n, pieces, rows)), (0, 2, 1, 3))
    return xp.reshape(by_columns, (batch * pieces, n, rows)).mT


def inner(xp: Namespace, left: Array, right: Array) -> Array:
    """leftᴴ·right, with an error that grows only with the logarithm of the rows."""
    m = left.shape[1]
    if m <= _PRODUCT_ROWS:
        return multiply(xp, adjoint(xp, left), right)
    half = m // 2
    top = inner(xp, left[:, :half, :], right[:, :half, :])
    return top + inner(xp, left[:, half:, :], right[:, half:, :])


class Subset:
    """The problems of a batch for which a condition holds. Making one waits for the device."""

    def __init__(self, xp: Namespace, condition: Array) -> None:
        self._xp, self._condition = xp, condition
        self.indices = xp.nonzero(condition)[0]
        self.is_all = self.indices.shape[0] == condition.shape[0]

    def __bool__(self) -> bool:
        return bool(self.indices.shape[0])

    def take(self, x: Array) -> Array:
        return x if x is None or self.is_all else self._xp.take(x, self.indices, axis=0)

    def put(self, x: Array, values: Array) -> Array:
        """`x`, with `values` in the places of the subset."""
        if self.is_all:
            return values
        xp = self._xp
        seen = xp.cumulative_sum(xp.astype(self._condition, self.indices.dtype))
        spread = xp.take(values, keep(xp, self._condition, seen - 1), axis=0)
        return xp.where(xp.reshape(self._condition, (-1, *(1,) * (x.ndim - 1))), spread, x)
