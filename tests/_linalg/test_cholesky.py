"""`cholesky` and `solve_triangular`."""

import math
from fractions import Fraction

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
    normal,
    relative_error,
    size,
    wider,
)


@every_dtype
@pytest.mark.parametrize("n", [1, 2, 7, 21])
def test_against_lapack(lib, rng, dtype, n):
    a, b = normal(rng, (11, 3 * n, n), dtype), normal(rng, (11, n, 2), dtype)
    s = adjoint(a) @ a
    found = lib.cholesky(s).check()
    assert (found.lower.dtype, found.logdet.dtype) == (dtype, s.real.dtype)
    assert_array_equal(found.lower, np.tril(found.lower))
    assert_near(found.lower, np.linalg.cholesky(wider(s)), 8 * eps(dtype) * size(a))
    assert_allclose(found.logdet, np.linalg.slogdet(wider(s))[1], atol=20 * n * eps(dtype))
    assert relative_error(found.solve(b).mT, np.linalg.solve(wider(s), b).mT) < 50 * eps(dtype)


def test_hilbert_and_graded_matrices(lib):
    n = 10
    units = 10.0 ** np.linspace(-100, 100, n)
    s = np.stack([scipy.linalg.hilbert(n), scipy.linalg.hilbert(n) * units * units[:, None]])
    found = lib.cholesky(s).check()
    assert_allclose(found.lower @ found.lower.mT, s, rtol=4 * eps(float))
    c = [math.prod(map(math.factorial, range(k))) for k in (n, 2 * n)]
    assert_allclose(found.logdet, math.log(Fraction(c[0] ** 4, c[1])), atol=1e-3)


@every_dtype
def test_what_is_not_definite_is_singular_alone(lib, dtype):
    good = [[4, 2], [2, 10]]
    bad = [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 0], [0, 0]], [[-1, 0], [0, 1]]]
    bad += [[[14, 28], [28, 56]], [[4, 100], [0, 4]], [[4, 1], [2, 10]]]
    found = lib.cholesky(np.array([good, *bad, np.tril(good)], dtype))
    assert found.status.tolist() == [Status.OK, *[Status.SINGULAR] * len(bad), Status.OK]
    assert_array_equal(found.lower[[0, -1]], [[[2, 0], [1, 3]]] * 2)
    x = found.solve(np.array([6, 12], dtype))
    assert_allclose(x[[0, -1]], 1, rtol=4 * eps(dtype))
    assert all(np.isnan(y[1:-1]).all() for y in (found.lower, found.logdet, x))
    with pytest.raises(gpulls.LinAlgError, match=r"7 SINGULAR at 1, 2.*not Hermitian positive"):
        found.check()


def test_complex_symmetric_is_not_hermitian(lib):
    s = np.array([[[4, 1j], [1j, 4]], [[4 + 1j, 0], [0, 4]], [[4, -1j], [1j, 4]]])
    assert lib.cholesky(s).status.tolist() == [Status.SINGULAR, Status.SINGULAR, Status.OK]


@every_dtype
@pytest.mark.parametrize("n", [2, 3, 8, 20])
def test_rounding_never_makes_a_singular_matrix_definite(lib, rng, dtype, n):
    a = rng.integers(-20, 20, (2, 600 // n, n - 1, n))
    a = a[0] + 1j * a[1] if np.dtype(dtype).kind == "c" else a[0]
    assert_array_equal(lib.cholesky((adjoint(a) @ a).astype(dtype)).status, Status.SINGULAR)


@every_dtype
@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize(("n", "k"), [(1, 1), (6, 1), (13, 3), (5, 100)])
def test_triangular_against_lapack(lib, rng, dtype, lower, n, k):
    t, b = normal(rng, (9, n, n), dtype), normal(rng, (9, n, k), dtype)
    t[:, range(n), range(n)] += np.where(t[:, 0, :].real < 0, -n - 3, n + 3)
    unread = np.tri(n, k=-1, dtype=bool)
    t[:, unread.T if lower else unread] = np.nan
    x = lib.solve_triangular(t, b, lower=lower)
    expected = [
        scipy.linalg.solve_triangular(wider(own), c, lower=lower, check_finite=False)
        for own, c in zip(t, b, strict=True)
    ]
    assert x.dtype == dtype
    assert relative_error(x.mT, np.stack(expected).mT) < 10 * eps(dtype)


def test_triangular_failures_are_nan_alone(lib):
    t = np.array([[[2.0, 1], [0, 4]]] * 7)
    b = np.array([[4.0, 8]] * 7)
    t[1, 0, 0], t[2, 1, 1], t[3, 0, 1], b[4, 0] = 0, np.inf, np.inf, np.nan
    t[5], b[5] = t[5] * 1e-200, b[5] * 1e200
    t[6], b[6] = t[6] * 2.0**-1060, b[6] * 2.0**-1060
    assert_array_equal(lib.solve_triangular(t, b), [[1, 2], *[[np.nan] * 2] * 5, [1, 2]])
