"""Smoothers, filters, pursuits and `lsmr`."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from racing.race import Data, Prepares, Race, Ready, Side, variant

from races.arrays import DESIGN, WITHOUT_KERNELS, Shape, on
from races.solves import QR, stacked_qr

LAM, ORDER = 100.0, 4
# Position and velocity in a plane, of which the position is seen.
MOTION = {
    "transition": np.eye(4) + np.eye(4, k=2),
    "observation": np.eye(2, 4),
    "process_cov": np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)) / 10,
    "observation_cov": np.eye(2),
    "initial_mean": np.zeros(4),
    "initial_cov": 10 * np.eye(4),
}


def tracks(count: int) -> Data:
    """Whole steps are missing, as simdkalman drops no less."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal((count, 200, 2)).cumsum(axis=1)
    z[rng.random(z.shape[:2]) < 0.1] = np.nan
    return {"z": z, "MOTION": MOTION}


@Prepares
def banded(b: Any, w: Any) -> Ready:
    """The normal equations, in their faster lower form, with the penalty's band made beforehand."""
    from scipy.linalg import solveh_banded

    m, stencil = b.shape[1], LAM**0.5 * np.array([1, -2, 1])
    penalty = np.zeros((3, m), order="F")
    for k in range(3):
        penalty[k, : m - k] = np.convolve(np.ones(m - 2), stencil[k:] * stencil[: 3 - k])

    def solve(weights: Any, y: Any) -> Any:
        band = penalty.copy(order="F")
        band[0] += weights
        return solveh_banded(band, weights * y, True, True, lower=True, check_finite=False)

    return Ready(lambda: [*map(solve, w, b)], np.array)


def by_simdkalman(z: Any) -> Any:
    from simdkalman import KalmanFilter

    names = "transition", "process_cov", "observation", "observation_cov"
    smoother, prior = KalmanFilter(*map(MOTION.get, names)), [*MOTION.values()][-2:]
    return smoother.smooth(z, *prior, observations=False).states.mean


def autoregression(b: Any) -> Any:
    lags = sliding_window_view(b, ORDER + 1, axis=1)
    return stacked_qr(lags[..., -2::-1], lags[..., -1])


def fir(t: Any, b: Any) -> Any:
    return stacked_qr(sliding_window_view(t, ORDER, axis=1)[..., ::-1], b[:, ORDER - 1 :])


def sklearn_omp(atoms: Any, b: Any) -> Any:
    from sklearn.linear_model import orthogonal_mp

    return orthogonal_mp(atoms, b.T, n_nonzero_coefs=len(atoms) // 8, precompute=True).T


def matching_pursuit(atoms: Any, b: Any) -> Any:
    x, residual, rows = np.zeros((len(b), atoms.shape[1])), b.copy(), np.arange(len(b))
    for _ in range(8):
        best = np.abs(products := residual @ atoms).argmax(axis=1)
        x[rows, best] += products[rows, best]
        residual -= products[rows, best, None] * atoms.T[best]
    return x


def lsmr(a: Any, b: Any) -> Any:
    from scipy.sparse.linalg import lsmr

    return np.array([lsmr(a, y, atol=1e-12, btol=1e-12, maxiter=100)[0] for y in b])


def _smoothing(job: str, m: int, count: int, **more: Any) -> Race:
    peer = Side("SciPy's `solveh_banded`", banded, 1000)
    return Race(job, Shape(m, 1), count, _SMOOTH, (peer,), lambda x, _: x[:5, ::97], **more)


_SMOOTH, _LAGS, _ATOMS = (
    f"smooth(b, {LAM}, weights=w).values",
    Shape(300, 4),
    Shape(64, 256, "shared"),
)
_OMP = Side("scikit-learn", sklearn_omp, 1000)

KALMAN = Race(
    "`kalman_smooth` of 200 steps with 4 states",
    tracks,
    1000,
    "kalman_smooth(z, **MOTION).mean",
    (Side("simdkalman", by_simdkalman),),
    on_gpu=True,
)
RACES = (
    _smoothing("`smooth` of 1,000 points", 1000, 4000, on_gpu=True),
    Race(
        '`smooth` of 1,000 points with `"gcv"`',
        Shape(1000, 1),
        400,
        'smooth(b, "gcv", weights=w).lam',
        (variant("gpulls with one `lam`", _SMOOTH),),
    ),
    KALMAN,
    on(_LAGS, "`fir_fit`", f"fir_fit(t, b, {ORDER}).coef", QR._replace(run=fir), on_gpu=True),
    on(
        _LAGS,
        "`linear_prediction`",
        f"linear_prediction(b, {ORDER}).coef",
        QR._replace(run=autoregression),
        on_gpu=True,
    ),
    on(_ATOMS, "`omp` of 8 atoms", "omp(atoms, b, 8, axis=1).x", _OMP, count=4000, on_gpu=True),
    on(
        Shape(256, 1024, "shared"),
        "`omp` of 32 atoms",
        "omp(atoms, b, 32, axis=1).x",
        _OMP._replace(sample=200),
        count=1000,
    ),
    on(
        _ATOMS,
        "`matching_pursuit` of 8 steps",
        "matching_pursuit(atoms, b, 8, maxiter=8, axis=1).x",
        Side("the same steps in NumPy", matching_pursuit),
        count=4000,
        on_gpu=True,
    ),
    on(
        DESIGN,
        "`lsmr`",
        "lsmr(lambda v, a=a: v @ a.T, lambda r, a=a: r @ a, b).x",
        Side("SciPy", lsmr, 100),
        count=4000,
        on_gpu=True,
    ),
)
FEW = (
    _smoothing("one `smooth` of 1,000 points", 1000, 1),
    _smoothing("one `smooth` of 100,000 points", 100_000, 1),
    _smoothing("one `smooth` of a million points", 1_000_000, 1),
)
PORTABLE = (
    _smoothing("portable `smooth` of 1,000 points", 1000, 1000, options=WITHOUT_KERNELS),
    KALMAN._replace(
        job="portable `kalman_smooth`", count=200, options=WITHOUT_KERNELS, on_gpu=False
    ),
)
