"""The stages by which each loss is minimised, and the choice among several starts."""

import itertools
import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.records.outputs import Values
from gpulls._core.status import NONFINITE, NOT_CONVERGED, OK, RANK_DEFICIENT
from gpulls._fits.nonlinear.derivatives import Stencil, first_reach, share_of_size, sizes_for
from gpulls._fits.nonlinear.deviations import least_deviations
from gpulls._fits.nonlinear.errors import (
    EFFICIENCIES,
    CovarianceRoot,
    inverse_root,
    noise_of,
)
from gpulls._fits.nonlinear.linearised import linearise
from gpulls._fits.nonlinear.losses import (
    Counts,
    Measure,
    Observed,
    Robust,
    Squares,
    deviances,
    pulled_in,
)
from gpulls._fits.nonlinear.marquardt import Minimum, Start
from gpulls._fits.nonlinear.series import Running, Workbench, among, placed, within
from gpulls._fits.nonlinear.survey import settle
from gpulls._fits.reweighted.errors import Misses, robust_sigma
from gpulls._fits.reweighted.reweighting import Loss
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import Subset, arange, keep

# Each lowers the least mean, for the fits that have reached that of the one before.
_COUNTS = Counts(1e-2), Counts(1e-5), Counts(1e-9, is_exact=True)


class Fitted(NamedTuple):
    x: Array
    rss: Array
    steps: Array
    status: Array
    root: Array  # as in `CovarianceRoot`
    sigma: Array  # of a weighted observation
    dof: Array
    reach: Array
    nudges: Array  # (N, n): for second-order differences on one side, within the bounds

    @classmethod
    def none(cls, xp: Namespace, x: Array, status: Array) -> "Fitted":
        blank, steps = xp.full_like(x, math.nan), xp.zeros_like(status, dtype=xp.int32)
        one, root = blank[:, 0], blank[:, :, None] + blank[:, None, :]
        return cls(blank, one, steps, status, root, one, one, blank, blank)


def measure_for(loss: str) -> Measure:
    if loss == "poisson":
        return _COUNTS[0]
    return Squares() if loss == "linear" else Robust(Loss.usual(loss))


def fit_all(job: Workbench, fits: Running, tries: int, is_absolute: bool) -> Fitted:
    """The best of so many tries for each series."""
    xp, measure = job.xp, job.measure
    steps, size = xp.zeros_like(fits.n_obs, dtype=xp.int32), xp.take(job.series.size, fits.rows)
    start = Start(fits.start, first_reach(xp, fits.start), steps, size)
    # Huber's loss leads the way for the other robust ones, as it gives every row some weight.
    lead = measure_for("huber") if isinstance(measure, Robust) else measure
    end, inverse = settle(job._replace(measure=lead), fits, start)
    if isinstance(measure, Counts):
        end, inverse = _with_least_means_lowered(job, fits, end, inverse)
    elif isinstance(measure, Robust) and measure != lead:
        end = _after_huber(job, measure, fits, end)
    if tries > 1:
        best = _best(job, fits, end, tries)
        fits, end, inverse = narrowed((fits, end, inverse), best, end.x.shape[0])
    sigma = xp.sqrt(end.rss / (fits.dof + inverse.lack))
    if isinstance(measure, Robust):
        end, inverse, sigma = _with_robust_errors(job, measure.loss, fits, end)
    dof, root = fits.dof + inverse.lack, inverse.root
    sigma = xp.ones_like(dof) if is_absolute else xp.where(dof > 0, sigma, math.nan)
    if is_absolute and isinstance(measure, Robust):
        root = root / math.sqrt(EFFICIENCIES[measure.loss.name])
    sizes = sizes_for(xp, end.x, end.reach) * share_of_size(job, True)
    nudges = Stencil.around(xp, end.x, 2 * sizes, fits, False).first - end.x
    return Fitted(end.x, end.rss, end.steps, end.status, root, sigma, dof, end.reach, nudges)


