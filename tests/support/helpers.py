"""Test matrices, and reference answers from LAPACK and from exact arithmetic."""

import copy
import functools
import os
import pickle
import subprocess
import sys
import textwrap
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import gpulls
from gpulls._core import devices
from gpulls._dispatch import memory

ROOT = Path(__file__).parents[2]

METHODS = ("auto", "qr", "cholesky", "pivoted_qr", "svd")
RANK_REVEALING = ("auto", "pivoted_qr", "svd")
DTYPES = (np.float32, np.float64, np.complex64, np.complex128)
every_dtype = pytest.mark.parametrize("dtype", DTYPES)


@dataclass
class Through:
    """gpulls, or one of its results, on some back end: NumPy arrays go in and come out."""

    target: object
    backend: str
    move: Callable = lambda x: x
    back: Callable = lambda x: x

    def __getattr__(self, name):
        member = getattr(self.target, name)
        if not callable(member):
            return self._brought(member)

        def call(*arguments, **keywords):
            for key, x in keywords.items():
                if key in ("weights", "ridge") or isinstance(x, tuple) or np.ndim(x):
                    keywords[key] = self._moved(x)
            with gpulls.options(backend=self.backend):
                lists = (self._moved(x) if np.ndim(x) else x for x in arguments)
                return self._brought(member(*lists, **keywords))

        return call

    def _moved(self, x):
        if isinstance(x, tuple):  # of coordinates, bounds or the sides of an equality
            return tuple(map(self._moved, x))
        stays = x is None or np.ma.isMaskedArray(x) or np.asarray(x).dtype.kind not in "biufc"
        return x if stays else self.move(x)

    def _brought(self, x):
        if type(x) is gpulls.LstsqResult:
            return gpulls.LstsqResult(*map(self.back, vars(x).values()))
        if hasattr(x, "status"):
            return Through(x, self.backend, self.move, self.back)
        return x if isinstance(x, str) else self.back(x)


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


def sliding(rng, count, shape, dtype):
    """Distinct problems that overlap in memory: large to a solver, and cheap to make."""
    values = (rng.random(count + np.prod(shape) - 1) * 100).astype(dtype)
    return np.lib.stride_tricks.sliding_window_view(values, np.prod(shape)).reshape(count, *shape)


def with_work_space(call):
    """What `call` returns, and the most bytes that it held beyond those."""
    memory.keep_freed_memory()  # whose block is never touched, and comes once for each process
    tracemalloc.start()
    try:
        result = call()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return result, peak - kept


def python(program, **variables):
    """What the program prints, in a process of its own, which must end well."""
    command, environment = [sys.executable, "-c", textwrap.dedent(program)], os.environ | variables
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def adjoint(a):
    return a.conj().mT


def kahan(n, angle):
    rows = np.sin(angle) ** np.arange(n)[:, None]
    shrink = (1 - 1e-10) ** np.arange(n)  # so that pivoting keeps the order
    return rows * (np.eye(n) - np.cos(angle) * np.triu(np.ones(n), 1)) * shrink


def hard_matrices(rng, m, n, dtype):
    """Random, ill-conditioned, graded by column and by row, Kahan, Hilbert and rank-deficient."""
    p, span = min(m, n), eps(dtype) ** 0.7
    repeated = normal(rng, (m, n), dtype)
    repeated[:, n // 2], repeated[:, -1] = repeated[:, 0], 0
    matrices = [
        normal(rng, (m, n), dtype),
        with_singular_values(rng, 1, m, n, np.geomspace(1, span, p), dtype)[0],
        normal(rng, (m, n), dtype) * rng.permutation(np.geomspace(1, span, n)),
        normal(rng, (m, n), dtype) * rng.permutation(np.geomspace(1, span, m))[:, None],
        kahan(max(m, n), 0.6)[:m, :n],
        scipy.linalg.hilbert(max(m, n))[:m, :n],
        with_singular_values(rng, 1, m, n, np.linspace(1, 0.1, (p + 1) // 2), dtype)[0],
        repeated,
        np.ones((m, n)),
        np.eye(m, n),
        np.zeros((m, n)),
    ]
    return np.stack(matrices).astype(dtype)


def wider(x):
    return np.asarray(x, np.result_type(x, np.float64))


def size(a):
    """The 2-norm of each matrix."""
    return np.linalg.norm(wider(a), 2, axis=(-2, -1))


def assert_near(actual, expected, bound):
    """In the 2-norm of each matrix."""
    assert actual.shape == np.broadcast_shapes(actual.shape, np.shape(expected))
    error = size(wider(actual) - expected)
    assert np.all(error <= bound), (error, bound)


def loss_of_orthogonality(q):
    return size(adjoint(wider(q)) @ wider(q) - np.eye(q.shape[-1]))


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


def relative_errors(x, expected):
    """In the 2-norm of each problem."""
    scale = np.abs(expected).max(axis=-1, keepdims=True)
    error = np.linalg.norm((x - expected) / scale, axis=-1)
    return error / np.linalg.norm(expected / scale, axis=-1)


def relative_error(x, expected):
    return np.max(relative_errors(x, expected))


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
    return np.vectorize(Fraction, otypes=[object])(np.asarray(x).astype(object))


def solve_consistent(matrix, rhs):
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


def remembered(function):
    """Every back end and method asks about the same seeded problems."""
    answers = {}

    def remembering(*arguments, **keywords):
        if (key := pickle.dumps((arguments, keywords))) not in answers:
            answers[key] = function(*arguments, **keywords)
        return copy.deepcopy(answers[key])

    return remembering


@remembered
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
    x = gram @ solve_consistent(gram @ gram, a.T @ (weights * b))  # in the range of the Gram matrix
    return x.astype(float), float(weights @ (a @ x - b) ** 2)


@functools.cache
def why_no_gpu():
    try:
        devices.gpu(None)
    except gpulls.DeviceError as error:
        return f"no GPU: {str(error).partition(';')[0]}"
    return None


def need_gpu():
    if reason := why_no_gpu():
        pytest.skip(reason)
