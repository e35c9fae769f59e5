"""Iterative refinement on the augmented system (Björck 1967; Golub and Van Loan, 5.3.8).

Refining x alone stalls when the residual is large: the error of order κ²·ε·‖r‖ comes back with
every correction. So x and the residual are corrected together, from the defects of

    r + A·x = b,    Aᴴ·W·r = λ·x,

taken in twice the working precision on the caller's own numbers, scaled exactly.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Rows
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NONFINITE
from gpulls._portable.dense.householder import qr
from gpulls._portable.dense.triangular import certify, solve_upper, solve_upper_adjoint
from gpulls._portable.double_word import Pair, add, exact, matrix_product, product
from gpulls._portable.elementary import (
    Subset,
    adjoint,
    identities,
    inner,
    keep,
    multiply,
    nonzero_or_one,
    norm,
    real,
    sum_squares,
)
from gpulls._portable.loading import read_weighting, scale
from gpulls._portable.scaling import normalise_columns, peak, shift
from gpulls._portable.solvers import by_svd
from gpulls._portable.solvers.by_qr import damped_qr
from gpulls._portable.solvers.system import System, unscale

_MOST_STEPS = 12


class _Problem(NamedTuple):
    """min Σ weights·|a·y − b|² + Σ penalty·|y|², where y is x scaled."""

    a: Array  # (B, m, n)
    b: Array  # (B, m, K)
    weights: Array  # (B, m, 1)
    penalty: Array  # (B, n, 1)
    exponent: Array  # (B, n), of the columns of a
    a_low: Array | None  # what was lost when a was rounded

    def residual(self, xp: Namespace, y: Array) -> Pair:
        found = add(exact(xp, self.b), -matrix_product(xp, self.a, y))
        return found if self.a_low is None else add(found, exact(xp, -multiply(xp, self.a_low, y)))

    def weighted_adjoint(self, xp: Namespace, r: Array) -> Pair:
        """Aᴴ·W·r"""
        high, low = product(xp, self.weights, r)
        ah = adjoint(xp, self.a)
        small = multiply(xp, ah, low)
        if self.a_low is not None:
            small = small + multiply(xp, adjoint(xp, self.a_low), high)
        return add(matrix_product(xp, ah, high), exact(xp, small))


class _Iteration(NamedTuple):
    partner: Array  # of y in the augmented system, to start from
    step: Callable[[Array, Array], tuple[Array, Array]]  # from y and partner to their corrections
    trusted: Array  # (B,): whether the factorization is good enough to correct with


class Refined(NamedTuple):
    solution: Solution
    x_low: Array | None  # what was lost when x was rounded


def refine(
    xp: Namespace,
    rows: Rows,
    ridge: Array | None,
    solution: Solution,
    tolerances: Tolerances,
    a_low: Array | None = None,
) -> Refined:
    """Given `a_low`, the matrix is `rows.a + a_low`, and x too comes in two parts."""
    _, m, n = rows.a.shape
    weighting = read_weighting(xp, rows)
    (a, exponent, _), (b, b_exponent, _) = (scale(xp, weighting, x) for x in (rows.a, rows.b))
    if m < n:  # the norm of x is to be least, so its entries keep their proportions
        common = xp.broadcast_to(xp.max(exponent, axis=1, keepdims=True), exponent.shape)
        a, exponent = shift(xp, a, (exponent - common)[:, None, :]), common
    weights, weight_exponent = weighting.weights, weighting.exponent
    if weights is None or weight_exponent is None:
        weights, weight_exponent = xp.ones_like(real(xp, b[:, :, 0])), xp.zeros_like(exponent[:, 0])
    penalty = xp.zeros_like(exponent)
    if ridge is not None:
        power = xp.astype(-2 * (exponent + weight_exponent[:, None]), ridge.dtype)
        penalty = xp.astype(shift(xp, ridge[:, None], power), exponent.dtype)
        if m >= n:  # a zero column has no scale, and any penalty holds its entry at 0
            penalty = xp.where((penalty > 0) & (peak(xp, a, axis=1) == 0), 1.0, penalty)
    if a_low is not None:
        a_low = keep(xp, a != 0, shift(xp, a_low, -exponent[:, None, :]))
    problem = _Problem(a, b, weights[:, :, None], penalty[:, :, None], exponent, a_low)

    solved = solution.status < NONFINITE
    x = solution.x.mT
    start = keep(xp, solved[:, None, :], unscale(xp, x, -exponent, -b_exponent))
    rank = xp.max(solution.rank, axis=1)
    y, y_low, refined = start, xp.zeros_like(start), rank < 0
    # By QR where it can be trusted, else by the pseudoinverse. A ridge that is lost in the noise of
    # dependent columns leaves no problem to converge to, and keeps its answer.
    for prepare, eligible in (
        (_wide_step if m < n else _tall_step, rank >= min(m, n)),
        (_pseudoinverse_step, (rank > 0) & xp.all(penalty == 0, axis=1)),
    ):
        if subset := Subset(xp, eligible & ~refined):
            part, guess = _Problem(*map(subset.take, problem)), subset.take(start)
            iteration = prepare(xp, part, guess, tolerances)
            better, partner = _iterate(xp, guess, iteration)
            y = subset.put(y, better)
            if a_low is not None:
                y_low = subset.put(y_low, _remainder(xp, better, partner, iteration))
            refined = subset.put(refined, iteration.trusted)

    residual = problem.residual(xp, y).rounded() * xp.sqrt(problem.weights)
    rss = shift(xp, sum_squares(xp, residual, axis=1), 2 * (b_exponent + weight_exponent[:, None]))
    changed = solved[:, None, :] & (y != start) & xp.isfinite(start)
    measured = solved & (solution.rss != 0) & ~xp.isnan(rss)
    solution = solution._replace(
        x=xp.where(changed, unscale(xp, y, exponent, b_exponent), x).mT,
        rss=xp.where(measured, rss, solution.rss),
    )
    return Refined(solution, None if a_low is None else unscale(xp, y_low, exponent, b_exponent).mT)


def _iterate(xp: Namespace, y: Array, iteration: _Iteration) -> tuple[Array, Array]:
    """Correct y and its partner until a problem's corrections vanish or stop shrinking."""
    epsilon, partner = xp.finfo(y.dtype).eps, iteration.partner
    previous = earlier = xp.full_like(peak(xp, y, axis=1), math.inf)
    active = xp.broadcast_to(iteration.trusted[:, None], previous.shape)
    for _ in range(_MOST_STEPS):
        if not xp.any(active):
            break
        dy, d_partner = iteration.step(y, partner)
        size = peak(xp, dy, axis=1)
        # Against two steps back: an error passes from the partner to y a step late.
        active = active & (size < xp.maximum(previous, earlier))
        y = y + keep(xp, active[:, None, :], dy)
        partner = partner + keep(xp, active[:, None, :], d_partner)
        moving = xp.any(xp.abs(dy) > epsilon * xp.abs(y), axis=1)
        active = active & ((moving & (size < earlier / 2)) | xp.isinf(previous))
        previous, earlier = size, previous
    return y, partner


