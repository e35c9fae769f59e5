"""As plain.py, for a few NumPy problems that are so large that LAPACK and BLAS do all the work."""

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Rows
from gpulls._core.rank import Tolerances, for_one_sum
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OUT_OF_RANGE
from gpulls._portable.dense.householder import triangularise
from gpulls._portable.dense.triangular import certify, solve_upper
from gpulls._portable.elementary import diagonal_matrix, keep, short_squares, sum_squares
from gpulls._portable.loading import GRADED_BITS, flag, presence
from gpulls._portable.scaling import in_range
from gpulls._portable.solvers.system import tall_noise

_MOST_MATRICES, _FEWEST_COLUMNS = 16, 33
_MOST_ROWS_PER_COLUMN = 32  # a taller problem is taken a slab at a time


def suits(xp: Namespace, count: int, m: int, n: int) -> bool:
    is_whole = n <= m <= _MOST_ROWS_PER_COLUMN * n
    return xp is np and count <= _MOST_MATRICES and n >= _FEWEST_COLUMNS and is_whole


def _stacked(rows: Rows, ridge: Array | None) -> Array:
    """[√λ·I, 0; √W·a, √W·b]. Below the data, a large ridge would cancel the digits of x."""
    (count, m, n), k = rows.a.shape, rows.b.shape[2]
    top = 0 if ridge is None else n
    matrix = np.empty((count, top + m, n + k), rows.a.dtype)
    if ridge is not None:
        root = np.broadcast_to(np.sqrt(ridge)[:, None], (count, n + k))
        matrix[:, :top] = diagonal_matrix(np, root, like=matrix)[:, :top]
    data = np.concatenate([rows.a, rows.b], axis=2, out=matrix[:, top:])
    if rows.weights is not None:
        data *= np.sqrt(rows.weights)[:, :, None]
    if (present := presence(np, rows)) is not None:
        data[~present] = 0
    return matrix


def _reduce(
    matrix: Array, n: int, is_weighted: bool, tolerances: Tolerances
) -> tuple[Array, Array]:
    squares = short_squares(np, matrix, axis=-2)
    own = squares[:, :n]
    is_graded = is_weighted or bool(np.any(own.max(1) > 4.0**GRADED_BITS * own.min(1)))
    r = triangularise(np, matrix, n if is_graded else 0)
    limits = for_one_sum(tolerances, 0, float(np.finfo(own.dtype).eps))
    noise = tall_noise(np, np.sqrt(own), np.zeros_like(own), limits)
    return r, in_range(np, squares).all(axis=1) & certify(np, r[:, :n, :n], noise)


def reduce(rows: Rows, ridge: Array | None, tolerances: Tolerances) -> tuple[Array, Array]:
    """The triangle of the rows and the ridge together; and (B,): whether it is of ordinary scale
    and full rank."""
    return _reduce(_stacked(rows, ridge), rows.a.shape[2], rows.weights is not None, tolerances)


def solve(xp: Namespace, rows: Rows, ridge: Array | None, tolerances: Tolerances) -> Solution:
    """Every problem that is not plain is OUT_OF_RANGE, with answers that mean nothing."""
    (count, m, n), matrix, present = rows.a.shape, _stacked(rows, ridge), presence(np, rows)
    r, sound = _reduce(matrix, n, rows.weights is not None, tolerances)
    x, rss = solve_upper(np, r[:, :n, :n], r[:, :n, n:]), sum_squares(np, r[:, n:, n:], axis=1)
    n_obs = np.full(count, m, np.int64) if present is None else present.sum(axis=1, dtype=np.int64)
    rss = keep(np, (n_obs > n)[:, None], rss)
    if ridge is not None:  # to take λ‖x‖² from that sum would cancel
        misfit = sum_squares(np, matrix[:, n:, n:] - matrix[:, n:, :n] @ x, axis=1)
        rss = np.where(ridge[:, None] > 0, misfit, rss)
    status = flag(np, ~(sound & (n_obs > 0) & np.isfinite(x).all(axis=(1, 2))), OUT_OF_RANGE)
    each = np.full(count, n, np.int32), n_obs, status
    return Solution._make([x.mT, rss, *(np.broadcast_to(y[:, None], rss.shape) for y in each)])
