"""The labels that containers have along their axes, and whether two sets of them agree."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.records.naming import Ruler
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
    """The labels of one axis: an index of pandas, a list or an array, for each of their levels."""

    def __init__(self, given: Any, ruler: Ruler | None = None) -> None:
        self._ruler = Ruler.of(None, given) if ruler is None else ruler
        self._levels = [labels for _, labels in self._ruler.keys]

    @classmethod
    def of(cls, ruler: Ruler) -> "AxisLabels":
        return cls(None, ruler)

    def as_ruler(self, dim: Any) -> Ruler:
        """`dim` is the name that a DataArray gives the axis, or None."""
        return self._ruler if dim is None else self._ruler._replace(dim=dim, binds=True)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self._levels[0])

    def __getitem__(self, place: int) -> Any:
        found = tuple(level[place] for level in self._levels)
        return found if found[1:] else found[0]

    @property
    def are_places(self) -> bool:
        """Whether they are what pandas makes up for data with none."""
        first = self._levels[0]
        return type(first).__name__ == "RangeIndex" and (first.start, first.step) == (0, 1)

    @functools.cached_property
    def _plain(self) -> list[Array]:
        return list(map(_plain, self._levels))

    def _comparable(self, other: "AxisLabels") -> Iterator[tuple[Array, Array]]:
        """The levels of both, in pairs of one kind."""
        if len(self._levels) != len(other._levels):
            yield tuple(np.array([str(x[i]) for i in range(len(x))], str) for x in (self, other))  # type: ignore[misc]
            return
        for i, (x, y) in enumerate(zip(self._plain, other._plain, strict=True)):
            if x.dtype.kind == y.dtype.kind == "f":  # as often stored in single precision
                x, y = (z.astype(min(x.dtype, y.dtype)) for z in (x, y))
            elif x.dtype.kind == y.dtype.kind in "Mm":
                x, y = (z.astype(np.result_type(x, y)).view(np.int64) for z in (x, y))
            elif x.dtype.kind != y.dtype.kind and not {x.dtype.kind, y.dtype.kind} <= set("iuf"):
                x, y = _text(x, self._levels[i]), _text(y, other._levels[i])
            yield x, y

    def first_difference(self, other: "AxisLabels") -> int | None:
        """Both must have one length."""
        pairs = zip(self._levels, other._levels, strict=False)
        if len(self._levels) == len(other._levels) and all(_are_equal(*pair) for pair in pairs):
            return None
        differ = [(x != y) & ((x == x) | (y == y)) for x, y in self._comparable(other)]
        places = np.flatnonzero(np.any(differ, axis=0))
        return int(places[0]) if places.size else None

    def places_of(self, wanted: "AxisLabels") -> list[int] | None:
        """Where each of the wanted labels is among these, if each is there just once."""
        own, others = zip(*self._comparable(wanted), strict=True)
        places = {key: i for i, key in enumerate(zip(*(x.tolist() for x in own), strict=True))}
        found = [places.get(key, -1) for key in zip(*(x.tolist() for x in others), strict=True)]
        return found if len(places) == len(self) and -1 not in found else None

    def are_times(self) -> bool:
        plain, *more = self._plain
        if plain.dtype.kind == "U":
            return not more and all(map(_ISO_DATE.fullmatch, plain.tolist()))
        return not more and plain.dtype.kind in "Mm"


def _are_equal(x: Any, y: Any) -> bool:
    """A quick look, which may miss labels that are."""
    is_alike = hasattr(x, "equals") and type(x) is type(y) and x.dtype == y.dtype
    return x is y or bool(is_alike and x.equals(y))


def _plain(given: Any) -> Array:
    """Numbers or datetime64 if they are such, and else text."""
    if isinstance(given, np.ndarray) and given.dtype.kind != "O":
        return given
    with contextlib.suppress(TypeError, ValueError):
        objects = None if is_tabular(given) else np.fromiter(given, object)
        if not (len(given) and isinstance(given[0], str)):
            found = read_column("", given) if objects is None else read_entries("", objects)
            if not found.scale.is_time:
                return found.values
            kind, tick = found.scale.kind, found.scale.tick
            unit = "ns" if tick < 1000 else "us"
            ticks = found.values * max(int(tick) // (1 if unit == "ns" else 1000), 1)
            return np.where(found.values == NOT_A_TIME, NOT_A_TIME, ticks).view(f"{kind}[{unit}]")
    return np.array([str(label) for label in given], str)


def _text(plain: Array, given: Any) -> Array:
    """The labels as text, as polars and Arrow would name such columns."""
    if plain.dtype.kind == "M":
        return np.datetime_as_string(plain, "auto")
    if plain.dtype.kind == "f" and not isinstance(given, np.ndarray):
        return np.array([str(label) for label in given], str)
    return plain.astype(str)


class Along(NamedTuple):
    """One axis of an argument."""

    length: int | None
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
    if "pandas" in libraries_of(x) and hasattr(type(x), "reindex") and hasattr(type(x), "iloc"):
        return tuple(
            Along(len(index), AxisLabels(index), None, f"{{}}.{key}", f"{{}}.reindex({key}={{}})")
            for key, index in zip(("index", "columns"), x.axes, strict=False)
        )
    if (columns := column_names(x)) is None:
        return None
    key = next(key for key in ("colnames", "column_names", "columns") if hasattr(type(x), key))
    setter = "{}.select({})" if hasattr(x, "select") else "{}[list({})]"
    return Along(len(x)), Along(len(columns), AxisLabels(columns), None, f"{{}}.{key}", setter)


def _named_axis(x: Any, dim: Any, length: int) -> Along:
    if dim not in getattr(x, "xindexes", ()):
        return Along(length, None, dim_name(dim))
    key = repr(dim).replace("{", "{{").replace("}", "}}")
    getter, setter = f"{{}}.indexes[{key}]", f"{{}}.reindex({{{{{key}: {{}}}}}})"
    return Along(length, AxisLabels(x.get_index(dim)), dim_name(dim), getter, setter)


def reordered(x: Any, axis: int, places: list[int]) -> Any:
    """A container with these entries along an axis that has labels."""
    if is_data_array(x):
        return x.isel({x.dims[axis]: places})
    if hasattr(type(x), "iloc"):
        return x.take(places, axis=axis)
    names = [(column_names(x) or [])[place] for place in places]
    return x.select(names) if hasattr(type(x), "select") else x[names]


def has_labels(x: Any, depth: int = 4) -> bool:
    """Whether it, or an item of it down to this depth, may have some."""
    if not isinstance(x, list | tuple):
        return not libraries_of(x).isdisjoint(("pandas", "polars", "pyarrow", "xarray", "astropy"))
    if not x or not depth or (type(x) is list and isinstance(x[0], int | float)):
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
