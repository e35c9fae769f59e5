"""Windows by time, and the residuals of a rolling fit."""

import datetime
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from calls import assert_same
from helpers import lapack, normal

CO2 = sm.datasets.co2.load_pandas().data["co2"].dropna()
DAY = np.timedelta64(1, "D")


def uneven(rng, m):
    """With ties, and a few long gaps."""
    return np.cumsum(rng.integers(0, 4, m) * np.where(rng.random(m) < 0.01, 500, 1))


def test_right_value(any_lib):
    fit = any_lib.rolling_lstsq(np.ones((5, 1)), [1, 3, 5, 7, 9], 2, times=[0, 1, 1, 2, 9])
    assert_allclose(fit.x[:, 0], [1, 2, 3, 5, 9])
    assert fit.n_obs.tolist() == [1, 2, 3, 3, 1]


@pytest.mark.parametrize(
    "window", [pd.Timedelta("365D"), datetime.timedelta(days=364), np.timedelta64(8737, "h")]
)
@pytest.mark.parametrize("zone", [None, "Pacific/Auckland"])
def test_against_pandas(lib, window, zone):
    y = CO2.tz_localize(zone)
    x = pd.Series(np.sin(y.index.day_of_year / 58), y.index)
    fit = lib.rolling_regress(x.to_numpy(), y.to_numpy(), window, times=y.index).check()
    peer = x.rolling(pd.Timedelta(window))
    assert_array_equal(fit.n_obs, peer.count())
    assert_allclose(fit.coef[:, 1], peer.cov(y) / peer.var(), rtol=1e-7)


def test_a_halflife_against_pandas(lib):
    halflife = pd.Timedelta("100D")
    fit = lib.rolling_lstsq(
        np.ones((len(CO2), 1)), CO2.to_numpy(), None, halflife=halflife, times=CO2.index
    )
    assert_allclose(fit.x[:, 0], CO2.ewm(halflife=halflife, times=CO2.index).mean(), rtol=1e-13)


@pytest.mark.parametrize("window", [7, 90, 4000])
@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_against_a_loop_over_regress(lib, rng, window, kind, is_shuffled):
    keys = rng.choice(3, 4000, p=[0.8, 0.19, 0.01])
    keys, times = keys if is_shuffled else np.sort(keys), np.empty(4000, kind)
    for key in range(3):
        times[keys == key] = uneven(rng, np.count_nonzero(keys == key))
    a, y, weights = normal(rng, (4000, 2)), normal(rng, 4000), rng.uniform(1, 2, 4000)
    y[rng.random(4000) < 0.05] = np.nan
    fit = lib.rolling_regress(
        a, y, window, times=times, groups=keys, weights=weights, nan_policy="omit"
    )
    ends = np.r_[:5, rng.integers(0, 4000, 60), -5:0] % 4000
    inside = (keys == keys[ends, None]) & (times > times[ends, None] - window)
    inside &= np.arange(4000) <= ends[:, None]
    with gpulls.options(backend="portable"):
        peer = gpulls.regress(a, y[None], weights=weights * inside, axis=1, nan_policy="omit")
    enough = peer.n_obs >= 3
    assert_array_equal(fit.n_obs[ends], peer.n_obs)
    assert_array_equal(fit.status[ends], np.where(enough, Status.OK, Status.NO_DATA))
    for name in ("coef", "stderr", "cov", "r2", "loglike", "dof"):
        assert_allclose(
            getattr(fit, name)[ends[enough]], getattr(peer, name)[enough], rtol=1e-7, atol=1e-12
        )


def test_each_series_has_times_of_its_own(any_lib, rng):
    a, b, times = (
        normal(rng, (700, 2)),
        normal(rng, (700, 9)),
        np.c_[*(uneven(rng, 700) for _ in range(9))],
    )
    fit = any_lib.rolling_lstsq(a, b, 80, times=times, halflife=25.5, min_obs=1)
    for end, k in zip(rng.integers(0, 700, 30), rng.integers(0, 9, 30), strict=True):
        age = times[end, k] - times[: end + 1, k]
        x, rss, _ = lapack(a[: end + 1], b[: end + 1, k], (age < 80) * 0.5 ** (age / 25.5))
        assert_allclose(np.r_[fit.x[end, k], fit.rss[end, k]], np.r_[x, rss], atol=1e-11)


