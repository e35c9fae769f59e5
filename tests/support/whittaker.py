"""What `smooth` should give, from the normal equations in 300 digits, and its GCV score."""

import decimal
from decimal import Decimal

import numpy as np

from helpers import remembered


def differences(t, order):
    """Row i has the coefficients of order!·z[t_i, …, t_i+order], on points i and later."""
    rows = np.ones((len(t), 1), t.dtype)
    for k in range(1, order + 1):
        gap = np.zeros((len(rows) - 1, 1), t.dtype)
        rows = np.hstack([gap, rows[1:]]) - np.hstack([rows[:-1], gap])
        rows = rows * k / (t[k:] - t[:-k])[:, None]
    return rows


@remembered
def precise(y, lam, order, weights=None, t=None):
    m, digits = len(y), np.vectorize(lambda x: Decimal(float(x)), otypes=[object])
    weights = np.where(np.isnan(y), 0, 1 if weights is None else weights)
    with decimal.localcontext(prec=300):
        weights, y = digits(weights), digits(np.where(weights == 0, 0, y))
        rows = differences(digits(np.arange(m) if t is None else t), order)
        band, z = np.zeros((m + order, order + 1), object), np.r_[weights * y, [0] * order]
        band[:m, 0] = weights
        for j in range(order + 1):
            band[j : m - order + j, : order + 1 - j] += Decimal(lam) * rows[:, [j]] * rows[:, j:]
        for i in range(m):
            for j in range(1, order + 1):
                band[i + j, : order + 1 - j] -= band[i, j] / band[i, 0] * band[i, j:]
                z[i + j] -= band[i, j] / band[i, 0] * z[i]
        for i in reversed(range(m)):
            z[i] = (z[i] - band[i, 1:] @ z[i + 1 : i + order + 1]) / band[i, 0]
    return z[:m].astype(float)


def gcv_score(y, lam, order, weights, t):
    seen = ~np.isnan(y)
    weights, y, rows = weights * seen, np.where(seen, y, 0), differences(t, order)
    penalty = sum(np.eye(len(y) - order, len(y), j) * rows[:, [j]] for j in range(order + 1))
    root = np.sqrt(weights)
    q = np.linalg.qr(np.vstack([np.sqrt(lam) * penalty, np.diag(root)]))[0][len(penalty) :]
    residual = root * y - q @ (q.T @ (root * y))
    return np.sum(np.abs(residual) ** 2) / (seen.sum() - np.sum(q**2)) ** 2
