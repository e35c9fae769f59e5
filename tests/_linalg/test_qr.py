"""`qr`: every method, against LAPACK and against the identities that define it."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import (
    adjoint,
    assert_near,
    eps,
    every_dtype,
    exact,
    hard_matrices,
    kahan,
    lapack,
    loss_of_orthogonality,
    normal,
    relative_error,
    size,
    wider,
    with_singular_values,
)

METHODS = ("householder", "givens", "mgs", "cgs")
ORTHOGONAL = [{}, {"method": "givens"}, {"pivoting": True}]
every_method = pytest.mark.parametrize("method", METHODS)
orthogonal = pytest.mark.parametrize("how", ORTHOGONAL, ids=str)
every_shape = pytest.mark.parametrize(("m", "n"), [(1, 1), (13, 5), (9, 9), (4, 7)])


def assert_is_r(r):
    diagonal = np.diagonal(r, 0, -2, -1)
    assert_array_equal(r, np.triu(r))
    assert_array_equal(diagonal, np.abs(diagonal))


@orthogonal
@every_dtype
@every_shape
def test_hard_matrices_to_a_few_roundings(lib, rng, how, dtype, m, n):
    a = hard_matrices(rng, m, n, dtype)
    found = lib.qr(a, **how).check()
    q, complete, r, unit = found.q(), found.q("complete"), found.r, 12 * eps(dtype)
    assert q.dtype == complete.dtype == r.dtype == dtype
    assert (q.shape, complete.shape) == ((len(a), m, min(m, n)), (len(a), m, m))
    assert_is_r(r)
    permuted = np.take_along_axis(a, found.perm[:, None, :], axis=2)
    # Column by column, so that a small one counts.
    error = np.linalg.norm(wider(q) @ r - permuted, axis=1)
    assert np.all(error <= unit * np.linalg.norm(wider(permuted), axis=1))
    assert loss_of_orthogonality(complete).max() < unit
    assert_near(complete[:, :, : min(m, n)], q, unit)
    if how.get("pivoting"):
        assert np.all(np.diff(np.diagonal(r, 0, 1, 2).real) <= 0)
        assert_array_equal(np.sort(found.perm), [range(n)] * len(a))
    else:
        assert_array_equal(found.perm, [range(n)] * len(a))


@every_method
@every_dtype
@every_shape
def test_the_factors_and_the_answer_of_lapack(lib, rng, method, dtype, m, n):
    p = min(m, n)
    a = normal(rng, (5, m, n), dtype)
    a[:, :, :p] = with_singular_values(rng, 5, m, p, np.linspace(3, 1, p), dtype)
    b, found = normal(rng, (5, m), dtype), lib.qr(a, method=method)
    q, r = np.linalg.qr(wider(a))
    signs = np.sign(np.diagonal(r, 0, 1, 2).real)
    assert_near(found.r, r * signs[:, :, None], 20 * eps(dtype) * size(a))
    assert_near(found.q(), q * signs[:, None, :], 20 * eps(dtype))
    assert relative_error(found.solve(b), lapack(a, b)[0]) < 50 * eps(dtype)
    assert_array_equal(found.rank, p)
    assert_array_equal(found.status, Status.OK)


@pytest.mark.parametrize("how", ORTHOGONAL, ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("m", "n", "k"), [(11, 3, 1), (11, 3, 5), (3, 5, 2), (70, 35, 300)])
def test_apply_is_the_complete_q(lib, rng, how, dtype, m, n, k):
    found = lib.qr(normal(rng, (2, m, n), dtype), **how)
    b, q = normal(rng, (2, m, k), dtype), wider(found.q("complete"))
    assert_near(found.apply_q(b), q @ b, 10 * eps(dtype) * size(b))
    assert_near(found.apply_qh(b), adjoint(q) @ b, 10 * eps(dtype) * size(b))


@pytest.mark.parametrize("method", ["householder", "givens"])
def test_apply_never_forms_q(rng, method):
    a = normal(rng, (400_000, 2))  # Q would take 1.3 TB
    found = gpulls.qr(a, method=method)
    rotated = found.apply_qh(a)
    assert_allclose(rotated[:2], found.r, atol=1e-10)
    assert np.abs(rotated[2:]).max() < 1e-11
    assert_allclose(found.apply_q(rotated), a, atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_gram_schmidt_loses_orthogonality_as_is_known(lib, rng, dtype):
    conditions = np.array([1e2, 1e4, 1e6, 1e12])
    a = np.stack(
        [
            with_singular_values(rng, 9, 30, 10, np.geomspace(1, 1 / c, 10), dtype)
            for c in conditions
        ]
    )
    for method, power in (("householder", 0), ("givens", 0), ("mgs", 1), ("cgs", 2)):
        found = lib.qr(a, method=method)
        expected = np.minimum(eps(dtype) * conditions**power, 1)
        ratio = np.median(loss_of_orthogonality(found.q()), axis=1) / expected
        assert np.all((ratio > 1e-3) & (ratio < 10)), method
        assert_near(found.q() @ found.r, a, 5 * eps(dtype))


def test_the_lauchli_matrix(lib):
    # Björck's example: modified Gram-Schmidt errs by δ, and the classical one by a half.
    delta = 1e-9
    a, x = np.vstack([np.ones(3), delta * np.eye(3)]), np.array([1.0, 2, 3])
    modified, classical = (lib.qr(a, method=method) for method in ("mgs", "cgs"))
    assert_allclose(modified.q()[:, 0] @ modified.q()[:, 1], -delta / 2**0.5)
    assert_allclose(classical.q()[:, 1] @ classical.q()[:, 2], 0.5)
    assert_allclose(modified.solve(a @ x), x, rtol=1e-6)
    assert np.isnan(classical.solve(a @ x)).all()


@pytest.mark.parametrize("method", ["mgs", "cgs"])
@every_dtype
@every_shape
def test_gram_schmidt_reconstructs_or_says_so(lib, rng, method, dtype, m, n):
    a = hard_matrices(rng, m, n, dtype)
    found = lib.qr(a, method=method)
    sound = found.status < Status.NONFINITE
    assert sound.all() or (m < n and method == "cgs")
    assert_is_r(found.r[sound])
    assert_near(
        wider(found.q()[sound]) @ found.r[sound], a[sound], 10 * eps(dtype) * size(a[sound])
    )
    # A column that plainly depends on the others costs no orthogonality.
    assert loss_of_orthogonality(found.q()[-4:]).max() < 100 * eps(dtype)


def test_gram_schmidt_that_cannot_span_a_wide_matrix_is_singular(lib, rng):
    a = np.column_stack([scipy.linalg.hilbert(10), normal(rng, 10)])
    found = lib.qr(np.stack([a, normal(rng, a.shape)]), method="cgs")
    assert found.status.tolist() == [Status.SINGULAR, Status.OK]
    assert found.rank.tolist() == [-1, 10]
    with pytest.raises(gpulls.LinAlgError, match='method="householder"'):
        found.check()


@every_method
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("m", "n"), [(9, 4), (3, 6)])
def test_without_pivoting_a_deficient_solve_has_least_norm(lib, rng, method, dtype, m, n):
    a, b = normal(rng, (4, m, n), dtype), normal(rng, (4, m), dtype)
    a[1], a[2] = np.outer(a[1, :, 0], np.arange(1, n + 1)), 0
    found, (x, _, rank) = lib.qr(a, method=method), lapack(a, b)
    assert_array_equal(found.rank, rank)
    assert found.status.tolist() == [0, 1, 1, 0]
    assert_allclose(found.solve(b), x, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("m", "n", "rank"), [(9, 5, 5), (9, 5, 3), (4, 7, 4), (4, 7, 2)])
def test_pivoting_gives_the_order_of_lapack_and_the_basic_solution(lib, rng, dtype, m, n, rank):
    a = with_singular_values(rng, 6, m, n, np.linspace(1, 0.2, rank), dtype)
    b, found = normal(rng, (6, m), dtype), lib.qr(a, pivoting=True)
    assert_array_equal(found.rank, rank)
    for own, target, perm, x in zip(a, b, found.perm, found.solve(b), strict=True):
        assert_array_equal(perm[:rank], scipy.linalg.qr(own, pivoting=True)[2][:rank])
        assert_array_equal(x[perm[rank:]], 0)
        assert_allclose(x[perm[:rank]], exact(own[:, perm[:rank]], target)[0], rtol=1e-12)


def test_pivoting_sees_the_units_of_columns(lib, rng):
    a = normal(rng, (6, 4)) * [1e-200, 1e200, 0, 1]
    assert lib.qr(a, pivoting=True).perm.tolist() == [1, 3, 0, 2]


@orthogonal
def test_the_rank_is_that_of_numpy(lib, how):
    for a in (kahan(40, 0.7), np.diag([1, 1e-20]), scipy.linalg.hilbert(14)):
        assert lib.qr(a, **how).rank == np.linalg.matrix_rank(a) < len(a)
    found = lib.qr(np.diag([1, 1e-3]), rcond=1e-2, **how)
    assert_allclose(found.solve([1.0, 1.0]), [1, 0], atol=1e-15)
    assert_allclose(lib.qr(np.diag([1, 1e-20]), rcond=0, **how).solve([1.0, 1.0]), [1, 1e20])


@pytest.mark.parametrize("method", ["mgs", "cgs"])
def test_what_gram_schmidt_cannot_offer(method):
    found = gpulls.qr(np.eye(3), method=method)
    for call in (
        lambda: found.q("complete"),
        lambda: found.apply_q([1]),
        lambda: found.apply_qh(0),
    ):
        with pytest.raises(ValueError, match=f'"{method}".*"householder" or "givens"'):
            call()


@pytest.mark.parametrize("method", METHODS[1:])
def test_only_householder_pivots(method):
    with pytest.raises(ValueError, match='no pivoting; use method="householder"'):
        gpulls.qr(np.eye(3), method=method, pivoting=True)
