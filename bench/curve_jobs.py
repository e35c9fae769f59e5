"""Times one nonlinear fit for one side, and prints JSON: curve_jobs.py JOB SIDE.

No side is given derivatives, but JAX finds its own.
"""

import json
import math
import sys
import time
import timeit
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, optimize, special

SERIES, LOOPED, CHECKED, SECONDS = 20_000, 2000, 5, 2.0
xp: Any = np  # JAX's side replaces it


def peak(t: Any, height: Any, centre: Any, width: Any, level: Any) -> Any:
    return height * xp.exp(-0.5 * ((t - centre) / width) ** 2) + level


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
    ranges: list[tuple[float, float]]  # of the true parameters; every fit starts at their middle
    noise: float
    series_count: int = SERIES
    gaps: float = 0.0  # the share that is missing

    @property
    def p0(self) -> Any:
        return np.mean(self.ranges, axis=1)

    def series(self) -> Any:
        shape, rng = (self.series_count, self.p0.size), np.random.default_rng(1)
        truths = np.random.default_rng(0).uniform(*np.transpose(self.ranges), shape)
        y = np.array([self.model(self.t, *truth) for truth in truths])
        y += rng.normal(0, self.noise, y.shape)
        return np.where(rng.random(y.shape) < self.gaps, np.nan, y)


PIXELS, TIMES = tuple(np.indices((7, 7), float).reshape(2, -1)), np.arange(64) * 0.2
RESPONSE = np.exp(-0.5 * ((TIMES - 1) / 0.2) ** 2)
LINES = [(5, 10), (-1, 1), (0.6, 1.2), (0.4, 1), (0, 1)]
SEASONS = [(0.1, 0.3), (0.3, 0.6), (80, 150), (0.05, 0.15), (240, 310), (0.04, 0.12)]
JOBS = {
    "peak": Job(peak, np.linspace(-5, 5, 50), [(2, 5), (-1, 1), (0.7, 1.5), (0.2, 1)], 0.1),
    "decays": Job(decays, np.linspace(0, 5, 50), [(2, 4), (3, 6), (1, 2), (0.3, 0.8)], 0.02),
    "spot": Job(spot, PIXELS, [(50, 150), (2.5, 3.5), (2.5, 3.5), (1, 1.5), (5, 15)], 3),
    "voigt": Job(voigt, np.linspace(-8, 8, 200), LINES, 0.03, LOOPED),
    "season": Job(season, np.arange(1, 366, 16.0), SEASONS, 0.04, LOOPED, gaps=0.25),
    "scalar": Job(scalar, TIMES, [(1, 2), (1, 3), (0, 1)], 0.05, LOOPED),
    "convolved": Job(convolved, TIMES, [(2, 4), (1, 3), (0, 1)], 0.05, LOOPED),
    "growth": Job(growth, TIMES[::3], [(0.1, 0.3), (0.7, 1.2), (3, 5)], 0.05, 200),
}


def gpulls(job: Job, y: Any) -> Callable[[], Any]:
    from gpulls import curve_fit

    policy: Any = "omit" if job.gaps else "propagate"
    return lambda: curve_fit(job.model, job.t, y, job.p0, nan_policy=policy, axis=1).params


def scipy(job: Job, y: Any) -> Callable[[], Any]:
    t, p0, how = np.array(job.t), job.p0, {"nan_policy": "omit"} if job.gaps else {}
    warnings.simplefilter("ignore", optimize.OptimizeWarning)

    def fit(series: Any) -> Any:
        try:
            return optimize.curve_fit(job.model, t, series, p0, check_finite=False, **how)[0]
        except RuntimeError:  # it ran out of steps
            return p0 * np.nan

    return lambda: np.array([fit(series) for series in y[:LOOPED]])


def blanks(job: Job, y: Any) -> float:
    """The time of 1,000 series if ten are pure noise, over that with none. It is the median over
    five draws of the noise."""
    some, ratios = y[:1000].copy(), []
    for seed in range(5):
        some[::100] = np.random.default_rng(seed).normal(0, job.noise, some[::100].shape)
        calls = gpulls(job, some), gpulls(job, y[:1000])
        slow, usual = (min(timeit.repeat(call, number=1, repeat=3)) for call in calls)
        ratios.append(slow / usual)
    return float(np.median(ratios))


def xarray(job: Job, y: Any) -> Callable[[], Any]:
    from xarray import DataArray

    cube = DataArray(y[:LOOPED], dims=("series", "point"))
    points = [DataArray(t, dims="point") for t in np.atleast_2d(job.t)]
    names = job.model.__code__.co_varnames[1 : job.model.__code__.co_argcount]
    given = {"p0": dict(zip(names, job.p0, strict=True)), "kwargs": {"check_finite": False}}
    given["reduce_dims"] = "point"
    return lambda: cube.curvefit(points, job.model, **given).curvefit_coefficients.values


def optimistix(job: Job, y: Any) -> Callable[[], Any]:
    """Compiled beforehand, in double precision, and on blocks that stay in the cache."""
    import jax
    import lineax
    import optimistix

    global xp
    jax.config.update("jax_enable_x64", True)
    xp, p0 = jax.numpy, jax.numpy.asarray(job.p0)
    method = optimistix.LevenbergMarquardt(1e-5, 1e-5, linear_solver=lineax.QR())

    def fit(series: Any) -> Any:
        def residuals(params: Any, _: Any) -> Any:
            return job.model(job.t, *params) - series

        return optimistix.least_squares(residuals, method, p0, throw=False).value

    compiled, y = jax.jit(lambda y: jax.lax.map(fit, y, batch_size=500)), xp.asarray(y)
    compiled(y).block_until_ready()
    return lambda: np.asarray(compiled(y))


def main(name: str, side: str) -> None:
    job, times = JOBS[name], []
    call = globals()[side](job, y := job.series())
    while len(times) < 2 or sum(times) < SECONDS:
        start = time.perf_counter()
        found = call()
        times.append(time.perf_counter() - start)
    curves = [job.model(job.t, *params) for params in found[:CHECKED]]
    misfits = np.nansum((y[:CHECKED] - curves) ** 2, axis=1)  # as some parameters run away
    report = {"time": min(times) / len(found) * 1e6, "answers": misfits.tolist()}
    if side == "gpulls" and job.series_count == SERIES:
        report["blanks"] = blanks(job, y)
    print(json.dumps(report | {"version": f"{side} {version(side)}"}))


if __name__ == "__main__":
    main(*sys.argv[1:])
