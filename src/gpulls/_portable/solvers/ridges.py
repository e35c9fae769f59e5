"""Right-hand sides that share a matrix, each with a ridge of its own.

With R = U·Σ·Vᴴ in the caller's units, x = V·diag(σ / (σ² + λ))·Uᴴ·c, so one SVD serves every λ. Its
errors are relative to the largest column. Where the columns differ in size, a step of refinement
makes them relative to each column again.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OK, OUT_OF_RANGE
from gpulls._core.triangle import Triangle
from gpulls._portable.dense.factorizations import svd
from gpulls._portable.elementary import conj, keep, real, sum_squares
from gpulls._portable.scaling import ZERO_EXPONENT, in_range, normalise_columns, shift
from gpulls._portable.solvers.methods import Targets, conclude
from gpulls._portable.solvers.system import System

_ALIKE = 2  # columns whose exponents differ by no more need no refinement


class Spectrum(NamedTuple):
    """The SVD of R in units of 2^exponent."""

    r: Array  # (p, n)
    exponent: Array  # ()
    u: Array
    s: Array
    vh: Array
    is_graded: bool


def spectrum_of(xp: Namespace, system: System, dtype: object) -> Spectrum:
    """The SVD of the system's one matrix, a triangle or wide rows, in this type."""
    r, more = normalise_columns(xp, xp.astype(system.matrix, dtype))
    exponent = xp.astype(system.exponent, more.dtype) + more
    below = exponent - xp.max(exponent)
    r = shift(xp, r, below[:, None, :])
    is_graded = bool(xp.any((below < -_ALIKE) & (exponent > ZERO_EXPONENT / 2)))
    u, s, vh = (x[0, ...] for x in svd(xp, r)[:3])
    return Spectrum(r[0, ...], xp.max(exponent), u, s, vh, is_graded)


def least_ratio(epsilon: float, tolerances: Tolerances) -> float:
    """1 / κ, for the worst penalised problem that is taken. The refined error is about (ε·κ)²."""
    return max(math.sqrt(epsilon), tolerances.rank_tolerance, 2 * tolerances.rcond)


def solve(
    xp: Namespace, spectrum: Spectrum, t: Triangle, ridge: Array, tolerances: Tolerances
) -> Solution:
    """Solves for K ridges.

    A problem that is too ill-conditioned, or too far out of scale, is OUT_OF_RANGE.
    """
    r, exponent, u, s, vh, is_graded = spectrum
    (p, n), epsilon = r.shape, float(xp.finfo(s.dtype).eps)
    c, ridge = xp.astype(t.c[0, ...].mT, r.dtype, copy=False), xp.astype(ridge, s.dtype)
    ridge = shift(xp, ridge, -2 * exponent)[:, None]
    inverse = 1 / (s * s + ridge)
    z = (c @ conj(xp, u)) * inverse
    x = (z * s) @ conj(xp, vh)
    if is_graded:
        defect = (c - x @ r.mT) @ conj(xp, r) - ridge * x
        x = x + ((defect @ vh.mT) * inverse) @ conj(xp, vh)
        misfit = sum_squares(xp, c - x @ r.mT, axis=1)
    else:
        misfit = real(xp, xp.vecdot(w := z * ridge, w))
    least = least_ratio(epsilon, tolerances)
    largest, smallest = s[0] ** 2 + ridge[:, 0], (s[-1] ** 2 if p == n else 0) + ridge[:, 0]
    sound = (smallest > least**2 * largest) & in_range(xp, largest) & xp.isfinite(misfit)
    c_exponent = xp.astype(t.c_exponent[0, ...], s.dtype)
    rss = xp.astype(t.rss[0, ...], s.dtype) + misfit
    rss = shift(xp, keep(xp, (ridge[:, 0] > 0) | (t.n_obs > n), rss), 2 * c_exponent)
    x = xp.astype(shift(xp, x, (c_exponent - exponent)[:, None]), t.c.dtype, copy=False)
    rss = xp.astype(rss, t.rss.dtype, copy=False)[None]
    status = xp.where((t.status == OK) & ~sound, OUT_OF_RANGE, t.status)
    rank = xp.full_like(t.n_obs, n, dtype=xp.int32)
    return conclude(xp, x.mT[None], rss, rank, Targets(c, rss, rss, t.n_obs, status), full_rank=0)
