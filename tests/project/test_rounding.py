"""Inputs on which rounding can pass for an answer, with the status OK."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import METHODS
from whittaker import gcv_score, precise

every_real = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@every_real
def test_rounding_is_no_evidence(lib, dtype):
    i = np.arange(100, dtype=dtype)
    fit = lib.regress(np.c_[i, np.cos(i)], np.c_[5 + 0 * i, 0.1 + 0.3 * i, 0.7 * i, 0 * i])
    is_real = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 0]], bool)
    assert_array_equal(np.isnan(fit.tvalues), ~is_real)
    assert_array_equal(np.isnan(fit.pvalues), ~is_real)
    assert (fit.pvalues[is_real] < 1e-30).all()


def test_the_interval_of_a_negligible_coefficient_holds_zero():
    fit = gpulls.regress(np.arange(100), np.full(100, 0.1) + 1e-17 * (np.arange(100) > 50))
    low, high = fit.conf_int()[1]
    assert low <= 0 <= high < 1e-17
    assert "nan" in fit.summary().splitlines()[-1]


def test_a_large_offset_in_single_precision(lib, rng):
    y = (101325 + 0.1 * rng.normal(size=(1000, 400))).astype("f4")
    fit = lib.regress(np.arange(1000, dtype="f4"), y)
    assert fit.coef.dtype == fit.pvalues.dtype == fit.cov.dtype == "f4"
    assert 0.02 < np.mean(fit.pvalues[1] < 0.05) < 0.09
    assert_allclose(fit.coef[1], np.polyfit(np.arange(1000), y - 101325.0, 1)[0], atol=1e-11)


def test_a_coefficient_that_overflows_single_precision_fails(lib):
    t, y = np.array([1e-30, 2e-30, 3e-30], "f4"), np.array([1e30, 2e30, 4e30], "f4")
    for fit in (lib.regress(t, y), lib.basisfit([lambda t: t], t, y)):
        assert (fit.status, fit.rank) == (Status.NONFINITE, -1)
        assert np.isnan(fit.coef).all()


def test_a_long_step(any_lib):
    t, y = np.r_[0:10, 10**6 : 10**6 + 10], np.sin(np.arange(20))
    found = any_lib.smooth(np.stack([y, 1j * y, np.nan * y]), 1, order=4, t=t)
    assert_array_equal(found.status, [Status.OK, Status.OK, Status.NO_DATA])
    expected = precise(y, 1, 4, None, t)
    assert_allclose(found.values[:2], [expected, 1j * expected], atol=1e-9)


@pytest.mark.parametrize("by_weights", [False, True])
def test_two_sampling_rates(lib, rng, by_weights):
    steps = np.r_[np.full(20, 1e-3), np.ones(40)]
    t, weights = (np.arange(60.0), steps**4) if by_weights else (np.cumsum(steps), np.ones(60))
    y = np.sin(np.arange(60) / 3) + 0.05 * rng.normal(size=60)
    lam = lib.smooth(y, "gcv", t=t, weights=weights).lam
    least = min(gcv_score(y, lam, 2, weights, t) for lam in 10.0 ** np.arange(-15, 6, 0.5))
    assert gcv_score(y, lam, 2, weights, t) < 1.05 * least


def test_a_long_series_in_single_precision(rng):
    i = np.arange(10**6)
    z = (20 + 1e-4 * i + rng.normal(size=i.size)).astype("f4")
    model = {"transition": [[1, 1], [0, 1]], "observation": [[1, 0]], "observation_cov": [[1]]}
    model |= {
        "process_cov": np.zeros((2, 2)),
        "initial_mean": [0, 0],
        "initial_cov": 1e6 * np.eye(2),
    }
    found = gpulls.kalman_smooth(z, **{name: np.array(x, "f4") for name, x in model.items()})
    assert found.mean.dtype == "f4"
    assert_allclose(found.mean[:, 0], np.polyval(np.polyfit(i, z.astype(float), 1), i), atol=1e-4)


@pytest.mark.parametrize("prior", [1e16, 1e24, 1e36])
def test_a_wide_prior_after_a_gap(any_lib, prior):
    model = {"transition": [[1, 1], [0, 0.6]], "observation": [[1, 1]], "observation_cov": [[1]]}
    model |= {
        "process_cov": np.diag([0, 1]),
        "initial_mean": [0, 0],
        "initial_cov": prior * np.eye(2),
    }
    z = np.array([np.nan, 1, 2, 4, 3], "f4")
    found = any_lib.kalman_smooth(z, **{name: np.array(x, "f4") for name, x in model.items()})
    assert_allclose(found.mean[1], [-1.38037, 2.33768], atol=1e-5)
    narrow = gpulls.kalman_smooth(z, **model | {"initial_cov": 1e10 * np.eye(2)})
    assert_allclose(found.loglike, narrow.loglike - np.log(prior / 1e10), rtol=1e-6)


def test_a_wide_prior_that_the_data_never_narrow_fails_alone(any_lib):
    model = {"transition": np.eye(2), "observation": [[1, 0.7]], "observation_cov": [[1]]}
    model |= {"process_cov": np.diag([1, 0]), "initial_mean": [0, 0]}
    widths = 10.0 ** np.r_[6, 24:40]
    priors = np.multiply.outer(widths, np.eye(2))
    found = any_lib.kalman_smooth(np.arange(9.0)[None, :, None], **model, initial_cov=priors)
    sound = found.status == Status.OK
    assert sound[0]
    assert set(found.status[~sound]) == {Status.SINGULAR}
    assert_array_equal(np.isnan(found.mean).all(axis=(1, 2)), ~sound)
    # The direction (0.7, −1) is never observed, and keeps its prior.
    assert_allclose(found.cov[sound, 0, 1, 1], widths[sound] / 1.49, rtol=1e-5)


def light_row(dtype, repeats):
    a = np.r_[np.tile([0, 1], (2 * repeats, 1)), [[1, 1]]].astype(dtype)
    return a, np.r_[np.tile([1, 2], repeats), 5].astype(dtype), np.r_[np.ones(2 * repeats), 1e-34]


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("repeats", [1, 100])
def test_a_light_row_decides(any_lib, dtype, repeats):
    a, b, weights = light_row(dtype, repeats)
    for method, k, turn in itertools.product(METHODS, (1, 3, 300), (1, -1)):
        many = np.tile(b[:, None], k)
        found = any_lib.lstsq(a[:, ::turn], many, weights=weights, method=method)
        assert_allclose(found.x[::turn].T, np.tile([3.5, 1.5], (k, 1)), err_msg=f"{method} {k}")


@pytest.mark.parametrize("repeats", [1, 100])
def test_a_row_that_comes_scaled_decides_for_many_right_hand_sides(host_backend, repeats):
    a, b, weights = light_row(float, repeats)
    a, many = a * np.sqrt(weights)[:, None], np.tile((b * np.sqrt(weights))[:, None], 300)
    for turn in (1, -1):
        assert_allclose(gpulls.lstsq(a[:, ::turn], many).x[::turn].T, [[3.5, 1.5]] * 300)


def test_a_light_row_decides_in_every_fit(lib):
    a, b, weights = light_row(float, 1)
    assert_allclose(lib.lstsq(a * np.sqrt(weights)[:, None], b * np.sqrt(weights)).x, [3.5, 1.5])
    assert_allclose(lib.nnls(a, b, weights=weights).x, [3.5, 1.5])
    assert_allclose(lib.regress(a[:, 0], b, weights=weights).coef, [1.5, 3.5])
    assert_allclose(lib.rolling_lstsq(a, b, 3, weights=weights).x[-1], [3.5, 1.5])
    assert_allclose(lib.polyfit(a[:, 0], b, 1, weights=weights).predict([0]), [1.5])


@every_real
@pytest.mark.parametrize("name", ["omp", "matching_pursuit"])
def test_ties_go_to_the_lowest_index_in_any_batch(lib, rng, name, dtype):
    atoms = np.c_[np.eye(8), scipy.linalg.hadamard(8) / np.sqrt(8)].astype(dtype)
    b = np.r_[[[-2, -2, 1, -2, -2, 1, 0, 0]], rng.integers(-2, 3, (30, 8))].astype(dtype)
    together = getattr(lib, name)(atoms, b, 3, axis=-1)
    for i, vector in enumerate(b):
        assert_array_equal(getattr(lib, name)(atoms, vector, 3).indices, together.indices[i])
    scores = np.abs(b.astype(float) @ np.c_[np.eye(8), scipy.linalg.hadamard(8) / np.sqrt(8)])
    assert_array_equal(together.indices[:, 0], np.argmax(scores.round(9), axis=1))


def test_times_are_not_rounded_to_single_precision(lib, rng):
    t = 19800 + np.arange(1440) / 1440
    y = (3 + 20 * (t - t[0]) + 0.01 * rng.normal(size=1440)).astype("f4")
    line = np.polyval(np.polyfit(t - t[0], y.astype(float), 1), t - t[0])
    fit = lib.basisfit([lambda t: 1, lambda t: t], t, y)
    assert fit.coef.dtype == fit.predict(t).dtype == "f4"
    assert_allclose(fit.rss, np.sum((y - line) ** 2), rtol=1e-5)
    assert_allclose(fit.predict(t), line, rtol=1e-6)


def test_a_degree_past_all_use():
    t = np.arange(100.0)
    for degree in (1001, 2000, 10**18):
        with pytest.raises(ValueError, match="pass at most 1000"):
            gpulls.polyfit(t, t, degree)
    fit = gpulls.polyfit(t, t, 1000)
    assert fit.status == Status.RANK_DEFICIENT
    assert_allclose(fit.predict(t), t, atol=1e-6)
