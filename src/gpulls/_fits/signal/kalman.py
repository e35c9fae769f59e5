"""The public `kalman_smooth`."""

import math
from typing import Any, ClassVar

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.batch import Batch
from gpulls._core.precision import precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.outputs import Record
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, NO_DATA, NONFINITE, Status
from gpulls._dispatch.cuts import by_series, own_entries
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.placement import Effort
from gpulls._dispatch.runner import Box, Sweep
from gpulls._dispatch.sweeps import STATES, smooth_states
from gpulls._fits.signal.state_space import CORES, MODEL, load_model, take_model
from gpulls._fits.signal.wide_prior import checked_for_width
from gpulls._pipeline.fit import Fit, Problems
from gpulls._portable.elementary import nan_unless
from gpulls._portable.series.sweeps import States


def kalman_smooth(
    z: DataT,
    *,
    transition: Any,
    observation: Any,
    process_cov: Any,
    observation_cov: Any,
    initial_mean: Any,
    initial_cov: Any,
    offset: Any = None,
    device: str | None = None,
) -> "KalmanResult[DataT]":
    """Estimate every state of every series from all its observations.

    The model is linear and Gaussian::

        x[0] ~ N(initial_mean, initial_cov)
        x[t+1] = transition[t]·x[t] + offset[t] + N(0, process_cov[t])
        z[t] = observation[t]·x[t] + N(0, observation_cov[t])

    The time is linear in the steps. Any covariance may be singular. One that is not symmetric and
    positive semi-definite makes its series `SINGULAR`.

    Parameters
    ----------
    z
        The observations, (..., T, p), or (T,) for one scalar series. Real. NaN or a masked entry
        drops that one component. The work is done in double precision, and the result has that
        of `z`.
    transition, observation, process_cov, observation_cov
        Matrices of n×n, p×n, n×n and p×p. Each is 2-D, or (..., T, rows, columns) with exactly one
        axis more than `z`, where any but the last two may have length 1. The last step's
        `transition`, `process_cov` and `offset` are unused.
    initial_mean, initial_cov
        The prior on x[0], (..., n) and (..., n, n).
    offset
        A known input, (..., T, n), where any axis but the last may have length 1.
    device
        As for `lstsq`.

    Returns
    -------
    KalmanResult
        With `mean`, `cov`, `loglike`, `status` and `check()`.

    Examples
    --------
    A random walk that is seen only at its last step:

    >>> import numpy as np
    >>> import gpulls
    >>> one = np.eye(1)
    >>> walk = dict(transition=one, observation=one, process_cov=one, observation_cov=one)
    >>> z = [np.nan, np.nan, 5]
    >>> found = gpulls.kalman_smooth(z, **walk, initial_mean=[0], initial_cov=[[1e12]])
    >>> found.mean[:, 0].round(9), found.cov[:, 0, 0].round(9)
    (array([5., 5., 5.]), array([3., 2., 1.]))
    """
    steps: tuple[Any, ...] = z, transition, observation, process_cov, observation_cov
    operands = dict(zip(CORES, (*steps, initial_mean, initial_cov, offset), strict=True))
    found: KalmanResult[DataT] = _KALMAN(operands, device=device)
    return found


def _smooth(problems: Problems) -> Record:
    batch = problems.batch
    arrays = dict(zip(CORES, batch.factors, strict=False))
    m, n, p, precision = batch.m, batch.n, arrays["z"].shape[-1], precision_of(arrays["z"])

    def compute(engine: Engine, part: Batch, box: Box) -> States:
        xp, dtype = engine.place.xp, precision.dtype(engine.place.xp)
        if m == 0:
            blank = xp.full(part.grid, math.nan, dtype=dtype, device=engine.place.device)
            return States(None, None, blank, xp.full_like(blank, NO_DATA, dtype=xp.int8))
        loaded = load_model(engine, part)
        found = checked_for_width(engine, *loaded, smooth_states(engine, *loaded, box.out))
        if precision == batch.precision:
            return found
        mean, cov, loglike = (xp.astype(x, dtype) for x in found[:3])
        if xp.all(xp.isfinite(mean)) and xp.all(xp.isfinite(cov)):
            return States(mean, cov, loglike, found.status)
        sound = xp.all(xp.isfinite(mean) & xp.isfinite(xp.linalg.diagonal(cov)), axis=(-2, -1))
        status = xp.where(sound | (found.status >= NONFINITE), found.status, NONFINITE)
        mean, cov, loglike = (nan_unless(xp, sound, x) for x in (mean, cov, loglike))
        return States(mean, cov, loglike, status)

    own = sum(own_entries(batch, x) for name, x in arrays.items() if name.endswith("cov"))
    if arrays["observation_cov"].shape[-3] > 1:  # each series may need its own, without its gaps
        own += m * p * p
    prepared = 18 * own + m * p * len(batch.masks)
    portable = m * (7 * n * n + 5 * n + 2 * p + 4) + 12 * (p + 2 * n) ** 2
    cutter = by_series(sweep := Sweep("kalman", {"p": p}), prepared, portable)
    return problems.run(EXACT, compute, cutter, sweep=sweep, effort=Effort(60))


@record
class KalmanResult(Result[ArrayT]):
    """What `kalman_smooth` returns. All but `status` are NaN where a series failed.

    Attributes
    ----------
    mean, cov
        Of each state given all observations: (..., T, n) and (..., T, n, n).
    loglike
        The Gaussian log-likelihood of the observations that are present.
    status
        `RANK_DEFICIENT` where an exact observation repeats what was known exactly. It then counts
        for nothing, in `loglike` too.
    """

    mean: ArrayT
    cov: ArrayT
    loglike: ArrayT
    status: ArrayT

    _dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "mean": ("step", "state"),
        "cov": ("step", "state", "other_state"),
    }
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NONFINITE: "z holds infinity, the model is not finite, or a state overflows",
        Status.NO_DATA: "every observation is NaN or masked",
        Status.SINGULAR: (
            "a covariance is not symmetric and positive semi-definite, exact observations "
            "contradict each other or the model, or initial_cov is so wide that rounding swamps "
            "the data; 1e14 times observation_cov is as good as infinite"
        ),
    }


_KALMAN = Fit("kalman_smooth", f"{MODEL} -> {STATES}", KalmanResult, _smooth, take=take_model)
