"""Times one wide constrained fit for one side: limit_jobs.py JOB SIDE.

The sides must agree on the sum of the sizes of the coefficients, each times its place.
"""

import sys
from typing import Any

import numpy as np
from analysis_jobs import Timed, main

VOXELS, ECHOES, RIDGE = 2000, np.arange(1, 33) * 10.0, 0.01
DAYS, ASSETS, HEAVY = 252, 300, 1e4
TARGETS, ROWS, COLUMNS, ALPHA = 5000, 200, 40, 0.1
SERIES, POINTS = 2000, 24


def summary(x: Any) -> Any:
    return np.abs(x := np.atleast_2d(x)) @ np.arange(1, x.shape[1] + 1)


def spectra(job: str) -> tuple[Any, Any]:
    """Two pools of water, with a signal of 250 times the noise."""
    rng, times = np.random.default_rng(0), np.geomspace(10, 2000, 60 if job == "T2" else 120)
    share, slow = rng.uniform(0, 0.25, (VOXELS, 1)), rng.uniform(60, 100, (VOXELS, 1))
    y = 1000 * (share * np.exp(-ECHOES / 20) + (1 - share) * np.exp(-ECHOES / slow))
    return np.exp(-ECHOES[:, None] / times), y + rng.normal(0, 4, y.shape)


def portfolio(job: str) -> tuple[Any, Any]:
    """Daily returns with five factors, and an index to track, or else 0 for the least risk."""
    rng = np.random.default_rng(0)
    common = rng.normal(0, 0.003, (DAYS, 5)) @ rng.normal(1, 0.5, (5, ASSETS))
    a = common + rng.normal(0, 0.015, (DAYS, ASSETS))
    return a, (a.mean(axis=1) + rng.normal(0, 0.002, DAYS)) * (job == "index")


def sparse_targets() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    a, x = rng.standard_normal((ROWS, COLUMNS)), rng.standard_normal((TARGETS, COLUMNS))
    return a, (x * (rng.random(x.shape) < 0.2)) @ a.T + rng.standard_normal((TARGETS, ROWS))


def lone() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.standard_normal((200, 100)), rng.standard_normal(200)


def trends() -> Any:
    return np.linspace(0, 3, POINTS) + np.random.default_rng(0).standard_normal((SERIES, POINTS))


def gpulls(job: str) -> Timed:
    from gpulls import constrained_lstsq, nnls

    if job.startswith("T2"):
        (a, y), ridge = spectra(job), None if job == "T2" else RIDGE
        return lambda: nnls(a, y, ridge=ridge, axis=1), lambda fit: summary(fit.x)
    if job == "lone":
        a, y = lone()
        return lambda: nnls(a, y), lambda fit: summary(fit.x)
    if job == "lasso":
        (a, y), limits = sparse_targets(), {"l1": 2 * ROWS * ALPHA}
    elif job == "isotonic":
        a, y = np.eye(POINTS), trends()
        limits = {"inequality": (-np.diff(a, axis=0), 0)}
    else:
        (a, y), limits = portfolio(job), {"bounds": (0, None), "equality": (np.ones(ASSETS), 1)}
    return lambda: constrained_lstsq(a, y, axis=-1, **limits), lambda fit: summary(fit.x)


def scipy(job: str) -> Timed:
    from scipy.optimize import isotonic_regression, nnls

    if job == "isotonic":
        y = trends()
        return lambda: [isotonic_regression(own).x for own in y], summary
    if job == "lone":
        a, b = lone()
        return lambda: nnls(a, b)[0], summary
    if not job.startswith("T2"):
        a, b = portfolio(job)
        a, b = np.r_[np.full((1, ASSETS), HEAVY), a], np.r_[HEAVY, b]
        return lambda: nnls(a, b)[0], summary
    a, y = spectra(job)
    if job != "T2":
        n = a.shape[1]
        a, y = np.r_[a, RIDGE**0.5 * np.eye(n)], np.c_[y, np.zeros((VOXELS, n))]
    return lambda: [nnls(a, own)[0] for own in y], summary


def scikit_learn(_: str) -> Timed:
    """At its default tolerance, which is its fastest."""
    from sklearn.linear_model import Lasso

    a, y = sparse_targets()
    a, y, lasso = np.asfortranarray(a), y.T, Lasso(ALPHA, fit_intercept=False, precompute=True)
    return lambda: lasso.fit(a, y).coef_, summary


if __name__ == "__main__":
    main(globals(), *sys.argv[1:])
