import dataclasses
import importlib
import sys
import zlib

import array_api_strict as strict
import numpy as np
import pytest
from hypothesis import settings

import gpulls
from gpulls._core import devices
from gpulls._dispatch import memory
from gpulls._dispatch.systems import shortcut
from gpulls._fits.nonlinear import fused
from gpulls._kernels.cpu import backend as cpu
from gpulls._kernels.cuda import backend as cuda

from helpers import Through, need_gpu, why_no_gpu

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def _on_strict():
    """A device of array-api-strict that NumPy cannot read, and that mixes with no other."""
    device = strict.Device("device1")

    def back(x):
        assert x.device == device
        return np.asarray(x.to_device(strict.Device("CPU_DEVICE")))

    return Through(gpulls, "auto", lambda x: strict.asarray(np.asarray(x), device=device), back)


def _library(name, monkeypatch):
    if name == "strict":
        return _on_strict()
    if name == "cuda":
        need_gpu()
        import cupy

        return Through(gpulls, "auto", cupy.asarray, lambda x: x.get())
    if name != "portable":
        monkeypatch.setattr(cpu, "DEFAULT_SET", name)
    return Through(gpulls, "portable" if name == "portable" else "auto")


def pytest_addoption(parser):
    parser.addoption(
        "--cuda-kernels",
        choices=["general", "sampled", "shaped"],
        default="sampled",
        help="those that serve any shape; a kernel of its own for one shape in four; or for every "
        "shape, of which the tests have thousands",
    )


def _is_sampled(request):
    shape = request.kernel.name, request.precision.name, request.sizes
    return zlib.crc32(repr(shape).encode()) % 4 == 0


@pytest.fixture(autouse=True)
def _cuda_kernels(request, monkeypatch):
    kind, is_slight = request.config.getoption("--cuda-kernels"), cuda.is_slight
    monkeypatch.setattr(cuda, "FEW_PROBLEMS", 0 if kind == "shaped" else 1 << 20)
    if kind == "sampled":
        monkeypatch.setattr(cuda, "is_slight", lambda x, n: is_slight(x, n) and not _is_sampled(x))
    cuda.launches.cache_clear()
    shortcut._known.clear()


def pytest_configure(config):
    if config.pluginmanager.has_plugin("stand_in") and (reason := why_no_gpu()):
        raise pytest.UsageError(f"the stand-in is broken: {reason}")


def pytest_ignore_collect(collection_path, config):
    needs_stand_in = collection_path.parts[-3:] == ("tests", "_kernels", "cuda")
    return True if needs_stand_in and not config.pluginmanager.has_plugin("stand_in") else None


def _adds_nothing(item):
    """Whether another back end's run of this test covers it."""
    given = item.callspec.params if hasattr(item, "callspec") else {}
    backends = {given.get(x) for x in ("lib", "any_lib", "backend", "host_backend")} - {None}
    if given.get("is_traced") is False and backends - {"auto", "cuda", cpu.DEFAULT_SET}:
        return True
    name = given.get("solve", given.get("any_lib"))
    return name == "strict" and item.get_closest_marker("numerical") is not None


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not _adds_nothing(item)]


CUDA = pytest.param("cuda", marks=pytest.mark.cuda)


@pytest.fixture(params=["portable", "strict", *cpu.INSTRUCTION_SETS, CUDA])
def solve(request, monkeypatch):
    """`lstsq` on each back end, and on each instruction set that this machine has."""
    library = _library(request.param, monkeypatch)

    def solve(a, b, **keywords):
        has_kernel = request.param not in ("portable", "strict")
        most_columns = (
            24 if keywords.get("method") in ("svd", "pivoted_qr") else 48
        )  # for shared memory
        most_columns //= 1 + (np.iscomplexobj(a) or np.iscomplexobj(b))
        fits = request.param != "cuda" or np.shape(a)[-1] <= most_columns
        insist = has_kernel and fits
        chosen = dataclasses.replace(library, backend="kernel") if insist else library
        return chosen.lstsq(a, b, **keywords)

    return solve


@pytest.fixture(params=["portable", cpu.DEFAULT_SET, CUDA])
def lib(request, monkeypatch):
    """gpulls on each back end. The other instruction sets are held to it kernel by kernel."""
    return _library(request.param, monkeypatch)


@pytest.fixture(params=["portable", "strict", *cpu.INSTRUCTION_SETS, CUDA])
def any_lib(request, monkeypatch):
    return _library(request.param, monkeypatch)


@pytest.fixture(params=[True, False], ids=["traced", "untraced"])
def is_traced(request, monkeypatch):
    """If not, every model of `curve_fit` takes the routes of those that cannot be."""
    if not request.param:
        monkeypatch.setattr(fused.TracedFit, "of", lambda *_: None)
    return request.param


@pytest.fixture(params=["auto", "portable"])
def host_backend(request):
    with gpulls.options(backend=request.param):
        yield request.param


@pytest.fixture(params=["auto", "portable", CUDA])
def backend(request):
    """Options for calls on NumPy arrays, which "cuda" stages to the GPU."""
    if request.param == "cuda":
        need_gpu()
    with gpulls.options(**{"device" if request.param == "cuda" else "backend": request.param}):
        yield request.param


@pytest.fixture(params=[*cpu.INSTRUCTION_SETS, CUDA])
def kernels(request):
    if request.param != "cuda":
        return cpu.CpuKernels(threads=2, instruction_set=request.param)
    need_gpu()
    return cuda.CudaKernels(devices.gpu(None))


@pytest.fixture
def small_card(monkeypatch):
    """For tests that shrink the chunks, which a large GPU would multiply."""
    monkeypatch.setattr(memory, "_card_size", lambda _: 1)


@pytest.fixture
def cupy():
    need_gpu()
    return importlib.import_module("cupy")


@pytest.fixture
def without_cupy(monkeypatch):
    """A None in `sys.modules` would not do, as array-api-compat takes it for the module."""

    class Finder:
        def find_spec(self, name, *_):
            if name == "cupy":
                raise ModuleNotFoundError("No module named 'cupy'")

    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(sys, "meta_path", [Finder(), *sys.meta_path])


@pytest.fixture
def rng():
    return np.random.default_rng(20260101)
