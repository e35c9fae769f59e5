"""Placement, staging, memory, waits and failures, from `lstsq` down."""

import http
import operator
import warnings

import cupy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpulls
from gpulls._core import devices
from gpulls._dispatch import memory, plans
from gpulls._kernels.cuda import backend, compiling, sizes

from helpers import assert_matches, lapack, normal, relative_error
from stand_in import kernels

pytestmark = pytest.mark.cuda


def on_host(result):
    return gpulls.LstsqResult(*(x.get() for x in vars(result).values()))


def mixed(rng, count=40, m=9, n=3):
    a, b = normal(rng, (count, m, n)), normal(rng, (count, m))
    a[::7, :, 1] = a[::7, :, 0]
    return a, b


def test_the_stand_in_refuses_what_cupy_does():
    x = cupy.asarray([1.0, 2.0])
    for misuse in (np.asarray, np.sum, lambda x: x + np.ones(2), lambda _: cupy.sum(np.ones(2))):
        with pytest.raises(TypeError):
            misuse(x)
    for misuse in (operator.eq, operator.ge, operator.add, cupy.maximum, np.maximum):
        with pytest.raises(TypeError):
            misuse(x, http.HTTPStatus.OK)
    with pytest.raises(TypeError, match="initial"):
        cupy.max(x, initial=0)
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="current device"):
        x + 1


@pytest.mark.parametrize("device", [None, "auto", "cpu", "cuda", "cuda:0", "cuda:1"])
@pytest.mark.parametrize("refine", [False, True])
def test_results_stay_on_the_device_of_the_data(gpu, rng, device, refine):
    a, b = mixed(rng)
    weights, ridge = rng.random(9), np.r_[np.zeros(39), 2]
    with cupy.cuda.Device(1):
        arrays = {"a": cupy.asarray(a), "b": cupy.asarray(b), "ridge": cupy.asarray(ridge)}
    result = gpulls.lstsq(
        **arrays, weights=weights, device=device, refine=refine, nan_policy="raise"
    )
    assert {x.device.id for x in vars(result).values()} == {1}
    assert gpu.current == 0
    assert bool(gpu.launches) == (device != "cpu")
    assert_matches(on_host(result.check()), lapack(a, b, weights, ridge))
    assert "6 RANK_DEFICIENT" in repr(result)


def kalman(y, **keywords):
    model = dict.fromkeys(
        ("transition", "observation", "process_cov", "observation_cov"), np.eye(1)
    )
    return gpulls.kalman_smooth(
        y[..., None], initial_mean=[0], initial_cov=np.eye(1), **model, **keywords
    ).mean


def smooth(y, **keywords):
    return gpulls.smooth(y, 9, axis=-1, **keywords).values


@pytest.mark.parametrize("sweep", [smooth, kalman])
def test_auto_takes_a_few_long_series_to_the_cpu(gpu, rng, sweep):
    for shape, on_gpu in (((2, 3000), False), ((300, 9), True)):
        found = sweep(cupy.asarray(normal(rng, shape)), device="auto")
        assert (type(found), bool(gpu.launches)) == (cupy.ndarray, on_gpu)


def test_auto_keeps_one_small_problem_where_it_is(gpu, rng):
    a, b = normal(rng, (3000, 3)), normal(rng, 3000)
    gpulls.lstsq(a, b, device="auto")
    assert not gpu.launches
    gpulls.lstsq(cupy.asarray(a), b, device="auto")
    assert gpu.launches


@pytest.mark.parametrize("sweep", [smooth, kalman])
def test_a_series_that_would_outlast_a_watchdog_goes_to_the_cpu(gpu, rng, monkeypatch, sweep):
    monkeypatch.setattr(backend, "_SWEEP_COST", 1 << 16)
    gpu.has_watchdog, y = True, normal(rng, (1, 1000))
    np.testing.assert_allclose(sweep(cupy.asarray(y)).get(), sweep(y))
    assert not gpu.launches
    sweep(cupy.asarray(y[:, :9]))
    assert gpu.launches


