"""`basisfit` in a framework, which also sees the caller's functions, and any parameters in them."""

import functools
import math
import operator
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gpulls._core.arrays import Array, device_of, move_axis, namespace
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.records.outputs import Record, fields_of
from gpulls._core.signature import OWNER
from gpulls._fits.curves.basis_values import FITS, ROLES, checked_values, fit_values
from gpulls._fits.curves.common import shaped_for
from gpulls._intake import series
from gpulls._intake.problems import batch_from_arguments
from gpulls._linalg.derivatives.lstsq import answers
from gpulls._linalg.derivatives.systems import as_truncated, system_of
from gpulls._pipeline.declaration import Callbacks, Layer, Request
from gpulls._pipeline.fit import Fit
from gpulls._pipeline.frameworks.arguments import line_up, predicted
from gpulls._pipeline.frameworks.operators import Arrays, Framework, Operator, Point
from gpulls._pipeline.frameworks.points import split
from gpulls._portable.elementary import keep


def _basisfit(
    a: Array, b: Array, weights: Array, ridge: Array, epsilon: float, **options: Any
) -> Record:
    xp, precision = namespace(a), precision_of(b) | Precision(False, precision_of(a).complex)
    with home_of({"a": a}).activate():
        like = xp.broadcast_to(
            xp.zeros((), dtype=precision.dtype(xp), device=device_of(a)), a.shape
        )
    given = like, b, weights, ridge, options["nan_policy"], -1
    batch, outputs = batch_from_arguments(
        *given, fields=lambda kind, _, n: fields_of(FITS, kind, n=n), roles=ROLES, factors=(a,)
    )
    shared = math.prod(a.shape[:-2]) == 1
    return fit_values(batch, outputs, lambda part: part.factors[0], shared, epsilon, **options)


def _model(point: Point, wanted: Collection[str]) -> Arrays:
    precision = precision_of(point.found["coef"])
    epsilon = min(point.options["epsilon"], precision.epsilon)
    system = system_of(point, point.given["a"], precision | DOUBLE, epsilon)
    found = answers(point, as_truncated(point, system), wanted)
    return {
        "coef": found["x"],
        "rss": found["rss"],
        "wide": found["x"][..., : point.found["wide"].shape[-1]],
    }


_BASISFIT = Operator(
    "basisfit",
    "a(m,n), b(m), weights(m), ridge() -> coef(n), rss(), rank(), n_obs(), status(), wide(p)",
    _basisfit,
    model=_model,
)


def _coordinates(framework: Framework, request: Request) -> list[Array]:
    """The points as numbers, of one shape, with the batch axes first. NumPy's, if all were."""
    points = tuple(point.filled() for point in request.with_design_read().design)
    if (fit := request.operands.get(OWNER)) is None:
        lined = series.as_systems(points, request.operands["y"], 1, request.axis)[3]
    else:
        lined = tuple(
            x.values for x in series.line_up(points, fit.coef.shape, fit._axis, "the fit")
        )
    pairs = [(point.scale, x) for point, x in zip(points, lined, strict=True)]
    if all(namespace(x) is np for x in lined):
        return list(np.broadcast_arrays(*(scale.numbers(x) for scale, x in pairs)))
    parts = [(*split(framework, scale, x), scale.one) for scale, x in pairs]
    numbers = (high if low is None else (high + low) / one for high, low, one in parts)
    return list(framework.xp.broadcast_arrays(*numbers))


def _unknown(coordinates: Sequence[Array]) -> Array:
    return functools.reduce(operator.or_, map(namespace(coordinates[0]).isnan, coordinates))


def _callback_points(framework: Framework, request: Request) -> list[Array]:
    """What the functions are called with. Another point stands in for one with NaN, which would
    reach the gradient of a parameter in them."""
    coordinates = _coordinates(framework, request)
    xp = namespace(coordinates[0])
    flat = [xp.reshape(x, (-1,)) for x in coordinates]
    if not (known := ~_unknown(flat)).shape[0]:
        return flat
    first = xp.argmax(xp.astype(known, xp.int8), axis=0, keepdims=True)
    return [xp.where(known, x, xp.take(keep(xp, known, x), first)) for x in flat]


def _matrices(framework: Framework, values: Sequence[Any], request: Request) -> Array:
    """The design matrices, from the values of the functions at the `_callback_points`."""
    unknown = _unknown(_coordinates(framework, request))
    columns = [checked_values(k, x, math.prod(unknown.shape)) for k, x in enumerate(values)]
    precision = functools.reduce(operator.or_, map(precision_of, columns), DOUBLE)
    if all(namespace(x) is np for x in (unknown, *columns)):
        xp, columns = np, [np.asarray(x, precision.dtype(np)) for x in columns]
    else:
        xp, unknown = framework.xp, framework.array(unknown)
        columns = [framework.array(x, precision) for x in columns]
    shaped = (xp.reshape(x, unknown.shape) if x.ndim else x for x in columns)
    return xp.stack([xp.where(unknown, math.nan, x) for x in shaped], axis=-1)


def _fit(framework: Framework, request: Request, values: Sequence[Any]) -> Any:
    """The fit, given the `values` of the functions. The result does not hold the functions yet."""
    fit = cast(Fit, request.declared)
    a = _matrices(framework, values, request := request.with_design_read())
    inputs = line_up(framework, *fit.systems(request)[:-1], (a,))  # type: ignore[call-arg]
    found = _BASISFIT(
        framework,
        inputs.arrays | {"a": inputs.factors[0]},
        epsilon=max(precision_of(x).epsilon for x in (a, *(x.values for x in request.design))),
        rcond=request.options["rcond"],
        nan_policy=request.nan_policy,
        device=request.device,
    )
    wide = inputs.placed(found["wide"]) if found["wide"].shape[-1] else None
    own = {"coef": inputs.placed(found["coef"]), "wide": wide, "functions": ()}
    return fit.result_of({**found, **own}, request, found["status"].ndim - inputs.axis)


def _predict(framework: Framework, request: Request, values: Sequence[Any]) -> Array:
    fit, request = request.operands[OWNER], request.with_design_read()
    a = framework.array(_matrices(framework, values, request))
    coef, last = framework.array(fit.coef if fit._wide is None else fit._wide), fit.status.ndim
    found = predicted(framework, a, move_axis(coef, fit._axis, last))
    found = move_axis(framework.array(found, precision_of(fit.coef)), last, fit._axis)
    return shaped_for(request.design, found, fit._axis)


def _functions(request: Request) -> Any:
    fit = request.operands.get(OWNER)
    return request.options["functions"] if fit is None else fit._functions


def _with_functions(fit: Any, functions: Any) -> Any:
    return replace(fit, _functions=functions)


BASIS_LAYER = Layer(_fit, callbacks=Callbacks(_functions, _callback_points, _with_functions))
PREDICTION_LAYER = Layer(_predict, callbacks=Callbacks(_functions, _callback_points))
