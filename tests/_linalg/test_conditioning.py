"""`cond` and `error_bound`."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gpulls

from helpers import (
    eps,
    every_dtype,
    exact,
    fractions,
    lapack,
    normal,
    relative_errors,
    size,
    wider,
    with_singular_values,
)

every_norm = pytest.mark.parametrize("p", [1, 2, np.inf, "fro"])


@every_norm
@every_dtype
@pytest.mark.parametrize(("m", "n"), [(1, 1), (9, 4), (5, 5), (3, 7)])
def test_cond_against_lapack(lib, rng, p, dtype, m, n):
    a = with_singular_values(rng, 5, m, n, np.geomspace(1, 0.01, min(m, n)), dtype)
    own, other = (np.linalg.norm(x, p, (1, 2)) for x in (wider(a), np.linalg.pinv(wider(a))))
    found = lib.cond(a, p)
    assert found.dtype == a.real.dtype
    assert_allclose(found, own * other, rtol=500 * eps(dtype))


@every_norm
def test_cond_of_hilbert_and_graded_matrices_in_exact_arithmetic(lib, p):
    hilbert, inverse = scipy.linalg.hilbert(6), scipy.linalg.invhilbert(6, exact=True).astype(float)
    for units in (np.ones(6), 2.0 ** np.array([0, -200, 100, -50, 30, 7])):
        expected = np.linalg.norm(hilbert * units, p) * np.linalg.norm(inverse / units[:, None], p)
        assert_allclose(lib.cond(hilbert * units, p), expected, rtol=1e-8)


@every_norm
def test_cond_is_infinite_when_singular(lib, p):
    a = np.array([[[1, 2], [2, 4], [3, 6]], np.zeros((3, 2)), np.eye(3, 2) * [1e200, 1e-200]])
    assert_array_equal(lib.cond(a, p), np.inf)
    assert_array_equal(lib.cond(a.mT, p), np.inf)
    assert lib.cond(np.diag([1, 1e-3]), p, rcond=1e-2) == np.inf
    assert_allclose(lib.cond(np.diag([1, 1e-250]), p), 1e250)


def problems(rng, m, n, dtype):
    """Over conditions from 1 to 1e3, and angles from 0 to nearly a right one."""
    conditions, tangents = np.meshgrid([1, 30, 1e3], [0, 1e-3, 1, 30] * 3)
    values = conditions.reshape(-1, 1, 1) ** -np.linspace(0, 1, min(m, n))
    u, _, vh = np.linalg.svd(normal(rng, (len(values), m, n), dtype))
    a = (u[:, :, : min(m, n)] * values) @ vh[:, : min(m, n)]
    fit = (a @ normal(rng, (len(a), n, 1), dtype))[..., 0]
    tangents = tangents.ravel() * (m > n)
    b = fit + (tangents * np.linalg.norm(fit, axis=1))[:, None] * u[:, :, -1]
    return a, b, conditions.ravel(), tangents


shapes = pytest.mark.parametrize(("m", "n"), [(9, 3), (4, 4), (3, 6)])
kinds = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


@shapes
@kinds
def test_the_bound_has_its_formula(lib, rng, m, n, dtype):
    a, b, kappa, tangent = problems(rng, m, n, dtype)
    expected = 5**0.5 * kappa if m < n else 2 * kappa * np.hypot(1, tangent) + kappa**2 * tangent
    assert_allclose(lib.error_bound(a, b, perturbation=1e-9), 1e-9 * expected, rtol=1e-8)
    assert_allclose(lib.error_bound(a, b), eps(dtype) * expected, rtol=1e-8)


@shapes
@kinds
def test_it_bounds_the_error_of_perturbed_data_and_not_idly(rng, m, n, dtype):
    a, b, _, _ = problems(rng, m, n, dtype)
    da, db = normal(rng, (30, *a.shape), dtype), normal(rng, (30, *b.shape), dtype)
    da *= (size(a) / size(da))[..., None, None]
    db *= (np.linalg.norm(b, axis=-1) / np.linalg.norm(db, axis=-1))[..., None]
    worst = relative_errors(lapack(a + 1e-11 * da, b + 1e-11 * db)[0], lapack(a, b)[0]).max(axis=0)
    ratio = worst / gpulls.error_bound(a, b, perturbation=1e-11)
    assert ratio.max() <= 1
    assert np.median(ratio) > 0.05


@shapes
def test_by_default_it_bounds_the_effect_of_rounding(rng, m, n):
    a, b, kappa, _ = problems(rng, m, n, np.float64)
    single = [x.astype(np.float32) for x in (a, b)]
    bound, true = gpulls.error_bound(*single), lapack(a, b)[0]
    assert bound.dtype == np.float32
    assert np.all(relative_errors(lapack(*single)[0], true) <= bound)
    # A solver rounds several times, which shows only where the bound is a few ε itself.
    assert np.all(
        relative_errors(gpulls.lstsq(*single).x, true) <= bound * np.where(kappa > 1, 1, 4)
    )
    assert_allclose(gpulls.error_bound(a, single[1]), bound, rtol=0.05)


def test_it_bounds_the_error_of_lstsq_on_a_hilbert_problem(lib):
    a = scipy.linalg.hilbert(12)[:, :7]
    for b in ((fractions(a) @ np.arange(1, 8)).astype(float), np.cos(np.arange(12.0))):
        assert 0 < relative_errors(lib.lstsq(a, b).x, exact(a, b)[0]) < lib.error_bound(a, b)


def test_where_there_is_no_bound(lib):
    a = np.array([np.eye(3, 2)] * 5)
    b = np.array([[1, 1, 0], [0, 0, 1], [0, 0, 0], [np.nan, 0, 0], [1, 1, 0]])
    a[0, 1] = 0
    assert_allclose(lib.error_bound(a, b, perturbation=1), [np.inf, np.inf, 2, np.nan, 2])


def test_weights_and_gaps_mean_what_they_do_in_lstsq(lib, rng):
    a, b, weights = normal(rng, (8, 3)), normal(rng, (5, 8)), rng.random((5, 8))
    b[0, 1], weights[1, :6], weights[2], weights[3, 0] = np.nan, 0, 0, -1
    found = lib.error_bound(a, b, weights=weights, nan_policy="omit", axis=-1)
    assert np.isnan(found[2:4]).all()
    for i in (0, 1, 4):
        rows = (weights[i] > 0) & ~np.isnan(b[i])
        root = np.sqrt(weights[i, rows])
        assert_allclose(found[i], gpulls.error_bound(a[rows] * root[:, None], b[i, rows] * root))
    with pytest.raises(ValueError, match="b holds NaN"):
        lib.error_bound(a, b, nan_policy="raise", axis=-1)
