"""The tables and columns of pandas, polars and Arrow, read through Narwhals. A null is NaN."""

import contextlib
import sys
from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._intake.reading.entries import NotNumbersError, read_entries
from gpulls._intake.reading.libraries import libraries_of
from gpulls._intake.reading.scales import Contents

_PARAMETERS = ("time_unit", "time_zone", "precision", "scale")  # of the types of polars


def native(name: str, x: Any) -> Any:
    if hasattr(type(x), "collect"):
        raise TypeError(f"{name} is a lazy table; pass {name}.collect()")
    return x.to_native() if "narwhals" in libraries_of(x) else x


def as_one_array(table: Any) -> Array | None:
    """Where its library can give that right, and mostly with no copy."""
    if "pandas" in libraries_of(table):
        plain = all(isinstance(x, np.dtype) and x.kind in "iufc" for x in table.dtypes.unique())
        return np.asarray(table) if plain else None
    if "polars" in libraries_of(table) and table.width:
        with contextlib.suppress(RuntimeError):  # unless all the columns are one block of one type
            return whole if (whole := table.to_numpy(allow_copy=False)).dtype.kind == "f" else None
        kinds: set[Any] = set(map(type, table.dtypes))  # which hash faster than their instances
        return table.to_numpy() if all(x.is_float() for x in kinds) else None
    return None


def has_integers(table: Any) -> bool:
    """For a table that `as_one_array` takes."""
    return "pandas" in libraries_of(table) and any(x.kind in "iu" for x in table.dtypes.unique())


def columns_of(table: Any) -> list[Any]:
    """By position, as names may repeat."""
    if "pandas" in libraries_of(table):
        return [column for _, column in table.items()]
    return list(table.get_columns() if "polars" in libraries_of(table) else table.columns)


def type_of(column: Any) -> tuple[Any, ...] | None:
    """The type of a column of polars or Arrow, as its library, its maker there, and the maker's
    arguments. Unlike the type itself, that can be stored in plain values."""
    if "polars" in libraries_of(column) and not (kind := column.dtype).is_nested():
        name = type(kind).__name__
        if name == "Enum":
            return "polars", name, kind.categories.to_list()
        return "polars", name, *(getattr(kind, key) for key in _PARAMETERS if hasattr(kind, key))
    if "pyarrow" not in libraries_of(column):
        return None
    if hasattr(kind := column.type, "index_type"):
        is_simple = str(kind.value_type).replace("_", "").isalnum()
        return (
            "pyarrow",
            "dictionary",
            str(kind.index_type),
            str(kind.value_type),
        ) * is_simple or None
    if hasattr(kind, "tz"):
        return "pyarrow", "timestamp", kind.unit, kind.tz
    return (
        ("pyarrow", "type_for_alias", str(kind)) if str(kind).replace("_", "").isalnum() else None
    )


def first_categorical(table: Any) -> Any:
    """The name of the first column of categories that are numbers, in a list, or an empty list."""
    if "pandas" in libraries_of(table):
        kinds = table.dtypes if table.ndim > 1 else {getattr(table, "name", None): table.dtype}
        if table.ndim > 1 and all(isinstance(x, np.dtype) for x in table.dtypes.unique()):
            return []
        coded = ((name, x) for name, x in kinds.items() if hasattr(x, "categories"))
        return [name for name, x in coded if x.categories.dtype.kind not in "Mm"][:1]
    if "pyarrow" in libraries_of(table):
        kinds = [(x.name, x.type) for x in table.schema] if hasattr(table, "schema") else []
        kinds = kinds or [(None, getattr(table, "type", None))]
        return [name for name, x in kinds if hasattr(x, "index_type")][:1]
    return []


def read_column(name: str, x: Any) -> Contents:
    found = _read_column(name, x)
    is_naive = found.scale.kind == "datetime64" and found.scale.zone is None
    return found._replace(scale=found.scale._replace(zone="")) if is_naive else found


def _read_column(name: str, x: Any) -> Contents:
    if isinstance(getattr(x, "dtype", None), np.dtype):
        return read_entries(name, np.asarray(x))
    import narwhals as nw

    if "pandas" in libraries_of(x):
        pandas = sys.modules["pandas"]
        if isinstance(x.dtype, pandas.PeriodDtype):
            x = pandas.PeriodIndex(x).to_timestamp()
        x = pandas.Series(x, copy=False)  # from an index or an extension array too
    elif "pyarrow" in libraries_of(x) and not hasattr(x, "chunks"):
        x = sys.modules["pyarrow"].chunked_array([x])
    column = nw.from_native(x, series_only=True)
    kind = column.dtype
    if kind in (nw.Categorical, nw.Enum, nw.Int128, nw.UInt128, nw.String):
        return read_entries(name, np.fromiter(column.to_list(), object))
    if kind.is_integer() or kind == nw.Boolean:
        null = column.is_null().to_numpy().astype(bool)
        known = column.fill_null(False if kind == nw.Boolean else 0) if null.any() else column
        return read_entries(name, known.to_numpy()).with_nulls(null)
    if kind in (nw.Datetime, nw.Duration) or kind.is_float():
        found = read_entries(name, column.to_numpy())
        zone = getattr(kind, "time_zone", None)
        return found._replace(scale=found.scale._replace(zone=str(zone))) if zone else found
    if kind in (nw.List, nw.Array):
        return read_entries(name, _rows(name, x, column))
    return read_entries(name, np.asarray(x))


def _rows(name: str, x: Any, column: Any) -> Array:
    """The matrix of a column that has a vector in each entry."""
    if (rows := np.asarray(x)).ndim > 1:
        return rows
    try:
        return np.array(column.to_list())
    except ValueError:
        raise NotNumbersError(name, "lists of unequal lengths", "pad them with nulls") from None
