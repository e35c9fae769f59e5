import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.regression.rolling import RollingOLS

import gpulls
from gpulls import Status
from gpulls._dispatch import memory
from gpulls._dispatch.engine import Engine

from helpers import eps, every_dtype, lapack, normal


def by_loop(a, b, window, min_obs, weights=None, ridge=0.0):
    """x, rss and n_obs of every window of one series, from LAPACK. NaN is a gap."""
    m, n = a.shape
    weights = np.where(np.isnan(a.sum(axis=1) + b), 0, 1.0 if weights is None else weights)
    x, rss, n_obs = np.full((m, n), np.nan, np.result_type(a, b, float)), np.full(m, np.nan), []
    for i, penalty in enumerate(np.broadcast_to(ridge, m)):
        rows = slice(max(i + 1 - (window or m), 0), i + 1)
        n_obs.append(np.count_nonzero(weights[rows]))
        if n_obs[-1] >= min_obs:
            x[i], rss[i], _ = lapack(a[rows], b[rows], weights[rows], penalty)
    return x, rss, n_obs


def assert_windows(fit, index, expected, tolerance=1e-10):
    assert_allclose(fit.x[index], expected[0], rtol=tolerance, atol=tolerance)
    assert_allclose(fit.rss[index], expected[1], rtol=tolerance, atol=tolerance)
    assert_array_equal(fit.n_obs[index], expected[2])
    assert_array_equal(fit.status[index] == Status.NO_DATA, np.isnan(expected[1]))


def test_a_window_forgets_an_outlier(any_lib):
    fit = any_lib.rolling_lstsq([[1e9], [1], [2], [3]], [0, 2, 4, 6], 2)
    assert_allclose(fit.x[:, 0], [np.nan, 2e-18, 2, 2], rtol=1e-14)
    assert fit.status.tolist() == [Status.NO_DATA, 0, 0, 0]


@pytest.mark.parametrize("junk", [1e300, np.inf, np.nan])
@pytest.mark.parametrize("place", ["a", "b", "weights"])
def test_a_row_that_has_left_leaves_no_trace(lib, rng, junk, place):
    given = {"a": normal(rng, (200, 2)), "b": normal(rng, 200), "weights": rng.random(200)}
    clean = lib.rolling_lstsq(given["a"], given["b"], 70, weights=given["weights"])
    given[place][90] = -1 if place == "weights" and junk == np.inf else junk
    fit = lib.rolling_lstsq(given["a"], given["b"], 70, weights=given["weights"])
    outside = np.r_[:90, 160:200]
    assert_allclose(fit.x[outside], clean.x[outside], rtol=1e-12)
    if junk != 1e300:
        code = Status.NEGATIVE_WEIGHT if given["weights"].min() < 0 else Status.NONFINITE
        assert (fit.status[90:160] == code).all()


@pytest.mark.parametrize("window", [1, 5, 35, 36, 48, 49, 64, 81, 111, 149, 150, 999, None])
def test_every_kind_of_window(lib, rng, window):
    a, b = normal(rng, (2, 150, 3)), normal(rng, (2, 150))
    fit = lib.rolling_lstsq(a, b, window, min_obs=1)
    assert_windows(fit, 1, by_loop(a[1], b[1], window, 1))
    assert_array_equal(fit.status == Status.RANK_DEFICIENT, fit.n_obs < 3)
    assert not fit.rss[fit.n_obs <= 3].any()


@every_dtype
def test_weights_gaps_and_a_ridge_for_each_window(any_lib, rng, dtype):
    a, b = normal(rng, (2, 100, 2), dtype), normal(rng, (2, 100), dtype)
    weights, ridge = rng.uniform(0.5, 2, (2, 100)), rng.uniform(0, 2, (2, 100))
    a[0, 3, 1], b[1, 20:85], weights[0, 40:50], ridge[:, ::3] = np.nan, np.nan, 0, 0
    fit = any_lib.rolling_lstsq(
        a, b, 55, min_obs=6, weights=weights, ridge=ridge, nan_policy="omit"
    )
    assert fit.x.dtype == dtype
    for i in range(2):
        assert_windows(fit, i, by_loop(a[i], b[i], 55, 6, weights[i], ridge[i]), 300 * eps(dtype))


@pytest.mark.parametrize("window", [4, 60, 130, 171, None])
def test_a_series_longer_than_a_chunk(backend, rng, monkeypatch, window):
    monkeypatch.setattr(memory.Memory, "work_bytes", lambda _: 8 * 44 * 50)
    a, b, ridge = normal(rng, (260, 2)), normal(rng, 260), rng.random(260)
    b[rng.random(260) < 0.2] = np.nan
    reports = []
    with gpulls.options(progress=lambda *counts: reports.append(counts)):
        fit = gpulls.rolling_lstsq(a, b, window, min_obs=3, ridge=ridge, nan_policy="omit")
    assert_windows(fit, ..., by_loop(a, b, window, 3, ridge=ridge))
    assert reports[-1] == (260, 260)
    assert len(reports) > 5 or backend != "portable"


def test_one_matrix_for_many_series(lib, rng):
    a, b = normal(rng, (80, 2)), normal(rng, (80, 35))
    b[50, 34] = np.nan
    fit = lib.rolling_lstsq(a, b, 40)
    assert (fit.x.shape, fit.status.shape) == ((80, 35, 2), (80, 35))
    for k in (0, 33):
        assert_windows(fit, (slice(None), k), by_loop(a, b[:, k], 40, 40))
    assert_array_equal(
        np.argwhere(fit.status == Status.NONFINITE), [[i, 34] for i in range(50, 80)]
    )
    last = lib.rolling_lstsq(a, b.T.reshape(5, 7, 80), 40, axis=-1, ridge=np.zeros((5, 1, 1)))
    assert_allclose(last.x.reshape(35, 80, 2), fit.x.transpose(1, 0, 2), rtol=1e-10)


