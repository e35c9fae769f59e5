"""The derivatives of `smooth`."""

import math
from collections.abc import Collection

from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._fits.signal.gcv import log_bounds
from gpulls._fits.signal.whittaker_rule import WHITTAKER
from gpulls._intake.reading.scales import Scale
from gpulls._pipeline.frameworks.operators import Arrays, Point
from gpulls._pipeline.frameworks.points import split
from gpulls._portable.elementary import keep, real


def smoothing_model(point: Point, _: Collection[str]) -> Arrays:
    framework, given, options = point.framework, point.given, point.options
    xp, t = framework.xp, given["a"]
    y = framework.array(given["b"], precision_of(given["b"]) | DOUBLE)
    weights = framework.array(given["weights"], DOUBLE)
    if weights is None:
        weights = xp.ones_like(real(xp, y[(slice(1),) * (y.ndim - 1)]))
    weights = keep(xp, (weights >= 0) & (weights < math.inf), weights)
    if framework.may_lack_numbers(y):
        y, weights = (keep(xp, xp.isfinite(y), x) for x in (y, weights))
    if t is not None:
        high, low = split(framework, scale := Scale(*options["design"]["scale"]), t)
        t = high - high[..., :1]
        t = (t if low is None else t + (low - low[..., :1])) / scale.one
    lam = (
        _chosen(point, t, weights)
        if given["ridge"] is None
        else framework.array(given["ridge"], DOUBLE)
    )
    arrays = {"t": t, "y": y, "weights": weights, "lam": lam}
    z = WHITTAKER(framework, arrays, order=options["n"], device=options["device"])["z"]
    return {"values": z, "lam": lam}


def _chosen(point: Point, t: Array | None, weights: Array) -> Array:
    """The `lam` of "gcv" is a point of a grid, whose ends move with the weights and the steps."""
    framework, lam, order = point.framework, point.found["lam"], point.options["n"]
    xp, known = framework.xp, framework.xp.isfinite(lam)
    lam = xp.where(known, lam, 1.0)
    if {"a", "weights"}.isdisjoint(point.moving):
        return lam
    steps = xp.ones_like(weights[..., 1:]) if t is None else t[..., 1:] - t[..., :-1]
    weights = xp.where(known[..., None], weights, 1.0)
    low, high = log_bounds(xp, steps, None if point.given["weights"] is None else weights, order)
    share = framework.constant((xp.log(lam) - low) / (high - low))
    moved = low + share * (high - low)
    return lam * xp.exp(moved - framework.constant(moved))
