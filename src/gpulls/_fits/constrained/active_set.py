"""Least squares within bounds, by Lawson and Hanson's active-set method, with all problems in step.

Each turn solves every unfinished problem on its passive columns, with the others held where they
are. If that answer is within the bounds, it is taken, and the column with the largest gradient
joins. If not, x moves toward it until an entry reaches a bound, and that column leaves. The passive
columns stay independent, at any rank.

A column that has joined cannot join again until rss falls to a new low, and the k-th low must be
under the last by k·ε of it. So rounding can neither make the method cycle nor let it drift for
ever, and it needs no limit on its turns.

Under equalities, some entries are *basic*: they follow the others. A run ends where one of them
reaches a bound, and `equalities.py` then gives another its place.

The state has the problems on its last axis, where NumPy's loops are long.
"""

import math
from typing import Any, NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.precision import precision_of
from gpulls._core.status import OK
from gpulls._dispatch.engine import Engine
from gpulls._linalg.inverse import least_norm
from gpulls._pipeline.iterate import iterate
from gpulls._portable.elementary import Subset, arange, in_c_order, keep, zeros


def unless_cancelled(xp: Namespace, difference: Array, size: Array) -> Array:
    """0 for a difference that is only the rounding of terms of this size."""
    return keep(xp, xp.abs(difference) > 4096 * xp.finfo(size.dtype).eps * size, difference)


class Feasible(NamedTuple):
    """Each is (n, N), but for the basis."""

    start: Array  # within the bounds
    lower: Array
    upper: Array
    # (n, n, N): a change of the entries that are not basic changes x by this times as much.
    basis: Array | None = None


class Stop(NamedTuple):
    x: Array  # (n, N)
    passive: Array
    blocked: Array  # the basic entry that has reached a bound, if any


class _ActiveSet(NamedTuple):
    problem: Array  # (N,): its place among the B·K
    c: Array  # (p, N)
    x: Array  # (n, N)
    passive: Array  # (n, N)
    tried: Array  # (n, N)
    bar: Array  # (N,): what rss must be under, to be a new low
    margin: Array  # (N,)
    newest: Array  # (n, N): the column that joined in the last turn, if any
    lower: Array  # like x; None for 0
    upper: Array
    basis: Array | None


