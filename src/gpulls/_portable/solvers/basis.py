"""Problems that share a matrix A, and differ in their weights or gaps.

With A = Q·R, each solves QᴴW·Q·y = QᴴW·b, and then R·x = y. Those normal equations have half the
work of QR, all of it in matrix products, and their condition depends on the weights alone. A
problem is solved here only if that is certified to be small, and y gets a step of refinement.

Each row of Q comes from that row of A by substitution. So the error in a row of A is small beside
that row, and rows that are absent or light add none to the rest.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Rows
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OUT_OF_RANGE
from gpulls._portable.dense.definite import cholesky
from gpulls._portable.dense.householder import triangularise
from gpulls._portable.dense.triangular import certify, solve_upper, solve_upper_adjoint
from gpulls._portable.elementary import adjoint, conj, inner, keep, real, sum_squares
from gpulls._portable.loading import equilibrate, flag, presence
from gpulls._portable.scaling import in_range, shift
from gpulls._portable.solvers.by_qr import certify_tall
from gpulls._portable.solvers.methods import Targets, conclude

# Of the outer products of the rows of Q, to make them beforehand: they should stay in the cache.
_MOST_PRODUCTS = 1 << 17


def most_spread(n: int) -> float:
    """The limit on the mean eigenvalue of QᴴW·Q times the trace of its inverse. That product is n
    for equal weights.

    Its root bounds how much more a column's rounding can weigh than in Householder QR.
    """
    return 4.0 * n + 64


class Basis(NamedTuple):
    q: Array  # (1, m, n)
    r: Array  # (1, n, n)
    products: Array | None  # (1, m, n·n): conj(q_i)·q_j, by rows


def basis_of(xp: Namespace, a: Array, tolerances: Tolerances) -> Basis | None:
    """The basis of one tall matrix, or None unless it has full rank under any weights that are
    accepted."""
    _, m, n = a.shape
    values, exponent, finite = equilibrate(xp, a)
    r, margin = triangularise(xp, values), math.sqrt(n * most_spread(n))
    tolerance = max(tolerances.rank_tolerance, 16 * float(xp.finfo(r.dtype).eps))
    limits = tolerances._replace(rcond=margin * tolerances.rcond, rank_tolerance=margin * tolerance)
    moderate = xp.all(finite & (xp.abs(exponent) < xp.finfo(r.dtype).bits))
    if not moderate & xp.all(certify_tall(xp, r, exponent, limits)):
        return None
    q, products = adjoint(xp, solve_upper_adjoint(xp, r, adjoint(xp, values))), None
    if m * n * n <= 2 * _MOST_PRODUCTS:
        products = xp.reshape(conj(xp, q)[:, :, :, None] * q[:, :, None, :], (1, m, n * n))
    return Basis(q, shift(xp, r, exponent[:, None, :]), products)


def solve(xp: Namespace, basis: Basis, rows: Rows) -> Solution:
    """Solves without reading `rows.a`. A problem that is left, or has bad data, is OUT_OF_RANGE."""
    n, q, b = basis.q.shape[2], basis.q[0, ...], rows.b[:, :, 0]
    present = presence(xp, rows._replace(a=rows.b[:, :, :0]))
    present = xp.ones_like(b, dtype=xp.bool) if present is None else present
    weights = present if rows.weights is None else keep(xp, present, rows.weights)
    weights, b = xp.astype(weights, real(xp, b).dtype), keep(xp, present, b)
    if basis.products is None:
        gram = inner(xp, basis.q * weights[:, :, None], basis.q)
    else:
        gram = inner(xp, xp.astype(weights, q.dtype, copy=False).mT[None], basis.products)
        gram = xp.reshape(gram, (-1, n, n))
    mean, root = xp.mean(real(xp, xp.linalg.diagonal(gram)), axis=1), cholesky(xp, gram)

    def correction(residual: Array) -> tuple[Array, Array]:
        """The correction, with the part of the weighted sum of squares that it explains."""
        defect = inner(xp, basis.q, (weights * residual).mT[None])[0, ...].mT
        z = solve_upper_adjoint(xp, root, defect[:, :, None])
        return solve_upper(xp, root, z)[:, :, 0], sum_squares(xp, z, axis=(1, 2))

    y, fitted = correction(b)
    step, gained = correction(residual := b - y @ q.mT)
    rss = xp.sum(weights * real(xp, conj(xp, residual) * residual), axis=1)
    x = solve_upper(xp, basis.r, (y + step).mT[None])[0, ...].mT[:, :, None]
    noise = xp.broadcast_to(xp.sqrt(mean / most_spread(n))[:, None], y.shape)
    sound = certify(xp, root, noise) & in_range(xp, mean) & in_range(xp, rss + fitted)
    sound = sound & xp.all(weights >= 0, axis=1)
    n_obs = xp.sum(xp.astype(present, xp.int64), axis=1)
    rss = keep(xp, (n_obs > n) & (rss > gained), rss - gained)[:, None]
    status = flag(xp, ~sound, OUT_OF_RANGE)[:, None]
    rank = xp.full_like(n_obs, n, dtype=xp.int32)
    return conclude(xp, x, rss, rank, Targets(x, rss, rss, n_obs, status), full_rank=n)
