"""The functions of NumPy and `scipy.special` that are formulas in those of the tape.

They are known by their names, so SciPy is never imported. Each takes stand-ins or plain numbers.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

_ASYMPTOTIC = 12.0  # from which ten terms of the series of erfcx have all digits

# The operation of the tape for each name that has one.
OF_TAPE = {name: name for name in (
    "add", "subtract", "multiply", "divide", "power", "maximum", "minimum", "absolute", "sqrt",
    "exp", "log", "sin", "cos", "expm1", "log1p", "cbrt", "tan", "arcsin", "arccos", "arctan",
    "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "erfc", "gamma", "gammaln",
    "floor", "rint", "arctan2", "hypot", "fmod", "copysign", "less", "less_equal", "equal",
)} | {"fabs": "absolute", "float_power": "power"}  # fmt: skip


def _erfcx(x: Any) -> Any:
    series, step = 1.0, -0.5 / (x * x)
    for k in range(19, 0, -2):
        series = 1 + k * step * series
    return np.where(
        x < _ASYMPTOTIC, np.exp(x * x) * x.through("erfc"), series / (math.sqrt(math.pi) * x)
    )


def _remainder(x: Any, y: Any) -> Any:
    rest = np.fmod(x, y)
    return np.where((rest != 0) & ((rest < 0) ^ (y < 0)), rest + y, rest)


def _logaddexp(x: Any, y: Any) -> Any:
    is_first = x > y  # one choice for both parts, whose corners so cancel
    high, low = np.where(is_first, x, y), np.where(is_first, y, x)
    return high + np.log1p(np.exp(low - high))


def _with_limit(x: Any, near: Any, far: Any) -> Any:
    """`near` has the value and the slope that `far` would lose to 0/0."""
    return np.where(abs(x) < 1e-6, near, far)


def _sinc(x: Any) -> Any:
    angle = math.pi * x
    return _with_limit(x, 1 - angle * angle / 6, np.sin(angle) / angle)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    lower, upper = (x if x is not None else y for x, y in ((a_min, min), (a_max, max)))
    a = a if lower is None else np.maximum(a, lower)
    return a if upper is None else np.minimum(a, upper)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = np.where(condition, choice, default)
    return default


def _nan_to_num(x: Any, nan: float = 0.0) -> Any:
    return np.where(np.isnan(x), nan, _clip(x, -np.finfo(float).max, np.finfo(float).max))


def _sum(a: Any, axis: int | None = None) -> Any:
    return functools.reduce(np.add, a.ravel() if axis is None else np.moveaxis(a, axis, 0))


def _dot(a: Any, b: Any) -> Any:
    return _sum(a * b, -1) if np.ndim(b) == 1 else _sum(a[..., None] * b, -2)


UFUNCS: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x.copy(),
    "conjugate": lambda x: x.copy(),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: np.exp(x * math.log(2)),
    "exp10": lambda x: np.exp(x * math.log(10)),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "logaddexp": _logaddexp,
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "ceil": lambda x: -np.floor(-x),
    "trunc": lambda x: np.copysign(np.floor(abs(x)), x),
    "remainder": _remainder,
    "floor_divide": lambda x, y: np.rint((x - _remainder(x, y)) / y),
    "sign": lambda x: np.where(np.isnan(x), math.nan, 1.0 * (x > 0) - (x < 0)),
    "heaviside": lambda x, y: np.where(x == 0, y, (np.sign(x) + 1) / 2),
    "fmax": lambda x, y: np.where((x >= y) | np.isnan(y), x, y),
    "fmin": lambda x, y: np.where((x <= y) | np.isnan(y), x, y),
    "clip": _clip,
    "matmul": _dot,
    "greater": lambda x, y: np.less(y, x),
    "greater_equal": lambda x, y: np.less_equal(y, x),
    "not_equal": lambda x, y: np.logical_not(np.equal(x, y)),
    "logical_not": lambda x: x == 0,
    "logical_and": lambda x, y: np.minimum(x != 0, y != 0),
    "logical_or": lambda x, y: np.maximum(x != 0, y != 0),
    "logical_xor": lambda x, y: np.not_equal(x != 0, y != 0),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "erfcx": _erfcx,
    "ndtr": lambda x: (-x * math.sqrt(0.5)).through("erfc") / 2,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "log_expit": lambda x: -_logaddexp(0.0, -x),
    "logit": lambda x: np.log(x / (1 - x)),
    "exprel": lambda x: _with_limit(x, 1 + x / 2 + x * x / 6, np.expm1(x) / x),
    "rgamma": lambda x: 1 / x.through("gamma"),
    "xlogy": lambda x, y: np.where(x == 0, 0.0, x * np.log(y)),
    "xlog1py": lambda x, y: np.where(x == 0, 0.0, x * np.log1p(y)),
}
# For truths alone.
LOGIC = {"invert": "logical_not"} | {f"bitwise_{x}": f"logical_{x}" for x in ("and", "or", "xor")}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "clip": _clip,
    "sinc": _sinc,
    "select": _select,
    "nan_to_num": _nan_to_num,
    "sum": _sum,
    "dot": _dot,
    "polyval": lambda p, x: functools.reduce(lambda total, term: total * x + term, p),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    "copy": lambda a: a.copy(),
    "real": lambda val: val,
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a: a.size,
    "iscomplexobj": lambda _: False,
    "any": lambda a: _sum(a != 0),
    "all": lambda a: np.logical_not(_sum(a == 0)),
}
