"""Runs the kernels on CuPy arrays: on the current stream, and without waiting for them."""

from dataclasses import dataclass

from gpulls._core.arrays import Array
from gpulls._core.devices import Place
from gpulls._core.precision import Precision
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

    def holds(
        self, kernel: str, m: int, n: int, k: int, itemsize: int, penalised: bool = False
    ) -> bool:
        return bool(lay_out(kernel, m, n, k, penalised, itemsize, self.most_shared_bytes))
