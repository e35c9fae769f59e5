import dataclasses
import functools

import array_api_strict as strict
import numpy as np
import pytest
from hypothesis import settings

import gpulls
from gpulls._core import devices
from gpulls._kernels.cpu import backend as cpu
from gpulls._kernels.cuda.backend import CudaKernels

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

ARRAY_ARGUMENTS = ("weights", "ridge")


def _solve_on_strict(a, b, **keywords):
    """On a device of array-api-strict that NumPy cannot read, and that mixes with no other."""
    device = strict.Device("device1")

    def move(x):
        plain = x is not None and not np.ma.isMaskedArray(x)
        return strict.asarray(np.asarray(x), device=device) if plain else x

    keywords |= {name: move(keywords[name]) for name in ARRAY_ARGUMENTS if name in keywords}
    result = gpulls.lstsq(move(a), move(b), **keywords)
    arrays = [getattr(result, field.name) for field in dataclasses.fields(result)]
    assert all(x.device == device for x in arrays)
    return gpulls.LstsqResult(
        *(np.asarray(x.to_device(strict.Device("CPU_DEVICE"))) for x in arrays)
    )


def _solve_on_kernel(a, b, **keywords):
    has_kernel = keywords.get("method") not in ("svd", "pivoted_qr") and not (
        np.iscomplexobj(a) or np.iscomplexobj(b)
    )
    with gpulls.options(backend="kernel" if has_kernel else "auto"):
        return gpulls.lstsq(a, b, **keywords)


def _solve_on_portable(a, b, **keywords):
    with gpulls.options(backend="portable"):
        return gpulls.lstsq(a, b, **keywords)


def _solve_on_cupy(a, b, **keywords):
    import cupy

    def move(x):
        return cupy.asarray(x) if x is not None and not np.ma.isMaskedArray(x) else x

    keywords |= {name: move(keywords[name]) for name in ARRAY_ARGUMENTS if name in keywords}
    fits_shared_memory = np.shape(a)[-1] <= 48
    result = (_solve_on_kernel if fits_shared_memory else gpulls.lstsq)(
        move(a), move(b), **keywords
    )
    return gpulls.LstsqResult(*(x.get() for x in vars(result).values()))


@functools.cache
def _why_no_gpu():
    try:
        devices.gpu(None)
    except gpulls.DeviceError as error:
        return f"no GPU: {str(error).partition(';')[0]}"
    return None


def _need_gpu():
    if reason := _why_no_gpu():
        pytest.skip(reason)


def pytest_configure(config):
    if config.pluginmanager.has_plugin("stand_in") and (reason := _why_no_gpu()):
        raise pytest.UsageError(f"the stand-in is broken: {reason}")


def pytest_ignore_collect(collection_path, config):
    if collection_path.name in (
        "stand_in",
        "cuda_table.py",
    ):  # importing them replaces CuPy's parts
        return True
    if collection_path.name == "cuda_host" and not config.pluginmanager.has_plugin("stand_in"):
        return True
    return None


CUDA = pytest.param("cuda", marks=pytest.mark.cuda)


@pytest.fixture(params=["portable", "strict", *cpu.INSTRUCTION_SETS, CUDA])
def solve(request, monkeypatch):
    """`lstsq` on each back end, and on each instruction set that this machine has."""
    if request.param == "portable":
        return _solve_on_portable
    if request.param == "strict":
        return _solve_on_strict
    if request.param == "cuda":
        _need_gpu()
        return _solve_on_cupy
    monkeypatch.setattr(cpu, "DEFAULT_SET", request.param)
    return _solve_on_kernel


@pytest.fixture(params=["auto", "portable"])
def host_backend(request):
    with gpulls.options(backend=request.param):
        yield request.param


@pytest.fixture(params=["auto", "portable", CUDA])
def backend(request):
    """Options for calls on NumPy arrays, which "cuda" stages to the GPU."""
    if request.param == "cuda":
        _need_gpu()
    with gpulls.options(**{"device" if request.param == "cuda" else "backend": request.param}):
        yield request.param


@pytest.fixture(params=[*cpu.INSTRUCTION_SETS, CUDA])
def kernels(request):
    if request.param != "cuda":
        return cpu.CpuKernels(threads=2, instruction_set=request.param)
    _need_gpu()
    return CudaKernels(devices.gpu(None))


@pytest.fixture
def rng():
    return np.random.default_rng(20260101)
