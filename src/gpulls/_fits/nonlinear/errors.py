"""Whether the data determine the parameters, and the covariance of those that they do.

The covariance is σ²·(JᵀWJ)⁻¹. For squares, σ² is rss / dof, as in SciPy. For Huber's and Tukey's
losses it is Huber's "H1", as in statsmodels. For absolute deviations it is 1 / (2·density)² of the
residuals at 0, by the order statistics of McKean and Schrader (1984).
"""

import math

from gpulls._core.arrays import Array, Namespace
from gpulls._dispatch.factoring import substitute
from gpulls._fits.nonlinear import triangles
from gpulls._fits.nonlinear.derivatives import share_of_size
from gpulls._fits.nonlinear.linearised import Linearised
from gpulls._fits.nonlinear.series import Running, Workbench
from gpulls._fits.reweighted.residuals import median_scale
from gpulls._fits.reweighted.reweighting import Loss
from gpulls._portable.elementary import Subset, dot, identities, keep, nonzero_or_one

_MOST_NOISE = 0.03  # that the errors of the derivatives may cause in the inverse
_Z = 1.959963984540054  # of a 95% interval


def noise_of(job: Workbench, here: Linearised, floor: Array) -> Array:
    """(N, n): the relative error of each derivative. It is not finite for one that is 0."""
    xp, model = job.xp, job.model
    rounding = (
        model.epsilon * xp.maximum(here.magnitude, floor)[:, None] / (here.norms * here.steps)
    )
    fine, coarse = share_of_size(model, True) ** 2, share_of_size(model, False)
    truncation = xp.where(here.is_fine, xp.full_like(floor, fine), fine if model.jac else coarse)
    return rounding + truncation[:, None]


def cancellation_of(job: Workbench, here: Linearised) -> Array:
    """(N, n): the error of each finite difference where the terms of the model cancel, as those of
    a constant and of a trend in seconds since 1970 do."""
    xp = job.xp
    terms = dot(xp, xp.abs(here.x), here.norms)[:, None] * int(job.model.jac is None)
    return keep(xp, here.steps > 0, job.model.epsilon * terms / here.steps)


def inverse_root(
    job: Workbench, r: Array, norms: Array, noise: Array, is_fixed: Array
) -> tuple[Array, Array]:
    """R⁻¹, with zeros for parameters that the bounds fix, and whether it rises above the noise."""
    engine, xp, n = job.engine, job.xp, r.shape[1]
    if some := Subset(xp, xp.any(is_fixed, axis=1)):
        given = some.take(r), xp.zeros_like(some.take(norms)), some.take(is_fixed)
        r = some.put(r, triangles.reduce(engine, *triangles.with_diagonal(engine, *given)).r)
    inverse = keep(xp, ~is_fixed[:, :, None], substitute(engine, r, identities(xp, n, like=r)))
    error = dot(xp, keep(xp, ~is_fixed, noise), xp.sqrt(dot(xp, inverse, inverse)))
    return inverse / nonzero_or_one(xp, norms)[:, :, None], error < _MOST_NOISE


def is_blurred(
    xp: Namespace, root: Array, norms: Array, noise: Array, cancellation: Array
) -> Array:
    """Whether the differences are so poor that a false end could pass for a minimum.

    Terms can cancel only as far as their derivatives are parallel. Those of a far peak do not.
    """
    sizes = xp.sum(xp.abs(root), axis=2)
    by_angles = keep(xp, sizes > 0, noise * norms) * xp.max(sizes * norms, axis=1, keepdims=True)
    return dot(xp, xp.minimum(cancellation, by_angles), sizes) > 1


def robust_sigma(
    xp: Namespace, loss: Loss, residuals: Array, present: Array | None, fits: Running
) -> Array:
    """The σ of the standard errors, from weighted residuals, (N, m)."""
    if loss.name == "l1":
        return _sparsity(xp, residuals, present, fits)
    count, sizes = xp.astype(fits.n_obs, xp.float64), xp.abs(residuals)
    scale = median_scale(xp, sizes, present, fits.n_obs)
    pulls = residuals * loss.weights(xp, sizes, scale, xp.zeros_like(scale))
    bends = loss.curvature(xp, sizes, scale)
    bends = bends if present is None else keep(xp, present, bends)
    mean = xp.sum(bends, axis=1) / count
    correction = 1 + (1 - fits.dof / count) * (dot(xp, bends, bends) / count / mean**2 - 1)
    return keep(xp, scale > 0, correction * xp.sqrt(dot(xp, pulls, pulls) / fits.dof) / mean)


def _sparsity(xp: Namespace, residuals: Array, present: Array | None, fits: Running) -> Array:
    """The fit makes one residual 0 for each parameter, and those are left out."""
    sizes = xp.abs(residuals) if present is None else xp.where(present, xp.abs(residuals), math.inf)
    places = xp.argsort(xp.argsort(sizes, axis=1), axis=1)
    count = xp.where(fits.dof > 1, fits.dof, 1.0)
    first = fits.n_obs - xp.astype(count, xp.int64)
    counts = (places >= first[:, None]) & (sizes < math.inf)
    ordered = xp.sort(xp.where(counts, residuals, math.inf), axis=1, stable=False)
    outside = xp.round((count + 1) / 2 - _Z * xp.sqrt(count / 4)) - 1
    outside = keep(xp, outside > 0, outside)
    ends = xp.astype(xp.stack([outside, count - 1 - outside], axis=1), xp.int64)
    ends = xp.take_along_axis(ordered, ends, axis=1)
    # The z of the interval that these two order statistics do span.
    z = (count - 1 - 2 * outside) / xp.sqrt(count + 2)
    return xp.sqrt(count) * (ends[:, 1] - ends[:, 0]) / (2 * z)
