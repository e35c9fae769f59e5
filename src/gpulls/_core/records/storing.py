"""The state of a pickled result: a version, and its fields as built-in types and arrays.

Users keep these files, so they name no private class. A field that is added needs a default; any
other change takes a new version, and a way up from each older one.
"""

import dataclasses
import functools
import typing
from typing import Any

from gpulls._core.records.naming import UNNAMED, Naming, Ruler

VERSION = 2


def check_version(kind: str, version: Any, newest: int) -> None:
    if isinstance(version, int) and version > newest:
        raise ValueError(
            f"this {kind} was stored in format {version}, and this release reads up to "
            f"{newest}; upgrade gpulls"
        )


def damaged(kind: str) -> ValueError:
    return ValueError(f"this is not the state of a {kind}; the file may be damaged")


def plain(x: Any) -> Any:
    """`x`, with a dict for each named tuple."""
    if not isinstance(x, tuple):
        return x
    items = tuple(map(plain, x))
    return dict(zip(x._fields, items, strict=True)) if hasattr(x, "_fields") else items


def rebuilt(kind: Any, x: Any) -> Any:
    """The inverse of `plain`, for a value with this annotation."""
    if hasattr(kind, "_fields") and isinstance(x, dict):
        return kind(**{name: rebuilt(_annotations(kind)[name], item) for name, item in x.items()})
    if typing.get_origin(kind) is tuple:
        return tuple(rebuilt(typing.get_args(kind)[0], item) for item in x)
    return x


_annotations = functools.cache(typing.get_type_hints)


def to_state(result: Any) -> dict[str, Any]:
    names = (each.name for each in dataclasses.fields(result) if each.name != "_naming")
    return {"version": VERSION, "fields": {name: plain(getattr(result, name)) for name in names}}


def from_state(kind: Any, state: Any) -> tuple[dict[str, Any], Naming]:
    """The fields. A state with no version is the `__dict__` of a result, with what it cached."""
    check_version(kind.__name__, state.get("version") if isinstance(state, dict) else None, VERSION)
    try:
        given, naming = dict(state["fields"] if "version" in state else state), naming_in(state)
        if state.get("version") != VERSION:
            naming = naming._replace(trailing=kind._upgrade(given, state.get("trailing")))
        given = kind._completed(given)
        names = (each.name for each in dataclasses.fields(kind) if each.name in given)
        fields = {name: rebuilt(_annotations(kind)[name], given[name]) for name in names}
        return vars(kind(**fields)), naming
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged(kind.__name__) from error


def naming_in(state: Any) -> Naming:
    """Older formats have the labels for later data apart: a length, labels and a name by slot."""
    naming = Naming.from_state(state["naming"]) if "naming" in state else UNNAMED
    if not (labels := state.get("labels")):
        return naming
    slots = naming.slots()
    for slot, (_, given, dim) in labels.items():
        known = slots.get(slot, Ruler())
        slots[slot] = (known if known.keys else Ruler.of(dim, given))._replace(
            binds=dim is not None
        )
    count = 1 + max((slot for slot in slots if isinstance(slot, int)), default=-1)
    grid = tuple(slots.get(axis, Ruler()) for axis in range(count))
    return naming._replace(grid=grid, columns=slots["n"], rows=slots["m"])
