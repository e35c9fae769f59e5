"""A chunk of `constrained_lstsq`, from its constraints to its answers."""

import math
from collections.abc import Sequence

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NONFINITE, NOT_CONVERGED, OK
from gpulls._dispatch.engine import Engine
from gpulls._fits.constrained.chunks import solve_chunk
from gpulls._fits.constrained.feasibility import Constraints, Epsilons, feasible
from gpulls._fits.constrained.limits import Limits, held
from gpulls._fits.constrained.units import KNOWN, Units, sizes_of
from gpulls._linalg.inverse import batch_of
from gpulls._portable.elementary import Subset, arange, dot, keep, nan_unless

_ROUNDINGS = 16  # by which an entry that follows from the equalities may miss its bound
# In bits. The answer has the rounding of its start. So one that is this much smaller is found
# again, from a start that is not much above it, or else is far below the last.
_LOST, _ABOVE, _BELOW = 8, 4, 24
# An answer of 0 leads on for ever. Only the first starts can show a conflict that a far one hid.
_MOST_STARTS, _JUDGED_STARTS, _LEAST_START = 40, 5, -800
_MOST_ROUNDS, _SLIGHT = 8, 2.0**-40
_SETTLED = 36  # bits, in which two answers agree


def solve_constrained(engine: Engine, batch: Batch, names: Sequence[str]) -> Solution:
    """On the grid. The factors have these names, of `Constraints` or "l1".

    Constraints that problems share are checked, and given a start, only once.
    """
    place, xp, axes = engine.place, engine.place.xp, len(batch.grid)
    arrays = dict(zip(names, batch.factors, strict=True))
    l1 = arrays.pop("l1", None)
    epsilons = Epsilons(**{name: precision_of(x).epsilon for name, x in arrays.items()})
    given = Constraints(**{name: place.put(x, batch.precision) for name, x in arrays.items()})
    grid = np.broadcast_shapes(*(x.shape[:axes] for x in arrays.values()))
    limits, verdict = feasible(engine, Constraints(*_flat(xp, grid, given)), epsilons)
    limits = limits.map(lambda x: xp.reshape(x, grid + x.shape[1:]))
    verdict = xp.reshape(verdict, grid)
    if l1 is not None:
        l1 = place.put(l1, batch.precision)
        limits = limits._replace(prices=keep(xp, l1 >= 0, l1))
        verdict = xp.where(xp.any(xp.isnan(l1), axis=-1), NONFINITE, verdict)
    found = _solve(engine, batch, limits)
    if limits.c is not None:
        units = Units.of(engine, batch)
        for turn in range(_MOST_STARTS):
            if not (again := _nearer_start(engine, given, epsilons, limits, units, found, verdict)):
                break
            limits, verdict = again[0], again[1] if turn < _JUDGED_STARTS else verdict
            found = _solve(engine, batch, limits)
        found = _confirmed(
            engine,
            batch,
            given,
            epsilons,
            limits,
            found._replace(status=_worst(xp, found.status, verdict)),
        )
        found = found._replace(x=_snapped(xp, found.x, limits, units))
    x, rss, rank, n_obs, status = found
    status = _worst(xp, status, verdict)
    sound = status < NONFINITE
    return Solution(nan_unless(xp, sound, x), nan_unless(xp, sound, rss), rank, n_obs, status)


def _worst(xp: Namespace, status: Array, verdict: Array) -> Array:
    """Bad data come before bad constraints."""
    is_sound = (status < NONFINITE) | (status == NOT_CONVERGED)
    return xp.where(is_sound & (verdict != OK), verdict, status)


def _flat(xp: Namespace, grid: tuple[int, ...], arrays: tuple[Array, ...]) -> list[Array]:
    """With one axis for the grid. None stays."""

    def flat(x: Array) -> Array:
        core = x.shape[len(grid) :]
        return xp.reshape(xp.broadcast_to(x, grid + core), (-1, *core))

    return [None if x is None else flat(x) for x in arrays]


def _solve(engine: Engine, batch: Batch, limits: Limits) -> Solution:
    xp, (x, *rest) = engine.place.xp, solve_chunk(engine, batch, limits)
    return Solution._make(
        [xp.reshape(x, (*batch.grid, batch.n)), *(xp.reshape(each, batch.grid) for each in rest)]
    )


def _nearer_start(
    engine: Engine,
    given: Constraints,
    epsilons: Epsilons,
    limits: Limits,
    units: Units,
    found: Solution,
    verdict: Array,
) -> tuple[Limits, Array] | None:
    """The limits and the verdict with a new start wherever the last was too far, or None."""
    xp, grid = engine.place.xp, tuple(found.status.shape)
    start, residual = units.largest(xp, limits.start), sizes_of(xp, xp.sqrt(found.rss))[..., None]
    if not xp.any(is_far := start > residual + _LOST):
        return None
    size = units.largest(xp, found.x)
    is_far = is_far & (xp.maximum(size, residual) > KNOWN)  # or else b = 0 is fitted exactly
    is_far = (is_far & (start > size + _LOST) & (start > _LEAST_START))[..., 0]
    is_far = is_far & (found.status < NONFINITE) & (verdict == OK)
    if not (some := Subset(xp, xp.reshape(is_far, (-1,)))):
        return None
    reach = units.reach(xp, xp.maximum(size + _ABOVE, start - _BELOW))
    box = given._replace(
        lower=xp.maximum(given.lower, -reach), upper=xp.minimum(given.upper, reach)
    )
    near, status = feasible(engine, Constraints(*map(some.take, _flat(xp, grid, box))), epsilons)
    old = _flat(xp, grid, (limits.start, verdict))
    own = xp.where((status == OK)[:, None], near.start, some.take(old[0]))
    start, verdict = (
        xp.reshape(some.put(x, new), grid + x.shape[1:])
        for x, new in zip(old, (own, status), strict=True)
    )
    return limits._replace(start=start), verdict