@pytest.mark.parametrize(("m", "n"), [(8, 3), (300, 3), (40, 12)])
def test_the_work_of_a_launch_is_bounded(gpu, rng, monkeypatch, m, n):
    monkeypatch.setattr(backend, "_LAUNCH_COST", 1 << 16)
    a, b = mixed(rng, 300, m, n)
    a[-1, :, 0] *= 1e200
    counts, expected = [], gpulls.lstsq(a, b)
    for gpu.has_watchdog in (False, True):
        gpu.launches.clear()
        np.testing.assert_allclose(gpulls.lstsq(a, b, device="cuda").x, expected.x, rtol=1e-9)
        counts.append(max(x.blocks for x in gpu.launches if x.kernel == "lstsq_qr"))
    assert counts[1] <= 4 < counts[0]


@pytest.mark.parametrize("rows", [3, 50], ids=["copied", "reduced"])
def test_a_stream_has_read_its_block_when_update_returns(gpu, rng, monkeypatch, rows):
    stream, unawaited = gpulls.StreamingLstsq(), []
    monkeypatch.setattr(type(stream), "_add", lambda *_: unawaited.append(gpu.unawaited))
    stream.update(cupy.asarray(normal(rng, (4, rows, 3))), cupy.asarray(normal(rng, (4, rows))))
    assert unawaited == [0]


def test_other_host_arrays_are_staged_and_come_back(rng):
    import array_api_strict as strict

    a, b = mixed(rng)
    x = gpulls.lstsq(strict.asarray(a), strict.asarray(b), device="cuda").x
    assert x.__array_namespace__() is strict
    assert relative_error(np.asarray(x), lapack(a, b)[0]) < 1e-12


def test_devices_that_cannot_be():
    first = cupy.asarray(np.eye(2))
    with cupy.cuda.Device(1):
        second = cupy.asarray(np.ones(2))
    with pytest.raises(ValueError, match="move them to one device"):
        gpulls.lstsq(first, second)
    with pytest.raises(gpulls.DeviceError, match="sees 2 GPUs"):
        gpulls.lstsq(np.eye(2), np.ones(2), device="cuda:2")


def test_cupy_arrays_that_hold_no_numbers():
    """CuPy 14 has records, and bfloat16, which is of the same kind."""
    with pytest.raises(TypeError, match=r"a must hold numbers.*cupy\.asarray"):
        gpulls.lstsq(cupy.asarray(np.zeros((3, 2), [("x", float)])), np.ones(3))


def test_cupy_views_are_read_where_they_lie(gpu, rng):
    a, b = normal(rng, (3, 8, 4, 12, 6)), normal(rng, (3, 4, 4, 6))
    view = np.s_[:, ::-2, :, 1::2, ::-3]
    on_gpu = cupy.asarray(a)[view], cupy.asarray(b)
    gpu.capacity = gpu.used + 3000  # for the results alone
    assert_matches(on_host(gpulls.lstsq(*on_gpu)), lapack(a[view], b))
    assert gpu.launches[0].constants["GPULLS_AXES"] == 3


def test_a_broadcast_cupy_matrix_is_factored_once(gpu, rng):
    a, b = normal(rng, (20, 17)), normal(rng, (100, 20))
    result = gpulls.lstsq(cupy.broadcast_to(cupy.asarray(a), (100, 20, 17)), cupy.asarray(b))
    assert_matches(on_host(result), lapack(a, b))
    assert [launch.kernel for launch in gpu.launches] == ["lstsq_factored"]


