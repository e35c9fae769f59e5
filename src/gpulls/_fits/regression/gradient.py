"""`regress` in a framework."""

import math
from collections.abc import Callable, Collection
from typing import Any, cast

import numpy as np

from gpulls._core.arrays import Array, move_axis
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._fits.centring import with_column
from gpulls._fits.regression.answers import PUBLIC, REGRESSION, with_level
from gpulls._fits.regression.model import NEW_ROWS, LinearFit
from gpulls._fits.regression.uncertainty import correlations
from gpulls._linalg.derivatives.systems import TracedSystem, as_truncated, identity, system_of
from gpulls._pipeline.declaration import Layer, Request
from gpulls._pipeline.fit import Fit, Found
from gpulls._pipeline.frameworks.arguments import line_up, predicted
from gpulls._pipeline.frameworks.operators import Arrays, Formulas, Framework, Point
from gpulls._pipeline.frameworks.products import times
from gpulls._pipeline.layers import design_of, modelled
from gpulls._portable.elementary import conj, keep, nonzero_or_one, real


def _outputs(fit: Any, _: bool) -> tuple[Array, ...]:
    level = fit.coef[..., 0] * 1 if fit._level is None else fit._level
    return *(getattr(fit, name) for name in PUBLIC), correlations(fit), fit._negligible, level


def regression_model(point: Point, wanted: Collection[str]) -> Arrays:
    """The formulas of a textbook will do, as only their derivatives are used."""
    framework, options, a = point.framework, point.options, point.given["a"]
    precision, intercept = precision_of(point.found["coef"]) | DOUBLE, options["intercept"]
    design = framework.array(a, precision)
    design = with_column(design, 1, first=True) if intercept else design
    data = system_of(point, design, precision, precision_of(a).epsilon)
    system = as_truncated(point, data.with_ridge_as_rows(first=intercept))
    found = system.solve(system.b)
    coef, shift = found["x"], np.eye(design.shape[-1])
    if offsets := design_of(a, options["design"]).offsets:
        shift[0, 1:] = np.negative(offsets)  # the intercept for the columns as given
    shift = framework.array(shift.reshape(*(1,) * (a.ndim - 2), *shift.shape), precision)
    values = {"coef": times(framework, shift, coef) if offsets else coef, "level": coef[..., 0]}
    if values.keys() >= set(wanted):
        return values
    values["rss"] = data.rss(found["r"][..., : a.shape[-2]])
    return {**values, **_statistics(point, data, system, shift, values["rss"])}


def _statistics(
    point: Point, data: TracedSystem, system: TracedSystem, shift: Array, rss: Array
) -> Arrays:
    framework, found = point.framework, point.found
    xp, is_complex = framework.xp, precision_of(found["coef"]).complex
    decays = point.given.get("decays")
    spread, penalised = _spread(point, data, system, shift, decays)
    rows, gain, share = xp.astype(found["n_obs"], rss.dtype), 1.0, 1.0
    rest = rows - xp.astype(found["rank"], rss.dtype) + penalised
    logs = 0.0 if data.weights is None else xp.log(_positive(xp, data.weights))
    if decays is not None and data.weights is not None:  # as in `Decay`
        decays = keep(xp, data.weights > 0, decays)
        rows, logs = xp.sum(decays, axis=-1), decays * logs
        rest = rows - xp.sum(decays * _leverages(data, system), axis=-1)
        gain = rows / _positive(xp, xp.sum(decays * decays, axis=-1))
        share = xp.sum(decays * data.weights, axis=-1) / _positive(
            xp, xp.sum(data.weights, axis=-1)
        )
    variance = rss / _positive(xp, rest)
    lengths = xp.sqrt(_positive(xp, real(xp, xp.linalg.diagonal(spread))))
    total, constants = _total_squares(point, data, rss)
    logs = logs if data.weights is None else xp.sum(logs, axis=-1)
    return {
        "stderr": xp.sqrt(_positive(xp, variance))[..., None]
        * (lengths if data.unit is None else lengths / data.unit),
        "r2": 1 - rss / total,
        "r2_adj": 1 - variance / total * (rows - constants * share),
        "variance": variance,
        "variance_ml": rss / _positive(xp, rows),
        "loglike": (logs - rows * xp.log(_positive(xp, rss))) / (1 if is_complex else 2),
        "dof": rest * gain,
        "correlation": spread / lengths[..., :, None] / lengths[..., None, :],
    }


def _positive(xp: Any, x: Array) -> Array:
    """`x`, with 1 in the place of anything else, where a statistic has no derivative."""
    return xp.where((x > 0) & (x < math.inf), x, 1.0)


