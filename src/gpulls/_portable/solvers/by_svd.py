"""The "svd" method, which defines the rank."""

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._portable.dense.householder import triangularise
from gpulls._portable.dense.jacobi import square_svd
from gpulls._portable.elementary import Subset, adjoint, count, inner
from gpulls._portable.scaling import shift
from gpulls._portable.solvers import minimum_norm
from gpulls._portable.solvers.system import Solver, System, fall_back, rank_where, unscale


def count_above(xp: Namespace, s: Array, cut: float) -> Array:
    """How many of the descending singular values lie above the cut."""
    return count(xp, s > s[:, :1] * cut) if s.shape[1] else count(xp, s > 0)


def factor(xp: Namespace, system: System, tolerances: Tolerances) -> Solver:
    """Factors a system with no more rows than columns."""
    _, p, n = system.matrix.shape
    judged, divisors, exponent = minimum_norm.as_judged(xp, system, tolerances)
    if p < n:  # only U and σ are needed, and LAPACK's sums along long rows could pass for rank
        judged = adjoint(xp, triangularise(xp, adjoint(xp, judged)))
    u, s, vh = square_svd(xp, judged)
    rank = penalised_rank = count_above(xp, s, tolerances.cut)
    plain = (rank == n) & ~system.penalised(xp)
    if system.damping is not None and tolerances.unscaled:
        rank, penalised_rank = _ranks_with_ridge(xp, system, s, exponent, tolerances.rcond)

    def solve(c: Array, c_exponent: Array) -> Array:
        y = inner(xp, vh, inner(xp, u, c) / s[:, :, None])
        return unscale(xp, y / divisors[:, :, None], exponent, c_exponent)

    def least_norm(rest: Subset) -> Solver:
        basis = adjoint(xp, rest.take(u))
        solver = minimum_norm.factor(xp, system.take(rest), basis, rest.take(rank), tolerances)
        return solver._replace(rank=rest.take(penalised_rank)) if tolerances.unscaled else solver

    return fall_back(xp, Solver(rank_where(xp, plain, n), solve), least_norm)


def _ranks_with_ridge(
    xp: Namespace, system: System, s: Array, exponent: Array, rcond: float
) -> tuple[Array, Array]:
    """How many of A's directions count, and the rank of [A; √λ·I], whose values are √(σ² + λ)."""
    _, p, n = system.matrix.shape
    common = system.uniform_exponent(xp)
    damping = system.damping_in(xp, common)
    assert damping is not None
    penalised = xp.hypot(shift(xp, s, exponent - common), damping)
    cut = penalised[:, :1] * rcond
    rank = count(xp, penalised > cut)
    return rank, rank + count(xp, damping > cut) * (n - p)
