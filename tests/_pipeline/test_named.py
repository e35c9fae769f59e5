"""`dim=`, and results as tables, Datasets and HTML."""

import html.parser
import inspect
import pickle

import dask
import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import gpulls

from calls import CALLS, assert_same, public_arrays
from kept import KEPT

# Sea temperatures by year and month, as a cube with two places.
_SEA = sm.datasets.elnino.load_pandas().data.set_index("YEAR")
YEARS = pd.to_datetime(_SEA.index.astype(int).astype(str)).rename("time")
CUBE = xr.DataArray(
    np.stack([_SEA, _SEA[::-1] * 0.5]),
    {"lat": ("lat", [-5.0, 5], {"units": "degrees_north"}), "time": YEARS, "month": [*_SEA]},
    ("lat", "time", "month"),
).assign_coords(depth=3, season=("month", np.arange(12) // 3), count=("time", np.arange(61)))
DESIGN = xr.DataArray(
    np.c_[np.cos(np.arange(61)), np.arange(61)], {"time": YEARS, "term": ["wave", "trend"]}
)
STEPS = CUBE["count"].astype(float)
TRIANGLE = np.tril(np.ones((61, 61)))
GRID = ("lat", "month")
VECTORS = ("lat", "coefficient", "month")


def _streamed(y, **where):
    stream = gpulls.StreamingLstsq().update(DESIGN.values[:30], y[:, :30], **where)
    return pickle.loads(pickle.dumps(stream.update(DESIGN.values[30:], y[:, 30:], **where))).solve()


# Each takes the observations, and `dim` or `axis`. With the dimensions of its first array.
ALONG = {
    "lstsq": (
        lambda y, **at: gpulls.lstsq(DESIGN.values, y, weights=y, ridge=y[:, 0], **at),
        VECTORS,
    ),
    "nnls": (lambda y, **at: gpulls.nnls(DESIGN.values, y, **at), VECTORS),
    "constrained_lstsq": (
        lambda y, **at: gpulls.constrained_lstsq(DESIGN.values, y, bounds=(0, 0.5), **at),
        VECTORS,
    ),
    "robust_lstsq": (lambda y, **at: gpulls.robust_lstsq(DESIGN.values, y, **at), VECTORS),
    "glm": (lambda y, **at: gpulls.glm(DESIGN.values, y * y, family="gamma", **at), VECTORS),
    "ridge_cv": (lambda y, **at: gpulls.ridge_cv(DESIGN.values, y, [1, 1e4], **at), GRID),
    "regress": (lambda y, **at: gpulls.regress(DESIGN.values, y, cov_type="HAC", **at), VECTORS),
    "polyfit": (lambda y, **at: gpulls.polyfit(YEARS, y, 2, **at), VECTORS),
    "basisfit": (lambda y, **at: gpulls.basisfit([np.cos], STEPS.values, y, **at), VECTORS),
    "curve_fit": (
        lambda y, **at: gpulls.curve_fit(np.multiply, STEPS.values, y, [y[:, 0]], **at),
        VECTORS,
    ),
    "rolling_lstsq": (
        lambda y, **at: gpulls.rolling_lstsq(DESIGN.values, y, 9, **at),
        (*CUBE.dims, "coefficient"),
    ),
    "rolling_regress": (
        lambda y, **at: gpulls.rolling_regress(STEPS.values, y, 9, **at),
        (*CUBE.dims, "coefficient"),
    ),
    "smooth": (lambda y, **at: gpulls.smooth(y, y[:, 0], **at), CUBE.dims),
    "fir_fit": (lambda y, **at: gpulls.fir_fit(y * y, y, 2, **at), VECTORS),
    "linear_prediction": (lambda y, **at: gpulls.linear_prediction(y, 2, **at), VECTORS),
    "omp": (lambda y, **at: gpulls.omp(DESIGN.values, y, 1, **at), VECTORS),
    "matching_pursuit": (
        lambda y, **at: gpulls.matching_pursuit(DESIGN.values, y, 1, **at).x,
        VECTORS,
    ),
    "project": (lambda y, **at: gpulls.project(DESIGN.values, y, **at), CUBE.dims),
    "error_bound": (lambda y, **at: gpulls.error_bound(DESIGN.values, y, **at), GRID),
    "solve_triangular": (
        lambda y, **at: gpulls.solve_triangular(TRIANGLE, y, lower=True, **at),
        VECTORS,
    ),
    "QRResult.solve": (lambda y, **at: gpulls.qr(DESIGN.values).solve(y, **at), VECTORS),
    "QRResult.apply_q": (lambda y, **at: gpulls.qr(DESIGN.values).apply_q(y, **at), CUBE.dims),
    "QRResult.apply_qh": (
        lambda y, **at: gpulls.qr(DESIGN.values).apply_qh(y, **at),
        ("lat", "component", "month"),
    ),
    "SVDResult.solve": (lambda y, **at: gpulls.svd(DESIGN.values).solve(y, **at), VECTORS),
    "CholeskyResult.solve": (
        lambda y, **at: gpulls.cholesky(TRIANGLE @ TRIANGLE.T).solve(y, **at),
        VECTORS,
    ),
    "StreamingLstsq.update": (_streamed, VECTORS),
}


def refuse_to_compute(*_, **__):
    raise AssertionError("it was to stay lazy")


def test_every_function_with_an_axis_has_a_dim():
    every = [getattr(gpulls, name) for name in gpulls.__all__]
    every += [x for kind in every if inspect.isclass(kind) for x in vars(kind).values()]
    with_axis = {
        x for x in every if inspect.isfunction(x) and "axis" in inspect.signature(x).parameters
    }
    assert {x.__qualname__ for x in with_axis if x.__name__[0] != "_"} == set(ALONG)


@pytest.mark.parametrize("name", ALONG)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_dim_names_what_axis_gives(name, is_lazy):
    call, dims = ALONG[name]
    is_lazy = is_lazy and name != "StreamingLstsq.update"
    with dask.config.set(scheduler=refuse_to_compute):
        found = call(CUBE.chunk(month=6) if is_lazy else CUBE, dim="time")
    assert public_arrays(found)[0].dims == dims
    for x in public_arrays(found):
        assert (x.chunks is not None) == is_lazy
        assert x.lat.attrs == {"units": "degrees_north"}
        xr.testing.assert_equal(x.season.variable, CUBE.season.variable)
        assert x.depth == 3
    assert_same(found.compute(), call(CUBE.values, axis=1))
    assert not any(isinstance(x, xr.DataArray) for x in public_arrays(call(CUBE, axis=1)))


def test_a_trend_against_xarray():
    cube = CUBE.where(CUBE < 27)
    fit = gpulls.polyfit(cube.time, cube.chunk(time=20, lat=1), 1, dim="time", nan_policy="omit")
    coef = cube.polyfit("time", 1).polyfit_coefficients
    expected = xr.polyval(cube.time[::7], coef).transpose(*cube.dims)
    assert_allclose(fitted := fit.predict(cube.time[::7]), expected)
    xr.testing.assert_equal(fitted.time.variable, cube.time[::7].variable)
    assert fit.predict(YEARS[0]).dims == GRID
    assert fit.coef.sel(coefficient=1).dims == GRID
    assert_allclose(fit.n_obs, cube.count("time"))


def test_arguments_are_broadcast_by_name():
    y, index = CUBE.sel(lat=5, drop=True), CUBE.isel(month=0, drop=True).T
    both = xr.Dataset({"index": index, "steps": STEPS})
    weights = 1 + CUBE.season
    fit = gpulls.regress(
        both, y, dim="time", weights=weights, ridge=xr.DataArray([0, 1], dims="try")
    )
    assert fit.coef.dims == ("coefficient", "month", "lat", "try")
    assert fit.coef.coefficient.values.tolist() == ["intercept", "index", "steps"]
    peer = sm.WLS(
        y.sel(month="JUL").values, sm.add_constant(np.c_[index.sel(lat=-5), STEPS]), 3
    ).fit()
    at = {"month": "JUL", "lat": -5, "try": 0}
    assert_allclose(fit.stderr.sel(at), peer.bse)
    assert_allclose(fit.rss.sel(at), peer.ssr)
    assert_allclose(fit.predict(both).sel(at), peer.fittedvalues)
    pixelwise = gpulls.regress(CUBE.T**2, CUBE, dim="time")
    assert_allclose(pixelwise.r2, xr.corr(CUBE**2, CUBE, "time") ** 2)


@pytest.mark.parametrize(
    "copy", [lambda x: x, lambda x: pickle.loads(pickle.dumps(x)), lambda x: x.compute()]
)
def test_the_methods_give_dataarrays(copy):
    fit = copy(gpulls.regress(DESIGN.T, CUBE.chunk(lat=1), dim="time")).check()
    plain, new = gpulls.regress(DESIGN.values, CUBE.values, axis=1), DESIGN[:4].rename(time="later")
    uses = {
        lambda fit, _: fit.pvalues: VECTORS,
        lambda fit, _: fit.cov: (*GRID, "coefficient", "other_coefficient"),
        lambda fit, _: fit.conf_int(): (*VECTORS, "bound"),
        lambda fit, _: fit.t_test([0, 1, 1]).pvalues: GRID,
        lambda fit, _: fit.t_test(np.eye(3)[1:]).effect: ("lat", "contrast", "month"),
        lambda fit, _: fit.f_test(np.eye(3)[1:]).fvalues: GRID,
        lambda fit, a: fit.predict(a): ("lat", "later", "month"),
        lambda fit, a: fit.predict_interval(a): ("lat", "later", "month", "bound"),
    }
    for use, dims in uses.items():
        found = use(fit, new.T)
        assert found.dims == dims
        assert found.month.values.tolist() == [*_SEA]
        assert_allclose(found, use(plain, new.values))
    assert fit.tvalues.coefficient.values.tolist() == ["intercept", "wave", "trend"]
    assert "trend" in fit.summary((0, 1))
    assert fit.to_frame().loc[(5, "MAY"), "coef_wave"] == pytest.approx(plain.coef[1, 1, 4])


def test_a_result_that_dask_has_rebuilt_still_works():
    (fit,) = dask.compute(gpulls.regress(DESIGN, CUBE.chunk(lat=1), dim="time"))
    xr.testing.assert_allclose(
        fit.check().pvalues.variable, gpulls.regress(DESIGN, CUBE, dim="time").pvalues.variable
    )


def test_groups_along_a_dimension():
    decade = (CUBE.time.dt.year // 10).rename("decade")
    fit = gpulls.polyfit(STEPS, CUBE.chunk(month=6), 1, dim="time", groups=decade)
    assert fit.coef.dims == ("decade", *VECTORS)
    rows = (decade == 198).values
    expected = CUBE[:, rows].swap_dims(time="count").polyfit("count", 1).polyfit_coefficients
    assert_allclose(fit.coef.sel(decade=198, coefficient=1), expected.sel(degree=1), atol=1e-12)
    fitted = fit.predict(STEPS, groups=decade)
    assert fitted.dims == CUBE.dims
    assert_allclose(fitted[:, rows].mean("time"), CUBE[:, rows].mean("time"))


def test_a_matrix_may_lie_either_way_round():
    a, plain = DESIGN.T, (DESIGN.values, CUBE.values)
    for call in (gpulls.rolling_lstsq, gpulls.rolling_regress):
        assert_same(call(a, CUBE, 9, dim="time"), call(*plain, 9, axis=1))
    assert_same(
        gpulls.rolling_regress(STEPS, CUBE, 9, dim="time").r2,
        gpulls.rolling_regress(STEPS.values, plain[1], 9, axis=1).r2,
    )
    for onto, matrix in (("range", plain[0]), ("row", plain[0].T)):
        expected = gpulls.project(matrix, plain[1], onto=onto, axis=1)
        assert_allclose(gpulls.project(a, CUBE, onto=onto, dim="time"), expected)
    t = xr.DataArray(TRIANGLE, dims=("time", "unknown"))
    assert_allclose(
        gpulls.solve_triangular(t, CUBE, lower=True, dim="time")[:, 1:], CUBE.diff("time")
    )
    assert gpulls.omp(a, CUBE, 1, dim="time").x.coefficient.values.tolist() == ["wave", "trend"]


def test_a_stacked_dimension_keeps_its_levels():
    fit = gpulls.lstsq(DESIGN, CUBE.stack(place=GRID), dim="time")
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        assert found.x.sel(lat=5, month="MAY", coefficient="trend").shape == ()
        assert found.to_frame().index.names == [*GRID]


def test_a_factorization_lines_b_up_with_its_matrices():
    a = (DESIGN * (1 + CUBE.season) * CUBE.lat).transpose("month", "lat", ...)
    found = gpulls.qr(a).solve(CUBE, dim="time")
    expected = gpulls.lstsq(a, CUBE, dim="time").x
    assert_allclose(found.transpose(*VECTORS), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gpulls.lstsq(DESIGN, CUBE, dim="year"), "not among the dimensions"),
        (lambda: gpulls.lstsq(DESIGN[::-1], CUBE, dim="time"), "b and a must agree along 'time'"),
        (lambda: gpulls.lstsq(DESIGN, CUBE, dim="time", weights=CUBE[::-1]), "along 'lat'"),
        (lambda: gpulls.lstsq(DESIGN, CUBE, dim="time", ridge=CUBE), "cannot have 'time'"),
        (
            lambda: gpulls.polyfit(STEPS, CUBE, 1, dim="time").predict(CUBE[:1]),
            "the lengths 2 and 1",
        ),
    ],
)
def test_misuse(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", CALLS)
def test_every_result_is_a_table_a_dataset_and_html(name):
    found = CALLS[name](np.asarray)
    for result in (
        x for x in (found if isinstance(found, tuple) else (found,)) if hasattr(x, "status")
    ):
        frame, dataset = result.to_frame(), result.to_xarray()
        assert frame["status"].tolist() == result.status.ravel().tolist()
        for field in result._names():
            assert_allclose(x := dataset[field], getattr(result, field))
            rows = x.transpose(*dataset.status.dims, ...).values.reshape(len(frame), -1)
            if field == "residuals" and type(result) is gpulls.RegressResult:
                rows = rows[:, :0]  # a table with a row for each problem leaves them out
            assert_allclose(frame.filter(regex=f"^{field}(_(?!adj|ml)|$)"), rows)
        assert type(result).__name__ in result._repr_html_()


def test_the_axis_of_the_coefficients_is_kept_where_shapes_do_not_tell(rng):
    a, b = rng.standard_normal((5, 2)), rng.standard_normal((5, 2))
    fit = gpulls.lstsq(a, b)
    for found in (fit, pickle.loads(pickle.dumps(fit)), gpulls.lstsq(a, dask.array.from_array(b))):
        assert_allclose(found.to_frame()[["x_0", "x_1"]], fit.x.T)
    with pytest.raises(ValueError, match="does not record"):
        gpulls.LstsqResult(**vars(fit)).to_frame()
    assert_allclose(gpulls.LstsqResult(**vars(KEPT["lstsq"][0]())).to_frame().shape, (2, 7))


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_is_of_the_library_of_the_data(table):
    keys, a = table({"rank": list("babab"), "k": [1] * 5}), table({"u": [0.0, 0, 1, 1, 2]})
    fit = gpulls.regress(a, [1, 2, 2, 1, 4], groups=keys)
    for frame in (fit.to_frame(), fit.t_test([0, 1]).to_frame()):
        assert type(frame) is type(a)
    frame = fit.to_frame()
    assert_allclose(np.asarray(frame["coef_u"]), [-1, 1.5])
    if table is pd.DataFrame:
        assert frame.index.tolist() == [("a", 1), ("b", 1)]
    else:
        assert np.asarray(frame["rank_"]).tolist() == ["a", "b"]
    assert fit.to_xarray().coef.sel(rank="b", k=1, coefficient="u") == pytest.approx(1.5)


def test_a_table_has_the_labels_of_the_problems():
    frame = gpulls.rolling_regress(STEPS.values, _SEA, 10).to_frame()
    assert frame.index.tolist() == [(year, month) for year in _SEA.index for month in _SEA]
    slope = np.polyfit(np.arange(10), _SEA["MAY"][-10:], 1)[0]
    assert frame.loc[(2010, "MAY"), "coef_x0"] == pytest.approx(slope)
    assert gpulls.polyfit(STEPS.values, _SEA, 1, axis=0).to_frame().index.tolist() == [*_SEA]


def test_names_stay_text_in_html():
    name = '<img src=x onerror="f()">$a$&amp;'
    a = pd.DataFrame({name: np.arange(3000.0) % 7})
    page = gpulls.regress(
        a, a[name] ** 2, groups=pd.Series([f"{name}{i // 3}" for i in range(3000)], name=name)
    )._repr_html_()
    tags, texts, parser = set(), [], html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(page)
    assert "img" not in tags
    assert "".join(texts).count(name) == 1 + 2 + 8
    assert "The first 8 of 1,000 problems" in page
    with dask.config.set(scheduler=refuse_to_compute):
        assert "not yet computed" in gpulls.smooth(CUBE.chunk(), 1, dim="time")._repr_html_()
