"""Least absolute deviations of a nonlinear model, by a linear programme for each step.

The step minimises Σ|residuals − J·s| within a box, which is the trust region cut by the bounds
(Madsen, 1975). The box enters as two heavy rows for each parameter: |s − lower| + |s − upper| is
constant inside it, and rises faster outside than the other rows can fall.
"""

import functools
import math
from typing import Any, NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.status import NOT_CONVERGED
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.nonlinear.derivatives import Stencil, differentiate, share_of_size, sizes_for
from gpulls._fits.nonlinear.losses import Curves, Observed, Robust, pulled_in
from gpulls._fits.nonlinear.series import Running, Workbench, within
from gpulls._fits.reweighted.residuals import Gauged
from gpulls._fits.reweighted.simplex import at_quantile, most_steps
from gpulls._pipeline.chunk import Chunk, times
from gpulls._pipeline.iterate import RUNNING, End, iterate
from gpulls._portable.elementary import dot, identities, keep, nonzero_or_one
from gpulls._portable.loading import flag

_TOLERANCE = 1e-4  # of tol·σ for each row, for the fall in the loss that a step predicts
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


def least_deviations(job: Workbench, fits: Running, x: Array, reach: Array, steps: Array) -> End:
    """Minimises the absolute residuals from a point near the minimum, reached in `steps` steps."""
    xp, most = job.xp, job.maxiter

    def step(fits: Running, state: tuple[Array, ...], _: int) -> tuple[Any, Array]:
        x, reach, radius, steps = state
        work = functools.partial(_try, job, fits, x, reach, radius)
        trial = job.in_blocks(fits.rows, 2 * x.shape[1] + 1, work)
        is_level = (trial.predicted <= _LEVEL * trial.radius) & trial.is_finite
        status = flag(xp, ~is_level, NOT_CONVERGED)
        moves = (trial.gain > 0) & (steps + 1 < most)
        x, ratio = xp.where(moves[:, None], trial.x, x), trial.gain / trial.predicted
        radius = xp.where(ratio > 0.75, xp.maximum(trial.radius, 2 * trial.length), trial.radius)
        radius = xp.where(ratio > 0.25, radius, trial.length / 4)
        return (x, reach, radius, steps + 1), xp.where(
            trial.predicted > trial.negligible, RUNNING, status
        )

    first = x, reach, xp.full_like(fits.dof, math.inf), steps - 1  # the last trial is not counted
    return iterate(fits, first, step, most, keep=lambda _, x: x[0], spent=lambda x, _: x[3])


def _try(
    job: Workbench,
    fits: Running,
    x: Array,
    reach: Array,
    radius: Array,
    series: Observed,
    span: slice,
) -> _Trial:
    xp, fits = job.xp, within(span, fits)
    x, reach, radius = x[span, :], reach[span, :], radius[span]
    sizes = sizes_for(xp, x, reach) * share_of_size(job, True)
    stencil = Stencil.around(xp, x, sizes, fits, is_fine=True)
    values, columns = differentiate(job, series, x, stencil)
    assert isinstance(job.measure, Robust)
    gauge = job.measure.gauge(
        xp, series, Curves(values, columns, job.model.epsilon, fits.n_obs, fits.dof)
    )[0]
    y, sigma = pulled_in(xp, series.y, gauge), gauge[:, 0]
    steps, residuals = stencil.first - x, y - values
    a = xp.permute_dims(keep(xp, is_finite := xp.isfinite(columns), columns), (1, 2, 0))
    norms = xp.sqrt(dot(xp, a, a, axis=-2))
    a = a * (xp.sign(steps) / nonzero_or_one(xp, norms))[:, None, :]
    scales = xp.where(norms > 0, norms / xp.abs(steps), 1.0)
    count = xp.astype(fits.n_obs, xp.float64)
    terms = xp.sum(xp.abs(values), axis=1) + dot(xp, xp.abs(x), scales * xp.sign(norms))
    negligible = _TOLERANCE * job.tol * sigma * count + _ROUNDINGS * job.model.epsilon * terms
    radius = xp.where(radius < math.inf, radius, sigma * xp.sqrt(count) + negligible / _LEVEL)
    box = keep(xp, norms > 0, radius[:, None])
    least, most = (fits.lower - x) * scales, (fits.upper - x) * scales
    z = _within_box(job, series, a, residuals, xp.maximum(least, -box), xp.minimum(most, box), fits)
    near = _AT_EDGE * box
    trial = xp.where(
        z <= least + near, fits.lower, xp.where(z >= most - near, fits.upper, x + z / scales)
    )
    trial = xp.where(norms > 0, fits.clipped(xp, trial), x)
    z = (trial - x) * scales
    moved = y - series.values(job.model, trial[None, ...])[0, ...]
    predicted, gain = (
        xp.sum(xp.abs(residuals) - xp.abs(new), axis=1) for new in (residuals - times(a, z), moved)
    )
    length, is_finite = xp.max(xp.abs(z), axis=1), xp.all(is_finite, axis=(0, 2))
    return _Trial(trial, radius, length, predicted, gain, negligible, is_finite)


def _within_box(
    job: Workbench, series: Observed, a: Array, b: Array, lower: Array, upper: Array, fits: Running
) -> Array:
    """The step within the bounds, for columns of norm 1, whose slope is at most √m."""
    xp, (count, m, n) = job.xp, a.shape
    heavy = math.sqrt(m) * identities(xp, n, like=a)
    a = xp.concat([a, heavy, heavy], axis=1)
    b = xp.concat([b, math.sqrt(m) * lower, math.sqrt(m) * upper], axis=1)
    weights = None
    if series.present is not None:
        present = xp.broadcast_to(series.present, (count, m))
        weights = xp.concat([xp.astype(present, b.dtype), xp.ones_like(b[:, m:])], axis=1)
    chunk = Chunk(job.engine, a, b, weights, None, fits.n_obs + 2 * n)
    problems = Gauged.of(chunk, reduced(job.engine, chunk.as_batch().first_problems()))
    rank = xp.full((count,), n, dtype=xp.int32, device=job.engine.place.device)
    z = at_quantile(problems, xp.zeros_like(lower), rank, 0.5, most_steps(n))[0]
    return keep(xp, xp.isfinite(z), z)
