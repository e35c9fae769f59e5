"""Prints how often bounded fits from poor starts end at another minimum than SciPy's `trf` does."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

import gpulls

SERIES, SAME = 400, 1e-3  # for each start; and the share of rss within which minima count as one


def t2(t: Any, height: Any, time: Any) -> Any:
    return height * np.exp(-t / time)


def t1(t: Any, level: Any, depth: Any, time: Any) -> Any:
    return level - depth * np.exp(-t / time)


def t1_magnitude(t: Any, level: Any, depth: Any, time: Any) -> Any:
    return np.abs(t1(t, level, depth, time))


def season(t, low, rise, start, up, end, down):
    return low + rise * (special.expit(up * (t - start)) - special.expit(down * (t - end)))


def ivim(b: Any, height: Any, share: Any, fast: Any, slow: Any) -> Any:
    return height * (share * np.exp(-b * fast) + (1 - share) * np.exp(-b * slow))


class Map(NamedTuple):
    model: Callable[..., Any]
    t: Any
    ranges: list[tuple[float, float]]  # of the true parameters, spread evenly in their logs
    noise: float
    bounds: tuple[Any, Any]
    starts: list[list[float]]

    def ratios(self, rng: Any, p0: list[float]) -> Any:
        """Our rss over SciPy's."""
        truths = np.exp(rng.uniform(*np.log(self.ranges).T, (SERIES, len(p0))))
        y = self.model(self.t, *truths.T[..., None])
        y += rng.normal(0, self.noise, y.shape)

        def theirs(series: Any) -> Any:
            found = optimize.least_squares(
                lambda params: self.model(self.t, *params) - series, p0, bounds=self.bounds
            )
            return 2 * found.cost

        ours = gpulls.curve_fit(self.model, self.t, y, p0, bounds=self.bounds, axis=1).rss
        return ours / [*map(theirs, y)]


POSITIVE, DELAYS = (0, np.inf), 50.0 * 2 ** np.arange(7)
RECOVERIES = [(900, 1100), (1800, 2000), (200, 3000)]
T1 = Map(t1, DELAYS, RECOVERIES, 20, POSITIVE, [[100, 100, 5000], [1, 1, 50], [2000, 3000, 300]])
MAPS = {
    "T2": Map(
        t2,
        np.arange(1, 13) * 10.0,
        [(500, 1500), (15, 300)],
        10,
        POSITIVE,
        [[1000, 100], [5000, 2000], [1, 60]],
    ),
    "T1": T1,
    "T1 from magnitudes": T1._replace(model=t1_magnitude),
    "IVIM": Map(
        ivim,
        np.r_[0:40:10, 40:101:20, 150, 200, 300, 400:1001:200].astype(float),
        [(990, 1010), (0.02, 0.3), (0.008, 0.1), (5e-4, 2e-3)],
        40,
        ([0, 0, 0.003, 0], [np.inf, 1, 0.5, 0.003]),
        [[1000, 0.1, 0.02, 0.001], [500, 0.7, 0.3, 0.0025], [1, 0.5, 0.005, 0.0001]],
    ),
    "double logistic": Map(
        season,
        np.arange(1, 366, 16.0),
        [(0.1, 0.3), (0.3, 0.6), (80, 150), (0.05, 0.15), (240, 310), (0.04, 0.12)],
        0.04,
        (0, [1, 2, 365, np.inf, 365, np.inf]),
        [[0.5, 0.1, 30, 0.5, 200, 0.5], [0.5, 0.2, 60, 0.02, 330, 0.02], [0, 1, 150, 1, 210, 1]],
    ),
}


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print("| map | worse than `trf` | better |\n|---|---:|---:|")
    for name, each in MAPS.items():
        with warnings.catch_warnings(action="ignore"):  # SciPy's trials overflow
            ratios = np.concatenate([each.ratios(rng, p0) for p0 in each.starts])
        worse, better = np.mean(~(ratios < 1 + SAME)), np.mean(ratios < 1 - SAME)
        print(f"| {name} | {worse:.1%} | {better:.1%} |")
