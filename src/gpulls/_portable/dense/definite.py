"""The Cholesky factor of a Hermitian positive definite matrix."""

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._core.status import NONFINITE, SINGULAR
from gpulls._portable.dense.factors import Cholesky
from gpulls._portable.dense.triangular import certify, solve_upper_adjoint
from gpulls._portable.elementary import adjoint, arrange, inner, nan_unless, real, zeros
from gpulls._portable.loading import flag


def cholesky(xp: Namespace, gram: Array) -> Array:
    """The upper R with RᴴR = gram. A pivot that is not positive gives NaN, in that matrix alone."""
    batch, n, _ = gram.shape
    if n == 1:
        return xp.astype(xp.sqrt(real(xp, gram)), gram.dtype)
    half = n // 2
    first = cholesky(xp, gram[:, :half, :half])
    corner = solve_upper_adjoint(xp, first, gram[:, :half, half:])
    second = cholesky(xp, gram[:, half:, half:] - inner(xp, corner, corner))
    lower = xp.concat([zeros(xp, (batch, n - half, half), gram), second], axis=2)
    return xp.concat([xp.concat([first, corner], axis=2), lower], axis=1)


def factor(xp: Namespace, s: Array, tolerances: Tolerances) -> Cholesky:
    """Factors `s` from the lower triangle. The upper must be its mirror image, or all zero."""
    s = arrange(xp, s)
    finite, mirror = xp.all(xp.isfinite(s), axis=(1, 2)), adjoint(xp, s)
    if s.shape[1] == 0:
        return Cholesky(s, flag(xp, ~finite, NONFINITE), real(xp, xp.sum(s, axis=(1, 2))))
    root = xp.sqrt(real(xp, xp.linalg.diagonal(s)))
    lopsided = xp.abs(s - mirror) > (root * tolerances.noise)[:, :, None] * root[:, None, :]
    bare = xp.all(xp.triu(s, k=1) == 0, axis=(1, 2)) & ~xp.any(xp.linalg.diagonal(lopsided), axis=1)
    r = cholesky(xp, mirror)
    # A pivot that is positive only by rounding would pass for a real one.
    definite = certify(xp, r, root * tolerances.gram_tolerance)
    sound = finite & definite & (bare | ~xp.any(lopsided, axis=(1, 2)))
    status = xp.where(finite, flag(xp, ~sound, SINGULAR), flag(xp, ~finite, NONFINITE))
    lower = nan_unless(xp, sound, adjoint(xp, r))
    return Cholesky(lower, status, 2 * xp.sum(xp.log(real(xp, xp.linalg.diagonal(lower))), axis=1))
