"""Arguments pair by position, with a warning where labels disagree. DataArrays pair by name.

Any warning that a test does not expect is an error.
"""

import itertools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpulls
from gpulls import LabelWarning

from calls import assert_same

A = pd.DataFrame({"x": [0, 1, 2, 3]}, index=list("abcd"))
Y = 1 + 2 * A.x
SQUARE = pd.DataFrame(np.eye(4) + 1, index=A.index)
ONE = np.eye(1)
WALK = dict.fromkeys(("transition", "observation", "observation_cov", "process_cov"), ONE)
WALK |= {"initial_mean": [0], "initial_cov": ONE}

PAIRED = {
    "lstsq": lambda y: gpulls.lstsq(A, y),
    "weights": lambda y: gpulls.lstsq(A.to_numpy(), Y, weights=y),
    "nnls": lambda y: gpulls.nnls(A, y),
    "constrained": lambda y: gpulls.constrained_lstsq(A, y),
    "robust": lambda y: gpulls.robust_lstsq(A, y),
    "glm": lambda y: gpulls.glm(A.x, y, family="poisson"),
    "ridge_cv": lambda y: gpulls.ridge_cv(A.x, y, [1]),
    "regress": lambda y: gpulls.regress(A.x, y),
    "rolling": lambda y: gpulls.rolling_lstsq(A, y, 2),
    "polyfit": lambda y: gpulls.polyfit(A.x, y, 1),
    "basisfit": lambda y: gpulls.basisfit([np.hypot], (A.x.to_numpy(), A.x), y),
    "smooth": lambda y: gpulls.smooth(y, 1, t=A.x),
    "fir_fit": lambda y: gpulls.fir_fit(A.x, y, 1),
    "linear_prediction": lambda y: gpulls.linear_prediction(Y, 1, weights=y),
    "omp": lambda y: gpulls.omp(A, y, 1),
    "matching_pursuit": lambda y: gpulls.matching_pursuit(A, y, 1),
    "project": lambda y: gpulls.project(A, y),
    "project on rows": lambda y: gpulls.project(A.T, y, onto="row"),
    "error_bound": lambda y: gpulls.error_bound(A, y),
    "solve_triangular": lambda y: gpulls.solve_triangular(SQUARE, y),
    "qr": lambda y: gpulls.qr(A).solve(y),
    "stored qr": lambda y: pickle.loads(pickle.dumps(gpulls.qr(A))).apply_qh(y),
    "svd": lambda y: gpulls.svd(A).solve(y),
    "cholesky": lambda y: gpulls.cholesky(SQUARE).solve(y),
    "lsmr": lambda y: gpulls.lsmr(lambda x: x, lambda x: x, Y, weights=y),
    "stream": lambda y: gpulls.StreamingLstsq().update(A, y).solve(),
    "ridge": lambda y: gpulls.lstsq(np.ones((1, 1)), Y.to_frame().T, ridge=y),
    "sequence": lambda y: gpulls.lstsq(np.ones((4, 1)), [Y, y], axis=-1),
    "dask": lambda y: gpulls.lstsq(A, y, weights=da.ones(4)).compute(),
}


@pytest.mark.parametrize("call", PAIRED.values(), ids=PAIRED)
def test_rows_pair_by_position_with_one_warning(call):
    call(Y)
    with pytest.warns(LabelWarning, match="at position 0, .* has a and .* has d") as caught:
        found = call(Y[::-1])
    assert [warning.filename for warning in caught] == [__file__]
    assert_same(found, call(Y.to_numpy()[::-1]))


def test_the_warning_names_both_and_its_mends_work():
    with pytest.warns(LabelWarning, match="^a and y") as caught:
        assert_allclose(gpulls.regress(A, Y[::-1]).coef, [7, -2])
    assert "pass y.reindex(index=a.index)" in str(caught[0].message)
    assert_allclose(gpulls.regress(A, Y[::-1].reindex(index=A.index)).coef, [1, 2])
    assert_allclose(gpulls.regress(A, np.asarray(Y[::-1])).coef, [7, -2])
    assert_allclose(gpulls.regress(pl.from_pandas(A), Y[::-1]).coef, [7, -2])
    labelled = xr.DataArray(Y[::-1].rename_axis("row"))
    with pytest.warns(LabelWarning, match=r"pass y\.reindex\(\{'row': a\.index\}\)"):
        gpulls.regress(A, labelled)
    assert_allclose(gpulls.regress(A, labelled.reindex({"row": A.index})).coef, [1, 2])


