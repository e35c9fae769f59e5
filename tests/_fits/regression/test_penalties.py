"""`penalty=` against LAPACK, and `ridge_cv` against scikit-learn and against leaving rows out."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes, load_linnerud
from sklearn.linear_model import RidgeCV

import gpulls
from gpulls import Status

from helpers import METHODS, lapack, normal

RIDGES = np.geomspace(1e-3, 1e3, 13)
TURNS = 300 if os.environ.get("GPULLS_STRESS") else 3


def test_right_value(any_lib):
    fit = any_lib.lstsq(np.eye(2), [0, 3], ridge=1, penalty=[[1, -1]])
    assert_allclose([*fit.x, fit.rss, fit.n_obs, fit.status], [1, 2, 2, 2, 0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("own", "dtype"), [("", float), ("a", complex), ("w", float), ("p", float), ("λ", float)]
)
def test_against_lapack(lib, rng, method, own, dtype):
    a, b = normal(rng, (6, 4, 5) if own == "a" else (4, 5), dtype), normal(rng, (6, 4), dtype)
    p = normal(rng, (6, 3, 5)) if own == "p" else np.diff(np.eye(5), 2, axis=0)
    weights, ridge = np.ones((6, 4)), np.geomspace(0.1, 10, 6) if own == "λ" else 2.0
    more = {"ridge": ridge, "penalty": p, "method": method, "axis": -1, "refine": own == "a"}
    if own == "w":
        weights, b[2, 1] = rng.uniform(1, 2, (6, 4)), np.nan
        more |= {"weights": weights, "nan_policy": "omit"}
    fit, weights = lib.lstsq(a, b, **more), weights * ~np.isnan(b)
    rows = np.concat([np.broadcast_to(x, (6, *x.shape[-2:])) for x in (a, p)], axis=1)
    x = lapack(rows, np.c_[b, np.zeros((6, 3))], np.c_[weights, np.ones((6, 3)) * np.c_[ridge]])[0]
    assert_allclose(fit.x, x, atol=1e-9)
    assert_allclose(
        fit.rss, np.nansum(weights * np.abs((a @ x[..., None])[..., 0] - b) ** 2, axis=1), atol=1e-9
    )
    assert (fit.n_obs.tolist(), fit.status.any()) == (np.sum(weights > 0, axis=1).tolist(), False)


def hard_problems(rng):
    """Tall or wide, of any scale; a third have two equal columns."""
    m, n = rng.integers(3, 30), rng.integers(1, 12)
    a, b = rng.standard_t(3, (60, m, n)) * 10 ** rng.uniform(-3, 3), rng.normal(size=(60, m))
    a[::3, :, -1] = a[::3, :, 0]
    return a, b


def assert_stationary(x, a, b, ridge, p):
    """The gradient is only the rounding of its terms."""
    rows = np.concat([a, np.sqrt(ridge)[:, None, None] * p], axis=1)
    residuals = np.pad(b, ((0, 0), (0, len(p)))) - np.einsum("kmn,kn->km", rows, x)
    size = np.linalg.norm(rows, axis=(1, 2))
    bound = 1e-12 * size * (size * np.linalg.norm(x, axis=1) + np.linalg.norm(b, axis=1))
    assert np.all(np.abs(np.einsum("kmn,km->kn", rows, residuals)) <= bound[:, None])


@pytest.mark.parametrize("turn", range(TURNS))
def test_the_conditions_for_a_minimum(lib, turn):
    a, b = hard_problems(rng := np.random.default_rng(turn))
    p, ridge = np.diff(np.eye(a.shape[2]), turn % 3, axis=0), 10 ** rng.uniform(-4, 4, 60)
    assert_stationary(lib.lstsq(a, b, ridge=ridge, penalty=p).x, a, b, ridge, p)
    fit = lib.ridge_cv(a, b, RIDGES).check()
    p = np.eye(a.shape[2] + 1)[1:]
    assert_stationary(fit.coef, np.insert(a, 0, 1, axis=2), b, fit.ridge, p)


def test_the_statuses_of_tall_problems_under_a_penalty(lib, rng):
    a, b, p = (
        rng.normal(size=(6, 9, 3)),
        rng.normal(size=(6, 9)),
        np.tile([[1.0, -1, 0]], (6, 1, 1)),
    )
    a[0, :, 0] = a[1, :, 2] = 0  # the penalty determines the first, and not the second
    p[2:4, 0, 0], b[4], ridge = np.nan, np.nan, np.array([1, 1, 1, 0, 1, 1e16])
    fit = lib.lstsq(a, b, ridge=ridge, penalty=p, nan_policy="omit")
    assert fit.status.tolist() == [0, Status.RANK_DEFICIENT, Status.NONFINITE, 0, Status.NO_DATA, 0]
    assert_allclose(fit.x[0], np.linalg.lstsq(a[0, :, 1:], b[0])[0][[0, 0, 1]])
    assert_allclose(fit.x[3], np.linalg.lstsq(a[3], b[3])[0])
    tied = np.linalg.lstsq(a[5] @ [[1, 0], [1, 0], [0, 1]], b[5])
    assert_allclose([*fit.x[5], fit.rss[5]], [*tied[0][[0, 0, 1]], *tied[1]])


def test_statuses_under_a_penalty(lib):
    p, b = np.tile([[1.0, -1, 0]], (5, 1, 1)), np.full((5, 1), 4.0)
    p[2:4, 0, 0], b[4] = np.nan, np.nan
    fit = lib.lstsq(
        [[1, 1, 0]], b, ridge=np.array([1, 0, 1, 0, 1]), penalty=p, axis=1, nan_policy="omit"
    )
    assert fit.status.tolist() == [Status.RANK_DEFICIENT, 0, Status.NONFINITE, 0, Status.NO_DATA]
    assert_allclose(fit.x[[0, 1, 3]], [[2, 2, 0]] * 3, atol=1e-14)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("case", ["diabetes", "linnerud", "wide", "weighted"])
def test_against_scikit_learn(any_lib, rng, intercept, case):
    a, y = (load_linnerud if case == "linnerud" else load_diabetes)(return_X_y=True)
    y = y if y.ndim > 1 else y[:, None] + rng.normal(size=(442, 6)) * np.geomspace(1, 3000, 6)
    a, y = (a[:8], y[:8]) if case == "wide" else (a, y)
    weights = rng.uniform(0.5, 20, len(y)) if case == "weighted" else None
    fit = any_lib.ridge_cv(a, y, RIDGES, intercept=intercept, weights=weights)
    peer = RidgeCV(RIDGES, fit_intercept=intercept, alpha_per_target=True).fit(a, y, weights)
    assert_array_equal(fit.ridge, peer.alpha_)
    assert_allclose(fit.score, -peer.best_score_)
    assert_allclose(fit.coef[int(intercept) :], peer.coef_.T, rtol=1e-6)
    assert_allclose(fit.predict(a[:3]), peer.predict(a[:3]))
    assert not fit.status.any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_against_leaving_each_row_out(lib, rng, dtype):
    a, y, ridges = normal(rng, (4, 9, 3), dtype), normal(rng, (4, 9), dtype), [0, 0.5, 30]
    y += (a.sum(axis=2) * np.c_[[0, 0.7, 2, 50]]).astype(dtype)
    y[1, 2], weights = np.nan, rng.uniform(1, 3, y.shape)
    fit = lib.ridge_cv(a, y, ridges, weights=weights, nan_policy="omit")
    assert fit.coef.dtype == dtype
    for i in range(4):
        rows, own = np.c_[np.ones(9), a[i]], weights[i] * ~np.isnan(y[i])

        def solve(ridge, kept, rows=rows, y=y[i]):
            return lapack(np.r_[rows, np.eye(4)[1:]], np.r_[y, 0, 0, 0], np.r_[kept, [ridge] * 3])[
                0
            ]

        errors = [
            [rows[j] @ solve(x, own * (np.arange(9) != j)) for j in range(9)] for x in ridges
        ] - y[i]
        scores = np.nansum(own * np.abs(errors) ** 2, axis=1) / np.count_nonzero(own)
        assert fit.ridge[i] == ridges[np.argmin(scores)]
        assert_allclose(fit.score[i], scores.min(), rtol=1e-6)
        assert_allclose(fit.coef[i], solve(fit.ridge[i], own), atol=1e-5)


def test_bad_targets_touch_no_other(lib, rng):
    a, y, weights = rng.normal(size=(12, 2)), rng.normal(size=(6, 12)), np.ones((6, 12))
    y[1, 0], y[2], y[3, 1:], weights[4, 0], y[5] = np.inf, np.nan, np.nan, -1, 7
    fit = lib.ridge_cv(a, y, RIDGES, weights=weights, nan_policy="omit", axis=1)
    assert fit.status.tolist() == [0, 2, 3, 1, 4, 0]
    assert_allclose(fit.coef[[3, 5]], [[y[3, 0], 0, 0], [7, 0, 0]], atol=1e-12)
    assert fit.ridge[0] == RidgeCV(RIDGES).fit(a, y[0]).alpha_
    assert lib.ridge_cv(a, y[:3], RIDGES, axis=1).status.tolist() == [0, 2, 2]
    assert lib.ridge_cv(a[:0], y[0, :0], RIDGES).status == Status.NO_DATA


def test_a_ridge_for_each_group():
    table = load_diabetes(as_frame=True).frame
    a, y, keys = table[["age", "bmi", "bp"]], table["target"], table["sex"] > 0
    fit = gpulls.ridge_cv(a, y, RIDGES, groups=keys)
    peer = RidgeCV(RIDGES).fit(a[keys], y[keys])
    assert_allclose(fit.to_frame().loc[True, ["ridge", "coef_bmi"]], [peer.alpha_, peer.coef_[1]])
    assert_allclose(fit.predict(table, groups=keys)[keys], peer.predict(a[keys]))


@pytest.mark.parametrize("ridges", [[], [-1], [np.nan], [[1, 2]]])
def test_misuse(ridges):
    with pytest.raises(ValueError, match="ridges must be 1-D"):
        gpulls.ridge_cv([1, 2, 3], [1, 2, 4], ridges)
