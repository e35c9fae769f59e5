"""Brings a start whose curve is far too low to the scale of the data.

Otherwise the first steps would spend a rate or a width on what a height should do, and could throw
it to where the model is flat. So the parameters in which the model is linear are fitted first.
"""

import math

from gpulls._core.arrays import Array
from gpulls._fits.nonlinear.linearised import Linearised, linearise
from gpulls._fits.nonlinear.losses import Squares
from gpulls._fits.nonlinear.model import one_moved
from gpulls._fits.nonlinear.series import Probe, Running, Workbench, among, placed
from gpulls._fits.nonlinear.steps import MARGIN, undamped
from gpulls._portable.elementary import Subset, keep, nonzero_or_one

_LOW = 0.3  # of the norm of the data
_LINEAR = 1e-3  # of the gain that was predicted, by which the true one may differ


def at_scale(job: Workbench, fits: Running, here: Linearised, size: Array) -> Linearised:
    """`size` is the norm of the data, or 0 for a fit that is to stay."""
    xp = job.xp
    if not (some := Subset(xp, (here.magnitude < _LOW * size) & here.is_finite(job))):
        return here
    fits, own, plain = among(some, fits), among(some, here), job._replace(measure=Squares())
    if not isinstance(job.measure, Squares):
        own = linearise(plain, fits, own.x, own.reach, own.gauge, own.is_fine)
    x = _with_linear_parameters_fitted(plain, fits, own)
    reach = xp.maximum(own.reach, xp.abs(x - own.x))
    return placed(some, here, linearise(job, fits, x, reach, own.gauge, own.is_fine))


def _with_linear_parameters_fitted(job: Workbench, fits: Running, here: Linearised) -> Array:
    """Each is moved alone first, which shows whether it is linear. Their product may not be."""
    xp, gradient = job.xp, here.gradient(job.xp)
    target = here.x + keep(xp, here.norms > 0, gradient / nonzero_or_one(xp, here.norms))
    target = xp.where(
        target == fits.clipped(xp, target), target, (here.x + fits.clipped(xp, target)) / 2
    )
    alone = one_moved(xp, here.x, [target])
    losses, length = job.losses(fits, alone, here.gauge), (target - here.x) * here.norms
    predicted = length * (2 * gradient - length)
    is_linear = xp.abs(here.loss[:, None] - losses - predicted) < _LINEAR * predicted
    together = undamped(job, fits, here, ~is_linear, MARGIN)[None, ...]
    joint = job.losses(fits, together, here.gauge)
    losses = xp.concat([here.loss[:, None], joint, xp.where(is_linear, losses, math.inf)], axis=1)
    return Probe.best(xp, xp.concat([here.x[None, ...], together, alone]), losses).x
