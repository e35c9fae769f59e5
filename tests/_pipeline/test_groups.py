"""`groups=`: each group gets what it would get alone."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._intake.grouping import codes, sorting

from calls import assert_same
from helpers import eps, lapack, normal, with_work_space

GRUNFELD = sm.datasets.grunfeld.load_pandas().data
FUNCTIONS = [abs, lambda t: (t - 2) ** 2]


@pytest.fixture(params=["sorted", "in runs", "shuffled"])
def keys(request, rng):
    sizes = np.r_[1, 2, 3, 3, 7, 9, 40, 700, 21_000, rng.integers(4, 30, 8)]
    labels = 5 * np.arange(len(sizes)) - 20
    keys = np.repeat(labels if request.param == "sorted" else rng.permutation(labels), sizes)
    return rng.permutation(keys) if request.param == "shuffled" else keys


def test_right_value(any_lib):
    fit = any_lib.regress([[0], [0], [1], [1], [2], [5]], [1, 2, 2, 1, 4, 9], groups=list("bababc"))
    assert fit.target.groups.tolist() == ["a", "b", "c"]
    assert_allclose(fit.coef[:2], [[2, -1], [5 / 6, 3 / 2]])
    assert fit.status.tolist() == [Status.OK, Status.OK, Status.RANK_DEFICIENT]


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("order", ["C", "F"])
def test_lstsq_against_lapack(lib, rng, keys, extras, order):
    a, b = (
        np.asarray(rng.standard_normal((len(keys), 3)), order=order),
        rng.standard_normal(len(keys)),
    )
    weights, ridge, more = np.ones(len(keys)), np.zeros(17), {}
    if extras:
        b[rng.random(len(b)) < 0.01] = np.nan
        weights, ridge = rng.uniform(1, 2, len(b)), rng.uniform(0, 1, 17)
        more = {"weights": weights, "ridge": ridge, "nan_policy": "omit"}
    fit = lib.lstsq(a, b, groups=keys, **more)
    for i, key in enumerate(np.unique(keys)):
        rows = (keys == key) & ~np.isnan(b)
        x, rss, rank = lapack(a[rows], b[rows], weights[rows], ridge[i])
        assert_allclose(np.r_[fit.x[i], fit.rss[i]], np.r_[x, rss], atol=1e-10)
        assert (fit.rank[i], fit.n_obs[i], fit.status[i]) == (rank, rows.sum(), Status.OK)


def test_the_other_fits_against_their_peers(lib, rng, keys):
    t, y = rng.uniform(0, 5, len(keys)), rng.standard_normal(len(keys))
    a = np.c_[t, (t - 2) ** 2]
    line, sums = lib.polyfit(t, y, 1, groups=keys), lib.basisfit(FUNCTIONS, t, y, groups=keys)
    positive = lib.nnls(a, y, groups=keys)
    fitted = line.predict(t, groups=keys), sums.predict(t, groups=keys)
    for i, key in enumerate(np.unique(keys)):
        if (rows := keys == key).sum() > 1:
            assert_allclose(line.coef[i], np.polyfit(t[rows], y[rows], 1)[::-1])
            assert_allclose(sums.coef[i], lapack(a[rows], y[rows])[0])
            assert_allclose(positive.x[i], scipy.optimize.nnls(a[rows], y[rows])[0], atol=1e-12)
            assert_allclose(fitted[0][rows], np.polyval(line.coef[i, ::-1], t[rows]), atol=1e-10)
            assert_allclose(fitted[1][rows], a[rows] @ sums.coef[i], atol=1e-10)


def test_a_panel_against_statsmodels():
    panel = GRUNFELD.sample(frac=0.9, random_state=1)
    fit = gpulls.regress(panel[["value", "capital"]], panel["invest"], groups=panel["firm"])
    frame, limits = fit.to_frame(), fit.predict_interval(panel, groups=panel["firm"])
    assert frame.index.tolist() == fit.groups.tolist() == sorted(set(panel["firm"]))
    for firm, rows in panel.groupby("firm"):
        peer = sm.OLS(rows["invest"], sm.add_constant(rows[["value", "capital"]])).fit()
        found = frame.loc[firm, ["coef_intercept", "stderr_value", "pvalues_capital", "r2"]]
        assert_allclose(
            found, [peer.params["const"], peer.bse["value"], peer.pvalues["capital"], peer.rsquared]
        )
        assert_allclose(limits[panel["firm"] == firm], peer.get_prediction().conf_int(obs=True))
    assert fit.summary(1).startswith("Regression of invest at (1,), group Atlantic Refining: OK")


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_many_series_for_each_group(any_lib, rng, axis):
    keys, a, y = (
        rng.integers(0, 3, 40),
        rng.standard_normal((40, 2)),
        rng.standard_normal((40, 4, 5)),
    )
    y[np.flatnonzero(keys == 1)[0], 2, 3] = np.nan
    more = {
        "axis": axis,
        "nan_policy": "omit",
        "weights": np.moveaxis(np.abs(np.nan_to_num(y)), 0, axis),
    }
    fit = any_lib.regress(a, y := np.moveaxis(y, 0, axis), groups=keys, **more)
    fitted = fit.predict(a, groups=keys)
    for key in range(3):
        rows = np.flatnonzero(keys == key)
        alone = gpulls.regress(
            a[rows], y.take(rows, axis), **more | {"weights": more["weights"].take(rows, axis)}
        )
        assert_allclose(fit.coef[key], alone.coef)
        assert_allclose(fit.cov[key], alone.cov)
        assert_allclose(fitted.take(rows, axis), alone.predict(a[rows]))


def test_times_and_masks(rng):
    keys, y = rng.integers(0, 4, 60), np.ma.masked_greater(rng.standard_normal(60), 1)
    t = np.datetime64("2024-05-01", "ns") + np.arange(60) * np.timedelta64(1, "us")
    for fit in (gpulls.regress(t, y, groups=keys), gpulls.polyfit(t, y, 1, groups=keys)):
        fitted = fit.predict(t, groups=keys)
        for key in range(4):
            rows = np.flatnonzero((keys == key) & ~y.mask)
            assert_allclose(fitted[rows], np.polyval(np.polyfit(rows, y.data[rows], 1), rows))


@pytest.mark.parametrize("keys", [[], [None, None]])
def test_no_groups(lib, keys):
    a, y = np.ones((len(keys), 2)), np.ones(len(keys))
    fits = lib.regress(a, y, groups=keys, cov_type="HC1"), lib.polyfit(y, y, 2, groups=keys)
    assert [fit.coef.shape for fit in fits] == [(0, 3), (0, 3)]
    assert lib.lstsq(a, y, groups=keys).x.shape == lib.nnls(a, y, groups=keys).x.shape == (0, 2)
    assert len(fits[0].target.to_frame()) == 0
    assert lib.rolling_regress(a, y, 2, groups=keys).status.tolist() == [Status.NO_DATA] * len(keys)


def test_padding_is_absent_whatever_it_holds(lib):
    keys, y = np.repeat([0, 1, 2], [3, 5, 4]), np.arange(12.0)
    y[3] = np.nan
    fit = lib.regress(np.arange(12.0) ** 2, y, groups=keys)
    assert (fit.status.tolist(), fit.n_obs.tolist()) == ([0, 2, 0], [3, 5, 4])
    with pytest.raises(np.linalg.LinAlgError, match="1 NONFINITE at 'b'"):
        gpulls.regress(y, y, groups=np.array(list("abc"))[keys]).check()


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_large_group_among_small_ones_costs_no_padding(rng, is_shuffled):
    keys = np.r_[np.zeros(1_000_000, int), np.repeat(1 + np.arange(100_000), 5)]
    keys = rng.permutation(keys) if is_shuffled else keys
    t, counts = rng.standard_normal(len(keys)), []
    with gpulls.options(threads=3, progress=lambda *counted: counts.append(counted)):
        fit, held = with_work_space(lambda: gpulls.polyfit(t, keys * t, 1, groups=keys))
    assert_allclose(fit.coef[:, 1], np.arange(100_001), atol=1e-6)
    assert held < 8 * t.nbytes
    assert counts[-1] == (100_001, 100_001)


def test_lazy_observations(rng):
    keys, a, y = rng.integers(0, 3, 30), rng.standard_normal((30, 2)), rng.standard_normal((30, 6))
    lazy = gpulls.regress(a, da.from_array(y, (10, 3)), groups=keys, cov_type="HC1")
    fit = gpulls.regress(a, y, groups=keys, cov_type="HC1")
    assert isinstance(lazy.coef, da.Array)
    assert_same((lazy, lazy.predict(a, groups=keys)), (fit, fit.predict(a, groups=keys)))
    assert_array_equal(lazy.compute().groups, [0, 1, 2])


@pytest.mark.parametrize("name", ["rolling_lstsq", "rolling_regress"])
def test_windows_stay_within_a_group(lib, rng, name):
    keys = np.ma.masked_equal(rng.choice(5, 300, p=[0.6, 0.25, 0.1, 0.01, 0.04]), 4)
    a, y, ridge = rng.standard_normal((300, 2)), rng.standard_normal((3, 300)), rng.random((1, 300))
    more = {"axis": 1, "halflife": 20, "min_obs": 5}
    fit = getattr(lib, name)(a, y, 50, groups=keys, ridge=ridge, **more).check()
    field = "x" if name == "rolling_lstsq" else "stderr"
    for key in range(4):
        rows = (keys == key).filled(False)
        alone = getattr(gpulls, name)(a[rows], y[:, rows], 50, ridge=ridge[:, rows], **more)
        for each in (field, "rss", "n_obs", "status"):
            assert_allclose(getattr(fit, each)[:, rows], getattr(alone, each))
    assert (fit.status[:, keys.mask] == Status.NO_DATA).all()
    assert np.isnan(getattr(fit, field)[:, keys.mask]).all()
    y[0, np.flatnonzero(keys == 0)[4]] = np.nan
    with pytest.raises(np.linalg.LinAlgError, match="NO_DATA"):
        getattr(gpulls, name)(a, y, 50, groups=keys, nan_policy="omit", **more).check()


def test_keys_in_another_order_than_the_rows_warn():
    with pytest.warns(gpulls.LabelWarning, match="groups"):
        gpulls.regress(GRUNFELD["value"], GRUNFELD["invest"], groups=GRUNFELD["firm"][::-1])


def test_keys_too_large_for_int64_stay_apart():
    fit = gpulls.lstsq(np.ones((3, 1)), [1.0, 2, 3], groups=[2**63, 2**63 + 1, 1])
    assert dict(zip(fit.groups.tolist(), fit.x[:, 0], strict=True)) == {
        1: 3,
        2**63: 1,
        2**63 + 1: 2,
    }


def test_lazy_groups_take_clusters_and_keep_their_keys(rng):
    x, y = rng.normal(size=(2, 40))
    given = {
        "groups": np.repeat(["x", "y"], 20),
        "cov_type": "cluster",
        "clusters": np.arange(40) % 7,
    }
    (fit,) = dask.compute(gpulls.regress(x, da.from_array(y, 15), **given))
    assert fit.to_frame().index.tolist() == ["x", "y"]
    alone = gpulls.regress(x[20:], y[20:], cov_type="cluster", clusters=given["clusters"][20:])
    assert_allclose(fit.stderr[1], alone.stderr)


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i4"])
def test_a_table_is_read_where_it_lies(rng, is_shuffled, dtype):
    keys = np.repeat(np.arange(301), np.r_[500_000, rng.integers(20, 3000, 300)])
    keys = rng.permutation(keys) if is_shuffled else keys
    a = rng.integers(-99, 99, (len(keys), 6)).astype(dtype)
    y = a @ np.arange(6).astype(dtype) + rng.integers(-1, 2, len(keys)).astype(dtype)

    def line(a, y, **keys):
        return gpulls.polyfit(a[:, 1], y, 1, **keys)

    for function in (gpulls.lstsq, gpulls.regress, *[line] * (dtype == "f8")):
        fit, held = with_work_space(lambda: function(a, y, groups=keys))  # noqa: B023
        assert held < (8 if is_shuffled else 4) * len(keys)
        assert_allclose(fit.rss[0], function(a[keys == 0] * 1.0, y[keys == 0] * 1.0).rss, rtol=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("more", [{}, {"ridge": 0.5}, {"intercept": False}])
def test_groups_that_a_kernel_leaves_lie_among_the_rest(lib, rng, dtype, more):
    keys = rng.permutation(np.repeat(np.arange(9), 20))
    a, y, weights = normal(rng, (180, 2), dtype), normal(rng, (180, 3), dtype), np.ones(180)
    a[keys == 1, 1], weights[keys == 2], weights[keys == 3] = 0, 0, -1
    y[keys == 4, 0], weights[keys == 5] = np.nan, 1e-30 if dtype == "f4" else 1e-200
    fit = lib.regress(a, y, groups=keys, weights=weights, **more)
    for key in range(9):
        with gpulls.options(backend="portable"):
            alone = gpulls.regress(
                a[keys == key], y[keys == key], weights=weights[keys == key], **more
            )
        for name in ("coef", "stderr", "cov", "rss", "rank", "n_obs", "status"):
            assert_allclose(
                getattr(fit, name)[key],
                getattr(alone, name),
                rtol=1e4 * eps(dtype),
                atol=50 * eps(dtype),
                err_msg=name,
            )


def test_nan_in_a_row_with_no_key_raises_nothing(lib):
    y, more = [1.0, 2, np.nan, 4], {"groups": [0, 0, None, 0], "nan_policy": "raise"}
    assert_allclose(lib.lstsq(np.ones((4, 2)), y, **more).x, [[7 / 6] * 2])
    assert_allclose(lib.rolling_lstsq(np.ones((4, 1)), y, 2, **more).x[3], 3)


@pytest.mark.parametrize("kind", ["U", "S", "O", "f8", "M8[s]", "far", "near"])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_many_keys_of_any_type(host_backend, rng, monkeypatch, kind, is_sorted):
    monkeypatch.setattr(codes, "_FIRST_SLOT_BITS", 8)
    monkeypatch.setattr(sorting, "_WORTH_A_THREAD", 1000)
    numbers = rng.integers(-4000, 4000, 50_000)
    numbers = np.sort(numbers) if is_sorted else numbers
    keys = (
        numbers * 10**14 if kind == "far" else numbers if kind == "near" else numbers.astype(kind)
    )
    keys = numbers.astype("U").astype("O") if kind == "O" else keys
    y = rng.standard_normal(len(keys))
    with gpulls.options(threads=3):
        fit = gpulls.polyfit(y, y, 0, groups=keys)
    labels, places = np.unique(keys, return_inverse=True)
    assert_array_equal(fit.groups, labels)
    assert_allclose(fit.coef[:, 0], np.bincount(places, y) / np.bincount(places), atol=1e-14)
    assert_allclose(fit.predict(y[::-3], groups=keys[::-3]), fit.coef[places[::-3], 0])


def test_the_two_zeros_are_one_key():
    assert gpulls.lstsq(np.ones((3, 1)), [1, 2, 3], groups=[0.0, 0.5, -0.0]).n_obs.tolist() == [
        2,
        1,
    ]


def test_a_long_table_is_predicted_in_pieces(rng):
    keys, x = rng.integers(0, 50, 200_000), rng.standard_normal(200_000)
    fit = gpulls.regress(x, np.c_[keys * x, -x], groups=np.ma.masked_equal(keys, 7))
    expected = np.where(keys[:, None] == 7, np.nan, np.c_[keys * x, -x])
    with gpulls.options(threads=2):
        assert_allclose(fit.predict(x, groups=keys), expected, atol=1e-11)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_polynomials_through_long_groups_with_a_ridge_for_each(lib, rng, dtype):
    keys = np.repeat([2, 0, 1, 3], [9000, 40, 5000, 700])
    t, y = 2000 + keys * 9 + rng.random(len(keys)), normal(rng, (len(keys), 2), dtype)
    y[t > 2018.9, 1], ridge = np.nan, rng.random((4, 2))
    fit = lib.polyfit(t, y, 2, groups=keys, ridge=ridge, nan_policy="omit", axis=0)
    assert fit.status[3].tolist() == [Status.OK, Status.NO_DATA]
    fitted = fit.predict(t, groups=keys)
    for key, column in np.ndindex(3, 2):
        rows = (keys == key) & ~np.isnan(y[:, column])
        u = np.interp(t[rows], [t[rows].min(), t[rows].max()], [-1, 1])
        x, rss, _ = lapack(a := np.vander(u, 3), y[rows, column], None, ridge[key, column])
        assert_allclose(fitted[rows, column], a @ x, atol=1e4 * eps("f8") + 10 * eps(dtype))
        assert_allclose(fit.rss[key, column], rss, rtol=100 * eps(dtype))
