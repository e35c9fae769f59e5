"""Runs a model on stand-ins, once for each way through its `if`s."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._fits.nonlinear.model import one_at_a_time
from gpulls._fits.nonlinear.parameters import Binding, Function
from gpulls._fits.nonlinear.points import Form
from gpulls._fits.nonlinear.tracing.graph import ModelGraph, Node, UntraceableError
from gpulls._fits.nonlinear.tracing.schedule import Trace, scheduled
from gpulls._fits.nonlinear.tracing.stand_in import ModelRun, Traced

_MOST_RUNS = 256


def _points(run: ModelRun, form: Form, t: Sequence[Array | None], m: int) -> Any:
    """Those that all series share stay real arrays, so the model may do anything with them."""
    if all(x is not None for x in t):
        return form.for_each([np.reshape(x, (1, m)) for x in t])(0)  # type: ignore[arg-type]
    shape = form.mesh or (m,)
    each = tuple(
        Traced(run, run.graph.leaf("points", i), shape) if x is None else x.reshape(shape).copy()
        for i, x in enumerate(t)
    )
    return each if len(each) > 1 else each[0]


def _flat_node(run: ModelRun, given: Any, m: int) -> Node:
    if type(given) is not Traced and np.asarray(given).dtype == object and np.ndim(given):
        raise UntraceableError("works out its values one by one")
    found = Traced(run, run.graph.one).read(given)  # one side of an `if` may give plain values
    if found.size != 1 and (found.size != m or (found.ndim > 1 and max(found.shape) == m)):
        raise UntraceableError(f"gives shape {found.shape} for {m} values")
    return found.ravel().node if found.ndim > 1 else found.node


def traced(
    f: Function, binding: Binding, form: Form, t: Sequence[Array | None], n: int, m: int
) -> Trace | str:
    """`t` has None for a coordinate that differs from series to series. If the model cannot be
    traced, this gives the reason."""
    graph, function, runs = ModelGraph(), binding.bound(f), iter(range(_MOST_RUNS))

    def called(run: ModelRun) -> Node | None:
        """None if the model raises on this side of an `if`, where a step then fails."""
        if next(runs, None) is None:
            raise UntraceableError("makes too many choices by its parameters")
        values = [Traced(run, graph.leaf("parameter", j)) for j in range(n)]
        values += [Traced(run, graph.leaf("constant", i)) for i in range(binding.constants)]
        try:
            return _flat_node(run, function(_points(run, form, t, m), *values), m)
        except (ValueError, AssertionError, ArithmeticError) as error:
            if not run.choices or error.__cause__:
                raise
            return None
        finally:
            run.is_over = True

    def explored(given: tuple[bool, ...]) -> Node | None:
        node = called(run := ModelRun(graph, given))
        for i, condition in reversed(list(enumerate(run.choices))[len(given) :]):
            other = explored((*list(run.choices.values())[:i], False))
            if node and other:
                node = graph.merged(condition, node, other)
            elif sound := node or other:
                sides = (graph.one if x else graph.data(math.nan) for x in (node, other))
                node = graph.apply("multiply", graph.apply("where", condition, *sides), sound)
        return node

    try:
        with one_at_a_time(), np.errstate(all="ignore"):
            if not ((root := explored(())) and root.is_fitted):
                raise UntraceableError("returns no formula in its parameters")
            return scheduled(graph, root, n, binding.constants, m)
    except MemoryError:
        raise
    except Exception as error:  # NumPy may have wrapped ours
        ours = next((x for x in (error, error.__cause__) if isinstance(x, UntraceableError)), None)
        return f"the model {ours or f'raises {error!r} when its parameters are stand-ins'}"
