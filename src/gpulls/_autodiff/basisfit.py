"""`basisfit` in a framework, which also sees the caller's functions, and any parameters in them."""

import functools
import math
import operator
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from gpulls._autodiff.arguments import line_up, predicted
from gpulls._autodiff.frameworks.operators import Arrays, Framework, Operator, Point
from gpulls._autodiff.lstsq import ROWS, answers
from gpulls._autodiff.points import split
from gpulls._autodiff.systems import as_truncated, system_of
from gpulls._core.arrays import Array, device_of, move_axis, namespace
from gpulls._core.checks import check_rcond
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._fitting.basisfit import ROLES, BasisfitResult, Fits, checked_values, fit_values
from gpulls._fitting.curves import shaped_for
from gpulls._intake import series
from gpulls._intake.pairing.axes import Arguments
from gpulls._intake.points import read_points
from gpulls._intake.problems import batch_from_arguments
from gpulls._portable.elementary import keep


def _basisfit(
    a: Array, b: Array, weights: Array, ridge: Array, epsilon: float, **options: Any
) -> tuple[Array, ...]:
    xp, precision = namespace(a), precision_of(b) | Precision(False, precision_of(a).complex)
    with home_of({"a": a}).activate():
        like = xp.broadcast_to(
            xp.zeros((), dtype=precision.dtype(xp), device=device_of(a)), a.shape
        )
    given = like, b, weights, ridge, options["nan_policy"], -1
    batch, outputs = batch_from_arguments(*given, fields=Fits.fields, roles=ROLES, factors=(a,))
    shared = math.prod(a.shape[:-2]) == 1
    options["rcond"] = check_rcond(options["rcond"])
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
    f"a(m,n), {ROWS} -> coef(n), rss(), rank(), n_obs(), status(), wide(p)",
    _basisfit,
    model=_model,
)


def _coordinates(framework: Framework, arguments: Arguments) -> list[Array]:
    """The points as numbers, of one shape, with the batch axes first. NumPy's, if all were."""
    if (fit := arguments.get("self")) is None:
        points = tuple(point.filled() for point in read_points(arguments["t"]))
        lined = series.as_systems(points, arguments["y"], 1, arguments["axis"])[3]
    else:
        points = tuple(point.filled() for point in read_points(arguments["t"], fit._scales))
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


def callback_points(framework: Framework, arguments: Arguments) -> list[Array]:
    """What the functions are called with. Another point stands in for one with NaN, which would
    reach the gradient of a parameter in them."""
    coordinates = _coordinates(framework, arguments)
    xp = namespace(coordinates[0])
    flat = [xp.reshape(x, (-1,)) for x in coordinates]
    if not (known := ~_unknown(flat)).shape[0]:
        return flat
    first = xp.argmax(xp.astype(known, xp.int8), axis=0, keepdims=True)
    return [xp.where(known, x, xp.take(keep(xp, known, x), first)) for x in flat]


def _matrices(framework: Framework, values: Sequence[Any], arguments: Arguments) -> Array:
    """The design matrices, from the values of the functions at the `callback_points`."""
    unknown = _unknown(_coordinates(framework, arguments))
    columns = [checked_values(k, x, math.prod(unknown.shape)) for k, x in enumerate(values)]
    precision = functools.reduce(operator.or_, map(precision_of, columns), DOUBLE)
    if all(namespace(x) is np for x in (unknown, *columns)):
        xp, columns = np, [np.asarray(x, precision.dtype(np)) for x in columns]
    else:
        xp, unknown = framework.xp, framework.array(unknown)
        columns = [framework.array(x, precision) for x in columns]
    shaped = (xp.reshape(x, unknown.shape) if x.ndim else x for x in columns)
    return xp.stack([xp.where(unknown, math.nan, x) for x in shaped], axis=-1)


def traced_basisfit(framework: Framework, values: Sequence[Any], **given: Any) -> BasisfitResult:
    """The fit, given the `values` of the functions. The result does not hold the functions yet."""
    points, a = read_points(given["t"]), _matrices(framework, values, given)
    like, y, axis, _ = series.as_systems(points, given["y"], len(values), given["axis"])
    rest = given["weights"], given["ridge"], given["nan_policy"], axis
    problems = line_up(framework, like, y, *rest, series.SERIES, (a,))
    coef, *fields, wide = _BASISFIT(
        framework,
        problems.arrays | {"a": problems.factors[0]},
        epsilon=max(precision_of(x).epsilon for x in (a, *(point.values for point in points))),
        **{name: given[name] for name in ("rcond", "nan_policy", "device")},
    ).values()
    wide = problems.placed(wide) if wide.shape[-1] else None
    scales = tuple(point.scale for point in points)
    return BasisfitResult._make(problems.placed(coef), *fields, problems.axis, scales, (), wide)


def traced_predict(framework: Framework, values: Sequence[Any], **given: Any) -> Array:
    fit, a = given["self"], framework.array(_matrices(framework, values, given))
    coef, last = framework.array(fit.coef if fit._wide is None else fit._wide), fit.status.ndim
    found = predicted(framework, a, move_axis(coef, fit._axis, last))
    found = move_axis(framework.array(found, precision_of(fit.coef)), last, fit._axis)
    return shaped_for(read_points(given["t"], fit._scales), found, fit._axis)
