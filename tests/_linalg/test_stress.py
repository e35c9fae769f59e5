"""In the manner of LAPACK's own tests: matrices of a prescribed rank, condition and scale, judged
by scaled residuals. `make stress` sets GPULLS_STRESS, and then each test draws far more."""

import os
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpulls import Status

from helpers import METHODS, RANK_REVEALING, adjoint, eps, every_dtype, normal, wider

pytestmark = pytest.mark.numerical

THRESHOLD = 30
LONG = bool(os.environ.get("GPULLS_STRESS"))
# The tests of `lstsq` alone are 20 for each back end: a million problems on any two.
BATCHES, PROBLEMS = (250, 100) if LONG else (12, 5)
SIDES = (1, 2, 3, 4, 5, 7, 10, 16, 23) + (33, 50) * LONG
TALL_SIDES = (*SIDES, 70, 300)


class Matrices(NamedTuple):
    """a = u·diag(s)·vᴴ before it is rounded, with a norm of 1 or 0."""

    a: np.ndarray
    u: np.ndarray
    s: np.ndarray
    v: np.ndarray
    condition: float

    @property
    def rank(self):
        return len(self.s)


def draw_matrices(rng, count, dtype, turn):
    m, n = rng.choice(TALL_SIDES), rng.choice(SIDES)
    m, n = (n, m) if rng.random() < 0.25 else (m, n)
    rank = rng.integers(0, min(m, n)) if turn % 2 else min(m, n)
    # The last is near the most that is still well clear of the rank tolerance.
    condition = rng.choice([2, 30, eps(dtype) ** -0.5, 3e-4 / eps(dtype)]) if rank > 1 else 1.0
    steps = np.linspace(0, 1, rank)
    s = condition ** -rng.choice([steps, np.floor(steps), np.ceil(steps)])
    wide = np.result_type(dtype, np.float64)
    u, v = (np.linalg.qr(normal(rng, (count, side, rank), wide))[0] for side in (m, n))
    return Matrices(((u * s) @ adjoint(v)).astype(dtype), u, s, v, condition)


def scales(dtype):
    """1, and LAPACK's SMLNUM and BIGNUM: powers of two, so that the tests can undo them."""
    small = float(np.finfo(dtype).smallest_normal) / eps(dtype)
    return 1.0, small, 1 / small


def norm(x):
    """Frobenius, of each matrix."""
    return np.linalg.norm(x, axis=(-2, -1), keepdims=True)


def assert_ratio(name, error, unit, case):
    assert np.all(error <= THRESHOLD * unit), (name, np.max(error / (unit + 1e-300)), case)


def judge_solution(found, given, b, scale, dtype, method, case):
    """`found` is for a times scale[0] and b times scale[1]."""
    a, (m, n), kappa = wider(given.a), given.a.shape[-2:], given.condition
    unit = max(m, n) * eps(dtype)
    if method not in RANK_REVEALING and np.any(found.status == Status.SINGULAR):
        hard = kappa > eps(dtype) ** (-0.5 if method == "cholesky" else -1) / (30 * max(m, n))
        assert given.rank < min(m, n) or hard, case
        assert np.isnan(found.x.mT[found.status == Status.SINGULAR]).all(), case
    solved = found.status[:, None, :] != Status.SINGULAR
    if method not in RANK_REVEALING and given.rank < min(m, n):
        assert not solved.any(), case
    status = Status.OK if given.rank == min(m, n) else Status.RANK_DEFICIENT
    assert_array_equal(found.status[solved[:, 0]], status, str(case))
    assert_array_equal(found.rank[solved[:, 0]], given.rank, str(case))

    def length(x):
        return np.linalg.norm(x, axis=-2, keepdims=True)

    truth = given.v @ (adjoint(given.u) @ b / given.s[:, None])
    x = np.where(solved, wider(found.x) * (scale[0] / scale[1]), truth)
    residual, size = b - a @ x, length(x) + length(b)
    # The normal equations are stable for aᴴa alone, so they may lose the condition number again.
    slack = kappa if method == "cholesky" else 1
    assert_ratio("gradient", length(adjoint(a) @ residual), unit * size * slack, case)
    least = length(b - given.u @ (adjoint(given.u) @ b))
    assert_ratio("residual", length(residual) - least, unit * size * slack, case)
    sensitivity = kappa * (slack * length(truth) + kappa * least + length(b))
    assert_ratio("error", length(x - truth), unit * sensitivity, case)
    if scale[1] == 1:  # else rss is out of range
        root = np.sqrt(np.where(solved, found.rss[:, None, :], least**2))
        assert_ratio("rss", abs(root - least), unit * size * slack, case)


