"""Weights that span 30 orders of magnitude, in any order of the rows, against exact arithmetic."""

import numpy as np
import pytest

import gpulls
from gpulls import Status

from helpers import eps, exact, normal, relative_errors

pytestmark = pytest.mark.numerical
M, N = 12, 4


def solve_shuffled(lib, rng, a, b, weights, **keywords):
    """The errors and statuses: heaviest first, heaviest last, and in 14 random orders."""
    by_weight = np.argsort(weights)
    orders = np.array([by_weight[::-1], by_weight, *(rng.permutation(M) for _ in range(14))])
    found = lib.lstsq(a[orders], b[orders], weights=weights[orders], **keywords)
    return relative_errors(found.x, exact(a, b, weights)[0]), found.status


def heavy(rows, orders):
    return np.where(np.arange(M) < rows, 10.0**orders, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-150, 1, 1e100])
def test_the_heavy_rows_determine_x(lib, rng, dtype, scale):
    a, b = normal(rng, (M, N), dtype), normal(rng, M, dtype)
    light = np.geomspace(1, 1e30, M - 6)
    errors, status = solve_shuffled(lib, rng, a, b, scale * np.r_[[1e30] * 6, light])
    assert errors.max() < 50 * eps(dtype)
    assert np.all(status == Status.OK)


def test_an_even_spread(lib, rng):
    a, b, weights = normal(rng, (M, N)), normal(rng, M), np.geomspace(1, 1e30, M)
    errors, status = solve_shuffled(lib, rng, a, b, weights)
    assert errors.max() < eps(float) * np.linalg.cond(a * np.sqrt(weights)[:, None])
    assert np.all(status == Status.OK)
    assert solve_shuffled(lib, rng, a, b, weights, refine=True)[0].max() < 2 * eps(float)


@pytest.mark.parametrize("orders", [10, 20, 24])
@pytest.mark.parametrize("zeros", [0, 1], ids=["dense", "Powell and Reid"])
def test_too_few_heavy_rows_cost_digits_that_refinement_restores(lib, rng, orders, zeros):
    a, b, weights = normal(rng, (M, N)), normal(rng, M), heavy(2, orders)
    a[:2, :zeros] = 0
    errors, status = solve_shuffled(lib, rng, a, b, weights)
    assert errors.max() < 10 * eps(float) * 10 ** (orders / 2)
    assert np.all(status == Status.OK)
    assert solve_shuffled(lib, rng, a, b, weights, refine=True)[0].max() < 2 * eps(float)


def test_past_the_limit_the_status_tells(lib, rng):
    a, b = normal(rng, (M, N)), normal(rng, M)
    assert np.all(solve_shuffled(lib, rng, a, b, heavy(2, 30))[1] == Status.RANK_DEFICIENT)


@pytest.mark.parametrize("orders", [10, 20])
def test_error_bound_warns_of_heavy_rows_that_disagree(lib, rng, orders):
    a, b, weights = normal(rng, (M, N)), normal(rng, M), heavy(3, orders)
    a[2] = 2 * a[0]
    bound = gpulls.error_bound(a, b, weights=weights)
    assert solve_shuffled(lib, rng, a, b, weights)[0].max() < 10 * bound
    assert (bound > 1) == (orders == 20)
