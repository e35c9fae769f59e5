"""Designs that are ordinary but not plain: each is right, and none needs the careful code."""

import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import gpulls
from gpulls import Status
from gpulls._dispatch import memory
from gpulls._fits.regression import fused, robust, routes

from helpers import normal, with_work_space

FIELDS = [
    "coef",
    "stderr",
    "tvalues",
    "r2",
    "r2_adj",
    "variance",
    "loglike",
    "dof",
    "rank",
    "n_obs",
    "status",
    "cov",
]


@pytest.fixture
def by_kernel(backend, monkeypatch):
    """`regress`, which fails if the kernel leaves any problem."""
    if backend == "portable":
        return gpulls.regress

    def call(*arguments, **keywords):
        with monkeypatch.context() as patch:
            for module in (fused, routes):
                patch.setattr(module, "infer", None)
            patch.setattr(robust.Errors, "middle", None)
            return gpulls.regress(*arguments, **keywords)

    return call


def portable(*arguments, **keywords):
    with gpulls.options(backend="portable", device="cpu"):
        return gpulls.regress(*arguments, **keywords)


def assert_same(fit, expected, fields=FIELDS, rtol=1e-8):
    for name in fields:
        assert_allclose(
            getattr(fit, name), getattr(expected, name), rtol=rtol, atol=1e-11, err_msg=name
        )


class TestDependentColumns:
    @pytest.mark.parametrize("dtype", [float, complex])
    @pytest.mark.parametrize("intercept", [True, False])
    def test_all_the_dummies_with_levels_that_gaps_empty(self, by_kernel, rng, dtype, intercept):
        first, second = np.arange(36) % 4, np.arange(36) // 12
        a = np.column_stack([np.eye(4)[first], 300 * normal(rng, 36, dtype), np.eye(3)[second]])
        y, weights = normal(rng, (11, 36), dtype), rng.uniform(0.5, 2, (11, 36))
        y[1, first == 0], y[2, first == 3], y[3, (second == 1) | (first == 2)] = (
            np.nan,
            np.nan,
            np.nan,
        )
        given = {"weights": weights, "nan_policy": "omit", "axis": 1, "intercept": intercept}
        fit, expected = by_kernel(a, y, **given), portable(a, y, **given)
        assert_same(fit, expected)
        design = np.column_stack([np.ones(36), a]) if intercept else a
        for i in range(4):
            root = np.sqrt(weights[i]) * ~np.isnan(y[i])
            x, _, rank, _ = np.linalg.lstsq(design * root[:, None], np.nan_to_num(y[i]) * root)
            assert (fit.rank[i], fit.status[i]) == (rank, Status.RANK_DEFICIENT)
            assert_allclose(fit.coef[i], x, atol=1e-11)
        c = [{"x0": 1, "x1": -1}, {"x1": 1, "x2": -1}, {"x0": 1}, {"x5": 1, "x6": -1, "x4": 2}]
        assert_same(fit.t_test(c), expected.t_test(c), ["effect", "stderr"])
        assert_array_equal(np.isnan(fit.t_test(c).stderr[1]), [True, False, True, False])

    def test_a_level_that_is_empty_in_a_full_design(self, by_kernel, rng):
        levels, y = np.arange(30) % 5, normal(rng, (6, 30))
        y[np.arange(6)[:, None] == levels] = np.nan
        given = {"nan_policy": "omit", "axis": 1, "cov_type": "HC1"}
        fit = by_kernel(a := np.eye(5)[levels][:, 1:], y, **given)
        assert_same(fit, portable(a, y, **given))
        assert_array_equal(fit.rank, [4] * 5 + [5])

    @pytest.mark.parametrize("share", [1e-17, 1e-13, 1e-10, 1e-6])
    @pytest.mark.parametrize("scale", [1, 1e-9, 1e7])
    def test_any_near_dependence_has_the_answer_of_the_svd(self, rng, share, scale):
        a, y = normal(rng, (9, 30, 4)), normal(rng, (9, 30))
        a[..., 2] = scale * (a[..., 0] - 1e-3 * a[..., 1] + share * a[..., 2])
        fit, expected = gpulls.regress(a, y), portable(a, y)
        assert_array_equal(fit.rank, expected.rank)
        assert_array_equal(np.isnan(fit.stderr), np.isnan(expected.stderr))
        assert_allclose(fit.rss, expected.rss, rtol=1e-12 if share < 1e-15 else 1e-14 / share)
        if share < 1e-15:
            assert_allclose(fit.coef, expected.coef, rtol=1e-8)


