"""The status of `curve_fit` is true: at bounds, saddles and kinks, and for fits that run away."""

import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.ndimage
import scipy.optimize
import scipy.special
import scipy.stats
import statsmodels.api as sm
from curves import LOSSES, P0, TIGHT, T, by_scipy, decay, decays, peak
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import normal

pytestmark = pytest.mark.usefixtures("is_traced")

ECHOES, DELAYS, DAYS = np.arange(1, 13) * 10.0, 50.0 * 2 ** np.arange(7), np.arange(1, 366, 16.0)
WEIGHTINGS = np.r_[0:40:10, 40:101:20, 150, 200, 300, 400:1001:200].astype(float)


def t2(t, height, time):
    return height * np.exp(-t / time)


def t1(t, level, depth, time):
    return level - depth * np.exp(-t / time)


def ivim(b, height, share, fast, slow):
    return height * (share * np.exp(-b * fast) + (1 - share) * np.exp(-b * slow))


def season(t, low, rise, spring, greening, autumn, browning):
    expit = scipy.special.expit
    return low + rise * (expit(greening * (t - spring)) - expit(browning * (t - autumn)))


T2 = t2, ECHOES, [(500, 1500), (15, 300)], 10
T1 = t1, DELAYS, [(900, 1100), (1800, 2000), (200, 3000)], 20
IVIM = ivim, WEIGHTINGS, [(990, 1010), (0.02, 0.3), (0.008, 0.1), (5e-4, 2e-3)], 40
SEASON = (
    season,
    DAYS,
    [(0.1, 0.3), (0.3, 0.6), (80, 150), (0.05, 0.15), (240, 310), (0.04, 0.1)],
    0.04,
)
OF_IVIM = [0, 0, 0.003, 0], [np.inf, 1, 0.5, 0.003]


def drawn(rng, model, t, ranges, noise, count=60):
    truths = np.exp(rng.uniform(*np.log(ranges).T, (count, len(ranges))))
    return model(t, *truths.T[..., None]) + noise * normal(rng, (count, len(t)))


@pytest.mark.parametrize(
    ("job", "p0", "bounds"),
    [
        (T2, [1000, 100], (0, np.inf)),
        (T2, [5000, 2000], (0, np.inf)),
        (T2, [1, 60], (-np.inf, np.inf)),
        (T1, [1, 1, 50], (0, np.inf)),
        (IVIM, [500, 0.7, 0.3, 0.0025], OF_IVIM),
        (SEASON, [0.5, 0.2, 60, 0.02, 330, 0.02], (0, [1, 2, 365, np.inf, 365, np.inf])),
    ],
)
def test_poor_starts_end_as_well_as_in_scipy(rng, job, p0, bounds):
    (model, t, *_), y = job, drawn(rng, *job)
    fit = gpulls.curve_fit(model, t, y, p0, bounds=bounds, axis=1)
    peers = (
        scipy.optimize.least_squares(lambda p, x=x: model(t, *p) - x, p0, bounds=bounds) for x in y
    )
    with np.errstate(all="ignore"):
        ratios = fit.rss / [2 * peer.cost for peer in peers]
    assert np.sum(~(ratios < 1.001)) <= np.sum(ratios < 0.999)


def test_a_parameter_that_is_idle_leaves_the_others_their_errors(rng):
    y = ivim(WEIGHTINGS, 1000, -0.1, 0.02, 0.001) + normal(rng, (5, 15))
    fit = gpulls.curve_fit(ivim, WEIGHTINGS, y, [900, 0.1, 0.02, 0.001], bounds=OF_IVIM, axis=1)
    assert_array_equal(fit.status, Status.RANK_DEFICIENT)
    assert_array_equal(fit.params[:, 1], 0)
    fast = fit.params[0, 2]
    shorter = by_scipy(
        lambda b, h, f, slow: ivim(b, h, f, fast, slow),
        WEIGHTINGS,
        y[0],
        [900, 0, 1e-3],
        bounds=(0, np.inf),
    )
    assert_allclose(fit.stderr[0], np.insert(np.sqrt(np.diag(shorter[1])), 2, np.nan), 1e-3)