DAYS = pd.date_range("2024", periods=4)
PAIRS = pd.MultiIndex.from_product([["a", "b"], DAYS[:2]])


@pytest.mark.parametrize(
    ("index", "same"),
    [
        (pd.RangeIndex(4), [0.0, 1.0, 2.0, 3.0]),
        ([0.1, 0.2, np.nan, 0.4], np.array([0.1, 0.2, np.nan, 0.4], "f4")),
        (DAYS.as_unit("ns"), DAYS.as_unit("s")),
        (DAYS, DAYS.date),
        (DAYS, DAYS.to_period("D")),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (list("abcd"), pd.CategoricalIndex(list("abcd"))),
        (PAIRS, PAIRS.copy()),
    ],
)
def test_labels_agree_whatever_their_type(index, same):
    a, y = A.set_axis(index), Y.set_axis(same)
    for factors in (gpulls.qr(a), pickle.loads(pickle.dumps(gpulls.qr(a)))):
        factors.solve(y)
        with pytest.warns(LabelWarning):
            factors.solve(y.iloc[[0, 1, 3, 2]])


def test_the_columns_of_a_table_count_too():
    y = pl.DataFrame({"p": [1, 2, 4], "q": [0, 1, 0]})
    gpulls.polyfit(
        [0, 1, 2], y, 1, axis=0, weights=pd.DataFrame(np.ones((3, 2)), columns=y.columns)
    )
    with pytest.warns(LabelWarning, match=r"pass weights\.select\(y\.columns\)"):
        gpulls.polyfit([0, 1, 2], y, 1, axis=0, weights=pa.table({"q": [1] * 3, "p": [1] * 3}))


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_stream_checks_its_columns(table):
    block, turned = table({"u": [1, 0], "v": [0, 1]}), table({"v": [0, 1], "u": [1, 0]})
    stream = gpulls.StreamingLstsq().update(block, [1, 2]).update(np.eye(2), [1, 2])
    for each in (pickle.loads(pickle.dumps(stream)), stream.update(block, [1, 2])):
        with pytest.warns(LabelWarning, match="the stream has u and a has v"):
            each.update(turned, [1, 2])
        each.update(block, [1, 2])
        with pytest.warns(LabelWarning, match="the stream has u and other has v"):
            each.merge(gpulls.StreamingLstsq().update(turned, [1, 2]))


def test_a_stream_checks_the_tables_in_a_list():
    block = pd.DataFrame(np.eye(2), columns=["u", "v"])
    stream = gpulls.StreamingLstsq().update([block], [1, 2])
    with pytest.warns(LabelWarning, match=r"the stream has u and a\[0\] has v"):
        stream.update([block[["v", "u"]]], [1, 2])


SERIES = {
    "smooth": lambda y, **k: gpulls.smooth(y, 1, **k),
    "linear_prediction": lambda y, **k: gpulls.linear_prediction(y, 1, **k),
    "fir_fit": lambda y, **k: gpulls.fir_fit(y, y, 1, **k),
}


@pytest.mark.parametrize("call", SERIES.values(), ids=SERIES)
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_read_across_warns(call, table, rng):
    values = rng.normal(size=(6, 3))
    frame = table(dict(zip("pqr", values.T, strict=True)))
    with pytest.warns(LabelWarning, match="pass axis=0"):
        assert_same(call(frame), call(values))
    for axis in (0, -1):
        assert_same(call(frame, axis=axis), call(values, axis=axis))
    call(table(dict(zip(("2024-01-01", "2024-01-02", "2024-01-03"), values.T, strict=True))))


