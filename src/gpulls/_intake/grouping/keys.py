"""From columns of keys, of any type, to numbers that sort as they do."""

import collections
import contextlib
import itertools
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, is_array, to_numpy
from gpulls._intake.grouping.codes import FIRST_LOOK, by_bytes, has_repeats
from gpulls._intake.points import coordinates_of
from gpulls._intake.reading import tables
from gpulls._intake.reading.entries import NULLS
from gpulls._intake.reading.libraries import column_names, is_data_array, is_tabular, libraries_of


class Key(NamedTuple):
    """One column, on the host."""

    name: Any
    values: Array  # numbers, times, or else places in `labels`
    null: Array | None
    labels: Array | None = None  # in their order
    kind: tuple[Any, ...] | None = None  # as `tables.type_of` gives it

    def map(self, change: Callable[[Array], Array]) -> "Key":
        return self._replace(
            values=change(self.values), null=None if self.null is None else change(self.null)
        )

    def labelled(self, values: Array) -> Array:
        return values if self.labels is None else self.labels[values]


def columns_of_keys(name: str, keys: Any) -> list[tuple[Any, Any]]:
    """The columns, with their names. As in pandas, a list of columns may stand for a tuple."""
    if (names := column_names(keys)) is not None:
        is_astropy = "astropy" in libraries_of(keys)
        columns = keys.itercols() if is_astropy else tables.columns_of(tables.native(name, keys))
        return list(zip(names, columns, strict=True))
    if isinstance(keys, list) and keys and not isinstance(keys[0], tuple | bytes):
        keys = tuple(keys) if len(coordinates_of((keys[0], keys[0]))) > 1 else keys
    return [(_name_of(column), column) for column in coordinates_of(keys)]


def _name_of(column: Any) -> Any:
    name = getattr(column, "name", None)
    return None if isinstance(name, str) and not name else name


def read_keys(name: str, keys: Any) -> list[Key]:
    found = [_read(name, x)._replace(name=own) for own, x in columns_of_keys(name, keys)]
    if len(shapes := [*dict.fromkeys(key.values.shape for key in found)]) != 1:
        has = f"columns of shapes {', '.join(map(str, shapes))}" if shapes else "no columns"
        raise ValueError(f"{name} has {has}; give it one or more, each with a key for every row")
    return found


def _read(name: str, x: Any) -> Key:
    if is_tabular(x):
        return _read_column(name, x := tables.native(name, x))._replace(kind=tables.type_of(x))
    if isinstance(x, list | tuple):
        kinds = set(map(type, x))
        is_plain = kinds <= {int, bool} or kinds == {float}
        is_plain = is_plain or (len(kinds) == 1 and issubclass(*kinds, np.generic))  # type: ignore[call-arg]
        return _read_array(name, _exactly(x) if is_plain else np.fromiter(x, object, len(x)))
    x = x.data if is_data_array(x) else x
    if not (is_array(x) or hasattr(x, "__len__")) or isinstance(x, str | bytes) or not np.ndim(x):
        raise TypeError(
            f"{name} must hold a key for each row, not {x!r:.40}; for a column of a table, pass "
            "the column itself, and not its name"
        )
    return _read_array(name, to_numpy(x) if is_array(x) else np.asarray(x))


def _read_column(name: str, x: Any) -> Key:
    """Categories keep the order that they were given."""
    libraries = libraries_of(x)
    if "pandas" in libraries:
        if isinstance(x.dtype, np.dtype) and x.dtype.kind != "O":
            return _read_array(name, np.asarray(x))
        if hasattr(x.dtype, "categories"):
            x = sys.modules["pandas"].Categorical(x)
            return Key(None, x.codes, _unless_none(x.codes < 0), np.asarray(x.categories))
        with _hashing(name):
            codes, labels = x.factorize()
        return _sorted(name, codes, np.asarray(labels))
    if "polars" in libraries:
        kind = x.dtype
        is_naive = kind.is_temporal() and not getattr(kind, "time_zone", None)
        if kind.is_float() or is_naive or (kind.is_integer() and not x.null_count()):
            return _read_array(name, x.to_numpy())
        if 2 * len(x.head(FIRST_LOOK).rle()) < min(len(x), FIRST_LOOK):
            lengths, values = x.rle().struct.unnest()
            return _read_column(name, values).map(lambda each: np.repeat(each, lengths.to_numpy()))
        labels = x.drop_nulls().unique().sort()
        codes = x.replace_strict(labels, np.arange(len(labels)), default=-1).to_numpy()
        return Key(None, codes, _unless_none(codes < 0), _as_labels(labels.to_list()))
    arrow = sys.modules["pyarrow"]
    x = x.combine_chunks() if hasattr(x, "chunks") else x
    x = x.dictionary_decode() if hasattr(x, "dictionary") else x
    is_naive = arrow.types.is_temporal(x.type) and not getattr(x.type, "tz", None)
    if is_naive or (arrow.types.is_integer(x.type) and not x.null_count):
        return _read_array(name, x.to_numpy(zero_copy_only=False))
    x = x.dictionary_encode()
    return _sorted(name, x.indices.fill_null(-1).to_numpy(), _as_labels(x.dictionary.to_pylist()))


