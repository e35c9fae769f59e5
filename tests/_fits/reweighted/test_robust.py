"""`robust_lstsq`, against statsmodels and against the linear programme."""

import os
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status
from gpulls._dispatch import memory
from gpulls._fits.reweighted import estimators

from helpers import normal

LINE, SPOILT = np.c_[np.ones(7), np.arange(7)], np.array([1.0, 3, 5, 100, 9, 11, 13])
STACK, ENGEL = (x.load_pandas() for x in (sm.datasets.stackloss, sm.datasets.engel))
A, Y = sm.add_constant(STACK.exog.to_numpy()), STACK.endog.to_numpy()
NORMS = {"huber": sm.robust.norms.HuberT, "bisquare": sm.robust.norms.TukeyBiweight}
LOSSES = (*NORMS, "l1")
TURNS = 300 if os.environ.get("GPULLS_STRESS") else 6


@pytest.mark.parametrize("loss", LOSSES)
def test_right_values(any_lib, loss):
    fit = any_lib.robust_lstsq(LINE, SPOILT, loss=loss)
    assert_allclose(fit.x, [1, 2], rtol=1e-12)
    assert (fit.status, fit.scale) == (Status.OK, 0)
    assert_array_equal(fit.weights, SPOILT < 50)


@pytest.mark.parametrize("loss", NORMS)
@pytest.mark.parametrize("tuning", [None, 3.0])
@pytest.mark.parametrize("extras", [False, True])
def test_against_statsmodels(lib, rng, loss, tuning, extras):
    y, weights, more = np.c_[Y, Y + rng.standard_t(2, 21)], np.ones((21, 2)), {}
    if extras:
        y[4, 1], weights = np.nan, rng.uniform(1, 2, y.shape)
        more = {"weights": weights, "nan_policy": "omit"}
    fit = lib.robust_lstsq(A, y, loss=loss, tuning=tuning, **more).check()
    for i in range(2):
        rows, norm = ~np.isnan(y[:, i]), NORMS[loss](*[tuning] * bool(tuning))
        root = np.sqrt(weights[rows, i])
        peer = sm.RLM(y[rows, i] * root, A[rows] * root[:, None], norm).fit(
            500, 1e-13, conv="coefs"
        )
        assert_allclose(fit.x[:, i], peer.params, rtol=1e-6)
        assert_allclose(fit.scale[i], peer.scale, rtol=1e-6)
        assert_allclose(fit.weights[rows, i], peer.weights, atol=1e-6)
        assert not fit.weights[~rows, i].any()


def least_loss(a, b, quantile):
    """From the dual programme."""
    box = (quantile - 1, quantile)
    return -scipy.optimize.linprog(-b, A_eq=a.T, b_eq=0 * a[0], bounds=box).fun


def loss_of(a, b, x, quantile):
    residuals = b - a @ x
    return np.sum(residuals * (quantile - (residuals < 0)))


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.95])
@pytest.mark.filterwarnings("ignore:Convergence cycle")  # of the peer, at its rounding
def test_quantiles_of_engels_data(any_lib, quantile):
    a, y = sm.add_constant(ENGEL.data["income"].to_numpy()), ENGEL.data["foodexp"].to_numpy()
    x = any_lib.robust_lstsq(a, y, loss="l1", quantile=quantile).check().x
    assert_allclose(x, sm.QuantReg(y, a).fit(quantile, p_tol=1e-9).params, rtol=1e-5)
    assert_allclose(loss_of(a, y, x, quantile), least_loss(a, y, quantile), rtol=1e-12)


def hard_problems(rng, turn):
    """Half are of small whole numbers, and so full of ties. Some are wide or deficient."""
    m, n = rng.integers(2, 40), rng.integers(1, 7)
    a, b = rng.standard_t(3, (24, m, n)), rng.standard_t(1.5, (24, m))
    a, b = (np.round(x) if turn % 2 else x for x in (a, b))
    a[::5, :, -1] = a[::5, :, 0]
    weights = rng.choice([0, 1, 1, 4], b.shape) if turn % 3 == 1 else None
    if weights is not None:
        weights[:, 0] = 1
    root = np.ones_like(b) if weights is None else np.sqrt(weights)
    a = a[0] if turn % 4 > 1 else a
    return a, b, weights, zip(a * root[:, :, None], b * root, strict=True)


