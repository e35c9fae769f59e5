"""Checks of arguments that are not arrays."""

import math
import operator
from numbers import Real
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value) != 0:
        raise TypeError(f"{name} must be an integer, not {value!r}")
    return operator.index(value)


def check_rcond(rcond: Any) -> float | None:
    if rcond is None:
        return None
    if isinstance(rcond, np.ndarray) and rcond.ndim == 0:
        rcond = rcond[()]
    if isinstance(rcond, bool) or not isinstance(rcond, Real):
        raise TypeError(f"rcond must be one real number, or None for the default, not {rcond!r}")
    if not 0 <= float(rcond) < math.inf:
        raise ValueError(
            f"rcond must be finite and at least 0, not {rcond}; leave it out for the default, or "
            "pass numpy.finfo(a.dtype).eps for what NumPy's -1 means"
        )
    return float(rcond)