def _after_huber(job: Workbench, measure: Robust, fits: Running, end: Minimum) -> Minimum:
    if not (some := Subset(job.xp, (end.status < NONFINITE) | (end.status == NOT_CONVERGED))):
        return end
    near = among(some, end)
    if measure.loss.name == "bisquare":
        return placed(some, end, settle(job, among(some, fits), near.as_start())[0])
    x, steps, status = least_deviations(job, among(some, fits), near.x, near.reach, near.steps)
    return placed(some, end, near._replace(x=x, steps=steps, status=status))


def _with_least_means_lowered(
    job: Workbench, fits: Running, end: Minimum, inverse: CovarianceRoot
) -> tuple[Minimum, CovarianceRoot]:
    xp = job.xp

    def look(series: Observed, span: slice) -> Values:
        """The least mean as a share, and the true deviance."""
        assert series.mean is not None
        means = series.values(job.model, end.x[None, span, :])[0, ...]
        shown = means if series.present is None else xp.where(series.present, means, math.inf)
        deviance = xp.sum(deviances(xp, series.y, keep(xp, means > 0, means)), axis=1)
        return Values(xp.stack([xp.min(shown, axis=1) / series.mean, deviance], axis=1))

    found = job.in_blocks(fits.rows, 4, look).x
    for last, measure in itertools.pairwise(_COUNTS):
        if not (some := Subset(xp, (found[:, 0] < last.share) & (end.status < NONFINITE))):
            break
        start = among(some, end.as_start())
        own = settle(job._replace(measure=measure), among(some, fits), start)
        end, inverse = placed(some, end, own[0]), placed(some, inverse, own[1])
        found = job.in_blocks(fits.rows, 4, look).x
    return end._replace(rss=found[:, 1]), inverse


def _best(job: Workbench, fits: Running, end: Minimum, tries: int) -> Array:
    """The place of each series' lowest minimum; or if it has none, of its lowest end."""
    xp, count = job.xp, end.x.shape[0] // tries

    def by_series(x: Array) -> Array:
        is_known = (x < math.inf) & (end.status != NONFINITE)
        return xp.reshape(xp.where(is_known, x, math.inf), (tries, count)).mT

    losses, own = by_series(end.rss), arange(xp, count, like=end.x)
    if isinstance(job.measure, Robust):  # all by the gauge of the one with the least scatter
        tightest = xp.argmin(by_series(end.gauge[:, 0]), axis=1) * count + own
        gauge, x = xp.take(end.gauge, tightest, axis=0), xp.reshape(end.x, (tries, count, -1))
        losses = by_series(xp.reshape(job.losses(within(slice(count), fits), x, gauge).mT, (-1,)))
    is_minimum = xp.reshape(end.status < NONFINITE, (tries, count)).mT
    is_ruled_out = ~is_minimum & xp.any(is_minimum, axis=1, keepdims=True)
    return xp.argmin(xp.where(is_ruled_out, math.inf, losses), axis=1) * count + own


def _with_robust_errors(
    job: Workbench, loss: Loss, fits: Running, end: Minimum
) -> tuple[Minimum, CovarianceRoot, Array]:
    xp, job = job.xp, job._replace(measure=Robust(loss, reweighs=False))
    here = linearise(job, fits, end.x, end.reach, end.gauge, xp.ones_like(fits.dof) > 0)
    noise, is_fixed = noise_of(job, here, end.floor), fits.lower == fits.upper
    inverse = inverse_root(job, here.r, here.norms, noise, is_fixed)
    fits = fits._replace(dof=fits.dof + inverse.lack)

    def sigma_of(series: Observed, span: slice) -> Values:
        y, gauge = series.y, here.gauge[span, :]
        residuals = pulled_in(xp, y, gauge) - series.values(job.model, end.x[None, span, :])[0, ...]
        own = within(span, fits)
        misses = Misses(residuals, series.present, own.n_obs, own.dof, gauge[:, 0], series.is_tied)
        return Values(robust_sigma(xp, loss, misses))

    status = xp.where((end.status == OK) & (inverse.lack > 0), RANK_DEFICIENT, end.status)
    sigma = job.in_blocks(fits.rows, 4, sigma_of).x
    return end._replace(rss=here.rss, status=status), inverse, sigma
