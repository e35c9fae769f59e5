"""Times one nonlinear fit for one side, and prints JSON: curve_jobs.py JOB SIDE.

No side is given derivatives, but JAX finds its own.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

SERIES, LOOPED, CHECKED, SECONDS = 20_000, 2000, 5, 2.0
xp: Any = np  # JAX's side replaces it


def peak(t: Any, height: Any, centre: Any, width: Any, level: Any) -> Any:
    return height * xp.exp(-0.5 * ((t - centre) / width) ** 2) + level


def decays(t: Any, fast: Any, fast_rate: Any, slow: Any, slow_rate: Any) -> Any:
    return fast * xp.exp(-fast_rate * t) + slow * xp.exp(-slow_rate * t)


def spot(t: Any, height: Any, x: Any, y: Any, width: Any, level: Any) -> Any:
    return height * xp.exp(-0.5 * ((t[0] - x) ** 2 + (t[1] - y) ** 2) / width**2) + level


class Job(NamedTuple):
    model: Callable[..., Any]
    t: Any
    ranges: list[tuple[float, float]]  # of the true parameters; every fit starts at their middle
    noise: float

    @property
    def p0(self) -> Any:
        return np.mean(self.ranges, axis=1)

    def series(self, count: int = SERIES) -> Any:
        truth = np.random.default_rng(0).uniform(*np.transpose(self.ranges), (count, self.p0.size))
        y = self.model(self.t, *truth.T[..., None])
        return y + np.random.default_rng(1).normal(0, self.noise, y.shape)


PIXELS = tuple(np.indices((7, 7), float).reshape(2, -1))
JOBS = {
    "peak": Job(peak, np.linspace(-5, 5, 50), [(2, 5), (-1, 1), (0.7, 1.5), (0.2, 1)], 0.1),
    "decays": Job(decays, np.linspace(0, 5, 50), [(2, 4), (3, 6), (1, 2), (0.3, 0.8)], 0.02),
    "spot": Job(spot, PIXELS, [(50, 150), (2.5, 3.5), (2.5, 3.5), (1, 1.5), (5, 15)], 3),
}


def gpulls(job: Job, y: Any) -> Callable[[], Any]:
    from gpulls import curve_fit

    return lambda: curve_fit(job.model, job.t, y, job.p0, axis=1).check().params


def scipy(job: Job, y: Any) -> Callable[[], Any]:
    from scipy.optimize import curve_fit

    t, p0 = np.array(job.t), job.p0
    return lambda: np.array(
        [curve_fit(job.model, t, one, p0, check_finite=False)[0] for one in y[:LOOPED]]
    )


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


def model_share(job: Job, y: Any) -> float:
    """Of the time of gpulls on one thread."""
    from gpulls import options

    inside = []

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        values = job.model(*arguments)
        inside.append(time.perf_counter() - start)
        return values

    with options(threads=1):
        call, start = gpulls(job._replace(model=timed), y), time.perf_counter()
        call()
        return sum(inside) / (time.perf_counter() - start)


def main(name: str, side: str) -> None:
    job, times = JOBS[name], []
    call = globals()[side](job, y := job.series())
    while len(times) < 2 or sum(times) < SECONDS:
        start = time.perf_counter()
        found = call()
        times.append(time.perf_counter() - start)
    report = {"time": min(times) / len(found) * 1e6, "answers": found[:CHECKED].tolist()}
    if side == "gpulls":
        report["share"] = model_share(job, y)
    print(json.dumps(report | {"version": f"{side} {version(side)}"}))


if __name__ == "__main__":
    main(*sys.argv[1:])
