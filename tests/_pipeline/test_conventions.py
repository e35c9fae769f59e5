"""What the pipeline gives every fit: the public ones, and a toy that it has never heard of."""

import inspect
import pickle
import re
from collections.abc import Callable
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fits import OTHERS
from numpy.testing import assert_allclose, assert_array_equal
from toy import toy

import gpulls
from gpulls import LabelWarning, Status

from calls import assert_same, public_arrays
from helpers import ROOT, lapack

LABELS = {"site": ["p", "q", "r", "s"], "time": list(range(100, 114)), "term": ["u", "v", "w"]}
LABELS["part"] = ["z"]
SITES, ROWS = len(LABELS["site"]), len(LABELS["time"])
_rng = np.random.default_rng(3)


def drawn(*dims, low=-1.0, high=1.0):
    values = _rng.uniform(low, high, [len(LABELS[dim]) for dim in dims])
    return xr.DataArray(values, {dim: LABELS[dim] for dim in dims})


A, T = drawn("time", "term"), drawn("time", low=0.1).cumsum()
Y, WEIGHTS = drawn("site", "time") + 0.5 * T, drawn("site", "time", low=0.5)
SIZES, LOWER = drawn("site", low=0.1), drawn("site", "term", high=0.2)


class Case(NamedTuple):
    function: str
    data: dict  # DataArrays, by the names of the arguments
    options: dict = {}  # noqa: RUF012
    adapter: Callable | None = None  # for arguments that the function takes in another form

    def takes(self, argument):
        function = getattr(gpulls, self.function, None)
        function = function.update if function is gpulls.StreamingLstsq else function
        return function is None or argument in inspect.signature(function).parameters

    def __call__(self, convert=lambda x: x.values, **more):
        if self.takes("axis") and "dim" not in more:
            more["axis"] = -1
        given = {name: convert(x) for name, x in self.data.items()}
        return (self.adapter or getattr(gpulls, self.function))(**given | self.options | more)

    def with_data(self, **data):
        return self._replace(data=self.data | data)


def one(t):
    return 1


def line(t, level, slope, bend):
    return level + slope * t + bend * t**2


def line_jac(t, *_):
    return [1, t]


def _curve_fit(start, most, bend, **rest):
    """With a `jac`, as finite differences round differently on each device."""
    own = {"bounds": (None, [most, 9]), "args": {"bend": bend}, "jac": line_jac}
    return gpulls.curve_fit(line, p0=[start, 1], **own, **rest)


def _constrained(lower, **rest):
    return gpulls.constrained_lstsq(bounds=(lower, None), inequality=([1, 1, 1], 0.7), **rest)


def _stream(ridge, **rest):
    return gpulls.StreamingLstsq().update(**rest).solve(ridge=ridge)


def _lsmr(**rest):
    return gpulls.lsmr(lambda x: x[..., [0, 1] * 7], _sums, **rest)


def _sums(y):
    return sum(y[..., i : i + 2] for i in range(0, ROWS, 2))


SYSTEMS, REGRESSORS = {"a": A, "b": Y, "weights": WEIGHTS}, {"a": A, "y": Y, "weights": WEIGHTS}
SERIES, RIDGE = {"t": T, "y": Y, "weights": WEIGHTS}, {"ridge": SIZES}
WALK = dict.fromkeys(("transition", "observation", "process_cov", "observation_cov"), np.eye(1))
TOY = SYSTEMS | {"offset": drawn("site", "time"), "prior": LOWER, "share": SIZES}
COUNTS = {"y": (3 * Y**2).round(), "offset": TOY["offset"], "dispersion": SIZES}
CASES = [
    Case("toy", TOY, adapter=toy),
    Case("lstsq", SYSTEMS | RIDGE),
    Case("nnls", SYSTEMS | RIDGE),
    Case(
        "constrained_lstsq",
        SYSTEMS | RIDGE | {"lower": LOWER, "l1": LOWER**2},
        adapter=_constrained,
    ),
    Case("robust_lstsq", SYSTEMS | RIDGE),
    Case("rolling_lstsq", SYSTEMS, {"window": 8}),
    Case("omp", SYSTEMS | {"tol": SIZES}),
    Case("matching_pursuit", SYSTEMS | {"tol": SIZES}, {"n_nonzero": 2}),
    Case("StreamingLstsq", SYSTEMS | RIDGE, adapter=_stream),
    Case("lsmr", {"b": Y, "weights": WEIGHTS} | RIDGE, adapter=_lsmr),
    Case("regress", REGRESSORS | RIDGE),
    Case("glm", REGRESSORS | COUNTS, {"family": "negative_binomial"}),
    Case("ridge_cv", REGRESSORS, {"ridges": [0.1, 3]}),
    Case("rolling_regress", REGRESSORS, {"window": 8}),
    Case("polyfit", SERIES | RIDGE, {"deg": 2}),
    Case("basisfit", SERIES | RIDGE, {"functions": [one, abs]}),
    Case(
        "curve_fit",
        SERIES | {"start": -SIZES, "most": SIZES / 9, "bend": SIZES / 99},
        adapter=_curve_fit,
    ),
    Case("smooth", SERIES | {"lam": SIZES}),
    Case("fir_fit", {"u": T % 1, "y": Y, "weights": WEIGHTS} | RIDGE, {"taps": 2}),
    Case("linear_prediction", {"y": Y, "weights": WEIGHTS} | RIDGE, {"order": 2}),
    Case(
        "kalman_smooth",
        {"z": Y.expand_dims(part=["z"], axis=2), "initial_mean": drawn("site", "part")},
        WALK | {"initial_cov": np.eye(1)},
    ),
]
SHARED_ARGUMENTS = ("dim", "groups", "weights")
LAZY = [case for case in CASES if case.function != "StreamingLstsq"]


