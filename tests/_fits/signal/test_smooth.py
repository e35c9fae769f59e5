"""`smooth`, against the normal equations in 300 digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import eps, every_dtype, normal
from whittaker import gcv_score, precise


def assert_smoothed(found, expected, tolerance):
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def test_a_large_penalty(any_lib):
    found = any_lib.smooth(np.array([[0, 3, 0]]), np.array([1, 1e15]))
    assert_allclose(found.values, [[6 / 7, 9 / 7, 6 / 7], [1, 1, 1]], rtol=1e-14)
    assert_array_equal(found.lam, [1, 1e15])


def test_uneven_spacing(any_lib):
    assert_allclose(any_lib.smooth([0, 1, 4], 1, t=[0, 1, 4]).values, [0, 1, 4], atol=1e-14)


@pytest.mark.numerical
@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize("uneven", [False, True])
def test_weights_gaps_and_a_penalty_for_each_series(any_lib, rng, order, uneven):
    lam = np.array([1e-12, 1e-3, 1, 1e3, 1e9, 1e20, 1e100])
    y, weights = normal(rng, (7, 40)), 10 ** rng.uniform(-2, 2, (7, 40))
    y[rng.random(y.shape) < 0.2], y[1, :6], y[2, -6:], weights[3, 9:19] = np.nan, np.nan, np.nan, 0
    y[3, 10] = np.inf  # absent
    t = np.cumsum(rng.uniform(0.01, 0.1, y.shape), axis=1) if uneven else None
    found = any_lib.smooth(y, lam, order=order, weights=weights, t=t)
    assert not found.status.any()
    for i, values in enumerate(found.values):
        expected = precise(y[i], lam[i], order, weights[i], t[i] if uneven else None)
        assert_smoothed(values, expected, 1e-12)


@pytest.mark.parametrize(("order", "m"), [(1, 2800), (2, 2049), (3, 1639), (4, 1400)])
def test_a_long_series_with_a_long_gap(lib, rng, order, m):
    """Longer than a block of the kernels. A factor of rows such as (1, −2, 1) loses ε·m^order."""
    y, lam = 3 + normal(rng, m), np.array([1e2, 1e12, 1e30])
    y[m // 3 : m // 2] = np.nan
    for values, penalty in zip(lib.smooth(y[None], lam, order=order).values, lam, strict=True):
        assert_smoothed(values, precise(y, penalty, order), 1e-12)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_huge_penalty_gives_the_polynomial_fit(rng, order):
    t = np.cumsum(rng.uniform(0.5, 1.5, 100_000))
    y, weights = normal(rng, t.shape) + (t / 1e4) ** 2, rng.random(t.shape)
    expected = np.polynomial.Polynomial.fit(t, y, order - 1, w=np.sqrt(weights))(t)
    for lam in (1e60, 1e308):
        found = gpulls.smooth(y, lam, order=order, t=t, weights=weights)
        assert_smoothed(found.values, expected, len(t) * eps(float))  # as for a running sum


@pytest.mark.parametrize("lam", [1e-3, 1e6, 1e60])
def test_the_highest_order(lib, rng, lam):
    y = normal(rng, 40)
    assert_smoothed(lib.smooth(y, lam, order=16).values, precise(y, lam, 16), 1e-6)
    with pytest.raises(ValueError, match=r"order=17 .* at most 16"):
        lib.smooth(y, lam, order=17)


def test_unit_spacing_gives_plain_differences(lib, rng):
    y, difference = normal(rng, 12), np.diff(np.eye(12), 3, axis=0)
    expected = np.linalg.solve(np.eye(12) + 5 * difference.T @ difference, y)
    days = np.arange("2024-02-25", 12, dtype="datetime64[D]")
    for t in (None, 2**60 + np.arange(12), days, days.astype("datetime64[ns]")):
        assert_smoothed(lib.smooth(y, 5, order=3, t=t).values, expected, 1e-13)


@pytest.mark.parametrize(
    ("size", "weight", "step"), [(1e300, 1, 1), (1e-300, 1e290, 1), (1, 1e-290, 1), (1, 1, 1e-70)]
)
def test_extreme_scales(lib, rng, size, weight, step):
    y, weights, t = normal(rng, 20), rng.random(20), np.cumsum(0.5 + rng.random(20))
    found = lib.smooth(y * size, 7 * weight * step**4, weights=weights * weight, t=t * step)
    assert_smoothed(found.values / size, precise(y, 7, 2, weights, t), 1e-12)


@every_dtype
def test_the_result_has_the_precision_of_y(lib, rng, dtype):
    y = normal(rng, (30, 3), dtype)
    y[4, 1] = np.nan
    found = lib.smooth(y, 1e6, axis=0, weights=np.arange(30.0))
    assert (found.values.dtype, found.lam.dtype) == (dtype, np.float64)
    for values, series in zip(found.values.T, y.T, strict=True):
        parts = (np.where(np.isnan(series), np.nan, x) for x in (series.real, series.imag))
        real, imaginary = (precise(x, 1e6, 2, np.arange(30.0)) for x in parts)
        assert_smoothed(values, real + 1j * imaginary, 50 * eps(float) + eps(dtype))


def test_a_mask_is_a_gap(backend):
    y = np.ma.array([[1, 99, 5, 7], [2, 1, 0, 99]], mask=[[0, 1, 0, 0], [0, 0, 0, 1]])
    assert_allclose(gpulls.smooth(y, 1).values, [[1, 3, 5, 7], [2, 1, 0, -1]], atol=1e-14)


def test_an_answer_that_is_not_unique_has_the_least_norm(any_lib):
    y = np.array([[np.nan, np.nan, 4, np.nan], [1, np.nan, 2, 9], [1, 5, 2, 9]])
    found = any_lib.smooth(y, np.array([3, 0, 0]))
    assert found.status.tolist() == [Status.RANK_DEFICIENT] * 2 + [Status.OK]
    stacked = np.vstack([[0, 0, 1, 0], np.diff(np.eye(4), 2, axis=0)])
    expected = [np.linalg.lstsq(stacked, [4, 0, 0])[0], [1, 0, 2, 9], y[2]]
    assert_allclose(found.values, expected, atol=1e-13)


@pytest.mark.parametrize("lam", [2.0, "gcv"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bad_data_fail_that_series_alone(any_lib, rng, lam, dtype):
    y, weights = normal(rng, (9, 8), dtype), np.ones((9, 8))
    expected = any_lib.smooth(y, lam, weights=weights).values
    y[1], y[2, 3], weights[3, 0], weights[4], weights[5, 7] = np.nan, np.inf, -1, 0, np.nan
    y[6] = np.nan
    y[6, :2] = 0, np.finfo(dtype).max  # its line overflows
    found = any_lib.smooth(y, lam, weights=weights)
    names = "OK NO_DATA NONFINITE NEGATIVE_WEIGHT NO_DATA NONFINITE NONFINITE OK OK"
    assert [Status(code).name for code in found.status] == names.split()
    assert np.isnan(found.values[1:7]).all()
    assert_array_equal(found.values[[0, 7, 8]], expected[[0, 7, 8]])
    with pytest.raises(np.linalg.LinAlgError, match="6 of 9"):
        found.check()


@pytest.mark.parametrize(("order", "dtype"), [(1, float), (2, float), (3, float), (2, complex)])
def test_gcv_finds_the_least_score(lib, rng, order, dtype):
    t, weights = np.cumsum(rng.uniform(5, 15, (3, 40)), axis=1), rng.uniform(50, 200, (3, 40))
    y = np.sin(t / [[20], [50], [200]]) + 0.2 * normal(rng, t.shape, dtype)
    y[:, 7], y[1, 20:24] = np.nan, np.nan
    found = lib.smooth(y, "gcv", order=order, weights=weights, t=t)
    for i, lam in enumerate(found.lam):
        others = np.geomspace(0.1, 1e6 * 200 ** (2 * order), 100)
        best, *scores = (gcv_score(y[i], x, order, weights[i], t[i]) for x in (lam, *others))
        assert best <= min(scores) * (1 + 1e-4)
    again = lib.smooth(y, found.lam, order=order, weights=weights, t=t)
    assert_allclose(found.values, again.values, atol=1e-13)


def test_gcv_of_series_that_it_cannot_judge(lib):
    y = np.array([[1, 2, 3, 4, 5], [0] * 5, [np.nan, 1, np.nan, 5, np.nan], [np.nan] * 5])
    found = lib.smooth(y, "gcv")
    assert_allclose(found.values[:3], [y[0], y[1], [-1, 1, 3, 5, 7]], atol=1e-13)
    assert np.isfinite(found.lam).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"lam": -1}, "lam must be finite and at least 0"),
        ({"lam": [1, np.nan]}, "lam must be finite"),
        ({"lam": np.inf}, "lam must be finite"),
        ({"lam": [1, 2, 3]}, r"lam of shape \(3,\)"),
        ({"lam": "aic"}, 'lam must be a number, an array or "gcv"'),
        ({"lam": None}, "lam must be a number"),
        ({"lam": 1j}, "lam must be real"),
        ({"order": 4}, "order=4 needs at least 5 points"),
        ({"order": 0}, "order must be"),
        ({"order": 1.5}, "order must be"),
        ({"t": [0, 1, 1, 2]}, "t must be finite and increase"),
        ({"t": [[0, 1, 2, 3], [3, 2, 1, 0]]}, "t must be finite and increase"),
        ({"t": [0, 1, np.nan, 2]}, "t must be finite and increase"),
        ({"t": np.array([3, 2, 1, 0], np.uint8)}, "t must be finite and increase"),
        ({"t": [0, 1, 2]}, "t has 3"),
        ({"t": ([0, 1, 2, 3], [0, 1, 2, 3])}, "t must be one array"),
        ({"weights": np.ones(3)}, "weights of shape"),
        ({"axis": 2}, "axis"),
        ({"y": 1.0}, "y must hold"),
    ],
)
def test_misuse_names_the_argument(keywords, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        gpulls.smooth(**{"y": np.ones((2, 4)), "lam": 1} | keywords)
