"""The arrays within the operands of a call, and within what it returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

from gpulls._core.arrays import Array, is_array
from gpulls._core.records.result import ASKED, Result
from gpulls._core.signature import OWNER

Path: TypeAlias = tuple[str | int, ...]  # from an operand or a field down to one array
_LEAVES = frozenset({str, int, float, bool, type(None)})


def map_arrays(change: Callable[[Path, Array], Array], x: Any, path: Path = ()) -> Any:
    """`x` with each array changed, through dicts, results and tuples."""
    if type(x) in _LEAVES:
        return x
    if isinstance(x, dict):
        return {name: map_arrays(change, item, (*path, name)) for name, item in x.items()}
    if isinstance(x, Result):
        names = (field.name for field in dataclasses.fields(x) if field.name != "_naming")  # type: ignore[arg-type]
        own = map_arrays(change, {name: getattr(x, name) for name in names}, path)
        return type(x)(**own, _naming=x._naming)  # type: ignore[call-arg]
    if isinstance(x, tuple):
        items = [map_arrays(change, item, (*path, i)) for i, item in enumerate(x)]
        return type(x)(*items) if hasattr(x, "_fields") else tuple(items)
    return change(path, x) if is_array(x) else x


def arrays_in(x: Any) -> dict[Path, Array]:
    found: dict[Path, Array] = {}
    map_arrays(found.setdefault, x)
    return found


def with_arrays(x: Any, arrays: dict[Path, Any]) -> Any:
    """`x`, with these in the place of some of its own."""
    return map_arrays(arrays.get, x)


def holds(x: Any, is_kind: Callable[[Any], bool]) -> bool:
    """Whether any array within is of this kind. A result is judged by its status."""
    if isinstance(x, dict | tuple):
        return any(holds(item, is_kind) for item in (x.values() if isinstance(x, dict) else x))
    return type(x) not in _LEAVES and is_kind(x.status if isinstance(x, Result) else x)


def is_private(path: Path) -> bool:
    return any(str(step).removeprefix(ASKED).startswith("_") for step in path)


def name_of(path: Path) -> str:
    return "the result" if path[0] == OWNER else str(path[0])