def test_a_chunk_with_few_runs_of_a_long_shared_matrix(gpu, rng, monkeypatch):
    """The batch has enough right-hand sides for the fused kernel, and a chunk of it would not."""
    monkeypatch.setattr(plans, "FEW_TEAMS", 8)
    monkeypatch.setattr(memory, "CUDA_COPY_BYTES", 5 << 20)
    a, b = normal(rng, (2100, 3)), normal(rng, (2100, 520))
    assert relative_error(gpulls.lstsq(a, b, device="cuda").x, np.linalg.lstsq(a, b)[0]) < 1e-12
    assert {(x.kernel, x.constants["GPULLS_KNOWN_K"]) for x in gpu.launches} == {("lstsq_qr", 61)}


BATCHES = {
    "own matrices": ((3000, 12, 3), (3000, 12)),
    "shared matrix": ((1, 12, 3), (12_000, 12)),
    "one tall": ((1, 36_000, 3), (1, 36_000)),
}


@pytest.mark.parametrize("kind", BATCHES)
@pytest.mark.parametrize("backend", ["auto", "portable"])
@pytest.mark.parametrize("rival", [False, True], ids=["alone", "with a rival for the memory"])
def test_a_batch_larger_than_the_gpu(gpu, rng, kind, backend, rival):
    a, b = (normal(rng, shape) for shape in BATCHES[kind])
    a[5::600, :, 0] = 0
    expected, calls = gpulls.lstsq(a, b), []
    gpu.hidden = 50_000_000 * rival
    gpu.capacity = gpu.used + gpu.hidden + 800_000
    assert a.nbytes + b.nbytes > 1_100_000
    with gpulls.options(backend=backend, progress=lambda done, _: calls.append(done)):
        result = gpulls.lstsq(a, b, device="cuda")
    assert_matches(result, (expected.x, expected.rss, expected.rank))
    assert (gpu.refusals > 0) == rival
    assert calls == sorted(set(calls))
    assert calls[-1] == len(b)


def test_no_memory_at_all_raises(gpu, rng):
    a, b = mixed(rng)
    gpulls.lstsq(a, b, device="cuda")
    gpu.capacity = gpu.used + 100
    with pytest.raises(MemoryError):
        gpulls.lstsq(a, b, device="cuda")


@pytest.mark.parametrize(
    ("shapes", "keywords", "waits"),
    [
        (((500, 9, 3), (500, 9)), {}, 1),
        (((500, 3, 9), (500, 3)), {"method": "cholesky", "ridge": 1.0}, 1),
        (((9, 3), (9, 500)), {"nan_policy": "omit"}, 1),
        (((9, 3), (9, 30_000)), {"nan_policy": "omit"}, 2),
        (((9, 3), (9, 500)), {}, 1),
        (((30, 17), (30, 500)), {}, 2),
        (((1, 8192, 3), (1, 8192)), {}, 2),
        (((500, 9, 3), (500, 9)), {"method": "svd"}, 1),
        (((500, 9, 3), (500, 9)), {"method": "pivoted_qr"}, 1),
    ],
)
def test_the_waits_of_lstsq(gpu, rng, shapes, keywords, waits):
    a, b = (cupy.asarray(normal(rng, shape)) for shape in shapes)
    gpulls.lstsq(a, b, **keywords)
    assert gpu.waits == waits


@pytest.mark.parametrize("n", [3, 34])
@pytest.mark.parametrize("keywords", [{}, {"refine": True}, {"method": "pivoted_qr"}], ids=str)
def test_nothing_loops_over_problems(gpu, rng, n, keywords):
    a, b = mixed(rng, 14, n + 2, n)
    counts = []
    for copies in (35, 36):  # past where cuSOLVER takes the deficient ones in turn
        arrays = [cupy.asarray(np.concatenate([x] * copies)) for x in (a, b)]
        gpu.waits = gpu.operations = 0
        result = gpulls.lstsq(*arrays, **keywords)
        counts.append((gpu.waits, gpu.operations))
    assert counts[0] == counts[1]
    assert relative_error(result.x.get()[:14], lapack(a, b)[0]) < 1e-11


