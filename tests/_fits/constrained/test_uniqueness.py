"""`RANK_DEFICIENT` means that many x do equally well."""

import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from optimality import Constrained, hard_problems

from gpulls import Status

INF = np.inf
TURNS = range(400) if os.environ.get("GPULLS_STRESS") else (0, 1, 8, 10, 16, 17, 24, 25)


@pytest.mark.parametrize(
    ("a", "b", "is_unique"),
    [
        ([[1, 1]], [1], False),
        ([[1, 1]], [0], True),  # the gradient is 0, but neither entry can make up for the other
        ([[1, -1]], [0], False),
        ([[1, 1]], [-1], True),
        ([[1, 0], [1, 0]], [1, 2], False),
        ([[1, 0, 0], [0, 1, 1]], [1, 0], True),
        ([[1, 0, 1], [0, 1, 1]], [1, 0], True),
        ([[1, 0, 1], [0, 1, 1]], [1, 1], False),
        ([[1, 1, 1], [0, 1, -1]], [1, 0], False),  # the last two must rise together
    ],
)
def test_nnls_by_hand(any_lib, a, b, is_unique):
    assert any_lib.nnls(a, b).status == (Status.OK if is_unique else Status.RANK_DEFICIENT)


@pytest.mark.parametrize(
    ("limits", "is_unique"),
    [
        ({"l1": 1}, False),
        ({"l1": [1, 2]}, True),
        ({"l1": 9}, True),
        ({"bounds": (0, 1)}, True),
        ({"bounds": (0, 1.5)}, False),
        ({"equality": ([1, -1], 0)}, True),
        ({"inequality": ([1, -1], 0)}, False),
        ({"inequality": ([[1, -1], [-1, 1]], 0)}, True),
        ({"inequality": ([[2, 1], [1, 2]], 3)}, True),
        ({"ridge": 1e-9}, True),
        ({"ridge": 1, "penalty": [[1, 1]]}, False),
        ({"ridge": 1, "penalty": [[1, -1]]}, True),
    ],
    ids=str,
)
def test_two_equal_columns(lib, limits, is_unique):
    status = lib.constrained_lstsq(np.ones((2, 2)), [1.0, 3], **limits).status
    assert status == (Status.OK if is_unique else Status.RANK_DEFICIENT)


@pytest.mark.parametrize("turn", TURNS)
def test_against_linear_programmes(lib, turn):
    rng = np.random.default_rng(turn)
    problems = hard_problems(rng, 16, turn)
    problems = problems._replace(a=problems.a[:, :3], b=problems.b[:, :3])
    fit = problems.solved_by(lib).check()
    spreads = np.array([p.spread(x, rng) for p, x in zip(problems.each(), fit.x, strict=True)])
    assert_array_equal(fit.status == Status.RANK_DEFICIENT, spreads > 1e-6)


@pytest.mark.parametrize("n", [12, 30])
def test_exact_fits_of_a_wide_matrix(lib, rng, n):
    """Only those with few entries can be recovered."""
    a = np.r_[np.ones((1, n)), rng.normal(size=(n // 2, n))]
    b = (rng.random((12, n)) * (np.arange(n) < np.arange(12)[:, None] * n // 12)) @ a.T
    fit = lib.nnls(a, b, axis=1)
    pairs = zip(b, fit.x, strict=True)
    spreads = np.array([Constrained.of(a, own, (0, INF)).spread(x, rng) for own, x in pairs])
    assert_array_equal(fit.status == Status.RANK_DEFICIENT, spreads > 1e-6)
    assert 0 < fit.status.sum() < 12
