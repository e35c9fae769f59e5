"""A chunk of problems within limits: by the kernel, and else from the primitives.

With no factors, x ≥ 0. Else the factors are the fields of `Limits`, each for every problem.
"""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NOT_CONVERGED, OK
from gpulls._dispatch.attempts import solve_again
from gpulls._dispatch.cuts import by_groups
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Cutter
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.constrained.active_set import Feasible, solve_within
from gpulls._fits.constrained.equalities import solve_with_equalities
from gpulls._intake.problems import check_columns
from gpulls._linalg.inverse import least_norm
from gpulls._portable.elementary import inner, keep, multiply, nonzero_or_one, norm, sum_squares
from gpulls._portable.loading import gaps_as_weights
from gpulls._portable.scaling import ZERO_EXPONENT, exponent_of, normalise_columns, shift
from gpulls._portable.solvers.by_qr import penalise
from gpulls._portable.solvers.methods import Targets, conclude
from gpulls._portable.solvers.system import make_system, unscale
from gpulls._portable.solvers.triangles import unreduced


class Limits(NamedTuple):
    lower: Array
    upper: Array
    start: Array  # which meets them all
    c: Array = None  # of the equalities, if any, with rows that are independent or zero


def judge_bounds(xp: Namespace, lower: Array, upper: Array) -> tuple[Array, Array]:
    """For (N, n) bounds: whether any is NaN, and whether no finite x lies within them."""
    is_bad = xp.any(xp.isnan(lower) | xp.isnan(upper), axis=1)
    return is_bad, ~xp.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf), axis=1)


def as_rows_in(xp: Namespace, c: Array, exponent: Array) -> Array:
    """Equalities (..., q, n) for x·2^exponent, each with its entries in the middle of the range."""
    logs = exponent_of(xp, xp.abs(c)) - exponent[..., None, :]
    top = xp.max(xp.where(c != 0, logs, -math.inf), axis=-1, keepdims=True)
    bottom = xp.min(xp.where(c != 0, logs, math.inf), axis=-1, keepdims=True)
    middle = keep(xp, bottom <= top, xp.floor((top + bottom) / 2))
    return shift(xp, c, -exponent[..., None, :] - middle)


def checked(batch: Batch) -> Batch:
    if batch.precision.complex:
        raise TypeError(
            "a and b must be real; for a real x, stack their imaginary parts below their real ones"
        )
    check_columns(batch)
    return batch.with_a_row()


def cutter_for(batch: Batch, more: int = 0) -> Cutter:
    """Cuts work that holds `more` further entries for each problem."""
    m, n = batch.m, batch.n
    p = min(m, n) if batch.ridge is None else n

    def entries(engine: Engine, k: int) -> int:
        copies = m * (n + 2) + k * (m + n + 4 + more)
        if engine.fuses_nnls(batch, k):
            return copies
        return copies + (5 + (8 if more else 2) * k) * (p + 6) * (n + 6)

    return by_groups(min(m, n), entries)


def solve_chunk(engine: Engine, batch: Batch, *_: object) -> Solution:
    """On the grid of the batch, or on (B, K)."""
    plain = batch._replace(factors=())
    limits = dict(zip(Limits._fields, batch.factors, strict=False))
    if not engine.fuses_nnls(plain, batch.k, limits):
        return _compose(engine, batch)
    left = engine.fused(plain, found := batch.room(engine.place), "nnls", limits)
    if (light := _held_by_light_rows(engine.place, plain)) is not None:
        left = np.union1d(left, light)
    if left.size:
        solve_again(engine, batch, left, _compose, found)
    return found


def _held_by_light_rows(place: Place, batch: Batch) -> Array | None:
    """The matrices with a column that only rows of tiny weight hold, as flat NumPy indices.

    The kernel's reflections would mix those rows with heavy ones, and lose the coefficient.
    """
    if batch.weights is None:
        return None
    xp, weights, tiny = place.xp, place.put(batch.weights), batch.precision.epsilon**0.5
    if not xp.isdtype(weights.dtype, "real floating"):
        weights = place.put(weights, DOUBLE)
    if not xp.isfinite(top := xp.max(weights)):
        top = xp.max(keep(xp, xp.isfinite(weights), weights))
    if not xp.any(light := weights < tiny * top) or not xp.any(light & (weights > 0)):
        return None
    rows, _ = gaps_as_weights(xp, batch.first_problems().load(place))
    assert rows.weights is not None
    share = (rows.weights / xp.max(rows.weights, axis=1, keepdims=True))[:, :, None]
    sizes = keep(xp, share > 0, xp.abs(rows.a))
    is_light = xp.max(sizes * xp.sqrt(share), axis=1) < tiny**0.5 * xp.max(sizes, axis=1)
    return np.flatnonzero(to_numpy(xp.any(is_light, axis=1)))


