"""Runs the compiled kernels on NumPy arrays."""

import functools
from dataclasses import dataclass

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.devices import HOST
from gpulls._core.precision import Precision
from gpulls._kernels.calls import Call, Kernels
from gpulls._kernels.cpu import _native
from gpulls._kernels.jobs import Job

INSTRUCTION_SETS = tuple(_native.instruction_sets())  # those of this processor, fastest first
if not INSTRUCTION_SETS:
    raise ImportError("they were compiled for a newer processor alone")
DEFAULT_SET = INSTRUCTION_SETS[0]

_MOST_THREADS = 4096
_MOST_NUMBERS = 3 << 19  # of one lane's work space: times the widest vector, 96 MB


def _kind(precision: Precision) -> int:
    """Its place in TYPES."""
    return 2 * precision.complex + precision.double


@dataclass
class CpuKernels(Kernels):
    threads: int
    instruction_set: str
    place = HOST

    @property
    def target(self) -> str:
        return self.instruction_set

    def can_read(self, x: Array, precision: Precision) -> bool:
        if not (isinstance(x, np.ndarray) and x.flags.aligned and x.dtype == precision.dtype(np)):
            return False
        return not precision.complex or super().can_read(x, precision)

    def on_one_thread(self) -> "CpuKernels":
        return CpuKernels(1, self.instruction_set)

    def _lanes(self, call: Call) -> int:
        number = INSTRUCTION_SETS.index(self.instruction_set)
        return _native.lanes(call.kernel, _kind(call.precision), number)

    def _fits(self, kernel: str, precision: Precision, settings: bytes) -> bool:
        return _native.least_size(kernel, _kind(precision), settings) <= _MOST_NUMBERS

    def start(self, job: Job, arrays: tuple[Array | None, ...]) -> None:
        how = INSTRUCTION_SETS.index(self.instruction_set), min(self.threads, _MOST_THREADS)
        _native.run(job.kernel.name, _kind(job.precision), job.packed, arrays, *how)


kernels_for = functools.cache(CpuKernels)
deal = _native.deal
