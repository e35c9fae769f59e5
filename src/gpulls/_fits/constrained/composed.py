"""A chunk of problems within limits, from the primitives: for any array library, at any scale."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NOT_CONVERGED, OK
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import triangles_of
from gpulls._fits.constrained.active_set import Hints, solve_within
from gpulls._fits.constrained.limits import Limits, held
from gpulls._fits.constrained.variables import Variables
from gpulls._linalg.inverse import least_norm
from gpulls._portable.elementary import inner, keep, multiply, nonzero_or_one, norm, sum_squares
from gpulls._portable.scaling import (
    ZERO_EXPONENT,
    exponent_of,
    largest_exponent,
    normalise_columns,
    shift,
)
from gpulls._portable.solvers.by_qr import penalise
from gpulls._portable.solvers.methods import Targets, conclude
from gpulls._portable.solvers.system import make_system, unscale
from gpulls._portable.solvers.triangles import unreduced

_FAINT = 100  # bits, by which a column of zeros may move the fit less than any other


class _Norms(NamedTuple):
    """The norms of columns, as size·2^exponent."""

    size: Array
    exponent: Array


def compose(engine: Engine, batch: Batch, limits: Limits | None, judges: bool) -> Solution:
    """On (B, K). The arrays of the limits are the batch's factors."""
    place, xp, n, plain = engine.place, engine.place.xp, batch.n, batch._replace(factors=())
    t = triangles_of(engine, plain) if batch.m >= n else unreduced(xp, plain.load(place))
    sound = t.status == OK
    data, more = normalise_columns(xp, keep(xp, xp.any(sound, axis=1)[:, None, None], t.r))
    system = make_system(xp, data, t.r_exponent + more, batch.load_ridge(place))
    target = keep(xp, sound[:, None, :], t.c)
    q, a, exponent = penalise(xp, system)
    c, c_shift = normalise_columns(xp, target if q is None else inner(xp, q, target))
    a_norm = norm(xp, a, axis=1)
    a = a / nonzero_or_one(xp, a_norm)[:, None, :]
    hints = Hints(
        ~sound | (not judges), xp.zeros((*sound.shape, n), dtype=xp.bool, device=place.device)
    )
    if a.shape[1] >= n and (judges or not limits):
        free = least_norm(engine._replace(method="qr"), a, c)
        hints = Hints(hints.is_certain | (free.status == OK), (free.x > 0) & (not limits))
    if limits:
        limits = limits.holding(tuple(batch.load_each(place, x) for x in batch.factors))
    else:
        zero = xp.zeros((*sound.shape, n), dtype=a.dtype, device=place.device)
        limits = Limits(zero, zero + math.inf, zero)
    of_a, c_exponent = _Norms(a_norm, exponent), t.c_exponent + c_shift
    x, verdict, is_doubtful = _within(engine, a, c, of_a, c_exponent, limits, hints)
    # In the scale of the larger of b and the fit, as the bounds may hold x far from its answer.
    terms = system.exponent[:, :, None] + exponent_of(xp, xp.abs(x))
    common = xp.maximum(xp.max(terms, axis=1), t.c_exponent)
    fitted = multiply(xp, data, unscale(xp, x, -system.exponent, -common))
    misfit = shift(xp, target, (t.c_exponent - common)[:, None, :]) - fitted
    rss = shift(xp, sum_squares(xp, misfit, axis=1), 2 * common)
    rss = rss + shift(xp, t.rss, 2 * t.c_exponent)
    status = xp.where(sound & (verdict == NOT_CONVERGED), verdict, t.status)
    rank = xp.full_like(t.n_obs, n, dtype=xp.int32)
    found = conclude(xp, x, rss, rank, Targets(c, t.c_exponent, rss, t.n_obs, status), full_rank=n)
    status = xp.where(found.status == OK, verdict, found.status)
    return found._replace(rank=keep(xp, ~is_doubtful, found.rank), status=status)


