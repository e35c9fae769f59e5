"""The contestants for smoothing and pursuit, as in fitting_solvers.py, and the check of answers."""

from typing import Any

import numpy as np
from fitting_solvers import Entry

LAM, ROWS_PER_ATOM = 100.0, 8
# Position and velocity in a plane, of which the position is seen.
MODEL = {
    "transition": np.eye(4) + np.eye(4, k=2),
    "observation": np.eye(2, 4),
    "process_cov": np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)) / 10,
    "observation_cov": np.eye(2),
    "initial_mean": np.zeros(4),
    "initial_cov": 10 * np.eye(4),
}


def gpulls_smooth(weights: Any, y: Any) -> Entry:
    import gpulls

    return lambda: gpulls.smooth(y, LAM, weights=weights).values, np.asarray


def gpulls_kalman(_: None, z: Any) -> Entry:
    import gpulls

    return lambda: gpulls.kalman_smooth(z, **MODEL).mean, np.asarray


def gpulls_omp(a: Any, b: Any) -> Entry:
    import gpulls

    return lambda: gpulls.omp(a, b, len(a) // ROWS_PER_ATOM, axis=-1).x, np.asarray


def scipy_smooth(weights: Any, y: Any) -> Entry:
    from scipy.linalg import solveh_banded

    m, stencil = y.shape[1], LAM**0.5 * np.array([1, -2, 1])
    penalty = np.zeros((3, m), order="F")
    for k in range(3):
        penalty[k, : m - k] = np.convolve(np.ones(m - 2), stencil[k:] * stencil[: 3 - k])

    def solve(w: np.ndarray, series: np.ndarray) -> np.ndarray:
        band = penalty.copy(order="F")
        band[0] += w
        return solveh_banded(band, w * series, True, True, lower=True, check_finite=False)

    return lambda: list(map(solve, weights, y)), np.array


def simdkalman_kalman(_: None, z: Any) -> Entry:
    from simdkalman import KalmanFilter

    names = "transition", "process_cov", "observation", "observation_cov"
    smoother = KalmanFilter(*(MODEL[name] for name in names))
    prior = MODEL["initial_mean"], MODEL["initial_cov"]
    return lambda: smoother.smooth(z, *prior, observations=False).states.mean, np.asarray


def sklearn_omp(a: Any, b: Any) -> Entry:
    from sklearn.linear_model import orthogonal_mp

    return lambda: orthogonal_mp(
        a, b.T, n_nonzero_coefs=len(a) // ROWS_PER_ATOM, precompute=True
    ), np.transpose


def _gradient_of_states(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    f, h, q, r, mean, p = MODEL.values()
    noise = np.linalg.solve(q, (x[1:] - x[:-1] @ f.T).T).T
    gradient = np.nan_to_num(x @ h.T - z) @ np.linalg.solve(r, h)
    gradient[0] += np.linalg.solve(p, x[0] - mean)
    gradient[1:] += noise
    gradient[:-1] -= noise @ f
    return gradient


def check(kind: str, x: np.ndarray, a: Any, b: np.ndarray) -> None:
    """For one problem: a smoother's objective has no gradient, and a pursuit is the textbook's."""
    if kind == "smooth":
        error = a * (x - b) + LAM * np.diff(np.pad(np.diff(x, 2), 2), 2)
    elif kind == "kalman":
        error = _gradient_of_states(x, b)
    else:
        expected, chosen = np.zeros_like(x), []
        for _ in range(len(a) // ROWS_PER_ATOM):
            chosen.append(np.abs(a.T @ (b - a @ expected)).argmax())
            expected[chosen] = np.linalg.lstsq(a[:, chosen], b)[0]
        error = x - expected
    np.testing.assert_allclose(error, 0, atol=1e-9)
