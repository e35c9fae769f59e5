"""The arguments of `curve_fit` beyond a model and its data, counts, images and intervals."""

import functools
import math
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.ndimage
import scipy.optimize
import scipy.special
import scipy.stats
import statsmodels.api as sm
import xarray as xr
from curves import LOSSES, P0, TIGHT, T, assert_as_scipy, by_scipy, decay, decays, peak
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import normal

pytestmark = pytest.mark.usefixtures("is_traced")

MESH = np.mgrid[:6.0, :7.0]


def spot(at, height, x, y, level):
    return height * np.exp(-((at[0] - x) ** 2 + (at[1] - y) ** 2) / 3) + level


@pytest.mark.parametrize("is_absolute", [False, True])
def test_sigma(any_lib, rng, is_absolute):
    y, sigma = decays(rng, 3), rng.uniform(0.02, 0.1, (3, 30))
    sigma[0, 3], sigma[1, 4], sigma[2, 5] = np.inf, np.nan, 0
    given = {"sigma": sigma, "absolute_sigma": is_absolute, "nan_policy": "omit"}
    fit = any_lib.curve_fit(decay, T, y, P0, axis=1, **given)
    assert_array_equal(fit.status, [0, 0, Status.NONFINITE])
    for i in (0, 1):
        assert_as_scipy(
            fit, i, by_scipy(decay, T, y[i], P0, sigma[i] ** -2, absolute_sigma=is_absolute)
        )


@pytest.mark.parametrize("unit", [1, 1e-60])
def test_absolute_errors_with_no_residual(unit):
    def model(t, height, rate):
        return decay(t, height, rate, 0)

    t, y = T[[0, 9]], np.array([9.0, 3])
    expected = by_scipy(model, t, y, [9, 1], np.full(2, 100), absolute_sigma=True)[1]
    for given in ({"sigma": 0.1 * unit}, {"weights": np.full(2, 100 / unit**2)}):
        fit = gpulls.curve_fit(model, t, y * unit, [9 * unit, 1], absolute_sigma=True, **given)
        assert_allclose(fit.stderr / [unit, 1], np.sqrt(np.diag(expected)), 1e-5)


@pytest.mark.parametrize("loss", LOSSES)
def test_absolute_errors_match_the_spread(rng, loss):
    y = decay(t := np.linspace(0, 4, 100), 3, 1.5, 0) + 0.02 * normal(rng, (500, 100))
    fit = gpulls.curve_fit(decay, t, y, P0, loss=loss, sigma=0.02, absolute_sigma=True, axis=1)
    assert_allclose(fit.stderr.mean(axis=0), fit.params.std(axis=0), 0.1)


def start_of(model, p0=None, **given):
    """The parameters with which the model is first called, but for stand-ins."""
    seen = []
    watched = functools.wraps(model)(lambda t, *p, **k: seen.append(p) or model(t, *p, **k))
    gpulls.curve_fit(watched, T, T, p0, maxiter=1, **given)
    return next(p for p in seen if isinstance(p[0], float))


def test_starts_that_are_left_out():
    def shape(t, height=2.0, rate=3, level=None):
        return decay(t, height, rate, level or 0)

    assert start_of(decay) == start_of(shape) == (1, 1, 1)
    assert start_of(decay, bounds=([2, -np.inf, 4], [np.inf, -2, 8])) == (3, -3, 6)
    assert start_of(decay, {"level": 5, "height": 4}) == (4, 1, 5)
    assert start_of(shape, {"height": 4}) == (4, 3, None)
    assert start_of(shape, [4]) == (4,)


def test_an_earlier_result_as_a_start(rng):
    y = decays(rng, 3, 3)
    first = gpulls.curve_fit(decay, T, y, P0, axis=-1)
    again = gpulls.curve_fit(decay, T, np.moveaxis(y, -1, 0), first, axis=0)
    assert again.iterations.max() <= 1
    assert_allclose(np.moveaxis(again.params, 0, -1), first.params, 0, 1e-7)
    richer = gpulls.curve_fit(
        lambda t, slope, rate, level, height: decay(t, height, rate, level) + slope * 0,
        T,
        y,
        first,
        axis=-1,
    )
    assert_allclose(richer.params[..., [3, 1, 2]], first.params, 0, 1e-7)
    with pytest.warns(gpulls.LabelWarning, match="parameters on its first axis"):
        gpulls.curve_fit(decay, T, y, first.params, axis=-1, maxiter=1)
    assert gpulls.curve_fit(decay, T, y[0, :2], first.params[0, :2], axis=-1).iterations.max() <= 1


