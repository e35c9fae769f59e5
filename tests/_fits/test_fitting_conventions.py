"""What the fitting functions have in common with `lstsq`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls._dispatch import memory

from helpers import normal, sliding, with_work_space


def square(t):
    return t * t


# Each takes gpulls, points (..., m) and series, and gives a result.
CALLS = {
    "polyfit": lambda g, t, y, **k: g.polyfit(t, y, 2, axis=-1, **k),
    "basisfit": lambda g, t, y, **k: g.basisfit([abs, square], t, y, axis=-1, **k),
    "regress": lambda g, t, y, **k: g.regress(design(t), y, axis=-1, **k),
    "rolling": lambda g, t, y, **k: g.rolling_lstsq(design(t), y, 37, min_obs=4, axis=-1, **k),
    "nnls": lambda g, t, y, **k: g.nnls(design(t), y, axis=-1, **k),
    "constrained": lambda g, t, y, **k: g.constrained_lstsq(
        design(t), y, bounds=(-0.1, 0.3), equality=([1, 2], 0.1), axis=-1, **k
    ),
    "penalty": lambda g, t, y, **k: g.lstsq(design(t), y, ridge=2, penalty=[[1, -1]], axis=-1, **k),
    "ridge_cv": lambda g, t, y, **k: g.ridge_cv(design(t), y, [1, 100], axis=-1, **k),
    "huber": lambda g, t, y, **k: g.robust_lstsq(design(t), y, axis=-1, **k),
    "l1": lambda g, t, y, **k: g.robust_lstsq(design(t), y, loss="l1", axis=-1, **k),
}
every_call = pytest.mark.parametrize("name", CALLS)


def design(t):
    return np.stack([t, t**3], axis=-1) if type(t) is np.ndarray else np.ma.stack([t, t**3], -1)


def fields(result):
    names = ("x", "coef", "rss", "n_obs", "status", "cov", "pvalues", "loglike", "scale", "score")
    return {name: getattr(result, name) for name in names if hasattr(result, name)}


def assert_same(actual, expected, index=()):
    for name, values in fields(expected).items():
        assert_allclose(getattr(actual, name)[index], values, 1e-9, 1e-12, err_msg=name)


@every_call
@pytest.mark.parametrize(
    ("points", "weights", "gaps"),
    [
        ((45,), None, False),
        ((45,), (2, 1, 45), True),
        ((1, 3, 45), (45,), False),
        ((2, 3, 45), None, True),
    ],
)
def test_a_batch_in_chunks_is_a_loop(
    backend, rng, monkeypatch, small_card, name, points, weights, gaps
):
    t, y = normal(rng, points), normal(rng, (2, 3, 45))
    weights = None if weights is None else rng.uniform(0.5, 2, weights)
    y[(rng.random(y.shape) < 0.2) & gaps] = np.nan
    given = np.asfortranarray(y[::-1].astype(">f8"))[::-1]
    given.flags.writeable = t.flags.writeable = False
    for constant in ("PORTABLE_HOST", "PORTABLE_DEVICE"):
        monkeypatch.setattr(
            memory, f"{constant}_BYTES", {"rolling": 4000, "regress": 600}.get(name, 100)
        )
    for constant in ("KERNEL", "KERNEL_COPY", "CUDA", "CUDA_COPY"):
        monkeypatch.setattr(memory, f"{constant}_BYTES", 2500 if name == "penalty" else 4000)
    reports = []
    with gpulls.options(progress=lambda *report: reports.append(report)):
        found = CALLS[name](gpulls, t, given, weights=weights, nan_policy="omit")
    assert reports[0] < reports[-1] == (found.status.size,) * 2
    monkeypatch.undo()
    t, weights = (np.broadcast_to(1.0 if x is None else x, y.shape) for x in (t, weights))
    with gpulls.options(device="cpu", backend="auto"):
        for i in np.ndindex(2, 3):
            alone = CALLS[name](gpulls, t[i].copy(), y[i], weights=weights[i], nan_policy="omit")
            assert_same(found, alone, i)


@every_call
def test_masks_gaps_and_zero_weights_agree(backend, rng, name):
    call, t, y = CALLS[name], normal(rng, 45), normal(rng, (3, 45))
    in_t, in_y = rng.random(45) < 0.1, rng.random((3, 45)) < 0.1
    expected = call(gpulls, t, y, weights=~(in_t | in_y))
    t[in_t], y[in_y] = np.nan, np.nan
    assert_same(call(gpulls, t, y, nan_policy="omit"), expected)
    masked = np.ma.masked_invalid(t), np.ma.masked_invalid(y)
    assert_same(call(gpulls, *masked, nan_policy="raise"), expected)
    with pytest.raises(ValueError, match=r"^[yb] holds NaN"):
        call(gpulls, masked[0], y, nan_policy="raise")
    with pytest.raises(ValueError, match="nan_policy must be one of"):
        call(gpulls, t, y, nan_policy="drop")


@every_call
def test_a_bad_series_keeps_to_itself(lib, rng, name):
    t, y = normal(rng, 45), normal(rng, (3, 45), np.float32)
    t, y[1, -1] = t.astype(np.float32), np.inf
    found, alone = CALLS[name](lib, t, y), CALLS[name](gpulls, t, y[::2])
    field = "x" if hasattr(alone, "x") else "coef"
    expected = getattr(alone, field)
    assert_allclose(getattr(found, field)[::2], expected, rtol=1e-3, atol=1e-5, strict=True)
    with pytest.raises(gpulls.LinAlgError, match=r"1 NONFINITE at \(?1"):
        found.check()


@every_call
def test_no_problems_or_no_rows(lib, name):
    assert CALLS[name](lib, np.ones(5), np.ones((0, 5))).status.shape[0] == 0
    status = CALLS[name](lib, np.ones(0), np.ones((2, 0))).status
    assert_array_equal(status, np.full((2, 0) if name == "rolling" else 2, gpulls.Status.NO_DATA))


@every_call
def test_a_result_prints_and_can_be_sent(rng, name):
    found = CALLS[name](gpulls, normal(rng, 45), normal(rng, 45))
    assert fields(found)  # as what needs the data is sent only once it has been read
    assert_same(pickle.loads(pickle.dumps(found)).check(), found)
    assert "status: " in repr(found)
    with pytest.raises(TypeError, match=r"\.status"):
        tuple(found)


@pytest.mark.parametrize(
    "name",
    [
        *("gaps", "points", "basisfit", "predict", "regress", "tall", "nnls", "rolling", "long"),
        *("constrained", "penalty", "ridge_cv", "robust"),
    ],
)
def test_memory_does_not_grow_with_the_batch(rng, name):
    y = sliding(rng, 30_000, (600,), np.float64)  # 144 MB
    t, few = np.arange(600.0), sliding(rng, 30_000, (100, 8), np.int16)
    line = [lambda t: 1, lambda t: t]
    call = {
        "gaps": lambda: gpulls.polyfit(t, y.T, 6, weights=y.T > 40, axis=0),
        "points": lambda: gpulls.polyfit(y, y, 1, axis=1),
        "basisfit": lambda: gpulls.basisfit(line, y, y, axis=1),
        "predict": lambda: gpulls.polyfit(t, y, 1, axis=1).predict(y),
        "regress": lambda: gpulls.regress(few, y[:, :100]),
        "tall": lambda: gpulls.regress(sliding(rng, 3_000_000, (6,), np.int16), np.ones(3_000_000)),
        "nnls": lambda: gpulls.nnls(few, y[:, :100]),
        "constrained": lambda: gpulls.constrained_lstsq(few, y[:, :100], equality=(t[:8], 1)),
        "penalty": lambda: gpulls.lstsq(few, y[:, :100], ridge=1, penalty=np.eye(8)),
        "ridge_cv": lambda: gpulls.ridge_cv(t, y, [1, 2], axis=1),
        "robust": lambda: gpulls.robust_lstsq(t[:, None], y, maxiter=2, axis=1),
        "glm": lambda: gpulls.glm(t, y, family="poisson", maxiter=2, axis=1),
        "rolling": lambda: gpulls.rolling_lstsq(y[:1500, :, None], y[1:1501], 100),
        "long": lambda: gpulls.rolling_lstsq(
            sliding(rng, 900_000, (2,), float), np.ones(900_000), None
        ),
    }[name]
    assert with_work_space(call)[1] < 80e6
