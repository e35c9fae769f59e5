"""Substitution with an upper triangle R, and the certificate that R has full rank.

Each routine halves the triangle, so that the work is in matrix products. A zero on the diagonal
gives infinity or NaN, in that problem alone.
"""

from functools import lru_cache

import numpy as np

from gpulls._core.arrays import Array, Namespace, is_cupy_namespace
from gpulls._portable.elementary import (
    adjoint,
    conj,
    diagonal_matrix,
    identities,
    multiply,
    sum_squares,
)

# For so few triangles of such an order, Python would take far longer to halve them than LAPACK to
# solve them. NumPy offers only LU, which leaves an upper triangle as it is.
_LAPACK_MATRICES, _LAPACK_ORDERS = 8, range(9, 65)
# From this order on, a certificate first tries a few random vectors. If ‖M‖_F ≥ 1, the chance that
# Σ‖M·g‖² < 0.1 over 16 normal vectors g is at most that of χ²₁₆ < 0.1, which is 1e-15.
PROBED_ORDER, _PROBES, _PROBED_SQUARES = 128, 16, 0.1


def _suits_lapack(xp: Namespace, r: Array) -> bool:
    if xp is not np or r.shape[0] > _LAPACK_MATRICES or r.shape[1] not in _LAPACK_ORDERS:
        return False
    # It would raise for a zero pivot, and it multiplies by their reciprocals.
    pivots, least = np.abs(np.linalg.diagonal(r)), np.finfo(r.dtype).smallest_normal
    return bool(least <= pivots.min() and pivots.max() * least <= 1 and np.isfinite(r).all())


def _suits_cublas(xp: Namespace, r: Array, c: Array) -> bool:
    alike = r.shape[0] == c.shape[0] and r.dtype == c.dtype and 0 not in c.shape
    return is_cupy_namespace(xp) and r.shape[1] > 2 and alike


def _by_cublas(t: Array, c: Array, lower: bool) -> Array:
    """A few launches, where halving takes four for each column."""
    from cupyx.scipy.linalg import solve_triangular

    if t.shape[0] == 1:  # the batched routine is meant for small ones
        return solve_triangular(t[0], c[0], lower=lower)[None]
    return solve_triangular(t, c, lower=lower)


def solve_upper(xp: Namespace, r: Array, c: Array) -> Array:
    """R⁻¹·c"""
    if r.shape[1] == 1:
        return c / r
    if _suits_cublas(xp, r, c):
        return _by_cublas(r, c, lower=False)
    if _suits_lapack(xp, r):
        return np.linalg.solve(np.triu(r), c)
    half = r.shape[1] // 2
    low = solve_upper(xp, r[:, half:, half:], c[:, half:, :])
    rest = c[:, :half, :] - multiply(xp, r[:, :half, half:], low)
    return xp.concat([solve_upper(xp, r[:, :half, :half], rest), low], axis=1)


def solve_upper_adjoint(xp: Namespace, r: Array, c: Array) -> Array:
    """R⁻ᴴ·c"""
    if r.shape[1] == 1:
        return c / conj(xp, r)
    if _suits_cublas(xp, r, c):
        return _by_cublas(adjoint(xp, r), c, lower=True)
    if _suits_lapack(xp, r):  # in reverse order, Rᴴ is upper triangular too
        return solve_upper(xp, adjoint(xp, r)[:, ::-1, ::-1], c[:, ::-1, :])[:, ::-1, :]
    half = r.shape[1] // 2
    high = solve_upper_adjoint(xp, r[:, :half, :half], c[:, :half, :])
    rest = c[:, half:, :] - multiply(xp, adjoint(xp, r[:, :half, half:]), high)
    return xp.concat([high, solve_upper_adjoint(xp, r[:, half:, half:], rest)], axis=1)


def leading_block(xp: Namespace, r: Array, kept: Array) -> Array:
    """R in the columns that are kept, which come first, and the identity in the others."""
    return xp.where(kept[:, None, :], r, identities(xp, r.shape[1], like=r))


@lru_cache(maxsize=4)
def _normals(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((n, _PROBES), np.float32)


def probes(noise: Array) -> Array:
    """(B, n, 16): always the same random vectors, times the noise."""
    return noise[:, :, None] * _normals(noise.shape[1])


def are_small(images: Array) -> Array:
    """Whether R⁻ᴴ·probes shows that `certify` holds."""
    return sum_squares(np, images, axis=(1, 2)) < _PROBED_SQUARES


def certify(xp: Namespace, r: Array, noise: Array) -> Array:
    """Whether ‖diag(noise)·R⁻¹‖_F < 1: then R, its columns divided by `noise`, has σ_min > 1.

    The diagonal of R alone proves nothing, as Kahan's matrix shows.
    """
    if xp is np and r.shape[1] >= PROBED_ORDER:
        images = solve_upper_adjoint(xp, r, probes(noise).astype(r.dtype))
        if (certain := are_small(images)).all():
            return certain
    inverse = solve_upper_adjoint(xp, r, diagonal_matrix(xp, noise, like=r))
    return sum_squares(xp, inverse, axis=(1, 2)) < 1
