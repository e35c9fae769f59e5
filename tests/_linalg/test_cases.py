"""Small problems of the kinds that least-squares libraries get wrong, with exact answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpulls import Status

from helpers import METHODS, RANK_REVEALING, eps, exact, kahan, relative_error

L = np.array([[1.0, 0], [1, 1], [1, 2]])
D = np.array([[1.0, 2], [2, 4], [3, 6]])
Y = np.array([1.0, 2, 4])
LINE = [5 / 6, 3 / 2]

every_method = pytest.mark.parametrize("method", METHODS)
rank_revealing = pytest.mark.parametrize("method", RANK_REVEALING)


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-13, atol=0, strict=False)


@rank_revealing
def test_mixed_ranks_in_a_batch(solve, method):
    result = solve([L, D], Y, method=method)
    close(result.x, [LINE, [17 / 70, 17 / 35]])
    close(result.rss, [1 / 6, 5 / 14])
    assert result.rank.tolist() == [2, 1]
    assert result.status.tolist() == [Status.OK, Status.RANK_DEFICIENT]


@pytest.mark.parametrize("method", ["qr", "cholesky"])
def test_singular_instead_of_noise(solve, method):
    result = solve([L, D, 0 * L], Y, method=method)
    close(result.x, [LINE, [np.nan] * 2, [np.nan] * 2])
    close(result.rss, [1 / 6, np.nan, np.nan])
    assert result.rank.tolist() == [2, -1, -1]
    assert result.status.tolist() == [Status.OK, Status.SINGULAR, Status.SINGULAR]


@rank_revealing
@pytest.mark.parametrize("n", [2, 5])
def test_zero_matrix(solve, method, n):
    result = solve(np.zeros((3, n)), Y, method=method)
    assert_array_equal(result.x, np.zeros(n))
    close(result.rss, 21)
    assert (result.rank, result.status) == (0, Status.RANK_DEFICIENT)


@every_method
def test_one_bad_problem(solve, method):
    result = solve([L, np.where(L == 2, np.inf, L)], Y, method=method)
    close(result.x, [LINE, [np.nan] * 2])
    assert result.status.tolist() == [Status.OK, Status.NONFINITE]


def test_sizes_that_coincide(solve):
    close(solve([np.diag([1, 2])] * 2, [[1, 2], [3, 4]]).x, [[1, 1], [3, 2]])


@every_method
def test_conjugate(solve, method):
    result = solve([[1], [1j]], [1, 1], method=method)
    close(result.x, [(1 - 1j) / 2])
    close(result.rss, 1)
    assert result.rss.dtype == np.float64


@every_method
def test_weights_per_problem_with_one_matrix(solve, method):
    result = solve(L, [Y], weights=[[1, 1, 1], [1, 1, 4], [1, 1, 0]], axis=-1, method=method)
    close(result.x, [LINE, [17 / 21, 11 / 7], [1, 1]])
    assert result.n_obs.tolist() == [3, 3, 2]


@every_method
@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e308])
def test_a_row_of_weight_zero_may_hold_anything(solve, method, junk):
    result = solve(np.where(L == 2, junk, L), [1, 2, junk], weights=[1, 1, 0], method=method)
    close(result.x, [1, 1])
    assert result.rss == 0


@pytest.mark.numerical
def test_tall_float32(solve):
    t = np.arange(1_000_000, dtype=np.float32)
    result = solve(np.column_stack([np.ones_like(t), t]), 100 + 2 * t)
    assert result.x.dtype == np.float32
    assert result.rank == 2
    assert abs(result.x[0] - 100) < 2
    assert abs(result.x[1] - 2) < 4e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("count", "m"), [(1, 1_000_000), (20, 50_000), (500, 256), (500, 33)])
@pytest.mark.numerical
def test_dummy_trap(solve, rng, dtype, count, m):
    dummy = rng.random((count, m)) < 0.5
    a = np.stack([np.ones_like(dummy), dummy, ~dummy], axis=-1).astype(dtype)
    result = solve(a, (3 * dummy).astype(dtype))
    assert np.all(result.rank == 2)
    assert_allclose(result.x, [[1, 2, -1]] * count, rtol=100 * eps(dtype))


@rank_revealing
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n"), [(2, 20_000), (2, 300), (20_000, 2), (300, 2)])
@pytest.mark.numerical
def test_long_sums_of_equal_terms_do_not_pass_for_rank(solve, rng, method, dtype, m, n):
    a = np.ones((20, m, n)) * rng.uniform(0.1, 10, (20, 2, 1) if m == 2 else (20, 1, 2))
    assert np.all(solve(a.astype(dtype), np.ones(m, dtype), method=method).rank == 1)


@pytest.mark.parametrize("n", [12, 40, 100])
@pytest.mark.numerical
def test_two_intercepts_among_many_columns(solve, rng, n):
    a = rng.standard_normal((12, 16 * n, n))
    a[:, :, :2] = rng.uniform(0.1, 10, (12, 1, 2))
    assert np.all(solve(a, np.ones(16 * n)).rank == n - 1)


@rank_revealing
def test_dependent_columns_dwarf_a_real_one(solve, rng, method):
    u, v = rng.standard_normal((2, 50, 20))
    result = solve(np.stack([1e9 * u, 3e9 * u, 1e-9 * v], axis=-1), u + v, method=method)
    assert np.all(result.rank == 2)
    assert np.all(result.rss < 1e-25)
    assert_allclose(result.x, [[1e-10, 3e-10, 1e9]] * 50, rtol=1e-12)


@rank_revealing
def test_a_difference_of_large_columns_dwarfs_a_real_one(solve, rng, method):
    u, v, w, b = rng.integers(-99, 99, (4, 12)).astype(float)
    a = np.column_stack([2.0**40 * u, 2.0**40 * u + 2.0**24 * v, 2.0**24 * v, 2.0**-30 * w])
    x, rss = exact(a, b)
    result = solve(a, b, method=method)
    assert relative_error(result.x, x) < 1e-9
    assert_allclose(result.rss, rss, rtol=1e-9)


@rank_revealing
@pytest.mark.parametrize(("m", "n", "rank"), [(8, 5, 3), (7, 6, 2), (4, 7, 3)])
@pytest.mark.parametrize("ridge", [0.0, 2.0**-300])
@pytest.mark.numerical
def test_dependent_columns_of_any_scales(solve, rng, method, m, n, rank, ridge):
    # Small integers times powers of two: the dependence is exact, and sparse, as in a real design.
    mixing = rng.integers(-2, 3, (12, rank, n)) * (rng.random((12, rank, n)) < 0.6)
    a = rng.integers(-9, 10, (12, m, rank)) @ mixing * 2.0 ** (30 * rng.integers(-2, 3, (12, 1, n)))
    b = rng.integers(-9, 10, (12, m)).astype(float)
    result = solve(a, b, method=method, ridge=ridge)
    x, rss = map(np.array, zip(*(exact(a[i], b[i], ridge=ridge) for i in range(12)), strict=True))
    assert relative_error(result.x, x) < 1e-11
    assert_allclose(result.rss, rss, rtol=1e-11)


@every_method
def test_singular_gram_matrix(solve, method):
    result = solve([[1, 1], [1e-9, 0], [0, 1e-9]], [3, 1e-9, 2e-9], method=method)
    if method == "cholesky":
        assert result.status == Status.SINGULAR
    else:
        assert_allclose(result.x, [1, 2], rtol=1e-6)


@rank_revealing
def test_ridge_per_problem(solve, method):
    result = solve([D], Y, ridge=[0, 1, 30], method=method)
    x = np.array([[17 / 70, 17 / 35], [17 / 71, 34 / 71], [0.17, 0.34]])
    close(result.x, x)
    close(result.rss, np.sum((x @ D.T - Y) ** 2, axis=1))
    assert result.rank.tolist() == [1, 2, 2]


@every_method
@pytest.mark.parametrize("a", [L, L.T])
@pytest.mark.parametrize("ridge", [1e-12, 1e20, 1e300])
def test_extreme_ridge(solve, method, a, ridge):
    b = a @ np.ones(a.shape[1])
    x, rss = exact(a, b, ridge=ridge)
    result = solve(a, b, ridge=ridge, method=method)
    close(result.x, x)
    assert_allclose(np.sqrt(result.rss), np.sqrt(rss), rtol=1e-13, atol=1e-14)


@every_method
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.float64, s) for s in (1e200, 1e-200, 4e307, 2.0**-1060, 1e-140, 1e150)]
    + [(np.float32, s) for s in (1e30, 1e-30, 1e-12, 1e18, 2.0**-126)],
)
def test_extreme_scale(solve, method, dtype, scale):
    scales = np.array([1, scale, 1])[:, None]
    tall = solve((L * scales[..., None]).astype(dtype), (Y * scales).astype(dtype), method=method)
    assert_allclose(tall.x, [LINE] * 3, rtol=50 * eps(dtype))
    assert_allclose(tall.rss[[0, 2]], 1 / 6, rtol=50 * eps(dtype))
    wide = solve(
        (L.T * scales[..., None]).astype(dtype), (Y[:2] * scales).astype(dtype), method=method
    )
    assert_allclose(wide.x, [[-1 / 6, 1 / 3, 5 / 6]] * 3, rtol=100 * eps(dtype))


@every_method
@pytest.mark.parametrize(("a", "b", "x"), [(L, Y, LINE), (L.T, Y[:2], [-1 / 6, 1 / 3, 5 / 6])])
def test_float32_subnormals_count_except_on_a_gpu(solve, request, method, a, b, x):
    result = solve(*((y * 2.0**-140).astype(np.float32) for y in (a, b)), method=method)
    if request.node.get_closest_marker("cuda"):  # CuPy compiles them to zero
        assert result.status == (
            Status.RANK_DEFICIENT if method in RANK_REVEALING else Status.SINGULAR
        )
    else:
        assert_allclose(result.x, x, rtol=50 * eps(np.float32))


@every_method
def test_each_column_with_its_own_extreme_scale(solve, method):
    result = solve(L * [1e-250, 1e250], Y * 1e50, method=method)
    close(result.x, [5 / 6 * 1e300, 3 / 2 * 1e-200])
    close(result.rss, 1e100 / 6)


@every_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-300, 1e-60, 1e-30, 1e30, 1e60, 1e300])
def test_extreme_weights(solve, method, dtype, scale):
    weights = np.array([1, 1, 4]) * scale
    result = solve(L.astype(dtype), Y.astype(dtype), weights=weights, method=method)
    assert_allclose(result.x, [17 / 21, 11 / 7], rtol=50 * eps(dtype))
    assert result.n_obs == 3


@every_method
def test_tiny_rows_before_ordinary_ones(solve, method):
    t = np.linspace(-40, 3, 500)
    a = np.column_stack([np.exp(-(t**2) / 2), np.ones_like(t)])
    for dtype in (np.float32, np.float64):
        result = solve(a.astype(dtype), (a @ [2, 3]).astype(dtype), method=method)
        assert_allclose(result.x, [2, 3], rtol=50 * eps(dtype))


@every_method
def test_an_answer_that_overflows_is_a_failure(solve, method):
    assert solve(L * 1e-200, Y * 1e200, method=method).status == Status.NONFINITE


@rank_revealing
@pytest.mark.numerical
def test_kahan_matrix_hides_its_rank_from_the_diagonal(solve, method):
    n = 100
    a = kahan(n, 1.15)
    expected, _, rank, _ = np.linalg.lstsq(a, np.ones(n), rcond=1e-14)
    result = solve(a, np.ones(n), method=method)
    assert result.rank == rank == n - 1
    assert relative_error(result.x, expected) < 1e-8
