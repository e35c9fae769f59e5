"""Controls, fixed effects and correlated noise, held to statsmodels on the whole model."""

import pickle
import warnings

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._dispatch import factoring
from gpulls._fits.regression import absorbing, designs

from helpers import normal, with_work_space

M = 60
CLUSTERS = np.arange(M) * 7 % 9
KINDS = {
    "nonrobust": {},
    **{f"HC{i}": {} for i in range(4)},
    "HAC": {"maxlags": 3},
    "cluster": {"clusters": CLUSTERS},
}
every_kind = pytest.mark.parametrize("kind", KINDS)
FIELDS = [
    "coef",
    "stderr",
    "r2",
    "r2_adj",
    "variance",
    "variance_ml",
    "loglike",
    "dof",
    "rss",
    "n_obs",
    "cov",
    "pvalues",
]


def dummies(*keys):
    return np.column_stack([pd.get_dummies(np.asarray(x)).to_numpy(float) for x in keys])


def independent(x):
    """The first columns that span it, as statsmodels counts the others in some corrections."""
    kept = []
    for j in range(x.shape[1]):
        kept += [j] * int(np.linalg.matrix_rank(x[:, [*kept, j]]) > len(kept))
    return x[:, kept]


def peer(a, y, hidden=None, weights=None, sigma=None, kind="nonrobust", **more):
    """The fields for the columns of `a`, from the fit of those and the `hidden` ones."""
    m, n = a.shape
    hidden, weights = (
        np.empty((m, 0)) if hidden is None else hidden,
        np.ones(m) if weights is None else weights,
    )
    rows = (weights != 0) & ~np.isnan(np.column_stack([a, y, hidden])).any(axis=1)
    design = np.column_stack([a[rows], independent(hidden[rows])])
    sigma = (np.eye(m) if sigma is None else sigma)[np.ix_(rows, rows)]
    sigma = sigma / np.sqrt(np.outer(weights[rows], weights[rows]))
    more = {"groups": more["clusters"][rows]} if "clusters" in more else more
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = sm.GLS(y[rows], design, sigma).fit(cov_type=kind, cov_kwds=more, use_t=True)
    residuals = np.full(m, np.nan)
    residuals[rows] = y[rows] - design @ fit.params
    return {
        "coef": fit.params[:n],
        "stderr": fit.bse[:n],
        "r2": fit.rsquared,
        "r2_adj": fit.rsquared_adj,
        "variance": fit.ssr / fit.df_resid,
        "variance_ml": fit.ssr / fit.nobs,
        "loglike": fit.llf,
        "dof": fit.df_resid,
        "rss": fit.ssr,
        "n_obs": fit.nobs,
        "cov": fit.cov_params()[:n, :n],
        "pvalues": fit.pvalues[:n],
        "residuals": residuals,
        "sum": fit.t_test(np.arange(design.shape[1]) < n).tvalue.item(),
    }


def assert_as_peer(fit, expected, at=(), rtol=1e-8, more=("residuals",)):
    assert fit.status[at] == Status.OK
    for name in (*FIELDS, *more):
        found = np.asarray(getattr(fit, name))[at]
        assert_allclose(found, expected[name], rtol=rtol, atol=rtol / 100, err_msg=name)
    ones = np.ones(len(expected["coef"]))
    assert_allclose(fit.t_test(ones).tvalues[at], expected["sum"], rtol=rtol)
    assert_allclose(fit.f_test(ones).fvalues[at], expected["sum"] ** 2, rtol=rtol)


def with_ones(x):
    return np.column_stack([np.ones(len(x)), x])


def data(rng, has_gaps):
    """Three problems, each with its own `a`."""
    a, y, weights = 3 + normal(rng, (3, M, 2)), 5 + normal(rng, (3, M)), None
    if has_gaps:
        weights = rng.uniform(0.5, 2, (3, M))
        weights[0, 4], y[1, [0, 7, 8]], a[2, 30, 1] = 0, np.nan, np.nan
    return a, y, weights


def of(weights, i):
    return None if weights is None else weights[i]


