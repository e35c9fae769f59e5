"""Test matrices, and reference answers from LAPACK and from exact arithmetic."""

from fractions import Fraction

import numpy as np

METHODS = ("auto", "qr", "cholesky", "pivoted_qr", "svd")
RANK_REVEALING = ("auto", "pivoted_qr", "svd")
DTYPES = (np.float32, np.float64, np.complex64, np.complex128)


def eps(dtype):
    return float(np.finfo(dtype).eps)


def normal(rng, shape, dtype=np.float64):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def with_singular_values(rng, count, m, n, values, dtype=np.float64):
    wide = np.result_type(dtype, np.float64)
    u = np.linalg.qr(normal(rng, (count, m, len(values)), wide))[0]
    v = np.linalg.qr(normal(rng, (count, n, len(values)), wide))[0]
    return ((u * values) @ v.conj().mT).astype(dtype)


def lapack(a, b, weights=None, ridge=0.0, rcond=None):
    """x, rss and rank of each problem, from a loop over gelsd in double precision."""
    a, b = np.asarray(a), np.asarray(b)
    m, n = a.shape[-2:]
    weights = np.ones(m) if weights is None else np.asarray(weights, float)
    grid = np.broadcast_shapes(a.shape[:-2], b.shape[:-1], weights.shape[:-1], np.shape(ridge))
    a, b = np.broadcast_to(a, (*grid, m, n)), np.broadcast_to(b, (*grid, m))
    weights, ridge = np.broadcast_to(weights, (*grid, m)), np.broadcast_to(ridge, grid)
    x = np.empty((*grid, n), np.result_type(a, b, np.float64))
    rss, rank = np.empty(grid), np.empty(grid, int)
    for i in np.ndindex(grid):
        present = weights[i] != 0
        root = np.sqrt(weights[i][present])
        rows, values = a[i][present] * root[:, None], b[i][present] * root
        stacked = np.vstack([rows, np.sqrt(float(ridge[i])) * np.eye(n)])
        x[i], _, rank[i], _ = np.linalg.lstsq(stacked, np.r_[values, np.zeros(n)], rcond=rcond)
        rss[i] = np.sum(np.abs(rows @ x[i] - values) ** 2)
    return x, rss, rank


def relative_error(x, expected):
    """The largest over the batch, in the 2-norm of each problem."""
    scale = np.abs(expected).max(axis=-1, keepdims=True)
    error = np.linalg.norm((x - expected) / scale, axis=-1)
    return np.max(error / np.linalg.norm(expected / scale, axis=-1))


def assert_matches(result, expected, tolerance=1e-11):
    x, rss, rank = expected
    assert result.x.shape == x.shape
    assert (
        result.rss.shape
        == result.rank.shape
        == result.n_obs.shape
        == result.status.shape
        == rss.shape
    )
    assert relative_error(result.x, x) < tolerance
    np.testing.assert_allclose(result.rss, rss, rtol=tolerance, atol=tolerance)
    np.testing.assert_array_equal(result.rank, rank)


def fractions(x):
    return np.vectorize(lambda value: Fraction(float(value)), otypes=[object])(x)


def _solve_consistent(matrix, rhs):
    """One solution of a consistent system of fractions, by Gauss-Jordan elimination."""
    work, pivots = np.column_stack([matrix, rhs]), []
    for column in range(matrix.shape[1]):
        row = len(pivots)
        candidates = [i for i in range(row, len(work)) if work[i, column] != 0]
        if candidates:
            work[[row, candidates[0]]] = work[[candidates[0], row]]
            pivot_row = work[row] / work[row, column]
            work -= np.outer(work[:, column], pivot_row)
            work[row] = pivot_row
            pivots.append(column)
    solution = np.full(matrix.shape[1], Fraction(0), object)
    solution[pivots] = work[: len(pivots), -1]
    return solution


def exact(a, b, weights=None, ridge=0.0):
    """The minimum-norm answer and its rss, in rational arithmetic, for one problem."""
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        embedded = np.block([[a.real, -a.imag], [a.imag, a.real]])
        doubled = None if weights is None else np.tile(weights, 2)
        x, rss = exact(embedded, np.r_[b.real, b.imag], doubled, ridge)
        return x[: a.shape[1]] + 1j * x[a.shape[1] :], rss
    a, b = fractions(a), fractions(b)
    weights = fractions(np.ones(len(b)) if weights is None else weights)
    gram = a.T @ (weights[:, None] * a) + fractions(ridge * np.eye(a.shape[1]))
    x = gram @ _solve_consistent(
        gram @ gram, a.T @ (weights * b)
    )  # in the range of the Gram matrix
    return x.astype(float), float(weights @ (a @ x - b) ** 2)