@pytest.mark.parametrize(
    ("times", "window"),
    [
        (np.array([-(2**63) + 1, 2**63 - 4, 2**63 - 2, 2**63 - 1]), 3),
        (np.array([2**63, 2**64 - 4, 2**64 - 2, 2**64 - 1], np.uint64), 2.5),
        (np.array([-1e308, 7, 7.2, 7.3]), 0.25),
        (np.array([1, 60, 62, 63], ">i2"), 3),
        (np.array(["1700", "2200", "2202", "2203"], "M8[Y]"), 800 * DAY),
        (
            np.datetime64("2260", "ns") + np.array([-(10**18), 0, 2, 3], "m8[ns]"),
            np.timedelta64(3, "ns"),
        ),
        ([datetime.date(2020, 1, day) for day in (1, 20, 22, 23)], datetime.timedelta(hours=60)),
        (pd.to_timedelta([0, 50, 52, 53], "ms"), datetime.timedelta(milliseconds=3)),
        (pd.period_range("2020", periods=13, freq="M")[[0, 9, 11, 12]], 70 * DAY),
    ],
)
def test_kinds_of_time(host_backend, times, window):
    fit = gpulls.rolling_lstsq(
        np.ones((4, 1)), [9.0, 9, 1, 4], window, times=times, halflife=window
    )
    assert fit.n_obs.tolist() == [1, 1, 2, 2]
    assert 2.6 < fit.x[3, 0] < 2.8  # the row before is from a third to a half of a halflife old


def test_a_panel_against_polars(rng):
    pl = pytest.importorskip("polars")
    hours = np.datetime64("2024-03-25", "ms") + uneven(rng, 900) * np.timedelta64(1, "h")
    table = pl.DataFrame({"firm": np.repeat(list("bca"), 300), "t": hours, "y": normal(rng, 900)})
    table = table.with_columns(pl.col("t").dt.replace_time_zone("UTC").dt.convert_time_zone("CET"))
    table = table.unique("t", maintain_order=True)  # as polars looks ahead to the last of a tie
    more = {"times": table["t"], "groups": table["firm"]}
    fit = gpulls.rolling_lstsq(np.ones((len(table), 1)), table["y"], datetime.timedelta(2), **more)
    means = table.select(pl.col("y").rolling_mean_by("t", "48h").over("firm"))
    assert_allclose(fit.x, means.to_numpy(), atol=1e-13)


def test_cubes_and_lazy_groups(rng):
    days = np.datetime64("2020-01-01") + uneven(rng, 50).astype("m8[D]")
    cube = xr.DataArray(normal(rng, (3, 50)), {"time": days}, ("site", "time"))
    x, more = cube[0] ** 2, {"window": 20 * DAY, "residuals": True}
    fit = gpulls.rolling_regress(x, cube.chunk(site=2), times=cube.time, dim="time", **more)
    plain = gpulls.rolling_regress(x.data, cube.data, times=days, axis=1, **more)
    assert fit.forecast_errors.dims == ("site", "time")
    assert_allclose(fit.forecast_errors, plain.forecast_errors)
    keys, days = np.repeat([1, 0], [27, 23]), np.r_[days[:27], days[:23]]
    given = cube.data.T, da.from_array(cube.data.T, (20, 2))
    plain, lazy = (
        gpulls.rolling_regress(x.data, y, times=days, groups=keys, **more) for y in given
    )
    assert_same((lazy, lazy.forecast_errors), (plain, plain.forecast_errors), 1e-7)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_times_that_fall_name_the_row(is_lazy):
    ones = np.ones((6, 1))
    y, times = da.ones(6) if is_lazy else ones[:, 0], [5, 0, 6, 2, 7, 1]
    with pytest.raises(ValueError, match="times falls in row 1,"):
        gpulls.rolling_lstsq(ones, y, 2, times=times)
    with pytest.raises(ValueError, match=r"times falls in row 5, .* of its group"):
        gpulls.rolling_lstsq(ones, y, 2, times=times, groups=list("bababa"))
    fit = gpulls.rolling_lstsq(ones, y, 2, times=[*times[:5], np.nan], groups=[*"babab", None])
    assert fit.compute().n_obs.tolist() == [1, 1, 2, 1, 2, 0]


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"window": DAY}, TypeError, "window is a span of time, but .* pass times="),
        ({"halflife": np.timedelta64(20, "ns")}, TypeError, "halflife is a span of time"),
        ({"halflife": np.timedelta64(6, "M")}, TypeError, "halflife is a span of time"),
        ({"window": np.timedelta64(6, "M"), "times": CO2.index[:3]}, TypeError, "no fixed length"),
        ({"window": 30, "times": CO2.index[:3]}, TypeError, r"timedelta64\(30, 'D'\)"),
        ({"window": "30D", "times": CO2.index[:3]}, TypeError, "window must be a timedelta"),
        ({"halflife": DAY, "times": [1, 2, 3]}, TypeError, "times holds numbers, but halflife"),
        ({"window": -DAY, "times": CO2.index[:3]}, ValueError, "window must be more than 0"),
        ({"times": [1, np.nan, 3]}, ValueError, "times is null or infinite in row 1"),
        ({"times": np.array([1, 2, "NaT"], "M8[D]")}, ValueError, "null or infinite in row 2"),
        ({"times": np.ma.masked_equal([1, 2, 3], 1)}, ValueError, "null or infinite in row 0"),
        ({"times": [1, 2]}, ValueError, "times of shape"),
        ({"times": 1}, ValueError, "times of shape"),
        ({"times": [1j, 2, 3]}, TypeError, "times must be real"),
    ],
)
def test_misuse(keywords, error, message):
    with pytest.raises(error, match=message):
        gpulls.rolling_regress([1, 2, 4], [1, 2, 3], **{"window": None} | keywords)