def autoregression(rho, m=M):
    return rho ** np.abs(np.subtract.outer(np.arange(m), np.arange(m)))


class TestControls:
    @every_kind
    @pytest.mark.parametrize("has_gaps", [False, True])
    def test_they_give_the_whole_model(self, lib, rng, kind, has_gaps):
        (a, y, weights), controls = data(rng, has_gaps), normal(rng, (M, 3))
        given = {"weights": weights, "nan_policy": "omit", "residuals": True, **KINDS[kind]}
        fit = lib.regress(a, y, controls=controls, cov_type=kind, **given)
        for i in range(3):
            more = {"weights": of(weights, i), "kind": kind, **KINDS[kind]}
            assert_as_peer(fit, peer(a[i], y[i], with_ones(controls), **more), i)

    def test_each_problem_may_have_its_own(self, any_lib, rng):
        (a, y, _), controls = data(rng, False), normal(rng, (3, M, 2))
        controls[1, 5, 0] = np.nan
        fit = any_lib.regress(a[0], y, controls=controls, axis=1, nan_policy="omit", residuals=True)
        for i in range(3):
            assert_as_peer(fit, peer(a[0], y[i], with_ones(controls[i])), i)

    @pytest.mark.parametrize("constant_in", ["none", "controls", "both"])
    def test_without_an_intercept(self, lib, rng, constant_in):
        a, y, controls = normal(rng, (M, 2)), 3 + normal(rng, M), normal(rng, (M, 2))
        if constant_in != "none":
            controls[:, 0] = 2 if constant_in == "controls" else 1 - a[:, 0]
        fit = lib.regress(a, y, controls=controls, intercept=False, residuals=True)
        assert_as_peer(fit, peer(a, y, controls))

    def test_dependent_controls_are_no_fault(self, lib, rng):
        a, y, controls = normal(rng, (M, 2)), normal(rng, M), dummies(CLUSTERS, np.arange(M) % 2)
        fit = lib.regress(a, y, controls=controls, residuals=True)
        assert_as_peer(fit, peer(a, y, controls))

    def test_a_ridge_spares_them(self, lib, rng):
        a, y, controls = normal(rng, (M, 2)), normal(rng, M), normal(rng, (M, 3))
        design = np.column_stack([a, with_ones(controls)])
        spread = np.linalg.solve(design.T @ design + np.diag([9, 9, 0, 0, 0, 0]), design.T)
        dof = M - np.trace(design @ spread)
        variance = np.sum((y - design @ spread @ y) ** 2) / dof
        fit = lib.regress(a[None], y, controls=controls, ridge=np.array([9.0, 0]))
        assert_allclose([*fit.coef[0], fit.dof[0]], [*(spread @ y)[:2], dof])
        assert_allclose(fit.cov[0], variance * (spread @ spread.T)[:2, :2])
        assert_allclose(fit.coef[1], np.linalg.lstsq(design, y)[0][:2])

    @pytest.mark.parametrize("count", [1, 12])
    @pytest.mark.parametrize("share", [1e-2, 1e-5, 1e-9])
    def test_a_column_that_they_nearly_explain_keeps_its_digits(self, lib, rng, share, count):
        controls, y = normal(rng, (M, 3)), normal(rng, M)
        a = (controls @ [1, 2, 3] + share * normal(rng, (count, M)))[..., None]
        with mpmath.workdps(60):
            design = mpmath.matrix(np.column_stack([a[0], with_ones(controls)]))
            exact = float(mpmath.qr_solve(design, mpmath.matrix(y))[0][0])
        fit = lib.regress(a, y, controls=controls)
        assert_allclose(fit.coef[0], exact, rtol=1e-13 / share)

    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    @pytest.mark.parametrize("count", [1, 12])
    def test_columns_that_they_explain_are_deficient(self, lib, rng, dtype, count):
        controls, free, y = (
            normal(rng, (M, 3), dtype),
            normal(rng, (2, M), dtype),
            normal(rng, M, dtype),
        )
        inside = controls @ dtype([100, 200, 0.3])
        alone, together = [inside, free[0], 0 * y], [inside + free[1], free[0], free[1]]
        for columns, rank in ((alone, 1), (together, 2)):
            a = np.tile(np.transpose(columns), (count, 1, 1))
            fit = lib.regress(a, y, controls=controls)
            expected = peer(free[:rank].T.astype(float), y.astype(float), with_ones(controls))
            assert (fit.status == Status.RANK_DEFICIENT).all()
            assert (fit.rank[0], fit.dof[0]) == (rank, expected["dof"])
            assert_allclose(fit.stderr[0], [np.nan, expected["stderr"][0], np.nan], rtol=1e-4)
            shared = expected["coef"][-1] / 2 * (rank - 1)
            assert_allclose(fit.coef[0], [shared, expected["coef"][0], shared], atol=1e-4)

    def test_a_y_that_they_explain_shows_no_effect(self, lib, rng):
        controls, a = normal(rng, (M, 3)), normal(rng, (12, M, 1))
        fit = lib.regress(a, 7 + controls @ [1.0, 2, 3], controls=controls)
        assert np.isnan(fit.pvalues).all()
        assert_allclose(fit.r2, 1)

    def test_a_table_with_dates(self, rng):
        days = pd.date_range("2024-01-01", periods=M, freq="h")
        table = pd.DataFrame({"x": normal(rng, M), "day": days, "age": rng.integers(20, 80, M)})
        y = normal(rng, M)
        fit = gpulls.regress(table[["x"]], y, controls=table[["day", "age"]], residuals=True)
        hidden = with_ones(np.column_stack([np.arange(M), table["age"]]))
        assert_as_peer(fit, peer(table[["x"]].to_numpy(), y, hidden), rtol=1e-7)
        assert "intercept" not in fit.summary()
        with pytest.raises(ValueError, match="cannot predict"):
            fit.predict(table[["x"]])


