"""`svd`, `pinv` and `matrix_rank`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpulls import Status

from helpers import (
    adjoint,
    assert_near,
    eps,
    every_dtype,
    exact,
    hard_matrices,
    lapack,
    loss_of_orthogonality,
    normal,
    relative_error,
    size,
    wider,
    with_singular_values,
)

every_shape = pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 1), (13, 5), (12, 12), (4, 7)])


@every_dtype
@every_shape
def test_hard_matrices_to_a_few_roundings(lib, rng, dtype, m, n):
    a = hard_matrices(rng, m, n, dtype)
    found, unit = lib.svd(a).check(), 16 * eps(dtype)
    u, s, vh = found.u, found.s, found.vh
    assert (u.dtype, s.dtype, vh.dtype) == (dtype, a.real.dtype, dtype)
    assert np.all(np.diff(s) <= 0)
    assert np.all(np.abs(s - np.linalg.svdvals(wider(a))) <= unit / 2 * size(a)[:, None])
    bound = unit * size(a)
    if lib.backend == "portable" or np.iscomplexobj(a):
        # These call LAPACK, whose own iteration stops up to 50 roundings short.
        theirs = np.linalg.svd(a, full_matrices=False)
        bound = bound + size((wider(theirs.U) * theirs.S[:, None, :]) @ theirs.Vh - a)
    assert_near((wider(u) * s[:, None, :]) @ vh, a, bound)
    assert max(loss_of_orthogonality(u).max(), loss_of_orthogonality(adjoint(vh)).max()) < unit
    assert_array_equal(found.rank[-5:], np.linalg.matrix_rank(a[-5:]))
    assert_array_equal(found.status == Status.RANK_DEFICIENT, found.rank < min(m, n))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("m", "n"), [(9, 5), (5, 9)])
@pytest.mark.parametrize("rcond", [None, 3e-3, 0.5])
def test_rank_and_solve_follow_numpy(lib, rng, dtype, m, n, rcond):
    a = with_singular_values(rng, 7, m, n, [1, 0.1, 1e-2, 1e-3], dtype)
    b, found = normal(rng, (7, m), dtype), lib.svd(a, rcond=rcond)
    x, _, rank = lapack(a, b, rcond=rcond)
    assert_array_equal(found.rank, rank)
    assert relative_error(found.solve(b), x) < 1e-11
    assert_array_equal(lib.matrix_rank(a, rcond=rcond), rank)
    assert relative_error((lib.pinv(a, rcond=rcond) @ b[..., None])[..., 0], x) < 1e-11


def test_only_the_factors_see_the_units_of_columns(lib):
    a = np.diag([1, 1e-20])
    assert (lib.svd(a).rank, lib.matrix_rank(a), lib.matrix_rank(a, rcond=1e-12)) == (1, 2, 1)
    assert_array_equal(lib.svd(a).solve([1.0, 1.0]), [1, 0])
    assert_allclose(lib.pinv(a), np.diag([1, 1e20]), rtol=1e-15)


@every_dtype
@every_shape
def test_the_four_conditions_of_moore_and_penrose(lib, rng, dtype, m, n):
    given = hard_matrices(rng, m, n, dtype)
    x = lib.pinv(given)
    assert (x.shape, x.dtype) == (given.mT.shape, dtype)
    a, x = wider(given), wider(x)
    unit = 12 * eps(dtype) * size(a) * size(x)  # the condition number of the part that was kept
    assert_near(a @ x @ a, a, unit * size(a))
    assert_near(x @ a @ x, x, unit * size(x))
    assert_near(a @ x, adjoint(a @ x), unit)
    assert_near(x @ a, adjoint(x @ a), unit)


@pytest.mark.parametrize(("m", "n", "rank"), [(8, 5, 3), (5, 5, 4), (4, 7, 3), (7, 3, 3)])
def test_dependent_columns_of_any_scales(lib, rng, m, n, rank):
    a = rng.integers(-9, 10, (m, rank)) @ rng.integers(-3, 4, (rank, n))
    a = a * 2.0 ** (30 * rng.integers(-2, 3, n))
    expected = np.stack([exact(a, b)[0] for b in np.eye(m)])
    assert lib.matrix_rank(a) == rank
    assert relative_error(lib.pinv(a).T, expected) < 1e-11


@pytest.mark.parametrize("m", [33, 2048, 300_000])
def test_the_rank_of_a_tall_float32_dummy_trap(lib, rng, m):
    dummy = rng.random(m) < 0.5
    a = np.column_stack([np.ones(m), dummy, ~dummy]).astype(np.float32)
    assert lib.matrix_rank(a) == 2
    assert_allclose(wider(lib.pinv(a)) @ (3.0 * dummy), [1, 2, -1], rtol=1e-5)
    assert_allclose(lib.projector(a, onto="null") * 3, np.outer(*[[1, -1, -1]] * 2), atol=1e-5)
    assert lib.cond(a) == np.inf
