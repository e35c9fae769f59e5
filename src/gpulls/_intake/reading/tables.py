"""The tables and columns of pandas, polars and Arrow, read through Narwhals. A null is NaN."""

import sys
from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._intake.reading.entries import NotNumbersError, read_entries
from gpulls._intake.reading.libraries import libraries_of
from gpulls._intake.reading.scales import Contents


def native(name: str, x: Any) -> Any:
    if hasattr(type(x), "collect"):
        raise TypeError(f"{name} is a lazy table; pass {name}.collect()")
    return x.to_native() if "narwhals" in libraries_of(x) else x


def as_one_array(table: Any) -> Array | None:
    """Where its library can give that right, and mostly with no copy."""
    if "pandas" in libraries_of(table):
        plain = all(isinstance(x, np.dtype) and x.kind in "iufc" for x in set(table.dtypes))
        return np.asarray(table) if plain else None
    if "polars" in libraries_of(table) and table.width:
        return table.to_numpy() if all(x.is_float() for x in set(table.dtypes)) else None
    return None


def columns_of(table: Any) -> list[Any]:
    """By position, as names may repeat."""
    if "pandas" in libraries_of(table):
        return [column for _, column in table.items()]
    return list(table.get_columns() if "polars" in libraries_of(table) else table.columns)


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