def test_time_along_the_last_axis_is_no_surprise(rng):
    values = rng.normal(size=(4, 4))
    for times in (DAYS, DAYS.to_period("D"), DAYS - DAYS[0], DAYS.date):
        gpulls.smooth(pd.DataFrame(values, columns=times), 1)
    cube = xr.DataArray(values, dims=("time", "lat"))
    gpulls.smooth(cube.T, 1)
    with pytest.warns(LabelWarning, match="its dimension 'lat' read as a series.*axis=0"):
        gpulls.smooth(cube, 1)
    with pytest.warns(LabelWarning, match="pass numpy.moveaxis"):
        gpulls.fir_fit(Y, Y, 1).predict(A)


def named(rng, *dims):
    """Every dimension has one length, so that no shape can tell them apart."""
    return xr.DataArray(1 + rng.random((4,) * len(dims)), dims=dims)


def orders(x):
    return [x.transpose(*dims) for dims in itertools.permutations(x.dims)]


def test_weights_points_and_ridges_are_matched_by_name(rng):
    y, w, t = (named(rng, "time", "lat", "lon") for _ in range(3))
    ridge, time = named(rng, "lat", "lon"), named(rng, "time")
    expected = gpulls.polyfit(t.data, y.data, 1, weights=w.data, ridge=ridge.data, axis=0)
    for points, weights in zip(orders(t), orders(w)[::-1], strict=True):
        assert_same(gpulls.polyfit(points, y, 1, weights=weights, ridge=ridge.T, axis=0), expected)
        assert_same(
            expected.predict(t.data),
            gpulls.polyfit(t, y, 1, weights=w, ridge=ridge, axis=0).predict(points),
        )
    for dims in (("time",), ("lon",), ("lon", "time"), ("lon", "lat")):
        weights = named(rng, *dims)
        full = weights.broadcast_like(y).transpose(*y.dims).data
        expected = gpulls.polyfit(time.data, y.data, 1, weights=full, axis=0)
        assert_allclose(gpulls.polyfit(time, y, 1, weights=weights).coef, expected.coef)
    lam = named(rng, "lat")
    assert_same(gpulls.smooth(y, lam, axis=0), gpulls.smooth(y.data, lam.data[:, None], axis=0))


def test_matrices_are_matched_by_name(rng):
    a, b = named(rng, "site", "time", "term"), named(rng, "site", "time")
    expected = np.linalg.solve(a.data, b.data[..., None])[..., 0]
    for matrices in orders(a):
        if matrices.dims.index("site") < matrices.dims.index("time"):
            assert_allclose(gpulls.lstsq(matrices, b).x, expected)
            assert_allclose(gpulls.lstsq(matrices, b.T).x, expected.T)
        assert_allclose(gpulls.lstsq(matrices, b, axis=1).x, expected)
    assert_allclose(gpulls.qr(a).solve(b.T), expected.T)
    shared = a.isel(site=0)
    assert_allclose(gpulls.lstsq(shared.T, b).x, np.linalg.solve(shared.data, b.data.T).T)
    many = named(rng, "time", "band", "site")
    expected = np.linalg.solve(a.data, many.transpose("site", "time", "band").data)
    assert_allclose(gpulls.lstsq(a, many).x, expected.transpose(1, 2, 0))
    fit = gpulls.regress(a, b, intercept=False)
    for matrices in orders(a.rename(time="later")):
        assert_allclose(fit.predict(matrices), b)


def test_later_blocks_and_models_are_matched_by_name(rng):
    a, b = named(rng, "time", "term"), named(rng, "time", "lat", "lon")
    stream = gpulls.StreamingLstsq().update(a, b).update(a.T, b.transpose("time", "lon", "lat"))
    assert_allclose(stream.solve().x, gpulls.lstsq(a.data, b.data, axis=0).x)
    z, noise = named(rng, "site", "time").expand_dims("part", -1), named(rng, "site")
    found = gpulls.kalman_smooth(z, **WALK | {"process_cov": noise.expand_dims(("i", "j"), (1, 2))})
    model = WALK | {"process_cov": noise.data[:, None, None, None]}
    assert_same(found, gpulls.kalman_smooth(z.data, **model))


