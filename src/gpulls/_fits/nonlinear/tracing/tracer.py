"""Runs a model on stand-ins, once for each way through its `if`s."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._fits.nonlinear.model import one_at_a_time
from gpulls._fits.nonlinear.parameters import Binding, Function
from gpulls._fits.nonlinear.points import Form
from gpulls._fits.nonlinear.tracing.graph import Graph, Node, UntraceableError
from gpulls._fits.nonlinear.tracing.schedule import Trace, scheduled
from gpulls._fits.nonlinear.tracing.stand_in import Run, Traced

_MOST_RUNS = 256


def _points(run: Run, form: Form, t: Sequence[Array | None], m: int) -> Any:
    """Those that all series share stay real arrays, so the model may do anything with them."""
    if all(x is not None for x in t):
        return form.for_each([np.reshape(x, (1, m)) for x in t])(0)  # type: ignore[arg-type]
    shape = form.mesh or (m,)
    each = tuple(
        Traced(run, run.graph.leaf("points", i), shape) if x is None else x.reshape(shape).copy()
        for i, x in enumerate(t)
    )
    return each if len(each) > 1 else each[0]


def _flat_node(found: Any, m: int) -> Node:
    found = found.item() if type(found) is np.ndarray and not found.ndim else found
    if not isinstance(found, Traced):
        raise UntraceableError(
            f"returns a {type(found).__name__}, and no formula in its parameters"
        )
    if found.size != 1 and (found.size != m or (found.ndim > 1 and max(found.shape) == m)):
        raise UntraceableError(f"gives shape {found.shape} for {m} values")
    return found.ravel().node if found.ndim > 1 else found.node


def traced(
    f: Function, binding: Binding, form: Form, t: Sequence[Array | None], n: int, m: int
) -> Trace | str:
    """`t` has None for a coordinate that differs from series to series. If the model cannot be
    traced, this gives the reason."""
    graph, function, runs = Graph(), binding.bound(f), iter(range(_MOST_RUNS))

    def explored(given: tuple[bool, ...]) -> Node:
        if next(runs, None) is None:
            raise UntraceableError("makes too many choices by its parameters")
        run = Run(graph, given)
        values = [Traced(run, graph.leaf("parameter", j)) for j in range(n)]
        values += [Traced(run, graph.leaf("constant", i)) for i in range(binding.constants)]
        node = _flat_node(function(_points(run, form, t, m), *values), m)
        for i, condition in reversed(list(enumerate(run.choices))[len(given) :]):
            other = explored((*list(run.choices.values())[:i], False))
            node = graph.merged(condition, node, other)
        return node

    try:
        with one_at_a_time(), np.errstate(all="ignore"):
            return scheduled(graph, explored(()), n, binding.constants, m)
    except MemoryError:
        raise
    except Exception as error:  # NumPy may have wrapped ours
        ours = next((x for x in (error, error.__cause__) if isinstance(x, UntraceableError)), None)
        return f"the model {ours or f'raises {error!r} when its parameters are stand-ins'}"
