"""`fir_fit` and `linear_prediction`, against LAPACK on Toeplitz matrices and SciPy's filter."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import eps, every_dtype, lapack, normal


def lagged(u, y, n, delay=0, weights=None, ridge=0.0):
    """coef, rss and n_obs for a batch of records, without the rows that hold NaN."""
    (u, y), first = np.broadcast_arrays(u, y), n + delay - 1
    a = np.array([scipy.linalg.toeplitz(x[n - 1 : len(x) - delay], x[n - 1 :: -1]) for x in u])
    present = ~(np.isnan(a).any(axis=2) | np.isnan(y[:, first:]))
    weights = present * (1 if weights is None else weights[..., first:])
    return *lapack(a, y[:, first:], weights, ridge)[:2], np.count_nonzero(weights, axis=1)


def assert_fit(fit, expected, tolerance=1e-12):
    for name, values in zip(("coef", "rss", "n_obs"), expected, strict=True):
        assert_allclose(getattr(fit, name), values, tolerance, tolerance, err_msg=name)
    assert not fit.status.any()


def test_a_pure_tone(any_lib):
    fit = any_lib.linear_prediction([1, 0, -1, 0, 1, 0, -1, 0], 2)
    assert_allclose(fit.coef, [0, -1], atol=1e-15)
    assert_allclose(fit.forecast(5), [1, 0, -1, 0, 1], atol=1e-14)
    assert fit.forecast(0).shape == (0,)


def test_a_record_cut_mid_stream(any_lib):
    fit = any_lib.fir_fit([1, 2, 0, -1, 3], [-2, 3, -2, -2, 7], 2)
    assert_allclose(fit.coef, [2, -1], rtol=1e-14)
    assert_allclose(fit.predict([[1, 2, 0], [0, 0, 1]]), [[2, 3, -2], [0, 0, 2]], atol=1e-14)
    assert fit.n_obs == 4


@every_dtype
@pytest.mark.parametrize("inputs", [(30,), (3, 30)])
def test_a_filter(lib, rng, dtype, inputs):
    u, y, tolerance = normal(rng, inputs, dtype), normal(rng, (3, 30), dtype), 100 * eps(dtype)
    fit = lib.fir_fit(u, y, 4)
    assert_fit(fit, lagged(u, y, 4), tolerance)
    for length in (2, 9):
        more = normal(rng, (3, length), dtype)
        expected = [scipy.signal.lfilter(h, 1, x) for h, x in zip(fit.coef, more, strict=True)]
        assert_allclose(found := fit.predict(more), expected, atol=tolerance)
        assert found.dtype == fit.coef.dtype == dtype


@every_dtype
def test_a_prediction(lib, rng, dtype):
    y, tolerance = normal(rng, (3, 30), dtype), 100 * eps(dtype)
    fit = lib.linear_prediction(y, 3)
    assert_fit(fit, lagged(y, y, 3, 1), tolerance)
    for coef, series, found in zip(fit.coef, y, fit.forecast(6), strict=True):
        expected = list(series)
        for _ in range(6):
            expected.append(coef @ expected[:-4:-1])
        assert_allclose(found, expected[30:], atol=tolerance)
        assert found.dtype == dtype


@pytest.mark.parametrize("weighted", [(40,), (3, 40)])
def test_a_gap_drops_the_rows_that_touch_it(any_lib, rng, weighted):
    u, y, weights = normal(rng, (3, 40)), normal(rng, (3, 40)), rng.uniform(0.5, 2, weighted)
    u[0, 10] = u[1, [0, 39]] = y[1, [1, 20]] = y[2, 39] = np.nan
    keywords = {"weights": weights, "ridge": np.array([0, 0.5, 2])}
    fit = any_lib.fir_fit(u, y, 3, nan_policy="omit", **keywords)
    assert_fit(fit, lagged(u, y, 3, **keywords))
    assert fit.n_obs.tolist() == [35, 35, 37]
    fit = any_lib.linear_prediction(y, 3, nan_policy="omit", **keywords)
    assert_fit(fit, lagged(y, y, 3, 1, **keywords))
    assert fit.n_obs.tolist() == [37, 31, 36]


def test_a_forecast_crosses_the_gaps_at_the_end(any_lib):
    y = np.tile(expected := np.cos(0.3 * np.arange(44)), (4, 1))[:, :40]
    y[1, -1], y[2, 21::2], y[3] = np.nan, np.nan, np.nan
    fit = any_lib.linear_prediction(y, 2, nan_policy="omit")
    y[:] = 0  # the fit has its own copy
    assert fit.status.tolist() == [0, 0, 0, Status.NO_DATA]
    assert_allclose(fit.forecast(4), [*[expected[40:]] * 3, [np.nan] * 4], atol=1e-11)


def test_one_series_under_several_weights(lib, rng):
    y, weights = normal(rng, (1, 30)), rng.uniform(0.5, 2, (2, 30))
    y[0, -1] = np.nan
    fit = lib.linear_prediction(y, 1, weights=weights, nan_policy="omit")
    assert_fit(fit, lagged(y, y, 1, 1, weights))
    assert_allclose(fit.forecast(1), fit.coef**2 * y[0, -2])


def test_records_that_do_not_determine_every_coefficient(lib):
    fit = lib.linear_prediction([[2, 2, 2, 2, 2], [0, 0, 0, 0, 0]], 2)
    assert_array_equal([fit.status, fit.rank], [[Status.RANK_DEFICIENT] * 2, [1, 0]])
    assert_allclose(fit.coef, [[0.5, 0.5], [0, 0]])
    short = lib.fir_fit([3, 4], [0, 25], 2)
    assert short.status == Status.RANK_DEFICIENT
    assert_allclose(short.coef, [4, 3])


def test_rcond_cuts_a_weak_direction(rng):
    y = 1 + 1e-9 * normal(rng, 30)
    assert [gpulls.linear_prediction(y, 2, rcond=x).rank for x in (None, 1e-6)] == [2, 1]


def test_bad_data_fail_that_series_alone(any_lib, rng):
    u, y = normal(rng, (2, 5, 12))
    y[1], y[2, 5], y[3, 11], u[4, 0] = np.nan, np.inf, np.nan, np.inf
    assert any_lib.fir_fit(u, y, 2).status.tolist() == [0, 2, 2, 2, 2]
    fit = any_lib.fir_fit(u, y, 2, nan_policy="omit")
    assert fit.status.tolist() == [0, 3, 2, 0, 2]
    assert_array_equal(np.isnan(fit.predict(u[0])).all(axis=1), fit.status != 0)
    fit = any_lib.linear_prediction(y, 2)
    assert fit.status.tolist() == [0, 2, 2, 2, 0]
    assert_allclose(fit.coef[::4], lagged(y[::4], y[::4], 2, 1)[0])
    assert_array_equal(np.isnan(fit.forecast(1))[:, 0], fit.status != 0)


def test_time_on_another_axis(lib, rng):
    u, y = normal(rng, (2, 20, 1)), normal(rng, (2, 20, 3))
    last = [np.moveaxis(x, 1, 2) for x in (u, y)]
    fit, expected = lib.fir_fit(u, y, 4, axis=1), gpulls.fir_fit(*last, 4)
    assert_allclose(fit.coef, expected.coef.mT, strict=True)
    assert_allclose(fit.predict(u[0, :7, 0]), expected.predict(u[0, :7, 0]).mT, strict=True)
    assert_allclose(
        lib.fir_fit(y, u[0, :, 0], 1, axis=1).rss, gpulls.fir_fit(y.mT, u[0, :, 0], 1).rss
    )
    found = lib.linear_prediction(y, 2, axis=-2).forecast(5)
    assert_allclose(found, gpulls.linear_prediction(last[1], 2).forecast(5).mT, strict=True)


Y = np.ones((3, 8))


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: gpulls.linear_prediction(Y, 8), "order=8 needs at least 9 samples"),
        (lambda: gpulls.linear_prediction(Y, 0), "order must"),
        (lambda: gpulls.linear_prediction(1.0, 1), "y must"),
        (lambda: gpulls.linear_prediction(Y, 2, axis=2), "axis"),
        (lambda: gpulls.linear_prediction(Y, 2, weights=np.ones(6)), "weights .* 8 samples"),
        (lambda: gpulls.linear_prediction(Y, 2, weights=np.ones((2, 8))), "weights"),
        (lambda: gpulls.linear_prediction(Y, 2).forecast(-1), "steps must"),
        (lambda: gpulls.fir_fit(Y, Y, 9), "taps=9 is more than the 8"),
        (lambda: gpulls.fir_fit(Y, Y, 1.5), "taps must"),
        (lambda: gpulls.fir_fit(Y[:, :7], Y, 2), "u has 7 samples"),
        (lambda: gpulls.fir_fit(Y[:2], Y, 2), r"u of shape \(2, 8\)"),
        (lambda: gpulls.fir_fit(Y[None], Y, 2), r"u of shape \(1, 3, 8\)"),
        (lambda: gpulls.fir_fit(Y * np.nan, Y, 2, nan_policy="raise"), "u holds NaN"),
        (lambda: gpulls.fir_fit(Y, Y, 2, ridge=-1), "ridge must"),
        (lambda: gpulls.fir_fit(Y, Y, 2).predict(Y[:2]), "u of shape .* the fit"),
    ],
)
def test_misuse_names_the_argument(call, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        call()
