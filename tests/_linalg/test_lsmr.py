import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import lsmr as scipy_lsmr

import gpulls
from gpulls import Status

from calls import OMIT
from helpers import adjoint, eps, every_dtype, lapack, normal, relative_error, with_singular_values

L, Y = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 4])


def products(a, move=np.asarray):
    a, ah = move(a), move(adjoint(a).copy())
    return lambda x: (a @ x[..., None])[..., 0], lambda y: (ah @ y[..., None])[..., 0]


@every_dtype
@pytest.mark.parametrize("shape", [(30, 6), (6, 30), (1, 1)])
def test_against_lapack(any_lib, rng, dtype, shape):
    a, b = normal(rng, (2, 3, *shape), dtype), normal(rng, (2, 3, shape[0]), dtype)
    weights, ridge = rng.uniform(0.5, 2, b.shape), np.array([[0, 0.5, 30]])
    found = any_lib.lsmr(*products(a, any_lib.move), b, weights=weights, ridge=ridge)
    x, rss, _ = lapack(a, b, weights, ridge)
    assert (found.x.dtype, found.rss.dtype) == (dtype, np.finfo(dtype).dtype)
    assert relative_error(found.x, x) < 30 * eps(dtype) ** 0.75
    assert_allclose(found.rss, rss, rtol=100 * eps(dtype) ** 0.75, atol=eps(dtype))
    assert np.all(found.status == Status.OK)


@pytest.mark.parametrize("damp", [0, 0.7])
def test_a_sparse_problem_against_scipy(rng, damp):
    a = scipy.sparse.random_array((400, 120), density=0.05, rng=rng, format="csr")
    b = np.vstack([normal(rng, (3, 400)), a @ normal(rng, 120)])
    pair = lambda x: (a @ x.T).T, lambda y: (a.T @ y.T).T
    found = gpulls.lsmr(*pair, b, atol=1e-8, btol=1e-8, ridge=damp**2)
    early = gpulls.lsmr(*pair, b, maxiter=7, ridge=damp**2)
    assert np.all(early.status == Status.NOT_CONVERGED)
    for i in range(4):
        x, _, steps = scipy_lsmr(a, b[i], damp, atol=1e-8, btol=1e-8)[:3]
        assert abs(found.iterations[i] - steps) <= 1
        assert relative_error(found.x[i], x) < 1e-6
        assert_allclose(early.x[i], scipy_lsmr(a, b[i], damp, maxiter=7)[0], atol=1e-10)
        assert_allclose(early.rss[i], np.sum((a @ early.x[i] - b[i]) ** 2))


def test_a_deconvolution_against_scipy(rng):
    blurs = np.exp(-((np.arange(-6, 7) / np.array([[1.0], [1.5], [2.5]])) ** 2)) * np.arange(1, 14)
    blurs /= blurs.sum(axis=1, keepdims=True)

    def forward(x, blur=blurs):
        return scipy.signal.fftconvolve(x, blur, axes=-1)

    def backward(y, blur=blurs):
        return scipy.signal.fftconvolve(y, blur[..., ::-1], "valid", axes=-1)

    b = forward(rng.random((3, 200)) > 0.9) + 0.01 * normal(rng, (3, 212))
    found = gpulls.lsmr(forward, backward, b, ridge=1e-3, atol=1e-10, btol=1e-10).check()
    assert len(set(found.iterations)) == 3
    for i, blur in enumerate(blurs):
        pair = (lambda v, f=f, blur=blur: f(v, blur) for f in (forward, backward))
        operator = LinearOperator((212, 200), *pair)
        x, _, steps = scipy_lsmr(operator, b[i], 1e-3**0.5, 1e-10, 1e-10, maxiter=2000)[:3]
        assert relative_error(found.x[i], x) < 1e-6
        assert_allclose(found.iterations[i], steps, rtol=0.05)
        dense = scipy.linalg.convolution_matrix(blur, 200)
        assert relative_error(found.x[i], lapack(dense, b[i], ridge=1e-3)[0]) < 1e-6


def test_each_problem_stops_by_itself_and_bad_data_stay_put(lib, rng):
    a = with_singular_values(rng, 9, 20, 8, np.geomspace(1, 0.01, 8))
    b, weights = normal(rng, (9, 20)), np.ones((9, 20))
    a[1], a[2, :, 1], a[3], b[4] = np.eye(20, 8), a[2, :, 0], 0, 0
    a[5, 0, 0], b[6, 0], weights[7, 0], weights[8] = np.nan, np.inf, -1, 0
    matvec, rmatvec = products(a, lib.move)

    def watched(x):
        assert x.shape == (9, 8)
        assert np.isfinite(lib.back(x)).all()
        return matvec(x)

    found = lib.lsmr(watched, rmatvec, b, weights=weights)
    assert_array_equal(found.status, [0, 0, 0, 0, 0, 2, 2, Status.NEGATIVE_WEIGHT, Status.NO_DATA])
    assert_array_equal(found.iterations[[1, 3, 4, 6]], [1, 0, 0, 0])
    x, rss, _ = lapack(a[:5], b[:5])
    assert_allclose(found.x[:5], x, atol=1e-8)
    assert_allclose(found.rss[:5], rss)
    assert np.isnan(found.x[5:]).all()
    assert np.isnan(found.rss[5:]).all()


