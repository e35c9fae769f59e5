"""`inequality=`, against SciPy's isotonic regression and the conditions for a minimum."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from optimality import Constrained

import gpulls
from gpulls import Status

INF = np.inf


def rising(n, order=1):
    return -np.diff(np.eye(n), order, axis=0), 0


def assert_all_optimal(lib, a, b, tolerance=1e-11, **limits):
    fit = lib.constrained_lstsq(a, b, axis=-1, **limits).check()
    for x, own in zip(fit.x, b, strict=True):
        Constrained.of(a, own, **limits).assert_optimal(x, tolerance)


def test_right_values(any_lib):
    fit = any_lib.constrained_lstsq(np.eye(2), [3.0, 1], inequality=([1, 1], 1))
    assert_allclose([*fit.x, fit.rss], [1.5, -0.5, 4.5])
    fit = any_lib.constrained_lstsq(np.eye(2), [0.0, 0], inequality=([[-1, -2], [1, 0]], [-5, 0.5]))
    assert_allclose(fit.x, [0.5, 2.25])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [2, 7, 24])
def test_isotonic_regression(lib, rng, n, dtype):
    y = (np.linspace(0, 3, n) + rng.normal(size=(6, n))).round(1).astype(dtype)  # with ties
    weights = rng.uniform(0.2, 3, y.shape)
    fit = lib.constrained_lstsq(
        np.eye(n, dtype=dtype), y, inequality=rising(n), weights=weights, axis=1
    )
    pairs = zip(y.astype(float), weights, strict=True)
    expected = [scipy.optimize.isotonic_regression(own, weights=w).x for own, w in pairs]
    assert (fit.x.dtype, fit.status.max()) == (dtype, Status.OK)
    assert_allclose(fit.x, expected, atol=40 * np.finfo(dtype).eps)


def test_a_gap_is_undetermined_unless_its_neighbours_pin_it(lib):
    y = np.array([[1, np.nan, 3], [3, np.nan, 1]])
    fit = lib.constrained_lstsq(np.eye(3), y, inequality=rising(3), axis=1, nan_policy="omit")
    assert_array_equal(fit.status, [Status.RANK_DEFICIENT, Status.OK])
    assert_allclose(fit.x[1], 2)
    assert 1 <= fit.x[0, 1] <= 3


@pytest.mark.parametrize("order", [2, 3])
def test_shapes_of_a_curve(backend, rng, order):
    y = np.linspace(-1, 1, 40) ** order + 0.1 * rng.normal(size=(3, 40))
    assert_all_optimal(gpulls, np.eye(40), y, inequality=rising(40, order))


@pytest.mark.parametrize(("n", "points"), [(5, 200), (12, 60)])
def test_a_polynomial_above_a_floor(backend, rng, n, points):
    """Neighbouring rows are nearly parallel, so the pivots on the way are tiny."""
    t, grid = np.linspace(0, 1, 50), np.vander(np.linspace(0, 1, points), n)
    y = np.sin(8 * t) + 0.1 * rng.normal(size=(4, 50))
    assert_all_optimal(gpulls, np.vander(t, n), y, inequality=(-grid, -0.1))


@pytest.mark.parametrize("is_whole", [False, True])
def test_many_rows_through_one_point(lib, rng, is_whole):
    g = rng.integers(-1, 2, (40, 6)) * 1.0 if is_whole else rng.normal(size=(40, 6))
    g[:, 0] = -np.abs(g[:, 0])
    g, corner = np.r_[g, 0.1 * g[:9], g[:9] + g[9:18]], rng.normal(size=6)
    a, b = rng.normal(size=(9, 6)), rng.normal(size=(8, 9))
    assert_all_optimal(lib, a, b, inequality=(g, g @ corner))


@pytest.mark.parametrize(("gap", "status"), [(0, Status.OK), (1e-11, Status.INFEASIBLE)])
def test_opposed_rows(lib, gap, status):
    """0.1 + 0.2 is over 0.3, but only by rounding."""
    g, h = [[1, 1, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 1]], [0.3 - gap, -0.1, -0.2, 1e20]
    fit = lib.constrained_lstsq(np.eye(3), np.ones(3), inequality=(g, h))
    assert fit.status == status
    assert_allclose(fit.x, [np.nan] * 3 if gap else [0.1, 0.2, 1])


def test_rows_that_leave_only_one_point(lib):
    """The rounding of the equality must not count against a row whose terms are all 0."""
    limits = {"equality": ([2, -4], 4), "inequality": ([[-1, 0], [1, 0], [-1, -1]], [0, 0, 1])}
    assert_allclose(lib.constrained_lstsq(np.eye(2), [5, 5], **limits).x, [0, -1], atol=1e-15)


def test_trouble_stays_with_its_problem(lib):
    g, h = np.tile([[1.0, 1], [0, 0]], (7, 1, 1)), np.tile([1.0, 0], (7, 1))
    h[1, 0], h[2, 0], h[3, 0], h[4, 1], g[5, 0, 0], h[6, 0] = INF, -INF, np.nan, -1, INF, -1
    fit = lib.constrained_lstsq(
        np.eye(2), np.ones((7, 2)), bounds=(0, 9), inequality=(g, h), axis=1
    )
    assert fit.status.tolist() == [0, 0, 7, 2, 7, 2, 7]
    assert_allclose(fit.x, [[0.5, 0.5], [1, 1], *[[np.nan] * 2] * 5])


def test_rows_are_matched_to_the_columns_by_name():
    a, g = pd.DataFrame(np.eye(2), columns=["u", "v"]), pd.DataFrame({"v": [1], "u": [0]})
    assert_allclose(gpulls.constrained_lstsq(a, [3, 4], inequality=(g, 1)).x, [3, 1])
    assert_allclose(gpulls.constrained_lstsq(a, [3, 4], l1=pd.Series({"v": 2, "u": 0})).x, [3, 3])