@pytest.mark.filterwarnings("ignore:Passing several requirements")  # as the peer does to NumPy 2.5
def test_forecast_errors_against_statsmodels(any_lib):
    data = sm.datasets.macrodata.load_pandas().data
    a, y = data[["unemp", "tbilrate"]].to_numpy(), data["infl"].to_numpy()
    fit = any_lib.rolling_regress(a, y, None, residuals=True)
    peer = sm.RecursiveLS(y, sm.add_constant(a)).fit()
    assert_allclose(fit.forecast_errors[3:], peer.forecasts_error[0, 3:], rtol=1e-6, atol=1e-7)
    assert np.isnan(fit.forecast_errors[:3]).all()
    assert_allclose(fit.residuals[-1], sm.OLS(y, sm.add_constant(a)).fit().resid[-1])


@pytest.mark.parametrize("intercept", [False, True])
def test_residuals_within_groups(lib, rng, intercept):
    keys, a, y = rng.integers(0, 3, 90), normal(rng, (90, 2)), normal(rng, (90, 2))
    weights, design = rng.integers(0, 9, 90), sm.add_constant(a) if intercept else a
    y[40, 1] = np.nan
    more = {"weights": weights, "nan_policy": "omit", "min_obs": 4, "intercept": intercept}
    fit = lib.rolling_regress(a, y, 10, groups=keys, residuals=True, **more)
    for key in range(3):
        rows = np.flatnonzero(keys == key)
        own = np.where(weights[rows, None] > 0, y[rows], np.nan)
        errors = own - np.einsum("ij,ikj->ik", design[rows], fit.coef[rows])
        ahead = own[1:] - np.einsum("ij,ikj->ik", design[rows[1:]], fit.coef[rows[:-1]])
        assert_allclose(fit.residuals[rows], errors, atol=1e-12)
        assert_allclose(fit.forecast_errors[rows], np.r_[[[np.nan] * 2], ahead], atol=1e-12)
    assert np.isfinite(fit.residuals).mean() > 0.7


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_residuals_of_a_column_far_from_zero(lib, rng, dtype):
    steps, y = np.arange(200), normal(rng, 200, dtype)
    far = (
        (1e6 + steps).astype(dtype)
        if dtype == "f4"
        else np.datetime64("2024", "ns") + steps.astype("m8[ns]")
    )
    fit, near = (lib.rolling_regress(x, y, 30, residuals=True) for x in (far, steps))
    assert fit.residuals.dtype == dtype
    assert_allclose(fit.residuals, near.residuals, atol=1e-6)
    assert_allclose(fit.forecast_errors, near.forecast_errors, atol=1e-6)


def test_residuals_are_fields_only_if_asked_for():
    fits = [gpulls.rolling_regress([1, 2, 4], [1, 2, 3], 2, residuals=x) for x in (False, True)]
    with pytest.raises(AttributeError, match="only a fit with residuals=True has forecast_errors"):
        _ = fits[0].forecast_errors
    assert_array_equal(pickle.loads(pickle.dumps(fits[1])).residuals, fits[1].residuals)
    added = fits[1].to_frame().columns.difference(fits[0].to_frame().columns)
    assert added.tolist() == ["forecast_errors", "residuals"]


def test_predict_by_groups_says_what_to_do():
    fit = gpulls.rolling_regress([1, 2, 4], [1, 2, 3], 2, groups=[0, 0, 0])
    with pytest.raises(ValueError, match="residuals=True"):
        fit.predict([1, 2, 4], groups=[0, 0, 0])
