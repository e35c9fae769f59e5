"""`constrained_lstsq`, judged by the conditions for a minimum, and against SciPy."""

import os

import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes, load_digits

import gpulls
from gpulls import Status

L, Y, INF = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 4]), np.inf
SHARES = {"bounds": (0, INF), "equality": ([[1, 1, 1]], [1])}
TURNS = 400 if os.environ.get("GPULLS_STRESS") else 12


def test_right_values(any_lib):
    assert_allclose(
        any_lib.constrained_lstsq(L, Y, bounds=(-INF, np.array([INF, 1]))).x, [4 / 3, 1]
    )
    assert_allclose(any_lib.constrained_lstsq(L, Y, equality=([[1, 1]], [2])).x, [0.5, 1.5])
    assert_allclose(any_lib.constrained_lstsq(np.eye(3), [0.9, 0.5, -1], **SHARES).x, [0.7, 0.3, 0])
    fit = any_lib.constrained_lstsq(L, Y, bounds=(0, 1), equality=([[1, 1]], [3]))
    assert (fit.status, fit.n_obs) == (Status.INFEASIBLE, 3)
    assert np.isnan([*fit.x, fit.rss]).all()


def assert_optimal(x, a, b, lower, upper, c, d, tolerance):
    """The gradient must be a sum of the rows of c, and of the bounds that x is exactly at."""
    assert np.all((lower <= x) & (x <= upper))
    assert np.all(np.abs(c @ x - d) <= tolerance * (np.abs(c) @ np.abs(x) + np.abs(c).sum(axis=1)))
    normals = np.c_[c.T, -c.T, np.eye(len(x))[:, x == lower], -np.eye(len(x))[:, x == upper], 0 * x]
    gradient, size = a.T @ (a @ x - b), np.linalg.norm(a)
    left = scipy.optimize.nnls(normals, gradient, maxiter=1000)[1]
    assert left <= tolerance * size * (size * (1 + np.linalg.norm(x)) + np.linalg.norm(b))


def hard_problems(rng, count, turn):
    """Half are of small whole numbers, which have ties and degenerate vertices everywhere."""
    m, n, q = rng.integers(1, 13), rng.integers(1, 9), turn % 4

    def draw(*shape):
        return (
            rng.integers(-2, 3, (count, *shape)) * 1.0
            if turn % 8 < 4
            else rng.normal(size=(count, *shape))
        )

    a, b, c, inside = draw(m, n), 3 * draw(m), draw(q, n), draw(n)
    a[::3, :, -1], a[1::7, :, 0], c[::4, -1:] = a[::3, :, 0], 0, 2 * c[::4, :1]
    room = np.abs([draw(n), draw(n)]) * rng.choice([0, 1, 1, 1], (2, count, n))
    room[rng.random(room.shape) < 0.2] = INF
    return a, b, inside - room[0], inside + room[1], c, np.einsum("kqn,kn->kq", c, inside)


@pytest.mark.parametrize("turn", sorted({*range(TURNS), 211, 251}))  # two that test the rank
def test_the_conditions_for_a_minimum(lib, turn):
    given = a, b, lower, upper, c, d = hard_problems(np.random.default_rng(turn), 120, turn)
    fit = lib.constrained_lstsq(a, b, bounds=(lower, upper), equality=(c, d))
    x, status = fit.x, fit.status
    assert_array_equal(status, np.linalg.matrix_rank(np.concat([a, c], axis=1)) < a.shape[2])
    assert_allclose(fit.rss, np.sum((np.einsum("kmn,kn->km", a, x) - b) ** 2, axis=1), atol=1e-9)
    for each in zip(x, *given, strict=True):
        assert_optimal(*each, 1e-11)


def test_feasibility_against_a_linear_programme(lib, rng):
    a, b, lower, upper, c, d = hard_problems(rng, 60, 2)
    d += rng.integers(-1, 2, d.shape)
    status = lib.constrained_lstsq(a, b, bounds=(lower, upper), equality=(c, d)).status
    given = zip(c, d, np.stack([lower, upper], axis=2), strict=True)
    empty = [
        scipy.optimize.linprog(0 * c[0], None, None, c, d, box).status == 2 for c, d, box in given
    ]
    assert_array_equal(status == Status.INFEASIBLE, empty)
    assert 5 < sum(empty) < 55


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
        assert_optimal(
            shares, means.astype(float), image, 0, 1, np.ones((1, 10)), 1, 100 * np.finfo(dtype).eps
        )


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
    ],
)
def test_misuse(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gpulls.constrained_lstsq(L, Y, **given)
