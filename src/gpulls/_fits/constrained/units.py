"""The size of each entry of x in the fit, by which the active set is judged.

Sizes are exponents of two, so that no product of them overflows. The arrays are on the grid.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import triangles_of
from gpulls._portable.elementary import short_squares
from gpulls._portable.scaling import ZERO_EXPONENT, exponent_of, shift
from gpulls._portable.solvers.triangles import unreduced

KNOWN = ZERO_EXPONENT / 4  # any sum of a few exponents is above this, unless one is that of 0
_QUICK_COLUMNS = 32  # up to which a triangle is the fastest way to the norms


def sizes_of(xp: Namespace, x: Array) -> Array:
    return exponent_of(xp, xp.abs(x))


class Units(NamedTuple):
    columns: Array  # (..., n), with the ridge; `ZERO_EXPONENT` or less for a column of zeros

    @classmethod
    def of(cls, engine: Engine, batch: Batch) -> "Units":
        xp, first = engine.place.xp, batch._replace(factors=()).first_problems()
        is_tall = batch.m >= batch.n and (batch.n <= _QUICK_COLUMNS or batch.m > 4 * batch.n)
        t = triangles_of(engine, first) if is_tall else unreduced(xp, first.load(engine.place))
        columns = t.r_exponent + exponent_of(xp, xp.sqrt(short_squares(xp, t.r, axis=-2)))
        if (ridge := batch.load_ridge(engine.place)) is not None:
            root = xp.astype(exponent_of(xp, xp.sqrt(ridge)), columns.dtype)
            columns = xp.maximum(columns, root[:, None])
        return cls(xp.reshape(columns, (*first.grid, -1)))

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
