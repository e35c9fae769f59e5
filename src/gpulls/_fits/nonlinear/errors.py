"""Whether the data determine the parameters, and the covariance of those that they do.

The covariance is σ²·(JᵀWJ)⁻¹. For squares, σ² is rss / dof, as in SciPy. For the robust losses, it
is in _fits/reweighted/errors.py.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._dispatch.factoring import substitute, svd
from gpulls._fits.nonlinear import triangles
from gpulls._fits.nonlinear.derivatives import share_of_size
from gpulls._fits.nonlinear.linearised import Linearised
from gpulls._fits.nonlinear.series import Workbench
from gpulls._portable.elementary import Subset, dot, identities, keep, nonzero_or_one

MOST_NOISE = 0.03  # that the errors of the derivatives may cause in the inverse
_ENTANGLED = 1e-3  # the share in a direction that the data do not determine, which spoils an error
# The variance of least squares over that of each loss, for normal noise.
EFFICIENCIES = {"huber": 0.95, "bisquare": 0.95, "l1": 2 / math.pi}


def noise_of(job: Workbench, here: Linearised, floor: Array) -> Array:
    """(N, n): the relative error of each derivative. It is not finite for one that is 0."""
    xp, model = job.xp, job.model
    rounding = (
        model.epsilon * xp.maximum(here.magnitude, floor)[:, None] / (here.norms * here.steps)
    )
    fine, coarse = share_of_size(job, True) ** 2, share_of_size(job, False)
    truncation = xp.where(here.is_fine, xp.full_like(floor, fine), fine if job.jac else coarse)
    return rounding + truncation[:, None]


def cancellation_of(job: Workbench, here: Linearised) -> Array:
    """(N, n): the error of each finite difference where the terms of the model cancel, as those of
    a constant and of a trend in seconds since 1970 do."""
    xp = job.xp
    terms = dot(xp, xp.abs(here.x), here.norms)[:, None] * int(job.jac is None)
    return keep(xp, here.steps > 0, job.model.epsilon * terms / here.steps)


class CovarianceRoot(NamedTuple):
    root: Array  # (N, n, n): root·rootᵀ = (JᵀJ)⁻¹, with NaN in the row of an undetermined parameter
    lack: Array  # of rank, as a float


def inverse_root(
    job: Workbench, r: Array, norms: Array, noise: Array, is_fixed: Array
) -> CovarianceRoot:
    """A parameter that the bounds fix has a row of zeros."""
    engine, xp, n = job.engine, job.xp, r.shape[1]
    is_flat = ~is_fixed & ~(noise < MOST_NOISE)
    r = triangles.holding(engine, r, xp.zeros_like(norms), is_held := is_fixed | is_flat)[0]
    inverse = keep(xp, ~is_held[:, :, None], substitute(engine, r, identities(xp, n, like=r)))
    noise, lack = keep(xp, ~is_held, noise), xp.sum(xp.astype(is_flat, r.dtype), axis=1)
    if some := Subset(xp, ~(dot(xp, noise, xp.sqrt(dot(xp, inverse, inverse))) < MOST_NOISE)):
        found = _pseudo_inverse(job, *map(some.take, (r, noise, is_held)))
        inverse, lack = some.put(inverse, found.root), some.put(lack, some.take(lack) + found.lack)
    inverse = inverse / nonzero_or_one(xp, norms)[:, :, None]
    return CovarianceRoot(xp.where(is_flat[:, :, None], math.nan, inverse), lack)


def _pseudo_inverse(job: Workbench, r: Array, noise: Array, is_held: Array) -> CovarianceRoot:
    """It leaves out the weakest direction, and any other that does not rise above the noise."""
    xp, found = job.xp, svd(job.engine, keep(job.xp, job.xp.isfinite(r), r))
    v, s = found.vh.mT, found.s
    is_null = (s * MOST_NOISE <= dot(xp, xp.abs(found.vh), noise[:, None, :])) | (s == s[:, -1:])
    null = keep(xp, is_null[:, None, :], v)
    root = keep(xp, ~is_null[:, None, :] & ~is_held[:, :, None], v / s[:, None, :])
    # A share of the null space that is tiny can still have a huge variance.
    doubt = null / xp.maximum(s, xp.max(noise, axis=1, keepdims=True))[:, None, :]
    is_lost = (dot(xp, null, null) > _ENTANGLED**2) & (dot(xp, doubt, doubt) > dot(xp, root, root))
    return CovarianceRoot(
        xp.where(is_lost[:, :, None], math.nan, root), xp.sum(xp.astype(is_null, s.dtype), axis=1)
    )


def is_blurred(
    xp: Namespace, root: Array, norms: Array, noise: Array, cancellation: Array
) -> Array:
    """Whether the differences are so poor that a false end could pass for a minimum.

    Terms can cancel only as far as their derivatives are parallel. Those of a far peak do not.
    """
    sizes = xp.sum(xp.abs(root), axis=2)
    by_angles = keep(xp, sizes > 0, noise * norms) * xp.max(sizes * norms, axis=1, keepdims=True)
    return dot(xp, xp.minimum(cancellation, by_angles), sizes) > 1
