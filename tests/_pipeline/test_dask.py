"""Dask arrays: the answers are those of NumPy arrays, which the other tests hold to LAPACK."""

import itertools
import threading

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._kernels.cpu.backend import CpuKernels

from calls import CALLS, OMIT, A, B, assert_same, public_arrays
from helpers import assert_matches, lapack, normal, with_work_space


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def refuse_to_compute():
    return dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed"))


def disagreeing(every=1):
    """Cuts each array differently, within its problems too. Only one in so many is Dask's."""
    sizes, turns = itertools.cycle([3, 2, 7, 4, 5]), itertools.count(1)
    return lambda x: x if next(turns) % every else da.from_array(x, [next(sizes) for _ in x.shape])


@pytest.mark.parametrize("name", CALLS)
def test_every_call_is_lazy_and_agrees(name):
    expected = CALLS[name](np.asarray)
    with refuse_to_compute():
        found = CALLS[name](disagreeing())
        assert "dask.array" in repr(found)
    for x, y in zip(public_arrays(found), public_arrays(expected), strict=True):
        assert isinstance(x, da.Array)
        assert (x.shape, x.dtype) == (y.shape, y.dtype)
    assert_same(dask.compute(found)[0], expected)


@pytest.mark.parametrize("name", CALLS)
def test_numpy_arguments_are_cut_to_match(name):
    assert_same(dask.compute(CALLS[name](disagreeing(every=2)))[0], CALLS[name](np.asarray))


def test_every_public_function_has_a_call():
    functions = {name for name in gpulls.__all__ if name.islower()}
    assert functions - {name.partition(",")[0] for name in CALLS} == {
        "lsmr",
        "options",
        "set_options",
    }


def test_a_computed_result_keeps_its_methods(rng):
    y = normal(rng, (30, 8))
    y[-3:, 1], y[-6::2, 6] = np.nan, np.nan  # so the blocks keep ends of different lengths
    y[:, 7] = np.nan
    a, t = normal(rng, (30, 2)), np.arange(30)
    for fit, use in (
        (lambda y: gpulls.linear_prediction(y, 2, axis=0, **OMIT), lambda fit: fit.forecast(4)),
        (lambda y: gpulls.regress(a, y, **OMIT), lambda fit: fit.cov),
        (lambda y: gpulls.polyfit(t, y, 2, axis=0, **OMIT), lambda fit: fit.predict(t)),
    ):
        found = use(fit(da.from_array(y, (30, 2))).compute())
        assert type(found) is np.ndarray
        assert_same(found, use(fit(y)))


def test_a_slice_computes_only_its_blocks():
    seen = []
    b = da.from_array(B, (1, 5, 12)).map_blocks(lambda x: seen.append(1) or x, meta=B[:0])
    assert_allclose(gpulls.lstsq(A, b).x[2, 1].compute(), lapack(A[2, 1], B[2, 1])[0])
    assert len(seen) == 1


def test_check_summary_and_compute():
    frame = pd.DataFrame(A[0, 0], columns=["market", "size", "value"])
    y = B[0].T.copy()
    y[0, 3] = np.inf
    fit, eager = gpulls.regress(frame, da.from_array(y, (12, 2))), gpulls.regress(frame, y)
    assert fit.summary(1) == eager.summary(1)
    assert_same(fit.predict(frame.iloc[:, ::-1]).compute(), eager.predict(frame))
    with pytest.raises(gpulls.LinAlgError, match="1 NONFINITE at 3"):
        fit.check()
    assert eager.compute() is eager
    assert repr(fit).startswith("RegressResult: not yet computed")


def test_masks_dates_and_a_generator_of_functions():
    y = np.ma.masked_greater(B[0], 1)
    days = pd.date_range("2020-01-01", periods=12, tz="Europe/Paris")
    expected = gpulls.polyfit(days, y, 1, axis=1)
    assert np.any(expected.n_obs < 12)
    lazy = da.from_array(y, (2, 5), asarray=False)
    assert_same(gpulls.polyfit(days, lazy, 1, axis=1).compute(), expected)
    stamps = da.from_array(days.to_numpy("datetime64[ns]"), 5)
    assert_same(gpulls.polyfit(stamps, y, 1, axis=1).compute(), expected)
    powers = (lambda t, k=k: t**k for k in range(2))
    assert_allclose(gpulls.basisfit(powers, days, lazy, axis=1).rss.compute(), expected.rss)


def test_later_changes_to_an_argument_do_not_reach_the_tasks():
    weights, a = [1.0] * 12, A.copy()
    found = gpulls.lstsq(a, da.from_array(B, 2), weights=weights)
    weights[0], a[...] = 0.0, 0
    assert_matches(found.compute(), lapack(A, B))


@pytest.mark.parametrize("shape", [(0, 5, 2), (3, 0, 2), (3, 5, 0)])
def test_empty_arrays(shape):
    a, b = np.ones(shape), np.ones(shape[:2])
    assert_same(gpulls.lstsq(da.from_array(a, 2), b).compute(), gpulls.lstsq(a, b))


