"""From a call to a launch: the variant to compile, its one argument, and its blocks."""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._kernels.calls import Call, KernelError
from gpulls._kernels.cuda.layout import WARP, lay_out
from gpulls._kernels.cuda.variants import Variant

# As in slots.h and warp.h.
SLOTS = (
    *("a", "b", "weights", "ridge", "r", "c", "r_exponent", "c_exponent"),
    *("a_exponent", "b_exponent", "b_rss", "x", "rss", "rank", "n_obs", "status"),
    *("left", "right", "diagonal", "gain", "image"),
)
_SHARED_SLOTS = {
    "z": "b",
    "transition": "r",
    "observation": "c",
    "process_root": "r_exponent",
    "observation_root": "c_exponent",
    "initial_mean": "a_exponent",
    "initial_root": "b_exponent",
    "offset": "b_rss",
    "mean": "x",
    "cov": "image",
}
MAX_AXES = 18
_OPERAND = np.dtype([("data", "u8"), ("batch", "i8", MAX_AXES), ("rhs", "i8"), ("core", "i8", 3)])
JOB = np.dtype(
    [
        ("problems", "i8"),
        ("m", "i8"),
        ("adjoint", "i8"),
        ("tolerances", "f8", 4),
        ("shape", "i8", MAX_AXES),
        ("operand", _OPERAND, len(SLOTS)),
    ]
)
_ACROSS_PROBLEMS, _ALONG_ROWS, _DOWN_COLUMNS = range(3)
_INPUTS = ("a", "b", "weights")


class Launch(NamedTuple):
    variant: Variant
    job: Array  # one JOB, which CuPy passes by value
    blocks: int


class _Axis(NamedTuple):
    length: int
    strides: dict[str, int]  # by slot, in entries


def prepare(call: Call, most_shared_bytes: int) -> Launch:
    arrays, rank = call.arrays, len(call.grid)
    strides = {name: _strides(x) for name, x in arrays.items()}
    axes, rhs = _arrange_axes(call, strides)
    itemsize, penalised = call.itemsize, "ridge" in arrays
    k = rhs.length if "b" in arrays or "c" in arrays else call.observed
    layout = lay_out(call.kernel, call.m, call.n, k, penalised, itemsize, most_shared_bytes)
    if layout is None or len(axes) > MAX_AXES:
        raise KernelError(f"no layout holds {call.m}×{call.n} problems on the grid {call.grid}")

    job = np.zeros(1, JOB)
    job["problems"] = problems = math.prod(axis.length for axis in axes)
    job["m"], job["adjoint"], job["tolerances"] = call.m, call.adjoint, call.tolerances
    job["shape"][0, : len(axes)] = [axis.length for axis in axes]
    for name, x in arrays.items():
        operand = job["operand"][0, SLOTS.index(_SHARED_SLOTS.get(name, name))]
        core = strides[name][rank:]
        operand["data"], operand["rhs"] = x.data.ptr, rhs.strides[name]
        operand["batch"][: len(axes)] = [axis.strides[name] for axis in axes]
        operand["core"][: len(core)] = core

    def order(name: str) -> int:
        loads = ("b",) if call.kernel == "factored" else _INPUTS
        if name not in arrays or name not in loads or call.kernel in ("merge", "solve"):
            return _ALONG_ROWS
        down, across = (*strides[name][rank:], rhs.strides[name])[:2]
        return _order(axes[-1].strides[name] if layout.team < WARP else None, down, across)

    variant = Variant(
        call.kernel,
        itemsize,
        layout,
        call.m if call.m == layout.block_rows else 0,
        call.n,
        k,
        len(axes),
        "weights" in arrays,
        call.omit_nan,
        penalised,
        *map(order, _INPUTS),
    )
    return Launch(variant, job, -(-problems * layout.team // WARP))


def _strides(x: Array) -> tuple[int, ...]:
    """In entries, and 0 along an axis of length 1."""
    return tuple(step // x.itemsize * (n > 1) for n, step in zip(x.shape, x.strides, strict=True))


def _order(between: int | None, down: int, across: int) -> int:
    """The shortest step in memory: between problems, down a column or across a row."""
    down_step, across_step = abs(down) or math.inf, abs(across) or math.inf
    if between is not None and abs(between) < min(down_step, across_step):
        return _ACROSS_PROBLEMS
    return _DOWN_COLUMNS if across and down_step < across_step else _ALONG_ROWS


def _arrange_axes(call: Call, strides: dict[str, tuple[int, ...]]) -> tuple[list[_Axis], _Axis]:
    """The axes that go across teams, and the one of right-hand sides that a team takes."""
    every = [
        _Axis(length, {name: steps[axis] for name, steps in strides.items()})
        for axis, length in enumerate(call.grid)
    ]
    own, shared = _joined(every[: call.matrix_axes]), _joined(every[call.matrix_axes :])
    rhs = single = _Axis(1, dict.fromkeys(strides, 0))
    if shared and call.kernel != "factored":
        shared.remove(rhs := max(shared, key=lambda axis: axis.length))
    return own + shared or [single], rhs


def _joined(axes: list[_Axis]) -> list[_Axis]:
    """Outermost in memory first, and joined where every operand allows."""
    joined: list[_Axis] = []
    for axis in sorted(axes, key=lambda axis: -sum(abs(axis.strides.get(x, 0)) for x in _INPUTS)):
        if axis.length == 1:
            continue
        span = {name: axis.length * step for name, step in axis.strides.items()}
        if joined and joined[-1].strides == span:
            joined.append(axis._replace(length=joined.pop().length * axis.length))
        else:
            joined.append(axis)
    return joined
