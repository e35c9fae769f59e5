"""Least absolute deviations of a nonlinear model, by a linear programme for each step.

The step minimises Σ|residuals − J·s| within a box, which is the trust region cut by the bounds
(Madsen, 1975). The box enters as two heavy rows for each parameter: |s − lower| + |s − upper| is
constant inside it, and rises faster outside than the other rows can fall.
"""

import functools
import math
from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.status import NOT_CONVERGED, OK
from gpulls._dispatch.systems.routes import reduced
from gpulls._fitting.nonlinear.derivatives import Stencil, differentiate, share_of_size, sizes_for
from gpulls._fitting.nonlinear.series import Job, Running, Series, taken, within
from gpulls._fitting.robust.problems import Finished, Problems, median_scale, times
from gpulls._fitting.robust.simplex import at_quantile, most_steps
from gpulls._linalg.inverse import batch_of
from gpulls._portable.elementary import dot, identities, keep, nonzero_or_one

_TOLERANCE = 1e-11  # of σ for each row, for the fall in the loss that a step predicts
_LEVEL = 1e-3  # the slope that may be left, for derivatives of norm 1
_AT_EDGE = 1e-9  # of the radius
_ROUNDINGS = 4


class _Trial(NamedTuple):
    x: Array
    radius: Array  # as it was used
    length: Array
    predicted: Array
    gain: Array
    negligible: Array  # a predicted fall that ends the fit
    is_finite: Array  # whether the derivatives are


def least_deviations(
    job: Job, fits: Running, x: Array, reach: Array, steps: Array, most: int
) -> list[Array]:
    """Minimises the absolute residuals from a point near the minimum.

    Returns the parameters, the number of steps, and the status.
    """
    xp = job.xp
    finished, radius = Finished(xp, steps), xp.full_like(fits.dof, math.inf)
    while True:
        work = functools.partial(_try, job, fits, x, reach, radius)
        trial = job.in_blocks(fits.rows, 2 * x.shape[1] + 1, work)
        has_ended = ~(trial.predicted > trial.negligible)
        is_level = (trial.predicted <= _LEVEL * trial.radius) & trial.is_finite
        status = xp.full_like(steps, NOT_CONVERGED, dtype=xp.int8)
        status = xp.where(has_ended & is_level, OK, status)
        moves = (trial.gain > 0) & (steps < most)
        x, ratio = xp.where(moves[:, None], trial.x, x), trial.gain / trial.predicted
        radius = xp.where(ratio > 0.75, xp.maximum(trial.radius, 2 * trial.length), trial.radius)
        radius = xp.where(ratio > 0.25, radius, trial.length / 4)
        rest = finished.add(has_ended | (steps >= most), x, steps, status)
        steps = steps + 1
        if rest is not None:
            if not rest.shape[0]:
                return finished.in_order()
            fits = taken(rest, fits)
            x, reach, radius, steps = (xp.take(y, rest, axis=0) for y in (x, reach, radius, steps))


def _try(
    job: Job, fits: Running, x: Array, reach: Array, radius: Array, series: Series, span: slice
) -> _Trial:
    xp, fits = job.xp, within(span, fits)
    x, reach, radius = x[span, :], reach[span, :], radius[span]
    sizes = sizes_for(xp, x, reach) * share_of_size(job.model, True)
    stencil = Stencil.around(xp, x, sizes, fits, is_fine=True)
    values, columns = differentiate(job.model, series, x, stencil)
    steps, residuals = stencil.first - x, series.y - values
    a = xp.permute_dims(keep(xp, is_finite := xp.isfinite(columns), columns), (1, 2, 0))
    norms = xp.sqrt(dot(xp, a, a, axis=-2))
    a = a * (xp.sign(steps) / nonzero_or_one(xp, norms))[:, None, :]
    scales = xp.where(norms > 0, norms / xp.abs(steps), 1.0)
    count = xp.astype(fits.n_obs, xp.float64)
    sigma = median_scale(xp, xp.abs(residuals), series.present, fits.n_obs)
    terms = xp.sum(xp.abs(values), axis=1) + dot(xp, xp.abs(x), scales * xp.sign(norms))
    negligible = _TOLERANCE * sigma * count + _ROUNDINGS * job.model.epsilon * terms
    radius = xp.where(radius < math.inf, radius, sigma * xp.sqrt(count) + negligible / _LEVEL)
    box = keep(xp, norms > 0, radius[:, None])
    least, most = (fits.lower - x) * scales, (fits.upper - x) * scales
    z = _within_box(job, series, a, residuals, xp.maximum(least, -box), xp.minimum(most, box), fits)
    near = _AT_EDGE * box
    trial = xp.where(
        z <= least + near, fits.lower, xp.where(z >= most - near, fits.upper, x + z / scales)
    )
    trial = xp.where(norms > 0, xp.minimum(xp.maximum(trial, fits.lower), fits.upper), x)
    z = (trial - x) * scales
    moved = series.y - series.values(job.model, trial[None, ...])[0, ...]
    predicted, gain = (
        xp.sum(xp.abs(residuals) - xp.abs(new), axis=1) for new in (residuals - times(a, z), moved)
    )
    length, is_finite = xp.max(xp.abs(z), axis=1), xp.all(is_finite, axis=(0, 2))
    return _Trial(trial, radius, length, predicted, gain, negligible, is_finite)


def _within_box(
    job: Job, series: Series, a: Array, b: Array, lower: Array, upper: Array, fits: Running
) -> Array:
    """The step within the bounds, for columns of norm 1, whose slope is at most √m."""
    xp, (count, m, n) = job.xp, a.shape
    heavy = math.sqrt(m) * identities(xp, n, like=a)
    a = xp.concat([a, heavy, heavy], axis=1)
    b = xp.concat([b, math.sqrt(m) * lower, math.sqrt(m) * upper], axis=1)
    weights = None
    if series.present is not None:
        weights = xp.concat([xp.astype(series.present, b.dtype), xp.ones_like(b[:, m:])], axis=1)
    batch = batch_of(a, b[:, :, None], weights)
    problems = Problems.of(job.engine, batch, reduced(job.engine, batch), fits.n_obs + 2 * n)
    rank = xp.full((count,), n, dtype=xp.int32, device=job.engine.place.device)
    z = at_quantile(job.engine, problems, xp.zeros_like(lower), rank, 0.5, most_steps(n))[0]
    return keep(xp, xp.isfinite(z), z)
