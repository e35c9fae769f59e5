"""The matrix of a regression, whose columns may be times, quantities or very large integers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, is_dask_array, namespace
from gpulls._intake.arguments import Argument, as_argument
from gpulls._intake.reading import tables
from gpulls._intake.reading.containers import read, read_columns, side_by_side
from gpulls._intake.reading.libraries import column_names, is_table
from gpulls._intake.reading.scales import (
    LARGEST_EXACT,
    NUMBERS,
    Contents,
    Scale,
    check_alike,
    has_large_integers,
)

# Nearer to 0 than this many times their range, values lose nothing as they are.
_FAR = 16


class Origin(NamedTuple):
    """What a column is counted from, in the two parts of `Scale.split`."""

    high: float = 0.0
    low: float = 0.0


class Regressors(NamedTuple):
    a: Argument  # numbers, less their origins; or a Dask array, whose blocks have none
    scales: tuple[Scale, ...]  # of each column, unless all are plain numbers
    origins: tuple[Origin, ...]  # of each column, unless all are 0

    @property
    def ndim(self) -> int:
        return int(self.a.ndim)

    @property
    def offsets(self) -> list[float]:
        """The origins, in the units of the columns of `a`."""
        return [sum(origin) / x.one for origin, x in zip(self.origins, self.scales, strict=False)]


def read_regressors(a: Any, may_shift: bool, name: str = "a") -> Regressors:
    """One regressor may be 1-D. Columns that float64 would round get origins, if they may."""
    if isinstance(a, Regressors):
        return a
    if isinstance(a, Argument):
        return Regressors(a, (), ())
    if a is None:
        raise TypeError(f"{name} must hold numbers, not None")
    if is_dask_array(a):
        return Regressors(a[:, None] if a.ndim == 1 else a, (), ())
    if (plain := _plain_table(a, name)) is not None:
        return Regressors(plain, (), ())
    whole, columns = _read(a, (), name)
    if whole is not None and not _is_coded(whole) and not whole.scale.unit:
        return Regressors(as_argument(a, whole), (), ())
    columns = _columns_of(whole) if whole is not None else columns
    origins = tuple(_origin(x) if may_shift else Origin() for x in columns)
    origins = origins if any(map(any, origins)) else ()
    scales = tuple(x.scale._replace(null=None) for x in columns)
    if not origins and all(scale == NUMBERS for scale in scales):
        scales = ()
    return Regressors(_joined(a, whole, columns, origins), scales, origins)


def picked_columns(a: Any, names: Sequence[Any]) -> Any:
    """Those of a table that have these names, if there are any, in their order."""
    if names and (given := column_names(a)) and tuple(given) != tuple(names):
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"a lacks the columns {missing} of the fit; add or rename them")
        a = a.select(list(names)) if hasattr(type(a), "select") else a[list(names)]
    return a


def read_new_regressors(
    a: Any, n: int, names: Sequence[Any], scales: tuple[Scale, ...], origins: tuple[Origin, ...]
) -> Argument:
    """Reads new rows for a fit of n columns.

    Those of a table are picked by the fit's names, if it has any.
    """
    a = picked_columns(a, names)
    if not scales and (plain := _plain_table(a)) is not None and plain.values.shape[-1] == n:
        return plain
    whole, columns = _read(a, [scale.unit for scale in scales])
    if whole is not None and whole.ndim == 0:
        raise ValueError("a must have shape (..., m, n), not (); for one value, pass [a]")
    if (count := len(columns) if whole is None else whole.values.shape[-1]) != n:
        mend = "for one row, pass [a]" if whole is not None and count == 1 else "give the same ones"
        raise ValueError(f"a has {count} column{'s' * (count != 1)}, but the fit had {n}; {mend}")
    if whole is not None and not scales and not _is_coded(whole):
        return as_argument(a, whole)
    columns = _columns_of(whole) if whole is not None else columns
    labels = column_names(a) or range(n)
    for label, column, scale in zip(labels, columns, scales or (NUMBERS,) * n, strict=True):
        check_alike(f"the column {label!r} of a", column.scale, scale, "the fit")
    return _joined(a, whole, columns, origins)


def _plain_table(a: Any, name: str = "a") -> Argument | None:
    """A table of plain numbers, which need not be read a column at a time."""
    if not is_table(a) or (whole := tables.as_one_array(tables.native(name, a))) is None:
        return None
    # A mixed table has been rounded by now, so a large number may have been an integer.
    may_be_coded = tables.has_integers(a) and np.nanmax(np.abs(whole), initial=0) >= LARGEST_EXACT
    return None if may_be_coded else as_argument(a, read(name, whole))


def _read(a: Any, units: Sequence[str], name: str = "a") -> tuple[Contents | None, list[Contents]]:
    """The matrices in one piece, or else the columns of a table."""
    if (names := column_names(a)) is not None:
        return None, read_columns(name, a, units if len(units) == len(names) else ())
    found = read(name, a, units[0] if len(set(units)) == 1 else "")
    if found.ndim == 1:
        mask = None if found.mask is None else found.mask[:, None]
        found = Contents(found.values[:, None], mask, found.scale)
    return found, []


def _is_coded(x: Contents) -> bool:
    return x.scale.is_time or (isinstance(x.values, np.ndarray) and has_large_integers(x.values))


def _columns_of(whole: Contents) -> list[Contents]:
    values, mask, scale = whole
    n = values.shape[-1] if whole.ndim else 0
    return [
        Contents(values[..., j], None if mask is None else mask[..., j], scale) for j in range(n)
    ]


def _origin(column: Contents) -> Origin:
    """The median, so that no stray entry decides it. A batch of matrices has none in common."""
    if column.ndim != 1 or not _is_coded(column):
        return Origin()
    high, low = column.scale.split((column := column.filled()).values)
    if low is None or not (known := np.flatnonzero(~np.isnan(high))).size:
        return Origin()
    middle = known[np.argpartition(column.values[known], known.size // 2)[known.size // 2]]
    spread = np.median(np.abs(high[known] - high[middle] + (low[known] - low[middle])))
    is_far = abs(high[middle] + low[middle]) > _FAR * spread
    return Origin(float(high[middle]), float(low[middle])) if is_far else Origin()


def _less(column: Contents, origin: Origin) -> Contents:
    if not any(origin):
        return column
    high, low = column.scale.split(column.values)
    values: Array = (high - origin.high) + ((0.0 if low is None else low) - origin.low)
    return Contents(values / column.scale.one, column.mask)


def _joined(
    a: Any, whole: Contents | None, columns: list[Contents], origins: tuple[Origin, ...]
) -> Argument:
    if origins:
        columns = [_less(*pair) for pair in zip(columns, origins, strict=True)]
    if whole is None:
        plain = None if origins else tables.as_one_array(a)
        whole = side_by_side(a, columns) if plain is None else Contents(plain)
    elif origins:
        xp = namespace(whole.values)
        numbers = [xp.astype(column.numbers(), xp.float64) for column in columns]
        whole = Contents(xp.stack(numbers, axis=-1), whole.mask)
    return as_argument(a, whole)
