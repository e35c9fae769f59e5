"""A result of every kind, and the uses of each, for the tests of what users have stored.

`python tests/support/kept.py FOLDER [NAME...]` stores them all for a release or a new format, or
just the named new kinds. Stored files never change.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gpulls

T = np.arange(8.0)
A = np.stack([np.vander(T / 4 + shift, 3, increasing=True) for shift in (0, 1)])
B = np.array([[1.0, 2, 4, 3, 5, 8, 7, 9], [2, 1, 0, 1, -1, -2, 0, -3]])
HOURS = np.datetime64("2024-03-01T00", "us") + np.arange(8) * np.timedelta64(1, "h")
TABLE = pd.DataFrame({"t": T, "wave": np.cos(T)}, index=list("abcdefgh"))
ONE = np.eye(1)


def _with_cache(result, *names):
    for name in names:
        getattr(result, name)
    return result


def _stream():
    stream = gpulls.StreamingLstsq()
    for rows in (slice(3), slice(3, 6), slice(6, 8)):
        stream.update(TABLE[rows], B[:, rows], axis=-1)
    return stream


def _qr_uses(found):
    return found.q(), found.solve(B), found.apply_qh(B)


def _regress_uses(fit):
    tests = fit.t_test([0, 1, -1]), fit.f_test(np.eye(3)), fit.predict_interval(TABLE)
    return (
        fit.cov,
        fit.tvalues,
        fit.pvalues,
        fit.conf_int(),
        fit.predict(TABLE[["wave", "t"]]),
        tests,
    )


_FAR_DAYS = np.float32(2460000 + np.arange(8)), np.float32(B[0])

# How each is made, and what its methods give.
KEPT = {
    "lstsq": (lambda: gpulls.lstsq(A, B), None),
    "rolling_lstsq": (lambda: gpulls.rolling_lstsq(A, B, 5), None),
    "nnls": (lambda: gpulls.nnls(A, B), None),
    "constrained_lstsq": (lambda: gpulls.constrained_lstsq(A, B, bounds=(0, 2)), None),
    "robust_lstsq": (
        lambda: _with_cache(gpulls.robust_lstsq(A, B), "weights"),
        lambda fit: fit.weights,
    ),
    "glm": (
        lambda: gpulls.glm(TABLE, B.T**2, family="negative_binomial", offset=T / 9),
        lambda fit: (fit.predict(TABLE, offset=T), fit.cov, fit.f_test(np.eye(3))),
    ),
    "ridge_cv": (lambda: gpulls.ridge_cv(TABLE, B.T, [0.1, 10]), lambda fit: fit.predict(TABLE)),
    "qr": (lambda: gpulls.qr(A), _qr_uses),
    "qr-pivoted": (lambda: gpulls.qr(A, pivoting=True), _qr_uses),
    "qr-givens": (lambda: gpulls.qr(A, method="givens"), _qr_uses),
    "cholesky": (lambda: gpulls.cholesky(A.mT @ A), lambda found: found.solve(B[:, :3])),
    "svd": (lambda: gpulls.svd(A), lambda found: found.solve(B)),
    "polyfit": (lambda: gpulls.polyfit(T, B, 2, axis=-1), lambda fit: fit.predict([9, 10])),
    "polyfit-times": (
        lambda: gpulls.polyfit(HOURS, B.T, 1, axis=0),
        lambda fit: fit.predict(HOURS.astype("M8[s]") + np.timedelta64(30, "s")),
    ),
    "polyfit-zoned": (
        lambda: gpulls.polyfit(pd.DatetimeIndex(HOURS, tz="Asia/Tokyo"), B[0], 1),
        lambda fit: fit.predict(pd.DatetimeIndex(HOURS, tz="Europe/Paris")),
    ),
    "basisfit": (
        lambda: gpulls.basisfit([np.sin, np.cos], T, B, axis=-1),
        lambda fit: fit.predict([9, 10]),
    ),
    "curve_fit": (
        lambda: gpulls.curve_fit(np.multiply, T, B, [1], jac=lambda t, _: [t], axis=-1),
        lambda fit: fit.predict([9, 10]),
    ),
    "regress": (lambda: gpulls.regress(TABLE, B.T), _regress_uses),
    "regress-used": (
        lambda: _with_cache(gpulls.regress(TABLE, B.T), "cov", "pvalues"),
        _regress_uses,
    ),
    "regress-times": (
        lambda: gpulls.regress(pd.DataFrame({"t": pd.DatetimeIndex(HOURS, tz="Asia/Tokyo")}), B.T),
        lambda fit: (fit.predict(HOURS), fit.tvalues),
    ),
    "regress-groups": (
        lambda: gpulls.regress(TABLE, B[0], groups=list("abababab"), cov_type="HC1"),
        lambda fit: (fit.predict_interval(TABLE, groups=list("bbbbaaac")), fit.cov),
    ),
    "regress-robust-single": (
        lambda: gpulls.regress(*_FAR_DAYS, cov_type="HC3"),
        lambda fit: (fit.cov, fit.t_test([1, 2460000]), fit.predict_interval(_FAR_DAYS[0])),
    ),
    "regress-two-way": (
        lambda: gpulls.regress(
            T, B[0], cov_type="cluster", clusters=(list("abababab"), list("aabbccdd"))
        ),
        lambda fit: (fit.cov, fit.t_test([1, 1])),
    ),
    "regress-dim": (
        lambda: gpulls.regress(T, xr.DataArray(B, {"site": ["x", "y"], "time": HOURS}), dim="time"),
        lambda fit: fit.tvalues.sel(site="y").values,
    ),
    "rolling_regress": (lambda: gpulls.rolling_regress(T, B, 5, axis=1), lambda fit: fit.pvalues),
    "t_test": (lambda: gpulls.regress(TABLE, B.T).t_test(np.eye(3)), None),
    "f_test": (lambda: gpulls.regress(TABLE, B.T).f_test(np.eye(3)), None),
    "basisfit-single": (
        lambda: gpulls.basisfit([np.sin, np.cos], T, B.astype("f4"), axis=-1),
        lambda fit: fit.predict([9, 10]),
    ),
    "fir_fit": (lambda: gpulls.fir_fit(B[0], B, 2), lambda fit: fit.predict(T)),
    "linear_prediction": (lambda: gpulls.linear_prediction(B, 2), lambda fit: fit.forecast(3)),
    "smooth": (lambda: gpulls.smooth(B, 2.0), None),
    "kalman_smooth": (
        lambda: gpulls.kalman_smooth(
            B[..., None],
            transition=ONE,
            observation=ONE,
            process_cov=ONE,
            observation_cov=ONE,
            initial_mean=[0],
            initial_cov=ONE,
        ),
        None,
    ),
    "omp": (lambda: gpulls.omp(A, B, 2), lambda found: found.x),
    "matching_pursuit": (
        lambda: _with_cache(gpulls.matching_pursuit(A, B, 1), "x"),
        lambda found: found.x,
    ),
    "lsmr": (
        lambda: gpulls.lsmr(lambda x: x @ A[0].T, lambda r: r @ A[0], B, atol=1e-14, btol=1e-14),
        None,
    ),
    "stream": (_stream, lambda stream: stream.update(TABLE, B, axis=-1).solve()),
    "rolling_regress-time-first": (
        lambda: gpulls.rolling_regress(A[0], B.T, 5, axis=0),
        lambda fit: fit.t_test(np.ones(fit.coef.shape[-1])),
    ),
    "rolling_lstsq-groups": (
        lambda: gpulls.rolling_lstsq(A[0], B.T, 2, groups=np.arange(len(A[0])) % 2),
        None,
    ),
    "constrained_lstsq-lasso": (
        lambda: gpulls.constrained_lstsq(A, B, l1=0.5, inequality=(np.ones(3), 4)),
        None,
    ),
    "regress-controls": (
        lambda: gpulls.regress(TABLE["wave"], B.T, controls=TABLE[["t"]], residuals=True),
        lambda fit: (fit.residuals, fit.pvalues, fit.cov),
    ),
    "regress-absorb": (
        lambda: gpulls.regress(TABLE, B.T, absorb=list("abababab"), cov_type="HAC", maxlags=1),
        lambda fit: (fit.pvalues, fit.cov),
    ),
    "regress-ar1": (
        lambda: gpulls.regress(TABLE, B.T, noise="ar1"),
        lambda fit: (fit.rho, fit.t_test([0, 1, -1])),
    ),
    "rolling_regress-times": (
        lambda: gpulls.rolling_regress(
            T, B[0], np.timedelta64(5, "h"), times=HOURS, residuals=True
        ),
        lambda fit: (fit.residuals, fit.forecast_errors),
    ),
    "curve_fit-counts": (
        lambda: gpulls.curve_fit(np.multiply, 1 + T, B**2, [1], loss="poisson", axis=-1),
        lambda fit: (fit.predict([9, 10]), fit.cov),
    ),
    "status": (lambda: gpulls.Status.SINGULAR, None),
}

if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    for name in sys.argv[2:] or KEPT:
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(KEPT[name][0](), protocol=4))
