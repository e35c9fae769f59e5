"""Kernels that take the plain problems of a call, beside the code that takes those they leave."""

import mpmath
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls._dispatch import runner
from gpulls._dispatch.systems import refining
from gpulls._fits.regression import fused
from gpulls._portable.solvers import triangles

from helpers import DTYPES, eps, exact, lapack, normal, relative_error, wider, with_singular_values


def troubled(rng, count, m, n):
    """The first are dependent, of extreme scales, not finite, fitted exactly, and zero."""
    a, b = normal(rng, (count, m, n)), normal(rng, (count, m))
    a[0, :, -1], a[1], b[2], a[3, 0, 0] = a[0, :, 0], a[1] * 1e-200, b[2] * 1e150, np.nan
    b[4], b[5] = a[4, :, 0], 0
    return a, b


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 9, 14])
def test_cond_however_the_singular_values_lie(lib, rng, dtype, n):
    gaps = [0, 1e-15, 1e-11, 1e-7, 1e-4, 0.02, 0.5]
    spectra = [1 - gap * np.linspace(0, 1, n) for gap in gaps]
    spectra += [np.where(np.arange(n) < n // 2, 3 + gap * np.arange(n), 1) for gap in gaps]
    a = np.concatenate([with_singular_values(rng, 1, n + 3, n, s, dtype) for s in spectra])
    s = np.linalg.svd(wider(a), compute_uv=False)
    for given in (a, a.mT):
        assert_allclose(lib.cond(given), s[:, 0] / s[:, -1], rtol=30 * eps(dtype))


def test_cond_of_graded_columns(lib, rng):
    a = normal(rng, (3, 7, 5)) * np.logspace(0, -60, 5)
    with mpmath.workdps(150):
        values = [mpmath.svd_r(mpmath.matrix(x.tolist()), compute_uv=False) for x in a]
        assert_allclose(lib.cond(a), [float(max(s) / min(s)) for s in values], rtol=1e-13)


CALLS = {
    "cond": lambda a, b: gpulls.cond(a),
    "error_bound": lambda a, b: gpulls.error_bound(a, b, weights=np.arange(b.shape[-1])),
    "project": gpulls.project,
    "null": lambda a, b: gpulls.project(a.mT, b, onto="null"),
    "rank": lambda a, b: gpulls.qr(a).rank,
    "refine": lambda a, b: gpulls.lstsq(a, b, refine=True).x,
    "pivoted": lambda a, b: gpulls.lstsq(a, b, method="pivoted_qr").x,
    "polyfit": lambda a, b: (
        gpulls.polyfit(np.sign(a[..., 0]) + a[..., 0] - a[..., -1], b, 2, axis=-1).rss
    ),
    "regress": lambda a, b: gpulls.regress(a, b).pvalues,
    "no intercept": lambda a, b: gpulls.regress(a, b, intercept=False).r2_adj,
}


@pytest.mark.parametrize("name", CALLS)
def test_problems_that_are_left_go_back_in_their_places(backend, rng, name):
    a, b = troubled(rng, 12, 9, 3)
    order = rng.permutation(12).reshape(3, 4)
    with gpulls.options(backend="portable", device="cpu"):
        expected = np.array([CALLS[name](*pair) for pair in zip(a, b, strict=True)])
    found = CALLS[name](a[order], b[order])
    for x, y in zip(found.reshape(12, -1), expected[order].reshape(12, -1), strict=True):
        scale = np.abs(y[np.isfinite(y)]).max(initial=0) + (name in ("project", "null", "regress"))
        assert_allclose(x, y, atol=1e-11 * scale)


@pytest.fixture
def kernel_alone(backend, monkeypatch):
    """Plain problems need no other code."""
    if backend != "portable":
        monkeypatch.setattr(fused, "infer", None)
        monkeypatch.setattr("gpulls._fits.regression.routes.infer", None)
        monkeypatch.setattr(refining, "refine", None)
    monkeypatch.setattr(triangles, "reduce", None if backend != "portable" else triangles.reduce)


@pytest.mark.parametrize("model", ["intercept", "given ones", "through zero"])
@pytest.mark.parametrize("shared", [False, True])
def test_regress_as_statsmodels(kernel_alone, rng, model, shared):
    a = normal(rng, (1 if shared else 70, 300, 4)) + 5
    a[..., 2] = 7 if model == "given ones" else a[..., 2]
    y, weights = normal(rng, (70, 300)) + a[..., 0], np.r_[0, 10 ** rng.uniform(-3, 3, 299)]
    y[0] = np.nan  # which must not spoil what the others share
    fit = gpulls.regress(a, y, weights=weights, intercept=model == "intercept")
    for i in (1, 69):
        design = a[i * (not shared), 1:]
        design = sm.add_constant(design) if model == "intercept" else design
        peer = sm.WLS(y[i, 1:], design, weights[1:]).fit()
        names = {"coef": "params", "stderr": "bse", "r2": "rsquared", "r2_adj": "rsquared_adj"}
        for ours, theirs in (names | {"loglike": "llf", "variance": "scale"}).items():
            assert_allclose(getattr(fit, ours)[i], getattr(peer, theirs), rtol=1e-10)
        assert_allclose(fit.cov[i], peer.cov_params(), rtol=1e-9)


@pytest.mark.parametrize("exact_fits", [2, 30])
def test_regress_on_one_design_where_some_fits_are_exact(backend, rng, exact_fits):
    a, y = normal(rng, (20, 2)), normal(rng, (20, 40))
    y[:, :exact_fits] = 1 + a[:, :1]
    fit, peer = gpulls.regress(a, y), sm.OLS(y[:, -1], sm.add_constant(a)).fit()
    assert_array_equal(np.isnan(fit.tvalues[2]), np.arange(40) < exact_fits)
    assert_allclose(fit.cov[-1], peer.cov_params(), rtol=1e-11)


def test_regress_takes_double_precision_in_the_kernel(kernel_alone, rng):
    a = normal(rng, (9, 50, 1), np.float32)
    y = (normal(rng, (9, 50)) + 1e5 * (np.arange(9) % 2)[:, None]).astype(np.float32)
    fit, peer = gpulls.regress(a, y), sm.OLS(wider(y[3]), sm.add_constant(wider(a[3]))).fit()
    assert fit.coef.dtype == fit.cov.dtype == np.float32
    assert_allclose(fit.tvalues[3], peer.tvalues, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_logdet_over_the_whole_range(any_lib, rng, dtype):
    """The kernels have a logarithm of their own."""
    limits = np.finfo(dtype)
    s = np.r_[
        2 ** rng.uniform(limits.minexp, limits.maxexp - 1, 99), 1 + rng.uniform(-0.6, 3, 99), 1
    ]
    s = s.astype(dtype)
    found = any_lib.cholesky(s[:, None, None])
    assert_allclose(found.logdet, 2 * np.log(wider(found.lower[:, 0, 0])), rtol=3 * eps(dtype))
    assert_allclose(found.logdet, np.log(wider(s)), rtol=3 * eps(dtype), atol=4 * eps(dtype))


@pytest.mark.parametrize("n", [15, 17, 35, 50])
def test_cholesky_across_its_bands(lib, rng, n):
    a = normal(rng, (5, 2 * n, n), np.complex128)
    assert_allclose(lib.cholesky(s := a.conj().mT @ a).lower, np.linalg.cholesky(s), atol=1e-12)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_kernel_refines_to_the_last_digit(kernel_alone, rng, dtype):
    a = with_singular_values(rng, 3, 40, 3, np.geomspace(1, 300 * eps(dtype) ** 0.75, 3), dtype)
    b, weights = normal(rng, (3, 40), dtype), rng.uniform(1, 2, (3, 40)).astype(a.real.dtype)
    weights[:, 35], ridge = 0, np.array([0, 0, 2.0**-30], a.real.dtype)
    found = gpulls.lstsq(a, np.where(weights, b, np.nan), weights=weights, ridge=ridge, refine=True)
    for i in range(3):
        x, rss = exact(wider(a[i]), wider(b[i]), wider(weights[i]), float(ridge[i]))
        assert relative_error(found.x[i], x) <= eps(dtype)
        assert_allclose(found.rss[i], rss, rtol=4 * eps(dtype))


@pytest.mark.parametrize("kind", ["float64", "float32", "datetime64[s]", "datetime64[ns]"])
@pytest.mark.parametrize("deg", [0, 1, 9])
def test_polyfit_at_points_of_their_own(backend, rng, kind, deg):
    ticks = rng.integers(0, 1 << 20, (150, 40)) + (1 << 22) * np.arange(40)
    t = ticks.astype(kind) if "[" not in kind else ticks.astype("datetime64[s]").astype(kind)
    y = normal(rng, t.shape, np.float32 if kind == "float32" else float)
    y[:75, ::2] = np.nan
    fit = gpulls.polyfit(t, y, deg, axis=0, nan_policy="omit")
    numbers = wider(t) if "[" not in kind else ticks / 86_400
    for i in (0, 1, 38):
        seen = ~np.isnan(y[:, i])
        peer = np.polynomial.Polynomial.fit(numbers[seen, i], wider(y[seen, i]), deg)
        assert_allclose(
            fit.predict(t)[seen, i], peer(numbers[seen, i]), atol=1e6 * eps(y.dtype) ** 1.2
        )
        if deg < 2:
            assert_allclose(fit.coef[:, i], peer.convert().coef, rtol=1e4 * eps(y.dtype))


@pytest.mark.parametrize("t", [np.arange(9), np.linspace(3, 4, 9, dtype="f")], ids=["int", "float"])
def test_lone_fits_take_the_short_way(rng, monkeypatch, t):
    a, y = normal(rng, (9, 3)), normal(rng, (9, 2))
    monkeypatch.setattr(runner, "choose_engine", None)
    fit = gpulls.polyfit(t, y, 2, axis=0, weights=np.arange(9.0) ** 2)
    assert_allclose(fit.coef, np.polyfit(wider(t), y, 2, w=np.arange(9))[::-1], rtol=1e-9)
    assert_allclose(fit.predict(2.0), np.polyval(fit.coef[::-1], 2.0), rtol=1e-9)
    assert_allclose(gpulls.nnls(a, y[:, 0]).x, scipy.optimize.nnls(a, y[:, 0])[0], atol=1e-13)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("m", "n"), [(9, 3), (40, 13), (700, 2)])
@pytest.mark.parametrize("ridge", [None, 2.0])
def test_the_portable_code_takes_plain_problems_at_once(rng, monkeypatch, dtype, m, n, ridge):
    a, b, weights = normal(rng, (20, m, n), dtype), normal(rng, (20, m), dtype), np.arange(m) % 7
    monkeypatch.setattr(triangles, "reduce", None)
    with gpulls.options(backend="portable"):
        found = gpulls.lstsq(a, np.where(weights, b, np.nan), weights=weights, ridge=ridge)
    x, rss, _ = lapack(a, b, weights, ridge or 0)
    assert_allclose(found.x, x, atol=40 * eps(dtype))
    assert_allclose(found.rss, rss, rtol=40 * eps(dtype))