def test_dimensions_that_match_nothing_pair_by_position(rng):
    y, weights = named(rng, "time", "lat"), named(rng, "time", "y")
    expected = gpulls.smooth(y.data, 1, weights=weights.data, axis=0)
    with pytest.warns(LabelWarning, match=r"pass weights\.rename\(\{'y': 'lat'\}\)"):
        assert_same(gpulls.smooth(y, 1, weights=weights, axis=0), expected)
    for quiet in (weights.rename({"y": "lat"}), xr.DataArray(weights.data)):
        assert_same(gpulls.smooth(y, 1, weights=quiet, axis=0), expected)
    y, weights = y.assign_coords(lat=[1, 2, 3, 4]), weights.rename(y="lat")
    with pytest.warns(LabelWarning, match="y has 1 and weights has 4"):
        gpulls.smooth(y, 1, weights=weights.assign_coords(lat=[4, 3, 2, 1]), axis=0)


@pytest.fixture
def firms(rng):
    a = pd.DataFrame(rng.normal(size=(40, 2)), columns=["value", "capital"])
    return gpulls.regress(a, 5 + a["value"] + 3 * a["capital"] + rng.normal(size=40))


def test_a_contrast_goes_by_its_names(firms):
    gap = firms.coef[2] - firms.coef[1]
    assert_allclose(firms.t_test(pd.Series({"capital": 1, "value": -1})).effect, gap)
    with pytest.raises(ValueError, match=r"\['Intercept'\], which are not among"):
        firms.t_test(pd.Series({"Intercept": 0, "capital": 1, "value": -1}))
    with pytest.warns(LabelWarning, match="read by position"):
        assert_allclose(firms.t_test(pd.Series({"a": 0, "b": -1, "c": 1})).effect, gap)


def test_the_values_of_contrasts_go_by_the_names_of_their_rows(firms):
    c = pd.DataFrame(np.eye(2), index=["first", "second"], columns=["value", "capital"])
    found = firms.t_test(c, pd.Series({"second": 3, "first": 1}))
    assert_allclose(found.tvalues, (firms.coef[1:] - [1, 3]) / firms.stderr[1:])


def decay(t, height, rate):
    return height * np.exp(-rate * t)


@pytest.mark.parametrize("make", [pd.Series, lambda x: xr.DataArray(pd.Series(x).rename_axis("p"))])
def test_starts_and_bounds_go_by_the_names_of_the_parameters(make):
    t, upper = np.linspace(0, 3, 30), make({"rate": 2, "height": 10})
    fit = gpulls.curve_fit(decay, t, decay(t, 5, 1), [1, 1], bounds=(0, upper))
    assert_allclose(fit.params, [5, 1])
    start = make({"rate": 1, "height": 5})
    assert gpulls.curve_fit(decay, t, decay(t, 5, 1), start).iterations == 0
    with pytest.warns(LabelWarning, match="the parameters of f has height and p0 has k"):
        gpulls.curve_fit(decay, t, decay(t, 5, 1), make({"k": 1, "height": 5}))


def test_a_penalty_and_equalities_go_by_the_names_of_the_columns(rng):
    a, b = pd.DataFrame(rng.normal(size=(9, 2)), columns=["u", "v"]), rng.normal(size=9)
    row = pd.DataFrame({"v": [1.0], "u": [0.0]})
    assert_allclose(gpulls.constrained_lstsq(a, b, equality=(row, 7)).x[1], 7)
    expected = np.linalg.solve(a.T @ a + np.diag([0, 4]), a.T @ b)
    assert_allclose(gpulls.lstsq(a, b, ridge=4, penalty=row).x, expected)


@pytest.mark.parametrize("hold", [lambda x: x, lambda x: x["sic"], pa.Table.from_pandas])
def test_a_column_of_categories_is_told(hold):
    codes = pd.DataFrame({"sic": pd.Categorical([2834, 6021, 7372] * 3)})
    with pytest.warns(LabelWarning, match="'sic' of a holds categories"):
        gpulls.regress(hold(codes), [0, 5, 0] * 3)
    expanded = gpulls.regress(pd.get_dummies(codes), [0, 5, 0] * 3, intercept=False)
    assert_allclose(expanded.coef, [0, 5, 0], atol=1e-14)
