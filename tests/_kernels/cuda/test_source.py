"""The kernel's source on the host: thread orders, teams, memory traffic, and faults on purpose."""

import mmap

import cupy
import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided
from numpy.testing import assert_array_equal

import gpulls
from gpulls._core import devices
from gpulls._dispatch import solving
from gpulls._intake.problems import batch_from_arguments
from gpulls._kernels.cuda import backend, compiling, layouts

from helpers import assert_matches, eps, lapack, normal, relative_error
from stand_in.arrays import Allocation, Array
from stand_in.calls import launches
from stand_in.kernels import ORDERS
from stand_in.state import Fault

pytestmark = pytest.mark.cuda


def solve(*arrays, **keywords):
    with gpulls.options(backend="kernel", device="cuda"):
        return gpulls.lstsq(*arrays, **keywords)


FORMS = ["as chosen", "general", 0, 5000, 14_000, 200_000]


@pytest.fixture(params=FORMS, ids=lambda x: x if isinstance(x, str) else f"teams in {x} bytes")
def _any_form(request, gpu, monkeypatch):
    gpu.shared_bytes = 227 << 10
    if request.param == "general":
        monkeypatch.setattr(backend, "FEW_PROBLEMS", 1 << 20)
    elif request.param != "as chosen":
        monkeypatch.setattr(layouts, "_WARP_BYTES", request.param)
        monkeypatch.setattr(layouts, "_TILED_NUMBERS", request.param // 8)
        for by_thread in ("_thread_folds", "_thread_holds"):
            monkeypatch.setattr(layouts, by_thread, lambda *_: None)


any_form = pytest.mark.usefixtures("_any_form")


def troubled(rng, count, m, n, k, dtype=np.float64):
    """Problems that take every branch: gaps, bad data, extreme scales and a hard certificate."""
    a, b = normal(rng, (count, m, n), dtype), normal(rng, (count, m, k), dtype)
    b[0, 0], a[1, 0, 0] = np.nan, np.inf
    if m > n:
        a[2, m // 2 :, 0] *= 1e200
        a[3, :, 1] = a[3, :, 0]
    return a, b


@any_form
@pytest.mark.parametrize(
    ("method", "count", "m", "n", "k"),
    [
        ("qr", 7, 150, 3, 2),
        ("qr", 5, 3, 7, 2),
        ("cholesky", 7, 150, 3, 2),
        ("cholesky", 5, 3, 7, 2),
        ("qr", 4, 4100, 2, 1),  # reduce, merge and solve
        ("qr", 4, 70, 13, 3),
        ("cholesky", 4, 70, 13, 3),
        ("qr", 1, 30, 5, 67),  # in runs of right-hand sides
        ("qr", 1, 530, 17, 67),  # factored
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_lstsq_in_any_form_and_order(gpu, rng, dtype, method, count, m, n, k):
    a, b = (
        troubled(rng, count, m, n, k, dtype)
        if count > 1
        else (normal(rng, (1, m, x), dtype) for x in (n, k))
    )
    ridge = 0.5 * (np.arange(count)[:, None] % 2 == 0)
    keywords = {"weights": rng.random(m), "ridge": ridge, "nan_policy": "omit", "method": method}
    with gpulls.options(backend="portable"):
        expected = gpulls.lstsq(a, b, **keywords)
    results = []
    for gpu.order in ORDERS:
        results.append(solve(a, b, **keywords))
    for name, wanted in vars(expected).items():
        first, *others = (getattr(result, name) for result in results)
        np.testing.assert_allclose(first, wanted, rtol=1e-9)
        for other in others:
            assert_array_equal(other, first)


@any_form
@pytest.mark.parametrize(("m", "n", "ridge"), [(20, 9, 0.5), (5, 11, None), (40, 3, 0.5)])
def test_nnls_in_any_form_and_order(gpu, rng, m, n, ridge):
    (a, b), results = troubled(rng, 7, m, n, 2), []
    a += 1  # so alike that columns often leave
    with gpulls.options(backend="portable"):
        expected = gpulls.nnls(a, b, ridge=ridge)
    for gpu.order in ORDERS:
        results.append(gpulls.nnls(a, b, ridge=ridge, device="cuda"))
    assert {launch.kernel for launch in gpu.launches} == {"nnls"}
    np.testing.assert_allclose(results[0].rss, expected.rss, rtol=1e-9, atol=1e-20)
    assert_array_equal(results[0].status, expected.status)
    for other in results[1:]:
        assert_array_equal(other.x, results[0].x)


@any_form
@pytest.mark.parametrize(
    ("m", "n", "q", "r", "more"),
    [
        (20, 9, 2, 0, {}),
        (12, 4, 0, 0, {}),
        (5, 7, 1, 9, {"l1": 0.3}),
        (6, 21, 1, 0, {"ridge": 0.5}),
    ],
)
def test_limits_in_any_form_and_order(gpu, rng, m, n, q, r, more):
    (a, b), results = troubled(rng, 7, m, n, 2), []
    limits = {"bounds": (-0.1, 0.2), "equality": (normal(rng, (q, n)), 0), **more}
    limits["inequality"] = normal(rng, (r, n)), 0.05
    with gpulls.options(backend="portable"):
        expected = gpulls.constrained_lstsq(a, b, **limits)
    for gpu.order in ORDERS:
        results.append(gpulls.constrained_lstsq(a, b, **limits, device="cuda"))
    assert "nnls" in {launch.kernel for launch in gpu.launches}
    np.testing.assert_allclose(results[0].rss, expected.rss, rtol=1e-9, atol=1e-20)
    assert_array_equal(results[0].status, expected.status)
    for other in results[1:]:
        assert_array_equal(other.x, results[0].x)


def factors_and_answers(a, b):
    qr, svd = gpulls.qr(a), gpulls.svd(a)
    definite = gpulls.cholesky(np.nan_to_num(a, posinf=0).clip(-9, 9).mT @ a + np.eye(a.shape[2]))
    full = np.delete(np.arange(len(a)), [2, 3])  # elsewhere Q is not unique
    deficient = np.concatenate([a[..., :2], a[..., :2]], axis=2)[full]
    return [
        *(qr.r[full], qr.q()[full], qr.apply_qh(b)[full], qr.status),
        *(svd.s[full], (svd.u @ svd.vh)[full], svd.status, definite.lower, definite.status),
        *vars(gpulls.lstsq(deficient, b[full], method="svd")).values(),
    ]


@any_form
@pytest.mark.parametrize(("m", "n"), [(37, 5), (3, 6), (6, 3)])
def test_factorizations_in_any_form_and_order(gpu, rng, m, n):
    (a, b), results = troubled(rng, 7, m, n, 2), []
    with np.errstate(all="ignore"):
        with gpulls.options(backend="portable"):
            expected = factors_and_answers(a, b)
        for gpu.order in ORDERS:
            with gpulls.options(backend="kernel", device="cuda"):
                results.append(factors_and_answers(a, b))
    for wanted, first, *others in zip(expected, *results, strict=True):
        np.testing.assert_allclose(first, wanted, rtol=1e-9, atol=1e-12)
        for other in others:
            assert_array_equal(other, first)


def swept(y, t, model):
    smoothed = [gpulls.smooth(y[..., 0], 3, order=order, t=t) for order in (1, 4)]
    smoothed.append(gpulls.smooth(y[..., 1], "gcv", weights=t))
    states = gpulls.kalman_smooth(y[:, :5], **model)
    return [x for result in (*smoothed, states) for x in vars(result).values()]


@any_form
def test_sweeps_in_any_form_and_order(gpu, rng):
    y, t = normal(rng, (3, 17, 3)), np.cumsum(1 + rng.random(17))
    y += 9 * np.sin(t / 4)[:, None]
    y[0, 1::3, :2], y[1, 2] = np.nan, np.inf
    root, eye = np.tril(normal(rng, (3, 1, 3, 3))), np.eye(3)
    root[2, 0, 1] = 0  # an exact observation
    model = {"transition": eye + 0.1, "observation": eye - 0.2, "observation_cov": root @ root.mT}
    model |= {"process_cov": eye, "initial_mean": t[:3], "initial_cov": eye, "offset": y[2, :5]}
    with gpulls.options(backend="portable"):
        expected, results = swept(y, t, model), []
    for gpu.order in ORDERS:
        with gpulls.options(backend="kernel", device="cuda"):
            results.append(swept(y, t, model))
    for wanted, first, *others in zip(expected, *results, strict=True):
        np.testing.assert_allclose(first, wanted, rtol=1e-9, atol=1e-12)
        for other in others:
            assert_array_equal(other, first)


def test_a_thread_for_small_problems_lanes_for_long_and_a_team_for_wide():
    shapes = (8, 3), (32, 8), (128, 6), (500, 6), (4000, 2), (40, 10), (64, 16), (128, 32), (99, 48)
    assert [launches(*shape, count=32)[0].blocks for shape in shapes] == [
        1,
        1,
        1,
        4,
        32,
        2,
        4,
        16,
        32,
    ]


def fused(a, b, method, **keywords):
    """By that one kernel, where dispatch would split the rows."""
    batch, _ = batch_from_arguments(a, b, keywords.get("weights"), None, "omit", None)
    out = batch.room((kernels := backend.CudaKernels(devices.gpu(None))).place)
    solving.fused(kernels, batch, method, batch.tolerances(None, method), out)
    return gpulls.LstsqResult(*(x.get() for x in out))


@pytest.mark.parametrize("method", ["qr", "cholesky"])
@pytest.mark.parametrize("rounds", [1, 2, 3, 4, 7])
def test_lanes_with_a_stack(gpu, rng, method, rounds):
    m = 4096 * rounds - 3
    a, b, weights = normal(rng, (2, m, 2)), normal(rng, (2, m)), rng.random((2, m))
    expected = lapack(a, b, weights := np.where(weights < 0.1, 0, weights))
    b[weights == 0], weights[weights == 0] = np.nan, 1
    assert_matches(found := fused(a, b, method, weights=weights), expected, 100 * eps(float))
    assert_array_equal(found.n_obs, np.isfinite(b).sum(axis=1))
    assert gpu.launches[0].shared_bytes == 48 * (rounds - 1).bit_length()


@pytest.mark.parametrize("method", ["qr", "cholesky"])
def test_a_stack_too_shallow_for_the_rows(gpu, rng, method):
    a, b = normal(rng, (2, 9000, 40)), normal(rng, (2, 9000))
    for gpu.shared_bytes in (40_000, 24_000, 16_000):
        assert_matches(fused(a, b, method), lapack(a, b), 100 * eps(float))
    assert len({launch.shared_bytes for launch in gpu.launches}) == 3


@pytest.mark.parametrize(("m", "n"), [(8, 3), (300, 4), (64, 16)])
def test_only_bad_scales_take_a_second_kernel(gpu, rng, m, n):
    a, b, weights = normal(rng, (96, m, n)), normal(rng, (96, m)), np.ones((96, m))
    a[0, -1, 0], b[1, -1], b[2], weights[3], weights[4, -1] = np.inf, np.nan, 0, 0, -1
    statuses = ["NONFINITE", "NONFINITE", "OK", "NO_DATA", "NEGATIVE_WEIGHT"]
    assert_array_equal(
        solve(a, b, weights=weights).status[:5], [gpulls.Status[x] for x in statuses]
    )
    (first,), expected = gpu.launches, lapack(a[50:], b[50:])[0]
    a[50, :, 1], expected[0, 1] = a[50, :, 1] * 2.0**600, expected[0, 1] / 2.0**600
    np.testing.assert_allclose(solve(a, b, weights=weights).x[50:], expected, rtol=1e-9)
    assert [x.constants["GPULLS_RESCALES"] for x in gpu.launches[1:]] == [0, 1]
    # Its warp alone reads anything: as it is, for the survey, and scaled.
    assert gpu.launches[2].loaded_bytes <= 3 * first.loaded_bytes / gpu.launches[2].blocks


@pytest.mark.parametrize(
    ("m", "n"), [(8, 3), (16, 4), (32, 8), (64, 16), (128, 32), (500, 6), (256, 64), (5, 9)]
)
def test_each_input_is_read_once(m, n):
    (launch,) = launches(m, n, count=32)
    assert launch.loaded_bytes == 32 * 8 * m * (n + 1)


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0)])
@pytest.mark.parametrize(("m", "n"), [(16, 2), (32, 8)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_no_sector_is_wasted_in_any_order_of_memory(gpu, rng, dtype, order, m, n):
    a, b = (normal(rng, (64, m, width), dtype) for width in (n, 4))
    moved = [x.transpose(order).copy().transpose(np.argsort(order)) for x in (a, b)]
    assert relative_error(solve(*moved).x.mT, lapack(a[:, None], b.mT)[0]) < 1e-12
    (launch,) = gpu.launches
    assert 32 * launch.sectors == launch.loaded_bytes


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("m", [8, 43])
@pytest.mark.parametrize("offset", [0, 1, 2, 3])
def test_wide_loads_and_stores_only_where_they_are_aligned(rng, dtype, m, offset):
    a, b = normal(rng, (33, m, 3), dtype), normal(rng, (33, m), dtype)
    on_gpu = [
        cupy.asarray(np.r_[x.ravel()[:offset], x.ravel()])[offset:].reshape(x.shape) for x in (a, b)
    ]
    assert relative_error(solve(*on_gpu).x.get(), lapack(a, b)[0]) < 100 * eps(dtype)
    assert relative_error((gpulls.qr(on_gpu[0]).q() @ gpulls.qr(on_gpu[0]).r).get(), a) < 100 * eps(
        dtype
    )


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_offsets_past_32_bits(rng, axis):
    a, b = normal(rng, (3, 3, 2), np.float32), normal(rng, (3, 3), np.float32)
    strides = [24, 8, 4]
    strides[axis] = 4 * (2**32 + 64)
    pages = mmap.mmap(-1, 2 * strides[axis] + 4096, mmap.MAP_PRIVATE | 0x4000)  # MAP_NORESERVE
    spread = as_strided(np.frombuffer(pages, np.float32), a.shape, strides)
    spread[...] = a
    x = solve(Array(spread, Allocation(0)), cupy.asarray(b)).x.get()
    assert relative_error(x, lapack(a, b)[0]) < 1e-4


@pytest.fixture
def without(monkeypatch):
    """Removes a line from the kernel's source."""

    def remove(line, replacement=""):
        source = compiling.source
        assert source("kernel", "lstsq_qr").count(line) == 1
        monkeypatch.setattr(compiling, "source", lambda *x: source(*x).replace(line, replacement))
        compiling._compile.cache_clear()

    yield remove
    compiling._compile.cache_clear()


@pytest.fixture(params=[False, True], ids=["source", "PTX"])
def _either_way(request, gpu):
    gpu.runs_ptx = request.param


@pytest.mark.usefixtures("_either_way")
def test_a_removed_barrier_is_caught(gpu, rng, without):
    a, b = normal(rng, (5, 64, 20)), normal(rng, (5, 64))
    without("rows, true);\n        meet();", "rows, true);")
    answers = []
    for gpu.order in ORDERS:
        answers.append(solve(a, b, method="qr").x)
    assert not all(np.allclose(x, lapack(a, b)[0]) for x in answers)


@pytest.mark.usefixtures("_either_way")
def test_a_removed_bounds_check_is_caught(rng, without):
    without("problem = smaller(problem, grid.problems - 1);")
    with pytest.raises(Fault, match="AddressSanitizer: heap-buffer-overflow"):
        solve(normal(rng, (5, 8, 3)), normal(rng, (5, 8)))


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("shift", ["+ 64", "- 2"])
def test_a_step_outside_shared_memory_is_caught(rng, without, shift):
    without("+ warp.own_team * pitch;", f"+ warp.own_team * pitch {shift};")
    with pytest.raises(Fault, match=r"AddressSanitizer: (use-after-poison|SEGV)"):
        solve(normal(rng, (5, 64, 20)), normal(rng, (5, 64)))


@pytest.mark.usefixtures("_either_way")
def test_a_misaligned_load_is_caught(rng, without):
    without(" & aligned;", ";")
    a = cupy.asarray(normal(rng, 25))[1:].reshape(8, 3)
    with pytest.raises(Fault, match="misaligned"):
        solve(a, normal(rng, 8))
