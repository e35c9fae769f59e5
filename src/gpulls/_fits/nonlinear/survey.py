"""Looks around the end of a fit that its derivatives cannot vouch for.

That is one that has stalled, or that has a parameter which is undetermined, has never moved, or
barely matters at its bound. If any probe is lower, the fit goes on from there. Otherwise it is at a
minimum, which may be a kink, or it has run away.
"""

import math

from gpulls._core.arrays import Array
from gpulls._core.status import NONFINITE, NOT_CONVERGED, OK, RANK_DEFICIENT, UNBOUNDED
from gpulls._fits.nonlinear import probes
from gpulls._fits.nonlinear.errors import MOST_NOISE, CovarianceRoot, inverse_root, is_blurred
from gpulls._fits.nonlinear.marquardt import Minimum, Start, minimise
from gpulls._fits.nonlinear.series import Probe, Running, Workbench, among, chosen, placed
from gpulls._fits.nonlinear.steps import is_pressed
from gpulls._portable.elementary import Subset

_MOST_RESTARTS = 4
_UNMOVED = 1e-2  # of σ, for a change in the fit that counts as none
_WORTHWHILE = 1e-3  # of σ², for the gain at a probe
_LENGTHS = (0.3, 0.03, 1e-3)  # of probes, in σ or in the size of a parameter


def settle(job: Workbench, fits: Running, start: Start) -> tuple[Minimum, CovarianceRoot]:
    """`minimise`, with a status that can be trusted."""
    xp, (found, inverse, lower) = job.xp, _judged(job, fits, minimise(job, fits, start))
    for _ in range(_MOST_RESTARTS):
        if not (some := Subset(xp, lower.loss < math.inf)):
            break
        own, last = among(some, fits), among(some, found)
        start = last.as_start()._replace(x=some.take(lower.x), steps=last.steps + 1)
        end, own_inverse, own_lower = _judged(job, own, minimise(job, own, start))
        end = chosen(xp, end.status != NONFINITE, end, last)  # as a derivative may be, at a probe
        runs_on = (end.status == NOT_CONVERGED) & (last.status == UNBOUNDED)
        found = placed(some, found, end._replace(status=xp.where(runs_on, UNBOUNDED, end.status)))
        inverse, lower = placed(some, inverse, own_inverse), placed(some, lower, own_lower)
    return found, inverse


def _judged(job: Workbench, fits: Running, end: Minimum) -> tuple[Minimum, CovarianceRoot, Probe]:
    """Also gives a lower point to go on from, whose loss is infinite if there is none."""
    xp, status, sigma, is_free = job.xp, end.status, end.gauge[:, 0], fits.lower < fits.upper
    inverse = inverse_root(job, end.r, end.norms, end.noise, ~is_free)
    is_deficient, least_gain = inverse.lack > 0, _WORTHWHILE * sigma**2 + end.rounding
    at_minimum = xp.where(is_deficient, RANK_DEFICIENT, xp.full_like(status, OK))
    status = xp.where((status == RANK_DEFICIENT) & ~is_deficient, NOT_CONVERGED, status)
    status = xp.where(status == OK, at_minimum, status)
    may_look = (end.steps < job.maxiter) & (status != NONFINITE)
    may_gain = may_look & (end.loss > least_gain)
    lower = Probe(end.x, xp.full_like(sigma, math.inf))

    def consider(some: Subset, found: Probe, gain: Array = least_gain) -> None:
        nonlocal lower
        own = among(some, lower)
        is_lower = found.loss < xp.minimum(own.loss, some.take(end.loss - gain))
        lower = placed(some, lower, chosen(xp, is_lower, found, own))

    def given(some: Subset) -> tuple[Workbench, Running, Minimum]:
        return job, among(some, fits), among(some, end)

    is_held = is_free & is_pressed(xp, fits, end.x, end.gradient)
    moved = xp.abs(end.x - fits.start) * end.norms
    is_unmoved = is_free & ~is_held & (moved < max(_UNMOVED, job.tol) * sigma[:, None])
    if some := Subset(xp, may_gain & (status == OK) & xp.any(is_unmoved, axis=1)):
        consider(some, probes.off_a_saddle(*given(some), _LENGTHS[:1]))
    if some := Subset(xp, may_gain & (status != OK) & (status != UNBOUNDED)):
        consider(some, probes.off_a_saddle(*given(some), _LENGTHS))
    is_flat = is_free & ~(end.noise < MOST_NOISE)
    effects = probes.sizes_of(xp, fits, end.x) * end.norms
    is_faint = is_flat | (is_free & (effects < _UNMOVED * sigma[:, None]))
    if some := Subset(xp, may_look & ((status != OK) | xp.any(is_faint, axis=1))):
        found, is_plateau = probes.toward_the_start(*given(some))
        consider(some, found)
        has_run = xp.any(xp.isnan(inverse.root[:, :, 0]) & ~is_flat & end.has_run, axis=1)
        is_away = xp.any(is_plateau & some.take(is_faint), axis=1) | some.take(has_run & may_gain)
        status = some.put(status, xp.where(is_away, UNBOUNDED, some.take(status)))
    is_idle = is_flat | (is_held & (effects < sigma[:, None]))
    if some := Subset(xp, may_gain & (status != UNBOUNDED) & xp.any(is_idle, axis=1)):
        consider(some, probes.revived(*given(some), some.take(is_idle)))
    if some := Subset(xp, may_look & (status == NOT_CONVERGED)):
        found, is_minimum = probes.along_a_kink(*given(some))
        consider(some, found, (probes.LEVEL * sigma / 2) ** 2 + end.rounding)
        status = some.put(status, xp.where(is_minimum, some.take(at_minimum), NOT_CONVERGED))
    is_false = (status == OK) & is_blurred(xp, inverse.root, end.norms, end.noise, end.cancellation)
    is_blind = xp.all((is_flat | ~is_free) & (end.x == fits.start), axis=1) & is_deficient
    is_false = is_false | (is_blind & may_gain) | ((status < NONFINITE) & (lower.loss < math.inf))
    status = xp.where(is_false, NOT_CONVERGED, status)
    is_away = may_gain & (status == NOT_CONVERGED) & xp.any(end.has_run, axis=1)
    return end._replace(status=xp.where(is_away, UNBOUNDED, status)), inverse, lower
