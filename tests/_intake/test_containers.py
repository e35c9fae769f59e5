"""Every container gives what a NumPy array with the same values and gaps would."""

import astropy.table
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import python
from holders import MASKED, NULLED, TABLES, masked

T = np.arange(5.0)
LINE = 1 + 2 * T
GAPPY = np.where(T == 2, np.nan, LINE)
DESIGN = np.c_[np.ones(5), T]
WALK = dict.fromkeys(("transition", "observation", "observation_cov", "process_cov"), np.eye(1))
WALK |= {"initial_mean": [0], "initial_cov": np.eye(1)}

# Each gives [1, 2] for the line with its gap.
FITS = {
    "lstsq": lambda y, **k: gpulls.lstsq(DESIGN, y, **k).x,
    "nnls": lambda y, **k: gpulls.nnls(DESIGN, y, **k).x,
    "constrained": lambda y, **k: gpulls.constrained_lstsq(DESIGN, y, bounds=(0, 9), **k).x,
    "robust": lambda y, **k: gpulls.robust_lstsq(DESIGN, y, **k).x,
    "glm": lambda y, **k: gpulls.glm(y, np.exp(1 + 2 * LINE), family="poisson", **k).coef,
    "ridge_cv": lambda y, **k: gpulls.ridge_cv(T, y, [0, 1], **k).coef,
    "polyfit": lambda y, **k: gpulls.polyfit(T, y, 1, **k).coef,
    "basisfit": lambda y, **k: gpulls.basisfit([np.ones_like, abs], T, y, **k).coef,
    "regress": lambda y, **k: gpulls.regress(T, y, **k).coef,
    "regressor": lambda y, **k: gpulls.regress(y, 1 + 2 * LINE, **k).coef,
    "points": lambda y, **k: gpulls.polyfit(y, 1 + 2 * LINE, 1, **k).coef,
    "rolling": lambda y, **k: gpulls.rolling_lstsq(DESIGN, y, 5, min_obs=2, **k).x[-1],
    "omp": lambda y, **k: gpulls.omp(DESIGN, y, 2, **k).x,
    "lsmr": lambda y, **k: gpulls.lsmr(lambda x: x @ DESIGN.T, lambda r: r @ DESIGN, y, **k).x,
    "stream": lambda y, **k: gpulls.StreamingLstsq().update(DESIGN, y, **k).solve().x,
    "dask": lambda y, **k: gpulls.lstsq(da.from_array(DESIGN), y, **k).x.compute(),
}


@pytest.mark.parametrize("holder", MASKED)
def test_a_mask_survives(holder):
    for name, fit in FITS.items():
        assert_allclose(fit(MASKED[holder](GAPPY)), [1, 2], err_msg=name)
    weights = MASKED[holder](GAPPY)
    assert_allclose(gpulls.lstsq(DESIGN, masked(GAPPY).data, weights=weights).x, [1, 2])


@pytest.mark.filterwarnings("ignore:a holds categories")
@pytest.mark.parametrize("holder", NULLED)
def test_a_null_is_nan(holder):
    for name, fit in FITS.items():
        assert_allclose(fit(NULLED[holder](GAPPY), nan_policy="omit"), [1, 2], err_msg=name)
    assert gpulls.lstsq(DESIGN, NULLED[holder](GAPPY)).status == Status.NONFINITE


@pytest.mark.parametrize("make", (MASKED | NULLED).values(), ids=MASKED | NULLED)
def test_the_smoothers_and_methods_see_the_gap(make):
    y = make(GAPPY)
    assert_allclose(gpulls.smooth(y, 1).values, LINE)
    assert_allclose(gpulls.smooth([make(LINE), y], 1).values, [LINE, LINE])
    assert_allclose(gpulls.kalman_smooth(y, **WALK).mean, gpulls.kalman_smooth(GAPPY, **WALK).mean)
    assert_allclose(gpulls.polyfit(T, T, 1).predict(y), GAPPY)
    assert_allclose(gpulls.regress(T, T).predict(y), GAPPY)
    assert_allclose(gpulls.fir_fit(T, T, 1).predict(y), GAPPY)


@pytest.mark.parametrize("holder", MASKED)
def test_a_masked_cube_in_blocks(holder):
    t, y = da.from_array(np.tile(T, (4, 1)), (2, 5)), MASKED[holder](np.tile(GAPPY, (4, 1)))
    assert_allclose(gpulls.polyfit(t, y, 1, axis=-1).coef.compute(), [[1, 2]] * 4)


