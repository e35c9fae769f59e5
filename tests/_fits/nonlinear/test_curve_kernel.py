"""The kernel of `curve_fit` against the portable code, which defines it, and against SciPy."""

import pickle

import numpy as np
import pytest
from curves import P0, T, assert_as_scipy, by_scipy, decay, decays, peak
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._fits.nonlinear import curve_fit as public
from gpulls._kernels.cpu import backend as cpu

import nist
from helpers import normal

FIELDS = "params", "stderr", "cov", "rss", "n_obs", "iterations", "status"


@pytest.fixture
def left(monkeypatch):
    """The number of series in each chunk that the portable code has fitted."""
    counts, fit_chunk = [], public.fit_chunk

    def counted(chunk, **options):
        counts.append(chunk.y.shape[0])
        return fit_chunk(chunk, **options)

    monkeypatch.setattr(public, "fit_chunk", counted)
    return counts


def portable(*arguments, **keywords):
    with gpulls.options(backend="portable", device="cpu"):
        return gpulls.curve_fit(*arguments, **keywords)


def assert_alike(fit, expected, share=1e-4):
    assert fit.route == "kernel"
    assert_array_equal(fit.status, expected.status)
    assert_array_equal(fit.n_obs, expected.n_obs)
    assert_array_equal(np.isnan(fit.params), np.isnan(expected.params))
    assert not np.any(np.abs(fit.params - expected.params) > share * expected.stderr)
    assert_allclose(fit.stderr, expected.stderr, 10 * share)
    assert_allclose(fit.cov, expected.cov, 10 * share, share * np.nanmax(expected.cov))
    assert_allclose(fit.rss, expected.rss, share)


def troubled(rng, count):
    """Counts, with gaps and bad data."""
    y = rng.poisson(100 * decays(rng, count, noise=0) + 150).astype(float)
    y[rng.random(y.shape) < 0.1], y[1], y[2, 3] = np.nan, np.nan, np.inf
    weights = rng.uniform(0.5, 2, y.shape)
    weights[3, 5], y[3, 5], weights[4, :9] = -1, 1, 0
    return y, {"weights": weights, "nan_policy": "omit", "axis": 1}


@pytest.mark.parametrize("loss", ["linear", "huber", "poisson"])
def test_the_whole_contract(backend, rng, left, loss):
    y, given = troubled(rng, 40)
    upper, p0 = np.tile([300, 1.6, np.inf], (40, 1)), [np.full(40, 200.0), 1, 100]
    upper[5, 1], upper[6, 2], p0[0][7] = -1, 0, np.nan  # no room, a fixed level, and no start
    given |= {"bounds": (0, upper), "loss": loss, "starts": {"rate": [0.3, 1.5]}}
    fit = gpulls.curve_fit(decay, T, y, p0, **given)
    if backend != "portable":
        assert not left
        assert_alike(fit, expected := portable(decay, T, y, p0, **given))
        assert_allclose(fit.predict_interval(T), expected.predict_interval(T), 1e-5)
    failures = "NO_DATA", "NONFINITE", "NEGATIVE_WEIGHT", "OK", "INFEASIBLE", "OK", "NONFINITE"
    assert_array_equal(fit.status[1:8], [Status[x] for x in failures])
    assert (fit.params[6, 2], fit.stderr[6, 2]) == (0, 0)


def shifted(t, height, rate, level, delay):
    return decay(t[0] - delay, height, rate, level) * t[1]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_points_and_constants_for_each_series_on_any_grid(rng, left, dtype, absolute_sigma):
    t = np.sort(rng.uniform(0, 4, (30, 1, 5)), axis=0), 1 + T[:, None, None] / 9
    delay = rng.uniform(0, 0.2, (4, 1))
    y = (shifted(t, 300, 1.4, 50, delay) + 5 * normal(rng, (30, 4, 5))).astype(dtype)[:, ::-1]
    t[0][7, 0, 2] = np.nan
    given = {"args": {"delay": delay[::-1]}, "sigma": 4 + T, "absolute_sigma": absolute_sigma}
    given |= {"nan_policy": "omit", "axis": 0}
    fit = gpulls.curve_fit(shifted, t, y, **given)
    assert not left
    assert_alike(fit, expected := portable(shifted, t, y, **given), 1e-3)
    assert fit.params.dtype == expected.params.dtype
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(t), expected.predict(t), 1e-5)