FUNCTIONS = {
    "qr": (lambda a, b: gpulls.qr(a, rcond=1e-9).solve(b)),
    "pivoted": (lambda a, b: gpulls.qr(a, pivoting=True).rank),
    "svd": (lambda a, b: gpulls.svd(a).solve(b)),
    "cholesky": (lambda a, b: gpulls.cholesky(a.mT @ a).logdet),
    "pinv": (lambda a, b: gpulls.pinv(a)),
    "project": gpulls.project,
    "error_bound": gpulls.error_bound,
}
every_function = pytest.mark.parametrize("name", FUNCTIONS)


def assert_as_on_the_cpu(found, name, a, b):
    with gpulls.options(device="cpu"):
        np.testing.assert_allclose(found, FUNCTIONS[name](a, b), rtol=1e-9, atol=1e-12)


@every_function
def test_factorizations_stay_on_their_device_and_do_not_loop(gpu, rng, name):
    (a, b), counts = mixed(rng, 14), []
    for copies in (35, 36):
        with cupy.cuda.Device(1):
            arrays = [cupy.asarray(np.concatenate([x] * copies)) for x in (a, b)]
        gpu.waits = gpu.operations = 0
        with cupy.cuda.Device(int(name == "cholesky")):  # its product is the test's own
            found = FUNCTIONS[name](*arrays)
        counts.append((gpu.waits, gpu.operations))
    assert counts[0] == counts[1]
    assert found.device.id == 1
    assert_as_on_the_cpu(found.get()[:14], name, a, b)


WAITS = {
    "qr": (lambda a, b: gpulls.qr(a), 1),
    "q": (lambda a, b: gpulls.qr(a).q(), 1),
    "qr, solve": (lambda a, b: gpulls.qr(a).solve(b), 2),
    "svd, solve": (lambda a, b: gpulls.svd(a).solve(b), 0),
    "cholesky": (lambda a, b: gpulls.cholesky(a), 0),
    "cholesky, solve": (lambda a, b: gpulls.cholesky(a).solve(b), 0),
    "pinv": (lambda a, b: gpulls.pinv(a), 1),
    "matrix_rank": (lambda a, b: gpulls.matrix_rank(a), 1),
    "cond": (lambda a, b: gpulls.cond(a), 1),
    "project": (lambda a, b: gpulls.project(a[..., :2], b), 1),
    "projector": (lambda a, b: gpulls.projector(a), 2),
    "error_bound": (gpulls.error_bound, 1),
    "solve_triangular": (gpulls.solve_triangular, 0),
}


@pytest.mark.parametrize("name", WAITS)
def test_the_waits_of_a_factorization(gpu, rng, name):
    (function, waits), a = WAITS[name], normal(rng, (40, 9, 4))
    function(cupy.asarray(a.mT @ a), cupy.asarray(a[:, 0]))
    assert gpu.waits == waits


@every_function
def test_factorizations_of_a_batch_larger_than_the_gpu(gpu, rng, name):
    a, b = mixed(rng, 300)
    gpu.hidden = 50_000_000
    gpu.capacity = gpu.used + gpu.hidden + 40_000
    assert a.nbytes > 40_000
    with gpulls.options(device="cuda"):
        assert_as_on_the_cpu(FUNCTIONS[name](a, b), name, a, b)
    assert gpu.refusals


