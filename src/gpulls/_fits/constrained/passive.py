"""The columns of the slots, and least squares on those that are passive."""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, assign
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import reduced_qr
from gpulls._fits.constrained.variables import Variables
from gpulls._portable.dense.triangular import leading_block, solve_upper, solve_upper_adjoint
from gpulls._portable.elementary import (
    diagonal_matrix,
    dot,
    in_c_order,
    keep,
    leading,
    nonzero_or_one,
    zeros,
)

_MOST_BY_COLUMNS = 16  # past which LAPACK is faster than our array operations


class SlotColumns:
    """Those of B matrices of p×n."""

    def __init__(self, xp: Namespace, a: Array) -> None:
        self._xp, (count, self.p, self.n) = xp, a.shape
        both = xp.concat([a.mT, zeros(xp, (count, 1, self.p), a)], axis=1)  # for the constraints
        self._table = in_c_order(xp, xp.reshape(both, (-1, self.p)))

    def of_slots(self, matrix: Array, of: Variables) -> tuple[Array, Array]:
        """(N, n, p): what a change of 1 in each slot adds to the fit; and (N, p): the fit."""
        xp, n = self._xp, self.n
        rows = matrix[:, None] * (n + 1) + xp.where(of.name < n, of.name, n)
        own = xp.reshape(xp.take(self._table, xp.reshape(rows, (-1,)), axis=0), (*rows.shape, -1))
        fit = dot(xp, own, keep(xp, of.mass > 0, of.x)[:, :, None], axis=-2)
        if own.shape[1] == n:
            return own, fit
        return own[:, :n, :] + of.dictionary.mT @ own[:, n:, :], fit


def _split(xp: Namespace, q: Array, v: Array) -> tuple[Array, Array]:
    """Qᵀ·v, and the part of v outside the span of Q. Twice is enough, says Kahan."""
    first = dot(xp, q, v[:, :, None], axis=-2)
    v = v - dot(xp, q, first[:, None, :])
    second = dot(xp, q, v[:, :, None], axis=-2)
    return first + second, v - dot(xp, q, second[:, None, :])


def _by_columns(xp: Namespace, columns: Array) -> tuple[Array, Array]:
    """Q and R, by Gram-Schmidt as in the kernel. The columns are rows here, and are lost."""
    count, width, _ = columns.shape
    q, r, every = columns, zeros(xp, (count, width, width), columns), slice(None)
    for j in range(width):
        v = q[:, j, :]
        if j:
            inside, v = _split(xp, q[:, :j, :].mT, v)
            r = assign(r, (every, slice(j), j), inside)
        r = assign(r, (every, j, j), length := xp.sqrt(dot(xp, v, v)))
        q = assign(q, (every, j, every), v / nonzero_or_one(xp, length)[:, None])
    return q.mT, r


class Factor(NamedTuple):
    """Q·R of the passive columns. Past a problem's own, Q has zeros, and R the identity."""

    q: Array  # (N, p, width)
    r: Array
    order: Array  # (N, width): their slots
    kept: Array
    passive: Array  # (N, n)

    @classmethod
    def of(cls, engine: Engine, columns: Array, passive: Array) -> "Factor":
        xp = engine.place.xp
        counts = xp.sum(xp.astype(passive, xp.int32), axis=1)
        width = min(max(int(xp.max(counts)), 1), columns.shape[2])
        order = xp.argsort(xp.astype(~passive, xp.int8), axis=1, stable=True)[:, :width]
        kept = leading(xp, counts, width)
        a = xp.take_along_axis(columns, order[:, :, None], axis=1)
        a, is_narrow = keep(xp, kept[:, :, None], a), width <= _MOST_BY_COLUMNS
        q, r = _by_columns(xp, a) if is_narrow and not engine.kernels else reduced_qr(engine, a.mT)
        is_lost = xp.astype(xp.linalg.diagonal(r) == 0, r.dtype)
        r = r + diagonal_matrix(xp, is_lost * xp.finfo(r.dtype).eps ** 2, r)
        return cls(keep(xp, kept[:, None, :], q), leading_block(xp, r, kept), order, kept, passive)

    def split(self, xp: Namespace, v: Array) -> tuple[Array, Array]:
        return _split(xp, self.q, v)

    def times(self, xp: Namespace, t: Array) -> Array:
        return dot(xp, self.q, t[:, None, :])

    def solve(self, xp: Namespace, t: Array) -> Array:
        """(N, n): R⁻¹·t, in the slots."""
        d = solve_upper(xp, self.r, t[:, :, None])[:, :, 0]
        seen = xp.cumulative_sum(xp.astype(self.passive, self.order.dtype), axis=1)
        is_held = self.passive & (seen <= d.shape[1])
        return keep(xp, is_held, xp.take_along_axis(d, keep(xp, is_held, seen - 1), axis=1))

    def solve_adjoint(self, xp: Namespace, slopes: Array) -> Array:
        """R⁻ᵀ·(those of the passive slots)."""
        own = keep(xp, self.kept, xp.take_along_axis(slopes, self.order, axis=1))
        return solve_upper_adjoint(xp, self.r, own[:, :, None])[:, :, 0]