def test_groups(rng, left):
    keys = rng.permutation(np.repeat(np.arange(7), [20, 20, 20, 25, 25, 31, 40]))
    t = rng.uniform(0, 4, keys.shape)
    y = decay(t, 2 + keys, 1.3, 0.5) + 0.05 * normal(rng, t.shape)
    fit = gpulls.curve_fit(decay, t, y, P0, groups=keys)
    assert (fit.route, left) == ("kernel", [])
    for key in range(7):
        assert_as_scipy(fit, key, by_scipy(decay, t[keys == key], y[keys == key], P0))


@pytest.mark.parametrize("peaks", [1, 2, 3, 5])
def test_up_to_sixteen_parameters(rng, left, peaks):
    def model(t, level, *params):
        return level + sum(peak(t, *params[i : i + 3]) for i in range(0, len(params), 3))

    t, truth = np.linspace(0, 10, 150), [1, *(x for i in range(peaks) for x in (3, 2 * i + 1, 0.4))]
    y, p0 = model(t, *truth) + 0.05 * normal(rng, (5, 150)), np.add(truth, 0.1)
    fit = gpulls.curve_fit(model, t, y, p0, axis=1)
    assert (fit.route, left) == ("kernel", [])
    assert_as_scipy(fit, 4, by_scipy(model, t, y[4], p0))


@pytest.mark.skipif(not nist.NONLINEAR_FOLDER, reason="GPULLS_NIST_NONLINEAR_DIR is not set")
@pytest.mark.parametrize("instruction_set", cpu.INSTRUCTION_SETS)
def test_nist_through_the_kernel_alone(monkeypatch, left, instruction_set):
    monkeypatch.setattr(cpu, "DEFAULT_SET", instruction_set)
    for name, model in nist.MODELS.items():
        t, y, starts, certified, _ = nist.load_nonlinear(name)
        fit = gpulls.curve_fit(model, t, np.c_[y, y], np.transpose(starts), axis=0)
        assert (fit.route, left, *fit.status) == ("kernel", [], 0, 0), name
        assert min(nist.digits(params, certified) for params in fit.params.T) >= 6, name


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_calendar_years_and_a_decay(rng, left, degree):
    def model(t, height, rate, *terms):
        return height * np.exp(-rate * (t - 1980)) + np.polyval(terms, t)

    t = np.linspace(1980, 2025, 90)
    y = 5 * np.exp(-0.4 * (t - 1980)) + ((t - 2000) / 20) ** 2 + 0.02 * normal(rng, (20, 90))
    fit = gpulls.curve_fit(model, t, y, [4, 0.3, *[0] * (degree + 1)], axis=1)
    assert_array_equal(fit.status, 0)
    assert not left

    def centred(t, height, rate, *terms):
        return height * np.exp(-rate * (t - 1980)) + np.polyval(terms, (t - 2000) / 20)

    params, cov = by_scipy(centred, t, y[0], [4, 0.3, *[0] * (degree + 1)])
    assert_allclose(fit.params[0, :2], params[:2], 1e-6)
    assert_allclose(fit.stderr[0, :2], np.sqrt(np.diag(cov))[:2], 1e-4)


