"""The labels that containers have along their axes, and whether two sets of them agree."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._intake.reading.entries import read_entries
from gpulls._intake.reading.libraries import (
    alike_in_dims,
    column_names,
    is_data_array,
    is_tabular,
    libraries_of,
)
from gpulls._intake.reading.scales import NOT_A_TIME
from gpulls._intake.reading.tables import read_column

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
_TIME_DIMS = ("time", "date", "t")


class LabelWarning(UserWarning):
    """The labels of the arguments suggest that their rows or axes are mixed up.

    gpulls pairs rows by position, and warns if their labels disagree. To make that an error, call
    `warnings.simplefilter("error", gpulls.LabelWarning)`.
    """

    __module__ = "gpulls"  # which pickles name


class AxisLabels:
    """The labels of one axis: an index of pandas, a list or an array.

    Pickled, they are an array.
    """

    def __init__(self, given: Any) -> None:
        self.given: Any = given.given if isinstance(given, AxisLabels) else given

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self.plain,)

    @functools.cached_property
    def plain(self) -> Array:
        """Numbers or datetime64 if they are such, and else text."""
        given = self.given
        if isinstance(given, np.ndarray):
            return given
        with contextlib.suppress(TypeError, ValueError):
            is_index = is_tabular(given) and getattr(given, "nlevels", 1) == 1
            objects = None if is_index else np.fromiter(given, object)
            found = read_column("", given) if objects is None else read_entries("", objects)
            if not found.scale.is_time:
                return found.values
            kind, tick = found.scale.kind, found.scale.tick
            unit = "ns" if tick < 1000 else "us"
            ticks = found.values * max(int(tick) // (1 if unit == "ns" else 1000), 1)
            return np.where(found.values == NOT_A_TIME, NOT_A_TIME, ticks).view(f"{kind}[{unit}]")
        return np.array([str(label) for label in given], str)

    def first_difference(self, other: "AxisLabels") -> int | None:
        """Both must have one length."""
        first, second = self.given, other.given
        is_alike = hasattr(first, "equals") and type(first) is type(second)
        if is_alike and first.dtype == second.dtype and first.equals(second):
            return None
        x, y = self.plain, other.plain
        if x.dtype.kind == y.dtype.kind == "f":  # coordinates are often stored in single precision
            x, y = (z.astype(min(x.dtype, y.dtype)) for z in (x, y))
        elif x.dtype.kind != y.dtype.kind and not {x.dtype.kind, y.dtype.kind} <= set("iuf"):
            x, y = self.text, other.text
        differ = np.flatnonzero((x != y) & ((x == x) | (y == y)))
        return int(differ[0]) if differ.size else None

    @property
    def text(self) -> Array:
        """The labels as text, as polars and Arrow would name such columns."""
        if self.plain.dtype.kind == "M":
            return np.datetime_as_string(self.plain, "auto")
        if self.plain.dtype.kind == "f" and not isinstance(self.given, np.ndarray):
            return np.array([str(label) for label in self.given], str)
        return self.plain.astype(str)

    def are_times(self) -> bool:
        if self.plain.dtype.kind == "U":
            return all(map(_ISO_DATE.fullmatch, self.plain.tolist()))
        return self.plain.dtype.kind in "Mm"


class Along(NamedTuple):
    """One axis of an argument."""

    length: int
    labels: AxisLabels | None = None
    dim: Any = None  # its name, in xarray
    getter: str = ""  # how the caller writes the labels, with {} for the argument
    setter: str = ""  # and how the argument in the order of other labels, with {} for both

    def is_time(self) -> bool:
        return str(self.dim).lower() in _TIME_DIMS or bool(self.labels and self.labels.are_times())


def dim_name(dim: Any) -> Any:
    """The name of a dimension, or None for a name that xarray made up."""
    return None if re.fullmatch(r"dim_\d+", str(dim)) else dim


def axes_of(x: Any) -> tuple[Along, ...] | None:
    """The labels of each axis, or None for a container with no labels."""
    if is_data_array(x):
        return tuple(_named_axis(x, dim, n) for dim, n in zip(x.dims, x.shape, strict=True))
    columns = column_names(x)
    if "pandas" in libraries_of(x) and hasattr(type(x), "reindex") and hasattr(type(x), "iloc"):
        return tuple(
            Along(len(index), AxisLabels(index), None, f"{{}}.{key}", f"{{}}.reindex({key}={{}})")
            for key, index in zip(("index", "columns"), x.axes, strict=False)
        )
    if columns is None:
        return None
    key = next(key for key in ("colnames", "column_names", "columns") if hasattr(x, key))
    setter = "{}.select({})" if hasattr(x, "select") else "{}[list({})]"
    return Along(len(x)), Along(len(columns), AxisLabels(columns), None, f"{{}}.{key}", setter)


def _named_axis(x: Any, dim: Any, length: int) -> Along:
    if dim not in getattr(x, "xindexes", ()):
        return Along(length, None, dim_name(dim))
    key = repr(dim).replace("{", "{{").replace("}", "}}")
    getter, setter = f"{{}}.indexes[{key}]", f"{{}}.reindex({{{{{key}: {{}}}}}})"
    return Along(length, AxisLabels(x.get_index(dim)), dim_name(dim), getter, setter)


def has_labels(x: Any, depth: int = 4) -> bool:
    """Whether it, or an item of it down to this depth, may have some."""
    if not isinstance(x, list | tuple):
        return not libraries_of(x).isdisjoint(("pandas", "polars", "pyarrow", "xarray", "astropy"))
    if not x or not depth or isinstance(x[0], int | float):
        return False
    examples = dict(zip(map(type, x), x, strict=True))
    return any(has_labels(example, depth - 1) for example in examples.values())


def labelled_parts(name: str, x: Any) -> Iterator[tuple[str, tuple[Along, ...]]]:
    """`x` or its items, by name, each with its own axes. Those are the last of `x`."""
    if not isinstance(x, list | tuple):
        if axes := axes_of(x):
            yield name, axes
    elif has_labels(x):
        for i, item in enumerate(alike_in_dims(x)):
            yield from labelled_parts(f"{name}[{i}]", item)
