"""The SVD by one-sided Jacobi rotations (Hestenes; Golub and Van Loan, 8.6.3).

Rotating pairs of rows until all are orthogonal gives Uᴴ·A = Σ·Vᴴ. The rows pair off as in a
round-robin tournament, so that each round is a few operations on the whole batch.
"""

import math

from gpulls._core.arrays import Array, Namespace, is_cupy_namespace
from gpulls._portable.dense.householder import qr
from gpulls._portable.elementary import (
    adjoint,
    conj,
    identities,
    keep,
    norm,
    suits_cusolver,
    sum_squares,
    zeros,
)

_BATCHED_ORDER = 32  # up to here, CuPy's SVD is one batched call
_MOST_SWEEPS = 60  # convergence is quadratic, and takes about ten


def square_svd(xp: Namespace, matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ and Vᴴ of finite square matrices whose entries are at most about 1."""
    if is_cupy_namespace(xp) and matrix.shape[1] > _BATCHED_ORDER and not suits_cusolver(matrix):
        return jacobi_svd(xp, matrix)
    u, s, vh = xp.linalg.svd(matrix)
    return u, s, vh


def jacobi_svd(xp: Namespace, matrix: Array) -> tuple[Array, Array, Array]:
    batch, n, _ = matrix.shape
    half, epsilon = (n + 1) // 2, float(xp.finfo(matrix.dtype).eps)
    rows = xp.concat([matrix, identities(xp, n, like=matrix)], axis=2)  # [Uᴴ·A | Uᴴ]
    rows = xp.concat([rows, zeros(xp, (batch, n % 2, 2 * n), rows)], axis=1)
    top, bottom = rows[:, :half, :], rows[:, half:, :]
    # A row of pure rounding error would shrink for ever without becoming orthogonal.
    floor = norm(xp, matrix, axis=(1, 2))[:, None] * epsilon**2
    for _ in range(_MOST_SWEEPS):
        moved = xp.zeros_like(floor, dtype=xp.bool)
        for _ in range(2 * half - 1):
            top, bottom, turned = _rotate(xp, top, bottom, floor, math.sqrt(n) * epsilon)
            moved = moved | turned
            if half > 1:  # every row but the first moves on one seat
                top, bottom = (
                    xp.concat([top[:, :1, :], bottom[:, :1, :], top[:, 1:-1, :]], axis=1),
                    xp.concat([bottom[:, 1:, :], top[:, -1:, :]], axis=1),
                )
        if not xp.any(moved):
            break
    rows = xp.concat([top, bottom], axis=1)[:, :n, :]  # each sweep ends with all in their seats
    # Rounding in each rotation lengthens or shortens a row of Uᴴ and its row of Σ·Vᴴ alike.
    rows = rows / norm(xp, rows[:, :, n:], axis=2)[:, :, None]
    s = norm(xp, rows[:, :, :n], axis=2)
    order = xp.argsort(-s, axis=1)
    rows, s = (
        xp.take_along_axis(rows, order[:, :, None], axis=1),
        xp.take_along_axis(s, order, axis=1),
    )
    # V is the Q of V·Σ, which is orthonormal where σ is zero too.
    return adjoint(xp, rows[:, :, n:]), s, adjoint(xp, qr(xp, adjoint(xp, rows[:, :, :n]))[0])


def _rotate(
    xp: Namespace, top: Array, bottom: Array, floor: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Make each row of `top` orthogonal to its partner in `bottom`. Also: which pairs needed it."""
    n = top.shape[2] // 2
    x, y = top[:, :, :n], bottom[:, :, :n]
    xx, yy, xy = sum_squares(xp, x, 2), sum_squares(xp, y, 2), xp.sum(x * conj(xp, y), axis=2)
    x_norm, y_norm, size = xp.sqrt(xx), xp.sqrt(yy), xp.abs(xy)
    turned = (size > tolerance * x_norm * y_norm) & (xp.minimum(x_norm, y_norm) > floor)
    # The smaller root of t² + 2ζ·t = 1, for ζ = (yy − xx) / 2|xy|, times the phase of xy.
    gap = (yy - xx) / 2
    spread = xp.hypot(gap, size)
    tangent = keep(xp, turned, xy / xp.where(gap < 0, gap - spread, gap + spread))
    cosine = (1 / xp.sqrt(1 + xp.abs(tangent) ** 2))[:, :, None]
    sine = tangent[:, :, None] * cosine
    return cosine * top - sine * bottom, conj(xp, sine) * top + cosine * bottom, turned
