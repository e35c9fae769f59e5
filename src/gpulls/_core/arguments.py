"""From whatever the caller passed to a numeric array and its mask."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import (
    NUMPY_TYPES,
    Array,
    is_array,
    is_cupy_array,
    is_dask_array,
    is_sparse_array,
)
from gpulls._core.precision import precision_of


class Argument(NamedTuple):
    values: Array
    mask: Array | None  # true where an entry is absent

    def map(self, change: Callable[[Array], Array]) -> "Argument":
        return Argument(change(self.values), None if self.mask is None else change(self.mask))

    def filled(self, missing: float = np.nan) -> Array:
        return self.values if self.mask is None else np.where(self.mask, missing, self.values)


def adopt(name: str, x: Any) -> Argument:
    """View `x` as a numeric array. An array is never copied."""
    mask = None
    if type(x) is not np.ndarray:
        if isinstance(x, Argument):
            return x
        if is_dask_array(x):
            raise TypeError(f"{name} cannot be a Dask array here; pass {name}.compute()")
        if is_sparse_array(x):
            raise TypeError(f"{name} is sparse; pass {name}.todense()")
        if isinstance(x, NUMPY_TYPES) or not is_array(x):
            x, mask = _as_numpy(name, x)
        elif not is_cupy_array(x):  # which has NumPy's types, records and bfloat16 among them
            return Argument(x, None)
    kind, size = x.dtype.kind, x.dtype.itemsize
    if kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, not {x.dtype}; convert it, as with "
            f"{'cupy' if is_cupy_array(x) else 'numpy'}.asarray({name}, dtype=float)"
        )
    if size > (16 if kind == "c" else 8):
        target = "complex" if kind == "c" else "float"
        raise TypeError(f"{name} is {x.dtype}, which is not supported; use {name}.astype({target})")
    return Argument(x, mask)


def adopt_real(name: str, x: Any, mend: str = "pass its real part or its magnitude") -> Argument:
    if precision_of((argument := adopt(name, x)).values).complex:
        raise TypeError(f"{name} must be real; {mend}")
    return argument


def _as_numpy(name: str, x: Any) -> tuple[Array, Array | None]:
    if hasattr(x, "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    masked = sys.modules.get("numpy.ma")  # loaded, if the caller has made a masked array
    try:
        if masked and _holds(x, masked.MaskedArray):
            x = _stack_masked(x)
            return np.asarray(x.data), None if x.mask is masked.nomask else np.asarray(x.mask)
        values = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; pad it, and give the padding weight 0") from error
    if values.dtype.kind not in "biufc" and hasattr(x, "dtypes") and hasattr(x, "to_numpy"):
        return _from_pandas(name, x), None
    return values, None


def _holds(x: Any, kind: type) -> bool:
    """Whether `x` is of this kind, or nested lists with one in them."""
    if not isinstance(x, list | tuple):
        return isinstance(x, kind)
    kinds = set(map(type, x))
    if any(issubclass(each, list | tuple) for each in kinds):
        return any(_holds(item, kind) for item in x)
    return any(issubclass(each, kind) for each in kinds)


def _stack_masked(x: Any) -> Array:
    # numpy.asarray would drop the masks of a list's items without a word.
    if isinstance(x, list | tuple):
        return np.ma.stack([_stack_masked(item) for item in x])
    return np.ma.asanyarray(x)


def _from_pandas(name: str, x: Any) -> Array:
    """Columns of mixed or nullable types, which NumPy would see as objects. NA becomes NaN."""
    dtypes = dict(x.dtypes.items()) if x.ndim == 2 else {getattr(x, "name", None): x.dtype}
    for column, dtype in dtypes.items():
        if dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must hold numbers, but its column {column!r} is {dtype}; "
                "convert or drop that column"
            )
    is_complex = any(dtype.kind == "c" for dtype in dtypes.values())
    return x.to_numpy(dtype=complex if is_complex else float, na_value=np.nan)
