"""Student's t distribution, which the array API lacks, for any degrees of freedom ν > 0.

P(|T| > t) is the incomplete beta function I(ν/2, 1/2) at ν / (ν + t²). All in float64.
"""

import math

import numpy as np

from gpulls._core.arrays import Array, Namespace

_DEPTH = 16  # pairs of terms of the continued fraction: more add no digit to the 11 or 12
# Below this t², or below ν, the fraction is slow, and that of the complement is taken.
_TAIL = 9.0
_GAMMA_SHIFT = 16
# log Γ(a + ½) − log Γ(a) − ½·log a, in odd powers of 1/a: from Stirling's series.
_GAMMA_SERIES = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432)
AS_NORMAL = 1e15  # degrees of freedom
_MOST_NEWTON_STEPS = 100


def log_beta(xp: Namespace, a: Array) -> Array:
    """log B(a, ½), with Γ(a + 1) = a·Γ(a) to reach where the series holds."""
    ratio = xp.ones_like(a)
    for k in range(_GAMMA_SHIFT):
        ratio = ratio * (1 + 0.5 / (a + k))
    far = a + _GAMMA_SHIFT
    series = sum(term / far ** (2 * k + 1) for k, term in enumerate(_GAMMA_SERIES))
    return xp.log(ratio * xp.sqrt(math.pi / far)) - series


def _fraction(xp: Namespace, a: Array, b: Array, z: Array) -> Array:
    """1 / ₂F₁(1, 1 − b; a + 1; −z), by Gauss's continued fraction, from its far end."""
    value, other, total = xp.ones_like(z), 1 - b, a + b
    for m in reversed(range(_DEPTH)):
        middle = a + (2 * m + 1)
        value = 1 + (m + 1) * (total + m) / (middle * (middle + 1)) * z / value
        value = 1 + (other + m) * (a + m) / (middle * (a + 2 * m)) * z / value
    return value


def _log_tails(xp: Namespace, t: Array, dof: Array) -> tuple[Array, Array]:
    """log P(|T| > t), and the log of t times the density at t."""
    a, root = dof / 2, xp.abs(t) / xp.sqrt(dof)
    log_root = xp.log(root)
    log_one_plus = xp.logaddexp(xp.zeros_like(root), 2 * log_root)  # log(1 + t²/ν), for any t
    log_density = log_root - (a + 0.5) * log_one_plus - log_beta(xp, a)
    far = (root > 1) | (t * t > _TAIL)
    first, z = xp.where(far, a, 0.5), xp.where(far, 1 / root, root) ** 2
    if xp is np and a.size == 1:  # with one ν, each side's coefficients are found only once
        fraction = np.empty_like(z)
        fraction[far] = _fraction(xp, a.flat[0], 0.5, z[far])
        fraction[~far] = _fraction(xp, 0.5, a.flat[0], z[~far])
    else:
        fraction = _fraction(xp, first, xp.where(far, 0.5, a), z)
    log_part = log_density + xp.log((1 + z) / (first * fraction))
    log_tails = xp.where(far, log_part, xp.log1p(-xp.exp(log_part)))
    return xp.where(xp.isinf(t), -math.inf, log_tails), log_density


def log_two_tails(xp: Namespace, t: Array, dof: Array) -> Array:
    """log P(|T| > |t|). NaN unless ν > 0."""
    return xp.where(dof > 0, _log_tails(xp, t, dof)[0], math.nan)


def critical_value(xp: Namespace, level: float, dof: Array) -> Array:
    """The t with P(|T| ≤ t) = level. NaN unless ν > 0.

    log P(|T| > t) is concave in log t, so Newton's method falls steadily from an upper bound.
    """
    target = math.log1p(-level)
    t = xp.sqrt(dof * xp.expm1(-2 * target / dof))  # as P(|T| > t) ≤ (1 + t²/ν)^(−ν/2)
    for _ in range(_MOST_NEWTON_STEPS):
        log_tails, log_density = _log_tails(xp, t, dof)
        step = (log_tails - target) * xp.exp(log_tails - log_density) / 2
        t = xp.where(xp.isinf(t), t, t * xp.exp(step))
        if not xp.any(xp.abs(step) > 1e-9):  # the error is then its square
            break
    return xp.where(dof > 0, t, math.nan)


def critical_values(xp: Namespace, level: float, dof: Array) -> Array:
    """`critical_value`, found once for each ν. One that is infinite gives the normal limit."""
    known = xp.where(dof > AS_NORMAL, AS_NORMAL, xp.where(dof > 0, dof, 0.0))
    values, inverse = xp.unique_inverse(xp.reshape(known, (-1,)))
    return xp.reshape(xp.take(critical_value(xp, level, values), inverse), dof.shape)
