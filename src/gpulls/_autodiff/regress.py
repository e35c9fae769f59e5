"""`regress` in a framework."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from gpulls._autodiff.arguments import line_up, predicted
from gpulls._autodiff.frameworks.operators import Arrays, Framework, Operator, Point
from gpulls._autodiff.lstsq import ROWS
from gpulls._autodiff.products import times
from gpulls._autodiff.systems import System, as_truncated, system_of
from gpulls._core.arrays import Array, move_axis
from gpulls._core.checks import check_flag
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._fitting.centring import with_column
from gpulls._fitting.regression.inference import PUBLIC
from gpulls._fitting.regression.model import NEW_ROWS, LinearFit, Model
from gpulls._fitting.regression.regress import ROLES, regress
from gpulls._fitting.regression.result import RegressResult
from gpulls._fitting.regression.uncertainty import correlations
from gpulls._intake.arguments import Argument
from gpulls._intake.reading.scales import Scale
from gpulls._intake.regressors import Origin, Regressors, read_regressors
from gpulls._portable.elementary import conj, keep, nonzero_or_one, real


def regressors(a: Array, scales: list[Any], origins: list[Any]) -> Regressors:
    return Regressors(
        Argument(a, None), tuple(Scale(*x) for x in scales), tuple(Origin(*x) for x in origins)
    )


def _regress(a: Array, b: Array, scales: Any, origins: Any, **rest: Any) -> tuple[Array, ...]:
    return outputs_of(regress(regressors(a, scales, origins), b, **rest, axis=-1))


def outputs_of(fit: RegressResult) -> tuple[Array, ...]:
    level = fit.coef[..., 0] * 1 if fit._level is None else fit._level
    return *(getattr(fit, name) for name in PUBLIC), correlations(fit), fit._negligible, level


def _model(point: Point, wanted: Collection[str]) -> Arrays:
    """The formulas of a textbook will do, as only their derivatives are used."""
    framework, options, a = point.framework, point.options, point.given["a"]
    precision, intercept = precision_of(point.found["coef"]) | DOUBLE, options["intercept"]
    design = framework.array(a, precision)
    design = with_column(design, 1, first=True) if intercept else design
    data = system_of(point, design, precision, precision_of(a).epsilon)
    system = as_truncated(point, data.with_ridge_as_rows(first=intercept))
    found = system.solve(system.b)
    coef, shift = found["x"], np.eye(design.shape[-1])
    if offsets := regressors(a, options["scales"], options["origins"]).offsets:
        shift[0, 1:] = np.negative(offsets)  # the intercept for the columns as given
    shift = framework.array(shift.reshape(*(1,) * (a.ndim - 2), *shift.shape), precision)
    values = {"coef": times(framework, shift, coef) if offsets else coef, "level": coef[..., 0]}
    if values.keys() >= set(wanted):
        return values
    values["rss"] = data.rss(found["r"][..., : a.shape[-2]])
    return {**values, **_statistics(point, data, system, shift, values["rss"])}


def _statistics(point: Point, data: System, system: System, shift: Array, rss: Array) -> Arrays:
    framework, found = point.framework, point.found
    xp, is_complex = framework.xp, precision_of(found["coef"]).complex
    spread, penalised = _spread(point, data, system, shift)
    rows = xp.astype(found["n_obs"], rss.dtype)
    dof = rows - xp.astype(found["rank"], rss.dtype) + penalised
    variance, lengths = (
        rss / _positive(xp, dof),
        xp.sqrt(_positive(xp, real(xp, xp.linalg.diagonal(spread)))),
    )
    total, constants = _total_squares(point, data, rss)
    logs = 0.0 if data.weights is None else xp.sum(xp.log(_positive(xp, data.weights)), axis=-1)
    return {
        "stderr": xp.sqrt(_positive(xp, variance))[..., None]
        * (lengths if data.unit is None else lengths / data.unit),
        "r2": 1 - rss / total,
        "r2_adj": 1 - variance / total * (rows - constants),
        "variance": variance,
        "variance_ml": rss / _positive(xp, rows),
        "loglike": (logs - rows * xp.log(_positive(xp, rss))) / (1 if is_complex else 2),
        "dof": dof,
        "correlation": spread / lengths[..., :, None] / lengths[..., None, :],
    }


def _positive(xp: Any, x: Array) -> Array:
    """`x`, with 1 in the place of anything else, where a statistic has no derivative."""
    return xp.where((x > 0) & (x < math.inf), x, 1.0)


def _spread(point: Point, data: System, system: System, shift: Array) -> tuple[Array, Array]:
    """The covariance of the coefficients for σ = 1, and the degrees of freedom that the ridge gives
    back. Each row of `shift` is a right-hand side, along one more batch axis."""
    framework, m = point.framework, data.a.shape[-2]
    xp, weights = framework.xp, data.weights
    found = system.for_many().solve(None, shift)
    images = found["r"][..., :m]  # −A·N⁺·row
    weighted = images if weights is None else weights[..., None, :] * images
    spread = framework.matmul(conj(xp, weighted), images.mT)
    if data.ridge is None:
        return spread, 0.0
    inverse = real(xp, xp.linalg.diagonal(found["x"]))[..., int(point.options["intercept"]) :]
    return spread, data.ridge * xp.sum(inverse, axis=-1)


def _total_squares(point: Point, data: System, rss: Array) -> tuple[Array, Array | float]:
    """The sum of squares of y about its mean or about 0, whichever the fit's r2 shows that it took.

    The second value is 1 if it was the mean.
    """
    xp = point.framework.xp
    weights = xp.ones_like(real(xp, data.b)) if data.weights is None else data.weights
    mean = xp.sum(weights * data.b, axis=-1) / nonzero_or_one(xp, xp.sum(weights, axis=-1))
    about_mean = _positive(xp, data.rss(data.b - mean[..., None]))
    if point.options["intercept"]:
        return about_mean, 1.0
    about_zero, left = _positive(xp, data.rss(data.b)), 1 - point.found["r2"]
    is_centred = xp.abs(rss / about_mean - left) < xp.abs(rss / about_zero - left)
    return xp.where(is_centred, about_mean, about_zero), xp.astype(is_centred, rss.dtype)


REGRESS = Operator(
    "regress",
    f"a(m,n), {ROWS} -> coef(p), stderr(p), r2(), r2_adj(), variance(), variance_ml(), loglike(), "
    "dof(), rss(), rank(), n_obs(), status(), correlation(p,p), negligible(p), level()",
    _regress,
    model=_model,
    per_matrix=("correlation",),
)


def traced_regress(
    framework: Framework,
    a: Any,
    y: Any,
    weights: Any,
    ridge: Any,
    axis: int | None,
    **options: Any,
) -> RegressResult:
    intercept = check_flag("intercept", options["intercept"])
    read = read_regressors(a, may_shift=intercept)
    problems = line_up(framework, read.a, y, weights, ridge, options["nan_policy"], axis, ROLES)
    found = REGRESS(framework, problems.arrays, scales=read.scales, origins=read.origins, **options)
    placed = {name: problems.placed(found[name]) for name in ("coef", "stderr", "negligible")}
    model = Model.of(a, y, intercept, problems.axis, read)
    return RegressResult._make(*fields_of(framework, {**found, **placed}, model, ridge))


def fields_of(framework: Framework, found: Arrays, model: Model, ridge: Any) -> tuple[Any, ...]:
    """Those of a result, from the outputs of the operator."""
    if ridge is None:
        found = {**found, "dof": framework.constant(found["dof"])}
    *rest, negligible, level = found.values()
    return *rest, model, negligible, level if model.origins else None


def traced_predict(framework: Framework, self: LinearFit, a: Any, device: str | None) -> Array:
    a, slopes, axis = self._to_predict(a)
    problems = line_up(framework, a, slopes, None, None, "propagate", axis, NEW_ROWS)
    a, slopes = (problems.arrays[name] for name in "ab")
    precision = precision_of(a) | precision_of(slopes)
    values = predicted(framework, *(framework.array(x, precision) for x in (a, slopes)))
    values = problems.placed(values)
    return values + framework.array(self._constant()) if self._model.intercept else values


def traced_cov(framework: Framework, self: RegressResult) -> Array:
    xp = framework.xp
    stderr = move_axis(framework.array(self.stderr), self._axis, self.status.ndim)
    correlation, known = framework.array(correlations(self)), xp.isfinite(stderr)
    stderr = keep(xp, known, stderr)  # as NaN would reach the gradient of the other factor
    cov = (
        stderr[..., :, None]
        * keep(xp, xp.isfinite(correlation), correlation)
        * stderr[..., None, :]
    )
    return xp.where(known[..., :, None] & known[..., None, :], cov, math.nan)


def traced_tvalues(framework: Framework, self: RegressResult) -> Array:
    xp, coef, stderr = framework.xp, framework.array(self.coef), framework.array(self.stderr)
    ratio = framework.constant(coef) / framework.constant(stderr)
    if self._negligible is not None:
        ratio = xp.where(framework.array(self._negligible) != 0, math.nan, ratio)
    known = xp.isfinite(ratio)  # as 0·NaN from one t would reach the gradient of all the others
    return xp.where(known, keep(xp, known, coef) / xp.where(known, stderr, 1.0), ratio)
