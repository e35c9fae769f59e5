"""The kernel's source, and its compilation for one shape through CuPy and NVRTC."""

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

from gpulls._kernels.calls import BY_SVD, KernelError
from gpulls._kernels.cuda.layout import Form, Layout

ENTRY_POINT = "gpulls_kernel"
_DEFAULT_SHARED_BYTES = 48 << 10  # a kernel must ask for more
_METHODS = {"qr": "Householder", "cholesky": "Cholesky"}


class Variant(NamedTuple):
    """What a kernel knows when it is compiled."""

    kernel: str
    itemsize: int
    layout: Layout
    m: int  # 0 unless the rows are one block: the job then gives it
    n: int
    k: int
    axes: int
    weighted: bool
    omit_nan: bool
    penalised: bool
    a_order: int  # the values of Order in warp.h
    b_order: int
    weights_order: int

    @property
    def shared_bytes(self) -> int:
        return self.layout.shared_bytes(self.itemsize)

    def options(self) -> tuple[str, ...]:
        numbers = self.layout._asdict() | dict(zip(self._fields[3:], self[3:], strict=True))
        numbers["by_svd"] = self.kernel in BY_SVD
        numbers["nonnegative"] = self.kernel == "nnls"
        task = "factored(true)" if self.kernel == "factored" else f"{self.kernel}()"
        if self.kernel in _METHODS:
            shape = "wide" if self.layout.form is Form.WIDE else "tall"
            task = f"{shape}<{_METHODS[self.kernel]}>()"
        return (
            "--std=c++17",
            f"-DGPULLS_TASK={task}",
            f"-DGPULLS_REAL={'float' if self.itemsize == 4 else 'double'}",
            *(f"-DGPULLS_{name.upper()}={int(value)}" for name, value in numbers.items()),
        )


@functools.cache
def source() -> str:
    """kernel.cu with its headers in it, as CuPy's cache on disk would not see an include change."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        # Without comments it is ASCII, which CuPy can write to a file in any locale.
        text = re.sub(r"//.*|#pragma once", "", path.read_text(encoding="utf-8"))
        return re.sub(
            r'#include "(.+)"', lambda name: expand((path.parent / name[1]).resolve()), text
        )

    return expand(Path(__file__).with_name("kernel.cu"))


def load(variant: Variant, device: int) -> Any:
    """The `cupy.RawKernel`, for the current device, which has this number."""
    kernel = _compile(variant, device)
    if isinstance(kernel, str):
        raise KernelError(kernel)
    return kernel


@functools.cache
def _compile(variant: Variant, _device: int) -> Any:
    """The kernel, or why there is none: a failure is as slow to find as a success."""
    import cupy

    try:
        module = cupy.RawModule(code=source(), options=variant.options())
        kernel = module.get_function(ENTRY_POINT)
        if variant.shared_bytes > _DEFAULT_SHARED_BYTES:
            kernel.max_dynamic_shared_size_bytes = variant.shared_bytes
    except MemoryError:
        raise
    except Exception as error:  # NVRTC, the driver and CuPy's cache each have their own
        return f"it did not compile: {type(error).__name__}: {error}"
    return kernel