def every(cases=CASES, taking=None):
    cases = [case for case in cases if taking is None or case.takes(taking)]
    return pytest.mark.parametrize("case", cases, ids=[case.function for case in cases])


def assert_alike(found, expected):
    """The counts of steps may differ with the rounding."""
    pairs = zip(found._names(), public_arrays(found), public_arrays(expected), strict=True)
    for name, x, y in pairs:
        if name != "iterations":
            assert_allclose(np.asarray(x), y, 1e-6, 1e-8, err_msg=name, strict=True)


def as_pandas(x):
    return x.to_pandas() if x.ndim < 3 else x


def test_the_toy_is_right():
    a, b, weights, offset, prior, share = (x.values for x in TOY.values())
    x = lapack(a, b - offset, weights)[0]
    assert_allclose(CASES[0]().x, x + share[:, None] * (prior - x))


def test_bad_data_in_a_new_argument_follow_the_policy():
    gaps = CASES[0].with_data(offset=TOY["offset"].where((Y.site != "q") | (Y.time != 103)))
    assert gaps().status.tolist() == [0, Status.NONFINITE, 0, 0]
    assert gaps(nan_policy="omit").n_obs.tolist() == [ROWS, ROWS - 1, ROWS, ROWS]
    with pytest.raises(ValueError, match="offset holds NaN"):
        gaps(nan_policy="raise")
    found = CASES[0].with_data(share=SIZES.where(SIZES.site != "r"))()
    assert found.status.tolist() == [0, 0, Status.NONFINITE, 0]
    assert np.isnan(found.x[2]).all()


@pytest.mark.parametrize("name", ["offset", "prior", "share"])
def test_a_new_argument_of_the_wrong_shape_is_named(name):
    with pytest.raises(ValueError, match=rf"{name} of shape \(5,\) must"):
        CASES[0](**{name: np.ones(5)})


def test_every_public_fit_is_here():
    functions = {name for name in gpulls.__all__ if name.islower()} - OTHERS
    assert {case.function for case in CASES} == functions | {"toy", "StreamingLstsq"}


def test_the_docs_name_every_exception():
    page = (ROOT / "docs/conventions.md").read_text(encoding="utf-8")
    table = page.partition("## What a few fits lack")[2].partition("\n## ")[0]
    rows = dict(re.findall(r"^\| `?(\w+)`?[^|]* \| (.*) \|$", table, re.MULTILINE)[1:])
    lacking = {x: [case for case in CASES if not case.takes(x)] for x in SHARED_ARGUMENTS}
    lacking["Dask"] = [case for case in CASES if case.function not in [x.function for x in LAZY]]
    assert {key: set(re.findall(r"`(\w+)`", row)) for key, row in rows.items()} == {
        key: {case.function for case in cases} for key, cases in lacking.items()
    }


def as_polars(x):
    import polars as pl  # which the machine that runs the CUDA tests here may lack

    return {1: pl.Series, 2: pl.from_numpy}.get(x.ndim, np.asarray)(x.values)


CONTAINERS = {
    "lists": lambda x: x.values.tolist(),
    "masked": lambda x: np.ma.array(x.values),
    "columns first": lambda x: np.asfortranarray(x.values),
    "pandas": as_pandas,
    "polars": as_polars,
    "xarray": lambda x: x,
}


@every()
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(case, container):
    assert_alike(case(CONTAINERS[container]), case())