class TestOnTheKernel:
    @pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
    @pytest.mark.parametrize("intercept", [True, False])
    def test_a_ridge(self, by_kernel, rng, dtype, intercept):
        a, y = 1 + normal(rng, (5, 24, 4), dtype), normal(rng, (5, 24, 3), dtype)
        ridge = np.array([[0], [0.1], [1], [30], [1e6]])
        a[1:, :, 3] = a[1:, :, 0]
        fit, rtol = (
            by_kernel(a, y, ridge=ridge, intercept=intercept),
            2e-3 if dtype is np.float32 else 1e-8,
        )
        assert_same(
            fit,
            portable(a, y, ridge=ridge, intercept=intercept),
            ["stderr", "rss", "dof", "loglike"],
            rtol,
        )
        design = np.column_stack([np.ones(24)] * intercept + [a[2]])
        spread = np.linalg.solve(
            design.conj().T @ design + np.diag([0] * intercept + [1] * 4), design.conj().T
        )
        assert_allclose(fit.coef[2], spread @ y[2], rtol=rtol)
        assert_allclose(fit.cov[2, 0], fit.variance[2, 0] * spread @ spread.conj().T, rtol=rtol)

    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    @pytest.mark.parametrize("m", [4, 30])
    def test_a_ridge_gives_a_constant_column_no_effect(self, lib, rng, m, dtype):
        a, y = normal(rng, (9, m, 5), dtype), normal(rng, (9, m), dtype)
        a[..., 2] = 0.3
        fit = lib.regress(a, y, ridge=1, weights=rng.uniform(1, 2, m))
        assert (fit.coef[:, 3] == 0).all()
        assert_array_equal(np.isnan(fit.pvalues), np.tile(np.arange(6) == 3, (9, 1)))

    @pytest.mark.parametrize("value", [3.0, 1e9 + 0.1])
    @pytest.mark.parametrize(
        "fit",
        [
            lambda *data: gpulls.regress(*data, ridge=1, cov_type="HC3"),
            lambda *data: gpulls.regress(*data, ridge=1, groups=np.arange(90) % 3),
            lambda *data: gpulls.rolling_regress(*data, 30, ridge=1),
            lambda *data: gpulls.rolling_regress(*data, None, ridge=1, halflife=9, min_obs=9),
        ],
        ids=["robust", "groups", "windows", "decay"],
    )
    def test_a_constant_column_under_a_ridge_changes_nothing_else(self, backend, rng, fit, value):
        a, y = normal(rng, (90, 2)), normal(rng, 90)
        found, expected = fit(np.column_stack([a, np.full(90, value)]), y), fit(a, y)
        assert_allclose(found.coef[..., :3], expected.coef)
        assert_allclose(found.stderr[..., :3], expected.stderr)
        assert_allclose(found.dof, expected.dof)
        assert np.isnan(found.pvalues[..., 3]).all()

    def test_exact_fits(self, by_kernel, rng):
        a = rng.integers(-9, 9, (7, 12, 3)).astype(float)
        x = np.array(
            [[2, 1, 0, -3], [0, 0, 0.1, 0], [1e9, 0, 0, 0], [1e6, 1, 0, 0]] + [[1, 2, 3, 4]] * 3
        )
        y, weights = x[:, :1] + (a @ x[:, 1:, None])[..., 0], np.ones((7, 12))
        y[5], weights[6, 4:] = y[5] + normal(rng, 12), 0
        fit = by_kernel(a, y, weights=weights)
        assert_allclose(fit.coef[[0, 1, 2, 3, 4, 6]], x[[0, 1, 2, 3, 4, 6]], rtol=1e-14, atol=1e-13)
        assert_array_equal(np.isnan(fit.pvalues[:5]), x[:5] == 0)
        assert_allclose(fit.r2[[0, 1, 2, 3, 4, 6]], [1, 1, np.nan, 1, 1, 1])
        assert (fit.rss[6], fit.dof[6]) == (0, 0)
        assert np.isnan(fit.stderr[6]).all()
        assert_allclose(fit.stderr[5], portable(a[5], y[5]).stderr)

    @pytest.mark.parametrize("more", ["nothing", "ridge", "a constant"])
    def test_seconds_since_1970(self, by_kernel, rng, more):
        near, y = normal(rng, (9, 30, 3)), normal(rng, (9, 30))
        near[..., 1], origin = (
            np.arange(30),
            np.array([0, 1.7e9, 0]) * (np.arange(9) % 3 > 0)[:, None],
        )
        if more != "nothing":
            near[..., 2] = 3
        given = {"ridge": 1} if more == "ridge" else {}
        fit, expected = (
            by_kernel(a := near + origin[:, None], y, **given),
            portable(near, y, **given),
        )
        assert_same(fit, expected, ["r2", "dof", "rank"], rtol=1e-12)
        assert_allclose(fit.coef[:, 1:3], expected.coef[:, 1:3], rtol=1e-11)
        assert_allclose(fit.predict_interval(a), expected.predict_interval(near), atol=1e-6)
        assert_same(fit, portable(a, y, **given), rtol=1e-7)

    def test_a_column_of_times(self, by_kernel, rng):
        table = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=40), "x": normal(rng, 40)})
        y = normal(rng, (40, 9))
        for ridge in (None, 2):
            fit = by_kernel(table, y, ridge=ridge)
            assert_same(fit, portable(table, y, ridge=ridge))
        days = np.column_stack([18262 + np.arange(40), table["x"]])
        assert_same(fit, portable(days, y, ridge=2))
        assert_allclose(fit.predict(table), portable(days, y, ridge=2).predict(days))

    @pytest.mark.parametrize("dtype", [float, complex])
    @pytest.mark.parametrize(
        "errors",
        [
            *({"cov_type": f"HC{i}"} for i in range(4)),
            *({"cov_type": "HAC", "maxlags": x} for x in (None, 0, 1, 32)),
            *(
                {"cov_type": "cluster", "clusters": x}
                for x in (
                    np.arange(110) // 7,
                    np.arange(110) % 11,
                    (np.arange(110) % 11, np.arange(110) // 7),
                )
            ),
        ],
        ids=lambda x: x["cov_type"],
    )
    def test_robust_errors(self, by_kernel, rng, errors, dtype):
        a, y = normal(rng, (9, 110, 3), dtype), normal(rng, (9, 110), dtype)
        y[rng.random(y.shape) < np.linspace(0, 0.8, 9)[:, None]] = np.nan
        given = errors | {"nan_policy": "omit", "weights": rng.uniform(0.5, 2, 110)}
        assert_same(by_kernel(a, y, **given), portable(a, y, **given))

    @pytest.mark.parametrize("errors", [{"cov_type": "HC3"}, {"cov_type": "HAC", "maxlags": 4}])
    @pytest.mark.parametrize("dtype", [float, complex])
    def test_robust_errors_of_a_shared_design(self, backend, rng, errors, dtype):
        a, y, weights = (
            normal(rng, (50, 3), dtype),
            normal(rng, (300, 50), dtype),
            rng.uniform(1, 2, 50),
        )
        a[25:, 0], weights[[3, 4]], y[:, 3], y[7, 0], y[8] = 0, 0, np.nan, np.inf, 0
        y[9] = np.r_[1e-7 * y[9, :25], y[9, 25:]]
        given = errors | {"weights": weights, "axis": 1, "intercept": False}
        a[:25, 1:] = 0
        fit, expected = gpulls.regress(a, y, **given), portable(a, y[:20], **given)
        assert_allclose(fit.stderr[:20], expected.stderr, rtol=1e-7)
        assert_allclose(fit.cov[10:20], expected.cov[10:], atol=1e-12)


@pytest.mark.parametrize("rest", [0, 1e-6])
def test_a_row_that_is_nearly_alone_leaves_the_kernel(backend, rng, rest):
    a, y = normal(rng, (9, 30, 3)), normal(rng, (9, 30))
    a[4, 1:, 0] *= np.sqrt(rest)
    assert_same(gpulls.regress(a, y, cov_type="HC3"), portable(a, y, cov_type="HC3"), rtol=1e-6)


def test_chunks_that_take_different_routes_agree_on_the_root(rng, monkeypatch):
    monkeypatch.setattr(memory, "PORTABLE_HOST_BYTES", 1 << 14)
    a, y = np.eye(3)[np.arange(30) % 3], normal(rng, (30, 400))
    y[:, 200:] *= 1e200
    fit, c = gpulls.regress(a, y, cov_type="HC0"), {"x0": 1, "x1": -1}
    assert_allclose(fit.t_test(c).stderr, portable(a, y, cov_type="HC0").t_test(c).stderr)


class TestWideRidge:
    @pytest.mark.parametrize("decay", [0, 0.7])
    @pytest.mark.parametrize("ridge", [1e-9, 1, 1e8])
    def test_it_has_the_statistics_of_exact_arithmetic(self, backend, rng, ridge, decay):
        a = 5 + (normal(rng, (9, 9)) * 10 ** (-decay * np.arange(9))) @ normal(rng, (9, 12))
        y, weights = normal(rng, (9, 2)), rng.uniform(1e3, 2e3, 9)
        y[2], weights[5] = np.nan, 0
        fit = gpulls.regress(a, y, ridge=ridge, weights=weights, nan_policy="omit")
        rows = [0, 1, 3, 4, 6, 7, 8]
        with mpmath.workdps(80):
            root = mpmath.diag([mpmath.sqrt(x) for x in weights[rows]])
            design, target = (
                root * mpmath.matrix(np.column_stack([np.ones(7), a[rows]])),
                root * mpmath.matrix(y[rows, 1]),
            )
            spread = (design.T * design + mpmath.diag([0] + [ridge] * 12)) ** -1 * design.T
            dof = 7 - sum((design * spread)[i, i] for i in range(7))
            rss = mpmath.norm(target - design * spread * target) ** 2
            coef, cov = (
                np.array(x.tolist(), float)
                for x in (spread * target, spread * spread.T * rss / dof)
            )
        assert_allclose(fit.coef[:, 1], coef[:, 0], rtol=1e-7)
        assert_allclose(
            [fit.dof[1], fit.rss[1], fit.n_obs[1], fit.rank[1]],
            [float(dof), float(rss), 7, 13],
            rtol=1e-7,
        )
        assert_allclose(fit.cov[1], cov, rtol=1e-6)
        assert_allclose(fit.t_test(np.ones(13)).stderr[1], np.sqrt(cov.sum()), rtol=1e-6)

    @pytest.mark.parametrize("dtype", [np.float32, np.complex128])
    def test_a_batch_with_bad_and_blank_data(self, backend, rng, dtype):
        a, y, weights = normal(rng, (8, 6, 9), dtype), normal(rng, (8, 6), dtype), np.ones((8, 6))
        a[1, 0, 0], y[2, 0], weights[3], weights[4, 0], y[5], y[6] = np.inf, np.nan, 0, -1, 0, 0.3
        fit = gpulls.regress(a, y, ridge=2, weights=weights)
        expected = gpulls.regress(a, y, ridge=np.r_[[2] * 7, 0], weights=weights)
        for name in ("coef", "pvalues", "r2", "dof", "status", "rank", "n_obs"):
            assert_allclose(
                getattr(fit, name)[:7], getattr(expected, name)[:7], atol=1e-5, err_msg=name
            )

    @pytest.mark.parametrize("kind", ["no intercept", "centred", "dates"])
    def test_other_models(self, backend, rng, kind):
        a, y, given = (
            pd.DataFrame(normal(rng, (7, 10))),
            3 + normal(rng, (7, 2)),
            {"intercept": kind == "dates"},
        )
        a = a - a.mean() * (kind == "centred")
        if kind == "dates":
            a[0] = pd.date_range("2024", periods=7)
        fit = gpulls.regress(a, y, ridge=2, **given)
        assert_same(fit, expected := portable(a, y, ridge=2, rcond=1e-15, **given))
        assert_allclose(fit.predict(a), expected.predict(a))

    def test_many_targets_share_the_work(self, rng):
        a, y = normal(rng, (200, 2000)), normal(rng, (200, 500))
        fit, held = with_work_space(lambda: gpulls.regress(a, y, ridge=1))
        assert_allclose(fit.coef[1:], Ridge(1).fit(a, y).coef_.T, atol=1e-12)
        assert held < 20 * fit.coef.nbytes

    def test_groups_and_blocks_of_different_lengths(self, rng):
        keys, a, y = np.repeat([0, 1, 2], [4, 6, 30]), normal(rng, (40, 8)), normal(rng, 40)
        with gpulls.options(backend="portable"):
            fit = gpulls.regress(a, y, ridge=1, groups=keys)
        for i in range(3):
            assert_allclose(fit.cov[i], gpulls.regress(a[keys == i], y[keys == i], ridge=1).cov)


class TestLogarithms:
    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_they_are_right_where_p_underflows(self, lib, rng, dtype):
        a = normal(rng, (3000, 2), dtype)
        fit = lib.regress(a, a @ dtype([3, 0.5]) + normal(rng, 3000, dtype))
        with mpmath.workdps(30):

            def exact(f, q):
                return float(
                    mpmath.log(
                        mpmath.betainc(2997 / 2, q / 2, 0, 2997 / (2997 + q * f), regularized=True)
                    )
                )

            expected = [exact(float(t) ** 2, 1) for t in fit.tvalues]
            assert (fit.pvalues[1], fit.log_pvalues.dtype) == (0, dtype)
            assert_allclose(fit.log_pvalues, expected, rtol=1e-6)
            assert_allclose(fit.t_test(np.eye(3)).log_pvalues, expected, rtol=1e-5)
            for q in (1, 2, 3):
                test = fit.f_test(np.eye(3)[-q:])
                assert_allclose(test.log_pvalues, exact(float(test.fvalues), q), rtol=1e-6)

    def test_those_of_a_glm_are_normal(self, rng):
        fit = gpulls.glm(a := normal(rng, 500), rng.poisson(np.exp(5 + a)), family="poisson")
        assert_allclose(fit.log_pvalues, np.log(2) + scipy.stats.norm.logsf(fit.tvalues), rtol=1e-8)


def test_contrasts_by_name(rng):
    fit = gpulls.regress(pd.DataFrame(normal(rng, (20, 3)), columns=[*"uvw"]), normal(rng, (20, 2)))
    assert_array_equal(fit.t_test({"w": -1, "u": 1}).tvalues, fit.t_test([0, 1, 0, -1]).tvalues)
    both = fit.f_test([{"intercept": 1}, {"v": 2}], [0, 1])
    assert_array_equal(both.fvalues, fit.f_test([[1, 0, 0, 0], [0, 0, 2, 0]], [0, 1]).fvalues)
    with pytest.raises(ValueError, match=r"c names \['z'\]"):
        fit.t_test({"u": 1, "z": 1})
