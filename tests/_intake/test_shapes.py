"""The shape rules, and the ways through the library that they lead to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._dispatch import memory
from gpulls._dispatch.engine import Engine
from gpulls._portable.solvers import factored

from calls import assert_same
from helpers import (
    METHODS,
    assert_matches,
    eps,
    lapack,
    normal,
    relative_error,
    with_singular_values,
)


@pytest.mark.parametrize(
    ("a_shape", "b_shape", "axis", "x_shape"),
    [
        ((6, 2), (6,), None, (2,)),
        ((6, 2), (6, 3), None, (2, 3)),
        ((6, 6), (6, 6), None, (6, 6)),
        ((4, 6, 2), (6,), None, (4, 2)),
        ((6, 6, 2), (6, 6), None, (6, 2)),
        ((4, 6, 2), (1, 6), None, (4, 2)),
        ((1, 6, 2), (4, 6), None, (4, 2)),
        ((4, 6, 2), (4, 6, 3), None, (4, 2, 3)),
        ((4, 6, 2), (1, 6, 3), None, (4, 2, 3)),
        ((1, 6, 2), (4, 6, 3), None, (4, 2, 3)),
        ((1, 5, 6, 2), (3, 1, 6), None, (3, 5, 2)),
        ((3, 1, 2, 6), (1, 5, 2, 4), None, (3, 5, 6, 4)),
        ((6, 2), (6,), 0, (2,)),
        ((6, 2), (6, 4, 5), 0, (2, 4, 5)),
        ((6, 2), (4, 6, 5), -2, (4, 2, 5)),
        ((6, 2), (4, 5, 6), -1, (4, 5, 2)),
        ((4, 5, 6, 2), (6, 4, 5), 0, (2, 4, 5)),
        ((4, 1, 6, 2), (4, 6, 5), 1, (4, 2, 5)),
    ],
)
def test_shapes(solve, rng, a_shape, b_shape, axis, x_shape):
    a, b = normal(rng, a_shape), normal(rng, b_shape)
    result = solve(a, b, axis=axis)
    assert result.x.shape == x_shape
    if axis is None and b.ndim == a.ndim:
        a, axis = a[..., None, :, :], -2
    axis = -1 if axis is None else axis
    x, rss, _ = lapack(a, np.moveaxis(b, axis, -1))
    assert_allclose(np.moveaxis(result.x, axis, -1), x, rtol=1e-9)
    assert_allclose(result.rss, rss, atol=1e-12, strict=True)
    assert result.rank.shape == result.n_obs.shape == result.status.shape == rss.shape


@pytest.mark.parametrize("weights_shape", [(6,), (6, 4, 5), (6, 1, 5), (6, 4, 1), (6, 1, 1)])
@pytest.mark.parametrize("ridge_shape", [(), (4, 5), (4, 1), (1, 5)])
def test_weights_and_ridge_on_a_cube(solve, rng, weights_shape, ridge_shape):
    a, b = normal(rng, (6, 2)), normal(rng, (6, 4, 5))
    weights, ridge = rng.random(weights_shape), rng.random(ridge_shape)
    result = solve(a, b, weights=weights, ridge=ridge, axis=0)
    x, rss, _ = lapack(a, np.moveaxis(b, 0, -1), np.moveaxis(weights, 0, -1), ridge)
    assert_allclose(np.moveaxis(result.x, 0, -1), x, rtol=1e-10)
    assert_allclose(result.rss, rss, rtol=1e-10)


def test_weights_per_column_of_a_matrix_b(solve, rng):
    a, b, weights = normal(rng, (4, 6, 2)), normal(rng, (4, 6, 3)), rng.random((1, 6, 3))
    assert_allclose(solve(a, b, weights=weights).x.mT, lapack(a[:, None], b.mT, weights.mT)[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("refine", [False, True])
def test_empty(solve, method, refine):
    def run(a_shape, b_shape, **keywords):
        return solve(np.ones(a_shape), np.ones(b_shape), method=method, refine=refine, **keywords)

    assert run((0, 5, 2), (0, 5)).x.shape == (0, 2)
    assert run((5, 2), (5, 0)).x.shape == (2, 0)
    assert run((3, 0, 5, 2), (5,), ridge=1.0).status.shape == (3, 0)
    no_rows = run((3, 0, 2), (3, 0), weights=np.ones(0), nan_policy="omit")
    assert_array_equal(no_rows.x, np.full((3, 2), np.nan), strict=True)
    assert no_rows.status.tolist() == [Status.NO_DATA] * 3
    assert no_rows.n_obs.tolist() == [0] * 3
    no_columns = run((5, 0), (5, 3), weights=[1.0, 1, 2, 3, 0])
    assert no_columns.x.shape == (0, 3)
    assert_allclose(no_columns.rss, [7] * 3)
    assert (no_columns.rank.tolist(), no_columns.status.tolist()) == ([0] * 3, [Status.OK] * 3)
    assert run((0, 0), (0,)).status == Status.NO_DATA


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("m", "n", "rank"), [(300, 11, 11), (9, 3, 3), (4, 7, 4), (20, 4, 2)])
@pytest.mark.parametrize("ridge", [0, 0.3])
def test_many_right_hand_sides(solve, rng, method, m, n, rank, ridge):
    a = with_singular_values(rng, 2, m, n, np.linspace(2, 1, rank))[:, None]
    b, weights = normal(rng, (2, 259, m)), rng.random(m) + 0.5
    if m > n:
        weights[0], b[:, :, 0] = 0, np.nan
    b[0, 1], b[1, 2, 1] = 0, np.inf
    result = solve(a, b, weights=weights, ridge=ridge, method=method)
    if rank < min(m, n) and method in ("qr", "cholesky") and not ridge:
        assert np.all(result.status[:, 3:] == Status.SINGULAR)
        return
    sample = gpulls.LstsqResult(*(x[:, 240:] for x in vars(result).values()))
    assert_matches(sample, lapack(a, b[:, 240:], weights, ridge, rcond=1e-10))
    assert np.all(result.n_obs == np.count_nonzero(weights))
    assert np.all(result.x[0, 1] == 0)
    assert np.argwhere(result.status >= Status.NONFINITE).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("a_scale", "b_scale"), [(1, 1e300), (1, 1e-305), (1e200, 1), (1e-200, 1e-200)]
)
def test_many_right_hand_sides_of_extreme_scale(solve, rng, a_scale, b_scale):
    a, b = normal(rng, (9, 3)), normal(rng, (300, 9))
    result = solve(a * a_scale, b * b_scale, axis=-1)
    assert relative_error(result.x * a_scale / b_scale, lapack(a, b)[0]) < 1e-12


@pytest.mark.parametrize("kind", ["plain", "broadcast_to", "omit", "same gaps", "same mask"])
def test_a_shared_matrix_is_factored_once(backend, rng, monkeypatch, kind):
    factorizations, qr = [], factored.qr
    monkeypatch.setattr(factored, "qr", lambda xp, a: factorizations.append(a.shape) or qr(xp, a))
    n, k = (17, 100) if backend == "cuda" else (3, 30_000)  # its warps each factor a narrower one
    a, b = normal(rng, (40, n)), normal(rng, (k, 40))
    first = int(kind.startswith("same"))
    b[:, :first] = np.nan
    result = gpulls.lstsq(
        np.broadcast_to(a, (k, 40, n)) if kind == "broadcast_to" else a,
        np.ma.masked_invalid(b) if kind == "same mask" else b,
        axis=-1,
        nan_policy="omit" if kind in ("omit", "same gaps") else "propagate",
    )
    assert factorizations == [(1, 40, n)]
    assert relative_error(result.x, np.linalg.lstsq(a[first:], b[:, first:].T)[0].T) < 1e-11
    assert np.all(result.n_obs == 40 - first)


@pytest.mark.parametrize("method", ["auto", "cholesky", "svd"])
@pytest.mark.parametrize(("m", "n"), [(9, 3), (70, 6), (3, 7)])
@pytest.mark.parametrize("time_first", [False, True])
def test_right_hand_sides_spread_over_the_lanes(rng, method, m, n, time_first):
    """Whether or not their number divides evenly, each is solved, and bad data stay alone."""
    for count, k in [(1, 2), (1, 5), (1, 37), (3, 50), (1, 257), (2, 1009), (9, 70)]:
        a, b = normal(rng, (count, m, n)), normal(rng, (count, m, k))
        b = b if time_first else b.mT.copy().mT
        expected = np.linalg.pinv(a) @ b
        b[-1, 0, -2], expected[-1, :, -2] = np.inf, np.nan
        with gpulls.options(backend="kernel"):
            found = gpulls.lstsq(a, b, method=method)
        assert_allclose(found.x, expected, atol=1e-11)
        assert_allclose(found.rss, np.sum((a @ expected - b) ** 2, axis=1), atol=1e-11)
        assert np.count_nonzero(found.status) == 1
        assert np.all(found.n_obs == m)
        assert np.count_nonzero(found.rank != min(m, n)) == 1


def test_a_deficient_shared_matrix_stays_in_the_kernels(rng, monkeypatch):
    monkeypatch.setattr(factored, "qr", None)
    a, b = normal(rng, (40, 2)) @ normal(rng, (2, 3)), normal(rng, (40, 30_000))
    found = gpulls.lstsq(a, b)
    assert_allclose(found.x, np.linalg.lstsq(a, b)[0], atol=1e-12)
    assert np.all(found.status == gpulls.Status.RANK_DEFICIENT)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16, ">f8"])
@pytest.mark.parametrize(
    ("a", "b", "keywords"),
    [
        ((8, 3), (8,), {}),
        ((8, 3), (8, 5), {"method": "svd", "rcond": 0.5}),
        ((4, 1, 8, 3), (1, 5, 8), {"weights": np.arange(8, dtype=np.float32)}),
        ((3, 8), (2, 3, 5), {"axis": 1, "nan_policy": "omit"}),
        ((1, 5, 8, 3), (8, 4, 5), {"axis": 0, "method": "cholesky"}),
    ],
)
def test_a_small_batch_gets_what_the_planned_route_gives(rng, monkeypatch, dtype, a, b, keywords):
    a, b = ((20 * normal(rng, shape)).astype(dtype) for shape in (a, b))
    planned = gpulls.lstsq(a, b, ridge=0, **keywords)
    monkeypatch.setattr(Engine, "plan", None)
    assert_same(gpulls.lstsq(a, b, **keywords), planned, 1000 * eps(planned.x.dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("weights", [None, np.arange(8, dtype=np.float32)])
@pytest.mark.parametrize("ridge", [3, 0.25, np.float64(7)])
def test_a_small_batch_with_a_number_for_its_ridge(rng, monkeypatch, dtype, weights, ridge):
    a, b = normal(rng, (5, 8, 3), dtype), normal(rng, (5, 8), dtype)
    weighted = a.conj().mT * (1.0 if weights is None else weights.astype(float))
    gram = weighted @ a.astype(complex) + ridge * np.eye(3)
    monkeypatch.setattr(Engine, "plan", None)
    x = gpulls.lstsq(a, b, weights=weights, ridge=ridge).x
    assert x.dtype == dtype
    assert_allclose(x, np.linalg.solve(gram, weighted @ b[..., None])[..., 0], atol=50 * eps(dtype))


def test_one_late_gap_stays_in_its_own_problem(backend, rng):
    a, b = normal(rng, (40, 3)), normal(rng, (40, 30_000))
    b[-1, -1] = np.nan
    result = gpulls.lstsq(a, b, nan_policy="omit")
    assert result.n_obs[-2:].tolist() == [40, 39]
    assert_allclose(result.x[:, -1], np.linalg.lstsq(a[:-1], b[:-1, -1])[0])


@pytest.mark.parametrize("method", ["auto", "cholesky"])
@pytest.mark.parametrize(
    ("count", "m", "n", "k"),
    [(1, 100_003, 4, 1), (2, 70_001, 5, 2), (1, 900, 230, 1), (2, 60, 3000, 2)],
)
def test_a_few_large_problems(backend, rng, method, count, m, n, k):
    a, b, weights = normal(rng, (count, m, n)), normal(rng, (count, m, k)), rng.random(m) + 0.1
    result = gpulls.lstsq(a, b, weights=weights, method=method)
    root = np.sqrt(weights)[:, None]
    for i in range(count):
        assert relative_error(result.x[i].T, np.linalg.lstsq(a[i] * root, b[i] * root)[0].T) < 1e-11
    assert_allclose(result.rss, np.sum(((a @ result.x - b) * root) ** 2, axis=1), atol=1e-15)


@pytest.mark.parametrize("method", ["auto", "cholesky"])
def test_rss_of_many_like_terms(method):
    """A running float32 sum of them would drift by thousands of ε."""
    b = np.resize(np.float32([0.3, -0.3]), 4_000_000)
    found = gpulls.lstsq(np.ones_like(b)[:, None], b, method=method)
    assert_allclose(found.rss, np.sum(b.astype(float) ** 2), rtol=20 * eps(np.float32))


@pytest.mark.parametrize("trouble", ["ridge", "dependent", "graded rows", "gaps", "tiny weights"])
def test_one_tall_problem_in_trouble(backend, rng, trouble):
    a, b, weights = normal(rng, (120_001, 3)), normal(rng, 120_001), np.ones(120_001)
    ridge, scale = 1e5 * (trouble == "ridge"), 1.0
    if trouble == "dependent":
        a[:, 2] = a[:, 0]
    if trouble == "graded rows":
        a[:50_000], b[:50_000], scale = a[:50_000] * 1e-60, 0, 1e-200
    if trouble == "gaps":
        weights[:70_000], b[:70_000], scale = 0, np.nan, 1e-200
    if trouble == "tiny weights":
        weights[1:], a[0], b[0] = 1e-300, 0, 0
    result = gpulls.lstsq(a * scale, b * scale, weights=weights, ridge=ridge)
    x, _, rank = lapack(a, b, weights, ridge)
    assert relative_error(result.x, x) < 1e-11
    assert (result.rank, result.n_obs) == (rank, np.count_nonzero(weights))


@pytest.mark.parametrize("method", ["auto", "cholesky"])
@pytest.mark.parametrize(
    ("a_grid", "b_grid"), [((5, 7), (5, 7)), ((1, 7), (5, 7)), ((1, 1), (30, 11))]
)
@pytest.mark.parametrize("m", [6, 200])
def test_chunks_of_any_size_give_the_same_answer(
    backend, rng, monkeypatch, method, a_grid, b_grid, m
):
    for name in ("PORTABLE_HOST_BYTES", "KERNEL_BYTES", "KERNEL_COPY_BYTES", "CUDA_COPY_BYTES"):
        monkeypatch.setattr(memory, name, 2000)
    a, b = normal(rng, (*a_grid, m, 2)), normal(rng, (*b_grid, m))
    if method == "auto":
        a[:, 1::3, :, 1] = 0
    assert_matches(gpulls.lstsq(a, b, method=method, refine=m == 6), lapack(a, b))