def _confirmed(
    engine: Engine,
    batch: Batch,
    given: Constraints,
    epsilons: Epsilons,
    limits: Limits,
    found: Solution,
) -> Solution:
    """Solves each doubtful problem again from its answer, until that stays.

    After a small pivot, x may have drifted from the constraints, or the slots may all look alike.
    A new start is put back within them, and chooses its pivots again.
    """
    place, xp, shape = engine.place, engine.place.xp, (batch.matrices, batch.k)
    is_doubtful = xp.reshape((found.rank == 0) & (found.status < NONFINITE), shape)
    if not (some := Subset(xp, xp.any(is_doubtful, axis=1))):
        return found

    def own(x: Array) -> Array:
        return None if x is None else some.take(batch.load_each(place, x))

    rows = batch._replace(factors=()).load(place).take(some.take)
    part = batch_of(*rows[:3], some.take(batch.load_ridge(place)))._replace(omit_nan=rows.omit_nan)
    limits, units, grid = limits.map(own), Units.of(engine, part), part.grid
    given = Constraints(*_flat(xp, grid, tuple(map(own, given))))
    every = [xp.reshape(x, shape + x.shape[len(batch.grid) :]) for x in found]
    last, is_open = Solution(*map(some.take, every)), some.take(is_doubtful)
    for _ in range(_MOST_ROUNDS):
        near = xp.where(is_open[..., None], last.x, limits.start)
        within, verdict = feasible(engine, given, epsilons, xp.reshape(near, (-1, batch.n)))
        start = xp.where(
            (verdict == OK)[:, None], within.start, _flat(xp, grid, (limits.start,))[0]
        )
        new = _solve(engine, part, limits._replace(start=xp.reshape(start, near.shape)))
        x = xp.where(is_open[..., None], new.x, last.x)
        last = Solution(
            x, *(xp.where(is_open, *pair) for pair in zip(new[1:], last[1:], strict=True))
        )
        has_moved = (units.largest(xp, x - near) > units.largest(xp, near) - _SETTLED)[..., 0]
        if not xp.any(
            is_open := is_open & has_moved & (last.rank == 0) & (last.status < NONFINITE)
        ):
            break
    else:
        misses = dot(xp, limits.c, x[..., None, :]) - limits.d
        sizes = dot(xp, xp.abs(limits.c), xp.abs(x)[..., None, :]) * max(*epsilons, _SLIGHT)
        is_equality = arange(xp, misses.shape[-1], like=x) < misses.shape[-1] - limits.inequalities
        is_out = xp.any(xp.where(is_equality, xp.abs(misses), misses) > _ROUNDINGS * sizes, axis=-1)
        last = last._replace(status=xp.where(is_open & is_out, NOT_CONVERGED, last.status))
    parts = zip(every, last, found, strict=True)
    return Solution._make(xp.reshape(some.put(x, new), like.shape) for x, new, like in parts)


def _snapped(xp: Namespace, x: Array, limits: Limits, units: Units) -> Array:
    """An entry that follows from the constraints has their rounding, and may just miss a bound.

    It moves there only if that changes neither them nor the fit by more than rounding.
    """
    if limits.prices is not None:  # 0 is a limit too
        has_price = limits.prices > 0
        lower = keep(xp, ~(has_price & (x >= 0) & (limits.lower < 0)), limits.lower)
        upper = keep(xp, ~(has_price & (x <= 0) & (limits.upper > 0)), limits.upper)
        limits = limits._replace(lower=lower, upper=upper)
    gap, both = xp.minimum(x - limits.lower, limits.upper - x), xp.abs(x) + xp.abs(limits.start)
    share, grid = _ROUNDINGS * DOUBLE.epsilon, tuple(x.shape[:-1])
    totals = xp.sum(xp.abs(limits.c), axis=-2)  # what holds for each row holds for their sum
    may_be_near = (
        (gap != 0) & (totals != 0) & (gap * totals <= share * dot(xp, totals, both)[..., None])
    )
    if not xp.any(may_be_near):
        return x
    some = Subset(xp, xp.reshape(xp.any(may_be_near, axis=-1), (-1,)))
    arrays = x, gap, both, units.columns, *limits[:4]
    own, gap, both, columns, *box = map(some.take, _flat(xp, grid, arrays))
    limits, units, sizes = Limits(*box), Units(columns), xp.abs(box[3])
    terms = dot(xp, sizes, both[:, None, :])[:, :, None]
    reach = xp.min(xp.where(sizes > 0, terms / sizes, math.inf), axis=1)
    in_fit = units.reach(xp, units.largest(xp, both) + math.log2(4 * share))
    is_near = gap <= xp.minimum(keep(xp, reach < math.inf, reach) * share, in_fit)
    is_low = own - limits.lower <= limits.upper - own
    own = held(xp, own, limits, is_near & is_low, is_near & ~is_low)
    return xp.reshape(some.put(xp.reshape(x, (-1, x.shape[-1])), own), x.shape)
