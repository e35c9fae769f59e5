"""What every method takes and gives: a scaled system, and a solver for it."""

from collections.abc import Callable
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._core.triangle import Triangle
from gpulls._portable.elementary import Subset, arange, diagonal_matrix, keep, norm, sum_squares
from gpulls._portable.scaling import exponent_of, power_of_two, shift


class System(NamedTuple):
    """min ‖A·x − c‖² + λ‖x‖², with A = matrix·diag(2^exponent) and √λ = damping·2^damping_exponent.

    Each column of `matrix` is zero or has a peak near 1.
    """

    matrix: Array  # (B, p, n)
    exponent: Array  # (B, n)
    damping: Array | None = None  # (B,)
    damping_exponent: Array | None = None

    def take(self, subset: Subset) -> "System":
        return System(*map(subset.take, self))

    def penalised(self, xp: Namespace) -> Array:
        """(B,): where λ > 0."""
        if self.damping is None:
            return xp.zeros_like(self.exponent[:, 0], dtype=xp.bool)
        return self.damping > 0

    def damping_in(self, xp: Namespace, exponent: Array) -> Array | None:
        """√λ in units of 2^exponent, for an exponent of shape (B, any)."""
        if self.damping is None or self.damping_exponent is None:
            return None
        return shift(xp, self.damping[:, None], self.damping_exponent[:, None] - exponent)

    def covering(self, xp: Namespace, exponent: Array) -> Array:
        """These exponents, raised where √λ is larger."""
        if self.damping_exponent is None:
            return exponent
        return xp.maximum(exponent, self.damping_exponent[:, None])

    def matrix_in(self, xp: Namespace, exponent: Array) -> Array:
        """A in units of 2^exponent by column, for exponents no smaller than the system's own."""
        if exponent is self.exponent:
            return self.matrix
        return shift(xp, self.matrix, (self.exponent - exponent)[:, None, :])

    def uniform_exponent(self, xp: Namespace) -> Array:
        """(B, 1): one scale for all the columns and the ridge, which keeps the caller's units."""
        return self.covering(xp, xp.max(self.exponent, axis=1, keepdims=True))


def make_system(xp: Namespace, matrix: Array, exponent: Array, ridge: Array | None) -> System:
    if ridge is None:
        return System(matrix, exponent)
    root = xp.sqrt(ridge)
    root_exponent = exponent_of(xp, root)
    damping = xp.astype(root * power_of_two(xp, -root_exponent), exponent.dtype)
    return System(matrix, exponent, damping, xp.astype(root_exponent, exponent.dtype))


class Solver(NamedTuple):
    """A factored system."""

    rank: Array  # (B,), or -1 where the method cannot solve it
    # x, of shape (B, n, K), from c, (B, p, K), and the exponents of its columns, (B, K).
    solve: Callable[[Array, Array], Array]


def unscale(xp: Namespace, y: Array, exponent: Array, c_exponent: Array) -> Array:
    """x, from the answer y of a system whose columns and right-hand sides were scaled."""
    return shift(xp, y, c_exponent[:, None, :] - exponent[:, :, None])


def rank_where(xp: Namespace, certified: Array, rank: Array | int) -> Array:
    return xp.astype(certified, xp.int32) * (rank + 1) - 1


def fall_back(xp: Namespace, first: Solver, factor: Callable[[Subset], Solver]) -> Solver:
    """`first`, and for just the problems that it cannot solve, a second solver."""
    rest = Subset(xp, first.rank < 0)
    if not rest:
        return first
    second = factor(rest)
    if rest.is_all:
        return second

    def solve(c: Array, exponent: Array) -> Array:
        return rest.put(first.solve(c, exponent), second.solve(rest.take(c), rest.take(exponent)))

    return Solver(rest.put(first.rank, second.rank), solve)


def tall_noise(xp: Namespace, norms: Array, exponent: Array, tolerances: Tolerances) -> Array:
    """The size that `certify` counts as zero, in each column's own scale."""
    noise = norms * max(tolerances.rank_tolerance, tolerances.gram_tolerance)
    if tolerances.rcond == 0:
        return noise
    below_largest = exponent - xp.max(exponent, axis=1, keepdims=True)
    frobenius = norm(xp, shift(xp, norms, below_largest), axis=1)[:, None]
    return xp.maximum(noise, shift(xp, frobenius * tolerances.rcond, -below_largest))


def wide_noise(
    xp: Namespace, matrix: Array, damping: Array | None, tolerances: Tolerances
) -> tuple[Array, Array]:
    """As `tall_noise`, but for the rows of a wide matrix, and the rank that a certificate would
    prove."""
    _, m, n = matrix.shape
    squares = sum_squares(xp, matrix, axis=1)
    ridge = 0.0 if damping is None else damping[:, 0] ** 2
    # Scaling the columns to unit norm divides no singular value by more than the largest norm.
    floor = xp.maximum(
        xp.sqrt(xp.max(squares, axis=1) + ridge) * tolerances.rank_tolerance,
        xp.sqrt(xp.sum(squares, axis=1) + ridge) * tolerances.rcond,
    )
    ridge_fills_rank = floor < (0.0 if damping is None else damping[:, 0])
    noise = xp.where(ridge_fills_rank, 0.0, floor)
    rank = m + xp.astype(ridge_fills_rank, xp.int32) * (n - m)
    return xp.broadcast_to(noise[:, None], (matrix.shape[0], m)), rank


def penalty_rows(xp: Namespace, t: Triangle, ridge: Array, first: int = 0) -> Triangle:
    """The rows √λ·I, to merge with `t`. They leave the columns before `first` alone."""
    _, _, damping, exponent = make_system(xp, t.r, t.r_exponent, ridge)
    assert damping is not None
    assert exponent is not None
    penalised = arange(xp, t.r.shape[2], like=t.r) >= first
    return Triangle(*map(xp.zeros_like, t))._replace(
        r=diagonal_matrix(xp, keep(xp, penalised, damping[:, None]), like=t.r),
        r_exponent=exponent[:, None] + xp.zeros_like(t.r_exponent),
        c_exponent=t.c_exponent,
    )
