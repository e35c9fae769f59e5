"""The answer of least norm, once a method has found which directions of the data are real.

The rank is decided on columns of unit norm, but the norm to minimise is that of the caller's own
x. Between the two lie the columns' scales, which may span hundreds of orders of magnitude, so
this is a complete orthogonal decomposition that pivots in the caller's units.
"""

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._portable.by_qr import damped_qr
from gpulls._portable.elementary import (
    adjoint,
    arange,
    count,
    keep,
    multiply,
    nonzero_or_one,
    norm,
)
from gpulls._portable.pivoting import pivoted_qr
from gpulls._portable.scaling import exponent_of, shift
from gpulls._portable.system import Solver, System
from gpulls._portable.triangular import solve_upper_adjoint


def as_judged(xp: Namespace, system: System, tolerances: Tolerances) -> tuple[Array, Array, Array]:
    """The matrix whose rank counts, and the divisors and exponents that lead to it from A."""
    if tolerances.unscaled:
        exponent = xp.max(system.exponent, axis=1, keepdims=True)
        return system.matrix_in(xp, exponent), xp.ones_like(exponent), exponent
    norms = nonzero_or_one(xp, norm(xp, system.matrix, axis=1))
    return system.matrix / norms[:, None, :], norms, system.exponent


def factor(
    xp: Namespace, system: System, basis: Array, rank: Array, tolerances: Tolerances
) -> Solver:
    """Solve the system as projected on the first `rank` rows of the unitary `basis`, (B, p, p)."""
    _, p, n = system.matrix.shape
    basis = keep(xp, (arange(xp, p, like=rank) < rank[:, None])[:, :, None], basis)
    norms = norm(xp, system.matrix, axis=1)
    noise = None if tolerances.unscaled else norms * tolerances.noise
    qh, u, order, pivot = pivoted_qr(xp, multiply(xp, basis, system.matrix), system.exponent, noise)
    real_rows = pivot != 0
    project = keep(xp, real_rows[:, :, None], multiply(xp, qh, basis))

    # Each row in the caller's units, divided by its pivot, which is its largest entry.
    pivot_exponent = xp.take_along_axis(system.exponent, order, axis=1)
    row_exponent = system.covering(xp, pivot_exponent + exponent_of(xp, xp.abs(pivot)))
    rows = shift(xp, u, system.exponent[:, None, :] - row_exponent[:, :, None])
    damping = system.damping_in(xp, row_exponent)
    # Damping, even of 0, puts rows on top, and then the order of the graded rows does not matter.
    damping = xp.where(real_rows, xp.zeros_like(row_exponent) if damping is None else damping, 1.0)
    q, r = damped_qr(xp, adjoint(xp, keep(xp, real_rows[:, :, None], rows)), damping)

    def solve(c: Array, c_exponent: Array) -> Array:
        z = shift(xp, multiply(xp, project, c), c_exponent[:, None, :] - row_exponent[:, :, None])
        return multiply(xp, q, solve_upper_adjoint(xp, r, z))

    ridge = system.damping_in(xp, system.exponent)
    if ridge is not None and noise is not None:
        # The ridge adds a direction for each dependent column in which it stands above the noise.
        is_pivot = (order[:, :, None] == arange(xp, n, like=order)) & real_rows[:, :, None]
        rank = rank + count(xp, (ridge > noise) & ~xp.any(is_pivot, axis=1))
    return Solver(rank, solve)
