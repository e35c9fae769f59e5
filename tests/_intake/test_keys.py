"""The keys of `groups=`, in any container and of any type."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import gpulls

DAYS = np.array(["2024-03-01", "2023-01-01", "NaT", "2024-03-01", "2023-01-01"], "M8[D]")
TEXT, NUMBERS = ["b", "a", None, "b", "a"], [7, -2, None, 7, -2]
KEYS = {
    "text": TEXT,
    "bytes": [b"b", b"a", None, b"b", b"a"],
    "tuple": tuple(TEXT),
    "numbers": NUMBERS,
    "huge": [2**70 + 1, 2**70, None, 2**70 + 1, 2**70],
    "tuples": [(1, "b"), (1, "a"), None, (1, "b"), (1, "a")],
    "floats": np.array([0.5, -0.0, np.nan, 0.5, 0.0]),
    "unsigned": np.ma.masked_equal(
        np.array([2**64 - 1, 2**64 - 2, 3, 2**64 - 1, 2**64 - 2], "u8"), 3
    ),
    "far apart": np.ma.masked_equal([2**63 - 1, -(2**63), 3, 2**63 - 1, -(2**63)], 3),
    "small": np.ma.masked_equal(np.array([127, -128, 3, 127, -128], "i1"), 3),
    "flags": np.ma.array([True, False, True, True, False], mask=[0, 0, 1, 0, 0]),
    "NumPy's text": np.ma.masked_equal(np.array(list("baxba")), "x"),
    "days": DAYS,
    "dates": DAYS.tolist(),
    "pandas": pd.Series(TEXT),
    "pandas, objects": pd.Series(TEXT, dtype=object),
    "pandas, nullable": pd.Series(NUMBERS, dtype="Int64"),
    "pandas, ordered": pd.Categorical(["a", "b", None, "a", "b"], ["c", "b", "a"]),
    "pandas, zoned": pd.DatetimeIndex(DAYS, tz="Asia/Tokyo"),
    "pandas, periods": pd.DatetimeIndex(DAYS).to_period("M"),
    "pandas, intervals": pd.cut([3, 1, 9, 3, 1], [0, 2, 4]),
    "pandas, levels": pd.DataFrame({"k": 1, "j": TEXT}),
    "polars": pl.Series(TEXT),
    "polars, numbers": pl.Series(NUMBERS),
    "polars, categories": pl.Series(TEXT, dtype=pl.Categorical),
    "polars, ordered": pl.Series(["a", "b", None, "a", "b"], dtype=pl.Enum(["b", "a"])),
    "polars, dates": pl.Series(DAYS),
    "polars, zoned": pl.Series(DAYS.astype("M8[us]")).dt.replace_time_zone("Europe/Paris"),
    "polars, table": pl.DataFrame({"k": [1] * 5, "j": TEXT}),
    "Arrow": pa.chunked_array([TEXT[:2], TEXT[2:]]),
    "Arrow, dictionary": pa.array(TEXT).dictionary_encode(),
    "Arrow, floats": pa.array([1, 0, np.nan, 1, 0]),
    "Arrow, table": pa.table({"k": DAYS, "j": NUMBERS}),
    "two": (np.zeros(5), NUMBERS),
    "a list of two": [pd.Series(TEXT), DAYS],
}


@pytest.mark.parametrize("name", KEYS)
def test_keys_of_any_type(name):
    fit = gpulls.polyfit([0, 0, np.inf, 1, 1], [5, 1, np.nan, 8, 3], 1, groups=KEYS[name])
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(found.coef, [[1, 2], [5, 3]])
        assert_allclose(found.predict([2, 2, 2, 3, 3], groups=KEYS[name]), [11, 5, np.nan, 14, 7])
        assert len(found.groups) == len(found.to_frame()) == len(found.to_xarray().rss) == 2
        assert found._repr_html_().count("OK</td>") == 2


def test_new_keys_are_matched_by_value():
    days = DAYS[[0, 1, 0, 1]]
    fit = gpulls.polyfit([0, 0, 1, 1], [5, 1, 8, 3], 0, groups=pd.DataFrame({"day": days, "k": 1}))
    assert fit.groups.tolist() == [(days[1], 1), (days[0], 1)]
    new = pl.DataFrame({"k": [1.0, 2, 1], "day": days[:3].astype("M8[ns]")})
    assert_allclose(fit.predict([0, 0, 0], groups=new), [6.5, np.nan, 6.5])
    assert_allclose(fit.predict([0], groups=([datetime.date(2023, 1, 1)], [1])), [2])
    assert np.isnan(fit.predict([0], groups=(days[:1], [5]))).all()
    assert fit.predict([], groups=(days[:0], [])).shape == (0,)


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["b", "a"]), pl.Int8, pl.String])
def test_the_table_of_a_fit_joins_back_on_its_keys(kind):
    keys = pl.Series([1, 2] * 3 if kind == pl.Int8 else ["a", "b"] * 3, dtype=kind)
    table = pl.DataFrame({"k": keys, "x": np.ones(6), "y": [1.0, 5] * 3})
    frame = gpulls.lstsq(table.select("x"), table["y"], groups=table["k"]).to_frame()
    joined = table.join(frame, on="k")
    assert joined.height == 6
    assert_allclose(joined["x_x"], joined["y"])


def test_the_keys_of_arrow_keep_their_type():
    table = pa.table({"k": pa.array(list("abab")).dictionary_encode(), "y": [1.0, 5, 1, 5]})
    frame = gpulls.lstsq(np.ones((4, 1)), table["y"], groups=table.select(["k"])).to_frame()
    assert frame["k"].type == table["k"].type
    assert frame["k"].to_pylist() == ["a", "b"]