@pytest.mark.parametrize("holder", TABLES)
def test_a_table_of_mixed_columns(holder):
    columns = {"n": [1, 2, None, 4, 6, 9], "on": [True, False, True, None, True, False]}
    columns["x"] = [0.5, 0.25, 1.0, 3.0, 2.0, 7.0]
    values = np.array([*columns.values()], float).T
    y, table = np.nan_to_num(values) @ [1, 2, 3], TABLES[holder](columns)
    assert_allclose(gpulls.lstsq(table, y, nan_policy="omit").x, [1, 2, 3])
    assert_allclose(gpulls.lstsq([table, table], y, nan_policy="omit").x, [[1, 2, 3]] * 2)
    fit = gpulls.regress(table, y, intercept=False, nan_policy="omit")
    turned = TABLES[holder](dict(reversed(columns.items())) | {"note": list("abcdef")})
    assert_allclose(fit.predict(turned), values @ [1, 2, 3])
    assert "\non " in fit.summary()


@pytest.mark.parametrize("holder", TABLES)
@pytest.mark.parametrize("column", [list("abc"), ["1", "2", "3"], [b"a", b"b", b"c"]])
def test_a_column_that_is_not_numeric_is_named(holder, column):
    table = TABLES[holder]({"x": [1, 2, 4], "sector": column})
    for call in (gpulls.qr, lambda a: gpulls.regress(a, [1, 2, 3])):
        with pytest.raises(TypeError, match="a must hold numbers, but its column 'sector' is"):
            call(table)


def test_odd_tables():
    twice = pd.DataFrame(DESIGN, columns=["x", "x"]).convert_dtypes()
    assert_allclose(gpulls.lstsq(twice, LINE).x, [1, 2])
    gappy = astropy.table.Table({"one": np.ones(5), "t": masked(np.where(T == 2, np.nan, T))})
    assert_allclose(gpulls.lstsq(gappy, LINE).x, [1, 2])
    for vectors in (pl.Series(DESIGN), pl.Series(DESIGN.tolist()), pa.array(DESIGN.tolist())):
        assert_allclose(gpulls.lstsq(vectors, LINE).x, [1, 2])
    waves = pd.DataFrame({"one": [True] * 5, "t": 1j * T})
    assert_allclose(gpulls.lstsq(waves, LINE).x, [1, -2j])
    with pytest.raises(TypeError, match="its column 'kind' is str"):
        gpulls.qr(pd.DataFrame({"kind": pd.Categorical(list("abc"))}))
    for empty in (pd.DataFrame({"x": []}), pl.DataFrame({"x": []}), pa.table({"x": []})):
        assert gpulls.regress(empty, []).status == Status.NO_DATA


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, xr.DataArray, list])
def test_single_precision_stays_single(make):
    a, b = DESIGN.astype("f4"), pa.array(LINE.astype("f4"))
    assert gpulls.lstsq(make(a), b).x.dtype == gpulls.regress(make(a), b).coef.dtype == "f4"


def test_numbers_past_the_floats_fail_their_problem():
    found = gpulls.lstsq([[1], [1]], [[1, 10**400], [3, None]], nan_policy="omit")
    assert_array_equal(found.status, [Status.OK, Status.NONFINITE])


def test_a_list_that_holds_itself_is_refused():
    endless = []
    endless.append(endless)
    with pytest.raises(ValueError, match="a is ragged"):
        gpulls.qr(endless)


def test_nothing_is_imported_that_the_caller_has_not():
    report = python("""
        import sys, datetime, numpy, gpulls
        days = [datetime.date(2024, 1, day) for day in (1, 2, 3)]
        gpulls.polyfit(days, [1, None, 3], 1), gpulls.regress(days, (1, 2, 3))
        theirs = "pandas polars pyarrow xarray astropy netCDF4 h5py cftime pint dask narwhals"
        print([name for name in theirs.split() if name in sys.modules])
        import polars
        gpulls.regress(polars.DataFrame({"day": days, "n": [1, None, 2]}), polars.Series([1, 2, 3]))
        print([name for name in theirs.split() if name in sys.modules])
    """)
    assert report.splitlines() == ["[]", "['polars', 'narwhals']"]