def _remainder(xp: Namespace, y: Array, partner: Array, iteration: _Iteration) -> Array:
    """The next correction, where it is too small to add."""
    dy = iteration.step(y, partner)[0]
    small = peak(xp, dy, axis=1) <= 4 * xp.finfo(y.dtype).eps * peak(xp, y, axis=1)
    return keep(xp, (small & iteration.trusted[:, None])[:, None, :], dy)


def _factor(xp: Namespace, matrix: Array, penalty: Array) -> tuple[Array, Array, Array]:
    """Q and R with the penalty, and whether ε·κ is small enough for the corrections to shrink."""
    finite = xp.isfinite(penalty[:, :, 0])
    damping = xp.sqrt(keep(xp, finite, penalty[:, :, 0])) if xp.any(penalty > 0) else None
    q, r = damped_qr(xp, matrix, damping)
    noise = norm(xp, r, axis=1) * (8 * xp.finfo(r.dtype).eps)
    return q, r, certify(xp, r, noise) & xp.all(finite, axis=1)


def _on_residual(
    xp: Namespace,
    problem: _Problem,
    y: Array,
    correct: Callable[[Array, Array], Array],
    trusted: Array,
) -> _Iteration:
    """The partner is r. `correct(√W·f, g)` solves (AᴴWA + λ)·dy = AᴴW·f + g."""
    root = xp.sqrt(problem.weights)

    def step(y: Array, r: Array) -> tuple[Array, Array]:
        f = add(problem.residual(xp, y), exact(xp, -r)).rounded()
        g = add(problem.weighted_adjoint(xp, r), -product(xp, problem.penalty, y)).rounded()
        dy = correct(root * f, g)
        return dy, f - multiply(xp, problem.a, dy)

    return _Iteration(problem.residual(xp, y).rounded(), step, trusted)


