import datetime
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyvander
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import eps, every_dtype, exact, lapack, normal, relative_error

NAN = np.nan


def one_by_one(t, y, deg, weights=None, ridge=0.0, at=None):
    """NumPy's fit of the points that each series has: its coefficients, or its values `at`."""
    found = []
    for points, values, w in zip(
        *np.broadcast_arrays(t, y, 1.0 if weights is None else weights), strict=True
    ):
        kept = ~np.isnan(points + values) & (w > 0)
        domain = [points[kept].min(), points[kept].max()]
        u = Polynomial([0, 1], domain)(points[kept])
        fit = Polynomial(lapack(polyvander(u, deg), values[kept], w[kept], ridge)[0], domain)
        found.append(fit.convert().coef if at is None else fit(at))
    return np.array(found)


def test_gaps_differ(any_lib):
    y = [[1, NAN, 5, 7], [2, 1, NAN, -1], [NAN] * 4]
    fit = any_lib.polyfit(np.arange(4), y, 1, nan_policy="omit", axis=-1)
    assert_allclose(fit.coef, [[1, 2], [2, -1], [NAN, NAN]], rtol=1e-14)
    assert fit.status.tolist() == [Status.OK, Status.OK, Status.NO_DATA]
    assert fit.n_obs.tolist() == [3, 3, 0]
    assert_allclose(fit.predict([4.0]), [[9], [-2], [NAN]], rtol=1e-14)


@every_dtype
@pytest.mark.parametrize("start", [1.7e9, 1_700_000_000_123_456_789, np.uint64(2**64 - 9)])
def test_time_stamps(any_lib, dtype, start):
    t = start + np.arange(5).astype(np.asarray(start).dtype)
    fit = any_lib.polyfit(t[:4], np.array([1, 3, 5, 7], dtype), 1)
    assert fit.coef.dtype == fit.predict(t).dtype == dtype
    assert_allclose(fit.coef, [1 - 2.0 * float(start), 2], rtol=8 * eps(dtype))
    assert_allclose(fit.predict(t), [1, 3, 5, 7, 9], rtol=16 * eps(dtype))


@pytest.mark.parametrize("deg", [0, 1, 4])
def test_against_numpy_polyfit(lib, rng, deg):
    t, y, w = rng.uniform(-2, 3, 20), normal(rng, (20, 5)), rng.uniform(0.5, 2, 20)
    expected, rss, *_ = np.polyfit(t, y, deg, w=w, full=True)
    fit = lib.polyfit(t, y, deg, weights=w**2, axis=0)
    assert_allclose(fit.coef, expected[::-1], rtol=1e-10)
    assert_allclose(fit.rss, rss, rtol=1e-12)
    assert_allclose(fit.predict(t[:3]), np.vander(t[:3], deg + 1) @ expected, rtol=1e-10)


@pytest.mark.parametrize("ridge", [None, 0.7])
@pytest.mark.parametrize("own_points", [False, True])
@pytest.mark.parametrize("refine", [False, True])
def test_each_series_is_fitted_on_the_points_that_it_has(lib, rng, ridge, own_points, refine):
    t = 2000 + np.sort(rng.uniform(0, 20, (9, 400) if own_points else 400))
    y, weights = normal(rng, (9, 400)), rng.uniform(0.5, 2, (9, 400))
    y[1:][rng.random((8, 400)) < 0.2] = NAN
    y[2, 12:], weights[3, :-15] = NAN, 0  # too narrow for the basis of all the points
    fit = lib.polyfit(
        t, y, 5, weights=weights, ridge=ridge, refine=refine, nan_policy="omit", axis=1
    )
    assert not fit.status.any()
    at = np.broadcast_to(t, y.shape)[:, [0, 5, -5, -1]]
    expected = [one_by_one(t, y, 5, weights, ridge or 0, at[i])[i] for i in range(9)]
    assert_allclose(fit.predict(at), expected, rtol=1e-9)
    assert_allclose(fit.coef, one_by_one(t, y, 5, weights, ridge or 0), rtol=1e-9)


