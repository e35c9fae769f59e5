"""A stand-in GPU, for tests alone. `pytest -p stand_in` puts it inside the real CuPy.

What is replaced must exist in CuPy, and takes no argument that CuPy's own does not. What is not
replaced still needs a driver, and fails.
"""

import importlib
import sys

import cupy
import numpy as np
import pytest

from stand_in import arrays, kernels, state
from stand_in.state import Device, Machine, MemoryPool, Stream, machine

assert "array_api_compat.cupy" not in sys.modules, "it would keep CuPy's own functions"


def _replace(owner, name, stand_in):
    real = getattr(owner, name)
    if isinstance(stand_in, type) and isinstance(real, type):
        public = {member for member in vars(stand_in) if not member.startswith("_")}
        assert public <= set(dir(real)), f"{name} has no {public - set(dir(real))}"
    setattr(owner, name, stand_in)


def _install():
    for owner, source in ((cupy, np), (cupy.linalg, np.linalg)):
        for name, real in list(vars(owner).items()):
            function = vars(source).get(name)
            if callable(function) and function is not real and not isinstance(real, type):
                _replace(owner, name, arrays.function_like(name, real, function))
    tricks = cupy.lib.stride_tricks
    as_strided = np.lib.stride_tricks.as_strided
    _replace(
        tricks, "as_strided", arrays.function_like("as_strided", tricks.as_strided, as_strided)
    )
    cupy.cuda.cublas = None  # which is not installed, and which this module imports
    linalg, name = importlib.import_module("cupyx.scipy.linalg"), "solve_triangular"
    _replace(linalg, name, arrays.function_like(name, getattr(linalg, name), getattr(arrays, name)))
    _replace(cupy, "ndarray", arrays.Array)
    _replace(cupy, "asarray", arrays.asarray)
    _replace(cupy, "RawModule", kernels.RawModule)
    _replace(cupy.cuda, "MemoryPool", MemoryPool)
    _replace(cupy, "get_default_memory_pool", lambda: MemoryPool())
    _replace(cupy.cuda, "Device", Device)
    _replace(cupy.cuda, "Stream", Stream)
    _replace(cupy.cuda, "get_current_stream", state.CurrentStream)
    _replace(cupy.cuda, "Event", state.Event)
    _replace(cupy.cuda, "get_elapsed_time", state.elapsed_time)
    _replace(cupy.cuda, "alloc_pinned_memory", state.Pinned)
    _replace(cupy.cuda.runtime, "runtimeGetVersion", lambda: machine.cuda_version)
    _replace(cupy.cuda.runtime, "getDeviceCount", lambda: 2)
    _replace(cupy.cuda.runtime, "getDeviceProperties", lambda _: {"name": b"stand-in, on the host"})


_install()


@pytest.fixture(autouse=True)
def gpu():
    """The machine, with its settings and counts as new. A kernel that fails must warn each test."""
    from gpulls._core import notices

    notices._warned.discard("cuda")
    vars(machine).update(vars(Machine(used=machine.used, started=machine.started)))
    return machine
