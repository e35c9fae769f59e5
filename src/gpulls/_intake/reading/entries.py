"""The entries of a NumPy array: numbers, times, or Python objects that stand for either."""

import contextlib
import math
import numbers
import re
from typing import Any

import numpy as np

from gpulls._core.arrays import Array, is_cupy_array
from gpulls._intake.reading import times
from gpulls._intake.reading.scales import DAY, LARGEST_EXACT, Contents, Scale

NULLS = ("NoneType", "NAType", "NaTType", "MaskedConstant")
_NUMBERS = (numbers.Number, np.bool_)
_NAIVE_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_INTEGERS = (numbers.Integral, np.bool_)


class NotNumbersError(TypeError):
    """So that a table can name the column."""

    def __init__(self, name: str, held: object, mend: str) -> None:
        super().__init__(f"{name} must hold numbers, not {held}; {mend}")
        self.held = held

    def __reduce__(self) -> tuple[Any, ...]:
        return TypeError, self.args


def read_entries(name: str, x: Array, mask: Array | None = None) -> Contents:
    """An array of numbers is never copied."""
    if x.dtype.kind == "O":
        found = _from_objects(name, x if mask is None else np.where(mask, np.array(None), x))
    elif x.dtype.kind in "Mm":
        found = times.from_array(name, x)
    else:
        check_numbers(name, x)
        return Contents(x, mask)
    return found._replace(mask=mask)


def check_numbers(name: str, x: Array, as_array: str = "") -> None:
    """Raises unless a NumPy or CuPy array holds numbers.

    Both have records and bfloat16 among their types.
    """
    kind, size = x.dtype.kind, x.dtype.itemsize
    if x.dtype.names:
        fields = "numpy.lib.recfunctions.structured_to_unstructured({})"
        mend = f"cupy.asarray({fields.format('{}.get()')})" if is_cupy_array(x) else fields
        raise NotNumbersError(name, x.dtype, f"pass {mend.format(name)}")
    if kind not in "biufc":
        mend = f"convert it, as with cupy.asarray({name}, dtype=float)"
        raise NotNumbersError(name, x.dtype, mend if is_cupy_array(x) else _conversion(name, x))
    if size > (16 if kind == "c" else 8):
        target = "complex" if kind == "c" else "float"
        raise TypeError(
            f"{name} is {x.dtype}, which is not supported; use {as_array or name}.astype({target})"
        )


def _conversion(name: str, x: Array) -> str:
    """One that works on these entries, which are mostly text."""
    with contextlib.suppress(TypeError, ValueError):
        np.asarray(x, float)
        return f"convert it, as with numpy.asarray({name}, dtype=float)"
    if name in ("t", "a") and all(_NAIVE_TIME.fullmatch(str(item)) for item in x.flat):
        return f"for times, pass numpy.asarray({name}, dtype='datetime64[us]')"
    return "replace what is not a number"


def _from_objects(name: str, x: Array) -> Contents:
    items = x.ravel().tolist()
    if any(hasattr(kind, "as_py") for kind in set(map(type, items))):  # Arrow's scalars
        items = [item.as_py() if hasattr(item, "as_py") else item for item in items]
    examples = dict(zip(map(type, items), items, strict=True))
    if nulls := {kind for kind in examples if kind.__name__ in NULLS}:
        items = [None if type(item) in nulls else item for item in items]
    given = [example for kind, example in examples.items() if kind not in nulls]
    for example in given:
        if not (times.is_time(example) or isinstance(example, _NUMBERS)):
            raise _refusal(name, x, example)
    if any(map(times.is_time, given)):
        found = _from_times(name, items)
    elif not given and any(kind.__name__ == "NaTType" for kind in nulls):
        found = times.nulls(x.shape, Scale("datetime64"))
    else:
        found = _from_numbers(items, given)
    return found._replace(values=found.values.reshape(x.shape))


def _refusal(name: str, x: Array, example: Any) -> Exception:
    held = type(example).__name__
    if isinstance(example, str | bytes):
        return NotNumbersError(name, held, _conversion(name, x))
    if isinstance(example, list | tuple | np.ndarray):
        return NotNumbersError(name, held, f"for an array of arrays, pass list({name})")
    if hasattr(example, "__next__") or isinstance(example, set | type({}.values())):
        return NotNumbersError(name, held, f"pass list({name})")
    return NotNumbersError(name, held, "pass an array, a table or a list of numbers")


def _from_times(name: str, items: list[Any]) -> Contents:
    items = [None if item != item else item for item in items]  # NaN and NaT
    if not all(item is None or times.is_time(item) for item in items):
        raise NotNumbersError(name, "times among numbers", "give all times, or all numbers")
    if all(item is None for item in items):
        return times.nulls((len(items),), Scale("datetime64", DAY))
    return times.from_objects(name, items)


def _from_numbers(items: list[Any], examples: list[Any]) -> Contents:
    is_complex = any(isinstance(example, complex | np.complexfloating) for example in examples)
    try:
        values = np.array(items, complex if is_complex else float)
    except OverflowError:  # beyond the floats, and so infinite
        values = np.array([_float_or_infinity(item) for item in items])
    if is_complex or not any(isinstance(example, _INTEGERS) for example in examples):
        return Contents(values)
    null = np.isnan(values)
    known = values[~null]
    whole = np.all((known == np.floor(known)) & (known > -(2.0**63)) & (known < 2.0**64))
    if not whole or np.abs(known).max(initial=0) < LARGEST_EXACT:
        return Contents(values)
    integers = [0 if absent else int(item) for item, absent in zip(items, null, strict=True)]
    if max(integers) >= 2**63 and min(integers) < 0:
        return Contents(values)
    return Contents(np.array(integers, "u8" if max(integers) >= 2**63 else "i8")).with_nulls(null)


def _float_or_infinity(item: Any) -> Any:
    try:
        return math.nan if item is None else item if isinstance(item, complex) else float(item)
    except OverflowError:
        return math.inf if item > 0 else -math.inf