def test_empty_chunks():
    b = da.from_array(B, ((2, 0, 2), (5,), (12, 0)))
    assert_matches(gpulls.lstsq(A, b).compute(), lapack(A, B))


def test_joining_time_steps_cuts_the_batch_finer(rng):
    y = normal(rng, (40, 30, 50))
    with dask.config.set({"array.chunk-size": 40_000}):
        fit = gpulls.polyfit(np.arange(40), da.from_array(y, (1, 30, 50)), 1, axis=0)
    assert 10_000 < 8 * 40 * np.prod(fit.rss.chunksize) <= 40_000
    expected = np.polyfit(np.arange(40), y.reshape(40, -1), 1)[::-1]
    assert_allclose(fit.coef.compute().reshape(2, -1), expected)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda b: gpulls.lstsq(A[:3], b), ValueError, r"\(3, 5, 12, 3\).*\(4, 5, 12\)"),
        (lambda b: gpulls.lstsq(A[0, 0], b), ValueError, r"\(4, 5, 12\) fits no rule"),
        (lambda b: gpulls.lstsq(A, b, axis=5), ValueError, r"axis=5 .* \(4, 5, 12\)"),
        (lambda b: gpulls.lstsq(A, b, axis="time"), TypeError, "axis must be an integer"),
        (lambda b: gpulls.lstsq(A, b, weights=B[0]), ValueError, r"weights of shape \(5, 12\)"),
        (lambda b: gpulls.lstsq(A, b, method="fast"), ValueError, "method must be"),
        (lambda b: gpulls.lstsq(A, b, device="gpu"), ValueError, "device must be"),
        (lambda b: gpulls.lstsq(A, b, ridge=-1), ValueError, "ridge must be"),
        (lambda b: gpulls.lstsq(A, b, rcond=b.max()), TypeError, "rcond cannot be a Dask array"),
        (lambda b: gpulls.lstsq(A[0, 0], b[b > 0]), ValueError, "b.compute_chunk_sizes"),
        (lambda b: gpulls.polyfit(range(11), b, 1, axis=2), ValueError, r"shape \(4, 5, 12\)"),
        (lambda b: gpulls.qr(b[0, 0]), ValueError, r"a\[:, None\]"),
        (lambda b: gpulls.StreamingLstsq().update(A, b), TypeError, r"pass b.compute\(\)"),
    ],
)
def test_misuse_raises_at_once_with_the_true_shapes(call, error, message):
    with refuse_to_compute(), pytest.raises(error, match=message):
        call(da.from_array(B, 2))


def test_another_array_type_beside_dask_raises():
    import array_api_strict as strict

    with pytest.raises(TypeError, match="a is a Array beside Dask arrays"):
        gpulls.lstsq(strict.asarray(A), da.from_array(B))


@pytest.fixture
def kernel_calls(monkeypatch):
    calls, start = [], CpuKernels.start
    monkeypatch.setattr(
        CpuKernels,
        "start",
        lambda self, job, x: calls.append((job.kernel.name, self.threads)) or start(self, job, x),
    )
    return calls


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [("lstsq_qr", 1)] * 2),
        ({"threads": 3}, [("lstsq_qr", 3)] * 2),
        ({"backend": "portable"}, []),
    ],
)
def test_options_travel_with_the_tasks(kernel_calls, settings, expected):
    with gpulls.options(**settings):
        found = gpulls.lstsq(A, da.from_array(B, (2, 5, 12)))
    with gpulls.options(threads=7, backend="kernel"):
        found.compute()
    assert kernel_calls == expected


def test_only_the_tasks_need_the_device():
    with gpulls.options(device="cuda:99"):
        found = gpulls.lstsq(A, da.from_array(B))
    with pytest.raises(gpulls.DeviceError):
        found.compute()


def test_progress_counts_the_blocks_of_all_threads():
    reports, threads = [], set()
    with gpulls.options(
        progress=lambda *x: reports.append(x) or threads.add(threading.get_ident())
    ):
        found = gpulls.lstsq(A, da.from_array(B, (1, 5, 12)))
    assert reports == []
    for _ in range(2):
        found.compute(scheduler="threads")
    assert reports == [(5, 20), (10, 20), (15, 20), (20, 20)] * 2
    assert threading.get_ident() not in threads


def test_lsmr_is_one_task_for_the_whole_batch():
    a = A[0, 0]
    found = gpulls.lsmr(lambda x: x @ a.T, lambda y: y @ a, da.from_array(B, 2))
    assert isinstance(found.x, da.Array)
    assert_allclose(found.x.compute(), lapack(a, B)[0])


def merges(found):
    return any(str(name).startswith("merge") for name in found.status.dask.layers)