def test_an_earlier_result_keeps_its_labels(rng):
    table = pd.DataFrame(decays(rng, 3).T, columns=list("abc"))
    first = gpulls.curve_fit(decay, T, table, P0, axis=0)
    with pytest.warns(gpulls.LabelWarning, match="paired by position"):
        gpulls.curve_fit(decay, T, table[list("cab")], first, axis=0)
    long = table.assign(t=T).melt("t")
    first, rest = gpulls.curve_fit(decay, long.t, long.value, P0, groups=long.variable), long[30:]
    assert (
        gpulls.curve_fit(decay, rest.t, rest.value, first, groups=rest.variable).iterations.max()
        <= 1
    )


@pytest.mark.parametrize(
    "bounds",
    [
        {"rate": (0.2, 1.2), "height": (None, 9)},
        ({"rate": 0.2}, {"rate": 1.2, "height": 9}),
        [(-9, 0.2, -9), (9, 1.2, 9)],
        np.array([(-9, 0.2, -9), (9, 1.2, 9)]),
        scipy.optimize.Bounds([-9, 0.2, -9], [9, 1.2, 9]),
    ],
)
def test_bounds_in_each_form(bounds):
    y = decay(T, 3, 1.5, 0)
    expected = by_scipy(decay, T, y, P0, bounds=([-9, 0.2, -9], [9, 1.2, 9]))
    assert_as_scipy(gpulls.curve_fit(decay, T, y, P0, bounds=bounds), ..., expected)


@pytest.mark.parametrize(
    "model",
    [
        decay,
        lambda t, height, rate, level, /: decay(t, height, float(rate), level),
        lambda t, rate, *p: decay(t, p[0], rate, p[1]),
        lambda t, *p, rate, form="none": decay(t, p[0], rate, p[1]),
        lambda t, height, level, **more: decay(t, height, more["rate"], level),
    ],
)
def test_a_constant_for_each_series(rng, model):
    y, rates = decays(rng, 2, 3), rng.uniform(1, 2, (2, 3))
    rates[0, 0] = np.nan
    fit = gpulls.curve_fit(model, T, np.moveaxis(y, -1, 1), [2, 0], args={"rate": rates}, axis=1)
    assert_array_equal(fit.status.ravel(), [Status.NONFINITE] + [0] * 5)
    expected = sm.OLS(y[1, 2], np.c_[np.exp(-rates[1, 2] * T), T**0]).fit()
    assert_allclose(fit.params[1, :, 2], expected.params, 1e-6)
    assert_allclose(fit.stderr[1, :, 2], expected.bse, 1e-6)
    assert_allclose(fit.predict(T)[1, :, 2], expected.fittedvalues, 1e-6)
    limits = expected.get_prediction().conf_int(obs=True)
    assert_allclose(fit.predict_interval(T)[1, :, 2], limits, 1e-5)


def test_plain_constants_reach_the_model_as_they_are():
    def model(t, terms, height, kind, rate):
        return height * sum(getattr(np, kind)(rate * k * t) for k in range(terms))

    given = {"args": {"kind": "cos", "terms": 3}, "bounds": {"rate": (0, 2)}}
    fit = gpulls.curve_fit(model, T, model(T, 3, 2, "cos", 1.1), {"rate": 1}, **given)
    assert_allclose(fit.to_frame()[["params_height", "params_rate"]], [[2, 1.1]])


