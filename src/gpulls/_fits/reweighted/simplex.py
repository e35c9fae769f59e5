"""Quantile regression, to the optimum of its linear programme, by Barrodale and Roberts' simplex.

A vertex fits as many rows exactly as A has rank. Each step frees one of them, along the steepest
edge, and goes as far as the loss falls, which may be past many other vertices. The work is in an
orthonormal basis U of the columns. The observations are first shaken by a tiny amount, so that ties
cannot make it cycle; the last vertex is then solved for them as they were.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.status import NOT_CONVERGED, OK
from gpulls._dispatch import factoring
from gpulls._fits.reweighted.residuals import FARTHEST, Gauged
from gpulls._pipeline.chunk import times
from gpulls._pipeline.iterate import RUNNING, End, iterate
from gpulls._portable.elementary import (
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


class _Vertex(NamedTuple):
    u: Array  # (N or 1, m, p), with zeros in absent rows, and in the columns past the rank
    residuals: Array  # (N, m); exactly 0 in the rows of the vertex, and in absent ones
    edges: Array  # (N, p, p): each adds 1 to the fit of one row of the vertex, and 0 to the rest
    rows: Array  # (N, p): those of the vertex, or −1 where there is none yet
    y: Array  # (N, p): the fit, in the basis


def most_steps(n: int) -> int:
    """By default, for n columns."""
    return 1000 + 50 * n


def at_quantile(problems: Gauged, x: Array, rank: Array, quantile: float, maxiter: int) -> End:
    """Runs the simplex from the least-squares x."""
    xp = problems.chunk.xp

    # A huge outlier sets the size of the first residuals, and so of the shaking. Then go again.
    # This ends, as that size falls each time, and not below the rounding of the least observation.
    def one_round(problems: Gauged, state: tuple[Array, ...], _: int) -> tuple[Any, Array]:
        x, rank, steps = state
        (x, taken, status), again = _round(problems, x, rank, quantile, maxiter - steps)
        return (x, rank, steps + taken), xp.where(again & (status == OK), RUNNING, status)

    return iterate(
        problems,
        (x, rank, xp.zeros_like(rank)),
        one_round,
        None,
        ended=problems.least == 0,
        keep=lambda _, state: state[0],
        spent=lambda state, _: state[2],
    )


def _round(
    problems: Gauged, x: Array, rank: Array, quantile: float, most: Array
) -> tuple[End, Array]:
    """Also gives the problems whose residuals have shrunk so much that they need another."""
    chunk, engine = problems.chunk, problems.chunk.engine
    place, xp, weights = engine.place, chunk.xp, chunk.weights
    root = None if weights is None else xp.sqrt(weights)
    a = chunk.a if root is None else chunk.a * root[:, :, None]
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
    state = _Vertex(u, shaken if root is None else keep(xp, root > 0, shaken), edges, rows, y)
    (edges, rows, y), steps, status = _descend(xp, state, quantile, most)
    y = y * typical
    missed = xp.take_along_axis(residuals - times(u, y), keep(xp, rows >= 0, rows), axis=1)
    missed = keep(xp, rows >= 0, missed)
    fit = times(u, y + (missed[:, None, :] @ edges)[:, 0, :])
    x = x + chunk.lstsq(fit if root is None else keep(xp, root > 0, fit / root)).x
    now = _typical(xp, problems, x, xp.abs(problems.residuals(xp, x)))
    return End(x, steps, status), now < _SHRUNK * typical[:, 0]


def _typical(xp: Namespace, problems: Gauged, x: Array, sizes: Array) -> Array:
    """The typical size of the |residuals| at x. It is never 0."""
    return problems.scale(xp, sizes) + problems.rounding(xp, x)


def _descend(xp: Namespace, state: _Vertex, quantile: float, most: Array) -> End:
    def look(state: _Vertex, most: Array, steps: int) -> tuple[Any, Array]:
        *_, slope = way = _steepest(xp, state, quantile)
        ended = xp.where(steps >= most, xp.full_like(most, NOT_CONVERGED, dtype=xp.int8), RUNNING)
        return (state, way), xp.where(slope == math.inf, OK, ended)

    def pivot(most: Array, last: tuple[Any, ...], steps: int) -> tuple[Any, Array]:
        return look(_step(xp, last[0], *last[1]), most, steps)

    first, ended = look(state, most, 0)
    return iterate(most, first, pivot, None, ended=ended, keep=lambda _, last: last[0][2:])


def _steepest(xp: Namespace, state: _Vertex, quantile: float) -> tuple[Array, Array, Array]:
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


def _step(xp: Namespace, state: _Vertex, edge: Array, sign: Array, slope: Array) -> _Vertex:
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
    return _Vertex(u, residuals, edges, xp.where(edge, row, rows), y + distance * direction)
