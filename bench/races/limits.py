"""Bounds, constraints and the lasso."""

from functools import partial
from typing import Any

import numpy as np
from racing.race import CHECKED, Data, Prepares, Race, Ready, Side

from races.arrays import ALONE, USUAL, WITHOUT_KERNELS, Shape, on

ECHOES, RIDGE, ALPHA = np.arange(1, 33) * 10.0, 0.01, 0.1


def spectra(count: int, n: int) -> Data:
    """Two pools of water, with a signal of 250 times the noise."""
    rng = np.random.default_rng(0)
    share, slow = rng.uniform(0, 0.25, (count, 1)), rng.uniform(60, 100, (count, 1))
    b = 1000 * (share * np.exp(-ECHOES / 20) + (1 - share) * np.exp(-ECHOES / slow))
    return {"a": np.exp(-ECHOES[:, None] / np.geomspace(10, 2000, n)), "b": rng.normal(b, 4)}


def portfolio(_: int) -> Data:
    """Daily returns with five factors, and an index to track."""
    rng = np.random.default_rng(0)
    common = rng.normal(0, 0.003, (252, 5)) @ rng.normal(1, 0.5, (5, 300))
    a = common + rng.normal(0, 0.015, common.shape)
    return {"a": a, "b": rng.normal(a.mean(axis=1), 0.002)[None], "ONES": np.ones(300)}


def sparse_targets(count: int) -> Data:
    rng = np.random.default_rng(0)
    a, x = rng.standard_normal((200, 40)), rng.standard_normal((count, 40))
    return {"a": a, "b": rng.normal((x * (rng.random(x.shape) < 0.2)) @ a.T)}


def trends(count: int) -> Data:
    b = np.random.default_rng(0).normal(np.linspace(0, 3, 24), size=(count, 24))
    return {"a": np.eye(24), "b": b, "FALLS": -np.diff(np.eye(24), axis=0)}


def moments(x: Any, _: Data) -> Any:
    """The sum of the sizes of the coefficients, each times its place."""
    return np.abs(x[:CHECKED]) @ np.arange(1, x.shape[1] + 1)


def nnls(a: Any, b: Any) -> Any:
    from scipy.optimize import nnls

    if b.ndim == 1:
        return nnls(a, b)[0]
    matrices = a if a.ndim == 3 else [a] * len(b)
    return np.array([nnls(*x)[0] for x in zip(matrices, b, strict=True)])


def nnls_with_ridge(a: Any, b: Any) -> Any:
    n = a.shape[1]
    return nnls(np.r_[a, RIDGE**0.5 * np.eye(n)], np.pad(b, ((0, 0), (0, n))))


def shares(a: Any, b: Any) -> Any:
    """A heavy row holds their sum near 1."""
    return nnls(np.insert(a, 0, 1e5, axis=0), np.insert(b, 0, 1e5, axis=1))


def bvls(a: Any, b: Any) -> Any:
    from scipy.optimize import lsq_linear

    return np.array([lsq_linear(*x, (-0.1, 0.1), "bvls").x for x in zip(a, b, strict=True)])


def isotonic(b: Any) -> Any:
    from scipy.optimize import isotonic_regression

    return np.array([isotonic_regression(y).x for y in b])


@Prepares
def lasso(a: Any, b: Any) -> Ready:
    """At its default tolerance, which is its fastest."""
    from sklearn.linear_model import Lasso

    a, model = np.asfortranarray(a), Lasso(ALPHA, fit_intercept=False, precompute=True)
    return Ready(lambda: model.fit(a, b.T).coef_)


_NNLS, _SHARES = Side("SciPy's `nnls`", nnls, 2000), Side("SciPy's `nnls`", shares, 2000)
_SUM_TO_1 = "constrained_lstsq(a, b, bounds=(0, None), equality=({}, 1), axis=1).x"

BOUNDS = on(
    USUAL,
    "bounds",
    "constrained_lstsq(a, b, bounds=(-0.1, 0.1)).x",
    Side("SciPy's `lsq_linear`", bvls, 200),
    on_gpu=True,
)
SPECTRA = Race(
    "a T2 spectrum, 32×60 shared",
    partial(spectra, n=60),
    2000,
    "nnls(a, b, axis=1).x",
    (_NNLS,),
    moments,
    on_gpu=True,
)
LASSO = Race(
    "a lasso, 200×40 shared",
    sparse_targets,
    5000,
    f"constrained_lstsq(a, b, l1={2 * 200 * ALPHA}, axis=1).x",
    (Side("scikit-learn", lasso, 1000, 1e-3),),
    moments,
)
RACES = (
    on(USUAL, "`nnls`", "nnls(a, b).x", _NNLS, on_gpu=True),
    BOUNDS,
    on(Shape(32, 8, "shared"), "shares", _SUM_TO_1.format([1] * 8), _SHARES, count=50_000),
    SPECTRA,
    Race(
        "a T2 spectrum with a ridge, 32×120 shared",
        partial(spectra, n=120),
        2000,
        f"nnls(a, b, ridge={RIDGE}, axis=1).x",
        (Side("SciPy's `nnls`", nnls_with_ridge, 200),),
        moments,
    ),
    LASSO,
    Race(
        "a series of 24 points that never falls",
        trends,
        2000,
        "constrained_lstsq(a, b, inequality=(FALLS, 0), axis=1).x",
        (Side("SciPy's `isotonic_regression`", isotonic),),
    ),
)
FEW = (
    on(ALONE, "one `nnls`", "nnls(a, b).x", _NNLS),
    on(Shape(200, 100, "alone"), "one `nnls`", "nnls(a, b).x", _NNLS),
    Race("one portfolio, 252×300", portfolio, 1, _SUM_TO_1.format("ONES"), (_SHARES,), moments),
)
PORTABLE = (
    on(USUAL, "portable `nnls`", "nnls(a, b).x", _NNLS, count=4000, options=WITHOUT_KERNELS),
)
