"""`glm`, against statsmodels, against exact arithmetic, and against a linear programme."""

import pickle
import tracemalloc

import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._fits.reweighted import glm

PEERS = {  # each keeps the trials of its last fit
    "poisson": sm.families.Poisson,
    "binomial": sm.families.Binomial,
    "negative_binomial": lambda: sm.families.NegativeBinomial(alpha=0.7),
    "gamma": lambda: sm.families.Gamma(sm.families.links.Log()),
}
CELLS = np.eye(3)[np.arange(12) % 3][:, 1:]
every_family = pytest.mark.parametrize("family", PEERS)


def data_set(name):
    found = getattr(sm.datasets, name).load_pandas()
    return found.exog.to_numpy(), found.endog.to_numpy()


def drawn(rng, family, links, dispersion=0.7):
    if family == "binomial":
        return 1.0 * (rng.random(links.shape) < 1 / (1 + np.exp(-links)))
    means = np.exp(links) * rng.gamma(1 / dispersion, dispersion, links.shape)
    return means + 1e-300 if family == "gamma" else 1.0 * rng.poisson(means)


def given(family):
    return {"family": family, "dispersion": 0.7 if family == "negative_binomial" else None}


def assert_as_statsmodels(fit, peer, at=()):
    pairs = {"coef": "params", "stderr": "bse", "deviance": "deviance", "loglike": "llf"}
    for ours, theirs in pairs.items():
        assert_allclose(getattr(fit, ours)[at], getattr(peer, theirs), rtol=1e-6, err_msg=ours)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("randhie", "poisson"),
        ("randhie", "negative_binomial"),
        ("spector", "binomial"),
        ("star98", "binomial"),
        ("scotland", "gamma"),
    ],
)
def test_the_data_sets_of_statsmodels(host_backend, name, family):
    a, y = data_set(name)
    peer = sm.GLM(y, sm.add_constant(a), PEERS[family]()).fit(tol=1e-13, tol_criterion="params")
    trials = y.sum(axis=1) if y.ndim == 2 else None
    fit = gpulls.glm(a, y[:, 0] / trials if y.ndim == 2 else y, weights=trials, **given(family))
    assert_as_statsmodels(fit.check(), peer)
    assert_allclose(fit.dispersion, given(family)["dispersion"] or peer.scale, rtol=1e-6)
    assert_allclose(fit.cov, peer.cov_params(), rtol=1e-6)
    assert_allclose(fit.tvalues, peer.tvalues, rtol=1e-6)
    assert_allclose(fit.pvalues, peer.pvalues, rtol=1e-6, atol=1e-300)
    assert_allclose(fit.conf_int(0.9), peer.conf_int(0.1), rtol=1e-6)
    assert_allclose(fit.predict(a[:9]), peer.fittedvalues[:9], rtol=1e-6)
    c = np.eye(a.shape[1] + 1)[1:4] - np.eye(a.shape[1] + 1)[0]
    assert_allclose(fit.t_test(c).pvalues, peer.t_test(c).pvalue, rtol=1e-6, atol=1e-300)
    wald, ours = peer.wald_test(c, scalar=True), fit.f_test(c)
    assert_allclose([3 * ours.fvalues, ours.pvalues], [wald.statistic, wald.pvalue], 1e-6, 1e-300)


def test_an_estimated_dispersion_against_statsmodels(host_backend):
    a, y = data_set("randhie")
    peer = sm.NegativeBinomial(y, sm.add_constant(a)).fit(disp=0, maxiter=200)
    peer = peer.model.fit(peer.params, method="newton", disp=0, tol=1e-12)
    fit = gpulls.glm(a, y, family="negative_binomial").check()
    assert_allclose([*fit.coef, fit.dispersion], peer.params, rtol=1e-6)
    assert_allclose(fit.loglike, peer.llf, rtol=1e-10)


@every_family
@pytest.mark.parametrize("is_shared", [True, False])
def test_weights_offsets_and_gaps(lib, rng, family, is_shared):
    a = rng.normal(size=(1 if is_shared else 11, 50, 2))
    offset, weights = rng.normal(size=(11, 50)) / 2, rng.integers(0, 4, (11, 50)) * 1.0
    y = drawn(rng, family, 0.5 + a.sum(axis=2) / 2 + offset)
    y[:, 3], offset[2, 7], y[weights == 0] = np.nan, np.nan, -np.inf
    more = {"offset": offset, "weights": weights, "nan_policy": "omit"}
    fit = lib.glm(a, y, **given(family), **more).check()
    for i in range(11):
        rows = np.isfinite(y[i] + offset[i]) & (weights[i] > 0)
        design, own = sm.add_constant(a[i * (not is_shared), rows]), weights[i, rows]
        peer = sm.GLM(y[i, rows], design, PEERS[family](), offset[i, rows], var_weights=own)
        assert_as_statsmodels(fit, peer.fit(tol=1e-13, tol_criterion="params"), i)
        assert fit.n_obs[i] == rows.sum()