@pytest.mark.parametrize("ridge", [None, 2.5])
def test_tall_with_weights_gaps_and_ridge(backend, rng, ridge):
    a, b, weights = normal(rng, (3001, 4)), normal(rng, 3001), rng.uniform(0, 2, 3001)
    a[5:400, 1], b[::7] = np.nan, np.nan
    lazy = da.from_array(a, (300, 3)), da.from_array(b, 450)
    found = gpulls.lstsq(*lazy, weights=pd.Series(weights), ridge=ridge, **OMIT)
    assert merges(found)
    weights[np.isnan(b + a[:, 1])] = 0
    assert_matches(found := found.compute(), lapack(a, b, weights, ridge or 0))
    assert found.n_obs == np.count_nonzero(weights)


@pytest.mark.parametrize("method", ["auto", "qr", "cholesky", "pivoted_qr", "svd"])
def test_tall_batch_with_mixed_ranks_and_bad_data(rng, method):
    a, b = normal(rng, (4, 700, 3)), normal(rng, (700, 4))
    a[1, :, 2], b[650, 2] = a[1, :, 0], np.inf
    weights = np.ones_like(b)
    weights[:, 3] = 0
    keywords = {"axis": 0, "weights": weights, "method": method}
    found = gpulls.lstsq(da.from_array(a, (3, 100, 3)), b, **keywords)
    assert merges(found)
    assert_same(found := found.compute(), gpulls.lstsq(a, b, **keywords))
    deficient = Status.SINGULAR if method in ("qr", "cholesky") else Status.RANK_DEFICIENT
    assert_array_equal(found.status, [Status.OK, deficient, Status.NONFINITE, Status.NO_DATA])


def test_tall_with_a_ridge_path_and_rcond(rng):
    a, b, ridge = normal(rng, (900, 3)) * [1, 1, 1e-6], normal(rng, 900), np.arange(5.0)
    lazy = da.from_array(a, (100, 3))
    path = gpulls.lstsq(lazy[None], b, ridge=da.from_array(ridge, 2))
    assert merges(path)
    assert_matches(path.compute(), lapack(a, b, ridge=ridge), 1e-9)
    assert_matches(gpulls.lstsq(lazy, b, rcond=1e-3).compute(), lapack(a, b, rcond=1e-3))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("keywords", [{}, {"intercept": False}, {"ridge": 3.0}], ids=str)
def test_tall_regression(rng, keywords, dtype):
    a, y = np.ma.masked_greater(normal(rng, (800, 3)), 2), normal(rng, (800, 2), dtype)
    y[:150, 0] = np.nan
    keywords = keywords | OMIT | {"weights": rng.uniform(0.5, 2, 800)}
    fit = gpulls.regress(da.from_array(a, (100, 3), asarray=False), y, **keywords)
    expected = gpulls.regress(a, y, **keywords)
    assert merges(fit)
    assert_same(dask.compute(fit, fit.cov), (expected, expected.cov))


@pytest.mark.parametrize("name", ["nnls", "constrained_lstsq", "lstsq"])
def test_tall_problems_with_limits_or_a_penalty(rng, name):
    a, b, rows = normal(rng, (2, 800, 6)), normal(rng, (2, 800)), normal(rng, (2, 1, 6))
    more = {
        "constrained_lstsq": {"bounds": (-0.02, np.abs(rows[:, 0]) / 30), "equality": (rows, 0)},
        "lstsq": {"ridge": 500, "penalty": rows},
    }.get(name, {})
    found = getattr(gpulls, name)(da.from_array(a, (1, 100, 6)), b, **more)
    assert merges(found)
    assert_same(found.compute(), getattr(gpulls, name)(a, b, **more))


def test_tall_float32_keeps_its_digits():
    t = da.arange(1_000_000, chunks=5000, dtype=np.float32)
    found = gpulls.lstsq(da.stack([da.ones_like(t), t], axis=1), 100 + 2 * t).compute()
    assert (found.x.dtype, found.rank) == (np.float32, 2)
    assert abs(found.x[0] - 100) < 2
    assert_allclose(found.x[1], 2, rtol=1e-6)


def test_tall_holds_a_few_blocks_at_a_time():
    a = da.random.default_rng(0).random((2_000_000, 8), chunks=(50_000, 8))  # 128 MB
    found, work_space = with_work_space(lambda: gpulls.lstsq(a, a @ np.arange(8.0)).compute())
    assert_allclose(found.x, np.arange(8), atol=1e-12)
    assert work_space < 25e6


def test_refinement_joins_the_rows(rng):
    a, b = normal(rng, (900, 3)), normal(rng, 900)
    found = gpulls.lstsq(da.from_array(a, (100, 3)), b, refine=True)
    assert_array_equal(found.x.compute(), gpulls.lstsq(a, b, refine=True).x)


def test_a_list_of_masked_arrays_keeps_their_masks():
    line = np.c_[np.ones(4), np.arange(4)]
    y = da.ma.masked_greater(da.from_array(np.array([1.0, 3, 999, 7])), 100)
    for a, b in ((line, [y, y]), (line, [[y], [y]]), (da.from_array(line), [y, y])):
        found = gpulls.lstsq(a, b, axis=-1).compute()
        np.testing.assert_allclose(found.x.reshape(2, 2), [[1, 2], [1, 2]])
        assert (found.n_obs == 3).all()
