"""Tells whose an object is by the names of its classes, so that no library is imported to ask."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

_TABLE_LIBRARIES = frozenset({"pandas", "polars", "pyarrow", "narwhals"})


@functools.lru_cache(maxsize=256)
def _libraries(kind: type) -> frozenset[str]:
    return frozenset(str(each.__module__).partition(".")[0] for each in kind.__mro__)


def libraries_of(x: Any) -> frozenset[str]:
    return _libraries(type(x))  # type: ignore[arg-type]


def is_tabular(x: Any) -> bool:
    """Whether it is a table or a column of pandas, polars or Arrow."""
    if not libraries_of(x) & _TABLE_LIBRARIES:
        return False
    is_typed = any(hasattr(type(x), key) for key in ("dtype", "type", "columns"))
    return hasattr(type(x), "collect") or (
        is_typed and hasattr(x, "__len__") and not hasattr(x, "as_py")
    )


def is_data_array(x: Any) -> bool:
    """Whether it is an array of xarray's, with named dimensions."""
    return "xarray" in libraries_of(x) and hasattr(type(x), "ndim") and hasattr(type(x), "dims")


def alike_in_dims(items: Sequence[Any]) -> Iterator[Any]:
    """The items, with each DataArray that has the dimensions of the first in its order of them."""
    dims = next((item.dims for item in items if is_data_array(item)), ())
    for item in items:
        yield item.transpose(*dims) if is_data_array(item) and set(item.dims) == set(dims) else item


def is_table(x: Any) -> bool:
    if "astropy" in libraries_of(x):
        return hasattr(x, "colnames") and hasattr(x, "itercols")
    return is_tabular(x) and hasattr(type(x), "columns") and not hasattr(type(x), "collect")


def column_names(x: Any) -> list[Any] | None:
    """The names of the columns if `x` is a table, and else None."""
    if not is_table(x):
        return None
    # Arrow's `columns` are the data.
    key = next(key for key in ("colnames", "column_names", "columns") if hasattr(type(x), key))
    return names.tolist() if hasattr(names := getattr(x, key), "tolist") else list(names)