@pytest.mark.parametrize("is_lazy", [False, True])
def test_constants_and_sigma_are_matched_by_their_dimensions(rng, is_lazy, is_traced):
    rates = xr.DataArray(rng.uniform(1, 2, (3, 3)), dims=("x", "z"))
    t = xr.DataArray(T, dims="time")
    y = decay(t, 3, rates, 1).transpose("z", "time", "x")
    given = {"args": {"rate": rates}, "sigma": 1 + t, "dim": "time"}
    fit = gpulls.curve_fit(decay, t, y.chunk(x=2) if is_lazy else y, **given)
    assert_allclose(fit.params.sel(coefficient="height"), 3)
    xr.testing.assert_allclose(fit.predict(t), y)
    assert fit.predict_interval(t).dims == (*y.dims, "bound")
    assert fit.route == ("kernel" if is_traced else "arrays")
    stored = pickle.loads(pickle.dumps(fit.compute()))
    xr.testing.assert_allclose(stored.predict_interval(t), fit.predict_interval(t))


def test_groups_with_constants_sigma_and_a_design(rng):
    def model(a, u, v, shift):
        return np.exp(a @ [u, v]) + shift

    keys, a = rng.choice(list("abc"), 90), rng.random((90, 2))
    shifts, sigma = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0}), rng.uniform(0.01, 0.02, 90)
    y = model(a, 1, -1, shifts[keys].values) + sigma * normal(rng, 90)
    fit = gpulls.curve_fit(model, a, y, args={"shift": shifts}, sigma=sigma, groups=keys)
    own = keys == "b"
    expected = scipy.optimize.curve_fit(
        lambda a, u, v: model(a, u, v, 2), a[own], y[own], [1, 1], sigma[own], **TIGHT
    )
    assert_as_scipy(fit, 1, expected)
    assert_allclose(fit.predict(a, groups=keys)[own], model(a[own], *fit.params[1], 2))
    assert fit.predict_interval(a, groups=keys).shape == (90, 2)


@pytest.mark.parametrize("loss", [*LOSSES, "poisson"])
def test_the_best_of_several_starts_is_kept(lib, rng, loss):
    def wave(t, height, speed, level):
        return height * np.sin(speed * t) + level

    speeds = rng.uniform(1, 8, (12, 1))
    y = wave(T, 30, speeds, 50) + normal(rng, (12, 30))
    starts = {"speed": np.arange(1, 9, 0.5), "height": [10, 40]}
    fit = lib.curve_fit(wave, T, y, {"level": 50}, starts=starts, loss=loss, axis=1)
    assert_array_equal(fit.status, 0)
    assert_allclose(np.abs(fit.params[:, 1:2]), speeds, 0, 0.02)


def test_progress_with_several_starts(rng):
    seen = []
    with gpulls.options(progress=lambda done, total: seen.append(done)):
        gpulls.curve_fit(decay, T, decays(rng, 7), starts={"rate": [0.1, 1, 5]}, axis=1)
    assert seen == sorted(seen)
    assert seen[-1] == 7


@pytest.mark.parametrize("loss", [*LOSSES, "poisson"])
def test_a_tolerance_is_in_standard_errors(rng, loss):
    y = rng.poisson(decay(T, 60, 1.5, 10), (200, 30))
    fits = [
        gpulls.curve_fit(decay, T, y, [30, 1, 5], loss=loss, tol=x, axis=1) for x in (None, 0.01)
    ]
    assert np.quantile(np.abs(fits[1].params - fits[0].params) / fits[0].stderr, 0.98) < 0.03
    assert fits[1].iterations.mean() < fits[0].iterations.mean() - 1


@pytest.mark.parametrize(
    "t", [tuple(MESH), MESH, tuple(np.ogrid[:6, :7]), np.moveaxis(MESH, 0, -1)]
)
@pytest.mark.parametrize("wrap", [np.asarray, np.ma.masked_invalid, da.from_array])
def test_a_stack_of_images(rng, t, wrap):
    def model(at, *params):
        return spot(np.moveaxis(at, -1, 0) if np.shape(at)[-1] == 2 else at, *params)

    images = spot(MESH, 9, *rng.uniform(2, 4, (2, 3, 1, 1)), 1) + 0.1 * normal(rng, (3, 6, 7))
    images[1, 2, 2], sigma = np.nan, rng.uniform(1, 2, (6, 7))
    given = {"sigma": sigma, "nan_policy": "propagate" if wrap is np.ma.masked_invalid else "omit"}
    fit = gpulls.curve_fit(model, t, wrap(images), [5, 3, 3, 0], axis=(1, 2), **given).compute()
    expected = by_scipy(
        spot, MESH.reshape(2, -1), images[1].ravel(), [5, 3, 3, 0], sigma.ravel() ** -2
    )
    assert_as_scipy(fit, 1, expected)
    assert_allclose(fit.predict(t)[1], spot(MESH, *fit.params[1]))
    assert fit.predict_interval(t).shape == (3, 6, 7, 2)


