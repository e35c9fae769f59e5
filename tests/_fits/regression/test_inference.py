"""Robust standard errors, tests and intervals, held to statsmodels on data that it ships."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gpulls
from gpulls._portable.statistics import fisher

from helpers import normal, with_work_space

GRUNFELD = sm.datasets.grunfeld.load_pandas().data
A, Y = GRUNFELD[["value", "capital"]].to_numpy(), GRUNFELD["invest"].to_numpy()
FIRM, YEAR = pd.factorize(GRUNFELD["firm"])[0], GRUNFELD["year"].to_numpy(int)
C = np.array([[0, 1, -1], [1, 300, 0]])
KINDS = {
    "nonrobust": {},
    **{f"HC{i}": {} for i in range(4)},
    "HAC": {"maxlags": 3},
    "cluster": {"clusters": FIRM},
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def peer(a, y, kind="nonrobust", weights=None, maxlags=None, clusters=None, intercept=True):
    weights = np.ones(len(y)) if weights is None else weights
    rows = (weights != 0) & ~np.isnan(y)
    design = sm.add_constant(a[rows], has_constant="add") if intercept else a[rows]
    more = {"maxlags": maxlags} if kind == "HAC" else {}
    more = {"groups": np.transpose(clusters)[rows]} if kind == "cluster" else more
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a deficient rank
        return sm.WLS(y[rows], design, weights[rows]).fit(cov_type=kind, cov_kwds=more, use_t=True)


def assert_as_peer(fit, expected, at=(), rtol=1e-8):
    test, joint = fit.t_test(C, [0.1, 2]), fit.f_test(C, [0.1, 2])
    theirs, their_joint = expected.t_test((C, [0.1, 2])), expected.f_test((C, [0.1, 2]))
    pairs = {
        "coef": (fit.coef, expected.params),
        "stderr": (fit.stderr, expected.bse),
        "cov": (fit.cov, expected.cov_params()),
        "pvalues": (fit.pvalues, expected.pvalues),
        "conf_int": (fit.conf_int(0.9), expected.conf_int(0.1)),
        "r2": (fit.r2, expected.rsquared),
        "loglike": (fit.loglike, expected.llf),
        "dof": (fit.dof, expected.df_resid),
        "effect": (test.effect, theirs.effect),
        "its stderr": (test.stderr, theirs.sd),
        "its t": (test.tvalues, theirs.tvalue),
        "its p": (test.pvalues, theirs.pvalue),
        "F": (joint.fvalues, their_joint.fvalue),
        "p of F": (joint.pvalues, their_joint.pvalue),
    }
    for kind in ("mean", "observation"):
        limits = expected.get_prediction(sm.add_constant(A[::70])).conf_int(kind != "mean", 0.2)
        pairs[kind] = fit.predict_interval(A[::70], 0.8, kind=kind), limits
    for name, (found, wanted) in pairs.items():
        assert_allclose(found[at], wanted, rtol=rtol, err_msg=name)


def test_right_values(any_lib):
    fit = any_lib.regress([[0], [1], [2]], [1, 2, 4], cov_type="HC0")
    assert_allclose(fit.stderr, [(7 / 216) ** 0.5, (1 / 72) ** 0.5])
    assert_allclose(fit.stderr, [0.18002, 0.11785], atol=5e-6)
    fit = any_lib.regress(np.transpose([[1, 1, 0, 0], [0, 0, 1, 1]]), [1, 3, 6, 8])
    test = fit.t_test([0, 1, -1])
    assert_allclose([test.effect, test.stderr], [-5, 2**0.5])
    assert test.effect.shape == ()
    assert_allclose(fit.t_test([[0, 1, 0], [1, 1, 0]]).effect, [np.nan, 2])
    assert_allclose(fit.f_test([0, 1, -1]).fvalues, 12.5)
    assert np.isnan(fit.f_test([[0, 1, -1], [1, 0, 0]]).pvalues)
    limits = fit.predict_interval([[1, 0], [1, 1]], kind="mean")
    assert_allclose(limits, [2 + scipy.stats.t.ppf([0.025, 0.975], 2), [np.nan] * 2])


@every_kind
def test_one_regression(any_lib, kind):
    assert_as_peer(
        any_lib.regress(A, Y, cov_type=kind, **KINDS[kind]), peer(A, Y, kind, **KINDS[kind])
    )


@every_kind
@pytest.mark.parametrize("own", ["y", "gaps", "weights and gaps", "matrices"])
def test_a_batch(lib, rng, kind, own):
    y = Y + 30 * rng.standard_normal((37, len(Y)))
    weights = (
        rng.uniform(0.5, 2, y.shape) * (rng.random(y.shape) > 0.1) if "weights" in own else None
    )
    if "gaps" in own:
        y[rng.random(y.shape) < 0.2], y[36, FIRM == 2] = np.nan, np.nan
    a = A + rng.standard_normal((37, *A.shape)) if own == "matrices" else A
    more = {"weights": weights, "nan_policy": "omit", "axis": -1, "cov_type": kind, **KINDS[kind]}
    fit = lib.regress(a, y, **more)
    for i in (0, 36):
        given = (
            a[i] if own == "matrices" else a,
            y[i],
            kind,
            None if weights is None else weights[i],
        )
        assert_as_peer(fit, peer(*given, **KINDS[kind]), i)


@pytest.mark.parametrize("kind", [*KINDS][1:])
def test_by_groups_of_unequal_size(lib, rng, kind):
    rows = rng.permutation(len(Y))[:190]
    a, y, keys, weights = A[rows], Y[rows], YEAR[rows] % 3, rng.uniform(1, 2, 190)
    more = {"clusters": FIRM[rows]} if kind == "cluster" else KINDS[kind]
    fit = lib.regress(a, y, groups=keys, weights=weights, cov_type=kind, **more)
    for key in range(3):
        assert_as_peer(fit, peer(a, y, kind, weights * (keys == key), **more), key)


@pytest.mark.parametrize("maxlags", [None, 0, 219, 500])
def test_any_number_of_lags(lib, maxlags):
    y = np.stack([Y, np.where(YEAR < 1947, np.nan, Y)])  # whose default lags differ
    fit = lib.regress(A, y, axis=1, cov_type="HAC", maxlags=maxlags, nan_policy="omit")
    for i in range(2):
        assert_allclose(fit.cov[i], peer(A, y[i], "HAC", maxlags=maxlags).cov_params(), rtol=1e-8)


def test_clusters_of_any_kind():
    fit = gpulls.regress(A, Y, cov_type="cluster", clusters=GRUNFELD[["firm", "year"]])
    assert_as_peer(fit, peer(A, Y, "cluster", clusters=(FIRM, YEAR)))
    assert "cluster standard errors, tests with 10 degrees of freedom" in fit.summary()
    fit = gpulls.regress(A, np.c_[Y, Y], cov_type="cluster", clusters=np.c_[FIRM, YEAR])
    for i, keys in enumerate((FIRM, YEAR)):
        assert_allclose(fit.pvalues[:, i], peer(A, Y, "cluster", clusters=keys).pvalues, rtol=1e-8)
    names = [None if firm == 3 else f"firm {firm}" for firm in FIRM]
    fit = gpulls.regress(A, Y, cov_type="cluster", clusters=names)
    assert_as_peer(fit, peer(A, Y, "cluster", 1.0 * (FIRM != 3), clusters=FIRM))


def test_what_the_clusters_cannot_tell_is_nan(lib):
    assert np.isnan(lib.regress(A, Y, cov_type="cluster", clusters=0 * FIRM).stderr).all()
    fit = lib.regress(A, Y, cov_type="cluster", clusters=FIRM % 2)
    assert np.isfinite(fit.stderr).all()
    assert np.isnan(fit.f_test(C).fvalues)


@every_kind
def test_fixed_effects_with_a_dummy_too_many(lib, kind):
    a = np.c_[A, np.eye(11)[FIRM]]
    more = {"clusters": YEAR} if kind == "cluster" else KINDS[kind]
    fit = lib.regress(a, Y, cov_type=kind, **more)
    expected = peer(a[:, :-1], Y, kind, **more)  # as statsmodels would count the dummy too many
    c = np.zeros((3, 14))
    c[0, 1], c[1, 3:5], c[2, 3:6] = 1, (1, -1), (1 / 3, 1 / 3, -2 / 3)
    assert_allclose(fit.stderr, np.r_[np.nan, expected.bse[1:3], [np.nan] * 11], rtol=1e-8)
    assert_allclose(fit.t_test(c).pvalues, expected.t_test(c[:, :-1]).pvalue, rtol=1e-7)
    assert_allclose(fit.f_test(c).pvalues, expected.f_test(c[:, :-1]).pvalue, rtol=1e-7)
    c[1, 3] += 1e-7
    assert np.isnan(fit.t_test(c).effect).tolist() == [False, True, False]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_an_anova_at_any_scale(lib, rng, dtype, scale):
    cells, y = np.arange(24) % 4, rng.standard_normal((24, 40)) + 100
    units = np.array([1, scale, 1, 1 / scale])
    fit = lib.regress((np.eye(4)[cells] * units).astype(dtype), (y * scale**2).astype(dtype))
    pairs = [np.r_[0, (np.eye(4)[i] - np.eye(4)[j]) * units] for i in range(4) for j in range(i)]
    expected = scipy.stats.f_oneway(*(y[cells == cell] for cell in range(4)))
    if scale == 1:  # else the rows of c are dependent to rounding, in no units that are known
        assert_allclose(fit.f_test(pairs).pvalues, expected.pvalue, rtol=1e4 * np.finfo(dtype).eps)
    means = np.array([y[cells == cell].mean(axis=0) for cell in range(4)])
    sigma = np.sqrt(np.sum((y - means[cells]) ** 2, axis=0) / 20)
    if scale == 1 or dtype is np.float64:
        t = fit.t_test(pairs[1]).tvalues
        assert_allclose(t, (means[2] - means[0]) / sigma * 3**0.5, atol=1e4 * np.finfo(dtype).eps)
    assert np.isnan(fit.t_test([0, 1, 0, 0, 0]).tvalues).all()


@pytest.mark.parametrize("kind", ["nonrobust", "HC3"])
@pytest.mark.parametrize("count", [40, 300])
def test_rounding_is_no_evidence(lib, kind, count):
    y = np.full((24, count), 1000.1) * np.arange(count)
    fit = lib.regress(np.eye(3)[np.arange(24) % 3], y, intercept=False, cov_type=kind)
    assert np.isnan(fit.t_test([1, -1, 0]).pvalues).all()
    assert np.isnan(fit.f_test([[1, -1, 0], [0, 1, -1]]).pvalues).all()


@pytest.mark.parametrize("kind", ["nonrobust", "HC1"])
def test_times_far_from_zero_lose_nothing(rng, kind):
    steps, y = np.arange(30), rng.standard_normal(30)
    times = np.datetime64("2024-05-01", "ns") + steps * np.timedelta64(1, "us")
    fit, expected = gpulls.regress(times, y, cov_type=kind), peer(steps[:, None], y, kind)
    limits = expected.get_prediction(sm.add_constant(steps[::9])).conf_int()
    assert_allclose(fit.predict_interval(times[::9], kind="mean"), limits, rtol=1e-9)
    assert_allclose(fit.t_test(np.eye(2)).tvalues, fit.tvalues, rtol=1e-9)
    assert_allclose(fit.tvalues[1], expected.tvalues[1], rtol=1e-9)


def test_single_precision(lib):
    a, y = (A + 1e4).astype("f4"), (Y + 1e5).astype("f4")
    fit, expected = lib.regress(a, y, cov_type="HC3"), peer(a.astype(float), y.astype(float), "HC3")
    assert fit.stderr.dtype == fit.t_test(C).pvalues.dtype == fit.predict_interval(a).dtype == "f4"
    assert_allclose(fit.stderr, expected.bse, rtol=1e-6)
    assert_allclose(fit.t_test([1, 1e4, 1e4]).stderr, expected.t_test([1, 1e4, 1e4]).sd, rtol=1e-4)


@pytest.mark.parametrize("kind", ["nonrobust", "HC2"])
def test_complex_data_with_a_ridge(lib, rng, kind):
    a, y, c = normal(rng, (30, 3), complex), normal(rng, 30, complex), normal(rng, (2, 3), complex)
    fit = lib.regress(a, y, intercept=False, ridge=4.0, cov_type=kind)
    inverse = np.linalg.solve(a.conj().T @ a + 4 * np.eye(3), a.conj().T)
    leverage, squares = np.diag(a @ inverse).real, np.abs(y - a @ inverse @ y) ** 2
    dof = 30 - leverage.sum()
    cov = (
        inverse
        * (squares / (1 - leverage) if kind == "HC2" else squares.sum() / dof)
        @ inverse.conj().T
    )
    effect, spread = c @ inverse @ y, c @ cov @ c.conj().T
    f = (effect.conj() @ np.linalg.solve(spread, effect)).real / 2
    assert_allclose(fit.cov, cov)
    assert_allclose(fit.t_test(c).tvalues, effect / np.sqrt(np.diag(spread)))
    assert_allclose(fit.f_test(c).pvalues, scipy.stats.f.sf(f, 4, 2 * dof))


def test_bad_problems_touch_no_other(lib):
    y = np.stack([Y, Y, Y, np.nan * Y])
    y[1, 5], y[2, 3:] = np.inf, np.nan
    for kind, more in KINDS.items():
        fit = lib.regress(A, y, axis=1, nan_policy="omit", cov_type=kind, **more)
        assert fit.status.tolist() == fit.t_test(C).status.tolist() == [0, 2, 0, 3]
        assert_allclose(fit.stderr[0], peer(A, Y, kind, **more).bse)
        assert np.isnan(np.c_[fit.stderr, fit.t_test(C).pvalues, fit.f_test(C).pvalues][1:]).all()
        assert np.isnan(
            lib.regress(
                A[:0],
                Y[:0],
                cov_type=kind,
                **{name: x[:0] if name == "clusters" else x for name, x in more.items()},
            ).stderr
        ).all()


@pytest.mark.parametrize(
    ("fitted", "new"), [((), (4, 5)), ((4, 5), ()), ((4, 5), (4, 5)), ((4,), (4,))]
)
def test_intervals_have_the_shape_of_predictions(lib, rng, fitted, new):
    a, rows = rng.standard_normal((*fitted, 12, 2)), rng.standard_normal((*new, 3, 2))
    y = rng.standard_normal((*fitted, 12, *(6,) * (len(fitted) == 1)))
    fit = lib.regress(a, y)
    limits = fit.predict_interval(rows)
    assert_allclose(limits.mean(axis=-1), fit.predict(rows), strict=True)
    last = (-1,) * len(fitted)
    one = peer(a[last], y[-1, :, -1] if len(fitted) == 1 else y[last])
    expected = one.get_prediction(sm.add_constant(rows[(-1,) * len(new)])).conf_int(obs=True)
    assert_allclose(limits[-1, :, -1] if len(fitted) == 1 else limits[-1, -1], expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("ridge", [None, 2.0])
def test_many_voxels_share_a_deficient_design(host_backend, rng, dtype, ridge):
    design = np.c_[np.eye(3)[np.arange(60) % 3], rng.standard_normal(60)].astype(dtype)
    y, weights = normal(rng, (60, 600), dtype) + 500, rng.uniform(1, 2, 60)
    y[:, 1], y[:, 2], y[7, 3], y[9] = 0, 123.4, np.inf, np.nan
    more = {"weights": weights, "nan_policy": "omit", "ridge": ridge}
    fit, few = (gpulls.regress(design, x, **more) for x in (y, y[:, :5]))
    test, tolerance = fit.t_test([0, 1, -1, 0, 0]), 1e4 * np.finfo(dtype).eps
    assert_allclose(test.tvalues[:5], few.t_test([0, 1, -1, 0, 0]).tvalues, atol=tolerance)
    assert_allclose(fit.r2[:5], few.r2, atol=tolerance)
    assert np.isnan(test.tvalues[1:4]).all()
    if dtype is not np.complex128 and not ridge:
        expected = peer(design.astype(float), y[:, -1].astype(float), weights=weights)
        assert_allclose(test.pvalues[-1], expected.t_test([0, 1, -1, 0, 0]).pvalue, atol=tolerance)


def test_a_contrast_may_name_its_coefficients():
    fit = gpulls.regress(GRUNFELD[["value", "capital"]], Y)
    named = fit.t_test(pd.Series({"capital": -1, "value": 1}))
    assert_allclose(named.pvalues, peer(A, Y).t_test(C[0]).pvalue)


def test_a_contrast_forms_no_covariance(rng):
    fit = gpulls.regress(np.eye(80)[np.arange(160) % 80], rng.standard_normal((160, 20_000)))
    c = np.r_[0, 1, -1, [0] * 78]
    found, held = with_work_space(lambda: (fit.t_test(c), fit.f_test(c)))
    assert_allclose(found[0].tvalues ** 2, found[1].fvalues)
    assert held < 20e6  # the covariances would take 1 GB


def test_fishers_distribution():
    f, dof = np.r_[0, np.geomspace(1e-6, 1e6, 60), np.inf][:, None], np.array([0.5, 1, 7, 190, 1e6])
    with np.errstate(all="ignore"):
        for q in (1, 2, 3, 8, 51):
            found = np.exp(fisher.log_upper_tail(np, f, q, dof))
            assert_allclose(found, scipy.stats.f.sf(f, q, dof), rtol=1e-8, atol=1e-280)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: gpulls.regress(A, Y, cov_type="hc3"), "cov_type must be one of"),
        (lambda _: gpulls.regress(A, Y, cov_type="HAC", maxlags=-1), "maxlags must be at least 0"),
        (
            lambda _: gpulls.regress(A, Y, cov_type="cluster", clusters=FIRM[1:]),
            "clusters of shape",
        ),
        (lambda fit: fit.t_test([0, 1, np.nan]), "c must be finite"),
        (lambda fit: fit.t_test([0, 1, 1j]), "real unless"),
        (lambda fit: fit.t_test(C, [1, 2, 3]), "value must be a scalar"),
        (lambda fit: fit.predict_interval(A, kind="both"), "kind must be one of"),
        (lambda fit: fit.predict_interval(A, 95), "level must lie between"),
    ],
)
def test_misuse(call, message):
    with pytest.raises(ValueError, match=message):
        call(gpulls.regress(A, Y))
