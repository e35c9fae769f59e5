"""Non-negative least squares by Lawson and Hanson's active-set method, with all problems in step.

Each turn solves every unfinished problem on its passive columns. If that answer is positive, it is
taken, and the column with the largest gradient joins. If not, x moves toward it until an entry
reaches zero, and that column leaves. The passive columns stay independent, at any rank.

A column that has joined cannot join again until rss falls to a new low, and the k-th low must be
under the last by k·ε of it. So rounding can neither make the method cycle nor let it drift for
ever, and it needs no limit on its turns.

The state has the problems on its last axis, where NumPy's loops are long.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.precision import precision_of
from gpulls._core.status import OK
from gpulls._dispatch.engine import Engine
from gpulls._linalg.inverse import least_norm
from gpulls._portable.elementary import Subset, arange, in_c_order, keep, zeros


class _State(NamedTuple):
    problem: Array  # (N,): its place among the B·K
    c: Array  # (p, N)
    x: Array  # (n, N): not negative, and zero outside the passive set
    passive: Array  # (n, N)
    tried: Array  # (n, N)
    bar: Array  # (N,): what rss must be under, to be a new low
    margin: Array  # (N,)

    def take(self, xp: Namespace, indices: Array) -> "_State":
        return _State(*(xp.take(x, indices, axis=x.ndim - 1) for x in self))


class _Matrices:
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


def solve_nonnegative(engine: Engine, a: Array, c: Array, start: Array) -> Array:
    """x, (B, K, n), for a, (B, p, n), and c, (B, p, K), whose columns have norm 1 or 0.

    `start`, (B, K, n), marks independent columns that are likely to be passive.
    """
    xp, (count, k, n) = engine.place.xp, start.shape
    matrices = _Matrices(engine, a, k)
    passive, c = (in_c_order(xp, xp.reshape(x, (count * k, -1)).mT) for x in (start, c.mT))
    x = xp.zeros(passive.shape, dtype=a.dtype, device=engine.place.device)
    bar, margin = xp.full_like(x[0, :], math.inf), xp.zeros_like(x[0, :])
    problem = arange(xp, count * k, like=a)
    state = _State(problem, c, x, passive, xp.zeros_like(passive), bar, margin)
    problems, answers = [], []
    while state.problem.shape[0]:
        state, feasible = _move(xp, matrices, state)
        state, done = _widen(xp, matrices, state, feasible)
        finished = xp.nonzero(done)[0]
        problems.append(xp.take(state.problem, finished))
        answers.append(xp.take(state.x, finished, axis=1))
        state = state.take(xp, xp.nonzero(~done)[0])
    x = xp.take(xp.concat(answers, axis=1).mT, xp.argsort(xp.concat(problems)), axis=0)
    return xp.reshape(x, (count, k, n))


def _move(xp: Namespace, matrices: _Matrices, state: _State) -> tuple[_State, Array]:
    """Toward the answer on the passive columns. Also gives the problems that reached it."""
    x, passive = state.x, state.passive
    z, independent = matrices.solve(state.problem, passive, state.c)
    z = xp.where(independent, z, x)  # which blocks the column that has just joined
    blocked = passive & (z <= 0)
    reach = xp.where(blocked, keep(xp, x > 0, x / (x - z)), 2.0)
    step = xp.min(reach, axis=0)
    feasible = step > 1
    passive = passive & ~(blocked & (reach == step))
    x = xp.where(feasible, z, x + step * (z - x))
    return state._replace(x=keep(xp, passive & (x > 0), x), passive=passive), feasible


def _widen(
    xp: Namespace, matrices: _Matrices, state: _State, feasible: Array
) -> tuple[_State, Array]:
    """Let a column join each feasible problem. Also gives those that no column can improve."""
    problem, c, x, passive, tried, bar, margin = state
    r, gradient = matrices.residual_and_gradient(problem, x, c)
    rss, epsilon = xp.sum(r * r, axis=0), precision_of(x).epsilon
    new_low = feasible & (rss < bar)
    margin = xp.where(new_low, margin + epsilon, margin)
    bar, tried = xp.where(new_low, rss * (1 - margin), bar), tried & ~new_low
    noise = (2 * epsilon) * (1 + xp.sum(x, axis=0))  # in r, and so in the gradient
    room = xp.sum(xp.astype(passive, xp.int32), axis=0) < matrices.p
    closed = passive | tried | ~(feasible & room & (rss > noise * noise))
    gradient = xp.where(closed, -math.inf, gradient)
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
        gradient = xp.where(closed, -math.inf, doubtful.put(gradient.mT, exact.mT).mT)
        joins = doubtful.put(
            joins, doubtful.take(xp.max(gradient, axis=0) > epsilon * xp.sqrt(rss))
        )
    joining = joins & (arange(xp, matrices.n, like=problem)[:, None] == xp.argmax(gradient, axis=0))
    return _State(problem, c, x, passive | joining, tried | joining, bar, margin), feasible & ~joins
