"""The functions for fitting, signals and pursuit on two GPUs, and on one with little memory."""

import cupy
import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpulls

from helpers import lapack, normal

pytestmark = pytest.mark.cuda


def regress(t, y):
    fit = gpulls.regress(t[:, None], y, axis=-1, nan_policy="omit")
    return fit.cov, fit.pvalues, fit.conf_int(), fit.predict(t[:3, None])


def curve(fit, t):
    return fit.coef, fit.predict(t[:3])


def nonlinear(t, y):
    given = {"jac": lambda t, a: [(1 + 3 * a * a) * t], "maxiter": 2}
    return [
        gpulls.curve_fit(lambda t, a: (a + a**3) * t, t, y, [0], **given, **GAPS).predict(t[:3])
    ]


def kalman(t, y):
    model = dict.fromkeys(
        ("transition", "observation", "observation_cov", "initial_cov"), np.eye(1)
    )
    noise = t[None, -1:, None, None]
    found = gpulls.kalman_smooth(y[..., None], process_cov=noise, initial_mean=[0], **model)
    return found.mean, found.cov, found.loglike


def stream(t, y):
    found = gpulls.StreamingLstsq()
    for rows in (slice(20), slice(20, 22), slice(22, 40)):
        found.update(t[rows, None], y[:, rows], **GAPS)
    return [found.solve(ridge=1).x]


GAPS = {"axis": -1, "nan_policy": "omit"}
COUNTS = np.arange(40)[None, :] % 7
CALLS = {
    "polyfit": lambda t, y: curve(gpulls.polyfit(t, y, 4, **GAPS), t),
    "basisfit": lambda t, y: curve(gpulls.basisfit([lambda t: 1, abs], t, y, **GAPS), t),
    "regress": regress,
    "rolling": lambda t, y: [gpulls.rolling_lstsq(t[:, None], y, 38, min_obs=2, **GAPS).x],
    "nnls": lambda t, y: [gpulls.nnls(t[:, None], y, **GAPS).x],
    "constrained": lambda t, y: [
        gpulls.constrained_lstsq(t[:, None], y, bounds=(-0.1, t[-13]), **GAPS).x
    ],
    "robust": lambda t, y: [gpulls.robust_lstsq(t[:, None], y, maxiter=2, **GAPS).x],
    "glm": lambda t, y: [
        gpulls.glm(t, COUNTS, offset=y, family="poisson", **GAPS).predict(t[:3], offset=t[:3])
    ],
    "curve_fit": nonlinear,
    "ridge_cv": lambda t, y: [gpulls.ridge_cv(t, y, [1, 50], **GAPS).coef],
    "smooth": lambda t, y: [gpulls.smooth(y, 1e-3, t=t).values],
    "kalman": kalman,
    "stream": stream,
    "fir": lambda t, y: [gpulls.fir_fit(t, y, 2, **GAPS).predict(t)],
    "prediction": lambda t, y: [gpulls.linear_prediction(y, 1, **GAPS).forecast(2)],
    "omp": lambda t, y: [gpulls.omp(np.vander(np.linspace(-1, 1, 40), 5), y, 2, **GAPS).x],
}


def series(rng, count):
    t, y = np.linspace(-1, 2, 40), normal(rng, (count, 40))
    y[rng.random(y.shape) < 0.3], y[0, 12:] = np.nan, np.nan
    return t, y


@pytest.mark.parametrize("device", [None, "cpu", "cuda:0"])
@pytest.mark.parametrize("name", CALLS)
def test_results_stay_on_the_device_of_the_data(gpu, rng, name, device):
    t, y = series(rng, 4)
    with cupy.cuda.Device(1):
        given = cupy.asarray(t), cupy.asarray(y)
    with gpulls.options(device=device):
        found = CALLS[name](*given)
    assert bool(gpu.launches) == (device != "cpu" and name != "omp")  # which has no kernel
    for actual, expected in zip(found, CALLS[name](t, y), strict=True):
        assert actual.device.id == 1
        assert_allclose(actual.get(), expected, rtol=1e-8)


@pytest.mark.parametrize("name", CALLS)
def test_a_batch_larger_than_the_gpu(gpu, rng, name):
    t, y = series(rng, 40 if name == "rolling" else 400)
    gpu.capacity = gpu.used + 120_000
    with gpulls.options(device="cuda"):
        found = CALLS[name](t, y)
    for actual, expected in zip(found, CALLS[name](t, y), strict=True):
        assert_allclose(actual, expected, rtol=1e-8)


@pytest.mark.parametrize("rows", [600, 100], ids=["by problems", "by rows"])
@pytest.mark.parametrize("on_gpu", [False, True])
def test_the_blocks_of_dask_run_on_the_device_asked_for(gpu, rng, rows, on_gpu):
    a, b = normal(rng, (4, 600, 3)), normal(rng, (4, 600))
    lazy = da.from_array(a, (2, rows, 3))
    if on_gpu:
        lazy = lazy.map_blocks(cupy.asarray, meta=cupy.empty((0, 0, 0)))
    found = gpulls.lstsq(lazy, b, device=None if on_gpu else "cuda:1")
    assert not gpu.launches
    assert isinstance(found.x._meta, cupy.ndarray if on_gpu else np.ndarray)
    blocks = dask.compute(*found.x.to_delayed().flat, scheduler="synchronous")
    assert gpu.launches
    assert_allclose(np.concatenate([x.get() if on_gpu else x for x in blocks]), lapack(a, b)[0])


def test_the_portable_gcv_divides_by_no_complex_infinity(rng):
    assert np.isnan((1 / cupy.asarray([complex(np.inf)])).get()).all()  # where NumPy gives 0
    y = np.sin(np.arange(30) / 3) + 0.1 * normal(rng, (2, 30))
    with gpulls.options(backend="portable"):
        found = gpulls.smooth(cupy.asarray(y), "gcv")
    assert_allclose(found.lam.get(), gpulls.smooth(y, "gcv").lam, rtol=1e-6)
