"""When a fit has ended, and whether it has found a minimum.

A fit has converged when its *offset* is a tiny share of σ. That is the length by which one more
undamped step would move the fitted values (Bates and Watts, 1981), so each parameter is then within
the same share of its standard error. A short step or a small gain alone never counts.
"""

from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.status import NOT_CONVERGED, OK, RANK_DEFICIENT
from gpulls._fits.nonlinear.linearised import Linearised
from gpulls._fits.nonlinear.series import Running, Workbench
from gpulls._fits.nonlinear.steps import Step
from gpulls._portable.elementary import dot

SLOW = 10  # steps, after which a fit is worth more work for each
NEAR = 1e-3  # of σ: a fit that can get no further counts as converged within this
_SHORT = 3e-5  # of σ: a smooth model cannot refuse a step downhill that is this short
_QUICK = 0.2  # the rate of convergence of a fit with small residuals
_FASTEST_RATE = 0.01  # at which the offset is trusted to go on falling
# Forward differences would cost digits below this pivot, and in a model of single precision.
_DELICATE_PIVOT, _DELICATE_EPSILON = 1e-2, 1e-12
_FINE_FROM = 1e-2  # of σ: the offset at which fine differences then take over
_ROUNDINGS = 4
_PROGRESS = 0.999  # of the loss, without which a fit that stalls again is given up


class History(NamedTuple):
    steps: Array
    floor: Array  # the least that counts as the norm of the model
    stalled_at: Array  # the loss
    offset: Array  # of the point before
    was_plain: Array  # whether the step from there was that of Gauss and Newton
    is_jammed: Array  # whether the last trial failed at a kink, or in the noise of the model


class Verdict(NamedTuple):
    has_ended: Array
    status: Array  # RANK_DEFICIENT for a stall on level ground, if its triangle bears that out
    takes_last_step: Array
    starts_over: Array  # with a new trust region and fine differences
    is_fine: Array  # whether the next differences are to be
    rounding: Array  # of the loss


def judge(job: Workbench, fits: Running, here: Linearised, past: History, step: Step) -> Verdict:
    xp, sigma, offset = job.xp, here.scale, step.offset
    terms = xp.maximum(here.magnitude, past.floor) + dot(xp, xp.abs(here.x), here.norms)
    grain = job.model.epsilon * terms
    spread = sigma * xp.sqrt(xp.abs(fits.dof) + 1)
    rounding = _ROUNDINGS * (grain * (spread + grain) + job.model.epsilon * here.loss)
    # The last step is taken unseen, so its second-order term must be smaller than the step.
    is_safe = (step.damping == 0) & (step.length**2 <= offset * here.magnitude)
    rate = xp.where(is_safe & past.was_plain & (offset < past.offset), offset / past.offset, 1.0)
    left = offset * xp.where(rate > _FASTEST_RATE, rate, _FASTEST_RATE)
    has_converged = (left <= job.tol * sigma) | (offset <= grain)
    # A gain that rounding would hide is believed only while undamped steps keep shrinking.
    is_credible = (step.damping == 0) & ((offset < past.offset) | step.is_cut)
    has_stalled = ~(step.predicted > rounding) & ~(is_credible & (step.length > 0))
    has_stalled = has_stalled | past.is_jammed
    near = xp.maximum(max(NEAR, job.tol) * sigma, _ROUNDINGS * xp.sqrt(rounding))
    is_minimum = has_converged | (has_stalled & (offset <= near))
    is_delicate = (step.pivot < _DELICATE_PIVOT) | (past.steps > SLOW)
    is_delicate = is_delicate | (job.model.epsilon > _DELICATE_EPSILON)
    is_delicate = is_delicate & ~here.is_fine & (job.jac is None)
    starts_over = xp.where(is_minimum, is_delicate, has_stalled)
    starts_over = starts_over & (is_delicate | (here.loss < _PROGRESS * past.stalled_at))
    starts_over = starts_over & ~past.is_jammed
    has_ended = (is_minimum | has_stalled) & ~starts_over
    status = xp.full_like(offset, NOT_CONVERGED, dtype=xp.int8)
    status = xp.where(has_ended & (step.gradient <= near), RANK_DEFICIENT, status)
    status = xp.where(has_ended & is_minimum, OK, status)
    is_fine = here.is_fine | starts_over | (is_delicate & (offset <= _FINE_FROM * sigma))
    takes_last_step = has_ended & has_converged & is_safe
    return Verdict(has_ended, status, takes_last_step, starts_over, is_fine, rounding)


def shows_roughness(job: Workbench, here: Linearised, past: History, step: Step) -> Array:
    """Whether the failure of this step shows that no shorter one is worth a try.

    Very near a minimum, a plain step after a plain step fails only by the noise of a model, such
    as that of a solver of differential equations. Further away, a very short one has met a kink.
    """
    xp, sigma = job.xp, here.scale
    is_noise = past.was_plain & (step.damping == 0) & (step.offset < _QUICK * past.offset)
    is_kink = step.predicted < 2 * _SHORT * sigma * step.offset
    is_near = step.offset < NEAR * sigma
    is_noise = is_noise | (job.model.way == "loop")
    return (step.pivot > _DELICATE_PIVOT) & xp.where(is_near, is_noise, is_kink)
