"""Every method on every back end, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg

import gpulls
from gpulls import Status
from gpulls._portable.dense import householder

from helpers import (
    METHODS,
    RANK_REVEALING,
    assert_matches,
    eps,
    every_dtype,
    lapack,
    normal,
    relative_error,
    with_singular_values,
)

every_method = pytest.mark.parametrize("method", METHODS)
rank_revealing = pytest.mark.parametrize("method", RANK_REVEALING)


@every_method
@every_dtype
@pytest.mark.parametrize(("m", "n"), [(1, 1), (8, 3), (6, 6), (5, 9), (70, 10)])
def test_well_conditioned(solve, rng, method, dtype, m, n):
    a = with_singular_values(rng, 19, m, n, np.linspace(1, 0.3, min(m, n)), dtype)
    b = normal(rng, (19, m), dtype)
    result = solve(a, b, method=method)
    assert_matches(result, lapack(a, b), 100 * eps(dtype))
    assert result.x.dtype == dtype
    assert np.all(result.status == Status.OK)


@every_dtype
@pytest.mark.parametrize(("m", "n", "k"), [(300, 12, 1), (300, 12, 13), (9, 200, 1)])
def test_our_householder_at_sizes_that_numpy_gives_to_lapack(rng, monkeypatch, dtype, m, n, k):
    monkeypatch.setattr(householder, "_prefers_lapack", lambda *_: False)  # as on CuPy
    a, b = normal(rng, (3, m, n), dtype), normal(rng, (3, m, k), dtype)
    with gpulls.options(backend="portable"):
        result = gpulls.lstsq(a, b, method="qr")
    assert relative_error(result.x.mT, lapack(a[:, None], b.mT)[0]) < 100 * eps(dtype)


@every_method
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("m", "n"), [(40, 5), (4, 7)])
def test_weights_gaps_and_ridge_together(solve, rng, method, dtype, m, n):
    a, b = normal(rng, (19, m, n), dtype), normal(rng, (19, m), dtype)
    weights, ridge = rng.random((19, m)), 0.1 + rng.random(19)
    weights[:, 0], b[::2, 1], a[::3, 2, -1] = 0, np.nan, np.nan
    present = weights * ~(np.isnan(b) | np.isnan(a).any(axis=2))
    result = solve(a, b, weights=weights, ridge=ridge, nan_policy="omit", method=method)
    assert_matches(result, lapack(a, b, present, ridge))
    np.testing.assert_array_equal(result.n_obs, np.count_nonzero(present, axis=1))


@every_method
@every_dtype
@pytest.mark.parametrize(("m", "n"), [(30, 6), (6, 11)])
@pytest.mark.numerical
def test_ill_conditioned(solve, rng, method, dtype, m, n):
    condition = eps(dtype) ** -0.6
    a = with_singular_values(rng, 19, m, n, np.geomspace(1, 1 / condition, 6), dtype)
    b = (a @ normal(rng, (19, n, 1), dtype))[..., 0]
    result = solve(a, b, method=method)
    if method == "cholesky":
        assert np.all(result.status == Status.SINGULAR)
        return
    assert relative_error(result.x, lapack(a, b)[0]) < 10 * condition * eps(dtype)
    # Backward stable: the residual is small whatever the condition.
    residual = np.linalg.norm((a @ result.x[..., None])[..., 0] - b, axis=1)
    assert np.all(residual < 30 * eps(dtype) * np.linalg.norm(result.x, axis=1))


@every_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.numerical
def test_no_condition_gives_noise(solve, rng, method, dtype):
    conditions = np.geomspace(1, 100 / eps(dtype), 40)
    a = np.concatenate(
        [with_singular_values(rng, 1, 12, 4, [1, 1, 1, 1 / c], dtype) for c in conditions]
    )
    x = normal(rng, (40, 4), dtype)
    result = solve(a, (a @ x[..., None])[..., 0], method=method)
    ok = result.status == Status.OK
    assert ok[:8].all()
    assert not ok[-4:].any()
    assert relative_error(result.x[ok], x[ok]) < 0.1


@every_method
@every_dtype
@pytest.mark.numerical
def test_graded_columns(solve, rng, method, dtype):
    a, b = normal(rng, (19, 30, 5), dtype), normal(rng, (19, 30), dtype)
    units = (2.0 ** rng.integers(-50, 50, (19, 5))).astype(a.real.dtype)
    result = solve(a * units[:, None, :], b, method=method)
    assert np.all(result.rank == 5)
    assert relative_error(result.x * units, lapack(a, b)[0]) < 100 * eps(dtype)


@rank_revealing
@every_dtype
@pytest.mark.parametrize(("m", "n"), [(20, 6), (6, 6), (5, 9)])
def test_every_rank_in_one_batch(solve, rng, method, dtype, m, n):
    ranks = np.arange(1, min(m, n) + 1).repeat(4)
    a = np.concatenate(
        [with_singular_values(rng, 1, m, n, np.linspace(1, 0.2, r), dtype) for r in ranks]
    )
    b = normal(rng, (len(a), m), dtype)
    result = solve(a, b, method=method)
    assert_matches(result, lapack(a, b, rcond=1e-4), 300 * eps(dtype))
    np.testing.assert_array_equal(result.status == Status.RANK_DEFICIENT, ranks < min(m, n))


@rank_revealing
@pytest.mark.parametrize(("m", "n"), [(12, 5), (5, 8)])
@pytest.mark.parametrize("rcond", [0, 1e-9, 3e-5, 3e-3, 0.3])
@pytest.mark.parametrize("ridge", [0, 1e-7])
def test_rcond_means_what_it_does_in_numpy(solve, rng, method, m, n, rcond, ridge):
    a = 1.5 * with_singular_values(rng, 9, m, n, [1, 0.1, 1e-2, 1e-4, 1e-6])
    b = normal(rng, (9, m))
    result = solve(a, b, rcond=rcond, ridge=ridge, method=method)
    x, rss, rank = lapack(a, b, ridge=ridge, rcond=rcond or 1e-15)
    np.testing.assert_array_equal(result.rank, rank)
    assert relative_error(result.x, x) < 1e-8
    np.testing.assert_allclose(result.rss, rss, rtol=1e-8, atol=1e-12)


@rank_revealing
@pytest.mark.parametrize("scale", [1, 1e200])
def test_rcond_sees_the_units_of_columns(solve, rng, method, scale):
    a, b = normal(rng, (10, 2)) * [1, 1e-17] * scale, normal(rng, 10)
    assert solve(a, b, method=method).rank == 2
    assert solve(a, b, method=method, rcond=1e-12).rank == 1
    assert solve(a, b, method="qr", rcond=1e-12).status == Status.SINGULAR


def test_rank_tolerance_follows_the_precision_of_a(solve, rng):
    a, b = with_singular_values(rng, 9, 12, 3, [1, 0.5], np.float32), normal(rng, (9, 12))
    result = solve(a, b)
    assert result.x.dtype == np.float64
    assert np.all(result.rank == 2)
    assert np.all(solve(a.astype(np.float64), b).rank == 3)


@pytest.mark.parametrize(("count", "k"), [(1, 1), (5, 1), (1, 3)])
@pytest.mark.numerical
def test_a_million_float32_rows_match_lapack(solve, rng, count, k):
    a = (normal(rng, (count, 1_000_000, 3)) + 3).astype(np.float32)
    b = (a @ normal(rng, (3, k)) + normal(rng, (count, 1_000_000, k))).astype(np.float32)
    expected = np.linalg.lstsq(a[0].astype(float), b[0].astype(float))[0].T
    single = relative_error(scipy.linalg.lstsq(a[0], b[0], lapack_driver="gelsy")[0].T, expected)
    assert relative_error(solve(a, b).x[0].T, expected) < max(single, 10 * eps(np.float32))