@pytest.mark.parametrize("instruction_set", cpu.INSTRUCTION_SETS)
@pytest.mark.parametrize("loss", ["linear", "huber", "poisson"])
@pytest.mark.parametrize("bounds", [None, (0, [300, 1.6, np.inf])])
def test_no_bit_depends_on_lane_or_neighbours(monkeypatch, rng, instruction_set, loss, bounds):
    monkeypatch.setattr(cpu, "DEFAULT_SET", instruction_set)
    y, given = troubled(rng, 120)
    y[10::5] = rng.poisson(200, y[10::5].shape)  # whose fits take QR, damping and probes
    p0, weights = rng.uniform(0.1, 2, (120, 3)) * [100, 1, 100], given.pop("weights")

    def fitted(rows, threads):
        more = {"weights": weights[rows], "loss": loss, "bounds": bounds}
        with gpulls.options(threads=threads):
            return gpulls.curve_fit(decay, T, y[rows], [*p0[rows].T], **given, **more)

    first, second = fitted(np.arange(120), 1), fitted(order := rng.permutation(120)[:77], 2)
    is_own = first._looped[order] == 2  # and was not left to the portable code
    assert is_own.mean() > 0.8
    for name in FIELDS:
        assert_array_equal(getattr(first, name)[order][is_own], getattr(second, name)[is_own])


def test_few_fits_end_worse_than_in_the_portable_code(rng, left):
    y = decays(rng, 10_000)
    y[::50] = 0.05 * normal(rng, y[::50].shape)
    p0 = [3 * rng.uniform(0.3, 3, 10_000), rng.uniform(0.3, 3, 10_000), 0]
    fit = gpulls.curve_fit(decay, T, y, p0, axis=1)
    assert sum(left) <= 10
    expected = portable(decay, T, y, p0, axis=1)
    assert np.sum(fit.rss > 1.001 * expected.rss) <= 1
    assert np.sum(fit.status != expected.status) <= 2
    assert np.sum(fit.status == Status.UNBOUNDED) > 30


def test_parameters_that_are_idle_at_their_bounds(backend, rng, left):
    y = decay(T, 0.1, rng.uniform(0.2, 9, (60, 1)), 1) + 0.05 * normal(rng, (60, 30))
    given = {"bounds": ([-1, 0.5, 0], [1, 6, np.inf]), "axis": 1}
    fit = gpulls.curve_fit(decay, T, y, [0.5, 1, 1], **given)
    assert backend == "portable" or not left
    assert np.isin(fit.params[:, 1], (0.5, 6)).sum() > 9
    assert_allclose(fit.rss, portable(decay, T, y, [0.5, 1, 1], **given).rss, 1e-9)


@pytest.mark.parametrize("maxiter", [1, 2, 3])
def test_the_steps_are_those_of_the_portable_code(rng, left, maxiter):
    y, given = 50 * decays(rng, 20), {"maxiter": maxiter, "axis": 1}  # far above the start
    fit = gpulls.curve_fit(decay, T, y, [1, 0.2, 1], **given)
    assert not left
    expected = portable(decay, T, y, [1, 0.2, 1], **given)
    assert_array_equal(fit.iterations, expected.iterations)
    assert_array_equal(fit.status, expected.status)
    assert_allclose(fit.params, expected.params, 1e-5, 1e-5)


def test_a_start_at_the_answer_stays_in_the_kernel(rng, left):
    first = gpulls.curve_fit(decay, T, y := decays(rng, 50), P0, axis=1)
    again = gpulls.curve_fit(decay, T, y, first, axis=1)
    assert not left
    assert again.iterations.max() <= 1
    assert np.all(np.abs(again.params - first.params) < 1e-5 * first.stderr)


def test_what_the_kernel_cannot_settle_gets_the_portable_answer(rng, left):
    y = decays(rng, 3, 4)
    y[0, 1], y[1, 2], y[2, 0] = 0, 1e200 * y[1, 2], 5
    fit = gpulls.curve_fit(decay, T, y, P0, axis=2)
    assert (fit.route, left) == ("kernel", [3])
    expected = portable(decay, T, y, P0, axis=2)
    assert_array_equal(fit.status, expected.status)
    assert_allclose(fit.predict(T), expected.predict(T), 1e-6, 1e-9)