def test_images_on_the_first_axes_with_coordinates_of_their_own(rng):
    def blurred(at, *params):
        return scipy.ndimage.gaussian_filter(spot(at, *params), 0.5)

    at = MESH[..., None] + np.arange(4.0) / 4
    images = np.stack([blurred(at[..., i], 9, 3, 3, 1) for i in range(4)], axis=-1)
    fit = gpulls.curve_fit(blurred, tuple(at), images, [5, 2.5, 3, 0], axis=(0, 1))
    assert_allclose(fit.params.T, [[9, 3, 3, 1]] * 4)
    assert_allclose(fit.predict(tuple(MESH[:, :3]))[..., 2], blurred(MESH[:, :3], 9, 3, 3, 1))


def test_named_images():
    x, z = xr.DataArray(np.arange(6.0), dims="x"), xr.DataArray(np.arange(7.0), dims="z")
    heights = xr.DataArray([4.0, 9], {"frame": ["a", "b"]})
    images = spot((x, z), heights, 3, 3, 1).transpose("frame", "x", "z")
    fit = gpulls.curve_fit(spot, (x, z), images, [5, 2.5, 3, 0], weights=1 + z + x, axis=(1, 2))
    assert_allclose(fit.to_frame().loc[["a", "b"], "params_height"], heights)


@pytest.mark.parametrize("dtype", ["c16", "c8"])
def test_complex_data(any_lib, rng, dtype):
    def impedance(w, series, parallel, time):
        return series + parallel / (1 + 1j * w * time)

    def parts(w, *params):
        return np.r_[impedance(T, *params).real, impedance(T, *params).imag]

    z = (impedance(T, 1, 3, 2) + 0.01 * normal(rng, (3, 30), "c16")).astype(dtype)
    z[0, 4], weights = np.nan, rng.uniform(1, 2, 30)
    fit = any_lib.curve_fit(impedance, T, z, [2, 2, 1], weights=weights, nan_policy="omit", axis=1)
    assert fit.params.dtype == fit.cov.dtype == fit.rss.dtype == z.real.dtype
    assert_array_equal(fit.n_obs, [29, 30, 30])
    params, cov = by_scipy(
        parts,
        np.r_[T, T],
        np.r_[z[1].real, z[1].imag].astype(float),
        [2, 2, 1],
        np.r_[weights, weights],
    )
    assert_allclose(fit.params[1], params, 1e-6)
    assert_allclose(fit.cov[1], cov, 1e-4)
    assert fit.predict(T).dtype == dtype
    assert_allclose(fit.predict(T)[1], impedance(T, *params), 1e-5)
    assert_allclose(fit.predict_interval(T).mean(axis=-1), fit.predict(T), 1e-5)


@pytest.mark.parametrize("level", [-1.5, 2, 18])
def test_counts_agree_with_a_glm(any_lib, rng, level):
    y, weights = rng.poisson(np.exp(level + T / 2), (3, 30)), rng.integers(0, 3, 30)
    given = {"loss": "poisson", "weights": weights, "axis": 1}
    fit = any_lib.curve_fit(lambda t, a, b: math.e ** (a + b * t), T, y, [level - 2, 0], **given)
    rows, poisson = np.repeat(np.arange(30), weights), sm.families.Poisson()
    expected = sm.GLM(y[2, rows], sm.add_constant(T[rows]), poisson).fit(tol=1e-9)
    assert_as_scipy(fit, 2, (expected.params, expected.cov_params()))
    assert_allclose(fit.rss[2], expected.deviance, 1e-5)