def is_unbounded(a, y, family):
    """Whether some direction moves extreme observations' links toward them, and no other link."""
    basis = np.linalg.qr(sm.add_constant(a))[0]
    side = np.where(y == 0, -1.0, (y == 1) & (family == "binomial"))
    toward, held = basis * side[:, None], basis * (side == 0)[:, None]
    zeros = np.zeros(len(y))
    return scipy.optimize.linprog(-toward.sum(0), -toward, zeros, held, zeros, (-1, 1)).fun < -1e-6


def hard_design(rng, turn):
    m, n = 12, 2
    return [
        rng.normal(size=(m, n)),
        np.eye(n + 1)[np.arange(m) % (n + 1)][:, 1:],
        rng.standard_t(1.5, (m, n)),
        np.c_[np.arange(m) % 2, 2000 + np.arange(m) % 5],
    ][turn]


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
@pytest.mark.parametrize("turn", range(4))
def test_unbounded_is_what_a_linear_programme_says(lib, family, turn):
    a = hard_design(rng := np.random.default_rng(turn), turn)
    links = 2 * rng.normal(size=(24, 2)) @ scipy.stats.zscore(a).T
    links += 0 if family == "binomial" else rng.choice([-6, -3, 2, 12], (24, 1))
    y = drawn(rng, family, links.clip(-30, 22))
    fit, expected = lib.glm(a, y, family=family, axis=1), [is_unbounded(a, x, family) for x in y]
    assert 0 < sum(expected) < 24
    assert_array_equal(fit.status, np.where(expected, Status.UNBOUNDED, Status.OK))
    assert np.isfinite(fit.coef).all()
    assert_array_equal(np.isnan(fit.stderr).all(axis=1), expected)


def test_a_cell_of_zeros_keeps_the_other_coefficients(any_lib):
    y = np.array([[3, 0, 12, 5, 0, 20] * 2, [0] * 12, [3, 1, 12, 5, 3, 20] * 2])
    fit = any_lib.glm(CELLS, y, family="poisson", axis=1)
    assert fit.status.tolist() == [Status.UNBOUNDED, Status.UNBOUNDED, Status.OK]
    assert_allclose(fit.predict(CELLS[:3]), [[4, 0, 16], [0, 0, 0], [4, 2, 16]], atol=1e-6)
    with pytest.raises(gpulls.LinAlgError, match=r"2 UNBOUNDED at 0, 1: .* all 0 in one cell"):
        gpulls.glm(CELLS, y, family="poisson", axis=1).check()


def test_a_far_row_is_no_separation(lib, rng):
    """It takes steps like those of a fit that runs away, until its mean is 1e-12."""
    x, y = rng.normal(size=40), rng.integers(0, 2, 40)
    x, y = x * np.sign(np.corrcoef(x, y)[0, 1]), np.r_[y, 1]
    fit = lib.glm(np.r_[x, 999_999], y, family="binomial").check()
    assert_allclose(fit.coef, sm.Logit(y[:-1], sm.add_constant(x)).fit(disp=0).params, rtol=1e-7)


@every_family
def test_steps_that_would_overshoot(lib, family):
    """Rows of little weight lie far beyond the others, where the first fit runs wild."""
    x, y = np.array([0, 0.5, 1, 1.5, 2, 400, -30]), np.array([1, 30, 1e3, 3e4, 1e6, 0, 9])
    y = {"binomial": y / (y + 50), "gamma": y + 1}.get(family, y)
    fit = lib.glm(x, y, **given(family)).check()
    peer = sm.GLM(y, sm.add_constant(x), PEERS[family]())
    assert_allclose(
        np.linalg.solve(peer.hessian(fit.coef, 1), peer.score(fit.coef, 1)), 0, atol=1e-9
    )
    deviances = [lib.glm(x, y, maxiter=k, **given(family)).deviance for k in range(9, 14)]
    assert (np.diff(deviances) <= 1e-9 * fit.deviance).all()