@pytest.mark.parametrize("junk", [NAN, np.inf, 1e300])
@pytest.mark.parametrize("own_points", [False, True])
def test_an_absent_point_may_be_anywhere(lib, junk, own_points):
    t, y = np.array([0, 1, junk, 2, 3]), np.array([[1, 2, 0, 5, 10], [1, 0, 0, -3, -8.0]])
    t, weights = np.stack([t, t]) if own_points else t, np.array([[1, 1, 0, 1, 1], [1, 2, 0, 3, 4]])
    hidden = np.ma.masked_array(t, np.broadcast_to(weights[0] == 0, t.shape))
    for fit in (lib.polyfit(t, y, 2, weights=weights, axis=1), lib.polyfit(hidden, y, 2, axis=1)):
        assert_allclose(fit.coef, [[1, 0, 1], [1, 0, -1]], atol=1e-14)
    assert np.isnan(fit.predict(hidden)[:, 2]).all()


@pytest.mark.parametrize("deg", [0, 2])
def test_bad_points(lib, deg):
    t, y = np.array([[0, 1, 2, 3], [0, 1, 2, NAN], [0, 1, 2, np.inf]]), np.ones((3, 4))
    assert lib.polyfit(t, y, deg, axis=1).status.tolist() == [0, 2, 2]
    assert lib.polyfit(t, y, deg, axis=1, nan_policy="omit").status.tolist() == [0, 0, 2]
    with pytest.raises(ValueError, match="t holds NaN"):
        lib.polyfit(t, y, deg, axis=1, nan_policy="raise")


def test_too_few_points(lib):
    y = [[NAN, 4, NAN, NAN], [1, NAN, NAN, 7], [0, 1, 4, 9]]
    fit = lib.polyfit([0, 1, 2, 3], y, 2, nan_policy="omit", axis=-1)
    assert fit.status.tolist() == [Status.RANK_DEFICIENT, Status.RANK_DEFICIENT, Status.OK]
    assert fit.rank.tolist() == [1, 2, 3]
    # The least norm in u = 2t/3 − 1 is 2 + 3u + 2u².
    assert_allclose(fit.coef, [[4, 0, 0], [1, -2 / 3, 8 / 9], [0, 0, 1]], atol=1e-14)
    assert lib.polyfit([0, 1], [1, 3], 2).status == Status.RANK_DEFICIENT
    assert lib.polyfit([5, 5, 5], [1, 2, 3], 1).status == Status.RANK_DEFICIENT
    assert lib.polyfit(np.zeros(0), np.zeros((2, 0)), 1, axis=1).status.tolist() == [3, 3]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_refine_gives_every_digit(lib, rng, dtype):
    t, weights = rng.uniform(10, 30, 25), rng.uniform(0.5, 2, 25)
    y = (polyvander(t, 4).sum(axis=1) + 100 * normal(rng, 25, dtype)).astype(dtype)
    powers = np.array([[Fraction(x) ** k for k in range(5)] for x in t])
    weights = weights.astype(y.real.dtype)
    parts = [exact(powers, part, weights)[0] for part in (y.real, y.imag)]
    found = lib.polyfit(t, y, 4, weights=weights, refine=True).coef
    assert_allclose(found, parts[0] + 1j * parts[1], rtol=4 * eps(dtype))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_scales(lib, scale):
    for refine in (False, True):
        fit = lib.polyfit(np.arange(4) * scale, np.array([1, 3, 7, 13]) * scale, 2, refine=refine)
        assert_allclose(fit.coef, [scale, 1, 1 / scale], rtol=1e-13)


DAYS = np.array(["2024-01-01", "2024-01-02", "2024-01-04"], "datetime64[D]")
TIMES = {
    **{unit: DAYS.astype(f"datetime64[{unit}]") for unit in ("D", "h", "15m", "s", "ms", "ns")},
    "swapped": DAYS.astype(">M8[s]"),
    "dates": DAYS.tolist(),
    "index": pd.DatetimeIndex(DAYS),
    "zoned": pd.Series(pd.DatetimeIndex(DAYS, tz="UTC").tz_convert("Asia/Tokyo")),
    "stamps": list(pd.DatetimeIndex(DAYS, tz="UTC").tz_convert("Asia/Tokyo")),
    "aware": [
        datetime.datetime(2024, 1, day, 2, tzinfo=datetime.timezone(datetime.timedelta(hours=2)))
        for day in (1, 2, 4)
    ],
}


