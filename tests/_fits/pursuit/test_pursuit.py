"""`omp` and `matching_pursuit`, against the textbook's loops over LAPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import eps, every_dtype, exact, normal, wider

both = pytest.mark.parametrize("name", ["omp", "matching_pursuit"])


def textbook(name, a, b, n_nonzero=None, tol=0.0, weights=1.0, steps=10_000):
    """The atoms in order of first choice, x and rss, for one problem."""
    root, room = np.sqrt(weights) * np.ones(len(b)), n_nonzero or min(a.shape)
    a, b = (wider(a) * root[:, None])[root != 0], (wider(b) * root)[root != 0]
    x, chosen, norms = np.zeros(a.shape[1], np.result_type(a, b)), {}, np.linalg.norm(a, axis=0)
    for _ in range(steps):
        if len(chosen) == n_nonzero or np.linalg.norm(residual := b - a @ x) <= tol:
            break
        products = a.conj().T @ residual / norms
        if len(chosen) == room:
            products[np.setdiff1d(range(len(x)), list(chosen))] = 0
        chosen[best := np.abs(products).argmax()] = None
        if name == "omp":
            own = list(chosen)
            x[own] = np.linalg.lstsq(a[:, own] / norms[own], b)[0] / norms[own]
        else:
            x[best] += products[best] / norms[best]
    return list(chosen), x, np.linalg.norm(b - a @ x) ** 2


def assert_found(found, i, expected, tolerance=1e-11):
    (chosen, x, rss), spare = expected, found.indices.shape[-1] - len(expected[0])
    assert found.indices[i].tolist() == chosen + [-1] * spare
    assert_allclose(found.coef[i], [*x[chosen], *[0] * spare], rtol=tolerance)
    assert_allclose(found.x[i], x, rtol=tolerance)
    assert_allclose(found.rss[i], rss, rtol=tolerance)


@both
def test_atoms_not_of_unit_norm(any_lib, name):
    assert_allclose(getattr(any_lib, name)([[1, 10], [0, 10]], [1, 0], 1).x, [1, 0])


@both
@pytest.mark.parametrize(("tol", "atoms"), [(0.4, 2), (0.5, 1), (0, 2), (4, 0)])
def test_tol_is_a_norm(any_lib, name, tol, atoms):
    found = getattr(any_lib, name)(np.eye(3), [3, 0.5, 0], tol=tol)
    assert found.indices.tolist() == [0, 1][:atoms] + [-1] * (3 - atoms)
    assert found.coef.tolist() == [3, 0.5][:atoms] + [0] * (3 - atoms)
    assert found.status == Status.OK


@both
@every_dtype
@pytest.mark.parametrize("front", [(), (2, 1), (2, 3)])
def test_against_the_textbook(lib, rng, name, dtype, front):
    a = normal(rng, (*front, 12, 20), dtype) * np.geomspace(0.1, 10, 20, dtype=np.float32)
    b = normal(rng, (2, 3, 12), dtype)
    found = getattr(lib, name)(a, b, 5, axis=-1)
    assert found.coef.dtype == found.x.dtype == dtype
    assert found.rss.dtype == b.real.dtype
    for i in np.ndindex(2, 3):
        expected = textbook(name, np.broadcast_to(a, (2, 3, 12, 20))[i], b[i], 5)
        assert_found(found, i, expected, 300 * eps(dtype))


@both
@pytest.mark.parametrize("front", [(), (9,)])
@pytest.mark.parametrize("n_nonzero", [None, 4])
def test_each_problem_has_its_own_weights_gaps_and_tol(any_lib, rng, name, front, n_nonzero):
    a, b, weights = normal(rng, (*front, 16, 30)), normal(rng, (9, 16)), rng.uniform(1, 99, (9, 16))
    a[..., 3, 4], b[::2, 7], tol = np.nan if front else 1, np.nan, np.geomspace(6, 40, 9)
    keywords = {"tol": tol, "weights": weights, "nan_policy": "omit", "axis": -1}
    found = getattr(any_lib, name)(a, b, n_nonzero, **keywords)
    weights = weights * ~np.isnan(b + a.sum(axis=-1))
    assert_array_equal(found.n_obs, np.count_nonzero(weights, axis=1))
    assert not found.status.any()
    for i, matrix in enumerate(np.broadcast_to(a, (9, 16, 30))):
        assert_found(found, i, textbook(name, matrix, b[i], n_nonzero, tol[i], weights[i]))


@both
def test_weights_that_leave_little_of_a_shared_atom(lib, name):
    weights = np.array([[1, 1, 1], [1, 1e-300, 1e-300], [1, 0, 1]])
    a, b = [[1, 0, 0], [0, 1e-9, 0], [0, 1, 1]], [[0, 2e-9, 2], [0, 0, 3], [1, 5, 0]]
    found = getattr(lib, name)(np.array(a)[:, ::-1], b, 1, weights=weights, axis=-1)
    assert_allclose(found.x.sum(axis=1), [2, 3, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_omp_stops_when_no_atom_helps(lib, rng, dtype):
    a = normal(rng, (10, 3), dtype) @ rng.integers(-4, 5, (3, 9)).astype(dtype)
    a[:, 0], a[:, 5] = 0, a[:, 4]
    b = np.stack([normal(rng, 10, dtype), 2 * a[:, 2], np.zeros(10, dtype)])
    found = lib.omp(a, b, 12, axis=-1)
    assert_array_equal(np.sum(found.indices >= 0, axis=1), [3, 1, 0])
    assert found.indices.shape == (3, 12)
    assert_allclose(found.x @ a.T, b @ (a @ np.linalg.pinv(a, 1e-5)).T, atol=500 * eps(dtype))
    assert not found.status.any()


@pytest.mark.numerical
def test_omp_is_as_accurate_as_qr_on_atoms_that_nearly_coincide(any_lib, rng):
    a, b = normal(rng, (9, 1)) + 1e-6 * normal(rng, (9, 5)), normal(rng, 9)
    found, (x, rss) = any_lib.omp(a, b, 5), exact(a, b)
    assert np.linalg.norm(found.x - x) < 10 * eps(float) * np.linalg.cond(a) * np.linalg.norm(x)
    assert_allclose(found.rss, rss, rtol=1e-8)


def test_a_sparse_signal_is_recovered(lib, rng):
    a, x = normal(rng, (40, 80)), np.zeros((80, 30))
    x[:4] = rng.uniform(1, 2, (4, 30))
    x = rng.permuted(x, axis=0)
    found = lib.omp(a, a @ x, tol=1e-9)
    assert found.indices.shape == (40, 30)
    assert_allclose(found.x, x, atol=1e-12, strict=True)


def test_omp_makes_room_for_as_many_atoms_as_tol_needs(lib, rng):
    a, b, tol = normal(rng, (80, 90)), normal(rng, (3, 80)), np.array([8, 3, 0.1])
    found = lib.omp(a, b, tol=tol, axis=-1)
    assert np.digitize(np.sum(found.indices >= 0, axis=1), [17, 65]).tolist() == [0, 1, 2]
    for i in range(3):
        assert_found(found, i, textbook("omp", a, b[i], tol=tol[i]), 1e-9)


@both
def test_a_shared_dictionary_with_gaps_and_weights(lib, rng, name):
    a, b, weights = normal(rng, (9, 12)), normal(rng, (2, 3, 9)), rng.uniform(1, 9, (2, 1, 9))
    for gap in (False, True):
        a[4, 0] = np.nan if gap else 1
        found = getattr(lib, name)(a, b, 3, weights=weights, nan_policy="omit", axis=-1)
        for i in np.ndindex(2, 3):
            present = weights[i[0], 0] * ~np.isnan(a[:, 0])
            assert_found(found, i, textbook(name, a, b[i], 3, weights=present))


def test_matching_pursuit_that_does_not_reach_tol(any_lib):
    a, b = np.array([[1, 1], [0, 0.2], [0, 0]]), np.array([[0, 1, 0], [5, 0, 0], [1, 0, 1]])
    found = any_lib.matching_pursuit(a, b, tol=1e-3, maxiter=7, axis=-1)
    assert found.status.tolist() == [Status.NOT_CONVERGED, Status.OK, Status.NOT_CONVERGED]
    assert_found(found, 0, textbook("matching_pursuit", a, b[0], steps=7))
    with pytest.raises(gpulls.LinAlgError, match=r"2 NOT_CONVERGED .* maxiter"):
        found.check()


def test_matching_pursuit_goes_on_with_the_atoms_that_it_has_room_for(lib, rng):
    a, b = normal(rng, (3, 9)), normal(rng, (3, 4))
    found = lib.matching_pursuit(a, b, tol=1e-3)
    assert not found.status.any()
    assert_allclose(np.sum((a @ found.x - b) ** 2, axis=0), found.rss, rtol=1e-9)
    assert (found.rss <= 1e-6).all()


@both
@pytest.mark.parametrize(("of_a", "of_b"), [(1e-170, 1e100), (1e170, 1e-100), (1e-300, 1e-300)])
def test_extreme_scales(lib, rng, name, of_a, of_b):
    a, b = normal(rng, (8, 12)), normal(rng, 8)
    found = getattr(lib, name)(a * of_a, b * of_b, tol=0.5 * of_b)
    assert_allclose(found.x * of_a / of_b, textbook(name, a, b, tol=0.5)[1], rtol=1e-12)


@both
@pytest.mark.parametrize("shared", [False, True])
def test_bad_data_fail_that_problem_alone(any_lib, rng, name, shared):
    a, b, weights = normal(rng, (6, 5, 7)), normal(rng, (6, 5)), np.ones((6, 5))
    a[5, 0, 0], b[1], b[2, 0], weights[3], weights[4, 1] = np.inf, np.nan, np.inf, 0, -1
    found = getattr(any_lib, name)(a[0] if shared else a, b, 2, weights=weights, axis=-1)
    assert found.status.tolist() == [0, 2, 2, 3, 4, 0 if shared else 2]
    assert_found(found, 0, textbook(name, a[0], b[0], 2))
    assert (found.indices[1:5] == -1).all()
    assert np.isnan(np.c_[found.coef, found.x, found.rss][1:5]).all()


@both
@pytest.mark.parametrize(("n_nonzero", "width"), [(None, 0), (2, 2)])
def test_no_rows(lib, name, n_nonzero, width):
    found = getattr(lib, name)(np.ones((0, 3)), np.ones((2, 0)), n_nonzero, tol=1, axis=-1)
    assert found.status.tolist() == [Status.NO_DATA] * 2
    assert found.indices.shape == (2, width)
    assert_array_equal(found.x, np.full((2, 3), np.nan))


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({}, "give n_nonzero.* or tol"),
        ({"n_nonzero": 0}, "n_nonzero must"),
        ({"n_nonzero": 1.5}, "n_nonzero must"),
        ({"tol": -1}, "tol must"),
        ({"tol": np.nan}, "tol must"),
        ({"tol": [1, 2]}, "tol"),
        ({"tol": 1, "maxiter": 0}, "maxiter must"),
        ({"tol": 1, "b": np.ones(4)}, r"b .*\(4,\)"),
        ({"tol": 1, "a": np.ones((3, 0))}, "a .*column"),
    ],
)
def test_misuse_names_the_argument(keywords, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        gpulls.matching_pursuit(**{"a": np.eye(3), "b": np.ones(3)} | keywords)
