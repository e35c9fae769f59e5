"""`constrained_lstsq`, judged by the conditions for a minimum, and against SciPy."""

import os

import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from optimality import Constrained, hard_problems
from sklearn.datasets import load_diabetes, load_digits

import gpulls
from gpulls import Status

L, Y, INF = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 4]), np.inf
SHARES = {"bounds": (0, INF), "equality": ([[1, 1, 1]], [1])}
TURNS = 400 if os.environ.get("GPULLS_STRESS") else 32


def test_right_values(any_lib):
    assert_allclose(
        any_lib.constrained_lstsq(L, Y, bounds=(-INF, np.array([INF, 1]))).x, [4 / 3, 1]
    )
    assert_allclose(any_lib.constrained_lstsq(L, Y, equality=([[1, 1]], [2])).x, [0.5, 1.5])
    assert_allclose(any_lib.constrained_lstsq(np.eye(3), [0.9, 0.5, -1], **SHARES).x, [0.7, 0.3, 0])
    fit = any_lib.constrained_lstsq(L, Y, bounds=(0, 1), equality=([[1, 1]], [3]))
    assert (fit.status, fit.n_obs) == (Status.INFEASIBLE, 3)
    assert np.isnan([*fit.x, fit.rss]).all()


@pytest.mark.parametrize("turn", sorted({*range(TURNS), 211, 248, 251}))
def test_the_conditions_for_a_minimum(lib, turn):
    """The turns go through every mix of equalities, inequalities and `l1`."""
    problems = hard_problems(np.random.default_rng(turn), 80, turn)
    fit = problems.solved_by(lib).check()
    residuals = np.einsum("kmn,kn->km", problems.a, fit.x) - problems.b
    assert_allclose(fit.rss, np.sum(residuals**2, axis=1), atol=1e-9)
    for problem, x in zip(problems.each(), fit.x, strict=True):
        problem.assert_optimal(x, 1e-11)


@pytest.mark.parametrize("turn", range(0, TURNS, 3))
def test_wider_problems(backend, turn):
    """The kernel of the CPU takes these one at a time."""
    problems = hard_problems(np.random.default_rng(turn), 11, turn, most=28)
    for problem, x in zip(problems.each(), problems.solved_by(gpulls).check().x, strict=True):
        problem.assert_optimal(x, 1e-11)


@pytest.mark.parametrize("turn", range(8, TURNS, 5))
def test_feasibility_against_a_linear_programme(lib, turn):
    rng = np.random.default_rng(turn)
    problems = hard_problems(rng, 30, turn)
    d, h = (x - (rng.random(x.shape) < 0.3) for x in (problems.d, problems.h))
    fit = (problems := problems._replace(d=d, h=h)).solved_by(lib)
    assert_array_equal(fit.status != Status.INFEASIBLE, [x.is_feasible() for x in problems.each()])
    assert turn > 8 or 0 < np.sum(fit.status == Status.INFEASIBLE) < 30


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_against_scipy_with_weights_gaps_and_a_ridge(lib, rng, dtype):
    a, y = load_diabetes(return_X_y=True)
    b = np.where(rng.random((442, 5)) < 0.1, np.nan, y[:, None] - 150).astype(dtype)
    weights, upper = rng.uniform(0.5, 2, b.shape), rng.uniform(100, 400, (10, 5))
    more = {"weights": weights, "ridge": 0.1, "nan_policy": "omit"}
    fit = lib.constrained_lstsq(a.astype(dtype), b, bounds=(-100.1, upper), **more)
    assert fit.x.dtype == dtype
    for i in range(5):
        root = np.sqrt(weights[:, i]) * ~np.isnan(b[:, i])
        rows, values = (
            np.r_[a * root[:, None], 0.1**0.5 * np.eye(10)],
            np.r_[np.nan_to_num(b[:, i]) * root, [0] * 10],
        )
        peer = scipy.optimize.lsq_linear(rows, values, (-100.1, upper[:, i]), "bvls", 1e-14)
        assert_allclose(fit.x[:, i], peer.x, atol=1e5 * np.finfo(dtype).eps)
        assert_array_equal(fit.x[:, i] == upper[:, i].astype(dtype), peer.active_mask > 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unmixing_with_a_shared_matrix(lib, dtype):
    digits = load_digits()
    means = np.stack(
        [digits.data[digits.target == i].mean(axis=0) for i in range(10)], axis=1
    ).astype(dtype)
    images = digits.data[:300].astype(dtype)
    x = (
        lib.constrained_lstsq(means, images, bounds=(0, 1), equality=(np.ones(10), 1), axis=1)
        .check()
        .x
    )
    assert np.mean(x.argmax(axis=1) == digits.target[:300]) > 0.85
    for shares, image in zip(x.astype(float), images, strict=True):
        problem = Constrained.of(means.astype(float), image, (0, 1), (np.ones(10), 1))
        problem.assert_optimal(shares, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1e8, 1e200])