@every(taking="dim")
def test_dimensions_go_by_name(case):
    found = case(lambda x: x if x is case.data.get("y", Y) else x.T, dim="time")
    assert found.status.site.values.tolist() == LABELS["site"]
    assert_alike(found, case())


@every()
def test_labels_in_another_order_are_matched_or_told(case):
    first, expected = next(iter(case.data)), case()
    for name, x in case.data.items():
        for dim in x.dims:
            is_compared = sum(dim in other.dims for other in case.data.values()) > 1
            if not is_compared or x.sizes[dim] == 1:
                continue
            if dim != "term":
                turned = case.with_data(**{name: x.assign_coords({dim: LABELS[dim][::-1]})})
                with pytest.warns(LabelWarning, match="labels disagree"):
                    turned(as_pandas)
            elif name != first:
                assert_alike(case.with_data(**{name: x.isel(term=[2, 0, 1])})(as_pandas), expected)


def as_long(x):
    """The sites take turns in the rows. All else lists the sites and the terms backwards."""
    if "time" not in x.dims:
        return as_pandas(x.isel(dict.fromkeys(x.dims, slice(None, None, -1))))
    rows = x.broadcast_like(Y).transpose("time", "site", ...).values.reshape(ROWS * SITES, -1)
    return pd.DataFrame(rows, columns=LABELS["term"]) if "term" in x.dims else pd.Series(rows[:, 0])


@every(taking="groups")
def test_groups(case):
    found, expected = case(as_long, groups=LABELS["site"] * ROWS), case()
    if "window" not in case.options:
        assert found.groups.tolist() == LABELS["site"]
        assert_alike(found, expected)
        return
    for x, y in zip(public_arrays(found), public_arrays(expected), strict=True):
        assert_allclose(x.reshape(ROWS, SITES, *x.shape[1:]).swapaxes(0, 1), y, 1e-6, 1e-8)


@every(taking="groups")
def test_numbers_for_other_groups_are_told(case):
    for name in (name for name, x in case.data.items() if "time" not in x.dims):
        others = case.with_data(**{name: case.data[name].assign_coords(site=list("pqry"))})
        with pytest.warns(LabelWarning, match="the groups"):
            others(as_long, groups=LABELS["site"] * ROWS)


@every(taking="weights")
def test_a_mask_of_the_problems_serves_as_weights(case):
    is_wanted = np.array([True, False, True, True])
    found = case(weights=is_wanted[:, None])
    assert_same(found, case(weights=np.repeat(is_wanted[:, None], ROWS, axis=1)))
    assert (found.status[1] == Status.NO_DATA).all()


def lazily(x):
    return x.chunk({"site": 3}) if "site" in x.dims else x


@every(LAZY)
def test_dask(case):
    found = case(lambda x: lazily(x).data)
    assert isinstance(found.status, da.Array)
    assert_alike(found.compute(scheduler="synchronous"), case())


@every(LAZY, taking="dim")
def test_labels_and_the_axis_survive_dask(case):
    def time_first(x):
        return x.transpose("time", ..., missing_dims="ignore")

    (found,) = dask.compute(
        case(lambda x: lazily(time_first(x)), dim="time"), scheduler="synchronous"
    )
    pd.testing.assert_frame_equal(found.to_frame(), case(time_first, dim="time").to_frame())


@every()
def test_tables_and_pickles(case):
    found = case(as_pandas)
    frame = found.to_frame()
    assert frame.index.get_level_values(0).unique().tolist() == LABELS["site"]
    assert_array_equal(frame["status"], found.status.ravel())
    copy = pickle.loads(pickle.dumps(found))
    assert_same(copy, found, 0)
    pd.testing.assert_frame_equal(copy.to_frame(), frame, check_index_type=False)


@every()
def test_float32_stays(case):
    found = case(lambda x: x.values.astype(np.float32))
    first = next(
        x for x in public_arrays(found)[case.function == "ridge_cv" :] if x.dtype.kind == "f"
    )
    assert first.dtype == np.float32


@pytest.mark.cuda
@every()
def test_cuda(case, cupy):
    found = case(lambda x: cupy.asarray(x.values))
    for name, x, y in zip(found._names(), public_arrays(found), public_arrays(case()), strict=True):
        if name != "iterations":
            assert_allclose(x.get(), y, 1e-6, 1e-8, err_msg=name, strict=True)


@every(taking="groups")
def test_observations_of_none_are_named(case):
    name = "b" if "b" in case.data else "y"
    with pytest.raises(TypeError, match=f"{name} must hold numbers, not None"):
        case(as_long, groups=LABELS["site"] * ROWS, **{name: None})