class TestScan:
    @pytest.fixture(autouse=True)
    def _count_careful(self, monkeypatch):
        self.careful, fit = [], designs.fit

        def counted(engine, batch, *rest):
            self.careful.append(batch.matrices)
            return fit(engine, batch, *rest)

        monkeypatch.setattr(designs, "fit", counted)

    @pytest.mark.parametrize("n", [1, 2])
    @pytest.mark.parametrize("gaps", ["none", "masked", "nan", "in y"])
    @pytest.mark.parametrize("is_weighted", [False, True])
    def test_many_columns_against_many_responses(self, backend, rng, n, gaps, is_weighted):
        a, y = rng.integers(0, 3, (9, M, n), dtype=np.int8), 50 + normal(rng, (1, M, 3))
        controls, weights = normal(rng, (M, 3)), rng.uniform(0.5, 2, M) if is_weighted else None
        missing = (rng.random(a.shape) < 0.05) & (gaps != "none")
        plain = np.where(missing, np.nan, a)
        if gaps != "none":
            controls[3, 0], y[0, 5], a = (
                np.nan,
                np.nan,
                np.ma.array(a, mask=missing) if gaps == "masked" else plain,
            )
            y[0, 9, 1] = np.nan if gaps == "in y" else 50
        fit = gpulls.regress(a, y, controls=controls, weights=weights, nan_policy="omit")
        assert not self.careful
        for i, k in (0, 0), (4, 1), (8, 2):
            expected = peer(plain[i], y[0, :, k], with_ones(controls), weights)
            for name in FIELDS:
                found = getattr(fit, name)
                found = found[i, :, k] if found.ndim == 3 else found[i, k]
                assert_allclose(found, expected[name], rtol=1e-9, err_msg=name)

    def test_only_the_odd_columns_take_the_careful_code(self, backend, rng):
        a, y = rng.integers(0, 3, (12, M, 1)).astype(float), normal(rng, M)
        controls = dummies(CLUSTERS)
        a[2], a[5, 0], a[7, CLUSTERS == 3], a[9] = 2, np.inf, np.nan, np.nan
        fit = gpulls.regress(a, y, controls=controls, nan_policy="omit")
        assert sum(self.careful) == 4
        assert_array_equal(
            fit.status[[2, 5, 9]], [Status.RANK_DEFICIENT, Status.NONFINITE, Status.NO_DATA]
        )
        for i in (0, 7):
            assert_as_peer(fit, peer(a[i], y, controls), i, more=())

    def test_no_controls_at_all(self, rng):
        a, y = normal(rng, (9, M, 1)), normal(rng, M)
        fit = gpulls.regress(a, y, controls=np.empty((M, 0)), intercept=False)
        assert_as_peer(fit, peer(a[0], y), 0, more=())

    def test_int8_is_read_in_place(self, rng):
        a = rng.integers(0, 3, (2000, 10_000), dtype=np.int8).T[..., None]
        y, controls = normal(rng, 2000), normal(rng, (2000, 4))
        fit, held = with_work_space(lambda: gpulls.regress(a, y, controls=controls))
        assert held < a.size
        design = np.column_stack([a[-1], with_ones(controls)])
        assert_allclose(fit.coef[-1], np.linalg.lstsq(design, y)[0][0])


