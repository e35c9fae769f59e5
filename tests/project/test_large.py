"""Arrays of more than 2³¹ entries. They take 15 GB, so only `make test-large` runs these."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpulls

ENTRIES, PERIOD = 2**31 + 2**24, 1_000_003  # a prime, so an offset that wraps lands on other values


def periodic(run, count, order="C"):
    x = np.empty((count, *run.shape[1:]), run.dtype, order)
    for start in range(0, count, PERIOD):
        x[start : start + PERIOD] = run[: count - start]
    return x


def assert_periodic(found, x, truth):
    assert not found.status.any()
    for start in range(0, len(x), PERIOD):
        assert abs(x[start : start + PERIOD] - truth[: len(x) - start]).max() < 1e-3


def test_each_problem_with_its_own_matrix(rng):
    a = rng.random((PERIOD, 12, 4), np.float32) + 3 * np.eye(12, 4, dtype=np.float32)
    truth, count = rng.random((PERIOD, 4), np.float32), ENTRIES // 48
    found = gpulls.lstsq(periodic(a, count), periodic((a @ truth[..., None])[..., 0], count))
    assert_periodic(found, found.x, truth)


@pytest.mark.parametrize("gaps", [False, True])
def test_time_first(rng, gaps):
    a, truth = rng.standard_normal((40, 2), np.float32), rng.random((PERIOD, 2), np.float32)
    b = truth @ a.T
    b[np.arange(PERIOD), rng.integers(0, 40, PERIOD)] *= np.nan if gaps else 1
    found = gpulls.lstsq(a, periodic(b, ENTRIES // 40, "F").T, axis=0, nan_policy="omit")
    assert_periodic(found, found.x.T, truth)
    assert np.all(found.n_obs == 40 - gaps)


@pytest.mark.parametrize("method", ["auto", "cholesky"])
def test_one_tall_problem(method):
    """The mean of values that are 0 before row 2³¹, and 1 from there."""
    b = np.zeros(ENTRIES, np.float32)
    b[2**31 :] = 1
    found = gpulls.lstsq(np.broadcast_to(np.float32(1), (ENTRIES, 1)), b, method=method)
    mean = 2**24 / ENTRIES
    assert_allclose([found.x[0], found.rss], [mean, 2**24 * (1 - mean)], rtol=1e-3)
    assert found.n_obs == ENTRIES
