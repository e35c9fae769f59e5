"""The text of a result's fields: a few lines each, however large the batch."""

import math

import numpy as np

from gpulls._core.arrays import Array, constant, is_abstract, is_dask_array, to_numpy
from gpulls._core.status import Status

_MOST_ENTRIES, _MOST_ROWS, _FIRST_ENTRIES, _DIGITS = 24, 4, 3, 5


def count_statuses(status: Array) -> str:
    if is_dask_array(status) or is_abstract(status):
        return "not yet computed"
    status = to_numpy(status)
    counts = {code.name: np.count_nonzero(status == int(code)) for code in Status}
    return ", ".join(f"{n:,} {name}" for name, n in counts.items() if n) or "no problems"


def describe(x: Array, is_status: bool) -> str:
    """A small array whole; of a large one, its shape, its type and its first entries."""
    shape = tuple(x.shape)
    kind = f"{shape} {str(x.dtype).rpartition('.')[2]}"
    if is_dask_array(x):
        return f"{kind}, a dask.array"
    if 0 in shape or is_abstract(x):
        return kind
    if (
        len(shape) <= 2
        and math.prod(shape) <= _MOST_ENTRIES
        and math.prod(shape[:-1]) <= _MOST_ROWS
    ):
        return _text(x, is_status)
    first = x[(*(0,) * (len(shape) - 1), slice(min(shape[-1], _FIRST_ENTRIES)))]
    return f"{kind}, starts {_text(first, is_status)}"


def _text(x: Array, is_status: bool) -> str:
    names = {"int": lambda code: Status(code).name} if is_status else None
    return np.array2string(to_numpy(constant(x)), precision=_DIGITS, formatter=names)  # type: ignore[arg-type]
