"""The maximum of a GLM's likelihood, by Newton's method, in which each step is a weighted fit.

The loss of each family is convex, and its third derivative is at most its second. So a step that
moves no link by over 1.5 lowers it, whatever rounding says. Any other is halved until it does.

The fit is unbounded if it can move the links of extreme observations toward them, and no other.
Newton's steps turn toward such a direction, so each is tested for being one.
"""

import math
from typing import Any, NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.status import NONFINITE, OK, UNBOUNDED
from gpulls._fits.reweighted.dispersion import FIRST_DISPERSION, Damper, Score, change_of
from gpulls._fits.reweighted.families import Family, Local, NegativeBinomial, Poisson
from gpulls._pipeline.chunk import Chunk, times
from gpulls._pipeline.iterate import RUNNING, End, iterate, narrowed
from gpulls._portable.elementary import Subset, keep

TOLERANCE = 1e-6  # for the step of any link. The error after it is about its square.
_SAFE_MOVE, _MOST_MOVE = 1.5, 8.0
_SLACK = 1e-13  # of the terms of the loss, for their rounding
_MARGIN = 10.0  # of the loss of a row, for the first step
_LIFT = 0.1  # of a count, so that 0 has a logarithm
_RECESSION = 1e-9  # the share of a step that may go against the data, in a fit that is unbounded
_SPENT = 1e-8  # of the total, for what such a fit has yet to gain
_STRIDE = 4.0  # steps at a time, until then
_SETTLED = 0.3  # a step that is larger is too far from the answer to move the dispersion
_LEAST_WEIGHT = 1e-8  # of the pull of a row, so that no target is huge
_BEATEN = 1e-11  # of a log-likelihood
_ROUNDINGS = 16


class Counted(NamedTuple):
    """A chunk, with the sums of its weights and of its weighted y."""

    chunk: Chunk
    count: Array
    total: Array

    @classmethod
    def of(cls, chunk: Chunk) -> "Counted":
        return cls(chunk, *(sum_over(chunk, x) for x in (chunk.xp.ones_like(chunk.y), chunk.y)))

    @property
    def places(self) -> Array | None:
        return self.chunk.places


def sum_over(chunk: Chunk, x: Array) -> Array:
    """With the weights, of an x that is finite in the rows that are absent."""
    return chunk.xp.sum(x if chunk.weights is None else x * chunk.weights, axis=1)


def _where_present(chunk: Chunk, x: Array) -> Array:
    return x if chunk.weights is None else keep(chunk.xp, chunk.present, x)


def links_of(chunk: Chunk, x: Array) -> Array:
    """They are 0 in a row that is absent."""
    return _where_present(chunk, chunk.times(x) + chunk.extras.get("offset", 0.0))


class _Climb(NamedTuple):
    x: Array
    dispersion: Array
    loss: Array  # at x; infinite if the next step is not to be compared with it
    step: Array
    share: Array  # of that step, to try next
    peak: Array  # the most that it moves a link
    swing: Array  # these two are a `Damper`
    reach: Array


def _solved(chunk: Chunk, here: Local, pull: Array, start: Array | float = 0.0) -> Array:
    """(AᵀW·A)⁻¹·Aᵀ·(pull + W·start)"""
    weight = chunk.xp.maximum(here.weight, _LEAST_WEIGHT * chunk.xp.abs(here.pull))
    return chunk.lstsq(start + pull / weight, weight).x


def _first(problems: Counted, kind: type[Family], dispersion: Array | float) -> _Climb:
    """The first step is from x = 0, to the weighted fit of the links of y. That may run wild at a
    far row of little weight, so its loss has a ceiling."""
    (chunk, count, total), xp = problems, problems.chunk.xp
    ones = xp.ones_like(count)
    dispersion = ones * dispersion
    family, lift = kind(xp, dispersion[:, None]), xp.where(total > 0, total / count, 1.0)
    prior = 1.0 if chunk.weights is None else chunk.weights
    link = family.first_link(chunk.y, prior, _LIFT * xp.minimum(lift, ones)[:, None])
    here = family.at(chunk.y, link)
    step = _solved(chunk, here, here.pull, link - chunk.extras.get("offset", 0.0))
    x = xp.zeros_like(step)
    ceiling = sum_over(chunk, family.at(chunk.y, links_of(chunk, x)).loss) + _MARGIN * count
    return _Climb(x, dispersion, ceiling, step, ones, ones * math.inf, 0 * ones, ones * math.inf)