@pytest.mark.parametrize("turn", range(TURNS))
def test_the_simplex_reaches_the_optimum(lib, turn):
    a, b, weights, each = hard_problems(rng := np.random.default_rng(turn), turn)
    quantile = rng.choice([0.5, 0.25, rng.random()])
    fit = lib.robust_lstsq(a, b, loss="l1", quantile=quantile, weights=weights, axis=1).check()
    for x, (rows, values) in zip(fit.x, each, strict=True):
        assert (
            loss_of(rows, values, x, quantile)
            <= least_loss(rows, values, quantile) + 1e-10 * np.abs(values).sum()
        )


@pytest.mark.parametrize("turn", range(TURNS))
@pytest.mark.parametrize("loss", NORMS)
def test_reweighting_solves_its_equations(lib, loss, turn):
    a, b, weights, each = hard_problems(np.random.default_rng(turn), turn)
    fit = lib.robust_lstsq(a, b, loss=loss, weights=weights, axis=1, maxiter=200)
    assert set(fit.status) <= {Status.OK, Status.RANK_DEFICIENT, Status.NOT_CONVERGED}
    for x, scale, status, (rows, values) in zip(fit.x, fit.scale, fit.status, each, strict=True):
        if status != Status.NOT_CONVERGED and scale > 0:
            pulls = scale * NORMS[loss]().psi((values - rows @ x) / scale)
            assert np.all(
                np.abs(pulls @ rows) <= 1e-7 * (scale + 1e-5) * (1 + np.abs(rows).sum()) ** 2
            )
    assert np.mean(fit.status == Status.NOT_CONVERGED) < 0.2


def test_a_scale_that_creeps_toward_zero(lib):
    """Plain reweighting takes 0.08% off it at each step."""
    t, b = [0, 0, 0, 1, 0, 1, 1, 0, 1, 3, -1, 0], np.array([0, -1, 0, 0, -1, 0, 0, 0, 0, 1, 0, 1])
    fit = lib.robust_lstsq(np.c_[np.ones(12), t], b + 5).check()
    assert_allclose([*fit.x, fit.scale], [5, 0, 0], atol=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_size_of_an_outlier_does_not_matter(lib, rng, loss):
    a, b = np.c_[np.ones(41), rng.normal(size=41)], np.tile(rng.normal(size=41), (3, 1))
    b[:, 7] = 1e3, 1e12, 1e30
    x = lib.robust_lstsq(a, b, loss=loss, axis=1).check().x
    assert_allclose(x, x[[0, 0, 0]], atol=1e-7)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_trouble_stays_with_its_problem(lib, loss, dtype):
    b = np.stack(
        [SPOILT, 0 * SPOILT, 0.1 + LINE[:, 1] / 3, 5.0 * (SPOILT > 50), SPOILT, np.nan * SPOILT]
    ).astype(dtype)
    b[4, 0] = np.inf
    fit = lib.robust_lstsq(LINE.astype(dtype), b, loss=loss, nan_policy="omit", axis=1)
    assert (fit.status.tolist(), fit.x.dtype) == ([0, 0, 0, 0, 2, 3], dtype)
    assert_allclose(
        fit.x[:4], [[1, 2], [0, 0], [0.1, 1 / 3], [0, 0]], atol=100 * np.finfo(dtype).eps
    )
    assert_array_equal(fit.weights[1:3], 1)
    assert np.isnan(np.c_[fit.x, fit.scale, fit.weights][4:]).all()
    assert lib.robust_lstsq(LINE[:0], SPOILT[:0], loss=loss).status == Status.NO_DATA


@pytest.mark.parametrize("loss", LOSSES)
def test_running_out_of_steps_keeps_the_last_answer(lib, loss):
    fit = lib.robust_lstsq(A, Y, loss=loss, maxiter=2)
    assert (fit.status, fit.iterations) == (Status.NOT_CONVERGED, 2)
    assert np.isfinite(fit.x).all()


def test_complex_data_with_a_ridge(rng):
    a, b = normal(rng, (50, 2), complex), normal(rng, 50, complex) ** 3
    fit = gpulls.robust_lstsq(a, b, ridge=2.0).check()
    assert_allclose(a.conj().T @ (fit.weights * (b - a @ fit.x)), 2 * fit.x, rtol=1e-6)


@pytest.mark.parametrize("loss", ["huber", "l1"])
def test_threads_change_no_bit(rng, monkeypatch, loss):
    monkeypatch.setattr(memory.Memory, "work_bytes", lambda _: 100_000)
    b, found = Y + rng.standard_t(2, (200, 21)), []
    for threads in (1, 3):
        with gpulls.options(threads=threads):
            found.append(gpulls.robust_lstsq(A, b, loss=loss, axis=1).x)
    assert_array_equal(*found)
    assert_allclose(found[0][-1], gpulls.robust_lstsq(A, b[-1], loss=loss).x)


def test_weights_by_groups_by_name_and_stored():
    keys, expected = [0] * 7 + [1] * 6 + [None], np.r_[SPOILT < 50, SPOILT[:6] < 50, 0]
    fit = gpulls.robust_lstsq(np.r_[LINE, LINE], np.r_[SPOILT, -SPOILT], loss="l1", groups=keys)
    assert_allclose(fit.x, [[1, 2], [-1, -2]])
    with pytest.raises(ValueError, match="read weights before"):
        _ = pickle.loads(pickle.dumps(fit)).weights
    assert_array_equal(fit.weights, expected)
    assert_array_equal(pickle.loads(pickle.dumps(fit)).weights, expected)
    cube = xr.DataArray([SPOILT, SPOILT], {"site": ["x", "y"], "time": np.arange(7)}).chunk(site=1)
    weights = gpulls.robust_lstsq(LINE, cube, dim="time").compute().weights
    xr.testing.assert_equal(weights, 1.0 * (cube < 50))


@pytest.mark.parametrize("loss", ["huber", "bisquare", "l1"])
@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1), ("f8", 1), ("f8", 1e-17)])
def test_the_largest_float_as_a_fill_value(lib, rng, loss, dtype, scale):
    """An outlier pulls as hard at any distance."""
    a = np.c_[np.ones(40), rng.normal(size=40)].astype(dtype)
    y = (scale * (a @ [1, 2] + rng.normal(size=(3, 40)))).astype(dtype)
    signs = np.array([[1, 1], [1, -1], [-1, -1]])
    y[:, :2] = 1e4 * scale * signs
    expected = lib.robust_lstsq(a, y, loss=loss, axis=1)
    y[:, :2] = np.finfo(dtype).max * signs
    found = lib.robust_lstsq(a, y, loss=loss, axis=1)
    assert_array_equal(found.status, Status.OK)
    assert_allclose(found.x, expected.x, rtol=1e-6)