@pytest.mark.parametrize("has_sum", [False, True])
def test_the_units_of_a_column_change_nothing(lib, rng, scale, has_sum):
    a, b, units = rng.normal(size=(40, 9, 4)), rng.normal(size=(40, 9)), np.array([1, scale, 1, 1])

    def solve(units):
        equality = (units, 0.5) if has_sum else None
        return lib.constrained_lstsq(
            a * units, b, bounds=(0.01 / units, 0.3 / units), equality=equality
        )

    fit, plain = solve(units).check(), solve(np.ones(4))
    assert_allclose(fit.x * units, plain.x)
    assert_allclose(fit.rss, plain.rss)
    assert_array_equal(fit.x == 0.3 / units, plain.x == 0.3)


def test_bounds_may_hold_x_far_from_the_data(lib):
    b = np.stack([0 * Y, 1e-300 * Y, Y])
    fit = lib.constrained_lstsq(L, b, bounds=(np.array([1e100, -INF]), None), axis=1).check()
    assert_allclose(fit.x, [[1e100, -0.6e100]] * 3)
    assert_allclose(fit.rss, 1.2e200)


def test_trouble_stays_with_its_problem(lib):
    b, lower, d = np.tile(Y, (6, 1)), np.zeros((6, 2)), np.full((6, 1), 2.0)
    b[1, 0], lower[2, 0], lower[3, 1], lower[4, 0], d[5] = INF, np.nan, 9, INF, np.nan
    fit = lib.constrained_lstsq(L, b, bounds=(lower, 5), equality=([1, 1], d), axis=1)
    assert fit.status.tolist() == [0, 2, 2, 7, 7, 2]
    assert_allclose(fit.x, [[0.5, 1.5], *[[np.nan] * 2] * 5])
    with pytest.raises(gpulls.LinAlgError, match="2 INFEASIBLE at 3, 4"):
        fit.check()
    assert lib.constrained_lstsq(L[:0], Y[:0], bounds=(0, 1)).status == Status.NO_DATA
    assert lib.constrained_lstsq(L, b[:0], axis=1, equality=([1, 1], 1)).x.shape == (0, 2)
    assert_allclose(lib.constrained_lstsq(L, Y).x, [5 / 6, 1.5])
    assert_allclose(lib.constrained_lstsq(L, Y, bounds=scipy.optimize.Bounds(0, 1)).x, [1, 1])


def test_bounds_for_each_group_and_by_name():
    upper = np.array([[INF, 1], [INF, 0]])
    fit = gpulls.constrained_lstsq(
        np.r_[L, L, L[:1]], np.r_[Y, Y, 1], bounds=(None, upper), groups=[2, 2, 2, 5, 5, 5, 5]
    )
    assert_allclose(fit.x, [[4 / 3, 1], [2, 0]])
    b, a = xr.DataArray([Y, Y], dims=("site", "time")), xr.DataArray(L, dims=("time", "term"))
    given = {"bounds": (None, xr.DataArray(upper.T, dims=("term", "site")))}
    assert_allclose(
        gpulls.constrained_lstsq(a, b.chunk(site=1), **given, dim="time").x,
        [[4 / 3, 1], [7 / 3, 0]],
    )
    given = {"equality": (xr.DataArray([[1, 0], [1, 1]], dims=("term", "site")), 2)}
    assert_allclose(
        gpulls.constrained_lstsq(a, b.T, **given, dim="time").x.T, [[0.5, 1.5], [1 / 3, 2]]
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": 0}, "bounds must be a tuple of two"),
        ({"bounds": ([0, 0, 0], 1)}, r"bounds\[0\] of shape \(3,\)"),
        ({"bounds": (0, 1j)}, r"bounds\[1\] must be real"),
        ({"equality": ([[1, 1, 1]], 1)}, r"equality\[0\] of shape"),
        ({"equality": ([[1, 1]], [1, 2])}, r"equality\[1\] of shape"),
        ({"equality": ([[1, 1]], None)}, r"equality\[1\] must hold numbers"),
        ({"inequality": [[1, 1]]}, r"inequality must be a tuple of two, \(g, h\)"),
        ({"inequality": ([[1, 1, 1]], 1)}, r"inequality\[0\] of shape"),
        ({"inequality": (np.eye(2), [1, 2, 3])}, r"inequality\[1\] of shape"),
        ({"inequality": (None, 1)}, r"inequality\[0\] must hold numbers"),
        ({"l1": [1, -1]}, "l1 must be at least 0"),
        ({"l1": [1, 1, 1]}, r"l1 of shape \(3,\)"),
        ({"penalty": np.eye(2)}, "penalty has no effect without a ridge"),
        ({"penalty": np.eye(3), "ridge": 1}, "penalty of shape"),
    ],
)
def test_misuse(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gpulls.constrained_lstsq(L, Y, **given)
