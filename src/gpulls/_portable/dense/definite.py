"""The Cholesky factor of a Hermitian positive definite matrix."""

from contextlib import suppress

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._core.status import NONFINITE, SINGULAR
from gpulls._portable.dense.factors import Cholesky
from gpulls._portable.dense.triangular import (
    PROBED_ORDER,
    are_small,
    certify,
    probes,
    solve_upper_adjoint,
)
from gpulls._portable.elementary import adjoint, arrange, blanked, inner, real, zeros
from gpulls._portable.loading import flag

_LAPACK_ORDER = 33  # from which its loop over the matrices beats our array operations
_STRIP = 128  # rows that are compared at once with their mirror, up to the diagonal


def cholesky(xp: Namespace, gram: Array) -> Array:
    """The upper R with RᴴR = gram. A pivot that is not positive gives NaN, in that matrix alone."""
    batch, n, _ = gram.shape
    if n == 1:
        return xp.astype(xp.sqrt(real(xp, gram)), gram.dtype)
    if xp is np and n >= _LAPACK_ORDER:
        with suppress(np.linalg.LinAlgError):  # for any one of them
            return adjoint(np, np.linalg.cholesky(adjoint(np, gram)))
    half = n // 2
    first = cholesky(xp, gram[:, :half, :half])
    corner = solve_upper_adjoint(xp, first, gram[:, :half, half:])
    second = cholesky(xp, gram[:, half:, half:] - inner(xp, corner, corner))
    lower = xp.concat([zeros(xp, (batch, n - half, half), gram), second], axis=2)
    return xp.concat([xp.concat([first, corner], axis=2), lower], axis=1)


def _certified(xp: Namespace, s: Array, noise: Array) -> tuple[Array, Array]:
    """The lower factor, and whether `certify` holds: a pivot that is positive only by rounding
    would pass for a real one. Probes that border a large matrix come out solved, at no cost."""
    if xp is np and (n := s.shape[1]) >= PROBED_ORDER:
        count, _, more = (border := probes(noise)).shape
        both = np.empty((count, n + more, n + more), s.dtype)
        both[:, :n, :n], both[:, :n, n:], both[:, n:, :n] = s, border, border.mT
        both[:, n:, n:] = np.eye(more)
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(both)
            if (certain := are_small(lower[:, n:, :n])).all():
                return lower[:, :n, :n], certain
    r = cholesky(xp, adjoint(xp, s))
    return adjoint(xp, r), certify(xp, r, noise)


def _is_well_formed(xp: Namespace, s: Array, root: Array, noise: float) -> tuple[Array, Array]:
    """Whether each is finite; and whether its upper triangle also mirrors the lower, or is 0."""
    finite, mirror = xp.all(xp.isfinite(s), axis=(1, 2)), adjoint(xp, s)
    strips = (np.s_[:, i : i + _STRIP, : i + _STRIP] for i in range(0, s.shape[1], _STRIP))
    if xp is np and all(np.array_equal(s[part], mirror[part]) for part in strips):
        return finite, finite
    lopsided = xp.abs(s - mirror) > (root * noise)[:, :, None] * root[:, None, :]
    bare = xp.all(xp.triu(s, k=1) == 0, axis=(1, 2)) & ~xp.any(xp.linalg.diagonal(lopsided), axis=1)
    return finite, finite & (bare | ~xp.any(lopsided, axis=(1, 2)))


def factor(xp: Namespace, s: Array, tolerances: Tolerances) -> Cholesky:
    """Factors `s` from the lower triangle."""
    s = arrange(xp, s)
    root = xp.sqrt(real(xp, xp.linalg.diagonal(s)))
    finite, sound = _is_well_formed(xp, s, root, tolerances.noise)
    if s.shape[1] == 0:
        return Cholesky(s, flag(xp, ~finite, NONFINITE), real(xp, xp.sum(s, axis=(1, 2))))
    lower, is_definite = _certified(xp, s, root * tolerances.gram_tolerance)
    status = xp.where(
        finite, flag(xp, ~(sound & is_definite), SINGULAR), flag(xp, ~finite, NONFINITE)
    )
    lower = blanked(xp, sound & is_definite, lower)
    return Cholesky(lower, status, 2 * xp.sum(xp.log(real(xp, xp.linalg.diagonal(lower))), axis=1))
