"""What NVRTC emits, run on the host: its answers, its counts, and the executor itself."""

import cupy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpulls._core import devices
from gpulls._diagnostics.check import CASES
from gpulls._diagnostics.comparison import compare
from gpulls._kernels.cuda import backend

from stand_in import kernels, ptx
from stand_in.calls import launches
from stand_in.counts import counted, meant_local, resident_warps
from stand_in.nvrtc import compile_for

pytestmark = pytest.mark.cuda


def both_precisions(number, case):
    """One of them complex, where there is such a type."""
    wanted = ("float32", "complex128") if number % 2 else ("complex64", "float64")
    return wanted if set(wanted) <= set(case.types) else case.types


ROWS = [(case, dtype) for i, case in enumerate(CASES) for dtype in both_precisions(i, case)]


@pytest.mark.parametrize(
    ("case", "dtype"), ROWS, ids=[f"{case.kernel} {case.shape} {dtype}" for case, dtype in ROWS]
)
def test_each_case_against_the_portable_code(gpu, monkeypatch, case, dtype):
    monkeypatch.setattr(backend, "FEW_PROBLEMS", backend.WARP)
    gpu.runs_ptx = True
    with np.errstate(all="ignore"):
        passed, detail = compare(
            *case.answers(backend.CudaKernels(devices.gpu(None)), dtype), dtype
        )
    assert passed, detail
    assert all(launch.instructions for launch in gpu.launches)
    for launch in gpu.launches:
        local = compile_for(80, launch.code, launch.options).local_bytes
        assert local <= meant_local(launch.options)


@pytest.mark.parametrize(
    ("m", "n", "most"),
    [(8, 3, 16), (16, 4, 45), (32, 8, 300), (64, 16, 2800), (128, 32, 30_000), (500, 6, 2500)],
)
def test_the_counts_of_lstsq(m, n, most):
    counts = counted(launches, m, n, count=32)
    assert m * n * (n + 1) / 32 < counts.instructions <= most  # the first: its products
    assert (counts.spilled_bytes, counts.loaded_bytes) == (0, 8 * m * (n + 1))
    assert counts.warps >= 8


def test_resident_warps():
    assert [resident_warps(x, 0) for x in (32, 64, 65, 168, 169, 255)] == [32, 32, 28, 12, 8, 8]
    assert [resident_warps(32, x << 10) for x in (19, 20, 163)] == [8, 7, 1]


def run(body):
    """The PTX has the thread's number in %r1, and leaves its answer in %r2."""
    text = f"""
    .visible .entry test(.param .align 8 .b8 test_param_0[8]) {{
      .reg .pred %p<4>; .reg .b32 %r<9>; .reg .b64 %rd<4>; .reg .f32 %f<4>; .reg .f64 %fd<4>;
      mov.u32 %r1, %tid.x;
      {body}
      ld.param.u64 %rd1, [test_param_0];
      mad.wide.u32 %rd1, %r1, 4, %rd1;
      st.global.u32 [%rd1], %r2;
      ret;
    }}"""
    answers = cupy.zeros(32, dtype=np.int32)
    counts = kernels.run(kernels.of_ptx(text), 1, 0, np.array(answers.data.ptr).tobytes())
    return answers.get(), counts[2] - 5


THREADS = np.arange(32)
LOOP = """mov.u32 %r2, 0;
$L_again: add.s32 %r2, %r2, 1; setp.le.s32 %p1, %r2, %r1; @%p1 bra $L_again;"""
PROGRAMS = {
    "a shuffle": ("shfl.sync.bfly.b32 %r2|%p1, %r1, 5, 31, -1;", THREADS ^ 5, 1),
    "a vote": (
        "setp.eq.s32 %p1, %r1, 7; vote.sync.any.pred %p2, %p1, -1; selp.b32 %r2, 3, 4, %p2;",
        3,
        3,
    ),
    "both sides of a branch, and then one tail": (
        """setp.lt.s32 %p1, %r1, 4; @%p1 bra $L_low; mov.u32 %r2, 1; bra.uni $L_end;
        $L_low: mov.u32 %r2, 2; $L_end: add.s32 %r2, %r2, 1;""",
        2 + (THREADS < 4),
        6,
    ),
    "a loop, for as long as any thread needs": (LOOP, THREADS + 1, 1 + 3 * 32),
    "a branch that another thread takes in each turn": (
        """mov.u32 %r2, 0; mov.u32 %r3, 0;
        $L_again: setp.ne.s32 %p1, %r3, %r1; @%p1 bra $L_skip; mov.u32 %r2, %r3;
        $L_skip: add.s32 %r3, %r3, 1; setp.lt.s32 %p2, %r3, 32; @%p2 bra $L_again;""",
        THREADS,
        2 + 6 * 32,
    ),
    "the upper half of a field of bits": (
        "cvt.u64.u32 %rd2, %r1; bfi.b64 %rd3, %rd2, 7, 32, 32; mov.b64 {%r3, %r2}, %rd3;",
        THREADS,
        3,
    ),
    "a shift with its sign, past the width": (
        "neg.s32 %r3, %r1; shr.s32 %r2, %r3, 40;",
        -np.sign(THREADS),
        2,
    ),
    "one rounding": (  # (1 + 2⁻¹²)² − 1 has a last bit that a product alone would lose
        "mov.f32 %f1, 0f3F800800; fma.rn.f32 %f2, %f1, %f1, 0fBF800000; mov.b32 %r2, %f2;",
        np.float32(2.0**-11 + 2.0**-24).view(np.int32),
        3,
    ),
    "a flush to zero": ("mul.ftz.f32 %f1, 0f00800000, 0f3F000000; mov.b32 %r2, %f1;", 0, 2),
    "a conversion that saturates": ("cvt.rzi.s32.f64 %r2, 0d7FF0000000000000;", 2**31 - 1, 1),
    "NaN, which is unordered": (
        """mov.f64 %fd1, 0d7FF8000000000000; setp.ne.f64 %p1, %fd1, %fd1; selp.b32 %r3, 1, 0, %p1;
        setp.ltu.f64 %p2, %fd1, %fd1; selp.b32 %r2, %r3, 9, %p2;""",
        0,
        5,
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_executor(name):
    body, expected, issued = PROGRAMS[name]
    answers, instructions = run(body)
    assert_array_equal(answers, expected)
    assert instructions == issued


@pytest.mark.parametrize(
    "body", ["sin.approx.f32 %f1, %f2;", "add.sat.s32 %r2, %r1, 1;", "mov.u32 %r2, %ntid.y;"]
)
def test_an_unknown_instruction_is_refused(body):
    with pytest.raises(ptx.UnknownInstruction):
        run(body)


def test_a_barrier_that_some_threads_pass_by_is_caught():
    with pytest.raises(kernels.Fault, match="wait at different lines"):
        run("setp.lt.s32 %p1, %r1, 4; @%p1 bar.warp.sync -1;")
