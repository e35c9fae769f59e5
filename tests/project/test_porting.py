"""Every row of docs/porting.md against its peer, on real data with NaN.

A peer that refuses NaN gets the rows without it. The rows for PyTorch are in
`tests/_pipeline/frameworks/`.
"""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg
import scipy.stats
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model
from statsmodels.regression.rolling import RollingOLS

import gpulls
from gpulls import Status

# Thirty quarters of growth in the United States, in units of its own spread.
_GROWTH = np.log(sm.datasets.macrodata.load_pandas().data[["realinv", "realgovt", "m1", "realgdp"]])
_GROWTH = _GROWTH.diff()[1:31].apply(scipy.stats.zscore).to_numpy()
A, WHOLE, W = _GROWTH[:, :3].copy(), _GROWTH[:, 3].copy(), np.linspace(1, 2, 30)
T = np.arange(30.0)
SEEN = ~np.isin(T, (4, 11, 12))
B = np.where(SEEN, WHOLE, np.nan)
OMIT = {"nan_policy": "omit"}


def beside_nan(matrix):
    """A batch whose second matrix has NaN."""
    batch = np.stack([matrix, matrix])
    batch[1, 0, 0] = np.nan
    return batch


def assert_first_alone(found, expected):
    assert_allclose(found[0], expected, atol=1e-12)
    assert np.isnan(found[1]).all()


def test_numpy_fits():
    x, rss, rank, _ = np.linalg.lstsq(A[SEEN], B[SEEN])
    found = gpulls.lstsq(A, B, **OMIT)
    assert_allclose([*found.x, found.rss, found.rank], [*x, *rss, rank])
    assert gpulls.lstsq(A, B).status == Status.NONFINITE
    powers = np.polyfit(T[SEEN], B[SEEN], 2, w=W[SEEN])
    fit = gpulls.polyfit(T, B, 2, weights=W**2, axis=0, **OMIT)
    assert_allclose(fit.coef[::-1], powers)
    assert_allclose(fit.predict(B), np.polyval(powers, B))


def test_numpy_factors():
    batch, (q, r) = beside_nan(A), np.linalg.qr(A)
    signs, found = np.sign(np.diag(r)), gpulls.qr(batch)
    assert_first_alone(found.q(), q * signs)
    assert_first_alone(found.r, r * signs[:, None])
    (u, s, vh), found = np.linalg.svd(A, full_matrices=False), gpulls.svd(batch)
    assert_first_alone(found.s, s)
    assert_first_alone(np.abs(found.u), np.abs(u))
    assert_first_alone(np.abs(found.vh), np.abs(vh))
    assert_first_alone(gpulls.cholesky(beside_nan(A.T @ A)).lower, np.linalg.cholesky(A.T @ A))
    assert_first_alone(gpulls.pinv(batch, rcond=0.9), np.linalg.pinv(A, rtol=0.9))
    assert_first_alone(gpulls.cond(batch), np.linalg.cond(A))
    assert_array_equal(
        gpulls.matrix_rank(batch, rcond=0.9), [np.linalg.matrix_rank(A, rtol=0.9), -1]
    )


def test_scipy_linalg():
    x = scipy.linalg.lstsq(A[SEEN], B[SEEN], cond=0.9)[0]
    assert_allclose(gpulls.lstsq(A, B, rcond=0.9, **OMIT).x, x)
    (q, r, perm), found = scipy.linalg.qr(A, pivoting=True), gpulls.qr(beside_nan(A), pivoting=True)
    assert_array_equal(found.perm[0], perm)
    assert_first_alone(np.abs(found.r), np.abs(r[:3]))
    assert_first_alone(np.abs(found.q("complete")), np.abs(q))
    s, b = A.T @ A, WHOLE[:3]
    x = scipy.linalg.cho_solve(scipy.linalg.cho_factor(s), b)
    assert_first_alone(gpulls.cholesky(beside_nan(s)).solve(b), x)
    x = scipy.linalg.solve_triangular(r[:3], b, trans="T")
    assert_first_alone(gpulls.solve_triangular(beside_nan(r[:3]).mT, b, lower=True), x)


