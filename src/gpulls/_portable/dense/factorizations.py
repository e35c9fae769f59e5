"""The factorizations of matrices as the caller gave them: at any scale, and some of them bad."""

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.status import NONFINITE, OK, SINGULAR
from gpulls._portable.dense import givens, gram_schmidt, householder, pivoting
from gpulls._portable.dense.factors import QR, SVD, ImplicitQ
from gpulls._portable.dense.jacobi import square_svd
from gpulls._portable.elementary import (
    adjoint,
    arange,
    blanked,
    multiply,
    nan_unless,
    real,
    unpermuted,
)
from gpulls._portable.loading import equilibrate, flag
from gpulls._portable.scaling import shift

APPLY_Q = {"householder": householder.apply, "givens": givens.apply}


def _all_ok(xp: Namespace, a: Array) -> Array:
    return xp.full(a.shape[0], OK, dtype=xp.int8, device=device_of(a))


def qr(xp: Namespace, a: Array, method: str, pivoted: bool) -> QR:
    status, perm = _all_ok(xp, a), unpermuted(xp, a)
    if 0 in a.shape:
        nothing = xp.reshape(a, (a.shape[0], 0))
        return QR(a[:, :, :0], nothing, nothing, a[:, :0, :], perm, status)
    matrix, exponent, finite = equilibrate(xp, a)
    if pivoted:
        q, r, perm = pivoting.factor(xp, matrix, exponent)
        exponent = xp.take_along_axis(exponent, perm, axis=1)
    elif method in APPLY_Q:
        q, r = (givens if method == "givens" else householder).factor(xp, matrix)
    else:
        explicit, r, spanned = gram_schmidt.factor(xp, matrix, modified=method == "mgs")
        q = ImplicitQ(explicit, xp.zeros_like(r[:, :, 0]), xp.ones_like(r[:, :, 0]))
        status = flag(xp, ~spanned, SINGULAR)
    r = _with_exact_diagonal(xp, shift(xp, r, exponent[:, None, :]), descending=pivoted)
    finite = xp.all(finite, axis=1) & xp.all(xp.isfinite(r), axis=(1, 2))
    status = xp.where(finite, status, flag(xp, ~finite, NONFINITE))
    vectors, gain, signs, r = (blanked(xp, status == OK, x) for x in (*q, r))
    return QR(vectors, gain, signs, r, perm, status)


def _with_exact_diagonal(xp: Namespace, r: Array, descending: bool) -> Array:
    """Rounding can leave an imaginary part there, or put two equal pivots out of order."""
    _, p, n = r.shape
    diagonal = xp.abs(xp.linalg.diagonal(r))
    if descending:
        lowest = [diagonal[:, 0]]
        for j in range(1, p):
            lowest.append(xp.minimum(lowest[-1], diagonal[:, j]))
        diagonal = xp.stack(lowest, axis=1)
    on_diagonal = arange(xp, p, like=r)[:, None] == arange(xp, n, like=r)
    return xp.where(on_diagonal, xp.astype(diagonal, r.dtype)[:, :, None], r)


def reduced_qr(xp: Namespace, a: Array) -> tuple[Array, Array]:
    """Q and R, for m ≥ n > 0."""
    matrix, exponent, finite = equilibrate(xp, a)
    q, r = householder.qr(xp, matrix)
    return q, nan_unless(xp, xp.all(finite, axis=1), shift(xp, r, exponent[:, None, :]))


def svd(xp: Namespace, a: Array) -> SVD:
    batch, m, n = a.shape
    if 0 in a.shape:
        return SVD(a[:, :, :0], real(xp, xp.reshape(a, (batch, 0))), a[:, :0, :], _all_ok(xp, a))
    if m < n:
        v, s, uh, status, _ = svd(xp, adjoint(xp, a))
        return SVD(adjoint(xp, uh), s, adjoint(xp, v), status)
    columns = equilibrate(xp, a)
    matrix, exponent = columns.uniform(xp)
    q, r = householder.qr(xp, matrix) if m > n else (None, matrix)
    u, s, vh = square_svd(xp, r)
    s = shift(xp, s, exponent)
    finite = xp.all(columns.finite, axis=1) & xp.isfinite(s[:, 0])
    u, s, vh = (nan_unless(xp, finite, x) for x in (u if q is None else multiply(xp, q, u), s, vh))
    return SVD(u, s, vh, flag(xp, ~finite, NONFINITE))
