"""The "qr" method: Householder QR, for the problems whose full rank it can certify."""

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._portable.dense.householder import qr
from gpulls._portable.dense.triangular import certify, solve_upper, solve_upper_adjoint
from gpulls._portable.elementary import adjoint, diagonal_matrix, inner, multiply, norm
from gpulls._portable.solvers.system import (
    Solver,
    System,
    rank_where,
    tall_noise,
    unscale,
    wide_noise,
)


def damped_qr(xp: Namespace, matrix: Array, damping: Array | None) -> tuple[Array, Array]:
    """[diag(damping); matrix] = Q·R. Returns the rows of Q that belong to the matrix, and R."""
    if damping is None:
        return qr(xp, matrix)
    batch, _, n = matrix.shape
    # On top: below, a large ridge would cancel the digits of x.
    top = diagonal_matrix(xp, xp.broadcast_to(damping, (batch, n)), like=matrix)
    q, r = qr(xp, xp.concat([top, matrix], axis=1))
    return q[:, n:, :], r


def certify_tall(xp: Namespace, r: Array, exponent: Array, tolerances: Tolerances) -> Array:
    return certify(xp, r, tall_noise(xp, norm(xp, r, axis=1), exponent, tolerances))


def factor(xp: Namespace, system: System, tolerances: Tolerances) -> Solver:
    """Factors a system that is wide, or an upper triangle."""
    _, p, n = system.matrix.shape
    return (_factor_wide if p < n else _factor_triangle)(xp, system, tolerances)


def penalise(xp: Namespace, system: System) -> tuple[Array | None, Array, Array]:
    """The Q that folds the ridge in, R and R's exponents. Without a ridge, None and the matrix."""
    exponent = system.covering(xp, system.exponent)
    q, r = None, system.matrix_in(xp, exponent)
    if system.damping is not None:
        q, r = damped_qr(xp, r, system.damping_in(xp, exponent))
    return q, r, exponent


def _factor_triangle(xp: Namespace, system: System, tolerances: Tolerances) -> Solver:
    q, r, exponent = penalise(xp, system)

    def solve(c: Array, c_exponent: Array) -> Array:
        y = solve_upper(xp, r, c if q is None else inner(xp, q, c))
        return unscale(xp, y, exponent, c_exponent)

    return Solver(rank_where(xp, certify_tall(xp, r, exponent, tolerances), r.shape[2]), solve)


def _factor_wide(xp: Namespace, system: System, tolerances: Tolerances) -> Solver:
    """The least-norm (s, x) with √λ·s + A·x = c: from [√λ·I; Aᴴ] = Q·R, (s, x) = Q·R⁻ᴴ·c."""
    exponent = system.uniform_exponent(xp)
    matrix, damping = system.matrix_in(xp, exponent), system.damping_in(xp, exponent)
    q, r = damped_qr(xp, adjoint(xp, matrix), damping)
    noise, rank = wide_noise(xp, matrix, damping, tolerances)

    def solve(c: Array, c_exponent: Array) -> Array:
        y = unscale(xp, solve_upper_adjoint(xp, r, c), exponent, c_exponent)
        return multiply(xp, q, y)

    return Solver(rank_where(xp, certify(xp, r, noise), rank), solve)