def test_scipy_fits():
    (x, norm), found = scipy.optimize.nnls(A[SEEN], B[SEEN]), gpulls.nnls(A, B, **OMIT)
    assert_allclose([*found.x, found.rss], [*x, norm**2])
    x = scipy.sparse.linalg.lsmr(A[SEEN], B[SEEN], damp=2, atol=1e-14, btol=1e-14)[0]
    assert_allclose(gpulls.lsmr(lambda x: x @ A.T, lambda y: y @ A, B, ridge=4, **OMIT).x, x)
    line, fit = scipy.stats.linregress(T[SEEN], B[SEEN]), gpulls.regress(T, B, **OMIT)
    assert_allclose([*fit.coef, fit.pvalues[1]], [line.intercept, line.slope, line.pvalue])


@pytest.mark.parametrize("weighted", [False, True])
def test_statsmodels_regressions(weighted):
    if weighted:
        peer = sm.WLS(B, A, weights=W, missing="drop").fit()
        fit = gpulls.regress(A, B, intercept=False, weights=W, **OMIT)
    else:
        peer, fit = (
            sm.OLS(B, sm.add_constant(A), missing="drop").fit(),
            gpulls.regress(A, B, **OMIT),
        )
    names = {"params": "coef", "bse": "stderr", "rsquared": "r2", "ssr": "rss"}
    for theirs, ours in (
        names | {"scale": "variance", "llf": "loglike", "df_resid": "dof"}
    ).items():
        assert_allclose(getattr(fit, ours), getattr(peer, theirs))
    assert_allclose(fit.cov, peer.cov_params())
    assert_allclose(fit.conf_int(level=0.95), peer.conf_int(alpha=0.05))


@pytest.mark.parametrize("least", [None, 5])
def test_statsmodels_rolling(least):
    found = gpulls.rolling_lstsq(A, B, 6, min_obs=least or 3, **OMIT).x
    with np.errstate(all="ignore"):
        peer, early = (
            RollingOLS(B, A, 6, min_nobs=least, expanding=each).fit(params_only=True).params
            for each in (False, True)
        )
    assert_allclose(found[5:], peer[5:], rtol=1e-6)
    assert np.isnan(peer[:5]).all()
    assert_allclose(found, early, rtol=1e-6)


def test_statsmodels_series():
    lags = np.c_[B[1:-1], B[:-2]]
    assert_allclose(
        gpulls.linear_prediction(B, 2, **OMIT).coef,
        sm.OLS(B[2:], lags, missing="drop").fit().params,
    )
    both = np.stack([WHOLE, B])
    assert_first_alone(
        gpulls.linear_prediction(both, 2).coef, sm.tsa.AutoReg(WHOLE, 2, trend="n").fit().params
    )
    trends = gpulls.smooth(both, 1600).values
    assert_allclose(trends[0], sm.tsa.filters.hpfilter(WHOLE, 1600)[1])
    filled = np.where(SEEN, B, trends[1])  # a gap that lies on the trend does not move it
    assert_allclose(trends[1], sm.tsa.filters.hpfilter(filled, 1600)[1])


def test_statsmodels_glms():
    visits = sm.datasets.randhie.load_pandas().data["mdvis"].to_numpy()[::100][:30]
    counts, design = np.where(SEEN, visits, np.nan), sm.add_constant(A)[SEEN]
    peer = sm.GLM(counts[SEEN], design, sm.families.Poisson(), T[SEEN] / 9, var_weights=W[SEEN])
    fit = gpulls.glm(A, counts, family="poisson", offset=T / 9, weights=W, **OMIT)
    assert_allclose(fit.coef, peer.fit().params, rtol=1e-6)
    peer = sm.NegativeBinomial(counts[SEEN], design).fit(method="newton", disp=0)
    fit = gpulls.glm(A, counts, family="negative_binomial", **OMIT)
    assert_allclose([*fit.coef, fit.dispersion], peer.params, rtol=1e-6)
    known = sm.families.NegativeBinomial(alpha=peer.params[-1])
    assert_allclose(fit.stderr, sm.GLM(counts[SEEN], design, known).fit(tol=1e-12).bse, rtol=1e-6)