def _read_array(name: str, x: Array) -> Key:
    masked, x = getattr(x, "_mask", None), np.asarray(x)
    if x.dtype.kind == "c":
        raise TypeError(f"{name} is complex, and has no order; pass ({name}.real, {name}.imag)")
    if x.dtype.kind in "biufMm":
        key = Key(None, x, None if x.dtype.kind in "biu" else _unless_none(np.isnan(x)))
    else:
        key = _read_labels(name, x.ravel()).map(lambda each: each.reshape(x.shape))
    if not isinstance(masked, np.ndarray) or masked.dtype != bool or not masked.any():
        return key
    return key._replace(null=masked if key.null is None else masked | key.null)


def _read_labels(name: str, x: Array) -> Key:
    """Text or objects. Python sees only those that differ in their bytes, or in their identity."""
    stored, codes = x, None
    if x.dtype.kind == "O":
        stored = np.frombuffer(np.ascontiguousarray(x), np.intp)
    if x.size and (x.dtype.kind in "US" or (x.dtype.kind == "O" and has_repeats(stored))):
        firsts, codes = by_bytes(stored)
        x = x[firsts]
    if x.dtype.kind in "US":
        labels, ranks = np.unique(x, return_inverse=True)
        key = Key(None, ranks, None, labels.astype(object))
    else:
        places: dict[Any, int] = collections.defaultdict(itertools.count().__next__)
        with _hashing(name):
            own = np.fromiter(map(places.__getitem__, x.tolist()), np.intp, x.size)
        key = _sorted(name, own, _as_labels([*places]))
    return key if codes is None else key.map(lambda each: each[codes])


@contextlib.contextmanager
def _hashing(name: str) -> Any:
    try:
        yield
    except TypeError as error:
        raise TypeError(
            f"{name} holds what cannot be a key ({error}); use numbers, text, times or tuples"
        ) from None


def _as_labels(labels: Sequence[Any]) -> Array:
    kinds = set(map(type, labels))
    is_plain = len(kinds) == 1 and kinds <= {int, bool, float}
    return _exactly(labels) if is_plain else np.fromiter(labels, object, len(labels))


def _exactly(labels: Sequence[Any]) -> Array:
    """NumPy makes floats of integers that lie on both sides of 2⁶³."""
    found = np.asarray(labels)
    if found.dtype.kind != "f" or not len(labels) or not isinstance(labels[0], int):
        return found
    return np.array(labels, np.uint64 if min(labels) >= 0 else object)


def _sorted(name: str, codes: Array, labels: Array) -> Key:
    """A key from places in labels of any order, and −1 for a null."""
    entries = labels.tolist()
    known = [place for place, label in enumerate(entries) if not _is_null(label)]
    try:
        order = np.array(sorted(known, key=entries.__getitem__), np.intp)
    except TypeError as error:
        raise TypeError(
            f"{name} has keys that cannot be sorted together ({error}); give them one type, as "
            f"with [str(key) for key in {name}]"
        ) from None
    ranks = np.full(len(entries) + 1, -1)
    ranks[order] = np.arange(order.size)
    codes = ranks[codes]
    return Key(None, codes, _unless_none(codes < 0), labels[order])


def _is_null(label: Any) -> bool:
    if type(label) is str:
        return False
    is_number = isinstance(label, numbers.Number | np.datetime64)
    return type(label).__name__ in NULLS or (is_number and bool(label != label))


def _unless_none(null: Array) -> Array | None:
    return null if null.any() else None


def nulls_of(keys: Sequence[Key]) -> Array | None:
    nulls = [key.null for key in keys if key.null is not None]
    return np.logical_or.reduce(nulls) if nulls else None
