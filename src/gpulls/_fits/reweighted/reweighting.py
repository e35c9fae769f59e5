"""Huber's and Tukey's M-estimates, by iteratively reweighted least squares.

As in statsmodels' RLM, it starts from least squares, and finds the scale again at every step.
"""

from typing import Any, NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.status import NONFINITE
from gpulls._fits.reweighted.residuals import FARTHEST, Gauged
from gpulls._pipeline.chunk import Chunk, times
from gpulls._pipeline.iterate import RUNNING, End, iterate
from gpulls._portable.elementary import conj, dot, keep, nonzero_or_one, phase, sum_squares

TUNINGS = {"huber": 1.345, "bisquare": 4.685}  # each is 95% efficient for normal noise
TOLERANCE = 1e-9  # of the scale, for a step of the fitted values
_PEAK = 2  # the change in the row that moves most, over the root mean square of the changes
_NEAR = 0.01  # of the scale: a smaller step has chosen among the minima, and may be extrapolated
# After so many steps, a fit is creeping toward a scale of 0, or swinging between two answers. Half
# the steps of each round are then extrapolated, whatever their size, and the others settle it.
_SLOW, _ROUND = 50, 6
_SLOW_ROUNDINGS = 64  # rounding hides the ratio of steps that are this small
_LEAP = 16  # steps, for a fit whose steps are all alike but do not shrink
_MOST_SHARE = 1e5


class Loss(NamedTuple):
    name: str
    tuning: float
    quantile: float = 0.5  # for "l1"

    @classmethod
    def usual(cls, name: str) -> "Loss":
        return cls(name, TUNINGS.get(name, 1.0))

    def total(self, xp: Namespace, sizes: Array, scale: Array) -> Array:
        """The total loss of |residuals|, (N, m), in units in which a small one costs its square."""
        limit = self.tuning * scale[:, None]
        capped = xp.minimum(sizes, limit)
        if self.name != "bisquare":
            return dot(xp, capped, 2 * sizes - capped)
        share = (capped / limit) ** 2
        return dot(xp, capped * capped, 1 - share + share * share / 3)

    def curvature(self, xp: Namespace, sizes: Array, scale: Array) -> Array:
        """The second derivative of the loss at each residual, as a share of that at 0."""
        share = (sizes / (self.tuning * scale[:, None])) ** 2
        inside = (1 - share) * (1 - 5 * share) if self.name == "bisquare" else xp.ones_like(share)
        return keep(xp, share <= 1, inside)

    def weights(self, xp: Namespace, sizes: Array, scale: Array, rounding: Array) -> Array:
        """The weights for |residuals|, (N, m).

        At a scale of 0, those that are only rounding have weight 1.
        """
        limit = self.tuning * scale[:, None]
        if self.name == "bisquare":
            found = 1 - xp.minimum(sizes / limit, xp.ones_like(limit)) ** 2
            found = found * found
        else:
            found = limit / xp.maximum(sizes, limit)
        if xp.all(scale > 0):
            return found
        return xp.where(limit > 0, found, xp.astype(sizes <= 8 * rounding[:, None], found.dtype))


class Scatter(NamedTuple):
    sizes: Array  # of the residuals
    scale: Array  # 0 if most of them are only rounding
    rounding: Array

    @classmethod
    def at(cls, xp: Namespace, problems: Gauged, x: Array) -> "Scatter":
        epsilon = problems.chunk.epsilons[1]
        sizes, rounding = xp.abs(problems.residuals(xp, x)), problems.rounding(xp, x, epsilon)
        scale = problems.scale(xp, sizes)
        return cls(sizes, keep(xp, scale > rounding, scale), rounding)


def reweighted(problems: Gauged, x: Array, loss: Loss, maxiter: int, tol: float) -> End:
    """Reweights from the least-squares x."""
    xp = problems.chunk.xp
    is_wild = xp.max(xp.abs(problems.chunk.y)) / FARTHEST > xp.min(
        nonzero_or_one(xp, problems.least)
    )

    def reweigh(
        problems: Gauged, state: tuple[Array, _Move | None], step: int
    ) -> tuple[Any, Array]:
        (x, last), y = state, problems.chunk.y
        spread = Scatter.at(xp, problems, x)
        y, spread = _pulled_in(xp, problems.chunk, x, spread) if is_wild else (y, spread)
        found = problems.chunk.lstsq(y, loss.weights(xp, *spread))
        now = _Move(found.x, times(problems.r, found.x - x))
        size = _PEAK * xp.sum(xp.abs(now.change), axis=1)
        rounding = problems.rounding(xp, x) * (1 / 8 if step < _SLOW else _SLOW_ROUNDINGS)
        done = (size <= tol * spread.scale + rounding) | (spread.scale == 0)
        x = found.x
        if last is not None and (step < _SLOW or step % _ROUND < _ROUND // 2):
            x = _extrapolated(xp, last, now, (size < _NEAR * spread.scale) | (step >= _SLOW))
        return (x, now), xp.where(done | (found.status >= NONFINITE), found.status, RUNNING)

    return iterate(problems, (x, None), reweigh, maxiter, keep=lambda _, state: state[1].x)


def _pulled_in(xp: Namespace, chunk: Chunk, x: Array, spread: Scatter) -> tuple[Array, Scatter]:
    """The observations, with none so far out that its weight would underflow."""
    limit = FARTHEST * spread.scale[:, None]
    is_far, fitted = (spread.sizes > limit) & (limit > 0), chunk.times(x)
    reach = limit if chunk.weights is None else limit / xp.sqrt(chunk.weights)
    b = xp.where(is_far, fitted + phase(xp, chunk.y - fitted) * reach, chunk.y)
    return b, spread._replace(sizes=xp.where(is_far, limit, spread.sizes))


class _Move(NamedTuple):
    x: Array  # where it led
    change: Array  # of the fit, in an orthonormal basis


def _extrapolated(xp: Namespace, last: _Move, now: _Move, is_near: Array) -> Array:
    """Anderson's mix of two steps, which is the limit if their sizes fall by a constant ratio."""
    size = xp.max(xp.abs(last.change), axis=1, keepdims=True)
    change, bend = now.change / size, (now.change - last.change) / size
    share = xp.sum(conj(xp, bend) * change, axis=1) / sum_squares(xp, bend, axis=1)
    has_limit = (xp.max(xp.abs(change), axis=1) < 1) | (xp.abs(share - 0.5) < 0.5)
    share = keep(xp, has_limit & (xp.abs(share) < _MOST_SHARE), share)
    is_level = xp.max(xp.abs(bend), axis=1) < 1 / _LEAP**2
    share = keep(xp, is_near, xp.where(is_level & (share == 0), -_LEAP, share))
    return now.x - share[:, None] * (now.x - last.x)
