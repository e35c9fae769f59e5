"""The derivatives of fits within limits: those of least squares on the face where x lies.

An entry that is at a bound follows that bound, and an inequality that holds x is an equality.
"""

from collections.abc import Collection

from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import cancelled
from gpulls._linalg.derivatives.lstsq import given_system
from gpulls._linalg.derivatives.systems import TracedSystem, identity, joined
from gpulls._pipeline.frameworks.arguments import only_finite
from gpulls._pipeline.frameworks.operators import Arrays, Point
from gpulls._pipeline.frameworks.products import times
from gpulls._portable.elementary import keep, nonzero_or_one


def within_limits(point: Point, wanted: Collection[str]) -> Arrays:
    """The model of `nnls` and `constrained_lstsq`, as the change from the x that they found."""
    framework, system, xp = point.framework, given_system(point), point.framework.xp
    m, precision = system.b.shape[-1], precision_of(point.found["x"])
    given = {name: framework.array(x, precision) for name, x in point.given.items()}
    x = found = only_finite(framework, point.found["x"])[0]
    is_held = found == 0 if "lower" not in given else xp.zeros_like(found, dtype=xp.bool)
    pull = None
    if (l1 := given.get("l1")) is not None:
        is_held, slope = (found == 0) & (l1 > 0), keep(xp, xp.isfinite(l1), l1) / 2
        pull = xp.where(found > 0, -slope, slope)
        pull = pull if system.unit is None else pull / system.unit / system.unit
    for bound in (given[name] for name in ("upper", "lower") if name in given):
        x, is_held = xp.where(found == bound, bound, x), is_held | (found == bound)
    if (penalty := given.get("penalty")) is not None and system.ridge is not None:
        rows, weight = only_finite(framework, penalty)[0], system.ridge[..., None]
        system = system._replace(ridge=None).with_more(rows, weight)
    if constraints := _active(point, given, found):
        system = system.with_ridge_as_rows()
        change, r = _along_constraints(system, *constraints, x, is_held, pull)
    else:
        change, r = _along_bounds(system, x, is_held, pull)
    return {"x": x + change, "rss": system.rss(r[..., :m]) if "rss" in wanted else None}


def _along_bounds(
    system: TracedSystem, x: Array, is_held: Array, pull: Array | None
) -> tuple[Array, Array]:
    """The change of x, and the residual. A row of its own holds each change that must be 0."""
    xp, b = system.framework.xp, system.b - times(system.framework, system.a, x)
    if system.ridge is not None:
        pull = (0 if pull is None else pull) - system.ridge[..., None] * x
    free = system._replace(a=keep(xp, ~is_held[..., None, :], system.a), b=b)
    free = free.with_rows(xp.astype(is_held, x.dtype), None)
    found = free.solve(free.b, None if pull is None else keep(xp, ~is_held, pull))
    return keep(xp, ~is_held, found["x"]), found["r"]


def _active(point: Point, given: Arrays, x: Array) -> tuple[Array, Array] | None:
    """The equalities, and the inequalities with zeros for those that x does not reach."""
    framework, xp, parts = point.framework, point.framework.xp, []
    for names in ("cd", "gh"):
        c, d = map(given.get, names)
        if c is None or not c.shape[-2]:
            continue
        c, holds = only_finite(framework, c)[0], xp.isfinite(d)
        if names == "gh":
            g, h = framework.constant(c), framework.constant(d)
            # Terms that should all be 0 have the rounding of the other entries of x.
            slight = 16 * DOUBLE.epsilon * xp.max(xp.abs(x), axis=-1, keepdims=True)
            sizes = cancelled(precision_of(x).epsilon) * xp.abs(x) + slight
            holds = holds & (h - times(framework, g, x) <= times(framework, xp.abs(g), sizes))
        parts.append((keep(xp, holds[..., None], c), keep(xp, holds, d)))
    if len(parts) < 2:
        return parts[0] if parts else None
    return joined(xp, parts[0][0], parts[1][0], 2), joined(xp, parts[0][1], parts[1][1], 1)


def _along_constraints(
    system: TracedSystem, c: Array, d: Array, x: Array, is_held: Array, pull: Array | None
) -> tuple[Array, Array]:
    """The same by the null-space method, in units in which the columns have the norm 1.

    The change is the least that meets the constraints, plus a projection onto their null space.
    """
    framework, xp = system.framework, system.framework.xp
    a = framework.constant(system.a)
    if system.weights is not None:
        a = xp.sqrt(framework.constant(system.weights))[..., None] * a
    unit = keep(xp, ~is_held, 1 / nonzero_or_one(xp, xp.linalg.vector_norm(a, axis=-2)))
    rows = c * unit[..., None, :]
    sizes = nonzero_or_one(xp, xp.max(xp.abs(framework.constant(rows)), axis=-1))
    rows, misses = rows / sizes[..., None], (d - times(framework, c, x)) / sizes
    options = system.options | {"epsilon": precision_of(x).epsilon}
    held = TracedSystem(framework, rows, misses, None, None, None, options)
    least = unit * held.solve(misses)["x"]
    across = held.for_many().solve(rows.mT)["x"]  # the projector onto their row space
    across = across + keep(xp, is_held[..., None, :], identity(xp, rows))
    along = unit[..., None] * (identity(xp, rows) - across)
    b = system.b - times(framework, system.a, x + least)
    free = system._replace(a=framework.matmul(system.a, along), b=b).with_more(across, None)
    found = free.solve(free.b, None if pull is None else times(framework, along.mT, pull))
    return least + times(framework, along, found["x"]), found["r"]
