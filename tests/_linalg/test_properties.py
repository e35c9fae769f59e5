"""Seeded property tests."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpulls

from helpers import METHODS, RANK_REVEALING, exact, lapack, normal

backends = st.sampled_from(["auto", "portable"])
methods = st.sampled_from(RANK_REVEALING)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def run(backend, *arguments, **keywords):
    with gpulls.options(backend=backend):
        return gpulls.lstsq(*arguments, **keywords)


@settings(max_examples=250)
@given(
    backends,
    methods,
    generators,
    st.integers(1, 7),
    st.integers(1, 5),
    st.sampled_from([0, 0, 0.25]),
)
def test_small_integer_problems_are_solved_exactly(backend, method, rng, m, n, ridge):
    a, b = rng.integers(-1, 2, (m, n)), rng.integers(-5, 6, m)
    weights = np.r_[1, rng.integers(0, 3, m - 1)]
    result = run(backend, a, b, weights=weights, ridge=ridge, method=method)
    x, rss = exact(a, b, weights, ridge)
    assert_allclose(result.x, x, atol=1e-12)
    assert_allclose(result.rss, rss, atol=1e-12)
    assert result.rank == (n if ridge else np.linalg.matrix_rank(a[weights > 0]))


@pytest.mark.parametrize("seed", range(8))
def test_options_scales_and_zero_columns_together(backend, seed):
    """Against exact arithmetic. Refinement never spoils an answer, and rss is that of x."""
    rng = np.random.default_rng(seed)
    for _ in range(3 if backend == "cuda" else 12):  # each is thousands of tiny launches
        m, n, rank = rng.integers(1, 7, 3)
        a = rng.integers(-4, 5, (m, rank)) @ rng.integers(-2, 3, (rank, n)) * (rng.random(n) < 0.8)
        a_scale, b_scale, weight_scale = 2.0 ** rng.choice([-150, 0, 0, 150], 3)
        a, b = a * a_scale, rng.integers(1, 10, m) * b_scale
        weights = np.r_[1, rng.integers(0, 4, m - 1)] * weight_scale
        ridge = rng.choice([0, 1, 1e4]) * a_scale**2 * weight_scale
        x, rss = exact(a, b, weights, ridge)
        for method, refine in itertools.product(METHODS, (False, True)):
            result = gpulls.lstsq(a, b, weights=weights, ridge=ridge, method=method, refine=refine)
            if method in RANK_REVEALING or result.status != gpulls.Status.SINGULAR:
                assert_allclose(result.x, x, rtol=1e-8, atol=1e-8 * b_scale / a_scale)
                assert_allclose(result.rss, rss, rtol=1e-8, atol=1e-8 * b_scale**2 * weight_scale)


@settings(max_examples=150)
@given(backends, generators, st.lists(st.integers(1, 4), min_size=1, max_size=3), st.data())
def test_any_broadcast_matches_a_loop(backend, rng, grid, data):
    def some_axes():
        return tuple(length if data.draw(st.booleans()) else 1 for length in grid)

    m, n = data.draw(st.integers(2, 9)), data.draw(st.integers(1, 4))
    a, b = normal(rng, (*some_axes(), m, n)), normal(rng, (*some_axes(), m))
    weights, ridge = rng.random((*some_axes(), m)) + 0.1, rng.random(some_axes()) + 0.1
    b[rng.random(b.shape[:-1]) < data.draw(st.sampled_from([0, 0.5, 1])), 0] = np.nan
    axis = data.draw(st.integers(0, len(grid)))
    moved = [np.moveaxis(x, -1, axis).copy() for x in (b, weights)]
    result = run(backend, a, moved[0], weights=moved[1], ridge=ridge, axis=axis, nan_policy="omit")
    x, rss, _ = lapack(a, b, weights * ~np.isnan(b), ridge)
    assert_allclose(np.moveaxis(result.x, axis, -1), x, atol=1e-11, strict=True)
    assert_allclose(result.rss, rss, atol=1e-11, strict=True)


@settings(max_examples=60)
@given(backends, methods, generators, st.integers(1, 12), st.integers(1, 6), st.integers(1, 6))
def test_rank_and_rss_do_not_depend_on_units(backend, method, rng, m, n, rank):
    a, b = normal(rng, (5, m, rank)) @ normal(rng, (5, rank, n)), normal(rng, (5, m))
    result = run(backend, a * 10.0 ** rng.uniform(-60, 60, (5, 1, n)), b, method=method)
    assert_array_equal(result.rank, min(m, n, rank))
    assert_allclose(result.rss, lapack(a, b, rcond=1e-11)[1], rtol=1e-7, atol=1e-12)


@settings(max_examples=40)
@given(backends, generators, st.integers(3, 40), st.integers(1, 3))
def test_a_whole_weight_repeats_its_row(backend, rng, m, n):
    a, b, counts = normal(rng, (m, n)), normal(rng, m), rng.integers(1, 4, m)
    weighted = run(backend, a, b, weights=counts)
    repeated = run(backend, a.repeat(counts, axis=0), b.repeat(counts))
    assert_allclose(weighted.x, repeated.x, rtol=1e-8, atol=1e-12)
    assert_allclose(weighted.rss, repeated.rss, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "cholesky"])
@pytest.mark.parametrize("scale", [1e110, 1e-110])
def test_a_wide_problem_whose_sides_have_opposite_scales(solve, method, scale):
    a, b = np.array([[1.0, 2, 3], [0, 1, -1]]), np.array([1.0, 2])
    found = solve(a * scale, b / scale, method=method)
    np.testing.assert_allclose(found.x * scale * scale, np.linalg.pinv(a) @ b, rtol=1e-13)
