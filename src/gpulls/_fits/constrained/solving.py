"""A chunk of `constrained_lstsq`, from its constraints to its answers."""

import math

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._fits.constrained.chunks import Limits, as_rows_in, held, solve_chunk
from gpulls._fits.constrained.feasibility import Constraints, Epsilons, feasible
from gpulls._fits.constrained.units import KNOWN, Slacks, Units, sizes_of
from gpulls._linalg.inverse import rank_of
from gpulls._portable.elementary import Subset, keep, nan_unless, nonzero_or_one
from gpulls._portable.scaling import peak, shift

_ROUNDINGS = 16  # by which an entry that follows from the equalities may miss its bound
# In bits. The answer has the rounding of its start. So one that is this much smaller is found
# again, from a start that is not much above it, or else is far below the last.
_LOST, _ABOVE, _BELOW = 8, 4, 24
_SETTLED = 36  # bits, in which two answers agree


def solve_constrained(engine: Engine, batch: Batch) -> Solution:
    """On the grid. Constraints that problems share are checked, and given a start, only once."""
    place, xp, axes = engine.place, engine.place.xp, len(batch.grid)
    epsilons = Epsilons(*(precision_of(x).epsilon for x in batch.factors))
    given = Constraints(*(place.put(x, batch.precision) for x in batch.factors))
    grid = np.broadcast_shapes(*(x.shape[:axes] for x in batch.factors))
    limits, verdict = feasible(engine, Constraints(*_flat(xp, grid, given)), epsilons)
    verdict, *own = (xp.reshape(x, grid + x.shape[1:]) for x in (verdict, *limits) if x is not None)
    limits = Limits(*own)
    if given.c is None:
        found = _solve(engine, batch, limits, None)
        # Only a column of zeros that starts away from 0 needs more, and it shows in the rank.
        may_matter = xp.any(limits.start != 0) and xp.any(found.status == RANK_DEFICIENT)
        if may_matter and xp.any((units := Units.of(engine, batch)).is_zero):
            found = _solve(engine, batch, limits, units)
    else:
        found = _solve(engine, batch, limits, units := Units.of(engine, batch))
        while again := _nearer_start(engine, given, epsilons, limits, units, found, verdict):
            limits, verdict = again
            found = _solve(engine, batch, limits, units)
        if units.is_lopsided(xp, limits.c):
            found = _settled(engine, batch, limits, units, found)
        found = found._replace(x=_snapped(xp, found.x, limits, units))
        if xp.any(is_deficient := found.status == RANK_DEFICIENT):
            is_unique = is_deficient & _are_determined(engine, units, limits.c)
            found = found._replace(status=xp.where(is_unique, OK, found.status))
    x, rss, rank, n_obs, status = found
    status = xp.where((verdict != OK) & (status < NONFINITE), verdict, status)
    sound = status < NONFINITE
    return Solution(nan_unless(xp, sound, x), nan_unless(xp, sound, rss), rank, n_obs, status)


def _flat(xp: Namespace, grid: tuple[int, ...], arrays: tuple[Array, ...]) -> list[Array]:
    """With one axis for the grid, and without those that are None."""
    cores = ((x, x.shape[len(grid) :]) for x in arrays if x is not None)
    return [xp.reshape(xp.broadcast_to(x, grid + core), (-1, *core)) for x, core in cores]


def _solve(engine: Engine, batch: Batch, limits: Limits, units: Units | None) -> Solution:
    xp = engine.place.xp
    slacks = Slacks.of(xp, units, limits.c) if units and xp.any(units.is_zero) else None
    own = slacks.scaled(xp, limits) if slacks else limits
    found = solve_chunk(engine, batch._replace(factors=tuple(x for x in own if x is not None)))
    x = xp.reshape(found.x, (*batch.grid, batch.n))
    x = slacks.restored(xp, x, limits) if slacks else x
    return Solution._make([x, *(xp.reshape(each, batch.grid) for each in found[1:])])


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
    is_far = (is_far & (start > size + _LOST) & (start > KNOWN))[..., 0]
    is_far = is_far & (found.status < NONFINITE) & (verdict == OK)
    if not (some := Subset(xp, xp.reshape(is_far, (-1,)))):
        return None
    reach = units.reach(xp, xp.maximum(size + _ABOVE, start - _BELOW))
    box = given._replace(
        lower=xp.maximum(given.lower, -reach), upper=xp.minimum(given.upper, reach)
    )
    near, status = feasible(engine, Constraints(*map(some.take, _flat(xp, grid, box))), epsilons)
    old = _flat(xp, grid, (limits.start, verdict))
    start, verdict = (
        xp.reshape(some.put(x, new), grid + x.shape[1:])
        for x, new in zip(old, (near.start, status), strict=True)
    )
    return limits._replace(start=start), verdict


def _settled(
    engine: Engine, batch: Batch, limits: Limits, units: Units, found: Solution
) -> Solution:
    """Solves again from each answer, until that stays.

    An entry that an equality hardly depends on may have become basic, and the others then all look
    alike. A new start chooses again.
    """
    xp = engine.place.xp
    for _ in range(batch.n):
        start = xp.where((found.status < NONFINITE)[..., None], found.x, limits.start)
        found = _solve(engine, batch, limits._replace(start=start), units)
        if not xp.any(units.largest(xp, found.x - start) > units.largest(xp, start) - _SETTLED):
            break
    return found


def _snapped(xp: Namespace, x: Array, limits: Limits, units: Units) -> Array:
    """An entry that follows from the equalities has their rounding, and may just miss a bound.

    It moves there only if that changes neither them nor the fit by more than rounding.
    """
    sizes, both = xp.abs(limits.c), xp.abs(x) + xp.abs(limits.start)
    terms = xp.sum(sizes * both[..., None, :], axis=-1, keepdims=True)
    reach = xp.min(xp.where(sizes > 0, terms / sizes, math.inf), axis=-2)
    reach = keep(xp, reach < math.inf, reach) * (_ROUNDINGS * DOUBLE.epsilon)
    below, above = x - limits.lower, limits.upper - x
    gap = xp.minimum(below, above)
    if not xp.any((gap <= reach) & (gap != 0)):
        return x
    in_fit = units.reach(xp, units.largest(xp, both) + math.log2(4 * _ROUNDINGS * DOUBLE.epsilon))
    is_near = gap <= xp.minimum(reach, in_fit)
    return held(xp, x, limits, is_near & (below <= above), is_near & (above < below))


def _are_determined(engine: Engine, units: Units, c: Array) -> Array:
    """Whether the rows of the data and those of the equalities have full rank."""
    xp, n = engine.place.xp, c.shape[-1]
    columns = units.with_slacks(xp, c)
    own = xp.max(sizes_of(xp, c), axis=-2)  # for an entry that nothing ties to the data
    c = as_rows_in(xp, c, xp.where(columns > KNOWN, columns, own))
    c = c / nonzero_or_one(xp, peak(xp, c, axis=-1))[..., None]
    exponent = units.t.r_exponent - xp.reshape(units.columns, (-1, n))
    r = xp.reshape(shift(xp, units.t.r, exponent[:, None, :]), (*units.columns.shape, n))
    both = xp.concat([xp.broadcast_to(r, (*c.shape[:-2], n, n)), c], axis=-2)
    return xp.reshape(rank_of(engine, xp.reshape(both, (-1, *both.shape[-2:]))) == n, c.shape[:-2])
