import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._portable.statistics import student

from helpers import adjoint, eps, every_dtype, normal

L, Y = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 4])
IN_STATSMODELS = {
    "coef": "params",
    "stderr": "bse",
    "tvalues": "tvalues",
    "pvalues": "pvalues",
    "r2": "rsquared",
    "r2_adj": "rsquared_adj",
    "variance": "scale",
    "loglike": "llf",
    "rss": "ssr",
    "n_obs": "nobs",
    "dof": "df_resid",
}


def with_ones(a):
    return np.concatenate([np.ones((*a.shape[:-1], 1)), a], axis=-1)


def assert_agrees(fit, expected, index=(), rtol=1e-9):
    for ours, theirs in IN_STATSMODELS.items():
        assert_allclose(getattr(fit, ours)[index], getattr(expected, theirs), rtol, err_msg=ours)
    assert_allclose(fit.cov[index], expected.cov_params(), rtol)
    assert_allclose(fit.conf_int(0.9)[index], expected.conf_int(0.1), rtol)
    assert_allclose(fit.variance_ml[index], expected.ssr / expected.nobs, rtol)


def test_standard_errors(any_lib):
    assert_allclose(any_lib.regress(L, Y, intercept=False).stderr, np.sqrt([5 / 36, 1 / 12]))
    fit = any_lib.regress(L[:2], Y[:2], intercept=False)
    assert (fit.status, fit.dof, fit.rss, fit.r2) == (Status.OK, 0, 0, 1)
    for values in (fit.stderr, fit.cov, fit.pvalues, fit.conf_int(), fit.variance, fit.r2_adj):
        assert np.isnan(values).all()


