"""The derivatives of the rolling fits, for which each window is a problem of its own."""

import math
from collections.abc import Collection
from typing import cast

import numpy as np

from gpulls._core.arrays import Array, Namespace, move_axis
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._fits.centring import with_column
from gpulls._fits.regression.answers import with_level
from gpulls._fits.rolling.runs import MOST_HALFLIVES, elapsed, is_outside
from gpulls._fits.rolling.spans import Rolling
from gpulls._intake.reading.scales import Contents
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import Fit, Found
from gpulls._pipeline.frameworks.arguments import line_up, predicted
from gpulls._pipeline.frameworks.operators import Arrays, Formulas, Framework, Point
from gpulls._pipeline.layers import clock_of
from gpulls._portable.elementary import arange, keep
from gpulls._portable.scaling import clamp


def _by_rows(xp: Namespace, b: Array, window: float | None) -> tuple[Array, Array, Array]:
    """For each window: some rows, which of them it has, and their ages."""
    ends = arange(xp, m := b.shape[-1], like=b)[:, None]
    rows = ends.mT  # which the windows share, if they all start at the first
    if window is not None and window < m:
        rows = ends - arange(xp, int(window), like=ends)[None, :]
    is_inside = ((rows >= 0) & (rows <= ends))[(*(None,) * (b.ndim - 1), ...)]
    return keep(xp, rows > 0, rows), is_inside, xp.abs(ends - rows)


def _by_time(clock: Contents, span: float | None) -> tuple[Array, Array, Array]:
    """The same, on the host."""
    times, m, length = clock.values, clock.values.shape[-1], 1
    while length < m and not (
        span and is_outside(times[..., :-length], times[..., length:], span).all()
    ):
        length += -(-length // 4)
    rows = np.arange(m)[:, None] - np.arange(min(length, m))
    then, now = times[..., np.maximum(rows, 0)], times[..., None]
    is_inside = (rows >= 0) & ~(is_outside(then, now, span) if span else np.zeros(then.shape, bool))
    return np.maximum(rows, 0), is_inside, elapsed(then, now).astype(float)


def by_windows(model: Formulas) -> Formulas:
    """The same model, with one more batch axis for the windows."""

    def windowed(point: Point, wanted: Collection[str]) -> Arrays:
        framework, clock = point.framework, point.options.get("clock")
        xp, given = framework.xp, {name: framework.array(x) for name, x in point.given.items()}
        axis, clock = given["b"].ndim - 1, clock and clock_of(clock, given["b"].ndim)
        window, halflife = Rolling(*point.options["rolling"]).spans(clock)
        found = _by_time(clock, window) if clock else _by_rows(xp, given["b"], window)
        rows, is_inside = map(framework.array, found[:2])

        def gathered(x: Array) -> Array:
            taken = xp.take(x, xp.reshape(rows, (-1,)), axis=axis)
            return xp.reshape(taken, (*x.shape[:axis], *rows.shape, *x.shape[axis + 1 :]))

        precision = precision_of(point.found["rss"]) | (
            DOUBLE if halflife else precision_of(given["b"]).real
        )
        weights, decays = framework.array(is_inside, precision), None
        if halflife:
            ages = clamp(xp, framework.array(found[2], precision) / halflife, MOST_HALFLIVES)
            weights = weights * (decays := xp.exp(ages * -math.log(2)))
        if given["weights"] is not None:
            weights = weights * keep(xp, is_inside, gathered(given["weights"]))
        own = {"a": gathered(given["a"]), "b": gathered(given["b"]), "weights": weights}
        return model(point._replace(given=given | own | {"decays": decays}), wanted)

    return windowed


def traced_residuals(framework: Framework, found: Found, request: Request) -> Found:
    """Those of residuals.py, if they are asked for."""
    if not request.options["residuals"]:
        return {}
    xp, inputs = framework.xp, line_up(framework, *cast(Fit, request.declared).systems(request))
    a, b = (framework.array(inputs.arrays[name], precision_of(found["coef"])) for name in "ab")
    coef, level = (move_axis(found[name], inputs.axis, b.ndim - 1) for name in ("coef", "level"))
    coef = with_level(xp, coef, level if request.design.origins else None)
    rows = (with_column(a, 1, True) if request.options["intercept"] else a)[..., None, :]
    before = xp.concat([xp.full_like(coef[..., :1, :], math.nan), coef[..., :-1, :]], axis=-2)
    if (weights := framework.array(inputs.arrays["weights"])) is not None:
        b = xp.where(weights != 0, b, math.nan)
    own = {"residuals": coef, "forecast_errors": before}
    return {
        name: inputs.placed(b - predicted(framework, rows, x)[..., 0]) for name, x in own.items()
    }
