"""Every model that SciPy takes runs, and no series gets the values of another."""

import copy
import math
import time

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.ndimage
import scipy.optimize
import scipy.special
import scipy.stats
from curves import P0, T, assert_as_scipy, by_scipy, decay, decay_jac, decays, peak
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._dispatch import memory

from helpers import need_gpu, normal

pytestmark = pytest.mark.usefixtures("is_traced")

RESPONSE = np.exp(-(((T - 0.5) / 0.2) ** 2))
MESH = np.mgrid[:5.0, :6.0]
DESIGN = np.c_[np.ones(30), T, np.cos(3 * T)]


def accumulating(t, height, rate, level):
    total = np.zeros_like(t)
    t *= -rate
    total += height * np.exp(t) + level
    return total


def aliased(t, height, rate, level):
    found = total = np.zeros(t.shape[-1])
    total += decay(t, height, rate, level)
    return found


def by_points(t, height, rate, level):
    return [height * math.exp(-rate * x) + level for x in t]


def solved(t, height, rate, level):
    tight = {"rtol": 1e-12, "atol": 1e-12}
    return scipy.integrate.odeint(lambda y, _: rate * (level - y), height, t, **tight)[:, 0]


def spot(at, height, width, level):
    return height * np.exp(-((at[0] - 2) ** 2 + (at[1] - 2.2) ** 2) / width**2) + level


def to_peak(t, height, rate, level, **along):
    return height * (curve := t * np.exp(-rate * t)) / curve.max(**along) + level