@pytest.mark.parametrize(
    ("family", "value"),
    [("poisson", -1), ("negative_binomial", -1), ("binomial", 2), ("binomial", -1), ("gamma", 0)],
)
def test_trouble_stays_with_its_problem(lib, family, value):
    y, weights = np.tile(np.linspace(0.1, 0.9, 12), (6, 1)), np.ones((6, 12))
    y[1:3, 4], weights[2, 4], y[3, 0], weights[4], weights[5, 1] = value, 0, np.inf, 0, -1
    fit = lib.glm(CELLS, y, family=family, weights=weights, axis=1)
    assert fit.status.tolist() == [0, Status.INFEASIBLE, 0, 2, 3, 4]
    assert fit.rank.tolist() == [3, -1, 3, -1, -1, -1]
    numbers = np.c_[fit.coef, fit.stderr, fit.deviance, fit.loglike, fit.dispersion]
    assert_array_equal(np.isnan(numbers).all(axis=1), fit.status > 0)
    assert_allclose(fit.predict(CELLS[:3])[0], y[0].reshape(4, 3).mean(axis=0))
    with pytest.raises(gpulls.LinAlgError, match=r"INFEASIBLE: a count .* is below 0, a share"):
        gpulls.glm(CELLS, y[1], family=family).check()


def test_a_dispersion_for_each_problem(lib):
    y, dispersion = np.tile(np.arange(12) ** 2, (5, 1)), np.array([0, 2, -1, np.nan, np.inf])
    fit = lib.glm(CELLS, y, family="negative_binomial", dispersion=dispersion, axis=1)
    assert fit.status.tolist() == [0, 0, Status.INFEASIBLE, 2, 2]
    means = y[0, ::3].mean()
    assert_allclose(fit.stderr[:2, 0], np.sqrt((1 / means + dispersion[:2]) / 4))


def exact_loglike(y, means, dispersion):
    def term(y, mean):
        if not dispersion:
            return y * mpmath.log(mean) - mean - mpmath.loggamma(y + 1)
        r = 1 / mpmath.mpf(dispersion)
        ways = mpmath.loggamma(y + r) - mpmath.loggamma(r) - mpmath.loggamma(y + 1)
        return ways + y * mpmath.log(mean / (mean + r)) + r * mpmath.log(r / (mean + r))

    return sum(map(term, map(mpmath.mpf, y.tolist()), means))


@pytest.mark.parametrize("level", [0.8, 30, 1e9])
@pytest.mark.parametrize("excess", [0, 2, 1e3])
def test_large_counts_and_small_dispersions(lib, rng, level, excess):
    """The variance is 1 + `excess` times Poisson's. Each cell is fitted by its mean."""
    a, alpha = np.tile(CELLS, (5, 1)), min(excess / level, 3)
    y = rng.poisson(level * (rng.gamma(1 / alpha, alpha, 60) if alpha else np.ones(60)))
    with mpmath.workdps(50):
        means = [mpmath.mpf(int(y[i % 3 :: 3].sum())) / 20 for i in range(60)]
        for dispersion in (0.0, 1e-14, 1e-9, 0.3, None):
            fit = lib.glm(a, y, family="negative_binomial", dispersion=dispersion).check()
            own = float(fit.dispersion)
            best = exact_loglike(y, means, own)
            assert_allclose(fit.predict(a[:3]), np.array(means[:3], float), rtol=1e-10)
            assert_allclose(fit.loglike, float(best), rtol=1e-10)
            saturated = exact_loglike(y, [mpmath.mpf(x + 1e-200) for x in y], own)
            assert_allclose(fit.deviance, float(2 * (saturated - best)), rtol=1e-9)
        for near in (own * (1 - 1e-6), own * (1 + 1e-6) + 1e-6 / level):
            assert exact_loglike(y, means, near) <= best
        poisson = lib.glm(a, y, family="poisson")
        assert_allclose(poisson.loglike, float(exact_loglike(y, means, 0)), rtol=1e-10)


@pytest.mark.parametrize("turn", [0, 2])
def test_the_dispersion_is_the_best_of_any_peaks(host_backend, turn):
    a = hard_design(rng := np.random.default_rng(turn), turn)[:10]
    links = (3 * rng.normal(size=(400, 2)) @ scipy.stats.zscore(a).T).clip(-9, 12) + 1
    y = drawn(rng, "poisson", links, 0.2)
    fit = gpulls.glm(a, y, family="negative_binomial", axis=1)
    assert set(fit.status) <= {Status.OK, Status.UNBOUNDED}
    tried = np.r_[0, np.geomspace(1e-6, 30, 16)][:, None]
    others = gpulls.glm(a, y[None], family="negative_binomial", dispersion=tried, axis=2).loglike
    has_valley = (others[1:-1] < np.minimum(others[:-2], others[2:]) - 1e-6).any(axis=0)
    assert (has_valley & (fit.status == Status.OK)).sum() > 1
    assert (others.max(axis=0) <= fit.loglike + 1e-7)[fit.status == Status.OK].all()


