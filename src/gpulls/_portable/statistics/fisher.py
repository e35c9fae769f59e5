"""Fisher's F distribution, for a whole number q of degrees of freedom above, and any ν > 0 below.

P(F > f) is the incomplete beta function I(ν/2, q/2) at x = ν / (ν + q·f). It is built up from
b = ½ or 1 by I(a, b + 1) = I(a, b) + xᵃ·(1 − x)ᵇ / (b·B(a, b)), in which nothing cancels.
"""

import math

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.statistics import student


def log_upper_tail(xp: Namespace, f: Array, q: int, dof: Array) -> Array:
    """log P(F > f), in float64. NaN unless ν > 0."""
    a, odds = dof / 2, q * f / dof
    log_power, log_rest = -a * xp.log1p(odds), -xp.log1p(1 / odds)  # of xᵃ, and of 1 − x
    if q % 2:
        b, total = 0.5, student.log_two_tails(xp, xp.sqrt(q * f), dof)
        log_term = log_power + b * log_rest - student.log_beta(xp, a) - math.log(b)
    else:
        b, total, log_term = 1.0, log_power, log_power + log_rest + xp.log(a)
    while b < q / 2:
        total = xp.logaddexp(total, log_term)
        log_term, b = log_term + log_rest + xp.log((a + b) / (b + 1)), b + 1
    return xp.where(dof > 0, xp.where(total > 0, 0.0, total), math.nan)
