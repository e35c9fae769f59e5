"""Times, zones, calendars and units, as `t` and as regressors."""

import datetime
import pickle

import astropy.table
import astropy.time
import astropy.units as u
import cftime
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import gpulls

from holders import TABLES, UNITS, netcdf

T = np.arange(5)
LINE = 1.0 + 2 * T
DAYS = pd.date_range("2024-02-27", periods=5)
TOKYO = pd.date_range("2024-03-01", periods=5, freq="h", tz="Asia/Tokyo")
FITS = {
    "polyfit": lambda t, y, **k: gpulls.polyfit(t, y, 1, **k),
    "regress": gpulls.regress,
}
every_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def model_days(calendar, year=2024):
    return cftime.num2date(T, f"days since {year}-02-27", calendar)


DAILY = {
    "noleap": model_days("noleap"),
    "360 days": list(model_days("360_day", 850)),
    "cftime index": xr.CFTimeIndex(model_days("noleap")),
    "cftime coordinate": xr.DataArray(LINE, {"time": model_days("all_leap")}).time,
    "periods": DAYS.to_period("D"),
    "list of periods": list(DAYS.to_period("D")),
    "column of periods": pd.Series(DAYS.to_period("D")),
    "Arrow": pa.array(DAYS),
    "Arrow dates": pa.array(DAYS.date),
    "Arrow zoned": pa.array(DAYS.tz_localize("Asia/Tokyo")),
    "polars dates": pl.Series(list(DAYS.date)),
    "polars zoned": pl.Series(DAYS).dt.replace_time_zone("Asia/Tokyo"),
    "polars spans": pl.Series(DAYS - DAYS[0]),
    "pandas Arrow": pd.Series(DAYS, dtype="timestamp[ms][pyarrow]"),
    "categories": pd.Categorical(DAYS),
    "zoned coordinate": xr.DataArray(LINE, {"time": DAYS.tz_localize("Asia/Tokyo")}).time,
    "astropy": astropy.time.Time(DAYS.to_numpy()),
    "astropy spans": astropy.time.TimeDelta(T * u.day),
    "centuries ago": [datetime.date(1066, 10, 14 + day) for day in range(5)],
    "mixed units": [np.datetime64(day, unit) for day, unit in zip(DAYS, "Dhmss", strict=True)],
}


@every_fit
@pytest.mark.parametrize("name", DAILY)
def test_a_slope_is_per_day(fit, name):
    found = fit(DAILY[name], LINE)
    assert_allclose(found.coef[1], 2, rtol=1e-13)
    assert_allclose(pickle.loads(pickle.dumps(found)).predict(DAILY[name]), LINE, rtol=1e-13)


@every_fit
@pytest.mark.parametrize("unit", ["as", "fs", "ps", "ns", "us", "s", "W"])
@pytest.mark.parametrize("start", [0, -3, 1000])
def test_no_resolution_is_lost(fit, unit, start):
    t = (start + T).astype(f"m8[{unit}]")
    assert_allclose(fit(t, LINE).predict(t[2:3]), [5], rtol=1e-12)


@every_fit
@pytest.mark.parametrize("start", ["1700-01-01", "2024-06-01", "2250-01-01"])
def test_nanoseconds_at_any_date(fit, start):
    t = np.datetime64(start, "ns") + (12345 + T).astype("m8[ns]")
    for given in (t, list(t), pl.Series(t), list(pd.DatetimeIndex(t)), [t[0], *pd.Series(t[1:])]):
        assert_allclose(fit(given, LINE).predict(t), LINE, rtol=1e-13)


def test_a_scalar_keeps_its_nanoseconds():
    fit = gpulls.polyfit(pd.to_timedelta(400 * T, "ns"), LINE, 1)
    assert_allclose(fit.predict(pd.Timedelta(800, "ns")), 5)
    assert_allclose(fit.predict([np.timedelta64(200_000, "ps"), pd.NaT, None]), [2, np.nan, np.nan])
    assert np.isnan(gpulls.polyfit(DAYS, LINE, 1).predict(pd.NaT))


@every_fit
@pytest.mark.parametrize("start", [2**62, -(2**62), 2**63 + 2**62])
def test_large_integers_with_nulls_are_not_rounded(fit, start):
    t = [start, start + 1, None, start + 3, start + 4]
    kind = "UInt64" if start > 2**63 else "Int64"
    known = np.array([start + i for i in range(5)], kind.lower())
    holders = [
        t,
        [np.nan if x is None else x for x in t],
        pd.array(t, kind),
        pl.Series(t, dtype=getattr(pl, kind)),
        pa.array(t, kind.lower()),
        np.ma.array(known, mask=T == 2),
    ]
    for given in holders:
        found = fit(given, LINE, nan_policy="omit")
        assert_allclose(found.coef[1], 2)
        assert_allclose(found.predict(given), np.where(T == 2, np.nan, LINE))


@every_fit
def test_zones_convert_and_naive_times_are_refused(fit):
    zoned = fit(TOKYO, LINE)
    for same in (
        TOKYO.tz_convert("Europe/Paris"),
        TOKYO.tz_convert(None).to_numpy(),
        list(TOKYO.to_pydatetime()),
    ):
        assert_allclose(zoned.predict(same), LINE)
    naive = TOKYO.tz_localize(None)
    for times in (naive, [naive[0]], pl.Series(naive), pa.array(naive), naive.to_pydatetime()):
        with pytest.raises(ValueError, match=r"naive times.*but the fit has times in Asia/Tokyo"):
            zoned.predict(times)
    with pytest.raises(ValueError, match=r"times in Asia/Tokyo, but the fit has naive"):
        fit(naive, LINE).predict(TOKYO)
    assert_allclose(fit(naive.tz_localize("UTC"), LINE).predict(naive), LINE)
    with pytest.raises(ValueError, match=r"a part of . has times in Asia/Tokyo"):
        fit([naive[0], *TOKYO[1:]], LINE)