@every_family
@pytest.mark.parametrize("is_shared", [True, False])
def test_the_kernel_takes_ordinary_and_unbounded_problems(rng, monkeypatch, family, is_shared):
    monkeypatch.setattr(glm, "solve", None)
    y = drawn(rng, family, rng.normal(size=(300, 1)) + rng.normal(size=(300, 2)) @ CELLS.T)
    y[::7] = np.nan
    found = []
    for threads, rows in (1, np.s_[:]), (3, np.s_[::-1]):
        with gpulls.options(threads=threads):
            a = CELLS if is_shared else np.tile(CELLS, (300, 1, 1))
            fit = gpulls.glm(a, y[rows], family=family, axis=1)
        found.append(np.c_[fit.coef, fit.stderr, fit.loglike, fit.status][rows])
    assert_array_equal(*found)
    assert (Status.UNBOUNDED in fit.status) == (family != "gamma")


def test_all_the_dummies_beside_an_intercept(lib):
    y, a = np.arange(1, 13), np.eye(3)[np.arange(12) % 3]
    fit, whole = (lib.glm(x, y, family="poisson") for x in (a, CELLS))
    assert (fit.status, fit.rank) == (Status.RANK_DEFICIENT, 3)
    assert np.isnan(fit.stderr).all()
    assert_allclose(fit.t_test([0, -1, 1, 0]).tvalues, whole.tvalues[1])
    assert_allclose(fit.deviance, whole.deviance)


def test_an_intercept_alone_or_none():
    y = np.arange(1, 13)
    assert_allclose(gpulls.glm(CELLS[:, :0], y, family="poisson").coef, np.log([6.5]))
    fit = gpulls.glm(np.eye(3)[y % 3], y, family="poisson", intercept=False)
    assert_allclose(np.exp(fit.coef), [7.5, 5.5, 6.5])


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_a_column_of_times(host_backend, rng, dtype):
    hours, y = pd.date_range("2024", periods=40, freq="h"), rng.poisson(9, (40, 3)).astype(dtype)
    fit = gpulls.glm(hours, y, family="poisson").check()
    days, zero = np.arange(40) / 24, (hours[0] - pd.Timestamp(0)).days
    peer = sm.GLM(y[:, 2] * 1.0, sm.add_constant(days), PEERS["poisson"]()).fit(tol=1e-13)
    first = peer.t_test([1, -zero])
    assert_allclose(fit.coef[:, 2], [first.effect[0], peer.params[1]], rtol=1e-6)
    assert_allclose(fit.stderr[:, 2], [first.sd[0, 0], peer.bse[1]], rtol=1e-6)
    assert_allclose(fit.predict(hours)[:, 2], peer.fittedvalues, rtol=1e-6)
    assert_allclose(fit.t_test([1, zero]).tvalues[2], peer.tvalues[0], rtol=1e-6)


def test_predictions_with_offsets_by_name_by_groups_and_lazily(rng):
    table = pd.DataFrame(CELLS, columns=["b", "c"]).rename_axis("sample")
    offset = xr.DataArray(rng.normal(size=12), {"sample": table.index})
    counts = xr.DataArray(rng.poisson(9, (12, 4)), {"sample": table.index, "gene": list("wxyz")})
    plain = gpulls.glm(CELLS, counts.values, family="poisson", offset=offset.values)
    expected = np.exp(sm.add_constant(CELLS) @ plain.coef + offset.values[:, None])
    assert_allclose(plain.predict(CELLS, offset=offset.values), expected)
    assert_allclose(plain.predict(CELLS, offset=offset.values[:, None] + 1), np.e * expected)
    with pytest.raises(ValueError, match=r"offset of shape \(4,\) must .* \(12,\)"):
        plain.predict(CELLS, offset=np.ones(4))

    fit = gpulls.glm(table, counts.chunk(gene=3), family="poisson", offset=offset, dim="sample")
    found = fit.predict(table[["c", "b"]], offset=offset + 0 * counts.T)
    assert found.dims == ("sample", "gene")
    assert_allclose(found, expected)
    assert "\nc  " in fit.summary(3)

    rows, keys = np.tile(CELLS, (4, 1)), np.repeat(list("wxyz"), 12)
    more = {"offset": np.tile(offset, 4), "groups": keys}
    fit = gpulls.glm(rows, counts.values.T.ravel(), family="poisson", **more)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(rows, **more), expected.T.ravel())


def test_integer_counts_are_not_copied_whole(rng):
    y = np.tile(rng.poisson(5, (1000, 240)).astype(np.uint8), (70, 1))
    tracemalloc.start()
    fit = gpulls.glm(np.arange(240), y, family="poisson", axis=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not fit.status.any()
    assert peak < 0.4 * 8 * y.size
