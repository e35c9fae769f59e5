"""Batches for the sweeps over time."""

from typing import Any

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._diagnostics.comparison import PROBLEMS, Answers, on_both
from gpulls._dispatch import sweeps
from gpulls._dispatch.engine import Engine
from gpulls._portable.series.sweeps import Series, StateSpace


def _with_gaps(rng: np.random.Generator, *shape: int) -> Array:
    """Random, and among them bad data."""
    y = rng.standard_normal((PROBLEMS, *shape))
    y[rng.random(y.shape) < 0.2], y[3, 2], y[5] = np.nan, np.inf, np.nan
    return y


def _whittaker(engine: Engine, m: int, n: int, _: Any) -> Answers:
    rng = np.random.default_rng(m)
    y, weights = _with_gaps(rng, m), rng.uniform(0.5, 2, (PROBLEMS, m))
    y[13], weights[7, 0] = y[13] * 1e200, -1
    given = rng.uniform(0.8, 1.2, (PROBLEMS, m, n)), y, weights, np.geomspace(1, 1e6, PROBLEMS)
    series = Series(*map(engine.place.put, given))
    score = to_numpy(sweeps.gcv_score(engine, series))
    return sweeps.smooth(engine, series)._asdict() | {"1 / score": 1 / score}


def _kalman(engine: Engine, m: int, n: int, dtype: Any) -> Answers:
    rng, p = np.random.default_rng(m), 2

    def normal(*shape: int) -> Array:
        return rng.standard_normal((PROBLEMS, *shape)) / n

    def roots(steps: int, size: int) -> Array:
        return np.tril(normal(steps, size, size), -1) + np.eye(size)

    matrices = normal(m, n, n), normal(1, p, n), roots(1, n), roots(m, p)
    model = StateSpace(_with_gaps(rng, m, p), *matrices, normal(1, n), roots(1, n), normal(m, n))
    model.process_root[7], model.initial_root[9] = 0, 1e4 * np.eye(n)
    model = StateSpace._make(engine.place.put(np.asarray(x, dtype)) for x in model)
    status = engine.place.put(np.zeros(PROBLEMS, np.int8))
    return sweeps.smooth_states(engine, model, status)._asdict()


SWEEP_CASES = (
    on_both("whittaker", 21, 2, _whittaker),
    on_both("whittaker", 37, 4, _whittaker)._replace(is_extra=True),
    on_both("kalman", 6, 2, _kalman),
    on_both("kalman", 6, 4, _kalman)._replace(is_extra=True),
)
