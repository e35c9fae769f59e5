"""Levenberg-Marquardt as an expert would write it for Numba: derivatives by hand, the normal
equations, no allocation in the loop, and SciPy's tolerance on the fall in `rss`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

fast = njit(fastmath=True, error_model="numpy", inline="always")


@fast
def decay(t: Any, i: int, p: Any, slope: Any) -> Any:
    fall = math.exp(-p[1] * t[0, i])
    slope[0], slope[1], slope[2] = fall, -p[0] * t[0, i] * fall, 1.0
    return p[0] * fall + p[2]


@fast
def decays(t: Any, i: int, p: Any, slope: Any) -> Any:
    slope[0], slope[2] = math.exp(-p[1] * t[0, i]), math.exp(-p[3] * t[0, i])
    slope[1], slope[3] = -p[0] * t[0, i] * slope[0], -p[2] * t[0, i] * slope[2]
    return p[0] * slope[0] + p[2] * slope[2]


@fast
def spot(t: Any, i: int, p: Any, slope: Any) -> Any:
    x, y, unit = t[0, i] - p[1], t[1, i] - p[2], 1 / p[3]
    square = (x * x + y * y) * unit * unit
    bell = math.exp(-0.5 * square)
    pull = p[0] * bell * unit
    slope[0], slope[1], slope[2] = bell, pull * x * unit, pull * y * unit
    slope[3], slope[4] = pull * square, 1.0
    return p[0] * bell + p[4]


@functools.cache
def fitter(name: str, n: int) -> Callable[..., Any]:
    """It gives the parameters and their covariances."""
    model = globals()[name]

    @fast
    def sums(t: Any, y: Any, p: Any, slope: Any, gram: Any) -> Any:
        """The gradient is the last row of `gram`."""
        gram[:], rss = 0.0, 0.0
        for i in range(y.size):
            residual = y[i] - model(t, i, p, slope)
            rss += residual * residual
            for j in range(n):
                gram[n, j] += residual * slope[j]
                for k in range(j + 1):
                    gram[j, k] += slope[j] * slope[k]
        return rss

    @fast
    def factor(gram: Any, damping: float, lower: Any) -> None:
        for j in range(n):
            for k in range(j + 1):
                rest = gram[j, k] * (1 + damping * (j == k))
                for i in range(k):
                    rest -= lower[j, i] * lower[k, i]
                lower[j, k] = 1 / math.sqrt(rest) if j == k else rest * lower[k, k]

    @fast
    def solve(lower: Any, x: Any) -> None:
        for j in range(n):
            for i in range(j):
                x[j] -= lower[j, i] * x[i]
            x[j] *= lower[j, j]
        for j in range(n - 1, -1, -1):
            for i in range(j + 1, n):
                x[j] -= lower[i, j] * x[i]
            x[j] *= lower[j, j]

    @njit(fastmath={"contract", "reassoc", "arcp", "afn"}, error_model="numpy", nogil=True)
    def fit(t: Any, y: Any, starts: Any) -> Any:
        params, cov = starts.copy(), np.zeros((len(y), n, n))
        gram, other, lower = np.empty((n + 1, n)), np.empty((n + 1, n)), np.empty((n, n))
        slope, trial = np.empty(n), np.empty(n)
        for s in range(len(y)):
            p, damping = params[s], 1e-3
            rss = sums(t, y[s], p, slope, gram)
            for _ in range(200):
                factor(gram, damping, lower)
                for j in range(n):
                    trial[j] = gram[n, j]
                solve(lower, trial)
                for j in range(n):
                    trial[j] += p[j]
                gain = rss - sums(t, y[s], trial, slope, other)
                damping *= 0.1 if gain > 0 else 10
                if gain > 0:
                    gram, other, rss = other, gram, rss - gain
                    for j in range(n):
                        p[j] = trial[j]
                if abs(gain) < 1.5e-8 * rss:
                    break
            factor(gram, 0.0, lower)
            for j in range(n):
                cov[s, j, j] = rss / (y.shape[1] - n)
                solve(lower, cov[s, j])
        return params, cov

    return fit