MODELS = {
    "operators": (decay, T, "arrays"),
    "in place": (accumulating, T, "arrays"),
    "special": (lambda t, a, k, c: a * scipy.special.voigt_profile(t, k, 0.2) + c, T, "arrays"),
    "stats": (lambda t, a, k, c: a * scipy.stats.norm.pdf(t, 1, k) + c, T, "arrays"),
    "where": (lambda t, a, k, c: np.where(t < 3, decay(t, a, k, c), c), T, "arrays"),
    "keepdims": (lambda *x: to_peak(*x, axis=-1, keepdims=True), T, "arrays"),
    "interp": (lambda t, a, k, c: a * np.interp(t, 4 * T, T) + c * np.exp(-k * t), T, "arrays"),
    "rows": (lambda u, a, b, c: a * u[0] + np.exp(-b * u[1]) + c, DESIGN.T[:0:-1], "arrays"),
    "columns": (lambda u, a, b, c: a * u[:, 2] + np.exp(-b * u[:, 1]) + c, DESIGN, "arrays"),
    "edges": (lambda t, *p: decay((t[1:] + t[:-1]) / 2, *p), np.linspace(0, 4, 31), "arrays"),
    "shared minimum": (lambda t, *p: decay(t - t.min(), *p), T + 5, "arrays"),
    "math": (lambda t, a, k, c: decay(t, math.exp(a / 3), k, c), T, "loop"),
    "if": (lambda t, a, k, c: decay(t, a, k, c) if k > 0 else 1e9 + t, T, "loop"),
    "max": (lambda t, a, k, c: decay(t, a, max(k, 1e-9), c), T, "loop"),
    "alias": (aliased, T, "loop"),
    "list": (by_points, T, "loop"),
    "odeint": (solved, T, "loop"),
    "to peak": (to_peak, T, "loop"),
    "sum": (lambda t, a, k, c: decay(t, np.sum([a, c]), k, c), T, "loop"),
    "cumsum": (lambda t, a, k, c: np.cumsum(decay(t, a, k, 0)) + c, T, "loop"),
    "convolve": (lambda t, a, k, c: np.convolve(decay(t, a, k, 0), RESPONSE)[:30] + c, T, "loop"),
    "filter": (lambda *x: scipy.ndimage.gaussian_filter(decay(*x), 1.0), T, "loop"),
    "halves": (lambda t, a, k, c: np.r_[decay(t, a, k, c), c * t], T[:15], "loop"),
    "product": (lambda u, *p: np.exp(u @ np.array(p) / 9), DESIGN, "loop"),
    "transposed tuple": (lambda u, *p: np.exp(u.T @ p / 9), tuple(DESIGN.T), "loop"),
    "mesh": (lambda *x: spot(*x).ravel(), tuple(MESH), "loop"),
    "mesh as an array": (lambda *x: spot(*x).ravel(), MESH, "loop"),
    "mesh as a list": (lambda *x: spot(*x).ravel(), list(MESH), "loop"),
    "table": (lambda u, *p: decay(u["t"], *p), pd.DataFrame({"t": T, "other": T}), "loop"),
    "none": (lambda _, *p: decay(T, *p), None, "arrays"),
    "dict": (lambda u, *p: decay(u["t"], *p), {"t": T}, "arrays"),
}
TRACED = {
    *("operators", "in place", "where", "interp", "rows", "columns", "edges", "shared minimum"),
    *("max", "sum", "mesh", "mesh as an array", "mesh as a list", "none", "dict", "if"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_of_scipys(rng, name, is_traced):
    model, t, route = MODELS[name]
    route = "kernel" if is_traced and name in TRACED else route
    own = np.array(t) if isinstance(t, tuple | list) else t

    def exact(_, *params):
        return np.asarray(model(copy.copy(own), *params))

    truths = rng.uniform(0.9, 1.1, (5, 3)) * [3, 1.5, 0.5]
    y = np.array([exact(T, *each) for each in truths]) + 0.01 * normal(rng, (5, 30))
    fit, one = (gpulls.curve_fit(model, t, x, [2, 1, 1], axis=-1).check() for x in (y, y[4]))
    assert fit.route == one.route == route
    assert ("one series at a time" in repr(fit)) == (route == "loop")
    params, cov = by_scipy(exact, T, y[4], truths[4])
    for found in (fit.params[4], one.params):
        assert np.all(np.abs(found - params) < 1e-3 * np.sqrt(np.diag(cov)))
    assert_allclose(fit.stderr[4], np.sqrt(np.diag(cov)), 1e-3)
    assert_allclose(fit.predict(t)[4], exact(T, *fit.params[4]))


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize("name", ["operators", "keepdims", "math", "convolve", "mesh", "edges"])
def test_the_routes_on_each_device(rng, name, device, is_traced):
    if device == "cuda":
        need_gpu()
    model, t, route = MODELS[name]
    y = np.tile(model(np.array(t), 3, 1.5, 0.5), (80, 1))
    fit = gpulls.curve_fit(model, t, y, [rng.uniform(2, 3, len(y)), 1, 1], axis=1, device=device)
    assert fit.route == ("kernel" if is_traced and name in TRACED else route)
    assert_allclose(fit.params, np.tile([3, 1.5, 0.5], (len(y), 1)), 1e-8)


def test_a_model_that_takes_only_batches(rng):
    y = decays(rng, 3)
    fit = gpulls.curve_fit(lambda t, a, k, c: decay(t, a[:, :1], k, c), T, y, P0, axis=1)
    assert fit.route == "arrays"
    assert_as_scipy(fit, 2, by_scipy(decay, T, y[2], P0))


@pytest.mark.parametrize(
    "jac",
    [
        "3-point",
        lambda t, *p: np.stack(np.broadcast_arrays(*decay_jac(t, *p)), axis=-1),
        lambda t, *p: np.column_stack([*decay_jac(t, *p)[:2], np.ones(len(t))]),
        lambda t, *p: [decay_jac(x, *p) for x in t],
    ],
)
def test_a_jac_in_other_styles(rng, jac):
    t, y = T.copy(), decays(rng, 3)
    fit = gpulls.curve_fit(accumulating, t, y, P0, jac=jac, axis=1)
    assert_as_scipy(fit, 2, by_scipy(decay, T, y[2], P0))
    assert_array_equal(t, T)


@pytest.mark.parametrize("origin", [np.min, np.nanmin, lambda t: t[0], lambda t: t.ravel()[0]])
@pytest.mark.parametrize("late", [1, 17, 38])
def test_mixing_that_shows_in_one_series_alone(rng, origin, late):
    def model(t, *params):
        return decay(t - origin(t), *params)

    t, y = np.tile(T, (40, 1)), decays(rng, 40)
    t[late] += 1e-3
    fit = gpulls.curve_fit(model, t, y, P0, axis=1)
    assert fit.route == "loop"
    assert_as_scipy(fit, late, by_scipy(decay, T, y[late], P0))
    plain = gpulls.curve_fit(model, T, y, P0, axis=1)
    assert_allclose(plain.predict(t), decay(T, *plain.params.T[..., None]), 1e-9)


def test_a_penalty_for_one_series_spoils_no_other(rng):
    def model(t, height, rate, level):
        return 1e6 + t if np.any(rate > 3) else decay(t, height, rate, level)

    y = decays(rng, 20)
    y[7] = decay(T, 3, 9, 0)
    fit = gpulls.curve_fit(model, T, y, P0, axis=1)
    assert fit.status[7] == Status.NOT_CONVERGED
    for i in (0, 8):
        assert_as_scipy(fit, i, by_scipy(decay, T, y[i], P0))


def test_mixing_in_a_peak_far_from_zero():
    def model(t, height, centre):
        return height * (curve := peak(t, 1, centre, 1)) / curve.max()

    truths = np.array([[1, 2], [2, 2.5], [3, 4.5]])
    y = [model(T, *each) for each in truths]
    fit = gpulls.curve_fit(model, T + 1e6, y, [1, 1e6 + truths[:, 1] - 0.2], axis=1)
    assert_allclose(fit.params - [0, 1e6], truths, 1e-6)


@pytest.mark.parametrize("number", [lambda x: x, float])
def test_a_model_that_raises_for_some_series(rng, number):
    grid = np.linspace(-2, 6, 200)
    template = scipy.interpolate.interp1d(grid, peak(grid, 1, 2, 0.7), "cubic")

    def model(t, height, shift):
        return height * template(t - number(shift))

    y = peak(T, 3, 2.2, 0.7) + 0.05 * normal(rng, (30, 30))
    y[7], shifts = peak(T, 3, 4.5, 0.7), np.r_[[9] * 5, np.zeros(25)]
    fit = gpulls.curve_fit(model, T, y, [3, shifts], axis=1)
    assert_array_equal(fit.status[:8], [Status.NONFINITE] * 5 + [0, 0, Status.NOT_CONVERGED])
    assert_as_scipy(fit, 8, by_scipy(model, T, y[8], [3, 0]))
    with pytest.raises(ValueError, match="below the interpolation range"):
        gpulls.curve_fit(model, T, y, [3, shifts + 5], axis=1)
    keys = np.repeat([0, 1], [30, 29])  # which are solved apart
    grouped = gpulls.curve_fit(model, np.r_[T, T[1:]], y[:2].ravel()[:59], [3, [9, 0]], groups=keys)
    assert_array_equal(grouped.status, [Status.NONFINITE, 0])


def test_a_chunk_whose_starts_all_raise_fails_alone(rng, monkeypatch):
    monkeypatch.setattr(memory, "PORTABLE_HOST_BYTES", 4000)
    y, heights = decays(rng, 40), np.repeat([-1, 2], 20)
    fit = gpulls.curve_fit(
        lambda t, a, *p: decay(t, math.sqrt(a), *p), T, y, [heights, 1, 0], axis=1
    )
    assert_array_equal(fit.status, np.repeat([Status.NONFINITE, 0], 20))


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda t, a, k: a * t[1:], ValueError, "a value for each point"),
        (lambda t, a, k: a * np.exp(1j * k * t), TypeError, "must be real"),
        (lambda t, a, k: None, TypeError, "must hold numbers"),
        (lambda t, a: a * t, ValueError, "p0 has 2 entries"),
        (lambda t, a, k: 1 / 0, ZeroDivisionError, "division"),
    ],
)
@pytest.mark.parametrize("count", [1, 30])
def test_a_model_that_is_wrong(rng, model, error, message, count):
    with pytest.raises(error, match=message):
        gpulls.curve_fit(model, T, decays(rng, count), [1, rng.random(count)], axis=1)