@pytest.mark.parametrize("name", TIMES)
def test_times_are_days_since_1970(backend, name):
    fit = gpulls.polyfit(TIMES[name], [0, 2, 6], 1)
    assert_allclose(fit.coef, [-2 * 19723, 2], rtol=1e-14)
    assert_allclose(fit.predict(np.array(["2024-01-05T12", "NaT"], "M8[h]")), [9, NAN], rtol=1e-14)
    assert_allclose(fit.predict(pd.Timestamp("2024-01-03", tz="UTC")), 4, rtol=1e-14, strict=False)
    with pytest.raises(TypeError, match="t must hold datetime64"):
        fit.predict([19725.0])


def test_more_times():
    stamps = np.datetime64("2024-06-01T12:00:00.000000001") + np.arange(5).astype("m8[ns]")
    assert_allclose(gpulls.polyfit(stamps[:4], [0, 1, 4, 9], 2).predict(stamps[4]), 16, rtol=1e-14)
    months = np.arange("1970-01", "1970-04", dtype="datetime64[M]")
    assert_allclose(gpulls.polyfit(months, [1, 32, 60], 1).coef, [1, 1])
    for spans in (
        np.array([0, 12, 36], "timedelta64[h]"),
        [datetime.timedelta(x) for x in (0, 0.5, 1.5)],
    ):
        assert_allclose(gpulls.polyfit(spans, [1, 2, 4], 1).coef, [1, 2])
    gappy = np.append(DAYS, np.datetime64("NaT", "D"))
    assert gpulls.polyfit(gappy, [0, 2, 6, 0], 1).status == Status.NONFINITE
    assert_allclose(gpulls.polyfit(gappy, [0, 2, 6, 0], 1, nan_policy="omit").coef[1], 2)
    assert_allclose(gpulls.polyfit(np.ma.masked_equal([0, 1, -9], -9), [0, 2, 7], 1).coef[1], 2)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_time_on_any_axis(any_lib, rng, axis):
    t, y = normal(rng, (2, 1, 9)), normal(rng, (2, 3, 9))
    expected = lapack(polyvander(t, 2), y)[0]
    fit = any_lib.polyfit(*(np.moveaxis(x, -1, axis) for x in (t, y)), 2, axis=axis)
    assert relative_error(np.moveaxis(fit.coef, axis, -1), expected) < 1e-12
    values = np.moveaxis(fit.predict(np.moveaxis(t[..., :4], -1, axis)), axis, -1)
    assert_allclose(values, (polyvander(t[..., :4], 2) @ expected[..., None])[..., 0])
    assert_allclose(fit.predict(2.0), expected @ [1, 2, 4], strict=True)
    assert_array_equal(fit.n_obs, np.full((2, 3), 9), strict=True)


@pytest.mark.parametrize(
    ("t", "y", "deg", "error", "message"),
    [
        ([0, 1], [0, 1], -1, ValueError, "deg must be at least 0"),
        ([0, 1], [0, 1], 1.0, TypeError, "deg must be an integer"),
        ([0, 1], [[0, 1]] * 2, 1, ValueError, "axis=0 for time first"),
        ([0, 1, 2], [0, 1], 1, ValueError, "t has 3 points, but y"),
        ([[0, 1]], [0, 1], 1, ValueError, r"t of shape \(1, 2\) must be 1-D"),
        (([0, 1], [0, 1]), [0, 1], 1, ValueError, "use basisfit"),
        ([0, 1j], [0, 1], 1, TypeError, "t must be real"),
        (["a", "b"], [0, 1], 1, TypeError, "t must hold numbers"),
        ([[0], [1, 2]], [0, 1], 1, ValueError, "t is ragged"),
        ([0, 1], ["a", "b"], 1, TypeError, "y must hold numbers"),
        ([0], 1, 0, ValueError, "y must hold a value for each point"),
        (np.arange(2).astype("m8[M]"), [0, 1], 1, TypeError, "t is in years or months"),
    ],
)
def test_misuse(t, y, deg, error, message):
    with pytest.raises(error, match=message):
        gpulls.polyfit(t, y, deg)
