"""`rolling_regress`, and `halflife=` for both rolling functions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.regression.rolling import RollingOLS

import gpulls
from gpulls import Status
from gpulls._dispatch import memory

from helpers import eps, lapack, normal

MACRO = sm.datasets.macrodata.load_pandas().data
A, Y = MACRO[["unemp", "tbilrate"]].to_numpy(), MACRO["infl"].to_numpy()
FIELDS = {
    "coef": "params",
    "stderr": "bse",
    "pvalues": "pvalues",
    "r2": "rsquared",
    "r2_adj": "rsquared_adj",
    "variance": "mse_resid",
    "loglike": "llf",
    "dof": "df_resid",
    "rss": "ssr",
    "n_obs": "nobs",
}


def decays(m, end, window, halflife):
    age = end - np.arange(m)
    return np.where(
        (age >= 0) & (age < (window or m)), 0.5 ** (np.abs(age) / (halflife or np.inf)), 0
    )


def test_right_value(any_lib):
    fit = any_lib.rolling_lstsq(np.ones((3, 1)), [0, 3, 9], None, halflife=1)
    assert_allclose(fit.x[:, 0], [0, 2, 6], atol=1e-14)


@pytest.mark.parametrize("window", [12, 60])
@pytest.mark.parametrize("intercept", [True, False])
def test_against_statsmodels(any_lib, window, intercept):
    fit = any_lib.rolling_regress(A, Y, window, intercept=intercept).check()
    peer = RollingOLS(Y, sm.add_constant(A) if intercept else A, window).fit(use_t=True)
    for ours, theirs in FIELDS.items():
        found, expected = getattr(fit, ours), getattr(peer, theirs)
        assert_allclose(found[window - 1 :], expected[window - 1 :], rtol=1e-6, err_msg=ours)
    assert_allclose(fit.cov, peer.cov_params(), rtol=1e-6)
    assert (fit.status[: window - 1] == Status.NO_DATA).all()


def by_formula(a, y, weights, decay, ridge=0.0):
    """The statistics of one window with an intercept, from whole matrices."""
    rows = (weights * decay > 0) & ~np.isnan(y)
    a, y, w, d = sm.add_constant(a, has_constant="add")[rows], y[rows], weights[rows], decay[rows]
    inverse = np.linalg.inv(a.T * (d * w) @ a + np.diag([0] + [ridge] * (a.shape[1] - 1)))
    coef, middle = inverse @ a.T @ (d * w * y), a.T * (d * d * w) @ a
    rss, rest = d * w @ (y - a @ coef) ** 2, d.sum() - np.trace(inverse @ middle)
    total, cov = (
        d * w @ (y - np.average(y, weights=d * w)) ** 2,
        rss / rest * inverse @ middle @ inverse,
    )
    stderr, dof = np.sqrt(np.diag(cov)), rest * d.sum() / (d @ d)
    return {
        "coef": coef,
        "stderr": stderr,
        "cov": cov,
        "pvalues": 2 * scipy.stats.t.sf(np.abs(coef) / stderr, dof),
        "r2": 1 - rss / total,
        "r2_adj": 1 - rss / rest / total * (d.sum() - (d * d) @ w / (d @ w)),
        "variance": rss / rest,
        "variance_ml": rss / d.sum(),
        "loglike": d @ scipy.stats.norm.logpdf(y, a @ coef, np.sqrt(rss / d.sum() / w)),
        "dof": dof,
        "rss": rss,
        "n_obs": rows.sum(),
    }


@pytest.mark.parametrize("window", [9, 50, 170, None])
@pytest.mark.parametrize("halflife", [None, 11.5])
@pytest.mark.parametrize("extras", [False, True])
def test_each_window_is_a_weighted_regression(lib, rng, monkeypatch, window, halflife, extras):
    y, weights = np.c_[Y, MACRO["realint"]], np.ones(len(Y))
    more = {"min_obs": 5, "halflife": halflife}
    if extras:  # and in chunks of a few dozen rows
        monkeypatch.setattr(memory.Memory, "work_bytes", lambda _: 200_000)
        y[rng.random(len(Y)) < 0.1], weights = np.nan, rng.uniform(0.5, 2, len(Y))
        more |= {"weights": weights, "nan_policy": "omit"}
    fit, plain = lib.rolling_regress(A, y, window, **more), lib.rolling_lstsq(A, y, window, **more)
    found = {name: getattr(fit, name) for name in (*FIELDS, "cov", "variance_ml")}
    tvalues, limits = fit.t_test([0, 1, -1]).tvalues, fit.predict_interval(A[:1])
    for end in (8, 47, 48, 111, 180, 202):
        decay = decays(len(Y), end, window, halflife)
        for name, expected in by_formula(A, y[:, 1], weights, decay).items():
            assert_allclose(found[name][end, 1], expected, rtol=1e-8, err_msg=name)
        own = weights * decay * ~np.isnan(y[:, 1])
        x, rss, _ = lapack(A, y[:, 1], own)
        assert_allclose(np.r_[plain.x[end, 1], plain.rss[end, 1]], np.r_[x, rss], rtol=1e-9)
        if halflife:
            continue
        peer = sm.WLS(y[own > 0, 1], sm.add_constant(A[own > 0]), own[own > 0]).fit()
        for ours, theirs in FIELDS.items():
            assert_allclose(found[ours][end, 1], getattr(peer, theirs), rtol=1e-8, err_msg=ours)
        assert_allclose(tvalues[end, 1], peer.t_test([0, 1, -1]).tvalue.item(), rtol=1e-8)
        assert_allclose(limits[end, 1, 0], peer.get_prediction([1, *A[0]]).conf_int(obs=True)[0])


@pytest.mark.parametrize(("window", "halflife"), [(None, 20), (252, 20), (30, 60), (None, 4)])
def test_intervals_cover_under_a_decay(rng, window, halflife):
    x, spread = rng.standard_normal(1000), rng.uniform(0.5, 2, 1000)
    y = x[:, None] + spread[:, None] * rng.standard_normal((1000, 400))
    fit = gpulls.rolling_regress(x, y, window, halflife=halflife, weights=spread**-2, axis=0)
    lower, upper = np.moveaxis(fit.conf_int()[299::100], -1, 0)
    assert_allclose(((lower < [0, 1]) & (upper > [0, 1])).mean(axis=(0, 1)), 0.95, atol=0.02)
    assert_allclose(fit.variance[299::100].mean(), 1, atol=0.03)


@pytest.mark.parametrize("window", [6, None])
def test_a_ridge_does_not_decay(lib, window):
    y = np.where((np.arange(len(Y)) % 50 > 46), np.nan, Y)
    more = {"halflife": 2, "nan_policy": "omit", "min_obs": 1, "ridge": 3.0}
    fit, plain = lib.rolling_regress(A, y, window, **more), lib.rolling_lstsq(A, y, window, **more)
    for end in (30, 149):
        decay = decays(len(Y), end, window, 2)
        x, rss, _ = lapack(A, y, decay * ~np.isnan(y), 3)
        assert_allclose(np.r_[plain.x[end], plain.rss[end]], np.r_[x, rss])
        for name, expected in by_formula(A, y, np.ones(len(y)), decay, 3).items():
            assert_allclose(getattr(fit, name)[end], expected, err_msg=name)


def test_a_coefficient_that_only_very_old_rows_hold_has_a_right_error_or_none(lib, rng):
    a, y = (np.arange(700) < 9) * 1.0, rng.standard_normal(700)
    fit = lib.rolling_regress(a, y, None, halflife=1)
    decay = decays(700, 699, None, 1)
    # The difference of two weighted means, whose decays have the same shares at any age.
    ratio = np.sqrt(sum(d @ d / d.sum() ** 2 for d in (2.0 ** np.arange(9), decay)))
    found = (fit.stderr[:, 1] / np.sqrt(fit.variance))[80:]
    assert_allclose(found[:330], ratio)
    assert_allclose(found[~np.isnan(found)], ratio, rtol=0.01)
    assert np.isfinite(fit.stderr[80:, 0]).all()


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_fields_that_are_found_on_demand(host_backend, rng, dtype, scale):
    """With weights, they are all written at once."""
    a, y = normal(rng, (60, 2), dtype), scale * normal(rng, (60, 3), dtype)
    a[20:45, 1], y[50, 1] = 0, np.nan
    fit, eager = (
        gpulls.rolling_regress(a, y, 9, min_obs=1, weights=x) for x in (None, np.ones(60))
    )
    assert "loglike" not in vars(fit)
    for own in (pickle.loads(pickle.dumps(fit)), fit):
        for name in eager._names():
            found, expected = getattr(own, name), getattr(eager, name)
            assert found.dtype == expected.dtype
            assert_allclose(
                found,
                expected,
                rtol=100 * eps(dtype),
                atol=100 * eps(dtype) * (name in ("r2_adj", "loglike")),
                err_msg=name,
            )


def test_series_that_fail_do_not_spoil_the_covariances_of_the_rest(lib, rng):
    y = np.where(np.arange(100) < 99, np.nan, Y[:30, None])
    for more in ({}, {"ridge": 1.0}):
        expected = gpulls.regress(A[:30], Y[:30], **more).cov
        assert_allclose(lib.regress(A[:30], y, **more).cov[-1], expected)
        assert_allclose(lib.rolling_regress(A[:30], y, 30, **more).cov[-1, -1], expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_million_rows_against_pandas(rng, dtype):
    x, y = rng.standard_normal((2, 1_000_000)).astype(dtype)
    y += x + 5
    fit = gpulls.rolling_regress(x, y, None, halflife=30).check()
    decayed = pd.Series(x, dtype=float).ewm(halflife=30)
    slope = decayed.cov(pd.Series(y, dtype=float)) / decayed.var()
    assert fit.coef.dtype == dtype
    assert_allclose(fit.coef[5:, 1], slope[5:], rtol=0, atol=max(1e-10, 2 * np.finfo(dtype).eps))
    assert fit.n_obs[-1] == 1_000_000


@pytest.mark.parametrize("window", [None, 9000])
def test_an_answer_outlasts_a_gap_of_any_length(lib, rng, window):
    a, y = rng.standard_normal((8000, 2)), rng.standard_normal(8000)
    y[100:7900] = np.nan
    fit = lib.rolling_lstsq(a, y, window, halflife=1.5, nan_policy="omit", min_obs=2).check()
    x, rss, _ = lapack(a, y, decays(8000, 99, None, 1.5))
    assert_allclose(fit.x[99:7900], np.broadcast_to(x, (7801, 2)))
    assert_allclose(fit.rss[99:400], rss * 0.5 ** (np.arange(301) / 1.5))
    assert_allclose(fit.x[7903], lapack(a, y, decays(8000, 7903, 4, 1.5))[0])


def test_a_column_that_only_old_rows_hold_is_right_until_it_shows_in_the_rank(lib, rng):
    a, y = np.c_[np.ones(3000), np.arange(3000) < 20], rng.standard_normal(3000)
    fit = lib.rolling_lstsq(a, y, None, halflife=1)
    mean = pd.Series(y[20:]).ewm(halflife=1).mean().to_numpy()[480:]
    early, x, is_full = (
        pd.Series(y[:20]).ewm(halflife=1).mean().iloc[-1],
        fit.x[500:],
        fit.rank[500:] == 2,
    )
    assert_allclose(x[:, 0], mean, atol=1e-12)
    assert_allclose(x[is_full, 1], early - mean[is_full], atol=1e-9)
    assert is_full[:300].all()
    assert (fit.status[500:][~is_full] == Status.RANK_DEFICIENT).all()


@pytest.mark.parametrize("window", [700, None])
def test_a_huge_outlier_fades(lib, rng, window):
    y = rng.standard_normal(1000).astype("f4")
    y[25] = 1e35
    fit = lib.rolling_lstsq(np.ones((1000, 1), "f4"), y, window, halflife=2, min_obs=1)
    assert_allclose(fit.x[:, 0], pd.Series(y).ewm(halflife=2).mean(), rtol=1e-6)


@pytest.mark.parametrize("window", [5, 70])
def test_bad_data_fail_just_their_windows(lib, window):
    y = Y.copy()
    y[90] = np.nan
    for halflife in (0.05, None):
        status = lib.rolling_regress(A, y, window, halflife=halflife).status
        assert np.flatnonzero(status == Status.NONFINITE).tolist() == [*range(90, 90 + window)]


def test_times_as_the_regressor():
    times = np.datetime64("2024-05-01", "ns") + np.arange(len(Y)) * np.timedelta64(1, "us")
    fit = gpulls.rolling_regress(times, Y, 60)
    peer = RollingOLS(Y, sm.add_constant(np.arange(len(Y))), 60).fit()
    assert_allclose(fit.tvalues[:, 1], peer.tvalues[:, 1], rtol=1e-7)


@pytest.mark.parametrize("halflife", [0, -1, np.nan, "1D", True, [1, 2]])
def test_a_halflife_is_a_positive_number(halflife):
    with pytest.raises((TypeError, ValueError), match="halflife must be"):
        gpulls.rolling_regress(A, Y, None, halflife=halflife)
