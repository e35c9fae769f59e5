"""Every call on the page that leads from a job to its function runs as it is written there, on
real data in the types in which they come."""

import doctest
import functools
import inspect
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from matplotlib.cbook import get_sample_data
from sklearn.datasets import load_diabetes, load_digits, load_iris

import gpulls

from helpers import ROOT

PAGE = (ROOT / "docs/jobs.md").read_text(encoding="utf-8")
CALLS = re.findall(r"`(\w+\(.*?\))`", PAGE.partition("## A diffusion tensor")[0])


@functools.cache
def recipes():
    names = {name: getattr(gpulls, name) for name in gpulls.__all__} | {"pd": pd}
    for example in doctest.DocTestParser().get_examples(PAGE):
        if not example.want:
            exec(example.source, names)
    return names


def sea_temperatures():
    """A row for each year and a column for each month, in float32."""
    sea = sm.datasets.elnino.load_pandas().data.set_index("YEAR").astype(np.float32)
    dates = pd.to_datetime(sea.index.astype(int).astype(str))
    images = (100 * sea.to_numpy()).astype(np.int16).reshape(-1, 3, 4)
    return {
        "dates": dates,
        "images": images,
        "cube": xr.DataArray(images, {"time": dates.rename("time")}, ("time", "lat", "lon")),
        "series": sea,
        "photons": images.reshape(-1, 12).astype(np.uint16),
        "t": np.arange(12),
        "phase": np.arange(12) * np.pi / 6,
        "model": lambda t, mean, swing, peak: mean + swing * np.cos((t - peak) * np.pi / 6),
        "p0": [20, 3, 2],
    }


def firms_and_stocks():
    table = sm.datasets.grunfeld.load_pandas().data.rename(columns={"invest": "y"})
    table["date"] = pd.to_datetime(table["year"].astype(int).astype(str))
    table["won"] = table["y"] > table.groupby("firm")["y"].shift()
    with get_sample_data("Stocks.csv") as file:
        prices = pd.read_csv(file, comment="#", index_col=0, parse_dates=True).dropna(how="all")
    returns = prices / prices.shift() - 1
    market, stocks = returns["^GSPC"], returns[["IBM", "AAPL", "MSFT"]]
    return {"table": table, "columns": ["value", "capital"], "market": market, "returns": stocks}


def visits():
    survey = sm.datasets.randhie.load_pandas().data[::20]
    return {
        "genotypes": survey[["idp", "hlthg", "hlthf"]].to_numpy(np.int8).T,
        "trait": survey["mdvis"],
        "covariates": survey[["lncoins", "disea"]],
        "design": survey[["lncoins", "idp"]],
        "counts": survey[["mdvis"]],
        "sizes": 1 + survey["disea"],
    }


def signals():
    with get_sample_data("eeg.dat") as file:
        eeg = np.fromfile(file).reshape(-1, 4).T.astype(np.float32)
    matrices = "transition", "observation", "process_cov", "observation_cov", "initial_cov"
    motion = dict.fromkeys(matrices, np.eye(1)) | {"initial_mean": [0]}
    more = {"z": eeg[..., None], "motion": motion, "points": load_iris(as_frame=True).data}
    return {"channels": eeg, "u": eeg[0], "order": 2, "taps": 2} | more


@functools.cache
def data(has_time_last):
    """The matrix has the mean image of each digit, and the observations are 8-bit images."""
    pixels, digits = load_digits(return_X_y=True)
    a = np.float32([pixels[digits == digit].mean(axis=0) for digit in range(10)]).T
    y = pixels[:7].astype(np.uint8)
    return (
        sea_temperatures()
        | firms_and_stocks()
        | visits()
        | signals()
        | {
            "a": a,
            "features": a,
            "b": y[0],
            "y": y if has_time_last else y.T,
            "s": a.T @ a,
            "c": a.T @ y[0],
            "keys": np.repeat(list("abcdefgh"), 8),
            "contrast": np.ones(11),
            "ridge": 2,
            "ridges": [0.1, 1],
            "ones": np.ones(10),
            "differences": np.diff(np.eye(10), axis=0),
            "matvec": lambda x: a @ x,
            "rmatvec": lambda r: r @ a,
        }
    )


def test_the_page_has_every_function():
    public = {name for name in gpulls.__all__ if inspect.isfunction(getattr(gpulls, name))}
    assert public - {call.partition("(")[0] for call in CALLS} == {"options", "set_options"}


@pytest.mark.parametrize("call", CALLS)
def test_the_call_solves_its_problems(call):
    found = eval(call, recipes() | data("axis=-1" in call or call.startswith("fit_tensors")))
    if hasattr(found, "check"):
        assert np.mean(found.status == gpulls.Status.OK) > 0.75
    else:
        parts = found if isinstance(found, tuple) else [getattr(found, "coef_", found)]
        assert all(np.isfinite(x).all() for x in parts)


def test_loess_against_statsmodels():
    sea = sea_temperatures()["series"]
    for found, (_, y) in zip(recipes()["loess"](sea.index, sea.T, 0.3), sea.items(), strict=True):
        np.testing.assert_allclose(found, sm.nonparametric.lowess(y, sea.index, 0.3, 0)[:, 1], 1e-6)


def test_total_least_squares_against_demings_formula():
    species = load_iris().data.reshape(3, 50, 4)[..., 2:]
    for points, intercept, slope in zip(
        species, *recipes()["total_least_squares"](species), strict=True
    ):
        (xx, xy), (_, yy) = np.cov(points.T)
        expected = (yy - xx + np.hypot(yy - xx, 2 * xy)) / (2 * xy)
        np.testing.assert_allclose([intercept, *slope], [points.mean(0) @ [-expected, 1], expected])


def test_the_wrapper_against_statsmodels():
    x, y = load_diabetes(return_X_y=True, as_frame=True)
    found = recipes()["RobustRegressor"]().fit(x, np.c_[y, -y]).predict(x)
    expected = sm.RLM(y, sm.add_constant(x)).fit(conv="coefs", tol=1e-10).fittedvalues
    np.testing.assert_allclose(found, np.c_[expected, -expected], rtol=1e-5)


def test_the_tensor_recipe_on_integers_against_the_normal_equations(rng):
    """Two passes, the second weighted by the square of the signal that the first predicts."""
    directions = rng.normal(size=(30, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    products = directions[:, [0, 1, 2, 0, 0, 1]] * directions[:, [0, 1, 2, 1, 2, 2]]
    a = np.c_[np.ones(33), np.r_[np.zeros((3, 6)), -1000 * products]]
    clean = np.exp(a @ [np.log(900), 1.7e-3, 3e-4, 3e-4, 0, 0, 0])
    signal = np.abs(clean + 100 * rng.normal(size=(200, 33))).astype(np.int16)
    signal[0, 5] = 0
    found, logs = recipes()["fit_tensors"](a, signal), np.log(np.maximum(signal, 1.0))
    for x, y in zip(found.check().x, logs, strict=True):
        weighted = a.T * np.exp(a @ np.linalg.lstsq(a, y)[0]) ** 2
        np.testing.assert_allclose(x, np.linalg.solve(weighted @ a, weighted @ y), atol=1e-9)
