"""`l1=`, against scikit-learn and linear programmes."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from optimality import Constrained
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, Lasso

import gpulls
from gpulls import Status

TIGHT = {"tol": 1e-14, "max_iter": 1_000_000}


def assert_same(x, expected, tolerance=1e-9):
    assert_allclose(x, expected, atol=tolerance * np.abs(expected).max())
    assert_array_equal(x == 0, expected == 0)


def test_soft_thresholds(any_lib):
    fit = any_lib.constrained_lstsq(np.eye(5), [3.0, -3, 1, -0.5, 2], l1=[2, 2, 2, 2, np.inf])
    assert_array_equal(fit.x[2:], 0)
    assert_allclose([*fit.x[:2], fit.rss], [2, -2, 7.25])
    assert fit.status == Status.OK


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_path_with_an_intercept(lib, dtype):
    a, y = load_diabetes(return_X_y=True)
    alphas = np.array([0.01, 0.1, 0.5, 1.5, 3])
    l1 = 2 * len(y) * alphas[:, None] * (np.arange(11) > 0)
    fit = lib.constrained_lstsq(
        np.c_[np.ones(442), a].astype(dtype), y[None].astype(dtype), l1=l1, axis=1
    )
    for x, alpha in zip(fit.x, alphas, strict=True):
        peer = Lasso(alpha, **TIGHT).fit(a, y)
        assert_same(x, np.r_[peer.intercept_, peer.coef_], max(1e-9, 200 * np.finfo(dtype).eps))


@pytest.mark.parametrize(("m", "n"), [(30, 8), (6, 15), (12, 40), (60, 25)])
@pytest.mark.parametrize(("ratio", "positive"), [(1, False), (0.6, False), (0.6, True)])
def test_the_elastic_net_with_weights(lib, rng, m, n, ratio, positive):
    a, b, weights, alpha = (
        rng.normal(size=(m, n)),
        rng.normal(size=(3, m)),
        rng.uniform(1, 3, m),
        0.05,
    )
    total, bounds = weights.sum(), (0 if positive else None, None)
    own = {"l1": 2 * total * alpha * ratio, "ridge": total * alpha * (1 - ratio), "bounds": bounds}
    fit = lib.constrained_lstsq(a, b, weights=weights, axis=1, **own)
    peer = ElasticNet(alpha, l1_ratio=ratio, fit_intercept=False, positive=positive, **TIGHT)
    assert_same(fit.x, peer.fit(a, b.T, weights).coef_)
    assert_allclose(fit.rss, (fit.x @ a.T - b) ** 2 @ weights)
    assert not fit.status.any()


@pytest.mark.parametrize("l1", [1e-6, 1e-2])
def test_columns_trade_places_once_they_span_the_rows(lib, rng, l1):
    a, b = rng.normal(size=(7, 30)), rng.normal(size=(5, 7))
    for x, own in zip(lib.constrained_lstsq(a, b, l1=l1, axis=1).check().x, b, strict=True):
        Constrained.of(a, own, l1=l1).assert_optimal(x, 1e-13)
        assert np.count_nonzero(x) <= 7


@pytest.mark.parametrize("price", [1e20, np.inf])
@pytest.mark.parametrize("side", [1, -1])
def test_a_huge_price_that_a_bound_forces_hides_no_other_gain(lib, rng, side, price):
    a, b = rng.normal(size=(20, 10, 8)) + 2, 3 * rng.normal(size=(20, 10))
    near, far = np.r_[side, np.full(7, -side * np.inf)], np.full(8, side * np.inf)
    fit = lib.constrained_lstsq(a, b, bounds=(near, far)[::side], l1=[price] + [0.3] * 7)
    assert_array_equal(fit.x[:, 0], side)
    for own, rest, x in zip(a, b - side * a[:, :, 0], fit.x, strict=True):
        Constrained.of(own[:, 1:], rest, l1=0.3).assert_optimal(x[1:], 1e-13)


@pytest.mark.parametrize("price", [1e12, 1e16, 1e20])
@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_nor_does_one_that_a_row_forces(lib, rng, kind, price):
    a, b = rng.normal(size=(60, 10, 8)) + 2, 3 * rng.normal(size=(60, 10))
    fit = lib.constrained_lstsq(a, b, l1=[price] + [0.3] * 7, **{kind: (-np.eye(8)[0], -1)}).check()
    assert_allclose(fit.x[:, 0], 1, rtol=1e-14)
    for own, rest, x in zip(a, b - a[:, :, 0], fit.x, strict=True):
        Constrained.of(own[:, 1:], rest, l1=0.3).assert_optimal(x[1:], 1e-13)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("tiny", [1e-17, 1e-30])
def test_an_entry_passes_zero_from_a_bound_that_is_only_rounding_away(lib, rng, side, tiny):
    a, b = rng.normal(size=(400, 10, 8)) + 2, 3 * rng.normal(size=(400, 10))
    bounds = (-side * np.tile([tiny, np.inf], 4), side * np.inf)[::side]
    fit = lib.constrained_lstsq(a, b, bounds=bounds, l1=0.3).check()
    exact = lib.constrained_lstsq(a, b, bounds=tuple(np.round(x) for x in bounds), l1=0.3)
    assert_allclose(fit.x, exact.x, atol=1e-10)
    Constrained.of(a[0], b[0], bounds, l1=0.3).assert_optimal(fit.x[0], 1e-13)


def test_basis_pursuit(lib, rng):
    c, d = rng.normal(size=(8, 24)), rng.normal(size=8)
    fit = lib.constrained_lstsq(np.zeros((1, 24)), [0.0], l1=1, equality=(c, d))
    parts = scipy.optimize.linprog(np.ones(48), A_eq=np.c_[c, -c], b_eq=d).x
    assert_same(fit.x, parts[:24] - parts[24:])
    assert fit.status == Status.OK


def test_nan_fails_only_its_problem():
    fit = gpulls.constrained_lstsq(np.eye(2), [[2, 2]], l1=[[2, 2], [2, np.nan]], axis=1)
    assert_array_equal(fit.status, [Status.OK, Status.NONFINITE])
    assert_allclose(fit.x, [[1, 1], [np.nan, np.nan]])
