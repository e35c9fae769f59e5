"""The iteration of Levenberg and Marquardt: which steps are tried, and which are taken.

The Jacobian is found along with the values at each trial point, as most steps are taken. Two
additions speed up the fits on which the plain method is slow: a correction of steps in a valley
that bends, and Anderson's extrapolation where large residuals make the convergence linear.
"""

import math
from typing import Any, NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.status import NONFINITE, UNBOUNDED
from gpulls._fits.nonlinear.derivatives import sizes_for
from gpulls._fits.nonlinear.errors import cancellation_of, noise_of
from gpulls._fits.nonlinear.linearised import Linearised, linearise
from gpulls._fits.nonlinear.runaways import Trail
from gpulls._fits.nonlinear.series import Running, Workbench, among, chosen, placed
from gpulls._fits.nonlinear.starting import at_scale
from gpulls._fits.nonlinear.steps import MARGIN, Region, Step, length_of, propose
from gpulls._fits.nonlinear.verdicts import SLOW, History, Verdict, judge, shows_roughness
from gpulls._pipeline.iterate import RUNNING, iterate
from gpulls._portable.elementary import Subset, dot, keep

_FLAT = 0.1  # a derivative with this much noise is not used for a step
_LEAST_GAIN, _POOR_GAIN, _GOOD_GAIN = 1e-4, 0.25, 0.75  # as shares of what was predicted
_MOST_SHRINKING = 0.1
_CORRECTION = 0.1  # of the length of the step that it corrects
_PLATEAU = 1e-4  # a step that shrinks a derivative by this factor may have lost its parameter
_LINEAR_RATE, _LINEAR_FROM = 0.1, 0.5  # steps that shrink so slowly, within this share of σ
_CAUTION = 0.1  # of the first radius, where there are bounds
_MILD = 1e-2  # of σ²: a step that fails by more was too long, whatever its length
_ASKEW = 1e-3  # of σ, by which the second step is turned aside
_MOST_LEAP = 30.0  # steps, by extrapolation


class Start(NamedTuple):
    x: Array
    reach: Array
    steps: Array  # that have led there
    floor: Array  # as in `History`, or 0 if the data give none


class Minimum(NamedTuple):
    """Where a fit has ended."""

    x: Array
    reach: Array
    rss: Array
    loss: Array
    gauge: Array
    rounding: Array  # of the loss
    floor: Array
    r: Array
    norms: Array
    gradient: Array
    noise: Array
    cancellation: Array
    has_run: Array  # (N, n): whether a parameter has moved as one does that runs away
    steps: Array = None
    status: Array = None  # as in `Verdict`, or UNBOUNDED

    def as_start(self) -> Start:
        return Start(self.x, self.reach, self.steps, self.floor)


class _Course(NamedTuple):
    scales: Array  # (N, n): the largest norm that each derivative has had
    radius: Array
    damping: Array
    margin: Array
    origin: Array  # (N, n): the point before
    target: Array  # (N, n): where its undamped step led, or NaN