def _tall_step(xp: Namespace, problem: _Problem, y: Array, _: Tolerances) -> _Iteration:
    q, r, trusted = _factor(xp, problem.a * xp.sqrt(problem.weights), problem.penalty)

    def correct(f: Array, g: Array) -> Array:
        return solve_upper(xp, r, inner(xp, q, f) + solve_upper_adjoint(xp, r, g))

    return _on_residual(xp, problem, y, correct, trusted)


def _pseudoinverse_step(
    xp: Namespace, problem: _Problem, y: Array, tolerances: Tolerances
) -> _Iteration:
    """Its corrections stay in the row space, and so keep the norm least."""
    _, m, n = problem.a.shape
    matrix = problem.a * xp.sqrt(problem.weights)
    q, matrix = qr(xp, matrix) if m >= n else (identities(xp, m, like=matrix), matrix)
    matrix, more = normalise_columns(xp, matrix)
    exponent = problem.exponent - xp.max(problem.exponent, axis=1, keepdims=True)
    solver = by_svd.factor(xp, System(matrix, exponent + more), tolerances)
    p = min(m, n)
    inverse = solver.solve(identities(xp, p, like=matrix), xp.zeros_like(more[:, :p]))
    inverse = shift(xp, inverse, exponent[:, :, None])

    def correct(f: Array, g: Array) -> Array:
        return multiply(xp, inverse, inner(xp, q, f) + inner(xp, inverse, g))

    condition = norm(xp, inverse * peak(xp, problem.a, axis=1)[:, :, None], axis=(1, 2))
    return _on_residual(xp, problem, y, correct, condition * xp.finfo(y.dtype).eps < 1 / 8)


def _wide_step(xp: Namespace, problem: _Problem, y: Array, _: Tolerances) -> _Iteration:
    """The partner is the multiplier z of y = Aᴴ·W·z and A·y + λ·z = b."""
    root, penalty = xp.sqrt(problem.weights), problem.penalty[:, :1, :]
    q, r, trusted = _factor(xp, adjoint(xp, problem.a * root), penalty)

    def multiplier(t: Array) -> Array:
        return keep(xp, root > 0, solve_upper(xp, r, t) / nonzero_or_one(xp, root))

    def step(y: Array, z: Array) -> tuple[Array, Array]:
        f = add(problem.residual(xp, y), -product(xp, penalty, z)).rounded()
        g = add(problem.weighted_adjoint(xp, z), exact(xp, -y)).rounded()
        t = solve_upper_adjoint(xp, r, root * f) - inner(xp, q, g)
        return g + multiply(xp, q, t), multiplier(t)

    return _Iteration(multiplier(solve_upper_adjoint(xp, r, root * problem.b)), step, trusted)
