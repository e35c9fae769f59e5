"""The most launches of each public function. Each array operation, upload and call of cuSOLVER or
cuBLAS counts as one."""

import inspect

import cupy
import numpy as np
import pytest

import gpulls
from gpulls._kernels.cuda import backend

pytestmark = pytest.mark.cuda

MOST = {
    "lstsq(a, b)": 2,
    "lstsq(d, y)": 3,
    "lstsq(tall, targets)": 110,
    'lstsq(a, b, method="svd")': 2,
    'lstsq(a, b, method="pivoted_qr")': 2,
    "lstsq(a, b, refine=True)": 25,
    "lstsq(a, b, ridge=1, penalty=numpy.eye(6))": 55,
    "nnls(a, b)": 2,
    "constrained_lstsq(a, b, bounds=(0, 1))": 50,
    "constrained_lstsq(a, b, bounds=(0, 1), equality=([1] * 6, 1))": 330,
    "ridge_cv(d, y, [1, 10, 100])": 350,
    "robust_lstsq(d, y)": 3,
    'robust_lstsq(a, b, loss="l1")': 2,
    "robust_lstsq(d, y, ridge=1, maxiter=5)": 700,
    'glm(d, abs(y), family="negative_binomial", offset=t)': 4,
    "qr(a).q()": 20,
    "qr(large).q()": 250,
    "svd(a)": 15,
    "svd(large)": 120,
    "cholesky(s).solve(c)": 20,
    "solve_triangular(s, c)": 15,
    "pinv(a)": 15,
    "matrix_rank(a)": 3,
    "cond(a)": 2,
    "project(a, b)": 2,
    "projector(a)": 12,
    "error_bound(a, b)": 2,
    "polyfit(t, y, 3, axis=0)": 6,
    "basisfit([abs], t, y, axis=0)": 20,
    "curve_fit(lambda t, p: p * p * t, t, y, [1], maxiter=1, axis=0)": 40,
    'curve_fit(lambda t, p: p * p * t, t, y, [1], loss="bisquare", maxiter=5, axis=0)': 6000,
    "regress(d, y).stderr": 12,
    'regress(d, y, cov_type="HC3").t_test(numpy.ones(7))': 650,
    'regress(d, y, cov_type="HC3").stderr': 115,
    "regress(d, y, ridge=1).stderr": 15,
    'regress(d, y, noise="ar1").stderr': 80,
    "regress(a[..., :1], t, controls=d).stderr": 190,
    "regress(d, y, absorb=keys).stderr": 170,
    "lstsq(d, y, groups=keys)": 250,
    "rolling_lstsq(d, y, 10)": 4,
    "rolling_regress(d, y, 10)": 6,
    "fir_fit(t, y, 3, axis=0)": 15,
    "linear_prediction(y, 3, axis=0)": 25,
    "smooth(b, 10, axis=-1)": 35,
    'smooth(b, "gcv", axis=-1)': 150,
    "kalman_smooth(z, **model)": 80,
    "omp(d, y, 3)": 350,
    "matching_pursuit(d, y, 3)": 450,
    "lsmr(lambda x: x @ d.mT, lambda r: r @ d, b)": 1200,
    "StreamingLstsq().update(a, b).solve()": 50,
}


def arguments(rng):
    def on_gpu(*shape):
        return cupy.asarray(rng.standard_normal(shape))

    a, one = on_gpu(100, 30, 6), np.eye(1)
    model = dict.fromkeys(("transition", "observation", "process_cov", "observation_cov"), one)
    return {
        "a": a,
        "b": on_gpu(100, 30),
        "s": a.mT @ a,
        "c": on_gpu(100, 6),
        "t": on_gpu(30),
        "d": on_gpu(30, 6),
        "y": on_gpu(30, 100),
        "z": on_gpu(100, 30, 1),
        "model": model | {"initial_mean": [0], "initial_cov": one},
        "tall": on_gpu(1000, 50),
        "targets": on_gpu(1000, 70),
        "numpy": np,
        "keys": np.repeat(np.arange(4), [5, 6, 9, 10]),
        "large": on_gpu(20, 100, 100),
    }


@pytest.mark.parametrize("call", MOST)
def test_launches(gpu, rng, call):
    names = {name: getattr(gpulls, name) for name in gpulls.__all__} | arguments(rng)
    gpu.operations = 0
    eval(call, names)
    launches = gpu.operations + len(gpu.launches)
    assert MOST[call] / 2 < launches <= MOST[call]


def test_every_public_function_has_a_row():
    public = {name for name in gpulls.__all__ if inspect.isfunction(getattr(gpulls, name))}
    named = {call.partition("(")[0] for call in MOST}
    assert named == public - {"options", "set_options"} | {"StreamingLstsq"}


def test_what_counts_as_a_launch(gpu):
    x = cupy.asarray(np.ones((3, 40, 40)))
    gpu.operations = 0
    _ = x.mT[0], cupy.empty(3), x.reshape(-1)
    assert gpu.operations == 0
    x[0] = x[1] + 1
    assert gpu.operations == 2
    cupy.linalg.svd(x)
    assert gpu.operations == 5


@pytest.mark.parametrize("dtype", [np.float32, np.int32, np.uint8])
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (gpulls.glm, {"family": "poisson"}),
        (gpulls.glm, {"family": "negative_binomial"}),
        (gpulls.robust_lstsq, {}),
    ],
)
def test_a_reweighted_fit_of_any_type_takes_few(gpu, rng, fit, options, dtype):
    a = cupy.asarray(rng.standard_normal((30, 3)).astype(np.float32))
    y = cupy.asarray(rng.poisson(9, (30, 100)).astype(dtype))
    gpu.operations = 0
    fit(a, y, **options)
    assert gpu.operations + len(gpu.launches) <= 10


@pytest.mark.parametrize(
    "fit",
    [
        gpulls.regress,
        lambda a, y, groups: gpulls.polyfit(a[:, 0], y, 1, groups=groups),
        lambda a, y, groups: gpulls.rolling_lstsq(a, y, 4, groups=groups),
        gpulls.nnls,
    ],
)
def test_a_new_length_of_group_compiles_nothing(gpu, rng, monkeypatch, fit):
    monkeypatch.setattr(backend, "FEW_PROBLEMS", 0)
    variants = []
    for sizes in ([5, 9, 9], [6, 7, 30], [11, 12, 13], [17, 31, 8]):
        keys = np.repeat(np.arange(30), sizes * 10)
        a, y = (cupy.asarray(rng.random(shape)) for shape in ((len(keys), 2), len(keys)))
        gpu.launches.clear()
        fit(a, y, groups=keys)
        variants.append({launch[:2] for launch in gpu.launches})
    assert len(variants[0]) == 1
    assert variants[1:] == variants[:1] * 3
