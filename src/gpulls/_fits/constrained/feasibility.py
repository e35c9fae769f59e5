"""A point that meets the constraints, found and judged alike in any units of x and of each row."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.precision import DOUBLE
from gpulls._core.rank import tolerances
from gpulls._core.status import INFEASIBLE, NONFINITE
from gpulls._dispatch.engine import Engine
from gpulls._fits.constrained.chunks import solve_chunk
from gpulls._fits.constrained.limits import Limits, held, judge_bounds
from gpulls._fits.constrained.units import KNOWN, sizes_of
from gpulls._linalg.inverse import batch_of, least_norm, rank_of
from gpulls._portable.elementary import Subset, arange, diagonal_matrix, dot, keep, nonzero_or_one
from gpulls._portable.loading import flag
from gpulls._portable.scaling import clamp, exponent_of, peak, shift

_STORED_ROUNDINGS, _ROUNDINGS = 8, 16  # of the numbers as given, and of each term of our own sums
_MOST_TRIES = 4
_SWEEPS = 16  # of Sinkhorn's balancing


class Epsilons(NamedTuple):
    """Of the numbers as the caller stored them."""

    lower: float
    upper: float
    c: float = 0.0
    d: float = 0.0
    g: float = 0.0
    h: float = 0.0


class Constraints(NamedTuple):
    """N sets of them."""

    lower: Array  # (N, n)
    upper: Array
    c: Array = None  # (N, q, n)
    d: Array = None
    g: Array = None  # (N, r, n)
    h: Array = None


def feasible(
    engine: Engine, given: Constraints, epsilons: Epsilons, near: Array = None
) -> tuple[Limits, Array]:
    """The limits, with a start that is `near` a point or 0, and the status of each set.

    The limits hold x at 0 where a set is bad.
    """
    xp, (lower, upper, c, d, g, h) = engine.place.xp, given
    is_bad, is_empty = judge_bounds(xp, lower, upper)
    if c is not None:
        is_bad = is_bad | ~xp.all(xp.isfinite(c), axis=(1, 2)) | ~xp.all(xp.isfinite(d), axis=1)
    if g is not None:
        is_bad = is_bad | ~xp.all(xp.isfinite(g), axis=(1, 2)) | xp.any(xp.isnan(h), axis=1)
        rows = exponent_of(xp, peak(xp, g, axis=2))
        rows = keep(xp, rows > KNOWN, rows)
        g, h = shift(xp, g, -rows[:, :, None]), shift(xp, h, -rows)
        is_empty = is_empty | xp.any(h == -math.inf, axis=1)
    sound = ~(is_bad | is_empty)[:, None]
    lower, upper = keep(xp, sound, lower), keep(xp, sound, upper)
    start = xp.zeros_like(lower) if near is None else near
    start = xp.where(start < lower, lower, xp.where(start > upper, upper, start))
    limits = Limits(lower, upper, start)
    if c is not None:
        c, d = keep(xp, sound[:, :, None], c), keep(xp, sound, d)
        rows, columns = _balance(engine, c)
        c, d = shift(xp, c, -rows[:, :, None]), shift(xp, d, -rows)
        is_kept = _independent(engine, shift(xp, c, -columns[:, None, :]), epsilons.c)
        start, is_met = _start(engine, Constraints(lower, upper, c, d), is_kept, start, epsilons)
        limits = Limits(lower, upper, start, keep(xp, is_kept[:, :, None], c), keep(xp, is_kept, d))
        is_empty = is_empty | ~is_met
    if g is not None:
        holds = ~(is_bad | is_empty)[:, None] & (h < math.inf)
        g, h = keep(xp, holds[:, :, None], g), keep(xp, holds, h)
        start, is_met = _inside(
            engine, Constraints(*limits[:2], *limits[3:5], g, h), start, epsilons
        )
        both = zip(limits[3:5], (g, h), strict=True)
        c, d = (own if top is None else xp.concat([top, own], axis=1) for top, own in both)
        limits, is_empty = Limits(lower, upper, start, c, d, None, g.shape[1]), is_empty | ~is_met
    return limits, xp.where(is_bad, NONFINITE, flag(xp, is_empty, INFEASIBLE))


def _inside(
    engine: Engine, given: Constraints, x: Array, epsilons: Epsilons
) -> tuple[Array, Array]:
    """A point that meets each inequality too, to its own rounding, and whether there is one."""
    xp, (lower, upper, c, d, g, h) = engine.place.xp, given
    working = _ROUNDINGS * x.shape[1] * DOUBLE.epsilon / _STORED_ROUNDINGS
    parts = [(g, h, epsilons._replace(c=epsilons.g + working, d=epsilons.h))]
    if c is not None:  # as two inequalities, so that they can take their share of any rounding
        parts += [
            (sign * c, sign * d, epsilons._replace(c=epsilons.c + working)) for sign in (1, -1)
        ]
    rows, right = (xp.concat([part[i] for part in parts], axis=1) for i in (0, 1))
    before = xp.zeros_like(right)
    for tries in range(_MOST_TRIES + 1):
        each = [_allowed(xp, Constraints(lower, upper, *part[:2]), x, part[2]) for part in parts]
        now, misses = xp.concat(each, axis=1), dot(xp, rows, x[:, None, :]) - right
        # A row whose terms should all be 0 may hold nothing but the rounding of the try before.
        is_out = xp.any(misses > (now + before if tries == _MOST_TRIES else now), axis=1)
        if tries == _MOST_TRIES or not (some := Subset(xp, is_out)):
            break
        old, box = some.take(x), Limits(lower, upper, x).map(some.take)
        room = Limits(
            box.lower - old, box.upper - old, 0 * old, some.take(rows), -some.take(misses)
        )
        step = _least_violation(engine, room, some.take(now))
        new = keep(xp, xp.abs(old + step) > _ROUNDINGS * DOUBLE.epsilon * xp.abs(old), old + step)
        x, before = some.put(x, held(xp, new, box, step == room.lower, step == room.upper)), now
    return x, ~is_out


def _least_violation(engine: Engine, limits: Limits, allowed: Array) -> Array:
    """The x with the least t ≥ 0 for which c·x − d ≤ t·allowed, from the start 0.

    That is the first phase of the simplex method, for which the active set needs one row of data.
    """
    xp, (lower, upper, x, c, d, *_) = engine.place.xp, limits
    q, one = c.shape[1], xp.ones_like(x[:, :1])
    places = xp.astype(arange(xp, q, like=x), x.dtype)
    sizes = allowed * (1 + places / (2 * q))  # so that few are tied
    sizes = sizes * xp.max(keep(xp, sizes > 0, -d / sizes), axis=1, keepdims=True)  # for t = 1
    more = zip((lower, upper, x), (0 * one, math.inf * one, one), strict=True)
    lower, upper, start = (xp.concat(pair, axis=1) for pair in more)
    rows = xp.concat([c, -sizes[:, :, None]], axis=2)
    wider = Limits(lower, upper, start, rows, d, None, q).map(lambda y: y[:, None, ...])
    batch = batch_of(xp.concat([x, one], axis=1)[:, None, :], -one[:, :, None])
    exact = engine._replace(tolerances=batch.tolerances(None))
    found = solve_chunk(exact, batch, wider, judges=False).x[:, 0, :-1]
    return keep(xp, xp.isfinite(found), found)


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
        found = _tidied(xp, own, found, some.take(x), some.take(origin), tries == 1)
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
    xp, (lower, upper, c, d) = engine.place.xp, given[:4]
    batch = batch_of(c := c * factors[:, :, None], (d * factors)[:, :, None])
    box = Limits(lower, upper, x).map(lambda y: y[:, None, :])
    limits = tolerances(c.shape[1], c.shape[2], epsilon, DOUBLE.epsilon, None, "auto")
    found = solve_chunk(engine._replace(tolerances=limits), batch, box, judges=False).x[:, 0, :]
    return xp.where(xp.isfinite(found), found, x)


def _tidied(
    xp: Namespace, given: Constraints, x: Array, before: Array, origin: Array, is_first: bool
) -> Array:
    """An entry goes back to the origin if it has left it only by rounding, or to no effect.

    The first try has the rounding of the largest row in them all.
    """
    c, moved, share = xp.abs(given.c), xp.abs(x - origin), _ROUNDINGS * DOUBLE.epsilon
    sizes = xp.sum(c * xp.abs(x)[:, None, :], axis=2, keepdims=True)
    sizes = xp.max(sizes, axis=1, keepdims=True) if is_first else sizes
    is_idle = xp.all(c * moved[:, None, :] <= share / 2 * sizes, axis=1)
    return xp.where(is_idle | (moved <= share * xp.abs(before - origin)), origin, x)


def _allowed(xp: Namespace, given: Constraints, x: Array, epsilons: Epsilons) -> Array:
    """(N, q): what each row may miss by, for the rounding of its own numbers."""
    lower, upper, c, d = given[:4]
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
