"""The kernel's source on the host: thread orders, teams, memory traffic, and faults on purpose."""

import mmap

import cupy
import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided
from numpy.testing import assert_array_equal

import gpulls
from gpulls._kernels.cuda import backend, compiling

from helpers import assert_matches, eps, lapack, normal, relative_error
from stand_in.arrays import Allocation, Array
from stand_in.calls import launches
from stand_in.kernels import ORDERS, Fault

pytestmark = pytest.mark.cuda


def solve(*arrays, **keywords):
    with gpulls.options(backend="kernel", device="cuda"):
        return gpulls.lstsq(*arrays, **keywords)


def troubled(rng, count, m, n, k, dtype=np.float64):
    """Problems that take every branch: gaps, bad data, extreme scales and a hard certificate."""
    a, b = normal(rng, (count, m, n), dtype), normal(rng, (count, m, k), dtype)
    b[0, 0], a[1, 0, 0] = np.nan, np.inf
    if m > n:
        a[2, m // 2 :, 0] *= 1e200
        a[3, :, 1] = a[3, :, 0]
    return a, b


@pytest.mark.parametrize("warp_bytes", [0, 5000, 14_000, 48_000], ids="warps of {} bytes".format)
@pytest.mark.parametrize(
    ("method", "count", "m", "n", "k"),
    [
        ("qr", 7, 150, 3, 2),
        ("qr", 5, 3, 7, 2),
        ("cholesky", 7, 150, 3, 2),
        ("cholesky", 5, 3, 7, 2),
        ("qr", 4, 4100, 2, 1),  # reduce, merge and solve
        ("qr", 1, 530, 5, 67),  # factored
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_teams_of_any_size_in_any_order(
    gpu, rng, monkeypatch, dtype, warp_bytes, method, count, m, n, k
):
    monkeypatch.setattr(backend, "_WARP_BYTES", warp_bytes)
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


@pytest.mark.parametrize("warp_bytes", [0, 5000, 14_000, 200_000], ids="warps of {} bytes".format)
@pytest.mark.parametrize(("m", "n", "ridge"), [(20, 9, 0.5), (5, 11, None)])
def test_nnls_by_teams_of_any_size_in_any_order(gpu, rng, monkeypatch, warp_bytes, m, n, ridge):
    monkeypatch.setattr(backend, "_WARP_BYTES", warp_bytes)
    (a, b), results, gpu.shared_bytes = troubled(rng, 7, m, n, 2), [], 227 << 10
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


@pytest.mark.parametrize("warp_bytes", [0, 5000, 14_000, 200_000], ids="warps of {} bytes".format)
@pytest.mark.parametrize(("m", "n"), [(37, 5), (3, 6)])
def test_factorizations_by_teams_of_any_size_in_any_order(gpu, rng, monkeypatch, warp_bytes, m, n):
    monkeypatch.setattr(backend, "_WARP_BYTES", warp_bytes)
    (a, b), results, gpu.shared_bytes = troubled(rng, 7, m, n, 2), [], 227 << 10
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


@pytest.mark.parametrize("warp_bytes", [0, 5000, 14_000, 200_000], ids="warps of {} bytes".format)
def test_sweeps_by_teams_of_any_size_in_any_order(gpu, rng, monkeypatch, warp_bytes):
    monkeypatch.setattr(backend, "_WARP_BYTES", warp_bytes)
    y, t, gpu.shared_bytes = normal(rng, (3, 17, 3)), np.cumsum(1 + rng.random(17)), 227 << 10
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


def test_a_thread_for_small_problems_and_a_warp_for_large():
    teams = [launches(4 * n, n)[0].constants["GPULLS_TEAM"] for n in (1, 2, 3, 4, 8, 16, 32, 48)]
    assert teams == [1, 1, 1, 2, 4, 16, 32, 32]


@pytest.mark.parametrize("method", ["qr", "cholesky"])
def test_a_stack_too_shallow_for_the_rows(gpu, rng, method):
    a, b = normal(rng, (2, 3000, 12)), normal(rng, (2, 3000))
    for gpu.shared_bytes, depth in ((7200, 3), (6400, 2)):
        assert_matches(solve(a, b, method=method), lapack(a, b), 100 * eps(float))
        assert gpu.launches[-1].constants["GPULLS_DEPTH"] == depth


@pytest.mark.parametrize(
    ("m", "n"), [(8, 3), (16, 4), (32, 8), (64, 16), (128, 32), (500, 6), (256, 64), (5, 9)]
)
def test_each_input_is_read_once(m, n):
    (launch,) = launches(m, n, count=32)
    assert launch.loaded_bytes == 32 * 8 * m * (n + 1)


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0)])
@pytest.mark.parametrize(("m", "n"), [(16, 2), (32, 8)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_loads_coalesce_in_any_order_of_memory(gpu, rng, dtype, order, m, n):
    a, b = (normal(rng, (64, m, width), dtype) for width in (n, 4))
    moved = [x.transpose(order).copy().transpose(np.argsort(order)) for x in (a, b)]
    assert relative_error(solve(*moved).x.mT, lapack(a[:, None], b.mT)[0]) < 1e-12
    (launch,) = gpu.launches
    assert 32 * launch.sectors == launch.loaded_bytes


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


def test_a_removed_barrier_is_caught(gpu, rng, without):
    a, b = normal(rng, (5, 32, 8)), normal(rng, (5, 32))
    without("~Barriers() { meet(); }", "~Barriers() {}")
    answers = []
    for gpu.order in ORDERS:
        answers.append(solve(a, b, method="qr").x)
    assert not all(np.allclose(x, lapack(a, b)[0]) for x in answers)


def test_a_removed_bounds_check_is_caught(rng, without):
    without("if (spare) problem = grid.problems - 1;")
    with pytest.raises(Fault, match="AddressSanitizer: heap-buffer-overflow"):
        solve(normal(rng, (5, 8, 3)), normal(rng, (5, 8)))
