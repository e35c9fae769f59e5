"""One chunk of `curve_fit`, from its data to its answers."""

import math
from dataclasses import dataclass

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.callbacks import NeedsHostError
from gpulls._core.precision import SINGLE, precision_of
from gpulls._core.status import INFEASIBLE, NONFINITE, OK
from gpulls._fits.constrained.limits import judge_bounds
from gpulls._fits.nonlinear.losses import Observed
from gpulls._fits.nonlinear.model import Callee, MixesError
from gpulls._fits.nonlinear.parameters import Binding, Function
from gpulls._fits.nonlinear.points import Form
from gpulls._fits.nonlinear.routes import routed
from gpulls._fits.nonlinear.series import Running, Workbench, among, placed, series_of
from gpulls._fits.nonlinear.stages import Fitted, fit_all, measure_for
from gpulls._fits.nonlinear.watch import current_watch
from gpulls._pipeline.chunk import Chunk
from gpulls._pipeline.fit import Found
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import (
    Subset,
    arange,
    count,
    diagonal_matrix,
    dot,
    keep,
    nan_unless,
)
from gpulls._portable.loading import flag

_SHOWS = 16  # roundings of the data, from which that of a parameter shows in the curve


@dataclass(frozen=True)
class Recipe:
    f: Function
    jac: Function | None
    binding: Binding
    form: Form
    unset: tuple[int, ...]  # these two are as in `Parameters`
    starts: tuple[tuple[int, tuple[float, ...]], ...]
    loss: str
    is_absolute: bool
    tol: float
    maxiter: int

    @property
    def tries(self) -> int:
        return len(self.starts[0][1]) if self.starts else 1


def fit_chunk(chunk: Chunk, method: Recipe, n: int, may_move: bool) -> Found:
    """`may_move` says that the call may start again on the CPU."""
    xp, is_complex = chunk.xp, precision_of(chunk.y).complex
    may_move = may_move and chunk.engine.place.is_cuda
    series, unit = series_of(chunk, measure_for(method.loss), is_complex)
    x, lower, upper = (
        xp.broadcast_to(chunk.extras[name], (unit.shape[0], n)) for name in ("p0", "lower", "upper")
    )
    status = flag(xp, judge_bounds(xp, lower, upper)[1], INFEASIBLE)
    if method.loss == "poisson":
        status = xp.where(xp.any(series.y < 0, axis=1), INFEASIBLE, status)
    status = xp.where(xp.all(xp.isfinite(x), axis=1), status, NONFINITE)
    n_obs, rows = chunk.n_obs * (1 + is_complex), arange(xp, unit.shape[0], like=unit)
    dof = xp.astype(n_obs - count(xp, lower < upper), xp.float64)
    fits = Running(rows, lower, upper, x, n_obs, dof, chunk.places)
    found, is_looped = Fitted.none(xp, x, status), False
    if sound := Subset(xp, status == OK):
        tries = _tries(xp, among(sound, fits), method)
        if job := _workbench(chunk, series, tries, method, is_complex):
            if may_move and job.model.way == "loop" and job.model.takes_scalars:
                raise NeedsHostError
            job, best = _checked(job, tries, method)
            found = placed(sound, found, best)
            is_looped = any(x and x.way == "loop" for x in (job.model, job.jac))
    return _outputs(chunk, found, unit, method) | {"looped": xp.full_like(status, int(is_looped))}


def default_starts(
    xp: Namespace, x: Array, lower: Array, upper: Array, unset: tuple[int, ...]
) -> Array:
    """A parameter that has been given no start gets the one that SciPy would give it."""
    for j in unset:
        inside = xp.where(lower > -math.inf, lower / 2 + upper / 2, upper - 1)
        inside = xp.where(upper < math.inf, inside, lower + 1)
        x = xp.where((arange(xp, x.shape[1], like=x) == j) & xp.isfinite(inside), inside, x)
    return x


