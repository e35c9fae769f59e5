"""Whether a kernel's answers are those of the portable code."""

from typing import TypeAlias

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.devices import HOST
from gpulls._core.rank import Tolerances
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.memory import Memory
from gpulls._kernels.calls import Kernels

Answers: TypeAlias = dict[str, Array]  # each has the problems on its first axes

PROBLEMS = 77  # leaves the last vector and the last warp part empty
_ROUNDINGS = 300  # the error allowed, in units of ε; the problems are well conditioned


def with_and_without(kernels: Kernels, limits: Tolerances) -> list[Engine]:
    """An engine with these kernels, and one for the portable code on the CPU."""
    pairs = (kernels.place, kernels), (HOST, None)
    return [Engine(place, own, "auto", limits, True, Memory(place)) for place, own in pairs]


def compare(found: Answers, expected: Answers, dtype: type) -> tuple[bool, str]:
    error = 0.0
    for name in expected:
        actual, wanted = (to_numpy(x[name]).reshape(PROBLEMS, -1) for x in (found, expected))
        if wanted.dtype.kind == "f":
            units = _error(actual, wanted) / float(np.finfo(dtype).eps)
            error = float(np.maximum(error, units))  # max() would drop a NaN
        elif (wrong := np.flatnonzero(actual != wanted)).size:
            i = wrong[0]
            return False, f"{name} of problem {i} is {actual[i, 0]}, not {wanted[i, 0]}"
    return error <= _ROUNDINGS, f"error {error:.0f} eps, of {_ROUNDINGS} allowed"


def _error(actual: Array, expected: Array) -> float:
    """Relative to each problem's largest entry, or to 1. Infinite unless the NaNs agree."""
    solved = ~np.isnan(expected[:, 0])
    if not np.array_equal(np.isnan(actual), np.isnan(expected)):
        return np.inf
    scale = np.abs(expected[solved]).max(axis=1, keepdims=True, initial=1)
    return float(np.max(np.abs(actual[solved] - expected[solved]) / scale))
