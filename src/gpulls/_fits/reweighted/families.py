"""The families of a GLM. Each array has an entry for each row, but for the weight of the row.

A *link* is the fitted value a·x + offset: the log of the mean, or for the binomial its logit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.elementary import keep
from gpulls._portable.statistics.stirling import at_own_mean, power_series

_LEAST_LINK = -600.0  # so that no weight is 0
_LEAST_DISPERSION = 1e-40  # which gives Poisson's numbers, and has a reciprocal
_SERIES_REACH = 0.03
_BEND = tuple((-1) ** k / (k + 2) for k in range(10))
_BEND_SLOPE = tuple(k * term for k, term in enumerate(_BEND))[1:7]


class Local(NamedTuple):
    loss: Array  # minus the log-likelihood, but for a constant
    pull: Array  # minus its derivative by the link
    weight: Array  # its second derivative


def half_deviance(xp: Namespace, x: Array, mean: Array) -> Array:
    """x·log(x/mean) − x + mean, in a form that the rounding of x/mean hardly moves."""
    q = x / mean
    return mean * ((1 - q) + q * xp.log(xp.where(q > 0, q, 1.0)))


def bend_of_log(xp: Namespace, t: Array, ratio: Array) -> tuple[Array, Array]:
    """(t − log(1 + t))/t², and its derivative. `ratio` is 1 + t."""
    is_near, rise = xp.abs(t) < _SERIES_REACH, ratio - 1
    value = (1 - xp.log(ratio) / rise) / rise
    return (
        xp.where(is_near, power_series(t, _BEND), value),
        xp.where(is_near, power_series(t, _BEND_SLOPE), (1 / ratio - 2 * value) / rise),
    )


@dataclass(frozen=True)
class Family(ABC):
    xp: Namespace
    dispersion: Array = None  # (N, 1)

    has_counts: ClassVar[bool] = True  # whether the rounding of the loss grows with y

    def mean(self, link: Array) -> Array:
        return self.xp.exp(link)

    def _least_mean(self, link: Array) -> Array:
        return self.xp.exp(self.xp.where(link < _LEAST_LINK, _LEAST_LINK, link))

    def is_outside(self, y: Array) -> Array:
        return y < 0

    def is_extreme(self, y: Array) -> Array:
        """Whether only an infinite link can fit y."""
        return y == 0

    def first_link(self, y: Array, prior: Array, lift: Array) -> Array:
        return self.xp.log(y + lift)

    @abstractmethod
    def at(self, y: Array, link: Array) -> Local: ...

    @abstractmethod
    def summary(self, y: Array, link: Array) -> tuple[Array, Array]:
        """Fisher's information, and half the deviance."""

    @abstractmethod
    def saturated(self, y: Array, prior: Array) -> Array:
        """The log-likelihood of a row whose mean is y, with its weight."""


class Poisson(Family):
    def at(self, y: Array, link: Array) -> Local:
        mean = self._least_mean(link)
        return Local(mean - y * link, y - mean, mean)

    def summary(self, y: Array, link: Array) -> tuple[Array, Array]:
        mean = self._least_mean(link)
        return mean, half_deviance(self.xp, y, mean)

    def saturated(self, y: Array, prior: Array) -> Array:
        return prior * at_own_mean(self.xp, y)


class Binomial(Family):
    def mean(self, link: Array) -> Array:
        return 1 / (1 + self.xp.exp(-link))

    def _chances(self, link: Array) -> tuple[Array, Array, Array]:
        """Of success and of failure, and the odds of the less likely."""
        xp, odds = self.xp, self._least_mean(-self.xp.abs(link))
        more = 1 / (1 + odds)
        less = odds * more
        return xp.where(link > 0, more, less), xp.where(link > 0, less, more), odds

    def is_outside(self, y: Array) -> Array:
        return (y < 0) | (y > 1)

    def is_extreme(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def first_link(self, y: Array, prior: Array, lift: Array) -> Array:
        return self.xp.log((prior * y + 0.5) / (prior * (1 - y) + 0.5))

    def at(self, y: Array, link: Array) -> Local:
        xp, (yes, no, odds) = self.xp, self._chances(link)
        loss = xp.log1p(odds) + link * xp.where(link > 0, 1 - y, -y)
        return Local(loss, y * no - (1 - y) * yes, yes * no)

    def summary(self, y: Array, link: Array) -> tuple[Array, Array]:
        xp, (yes, no, _) = self.xp, self._chances(link)
        return yes * no, half_deviance(xp, y, yes) + half_deviance(xp, 1 - y, no)

    def saturated(self, y: Array, prior: Array) -> Array:
        xp = self.xp
        both = at_own_mean(xp, prior * y) + at_own_mean(xp, prior * (1 - y))
        return both - at_own_mean(xp, prior)


class NegativeBinomial(Family):
    @property
    def alpha(self) -> Array:
        return self.xp.where(
            self.dispersion < _LEAST_DISPERSION, _LEAST_DISPERSION, self.dispersion
        )

    def at(self, y: Array, link: Array) -> Local:
        mean, alpha = self._least_mean(link), self.alpha
        k = 1 / (1 + alpha * mean)
        loss = (y + 1 / alpha) * self.xp.log1p(alpha * mean) - y * link
        return Local(loss, (y - mean) * k, mean * k * ((1 + alpha * y) * k))

    def summary(self, y: Array, link: Array) -> tuple[Array, Array]:
        xp, mean, alpha = self.xp, self._least_mean(link), self.alpha
        k = 1 / (1 + alpha * mean)
        pull, ratio = (y - mean) * k, (1 + alpha * y) * k
        bend = bend_of_log(xp, alpha * pull, ratio)[0]
        return mean * k, half_deviance(xp, y, mean * ratio) + alpha * pull * pull * bend

    def saturated(self, y: Array, prior: Array) -> Array:
        xp, alpha = self.xp, self.alpha
        rest = at_own_mean(xp, 1 / alpha) - at_own_mean(xp, y + 1 / alpha)
        return prior * (at_own_mean(xp, y) + rest - xp.log1p(alpha * y))


class Gamma(Family):
    """Its y is 0 only in a row that is absent."""

    has_counts = False

    def is_outside(self, y: Array) -> Array:
        return y <= 0

    def first_link(self, y: Array, prior: Array, lift: Array) -> Array:
        return keep(self.xp, y > 0, self.xp.log(y))

    def ratio(self, y: Array, link: Array) -> Array:
        return self.xp.where(y > 0, y * self.xp.exp(-link), 1.0)

    def at(self, y: Array, link: Array) -> Local:
        ratio = self.ratio(y, link)
        return Local(ratio + link, ratio - 1, ratio)

    def summary(self, y: Array, link: Array) -> tuple[Array, Array]:
        ratio = self.ratio(y, link)
        return self.xp.ones_like(ratio), (ratio - 1) - self.xp.log(ratio)

    def saturated(self, y: Array, prior: Array) -> Array:
        xp, shape = self.xp, prior / self.dispersion
        return keep(xp, y > 0, at_own_mean(xp, shape) + xp.log(shape / y))


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
}
