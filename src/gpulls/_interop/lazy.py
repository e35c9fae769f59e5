"""A call on Dask arrays: its arguments are checked now, by a rehearsal, and its work is left."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpulls._core.arrays import Array, is_array, is_dask_array, namespace
from gpulls._core.options import rehearsal
from gpulls._core.records.result import Result
from gpulls._intake.arguments import read_argument
from gpulls._intake.pairing.axes import Arguments, Axes, Rule, ndim_of
from gpulls._intake.points import coordinates_of
from gpulls._intake.reading.containers import read
from gpulls._intake.reading.scales import Contents
from gpulls._interop.blocks import Labelled, block_bytes, grid_of
from gpulls._interop.graph import Graph
from gpulls._interop.tall import Tall
from gpulls._interop.tasks import invoke
from gpulls._interop.trees import Path, arrays_in, map_arrays, name_of

# A block of fewer rows, or of fewer for each column, is cheaper to move than to reduce.
_FEWEST_ROWS, _ROWS_PER_COLUMN = 64, 4


def call_lazily(
    function: Callable[..., Any], arguments: Arguments, rule: Rule, tall: Tall | None
) -> Any:
    call = functools.partial(invoke, function.__name__ if "self" in arguments else function)
    arguments = {name: _snapshot(x) for name, x in arguments.items()}
    _check_types(arrays_in(arguments))
    try:
        axes = rule(arguments)
        axes = axes if axes.can_be_cut else axes.whole()
        arguments = _as_arrays(arguments, axes)
        arrays = _labelled(arguments, axes)
        grid_of([*arrays.values()], axes.ndim)
        sample = _rehearse(call, arguments, {at: _first_problem(x) for at, x in arrays.items()})
    except (IndexError, TypeError, ValueError) as error:
        with contextlib.suppress(MemoryError):
            try:
                _rehearse(call, arguments, {})
            except (TypeError, ValueError) as own:  # it names the caller's own shapes
                raise own from None
        raise error

    by_rows = tall is not None and _is_tall(arguments, arrays, axes) and tall.applies(arguments)
    if by_rows:
        arguments = _as_arrays(arguments, axes.with_rows())
        arrays = _labelled(arguments, axes.with_rows())
    graph = Graph(function.__name__, arguments, arrays, axes)
    answers = graph.by_rows(tall) if tall and by_rows else graph.by_problems(call)
    return graph.unpack(answers, sample)


def _snapshot(x: Any) -> Any:
    """What the caller may change before the tasks run, unless it is too large to copy."""
    if isinstance(x, Iterator):
        return tuple(x)
    if isinstance(x, tuple):
        return tuple(map(_snapshot, x))
    if isinstance(x, np.ndarray):
        return x.copy(order="K") if x.nbytes <= block_bytes() else x
    if isinstance(x, list):
        return list(map(_snapshot, x))
    return copy.copy(x) if hasattr(x, "to_numpy") else x


def _check_types(arrays: dict[Path, Array]) -> None:
    for path, x in arrays.items():
        if is_dask_array(x) and math.isnan(x.size):
            name = name_of(path)
            raise ValueError(
                f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes()"
            )
        if is_dask_array(x) and x.dtype.kind in "Mm" and path == ("a",):
            raise TypeError("a cannot be a Dask array of times; pass a.compute()")
        if not is_dask_array(x) and namespace(x) is not np:
            raise TypeError(
                f"{name_of(path)} is a {type(x).__name__} beside Dask arrays; make it a NumPy "
                "array, or a Dask array too"
            )


def _as_array(name: str, x: Any) -> Array | Contents:
    if name == "t":  # with its zone and unit
        return read(name, x)
    values, mask, _ = read_argument(name, x)
    return values if mask is None else np.ma.masked_array(values, mask)


def _as_arrays(arguments: Arguments, axes: Axes) -> Arguments:
    """Lists and the like become arrays if they may have to be cut. Else they keep their names."""

    def converted(name: str, x: Any) -> Any:
        if name == "t" and (coordinates := coordinates_of(x))[0] is not x:
            return tuple(converted(name, each) for each in coordinates)
        if isinstance(x, np.ndarray) and type(x) not in (np.ndarray, np.ma.MaskedArray):
            return _as_array(name, x)  # as Dask would drop its unit or its mask
        if is_array(x) or isinstance(x, Result) or not (ndim := ndim_of(x)):
            return x
        may_be_cut = any(label is not None for label in axes.readers[name](ndim))
        return _as_array(name, x) if may_be_cut or isinstance(x, tuple) else x

    return {
        name: converted(name, x) if name in axes.readers else x for name, x in arguments.items()
    }


def _labelled(arguments: Arguments, axes: Axes) -> dict[Path, Labelled]:
    found = {}
    for path, x in arrays_in(arguments).items():
        if reader := axes.readers.get(str(path[0])):
            if len(labels := reader(x.ndim)) != x.ndim:
                raise ValueError(f"{name_of(path)} of shape {x.shape} has too many or too few axes")
            found[path] = Labelled(x, labels)
        elif is_dask_array(x):
            raise TypeError(f"{path[0]} cannot be a Dask array; pass {path[0]}.compute()")
    return found


def _first_problem(x: Labelled) -> tuple[Any, ...]:
    return (*(slice(None if label is None else 1) for label in x.labels), ...)


def _rehearse(
    call: Callable[[Arguments], Any], arguments: Arguments, parts: dict[Path, tuple[Any, ...]]
) -> Any:
    """Misuse raises here. The answer has the right types and own axes, but no values."""

    def stand_in(path: Path, x: Array) -> Array:
        x = np.broadcast_to(np.zeros((), x.dtype), x.shape) if is_dask_array(x) else x
        return x[parts[path]] if path in parts else x

    with rehearsal():
        found = call(map_arrays(stand_in, arguments))
        return found._for_stacking() if isinstance(found, Result) else found


def _is_tall(arguments: Arguments, arrays: dict[Path, Labelled], axes: Axes) -> bool:
    """Whether to reduce each block of rows where it lies, rather than to join them."""
    if arguments.get("refine"):  # it passes over the rows again and again
        return False
    shape = tuple(map(int, np.shape(arguments["a"])))
    m, n = shape[-2:] if len(shape) > 1 else (*shape, 1)
    rows = [
        x.array.numblocks[x.labels.index(None)]
        for x in arrays.values()
        if is_dask_array(x.array) and None in x.labels
    ]
    if (blocks := max(rows, default=1)) == 1 or n == 0:
        return False
    return m >= int(blocks) * max(_FEWEST_ROWS, _ROWS_PER_COLUMN * n) or 8 * m * n > block_bytes()
