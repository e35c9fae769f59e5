"""`pinv`, `project` and `projector` in a framework. Their derivatives hold at constant rank."""

from collections.abc import Collection
from typing import Any

import numpy as np

from gpulls._autodiff.arguments import line_up, only_finite
from gpulls._autodiff.frameworks.operators import Arrays, Framework, Operator, Point
from gpulls._autodiff.systems import System, as_truncated, identity, system_of
from gpulls._core.arrays import Array, namespace
from gpulls._core.precision import precision_of
from gpulls._intake.arguments import read_argument
from gpulls._intake.shapes import check_matrices
from gpulls._linalg.pinv import matrix_rank, pinv
from gpulls._linalg.subspaces import COMPLEMENTS, OF_ROWS, project, projector, roles_for
from gpulls._portable.elementary import conj


def _with_rank(x: Array, a: Array, rcond: float | None, device: str | None) -> tuple[Array, Array]:
    """Only a derivative under `rcond` needs the rank."""
    if rcond:
        return x, matrix_rank(a, rcond=rcond, device=device)
    xp = namespace(a)
    return x, xp.astype(xp.sum(a[..., :0, :0] != 0, axis=(-2, -1)), xp.int32)


def _system(point: Point, more_axes: int) -> System:
    """With no right-hand side, and so many more batch axes for those."""
    a, spare = point.given["a"], (None,) * more_axes
    b = np.zeros((1,) * (a.ndim - 2 + more_axes) + (a.shape[-2],), np.float32)
    point = point._replace(
        given={"b": b, "weights": None, "ridge": None},
        found={**point.found, "rank": point.found["rank"][(..., *spare)]},
        options={**point.options, "nan_policy": "propagate"},
    )
    matrices = a[(..., *spare, slice(None), slice(None))]
    precision = precision_of(point.found["x"])
    return as_truncated(point, system_of(point, matrices, precision, precision_of(a).epsilon))


def _unit_vectors(system: System, like: Array) -> Array:
    """One for each column of `like`, along the last batch axis."""
    return identity(system.framework.xp, like)[(*(None,) * (system.a.ndim - 3), ...)]


def _projected(system: System, v: Array, onto: str) -> Array:
    outside = system.solve(None, v)["null"] if onto in OF_ROWS else system.solve(v)["r"]
    return outside if onto in COMPLEMENTS else v - outside


def _pinv(a: Array, **options: Any) -> tuple[Array, Array]:
    return _with_rank(pinv(a, **options), a, **options)


def _pinv_model(point: Point, _: Collection[str]) -> Arrays:
    """A⁺ = (A·N⁺)ᴴ."""
    system = _system(point, 1)
    x = -conj(point.framework.xp, system.solve(None, _unit_vectors(system, system.a))["r"])
    return {"x": x if system.unit is None else x / system.unit}


def _project(a: Array, b: Array, onto: Any, **options: Any) -> tuple[Array, Array]:
    return _with_rank(project(a, b, onto=onto, axis=-1, **options), a, **options)


def _project_model(point: Point, _: Collection[str]) -> Arrays:
    framework, system = point.framework, _system(point, 0)
    v = only_finite(framework, framework.array(point.given["b"], precision_of(system.a)))[0]
    return {"x": _projected(system, v, point.options["onto"])}


def _projector(a: Array, onto: Any, **options: Any) -> tuple[Array, Array]:
    return _with_rank(projector(a, onto=onto, **options), a, **options)


def _projector_model(point: Point, _: Collection[str]) -> Arrays:
    system, onto = _system(point, 1), point.options["onto"]
    units = _unit_vectors(system, system.a if onto in OF_ROWS else system.a.mT)
    return {"x": _projected(system, units, onto).mT}


_PINV = Operator("pinv", "a(m,n) -> x(n,m), rank()", _pinv, model=_pinv_model)
# By whether the space is one of the rows, whose vectors have n entries.
_PROJECT = [
    Operator(f"project_{k}", f"a(m,n), b({k}) -> x({k}), rank()", _project, model=_project_model)
    for k in "mn"
]
_PROJECTOR = [
    Operator(f"projector_{k}", f"a(m,n) -> x({k},{k}), rank()", _projector, model=_projector_model)
    for k in "mn"
]


def _matrices(a: Any) -> Array:
    """A row with a masked entry counts as zeros."""
    values, mask, spelling = read_argument("a", a)
    check_matrices("a", tuple(values.shape), spelling, False)
    return values if mask is None else np.where(mask.any(axis=-1, keepdims=True), 0, values)


def traced_pinv(framework: Framework, a: Any, **options: Any) -> Array:
    return _PINV(framework, {"a": _matrices(a)}, **options)["x"]


def traced_projector(framework: Framework, a: Any, **options: Any) -> Array:
    return _PROJECTOR[options["onto"] in OF_ROWS](framework, {"a": _matrices(a)}, **options)["x"]


def traced_project(framework: Framework, a: Any, v: Any, axis: int | None, **options: Any) -> Array:
    roles = roles_for(onto := options["onto"])
    problems = line_up(framework, _matrices(a), v, None, None, "propagate", axis, roles)
    return problems.placed(_PROJECT[onto in OF_ROWS](framework, problems.arrays, **options)["x"])