def _spread(
    point: Point, data: TracedSystem, system: TracedSystem, shift: Array, decays: Array | None
) -> tuple[Array, Array]:
    """The covariance of the coefficients for σ = 1, and the degrees of freedom that the ridge gives
    back. Each row of `shift` is a right-hand side, along one more batch axis."""
    framework, m = point.framework, data.a.shape[-2]
    xp, weights = framework.xp, data.weights if decays is None else data.weights * decays
    found = system.for_many().solve(None, shift)
    images = found["r"][..., :m]  # −A·N⁺·row
    weighted = images if weights is None else weights[..., None, :] * images
    spread = framework.matmul(conj(xp, weighted), images.mT)
    if data.ridge is None:
        return spread, 0.0
    inverse = real(xp, xp.linalg.diagonal(found["x"]))[..., int(point.options["intercept"]) :]
    return spread, data.ridge * xp.sum(inverse, axis=-1)


def _leverages(data: TracedSystem, system: TracedSystem) -> Array:
    """The diagonal of the hat matrix."""
    xp, ahead = data.framework.xp, (None,) * (data.a.ndim - 2)
    images = system.for_many().solve(None, identity(xp, data.a)[(*ahead, ...)])["r"]
    return data.weights * -xp.sum(
        real(xp, conj(xp, data.a.mT) * images[..., : data.a.shape[-2]]), axis=-2
    )


def _total_squares(point: Point, data: TracedSystem, rss: Array) -> tuple[Array, Array | float]:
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


def _adjusted(framework: Framework, found: Found, request: Request) -> Found:
    """Only a ridge or a decay makes the degrees of freedom move."""
    _, _, halflife, *_ = request.options.get("rolling", (None,) * 3)
    moves = request.operands["ridge"] is not None or halflife
    return found if moves else found | {"dof": framework.constant(found["dof"])}


def _is_modelled(request: Request) -> bool:
    options = request.options
    return options.get("cov_type", "nonrobust") == "nonrobust" and not options.get(
        "is_autoregressive"
    )


def traced_residuals(framework: Framework, found: Found, request: Request) -> Found:
    if not request.options["residuals"]:
        return {}
    xp, inputs = framework.xp, line_up(framework, *cast(Fit, request.declared).systems(request))
    a, b = (framework.array(inputs.arrays[name], precision_of(found["coef"])) for name in "ab")
    coef = move_axis(found["coef"], inputs.axis, b.ndim - 1)
    coef = with_level(xp, coef, found["level"] if request.design.origins else None)
    if (weights := framework.array(inputs.arrays["weights"])) is not None:
        b = xp.where(weights != 0, b, math.nan)
    rows = with_column(a, 1, True) if request.options["intercept"] else a
    return {"residuals": inputs.placed(b - predicted(framework, rows, coef))}


def regression_layer(
    model: Formulas, more: Callable[[Framework, Found, Request], Found] = lambda *_: {}
) -> Layer:
    """`more` gives any further fields, by the framework's own steps."""
    public = REGRESSION.partition("negligible")[0]
    return modelled(
        model,
        outputs=f"{public} correlation(p,p), negligible(p), level()",
        read=_outputs,
        adjust=lambda *given: _adjusted(*given) | more(*given),
        applies=_is_modelled,
        per_matrix=("correlation",),
    )


def predicted_values(framework: Framework, fit: LinearFit, a: Any) -> Array:
    a, slopes, axis = fit._to_predict(a)
    problems = line_up(framework, a, slopes, None, None, "propagate", axis, NEW_ROWS)
    a, slopes = (problems.arrays[name] for name in "ab")
    precision = precision_of(a) | precision_of(slopes)
    values = predicted(framework, *(framework.array(x, precision) for x in (a, slopes)))
    values = problems.placed(values)
    return values + framework.array(fit._constant()) if fit._model.intercept else values


def covariances(framework: Framework, fit: Any) -> Array:
    xp = framework.xp
    stderr = move_axis(framework.array(fit.stderr), fit._axis, fit.status.ndim)
    correlation, known = framework.array(correlations(fit)), xp.isfinite(stderr)
    stderr = keep(xp, known, stderr)  # as NaN would reach the gradient of the other factor
    cov = (
        stderr[..., :, None]
        * keep(xp, xp.isfinite(correlation), correlation)
        * stderr[..., None, :]
    )
    return xp.where(known[..., :, None] & known[..., None, :], cov, math.nan)


def t_values(framework: Framework, fit: Any) -> Array:
    xp, coef, stderr = framework.xp, framework.array(fit.coef), framework.array(fit.stderr)
    ratio = framework.constant(coef) / framework.constant(stderr)
    if fit._negligible is not None:
        ratio = xp.where(framework.array(fit._negligible) != 0, math.nan, ratio)
    known = xp.isfinite(ratio)  # as 0·NaN from one t would reach the gradient of all the others
    return xp.where(known, keep(xp, known, coef) / xp.where(known, stderr, 1.0), ratio)
