"""Scaling by powers of two, which is exact, so that no square overflows or underflows."""

import math

import numpy as np

from gpulls._core.arrays import Array, Namespace, constant, is_cupy_namespace, tracks_gradient
from gpulls._portable.elementary import is_complex

# The exponent of zero: below all others, however many of them are added to it.
ZERO_EXPONENT = -16384.0
_MANY = 1024  # exponents, for which a look at their range costs less than a second power


def largest_exponent(xp: Namespace, x: Array) -> float:
    return -math.log2(xp.finfo(x.dtype).smallest_normal)


def in_range(xp: Namespace, squares: Array) -> Array:
    """Whether a column of this squared norm needs no scaling, as in _kernels/support/number.h."""
    limits = xp.finfo(squares.dtype)
    return (squares >= limits.smallest_normal / limits.eps**3) & (
        squares <= limits.max * limits.eps
    )


def clamp(xp: Namespace, x: Array, limit: float) -> Array:
    if xp is np:
        return np.clip(x, -limit, limit)
    return xp.where(x > limit, limit, xp.where(x < -limit, -limit, x))


def peak(xp: Namespace, x: Array, axis: int) -> Array:
    """The largest magnitude, within √2. NaN wherever there is one."""
    if is_complex(xp, x):
        return xp.maximum(peak(xp, xp.real(x), axis), peak(xp, xp.imag(x), axis))
    return xp.max(xp.abs(x), axis=axis)


def exponent_of(xp: Namespace, size: Array) -> Array:
    """About log2(size), as a whole number. `ZERO_EXPONENT` for zero, NaN and infinity."""
    limit = largest_exponent(xp, size)
    if tracks_gradient(size):  # the derivative of a zero would underflow in a smaller scale
        size = xp.where(size == 0, 2.0 ** (-limit // 4), constant(size))
    exponent = clamp(xp, xp.floor(xp.log2(size)), limit)
    return xp.where((size > 0) & (size < math.inf), exponent, ZERO_EXPONENT)


def power_of_two(xp: Namespace, exponent: Array) -> Array:
    """2^exponent, held within the normal numbers."""
    exponent = clamp(xp, exponent, largest_exponent(xp, exponent))
    if xp is np or is_cupy_namespace(xp):  # faster than pow, which on CUDA need not be exact
        return xp.ldexp(xp.ones_like(exponent), xp.astype(exponent, xp.int32))
    return 2.0**exponent


def shift(xp: Namespace, x: Array, exponent: Array) -> Array:
    """x·2^exponent, where the power alone may be out of range."""
    if (
        xp is np
        and np.size(exponent) > _MANY
        and np.abs(exponent).max() <= largest_exponent(xp, exponent)
    ):
        return x * np.ldexp(np.ones((), exponent.dtype), exponent.astype(np.int32))
    half = xp.floor(exponent / 2)
    return x * power_of_two(xp, half) * power_of_two(xp, exponent - half)


def normalise_columns(
    xp: Namespace, matrix: Array, size: Array | None = None
) -> tuple[Array, Array]:
    """The matrix with each column's peak, `size`, brought near 1, and the exponents taken out."""
    exponent = exponent_of(xp, peak(xp, matrix, axis=1) if size is None else size)
    return matrix * power_of_two(xp, -exponent)[:, None, :], exponent