def test_a_chunk_that_is_started_again_is_reported_once(gpu):
    sizes, place = [], devices.gpu(None)

    def work(box):
        sizes.append(size := box[0].stop - box[0].start)
        for _ in room.in_chunks((size,), lambda: 1, lambda _: iter([1])):
            yield 1
            if size > 2:
                raise MemoryError

    room = memory.Memory(place)
    most = room.chunk_bytes(None)
    assert sum(room.in_chunks((8,), lambda: 8 * room.chunk_bytes(None) // most, work)) == 8
    assert sizes == [8, 4, 2, 2, 2, 2]


@pytest.fixture(params=["compile", "launch"])
def broken(request, monkeypatch, small_card):
    """Kernels that do not compile, or of which only the first starts."""
    for limit in ("CUDA_BYTES", "CUDA_COPY_BYTES", "PORTABLE_DEVICE_BYTES"):
        monkeypatch.setattr(memory, limit, 4000)
    assert issubclass(cupy.cuda.driver.CUDADriverError, RuntimeError)
    start, calls = kernels.RawKernel.__call__, []

    def launch(*arguments, **keywords):
        calls.append(None)
        if len(calls) > 1:
            raise RuntimeError("CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES")
        start(*arguments, **keywords)

    if request.param == "compile":
        monkeypatch.setattr(compiling, "source", lambda *_: "#error CUDA_ERROR_OF_A_KIND")
    else:
        monkeypatch.setattr(kernels.RawKernel, "__call__", launch)
    compiling._compile.cache_clear()
    sizes.ask.cache_clear()
    yield
    compiling._compile.cache_clear()
    sizes.ask.cache_clear()


def test_a_failed_kernel_warns_once_and_the_portable_code_answers(broken, rng):
    (a, b), calls = mixed(rng), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with gpulls.options(progress=lambda done, _: calls.append(done)):
            assert_matches(gpulls.lstsq(a, b, device="cuda"), lapack(a, b))
        assert_matches(gpulls.lstsq(a, b, device="cuda"), lapack(a, b))
    (warning,) = caught
    assert "CUDA_ERROR" in str(warning.message)
    assert warning.filename == __file__
    assert calls == sorted(set(calls))
    assert calls[-1] == len(a)


@every_function
def test_a_failed_kernel_of_a_factorization(broken, rng, name):
    a, b = mixed(rng)
    with gpulls.options(device="cuda"), pytest.warns(RuntimeWarning, match="CUDA_ERROR"):
        found = FUNCTIONS[name](a, b)
    assert_as_on_the_cpu(found, name, a, b)


def test_a_failed_kernel_raises_if_it_was_insisted_on(broken, rng):
    with gpulls.options(backend="kernel"), pytest.raises(gpulls.DeviceError, match="CUDA_ERROR"):
        gpulls.lstsq(*mixed(rng), device="cuda")


def test_matrices_past_shared_memory_take_the_portable_code(gpu, rng):
    a, b = normal(rng, (2, 140, 130)), normal(rng, (2, 140))
    assert_matches(gpulls.lstsq(a, b, device="cuda"), lapack(a, b))
    assert not gpu.launches
    gpu.shared_bytes = 99 << 10
    assert_array_equal(gpulls.lstsq(a, b, device="cuda").rank, 130)
    assert gpu.launches[0].shared_bytes > 64 << 10


@pytest.mark.parametrize(
    ("call", "shape"),
    [
        (lambda a: gpulls.lstsq(a, a[..., 0] + 1).x, (400, 160)),
        (lambda a: gpulls.lstsq(a, a[..., 0] + 1, method="svd").x, (80, 80)),
        (lambda a: gpulls.svd(a).s, (80, 80)),
    ],
)
def test_a_lone_large_problem_goes_to_cusolver(gpu, rng, call, shape):
    gpu.shared_bytes, a = 227 << 10, normal(rng, (1, *shape))
    np.testing.assert_allclose(call(cupy.asarray(a)).get(), call(a), rtol=1e-8, atol=1e-10)
    assert not gpu.launches
    assert gpu.operations < 300


def test_many_large_problems_keep_their_kernel():
    assert plans.warp_pays(8, 400, 160)
    assert plans.warp_pays(8, 80, 80, by_jacobi=True)


def test_chunks_grow_with_the_card(gpu):
    sizes = []
    for gpu.capacity in (8 << 30, 80 << 30):
        memory._card_size.cache_clear()
        sizes.append(memory.Memory(devices.gpu(None)).chunk_bytes(None))
    memory._card_size.cache_clear()
    assert sizes == [64 << 20, 640 << 20]