def minimise(job: Workbench, fits: Running, start: Start) -> Minimum:
    xp, zero, (x, reach, steps, floor) = job.xp, job.xp.zeros_like(fits.dof), start
    here = linearise(job, fits, x, reach, xp.stack([zero + 1] * 2, axis=1), zero > 0)
    here = at_scale(job, fits, here, keep(xp, steps == 0, floor))
    floor = xp.where(floor > 0, floor, here.magnitude)  # for a model that falls to data of 0
    past = History(steps, floor, zero + math.inf, zero, zero > 0, zero > 0)
    radius = _first_radius(xp, here) * (_CAUTION if job.is_bounded else 1)
    course = _Course(here.norms, radius, zero, zero + MARGIN, here.x, x * math.nan)

    def look(fits: Running, here: Linearised, past: History, course: _Course) -> tuple[Any, Array]:
        is_flat = ~(noise_of(job, here, here.magnitude) < _FLAT)
        step = propose(job, fits, here, is_flat, course.scales, Region(*course[1:4]))
        verdict = judge(job, fits, here, past, step)
        ended = xp.where(verdict.has_ended, verdict.status, RUNNING)
        return (here, past, course, step, verdict), ended

    def advance(fits: Running, state: tuple[Any, ...], turn: int) -> tuple[Any, Array]:
        found, ended = look(fits, *_advance(job, fits, turn, *state[1]))
        here, past, _, step, _ = found
        trail, is_running_away = state[0].followed(job, fits, here, step.pivot, past.steps, turn)
        if is_running_away is not None:
            ended = xp.where((ended == RUNNING) & is_running_away, UNBOUNDED, ended)
        return (trail, found), ended

    def answers(fits: Running, state: tuple[Any, ...]) -> Minimum:
        trail, (here, past, _, step, verdict) = state
        x = xp.where(verdict.takes_last_step[:, None], step.x, here.x)
        fall = keep(xp, verdict.takes_last_step, xp.minimum(step.predicted, here.loss))
        sums = here.rss - fall, here.loss - fall, here.gauge, verdict.rounding, past.floor
        errors = noise_of(job, here, past.floor), cancellation_of(job, here)
        triangle = here.r, here.norms, here.gradient(xp)
        return Minimum(
            x, here.reach, *sums, *triangle, *errors, trail.anchor.has_run(xp, fits, here)
        )

    first, ended = look(fits, here, past, course)
    ended = xp.where(here.is_finite(job), ended, NONFINITE)
    end = iterate(
        fits,
        (Trail.first(xp, here, first[3].pivot), first),
        advance,
        job.maxiter,
        ended=ended,
        keep=answers,
        spent=lambda state, _: state[1][1].steps,
    )
    found: Minimum = end.state._replace(steps=end.steps, status=end.status)
    return found


def _first_radius(xp: Namespace, here: Linearised) -> Array:
    return xp.maximum(length_of(xp, here.norms * here.x), xp.sqrt(here.loss))


def _advance(
    job: Workbench,
    fits: Running,
    turn: int,
    here: Linearised,
    past: History,
    course: _Course,
    step: Step,
    verdict: Verdict,
) -> tuple[Linearised, History, _Course]:
    """Try the step."""
    xp, anew, most = job.xp, verdict.starts_over, job.maxiter
    is_whole = (step.damping == 0) & ~step.is_cut & ~anew
    is_linear = (step.offset > _LINEAR_RATE * past.offset) & (
        step.offset < _LINEAR_FROM * here.scale
    )
    x, leaps = _extrapolated(xp, fits, here, course, step, is_whole & is_linear)
    x = _askew(xp, fits, here, x, step) if turn == 2 else x
    x = xp.where(anew[:, None], here.x, x)
    there = linearise(job, fits, x, here.reach, here.gauge, verdict.is_fine)
    gain, steps = _gain(job, here, there), past.steps + 1
    is_visible = step.predicted > verdict.rounding
    is_bent = (gain > -math.inf) & (gain < _GOOD_GAIN * step.predicted) & (step.damping > 0)
    if xp.any(is_bent := is_bent & is_visible & ~anew & (steps > SLOW) & (steps < most)):
        some = Subset(xp, is_bent)
        given = among(some, fits), among(some, there), among(some, step)
        found = _corrected(job, *given, some.take(course.scales), some.take(here.gauge))
        there = placed(some, there, found)
        gain, steps = _gain(job, here, there), steps + xp.astype(is_bent, steps.dtype)
    is_hidden = ~is_visible & (gain >= -verdict.rounding)
    ratio = xp.where(is_hidden, 1.0, gain / xp.abs(step.predicted))
    moves = xp.where(anew, gain > -math.inf, ratio > _LEAST_GAIN)
    region = Region(*course[1:4])
    region = chosen(xp, ~leaps, _resized(xp, region, step, gain, ratio), region)
    target = xp.where((moves & is_whole)[:, None], step.x, math.nan)
    offset, was_plain = xp.where(moves, step.offset, past.offset), moves & is_whole & ~leaps
    is_jammed = ~moves & ~leaps & ~anew & (gain > -_MILD * here.scale**2)
    if xp.any(is_jammed):
        is_jammed = is_jammed & shows_roughness(job, here, past, step)
    past = past._replace(steps=steps, offset=offset, was_plain=was_plain, is_jammed=is_jammed)
    origin, here = here.x, chosen(xp, moves, there, here)
    course = _Course(xp.maximum(course.scales, here.norms), *region, origin, target)
    if not xp.any(anew):
        return here, past, course
    fresh = course._replace(scales=here.norms, radius=_first_radius(xp, here))
    stalled_at = xp.where(anew, here.loss, past.stalled_at)
    past = past._replace(stalled_at=stalled_at, offset=xp.where(anew, math.inf, offset))
    return here._replace(is_fine=here.is_fine | anew), past, chosen(xp, anew, fresh, course)