def maximised(problems: Counted, kind: type[Family], maxiter: int) -> End:
    """Its state is x and the dispersion.

    The likelihood of a dispersion may have a second peak, at or near 0, where a few large counts
    are fitted closely. So a fit that Poisson's beats starts again from there.
    """
    chunk, xp = problems.chunk, problems.chunk.xp
    if kind is not NegativeBinomial or "dispersion" in chunk.extras:
        return _climbed(problems, kind, chunk.extras.get("dispersion", 0.0), False, maxiter)

    def loglike(end: End) -> Array:
        family = kind(xp, end.state[1][:, None])
        half = family.summary(chunk.y, links_of(chunk, end.state[0]))[1]
        return sum_over(chunk, family.saturated(chunk.y, 1.0) - half)

    end = _climbed(problems, kind, FIRST_DISPERSION, True, maxiter)
    own, rival = loglike(end), loglike(_climbed(problems, Poisson, 0.0, False, maxiter))
    if not (beaten := Subset(xp, rival > own + _BEATEN * (1 + xp.abs(own)))):
        return end
    again = _climbed(narrowed(problems, beaten.indices, own.shape[0]), kind, 0.0, True, maxiter)
    return End(tuple(map(beaten.put, end.state, again.state)), *map(beaten.put, end[1:], again[1:]))


def _climbed(
    problems: Counted, kind: type[Family], dispersion: Array | float, estimates: bool, maxiter: int
) -> End:
    xp = problems.chunk.xp

    def newton(problems: Counted, last: _Climb, _: int) -> tuple[Any, Array]:
        (chunk, count, total), y = problems, problems.chunk.y
        family, x = kind(xp, last.dispersion[:, None]), last.x + last.share[:, None] * last.step
        here = family.at(y, link := links_of(chunk, x))
        loss, terms = sum_over(chunk, here.loss), count + total if kind.has_counts else count
        falls = loss <= last.loss + _SLACK * (xp.abs(loss) + terms)
        falls = xp.isfinite(loss) & (falls | (last.share * last.peak <= _SAFE_MOVE))

        step = _solved(chunk, here, here.pull)
        moves = _where_present(chunk, chunk.times(step))
        sizes, decrement = xp.abs(moves), sum_over(chunk, here.pull * moves)
        backward = -moves * xp.where(here.pull < -1, -1.0, here.pull)
        against = xp.max(
            xp.where(family.is_extreme(y), keep(xp, backward > 0, backward), sizes), axis=1
        )
        peak, noise = xp.max(sizes, axis=1), _rounding(chunk, x)
        recedes = against <= _RECESSION * peak + keep(xp, peak > 0.5, noise)
        share = xp.where(against > _MOST_MOVE, _MOST_MOVE / against, 1.0)
        now = last._replace(
            x=x, loss=loss, step=step, share=xp.where(recedes, _STRIDE, share), peak=peak
        )
        is_settled = falls
        if estimates:
            may_move = falls & (total > 0) & (against <= _SETTLED)
            now, drift = _dispersed(problems, now, here, link, moves, may_move)
            is_settled = falls & ((may_move & (drift <= TOLERANCE)) | (total == 0))

        converges = is_settled & (peak <= TOLERANCE + keep(xp, noise < 0.1, noise))
        now = now._replace(x=xp.where(converges[:, None], x + now.step, x))
        status = xp.full_like(falls, RUNNING, dtype=xp.int8)
        status = xp.where(is_settled & recedes & (decrement <= _SPENT * terms), UNBOUNDED, status)
        status = xp.where(converges, OK, status)
        status = xp.where(
            xp.isfinite(xp.where(falls, decrement, xp.sum(last.step, axis=1))), status, NONFINITE
        )
        pairs = zip(now, last._replace(share=last.share / 2), strict=True)
        return _Climb(
            *(xp.where(falls[:, None] if a.ndim > 1 else falls, a, b) for a, b in pairs)
        ), status

    return iterate(
        problems, _first(problems, kind, dispersion), newton, maxiter, keep=lambda _, last: last[:2]
    )


def _rounding(chunk: Chunk, x: Array) -> Array:
    """Of the links of the rows that matter, whose terms may cancel."""
    xp = chunk.xp
    terms = _where_present(chunk, times(xp.abs(chunk.a), xp.abs(x)))
    cancelled = terms - xp.abs(_where_present(chunk, chunk.times(x)))
    return _ROUNDINGS * xp.finfo(x.dtype).eps * xp.max(cancelled, axis=1)


def _dispersed(
    problems: Counted, now: _Climb, here: Local, link: Array, moves: Array, may_move: Array
) -> tuple[_Climb, Array]:
    """After a step of the dispersion, which that of x follows; and its relative size."""
    (chunk, count, total), xp = problems, problems.chunk.xp
    family = NegativeBinomial(xp, now.dispersion[:, None])
    score = Score.of(family, chunk.y, link)
    along = _solved(chunk, here, score.cross)
    value = sum_over(chunk, score.value + score.cross * moves)
    slope = sum_over(chunk, score.slope + score.cross * _where_present(chunk, chunk.times(along)))
    level = now.dispersion + count / total
    wanted = keep(xp, may_move, change_of(family, value, slope, level))
    (change, reach), drift = Damper(now.swing, now.reach).after(xp, wanted), xp.abs(wanted) / level
    now = now._replace(swing=xp.where(may_move, change, now.swing), reach=reach)
    step = now.step + keep(xp, (may_move & (drift <= _SETTLED))[:, None], change[:, None] * along)
    loss = xp.where(may_move, math.inf, now.loss)
    return now._replace(dispersion=now.dispersion + change, loss=loss, step=step), drift
