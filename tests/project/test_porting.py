"""Every row of docs/porting.md against its peer, on data with NaN.

A peer that refuses NaN gets the rows without it. The rows for PyTorch are in
`tests/_pipeline/frameworks/`.
"""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.regression.rolling import RollingOLS

import gpulls
from gpulls import Status

RNG = np.random.default_rng(0)
A, WHOLE, W = RNG.normal(size=(30, 3)), RNG.normal(size=30), 1 + RNG.random(30)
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
    counts, design = np.floor(np.exp(1 + B)), sm.add_constant(A)[SEEN]
    peer = sm.GLM(counts[SEEN], design, sm.families.Poisson(), T[SEEN] / 9, var_weights=W[SEEN])
    fit = gpulls.glm(A, counts, family="poisson", offset=T / 9, weights=W, **OMIT)
    assert_allclose(fit.coef, peer.fit().params, rtol=1e-6)
    peer = sm.NegativeBinomial(counts[SEEN], design).fit(disp=0, gtol=1e-9, maxiter=500)
    fit = gpulls.glm(A, counts, family="negative_binomial", **OMIT)
    assert_allclose([*fit.coef, fit.dispersion], peer.params, rtol=1e-6)
    known = sm.families.NegativeBinomial(alpha=peer.params[-1])
    assert_allclose(fit.stderr, sm.GLM(counts[SEEN], design, known).fit(tol=1e-12).bse, rtol=1e-6)