def _askew(xp: Namespace, fits: Running, here: Linearised, x: Array, step: Step) -> Array:
    """A start with the symmetry of the data would keep it, and could so end at a saddle."""
    pattern = xp.sin(xp.cumulative_sum(xp.ones_like(x[:1, :]), axis=1) ** 2)
    change = xp.sqrt(xp.minimum(xp.abs(step.predicted), here.scale**2))[:, None] / here.norms
    found = x + _ASKEW * pattern * xp.minimum(change, sizes_for(xp, here.x, here.reach))
    is_free = (x > fits.lower) & (x < fits.upper) & (found > fits.lower) & (found < fits.upper)
    return xp.where(is_free & (here.norms > 0), found, x)


def _resized(xp: Namespace, region: Region, step: Step, gain: Array, ratio: Array) -> Region:
    """The trust region grows or shrinks by how well the gain of the step was predicted."""
    radius = region.radius
    # Toward the least of the parabola along the step.
    shrink = step.slope / (2 * step.slope - keep(xp, gain < 0, gain))
    shrink = xp.where(shrink > _MOST_SHRINKING, shrink, _MOST_SHRINKING)
    is_poor, is_good = ~(ratio > _POOR_GAIN), (ratio >= _GOOD_GAIN) | (step.damping == 0)
    grown = xp.where(is_good, xp.maximum(radius, 2 * step.length), radius)
    damping = xp.where(is_good, step.damping / 2, step.damping)
    return Region(
        xp.where(is_poor, shrink * xp.minimum(radius, step.length), grown),
        xp.where(is_poor, step.damping / shrink, damping),
        xp.where(step.is_cut & (ratio >= _GOOD_GAIN), region.margin**2, MARGIN),
    )


def _extrapolated(
    xp: Namespace, fits: Running, here: Linearised, course: _Course, step: Step, may_leap: Array
) -> tuple[Array, Array]:
    """The limit of the steps, if they go on shrinking as the last two did; and where it is used."""
    if not xp.any(may_leap):
        return step.x, may_leap
    now, before = (
        dot(xp, here.r, (each * here.norms)[:, None, :])
        for each in (step.x - here.x, course.target - course.origin)
    )
    share = dot(xp, now - before, now) / dot(xp, now - before, now - before)
    x = step.x - share[:, None] * (step.x - course.target)
    leaps = may_leap & (share > -_MOST_LEAP) & (share < 1)
    leaps = leaps & xp.all((x >= fits.lower) & (x <= fits.upper), axis=1)
    return xp.where(leaps[:, None], x, step.x), leaps


def _gain(job: Workbench, here: Linearised, there: Linearised) -> Array:
    """The fall in the loss. A step is refused, with −∞, if the model is not finite after it, or if
    it throws a parameter onto a plateau, from which no later step could bring it back."""
    xp = job.xp
    is_lost = (there.norms < _PLATEAU * here.norms) & (
        xp.abs(there.x - here.x) > xp.abs(here.x) / 2
    )
    is_sound = there.is_finite(job) & ~xp.any(is_lost, axis=1)
    return xp.where(is_sound, here.loss - there.former_loss, -math.inf)


def _corrected(
    job: Workbench, fits: Running, there: Linearised, step: Step, scales: Array, gauge: Array
) -> Linearised:
    """A long step climbs the wall of a valley that bends. A short one leads back to its floor."""
    region = Region(_CORRECTION * step.length, step.damping / _CORRECTION, step.length * 0 + MARGIN)
    x = propose(job, fits, there, there.norms == 0, scales, region).x
    found = linearise(job, fits, x, there.reach, gauge, there.is_fine)
    is_better = found.is_finite(job) & (found.former_loss < there.former_loss)
    return chosen(job.xp, is_better, found, there)
