"""What the functions for signals and pursuit have in common with `lstsq`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpulls
from gpulls._dispatch import memory

from helpers import normal, sliding, with_work_space

M = 14
ATOMS = np.cos(np.outer(np.arange(M), np.linspace(0, 3, 20)))
TREND = {
    "transition": np.tri(2).T,
    "observation": np.eye(1, 2),
    "process_cov": np.eye(2),
    "initial_mean": np.zeros(2),
    "initial_cov": np.eye(2),
}
GAPS = {"nan_policy": "omit", "axis": -1}


def kalman(y, w):
    return gpulls.kalman_smooth(y[..., None], observation_cov=w[..., None, None], **TREND)


# Each takes series and positive numbers of the same shape.
CALLS = {
    "smooth": lambda y, w: gpulls.smooth(y, w[..., 0], weights=w),
    "uneven": lambda y, w: gpulls.smooth(y, 2, order=3, t=w.cumsum(axis=-1)),
    "gcv": lambda y, w: gpulls.smooth(y, "gcv", order=1, weights=w),
    "kalman": kalman,
    "fir": lambda y, w: gpulls.fir_fit(w, y, 2, **GAPS),
    "prediction": lambda y, w: gpulls.linear_prediction(y, 2, weights=w, **GAPS),
    "omp": lambda y, w: gpulls.omp(ATOMS, y, 3, weights=w, **GAPS),
    "matching": lambda y, w: gpulls.matching_pursuit(ATOMS * w[..., None], y, 3, **GAPS),
}
every_call = pytest.mark.parametrize("name", CALLS)


def assert_same(actual, expected, index=()):
    for name in ("values", "mean", "cov", "loglike", "coef", "x", "rss", "n_obs", "status"):
        if hasattr(expected, name):
            found = getattr(actual, name)[index]
            assert_allclose(found, getattr(expected, name), 1e-9, 1e-12, err_msg=name)


def series(rng, *grid):
    y, w = normal(rng, (*grid, M)), rng.uniform(0.5, 2, (*grid, M))
    y[rng.random(y.shape) < 0.1] = np.nan
    return y, w


@every_call
def test_a_batch_in_chunks_is_a_loop(backend, rng, monkeypatch, small_card, name):
    y, w = series(rng, 2, 2)
    given = np.asfortranarray(y[::-1].astype(">f8"))[::-1]
    given.flags.writeable = w.flags.writeable = False
    for constant in ("PORTABLE_HOST", "PORTABLE_DEVICE", "KERNEL_COPY", "CUDA_COPY"):
        monkeypatch.setattr(memory, f"{constant}_BYTES", 40)
    reports = []
    with gpulls.options(progress=lambda *report: reports.append(report)):
        found = CALLS[name](given, w)
    assert reports[0] < reports[-1] == (4, 4)
    monkeypatch.undo()
    with gpulls.options(device="cpu", backend="auto"):
        for i in np.ndindex(2, 2):
            assert_same(found, CALLS[name](y[i], w[i]), i)


@every_call
def test_a_masked_entry_is_a_gap(backend, rng, name):
    y, w = series(rng, 3)
    masked = np.ma.array(np.nan_to_num(y, nan=7), mask=np.isnan(y))
    assert_same(CALLS[name](masked, w), CALLS[name](y, w))
    assert (masked.data[masked.mask] == 7).all()


@every_call
def test_no_series(backend, rng, name):
    assert CALLS[name](*series(rng, 3, 0)).status.shape == (3, 0)


@every_call
def test_threads_do_not_change_the_answer(rng, name):
    y, w = series(rng, 500)
    with gpulls.options(threads=1):
        expected = CALLS[name](y, w)
    with gpulls.options(threads=3):
        assert pickle.dumps(CALLS[name](y, w)) == pickle.dumps(expected)


@every_call
def test_a_result_prints_and_can_be_sent(rng, name):
    found = CALLS[name](*series(rng))
    assert_same(pickle.loads(pickle.dumps(found)).check(), found)
    assert "status: " in repr(found)
    with pytest.raises(TypeError, match=r"\.status"):
        tuple(found)


@pytest.mark.parametrize(
    "name", ["smooth", "points", "kalman", "fir", "gaps", "long", "predict", "omp", "dictionaries"]
)
def test_memory_does_not_grow_with_the_batch(rng, name):
    y = sliding(rng, 20_000, (600,), np.float32)  # 96 MB in the double precision of the work
    few, long = y[:3000], rng.random(2_000_000)
    t = np.lib.stride_tricks.sliding_window_view(np.cumsum(long[:6599] + 1), 600)
    call = {
        "smooth": lambda: gpulls.smooth(y, 10, weights=y),
        "points": lambda: gpulls.smooth(y[:6000], 10, t=t),
        "kalman": lambda: kalman(few, few),
        "fir": lambda: gpulls.fir_fit(few, few, 24),
        "gaps": lambda: gpulls.linear_prediction(np.ma.masked_less(few, 1), 24),
        "long": lambda: gpulls.linear_prediction(long, 16, nan_policy="omit"),
        "predict": lambda: gpulls.fir_fit(y[0], y[1], 3).predict(y),
        "omp": lambda: gpulls.omp(y[:20].T, y, 2, weights=y, axis=-1),
        "dictionaries": lambda: gpulls.omp(sliding(rng, 9000, (40, 50), float), y[:9000, :40], 2),
    }[name]
    assert with_work_space(call)[1] < 80e6
