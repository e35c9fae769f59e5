"""Quantile regression, to the optimum of its linear programme, by Barrodale and Roberts' simplex.

A vertex fits as many rows exactly as A has rank. Each step frees one of them, along the steepest
edge, and goes as far as the loss falls, which may be past many other vertices. The work is in an
orthonormal basis U of the columns. The observations are first shaken by a tiny amount, so that ties
cannot make it cycle; the last vertex is then solved for them as they were.
"""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._fitting.robust.problems import FARTHEST, Finished, Problems, take, times
from gpulls._portable.elementary import (
    Subset,
    arange,
    diagonal_matrix,
    keep,
    leading,
    nonzero_or_one,
    norm,
)
from gpulls._portable.scaling import clamp, normalise_columns

_SHAKE = 2.0**-38  # of a typical residual
_FLAT = 1e-11  # a slope that is no steeper than this, for each row, is rounding
_SHRUNK = 1e-3


class _State(NamedTuple):
    u: Array  # (N or 1, m, p), with zeros in absent rows, and in the columns past the rank
    residuals: Array  # (N, m); exactly 0 in the rows of the vertex, and in absent ones
    edges: Array  # (N, p, p): each adds 1 to the fit of one row of the vertex, and 0 to the rest
    rows: Array  # (N, p): those of the vertex, or −1 where there is none yet
    y: Array  # (N, p): the fit, in the basis


def most_steps(n: int) -> int:
    """By default, for n columns."""
    return 1000 + 50 * n


def at_quantile(
    engine: Engine, problems: Problems, x: Array, rank: Array, quantile: float, maxiter: int
) -> list[Array]:
    """Runs the simplex from the least-squares x.

    Returns the answer, the number of steps, and whether those ran out.
    """
    xp = engine.place.xp
    steps = xp.zeros_like(rank)
    running, is_short = problems.least > 0, xp.zeros_like(rank, dtype=xp.bool)
    # A huge outlier sets the size of the first residuals, and so of the shaking. Then go again.
    # This ends, as that size falls each time, and not below the rounding of the least observation.
    while some := Subset(xp, running):
        given = some.take(x), some.take(rank), quantile, maxiter - some.take(steps)
        found, taken, short, again = _round(engine, problems.among(some), *given)
        x, steps = some.put(x, found), some.put(steps, some.take(steps) + taken)
        is_short, running = some.put(is_short, short), some.put(running, again & ~short)
    return [x, steps, is_short]


def _round(
    engine: Engine, problems: Problems, x: Array, rank: Array, quantile: float, most: Array
) -> tuple[Array, Array, Array, Array]:
    place, xp, weights = engine.place, engine.place.xp, problems.weights
    root = None if weights is None else xp.sqrt(weights)
    a = problems.a if root is None else problems.a * root[:, :, None]
    a = normalise_columns(xp, a)[0]
    u = factoring.svd(engine, a / nonzero_or_one(xp, norm(xp, a, axis=1))[:, None, :]).u
    is_live = leading(xp, rank, u.shape[2])
    u = keep(xp, is_live[: u.shape[0], None, :], u)
    u = u if root is None else keep(xp, root[:, :, None] > 0, u)
    residuals = problems.residuals(xp, x)
    sizes = xp.abs(residuals)
    typical = _typical(xp, problems, x, sizes)[:, None]
    shake = place.put(np.random.default_rng(0).uniform(1, 2, a.shape[1]) * _SHAKE)
    shaken = clamp(xp, residuals / typical, FARTHEST)
    shaken = shaken + (1 + xp.abs(shaken)) * shake
    edges = diagonal_matrix(xp, is_live, like=u)
    rows, y = xp.full_like(is_live, -1, dtype=xp.int64), xp.zeros_like(edges[:, 0, :])
    state = _State(u, shaken if root is None else keep(xp, root > 0, shaken), edges, rows, y)
    edges, rows, y, steps, is_short = _descend(xp, state, quantile, most)
    y = y * typical
    missed = xp.take_along_axis(residuals - times(u, y), keep(xp, rows >= 0, rows), axis=1)
    missed = keep(xp, rows >= 0, missed)
    fit = times(u, y + (missed[:, None, :] @ edges)[:, 0, :])
    x = x + problems.solve(engine, fit if root is None else keep(xp, root > 0, fit / root)).x
    now = _typical(xp, problems, x, xp.abs(problems.residuals(xp, x)))
    return x, steps, is_short, now < _SHRUNK * typical[:, 0]


