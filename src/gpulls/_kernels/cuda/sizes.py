"""Asks a kernel what only its header knows, through sizes.cu."""

import functools
import struct
from typing import Any, NamedTuple

import numpy as np

from gpulls._kernels.cuda.compiling import SIZES, launch
from gpulls._kernels.declarations import declarations

_SETTINGS_BYTES = 512


class LaunchPlan(NamedTuple):
    """As in support/kernel.h."""

    rows: int
    depth: int
    wide: int
    team: int = 1
    tiled: bool = False
    rescales: bool = True


class Answer(NamedTuple):
    plan: LaunchPlan
    size: int  # of a problem's work space, in real numbers
    cost: int  # about its multiplications


@functools.lru_cache(maxsize=4096)
def ask(
    device: int, kernel: str, complex_: bool, settings: bytes, plan: LaunchPlan | None
) -> Answer:
    """Asks a kernel for its sizes, with this plan or its own.

    It uses a separate stream, so it does not wait for the caller's.
    """
    import cupy

    about = (
        list(declarations()).index(kernel),
        complex_,
        plan is not None,
        *(plan or LaunchPlan(0, 0, 0)),
    )
    with _side_stream(device):
        answer = cupy.empty(5, dtype=np.int64)
        question = struct.pack(f"q9i4x{_SETTINGS_BYTES}s", answer.data.ptr, *about, settings)
        launch(SIZES, cupy.cuda.Device(device), 1, question, 0)
        rows, depth, wide, size, cost = answer.get().tolist()
    return Answer(plan or LaunchPlan(rows, depth, wide), size, cost)


@functools.cache
def _side_stream(_device: int) -> Any:
    import cupy

    return cupy.cuda.Stream(non_blocking=True)
