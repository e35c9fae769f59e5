"""A step of Newton's method for the dispersion α of a negative binomial fit, jointly with x.

With S the error of Stirling's formula, e = (y − μ)/(1 + αμ) and h(t) = (t − log(1 + t))/t², the
score of a row is e²·h(αe) − y/(2·(1 + αy)) + d/dα [S(y + 1/α) − S(1/α)]. Nothing in it cancels as α
nears 0. The score times (α + 1/ȳ)² is nearly linear in α, so the step is for that product.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._fits.reweighted.families import NegativeBinomial, bend_of_log
from gpulls._portable.statistics import stirling

FIRST_DISPERSION = 1.0  # from above, it finds the last of any peaks
_MOST_FALL, _MOST_RISE = 30, 8  # of α + 1/ȳ in one step
_REGROWTH = 1.5


class Score(NamedTuple):
    """For each row."""

    value: Array
    slope: Array  # by α
    cross: Array  # by the link

    @classmethod
    def of(cls, family: NegativeBinomial, y: Array, link: Array) -> "Score":
        xp, alpha, mean = family.xp, family.alpha, family.mean(link)
        k, own = 1 / (1 + alpha * mean), 1 / (1 + alpha * y)
        pull, share = (y - mean) * k, y * own
        bend, bend_slope = bend_of_log(xp, alpha * pull, (1 + alpha * y) * k)
        error, at_zero = (stirling.slopes(xp, z) for z in (y + 1 / alpha, 1 / alpha))
        value = pull * pull * bend - 0.5 * share + own * own * error[0] - at_zero[0]
        slope = pull * pull * k * (pull * bend_slope - 2 * mean * bend) + 0.5 * share * share
        slope = slope + own * own * (own * own * error[1] - 2 * share * error[0]) - at_zero[1]
        return cls(value, slope, -pull * mean * k)


def change_of(family: NegativeBinomial, score: Array, slope: Array, level: Array) -> Array:
    """(N,), from the score and its slope with x fitted at each α. `level` is α + 1/ȳ."""
    xp, bend = family.xp, slope + 2 * score / level
    wanted = xp.where(bend < 0, -score / bend, score * math.inf)
    lowest = xp.maximum(level * (1 / _MOST_FALL - 1), -family.dispersion[:, 0])
    return xp.where(wanted > lowest, xp.minimum(wanted, level * (_MOST_RISE - 1)), lowest)


class Damper(NamedTuple):
    """Keeps the dispersion from swinging for ever: a step back is at most half the one before."""

    last: Array  # (N,): the step before
    reach: Array

    def after(self, xp: Namespace, wanted: Array) -> "Damper":
        reach = xp.where(wanted * self.last < 0, xp.abs(self.last) / 2, self.reach * _REGROWTH)
        return Damper(xp.maximum(xp.minimum(wanted, reach), -reach), reach)
