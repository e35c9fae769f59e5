"""A few problems that are so large that LAPACK and BLAS take them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import normal

TYPES = [np.float32, np.float64, np.complex64]


@pytest.fixture(autouse=True)
def _without_kernels():
    with gpulls.options(backend="portable"):
        yield


def conditioned(rng, m, n, kappa, dtype=np.float64):
    u, v = (np.linalg.qr(normal(rng, (k, n), np.result_type(dtype, float))).Q for k in (m, n))
    return ((u * np.geomspace(1, 1 / kappa, n)) @ v).astype(dtype)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("ridge", [None, 0.3, 1e12])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_lstsq_against_lapack(rng, dtype, ridge, has_gaps):
    a, b = normal(rng, (2, 600, 140), dtype), normal(rng, (2, 600, 3), dtype)
    weights = rng.uniform(0.5, 2, (2, 600, 1)) if has_gaps else None
    a[:, ::7, 0] = np.nan if has_gaps else 1
    fit = gpulls.lstsq(a, b, weights=weights, ridge=ridge, nan_policy="omit").check()
    seen = np.isfinite(a[0, :, 0])
    assert_array_equal(fit.n_obs, seen.sum())
    for i in range(2):
        root = np.sqrt(weights[i, seen]) if has_gaps else np.ones((seen.sum(), 1))
        rows, y, top = root * a[i, seen], root * b[i, seen], np.eye(140) * (ridge or 0) ** 0.5
        x = np.linalg.solve(rows.conj().T @ rows + top @ top, rows.conj().T @ y)
        assert_allclose(fit.x[i], x, atol=100 * np.finfo(dtype).eps * np.abs(x).max(), rtol=0)
        assert_allclose(fit.rss[i], (abs(y - rows @ x) ** 2).sum(0), 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kappa", [10, 3e3])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_single_precision_loses_one_power_of_the_condition_number(rng, kappa, noise):
    a = conditioned(rng, 500, 60, kappa, np.float32)
    b = np.float32(a @ rng.normal(size=60) + noise / kappa * rng.normal(size=500))
    x = np.linalg.lstsq(a.astype(float), b.astype(float))[0]
    assert np.abs(gpulls.lstsq(a, b).x - x).max() < 10 * kappa * np.finfo(np.float32).eps


@pytest.mark.parametrize("dtype", TYPES)
def test_trouble_stays_with_its_problem(rng, dtype):
    a, b = normal(rng, (4, 300, 130), dtype), normal(rng, (4, 300), dtype)
    a[1, :, -1], a[2, 5, 5], a[3] = a[1, :, 0], np.inf, a[0] * np.finfo(dtype).max ** 0.7
    fit = gpulls.lstsq(a, b[0])
    assert fit.status.tolist() == [Status.OK, Status.RANK_DEFICIENT, Status.NONFINITE, Status.OK]
    assert fit.rank.tolist() == gpulls.qr(a).rank.tolist() == [130, 129, -1, 130]
    assert_allclose(fit.x[3] * np.finfo(dtype).max ** 0.7, fit.x[0], atol=100 * np.finfo(dtype).eps)


def test_a_diagonal_that_hides_the_rank_fools_no_probe():
    n, angle = 200, 1.2
    kahan = np.sin(angle) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(angle) * np.tri(n, k=-1).T)
    assert (
        gpulls.qr(kahan).rank == gpulls.matrix_rank(kahan) == np.linalg.matrix_rank(kahan) == n - 1
    )
    assert gpulls.cond(kahan) == np.inf


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("shape", [(640, 530), (150, 290)])
def test_q_is_orthonormal(rng, dtype, shape):
    found, epsilon = gpulls.qr(a := normal(rng, shape, dtype)), np.finfo(dtype).eps
    q, whole = found.q(), found.q("complete")
    assert_allclose(q @ found.r, a, atol=100 * epsilon)
    assert_allclose(whole.conj().T @ whole, np.eye(shape[0]), atol=30 * epsilon)
    assert_allclose(whole[:, : q.shape[1]], q, atol=10 * epsilon)


@pytest.mark.parametrize("dtype", TYPES)
def test_cholesky(rng, dtype):
    a = normal(rng, (300, 140), dtype)
    s = a.conj().T @ a
    found = gpulls.cholesky(s)
    assert_allclose(found.lower, np.linalg.cholesky(s), atol=200 * np.finfo(dtype).eps)
    assert_array_equal(gpulls.cholesky(np.tril((s + s.conj().T) / 2)).status, Status.OK)
    lopsided, a[:, -1] = s + np.eye(140, k=9, dtype=dtype), a[:, :-1].sum(axis=1)
    for bad in (a.conj().T @ a, -s, lopsided, s + np.eye(140, k=139, dtype=dtype)):
        assert gpulls.cholesky(bad).status == Status.SINGULAR
        assert gpulls.cholesky(np.stack([s, bad])).status.tolist() == [Status.OK, Status.SINGULAR]


@pytest.mark.parametrize("kappa", [10, 1e9])
def test_cond(rng, kappa):
    a = conditioned(rng, 90, 40, kappa)
    assert_allclose([gpulls.cond(a), gpulls.cond(a.T)], kappa, rtol=1e-14 * kappa)
    assert gpulls.cond(a, rcond=2 / kappa) == np.inf
    graded = np.linalg.qr(a).Q * np.geomspace(1, 1e-30, 40)[rng.permutation(40)]
    assert_allclose(gpulls.cond(graded), 1e30, rtol=1e-12)