def _compose(engine: Engine, batch: Batch) -> Solution:
    """Solves from the primitives. The rank is n where QR can certify that, and else 0."""
    place, xp, n, plain = engine.place, engine.place.xp, batch.n, batch._replace(factors=())
    t = reduced(engine, plain) if batch.m >= n else unreduced(xp, plain.load(place))
    sound = t.status == OK
    data, more = normalise_columns(xp, keep(xp, xp.any(sound, axis=1)[:, None, None], t.r))
    system = make_system(xp, data, t.r_exponent + more, batch.load_ridge(place))
    target = keep(xp, sound[:, None, :], t.c)
    q, a, exponent = penalise(xp, system)
    c, c_shift = normalise_columns(xp, target if q is None else inner(xp, q, target))
    a_norm, c_norm = (nonzero_or_one(xp, norm(xp, x, axis=1)) for x in (a, c))
    a, c = a / a_norm[:, None, :], c / c_norm[:, None, :]
    likely = xp.zeros((*t.rss.shape, n), dtype=xp.bool, device=place.device)
    rank = xp.zeros_like(t.n_obs, dtype=xp.int32)
    if a.shape[1] >= n:
        free = least_norm(engine._replace(method="qr"), a, c)
        likely, rank = free.x > 0, n * xp.astype(xp.any(free.status == OK, axis=1), xp.int32)
    if batch.factors:
        limits = Limits(*(batch.load_each(place, x) for x in batch.factors))
        of_a, of_c = _Norms(a_norm, exponent), _Norms(c_norm, t.c_exponent + c_shift)
        x, ended = _within(engine, a, c, of_a, of_c, limits)
        # In the scale of the larger of b and the fit, as the bounds may hold x far from its answer.
        terms = system.exponent[:, :, None] + exponent_of(xp, xp.abs(x))
        common = xp.maximum(xp.max(terms, axis=1), t.c_exponent)
        fitted = multiply(xp, data, unscale(xp, x, -system.exponent, -common))
        misfit = shift(xp, target, (t.c_exponent - common)[:, None, :]) - fitted
        rss = shift(xp, sum_squares(xp, misfit, axis=1), 2 * common)
        rss = rss + shift(xp, t.rss, 2 * t.c_exponent)
        t = t._replace(status=xp.where(ended | ~sound, t.status, NOT_CONVERGED))
    else:
        targets, passive = (xp.reshape(x, (-1, x.shape[2])).mT for x in (c.mT, likely))
        y = xp.reshape(solve_within(engine, a, targets, passive, None).x.mT, likely.shape).mT
        y = y * (c_norm[:, None, :] / a_norm[:, :, None])
        fitted = multiply(xp, data, unscale(xp, y, exponent - system.exponent, c_shift))
        rss = shift(xp, t.rss + sum_squares(xp, target - fitted, axis=1), 2 * t.c_exponent)
        x = unscale(xp, y, exponent, t.c_exponent + c_shift)
    return conclude(xp, x, rss, rank, Targets(c, t.c_exponent, rss, t.n_obs, t.status), full_rank=n)


class _Norms(NamedTuple):
    """The norms of columns, as size·2^exponent."""

    size: Array
    exponent: Array


def _within(
    engine: Engine, a: Array, c: Array, of_a: _Norms, of_c: _Norms, limits: Limits
) -> tuple[Array, Array]:
    """x, (B, n, K), and whether the method ended. The limits are (B, K, ...), in x's own units."""
    xp, (count, k, n) = engine.place.xp, limits.start.shape
    exponent = keep(xp, of_a.exponent > ZERO_EXPONENT / 2, of_a.exponent)[:, None, :]
    # b is scaled with the fit of the start, if that is larger.
    common = xp.max(
        exponent + exponent_of(xp, xp.abs(limits.start) * of_a.size[:, None, :]), axis=2
    )
    common = xp.maximum(common, of_c.exponent + exponent_of(xp, of_c.size)) + n.bit_length() + 1
    common = keep(xp, common > ZERO_EXPONENT / 2, common)
    b = shift(xp, c * of_c.size[:, None, :], (of_c.exponent - common)[:, None, :]).mT
    exponent, size = exponent - common[:, :, None], of_a.size[:, None, :]

    def flat(x: Array) -> Array:
        return xp.reshape(xp.broadcast_to(x, (count, k, *x.shape[2:])), (count * k, *x.shape[2:]))

    lower, upper, start = (flat(shift(xp, x, exponent) * size) for x in limits[:3])
    if limits.c is None:
        box, none = Feasible(start.mT, lower.mT, upper.mT), xp.zeros_like(start.mT, dtype=xp.bool)
        y, ended = solve_within(engine, a, flat(b).mT, none, box).x.mT, xp.ones_like(none[0, :])
    else:
        rows = flat(as_rows_in(xp, limits.c, exponent) / size[:, :, None, :])
        y, ended = solve_with_equalities(
            engine, flat(a[:, None, ...]), flat(b), rows, start, lower, upper
        )
    at_lower, at_upper, y = (xp.reshape(x, (count, k, n)) for x in (y == lower, y == upper, y))
    x = held(xp, shift(xp, y / size, -exponent), limits, at_lower, at_upper)
    return x.mT, xp.reshape(ended, (count, k))


def held(xp: Namespace, x: Array, limits: Limits, at_lower: Array, at_upper: Array) -> Array:
    """Within the bounds, and exactly at those that it is said to be at."""
    x = xp.where(at_lower | (x < limits.lower), limits.lower, x)
    return xp.where(at_upper | (x > limits.upper), limits.upper, x)