def test_statsmodels_hac():
    table = sm.datasets.macrodata.load_pandas().data
    x, y = table[["unemp", "tbilrate"]], table["infl"]
    peer = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HAC", cov_kwds={"maxlags": 4}, use_t=True)
    assert_allclose(gpulls.regress(x, y, cov_type="HAC", maxlags=4).pvalues, peer.pvalues)


def test_scikit_learn():
    x, y = datasets.load_diabetes(return_X_y=True, as_frame=True)
    y, ones, tight = y.astype(int), sm.add_constant(x), {"tol": 1e-12, "max_iter": 10_000}
    newton = tight | {"solver": "newton-cholesky"}
    has_alpha = "alpha" in linear_model.LogisticRegression().get_params()
    unpenalised = {"alpha": 0} if has_alpha else {"C": 1e300}
    for found, model, target in [
        (gpulls.regress(x, y).coef, linear_model.LinearRegression(), y),
        (gpulls.regress(x, y, ridge=2).coef, linear_model.Ridge(2), y),
        (gpulls.ridge_cv(x, y, [0.01, 1]).coef, linear_model.RidgeCV([0.01, 1]), y),
        (
            gpulls.robust_lstsq(ones, y, loss="l1", quantile=0.9).x,
            linear_model.QuantileRegressor(quantile=0.9, alpha=0),
            y,
        ),
        (
            gpulls.glm(x, y, family="poisson").coef,
            linear_model.PoissonRegressor(alpha=0, **newton),
            y,
        ),
        (
            gpulls.glm(x, y > 140, family="binomial").coef,
            linear_model.LogisticRegression(**unpenalised, **newton),
            y > 140,
        ),
    ]:
        model.fit(x, target)
        assert_allclose(found, np.r_[model.intercept_, model.coef_.ravel()], rtol=1e-6)
    lasso = linear_model.Lasso(0.5, fit_intercept=False, **tight).fit(x, y)
    assert_allclose(gpulls.constrained_lstsq(x, y, l1=2 * len(y) * 0.5).x, lasso.coef_, rtol=1e-7)
    assert_allclose(
        gpulls.omp(x, y, 4).x, linear_model.orthogonal_mp(x, y.to_numpy(float), n_nonzero_coefs=4)
    )


def test_pandas_and_fixed_effects():
    table = sm.datasets.grunfeld.load_pandas().data
    x, y = table["value"], table["invest"]
    assert_allclose(
        gpulls.rolling_regress(x, y, 9).coef[:, 1], y.rolling(9).cov(x) / x.rolling(9).var()
    )
    dummies = sm.formula.ols("invest ~ value + C(firm) + C(year)", table).fit()
    fit = gpulls.regress(x, y, absorb=table[["firm", "year"]])
    assert_allclose([*fit.coef, *fit.stderr], [dummies.params["value"], dummies.bse["value"]])


def test_xarray():
    weekly = sm.datasets.co2.load_pandas().data["co2"]  # with gaps
    cube = xr.DataArray(weekly.rename_axis("time"))
    slope = cube.polyfit("time", 1).polyfit_coefficients.sel(degree=1)  # for each nanosecond
    fit = gpulls.polyfit(cube.time, cube, 1, dim="time", nan_policy="omit")
    assert_allclose(fit.coef.sel(coefficient=1), slope * pd.Timedelta("1D").value)

    def rise(t, level, height, rate):
        return level + height * np.exp(rate * t)

    cube, p0 = xr.DataArray(weekly.to_numpy(), {"t": np.arange(len(weekly)) / 52}), [250, 60, 0.02]
    starts = dict(zip(("level", "height", "rate"), p0, strict=True))
    peer = cube.curvefit("t", rise, p0=starts, kwargs={"ftol": 1e-14, "xtol": 1e-14})
    fit = gpulls.curve_fit(rise, cube.t, cube, p0, dim="t", nan_policy="omit")
    assert_allclose(fit.params, peer.curvefit_coefficients, rtol=1e-6)
