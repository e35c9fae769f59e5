"""Checks of arguments that are not arrays."""

import math
import operator
from numbers import Real
from typing import Any

import numpy as np

from gpulls._core.arrays import is_dask_array


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_integer(name: str, value: Any) -> int:
    if type(value) is int:
        return value
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value) != 0:
        raise TypeError(f"{name} must be an integer, not {value!r}")
    return operator.index(value)


def check_count(name: str, value: Any, least: int, hint: str = "") -> int:
    if (count := check_integer(name, value)) < least:
        raise ValueError(f"{name} must be at least {least}, not {count}{hint}")
    return count


def check_size(name: str, value: Any, hint: str = "") -> float | None:
    """One number that is finite and at least 0, or None."""
    if value is None:
        return None
    if not isinstance(value, float) and getattr(value, "ndim", None) == 0:
        if is_dask_array(value):
            raise TypeError(f"{name} cannot be a Dask array; pass {name}.compute()")
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be one real number, or None for the default, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(
            f"{name} must be finite and at least 0, not {value}; leave it out for the default{hint}"
        )
    return float(value)


def check_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real):
        raise TypeError(f"level must be one real number, such as 0.95, not {level!r}")
    if not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")
    return float(level)


def check_rcond(rcond: Any) -> float | None:
    if rcond is None:
        return None
    return check_size(
        "rcond", rcond, ", or pass numpy.finfo(a.dtype).eps for what NumPy's -1 means"
    )