def _typical(xp: Namespace, problems: Problems, x: Array, sizes: Array) -> Array:
    """The typical size of the |residuals| at x. It is never 0."""
    return problems.scale(xp, sizes) + problems.rounding(xp, x)


def _descend(xp: Namespace, state: _State, quantile: float, most: Array) -> list[Array]:
    finished, steps = Finished(xp, most), xp.zeros_like(most)
    while True:
        edge, sign, slope = _steepest(xp, state, quantile)
        is_short = (slope < math.inf) & (steps >= most)
        rest = finished.add(is_short | (slope == math.inf), *state[2:], steps, is_short)
        if rest is not None:
            if not rest.shape[0]:
                return finished.in_order()
            state = _State._make(take(x, rest, steps.shape[0]) for x in state)
            edge, sign, slope, steps, most = (
                take(x, rest, 0) for x in (edge, sign, slope, steps, most)
            )
        state, steps = _step(xp, state, edge, sign, slope), steps + 1


def _steepest(xp: Namespace, state: _State, quantile: float) -> tuple[Array, Array, Array]:
    """The edge, as a mask; its direction; and the slope along it, or infinity at the optimum."""
    u, residuals, edges, rows, _ = state
    pulls = xp.sign(residuals)
    pulls = 0.5 * pulls if quantile == 0.5 else pulls * (0.5 + (quantile - 0.5) * pulls)
    pull = (edges @ times(u.mT, pulls)[:, :, None])[:, :, 0]
    is_held, lengths = rows >= 0, norm(xp, edges, axis=2)
    # The row that is freed gets a loss of its own.
    own = keep(xp, is_held, xp.where(pull > 0, xp.full_like(pull, 1 - quantile), quantile))
    slopes = own - xp.abs(pull)
    steepness = keep(xp, lengths > 0, slopes / lengths)
    is_free = ~is_held & (lengths > 0)  # those go first, even on the level
    steepness = xp.where(is_free, steepness - 2.0 * u.shape[1], steepness)
    edge = arange(xp, rows.shape[1], like=rows) == xp.argmin(steepness, axis=1)[:, None]
    goes_on = xp.min(steepness, axis=1) < -_FLAT * math.sqrt(u.shape[1])
    sign = xp.where(xp.sum(keep(xp, edge, pull), axis=1) > 0, xp.ones_like(pull[:, 0]), -1.0)
    return edge, sign, xp.where(goes_on, xp.sum(keep(xp, edge, slopes), axis=1), math.inf)


def _step(xp: Namespace, state: _State, edge: Array, sign: Array, slope: Array) -> _State:
    u, residuals, edges, rows, y = state
    direction = xp.sum(keep(xp, edge[:, :, None], edges), axis=1) * sign[:, None]
    rates = times(u, direction)
    # 1 / the distance at which each residual changes sign, and so adds |rate| to the slope.
    nearness = keep(xp, residuals != 0, rates / residuals)
    order = xp.argsort(-nearness, axis=1, stable=False)
    rises = xp.take_along_axis(keep(xp, nearness > 0, xp.abs(rates)), order, axis=1)
    totals = xp.cumulative_sum(rises, axis=1)
    needed = xp.minimum(-slope[:, None], totals[:, -1:]) * (1 - _FLAT)
    needed = xp.maximum(needed, _FLAT * totals[:, -1:])  # so that no pivot is rounding alone
    place = xp.argmax(xp.astype(totals >= needed, xp.int8), axis=1)[:, None]
    row = xp.take_along_axis(order, place, axis=1)
    distance = 1 / xp.take_along_axis(nearness, row, axis=1)
    is_row = arange(xp, u.shape[1], like=row) == row
    freed = arange(xp, u.shape[1], like=row) == xp.sum(keep(xp, edge, rows), axis=1)[:, None]
    residuals = keep(xp, ((residuals != 0) | freed) & ~is_row, residuals - distance * rates)
    if u.shape[0] == 1:
        entering = xp.take(u[0, ...], row[:, 0], axis=0)
    else:
        entering = xp.take_along_axis(u, row[:, :, None], axis=1)[:, 0, :]
    new = (direction / xp.sum(direction * entering, axis=1, keepdims=True))[:, None, :]
    edges = xp.where(edge[:, :, None], new, edges - (edges @ entering[:, :, None]) * new)
    return _State(u, residuals, edges, xp.where(edge, row, rows), y + distance * direction)
