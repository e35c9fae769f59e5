"""Times one nonlinear fit for one side, and prints JSON: curve_jobs.py JOB SIDE.

No side is given derivatives but Numba, and gpulls and JAX find their own.
"""

import json
import math
import os
import sys
import time
import timeit
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, optimize, special

SERIES, COMPILED, LOOPED, CHECKED, SECONDS = 200_000, 20_000, 2000, 5, 1.5
xp: Any = np  # JAX's side replaces it


def decay(t: Any, height: Any, rate: Any, level: Any) -> Any:
    return height * xp.exp(-rate * t) + level


def decays(t: Any, fast: Any, fast_rate: Any, slow: Any, slow_rate: Any) -> Any:
    return fast * xp.exp(-fast_rate * t) + slow * xp.exp(-slow_rate * t)


def spot(t: Any, height: Any, x: Any, y: Any, width: Any, level: Any) -> Any:
    return height * xp.exp(-0.5 * ((t[0] - x) ** 2 + (t[1] - y) ** 2) / width**2) + level


def voigt(t: Any, area: Any, centre: Any, sigma: Any, gamma: Any, level: Any) -> Any:
    return area * special.voigt_profile(t - centre, sigma, gamma) + level


def season(t: Any, low: Any, rise: Any, start: Any, up: Any, end: Any, down: Any) -> Any:
    return low + rise * (special.expit(up * (t - start)) - special.expit(down * (t - end)))


def scalar(t: Any, log_height: Any, time: Any, level: Any) -> Any:
    return math.exp(log_height) * np.exp(-t / time) + level


def convolved(t: Any, height: Any, time: Any, level: Any) -> Any:
    return np.convolve(height * np.exp(-t / time), RESPONSE)[: len(t)] + level


def growth(t: Any, first: Any, rate: Any, limit: Any) -> Any:
    return integrate.odeint(lambda y, _: rate * y * (1 - y / limit), first, t)[:, 0]


class Job(NamedTuple):
    model: Callable[..., Any]
    t: Any
    ranges: list[tuple[float, float]]  # of the true parameters
    noise: float  # or 0 for counts
    series_count: int = SERIES
    gaps: float = 0.0  # the share that is missing
    has_blanks: bool = False  # whether every tenth series is pure noise
    bounds: Any = None  # for gpulls alone

    def data(self) -> tuple[Any, Any]:
        """The series, and a start for each, in which every parameter is 20 to 30% off."""
        shape, rng = (self.series_count, len(self.ranges)), np.random.default_rng(1)
        truths = rng.uniform(*np.transpose(self.ranges), shape)
        starts = truths * (1 + rng.choice([-1, 1], shape) * rng.uniform(0.2, 0.3, shape))
        if self.series_count == SERIES:
            y = self.model(self.t, *truths.T[:, :, None])
        else:
            y = np.array([self.model(self.t, *truth) for truth in truths])
        y[9::10] *= not self.has_blanks
        y = rng.normal(y, self.noise) if self.noise else rng.poisson(y).astype(float)
        return np.where(rng.random(y.shape) < self.gaps, np.nan, y), starts


PIXELS, TIMES = tuple(np.indices((7, 7), float).reshape(2, -1)), np.arange(64) * 0.2
RESPONSE = np.exp(-0.5 * ((TIMES - 1) / 0.2) ** 2)
LINES = [(5, 10), (-1, 1), (0.6, 1.2), (0.4, 1), (0, 1)]
SEASONS = [(0.1, 0.3), (0.3, 0.6), (80, 150), (0.05, 0.15), (240, 310), (0.04, 0.12)]
DECAY = Job(decay, np.linspace(0, 5, 32), [(2, 4), (0.7, 1.5), (0.5, 1)], 0.05)
SPOT = Job(spot, PIXELS, [(50, 150), (2.5, 3.5), (2.5, 3.5), (1, 1.5), (5, 15)], 3)
JOBS = {
    "decay": DECAY,
    "spot": SPOT,
    "decays": Job(decays, np.linspace(0, 4, 16), [(2, 4), (3, 6), (1, 2), (0.3, 0.8)], 0.02),
    "noise": DECAY._replace(has_blanks=True),
    "counts": SPOT._replace(noise=0, bounds=([0, 0, 0, 0.3, 0], [np.inf, 6, 6, 5, np.inf])),
    "voigt": Job(voigt, np.linspace(-8, 8, 200), LINES, 0.03, LOOPED),
    "season": Job(season, np.arange(1, 366, 16.0), SEASONS, 0.04, LOOPED, gaps=0.25),
    "scalar": Job(scalar, TIMES, [(1, 2), (1, 3), (0, 1)], 0.05, LOOPED),
    "convolved": Job(convolved, TIMES, [(2, 4), (1, 3), (0, 1)], 0.05, LOOPED),
    "growth": Job(growth, TIMES[::3], [(0.1, 0.3), (0.7, 1.2), (3, 5)], 0.05, 200),
}


