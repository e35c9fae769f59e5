"""Regressions on columns that are far from 0 or out of scale, and errors that no residual shows."""

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import fractions, remembered, solve_consistent

every_real = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.mark.parametrize(("dtype", "first"), [("f4", 2460000), ("f4", 2**23), ("f8", 2**46)])
@pytest.mark.parametrize("intercept", [True, False])
def test_ten_days_far_from_zero(any_lib, rng, dtype, first, intercept):
    days, y = np.arange(10.0), (2 * np.arange(10) + rng.normal(size=10)).astype(dtype)
    a = np.c_[first + days, np.full(10, 3)][:, : 2 - intercept].astype(dtype)
    fit, slope = any_lib.regress(a, y, intercept=intercept), int(intercept)
    expected = sm.OLS(y.astype(float), sm.add_constant(days)).fit()
    tolerance = 1e-6 if dtype == "f4" else 1e-12
    assert (fit.status, fit.rank) == (Status.OK, 2)
    assert_allclose(fit.coef[slope], expected.params[1], rtol=tolerance)
    assert_allclose(fit.stderr[slope], expected.bse[1], rtol=tolerance)
    at_zero, size = expected.t_test([1, -first]), 1 if intercept else 3
    assert_allclose(fit.coef[1 - slope] * size, at_zero.effect[0], rtol=tolerance)
    assert_allclose(fit.stderr[1 - slope] * size, at_zero.sd[0, 0], rtol=tolerance)
    if dtype == "f4":
        limits = expected.get_prediction().conf_int(obs=True)
        assert_allclose(fit.predict_interval(a), limits, atol=1e-5)


def test_far_days_in_blocks_of_rows_and_in_groups(rng):
    days = np.arange(300) % 10
    a, y = np.float32(2460000 + days), np.float32(2 * days + rng.normal(size=300))
    line = np.polyfit(days, y.astype(float), 1)
    lazy = gpulls.regress(da.from_array(a, 100), da.from_array(y, 100))
    assert_allclose(lazy.predict(a).compute(), np.polyval(line, days), atol=1e-5)
    grouped = gpulls.regress(
        np.r_[a, 1, 2, 4], np.r_[y, 1, 2, 3].astype("f4"), groups=[0] * 300 + [1] * 3
    )
    assert_allclose(grouped.predict(a, groups=[0] * 300), np.polyval(line, days), atol=1e-5)


def test_columns_that_differ_only_by_rounding_stay_dependent(lib, rng):
    spread = rng.normal(size=50) * 9
    a = np.float32(np.c_[2460000 + spread, spread, 1 + 1.2e-7 * rng.integers(2, size=50)])
    y = np.float32(rng.normal(size=50))
    assert lib.regress(a[:, :2], y).rank == lib.regress(a[:, 1:], y).rank == 2


@every_real
def test_a_quiet_group_keeps_its_robust_error(lib, rng, dtype):
    is_loud = np.arange(40) % 2
    y = (rng.normal(size=40) * np.where(is_loud, 1e9, 1)).astype(dtype)
    fit = lib.regress(is_loud.astype(dtype), y, cov_type="HC0")
    expected = y[::2].astype(float).std() / 20**0.5
    assert_allclose([fit.stderr[0], fit.t_test([1, 0]).stderr], expected, rtol=1e-5)


@every_real
@pytest.mark.parametrize("level", [0, 1e4])
@pytest.mark.parametrize("size", [10, 1000])
def test_clusters_with_a_dummy_each_show_no_variance(lib, rng, dtype, level, size):
    keys = np.repeat(np.arange(4), size)
    a = np.c_[np.eye(4)[keys, 1:]].astype(dtype)
    y = (level + rng.normal(size=(40, keys.size))).astype(dtype)
    fit = lib.regress(a, y, axis=1, cov_type="cluster", clusters=keys)
    assert_array_equal(fit.status, Status.OK)
    tests = fit.t_test([0, 1, -1, 0]).pvalues, fit.f_test(np.eye(4)[1:]).pvalues
    assert all(np.isnan(x).all() for x in (fit.stderr, fit.pvalues, fit.cov, *tests))


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_a_row_with_a_dummy_of_its_own_costs_only_that_error(lib, rng, kind):
    t, y = rng.normal(size=(2, 20))
    fit = lib.regress(np.c_[t, np.arange(20) == 0], y, cov_type=kind)
    expected = sm.OLS(y[1:], sm.add_constant(t[1:])).fit(cov_type=kind, use_t=True)
    assert_allclose(fit.stderr, [*expected.bse, np.nan], rtol=1e-10)
    assert_allclose(fit.f_test(np.eye(3)[:2]).fvalues, expected.f_test(np.eye(2)).fvalue)
    assert np.isnan(fit.f_test(np.eye(3)).fvalues)


