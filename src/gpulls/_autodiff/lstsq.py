"""`lstsq` and `nnls` in a framework."""

from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from gpulls._autodiff.arguments import line_up
from gpulls._autodiff.frameworks.operators import Arrays, Framework, Operator, Options, Point
from gpulls._autodiff.systems import System, as_truncated, system_of
from gpulls._core.arrays import Array
from gpulls._core.precision import precision_of
from gpulls._fitting.constrained.nnls import NNLSResult, nnls
from gpulls._linalg.gradient import Gradients, plain_gradients
from gpulls._linalg.lstsq import lstsq
from gpulls._linalg.result import LstsqResult
from gpulls._portable.elementary import keep


def _system(point: Point) -> System:
    a = point.given["a"]
    return system_of(point, a, precision_of(point.found["x"]), precision_of(a).epsilon)


def answers(point: Point, system: System, wanted: Collection[str]) -> Arrays:
    """`x`, and `rss` if it is wanted."""
    found, m = system.solve(system.b), point.given["b"].shape[-1]
    return {"x": found["x"], "rss": system.rss(found["r"][..., :m]) if "rss" in wanted else None}


def _lstsq(**arguments: Any) -> tuple[Array, ...]:
    found = lstsq(**arguments, axis=-1)
    return found.x, found.rss, found.rank, found.n_obs, found.status


def _lstsq_model(point: Point, wanted: Collection[str]) -> Arrays:
    return answers(point, as_truncated(point, _system(point)), wanted)


def _lstsq_shortcut(
    given: Arrays, found: Arrays, seeds: Arrays, options: Options, moving: Collection[str]
) -> Gradients | None:
    zero, x = np.zeros((), np.float32), found["x"]
    of_x = seeds.get("x", np.broadcast_to(zero, (*(1,) * (x.ndim - 1), x.shape[-1])))
    of_rss = seeds.get("rss", np.broadcast_to(zero, (1,) * (x.ndim - 1)))
    settings = (options[name] for name in ("nan_policy", "rcond", "device"))
    return plain_gradients(given, (x, found["status"], of_x, of_rss), moving, *settings)


def _nnls(**arguments: Any) -> tuple[Array, ...]:
    found = nnls(**arguments, axis=-1)
    return found.x, found.rss, found.n_obs, found.status


def _nnls_model(point: Point, wanted: Collection[str]) -> Arrays:
    """Least squares on the active set. A row of its own holds each other coefficient at 0."""
    xp, system, free = point.framework.xp, _system(point), point.found["x"] > 0
    system = system._replace(a=keep(xp, free[..., None, :], system.a))
    return answers(point, system.with_rows(xp.astype(~free, system.a.dtype), None), wanted)


_Result = TypeVar("_Result", LstsqResult, NNLSResult)
ROWS = "b(m), weights(m), ridge()"
LSTSQ = Operator(
    "lstsq",
    f"a(m,n), {ROWS} -> x(n), rss(), rank(), n_obs(), status()",
    _lstsq,
    model=_lstsq_model,
    shortcut=_lstsq_shortcut,
)
_NNLS = Operator(
    "nnls", f"a(m,n), {ROWS} -> x(n), rss(), n_obs(), status()", _nnls, model=_nnls_model
)


def _solved(
    kind: type[_Result],
    operator: Operator,
    framework: Framework,
    a: Any,
    b: Any,
    weights: Any,
    ridge: Any,
    axis: int | None,
    **options: Any,
) -> _Result:
    problems = line_up(framework, a, b, weights, ridge, options["nan_policy"], axis)
    found = operator(framework, problems.arrays, **options)
    return kind(**{**found, "x": problems.placed(found["x"])})._ending_in(problems.trailing)


def traced_lstsq(framework: Framework, **arguments: Any) -> LstsqResult:
    return _solved(LstsqResult, LSTSQ, framework, **arguments)


def traced_nnls(framework: Framework, **arguments: Any) -> NNLSResult:
    return _solved(NNLSResult, _NNLS, framework, **arguments)