@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
@pytest.mark.parametrize("level", [0.5, 0.02])
def test_dim_spots_have_honest_intervals(rng, bounds, level):
    truths = np.c_[np.full(1000, 16.0), rng.uniform(2.5, 3.5, (1000, 2)), np.full(1000, level)]
    counts = rng.poisson(spot(MESH, *truths.T[..., None, None])).astype("u2")
    p0 = [counts.max(axis=(1, 2)), 3, 3, 0]
    fit = gpulls.curve_fit(
        spot, MESH, counts, p0, bounds=bounds, loss="poisson", axis=(1, 2)
    ).check()
    covered = np.mean(np.abs(fit.params - truths) < 1.96 * fit.stderr, axis=0)
    assert np.all((covered[:3] > 0.92) & (covered[:3] < 0.97))
    for params, deviance, y in zip(fit.params[:20], fit.rss, counts, strict=False):

        def misfit(p, y=y):
            return 2 * scipy.special.kl_div(y, np.maximum(spot(MESH, *p), 0)).sum()

        best = scipy.optimize.minimize(
            misfit, params.clip(1e-6), method="L-BFGS-B", bounds=[(1e-9, None)] * 4
        )
        assert_allclose(misfit(params), deviance, 1e-9)
        assert deviance < best.fun + 1e-5


def test_a_stray_count_in_a_far_tail_and_counts_that_are_bad(rng):
    t = np.linspace(-20, 20, 161)
    y = np.tile(rng.poisson(peak(t, 300, 0, 1)), (3, 1))
    y[0, 20], y[1, 20], y[2] = 1, -1, 0
    fit = gpulls.curve_fit(peak, t, y, [200, 0.5, 1.5], loss="poisson", axis=1)
    assert_array_equal(fit.status, [0, Status.INFEASIBLE, Status.RANK_DEFICIENT])
    centre = np.average(t, weights=y[0])  # the maximum likelihood has the moments of the counts
    assert_allclose(
        fit.params[0, 1:], [centre, np.average((t - centre) ** 2, weights=y[0]) ** 0.5], 0, 1e-7
    )


@pytest.mark.parametrize("kind", ["observation", "mean"])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_intervals_of_a_line_in_curved_parameters(any_lib, rng, kind, dtype):
    t, weights = 100 + T, rng.uniform(0.5, 2, 30)
    y = (8 + 3 * t + normal(rng, (2, 30))).astype(dtype)
    fit = any_lib.curve_fit(lambda t, a, b: a + b**3 * t, t, y, [1, 1], weights=weights, axis=1)
    line = sm.WLS(y[1].astype(float), sm.add_constant(t), weights).fit()
    expected = line.get_prediction([[1, 99], [1, 102]], weights=1).conf_int(kind != "mean", 0.1)
    assert_allclose(fit.predict_interval([99, 102], 0.9, kind=kind)[1], expected, 2e-7)
    assert fit.predict_interval(99.0).shape == (2, 2)


@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_intervals_cover(rng, loss):
    truth = decay(T, 60, 1.5, 20)
    y, new = (
        rng.poisson(truth, (2, 1000, 30))
        if loss == "poisson"
        else truth + normal(rng, (2, 1000, 30))
    )
    fit = gpulls.curve_fit(decay, T, y, [30, 1, 5], loss=loss, axis=1)
    for kind, x in (("mean", truth), ("observation", new)):
        limits = fit.predict_interval(T, kind=kind)
        assert 0.93 < np.mean((limits[..., 0] < x) & (x < limits[..., 1])) < 0.97


def test_a_value_that_depends_on_an_undetermined_parameter_has_no_interval(rng):
    y = decay(T, 3, 1.5, 0) + 0.01 * normal(rng, 30)
    fit = gpulls.curve_fit(lambda t, a, k, late: decay(t, a, k, late * (t > 5)), T, y)
    assert_array_equal(np.isnan(fit.predict_interval([1, 6])), [[False] * 2, [True] * 2])
