"""What holds for every declared kernel, and for the machinery that runs any of them."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpulls
from gpulls._core.precision import DOUBLE
from gpulls._diagnostics.check import CASES
from gpulls._diagnostics.comparison import compare
from gpulls._kernels import jobs
from gpulls._kernels.calls import Call
from gpulls._kernels.cpu import backend as cpu
from gpulls._kernels.declarations import declarations, declare

from helpers import assert_matches, lapack, normal

ROWS = [(case, dtype) for case in CASES for dtype in case.types]


def agrees(case, kernels, dtype):
    with np.errstate(all="ignore"):
        return compare(*case.answers(kernels, dtype), dtype)


@pytest.mark.parametrize(
    ("case", "dtype"), ROWS, ids=[f"{case.kernel} {case.shape} {dtype}" for case, dtype in ROWS]
)
def test_each_case_on_each_back_end(kernels, case, dtype):
    passed, detail = agrees(case, kernels, dtype)
    assert passed, detail


class Watched(cpu.CpuKernels):
    """Notes the kernels that it runs, and spoils one output of one of them."""

    def __init__(self, kernel=None, output=None):
        super().__init__(1, cpu.DEFAULT_SET)
        self.fault, self.seen = (kernel, output), set()

    def run(self, call):
        super().run(call)
        self.seen.add((call.kernel, call.precision.name))
        if call.kernel == self.fault[0] and self.fault[1] in call.arrays:
            x = call.arrays[self.fault[1]]
            whole = x.dtype.kind == "i" or self.fault[1].endswith("exponent")
            x[-1] += 1 if whole else 1e-9 * (1 + abs(x[-1]))


@functools.cache
def kernels_of(case, dtype):
    agrees(case, watched := Watched(), dtype)
    return watched.seen


def test_the_cases_run_every_kernel_for_every_type():
    declared = {(name, kind) for name, kernel in declarations().items() for kind in kernel.types}
    assert set().union(*(kernels_of(*row) for row in ROWS)) == declared


OUTPUTS = [
    (name, x.name) for name, each in declarations().items() for x in each.operands if x.written
]
OUTPUTS.remove(("nnls", "rank"))  # which no result has


@pytest.mark.parametrize(("kernel", "output"), OUTPUTS)
def test_the_cases_see_a_fault_in_any_output(kernel, output):
    cases = [case for case in CASES if (kernel, "float64") in kernels_of(case, "float64")]
    assert not all(agrees(case, Watched(kernel, output), "float64")[0] for case in cases)


def test_a_signature_is_read():
    table = {"header": "", "signature": "y[m], t(m|1,n):real? -> status():int8", "options": ["x"]}
    kernel = declare("example", table)
    assert kernel.operands == (
        ("y", ("m",), "", True, False, False),
        ("t", ("m|1", "n"), "real", False, True, False),
        ("status", (), "int8", False, False, True),
    )
    assert (kernel.sizes, kernel.flags) == (("m", "n"), ("has_t", "x"))
    with pytest.raises(ValueError, match="example has the malformed operand y"):
        declare("example", table | {"signature": "y(m):int7 -> x(m)"})


@pytest.mark.parametrize(
    ("change", "culprit"),
    [
        ({"c": None}, "c"),
        ({"r": np.ones((3, 3))}, "r"),
        ({"r": np.ones((5, 3, 4))}, "r"),
        ({"c": np.ones((4, 3, 2))}, "c"),
        ({"x": np.ones((1, 3, 2))}, "r"),
        ({"x": np.ones((5, 3, 2), np.float32)}, "x"),
    ],
)
def test_arrays_are_held_to_the_declaration(change, culprit):
    arrays = {"r": np.ones((5, 3, 3)), "c": np.ones((5, 3, 2)), "x": np.ones((5, 3, 2))}
    with pytest.raises(ValueError, match=f"operand {culprit} of the kernel substitute"):
        Watched().run(Call("substitute", DOUBLE, arrays | change))


@pytest.mark.parametrize("shared", [0, 3, jobs.MOST_AXES + 2])
def test_more_axes_than_a_job_has(backend, rng, shared):
    axes = jobs.MOST_AXES + 2
    apart = (slice(0, 3, 2),) * axes  # so that no two can be joined
    a = normal(rng, (3,) * (axes - shared) + (1,) * shared + (5, 2))[apart]
    b = normal(rng, (3,) * axes + (5,))[apart]
    assert_matches(gpulls.lstsq(a, b), lapack(a, b))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("count", [3, 40_000])
def test_complex_fields_of_records(rng, dtype, count):
    """Their strides are no multiple of their size."""
    records = np.zeros((count, 6, 2), [("flag", np.finfo(dtype).dtype), ("z", dtype)])
    records["z"] = a = normal(rng, records.shape, dtype)
    b = normal(rng, (count, 6), dtype)
    assert_allclose(gpulls.lstsq(records["z"], b).x, gpulls.lstsq(a, b).x, rtol=0)
