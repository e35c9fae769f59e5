"""The answer of least norm, once a method has found which directions of the data are real.

The rank is decided on columns of unit norm, but the norm to minimise is that of the caller's own
x. Between the two lie the columns' scales, which may span hundreds of orders of magnitude, so
this is a complete orthogonal decomposition that pivots in the caller's units.
"""

import functools
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._portable.dense.pivoting import pivoted_qr
from gpulls._portable.dense.triangular import solve_upper_adjoint
from gpulls._portable.elementary import (
    adjoint,
    arange,
    count,
    identities,
    inner,
    keep,
    leading,
    multiply,
    nonzero_or_one,
    norm,
)
from gpulls._portable.scaling import exponent_of, largest_exponent, shift
from gpulls._portable.solvers.by_qr import damped_qr
from gpulls._portable.solvers.system import Solver, System


def as_judged(xp: Namespace, system: System, tolerances: Tolerances) -> tuple[Array, Array, Array]:
    """The matrix whose rank counts, and the divisors and exponents that lead to it from A."""
    if tolerances.unscaled:
        exponent = xp.max(system.exponent, axis=1, keepdims=True)
        return system.matrix_in(xp, exponent), xp.ones_like(exponent), exponent
    norms = nonzero_or_one(xp, norm(xp, system.matrix, axis=1))
    return system.matrix / norms[:, None, :], norms, system.exponent


class Decomposition(NamedTuple):
    """Row i of project·A, divided by 2^row_exponent[i], is row i of (q·r)ᴴ, or noise."""

    project: Array  # (B, p, rows of A)
    row_exponent: Array  # (B, p)
    q: Array  # (B, n, p); without a ridge, a basis of the row space, and then zeros
    r: Array
    pivots: Array  # (B, n): whether a column was chosen
    damping: Array  # (B, p): √λ in the scale of each row, or 1 for a row of noise
    u: Array  # project·A, in the scale of each column
    exponent: Array  # of that scale

    def left_root(self, xp: Namespace, c: Array) -> Array:
        """Z·c, where the ridge leaves the residual Zᴴ·Z·c of a projected c."""
        return solve_upper_adjoint(xp, self.r, self.damping[:, :, None] * c)

    def solve(self, xp: Namespace, c: Array, c_exponent: Array) -> Array:
        def once(c: Array) -> Array:
            z = shift(xp, c, c_exponent[:, None, :] - self.row_exponent[:, :, None])
            return multiply(xp, self.q, solve_upper_adjoint(xp, self.r, z))

        x, exponent = once(c := multiply(xp, self.project, c)), self.exponent
        below = xp.max(exponent, axis=1, keepdims=True) - exponent
        if not xp.any(self.pivots & (below > largest_exponent(xp, exponent) / 2)):
            return x
        # What a small column takes from a large one may have underflowed in Q.
        z = self.left_root(xp, identities(xp, c.shape[1], like=c))
        fitted = c - inner(xp, z, multiply(xp, z, c))
        for _ in range(2):
            y = shift(xp, x, exponent[:, :, None] - c_exponent[:, None, :])
            x = x + once(fitted - multiply(xp, self.u, y))
        return x


class Graded(NamedTuple):
    """project·A, as rows of falling size. That does not depend on the ridge."""

    project: Array
    u: Array  # (B, p, n), in the scale of each column
    order: Array
    pivot: Array


def decompose(
    xp: Namespace, system: System, basis: Array, rank: Array, tolerances: Tolerances
) -> Decomposition:
    return damped(xp, system, graded(xp, system, basis, rank, tolerances))


def graded(
    xp: Namespace, system: System, basis: Array, rank: Array, tolerances: Tolerances
) -> Graded:
    """The system projected on the first `rank` of the p orthonormal rows of `basis`."""
    basis = keep(xp, leading(xp, rank, basis.shape[1])[:, :, None], basis)
    noise = None if tolerances.unscaled else norm(xp, system.matrix, axis=1) * tolerances.noise
    pivoted = pivoted_qr(xp, inner(xp, adjoint(xp, basis), system.matrix), system.exponent, noise)
    _, u, order, pivot = pivoted
    return Graded(keep(xp, (pivot != 0)[:, :, None], pivoted.qh_times(xp, basis)), u, order, pivot)


def damped(xp: Namespace, system: System, found: Graded) -> Decomposition:
    (project, u, order, pivot), real_rows = found, found.pivot != 0
    # Each row in the caller's units, divided by its pivot, which is its largest entry.
    pivot_exponent = xp.take_along_axis(system.exponent, order, axis=1)
    row_exponent = system.covering(xp, pivot_exponent + exponent_of(xp, xp.abs(pivot)))
    rows = shift(xp, u, system.exponent[:, None, :] - row_exponent[:, :, None])
    damping = system.damping_in(xp, row_exponent)
    # Damping, even of 0, puts rows on top, and then the order of the graded rows does not matter.
    damping = xp.where(real_rows, xp.zeros_like(row_exponent) if damping is None else damping, 1.0)
    q, r = damped_qr(xp, adjoint(xp, keep(xp, real_rows[:, :, None], rows)), damping)
    pivots = (order[:, :, None] == arange(xp, u.shape[2], like=order)) & real_rows[:, :, None]
    rest = xp.any(pivots, axis=1), damping, u, system.exponent
    return Decomposition(project, row_exponent, q, r, *rest)


def factor(
    xp: Namespace, system: System, basis: Array, rank: Array, tolerances: Tolerances
) -> Solver:
    found = decompose(xp, system, basis, rank, tolerances)
    ridge = system.damping_in(xp, system.exponent)
    if ridge is not None and not tolerances.unscaled:
        # The ridge adds a direction for each dependent column in which it stands above the noise.
        noise = norm(xp, system.matrix, axis=1) * tolerances.noise
        rank = rank + count(xp, (ridge > noise) & ~found.pivots)
    return Solver(rank, functools.partial(found.solve, xp))