def test_powers_of_calendar_years_converge(lib, rng):
    years = np.arange(1990.0, 2030)
    y = (years - 2010) ** 2 / 50 + rng.standard_t(2, (5, 40))
    fit = lib.robust_lstsq(np.vander(years, 3), y, axis=1)
    near = np.vander(years - 2010, 3)
    expected = [sm.RLM(x, near).fit(tol=1e-13, conv="coefs", maxiter=500).params[0] for x in y]
    assert_array_equal(fit.status, Status.OK)
    assert_allclose(fit.x[:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("loss", ["huber", "l1"])
def test_no_limit_on_the_steps(loss):
    assert gpulls.robust_lstsq(LINE, SPOILT, loss=loss, maxiter=2**63 - 1).status == Status.OK


@pytest.mark.parametrize("loss", NORMS)
def test_errors_against_statsmodels(lib, rng, loss):
    y, weights = np.c_[Y, Y + rng.standard_t(2, 21)], rng.uniform(1, 2, (21, 2))
    y[4, 1] = np.nan
    fit = lib.robust_lstsq(A, y, loss=loss, weights=weights, nan_policy="omit")
    for i in range(2):
        root = np.sqrt(weights[rows := ~np.isnan(y[:, i]), i])
        peer = sm.RLM(y[rows, i] * root, A[rows] * root[:, None], NORMS[loss]())
        peer = peer.fit(500, 1e-13, conv="coefs")
        assert_allclose(fit.stderr[:, i], peer.bse, rtol=1e-6)
        assert_allclose(fit.cov[i], peer.cov_params(), rtol=1e-6)
        assert_allclose(fit.predict(A[:3])[:, i], A[:3] @ peer.params, rtol=1e-6)


NOISES = {"normal": scipy.stats.norm(), "heavy": scipy.stats.t(3), "skewed": scipy.stats.gamma(3)}


@pytest.mark.parametrize(
    ("loss", "quantile", "noise"),
    [
        *((loss, None, noise) for loss in NORMS for noise in ("normal", "heavy")),
        *(("l1", quantile, noise) for quantile in (0.1, 0.25, 0.5, 0.9) for noise in NOISES),
    ],
)
@pytest.mark.parametrize("m", [60, 300])
def test_intervals_cover(rng, loss, quantile, noise, m):
    a, errors = np.c_[np.ones(m), rng.normal(size=(m, 2))], NOISES[noise].rvs((2000, m), rng)
    y = errors - NOISES[noise].ppf(quantile or 0.5)
    fit = gpulls.robust_lstsq(a, y, loss=loss, quantile=quantile, axis=1)
    covered = np.mean(np.abs(fit.x) < scipy.stats.t.ppf(0.975, m - 3) * fit.stderr)
    assert 0.92 < covered < 0.98


@pytest.mark.parametrize("dtype", [float, complex])
def test_errors_under_a_ridge_and_of_complex_data(rng, dtype):
    """They describe the scatter of x, and not its bias."""
    a, b = normal(rng, (80, 2), dtype), normal(rng, (1500, 80), dtype)
    fit = gpulls.robust_lstsq(a, b, ridge=15.0, axis=1)
    assert_allclose(fit.stderr.mean(axis=0), fit.x.std(axis=0), rtol=0.08)


@pytest.mark.parametrize("loss", LOSSES)
def test_errors_where_the_data_give_none_or_tie(any_lib, rng, loss):
    a = np.c_[np.ones(40), rng.normal(size=40), np.zeros(40)]
    b = np.stack([noisy := rng.normal(size=40), noisy, np.nan * noisy, 1.0 * (noisy > 1)])
    b[:2, 0] = 1e3, 1e300
    stderr = any_lib.robust_lstsq(a, b, loss=loss, axis=1).stderr
    assert np.isnan(np.r_[stderr[:, 2], stderr[2]]).all()
    assert_allclose(stderr[1], stderr[0], rtol=1e-6)
    assert (stderr[3, :2] > 0.02).all()
    assert np.isnan(any_lib.robust_lstsq(LINE[:2], SPOILT[:2], loss=loss).stderr).all()
    assert np.isnan(any_lib.robust_lstsq(a, noisy, loss="l1", quantile=0.97).stderr).all()


def test_errors_and_predictions_by_groups_by_name_and_stored():
    plain, keys = gpulls.robust_lstsq(A, Y), [0] * 21 + [1] * 21
    fit = gpulls.robust_lstsq(np.r_[A, A], np.r_[Y, 2 * Y], groups=keys)
    with pytest.raises(ValueError, match="read stderr before"):
        _ = pickle.loads(pickle.dumps(fit)).stderr
    assert_allclose(fit.stderr, [plain.stderr, 2 * plain.stderr])
    assert_allclose(pickle.loads(pickle.dumps(fit)).cov, [plain.cov, 4 * plain.cov])
    assert_allclose(fit.predict(A[:2], groups=[1, 0]), A[:2] @ plain.x * [2, 1])
    table = sm.add_constant(STACK.exog)
    cube = xr.DataArray([Y, 2 * Y], {"site": ["x", "y"], "day": np.arange(21)}).chunk(site=1)
    fit = gpulls.robust_lstsq(table, cube, dim="day")
    assert_allclose(fit.stderr.sel(site="y", coefficient="AIRFLOW"), 2 * plain.stderr[1])
    assert_allclose(fit.cov.sel(site="x"), plain.cov)
    assert_allclose(gpulls.robust_lstsq(table, Y).predict(table.iloc[:, ::-1]), A @ plain.x)


def test_single_precision_predicts_far_from_zero(host_backend):
    a = np.c_[np.ones(7), 2_460_000 + np.arange(7)].astype("f4")
    fit = gpulls.robust_lstsq(a, (SPOILT / 3).astype("f4"))
    assert_allclose(fit.predict(a), (1 + 2 * np.arange(7)) / 3, rtol=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("shape", [(9, 2), (14, 5), (70, 13)])
@pytest.mark.parametrize("is_shared", [True, False])
def test_the_kernel_finds_the_answers_of_the_portable_code(
    rng, monkeypatch, loss, shape, is_shared
):
    a, b = (
        rng.normal(size=shape if is_shared else (200, *shape)),
        rng.standard_t(2, (200, shape[0])),
    )
    b[:20], b[20:30, 1], b[30:40, 2] = (
        b[:20, :1] * a[..., 0][: 20 if a.ndim > 2 else None],
        1e30,
        np.nan,
    )
    with gpulls.options(backend="portable"):
        expected = gpulls.robust_lstsq(a, b, loss=loss, nan_policy="omit", axis=1)
    monkeypatch.setattr(estimators, "solve", None)
    found = gpulls.robust_lstsq(a, b, loss=loss, nan_policy="omit", axis=1)
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.x, expected.x, rtol=1e-6, atol=1e-7)
    assert_allclose(found.scale, expected.scale, rtol=1e-6)
    assert loss != "huber" or found.iterations[40:].mean() < 0.7 * expected.iterations[40:].mean()
