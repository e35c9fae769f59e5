"""Models and series for the tests of `curve_fit`, and SciPy's answers for them."""

import math

import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose

from helpers import normal

T, P0 = np.linspace(0, 4, 30), [2.0, 1.0, 0.0]
LOSSES = ("linear", "huber", "bisquare", "l1")
TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)


def decay(t, height, rate, level):
    return height * math.e ** (-rate * t) + level  # operators alone, for array-api-strict


def decay_jac(t, height, rate, level):
    return [math.e ** (-rate * t), -height * t * math.e ** (-rate * t), 1]


def peak(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


def decays(rng, *grid, t=T, noise=0.05):
    height, rate, level = (rng.uniform(*span, (*grid, 1)) for span in ((2, 4), (1, 2), (-1, 1)))
    return decay(t, height, rate, level) + noise * normal(rng, (*grid, t.shape[-1]))


def by_scipy(f, t, y, p0, weights=None, **keywords):
    keep = np.isfinite(y) if weights is None else np.isfinite(y) & (weights > 0)
    sigma = None if weights is None else weights[keep] ** -0.5
    options = {"method": "trf", "jac": "3-point", "x_scale": "jac"} | TIGHT | keywords
    return scipy.optimize.curve_fit(f, t[..., keep], y[keep], p0, sigma, **options)


def assert_as_scipy(fit, index, expected):
    params, cov = expected
    errors = np.sqrt(np.diag(cov))
    assert np.all(np.abs(fit.params[index] - params) < 1e-5 * errors)
    assert_allclose(fit.stderr[index], errors, 1e-4)
    assert_allclose(
        fit.cov[index] / np.outer(errors, errors), cov / np.outer(errors, errors), 0, 1e-4
    )
