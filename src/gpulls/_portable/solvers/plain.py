"""From rows to answers at once, for tall problems of full rank that need no scaling.

Like the kernels, this learns of trouble afterwards, from the norms of the columns. Its arrays have
the columns first, so that each operation runs along all the problems.
"""

import numpy as np

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.batch import Rows
from gpulls._core.rank import Tolerances, for_one_sum
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OUT_OF_RANGE
from gpulls._portable.dense.householder import triangularise
from gpulls._portable.elementary import keep, real, sum_squares
from gpulls._portable.loading import GRADED_BITS, flag, presence
from gpulls._portable.scaling import in_range

MOST_ROWS = 2048  # of one sum
# Past this many columns, or up to this many matrices, LAPACK's loop beats our array operations.
_LAPACK_COLUMNS, _LAPACK_MATRICES = 10, 16


def solve(xp: Namespace, rows: Rows, ridge: Array | None, tolerances: Tolerances) -> Solution:
    """Every other problem is OUT_OF_RANGE, with answers that mean nothing."""
    (batch, m, n), present = rows.a.shape, presence(xp, rows)
    by_lapack = ridge is None and (n > _LAPACK_COLUMNS or batch <= _LAPACK_MATRICES)
    if by_lapack:
        columns = xp.permute_dims(xp.concat([rows.a, rows.b], axis=2), (2, 0, 1))
    else:
        columns = _joined(xp, [xp.permute_dims(x, (2, 0, 1)) for x in (rows.a, rows.b)], axis=0)
    n_obs = xp.full(batch, m, dtype=xp.int64, device=device_of(rows.a))
    if present is not None:
        n_obs = xp.sum(xp.astype(present, xp.int64), axis=1)
        if rows.weights is not None:
            columns *= xp.astype(xp.sqrt(rows.weights), real(xp, columns).dtype, copy=False)
        columns = keep(xp, present, columns)
    if by_lapack:
        r, squares, rss = _by_lapack(xp, columns, n, is_weighted=rows.weights is not None)
    else:
        r, squares, rss = _by_gram_schmidt(xp, columns, n, ridge)
    limits = for_one_sum(tolerances, m, float(xp.finfo(rss.dtype).eps))
    x, sound = _substitute(xp, r, n), _certify(xp, r, squares[:n, :], limits)
    sound = sound & xp.all(in_range(xp, squares), axis=0) & xp.all(xp.isfinite(x), axis=(0, 1))
    inexact = n_obs > n if ridge is None else (n_obs > n) | (ridge > 0)
    status = flag(xp, ~(sound & (n_obs > 0)), OUT_OF_RANGE)
    each = (xp.full_like(n_obs, n, dtype=xp.int32), n_obs, status)
    by_rhs = (xp.broadcast_to(y[:, None], (batch, rss.shape[0])) for y in each)
    return Solution._make([xp.permute_dims(x, (2, 1, 0)), keep(xp, inexact, rss).mT, *by_rhs])


def _joined(xp: Namespace, parts: list[Array], axis: int) -> Array:
    """The parts joined in C order, which NumPy would not choose."""
    if xp is not np:
        return xp.concat(parts, axis=axis)
    shape = list(parts[0].shape)
    shape[axis] = sum(x.shape[axis] for x in parts)
    return np.concatenate(parts, axis, out=np.empty(shape, parts[0].dtype))


def _by_gram_schmidt(
    xp: Namespace, columns: Array, n: int, ridge: Array | None
) -> tuple[list[Array], Array, Array]:
    """The rows of [R | Qᴴb] from the diagonal on, the squared norms of the columns, and rss.

    The modified method is Householder QR onto rows of zeros, as in the kernels. `columns` is
    (n + K, B, m), and is lost.
    """
    width, _, m = columns.shape
    if ridge is not None:
        identity = xp.eye(width, n, dtype=columns.dtype, device=device_of(columns))
        root = xp.astype(xp.sqrt(ridge), columns.dtype)
        columns = _joined(xp, [columns, identity[:, None, :] * root[:, None]], axis=2)
    r = []
    for _ in range(n):
        pivot, dots = columns[0, ...], xp.vecdot(columns[:1, ...], columns)
        square = real(xp, dots[0, :])
        r.append(dots / xp.sqrt(square))
        columns = columns[1:, ...]
        columns -= (dots[1:, :] / square)[:, :, None] * pivot
    rss = squares = real(xp, xp.vecdot(columns, columns))
    if ridge is not None:
        rss = real(xp, xp.vecdot(columns[:, :, :m], columns[:, :, :m]))
    for row in reversed(r):
        own = sum_squares(xp, row[None, ...], axis=0)
        squares = xp.concat([own[:1, :], own[1:, :] + squares])
    return r, squares, rss


def _by_lapack(
    xp: Namespace, columns: Array, n: int, is_weighted: bool
) -> tuple[list[Array], Array, Array]:
    """Reduces by LAPACK, without a ridge."""
    matrix = xp.permute_dims(columns, (1, 2, 0))
    squares = sum_squares(xp, matrix, axis=1).mT
    # A column that only light rows hold is small beside the others. To ask would stall a GPU.
    own, is_graded = squares[:n, :], is_weighted or xp is not np
    is_graded = is_graded or bool(np.any(own.max(0) > 4.0**GRADED_BITS * own.min(0)))
    matrix = matrix if xp is np else keep(xp, xp.isfinite(matrix), matrix)
    r = xp.permute_dims(triangularise(xp, matrix, n if is_graded else 0), (1, 2, 0))
    return [r[j, j:, :] for j in range(n)], squares, sum_squares(xp, r[n:, n:, :], axis=0)


def _substitute(xp: Namespace, r: list[Array], n: int) -> Array:
    """(n, K, B)"""
    x = r[-1][None, 1:, :] / r[-1][0, :]
    for j in reversed(range(n - 1)):
        rest = r[j][n - j :, :] - xp.sum(r[j][1 : n - j, None, :] * x, axis=0)
        x = xp.concat([rest[None, ...] / r[j][0, :], x])
    return x


def _certify(xp: Namespace, r: list[Array], squares: Array, limits: Tolerances) -> Array:
    """As `certify`, by the inverse of the comparison matrix, which bounds |R⁻¹|."""
    rest, bound = xp.sqrt(squares) * limits.rank_tolerance, xp.zeros_like(squares[0, :])
    if limits.rcond:
        rest = xp.maximum(rest, xp.sqrt(xp.sum(squares, axis=0)) * limits.rcond)
    for row in r:
        sizes = xp.abs(row[: rest.shape[0], :])
        entry = rest[0, :] / sizes[0, :]
        rest, bound = rest[1:, :] + sizes[1:, :] * entry, bound + entry * entry
    return bound < 1
