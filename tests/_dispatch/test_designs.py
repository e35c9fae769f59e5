"""One matrix for many problems: unweighted, with weights or gaps for each, or with a ridge each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._dispatch import plans
from gpulls._dispatch.systems import designs

from helpers import DTYPES, eps, exact, lapack, normal, relative_errors, with_singular_values


@pytest.fixture
def left(monkeypatch):
    """Small batches take the routes for a shared matrix. Counts the problems that they leave."""
    counts, attempted = [], designs.attempted

    def counted(engine, batch, box, attempt, *rest):
        def watched(*arguments):
            counts.append((found := attempt(*arguments)).size)
            return found

        return attempted(engine, batch, box, watched, *rest)

    monkeypatch.setattr(designs, "attempted", counted)
    monkeypatch.setattr("gpulls._dispatch.systems.shortcut.cpu_kernels", lambda _: "switched off")
    for name in ("BASIS_WORK", "BUSY_TEAMS"):
        monkeypatch.setattr(plans, name, 1)
    monkeypatch.setattr(plans, "BASIS_COLUMNS", range(99))
    monkeypatch.setattr(plans, "ridges_pay", lambda _, x: x.ridge is not None and x.matrices > 15)
    return counts


def assert_as_lapack(found, expected, dtype, factor=40):
    assert relative_errors(found.x, expected[0]).max() < factor * eps(dtype)
    assert_allclose(found.rss, expected[1], rtol=factor * eps(dtype))
    assert_array_equal(found.rank, expected[2])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("m", "n"), [(33, 1), (41, 7), (70, 13), (301, 31)])
def test_weights_and_gaps(backend, left, rng, dtype, m, n):
    a, b = normal(rng, (m, n), dtype), normal(rng, (21, m), dtype) + 3
    weights = rng.uniform(0.2, 3, b.shape).astype(a.real.dtype)
    gaps = rng.random(b.shape) < 0.15
    a[:, 0] = 1
    found = gpulls.lstsq(a, np.where(gaps, np.nan, b), weights=weights, nan_policy="omit", axis=1)
    assert set(left) == {0}
    left.clear()
    assert_as_lapack(found, lapack(a, b, weights * ~gaps), dtype)
    assert_array_equal(found.n_obs, m - gaps.sum(axis=1))
    masked = gpulls.lstsq(a, np.ma.array(b.T, mask=gaps.T))
    assert set(left) == {0}
    assert relative_errors(masked.x.T, lapack(a, b, ~gaps)[0]).max() < 40 * eps(dtype)


def test_long_series_and_a_few_designs(backend, left, rng):
    a = normal(rng, (2, 1, 9000 if backend != "cuda" else 900, 2), np.float32) + 1
    b = (a @ np.float32([2, 3]) + normal(rng, (2, 16, a.shape[2]), np.float32) / 8).astype("f")
    weights = rng.uniform(0.5, 2, b.shape).astype("f")
    found = gpulls.lstsq(a, b, weights=weights)
    assert left == [0, 0]
    assert_as_lapack(found, lapack(a, b, weights), np.float32, 10)


def test_the_basis_is_as_accurate_as_qr(backend, left, rng):
    """The matrix is ill-conditioned, the weights span decades, and absent rows are far larger.

    Problems that share a matrix share its rounding, so the mean is over many matrices.
    """
    errors = {"auto": [], "qr": []}
    for _ in range(48):
        t = 1 + np.sort(rng.choice(64, 40, replace=False)) / 64
        a = np.vander(t, 6) * np.where(np.arange(40) < 3, 4, 1)[:, None]
        x = rng.integers(-512, 512, (16, 6)) / 256  # so that a·x is exact
        weights = 10 ** rng.uniform(-1, 1, (40, 16)) * (np.arange(40) != 1)[:, None]
        for method, own in errors.items():
            found = gpulls.lstsq(a, a @ x.T, weights=weights, method=method)
            own.append(relative_errors(found.x.T, x))
    assert left == [0] * 48
    assert np.mean(errors["auto"]) < 2 * np.mean(errors["qr"])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n"), [(24, 4), (160, 7), (3000, 2)])
def test_noisy_problems_with_even_weights_lose_nothing(left, rng, dtype, m, n):
    """The kernel takes one pass over these, with no refinement."""
    a, b = normal(rng, (m, n), dtype), normal(rng, (16, m), dtype)
    b, weights = b + a[:, 0], rng.uniform(0.5, 2, b.shape).astype(dtype)
    found, by_qr = (gpulls.lstsq(a, b, weights=weights, axis=1, method=x) for x in ("auto", "qr"))
    assert left == [0]
    with gpulls.options(backend="portable"):
        best = gpulls.lstsq(a, b, weights=weights, axis=1, method="qr", refine=True)
    ours, theirs = (relative_errors(fit.x, best.x).mean() for fit in (found, by_qr))
    assert ours < 2 * max(theirs, eps(dtype))
    assert_allclose(found.rss, best.rss, rtol=24 * eps(dtype))


def test_the_basis_leaves_what_it_cannot_certify(backend, left, rng):
    t = np.linspace(-1, 1, 60)
    a = np.c_[np.vander(t, 4), t == 1]
    b, weights = normal(rng, (48, 60)), np.ones((48, 60))
    weights[:, :-1] /= 9
    weights[0, :50] = weights[1, -1] = weights[2, 5:] = weights[3] = 0
    weights[4, -1], weights[5, 7], weights[6, 7], weights[7, 7] = 1e-40, 1e20, -1, np.nan
    weights[8] *= 1e300
    b[9], b[10], b[11, 3], b[12] = b[9] * 1e-200, b[10] * 1e200, np.inf, 0
    found = gpulls.lstsq(a, b, weights=weights, axis=1)
    assert 6 < left[0] < 14
    failed = {3: Status.NO_DATA, 6: Status.NEGATIVE_WEIGHT, 7: 2, 11: Status.NONFINITE}
    assert found.status.tolist() == [failed.get(i, i in (1, 2)) for i in range(48)]
    for i in set(range(14)) - set(failed):
        unit = {9: 1e-200, 10: 1e200}.get(i, 1)
        x = exact(a, b[i] / unit, weights[13 if i == 8 else i])[0] * unit
        assert_allclose(found.x[i], x, atol=(1e-5 if i == 5 else 1e-11) * np.abs(x).max())


@pytest.mark.parametrize("trouble", ["dependent", "nan", "stiff"])
def test_a_batch_that_the_basis_does_not_suit(backend, left, rng, trouble):
    a, b, weights = normal(rng, (12, 3)), normal(rng, (20, 12)), rng.uniform(1, 2, (20, 12))
    a[:, 2] = a[:, 0] if trouble == "dependent" else a[:, 2]
    weights[:, 0] = {"nan": 0, "stiff": 1e6}.get(trouble, 1)
    expected = lapack(a, b, weights)
    a[0, 0] = np.nan if trouble == "nan" else a[0, 0]
    assert_as_lapack(gpulls.lstsq(a, b, weights=weights, axis=1), expected, float, 1e5)
    assert left == [20] * (trouble == "stiff")


@pytest.mark.parametrize("heaviest", [1, 1e6])
def test_a_large_batch_is_tried_on_its_first_problems(left, rng, heaviest):
    a, b, weights = normal(rng, (12, 3)), normal(rng, (5000, 12)), rng.uniform(1, 2, (5000, 12))
    weights[:, 0] = heaviest
    x = gpulls.lstsq(a, b, weights=weights, axis=1).x
    assert left == [0] * (heaviest == 1)
    assert_allclose(x[-9:], lapack(a, b[-9:], weights[-9:])[0], atol=1e-12)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("m", "n"), [(30, 2), (50, 15), (9, 9), (7, 20)])
def test_a_ridge_for_each(backend, left, rng, dtype, m, n):
    a, b = normal(rng, (m, n), dtype), normal(rng, (19, m), dtype)
    ridge, weights = np.logspace(0, 4, 19), np.r_[0, rng.uniform(1, 2, m - 1)]
    found = gpulls.lstsq(a, b, ridge=ridge, weights=weights, axis=1)
    assert left == [0]
    assert_as_lapack(found, lapack(a, b, weights, ridge), dtype, 3000 if eps(dtype) < 1e-9 else 60)
    assert found.n_obs.tolist() == [m - 1] * 19


def test_a_ridge_path_for_each_target(backend, left, rng):
    a, b, ridge = normal(rng, (20, 4)), normal(rng, (1, 5, 20)), np.arange(16.0)[:, None]
    b[..., 3] = np.nan
    found = gpulls.lstsq(a, b, ridge=ridge, nan_policy="omit", axis=-1)
    assert left == [0]
    assert_as_lapack(found, lapack(a, b, np.arange(20) != 3, ridge), float)
    b[0, 1, 4] = np.nan  # gaps that differ need another route
    assert gpulls.lstsq(a, b, ridge=ridge, nan_policy="omit", axis=-1).n_obs[0, 1] == 18
    assert left == [0]


def test_ridges_are_accurate_in_each_coefficient(backend, left, rng):
    scales = 10.0 ** np.array([0, 6, 3, 5, 1])
    a = with_singular_values(rng, 1, 12, 5, np.logspace(0, -1, 5))[0] * scales
    b, ridge = normal(rng, (16, 12)), np.logspace(-3, 9, 16)
    found = gpulls.lstsq(a, b, ridge=ridge, axis=1)
    assert left == [0]
    x, rss = map(np.array, zip(*map(lambda y, z: exact(a, y, None, z), b, ridge), strict=True))
    assert relative_errors(found.x * scales, x * scales).max() < 50 * eps(float)
    assert_allclose(found.rss, rss, rtol=20 * eps(float))


@pytest.mark.parametrize("rows", [3, 8])
def test_the_spectrum_leaves_what_it_cannot_solve(backend, left, rng, rows):
    a, b, ridge = rng.integers(-3, 4, (8, 4)).astype(float), normal(rng, (24, 8)), np.ones(24)
    a[:, 3], weights = a[:, 0], np.arange(8) < rows
    ridge[0], ridge[1], b[2, 0], b[3], b[4] = 0, 1e300, np.nan, 0, b[4] * 1e-150
    found = gpulls.lstsq(a, b, ridge=ridge, weights=weights, axis=1)
    assert 1 < left[0] < 5
    assert found.status.tolist() == [1, 0, 2] + [0] * 21
    for i in (0, 1, 3, 4, 5):
        x, rss = exact(a, b[i], weights.astype(int), ridge[i])
        assert_allclose(found.x[i], x, atol=1e-13 * np.abs(x).max())
        assert_allclose(found.rss[i], rss, rtol=1e-13, atol=1e-28 * (i == 0))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 5, 12, 13, 29])
def test_rss_keeps_its_digits_however_close_the_fit(backend, rng, monkeypatch, dtype, n):
    monkeypatch.setattr(plans, "BASIS_ENTRIES", 1)
    monkeypatch.setattr("gpulls._dispatch.systems.shortcut.cpu_kernels", lambda _: "switched off")
    a, noise = normal(rng, (70, n), dtype), np.geomspace(10, 0.01, 260)
    b = (a @ normal(rng, (n, 260), dtype) / n**0.5 + noise * normal(rng, (70, 260))).astype(dtype)
    found, (x, rss, _) = gpulls.lstsq(a, b), lapack(a, b.T)
    assert_allclose(found.x.T, x, atol=30 * eps(dtype) * np.abs(x).max())
    assert np.all(np.abs(found.rss / rss - 1) < 40 * eps(dtype) * np.maximum(1, 0.5 / noise))
