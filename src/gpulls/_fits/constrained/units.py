"""The size of each entry of x in the fit, by which the active set is judged.

Sizes are exponents of two, so that no product of them overflows. The arrays are on the grid.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.constrained.chunks import Limits, as_rows_in
from gpulls._portable.elementary import keep, short_squares
from gpulls._portable.scaling import ZERO_EXPONENT, exponent_of, largest_exponent, shift

KNOWN = ZERO_EXPONENT / 4  # any sum of a few exponents is above this, unless one is that of 0
_LOPSIDED_BITS = 16
_SLACK_BITS = 100  # below the others: however large a slack is, it must not set their scale


def sizes_of(xp: Namespace, x: Array) -> Array:
    return exponent_of(xp, xp.abs(x))


class Units(NamedTuple):
    t: Triangle  # of each matrix
    columns: Array  # (..., n), with the ridge; `ZERO_EXPONENT` or less for a column of zeros
    b: Array  # (..., 1): of the first right-hand side

    @classmethod
    def of(cls, engine: Engine, batch: Batch) -> "Units":
        xp, first = engine.place.xp, batch._replace(factors=()).first_problems()
        t = reduced(engine, first)
        columns = t.r_exponent + exponent_of(xp, xp.sqrt(short_squares(xp, t.r, axis=-2)))
        if (ridge := batch.load_ridge(engine.place)) is not None:
            root = xp.astype(exponent_of(xp, xp.sqrt(ridge)), columns.dtype)
            columns = xp.maximum(columns, root[:, None])
        b = t.c_exponent + exponent_of(xp, xp.sqrt(short_squares(xp, t.c, axis=-2) + t.rss))
        return cls(t, *(xp.reshape(x, (*first.grid, -1)) for x in (columns, b)))

    @property
    def is_zero(self) -> Array:
        return self.columns < KNOWN

    def largest(self, xp: Namespace, x: Array) -> Array:
        """(..., 1): the largest term of the fit at x."""
        return xp.max(self.columns + sizes_of(xp, x), axis=-1, keepdims=True)

    def reach(self, xp: Namespace, size: Array) -> Array:
        """(..., n): the x whose terms would have this size."""
        found = shift(xp, xp.ones_like(size), size - self.columns)
        return xp.where(self.is_zero, math.inf, found)

    def is_lopsided(self, xp: Namespace, c: Array) -> bool:
        """Whether any equality depends far less on one term of the fit than on another."""
        counts = (c != 0) & ~self.is_zero[..., None, :]
        logs = sizes_of(xp, c) - self.columns[..., None, :]
        least = xp.min(xp.where(counts, logs, math.inf), axis=-1, keepdims=True)
        return bool(xp.any(counts & (logs > least + _LOPSIDED_BITS)))

    def with_slacks(self, xp: Namespace, c: Array | None) -> Array:
        """`columns`, where one of zeros has the size of those that it can stand in for."""
        columns = self.columns
        if c is None or not xp.any(self.is_zero):
            return columns
        logs = sizes_of(xp, c)
        for _ in range(c.shape[-2]):  # as one slack may be tied only to another
            own = xp.where((columns > KNOWN)[..., None, :], logs - columns[..., None, :], -math.inf)
            top = xp.max(own, axis=-1, keepdims=True)
            found = xp.min(xp.where((top > KNOWN) & (c != 0), logs - top, math.inf), axis=-2)
            columns = xp.where((columns < KNOWN) & (found < math.inf), found, columns)
        return columns


class Slacks(NamedTuple):
    """The solvers take a column of zeros to have the size 1, so its entry of x is scaled to suit.

    One that no equality ties to the data never leaves its start, and they see it held at 0.
    """

    exponent: Array
    is_idle: Array

    @classmethod
    def of(cls, xp: Namespace, units: Units, c: Array | None) -> "Slacks":
        columns = units.with_slacks(xp, c)
        room = xp.where(units.b > KNOWN, units.b + 0.9 * largest_exponent(xp, units.b), math.inf)
        bits = xp.floor(xp.where(room > _SLACK_BITS, _SLACK_BITS, keep(xp, room > 0, room)))
        return cls(keep(xp, units.is_zero & (columns > KNOWN), columns - bits), columns < KNOWN)

    def scaled(self, xp: Namespace, limits: Limits) -> Limits:
        each = (keep(xp, ~self.is_idle, shift(xp, x, self.exponent)) for x in limits[:3])
        c = None if limits.c is None else as_rows_in(xp, limits.c, self.exponent)
        return Limits._make([*each, c])

    def restored(self, xp: Namespace, x: Array, limits: Limits) -> Array:
        return xp.where(self.is_idle, limits.start, shift(xp, x, -self.exponent))
