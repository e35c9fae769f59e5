"""Arithmetic in twice the working precision, on pairs high + low (Dekker 1971, Knuth's two-sum)."""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.elementary import is_complex


class Pair(NamedTuple):
    high: Array
    low: Array

    def __neg__(self) -> "Pair":
        return Pair(-self.high, -self.low)

    def rounded(self) -> Array:
        return self.high + self.low


def exact(xp: Namespace, x: Array) -> Pair:
    return Pair(x, xp.zeros_like(x))


def add(x: Pair, y: Pair) -> Pair:
    total = x.high + y.high
    y_part = total - x.high
    error = (x.high - (total - y_part)) + (y.high - y_part)
    return Pair(total, error + (x.low + y.low))


def _halves(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """Two numbers of half the digits that sum to x, so that their products are exact."""
    lifted = x * (2.0**27 + 1 if xp.finfo(x.dtype).bits == 64 else 2.0**12 + 1)
    high = lifted - (lifted - x)
    return high, x - high


def product(xp: Namespace, x: Array, y: Array) -> Pair:
    if is_complex(xp, x):  # a real factor acts on each part of a complex one alone
        return add(product(xp, xp.real(x), y), product(xp, xp.imag(x), y * 1j))
    (x_high, x_low), (y_high, y_low), rounded = _halves(xp, x), _halves(xp, y), x * y
    error = ((x_high * y_high - rounded) + x_high * y_low + x_low * y_high) + x_low * y_low
    return Pair(rounded, error)


def times(xp: Namespace, x: Pair, y: Pair) -> Pair:
    high, low = product(xp, x.high, y.high)
    return Pair(high, low + (x.high * y.low + x.low * y.high))


def quotient(xp: Namespace, x: Pair, y: Array) -> Pair:
    """x / y, for a real y."""
    high = x.rounded() / y
    return Pair(high, add(x, -product(xp, y, high)).rounded() / y)


def matrix_product(xp: Namespace, left: Array, right: Array) -> Pair:
    """`left @ right`, summed pairwise."""
    terms = product(xp, left[:, :, :, None], right[:, None, :, :])
    odd_terms = []
    while (length := terms.high.shape[2]) > 1:
        if length % 2:
            odd_terms.append(_between(terms, length - 1, length))
        half = length // 2
        terms = add(_between(terms, 0, half), _between(terms, half, 2 * half))
    for term in odd_terms:
        terms = add(terms, term)
    return Pair(terms.high[:, :, 0, :], terms.low[:, :, 0, :])


def _between(terms: Pair, start: int, stop: int) -> Pair:
    return Pair(terms.high[:, :, start:stop, :], terms.low[:, :, start:stop, :])
