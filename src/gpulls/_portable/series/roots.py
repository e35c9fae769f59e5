"""Lower triangular roots of covariances, which may be singular.

Each column of a root is one unit noise. Givens rotations mix them and keep the small entries of a
small column, which a Householder reflector would lose beside a large one.
"""

import math

from gpulls._core.arrays import Array, Namespace, tracks_gradient
from gpulls._core.rank import cancelled
from gpulls._portable.elementary import keep, nonzero_or_one, zeros


def unless_cancelled(xp: Namespace, x: Array, noise: Array) -> Array:
    return xp.where(xp.abs(x) < noise, 0.0, x)


def rotate(
    xp: Namespace, pivot: Array, columns: Array, noise: Array | None = None
) -> tuple[Array, Array]:
    """Rotates the columns, (..., r, c), last one first, into the pivot, (..., r), until their first
    row is zero. Returns both, the columns without that row.

    An entry that cancels to under `noise` of its size becomes zero.
    """
    limits = xp.finfo(pivot.dtype)
    block = xp.concat([pivot[..., None], xp.flip(columns, axis=-1)], axis=-1)
    head = block[..., :1, :]
    # The largest square is put near the top of the range, so that the least may be far below it.
    head = head / nonzero_or_one(xp, xp.max(xp.abs(head), axis=-1, keepdims=True))
    head = head * (2.0**-7 / math.sqrt(limits.smallest_normal))
    first, later = head[..., :1], head[..., 1:]
    idle = later * later < float(limits.smallest_normal / limits.eps)
    # An entry that is zero has a derivative all the same, which skipping it would lose.
    may_skip = first == 0 if tracks_gradient(block) else True
    idle = idle & may_skip
    head = xp.concat([first, later := keep(xp, ~idle, later)], axis=-1)
    # After each rotation, the pivot is Σ head·column / ‖head‖ over the columns so far.
    added = xp.cumulative_sum(later * later, axis=-1, include_initial=True)
    untouched = (added == 0) & may_skip
    length = xp.where(untouched, first, xp.sqrt(first * first + added))
    pivots = xp.where(untouched, block[..., :1], xp.cumulative_sum(head * block, axis=-1) / length)
    cosine = xp.where(idle, 1.0, length[..., :-1] / length[..., 1:])
    sine = xp.where(idle, 0.0, later / length[..., 1:])
    kept = cosine * block[..., 1:]
    rest = kept - sine * pivots[..., :-1]
    if noise is not None:
        rest = unless_cancelled(xp, rest, noise * xp.abs(kept))
    # The standard leaves a slice that starts past the last row undefined.
    below = slice(1, None) if rest.shape[-2] > 1 else slice(0)
    return pivots[..., -1], xp.flip(rest[..., below, :], axis=-1)


def fold(
    xp: Namespace, lower: Array, columns: Array, noise: Array | None = None
) -> tuple[Array, Array]:
    """Rotates the columns into `lower`, (..., r, n), until their first n rows are zero. Returns
    both, the columns without those rows."""
    done = []
    for j in range(lower.shape[-1]):
        pivot, columns = rotate(xp, lower[..., j:, j], columns, noise)
        done.append(xp.concat([lower[..., :j, j], pivot], axis=-1))
    return xp.stack(done, axis=-1), columns


def semidefinite(xp: Namespace, s: Array, epsilon: float) -> tuple[Array, Array]:
    """The roots of (B, n, n), by Cholesky with pivoting, and which of the matrices have one."""
    n, size = s.shape[-1], nonzero_or_one(xp, xp.sqrt(xp.linalg.diagonal(s)))
    rest, columns = (xp.tril(s) + xp.tril(s, k=-1).mT) / size[:, :, None] / size[:, None, :], []
    for _ in range(n):
        diagonal = xp.linalg.diagonal(rest)[:, None, :]
        pivot = xp.max(diagonal, axis=2, keepdims=True)
        where = xp.broadcast_to(xp.argmax(diagonal, axis=2, keepdims=True), (s.shape[0], n, 1))
        column = xp.take_along_axis(rest, where, axis=2) / xp.sqrt(pivot)
        columns.append(column := keep(xp, pivot > 2 * n * epsilon, column))
        rest = rest - column * column.mT
    noise = cancelled(epsilon)
    root = fold(xp, zeros(xp, s.shape, s), xp.concat(columns, axis=2), noise)[0]
    return root * size[:, :, None], xp.all(xp.abs(rest) <= noise, axis=(1, 2))
