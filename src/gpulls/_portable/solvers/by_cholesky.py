"""The "cholesky" method: the normal equations, which square the condition number."""

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._portable.dense.definite import cholesky
from gpulls._portable.dense.triangular import certify, solve_upper, solve_upper_adjoint
from gpulls._portable.elementary import (
    adjoint,
    diagonal_matrix,
    inner,
    multiply,
    real,
)
from gpulls._portable.solvers.system import (
    Solver,
    System,
    rank_where,
    tall_noise,
    unscale,
    wide_noise,
)


def factor(xp: Namespace, system: System, tolerances: Tolerances) -> Solver:
    """Factors AᴴA + λI, or from A·Aᴴ + λI if A is wide."""
    _, m, n = system.matrix.shape
    wide = m < n
    exponent = system.uniform_exponent(xp) if wide else system.covering(xp, system.exponent)
    matrix, damping = system.matrix_in(xp, exponent), system.damping_in(xp, exponent)
    tall = adjoint(xp, matrix) if wide else matrix
    gram = inner(xp, tall, tall)
    if damping is not None:
        gram = gram + diagonal_matrix(xp, xp.broadcast_to(damping**2, gram.shape[:2]), like=gram)
    r, norms = cholesky(xp, gram), xp.sqrt(real(xp, xp.linalg.diagonal(gram)))
    if wide:
        noise, rank = wide_noise(xp, matrix, damping, tolerances)
        noise = xp.maximum(noise, norms * tolerances.gram_tolerance)
    else:
        noise, rank = tall_noise(xp, norms, exponent, tolerances), n

    def solve(c: Array, c_exponent: Array) -> Array:
        y = solve_upper(xp, r, solve_upper_adjoint(xp, r, c if wide else inner(xp, tall, c)))
        return unscale(xp, multiply(xp, tall, y) if wide else y, exponent, c_exponent)

    return Solver(rank_where(xp, certify(xp, r, noise), rank), solve)