class TestAbsorb:
    @every_kind
    @pytest.mark.parametrize("has_gaps", [False, True])
    def test_one_key_gives_the_fit_with_dummies(self, lib, rng, kind, has_gaps):
        (a, y, weights), keys = data(rng, has_gaps), rng.permutation(M) % 6 * 1000
        given = {"weights": weights, "nan_policy": "omit", "residuals": True, **KINDS[kind]}
        fit = lib.regress(a, y, absorb=keys, cov_type=kind, **given)
        for i in range(3):
            more = {"weights": of(weights, i), "kind": kind, **KINDS[kind]}
            assert_as_peer(fit, peer(a[i], y[i], dummies(keys), **more), i)

    @pytest.mark.parametrize("kind", ["nonrobust", "HC1", "HAC", "cluster"])
    @pytest.mark.parametrize(
        "pattern", ["crossed", "in parts", "nested", "three", "three, tied", "chain"]
    )
    def test_several_keys(self, lib, rng, kind, pattern):
        (a, y, weights), controls = data(rng, True), normal(rng, (M, 1))
        first, second, rows = rng.integers(0, 8, M), rng.integers(0, 5, M), np.arange(M)
        keys = {
            "crossed": (first, second),
            "in parts": (first, second % 2 + 2 * (first % 3)),
            "nested": (first // 2, first),
            "three": (first, second, rng.integers(0, 4, M)),
            "three, tied": (first, second, (first + second) % 12, rows % 2, first % 7),
            "chain": (rows // 4, (rows + 1) // 4),
        }[pattern]
        given = {"weights": weights, "nan_policy": "omit", "residuals": True, **KINDS[kind]}
        fit = lib.regress(a, y, absorb=keys, controls=controls, cov_type=kind, **given)
        for i in range(3):
            hidden = np.column_stack([dummies(*keys), controls])
            assert_as_peer(fit, peer(a[i], y[i], hidden, weights[i], kind=kind, **KINDS[kind]), i)

    def test_ages_periods_and_cohorts(self, any_lib, rng):
        """Age is the year less the year of birth, and a person's height never changes."""
        person, year = np.divmod(rng.permutation(300)[:200], 10)
        born, free, y = rng.uniform(1950, 1990, 30), normal(rng, 200), normal(rng, 200)
        a = np.column_stack([2000 + year - born[person], 1.7 + born[person] / 1e4, free])
        fit = any_lib.regress(a, y, absorb=(person, year))
        expected = peer(free[:, None], y, dummies(person, year))
        assert (fit.status, fit.rank, fit.dof) == (Status.RANK_DEFICIENT, 1, expected["dof"])
        assert_allclose(fit.stderr, [np.nan, np.nan, *expected["stderr"]])
        assert_allclose(fit.coef, [0, 0, *expected["coef"]], atol=1e-10)

    def test_a_long_chain_of_levels(self, rng):
        rows = np.arange(1200)
        keys, a, y = (rows // 4, (rows + 1) // 4), normal(rng, (1200, 2)), normal(rng, 1200)
        a[:, 1] = keys[0] + np.sin(keys[1])
        fit = gpulls.regress(a, y, absorb=keys)
        design = np.column_stack([a[:, 0], dummies(*keys)])
        x, _, rank, _ = np.linalg.lstsq(design, y)
        assert (fit.rank, fit.dof) == (1, 1200 - rank)
        assert_allclose(fit.coef[0], x[0], rtol=1e-9)

    def test_effects_that_do_not_converge_fail(self, rng, monkeypatch):
        monkeypatch.setattr(absorbing, "_MOST_STEPS", 2)
        fit = gpulls.regress(
            normal(rng, M), normal(rng, M), absorb=tuple(rng.integers(0, 9, (2, M)))
        )
        assert fit.status == Status.NOT_CONVERGED
        assert np.isnan(fit.coef).all()

    def test_groups_with_text_and_null_keys(self, backend, rng):
        months = rng.permutation(np.repeat([1, 2, 3], [40, 45, 90]))
        table = pd.DataFrame(normal(rng, (175, 3)), columns=["x", "size", "y"])
        table["industry"] = rng.choice(["oil", "gas", "tech", "food", None], 175)
        given = {"absorb": table["industry"], "controls": table["size"], "residuals": True}
        fit = gpulls.regress(table["x"], table["y"], groups=months, **given)
        for i, month in enumerate(fit.groups):
            own = table[months == month]
            hidden = np.column_stack([dummies(own["industry"]), own["size"]])
            expected = peer(
                own[["x"]].to_numpy(),
                own["y"].to_numpy(),
                hidden,
                own["industry"].notna().to_numpy(float),
            )
            assert_as_peer(fit, expected, i, more=())
            assert_allclose(fit.residuals[months == month], expected["residuals"])
        assert fit.to_frame().shape[0] == 3
        assert fit.to_xarray()["residuals"].shape == (175,)
        assert "group 2" in fit.summary(1)

    def test_no_dummy_is_built(self, rng):
        firm, year = np.divmod(np.arange(100_000), 10)
        a, y = normal(rng, (2, 100_000))
        fit, held = with_work_space(lambda: gpulls.regress(a, y, absorb=(firm, year)))
        a, y = (
            x - x.mean(0) - x.mean(1)[:, None] + x.mean()
            for x in (a.reshape(-1, 10), y.reshape(-1, 10))
        )
        assert_allclose([fit.coef[0], fit.dof], [np.sum(a * y) / np.sum(a * a), 100_000 - 10_010])
        assert held < 60 * a.nbytes


class TestNoise:
    @every_kind
    @pytest.mark.parametrize("has_gaps", [False, True])
    def test_a_known_covariance(self, lib, rng, kind, has_gaps):
        (a, y, weights), sigma = data(rng, has_gaps), autoregression(0.7) + np.diag(rng.random(M))
        given = {"weights": weights, "nan_policy": "omit", "residuals": True, **KINDS[kind]}
        fit = lib.regress(a, y, noise=sigma, cov_type=kind, **given)
        for i in range(3):
            expected = peer(with_ones(a[i]), y[i], None, of(weights, i), sigma, kind, **KINDS[kind])
            assert_as_peer(fit, expected, i)

    def test_a_shared_one_is_factored_once(self, rng, monkeypatch):
        a, y, sigma = normal(rng, (3000, M, 1)), normal(rng, M), autoregression(0.5)
        y[3], counts, cholesky = np.nan, [], factoring.cholesky
        monkeypatch.setattr(
            factoring, "cholesky", lambda x, s: counts.append(len(s)) or cholesky(x, s)
        )
        fit = gpulls.regress(a, y, controls=np.arange(M), noise=sigma, nan_policy="omit")
        assert counts == [1]
        assert_as_peer(fit, peer(a[-1], y, with_ones(np.arange(M)), sigma=sigma), -1, more=())

    def test_one_that_is_not_positive_definite_fails_its_problem(self, any_lib, rng):
        (a, y, _), controls = data(rng, False), normal(rng, (M, 2))
        sigma = np.stack([autoregression(0.5), np.ones((M, M)), np.full((M, M), np.nan)])
        fit = any_lib.regress(a, y, noise=sigma, controls=controls, residuals=True)
        assert_array_equal(fit.status, [Status.OK, Status.SINGULAR, Status.NONFINITE])
        assert np.isnan(fit.coef[1:]).all()
        assert np.isnan(fit.residuals[1:]).all()
        assert_as_peer(fit, peer(a[0], y[0], with_ones(controls), sigma=sigma[0]), 0)

    @pytest.mark.parametrize("kind", ["nonrobust", "HC3"])
    @pytest.mark.parametrize("layout", ["shared", "weighted", "own", "gaps"])
    @pytest.mark.parametrize("more", ["intercept", "none", "controls"])
    def test_ar1(self, lib, rng, kind, layout, more):
        a, y, weights = data(rng, layout == "gaps")
        y = (
            y
            + np.nancumsum(y - 5, axis=1) * [[0], [0.3], [1]]
            + [[2], [0], [0]] * (-1) ** np.arange(M)
        )
        if layout in ("shared", "weighted"):
            a, weights = (
                np.broadcast_to(a[0], a.shape),
                np.broadcast_to(rng.uniform(1, 2, M), y.shape) if layout == "weighted" else None,
            )
        controls = normal(rng, (M, 2)) if more == "controls" else None
        given = {
            "intercept": more != "none",
            "controls": controls,
            "weights": weights,
            "cov_type": kind,
        }
        fit = lib.regress(a, y, noise="ar1", nan_policy="omit", **given)
        residuals = lib.regress(
            a, y, noise="ar1", nan_policy="omit", residuals=True, **given
        ).residuals
        for i in range(3):
            model = with_ones(a[i]) if more == "intercept" else a[i], y[i]
            model += None if controls is None else with_ones(controls), of(weights, i)
            e = np.nan_to_num(peer(*model)["residuals"]) * (
                1 if weights is None else weights[i] ** 0.5
            )
            assert_allclose(fit.rho[i], rho := e[1:] @ e[:-1] / (e @ e))
            assert_as_peer(fit, expected := peer(*model, autoregression(rho), kind), i, more=())
            assert_allclose(residuals[i], expected["residuals"], atol=1e-9)

    def test_ar1_in_blank_and_bad_series(self, any_lib, rng):
        a, y = normal(rng, (M, 2)), normal(rng, (5, M))
        y[0], y[1], y[2, 0], y[3] = 0, 1000, np.nan, a @ [1, 2]
        fit = any_lib.regress(a, y, noise="ar1", axis=1)
        assert_array_equal(fit.status, [0, 0, Status.NONFINITE, 0, 0])
        assert_array_equal(fit.rho[:4], [0, 0, np.nan, 0])
        assert np.isnan(fit.pvalues[:3, 1:]).all()

    @pytest.mark.parametrize("is_masked", [False, True])
    def test_ar1_where_only_some_series_have_gaps(self, backend, rng, is_masked):
        a, y = normal(rng, (M, 2)), normal(rng, (6, M)).cumsum(axis=1)
        y[1], y[2, 7], y[4] = np.nan, np.nan, 1e200 * y[4]
        given = {"noise": "ar1", "residuals": True, "nan_policy": "omit"}
        fit = gpulls.regress(a, np.ma.masked_invalid(y) if is_masked else y, axis=1, **given)
        for i in range(6):
            with gpulls.options(backend="portable"):
                alone = gpulls.regress(a, y[i], **given)
            for name in ("status", "n_obs", "rho", "tvalues", "residuals"):
                assert_allclose(getattr(fit, name)[i], getattr(alone, name), rtol=1e-9)

    def test_ar1_for_one_series_under_several_masks(self, rng):
        a, y, mask = normal(rng, M), normal(rng, M), np.eye(3, M, dtype=bool) & (np.arange(M) > 0)
        fit = gpulls.regress(
            a, np.ma.array(np.broadcast_to(y, (3, M)), mask=mask), noise="ar1", axis=1
        )
        alone = gpulls.regress(a, np.ma.array(y, mask=mask[2]), noise="ar1")
        assert_allclose(fit.rho[2], alone.rho)
        assert f"AR(1) noise, rho {alone.rho:.4f}" in fit.summary(2)

    def test_ar1_in_groups(self, backend, rng):
        keys, a, y = rng.integers(0, 3, 150), normal(rng, 150), normal(rng, 150).cumsum()
        fit = gpulls.regress(a, y, noise="ar1", groups=keys)
        for i in range(3):
            sigma = autoregression(fit.rho[i], np.sum(own := keys == i))
            assert_as_peer(fit, peer(with_ones(a[own]), y[own], sigma=sigma), i, more=())

    def test_complex_data(self, lib, rng):
        a, y, controls = (normal(rng, x, complex) for x in ((M, 2), M, (M, 1)))
        y, design = y.cumsum() * 1j ** np.arange(M), np.column_stack([a, with_ones(controls)])
        e = y - design @ np.linalg.lstsq(design, y)[0]
        rho, lag = (
            np.vdot(e[:-1], e[1:]) / np.vdot(e, e),
            np.subtract.outer(np.arange(M), np.arange(M)),
        )
        sigma = np.where(lag >= 0, rho, rho.conj()) ** abs(lag)
        precision = design.conj().T @ np.linalg.inv(sigma)
        for noise in ("ar1", sigma):
            fit = lib.regress(a, y, controls=controls, noise=noise)
            assert_allclose(fit.coef, np.linalg.solve(precision @ design, precision @ y)[:2])
            assert_allclose(fit.cov, fit.variance * np.linalg.inv(precision @ design)[:2, :2])


OPTIONS = {
    "controls": lambda rng: {"controls": normal(rng, (M, 2))},
    "absorb": lambda _: {"absorb": (CLUSTERS, np.arange(M) // 20)},
    "covariance": lambda _: {"noise": autoregression(0.4)},
    "ar1": lambda _: {"noise": "ar1"},
    "plain": lambda _: {},
}


@pytest.mark.parametrize("option", OPTIONS)
class TestEveryOption:
    def test_bad_data_fail_their_own_problem(self, lib, rng, option):
        a, y, weights = normal(rng, (7, M, 2)), normal(rng, (7, M)), np.ones((7, M))
        a[1, 0, 0], y[2, 3], weights[3, 0], weights[4], weights[5, 1] = (
            np.inf,
            np.nan,
            -1,
            0,
            np.nan,
        )
        a[6, 2], y[6, 2], weights[6, 2] = np.nan, np.inf, 0
        given = OPTIONS[option](rng) | {"residuals": True}
        fit, alone = (lib.regress(a[at], y[at], weights=weights[at], **given) for at in (..., 0))
        failures = [Status.NONFINITE] * 2 + [
            Status.NEGATIVE_WEIGHT,
            Status.NO_DATA,
            Status.NONFINITE,
        ]
        assert_array_equal(fit.status, [0, *failures, 0])
        for name in ("coef", "stderr", "r2", "loglike", "residuals"):
            assert np.isnan(getattr(fit, name)[1:6]).all()
            assert_allclose(getattr(fit, name)[0], getattr(alone, name), rtol=1e-9)

    @pytest.mark.parametrize("scale", [1e-170, 1e170])
    def test_any_scale(self, host_backend, rng, option, scale):
        a, y, given = normal(rng, (9, M, 2)), normal(rng, M), OPTIONS[option](rng)
        fit, scaled = (gpulls.regress(a * [x, 1], y * x, **given) for x in (1, scale))
        assert_allclose(scaled.tvalues, fit.tvalues, rtol=1e-9)
        assert_allclose(scaled.r2, fit.r2, rtol=1e-9)
        assert_allclose(scaled.loglike, fit.loglike - M * np.log(scale))

    def test_single_precision(self, lib, rng, option):
        a, y, given = (
            normal(rng, (9, M, 2), "f4"),
            1000 + normal(rng, M, "f4"),
            OPTIONS[option](rng),
        )
        fit, wide = (lib.regress(a.astype(x), y.astype(x), residuals=True, **given) for x in "fd")
        for name in ("coef", "stderr", "r2", "residuals", "cov"):
            assert getattr(fit, name).dtype == "f4"
            assert_allclose(getattr(fit, name), getattr(wide, name), rtol=1e-5, atol=1e-7)

    def test_cubes_and_blocks(self, rng, option):
        a, y, given = normal(rng, (M, 2)), normal(rng, (3, M, 4)), OPTIONS[option](rng)
        expected = gpulls.regress(a, y, axis=1, residuals=True, **given)
        if option == "controls":
            given = {"controls": xr.DataArray(given["controls"].T, dims=["kind", "time"])}
        a = xr.DataArray(a, dims=["time", "term"])
        cube = xr.DataArray(y, {"time": 10 * np.arange(M)}, ["x", "time", "y"])
        for own in (cube, cube.chunk({"x": 1, "time": 20})):
            fit = gpulls.regress(a, own, dim="time", residuals=True, **given)
            fit = pickle.loads(pickle.dumps(fit.compute()))
            xr.testing.assert_allclose(fit.residuals, cube.copy(data=expected.residuals))
            assert_allclose(fit.log_pvalues, expected.log_pvalues)
            assert fit.to_frame().shape[0] == 12

    @pytest.mark.parametrize("shape", [(0, M), (3, 0)])
    def test_nothing_to_fit(self, lib, rng, option, shape):
        given = OPTIONS[option](rng)
        for name, x in given.items() if not shape[1] else ():
            given[name] = (
                x
                if isinstance(x, str)
                else x[0][:0]
                if name == "absorb"
                else x[:0, : 2 * (name != "noise")]
            )
        fit = lib.regress(np.ones((*shape, 2)), np.ones(shape), residuals=True, **given)
        assert fit.residuals.shape == shape
        assert_array_equal(fit.status, [Status.NO_DATA] * shape[0])

    def test_too_few_rows(self, lib, rng, option):
        a, y, given = normal(rng, (M, 2)), normal(rng, (M, 3)), OPTIONS[option](rng)
        y[:10, 0], y[:11, 1] = np.nan, np.nan
        given |= {"nan_policy": "omit", "residuals": True}
        fit, whole = lib.regress(a, y, min_obs=50, **given), lib.regress(a, y, **given)
        assert_array_equal([fit.status, fit.n_obs], [[0, Status.NO_DATA, 0], [50, 49, 60]])
        for name in ("coef", "stderr", "pvalues", "r2", "residuals"):
            assert_array_equal(getattr(fit, name), getattr(whole, name) * [1, np.nan, 1])


def test_too_few_rows_in_a_group(backend, rng):
    keys = np.repeat([0, 1, 2], [5, 9, 4])
    fit = gpulls.regress(normal(rng, 18), normal(rng, 18), groups=keys, min_obs=5)
    assert_array_equal(fit.status, [0, 0, Status.NO_DATA])
    assert_array_equal(np.isnan(fit.coef[:, 0]), [False, False, True])


def test_fields_that_were_not_asked_for_say_how_to_ask():
    fit = gpulls.regress([0, 1, 2], [1, 2, 4])
    for name, argument in ("residuals", "residuals=True"), ("rho", 'noise="ar1"'):
        with pytest.raises(AttributeError, match=argument):
            getattr(fit, name)


def test_categories_as_controls_get_a_warning(rng):
    with pytest.warns(gpulls.LabelWarning, match="controls holds categories"):
        gpulls.regress(
            normal(rng, M), normal(rng, M), controls=pd.Series(CLUSTERS, dtype="category")
        )


def test_nan_in_the_controls_is_named(rng):
    controls = normal(rng, (M, 2))
    controls[4, 1] = np.nan
    with pytest.raises(ValueError, match="controls holds NaN"):
        gpulls.regress(normal(rng, M), normal(rng, M), controls=controls, nan_policy="raise")
