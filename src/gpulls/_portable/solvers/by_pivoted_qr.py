"""The "pivoted_qr" method: a complete orthogonal decomposition (Golub and Van Loan, 5.4.7).

Pivoting nearly always reveals the rank. Where it cannot prove its answer, as for Kahan's matrix or
a singular value close to the cut, the SVD decides, so that the two methods never disagree.
"""

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._portable.dense.pivoting import pivoted_qr
from gpulls._portable.dense.triangular import certify, leading_block, solve_upper
from gpulls._portable.elementary import (
    Subset,
    count,
    identities,
    keep,
    leading,
    multiply,
    sum_squares,
)
from gpulls._portable.solvers import by_svd, minimum_norm
from gpulls._portable.solvers.system import Solver, System, fall_back, rank_where, unscale


def factor(xp: Namespace, system: System, tolerances: Tolerances) -> Solver:
    """Factors a system with no more rows than columns."""
    _, p, n = system.matrix.shape
    judged, divisors, exponent = minimum_norm.as_judged(xp, system, tolerances)
    pivoted = pivoted_qr(xp, judged)
    qh, u, order = pivoted.qh_times(xp, identities(xp, p, judged)), pivoted.u, pivoted.order
    triangle = xp.take_along_axis(u, order[:, None, :], axis=2)

    # The rows from i on bound σ_i from above, and σ_0 lies between one row's norm and that of all.
    squares, cut = sum_squares(xp, u, axis=2), tolerances.cut
    tails = xp.sqrt(xp.flip(xp.cumulative_sum(xp.flip(squares, axis=1), axis=1), axis=1))
    rank = count(xp, tails > cut * xp.sqrt(xp.max(squares, axis=1, keepdims=True)))
    kept = leading(xp, rank, p)
    proven = certify(xp, leading_block(xp, triangle, kept), keep(xp, kept, cut * tails[:, :1]))
    unpenalised = ~system.penalised(xp)
    if tolerances.unscaled:
        # An rcond that cuts more than rounding, or meets a ridge, means the truncated SVD itself.
        rounding = 10 * n * xp.finfo(u.dtype).eps * tails[:, :1]
        proven = proven & unpenalised & xp.all(kept | (tails <= rounding), axis=1)

    def solve(c: Array, c_exponent: Array) -> Array:
        y = solve_upper(xp, triangle, multiply(xp, qh, c))
        y = xp.take_along_axis(y, xp.argsort(order, axis=1)[:, :, None], axis=1)
        return unscale(xp, y / divisors[:, :, None], exponent, c_exponent)

    def least_norm(rest: Subset) -> Solver:
        part = system.take(rest)
        solver = minimum_norm.factor(xp, part, rest.take(qh), rest.take(rank), tolerances)
        solver = solver._replace(rank=rank_where(xp, rest.take(proven), solver.rank))
        return fall_back(
            xp, solver, lambda unproven: by_svd.factor(xp, part.take(unproven), tolerances)
        )

    return fall_back(
        xp, Solver(rank_where(xp, (rank == n) & unpenalised & proven, n), solve), least_norm
    )