def test_a_loop_is_never_entered_by_two_threads(rng, monkeypatch):
    inside, most = [], []

    def model(t, height, rate, level):
        inside.append(float(height))
        time.sleep(0)
        most.append(len(inside))
        return decay(t, inside.pop(), rate, level)

    monkeypatch.setattr(memory, "PORTABLE_HOST_BYTES", 4000)
    with gpulls.options(threads=3):
        gpulls.curve_fit(model, T, decays(rng, 40), P0, axis=1).check()
    assert max(most) == 1


def test_a_model_may_itself_fit(rng):
    def model(t, rate):
        return gpulls.curve_fit(lambda t, a: decay(t, float(a), rate, 0), t, y).predict(t)

    y = decay(T, 3, 1.5, 0)
    assert_allclose(gpulls.curve_fit(model, T, y, maxiter=9).params, [1.5], 1e-6)


def test_the_differences_share_what_a_parameter_does_not_change(rng):
    def counted(x):
        sizes.append(1)
        return math.exp(x)

    sizes, exp, y = [], np.frompyfunc(counted, 1, 1), decays(rng, 100)
    p0 = [rng.uniform(2, 3, 100), 1, 0]
    fit = gpulls.curve_fit(lambda t, a, k, c: a * exp(-k * t) + c, T, y, p0, axis=1).check()
    assert len(sizes) < 2.5 * 30 * np.sum(fit.iterations + 1)  # and not 4
