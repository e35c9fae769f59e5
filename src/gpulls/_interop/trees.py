"""The arrays within the arguments of a call, and within what it returns."""

import dataclasses
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeAlias

from gpulls._core.arrays import Array, is_array
from gpulls._core.records.result import Result

Path: TypeAlias = tuple[str | int, ...]  # from an argument or a field down to one array

# Whether the call under way is on a block of a larger one, whose labels have been matched.
is_block = ContextVar("gpulls block", default=False)


def map_arrays(change: Callable[[Path, Array], Array], x: Any, path: Path = ()) -> Any:
    """`x` with each array changed, through dicts, results and tuples."""
    if is_array(x):
        return change(path, x)
    if isinstance(x, dict):
        return {name: map_arrays(change, item, (*path, name)) for name, item in x.items()}
    if isinstance(x, Result):
        own = {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}  # type: ignore[arg-type]
        return type(x)(**map_arrays(change, own, path))._ending_in(x._trailing)
    if isinstance(x, tuple):
        items = [map_arrays(change, item, (*path, i)) for i, item in enumerate(x)]
        return type(x)(*items) if hasattr(x, "_fields") else tuple(items)
    return x


def arrays_in(x: Any) -> dict[Path, Array]:
    found: dict[Path, Array] = {}
    map_arrays(found.setdefault, x)
    return found


def with_arrays(x: Any, arrays: dict[Path, Any]) -> Any:
    """`x`, with these in the place of some of its own."""
    return map_arrays(arrays.get, x)


def is_private(path: Path) -> bool:
    return any(str(step).startswith("_") for step in path)


def name_of(path: Path) -> str:
    return "the result" if path[0] == "self" else str(path[0])
