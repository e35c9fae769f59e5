"""Versions and devices, as a bug report wants them."""

import platform
from collections.abc import Callable
from importlib import metadata

from gpulls._core.devices import DeviceError, gpu, gpu_count
from gpulls._core.options import current_device, current_threads
from gpulls._dispatch.choice import cpu_backend
from gpulls._kernels.cuda.compiling import limits


def describe() -> str:
    versions = ("gpulls", "numpy", "array-api-compat")
    lines = {name: _or_why_not(metadata.version, name) for name in versions}
    lines["Python"] = f"{platform.python_version()} on {platform.platform()}"
    lines["instruction set"] = _instruction_set()
    lines["threads"] = _or_why_not(current_threads)
    lines["default device"] = _or_why_not(lambda: current_device() or "where the data is")
    try:
        count = gpu_count()
    except DeviceError as error:
        lines["CUDA"] = f"missing: {error}"
    else:
        lines["CUDA"] = _or_why_not(_cuda_versions)
        lines |= {f"cuda:{number}": _or_why_not(_gpu, number) for number in range(count)}
    return "\n".join(f"{name:<17}{text}" for name, text in lines.items())


def _or_why_not(find: Callable[..., object], *arguments: object) -> str:
    try:
        return str(find(*arguments))
    except Exception as error:  # the report matters most when something is broken
        return f"unknown: {error}"


def _instruction_set() -> str:
    backend = cpu_backend()
    if isinstance(backend, ImportError):
        return f"none, as the CPU kernels are missing: {backend}"
    return f"{backend.DEFAULT_SET}, of {', '.join(backend.INSTRUCTION_SETS)}"


def _cuda_versions() -> str:
    import cupy

    driver, (major, minor) = cupy.cuda.runtime.driverGetVersion(), cupy.cuda.nvrtc.getVersion()
    return (
        f"CuPy {cupy.__version__}, NVRTC {major}.{minor}, "
        f"a driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
    )


def _gpu(number: int) -> str:
    import cupy

    place = gpu(number)
    name = cupy.cuda.runtime.getDeviceProperties(number)["name"].decode()
    with place.activate():
        free, total = place.device.mem_info
    return (
        f"{name}, sm_{place.device.compute_capability}, {free >> 20} of {total >> 20} MiB free, "
        f"{limits(place.device).shared_bytes >> 10} KiB shared"
    )