def _within(
    engine: Engine,
    a: Array,
    c: Array,
    of_a: _Norms,
    c_exponent: Array,
    limits: Limits,
    hints: Hints,
) -> tuple[Array, Array, Array]:
    """`solve_within`, with x as (B, n, K). The limits are (B, K, ...), in x's own units."""
    xp, (count, k, n) = engine.place.xp, limits.start.shape
    has_mass, size = of_a.size[:, None, :] > 0, nonzero_or_one(xp, of_a.size)[:, None, :]
    exponent = keep(xp, has_mass, of_a.exponent[:, None, :])
    # b is scaled with the fit of the start, if that is larger.
    terms = exponent + exponent_of(xp, keep(xp, has_mass, xp.abs(limits.start) * size))
    common = xp.maximum(xp.max(terms, axis=2), c_exponent)
    common = keep(xp, common > ZERO_EXPONENT / 2, common)
    b = shift(xp, c, (c_exponent - common)[:, None, :]).mT
    common = common[:, :, None]
    exponent = keep(xp, has_mass, exponent - common)  # x·2^exponent·size is what the method sees
    if limits.c is not None and not xp.all(has_mass):
        exponent = _with_zero_columns(xp, limits, exponent, has_mass)

    def flat(x: Array) -> Array:
        return xp.reshape(xp.broadcast_to(x, (count, k, *x.shape[2:])), (count * k, *x.shape[2:]))

    lower, upper, start = (flat(shift(xp, x, exponent) * size) for x in limits[:3])
    prices = xp.zeros_like(start)
    if limits.prices is not None:
        prices = flat(shift(xp, limits.prices, -exponent - 2 * common - 1) / size)
        most = xp.finfo(a.dtype).max * xp.finfo(a.dtype).eps
        prices = xp.where(prices > most, most, prices)
    of = Variables.of(xp, start, lower, upper, prices, flat(xp.astype(has_mass, a.dtype)))
    if limits.c is not None:
        rows, d = _rows_in(xp, limits.c, limits.d, exponent)
        equalities = rows.shape[2] - limits.inequalities
        of = of.within(xp, flat(rows / size[:, :, None, :]), flat(d), equalities)
    y, status, is_doubtful = solve_within(engine, a, flat(b), of, Hints(*map(flat, hints)))
    at_lower, at_upper, y = (xp.reshape(x, (count, k, n)) for x in (y == lower, y == upper, y))
    x = held(xp, shift(xp, y / size, -exponent), limits, at_lower, at_upper)
    return x.mT, xp.reshape(status, (count, k)), xp.reshape(is_doubtful, (count, k))


def _with_zero_columns(xp: Namespace, limits: Limits, exponent: Array, has_mass: Array) -> Array:
    """A column of zeros moves the fit only through the constraints. It keeps its units, unless
    its entries there are so slight that the squares of its effect could underflow."""
    logs = xp.where(limits.c != 0, exponent_of(xp, xp.abs(limits.c)), -math.inf)
    level = xp.where(has_mass, exponent, math.inf)  # at which it would lead some constraint
    for _ in range(logs.shape[-2]):  # one column of zeros may lead to another
        top = xp.max(logs - level[..., None, :], axis=-1, keepdims=True)
        own = xp.max(logs - xp.where(top > -math.inf, top, math.inf), axis=-2)
        if not xp.any(is_reached := (level == math.inf) & (own > -math.inf)):
            break
        level = xp.where(is_reached, own, level)
    lowered = level + _FAINT
    for x in limits[:3]:  # none of these may underflow
        least = -largest_exponent(xp, logs) - exponent_of(xp, xp.abs(x))
        lowered = xp.where((x != 0) & xp.isfinite(x), xp.maximum(lowered, least), lowered)
    return xp.where(has_mass, exponent, keep(xp, lowered < 0, lowered))


def _rows_in(xp: Namespace, c: Array, d: Array, exponent: Array) -> tuple[Array, Array]:
    """Constraints for x·2^exponent, each with its entries in the middle of the range."""
    logs = exponent_of(xp, xp.abs(c)) - exponent[..., None, :]
    top = xp.max(xp.where(c != 0, logs, -math.inf), axis=-1, keepdims=True)
    bottom = xp.min(xp.where(c != 0, logs, math.inf), axis=-1, keepdims=True)
    middle = keep(xp, bottom <= top, xp.floor((top + bottom) / 2))
    return shift(xp, c, -exponent[..., None, :] - middle), shift(xp, d, -middle[..., 0])
