"""What holds x in a batch of problems, beside their data."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace


class Limits(NamedTuple):
    lower: Array
    upper: Array
    start: Array  # which meets them all
    # c·x = d, with rows that are independent or zero; but c·x ≤ d for so many last rows.
    c: Array = None
    d: Array = None
    prices: Array = None  # of |x|
    inequalities: int = 0

    @property
    def arrays(self) -> dict[str, Array]:
        """Those that are there."""
        return {name: x for name, x in zip(self._fields[:-1], self, strict=False) if x is not None}

    def map(self, change: Callable[[Array], Array]) -> "Limits":
        return self._replace(**{name: change(x) for name, x in self.arrays.items()})

    def holding(self, arrays: tuple[Array, ...]) -> "Limits":
        """With these in the places of its own."""
        return self._replace(**dict(zip(self.arrays, arrays, strict=True)))


def judge_bounds(xp: Namespace, lower: Array, upper: Array) -> tuple[Array, Array]:
    """For (N, n) bounds: whether any is NaN, and whether no finite x lies within them."""
    is_bad = xp.any(xp.isnan(lower) | xp.isnan(upper), axis=1)
    return is_bad, ~xp.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf), axis=1)


def held(xp: Namespace, x: Array, limits: Limits, at_lower: Array, at_upper: Array) -> Array:
    """Within the bounds, and exactly at those that it is said to be at."""
    x = xp.where(at_lower | (x < limits.lower), limits.lower, x)
    return xp.where(at_upper | (x > limits.upper), limits.upper, x)
