"""One chunk of `curve_fit`, from its data to its answers.

The factors of its batch are the coordinates, and then for each parameter the start, the lower bound
and the upper bound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.records.outputs import STATUS, Field, Values
from gpulls._core.status import INFEASIBLE, NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._fitting.constrained.chunks import judge_bounds
from gpulls._fitting.curves import narrowed_iterate
from gpulls._fitting.nonlinear.derivatives import first_reach
from gpulls._fitting.nonlinear.deviations import least_deviations
from gpulls._fitting.nonlinear.errors import inverse_root, noise_of, robust_sigma
from gpulls._fitting.nonlinear.linearised import linearise
from gpulls._fitting.nonlinear.marquardt import Minimum, minimise
from gpulls._fitting.nonlinear.model import Function, Model, trial_rows, varied
from gpulls._fitting.nonlinear.series import Job, Running, Series, among, load, within
from gpulls._fitting.robust.reweighting import Loss
from gpulls._intake.reading.scales import Scale
from gpulls._portable.elementary import Subset, count, dot, nan_unless


@dataclass(frozen=True)
class Method:
    f: Function
    jac: Function | None
    loss: str
    maxiter: int


class Fits(NamedTuple):
    params: Array
    stderr: Array
    cov: Array  # flat, as an output has at most one axis of its own
    rss: Array
    n_obs: Array
    iterations: Array
    status: Array
    wide: Array  # the parameters in double precision, if `params` is in single

    @classmethod
    def fields(cls, precision: Precision, _: int, n: int) -> "Fits":
        reals = (Field(shape, precision) for shape in ((n,), (n,), (n * n,), ()))
        counts = Field((), "int64"), Field((), "int32")
        return cls._make([*reals, *counts, STATUS, Field((n * (not precision.double),), DOUBLE)])


def fit_chunk(
    engine: Engine,
    batch: Batch,
    method: Method,
    scales: Sequence[Scale],
    nan_policy: str,
    precision: Precision,
) -> Fits:
    """Fits one chunk, with one axis of problems, in double precision.

    The results are to have `precision`.
    """
    place, xp, n = engine.place, engine.place.xp, batch.n
    series, unit, n_obs, status = load(engine, batch, scales, nan_policy)
    given = [xp.reshape(batch.load_each(place, x), (-1,)) for x in batch.factors[len(scales) :]]
    x, lower, upper = (xp.stack(given[i : i + n], axis=1) for i in range(0, 3 * n, n))
    is_bad, is_empty = judge_bounds(xp, lower, upper)
    is_bad = is_bad | ~xp.all(xp.isfinite(x), axis=1)
    status = xp.where((status == OK) & is_bad, NONFINITE, status)
    status = xp.where((status == OK) & is_empty, INFEASIBLE, status)
    x, dof = xp.minimum(xp.maximum(x, lower), upper), n_obs - count(xp, lower < upper)
    rows = xp.arange(x.shape[0], device=place.device)
    fits = Running(rows, lower, upper, n_obs, xp.astype(dof, xp.float64))
    rss, steps = xp.full_like(unit, math.nan), xp.zeros_like(n_obs, dtype=xp.int32)
    root = xp.zeros((*x.shape, n), dtype=x.dtype, device=place.device)
    if sound := Subset(xp, status == OK):
        own, start = among(sound, fits), sound.take(x)
        is_bounded = bool(xp.any(own.lower > -math.inf) | xp.any(own.upper < math.inf))
        job = Job(engine, _checked(engine, method, series, own, start), series, is_bounded)
        found = _fit(job, own, start, method)
        answers = found.x, found.rss, found.steps, found.status, found.root
        x, rss, steps, status, root = map(sound.put, (x, rss, steps, status, root), answers)
    status, has_x = narrowed_iterate(xp, x, status, precision)
    root = nan_unless(xp, (status == OK) & (dof > 0), root)
    peaks = xp.max(xp.abs(root), axis=2, keepdims=True) + xp.finfo(x.dtype).smallest_normal
    stderr = peaks[:, :, 0] * xp.sqrt(dot(xp, root / peaks, root / peaks))
    x, rss = nan_unless(xp, has_x, x), nan_unless(xp, has_x, rss * unit * unit)
    wide = x[:, : n * (not precision.double)]
    return Fits(x, stderr, root @ root.mT, rss, n_obs, steps, status, wide)


def _checked(engine: Engine, method: Method, series: Series, fits: Running, x: Array) -> Model:
    xp, rows = engine.place.xp, trial_rows(engine.place, x.shape[0], series.y.shape[1])
    x, lower, upper, rows = (xp.take(y, rows, axis=0) for y in (x, *fits[1:3], fits.rows))
    some, model = series.take(rows), Model.of(method.f, method.jac, engine.place)
    return model.checked(some.t, varied(xp, x, lower, upper), some.present)


def _fit(job: Job, fits: Running, x: Array, method: Method) -> Minimum:
    """Its `root` has been multiplied by σ."""
    xp, most = job.xp, method.maxiter
    start = x, first_reach(xp, x), xp.zeros_like(fits.n_obs, dtype=xp.int32), most
    if method.loss == "linear":
        found = minimise(job, fits, *start)
        return found._replace(root=found.root * xp.sqrt(found.rss / fits.dof)[:, None, None])
    # Huber's loss leads the way for the others, as it gives every row some weight.
    found = minimise(job._replace(loss=Loss.usual("huber")), fits, *start)
    if not (some := Subset(xp, found.status != NONFINITE)):
        return found
    fits, near, loss = among(some, fits), among(some, found), Loss.usual(method.loss)
    if loss.name == "bisquare":
        near = minimise(job._replace(loss=loss), fits, near.x, near.reach, near.steps, most)
    elif loss.name == "l1":
        x, steps, status = least_deviations(job, fits, near.x, near.reach, near.steps, most)
        near = near._replace(x=x, steps=steps, status=status)
    return Minimum(*map(some.put, found, _with_robust_errors(job, fits, near, loss)))


def _with_robust_errors(job: Job, fits: Running, found: Minimum, loss: Loss) -> Minimum:
    xp = job.xp
    here = linearise(job, fits, found.x, found.reach, fits.dof, xp.ones_like(fits.dof) > 0)
    noise, is_fixed = noise_of(job, here, found.floor), fits.lower == fits.upper
    root, is_determined = inverse_root(job, here.r, here.norms, noise, is_fixed)

    def sigma_of(series: Series, span: slice) -> Values:
        residuals = series.y - series.values(job.model, found.x[None, span, :])[0, ...]
        return Values(robust_sigma(xp, loss, residuals, series.present, within(span, fits)))

    root = root * job.in_blocks(fits.rows, 4, sigma_of).x[:, None, None]
    status = xp.where((found.status == OK) & ~is_determined, RANK_DEFICIENT, found.status)
    return found._replace(rss=here.rss, status=status, root=root)
