"""Nonlinear fits. No side is given derivatives but Numba, and gpulls and JAX find their own."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from racing.race import CHECKED, Data, Prepares, Race, Ready, Side
from scipy import integrate, optimize, special

from races.solves import threads

PIXELS, TIMES = tuple(np.indices((7, 7), float).reshape(2, -1)), np.arange(64) * 0.2
xp: Any = np  # JAX's side replaces it while it compiles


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


def growth(t: Any, first: Any, rate: Any, limit: Any) -> Any:
    return integrate.odeint(lambda y, _: rate * y * (1 - y / limit), first, t)[:, 0]


class Curves(NamedTuple):
    model: Callable[..., Any]
    points: Callable[[], Any]
    ranges: tuple[tuple[float, float], ...]  # of the true parameters
    noise: float  # or 0 for counts
    gaps: float = 0.0  # the share that is missing
    has_blanks: bool = False  # whether every tenth series is pure noise

    def __call__(self, count: int) -> Data:
        """Each series has a start, in which every parameter is 20 to 30% off."""
        shape, rng, t = (count, len(self.ranges)), np.random.default_rng(1), self.points()
        truths = rng.uniform(*np.transpose(self.ranges), shape)
        starts = truths * (1 + rng.choice([-1, 1], shape) * rng.uniform(0.2, 0.3, shape))
        if self.model in (scalar, growth):
            y = np.array([self.model(t, *truth) for truth in truths])
        else:
            y = self.model(t, *truths.T[:, :, None])
        y[9::10] *= not self.has_blanks
        y = rng.normal(y, self.noise) if self.noise else rng.poisson(y).astype(float)
        y[rng.random(y.shape) < self.gaps] = np.nan
        return {"MODEL": self.model, "t": t, "y": y, "p0": starts}


def misfits(params: Any, data: Data) -> Any:
    """The logarithm of rss, as some parameters run away."""
    curves = [data["MODEL"](data["t"], *own) for own in params[:CHECKED]]
    return np.log(np.nansum((data["y"][:CHECKED] - curves) ** 2, axis=1))


def by_scipy(MODEL: Any, t: Any, y: Any, p0: Any) -> Any:
    t, how = np.array(t), {"nan_policy": "omit"} if np.isnan(y).any() else {}

    def fit(series: Any, start: Any) -> Any:
        try:
            return optimize.curve_fit(MODEL, t, series, start, check_finite=False, **how)[0]
        except RuntimeError:  # it ran out of steps
            return start * np.nan

    return np.array([*map(fit, y, p0)])


@Prepares
def by_optimistix(MODEL: Any, t: Any, y: Any, p0: Any) -> Ready:
    """In double precision, and on blocks that stay in the cache."""
    import jax
    import lineax
    import optimistix

    global xp
    jax.config.update("jax_enable_x64", True)
    method = optimistix.LevenbergMarquardt(1e-5, 1e-5, linear_solver=lineax.QR())

    def fit(given: Any) -> Any:
        def residuals(params: Any, _: Any) -> Any:
            return MODEL(t, *params) - given[0]

        return optimistix.least_squares(residuals, method, given[1], throw=False).value

    xp, given = jax.numpy, jax.device_put((y, p0))
    compiled = jax.jit(lambda given: jax.lax.map(fit, given, batch_size=50)).lower(given).compile()
    xp = np
    return Ready(lambda: np.asarray(compiled(given)))


@Prepares
def by_numba(MODEL: Any, t: Any, y: Any, p0: Any) -> Ready:
    from races.curve_numba import fitter

    fit, t = fitter(MODEL.__name__, p0.shape[1]), np.atleast_2d(t)
    pool, parts = ThreadPoolExecutor(threads()), [np.array_split(x, threads()) for x in (y, p0)]
    return Ready(lambda: [*pool.map(lambda *own: fit(t, *own)[0], *parts)], np.concatenate)


def _race(job: str, data: Curves, count: int, *peers: Side, more: str = "", **rest: Any) -> Race:
    call = f"curve_fit(MODEL, t, y, p0, axis=1{more}).params"
    return Race(job, data, count, call, peers, misfits, **rest)


_SCIPY, _NUMBA = Side("SciPy", by_scipy, 400, 1e-4), Side("Numba", by_numba, 20_000, 1e-4)
_OPTIMISTIX = Side("Optimistix", by_optimistix, 2000, 1e-4)
_DECAY = Curves(decay, lambda: np.linspace(0, 5, 32), ((2, 4), (0.7, 1.5), (0.5, 1)), 0.05)
_DECAYS = Curves(decays, lambda: np.linspace(0, 4, 16), ((2, 4), (3, 6), (1, 2), (0.3, 0.8)), 0.02)
_SPOT = Curves(spot, lambda: PIXELS, ((50, 150), (2.5, 3.5), (2.5, 3.5), (1, 1.5), (5, 15)), 3)
_LINES = (5, 10), (-1, 1), (0.6, 1.2), (0.4, 1), (0, 1)
_SEASONS = (0.1, 0.3), (0.3, 0.6), (80, 150), (0.05, 0.15), (240, 310), (0.04, 0.12)
_SEASON = Curves(season, lambda: np.arange(1, 366, 16.0), _SEASONS, 0.04, gaps=0.25)

SPOT = _race("a Gaussian spot of 7×7 pixels", _SPOT, 50_000, _SCIPY, _OPTIMISTIX, _NUMBA)
RACES = (
    _race("a decay of 32 points", _DECAY, 100_000, _SCIPY, _OPTIMISTIX, _NUMBA, on_gpu=True),
    _race(
        "a decay, of which a tenth are pure noise",
        _DECAY._replace(has_blanks=True),
        100_000,
        _SCIPY,
        _NUMBA,
    ),
    _race("two decays of 16 points", _DECAYS, 100_000, _SCIPY, _NUMBA),
    SPOT,
    _race(
        "a spot by Poisson's likelihood, within bounds",
        _SPOT._replace(noise=0),
        50_000,
        *(peer._replace(tolerance=0.04) for peer in (_SCIPY, _NUMBA)),  # as they fit by squares
        more=', loss="poisson", bounds=([0, 0, 0, 0.3, 0], [1e9, 6, 6, 5, 1e9])',
    ),
    _race(
        "a double logistic of 23 points with gaps",
        _SEASON,
        2000,
        _SCIPY._replace(sample=200, tolerance=1e-3),
        more=', nan_policy="omit"',
    ),
    *(
        _race(job, Curves(model, points, ranges, 0.04), count, _SCIPY._replace(sample=sample))
        for job, model, points, ranges, count, sample in (
            ("a Voigt profile, untraced", voigt, lambda: np.linspace(-8, 8, 200), _LINES, 400, 200),
            ("a decay by `math.exp`", scalar, lambda: TIMES, ((1, 2), (1, 3), (0, 1)), 1000, 400),
            (
                "growth by `odeint`",
                growth,
                lambda: TIMES[::3],
                ((0.1, 0.3), (0.7, 1.2), (3, 5)),
                20,
                0,
            ),
        )
    ),
)