@every_dtype
@pytest.mark.parametrize("method", METHODS)
def test_lstsq(any_lib, dtype, method):
    rng = np.random.default_rng([*np.dtype(dtype).name.encode(), *method.encode()])
    one, small, big = scales(dtype)
    pairs = [(one, one), (small, small), (big, big), (one, small * 2**40), (big / 2**40, one)]
    for turn in range(BATCHES):
        # Every third batch is one matrix, with more right-hand sides than a lane holds or fewer.
        count, k = (
            (1, 3 * PROBLEMS if turn % 9 < 3 else PROBLEMS) if turn % 3 == 2 else (PROBLEMS, 1)
        )
        given, scale = draw_matrices(rng, count, dtype, turn), pairs[turn % 5]
        m, n = given.a.shape[-2:]
        b = given.a @ normal(rng, (count, n, k), dtype)
        b = b + normal(rng, (count, m, k), dtype) * rng.choice([0, 1e-3, 1]).item()
        # Weights that are powers of 4 undo exactly a division of the rows.
        root = 2.0 ** rng.integers(-3, 4, (count, m, 1)) if turn % 7 > 4 else np.ones((1, 1, 1))
        keywords = {"weights": root**2} if turn % 7 > 4 else {}
        rows = (
            (x / root * factor).astype(dtype) for x, factor in zip((given.a, b), scale, strict=True)
        )
        found = any_lib.lstsq(*rows, method=method, refine=turn % 11 == 4, **keywords)
        case = turn, (count, m, n, k), given.rank, given.condition, scale
        judge_solution(found, given, wider(b), scale, dtype, method, case)


def judge_orthonormal(q, unit, case):
    assert_ratio("orthogonality", norm(adjoint(wider(q)) @ q - np.eye(q.shape[-1])), unit, case)


@every_dtype
@pytest.mark.parametrize("method", ["householder", "pivoting", "givens", "mgs", "cgs", "svd"])
def test_factorizations(lib, dtype, method):
    rng = np.random.default_rng([*np.dtype(dtype).name.encode(), *method.encode()])
    for turn in range(BATCHES // 2 if not LONG else BATCHES // 5):
        given, scale = draw_matrices(rng, PROBLEMS, dtype, turn), scales(dtype)[turn % 3]
        (m, n), a = given.a.shape[-2:], wider(given.a)
        unit, case = max(m, n) * eps(dtype), (turn, m, n, given.rank, given.condition, scale)
        if method == "svd":
            found = lib.svd(given.a * scale).check()
            s = wider(found.s) / scale
            left, right = found.u, s[..., None] * found.vh
            judge_orthonormal(adjoint(found.vh), unit, case)
            wanted = np.r_[given.s, np.zeros(min(m, n) - given.rank)]
            assert_ratio("singular values", abs(s - wanted), unit, case)
        else:
            keywords = {"pivoting": True} if method == "pivoting" else {"method": method}
            found = lib.qr(given.a * scale, **keywords)
            if method in ("mgs", "cgs") and m < n and (found.status == Status.SINGULAR).any():
                assert given.rank < m or given.condition > 30, case
                continue
            left, right = found.check().q(), wider(found.r) / scale
            a = np.take_along_axis(a, found.perm[:, None, :], axis=2)
            assert_array_equal(right, np.triu(right))
        assert_ratio("factors", norm(a - wider(left) @ right), unit * norm(a), case)
        if method not in ("mgs", "cgs"):
            judge_orthonormal(left, unit, case)
        elif given.rank == n:
            judge_orthonormal(left, unit * given.condition ** (1 + (method == "cgs")), case)


@every_dtype
def test_cholesky(lib, dtype):
    rng = np.random.default_rng([*np.dtype(dtype).name.encode()])
    for turn in range(BATCHES // 2 if not LONG else BATCHES // 5):
        given, scale = draw_matrices(rng, PROBLEMS, dtype, 0), scales(dtype)[turn % 3]
        v = given.v if given.rank == given.v.shape[1] else given.u  # the square one
        s, n = ((v * given.s) @ adjoint(v)).astype(dtype), given.rank
        found, case = lib.cholesky(s * scale).check(), (turn, n, given.condition, scale)
        lower = wider(found.lower) / np.sqrt(scale)
        error = norm(np.tril(lower @ adjoint(lower) - s))
        assert_ratio("factors", error, n * eps(dtype) * norm(s), case)
        b = s @ normal(rng, (PROBLEMS, n, 1), dtype)
        x = wider(found.solve(b * scale))
        assert_ratio("residual", norm(s @ x - b), n * eps(dtype) * norm(s) * norm(x), case)
