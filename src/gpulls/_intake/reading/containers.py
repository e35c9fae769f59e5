"""From whatever holds the caller's data to its values, with their mask and their scale."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpulls._core.arrays import (
    Array,
    is_array,
    is_cupy_array,
    is_dask_array,
    is_sparse_array,
    is_sparse_tensor,
)
from gpulls._intake.reading import tables, times
from gpulls._intake.reading.entries import NotNumbersError, check_numbers, read_entries
from gpulls._intake.reading.libraries import (
    alike_in_dims,
    column_names,
    is_data_array,
    is_table,
    is_tabular,
    libraries_of,
)
from gpulls._intake.reading.scales import (
    LARGEST_EXACT,
    Contents,
    check_alike,
    has_large_integers,
    other_unit,
)

_PLAIN = (int, float, complex, np.number, np.bool_, range, str, bytes)
_MOST_AXES = 64
_FILE_LIBRARIES = frozenset({"netCDF4", "h5py", "h5netcdf"})


def read(name: str, x: Any, unit: str = "") -> Contents:
    """Quantities are converted to `unit`, if one is given."""
    if type(x) is np.ndarray:
        return read_entries(name, x)
    if isinstance(x, Contents):
        return x
    if isinstance(x, list | tuple):
        return _read_sequence(name, x, unit)
    if is_dask_array(x):
        raise TypeError(f"{name} cannot be a Dask array here; pass {name}.compute()")
    refuse_sparse(name, x)
    libraries = libraries_of(x)
    if is_tabular(x):
        x = tables.native(name, x)
        return tables.read_column(name, x) if not is_table(x) else _read_table(name, x, unit)
    if "xarray" in libraries:
        return _read_xarray(name, x, unit)
    if libraries & _FILE_LIBRARIES and hasattr(type(x), "shape"):
        return _read_variable(name, x)
    if "astropy" in libraries:
        return _read_astropy(name, x, unit) if not is_table(x) else _read_table(name, x, unit)
    if "pint" in libraries and hasattr(type(x), "magnitude"):
        x = _converted(name, x, format(x.units, "D"), unit)
        return _in_unit(read(name, x.magnitude), unit or format(x.units, "D"))
    return _read_other(name, x, unit)


def refuse_sparse(name: str, x: Any) -> None:
    if is_sparse_array(x):
        raise TypeError(f"{name} is sparse; pass {name}.todense()")
    if is_sparse_tensor(x):
        raise TypeError(f"{name} is sparse; pass {name}.to_dense()")
    if hasattr(type(x), "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")


def _read_other(name: str, x: Any, unit: str) -> Contents:
    if isinstance(x, np.ndarray):
        mask = getattr(x, "_mask", None)  # of numpy.ma, which is slow to import
        mask = np.asarray(mask) if isinstance(mask, np.ndarray) else None
        return _in_unit(read_entries(name, np.asarray(x), mask), getattr(x, "units", ""))
    if is_array(x) and not isinstance(x, np.generic):
        if is_cupy_array(x):
            check_numbers(name, x)
        return Contents(x)
    if _is_sequence(type(x)):
        return _read_sequence(name, list(x), unit)
    return read(name, _as_array(name, x))


def _as_array(name: str, x: Any, dtype: Any = None) -> Array:
    try:
        found = np.asanyarray(x, dtype)
    except ValueError as error:
        raise _ragged(name) from error
    return found if hasattr(found, "_mask") else np.asarray(found)


def _ragged(name: str) -> ValueError:
    return ValueError(f"{name} is ragged; pad it, and give the padding weight 0")


def _in_unit(found: Contents, unit: Any) -> Contents:
    unit = unit.decode() if isinstance(unit, bytes) else "" if unit is None else str(unit)
    if found.scale.is_time or not unit:
        return found
    return found._replace(scale=found.scale._replace(unit=unit))


def _converted(name: str, quantity: Any, own: str, unit: str) -> Any:
    if not unit or own == unit:
        return quantity
    try:
        return quantity.to(unit)
    except (AttributeError, TypeError, ValueError) as error:  # as pint's and astropy's own are
        raise other_unit(name, own, unit, "the rest of the data") from error


def _read_xarray(name: str, x: Any, unit: str) -> Contents:
    if not is_data_array(x):
        raise TypeError(
            f"{name} is an xarray {type(x).__name__}; pass one variable, as in {name}['name']"
        )
    found = read(name, x.compute().data if x.chunks else x.data, unit)
    return found if found.scale.unit else _in_unit(found, x.attrs.get("units"))


def _read_variable(name: str, x: Any) -> Contents:
    """Reads a variable of a netCDF or HDF5 file. netCDF4 masks the fill values by itself."""
    found = read(name, x[...])
    if fills := fill_values(x):
        found = found._replace(mask=np.isin(found.values, fills))
    return _in_unit(found, _attributes(x).get("units"))


def _attributes(variable: Any) -> Any:
    return variable.__dict__ if "netCDF4" in libraries_of(variable) else variable.attrs


def fill_values(variable: Any) -> list[Any]:
    """The fill values that an HDF5 variable declares, by the conventions of netCDF."""
    if "netCDF4" in libraries_of(variable):
        return []
    declared = (np.ravel(variable.attrs.get(key, [])) for key in ("_FillValue", "missing_value"))
    with np.errstate(all="ignore"):
        kind = variable.dtype if variable.dtype.kind == "f" else None
        numbers = (np.asarray(x, kind) for x in declared if x.dtype.kind in "iuf")
        return [fill for x in numbers for fill in x.tolist()]


def _read_astropy(name: str, x: Any, unit: str) -> Contents:
    mask, x = getattr(x, "mask", None), getattr(x, "unmasked", x)
    if hasattr(type(x), "jd1"):  # a Time or a TimeDelta
        is_span = hasattr(type(x), "to")
        found = read(name, x.to_datetime() if is_span else x.utc.datetime64)
    else:
        given = getattr(x, "unit", None)
        if own := "" if given is None else str(given) or "1":
            x = _converted(name, x, own, unit)
        values = np.asarray(x if isinstance(x, np.ndarray) else getattr(x, "data", x))
        found = _in_unit(read_entries(name, values), own and (unit or own))
    if mask is None:
        return found
    return found._replace(mask=np.broadcast_to(np.asarray(mask, bool), found.values.shape))


def read_columns(name: str, table: Any, units: Iterable[str] = ()) -> list[Contents]:
    """Reads each column of a table as it is. `units` has one for each column, or none."""
    labels = column_names(table) or []
    is_astropy = "astropy" in libraries_of(table)
    columns = table.itercols() if is_astropy else tables.columns_of(tables.native(name, table))
    found = []
    for label, column, unit in zip(labels, columns, units or itertools.repeat(""), strict=False):
        try:
            found.append(read(f"the column {label!r} of {name}", column, unit))
            held = None if found[-1].ndim == 1 else "of arrays"
        except NotNumbersError as error:
            held = str(error.held)
        if held:
            raise TypeError(
                f"{name} must hold numbers, but its column {label!r} is {held}; "
                "convert or drop that column"
            )
    return found


def side_by_side(table: Any, columns: Sequence[Contents]) -> Contents:
    """The columns joined as numbers, with times as days."""
    numbers = [column.numbers() for column in columns]
    # Only NumPy's types in a DataFrame of pandas may leave it in single precision.
    least = [np.float64] * ("pandas" in libraries_of(table) or not columns)
    values = np.empty(
        (len(columns), len(table)), np.result_type(*{x.dtype for x in numbers}, *least)
    )
    for row, column in zip(values, numbers, strict=True):
        row[...] = column
    mask = _stacked_masks(columns)
    return Contents(values.T, None if mask is None else mask.T)


def _read_table(name: str, table: Any, unit: str) -> Contents:
    if name == "t" and column_names(table):  # each series has its own points
        columns = read_columns(name, table, itertools.repeat(unit))
        values, mask, scale = _stack(name, columns, unit)
        return Contents(values.T, None if mask is None else mask.T, scale)
    if (whole := tables.as_one_array(table)) is not None:
        return read_entries(name, whole)
    return side_by_side(table, read_columns(name, table))


def _stacked_masks(parts: Sequence[Contents]) -> Array | None:
    if all(part.mask is None for part in parts):
        return None
    return np.stack([np.zeros(x.values.shape, bool) if x.mask is None else x.mask for x in parts])


def _is_sequence(kind: type) -> bool:
    if kind in (list, tuple, float, int):  # which spares the slow test of an abstract class
        return kind in (list, tuple)
    is_buffer = issubclass(kind, str | bytes | bytearray | memoryview) or kind.__module__ == "array"
    return issubclass(kind, Sequence) and not (is_buffer or kind is range or kind is Contents)


def _leaves(x: Any, depth: int) -> Iterator[Any]:
    return iter(x) if depth == 0 else itertools.chain.from_iterable(_leaves(x, depth - 1))


def _read_sequence(name: str, x: Sequence[Any], unit: str) -> Contents:
    """NumPy alone would drop the masks, units and zones of the items without a word."""
    for depth in range(_MOST_AXES):
        kinds = set(map(type, _leaves(x, depth)))
        if not kinds or not all(map(_is_sequence, kinds)):
            break
    else:
        raise _ragged(name)
    if all(kind is np.ndarray or issubclass(kind, _PLAIN) for kind in kinds):
        values = _as_array(name, x)
        if values.dtype.kind in "fc":
            check_numbers(name, values, f"numpy.asarray({name})")
        if values.dtype.kind in "biufc" and not _may_be_rounded(values, kinds):
            return read_entries(name, values)
        if values.dtype.kind in "SU" or (np.ndarray in kinds and values.dtype.kind not in "Mm"):
            return read_entries(name, values)
    if not any(hasattr(kind, "__len__") or hasattr(kind, "magnitude") for kind in kinds - {str}):
        return read_entries(name, _as_objects(name, x))
    return _stack(name, x, unit)


def _as_objects(name: str, x: Sequence[Any]) -> Array:
    found = _as_array(name, x, object)
    if any(map(_is_sequence, set(map(type, found.flat)))):
        raise _ragged(name)
    return found


def _may_be_rounded(values: Array, kinds: set[type]) -> bool:
    """Whether NaN may have made floats of large integers."""
    has_integers = bool(kinds & {int, np.int64, np.uint64}) and values.dtype.kind == "f"
    return has_integers and bool(np.any(np.abs(values) >= np.float64(LARGEST_EXACT)))


def _stack(name: str, items: Sequence[Any], unit: str) -> Contents:
    parts: list[Contents] = []
    for i, item in enumerate(alike_in_dims(items)):
        refuse_sparse(f"{name}[{i}]", item)
        if is_dask_array(item):  # NumPy would drop its mask
            item = item.compute()
        elif is_array(item) and not isinstance(item, np.ndarray):
            item = _as_array(name, item)
        parts.append(part := read(name, item, unit))
        # The entries of one vector have one unit. The rows of a matrix may each have their own.
        if part.ndim == 0 or name == "t":
            unit = unit or part.scale.unit
    if len({part.values.shape for part in parts}) > 1:
        raise _ragged(name)
    mask = _stacked_masks(parts)
    if any(part.scale.is_time for part in parts):
        parts = times.in_one_tick(name, [_null_as_time(part, parts) for part in parts])
        return Contents(np.stack([part.values for part in parts]), mask, parts[0].scale)
    for part in parts if name == "t" else ():
        check_alike("a part of t", part.scale, part.scale._replace(unit=unit), "the rest")
    values = np.stack([part.numbers() for part in parts])
    if values.dtype.kind == "f" and any(has_large_integers(part.values) for part in parts):
        objects = (np.where(np.isnan(x.numbers()), None, x.values.astype(object)) for x in parts)
        values = np.stack([*objects])
    return _in_unit(read_entries(name, values, mask), unit)


def _null_as_time(part: Contents, parts: Sequence[Contents]) -> Contents:
    if part.scale.is_time or not np.all(np.isnan(part.filled().numbers())):
        return part
    scale = next(other.scale for other in parts if other.scale.is_time)
    return times.nulls(part.values.shape, scale)._replace(mask=part.mask)


def spelling_of(x: Any, found: Contents) -> str:
    """How the caller can write `x` as an array with the same mask, with {} for its name."""
    if isinstance(x, list | tuple):
        return "numpy.asarray({})" if found.mask is None else "numpy.ma.stack({})"
    libraries = libraries_of(x)
    if libraries & _FILE_LIBRARIES:
        fills = fill_values(x)
        return f"numpy.ma.array({{0}}, mask=numpy.isin({{0}}, {fills}))" if fills else "{}[...]"
    if "pint" in libraries:
        return "{}.magnitude"
    if "astropy" in libraries and hasattr(x, "unmasked") and found.mask is not None:
        return "numpy.ma.array(numpy.asarray({0}.unmasked), mask={0}.mask)"
    if "astropy" in libraries and isinstance(x, np.ndarray):
        return "{}.data" if hasattr(x, "info") and hasattr(x, "format") else "{}"  # a Column
    if is_array(x):
        return "{}"
    if "astropy" in libraries and is_table(x):
        return "numpy.ma.column_stack({}.values())"
    if is_tabular(x) and str(getattr(x, "dtype", "")).endswith("Int128"):  # which NumPy lacks
        return "numpy.asarray({}.cast(float))"
    return spelling_of([], found)
