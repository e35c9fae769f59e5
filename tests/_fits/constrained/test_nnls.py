import itertools

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import eps, exact, hard_matrices, normal, wider

L = np.array([[1.0, 0], [1, 1], [1, 2]])


def by_scipy(a, b):
    a, b = wider(a), wider(b)
    a = np.broadcast_to(a, (len(b), *a.shape[-2:]))
    return np.array([scipy.optimize.nnls(*x, maxiter=10_000)[0] for x in zip(a, b, strict=True)])


def residuals(a, x, b):
    return np.linalg.norm((wider(a) @ wider(x)[..., None])[..., 0] - b, axis=-1)


def assert_as_good_as_scipy(fit, a, b):
    """Within what rounding a and b would change, for the larger of the two answers."""
    x = by_scipy(a, b)
    size = np.linalg.norm(wider(a), axis=-2) * np.maximum(fit.x, x)
    slack = 30 * eps(a.dtype) * (np.linalg.norm(b, axis=-1) + size.sum(axis=-1))
    assert np.all(fit.x >= 0)
    assert np.all(residuals(a, fit.x, b) <= residuals(a, x, b) + slack)
    assert np.all(np.abs(np.sqrt(fit.rss) - residuals(a, fit.x, b)) <= slack)


def test_clipping_is_not_nnls(any_lib):
    fit = any_lib.nnls(L, [3, 2, 1])
    assert_allclose(fit.x, [2, 0], rtol=1e-14, atol=0)
    assert_allclose(fit.rss, 2, rtol=1e-14)
    assert (fit.status, fit.n_obs) == (Status.OK, 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (32, 8), (12, 12)])
def test_against_scipy(any_lib, rng, m, n, dtype):
    a, b = normal(rng, (20, m, n), dtype), normal(rng, (20, m), dtype)
    fit, x = any_lib.nnls(a, b), by_scipy(a, b)
    assert fit.x.dtype == fit.rss.dtype == dtype
    assert_allclose(fit.x, x, atol=200 * eps(dtype) * x.max())
    assert_array_equal(fit.x == 0, x == 0)
    assert not fit.status.any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n"), [(14, 7), (6, 6), (4, 11)])
def test_hard_matrices(lib, rng, m, n, dtype):
    a = np.concatenate([hard_matrices(rng, m, n, dtype)] * 3)
    b = normal(rng, (len(a), m), dtype)
    b[::3] = (a[::3] @ (rng.random(n) * (rng.random(n) < 0.5))).astype(dtype)  # no residual
    fit = lib.nnls(a, b)
    assert_as_good_as_scipy(fit, a, b)
    rank = gpulls.matrix_rank(a)
    assert (fit.status[rank == n] == Status.OK).all()
    assert (fit.status <= Status.RANK_DEFICIENT).all()
    assert np.all(np.count_nonzero(fit.x, axis=1) <= rank)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3])
def test_a_sum_of_exponentials(lib, rng, noise):
    a = np.exp(-np.arange(1, 21)[:, None] / np.geomspace(1, 100, 24))
    b = (rng.random((6, 24)) * (rng.random((6, 24)) < 0.2)) @ a.T + noise * normal(rng, (6, 20))
    assert_as_good_as_scipy(lib.nnls(a, b, axis=-1), a, b)


def test_ties_and_degeneracy_against_every_subset(lib, rng):
    a, b = rng.integers(-1, 2, (30, 3, 4)).astype(float), rng.integers(-2, 3, (30, 3))
    subsets = np.array(list(itertools.product([0, 1], repeat=4)))

    def least_rss(a, b):
        answers = (np.linalg.lstsq(a * subset, b)[0] for subset in subsets)
        return min(np.sum((a @ x - b) ** 2) for x in answers if x.min() > -1e-12)

    assert_allclose(lib.nnls(a, b).rss, list(map(least_rss, a, b)), atol=1e-13)


def test_a_tiny_coefficient_is_not_lost(lib):
    a = np.array([[1, 1, 0, 0], [0, 1, 1, 1], [0, 0, 0, 0.0]])  # wide, so it starts from x = 0
    b = np.array([1, 1e-12, 1])
    assert_allclose(a @ lib.nnls(a, b).x, [1, 1e-12, 0], rtol=1e-3)


