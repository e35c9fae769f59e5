"""Polynomials in u = (t − centre) / radius, which takes the points of a series to [−1, 1].

A point is high + low in float64, where low may be None. Points lie along the last axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import NUMPY_TYPES, Array, Namespace, move_axis
from gpulls._portable.double_word import Pair, add, exact, quotient, times
from gpulls._portable.elementary import keep, nonzero_or_one


class Frame(NamedTuple):
    """The centre has two parts, as no float64 need lie among nanosecond stamps."""

    centre: Array
    centre_low: Array
    radius: Array

    def for_single_precision(self) -> "Frame":
        if not isinstance(self.centre, NUMPY_TYPES) or self.centre.dtype != np.float64:
            return self
        return Frame(*single_parts(self.centre, self.centre_low), self.radius)


def single_parts(high: Array, low: Array | None) -> tuple[Array, Array]:
    """The same NumPy numbers, as two parts of which float32 keeps 48 bits."""
    with np.errstate(all="ignore"):
        rounded = (high if low is None else high + low).astype(np.float32).astype(np.float64)
        rest = (high - rounded) + (0.0 if low is None else low)
    return rounded, keep(np, np.isfinite(rest), rest)


def middle(xp: Namespace, t: Array, present: Array) -> tuple[Array, Array]:
    """The centre and the radius of the points that are present; 0 where there are none."""
    least = xp.min(xp.where(present, t, math.inf), axis=-1, keepdims=True) / 2
    most = xp.max(xp.where(present, t, -math.inf), axis=-1, keepdims=True) / 2
    return keep(xp, least <= most, most + least), keep(xp, least <= most, most - least)


def frame_of(xp: Namespace, high: Array, low: Array | None, present: Array | None) -> Frame:
    present = xp.isfinite(high) if present is None else present & xp.isfinite(high)
    centre, radius = middle(xp, high, present)
    centre_low = xp.zeros_like(centre)
    if low is not None:
        centre_low, radius = middle(xp, (high - centre) + low, present)
    return Frame(centre, centre_low, nonzero_or_one(xp, radius))


def scaled(high: Array, low: Array | None, frame: Frame) -> Array:
    offset = high - frame.centre
    return ((offset if low is None else offset + low) - frame.centre_low) / frame.radius


def _ones(xp: Namespace, u: Array) -> Array:
    """u⁰, but not finite where u is not: bad data are bad at any degree."""
    return xp.where(xp.isfinite(u), 1.0, u)


def powers(xp: Namespace, u: Array, n: int) -> Array:
    """(..., m) to (..., m, n): 1, u, u², …"""
    columns = [_ones(xp, u), u][:n]
    while len(columns) < n:
        columns.append(columns[-1] * u)
    return xp.stack(columns, axis=-2).mT


def exact_powers(xp: Namespace, high: Array, low: Array | None, frame: Frame, n: int) -> Pair:
    """`powers` of the scaled points, in twice the precision."""
    offset = add(exact(xp, high), exact(xp, -frame.centre))
    offset = add(offset, exact(xp, -frame.centre_low))
    offset = offset if low is None else add(offset, exact(xp, low))
    u = quotient(xp, offset, frame.radius)
    columns = [exact(xp, _ones(xp, u.high)), u][:n]
    while len(columns) < n:
        columns.append(times(xp, columns[-1], u))
    return Pair(*(xp.stack(list(part), axis=1).mT for part in zip(*columns, strict=True)))


def evaluate(xp: Namespace, coef: list[Array], u: Array) -> Array:
    """By Horner's rule."""
    value = coef[-1] * _ones(xp, u)
    for term in reversed(coef[:-1]):
        value = value * u + term
    return value


def in_powers_of_t(
    xp: Namespace, x: Array, x_low: Array | None, frame: Frame, unit: float
) -> Array:
    """Converts from the coefficients of u, on the last axis, to those of t / unit, by a Taylor
    shift.

    Its sums can cancel nearly every digit, so given `x_low` they are in twice the precision.
    """
    n, centre = x.shape[-1], Pair(frame.centre, frame.centre_low)
    shift = (
        (centre.high + centre.low) / -frame.radius
        if x_low is None
        else quotient(xp, -centre, frame.radius)
    )
    parts = [move_axis(part, x.ndim - 1, 0) for part in ((x,) if x_low is None else (x, x_low))]
    coef = [part[-1:, ...] for part in parts]
    # By Horner's rule on polynomials in v = t / radius: times (v + shift), plus the next term.
    for k in reversed(range(n - 1)):
        raised = [
            xp.concat([part[k : k + 1, ...], own[:-1, ...]])
            for part, own in zip(parts, coef, strict=True)
        ]
        if x_low is None:
            sums: Sequence[Array] = [raised[0] + shift * coef[0]]
        else:
            sums = add(Pair(*raised), times(xp, shift, Pair(*coef)))
        coef = [xp.concat([new, own[-1:, ...]]) for new, own in zip(sums, coef, strict=True)]
    rest = coef[0] if x_low is None else coef[0] + keep(xp, xp.isfinite(coef[1]), coef[1])
    radius, terms = frame.radius / unit, []
    for _ in range(n):  # a step at a time, as radiusᵏ alone may overflow
        terms.append(rest[0, ...])
        rest = rest[1:, ...] / radius if rest.shape[0] > 1 else rest
    return xp.stack(terms, axis=-1)