def test_a_joint_robust_test_on_seconds_since_1970(lib, rng):
    t = np.arange(40.0)
    y = 1 + t / 9 + rng.normal(size=40)
    expected = sm.OLS(y, sm.add_constant(t)).fit(cov_type="HC1").f_test(np.eye(2)).fvalue
    found = lib.regress(t + 1.7e9, y, cov_type="HC1").f_test(np.eye(2)).fvalues
    assert_allclose(found, expected, rtol=1e-6)


@every_real
def test_a_contrast_with_any_part_in_a_column_of_zeros_is_undetermined(lib, rng, dtype):
    a = np.c_[1e-9 * rng.normal(size=20), np.zeros((20, 2))].astype(dtype)
    fit = lib.regress(a, rng.normal(size=20).astype(dtype))
    c = [[0, 1, 0, 0], [0, 1, 1e-9, 0], [0, 1, 1, -1]]
    assert_array_equal(np.isnan(fit.t_test(c).tvalues), [False, True, True])


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_blocks_of_rows_at_any_scale(rng, scale):
    a, y = rng.normal(size=(300, 3)), rng.normal(size=(300, 300))
    fit = gpulls.regress(da.from_array(a, (100, -1)), da.from_array(y * scale, (-1, 100)), axis=-1)
    assert_allclose(
        fit.r2.compute()[:3], [sm.OLS(x, sm.add_constant(a)).fit().rsquared for x in y[:3]]
    )


@remembered
def left_out_exactly(a, y, ridge):
    """The coefficients, the intercept first, and the mean squared leave-one-out error."""
    a, y, rows = fractions(np.c_[np.ones(len(y)), a]), fractions(y), np.arange(len(y))
    penalty = fractions(np.diag([0.0] + [ridge] * (a.shape[1] - 1)))

    def solved(kept):
        return solve_consistent(a[kept].T @ a[kept] + penalty, a[kept].T @ y[kept])

    errors = [y[i] - a[i] @ solved(rows != i) for i in rows]
    return solved(rows >= 0).astype(float), float(sum(x * x for x in errors) / len(y))


@pytest.mark.parametrize("reach", [10, 30, 200])
@pytest.mark.parametrize("first", ["plain", "zero", "repeated", "far", "constant"])
@pytest.mark.parametrize("shape", [(7, 3), (5, 6)])
def test_ridge_cv_on_columns_of_any_sizes(lib, rng, reach, first, shape):
    a, y = rng.normal(size=shape), rng.normal(size=shape[0])
    own = {"zero": 0, "repeated": a[:, -1], "far": np.round(9 * a[:, 0]) + 1.7e9, "constant": 0.1}
    a[:, 0] = own.get(first, a[:, 0])
    a = a * (units := 2.0 ** rng.integers(-reach, reach, shape[1]))
    ridges = (np.array([0.01, 3]) * units[1] ** 2).tolist()
    fit, sizes = lib.ridge_cv(a, y, ridges), np.r_[1, np.abs(a).max(axis=0)]
    score = min(left_out_exactly(a, y, x)[1] for x in ridges)
    coef = left_out_exactly(a, y, float(fit.ridge))[0]  # as two ridges may tie
    assert fit.status == Status.OK
    assert_allclose(fit.score, score, rtol=1e-8)
    assert_allclose(fit.coef * sizes, coef * sizes, atol=1e-8 * np.abs(coef * sizes).max())


def test_ridge_cv_keeps_a_small_column_in_single_precision(any_lib, rng):
    a = np.float32(rng.normal(size=(20, 2)) * [1e6, 1])
    y = np.float32(a @ [1e-6, 2] + 0.1 * rng.normal(size=20))
    coef, score = left_out_exactly(a.astype(float), y.astype(float), 0.1)
    fit = any_lib.ridge_cv(a, y, [0.1])
    assert_allclose([*fit.coef, fit.score], [*coef, score], rtol=1e-6)
