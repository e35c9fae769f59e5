"""`smooth` in a framework."""

import math
from collections.abc import Collection
from typing import Any

from gpulls._autodiff.arguments import line_up
from gpulls._autodiff.frameworks.operators import Arrays, Framework, Operator, Point
from gpulls._autodiff.points import split
from gpulls._autodiff.whittaker import WHITTAKER
from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._intake.series import as_systems
from gpulls._portable.elementary import keep, real
from gpulls._signal.gcv import log_bounds
from gpulls._signal.smooth import ROLES, SmoothResult, read_arguments, smooth


def _smooth(t: Array, y: Array, lam: Array, scale: list[Any], **rest: Any) -> tuple[Array, ...]:
    t = None if t is None else Contents(t, None, Scale(*scale))
    found = smooth(y, "gcv" if lam is None else lam, t=t, **rest)
    return found.values, found.lam, found.status


def _model(point: Point, _: Collection[str]) -> Arrays:
    framework, given, options = point.framework, point.given, point.options
    xp, t, scale = framework.xp, given["t"], Scale(*options["scale"])
    y = framework.array(given["y"], precision_of(given["y"]) | DOUBLE)
    weights = framework.array(given["weights"], DOUBLE)
    if weights is None:
        weights = xp.ones_like(real(xp, y[(slice(1),) * (y.ndim - 1)]))
    weights = keep(xp, (weights >= 0) & (weights < math.inf), weights)
    if framework.may_lack_numbers(y):
        y, weights = (keep(xp, xp.isfinite(y), x) for x in (y, weights))
    if t is not None:
        high, low = split(framework, scale, t)
        t = high - high[..., :1]
        t = (t if low is None else t + (low - low[..., :1])) / scale.one
    lam = (
        _chosen(point, t, weights)
        if given["lam"] is None
        else framework.array(given["lam"], DOUBLE)
    )
    arrays = {"t": t, "y": y, "weights": weights, "lam": lam}
    z = WHITTAKER(framework, arrays, order=options["order"], device=options["device"])["z"]
    return {"values": z, "lam": lam}


def _chosen(point: Point, t: Array | None, weights: Array) -> Array:
    """The `lam` of "gcv" is a point of a grid, whose ends move with the weights and the steps."""
    framework, lam, order = point.framework, point.found["lam"], point.options["order"]
    xp, known = framework.xp, framework.xp.isfinite(lam)
    lam = xp.where(known, lam, 1.0)
    if {"t", "weights"}.isdisjoint(point.moving):
        return lam
    steps = xp.ones_like(weights[..., 1:]) if t is None else t[..., 1:] - t[..., :-1]
    weights = xp.where(known[..., None], weights, 1.0)
    low, high = log_bounds(xp, steps, None if point.given["weights"] is None else weights, order)
    share = framework.constant((xp.log(lam) - low) / (high - low))
    moved = low + share * (high - low)
    return lam * xp.exp(moved - framework.constant(moved))


_SMOOTH = Operator(
    "smooth", "t(m), y(m), weights(m), lam() -> values(m), lam(), status()", _smooth, model=_model
)


def traced_smooth(
    framework: Framework, y: Any, lam: Any, order: int, t: Any, weights: Any, axis: int, device: Any
) -> SmoothResult:
    order, by_gcv, y, axis, points = read_arguments(y, lam, order, t, axis)
    a, y, axis, factors = as_systems(points, y, order, axis)
    given = a, y, weights, None if by_gcv else lam, "propagate", axis
    problems = line_up(framework, *given, ROLES, factors)
    _, y, weights, lam = problems.arrays.values()
    arrays = {
        "t": None if t is None else problems.factors[0],
        "y": y,
        "weights": weights,
        "lam": lam,
    }
    found = _SMOOTH(framework, arrays, order=order, scale=points[0].scale, device=device)
    result = SmoothResult(problems.placed(found["values"]), found["lam"], found["status"])
    return result._ending_in(problems.trailing)