@pytest.mark.parametrize(
    ("data", "weight"), [(1e307, None), (1e-305, None), (1e250, 1e200), (1e-250, 1e-200)]
)
def test_extreme_scales(lib, rng, data, weight):
    a, b = rng.uniform(1, 9, (120, 2)), rng.uniform(1, 9, 120)
    fit = lib.rolling_lstsq(a * data, b * data, 90, weights=weight and np.full(120, weight))
    assert_allclose(fit.x, by_loop(a, b, 90, 90)[0], rtol=1e-11)


def test_a_column_that_is_dependent_for_a_while(lib, rng):
    a, b = normal(rng, (200, 3)), normal(rng, 200)
    a[50:150, 2] = 3 * a[50:150, 0]
    fit = lib.rolling_lstsq(a, b, 60)
    assert_windows(fit, ..., by_loop(a, b, 60, 60))
    assert np.flatnonzero(fit.status == Status.RANK_DEFICIENT).tolist() == list(range(109, 150))


def test_against_statsmodels(host_backend, rng):
    a, b = normal(rng, (700, 4)), normal(rng, 700)
    expected = RollingOLS(b, a, 252).fit()
    fit = gpulls.rolling_lstsq(a, b, 252)
    assert_allclose(fit.x, expected.params, atol=1e-13)
    assert_allclose(fit.rss, expected.ssr)


def test_work_does_not_grow_with_the_window(rng, monkeypatch):
    merged, merge = [], Engine.merge

    def counting(engine, first, second):
        merged.append(len(first.r))
        return merge(engine, first, second)

    monkeypatch.setattr(Engine, "merge", counting)
    monkeypatch.setattr(memory.Memory, "work_bytes", lambda _: 1 << 18)
    for window in (100, 1000, 8203, 15_000, None):
        merged.clear()
        with gpulls.options(backend="portable"):
            gpulls.rolling_lstsq(normal(rng, (16_000, 2)), normal(rng, 16_000), window).check()
        assert 2000 < sum(merged) <= 16_000 * 2


@pytest.mark.parametrize("window", [511, 513, 1025, 1700, 9000, None])
@pytest.mark.parametrize("n", [1, 6])
def test_long_windows_of_one_series(lib, rng, window, n):
    """The kernel cuts it into tasks, and takes their shared rows from a tree."""
    a, b = normal(rng, (12_000, n)), normal(rng, 12_000)
    fit = lib.rolling_lstsq(a, b, window, min_obs=n)
    for end in (n + 3, 511, 512, 2047, 2048, 4500, 9001, 11_999, *rng.integers(9, 12_000, 8)):
        rows = slice(max(end + 1 - (window or end + 1), 0), end + 1)
        x, rss, _ = lapack(a[rows], b[rows])
        assert_allclose(np.r_[fit.x[end], fit.rss[end]], np.r_[x, rss], rtol=1e-10, atol=1e-13)


def test_plain_windows_need_only_the_kernel(rng, monkeypatch):
    monkeypatch.delattr(Engine, "reduce")
    a, y = normal(rng, (900, 2)), normal(rng, (900, 40))
    y[:, 7], y[500, 8] = np.nan, np.inf
    for more in ({}, {"halflife": 9, "ridge": 1, "weights": rng.random(900), "intercept": False}):
        fit = gpulls.rolling_regress(a, y, 700, min_obs=3, **more)
        assert np.count_nonzero(fit.status == Status.OK) == 39 * 898 - 400


def test_threads_change_no_bit(rng):
    a, b, times = normal(rng, (200_000, 2)), normal(rng, 200_000), np.sort(rng.random(200_000))
    for window, more in ((3000, {}), (0.002, {"times": times, "halflife": 0.001})):
        fits = []
        for threads in (1, 3):
            with gpulls.options(threads=threads):
                fits.append(gpulls.rolling_lstsq(a, b, window, **more).x)
        assert_array_equal(*fits)


def test_check_ignores_only_the_first_rows():
    a, b = np.ones((6, 1)), np.ones((6, 2))
    assert gpulls.rolling_lstsq(a, b, 3).check().n_obs[:, 0].tolist() == [1, 2, 3, 3, 3, 3]
    assert (
        gpulls.rolling_lstsq(np.eye(6, 2), b, None).check().status[:, 0].tolist() == [3] + [0] * 5
    )
    b[0, 1] = np.nan
    for given, axis, where in ((b, None, r"\(2, 1\)"), (b.T, -1, r"\(1, 2\)")):
        with pytest.raises(gpulls.LinAlgError, match=f"1 NO_DATA at {where}: .*min_obs"):
            gpulls.rolling_lstsq(a, given, 3, nan_policy="omit", axis=axis).check()
    assert gpulls.rolling_lstsq(a[:0], b[:0], 3).check().x.shape == (0, 2, 1)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"window": 0}, ValueError, "window must be at least 1"),
        ({"window": 2.0}, TypeError, "window must be an integer"),
        ({"window": "30D"}, TypeError, "window must be an integer"),
        ({"window": 2, "min_obs": 3}, ValueError, "min_obs=3 is more than window=2"),
        ({"window": None, "min_obs": 0}, ValueError, "min_obs must be at least 1"),
        ({"window": 2, "ridge": [1, 2]}, ValueError, "ridge of shape"),
    ],
)
def test_misuse(keywords, error, message):
    with pytest.raises(error, match=message):
        gpulls.rolling_lstsq(np.ones((4, 2)), np.ones(4), **keywords)
