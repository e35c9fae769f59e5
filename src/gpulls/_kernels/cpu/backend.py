"""Runs the compiled kernels on NumPy arrays."""

from dataclasses import dataclass

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST
from gpulls._core.precision import Precision
from gpulls._kernels.calls import BY_SVD, SWEEPS, WHOLE, Call, Kernels, fits_single
from gpulls._kernels.cpu import _native

INSTRUCTION_SETS = tuple(_native.instruction_sets())  # those of this processor, fastest first
DEFAULT_SET = INSTRUCTION_SETS[0]

_MOST_THREADS = 4096
_MOST_ENTRIES = 1 << 19  # of one lane's work space: times the widest vector, 32 MB


@dataclass
class CpuKernels(Kernels):
    threads: int
    instruction_set: str
    place = HOST

    def run(self, call: Call) -> None:
        _native.run(
            call.kernel,
            call.arrays,
            call.grid,
            call.matrix_axes,
            call.m,
            call.n,
            call.observed,
            call.itemsize == 4,
            call.omit_nan,
            call.adjoint,
            call.tolerances,
            INSTRUCTION_SETS.index(self.instruction_set),
            min(self.threads, _MOST_THREADS),
        )

    def can_read(self, x: Array, precision: Precision) -> bool:
        return isinstance(x, np.ndarray) and x.dtype == precision.dtype(np) and x.flags.aligned

    def holds(
        self, kernel: str, m: int, n: int, k: int, itemsize: int, penalised: bool = False
    ) -> bool:
        if kernel in SWEEPS:
            return (8 * (n + k) ** 2 if kernel == "kalman" else (n + 3) ** 3) <= 2 * _MOST_ENTRIES
        rows = m if kernel in WHOLE else n if kernel == "nnls" and penalised else min(m, n)
        rows *= 4 if kernel in BY_SVD else 2 if kernel == "nnls" else 1
        return (rows + 8) * (n + k) <= _MOST_ENTRIES

    def reads_in_place(self, batch: Batch) -> bool:
        return super().reads_in_place(batch) and (
            batch.precision.double
            or all(
                x is None or (isinstance(x, np.ndarray) and fits_single(x))
                for x in (batch.weights, batch.ridge)
            )
        )
