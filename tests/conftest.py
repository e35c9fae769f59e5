import dataclasses

import array_api_strict as strict
import numpy as np
import pytest
from hypothesis import settings

import gpulls
from gpulls._kernels.cpu import backend as cpu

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


@pytest.fixture(params=["portable", "strict", *cpu.INSTRUCTION_SETS])
def solve(request, monkeypatch):
    """`lstsq` on each back end, and on each instruction set that this machine has."""
    if request.param == "portable":
        return _solve_on_portable
    if request.param == "strict":
        return _solve_on_strict
    monkeypatch.setattr(cpu, "DEFAULT_SET", request.param)
    return _solve_on_kernel


@pytest.fixture(params=["auto", "portable"])
def backend(request):
    with gpulls.options(backend=request.param):
        yield request.param


@pytest.fixture(params=cpu.INSTRUCTION_SETS)
def kernels(request):
    return cpu.Kernels(threads=2, instruction_set=request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(20260101)