@pytest.mark.parametrize("m", [3, 12])
def test_weights_gaps_and_ridge(lib, rng, m):
    a, b, weights = normal(rng, (8, m, 5)), normal(rng, (8, m)), rng.uniform(0.5, 2, (8, m))
    ridge = np.array([0.1, 1, 10, 1e8] * 2)
    weights[:, 0] = 0
    rows, values = a * np.sqrt(weights)[..., None], b * np.sqrt(weights)
    stacked = np.concatenate([np.sqrt(ridge)[:, None, None] * np.eye(5), rows], axis=1)
    x = by_scipy(stacked, np.c_[np.zeros((8, 5)), values])
    weights[:4, 0], b[:, 0] = 1, np.nan
    fit = lib.nnls(a, b, weights=weights, ridge=ridge, nan_policy="omit")
    assert_allclose(fit.x, x, rtol=1e-10)
    assert_allclose(fit.rss, residuals(rows, x, values) ** 2)
    assert (fit.n_obs == m - 1).all()
    assert not fit.status.any()


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize(("scale", "ridge"), [(1, 1e40), (1, 1e300), (1e-100, 1)])
def test_a_ridge_that_dwarfs_the_data(lib, m, scale, ridge):
    a, b = np.c_[L + 1, -L[:, 0]][:m] * scale, np.array([1.0, 2, 4])[:m] * scale
    fit = lib.nnls(a, b, ridge=ridge)
    assert_allclose(fit.x, np.maximum(a.T @ b / ridge, 0), rtol=1e-13)
    assert_allclose(fit.rss, b @ b)


def test_a_small_ridge_picks_the_least_norm(lib):
    a, b = np.array([[1.0, 2, -1], [2, 4, 3]]), np.array([5.0, 10])
    assert lib.nnls(a, b).status == Status.RANK_DEFICIENT
    assert_allclose(lib.nnls(a, b, ridge=1e-12).x, [*exact(a[:, :2], b)[0], 0], atol=1e-9)


@pytest.mark.parametrize("m", [4, 20])
def test_one_matrix_for_many(lib, rng, m):
    a, b = normal(rng, (m, 6)), normal(rng, (2, 37, m))
    assert_allclose(
        lib.nnls(a, b, axis=-1).rss.ravel(),
        residuals(a, by_scipy(a, b.reshape(-1, m)), b.reshape(-1, m)) ** 2,
        atol=1e-12,
    )


@pytest.mark.parametrize("n", [2, 4])
def test_bad_data_and_extreme_scales(lib, n):
    a, b = np.stack([np.c_[L, -L][:, :n]] * 8), np.array([[1.0, 2, 4]] * 8)
    a[1], b[1], a[2], b[2] = a[1] * 1e200, b[1] * 1e200, a[2] * 1e-200, b[2] * 1e-200
    weights = np.ones((8, 3))
    a[3, 0, 0], b[4, 1], weights[5], weights[6, 0], b[7] = np.inf, np.nan, 0, -1, 0
    fit = lib.nnls(a, b, weights=weights)
    assert_allclose(fit.x[:3, :2], [[5 / 6, 3 / 2]] * 3, rtol=1e-13)
    assert fit.status[3:7].tolist() == [2, 2, Status.NO_DATA, Status.NEGATIVE_WEIGHT]
    assert np.isnan(fit.x[3:7]).all()
    assert not fit.x[7].any()


def test_a_few_long_problems_with_many_columns(backend, rng):
    a, b = normal(rng, (2, 1500, 60)), normal(rng, (2, 1500))
    b[1, :9] = np.nan
    fit = gpulls.nnls(a, b, nan_policy="omit")
    assert_allclose(fit.x[1], by_scipy(a[1, 9:], b[1:, 9:])[0], atol=1e-13)
    assert_allclose(fit.rss[0], residuals(a, fit.x, b)[0] ** 2)
    assert fit.n_obs.tolist() == [1500, 1491]


def test_a_few_tall_problems_are_reduced_in_pieces(backend, rng):
    a, b = normal(rng, (2, 5000, 3)), normal(rng, (2, 5000))
    assert_allclose(gpulls.nnls(a, b).x, by_scipy(a, b), rtol=1e-10)


def test_what_the_kernel_leaves(lib, rng):
    a, b = normal(rng, (3, 9, 4), np.float32), normal(rng, (3, 9), np.float32)
    a[1] *= 1e-30
    fit = lib.nnls(a, b, ridge=np.array([0, 1, 0], np.float32))
    assert_allclose(fit.x[::2], by_scipy(a[::2], b[::2]), rtol=1e-4)
    assert_allclose(fit.x[1], np.maximum(a[1].T @ b[1], 0), rtol=1e-4)


def test_misuse():
    with pytest.raises(TypeError, match="a and b must be real"):
        gpulls.nnls(L, [1j, 2, 3])
    with pytest.raises(ValueError, match="a has no columns"):
        gpulls.nnls(L[:, :0], [1, 2, 3])
