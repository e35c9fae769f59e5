"""What users would write instead of each call in call_rows.py.

Each takes the arrays that it needs by name, and gives an array with the problems on its first axis.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import signal_solvers
import solvers
from numpy.lib.stride_tricks import sliding_window_view

WINDOW, ORDER, ATOMS = 60, 4, 8
RIDGES, DIFFERENCES = np.geomspace(1e-2, 1e4, 15), np.diff(np.eye(8), 2, axis=0)
Peer = Callable[..., Any]


def stacked_qr(a: Any, b: Any) -> Any:
    return solvers.stacked_qr(a, b)


def weighted_qr(a: Any, b: Any, w: Any) -> Any:
    root = np.sqrt(w)
    return stacked_qr(a * root[..., None], b * root)


def qr_with_gaps(a: Any, gaps: Any) -> Any:
    seen = ~np.isnan(gaps)
    return stacked_qr(a * seen[..., None], np.where(seen, gaps, 0))


def normal_equations(a: Any, b: Any) -> Any:
    return solvers.normal_equations(a, b, None)


def ridge_normal_equations(a: Any, b: Any) -> Any:
    return solvers.normal_equations(a, b, None, 1.0)


def one_gemm(a: Any, b: Any, w: Any) -> Any:
    return solvers.normal_equations(a, b, w)


def one_gemm_with_gaps(a: Any, gaps: Any) -> Any:
    seen = ~np.isnan(gaps)
    return solvers.normal_equations(a, np.where(seen, gaps, 0), seen.astype(float))


def shared_qr(a: Any, b: Any) -> Any:
    return solvers.scipy_shared_qr(a, b, None)()


def close_shared_qr(a: Any, close: Any) -> Any:
    return shared_qr(a, close)


def sklearn_ridge(a: Any, b: Any, ridge: Any) -> Any:
    from sklearn.linear_model import Ridge

    return Ridge(ridge, solver="svd", fit_intercept=False, copy_X=False).fit(a, b.T).coef_


def gelsy(a: Any, b: Any) -> Any:
    return solvers.scipy_gelsy(a, b, None)()


def deficient_gelsy(deficient: Any, b: Any) -> Any:
    from scipy.linalg import lstsq

    return lstsq(deficient, b[..., None], 1e-12, lapack_driver="gelsy", check_finite=False)[0][
        ..., 0
    ]


def by_pinv(a: Any, b: Any) -> Any:
    return np.matvec(np.linalg.pinv(a), b)


def standard_errors(a: Any, b: Any, ridge: float = 0, intercept: bool = True) -> Any:
    x = np.concatenate([np.ones_like(a[..., :1]), a], axis=-1) if intercept else a
    (m, p), gram = x.shape[-2:], x.mT @ x
    inverse = np.linalg.inv(gram + np.diag(np.r_[0, [ridge] * (p - 1)]) if ridge else gram)
    if x.ndim == 2:
        residuals = b - b @ x @ inverse @ x.T
    else:
        residuals = b - np.matvec(x, np.matvec(inverse, np.vecmat(b, x)))
    if ridge:
        hat = inverse @ gram
        inverse, p = hat @ inverse, np.linalg.trace(hat)
    variance = np.vecdot(residuals, residuals) / (m - p)
    return np.sqrt(variance[:, None] * np.linalg.diagonal(inverse))


def errors_with_gaps(a: Any, gaps: Any) -> Any:
    x, seen = np.c_[np.ones(len(a)), a], ~np.isnan(gaps)
    y, (m, p) = np.where(seen, gaps, 0), x.shape
    inverse = np.linalg.inv((seen @ (x[:, :, None] * x[:, None]).reshape(m, -1)).reshape(-1, p, p))
    residuals = (y - np.matvec(inverse, y @ x) @ x.T) * seen
    variance = np.vecdot(residuals, residuals) / (seen.sum(axis=1) - p)
    return np.sqrt(variance[:, None] * np.linalg.diagonal(inverse))


def p_values(a: Any, b: Any) -> Any:
    from scipy.special import stdtr

    coef = normal_equations(np.concatenate([np.ones_like(a[..., :1]), a], axis=-1), b)
    return 2 * stdtr(a.shape[1] - coef.shape[1], -np.abs(coef / standard_errors(a, b)))


def ols(a: Any, b: Any) -> Any:
    import statsmodels.api as sm

    return sm.OLS(b, np.c_[np.ones(len(a)), a]).fit().bse


def powers(t: Any, b: Any) -> Any:
    return stacked_qr(np.stack([np.ones_like(t), t, t * t], axis=-1), b)


def projection(a: Any, b: Any) -> Any:
    q = np.linalg.qr(a).Q
    return np.matvec(q, np.vecmat(b, q))


def projector(a: Any) -> Any:
    return (q := np.linalg.qr(a).Q) @ q.mT


def error_bound(a: Any, b: Any) -> Any:
    r = np.linalg.qr(np.concatenate([a, b[..., None]], axis=2), mode="r")
    kappa = np.linalg.cond(r[:, :-1, :-1])
    tangent = np.abs(r[:, -1, -1]) / np.linalg.norm(r[:, :-1, -1], axis=1)
    return kappa * (2 * np.hypot(1, tangent) + kappa * tangent)


def pivoted_q(a: Any) -> Any:
    from scipy.linalg import qr

    return qr(a, mode="economic", pivoting=True, check_finite=False)[0]


def solve_triangular(s: Any, c: Any) -> Any:
    from scipy.linalg import solve_triangular

    return solve_triangular(s, c[..., None], check_finite=False)[..., 0]


def bvls(a: Any, b: Any) -> Any:
    from scipy.optimize import lsq_linear

    return np.array([lsq_linear(*x, (-0.1, 0.1), "bvls").x for x in zip(a, b, strict=True)])


def shares(a: Any, b: Any) -> Any:
    """A heavy row holds their sum near 1."""
    from scipy.optimize import nnls

    a, b = np.insert(a, 0, 1e5, axis=0), np.insert(b, 0, 1e5, axis=1)
    return np.array([nnls(a, y)[0] for y in b])


def penalty_normal_equations(a: Any, b: Any) -> Any:
    return np.linalg.solve(a.mT @ a + DIFFERENCES.T @ DIFFERENCES, a.mT @ b[..., None])[..., 0]


def sklearn_ridge_cv(a: Any, noisy: Any) -> Any:
    from sklearn.linear_model import RidgeCV

    return RidgeCV(RIDGES, alpha_per_target=True).fit(a, noisy.T).coef_


def huber(a: Any, noisy: Any) -> Any:
    from statsmodels.api import RLM

    return np.array([RLM(y, a).fit().params for y in noisy])


def bisquare(a: Any, noisy: Any) -> Any:
    from statsmodels.api import RLM, robust

    return np.array([RLM(y, a, robust.norms.TukeyBiweight()).fit().params for y in noisy])


def median_regression(a: Any, noisy: Any) -> Any:
    from statsmodels.api import QuantReg

    with warnings.catch_warnings(action="ignore"):  # for the few that reach its limit on steps
        return np.array([QuantReg(y, a).fit().params for y in noisy])


def poisson(a: Any, counts: Any) -> Any:
    from statsmodels.api import GLM, families

    design = np.c_[np.ones(len(a)), a]
    return np.array([GLM(y, design, families.Poisson()).fit().params for y in counts])


def decay(t: Any, height: Any, rate: Any) -> Any:
    return height * np.exp(-rate * t)


def curve_fit(x: Any, decays: Any) -> Any:
    from scipy.optimize import curve_fit

    return np.array([curve_fit(decay, x, y, [2, 1], check_finite=False)[0] for y in decays])


def nnls(a: Any, b: Any) -> Any:
    from scipy.optimize import nnls

    return nnls(a, b)[0] if a.ndim == 2 else np.array([nnls(*x)[0] for x in zip(a, b, strict=True)])


def rolling(a: Any, b: Any) -> Any:
    """The last window, from running sums for every one."""
    sums = [np.cumsum(x, axis=1) for x in (a[..., None] * a[..., None, :], a * b[..., None])]
    gram, moments = (x[:, WINDOW:] - x[:, :-WINDOW] for x in sums)
    return np.linalg.solve(gram, moments[..., None])[:, -1, :, 0]


def autoregression(b: Any) -> Any:
    lags = sliding_window_view(b, ORDER + 1, axis=1)
    return stacked_qr(lags[..., -2::-1], lags[..., -1])


def fir(t: Any, b: Any) -> Any:
    return stacked_qr(sliding_window_view(t, ORDER, axis=1)[..., ::-1], b[:, ORDER - 1 :])


def banded(w: Any, b: Any) -> Any:
    return np.array(signal_solvers.scipy_smooth(w, b)[0]())


def simdkalman(z: Any) -> Any:
    return signal_solvers.simdkalman_kalman(None, z)[0]()


def sklearn_omp(atoms: Any, b: Any) -> Any:
    from sklearn.linear_model import orthogonal_mp

    return orthogonal_mp(atoms, b.T, n_nonzero_coefs=ATOMS, precompute=True).T


def matching_pursuit(atoms: Any, b: Any) -> Any:
    x, residual, rows = np.zeros((len(b), atoms.shape[1])), b.copy(), np.arange(len(b))
    for _ in range(ATOMS):
        best = np.abs(products := residual @ atoms).argmax(axis=1)
        x[rows, best] += products[rows, best]
        residual -= products[rows, best, None] * atoms.T[best]
    return x


def lsmr(a: Any, b: Any) -> Any:
    from scipy.sparse.linalg import lsmr

    return np.array([lsmr(a, y, atol=1e-12, btol=1e-12, maxiter=100)[0] for y in b])
