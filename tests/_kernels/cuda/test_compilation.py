"""NVRTC compiles what dispatch launches, for each architecture, with nothing in local memory."""

import inspect
import itertools
import os

import cupy
import numpy as np
import pytest
from cupy.cuda import compiler

import gpulls
from gpulls._core.tape import Cell, Instruction, Store, Tape
from gpulls._kernels.cuda import backend
from gpulls._kernels.cuda.compiling import SIZES, source
from gpulls._kernels.curves.tape import operations, source_of
from gpulls._kernels.declarations import TYPES, declarations

from stand_in.calls import (
    attempt_launches,
    curve_launches,
    factor_launches,
    launches,
    reweighted_launches,
    stretch_launches,
    sweep_launches,
)
from stand_in.counts import meant_local
from stand_in.nvrtc import ADDED_BY_CUPY, ARCHITECTURES, compile_for

pytestmark = pytest.mark.cuda

# Between them, these launch every kernel.
EVERY_KERNEL = [
    {"m": 8, "n": 3},
    {"m": 5, "n": 9, "extras": True},
    {"m": 12, "n": 2, "method": "cholesky"},
    {"m": 2, "n": 4, "method": "cholesky"},
    {"m": 160, "n": 17, "shared": True, "count": 70},
    {"m": 4096, "n": 1, "count": 1},
    {"m": 8, "n": 3, "method": "svd"},
    {"m": 8, "n": 3, "method": "nnls"},
    {"m": 32, "n": 8, "method": "shares"},
    {"m": 32, "n": 8, "function": "qr"},
    {"m": 8, "n": 8, "function": "cholesky"},
    {"m": 32, "n": 8, "function": "svd"},
    {"m": 32, "n": 3, "attempt": "condition"},
    {"m": 8, "n": 3, "attempt": "project"},
    {"m": 40, "n": 3, "attempt": "regress", "extras": True},
    {"m": 40, "n": 3, "attempt": "sandwich", "extras": True},
    {"m": 40, "n": 3, "attempt": "autoregress"},
    {"m": 300, "n": 3, "attempt": "polyfit", "extras": True},
    {"m": 40, "n": 3, "attempt": "refine", "extras": True},
    {"m": 8, "n": 3, "attempt": "augmented"},
    {"m": 40, "n": 3, "attempt": "lstsq_gradient", "extras": True},
    {"m": 60, "n": 4, "attempt": "lstsq_basis", "extras": True},
    {"m": 60, "n": 18, "attempt": "lstsq_ridges"},
    {"m": 60, "n": 2, "stretch": "time", "extras": True},
    {"m": 20, "n": 2, "sweep": "smooth", "extras": True},
    {"m": 5, "n": 4, "sweep": "kalman", "extras": True},
    {"m": 30, "n": 5, "loss": "huber", "extras": True},
    {"m": 60, "n": 7, "reweighs": "negative_binomial", "shared": True},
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
    {"m": 500, "n": 8},
    {"m": 47, "n": 10, "weighted": True},
    {"m": 160, "n": 7, "shared": True, "count": 70},
    {"m": 8, "n": 3, "function": "qr"},
    {"m": 8, "n": 3, "function": "svd"},
    {"m": 70, "n": 5, "function": "svd"},
    {"m": 16, "n": 16, "function": "cholesky"},
    {"m": 5, "n": 2, "sweep": "kalman", "extras": True},
    {"m": 32, "n": 8, "method": "nnls"},
    {"m": 30, "n": 7, "extras": True},
    {"m": 40, "n": 3, "general": True},
    {"m": 3, "n": 5, "general": True},
]
BEYOND_PLAIN = [
    {"m": 40, "n": 5, "attempt": "regress with a ridge", "extras": True},
    {"m": 12, "n": 3, "attempt": "regress of an exact fit"},
    {"m": 12, "n": 9, "attempt": "sandwich"},
]
LOSSES = [
    {"m": 200, "n": 6, "reweighs": "huber", "shared": True},
    {"m": 20, "n": 3, "reweighs": "bisquare", "extras": True},
    {"m": 50, "n": 4, "reweighs": "l1", "general": True},
    {"m": 90, "n": 20, "reweighs": "poisson", "shared": True, "extras": True},
    {"m": 40, "n": 3, "reweighs": "binomial"},
    {"m": 40, "n": 3, "reweighs": "gamma", "general": True},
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
            {"method": "bounded"},
            {"method": "shares"},
            {"function": "qr"},
            {"function": "svd"},
        )
    ]
    SHAPES += [
        {"m": m, "n": n, "attempt": attempt, "extras": m > 32}
        for m, n in ((4, 1), (8, 3), (100, 4), (16, 6), (100, 7), (32, 8), (90, 20))
        for attempt in (
            "condition",
            "project",
            "regress",
            "polyfit",
            "refine",
            "lstsq_basis",
            "augmented",
            "lstsq_gradient",
        )
    ]
    SHAPES += [
        {"m": 30, "n": n, "loss": loss, "extras": extras}
        for n, loss, extras in itertools.product((3, 5), ("linear", "poisson"), (False, True))
    ]
    SHAPES += [{"m": n, "n": n, "function": "cholesky"} for n in (1, 2, 3, 17, 64)]
    SHAPES += [{"m": 40, "n": n, "sweep": "smooth"} for n in (1, 2, 3, 4, 6, 12)]
    SHAPES += [
        {"m": 3, "n": n, "p": p, "sweep": "kalman"}
        for n, p in ((1, 1), (2, 1), (3, 3), (2, 9), (6, 3), (13, 1), (24, 8))
    ]
    SHAPES += BEYOND_PLAIN
    SWEEP = [(call, *target) for call in EVERY_KERNEL + SHAPES + LOSSES for target in EVERYWHERE]