class _Systems:
    """B matrices of p×n, each with K problems."""

    def __init__(self, engine: Engine, a: Array, k: int) -> None:
        xp, (count, self.p, self.n) = engine.place.xp, a.shape
        # A column may join unless it is dependent to within rounding: no margin is wanted.
        limits = engine.tolerances._replace(rank_tolerance=engine.tolerances.noise)
        self._engine, self._xp, self._k = engine._replace(method="qr", tolerances=limits), xp, k
        self._columns = in_c_order(xp, a.mT)
        # A problem with fewer passive columns than others is filled up with unit columns, in rows
        # of their own. So one gather from this table makes all the matrices.
        most = min(self.p, self.n)
        own = xp.reshape(self._columns, (count * self.n, self.p))
        own = xp.concat([own, zeros(xp, (count * self.n, most), own)], axis=1)
        units = xp.eye(most, self.p + most, k=self.p, dtype=a.dtype, device=engine.place.device)
        self._table, self._first_unit = xp.concat([own, units]), count * self.n

    def solve(self, problem: Array, passive: Array, c: Array) -> tuple[Array, Array]:
        """The least-squares answer on the passive columns, and whether those are independent."""
        xp, count = self._xp, problem.shape[0]
        seen = xp.cumulative_sum(xp.astype(passive, problem.dtype), axis=0)
        width = max(int(xp.max(seen[-1, :])), 1)
        slot = arange(xp, width, like=problem)
        order = xp.argsort(xp.astype(~passive.mT, xp.int8), axis=1, stable=True)[:, :width]
        rows = xp.where(
            slot < seen[-1, :, None],
            (problem // self._k * self.n)[:, None] + order,
            self._first_unit + slot,
        )
        a = xp.reshape(xp.take(self._table, xp.reshape(rows, (-1,)), axis=0), (count, width, -1))
        c = xp.concat([c, zeros(xp, (width, count), c)])
        found = least_norm(self._engine, a[:, :, : self.p + width].mT, c.mT[:, :, None])
        place = keep(xp, passive, arange(xp, count, like=problem) * width + (seen - 1))
        z = xp.reshape(xp.take(xp.reshape(found.x, (-1,)), xp.reshape(place, (-1,))), passive.shape)
        return keep(xp, passive, z), found.status[:, 0] == OK

    def residual_and_gradient(self, problem: Array, x: Array, c: Array) -> tuple[Array, Array]:
        """r = c − A·x, and Aᵀ·r."""
        xp, columns = self._xp, self._columns
        if columns.shape[0] == 1:
            r = c - columns[0, ...].mT @ x
            return r, columns[0, ...] @ r
        columns = xp.take(columns, problem // self._k, axis=0)
        r = in_c_order(xp, c.mT - (in_c_order(xp, x.mT)[:, None, :] @ columns)[:, 0, :])
        return in_c_order(xp, r.mT), in_c_order(xp, (columns @ r[:, :, None])[:, :, 0].mT)


def solve_within(engine: Engine, a: Array, c: Array, likely: Array, box: Feasible | None) -> Stop:
    """Solves within bounds. a is (B, p, n), with columns of norm 1 or 0, and c is (p, B·K), with no
    larger norms.

    `likely`, (n, B·K), marks independent columns to start with. With no box, x ≥ 0.
    """
    xp, count = engine.place.xp, c.shape[1]
    matrices, passive = _Systems(engine, a, count // a.shape[0]), in_c_order(xp, likely)
    x = xp.zeros(passive.shape, dtype=a.dtype, device=engine.place.device)
    bar, margin = xp.full_like(x[0, :], math.inf), xp.zeros_like(x[0, :])
    none = xp.zeros_like(passive)
    x, *limits = box or (x, None, None, None)
    state = _ActiveSet(
        arange(xp, count, like=a), in_c_order(xp, c), x, passive, none, bar, margin, none, *limits
    )

    def turn(_: None, last: tuple[_ActiveSet, Stop], __: int) -> tuple[Any, Array]:
        state, feasible, blocked = _move(xp, matrices, last[0])
        widened, done = _widen(xp, matrices, state, feasible)
        stop = Stop(state.x, state.passive, blocked)
        return (widened, stop), done | xp.any(blocked, axis=0)

    found: Stop = iterate(None, (state, None), turn, None, keep=lambda _, x: x[1], axis=-1).state
    return found


def _move(xp: Namespace, matrices: _Systems, state: _ActiveSet) -> tuple[_ActiveSet, Array, Array]:
    """Toward the answer on the passive columns. Also gives the problems that reached it, and any
    basic entry that blocked the way."""
    x, passive, c, lower, upper = state.x, state.passive, state.c, 0.0, math.inf
    if state.lower is not None:
        lower, upper = state.lower, state.upper
        c = matrices.residual_and_gradient(state.problem, keep(xp, ~passive, x), c)[0]
    z, independent = matrices.solve(state.problem, passive, c)
    z, dependent = xp.where(passive & independent, z, x), state.newest & ~independent
    if state.basis is not None:
        terms = state.basis * (z - x)
        change = unless_cancelled(xp, xp.sum(terms, axis=1), xp.sum(xp.abs(terms), axis=1))
        z = xp.where(passive, z, x + change)
    blocked = (passive & independent | (z != x)) & ((z <= lower) | (z >= upper))
    limit = xp.where(z <= lower, lower + xp.zeros_like(x), upper)
    reach = xp.where(blocked, keep(xp, x != limit, (limit - x) / (z - x)), 2.0)
    step = xp.min(reach, axis=0)
    hit, between = blocked & (reach == step), x + step * (z - x)
    between = xp.where(between < lower, lower, xp.where(between > upper, upper, between))
    x = xp.where(step > 1, z, xp.where(hit, limit, between))
    moved = state._replace(x=x, passive=passive & ~(hit | dependent))
    # If a passive entry is blocked too, that goes first.
    basic = hit & ~xp.any(hit & passive, axis=0)
    return moved, (step > 1) & ~xp.any(dependent, axis=0), basic


def _widen(
    xp: Namespace, matrices: _Systems, state: _ActiveSet, feasible: Array
) -> tuple[_ActiveSet, Array]:
    """Let a column join each feasible problem. Also gives those that no column can improve."""
    problem, c, x, passive, tried, bar, margin, _, lower, upper, _ = state
    r, gradient = matrices.residual_and_gradient(problem, x, c)
    rss, epsilon = xp.sum(r * r, axis=0), precision_of(x).epsilon
    new_low = feasible & (rss < bar)
    margin = xp.where(new_low, margin + epsilon, margin)
    bar, tried = xp.where(new_low, rss * (1 - margin), bar), tried & ~new_low
    noise = (2 * epsilon) * (1 + xp.sum(xp.abs(x), axis=0))  # in r, and so in the gradient
    room = xp.sum(xp.astype(passive, xp.int32), axis=0) < matrices.p
    closed = passive | tried | ~(feasible & room & (rss > noise * noise))

    def downhill(gradient: Array) -> Array:
        """Its size, where the column may move that way."""
        if lower is not None:
            may_move = xp.where(gradient > 0, x < upper, x > lower)
            gradient = xp.where(may_move, xp.abs(gradient), -xp.abs(gradient))
            first = ~closed & (x > lower) & (x < upper) & (gradient > noise)  # no bound holds them
            gradient = xp.where(first | ~xp.any(first, axis=0), gradient, -math.inf)
        return xp.where(closed, -math.inf, gradient)

    signed, gradient = gradient, downhill(gradient)
    best = xp.max(gradient, axis=0)
    joins = best > noise
    if doubtful := Subset(xp, xp.abs(best) <= noise):
        # Take out of r what rounding left along the passive columns: one that is nearly in their
        # span has a tiny gradient, and may yet lower rss by much.
        some, its_passive, its_r = (
            doubtful.take(problem),
            *(doubtful.take(y.mT).mT for y in (passive, r)),
        )
        correction, _ = matrices.solve(some, its_passive, its_r)
        exact = matrices.residual_and_gradient(some, correction, its_r)[1]
        gradient = downhill(doubtful.put(signed.mT, exact.mT).mT)
        joins = doubtful.put(
            joins, doubtful.take(xp.max(gradient, axis=0) > epsilon * xp.sqrt(rss))
        )
    joining = joins & (arange(xp, matrices.n, like=problem)[:, None] == xp.argmax(gradient, axis=0))
    state = state._replace(passive=passive | joining, tried=tried | joining, newest=joining)
    return state._replace(bar=bar, margin=margin), feasible & ~joins
