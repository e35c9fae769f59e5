"""The derivatives of `pinv`, `project` and `projector`, which hold at constant rank."""

from collections.abc import Collection
from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.options import options
from gpulls._core.precision import precision_of
from gpulls._linalg.derivatives.systems import TracedSystem, as_truncated, identity, system_of
from gpulls._linalg.rank import matrix_rank
from gpulls._pipeline.frameworks.arguments import only_finite
from gpulls._pipeline.frameworks.operators import Arrays, Operator, Point
from gpulls._portable.elementary import conj


def _rank(a: Array, **settings: Any) -> tuple[Array]:
    with options(progress=False):
        return (matrix_rank(a, **settings),)


_RANK = Operator("rank", "a(m,n) -> rank()", _rank)


def _system(point: Point, more_axes: int) -> TracedSystem:
    """With no right-hand side, and so many more batch axes for those."""
    framework, a, spare, rank = point.framework, point.given["a"], (None,) * more_axes, None
    if point.options["rcond"]:  # no other derivative needs the rank
        settings = {name: point.options[name] for name in ("rcond", "device")}
        matrices = {"a": framework.constant(framework.array(a))}
        rank = _RANK(framework, matrices, **settings)["rank"][(..., *spare)]
    b = np.zeros((1,) * (a.ndim - 2 + more_axes) + (a.shape[-2],), np.float32)
    given = {"b": b, "weights": None, "ridge": None}
    point = point._replace(given=given, found={**point.found, "rank": rank})
    matrices = a[(..., *spare, slice(None), slice(None))]
    precision = precision_of(point.found["x"])
    return as_truncated(point, system_of(point, matrices, precision, precision_of(a).epsilon))


def _unit_vectors(system: TracedSystem, like: Array) -> Array:
    """One for each column of `like`, along the last batch axis."""
    return identity(system.framework.xp, like)[(*(None,) * (system.a.ndim - 3), ...)]


def _projected(point: Point, system: TracedSystem, v: Array) -> Array:
    outside = system.solve(None, v)["null"] if point.options["of_rows"] else system.solve(v)["r"]
    return outside if point.options["complement"] else v - outside


def pinv_model(point: Point, _: Collection[str]) -> Arrays:
    """A⁺ = (A·N⁺)ᴴ."""
    system = _system(point, 1)
    x = -conj(point.framework.xp, system.solve(None, _unit_vectors(system, system.a))["r"])
    return {"x": x if system.unit is None else x / system.unit}


def project_model(point: Point, _: Collection[str]) -> Arrays:
    framework, system = point.framework, _system(point, 0)
    v = only_finite(framework, framework.array(point.given["b"], precision_of(system.a)))[0]
    return {"x": _projected(point, system, v)}


def projector_model(point: Point, _: Collection[str]) -> Arrays:
    system = _system(point, 1)
    units = _unit_vectors(system, system.a if point.options["of_rows"] else system.a.mT)
    return {"x": _projected(point, system, units).mT}