@pytest.mark.parametrize("name", ["stackloss", "statecrime", "engel"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("constant", ["intercept", "column", "none"])
def test_real_data_against_statsmodels(lib, rng, name, weighted, constant):
    data = getattr(sm.datasets, name).load_pandas()
    a, y = np.array(data.exog, float), np.array(data.endog, float)
    weights = rng.uniform(0.1, 5, len(y)) if weighted else None
    design = a if constant == "none" else with_ones(a)
    model = sm.WLS(y, design, weights) if weighted else sm.OLS(y, design)
    intercept = constant == "intercept"
    fit = lib.regress(a if intercept else design, y, intercept=intercept, weights=weights)
    assert_agrees(fit, model.fit())
    assert_allclose(fit.predict(a if intercept else design), model.fit().fittedvalues)


def test_dummies_that_add_up_to_a_constant(lib, rng):
    a, y = np.c_[np.eye(3)[np.arange(30) % 3], normal(rng, 30)], 5 + normal(rng, 30)
    assert_agrees(lib.regress(a, y, intercept=False), sm.OLS(y, a).fit())


def test_each_problem_counts_its_own_rows(any_lib, rng):
    a, y, weights = normal(rng, (15, 2)), normal(rng, (3, 15)), rng.uniform(0.5, 2, (3, 15))
    y[0, :4], weights[1, 5:], a[-1, 0] = np.nan, 0, np.nan
    fit = any_lib.regress(a, y, weights=weights, nan_policy="omit", axis=-1)
    assert fit.dof.tolist() == [7, 2, 11]
    for i, rows in enumerate([slice(4, 14), slice(5), slice(14)]):
        assert_agrees(fit, sm.WLS(y[i, rows], with_ones(a[rows]), weights[i, rows]).fit(), i)


@pytest.mark.parametrize("scales", [1, [1e9, 1e-9, 1, 1e5]])
def test_coefficients_that_are_not_determined(lib, rng, scales):
    a, y = normal(rng, (20, 4)), normal(rng, 20)
    a[:, 3] = 1e-5 * a[:, 1] - a[:, 2]
    expected, fit = sm.OLS(y, with_ones(a[:, :3])).fit(), lib.regress(a * scales, y)
    assert (fit.status, fit.rank, fit.dof) == (Status.RANK_DEFICIENT, 4, 16)
    assert_allclose(fit.stderr * np.r_[1, np.ones(4) * scales], [*expected.bse[:2], *[np.nan] * 3])
    assert_allclose(fit.pvalues, [*expected.pvalues[:2], *[np.nan] * 3])
    assert_array_equal(np.isnan(fit.cov), np.isnan(np.outer(fit.stderr, fit.stderr)))
    assert_allclose([fit.rss, fit.r2_adj], [expected.ssr, expected.rsquared_adj])


def test_constant_and_zero_columns(lib, rng):
    a, y = np.c_[np.full(9, 0.1), np.zeros(9), normal(rng, 9)], normal(rng, 9)
    expected = sm.OLS(y, with_ones(a[:, 2:])).fit()
    assert_allclose(lib.regress(a, y).stderr, [np.nan] * 3 + [expected.bse[1]])
    assert_allclose(lib.regress(a[:, :0], y).stderr, [scipy.stats.sem(y)])
    assert np.isnan(lib.regress(a[:, 2:], np.full(9, 0.1)).r2)
    assert lib.regress(a[:1, 2:], y[:1]).status == Status.RANK_DEFICIENT


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("m", [3, 12])
def test_ridge(lib, rng, intercept, m):
    a, y, ridge = normal(rng, (m, 4)), 100 + normal(rng, m), np.array([0.1, 3, 1e9, 0])
    design = with_ones(a) if intercept else a
    fit = lib.regress(a[None], y, intercept=intercept, ridge=ridge)
    for i in range(4 if m > 4 else 3):
        penalty = np.diag([0] * intercept + [ridge[i]] * 4)
        smoother = np.linalg.solve(design.T @ design + penalty, design.T)
        rss, dof = np.sum((y - design @ smoother @ y) ** 2), m - np.trace(design @ smoother)
        assert_allclose(fit.coef[i], smoother @ y, rtol=1e-8)
        assert_allclose([fit.rss[i], fit.dof[i]], [rss, dof], rtol=1e-8)
        cov = rss / dof * smoother @ smoother.T
        scale = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
        assert_allclose(fit.cov[i] / scale, cov / scale, rtol=0, atol=1e-8)
        assert_allclose(fit.pvalues[i], 2 * scipy.stats.t.sf(np.abs(fit.tvalues[i]), dof))
    assert fit.status.tolist() == [0, 0, 0, m == 3]


def test_rcond(lib, rng):
    a, y = normal(rng, (10, 2)) * [1, 1e-14], normal(rng, 10)
    assert lib.regress(a, y).rank == 3
    expected = sm.OLS(y, with_ones(a[:, :1])).fit()
    assert_allclose(lib.regress(a, y, rcond=1e-10).stderr, [*expected.bse, np.nan])


@every_dtype
def test_types(any_lib, rng, dtype):
    a, y = normal(rng, (12, 2), dtype), normal(rng, 12, dtype)
    fit, design, tolerance = any_lib.regress(a, y), with_ones(a), 300 * eps(dtype)
    coef, (rss,), *_ = np.linalg.lstsq(design, y)
    cov, parts = rss / 9 * np.linalg.inv(adjoint(design) @ design), 1 + np.iscomplexobj(a)
    assert_allclose(fit.cov, cov, atol=tolerance * np.abs(cov).max())
    ratio = np.abs(coef) ** 2 / cov.diagonal().real
    assert_allclose(fit.pvalues, scipy.stats.f.sf(ratio, parts, 9 * parts), tolerance)
    residual = y - design @ coef
    density = scipy.stats.norm(0, np.sqrt(rss / 12 / parts)).logpdf([residual.real, residual.imag])
    assert_allclose(fit.loglike, density[:parts].sum(), tolerance)
    limits = scipy.stats.t.interval(
        0.95, 9 * parts, coef.real, np.sqrt(cov.diagonal().real / parts)
    )
    assert_allclose(fit.conf_int().real.T, limits, atol=tolerance)
    assert {x.dtype for x in (fit.coef, fit.cov, fit.tvalues, fit.conf_int(), fit.predict(a))} == {
        a.dtype
    }
    assert {x.dtype for x in (fit.stderr, fit.pvalues, fit.r2, fit.loglike)} == {a.real.dtype}


def test_bad_data_and_extreme_scales(lib):
    scales = np.array([1, 1e200, 1e-200, 1, 1, 1])[:, None]
    a, y, weights = (L[:, 1] * scales)[..., None], Y * scales, np.ones((6, 3))
    y[3, 0], weights[4], weights[5, 0] = np.inf, 0, -1
    fit, expected = lib.regress(a, y, weights=weights), sm.OLS(Y, L).fit()
    assert fit.status.tolist() == [0, 0, 0, 2, 3, 4]
    assert_allclose(fit.stderr[:3], expected.bse * np.c_[scales[:3], np.ones(3)])
    assert_allclose(fit.pvalues[:3], [expected.pvalues] * 3)
    assert_allclose(fit.r2[:3], expected.rsquared)
    assert_allclose(fit.loglike[:3], expected.llf - 3 * np.log(scales[:3, 0]))
    for name in set(IN_STATSMODELS) - {"n_obs"} | {"cov", "variance_ml"}:
        assert np.isnan(getattr(fit, name)[3:]).all(), name


def test_y_is_read_as_lstsq_reads_b(backend, rng):
    a, y, new = normal(rng, (2, 9, 2)), normal(rng, (2, 9, 37)), normal(rng, (2, 4, 2))
    fit = gpulls.regress(a, y)
    assert (fit.stderr.shape, fit.cov.shape) == ((2, 3, 37), (2, 37, 3, 3))
    expected = sm.OLS(y[1, :, 35], with_ones(a[1])).fit()
    assert_allclose(fit.cov[1, 35], expected.cov_params())
    assert_allclose(fit.conf_int()[1, :, 35], expected.conf_int())
    assert_allclose(fit.predict(new), with_ones(new) @ fit.coef, strict=True)
    assert_allclose(fit.predict(new[0]), with_ones(new[0]) @ fit.coef, strict=True)
    first = gpulls.regress(a[None], y.transpose(1, 2, 0), axis=0)
    assert_allclose(first.cov, fit.cov.transpose(1, 0, 2, 3), strict=True)
    assert_allclose(first.pvalues, fit.pvalues.transpose(1, 2, 0), strict=True)
    assert_allclose(first.predict(new[None]), fit.predict(new).transpose(1, 2, 0), strict=True)
    one = gpulls.regress(a[0], y[0, :, 0])
    assert_allclose(one.predict(new), with_ones(new) @ one.coef, strict=True)
    assert first.summary((35, 1)).splitlines()[1:] == fit.summary((1, -2)).splitlines()[1:]


def test_pandas_names():
    data = sm.datasets.stackloss.load_pandas()
    fit, expected = (
        gpulls.regress(data.exog, data.endog),
        sm.OLS(data.endog, sm.add_constant(data.exog)).fit(),
    )
    lines = fit.summary().splitlines()
    assert lines[:2] == [
        "Regression of STACKLOSS: OK",
        "observations 21, rank 4, degrees of freedom 17",
    ]
    assert [line.split()[0] for line in lines[-4:]] == ["intercept", *data.exog.columns]
    table = np.c_[
        expected.params, expected.bse, expected.tvalues, expected.pvalues, expected.conf_int()
    ]
    assert_allclose(np.array([line.split()[1:] for line in lines[-4:]], float), table, rtol=5e-3)
    assert_allclose(fit.predict(data.data.iloc[:, ::-1]), expected.fittedvalues)
    with pytest.raises(ValueError, match=r"a lacks the columns \['AIRFLOW'\]"):
        fit.predict(data.exog.rename(columns={"AIRFLOW": "air"}))
    assert (
        gpulls.regress(data.exog, data.data).summary(1).startswith("Regression of AIRFLOW at (1,)")
    )
    assert "x0" in gpulls.regress(L, [1, np.nan, 2]).summary()


def test_one_named_response_names_every_summary_of_a_batch():
    fit = gpulls.regress(np.stack([L[:, 1:]] * 2), pd.Series(Y, name="growth"))
    assert fit.summary(1).startswith("Regression of growth at (1,)")


def test_misuse():
    with pytest.raises(TypeError, match="its column 'sector' is"):
        gpulls.regress(pd.DataFrame({"size": Y, "sector": list("abc")}), Y)
    with pytest.raises(TypeError, match="intercept must be True or False"):
        gpulls.regress(L, Y, intercept="yes")
    with pytest.raises(ValueError, match=r"but y of shape \(2,\)"):
        gpulls.regress(L, Y[:2])
    fit = gpulls.regress(L[:, 1:], np.c_[Y, Y])
    for index in ((), 2, (0, 0)):
        with pytest.raises(ValueError, match=r"pass one like index=\(0,\)"):
            fit.summary(index)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        fit.conf_int(95)
    with pytest.raises(ValueError, match="a has 2 columns, but the fit had 1"):
        fit.predict(L)
    with pytest.raises(TypeError, match=r"\.coef, .*\.pvalues"):
        _, _ = fit


@np.errstate(all="ignore")
def test_student_against_scipy():
    dof = np.r_[0.3, 1:12, 2.5, 30, 1e3, 1e6, 1e10][:, None]
    t = np.r_[0, np.geomspace(1e-3, 1e3, 60), np.linspace(-4, 4, 80), 1e60, np.inf, np.nan]
    expected = 2 * scipy.stats.t.sf(np.abs(t), dof)
    assert_allclose(np.exp(student.log_two_tails(np, t, dof)), expected, rtol=2e-11, atol=1e-300)
    for level in (0.01, 0.5, 0.95, 1 - 2.0**-30):
        expected = scipy.stats.t.isf((1 - level) / 2, dof)
        assert_allclose(student.critical_value(np, level, dof), expected, rtol=1e-11)