def test_an_operator_that_fails_midway(rng):
    a, b, calls = normal(rng, (9, 5)), normal(rng, (2, 9)), []

    def matvec(x):
        calls.append(1)
        return x @ a.T * [[1], [np.nan if len(calls) == 3 else 1]]

    found = gpulls.lsmr(matvec, lambda y: y @ a, b)
    assert_array_equal(found.status, [Status.OK, Status.NONFINITE])
    assert_allclose(found.x[0], lapack(a, b[0])[0])


def test_gaps(rng):
    a, b = normal(rng, (12, 3)), normal(rng, (2, 12))
    absent = rng.random(b.shape) < 0.3
    expected = lapack(a, b, ~absent)[0]
    assert_allclose(gpulls.lsmr(*products(a), np.ma.masked_array(b, absent)).x, expected)
    assert_allclose(gpulls.lsmr(*products(a), b := np.where(absent, np.nan, b), **OMIT).x, expected)
    with pytest.raises(ValueError, match="b holds NaN"):
        gpulls.lsmr(*products(a), b, nan_policy="raise")


@pytest.mark.parametrize(
    ("dtype", "of_a", "of_b"),
    [
        (float, 1e200, 1e200),
        (float, 1e-200, 1e-200),
        (float, 1e-170, 1),
        (float, 1e170, 1),
        (np.float32, 1e25, 1e30),
        (np.float32, 1e-25, 1e-30),
    ],
)
def test_extreme_scales(dtype, of_a, of_b):
    found = gpulls.lsmr(*products((L * of_a).astype(dtype)), (Y * of_b).astype(dtype))
    assert_allclose(found.x / (of_b / of_a), [5 / 6, 3 / 2], rtol=100 * eps(dtype))


def test_types_follow_b_and_the_operator():
    found = gpulls.lsmr(*products(L), Y.astype(np.float32))
    assert_allclose(found.x, [5 / 6, 3 / 2], rtol=1e-13)
    assert_allclose(gpulls.lsmr(*products(np.array([[1], [1j]])), [1, 1]).x, [(1 - 1j) / 2])


def test_callbacks_may_work_in_place():
    def double(x):
        x *= 2
        return x

    b = Y.copy()
    assert_allclose(gpulls.lsmr(double, double, b, atol=0, btol=0).check().x, Y / 2)
    assert_array_equal(b, Y)


def test_the_device_is_where_the_callbacks_work(backend):
    import array_api_compat

    def scaled(x):
        assert array_api_compat.is_cupy_array(x) == (backend == "cuda")
        return 2 * x

    assert_allclose(gpulls.lsmr(scaled, scaled, Y).x, Y / 2, strict=True)


def test_empty():
    assert gpulls.lsmr(*products(L), np.ones((0, 3))).x.shape == (0, 2)
    assert gpulls.lsmr(*products(L[:0]), []).status == Status.NO_DATA


def test_progress_and_check(rng):
    a, reports = np.stack([np.eye(9, 5), normal(rng, (9, 5))]), []
    with gpulls.options(progress=lambda *counts: reports.append(counts)):
        found = gpulls.lsmr(*products(a), normal(rng, (2, 9)), maxiter=3)
    assert reports == [(1, 2), (2, 2)]
    with pytest.raises(gpulls.LinAlgError, match="1 NOT_CONVERGED at 1: raise maxiter"):
        found.check()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"matvec": lambda x: L @ x.T}, ValueError, r"^matvec returned shape \(3, 4\).*\(4, 3\)"),
        ({"matvec": lambda x: x}, ValueError, r"^matvec returned shape \(4, 2\)"),
        ({"rmatvec": lambda y: y[0] @ L}, ValueError, r"^rmatvec returned shape \(2,\).*\(4, n\)"),
        ({"rmatvec": lambda y: None}, TypeError, "the result of rmatvec must hold numbers"),
        ({"rmatvec": lambda y: 2 * y @ L}, ValueError, "rmatvec is not the adjoint"),
        ({"matvec": lambda x: x @ L.T + 0j}, TypeError, "pass a complex b"),
        ({"matvec": L}, TypeError, "matvec must be callable"),
        ({"b": 1.0}, ValueError, "b must have shape"),
        ({"atol": -1}, ValueError, "atol must be"),
        ({"maxiter": 0}, ValueError, "maxiter must be at least 1"),
        ({"ridge": [1, 2]}, ValueError, "ridge of shape"),
    ],
)
def test_misuse(changes, error, message):
    arguments = dict(zip(("matvec", "rmatvec"), products(L), strict=True), b=[Y] * 4)
    with pytest.raises(error, match=message):
        gpulls.lsmr(**arguments | changes)
