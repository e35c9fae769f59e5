"""A kernel's source, and its compilation through CuPy and NVRTC."""

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

from gpulls._kernels.calls import KernelError
from gpulls._kernels.declarations import HOME, declarations, struct_of

_DEFAULT_SHARED_BYTES = 48 << 10  # a kernel must ask for more


class Variant(NamedTuple):
    """What is compiled."""

    entry: str  # the file in this folder, whose function is gpulls_<entry>
    kernel: str
    type: str
    constants: tuple[tuple[str, int], ...] = (("team", 1),)
    shared_bytes: int = 0

    def options(self) -> tuple[str, ...]:
        macros = ("kernel", self.kernel), ("type", self.type), *self.constants
        return ("--std=c++17", *(f"-DGPULLS_{name.upper()}={value}" for name, value in macros))


@functools.cache
def source(entry: str, name: str) -> str:
    """With its headers in it, as CuPy's cache on disk would not see an include change."""
    kernel, seen = declarations()[name], set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        # Without comments it is ASCII, which CuPy can write to a file in any locale.
        text = re.sub(r"//.*|#pragma once", "", path.read_text(encoding="utf-8"))
        return re.sub(r'#include "(.+)"', lambda x: expand((path.parent / x[1]).resolve()), text)

    # Every size and flag is a constant, but for an m that is given as 0.
    known = {x: f"GPULLS_KNOWN_{x.upper()}" for x in kernel.sizes + kernel.flags}
    known |= {"m": "GPULLS_KNOWN_M ? GPULLS_KNOWN_M : s.m"} if "m" in known else {}
    values = ", ".join([*known.values(), *(f"s.{x}" for x in kernel.scalars)])
    return "".join(
        [
            expand(HOME / "support" / "kernel.h"),
            *map(struct_of, declarations().values()),
            f"#define GPULLS_KNOWN(s) {{{values}}}\n",
            expand(HOME / kernel.header),
            expand(HOME / "cuda" / f"{entry}.cu"),
        ]
    )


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
        module = cupy.RawModule(code=source(*variant[:2]), options=variant.options())
        kernel = module.get_function(f"gpulls_{variant.entry}")
        if variant.shared_bytes > _DEFAULT_SHARED_BYTES:
            kernel.max_dynamic_shared_size_bytes = variant.shared_bytes
    except MemoryError:
        raise
    except Exception as error:  # NVRTC, the driver and CuPy's cache each have their own
        return f"it did not compile: {type(error).__name__}: {error}"
    return kernel
