"""What log Γ has beside Stirling's formula, for real z ≥ 0 in float64.

A likelihood of large counts is a small difference of huge log Γ. It keeps its digits if it is
written in these terms, as by Loader (2000). Below 8, Γ(z + 1) = z·Γ(z) leads to where the series
holds.
"""

import math
from collections.abc import Sequence

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.elementary import keep

_SHIFT = 8
# The error of the formula, in odd powers of v = 1/z; and its two derivatives.
_ERROR = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_FIRST = tuple((2 * k + 1) * term for k, term in enumerate(_ERROR))
_SECOND = tuple(2 * k * term for k, term in enumerate(_FIRST))[1:]


def power_series(x: Array, terms: Sequence[float]) -> Array:
    found = terms[-1]
    for term in terms[-2::-1]:
        found = found * x + term
    return found


def at_own_mean(xp: Namespace, z: Array) -> Array:
    """z·log z − z − log z!, which is the log of the Poisson probability of z at the mean z."""
    is_small = z < _SHIFT
    v = 1 / xp.where(is_small, z + _SHIFT, z)
    product = math.prod(1 - k * v for k in range(1, _SHIFT))
    root = xp.where(is_small, product * product, 1.0) * v / (2 * math.pi)
    shifted = keep(xp, is_small, z * xp.log(z * v) + _SHIFT)
    return keep(xp, z != 0, shifted + 0.5 * xp.log(root) - v * power_series(v * v, _ERROR))


def slopes(xp: Namespace, z: Array) -> tuple[Array, Array]:
    """The first two derivatives of the error at z > 0, with respect to 1/z."""
    is_small, v = z < _SHIFT, 1 / z
    far = xp.where(is_small, 1 / (z + _SHIFT), v)
    square = far * far
    there = power_series(square, _FIRST), far * power_series(square, _SECOND)
    if not xp.any(is_small):
        return there
    # With respect to z.
    first = 0.5 * (v - far) - xp.log(z * far) - square * there[0]
    second = (far - v) + 0.5 * (square - v * v) + square * far * (2 * there[0] + far * there[1])
    for k in range(_SHIFT):
        term = 1 / (z + k)
        first, second = first - term, second + term * term
    return (
        xp.where(is_small, -z * z * first, there[0]),
        xp.where(is_small, z * z * z * (2 * first + z * second), there[1]),
    )
