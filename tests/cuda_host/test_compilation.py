"""NVRTC compiles what dispatch launches, for each architecture, with nothing in local memory."""

import inspect
import itertools
import os

import numpy as np
import pytest
from cupy.cuda import compiler

from gpulls._kernels.cuda.compiling import Variant, source
from gpulls._kernels.declarations import TYPES, declarations

from stand_in.calls import factor_launches, launches, sweep_launches
from stand_in.nvrtc import ADDED_BY_CUPY, ARCHITECTURES, compile_for

pytestmark = pytest.mark.cuda

# Between them, these launch every kernel.
EVERY_KERNEL = [
    {"m": 8, "n": 3},
    {"m": 5, "n": 9, "extras": True},
    {"m": 12, "n": 2, "method": "cholesky"},
    {"m": 2, "n": 4, "method": "cholesky"},
    {"m": 160, "n": 7, "shared": True, "count": 70},
    {"m": 4096, "n": 1, "count": 1},
    {"m": 8, "n": 3, "method": "svd"},
    {"m": 8, "n": 3, "method": "nnls"},
    {"m": 32, "n": 8, "function": "qr"},
    {"m": 8, "n": 8, "function": "cholesky"},
    {"m": 32, "n": 8, "function": "svd"},
    {"m": 20, "n": 2, "sweep": "smooth", "extras": True},
    {"m": 5, "n": 4, "sweep": "kalman", "extras": True},
]
SHAPES = [
    {"m": 300, "n": 2, "shared": True, "extras": True},
    {"m": 4, "n": 16, "method": "svd"},
    {"m": 500, "n": 6, "k": 3},
    {"m": 32, "n": 8, "extras": True},
    {"m": 64, "n": 16},
    {"m": 90, "n": 23, "method": "cholesky", "extras": True},
    {"m": 300, "n": 32, "extras": True},
    {"m": 256, "n": 64},
]
EVERYWHERE = list(itertools.product(ARCHITECTURES, TYPES))
if os.environ.get("GPULLS_FULL_SWEEP"):
    SHAPES += [
        {"m": m, "n": n, "extras": extras, "method": method, "k": k}
        for n in (1, 2, 3, 4, 5, 7, 9, 12, 17, 24, 33, 48, 100)
        for m, extras, method, k in (
            (n + 1, False, "auto", 1),
            (40 * n, True, "auto", 2),
            (3 * n, True, "cholesky", 5),
            (n // 2 + 1, False, "auto", 64),
        )
    ]
    SHAPES += [
        {"m": m, "n": n, **how}
        for m, n in ((1, 1), (2, 2), (5, 3), (3, 7), (17, 17), (300, 4), (64, 33))
        for how in (
            {"method": "svd"},
            {"method": "nnls"},
            {"method": "nnls", "extras": True},
            {"function": "qr"},
            {"function": "svd"},
        )
    ]
    SHAPES += [{"m": n, "n": n, "function": "cholesky"} for n in (1, 2, 3, 17, 64)]
    SHAPES += [{"m": 40, "n": n, "sweep": "smooth"} for n in (1, 2, 3, 4, 6, 12)]
    SHAPES += [
        {"m": 3, "n": n, "p": p, "sweep": "kalman"}
        for n, p in ((1, 1), (2, 1), (3, 3), (2, 9), (6, 3), (13, 1), (24, 8))
    ]
    SWEEP = [(call, *target) for call in EVERY_KERNEL + SHAPES for target in EVERYWHERE]
else:
    # Each kernel for each architecture, with the types in turn.
    SWEEP = [
        (call, architecture, TYPES[(i + j) % len(TYPES)])
        for i, call in enumerate(EVERY_KERNEL)
        for j, architecture in enumerate(ARCHITECTURES)
    ]
    SWEEP += [(call, *target) for call, target in zip(SHAPES * 2, EVERYWHERE[::-1], strict=True)]


def launched_by(call, dtype=np.float64):
    if "sweep" in call or call.get("method") == "nnls":
        dtype = np.finfo(dtype).dtype
    run = factor_launches if "function" in call else sweep_launches if "sweep" in call else launches
    return run(dtype=dtype, **call)


def name(value):
    if isinstance(value, dict):
        return ",".join(f"{key}={x}" for key, x in value.items())
    return None


@pytest.mark.parametrize(("call", "architecture", "dtype"), SWEEP, ids=name)
def test_no_spills(gpu, call, architecture, dtype):
    gpu.shared_bytes = 227 << 10  # the most of any GPU, so that dispatch picks every kernel it can
    variants = {launch[:2] for launch in launched_by(call, dtype)}
    assert variants
    for code, options in variants:
        assert compile_for(architecture, code, options).local_bytes == 0, options


def test_the_sweep_has_every_kernel():
    launched = [launch for call in EVERY_KERNEL for launch in launched_by(call)]
    assert {launch.kernel for launch in launched} == set(declarations())
    wide = {launch.kernel for launch in launched if launch.constants["GPULLS_WIDE"]}
    assert wide == {"lstsq_qr", "lstsq_cholesky"}


@pytest.mark.parametrize("kernel", declarations())
def test_the_question_of_size_compiles(kernel):
    options = Variant("sizes", kernel, declarations()[kernel].types[-1]).options()
    assert compile_for(80, source("sizes", kernel), options).registers > 0


def test_a_spill_is_seen():
    code, options = launches(8, 3)[0][:2]
    cramped = code.replace("gpulls::kWarpSize, 1)", "1024, 2)")  # 32 registers
    assert compile_for(80, cramped, options).local_bytes > 0


def test_cupy_still_adds_the_options_that_the_sweep_does():
    for option in ADDED_BY_CUPY:
        assert f"options += ('{option}',)" in inspect.getsource(compiler)
