"""Bad data mark their own problem, silently, and leave the neighbours right."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpulls
from gpulls import Status

from helpers import METHODS, lapack, normal, relative_error


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("m", "n"), [(7, 3), (300, 2), (3, 5)])
@pytest.mark.parametrize("ridge", [None, 0.5])
def test_each_failure(solve, rng, method, m, n, ridge):
    a, b, weights = normal(rng, (21, m, n)), normal(rng, (21, m)), rng.random((21, m)) + 0.5
    expected = lapack(a, b, weights, ridge or 0)[0]
    a[1, 0, 0], a[3, -1, -1], b[5, 1], b[7, -1] = np.nan, -np.inf, np.nan, np.inf
    weights[9, 0], weights[11, 1], weights[13, 2], weights[15] = np.nan, np.inf, -1e-9, 0
    result = solve(a, b, weights=weights, ridge=ridge, method=method)
    status = np.zeros(21, int)
    status[1:16:2] = [Status.NONFINITE] * 6 + [Status.NEGATIVE_WEIGHT, Status.NO_DATA]
    assert_array_equal(result.status, status)
    failed = status > 0
    assert np.isnan(result.x[failed]).all()
    assert np.isnan(result.rss[failed]).all()
    assert np.all(result.rank[failed] == -1)
    assert_array_equal(result.n_obs, np.where(status == Status.NO_DATA, 0, m))
    assert relative_error(result.x[~failed], expected[~failed]) < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("m", "n"), [(7, 3), (3, 5)])
def test_a_bad_right_hand_side_spares_the_others_of_its_matrix(solve, rng, method, m, n):
    a, b = normal(rng, (m, n)), normal(rng, (m, 3))
    b[0, 0] = np.nan
    result = solve(a, b, method=method)
    assert result.status.tolist() == [Status.NONFINITE, Status.OK, Status.OK]
    assert relative_error(result.x.T[1:], lapack(a, b.T[1:])[0]) < 1e-12


def test_omit_drops_nan_but_not_infinity(solve):
    b = [[1, np.nan, 5], [1, np.inf, 5], [np.nan] * 3, [np.nan, 2, np.nan]]
    result = solve([[1, 0], [1, 1], [1, 2]], b, axis=-1, nan_policy="omit")
    assert result.status.tolist() == [
        Status.OK,
        Status.NONFINITE,
        Status.NO_DATA,
        Status.RANK_DEFICIENT,
    ]
    assert result.n_obs.tolist() == [2, 3, 0, 1]
    np.testing.assert_allclose(result.x[[0, 3]], [[1, 2], [1, 1]])


def test_the_weight_of_an_omitted_row_does_not_matter(solve):
    result = solve(np.ones((3, 1)), [1, np.nan, 3], weights=[1, np.nan, 1], nan_policy="omit")
    np.testing.assert_allclose(result.x, [2])


def test_absent_rows_count_against_the_rank_of_a_wide_problem(solve):
    result = solve([[1, 1, 0], [0, 1, 1]], [2, 9], weights=[1, 0])
    np.testing.assert_allclose(result.x, [1, 1, 0])
    assert (result.rank, result.status, result.rss) == (1, Status.RANK_DEFICIENT, 0)


@pytest.mark.parametrize("name", ["a", "b", "weights"])
def test_raise_names_the_argument(solve, name):
    arrays = {"a": np.eye(3), "b": np.ones(3), "weights": np.array([1.0, 1, 0])}
    arrays["b"][2] = np.nan  # in a row that is absent
    assert solve(**arrays, nan_policy="raise").n_obs == 2
    arrays[name][0] = np.nan
    with pytest.raises(ValueError, match=f"^{name} holds NaN"):
        solve(**arrays, nan_policy="raise")


@pytest.mark.parametrize("masked", ["a", "b", "weights"])
@pytest.mark.parametrize("shared", [False, True])
def test_masked_entries_are_absent(solve, rng, masked, shared):
    a = normal(rng, (1 if shared else 5, 9, 2))
    arrays = {"a": a, "b": normal(rng, (5, 9)), "weights": rng.random((5, 9))}
    mask = rng.random(arrays[masked].shape) < 0.15
    expected = lapack(
        a, arrays["b"], arrays["weights"] * ~(mask.any(axis=-1) if masked == "a" else mask)
    )
    arrays[masked] = np.ma.array(np.where(mask, -np.inf, arrays[masked]), mask=mask)
    result = solve(**arrays)
    assert type(result.x) is np.ndarray
    assert relative_error(result.x, expected[0]) < 1e-12


def test_masks_inside_a_list_are_kept():
    series = [np.ma.array([1, 99, 3], mask=[0, 1, 0]), [4, 5, 6]]
    np.testing.assert_allclose(gpulls.lstsq(np.ones((3, 1)), series, axis=-1).x, [[2], [5]])


def test_check_passes_a_rank_deficient_result():
    result = gpulls.lstsq(np.ones((3, 2)), np.ones(3))
    assert result.check() is result


def test_check_reports_failures():
    b = np.ones((2, 9, 3))
    b[1, 2:], b[0, 4, 0] = np.nan, np.inf
    with pytest.raises(np.linalg.LinAlgError) as caught:
        gpulls.lstsq(np.eye(3), b, axis=-1, nan_policy="omit").check()
    lines = str(caught.value).splitlines()
    assert lines[0] == "8 of 18 problems failed."
    assert lines[1].startswith("1 NONFINITE at (0, 4): ")
    assert lines[2].startswith("7 NO_DATA at (1, 2), (1, 3), (1, 4), (1, 5), (1, 6), ...: ")
    with pytest.raises(gpulls.LinAlgError, match=r'1 SINGULAR: .*method="auto"'):
        gpulls.lstsq(np.ones((3, 2)), np.ones(3), method="qr").check()
