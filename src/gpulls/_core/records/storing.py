"""The state of a pickled result: a version, and its fields as built-in types and arrays.

Users keep these files, so they name no private class. A field that is added needs a default; any
other change takes a new version, and a way up from each older one.
"""

import dataclasses
import functools
import typing
from typing import Any

from gpulls._core.records.naming import UNNAMED, Naming

VERSION = 1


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
    fields = {each.name: plain(getattr(result, each.name)) for each in dataclasses.fields(result)}
    return {"version": VERSION, "fields": fields}


def from_state(kind: Any, state: Any) -> Any:
    """The result. A state with no version is the `__dict__` of one, with what it had cached."""
    check_version(kind.__name__, state.get("version") if isinstance(state, dict) else None, VERSION)
    try:
        given = state["fields"] if "version" in state else state
        names = (each.name for each in dataclasses.fields(kind) if each.name in given)
        return kind(**{name: rebuilt(_annotations(kind)[name], given[name]) for name in names})
    except (AttributeError, KeyError, TypeError) as error:
        raise damaged(kind.__name__) from error


def naming_in(kind: str, state: Any) -> Naming:
    try:
        return Naming.from_state(state["naming"]) if "naming" in state else UNNAMED
    except (TypeError, ValueError) as error:
        raise damaged(kind) from error