else:
    # Each kernel for each architecture, with the types in turn.
    SWEEP = [
        (call, architecture, TYPES[(i + j) % len(TYPES)])
        for i, call in enumerate(EVERY_KERNEL)
        for j, architecture in enumerate(ARCHITECTURES)
    ]
    SWEEP += [(call, *target) for call, target in zip(SHAPES, EVERYWHERE[::-1], strict=True)]
    SWEEP += [(call, *target) for call, target in zip(BEYOND_PLAIN, EVERYWHERE[1::6], strict=False)]
    SWEEP += [(call, *target) for call, target in zip(LOSSES, EVERYWHERE[::3], strict=False)]


def launched_by(call, dtype=np.float64):
    call = {key: x for key, x in call.items() if key != "general"}
    if "stretch" in call:
        return stretch_launches(dtype=dtype, **call)
    if "reweighs" in call:
        return reweighted_launches(dtype=np.finfo(dtype).dtype, **call)
    if "loss" in call:
        return curve_launches(dtype=np.finfo(dtype).dtype, **call)
    if "sweep" in call or call.get("method") in ("nnls", "bounded", "shares"):
        dtype = np.finfo(dtype).dtype
    if "attempt" in call:
        return attempt_launches(dtype=dtype, **call)
    run = factor_launches if "function" in call else sweep_launches if "sweep" in call else launches
    return run(dtype=dtype, **call)


def name(value):
    if isinstance(value, dict):
        return ",".join(f"{key}={x}" for key, x in value.items())
    return None


@pytest.mark.parametrize(("call", "architecture", "dtype"), SWEEP, ids=name)
def test_no_spills(gpu, monkeypatch, call, architecture, dtype):
    monkeypatch.setattr(backend, "FEW_PROBLEMS", backend.WARP * ("general" in call))
    gpu.architecture = architecture
    gpu.shared_bytes = 227 << 10  # the most of any GPU, so that dispatch picks every kernel it can
    variants = {launch[:2] for launch in launched_by(call, dtype)}
    assert variants
    for code, options in variants:
        assert compile_for(architecture, code, options).local_bytes <= meant_local(options), options


def test_the_sweep_has_every_kernel():
    """But for the one that checks a trace, which calls run on the host. test_ptx.py compiles it."""
    launched = [launch for call in EVERY_KERNEL for launch in launched_by(call)]
    assert {launch.kernel for launch in launched} == set(declarations()) - {"curve_values"}
    wide = {launch.kernel for launch in launched if "-DGPULLS_WIDE=true" in launch.options}
    assert wide == {"lstsq_qr", "lstsq_cholesky", "nnls"}


