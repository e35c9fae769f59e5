"""Runs the kernels on CuPy arrays: on the current stream, and without waiting for them."""

from dataclasses import dataclass

from gpulls._core.arrays import Array, Precision, precision_of
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._kernels.calls import Call, KernelError, Kernels
from gpulls._kernels.cuda import variants
from gpulls._kernels.cuda.launch import prepare
from gpulls._kernels.cuda.layout import WARP, lay_out


@dataclass
class CudaKernels(Kernels):
    """The place's device must be the current one."""

    place: Place

    @property
    def most_shared_bytes(self) -> int:
        return int(self.place.device.attributes["MaxSharedMemoryPerBlockOptin"])

    def run(self, call: Call) -> None:
        if 0 in call.grid:  # CuPy would launch one block
            return
        variant, job, blocks = prepare(call, self.most_shared_bytes)
        kernel = variants.load(variant, self.place.device.id)
        try:
            kernel((blocks,), (WARP,), (job,), shared_mem=variant.shared_bytes)
        except RuntimeError as error:
            raise KernelError(f"it did not start: {type(error).__name__}: {error}") from error

    def can_read(self, x: Array, precision: Precision) -> bool:
        return self.place.holds(x) and x.dtype == precision.dtype(self.place.xp)

    def holds(self, batch: Batch, k: int) -> bool:
        """Whether a matrix of the batch fits in shared memory with k right-hand sides."""
        precision, penalised = batch.precision, batch.ridge is not None
        for x in (batch.weights, batch.ridge):  # their range may call for float64
            precision = precision if x is None else precision | precision_of(x)
        shape = batch.m, batch.n, k
        return bool(lay_out("qr", *shape, penalised, precision.itemsize, self.most_shared_bytes))
