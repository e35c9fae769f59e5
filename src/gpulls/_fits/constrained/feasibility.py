"""A point that meets the constraints, found and judged alike in any units of x and of each row."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.precision import DOUBLE
from gpulls._core.rank import tolerances
from gpulls._core.status import INFEASIBLE, NONFINITE
from gpulls._dispatch.engine import Engine
from gpulls._fits.constrained.chunks import Limits, judge_bounds, solve_chunk
from gpulls._fits.constrained.units import KNOWN, sizes_of
from gpulls._linalg.inverse import batch_of, least_norm, rank_of
from gpulls._portable.elementary import Subset, diagonal_matrix, keep, nonzero_or_one
from gpulls._portable.loading import flag
from gpulls._portable.scaling import clamp, shift

_STORED_ROUNDINGS, _ROUNDINGS = 8, 16  # of the numbers as given, and of each term of our own sums
_MOST_TRIES = 4
_SWEEPS = 16  # of Sinkhorn's balancing


class Epsilons(NamedTuple):
    """Of the numbers as the caller stored them."""

    lower: float
    upper: float
    c: float = 0.0
    d: float = 0.0


class Constraints(NamedTuple):
    """N sets of them."""

    lower: Array  # (N, n)
    upper: Array
    c: Array = None  # (N, q, n)
    d: Array = None


def feasible(engine: Engine, given: Constraints, epsilons: Epsilons) -> tuple[Limits, Array]:
    """The limits and the status of each set. The limits hold x at 0 where a set is bad."""
    xp, (lower, upper, c, d) = engine.place.xp, given
    is_bad, is_empty = judge_bounds(xp, lower, upper)
    if c is not None:
        is_bad = is_bad | ~xp.all(xp.isfinite(c), axis=(1, 2)) | ~xp.all(xp.isfinite(d), axis=1)
    sound = ~(is_bad | is_empty)[:, None]
    lower, upper = keep(xp, sound, lower), keep(xp, sound, upper)
    limits = Limits(lower, upper, xp.where(lower > 0, lower, keep(xp, upper < 0, upper)))
    if c is not None:
        c, d = keep(xp, sound[:, :, None], c), keep(xp, sound, d)
        rows, columns = _balance(engine, c)
        c, d = shift(xp, c, -rows[:, :, None]), shift(xp, d, -rows)
        is_kept = _independent(engine, shift(xp, c, -columns[:, None, :]), epsilons.c)
        given = Constraints(lower, upper, c, d)
        start, is_met = _start(engine, given, is_kept, limits.start, epsilons)
        limits = limits._replace(start=start, c=keep(xp, is_kept[:, :, None], c))
        is_empty = is_empty | ~is_met
    return limits, xp.where(is_bad, NONFINITE, flag(xp, is_empty, INFEASIBLE))


def _balance(engine: Engine, c: Array) -> tuple[Array, Array]:
    """The exponents to take from the rows and the columns, for entries of like size.

    The least squares of their logarithms (Curtis and Reid, 1972) do not depend on any units. But an
    entry that is only rounding sways them, which Sinkhorn's sweeps then undo.
    """
    xp, logs, is_entry = engine.place.xp, sizes_of(engine.place.xp, c), c != 0
    rows = xp.zeros_like(c[:, :, 0])
    if c.shape[1] > 1:
        pattern, own = xp.astype(is_entry, c.dtype), keep(xp, is_entry, logs)
        shares = pattern / nonzero_or_one(xp, xp.sum(pattern, axis=1, keepdims=True))
        means = xp.sum(shares * own, axis=1, keepdims=True)
        laplacian = diagonal_matrix(xp, xp.sum(pattern, axis=2) + 1e-6, c) - shares @ pattern.mT
        excess = xp.sum(own - pattern * means, axis=2, keepdims=True)
        exact = engine._replace(tolerances=batch_of(laplacian, excess).tolerances(None))
        rows = least_norm(exact, laplacian, excess).x[:, 0, :]
        own = own - rows[:, :, None]
        sizes = pattern * 2.0 ** clamp(xp, own - xp.sum(shares * own, axis=1, keepdims=True), 200.0)
        for _ in range(_SWEEPS):
            sizes = sizes / nonzero_or_one(xp, xp.sum(sizes, axis=1, keepdims=True))
            totals = nonzero_or_one(xp, xp.sum(sizes, axis=2))
            sizes, rows = sizes / totals[:, :, None], rows + xp.log2(totals)
        rows = xp.round(rows)
    columns = xp.max(logs - rows[:, :, None], axis=1)
    is_used = columns > KNOWN
    top, bottom = xp.max(columns, axis=1), xp.min(xp.where(is_used, columns, math.inf), axis=1)
    middle = keep(xp, bottom < math.inf, xp.floor((top + bottom) / 2))[:, None]
    return rows + middle, keep(xp, is_used, columns - middle)


def _independent(engine: Engine, c: Array, epsilon: float) -> Array:
    """(N, q): whether each row of a balanced `c` adds to those before it."""
    xp, (_, q, n) = engine.place.xp, c.shape
    engine = engine._replace(tolerances=tolerances(q, n, epsilon, DOUBLE.epsilon, None, "auto"))
    if q == 1 or xp.all(rank_of(engine, c.mT) == q):
        return xp.ones_like(c[:, :, 0], dtype=xp.bool)
    ranks = xp.stack([rank_of(engine, c[:, : i + 1, :].mT) for i in range(q)], axis=1)
    return ranks > xp.concat([xp.zeros_like(ranks[:, :1]), ranks[:, :-1]], axis=1)


def _start(
    engine: Engine, given: Constraints, is_kept: Array, origin: Array, epsilons: Epsilons
) -> tuple[Array, Array]:
    """The point within the bounds that is nearest to the equalities, and whether it meets them.

    Each row must be met to its own rounding. Where a large one has hidden another, they are tried
    again, each in units of what it may miss by.
    """
    xp, x, working = engine.place.xp, origin, _ROUNDINGS * origin.shape[1] * DOUBLE.epsilon
    factors, allowed = xp.astype(is_kept, x.dtype), xp.zeros_like(given.d)
    is_met, epsilon = xp.zeros_like(is_kept[:, 0]), DOUBLE.epsilon
    for tries in range(1, _MOST_TRIES + 1):
        if not (some := Subset(xp, ~is_met)):
            break
        own = Constraints(*map(some.take, given))
        found = _nearest(engine, own, some.take(factors), some.take(x), epsilon)
        found = _tidied(xp, own, found, some.take(x), some.take(origin))
        now = _allowed(
            xp, own, found, epsilons._replace(c=epsilons.c + working / _STORED_ROUNDINGS)
        )
        misses = xp.abs(xp.sum(own.c * found[:, None, :], axis=2) - own.d)
        # A row whose terms should all be 0 may hold nothing but the rounding of the try before.
        passes = xp.all(
            misses <= (now + some.take(allowed) if tries == _MOST_TRIES else now), axis=1
        )
        x, allowed, is_met = map(some.put, (x, allowed, is_met), (found, now, passes))
        if xp.all(passes):
            break
        factors = some.put(factors, working / _without_zeros(xp, xp.abs(own.c), now))
        epsilon = epsilons.c  # so that rows which differ only by rounding are not told apart
    return x, is_met


def _nearest(engine: Engine, given: Constraints, factors: Array, x: Array, epsilon: float) -> Array:
    """Least squares on the rows times these factors, from x."""
    xp, (lower, upper, c, d) = engine.place.xp, given
    batch = batch_of(c := c * factors[:, :, None], (d * factors)[:, :, None])
    is_used = xp.any(c != 0, axis=1)  # any other entry has no size, and so must not set the scale
    batch = batch._replace(
        factors=tuple(keep(xp, is_used, y)[:, None, :] for y in (lower, upper, x))
    )
    limits = tolerances(c.shape[1], c.shape[2], epsilon, DOUBLE.epsilon, None, "auto")
    found = solve_chunk(engine._replace(tolerances=limits), batch).x[:, 0, :]
    return xp.where(is_used & xp.isfinite(found), found, x)


def _tidied(xp: Namespace, given: Constraints, x: Array, before: Array, origin: Array) -> Array:
    """An entry goes back to the origin if it has left it only by rounding, or to no effect."""
    c, moved, share = xp.abs(given.c), xp.abs(x - origin), _ROUNDINGS * DOUBLE.epsilon
    sizes = xp.sum(c * xp.abs(x)[:, None, :], axis=2, keepdims=True)
    is_idle = xp.all(c * moved[:, None, :] <= share / 2 * sizes, axis=1)
    return xp.where(is_idle | (moved <= share * xp.abs(before - origin)), origin, x)


def _allowed(xp: Namespace, given: Constraints, x: Array, epsilons: Epsilons) -> Array:
    """(N, q): what each row may miss by, for the rounding of its own numbers."""
    lower, upper, c, d = given
    of_upper = keep(xp, x == upper, xp.full_like(x, epsilons.upper))
    shares = epsilons.c + xp.where(x == lower, epsilons.lower, of_upper)
    terms = xp.sum(xp.abs(c) * (xp.abs(x) * shares)[:, None, :], axis=2)
    return _STORED_ROUNDINGS * (terms + epsilons.d * xp.abs(d))


def _without_zeros(xp: Namespace, c: Array, sizes: Array) -> Array:
    """The sizes of the rows. One whose terms are all 0 takes its own from those that share them."""
    for _ in range(c.shape[1] - 1):
        reach = xp.where((sizes > 0)[:, :, None] & (c > 0), sizes[:, :, None] / c, math.inf)
        lent = xp.min(xp.where(c > 0, c * xp.min(reach, axis=1, keepdims=True), math.inf), axis=2)
        sizes = xp.where((sizes == 0) & (lent < math.inf), lent, sizes)
    return nonzero_or_one(xp, sizes)
