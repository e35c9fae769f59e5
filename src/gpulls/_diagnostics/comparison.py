"""Whether a kernel's answers are those of the portable code."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.devices import HOST
from gpulls._core.rank import Tolerances, definite_tolerances
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.memory import Memory
from gpulls._kernels.calls import Kernels
from gpulls._kernels.declarations import declarations

Answers: TypeAlias = dict[str, Array]  # each has the problems on its first axes

PROBLEMS = 77  # leaves the last vector and the last warp part empty
_ROUNDINGS = 300  # the error allowed, in units of ε; the problems are well conditioned


class Case(NamedTuple):
    """A row of the table that holds each kernel to the portable code."""

    kernel: str  # the main one that it runs
    shape: str
    # From the kernels and a type: their answers, and those of the portable code.
    answers: Callable[[Kernels, Any], tuple[Answers, Answers]]
    is_extra: bool = False  # whether the check of a GPU leaves it out, to save a compilation
    own_types: tuple[str, ...] = ()  # if it is for these alone, which that check then all takes

    @property
    def types(self) -> tuple[str, ...]:
        return self.own_types or declarations()[self.kernel].types


def engine_of(kernels: Kernels | None, limits: Tolerances) -> Engine:
    """One that insists on these kernels; or without any, the portable code on the host."""
    place = kernels.place if kernels else HOST
    return Engine(place, kernels, "auto", limits, True, Memory(place))


def on_both(kernel: str, m: int, n: int, run: Callable[[Engine, int, int, Any], Answers]) -> Case:
    """A case for a primitive of dispatch: `run(engine, m, n, dtype)` makes and solves a batch."""

    def answers(kernels: Kernels, dtype: Any) -> tuple[Answers, Answers]:
        limits = definite_tolerances(n, float(np.finfo(dtype).eps))
        limits = limits._replace(rank_tolerance=limits.gram_tolerance**2)
        found, expected = (run(engine_of(own, limits), m, n, dtype) for own in (kernels, None))
        return found, expected

    return Case(kernel, f"{m}x{n}", answers)


def normal(rng: np.random.Generator, dtype: Any, *shape: int) -> Array:
    """Normal numbers for each problem, in double precision. They are complex if the type is."""
    x = rng.standard_normal((2, PROBLEMS, *shape))
    return (x[0] + 1j * x[1]) / 2**0.5 if np.dtype(dtype).kind == "c" else x[0]


def compare(found: Answers, expected: Answers, dtype: Any) -> tuple[bool, str]:
    error = 0.0
    for name in expected:
        actual, wanted = (to_numpy(x[name]).reshape(PROBLEMS, -1) for x in (found, expected))
        if wanted.dtype.kind in "fc":
            units = _error(actual, wanted) / float(np.finfo(dtype).eps)
            error = float(np.maximum(error, units))  # max() would drop a NaN
        elif (wrong := np.argwhere(actual != wanted)).size:
            i, j = wrong[0]
            return False, f"{name} of problem {i} is {actual[i, j]}, not {wanted[i, j]}"
    return error <= _ROUNDINGS, f"error {error:.0f} eps, of {_ROUNDINGS} allowed"


def _error(actual: Array, expected: Array) -> float:
    """Relative to each problem's largest entry, or to 1. Infinite unless the NaNs agree."""
    solved = ~np.isnan(expected[:, 0])
    if not np.array_equal(np.isnan(actual), np.isnan(expected)):
        return np.inf
    scale = np.abs(expected[solved]).max(axis=1, keepdims=True, initial=1)
    return float(np.max(np.abs(actual[solved] - expected[solved]) / scale))