@pytest.mark.parametrize("architecture", [60, *ARCHITECTURES])
def test_the_question_of_size_compiles(architecture):
    assert compile_for(architecture, source(*SIZES[:2]), SIZES.options()).registers > 0


LENGTHS = [
    33,
    34,
    35,
    40,
    47,
    63,
    64,
    65,
    99,
    100,
    127,
    128,
    129,
    200,
    255,
    257,
    365,
    500,
    513,
    999,
]


@pytest.mark.parametrize(
    ("call", "most"),
    [
        ({"n": 3}, 1),
        ({"n": 8, "extras": True}, 1),
        ({"n": 16}, 2),  # the stack of a long one takes a larger team
        ({"n": 4, "method": "nnls"}, 1),
        ({"n": 7, "shared": True, "count": 70}, 2),
        ({"n": 2, "sweep": "smooth"}, 2),
        ({"n": 3, "function": "svd"}, 5),  # one for each size of team
        ({"n": 3, "reweighs": "huber", "shared": True}, 4),
    ],
    ids=name,
)
def test_twenty_lengths_share_their_kernels(call, most):
    launched = [launch for m in LENGTHS for launch in launched_by({"m": m, **call})]
    assert len({launch.options for launch in launched}) <= most


def test_a_few_small_problems_of_any_shape_share_one_kernel(monkeypatch):
    monkeypatch.undo()
    calls = [
        {"m": 8, "n": 3},
        {"m": 99, "n": 20, "extras": True},
        {"m": 9, "n": 2, "weighted": True},
    ]
    assert len({launch.options for call in calls for launch in launched_by(call)}) == 1
    for more in ({"m": 8, "n": 3, "count": 32}, {"m": 8, "n": 3, "k": 7}, {"m": 3000, "n": 8}):
        assert [launch.constants["GPULLS_GENERAL"] for launch in launched_by(more)] == [0]


def test_a_model_takes_one_launch_and_one_kernel_for_any_constants(gpu):
    for m, scale in (20, 1.5), (33, 0.25):
        t = np.linspace(0, 1, m)
        y = cupy.asarray(np.tile(2 * np.exp(-t / scale) + np.sin(t), (40, 1)))

        def model(t, height, rate, scale=scale):
            return height * np.exp(-rate * t / scale) + np.sin(t)

        fit = gpulls.curve_fit(model, t, y, [1, 2], axis=1)
        np.testing.assert_allclose(fit.params.get(), [[2, 1]] * 40)
    first, second = gpu.launches
    assert first[:2] == second[:2]


def test_every_operation_of_a_tape_compiles():
    cell = Cell(Store.SCALARS, 0)
    row = tuple(Instruction(name, cell, (cell,) * 3) for name in operations())
    row += (Instruction("copy", Cell(Store.SLOTS, 0), (cell,)),)
    (launch,) = curve_launches(30, 3, loss="linear")
    options = tuple(x.replace("curve_fit", "curve_values") for x in launch.options)
    options += ("-DGPULLS_KNOWN_N=1",)
    code = source_of(Tape(1, 0, (), (), row, (), (0,), 1, 3)) + source("kernel", "curve_values")
    assert compile_for(80, code, tuple(x for x in options if x != "-DGPULLS_KNOWN_N=3")).registers


def test_a_few_problems_that_only_their_own_kernel_holds(monkeypatch):
    monkeypatch.undo()
    (launch,) = launches(70, 45, np.complex128, count=1, k=31)
    assert not launch.constants["GPULLS_GENERAL"]


def test_a_spill_is_seen():
    code, options = launches(8, 3)[0][:2]
    cramped = code.replace("gpulls::kWarpSize, 1)", "1024, 2)")  # 32 registers
    assert compile_for(80, cramped, options).local_bytes > 0


def test_cupy_still_adds_the_options_that_the_sweep_does():
    for option in ADDED_BY_CUPY:
        assert f"options += ('{option}',)" in inspect.getsource(compiler)
