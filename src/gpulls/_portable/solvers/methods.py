"""Picks a method's solver, and turns what it gives into a Solution."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from gpulls._core.arrays import Array, Namespace
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NO_DATA, NONFINITE, OK, RANK_DEFICIENT, SINGULAR
from gpulls._portable.elementary import keep, multiply, sum_squares
from gpulls._portable.loading import flag
from gpulls._portable.scaling import shift
from gpulls._portable.solvers import by_cholesky, by_pivoted_qr, by_qr, by_svd
from gpulls._portable.solvers.system import Solver, System, fall_back

_Factor: TypeAlias = Callable[[Namespace, System, Tolerances], Solver]


def _factor_auto(xp: Namespace, system: System, tolerances: Tolerances) -> Solver:
    certified = by_qr.factor(xp, system, tolerances)
    return fall_back(xp, certified, lambda rest: by_svd.factor(xp, system.take(rest), tolerances))


def _corrected(factor: _Factor) -> _Factor:
    """The same method, with a step of refinement at full rank.

    These methods mix the rows of R, and would lose a coefficient that a light row alone decides.
    """

    def corrected(xp: Namespace, system: System, tolerances: Tolerances) -> Solver:
        solver = factor(xp, system, tolerances)
        plain = ((solver.rank == system.matrix.shape[2]) & ~system.penalised(xp))[:, None, None]

        def solve(c: Array, c_exponent: Array) -> Array:
            x = solver.solve(c, c_exponent)
            y = shift(xp, x, system.exponent[:, :, None] - c_exponent[:, None, :])
            step = solver.solve(c - multiply(xp, system.matrix, y), c_exponent)
            return x + keep(xp, plain & xp.isfinite(step), step)

        return solver._replace(solve=solve)

    return corrected


METHODS: dict[str, _Factor] = {
    "auto": _factor_auto,
    "qr": by_qr.factor,
    "cholesky": by_cholesky.factor,
    "pivoted_qr": _corrected(by_pivoted_qr.factor),
    "svd": _corrected(by_svd.factor),
}


class Targets(NamedTuple):
    """The right-hand sides of a system."""

    c: Array  # (B, p, K)
    exponent: Array  # (B, K)
    rss: Array  # of the part that no x can fit, in the scale of c
    n_obs: Array  # (B,)
    status: Array  # (B, K)


def answer(xp: Namespace, system: System, solver: Solver, targets: Targets, m: int) -> Solution:
    """`m` counts the rows of the original problem, absent ones too."""
    _, p, n = system.matrix.shape
    x = solver.solve(targets.c, targets.exponent)
    # What is exactly zero is given as zero, not as rounding.
    penalised = system.penalised(xp)
    rss = targets.rss
    inexact = (solver.rank >= 0) & (penalised | (solver.rank != p))
    if xp.any(inexact):
        # With a ridge too: taking λ‖x‖² from the penalised sum would cancel.
        y = shift(xp, x, system.exponent[:, :, None] - targets.exponent[:, None, :])
        misfit = sum_squares(xp, targets.c - multiply(xp, system.matrix, y), axis=1)
        rss = rss + keep(xp, inexact[:, None], misfit)
    rss = keep(xp, (penalised | (solver.rank != targets.n_obs))[:, None], rss)
    rss = shift(xp, rss, 2 * targets.exponent)
    return conclude(xp, x, rss, solver.rank, targets, full_rank=min(m, n))


def conclude(
    xp: Namespace, x: Array, rss: Array, rank: Array, targets: Targets, full_rank: int
) -> Solution:
    """Give each problem its status, and blank the answers of those that failed."""
    status, rank, n_obs = targets.status, rank[:, None], targets.n_obs[:, None]
    for condition, code in (
        (n_obs == 0, NO_DATA),
        (rank < 0, SINGULAR),
        (~xp.all(xp.isfinite(x), axis=1), NONFINITE),
        (rank < full_rank, RANK_DEFICIENT),
    ):
        status = status + flag(xp, condition & (status == OK), code)
    failed = status >= NONFINITE
    return Solution(
        xp.where(failed[:, None, :], xp.full_like(x[:, :, :1], math.nan), x).mT,
        xp.where(failed, math.nan, rss),
        xp.where(failed, -1, rank),
        xp.broadcast_to(n_obs, status.shape),
        status,
    )