def gpulls(job: Job, y: Any, starts: Any) -> Callable[[], Any]:
    from gpulls import curve_fit

    how: dict[str, Any] = {"nan_policy": "omit"} if job.gaps else {}
    how |= {} if job.noise else {"loss": "poisson", "bounds": job.bounds}
    return lambda: curve_fit(job.model, job.t, y, starts, axis=1, **how).params


def scipy(job: Job, y: Any, starts: Any) -> Callable[[], Any]:
    t, how = np.array(job.t), {"nan_policy": "omit"} if job.gaps else {}
    warnings.simplefilter("ignore")

    def fit(series: Any, p0: Any) -> Any:
        try:
            return optimize.curve_fit(job.model, t, series, p0, check_finite=False, **how)[0]
        except RuntimeError:  # it ran out of steps
            return p0 * np.nan

    return lambda: np.array([*map(fit, y[:LOOPED], starts)])


def xarray(job: Job, y: Any, starts: Any) -> Callable[[], Any]:
    from xarray import DataArray

    warnings.simplefilter("ignore")
    cube = DataArray(y[:LOOPED], dims=("series", "point"))
    points = [DataArray(t, dims="point") for t in np.atleast_2d(job.t)]
    names = job.model.__code__.co_varnames[1 : job.model.__code__.co_argcount]
    p0 = {
        name: DataArray(x, dims="series") for name, x in zip(names, starts[:LOOPED].T, strict=True)
    }
    given = {
        "p0": p0,
        "kwargs": {"check_finite": False},
        "reduce_dims": "point",
        "errors": "ignore",
    }
    return lambda: cube.curvefit(points, job.model, **given).curvefit_coefficients.values


def optimistix(job: Job, y: Any, starts: Any) -> Callable[[], Any]:
    """Compiled beforehand, in double precision, and on blocks that stay in the cache."""
    import jax
    import lineax
    import optimistix

    global xp
    jax.config.update("jax_enable_x64", True)
    xp = jax.numpy
    method = optimistix.LevenbergMarquardt(1e-5, 1e-5, linear_solver=lineax.QR())

    def fit(given: Any) -> Any:
        def residuals(params: Any, _: Any) -> Any:
            return job.model(job.t, *params) - given[0]

        return optimistix.least_squares(residuals, method, given[1], throw=False).value

    given = xp.asarray(y[:LOOPED]), xp.asarray(starts[:LOOPED])
    compiled = jax.jit(lambda given: jax.lax.map(fit, given, batch_size=50))
    compiled(given).block_until_ready()
    return lambda: np.asarray(compiled(given))


def numba(job: Job, y: Any, starts: Any) -> Callable[[], Any]:
    from curve_numba import fitter

    fit, t = fitter(job.model.__name__, starts.shape[1]), np.atleast_2d(job.t)
    fit(t, y[:1], starts[:1])
    return lambda: fit(t, y[:COMPILED], starts[:COMPILED])[0]


def gains(call: Callable[[], Any]) -> list[float]:
    """How many times faster all the cores are than one: for this call, and for `lstsq` at 32×8."""
    from gpulls import lstsq, options

    rng, cores = np.random.default_rng(0), os.cpu_count()
    a, b = rng.standard_normal((100_000, 32, 8)), rng.standard_normal((100_000, 32))

    def seconds(work: Callable[[], Any], threads: int | None) -> float:
        with options(threads=threads):
            return timeit.timeit(work, number=1)

    rounds = [
        [seconds(x, k) for x in (call, lambda: lstsq(a, b)) for k in (1, cores)] for _ in range(9)
    ]
    best = np.min(rounds, axis=0)
    return [best[0] / best[1], best[2] / best[3]]


def main(name: str, side: str) -> None:
    if side == "optimistix" and hasattr(os, "sched_setaffinity"):  # XLA has no limit on threads
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    job, times = JOBS[name], []
    y, starts = job.data()
    call = globals()[side](job, y, starts)
    while len(times) < 2 or sum(times) < SECONDS:
        start = time.perf_counter()
        found = call()
        times.append(time.perf_counter() - start)
    curves = [job.model(job.t, *params) for params in found[:CHECKED]]
    misfits = np.nansum((y[:CHECKED] - curves) ** 2, axis=1)  # as some parameters run away
    report = {"time": min(times) / len(found) * 1e6, "answers": misfits.tolist()}
    if side == "gpulls" and job.series_count == SERIES:
        report["gains"] = gains(call)
    print(json.dumps(report | {"version": f"{side} {version(side)}"}))


if __name__ == "__main__":
    main(*sys.argv[1:])
