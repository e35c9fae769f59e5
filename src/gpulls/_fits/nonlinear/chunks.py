"""One chunk of `curve_fit`, from its data to its answers."""

import math
from dataclasses import dataclass

from gpulls._core.arrays import Array
from gpulls._core.records.outputs import Values
from gpulls._core.status import INFEASIBLE, NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._fits.constrained.chunks import judge_bounds
from gpulls._fits.nonlinear.derivatives import first_reach
from gpulls._fits.nonlinear.deviations import least_deviations
from gpulls._fits.nonlinear.errors import inverse_root, noise_of, robust_sigma
from gpulls._fits.nonlinear.linearised import linearise
from gpulls._fits.nonlinear.marquardt import Minimum, minimise
from gpulls._fits.nonlinear.model import Curve, Function, trial_rows, varied
from gpulls._fits.nonlinear.series import Observed, Running, Workbench, among, series_of, within
from gpulls._fits.reweighted.reweighting import Loss
from gpulls._pipeline.chunk import Chunk
from gpulls._pipeline.fit import Found
from gpulls._portable.elementary import Subset, count, dot, nan_unless
from gpulls._portable.loading import flag


@dataclass(frozen=True)
class Recipe:
    f: Function
    jac: Function | None
    loss: str
    maxiter: int


def fit_chunk(chunk: Chunk, method: Recipe, n: int) -> Found:
    engine, xp, n_obs, (series, unit) = chunk.engine, chunk.xp, chunk.n_obs, series_of(chunk)
    x, lower, upper = (xp.broadcast_to(x, (unit.shape[0], n)) for x in chunk.extras.values())
    status = flag(xp, judge_bounds(xp, lower, upper)[1], INFEASIBLE)
    status = xp.where(xp.all(xp.isfinite(x), axis=1), status, NONFINITE)
    x, dof = xp.minimum(xp.maximum(x, lower), upper), n_obs - count(xp, lower < upper)
    rows = xp.arange(x.shape[0], device=engine.place.device)
    fits = Running(rows, lower, upper, n_obs, xp.astype(dof, xp.float64), chunk.places)
    rss, steps = xp.full_like(unit, math.nan), xp.zeros_like(n_obs, dtype=xp.int32)
    root = xp.zeros((*x.shape, n), dtype=x.dtype, device=engine.place.device)
    if sound := Subset(xp, status == OK):
        own, start = among(sound, fits), sound.take(x)
        is_bounded = bool(xp.any(own.lower > -math.inf) | xp.any(own.upper < math.inf))
        job = Workbench(engine, _checked(engine, method, series, own, start), series, is_bounded)
        best = _fit(job, own, start, method)
        answers = best.x, best.rss, best.steps, best.status, best.root
        x, rss, steps, status, root = map(sound.put, (x, rss, steps, status, root), answers)
    root = nan_unless(xp, (status == OK) & (dof > 0), root)
    peaks = xp.max(xp.abs(root), axis=2, keepdims=True) + xp.finfo(x.dtype).smallest_normal
    stderr = peaks[:, :, 0] * xp.sqrt(dot(xp, root / peaks, root / peaks))
    found = {"params": x, "stderr": stderr, "cov": root @ root.mT, "rss": rss * unit * unit}
    return found | {"iterations": steps, "status": status, "wide": x}


def _checked(engine: Engine, method: Recipe, series: Observed, fits: Running, x: Array) -> Curve:
    xp, rows = engine.place.xp, trial_rows(engine.place, x.shape[0], series.y.shape[1])
    x, lower, upper, rows = (xp.take(y, rows, axis=0) for y in (x, *fits[1:3], fits.rows))
    some, model = series.take(rows), Curve.of(method.f, method.jac, engine.place)
    return model.checked(some.t, varied(xp, x, lower, upper), some.present)


def _fit(job: Workbench, fits: Running, x: Array, method: Recipe) -> Minimum:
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


def _with_robust_errors(job: Workbench, fits: Running, found: Minimum, loss: Loss) -> Minimum:
    xp = job.xp
    here = linearise(job, fits, found.x, found.reach, fits.dof, xp.ones_like(fits.dof) > 0)
    noise, is_fixed = noise_of(job, here, found.floor), fits.lower == fits.upper
    root, is_determined = inverse_root(job, here.r, here.norms, noise, is_fixed)

    def sigma_of(series: Observed, span: slice) -> Values:
        residuals = series.y - series.values(job.model, found.x[None, span, :])[0, ...]
        return Values(robust_sigma(xp, loss, residuals, series.present, within(span, fits)))

    root = root * job.in_blocks(fits.rows, 4, sigma_of).x[:, None, None]
    status = xp.where((found.status == OK) & ~is_determined, RANK_DEFICIENT, found.status)
    return found._replace(rss=here.rss, status=status, root=root)
