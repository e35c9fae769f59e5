"""Refinement, against exact arithmetic."""

import numpy as np
import pytest

import gpulls

from helpers import DTYPES, METHODS, eps, exact, normal, relative_error, with_singular_values


def hard_problems(rng, m, n, dtype, power=0.5):
    """Ill-conditioned, with a large residual: refining x alone would gain nothing."""
    p = min(m, n)
    a = with_singular_values(rng, 3, m, n, np.geomspace(1, eps(dtype) ** power, p), dtype)
    outside = np.linalg.svd(a.astype(np.result_type(dtype, float)))[0][..., p:].sum(axis=-1)
    return a, ((a @ normal(rng, (3, n, 1), dtype))[..., 0] + outside).astype(dtype)


def assert_refined(solve, a, b, dtype, **keywords):
    x, rss = map(
        np.array, zip(*(exact(*pair, **keywords) for pair in zip(a, b, strict=True)), strict=True)
    )
    refined = solve(a, b, refine=True, **keywords)
    if eps(dtype) < 1e-10:  # NumPy's own QR takes single precision in double
        assert relative_error(solve(a, b, **keywords).x, x) > 1e4 * eps(dtype)
    assert relative_error(refined.x, x) < 3 * eps(dtype)
    np.testing.assert_allclose(refined.rss, rss, rtol=1e-4, atol=eps(dtype) ** 1.5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("m", "n"), [(9, 4), (3, 5)])
def test_gives_every_digit(solve, rng, dtype, m, n):
    assert_refined(solve, *hard_problems(rng, m, n, dtype), dtype)


@pytest.mark.parametrize(("m", "n"), [(9, 4), (3, 5)])
@pytest.mark.parametrize("ridge", [0.0, 1e-15])
def test_with_weights_and_ridge(solve, rng, m, n, ridge):
    a, b = hard_problems(rng, m, n, np.float64)
    assert_refined(
        solve, a * 1e30, b, np.float64, weights=(1 + rng.random(m)) * 1e-7, ridge=ridge * 1e53
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_several_right_hand_sides(solve, rng, method):
    a, b = hard_problems(rng, 9, 4, np.float64, power=0.3)
    expected = np.array([exact(a[0], column)[0] for column in b])
    result = solve(a[0], b, axis=-1, method=method, refine=True)
    assert relative_error(result.x, expected) < 3 * eps(np.float64)


def test_helps_a_rank_deficient_problem(solve, rng):
    a, b = hard_problems(rng, 9, 3, np.float64, power=0.4)
    a = np.concatenate([a, 2 * a[..., :1]], axis=-1)
    expected = np.array([exact(*pair)[0] for pair in zip(a, b, strict=True)])
    plain, refined = solve(a, b), solve(a, b, refine=True)
    assert np.all(refined.rank == 3)
    assert relative_error(refined.x, expected) < relative_error(plain.x, expected) / 1000


def test_keeps_a_wide_problem_with_graded_columns_right(solve, rng):
    a, b = normal(rng, (12, 3, 4)) * 2.0 ** np.array([46, 51, -64, -59]), normal(rng, (12, 3))
    expected = np.array([exact(*pair)[0] for pair in zip(a, b, strict=True)])
    assert relative_error(solve(a, b, refine=True).x, expected) < 1e-13


def test_leaves_failures_and_gaps_alone(solve, rng):
    a, b = hard_problems(rng, 9, 4, np.float64)
    b[0, 0], b[1, 0], a[2] = np.nan, np.inf, 0
    result = solve(a, b, refine=True, nan_policy="omit")
    assert result.status.tolist() == [
        gpulls.Status.OK,
        gpulls.Status.NONFINITE,
        gpulls.Status.RANK_DEFICIENT,
    ]
    assert relative_error(result.x[0], exact(a[0, 1:], b[0, 1:])[0]) < 3 * eps(np.float64)
    np.testing.assert_array_equal(result.x[1:], [[np.nan] * 4, [0] * 4])
