"""Every call on the page that leads from a job to its function runs as it is written there."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpulls

from helpers import ROOT

PAGE = (ROOT / "docs/jobs.md").read_text(encoding="utf-8")
CALLS = re.findall(r"`(\w+\(.*?\))`", PAGE)
ROWS, SERIES = 80, 5


def data(rng, has_time_last):
    t, a = np.linspace(0, 4, ROWS), rng.random((ROWS, 10))
    y = np.exp(-t)[:, None] + 0.01 * rng.random((ROWS, SERIES))
    table = pd.DataFrame({"x": t, "y": y[:, 0], "firm": np.arange(ROWS) % 4})
    table["won"] = np.arange(ROWS) % 3 == 0
    table["year"] = 2000 + np.arange(ROWS) // 4
    matrices = "transition", "observation", "process_cov", "observation_cov", "initial_cov"
    return {
        **dict.fromkeys(("t", "phase", "market", "u"), t),
        **dict.fromkeys(("a", "features", "covariates"), a),
        **dict.fromkeys(("order", "taps", "ridge"), 2),
        **dict.fromkeys(("b", "z", "trait"), y[:, 0]),
        "y": y.T if has_time_last else y,
        "returns": y,
        "counts": rng.poisson(9, y.shape),
        "genotypes": rng.integers(0, 3, (7, ROWS), dtype=np.int8),
        "sizes": 1 + t,
        "images": y[:, :, None],
        "cube": xr.DataArray(y, {"time": t}, ("time", "lat")),
        "model": lambda t, height, rate: height * np.exp(-rate * t),
        "p0": [1, 1],
        "motion": dict.fromkeys(matrices, np.eye(1)) | {"initial_mean": [0]},
        "table": table,
        "columns": ["x"],
        "keys": table["firm"],
        "contrast": np.ones(11),
        "ridges": [0.1, 1],
        "ones": np.ones(10),
        "matvec": lambda x: a @ x,
        "rmatvec": lambda r: r @ a,
    }


def test_the_page_has_calls():
    assert len(CALLS) > 25


@pytest.mark.parametrize("call", CALLS)
def test_the_call_solves_its_problems(rng, call):
    has_time_last = "axis=-1" in call or call.startswith(("smooth", "linear_prediction", "fir_fit"))
    found = eval(f"gpulls.{call}", {"gpulls": gpulls, "np": np} | data(rng, has_time_last))
    if hasattr(found, "check"):
        assert np.any(found.check().status == gpulls.Status.OK)
    else:
        assert np.isfinite(found)


def test_the_tensor_recipe_on_integers_against_the_normal_equations(rng):
    """Two passes, the second weighted by the square of the signal that the first predicts."""
    directions = rng.normal(size=(30, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    products = directions[:, [0, 1, 2, 0, 0, 1]] * directions[:, [0, 1, 2, 1, 2, 2]]
    a = np.c_[np.ones(33), np.r_[np.zeros((3, 6)), -1000 * products]]
    clean = np.exp(a @ [np.log(900), 1.7e-3, 3e-4, 3e-4, 0, 0, 0])
    signal = np.abs(clean + 100 * rng.normal(size=(200, 33))).astype(np.int16)
    signal[0, 5] = 0
    recipe = re.search(
        r"^def fit_tensors.*?return.*?$", re.sub(r"(>>>|\.\.\.) ", "", PAGE), re.M | re.S
    )
    exec(recipe[0], names := {"np": np, "gpulls": gpulls})
    found, logs = names["fit_tensors"](a, signal), np.log(np.maximum(signal, 1.0))
    for x, y in zip(found.check().x, logs, strict=True):
        weighted = a.T * np.exp(a @ np.linalg.lstsq(a, y)[0]) ** 2
        np.testing.assert_allclose(x, np.linalg.solve(weighted @ a, weighted @ y), atol=1e-9)
