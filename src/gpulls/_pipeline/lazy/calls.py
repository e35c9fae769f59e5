"""A call on Dask arrays: its arguments are checked now, by a rehearsal, and its work is left."""

import contextlib
import copy
import math
from typing import Any

import numpy as np

from gpulls._core.arrays import Array, is_dask_array, namespace
from gpulls._core.options import rehearsal
from gpulls._core.records.result import Result
from gpulls._core.signature import OWNER
from gpulls._intake.pairing.axes import Axes
from gpulls._pipeline.declaration import Request, Stage
from gpulls._pipeline.lazy.blocks import Labelled, block_bytes, grid_of
from gpulls._pipeline.lazy.graph import Graph
from gpulls._pipeline.trees import Path, arrays_in, map_arrays, name_of

# A block of fewer rows, or of fewer for each column, is cheaper to move than to reduce.
_FEWEST_ROWS, _ROWS_PER_COLUMN = 64, 4


def call_lazily(request: Request, below: Stage) -> Any:
    declared, request = request.declared, _snapshot(request.with_all_read())
    _check_types(request)
    try:
        axes = Axes.of(declared.signature, request.operands, request.axis)
        axes = axes if declared.may_cut else Axes(0, 0)
        arrays = _labelled(request, axes)
        grid_of([*arrays.values()], axes.ndim)
        sample = _rehearse(below, request, {at: _first_problem(x) for at, x in arrays.items()})
    except (IndexError, TypeError, ValueError) as error:
        with contextlib.suppress(MemoryError):
            try:
                _rehearse(below, request, {})
            except (TypeError, ValueError) as own:  # it names the caller's own shapes
                raise own from None
        raise error
    if (tall := declared.tall) and _is_tall(request, axes) and tall.applies(request):
        graph = Graph(request, _labelled(request, axes, with_rows=True), axes)
        return graph.unpack(graph.by_rows(tall), sample)
    graph = Graph(request, arrays, axes)
    return graph.unpack(graph.by_problems(below), sample)


def _snapshot(request: Request) -> Request:
    """What the caller may change before the tasks run, unless it is too large to copy."""

    def kept(path: Path, x: Any) -> Any:
        is_small = isinstance(x, np.ndarray) and x.nbytes <= block_bytes()
        return x.copy(order="K") if is_small and path[0] != OWNER else x

    # A function, even one with a state, is the caller's own.
    options = {
        name: copy.deepcopy(x) if isinstance(x, list) or hasattr(x, "shape") else x
        for name, x in request.options.items()
    }
    return request._replace(operands=map_arrays(kept, request.operands), options=options)


def _check_types(request: Request) -> None:
    matrix = request.declared.signature.matrix
    for path, x in arrays_in(request.operands).items():
        name = name_of(path)
        if is_dask_array(x) and math.isnan(x.size):
            raise ValueError(
                f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes()"
            )
        if is_dask_array(x) and x.dtype.kind in "Mm" and matrix and name == matrix.name:
            raise TypeError(f"{name} cannot be a Dask array of times; pass {name}.compute()")
        if not is_dask_array(x) and namespace(x) is not np:
            raise TypeError(
                f"{name} is a {type(x).__name__} beside Dask arrays; make it a NumPy array, or a "
                "Dask array too"
            )


def _labelled(request: Request, axes: Axes, with_rows: bool = False) -> dict[Path, Labelled]:
    """`with_rows` makes the rows one more axis of the grid."""
    found, owner = {}, request.operands.get(OWNER)
    for path, x in arrays_in(request.operands).items():
        entry = request.declared.signature.operands[str(path[0])]
        slots: Any = axes.slots(entry, x.ndim) if request.declared.may_cut else (None,) * x.ndim
        if owner is not None and entry.name == OWNER:
            slots = Axes(owner.status.ndim, owner._axis).of_output(x.ndim)
        if slots is None:
            raise ValueError(f"{entry.label} of shape {x.shape} has too many or too few axes")
        rows = {entry.core[0]: axes.ndim} if with_rows and entry.in_rows else {}
        found[path] = Labelled(x, tuple(at if type(at) is int else rows.get(at) for at in slots))
    return found


def _first_problem(x: Labelled) -> tuple[Any, ...]:
    return (*(slice(None if label is None else 1) for label in x.labels), ...)


def _rehearse(below: Stage, request: Request, parts: dict[Path, tuple[Any, ...]]) -> Any:
    """Misuse raises here. The answer has the right types and own axes, but no values."""

    def stand_in(path: Path, x: Array) -> Array:
        x = np.broadcast_to(np.zeros((), x.dtype), x.shape) if is_dask_array(x) else x
        return x[parts[path]] if path in parts else x

    with rehearsal():
        found = below(request._replace(operands=map_arrays(stand_in, request.operands)))
        return found._for_stacking() if isinstance(found, Result) else found


def _is_tall(request: Request, axes: Axes) -> bool:
    """Whether to reduce each block of rows where it lies, rather than to join them."""
    *_, m, n = map(int, next(iter(arrays_in(request.design).values())).shape)
    rows = [
        x.array.numblocks[x.labels.index(axes.ndim)]
        for x in _labelled(request, axes, with_rows=True).values()
        if is_dask_array(x.array) and axes.ndim in x.labels
    ]
    if (blocks := max(rows, default=1)) == 1 or n == 0:
        return False
    return m >= int(blocks) * max(_FEWEST_ROWS, _ROWS_PER_COLUMN * n) or 8 * m * n > block_bytes()