RUNAWAYS = {
    "a flat line as a decay": (lambda t, time: np.exp(-t / time), 1 + 0.01 * T, [1]),
    "one point as a decay": (lambda t, a, k: a * np.exp(-k * t), 1.0 * (T == 0), [1, 1]),
    "a line as a saturation": (lambda t, v, k: v * t / (k + t), T + 0.05 * T**2, [1, 1]),
    "a step as a logistic": (
        lambda t, k, c: scipy.special.expit(k * (t - c)),
        1.0 * (T > 2),
        [1, 1.5],
    ),
    "a tail as a peak": (peak, np.exp(T + 0.05 * T**2), [50, 4, 1]),
}


@pytest.mark.parametrize("name", RUNAWAYS)
@pytest.mark.parametrize("loss", ["linear", "huber", "poisson"])
def test_a_fit_that_runs_away(host_backend, name, loss):
    model, y, p0 = RUNAWAYS[name]
    fit = gpulls.curve_fit(model, T, y, p0, loss=loss, bounds=(0, np.inf))
    assert fit.status == Status.UNBOUNDED
    assert np.isfinite(fit.params).all()
    assert np.isnan(fit.stderr).all()
    with pytest.raises(gpulls.LinAlgError, match=r"1 UNBOUNDED.*set bounds"):
        fit.check()
    assert gpulls.curve_fit(model, T, y, p0, loss=loss, bounds=(0, 10 * max(p0))).status < 2


@pytest.mark.parametrize("noise", [1e-4, 0.05])
def test_two_decays_that_merge(rng, noise):
    """t·exp(−t) is the limit of their difference. One decay is a minimum, for any equal rates."""

    def model(t, height, rate, other, other_rate):
        return decay(t, height, rate, 0) + decay(t, other, other_rate, 0)

    y = np.sin(T) * np.exp(-T) + noise * normal(rng, (5, 30))
    assert_array_equal(
        gpulls.curve_fit(model, T, y, [1, 1, -1, 2], axis=1).status, Status.UNBOUNDED
    )
    single = gpulls.curve_fit(model, T, decay(T, 3, 1.5, 0), [1, 1, 1, 2])
    assert single.status == Status.RANK_DEFICIENT


def test_a_minimum_far_along_a_valley_is_no_runaway(rng):
    y = T / (1 + T / 200) + 1e-3 * normal(rng, (20, 30))
    fit = gpulls.curve_fit(lambda t, v, k: v * t / (k + t), T, y, [1, 1], axis=1).check()
    assert_allclose(fit.params, 200, 0.1)


def test_a_minimum_at_which_a_derivative_vanishes_is_no_runaway(rng):
    y = decay(T, 3, 1.5, -0.2) + 0.01 * normal(rng, (10, 30))
    fit = gpulls.curve_fit(lambda t, a, k, root: decay(t, a, k, root**2), T, y, [2, 1, 1], axis=1)
    expected = by_scipy(lambda t, a, k: decay(t, a, k, 0), T, y[0], [3, 1])[0]
    assert_allclose(fit.check().params[0], [*expected, 0], 0, 1e-3)


X = np.linspace(-5, 5, 41)
TWINS = peak(X, 1, -2, 0.7) + peak(X, 1, 2, 0.7)


@pytest.mark.parametrize(
    ("model", "y", "p0"),
    [
        (lambda t, h, c: peak(t, h, c, 0.7), TWINS, [1, 0]),
        (lambda t, c: peak(t, 1, c - 7, 0.7), TWINS, [7]),
        (lambda t, h, u, v: peak(t, h, u - v, 0.7) + (u + v) ** 3, TWINS + 1, [1, 0.3, 0.3]),
        (lambda t, a, b: a * np.sin(b * t), np.sin(0.4 * X), [0, 0]),
        (lambda t, a: a * a + 0 * t, X * 0 + 1e-5, [0]),
        (lambda t, a, c, b, d: peak(t, a, c, 2) + peak(t, b, d, 2), TWINS, [1, 0, 1, 0]),
    ],
)
def test_a_saddle_or_a_maximum_is_left(host_backend, rng, model, y, p0):
    fit = gpulls.curve_fit(model, X, y, p0)
    assert fit.status <= Status.RANK_DEFICIENT
    near = fit.params + 1e-3 * normal(rng, len(p0))
    best = scipy.optimize.least_squares(lambda p: model(X, *p) - y, near, **TIGHT)
    assert fit.rss < 2 * best.cost * (1 + 1e-6) + 1e-20