def _tries(xp: Namespace, fits: Running, method: Recipe) -> Running:
    """All the series for the first combination of starts, then all for the second, and so on."""
    x = default_starts(xp, fits.start, fits.lower, fits.upper, method.unset)
    size, columns, fits = x.shape[0], arange(xp, x.shape[1], like=x), fits._replace(start=x)
    if method.starts:
        places = arange(xp, size * method.tries, like=x)
        fits = narrowed(fits, places % size, size)
        for j, values in method.starts:
            own = xp.take(xp.asarray(values, dtype=x.dtype, device=device_of(x)), places // size)
            fits = fits._replace(start=xp.where(columns == j, own[:, None], fits.start))
    return fits._replace(start=fits.clipped(xp, fits.start))


def _workbench(
    chunk: Chunk, series: Observed, fits: Running, method: Recipe, is_complex: bool
) -> Workbench | None:
    """None if the model fails at every start."""
    xp, inputs = chunk.xp, narrowed(series.inputs, fits.rows, series.y.shape[0])
    f = Callee("f", method.f, method.binding, method.form, chunk.engine.place, is_complex)
    given, jac = (inputs, fits.start, (fits.lower, fits.upper)), None
    if not (model := routed(f, *given)):
        return None
    own = f._replace(name="jac", function=method.jac) if method.jac is not None else None
    if own and not (jac := routed(own, *given)):
        return None
    is_bounded = bool(xp.any(fits.lower > -math.inf) | xp.any(fits.upper < math.inf))
    rest = is_bounded, measure_for(method.loss), method.tol, method.maxiter
    return Workbench(chunk.engine, model, jac, series, *rest)


def _checked(job: Workbench, fits: Running, method: Recipe) -> tuple[Workbench, Fitted]:
    """The fits. If the model turns out to mix the series, they start again one at a time."""
    try:
        found = fit_all(job, fits, method.tries, method.is_absolute)
        for callee in (x for x in (job.model, job.jac) if x and x.way == "checked"):
            rows = fits.rows[: found.x.shape[0]]
            x = job.xp.where(job.xp.isfinite(found.x), found.x, fits.start[: rows.shape[0], :])
            callee.values(job.series.take(rows).inputs, x, checks_all=True)
    except MixesError:
        jac = job.jac and job.jac._replace(way="loop")
        job = job._replace(model=job.model._replace(way="loop"), jac=jac)
        found = fit_all(job, fits, method.tries, method.is_absolute)
    return job, found


def widened(
    xp: Namespace, x: Array, stderr: Array, cov: Array, reach: Array
) -> tuple[Array, Array]:
    """The errors of parameters that are to be rounded to single precision."""
    rounding = xp.abs(xp.astype(xp.astype(x, xp.float32), x.dtype) - x)
    if not xp.any(is_coarse := rounding > stderr):
        return stderr, cov
    is_usual = rounding <= SINGLE.epsilon * xp.abs(x)  # and no overflow or underflow
    if xp.any(is_coarse & is_usual & (rounding > _SHOWS * SINGLE.epsilon * reach)):
        current_watch.get().has_rounded = True
    rounding = keep(xp, is_coarse, rounding)
    return xp.hypot(stderr, rounding), cov + diagonal_matrix(xp, rounding**2, like=cov)


def _outputs(chunk: Chunk, found: Fitted, unit: Array, method: Recipe) -> Found:
    xp, x = chunk.xp, found.x
    sigma = found.sigma / unit if method.is_absolute else found.sigma
    root = nan_unless(xp, found.status < NONFINITE, found.root * sigma[:, None, None])
    wide_cov = cov = root @ root.mT
    peaks = xp.max(xp.abs(root), axis=2, keepdims=True) + xp.finfo(x.dtype).smallest_normal
    stderr = peaks[:, :, 0] * xp.sqrt(dot(xp, root / peaks, root / peaks))
    if chunk.epsilons[1] > xp.finfo(x.dtype).eps:
        stderr, cov = widened(xp, x, stderr, cov, found.reach)
    constants = chunk.extras.get("args", x[:, :0])
    return {
        "params": x,
        "stderr": stderr,
        "cov": cov,
        "rss": found.rss * unit * unit,
        "iterations": found.steps,
        "status": found.status,
        "wide": x,
        "wide_cov": wide_cov,
        "nudges": found.nudges,
        "sigma": sigma * unit,
        "dof": xp.full_like(unit, math.inf) if method.is_absolute else found.dof,
        "constants": xp.broadcast_to(constants, (x.shape[0], constants.shape[1])),
    }
