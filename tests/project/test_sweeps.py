"""Seeded sweeps of `smooth`, `kalman_smooth` and `regress` over hard inputs, against many digits.

`make stress` sets GPULLS_STRESS, and then each draws far more.
"""

import os

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpulls import Status

from helpers import eps, fractions, remembered
from whittaker import precise

pytestmark = pytest.mark.numerical
every_real = pytest.mark.parametrize("dtype", [np.float32, np.float64])
DRAWS = 400 if os.environ.get("GPULLS_STRESS") else 10


def draw_steps(rng, ratio, m):
    kind = rng.integers(4)
    if kind == 0:
        return ratio ** rng.random(m)
    is_long = [np.arange(m) == rng.integers(m), np.arange(m) < m // 2, rng.random(m) < 0.3][
        kind - 1
    ]
    return np.where(is_long, ratio, 1.0)[:: rng.choice([1, -1])]


@every_real
@pytest.mark.parametrize("order", [1, 2, 3, 4, 6, 8])
def test_smooth_over_ratios_of_steps(lib, rng, order, dtype):
    for _ in range(DRAWS):
        m, ratio = rng.integers(2 * order + 6, 40), 10 ** rng.uniform(0, 10)
        t, y = np.cumsum(draw_steps(rng, ratio, m)), rng.normal(size=m).astype(dtype)
        y[rng.choice(m, rng.integers(4))] = np.nan
        weights = 10 ** rng.uniform(-3, 3, m)
        lam = 10 ** rng.uniform(-6, 6) * ratio ** rng.uniform(0, 2 * order)
        found = lib.smooth(y, lam, order=order, t=t, weights=weights)
        expected = precise(y, lam, order, weights, t)
        if np.abs(expected).max() < np.finfo(dtype).max:
            assert found.status == Status.OK
            error = np.abs(found.values - expected).max() / np.abs(expected).max()
            assert error <= max(1e-8, eps(dtype)), (ratio, lam)


@remembered
def precise_states(z, f, h, q, r, prior):
    """The means and variances, by the filter and smoother of Rauch, Tung and Striebel."""
    with mpmath.workdps(200):
        f, h, q, p = (mpmath.matrix(x.astype(float).tolist()) for x in (f, h, q, prior))
        x, steps = mpmath.zeros(f.rows, 1), []
        for value in z.tolist():
            if not np.isnan(value):
                gain = p * h.T / ((h * p * h.T)[0] + float(r[0, 0]))
                x, p = x + gain * (value - (h * x)[0]), p - gain * h * p
            steps.append((x, p))
            x, p = f * x, f * p * f.T + q
        found = [steps[-1]]
        for x, p in steps[-2::-1]:
            ahead = f * p * f.T + q
            gain, (later, spread) = p * f.T * ahead**-1, found[-1]
            found.append((x + gain * (later - f * x), p + gain * (spread - ahead) * gain.T))
        rows = [[[x[i] for i in range(f.rows)], [p[i, i] for i in range(f.rows)]] for x, p in found]
        return np.array(rows[::-1], float).swapaxes(0, 1)


@every_real
@pytest.mark.parametrize("digits", [0, 8, 16, 24, 32])
def test_kalman_over_lengths_priors_and_gaps(lib, rng, digits, dtype):
    refused = 0
    for _ in range(DRAWS // 2):
        n, m = rng.integers(1, 4), rng.choice([8, 20, 60])
        f = np.triu(np.ones((n, n)), 1) * rng.choice([1, 0.3]) + np.diag(
            rng.choice([1, 0.6, 0.9], n)
        )
        h, q = np.r_[1, rng.choice([0, 1, 0.7], n - 1)][None], np.diag(rng.choice([0, 1e-6, 1], n))
        z = rng.normal(size=m).cumsum()
        z[: rng.integers(3)], z[3 : 3 + rng.integers(m // 2 - 1)] = np.nan, np.nan
        given = [x.astype(dtype) for x in (z, f, h, q, np.eye(1), 10.0**digits * np.eye(n))]
        names = "transition", "observation", "process_cov", "observation_cov", "initial_cov"
        model = dict(zip(names, given[1:], strict=True))
        found = lib.kalman_smooth(given[0], **model, initial_mean=np.zeros(n, dtype))
        mean, variance = precise_states(*given)
        if digits > 16 and found.status == Status.SINGULAR:
            refused += 1
            continue
        assert found.status == Status.OK
        bound = max(1e-6, 4 * eps(dtype))
        assert np.all(np.abs(found.mean - mean) <= bound * (np.sqrt(variance) + np.abs(mean)))
        assert np.all(
            np.abs(np.einsum("tii->ti", found.cov) - variance) <= bound * variance + 1e-30
        )
    assert refused <= DRAWS // 5


@remembered
def precise_t(x, y):
    x, y = (fractions(v.astype(float)) for v in (x, y))
    x, y = x - x.sum() / len(x), y - y.sum() / len(y)
    slope = (x @ y) / (x @ x)
    return float(slope) / float((y @ y - slope * (x @ y)) / (len(x) - 2) / (x @ x)) ** 0.5


@every_real
def test_regress_over_offsets(lib, rng, dtype):
    for _ in range(2 * DRAWS):
        m = rng.choice([10, 100, 2000])
        x = (rng.choice([0, 2000]) + np.arange(m)).astype(dtype)
        y = (eps(dtype) ** -rng.random() / 8 + rng.normal(size=m)).astype(dtype)
        found = lib.regress(x, y).tvalues[1]
        assert abs(found - precise_t(x, y)) < 0.02
        # Its own column of ones is not known for one, so rounding may leave no verdict.
        found = lib.regress(np.c_[np.ones_like(x), x], y, intercept=False).tvalues[1]
        assert np.isnan(found) or abs(found - precise_t(x, y)) < 0.5


@every_real
@pytest.mark.parametrize("intercept", [True, False])
def test_regress_over_exact_fits(lib, rng, dtype, intercept):
    for _ in range(4 * DRAWS):
        m, n = rng.choice([12, 100, 5000]), rng.integers(2, 6)
        a = np.c_[np.ones(m), np.arange(m) + rng.choice([0, 2000]), rng.normal(size=(m, n - 2))]
        a = (a * np.r_[1, 10.0 ** rng.integers(-8, 8, n - 1)]).astype(dtype)
        is_real = rng.random(n) < 0.5
        y = (a @ (is_real * rng.uniform(1, 2, n) / np.abs(a).max(axis=0))).astype(dtype)
        weights = rng.uniform(0.1, 10, m) if rng.random() < 0.5 else None
        fit = lib.regress(a[:, int(intercept) :], y, intercept=intercept, weights=weights)
        assert_array_equal(np.isnan(fit.pvalues), ~is_real)
        assert (fit.pvalues[is_real] < 1e-6).all()