@pytest.mark.parametrize(
    "model",
    [
        lambda t, slope, at, level: np.where(t < at, level, level + slope * (t - at)),
        lambda t, slope, drop, level: level + np.maximum(slope * t - 3 * drop, 0),
    ],
)
def test_a_minimum_at_a_kink(rng, model):
    y = model(T, 3, rng.uniform(1.5, 2.5, (300, 1)), 1) + 0.2 * normal(rng, (300, 30))
    fit = gpulls.curve_fit(model, T, y, [2.5, 1.8, 0.9], axis=1)
    assert_array_equal(fit.status, 0)
    assert np.isfinite(fit.stderr).all()
    slope, at = (
        fit.params[:, 0],
        fit.params[:, 1] * (1 if model(1, 1, 0.5, 0) else 3 / fit.params[:, 0]),
    )
    kinks = np.flatnonzero(np.abs(at[:, None] - T).min(axis=1) < 1e-4)
    assert len(kinks) > 3
    for i in kinks:  # where the best line with that knot is known
        knot = T[np.abs(at[i] - T).argmin()]
        best = sm.OLS(y[i], np.c_[T**0, np.maximum(T - knot, 0)]).fit()
        assert abs(slope[i] - best.params[1]) < 0.02 * best.bse[1]


@pytest.mark.parametrize("tiny", [1e-300, 1e-20, 1e-8, 1e-3])
@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_a_tiny_start(rng, tiny, loss):
    y = decays(rng, 5)
    fit, usual = (
        gpulls.curve_fit(decay, T, y, p0, loss=loss, axis=1) for p0 in ([tiny, 1, tiny], P0)
    )
    assert_allclose(fit.check().params, usual.params, 0, 1e-6)


@pytest.mark.parametrize("fill", [-9999, 9.97e36, -1.7e308])
@pytest.mark.parametrize("loss", LOSSES[1:])
def test_a_robust_fit_takes_a_fill_value_as_any_outlier(rng, fill, loss):
    y = np.tile(decays(rng, 1), (2, 1))
    y[:, 7] = fill, 20 * np.sign(fill)
    fit = gpulls.curve_fit(decay, T, y, P0, loss=loss, weights=1 + T, axis=1)
    assert_array_equal(fit.status, 0)
    assert_allclose(fit.params[0], fit.params[1], 0, 1e-6)
    assert_allclose(fit.stderr[0], fit.stderr[1], 1e-4)


def test_a_robust_fit_reaches_a_peak_far_above_its_background(rng):
    t = np.linspace(0, 100, 200)
    y = peak(t, 1e9, 50, 2) + normal(rng, 200)
    fit = gpulls.curve_fit(peak, t, y, [1, 50, 2], loss="huber").check()
    assert_allclose(fit.params, [1e9, 50, 2], 1e-8)


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_robust_errors_of_a_peak_among_zeros(rng, loss):
    t = np.linspace(0, 100, 200)
    y = rng.poisson(peak(t, 200, 50, 3), (100, 200))
    fit = gpulls.curve_fit(peak, t, y, [100, 48, 4], loss=loss, axis=1).check()
    shares = np.median(fit.stderr, axis=0) / np.std(fit.params, axis=0)
    assert np.all((shares > 0.6) & (shares < 2))
    assert np.all(fit.stderr > np.std(fit.params, axis=0) / 5)


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_robust_errors_where_most_residuals_vanish(loss):
    y = decay(T, 3, 1.5, 0.5) + (np.arange(30) % 7 == 3)
    fit = gpulls.curve_fit(decay, T, y, P0, loss=loss)
    plain = by_scipy(decay, T, y, P0)[1]
    assert_allclose(fit.stderr, np.sqrt(np.diag(plain)), 0.5)


def test_single_precision_never_rounds_a_parameter_in_silence(rng):
    y = (peak(T, 3, 2.07, 0.3) + 0.01 * normal(rng, 30)).astype("f4")
    expected = by_scipy(peak, T, y.astype(float), [2, 2, 0.5])[0]
    with pytest.warns(RuntimeWarning, match="pass y as float64") as said:
        fit = gpulls.curve_fit(peak, T + 2459000, y, [2, 2459002, 0.5])
    assert said[0].filename == __file__
    assert abs(float(fit.params[1]) - 2459000 - expected[1]) <= fit.stderr[1]
    assert_allclose(np.sqrt(np.diag(fit.cov)), fit.stderr, 1e-6)
    assert_allclose(fit.predict(T + 2459000), peak(T, *expected), 0, 1e-5)
    gpulls.curve_fit(peak, T, peak(T, 3, 2.07, 0.3).astype("f4"), [2, 2, 0.5]).check()  # no warning
