"""The derivatives of the rolling fits, for which each window is a problem of its own."""

import math
from collections.abc import Collection

from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._fits.rolling.runs import MOST_HALFLIVES
from gpulls._pipeline.frameworks.operators import Arrays, Formulas, Point
from gpulls._portable.elementary import arange, keep
from gpulls._portable.scaling import clamp


def by_windows(model: Formulas) -> Formulas:
    """The same model, with one more batch axis for the windows."""

    def windowed(point: Point, wanted: Collection[str]) -> Arrays:
        framework, (window, _, halflife, *_) = point.framework, point.options["rolling"]
        xp, given = framework.xp, {name: framework.array(x) for name, x in point.given.items()}
        axis, m = given["b"].ndim - 1, given["b"].shape[-1]
        ends = arange(xp, m, like=given["b"])[:, None]
        rows = ends.mT  # which the windows share, if they all start at the first
        if window is not None and window < m:
            rows = ends - arange(xp, window, like=ends)[None, :]
        is_inside = ((rows >= 0) & (rows <= ends))[(*(None,) * axis, ...)]

        def gathered(x: Array) -> Array:
            found = xp.take(x, xp.reshape(keep(xp, rows > 0, rows), (-1,)), axis=axis)
            return xp.reshape(found, (*x.shape[:axis], *rows.shape, *x.shape[axis + 1 :]))

        precision = precision_of(point.found["rss"]) | (
            DOUBLE if halflife else precision_of(given["b"]).real
        )
        weights = framework.array(is_inside, precision)
        decays = None
        if halflife:
            ages = clamp(
                xp, framework.array(xp.abs(ends - rows), precision) / halflife, MOST_HALFLIVES
            )
            weights = weights * (decays := xp.exp(ages * -math.log(2)))
        if given["weights"] is not None:
            weights = weights * keep(xp, is_inside, gathered(given["weights"]))
        own = {"a": gathered(given["a"]), "b": gathered(given["b"]), "weights": weights}
        return model(point._replace(given=given | own | {"decays": decays}), wanted)

    return windowed
