"""A kernel's source, its compilation through CuPy and NVRTC, and its launch."""

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpulls._kernels.calls import KernelError
from gpulls._kernels.declarations import HOME, declarations, declared_header

WARP = 32
_DEFAULT_SHARED_BYTES = 48 << 10  # a kernel must ask for more


class Variant(NamedTuple):
    """What is compiled."""

    entry: str  # the file in this folder, whose function is gpulls_<entry>
    kernel: str  # or "" for all of them
    constants: tuple[tuple[str, int | str], ...]
    preface: str = ""  # the source of a traced model

    def options(self) -> tuple[str, ...]:
        return ("--std=c++17", *(f"-DGPULLS_{name.upper()}={x}" for name, x in self.constants))


SIZES = Variant(
    "sizes",
    "",
    (
        ("team", 1),
        ("pitch", 0),
        ("unrolled", 0),
        ("in_registers", 0),
        ("rescales", 1),
        ("wide", "false"),
    ),
)


@functools.cache
def source(entry: str, name: str) -> str:
    """The source with its headers inlined, as CuPy's disk cache would not see an include change."""
    seen = set()

    def with_headers(text: str, folder: Path) -> str:
        # Without comments it is ASCII, which CuPy can write to a file in any locale.
        text = re.sub(r"//.*|#pragma once", "", text)
        return re.sub(r'#include "(.+)"', lambda x: header((folder / x[1]).resolve()), text)

    def header(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        return with_headers(path.read_text(encoding="utf-8"), path.parent)

    wanted = [declarations()[name]] if name else list(declarations().values())
    # Every size and flag is a constant, but for an m that is given as 0.
    known = {x: f"GPULLS_KNOWN_{x.upper()}" for x in wanted[0].sizes + wanted[0].flags}
    known |= {"m": "GPULLS_KNOWN_M ? GPULLS_KNOWN_M : s.m"} if "m" in known else {}
    values = ", ".join([*known.values(), *(f"s.{x}" for x in wanted[0].scalars)])
    rest = f'#define GPULLS_KNOWN(s) {{{values}}}\n#include "cuda/{entry}.cu"\n'
    return with_headers(declared_header(wanted) + rest, HOME)


@functools.cache
def _compile(variant: Variant, _device: int) -> Any:
    """The kernel, or why there is none: a failure is as slow to find as a success."""
    import cupy

    try:
        module = cupy.RawModule(
            code=variant.preface + source(*variant[:2]), options=variant.options()
        )
        return module.get_function(f"gpulls_{variant.entry}")
    except MemoryError:
        raise
    except Exception as error:  # NVRTC, the driver and CuPy's cache each have their own
        return f"it did not compile: {type(error).__name__}: {error}"


def launch(variant: Variant, device: Any, blocks: int, argument: bytes, shared_bytes: int) -> None:
    """On the current device. `argument` is the entry's one struct."""
    if isinstance(kernel := _compile(variant, device.id), str):
        raise KernelError(kernel)
    by_value = np.frombuffer(argument, [("words", "i8", len(argument) // 8)]).copy()
    try:
        if shared_bytes > _DEFAULT_SHARED_BYTES:
            # All there is, as another thread may be about to launch it with more.
            kernel.max_dynamic_shared_size_bytes = limits(device).shared_bytes
        kernel((blocks,), (WARP,), (by_value,), shared_mem=shared_bytes)
    except RuntimeError as error:
        raise KernelError(f"it did not start: {type(error).__name__}: {error}") from error


class GpuLimits(NamedTuple):
    shared_bytes: int  # of a block
    multiprocessors: int
    architecture: int  # such as 80 for sm_80
    has_watchdog: bool  # whether it drives a display, and so ends a launch after 2 s


def limits(device: Any) -> GpuLimits:
    found = device.attributes
    return GpuLimits(
        found["MaxSharedMemoryPerBlockOptin"] or _DEFAULT_SHARED_BYTES,  # Pascal cannot opt in
        found["MultiProcessorCount"],
        int(device.compute_capability),
        bool(found["KernelExecTimeout"]),
    )