@every_fit
def test_a_lazy_fit_remembers_too(fit):
    found = fit(TOKYO, da.from_array(np.c_[LINE, LINE], (5, 1)), axis=0)
    assert_allclose(found.predict(TOKYO).compute(), np.c_[LINE, LINE])
    with pytest.raises(ValueError, match="Asia/Tokyo"):
        found.predict(TOKYO.tz_localize(None))


@every_fit
def test_calendars_do_not_mix(fit):
    with pytest.raises(ValueError, match="standard calendar, but the fit in the noleap"):
        fit(model_days("noleap"), LINE).predict(DAYS)
    assert_allclose(fit(model_days("standard"), LINE).predict(DAYS), LINE)


@every_fit
@pytest.mark.parametrize("library", [u.Unit, UNITS.Unit])
def test_units_convert(fit, library):
    km, m, s = map(library, ("km", "m", "s"))
    found = fit(T * km, LINE)
    for same in ([2000] * m, [2000 * m], [2], np.array([2]) * km):
        assert_allclose(found.predict(same), [5])
    assert_allclose(fit([0 * km, 1000 * m, 2 * km], LINE[:3]).coef, [1, 2])
    with pytest.raises(ValueError, match=r"is in 's(econd)?', but .* 'k(m|ilometer)'"):
        found.predict([2] * s)


@every_fit
@pytest.mark.parametrize(
    "make",
    [lambda x, unit: xr.DataArray(x, attrs={"units": unit}), lambda x, unit: netcdf(x, units=unit)],
)
def test_a_unit_that_is_only_a_name_must_match(fit, make):
    found = fit(make(1.0 * T, "km"), LINE)
    assert_allclose(found.predict(make(1.0 * T, "km")), LINE)
    with pytest.raises(ValueError, match="is in 'm', but the fit is in 'km'"):
        found.predict(make(1000.0 * T, "m"))


def test_a_pure_number_is_a_unit_too():
    assert_allclose(gpulls.polyfit(T * u.percent, LINE, 1).predict(0.02 * u.one), 5)
    assert_allclose(gpulls.polyfit(T * u.one, LINE, 1).predict(200 * u.percent), 5)


def test_each_coordinate_and_column_has_its_own_unit():
    t = (T * u.km, T**2 * u.s)
    fit = gpulls.basisfit([lambda x, _: x, lambda _, y: y], t, 2 * T + 3 * T**2)
    assert_allclose(fit.predict(([1000] * u.m, [1] * u.min)), [182])
    fit = gpulls.regress(astropy.table.QTable(t, names=["x", "y"]), 2 * T + 3 * T**2)
    assert_allclose(fit.predict(astropy.table.Table({"y": [1] * u.min, "x": [1000] * u.m})), [182])


@pytest.mark.parametrize("holder", [name for name in TABLES if name != "astropy"])
def test_a_time_column_counts_as_days(holder, rng):
    days, x, y = np.arange(12) * 1.5, rng.normal(size=12), rng.normal(size=(12, 2))
    times = np.datetime64("2024-01-01", "us") + (days * 24).astype("m8[h]")
    table, coarse = (TABLES[holder]({"x": x, "day": t}) for t in (times, times.astype("M8[ms]")))
    fit, design = gpulls.regress(table, y), np.c_[np.ones(12), x, 19723 + days]
    peer = sm.OLS(y[:, 1], design).fit(method="qr")
    assert_allclose(fit.coef[:, 1], peer.params, rtol=1e-9)
    assert_allclose(fit.cov[1], peer.cov_params(), rtol=1e-7)
    assert_allclose(fit.predict(coarse)[:, 1], peer.fittedvalues, atol=1e-9)
    assert_allclose(gpulls.lstsq(table, y).x, np.linalg.lstsq(design[:, 1:], y)[0])
    with pytest.raises(TypeError, match="the column 1 of a must hold datetime64"):
        fit.predict(design[:, 1:])


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_of_times_gives_each_series_its_own(table):
    stamps = np.datetime64("2024-06-01", "ns") + T.astype("m8[ns]")
    fit = gpulls.polyfit(
        table({"p": stamps, "q": stamps + T.astype("m8[ns]")}), np.c_[LINE, LINE], 1, axis=0
    )
    assert_allclose(fit.predict(stamps[2]), [5, 3])


def test_one_regressor():
    frame = pd.DataFrame({"x": T, "y": LINE})
    fit = gpulls.regress(frame.x, frame.y)
    assert_allclose(fit.coef, [1, 2])
    for rows in ([7], [[7]], pd.DataFrame({"y": [0], "x": [7]})):
        assert_allclose(fit.predict(rows), [15])
    x = np.arange(4000.0)
    assert_allclose(gpulls.regress(da.from_array(x, 1000), 1 + 2 * x).coef.compute(), [1, 2])
    days = np.datetime64("2024-01-01") + np.arange(4000).astype("m8[D]")
    found = gpulls.regress(days, da.from_array(1 + 2 * x, 1000))
    assert_allclose(found.predict(days[:2]).compute(), [1, 3])


def test_smoothing_counts_days_too():
    y = np.array([1.0, 4, 2, 8, 5])
    expected = gpulls.smooth(y, 3).values
    for t in DAILY.values():
        assert_allclose(gpulls.smooth(y, 3, t=t).values, expected)
