"""`project` and `projector`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls

from helpers import (
    adjoint,
    assert_near,
    eps,
    every_dtype,
    exact,
    hard_matrices,
    normal,
    size,
    wider,
)

SUBSPACES = ("range", "left_null", "row", "null")


@every_dtype
@pytest.mark.parametrize(("m", "n"), [(7, 4), (4, 4), (3, 6)])
def test_every_rank_against_the_bases_it_was_made_from(lib, rng, dtype, m, n):
    p, wide = min(m, n), np.result_type(dtype, float)
    kept = np.arange(p) < np.arange(p + 1)[:, None, None]
    u, v = (np.linalg.qr(normal(rng, (p + 1, x, p), wide))[0] * kept for x in (m, n))
    a = ((u * np.linspace(1, 0.3, p)) @ adjoint(v)).astype(dtype)
    left, right = u @ adjoint(u), v @ adjoint(v)
    for onto, expected in zip(
        SUBSPACES, (left, np.eye(m) - left, right, np.eye(n) - right), strict=True
    ):
        vectors = normal(rng, (*expected.shape[:2], 2), dtype)
        matrix, images = lib.projector(a, onto=onto), lib.project(a, vectors, onto=onto)
        assert matrix.dtype == images.dtype == dtype
        assert_near(matrix, expected, 20 * eps(dtype))
        assert_near(images, expected @ vectors, 20 * eps(dtype) * size(vectors))


@every_dtype
@pytest.mark.parametrize(("m", "n"), [(13, 5), (9, 9), (4, 7)])
def test_hard_matrices_give_true_projectors(lib, rng, dtype, m, n):
    a, unit = hard_matrices(rng, m, n, dtype), 30 * eps(dtype)
    left, right = (wider(lib.projector(a, onto=onto)) for onto in ("range", "row"))
    for matrix in (left, right):
        assert_near(matrix @ matrix, matrix, unit)
        assert_near(adjoint(matrix), matrix, unit)
        assert_allclose(np.trace(matrix, 0, 1, 2), lib.matrix_rank(a), atol=n * unit)
    assert_near(left @ a, a, unit * size(a))
    assert_near(a @ right, a, unit * size(a))


def test_a_trivial_subspace_gives_exactly_zero(lib, rng):
    a, v = normal(rng, (3, 5, 5)), normal(rng, (3, 5))
    for onto in ("null", "left_null"):
        assert_array_equal(lib.project(a, v, onto=onto), 0)


@pytest.mark.parametrize(("m", "n", "rank"), [(8, 5, 3), (4, 7, 3), (3, 5, 3)])
@pytest.mark.parametrize("step", [1, 30])
def test_dependent_columns_of_any_scales(lib, rng, m, n, rank, step):
    mixing = rng.integers(-2, 3, (rank, n)) * (rng.random((rank, n)) < 0.7)
    a = rng.integers(-9, 10, (m, rank)) @ mixing * 2.0 ** (step * rng.integers(-2, 3, n))
    for onto, matrix in (("range", a), ("row", a.T)):
        # Column j of the projector is the least-norm x with matrixᵀ·x = matrixᵀ·e_j.
        expected = np.stack([exact(matrix.T, row)[0] for row in matrix])
        assert_near(lib.projector(a, onto=onto), expected, 1e-13)


def test_rcond_sees_the_units_of_columns(lib):
    a = np.diag([1, 1e-20])
    for onto in ("range", "row"):
        assert_allclose(lib.projector(a, onto=onto), np.eye(2), atol=1e-15)
        assert_allclose(lib.projector(a, onto=onto, rcond=1e-12), np.diag([1, 0]), atol=1e-15)


@pytest.mark.parametrize("onto", SUBSPACES)
def test_no_projector_is_formed(rng, onto):
    v = normal(rng, 400_000)  # one would take 1.3 TB
    a = np.ones((len(v), 2))
    found = gpulls.project(a.T if onto in ("row", "null") else a, v, onto=onto)
    assert_allclose(found, v - v.mean() if "null" in onto else v.mean(), atol=1e-12)


def test_a_vector_of_the_other_length_names_the_other_subspaces():
    with pytest.raises(ValueError, match=r'has 2 columns, but v .* onto="range" or "left_null"'):
        gpulls.project(np.ones((3, 2)), np.ones(3), onto="null")
    with pytest.raises(ValueError, match=r'has 3 rows, but v .* onto="row" or "null"'):
        gpulls.project(np.ones((3, 2)), np.ones(2))
