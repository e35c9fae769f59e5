"""`curve_fit` against SciPy, statsmodels and NIST, and on models that go wrong."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
import xarray as xr
from curves import LOSSES, P0, TIGHT, T, assert_as_scipy, by_scipy, decay, decay_jac, decays, peak
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._core.arrays import namespace
from gpulls._dispatch import memory
from gpulls._fits.nonlinear.tracing.stand_in import Traced

import nist
from helpers import normal, sliding, with_work_space

pytestmark = pytest.mark.usefixtures("is_traced")


@pytest.mark.parametrize("jac", [None, decay_jac])
def test_weights_gaps_and_own_points_agree_with_scipy(any_lib, rng, jac):
    t = np.sort(rng.uniform(0, 4, (2, 3, 30)))
    y, weights = decays(rng, 2, 3, t=t), rng.uniform(0.5, 2, (3, 30))[None]
    y[0, 1, 4:9], weights[0, 2, 3], t[1, 1, 7] = np.nan, 0, np.nan
    p0 = (rng.uniform(1, 3, (2, 1)), 1.0, np.zeros((2, 3)))
    given = {"weights": weights, "nan_policy": "omit", "axis": -1}
    fit = any_lib.curve_fit(decay, t, y, p0=p0, jac=jac, **given)
    assert_array_equal(fit.status, 0)
    assert_array_equal(fit.n_obs, [[30, 25, 29], [30, 29, 29]])
    y[1, 1, 7] = np.nan
    for i in np.ndindex(2, 3):
        assert_as_scipy(fit, i, by_scipy(decay, t[i], y[i], P0, weights[0, i[1]]))
    curves = decay(t, *np.moveaxis(fit.params, -1, 0)[..., None])
    assert_allclose(fit.predict(t), curves)
    assert_allclose(fit.rss, np.nansum(weights * (y - curves) ** 2, axis=-1), 1e-9)


@pytest.mark.skipif(not nist.NONLINEAR_FOLDER, reason="GPULLS_NIST_NONLINEAR_DIR is not set")
def test_nist(host_backend):
    digits = []
    for name, model in nist.MODELS.items():
        t, y, starts, certified, deviations = nist.load_nonlinear(name)
        fit = gpulls.curve_fit(model, t, np.c_[y, y], np.transpose(starts), axis=0)
        for params, stderr, status in zip(fit.params.T, fit.stderr.T, fit.status, strict=True):
            digits.append(nist.digits(params, certified))
            if digits[-1] >= 4:
                assert status == Status.OK, name
                # The residuals of Lanczos1 are 1e-13, and so have just three digits.
                assert nist.digits(stderr, deviations) > (2 if name == "Lanczos1" else 4), name
    assert len(digits) == 54
    assert np.sum(np.array(digits) >= 6) >= 50
    assert np.sum(np.array(digits) >= 4) >= 53


def test_a_spot_with_two_coordinates(rng):
    def spot(at, height, x0, y0, width):
        x, y = at
        return height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2))

    at = np.indices((7, 7), float).reshape(2, -1)
    images = spot(at, 9, *rng.uniform(2, 4, (2, 4, 1)), 1.2) + 0.1 * normal(rng, (4, 49))
    fit = gpulls.curve_fit(spot, tuple(at), images, [5, 3, 3, 1], axis=1)
    for i, image in enumerate(images):
        assert_as_scipy(fit, i, by_scipy(spot, at, image, [5, 3, 3, 1]))
    assert_allclose(fit.predict((3, 2)), spot((3, 2), *fit.params.T))


@pytest.mark.parametrize(
    ("of_y", "of_t", "start"),
    [
        (1e7, 1e7, [2e7, 1e-7, 0]),
        (1e7, 1e7, [0, 0, 0]),
        (1e-7, 1e-7, [0, 1e7, 0]),
        (1e-12, 1, [1, 1, 0]),
        (1e12, 1, [0, 1, 0]),
        (1e200, 1, [1e200, 1, 1e200]),
        (1e-200, 1, [1e-200, 1, 1e-200]),
    ],
)
def test_units_do_not_matter(rng, of_y, of_t, start):
    y, units = decays(rng, 4), np.array([of_y, 1 / of_t, of_y])
    start[1] = start[1] or 0.1 / of_t  # with no rate, the height and the level are one parameter
    fit = gpulls.curve_fit(decay, T * of_t, y * of_y, start, axis=1)
    assert_array_equal(fit.status, 0)
    for i, series in enumerate(y):
        params, cov = by_scipy(decay, T, series, P0)
        assert_allclose(fit.params[i] / units, params, 0, 1e-6)
        assert_allclose(fit.stderr[i] / units, np.sqrt(np.diag(cov)), 1e-4)


def test_a_rate_that_starts_at_zero_and_a_peak_far_from_zero(rng):
    y = decay(T, 3, 1.5, 0)
    fit = gpulls.curve_fit(lambda t, a, k: decay(t, a, k, 0), T * 1e7, y * 1e7, [0, 0])
    assert_allclose(fit.params, [3e7, 1.5e-7], 1e-12)
    y = peak(T, 3, 2, 0.5) + 0.05 * normal(rng, 30)
    far = gpulls.curve_fit(peak, T + 1e9, y, [2, 1e9 + 1.8, 1]).check()
    assert_allclose(far.params - [0, 1e9, 0], by_scipy(peak, T, y, [2, 1.8, 1])[0], 1e-6)


def test_single_precision(rng):
    y = decays(rng, 5).astype("f4")
    fit = gpulls.curve_fit(decay, T, y, P0, axis=1)
    assert fit.params.dtype == fit.cov.dtype == fit.rss.dtype == fit.predict(T).dtype == "f4"
    expected = np.array([by_scipy(decay, T, series.astype(float), P0)[0] for series in y])
    assert_allclose(fit.params, expected, 0, 1e-6)
    narrow = gpulls.curve_fit(lambda *x: decay(*x).astype("f4"), T, y, P0, axis=1)
    assert_array_equal(narrow.status, 0)
    assert np.all(np.abs(narrow.params - expected) < 0.02 * fit.stderr)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_model_is_never_called_outside_the_bounds(lib, rng, loss):
    lower, upper = np.array([2.5, 0, -0.3]), np.array([3.5, 1.5, -0.3 + 1e-9])

    def watched(t, *params):
        for x, low, high in zip(params, lower, upper, strict=True):
            if not isinstance(x, Traced):  # which has no value
                were_inside.append(bool(namespace(x).all((x >= float(low)) & (x <= float(high)))))
        return decay(t, *params)

    were_inside = []
    y = decays(rng, 6) * 0.5 + decay(T, 1.5, 1.5, -0.15)
    fit = lib.curve_fit(watched, T, y, P0, bounds=(lower, upper), loss=loss, axis=1)
    assert np.all((fit.params >= lower) & (fit.params <= upper))
    assert np.all(np.isin(fit.params[:, 2], (lower[2], upper[2])))
    fit.predict_interval(T)
    assert set(were_inside) == {True}


def test_bounds_agree_with_scipy(lib, rng):
    y, upper = decays(rng, 12), rng.uniform(1.2, 1.8, 12)
    fit = lib.curve_fit(decay, T, y, P0, bounds=(-0.5, (3.0, upper, np.inf)), axis=1)
    assert_array_equal(fit.status, 0)
    for i, series in enumerate(y):
        assert_as_scipy(
            fit, i, by_scipy(decay, T, series, P0, bounds=(-0.5, [3, upper[i], np.inf]))
        )
    assert np.sum(fit.params[:, 1] == upper) > 2
    shaped = np.c_[np.full(12, 3), upper, np.full(12, np.inf)].T
    assert_allclose(
        lib.curve_fit(decay, T, y.T, P0, bounds=(-0.5, shaped), axis=0).params.T, fit.params
    )


def test_equal_bounds_fix_a_parameter(lib, rng):
    y = decays(rng, 2)
    fit = lib.curve_fit(decay, T, y, P0, bounds=([0, 1.5, -9], [9, 1.5, 9]), axis=1)
    expected = sm.OLS(y[1], np.c_[np.exp(-1.5 * T), np.ones(30)]).fit()
    assert_array_equal(fit.status, 0)
    assert_allclose(fit.params[1], np.insert(expected.params, 1, 1.5), 1e-7)
    assert_allclose(fit.stderr[1], np.insert(expected.bse, 1, 0), 1e-6)


def curved_line(t, a, b):
    """A line, in parameters that are not linear."""
    return a**3 + b * a * t


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_m_estimates_agree_with_statsmodels(any_lib, rng, loss):
    y = 8 + 3 * T + 0.1 * rng.standard_t(2, (3, 30))
    y[0, 5] = np.nan
    fit = any_lib.curve_fit(curved_line, T, y, [1, 1], loss=loss, nan_policy="omit", axis=1)
    norm = sm.robust.norms.HuberT() if loss == "huber" else sm.robust.norms.TukeyBiweight()
    for (a, b), cov, series in zip(fit.params, fit.cov, y, strict=True):
        model = sm.RLM(series, sm.add_constant(T), norm, missing="drop")
        expected, change = model.fit(tol=1e-13, maxiter=999), np.array([[3 * a * a, 0], [b, a]])
        assert_allclose([a**3, a * b], expected.params, 1e-7)
        assert_allclose(change @ cov @ change.T, expected.bcov_scaled, 1e-4)


def test_least_deviations_reach_the_linear_programme(any_lib, rng):
    y, weights = 8 + 3 * T + 0.1 * rng.standard_t(2, (3, 30)), rng.uniform(0.5, 2, 30)
    weights[4] = 0
    fit = any_lib.curve_fit(curved_line, T, y, [1, 1], loss="l1", weights=weights, axis=1)
    assert_array_equal(fit.status, 0)
    costs, rows = np.r_[0, 0, np.tile(weights**0.5, 2)], np.c_[T**0, T, np.eye(30), -np.eye(30)]
    for (a, b), series in zip(fit.params, y, strict=True):
        assert_allclose(
            [a**3, a * b], scipy.optimize.linprog(costs, None, None, rows, series).x[:2]
        )


def test_no_nearby_point_has_smaller_deviations(rng):
    y = decays(rng, 40) + 3 * (rng.random((40, 30)) < 0.1)
    fit = gpulls.curve_fit(decay, T, y, P0, loss="l1", axis=1)
    assert_array_equal(fit.status, 0)
    nudges = normal(rng, (200, 40, 3)) * 10 ** rng.uniform(-6, -2, (200, 40, 1))
    params = np.moveaxis(fit.params + np.r_[np.zeros((1, 40, 3)), nudges], -1, 0)[..., None]
    losses = np.abs(y - decay(T, *params)).sum(axis=-1)
    assert np.all(losses[0] <= losses.min(axis=0) + 1e-10)


@pytest.mark.parametrize("loss", LOSSES)
def test_standard_errors_match_the_spread_of_the_fits(rng, loss):
    t = np.linspace(0, 4, 120)
    y = decay(t, 3, 1.5, 0.5) + 0.02 * rng.standard_t(5, (500, 120))
    fit = gpulls.curve_fit(decay, t, y, P0, loss=loss, axis=1).check()
    # 500 fits know their spread to 3%.
    assert_allclose(np.mean(fit.stderr, axis=0), np.std(fit.params, axis=0), 0.15)


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_a_robust_fit_is_exact_beside_an_outlier(loss):
    y = decay(T, 3, 1.5, 0.5) + 50 * (np.arange(30) == 7)
    fit = gpulls.curve_fit(decay, T, y, P0, loss=loss)
    assert fit.status == Status.OK
    assert_allclose(fit.params, [3, 1.5, 0.5], 1e-10)


@pytest.mark.parametrize("loss", LOSSES)
def test_trouble_stays_with_its_problem(lib, rng, loss):
    y, weights = decays(rng, 10), np.ones((10, 30))
    rate, upper = np.ones(10), np.full(10, np.inf)
    y[1, 3], weights[2], weights[3, 0], rate[4], rate[5] = np.nan, 0, -1, np.nan, -1e4
    upper[6], y[7], y[8], weights[9, 2:] = -20, 0, 2.5, 0
    given = {"bounds": ((-10.0, -np.inf, -10.0), (upper, np.inf, np.inf)), "weights": weights}
    fit = lib.curve_fit(decay, T, y, p0=(2.0, rate, 0.0), loss=loss, axis=1, **given)
    expected = "OK NONFINITE NO_DATA NEGATIVE_WEIGHT NONFINITE NONFINITE INFEASIBLE"
    assert [Status(x).name for x in fit.status] == expected.split() + ["RANK_DEFICIENT"] * 3
    assert np.isnan(fit.params[1:7]).all()
    assert np.isnan(fit.stderr[[*range(1, 7), 9]]).all()
    assert np.isnan(fit.stderr[7:9, 1]).all()  # the rate of a height of 0
    assert np.isnan(fit.predict(T)[1:7]).all()
    assert_allclose(fit.predict(T)[7:9], y[7:9], 0, 1e-12)
    assert_allclose(fit.params[0], gpulls.curve_fit(decay, T, y[0], P0, loss=loss).params, 1e-6)


@pytest.mark.parametrize(
    ("model", "determined"),
    [
        (lambda t, a, b, k: a * b * np.exp(-k * t), {2: 1}),
        (lambda t, a, b, k: a * np.exp(-(k + b) * t), {0: 0}),
        (lambda t, a, b, k: a * np.exp(-k * t), {0: 0, 2: 1}),
        (lambda t, a, b, k: a * np.exp(-k * t) * (t > b - 5), {0: 0, 2: 1}),
    ],
)
def test_parameters_that_the_data_do_not_determine(rng, model, determined):
    """The others have the errors that they have in the model with no redundancy."""
    y = decay(T, 3, 1.5, 0) + 0.05 * normal(rng, (20, 30))
    fit = gpulls.curve_fit(model, T, y, [1, 2, 1], axis=1)
    assert_array_equal(fit.status, Status.RANK_DEFICIENT)
    best, cov = by_scipy(lambda t, a, k: decay(t, a, k, 0), T, y[0], [3, 1])
    assert_allclose(fit.predict(T)[0], decay(T, *best, 0), 0, 1e-5)
    expected = np.full((3, 3), np.nan)
    expected[np.ix_([*determined], [*determined])] = cov[np.ix_(*[[*determined.values()]] * 2)]
    assert_allclose(fit.cov[0], expected, 1e-4)
    assert_array_equal(np.isnan(fit.stderr), np.tile(np.isnan(np.diag(expected)), (20, 1)))


def test_a_step_that_is_not_finite_is_shortened():
    def model(t, square, rate):
        return np.sqrt(square) * np.exp(-rate * t)

    fit = gpulls.curve_fit(model, T, np.tile(model(T, 1e-4, 2), (2, 1)), [[9, 0], 1], axis=1)
    assert_allclose(fit.check().params, [[1e-4, 2]] * 2, 1e-9)
    fit = gpulls.curve_fit(lambda t, k: np.exp(k * t), T, np.exp(9 * T), [0.1])
    assert_allclose(fit.check().params, [9])


@pytest.mark.parametrize("loss", LOSSES)
def test_running_out_of_steps_keeps_the_last_iterate(rng, loss):
    y = decays(rng, 3)
    fit = gpulls.curve_fit(decay, T, y, P0, maxiter=1, loss=loss, axis=1)
    assert_array_equal(fit.status, Status.NOT_CONVERGED)
    assert_array_equal(fit.iterations, 1)
    assert_allclose(fit.rss, np.sum((y - fit.predict(T)) ** 2, axis=1))
    assert np.all(fit.rss < np.sum((y - decay(T, *P0)) ** 2, axis=1))
    with pytest.raises(gpulls.LinAlgError, match=r"3 NOT_CONVERGED.*raise maxiter"):
        fit.check()


@pytest.mark.parametrize("loss", LOSSES)
def test_a_stall_away_from_a_minimum_is_never_ok(rng, loss, is_traced):
    y = decays(rng, 4)
    uphill = gpulls.curve_fit(
        decay, T, y, P0, jac=lambda *x: [-each for each in decay_jac(*x)], loss=loss, axis=1
    )
    has_own_slopes = is_traced and loss in ("linear", "huber")
    assert_array_equal(uphill.status, Status.OK if has_own_slopes else Status.NOT_CONVERGED)
    assert gpulls.curve_fit(peak, T, y, [1, 500, 1], loss=loss, axis=1).status.all()
    walled = gpulls.curve_fit(
        lambda t, a: np.where(a < 1, a, np.nan) + 0 * t, T, y + 9, [0.5], loss=loss, axis=1
    )
    assert_array_equal(walled.status, Status.NOT_CONVERGED)


def test_every_fit_of_noise_that_is_ok_is_a_minimum(rng):
    y = normal(rng, (60, 30))
    fit = gpulls.curve_fit(peak, T, y, [1, 2, 1], maxiter=100, axis=1)
    is_ok = fit.status == Status.OK
    assert np.sum(is_ok) > 20
    for params, rss, series in zip(fit.params[is_ok], fit.rss[is_ok], y[is_ok], strict=True):
        best = scipy.optimize.least_squares(lambda p, y=series: peak(T, *p) - y, params, **TIGHT)
        assert rss < 2 * best.cost * (1 + 1e-6)


def test_chunks_and_threads_change_nothing(rng, monkeypatch):
    y, rates = decays(rng, 5, 7), rng.uniform(0.5, 2, (5, 7))
    whole = gpulls.curve_fit(decay, T, y, [2, rates, 0], axis=-1)
    monkeypatch.setattr(memory, "PORTABLE_HOST_BYTES", 4000)
    monkeypatch.setattr(memory, "KERNEL_COPY_BYTES", 1000)
    seen = []
    with gpulls.options(threads=2, progress=lambda done, total: seen.append((done, total))):
        cut = gpulls.curve_fit(decay, T, np.moveaxis(y, -1, 1), [2, rates, 0], axis=1)
    assert_allclose(np.moveaxis(cut.params, 1, -1), whole.params, 0, 1e-7)
    assert_allclose(cut.cov, whole.cov, 1e-4, 1e-9)
    assert len(seen) > 2
    assert seen[-1] == (35, 35)


def test_memory_is_bounded(rng):
    y = sliding(rng, 60_000, (200,), "f4")  # 96 MB in double precision
    with gpulls.options(threads=1):
        fit, held = with_work_space(
            lambda: gpulls.curve_fit(lambda t, a: a + 0 * t, np.arange(200), y, [1], axis=1)
        )
    assert held < 40e6
    assert_allclose(fit.params[-1], y[-1].mean(dtype=float), 1e-6)


@pytest.mark.parametrize("shape", [(0, 30), (3, 0)])
def test_empty_data(shape):
    fit = gpulls.curve_fit(decay, T[: shape[1]], np.zeros(shape), P0, axis=1)
    assert fit.cov.shape == (shape[0], 3, 3)
    assert fit.predict([]).shape == (shape[0], 0)
    assert_array_equal(fit.status, Status.NO_DATA)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_named_dimensions(rng, is_lazy):
    y = xr.DataArray(decays(rng, 2, 3), {"x": [5, 6], "z": [1, 2, 3], "time": T}).transpose()
    rate = xr.DataArray([0.9, 1.1], {"x": [5, 6]})
    given = y.chunk(x=1, z=2) if is_lazy else y
    fit = gpulls.curve_fit(
        decay, y.time, given, [2, rate, 0], bounds=(-9, [9, 9 * rate, 9]), dim="time"
    )
    assert isinstance(fit.params.data, da.Array) == is_lazy
    expected = y.curvefit(
        "time", decay, p0=dict(zip(fit.params.coefficient.values, P0, strict=True))
    )
    coef = expected.curvefit_coefficients.rename(param="coefficient")
    xr.testing.assert_allclose(fit.params, coef.transpose(*fit.params.dims), atol=1e-4)
    assert_allclose(fit.cov, expected.curvefit_covariance.transpose("z", "x", ...), 1e-2, 1e-6)
    assert fit.predict(y.time).dims == y.dims
    again = gpulls.curve_fit(decay, y.time, y, fit.params.compute(), dim="time")
    assert again.iterations.max() <= 1


def test_groups_of_a_table(rng):
    keys, t = rng.choice(list("abc"), 120, p=[0.2, 0.3, 0.5]), rng.uniform(0, 4, 120)
    y = decay(t, 3, np.where(keys == "a", 1, 2), 0) + 0.05 * normal(rng, 120)
    table = pd.DataFrame({"key": keys, "t": t, "y": y})
    fit = gpulls.curve_fit(decay, table.t, table.y, [2, [1, 2, 2], 0], groups=table.key)
    for i, key in enumerate("abc"):
        assert_as_scipy(fit, i, by_scipy(decay, t[keys == key], y[keys == key], P0))
    assert_array_equal(fit.to_frame().loc[:, "params_rate"], fit.params[:, 1])
    own = fit.params[np.searchsorted(fit.groups, keys)]
    assert_allclose(fit.predict(table.t, groups=table.key), decay(t, *own.T))


def test_times_are_days():
    elapsed = np.arange(30) * np.timedelta64(6, "h")
    fit = gpulls.curve_fit(decay, elapsed, decay(np.arange(30) / 4, 3, 0.5, 1), P0)
    assert_allclose(fit.params, [3, 0.5, 1])
    assert_allclose(fit.predict(np.timedelta64(2, "D")), decay(2, 3, 0.5, 1))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"f": None}, TypeError, "f must be a function"),
        ({"jac": "auto"}, TypeError, "jac must be a function"),
        ({"jac": lambda t, a, k, c: [t, t]}, ValueError, "a list of 3 derivatives"),
        ({"p0": "1"}, TypeError, "p0 must be a list"),
        ({"p0": []}, ValueError, "p0 is empty"),
        ({"p0": [1, [1, 2, 3], 0]}, ValueError, r"p0\[1\] of shape \(3,\)"),
        ({"bounds": ([0, 0], 1)}, ValueError, r"bounds\[0\] has 2 entries"),
        ({"loss": "cauchy"}, ValueError, "loss must be one of"),
        ({"maxiter": 0}, ValueError, "maxiter must be at least 1"),
        ({"tol": -1}, ValueError, "tol must be finite and at least 0"),
        ({"absolute_sigma": "yes"}, TypeError, "absolute_sigma must be True or False"),
        ({"sigma": np.eye(30)}, ValueError, r"sigma of shape \(30, 30\)"),
        ({"sigma": T + 1j}, TypeError, "sigma must be real"),
        ({"args": (1,)}, TypeError, "args must be a dict"),
        ({"args": {"tau": 1}}, ValueError, "args has 'tau'"),
        ({"args": {"level": T}, "p0": [1, 1]}, ValueError, r"args\[0\] of shape \(30,\)"),
        ({"bounds": {"tau": (0, 1)}}, ValueError, "bounds has 'tau'"),
        ({"starts": [1, 2]}, TypeError, "starts must be a dict"),
        ({"starts": {"rate": []}}, ValueError, "must be a list of finite numbers"),
        ({"starts": {"rate": [np.nan]}}, ValueError, "must be a list of finite numbers"),
        ({"p0": gpulls.lstsq([[1]], [1])}, TypeError, "p0 must be a result of curve_fit"),
        ({"axis": (0, 1), "groups": [0, 1]}, TypeError, "several axes do not go with"),
        ({"axis": (0, 1)}, ValueError, r"t of shape \(30,\) must have the shape of one series"),
        ({"t": np.r_[np.nan, T[1:]], "nan_policy": "raise"}, ValueError, "t holds NaN"),
    ],
)
def test_misuse(change, error, message):
    with pytest.raises(error, match=message):
        gpulls.curve_fit(
            **{"f": decay, "t": T, "y": np.ones((2, 30)), "p0": P0, "axis": 1} | change
        )


def test_a_model_sees_each_group_alone_and_at_its_own_length(host_backend):
    def peak(t, area, centre, width):
        curve = np.exp(-(((t - centre) / width) ** 2))
        return area * curve / np.sum(curve, axis=-1, keepdims=True)

    sizes = [10, 14, 13, 10]
    points, keys = [np.linspace(0, 2, size) for size in sizes], np.repeat(np.arange(4), sizes)
    t, y = np.concatenate(points), np.concatenate([peak(x, 5, 1, 0.6) for x in points])
    fit = gpulls.curve_fit(peak, t, y, [1, 0.9, 1], groups=keys)
    assert_allclose(fit.params, [[5, 1, 0.6]] * 4, rtol=1e-7)
    assert_allclose(fit.predict(t, groups=keys), y, rtol=1e-7)


@pytest.mark.parametrize("offset", [2.46e6, 1e8, 1.7e9])
def test_differences_that_an_offset_blurs_give_no_false_minimum(rng, offset):
    t = np.arange(30.0) // 2
    y = 3 + 1.5 * t + rng.normal(size=(200, 30))
    fit = gpulls.curve_fit(lambda t, a, b: a + b * t, t + offset, y, [1, 1], axis=1, maxiter=60)
    errors = np.abs(fit.params[:, 1] - np.polyfit(t, y.T, 1)[0])
    assert (errors[fit.status == Status.OK] < 0.005).all()  # an eighth of the standard error
    assert offset > 1e7 or (fit.status == Status.OK).any()
