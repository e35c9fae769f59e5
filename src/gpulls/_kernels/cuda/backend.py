"""Runs the kernels on CuPy arrays: on the current stream, and without waiting for them."""

import functools
import math
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE, Precision
from gpulls._kernels.calls import KernelError, Kernels
from gpulls._kernels.cuda.compiling import Variant, load
from gpulls._kernels.jobs import ADDRESSES, Job, count, pack_settings

WARP = 32
# A warp whose problems would need more than this gives each a larger team, and so takes fewer.
# Every GPU then holds at least two warps in a multiprocessor, and most hold four to nine.
_WARP_BYTES = 24 << 10
_ACROSS_PROBLEMS, _ALONG_ROWS, _DOWN_COLUMNS = range(3)  # Order in warp.h


class _Layout(NamedTuple):
    rows: int  # these three are the kernel's Plan
    depth: int
    wide: int
    team: int  # threads for each problem
    pitch: int  # real numbers from one problem's work space to the next

    def shared_bytes(self, precision: Precision) -> int:
        return WARP // self.team * self.pitch * precision.real.itemsize


@dataclass
class CudaKernels(Kernels):
    """The place's device must be the current one."""

    place: Place

    @property
    def most_shared_bytes(self) -> int:
        return int(self.place.device.attributes["MaxSharedMemoryPerBlockOptin"])

    def _fits(self, kernel: str, precision: Precision, settings: bytes) -> bool:
        return self._lay_out(kernel, precision, settings) is not None

    def _lay_out(self, kernel: str, precision: Precision, settings: bytes) -> _Layout | None:
        """None if even a whole warp for one problem needs more shared memory than there is."""
        most = self.most_shared_bytes
        room = (most // precision.real.itemsize // WARP - 1 | 1) * WARP
        asked = Variant("sizes", kernel, (precision | DOUBLE).name)
        rows, depth, wide, size = _ask(asked, self.place.device.id, room, settings)
        for team in (1, 2, 4, 8, 16, WARP):
            # An odd multiple of the team keeps a warp's threads in different memory banks.
            layout = _Layout(rows, depth, wide, team, (-(-size // team) | 1) * team)
            if layout.shared_bytes(precision) <= (most if team == WARP else min(most, _WARP_BYTES)):
                return layout
        return None

    def start(self, job: Job, arrays: tuple[Array | None, ...]) -> None:
        kernel, precision = job.kernel, job.precision
        known = {name: int(job.settings.get(name, 0)) for name in kernel.sizes + kernel.flags}
        if not (layout := self._lay_out(kernel.name, precision, pack_settings(kernel, known))):
            raise KernelError(f"shared memory cannot hold {kernel.name} for {known}")
        if known.get("m", layout.rows) != layout.rows:  # one variant serves any number of blocks
            known["m"] = 0
        constants = layout._asdict() | {"axes": len(job.axes), "orders": _orders(job, layout.team)}
        constants |= {f"known_{name}": value for name, value in known.items()}
        shape = tuple(constants.items()), layout.shared_bytes(precision)
        variant = Variant("kernel", kernel.name, precision.name, *shape)
        words = np.frombuffer(job.packed, np.int64).copy()
        words[ADDRESSES][: len(arrays)] += [0 if x is None else x.data.ptr for x in arrays]
        blocks = -(-count(job.axes) * layout.team // WARP)
        _launch(variant, self.place.device.id, blocks, words.tobytes())


def _orders(job: Job, team: int) -> int:
    """For each operand that is streamed, its shortest step in memory, in two bits."""
    orders = 0
    for place, operand in enumerate(job.kernel.operands):
        down, across = (abs(step) or math.inf for step in (*job.cores[place], 0, 0)[:2])
        order = _DOWN_COLUMNS if down < across < math.inf else _ALONG_ROWS
        if team < WARP and abs(job.axes[-1].strides[place]) < min(down, across):
            order = _ACROSS_PROBLEMS
        orders |= operand.streamed * order << 2 * place
    return orders


def _launch(variant: Variant, device: int, blocks: int, argument: bytes) -> None:
    kernel = load(variant, device)
    by_value = np.frombuffer(argument, [("words", "i8", len(argument) // 8)]).copy()
    try:
        kernel((blocks,), (WARP,), (by_value,), shared_mem=variant.shared_bytes)
    except RuntimeError as error:
        raise KernelError(f"it did not start: {type(error).__name__}: {error}") from error


@functools.lru_cache(maxsize=4096)
def _ask(variant: Variant, device: int, room: int, settings: bytes) -> list[int]:
    """The answer of sizes.cu. On a stream of its own, it does not wait for the caller's work."""
    import cupy

    with _side_stream(device):
        answer = cupy.empty(4, dtype=np.int64)
        _launch(variant, device, 1, struct.pack("2q", answer.data.ptr, room) + settings)
        return list(answer.get().tolist())


@functools.cache
def _side_stream(_device: int) -> Any:
    import cupy

    return cupy.cuda.Stream(non_blocking=True)
