"""A call of every batched function and method, for tests of what all of them must do.

Each takes `x`, which makes an argument of the kind under test from a NumPy array, and returns a
result, an array or a tuple of those.
"""

import dataclasses

import numpy as np
from numpy.testing import assert_allclose

import gpulls

_rng = np.random.default_rng(7)
A, B = _rng.standard_normal((4, 5, 12, 3)), _rng.standard_normal((4, 5, 12))
WEIGHTS, RIDGE = _rng.uniform(0.5, 2, B.shape), _rng.uniform(0.1, 1, (4, 5))
GAPS = np.where(_rng.random(B.shape) < 0.1, np.nan, B)
SQUARE, T = A.mT @ A, np.cumsum(WEIGHTS, axis=-1)
CONTRASTS = np.array([[0, 1, -1, 0], [1, 0, 0, 2]])
OMIT = {"nan_policy": "omit"}


def first(x):
    """With the time axis first."""
    return np.moveaxis(x, -1, 0)


def _qr(x, **keywords):
    found = gpulls.qr(x(A), **keywords)
    products = found.apply_q(x(B)), found.apply_qh(x(first(B)), axis=0)
    return found, found.q(), found.q("complete"), found.solve(x(A)), *products


def _regress(x, a, y, **keywords):
    fit = gpulls.regress(x(a), x(y), **keywords)
    return fit, fit.cov, fit.tvalues, fit.pvalues, fit.conf_int(0.9), fit.predict(x(a[..., :7, :]))


def _inference(x, **keywords):
    fit = gpulls.regress(x(A), x(B), **keywords)
    tests = fit.t_test(CONTRASTS[0]), fit.t_test(CONTRASTS, 1), fit.f_test(CONTRASTS)
    return fit, fit.cov, *tests, fit.predict_interval(x(A[..., :7, :]))


def _with(fit, *uses):
    return fit, *(use(fit) for use in uses)


def _curve_fit(x):
    """With derivatives, as finite differences would magnify any change in rounding."""
    given = x(T[0]), x(T[0] + B[0] / 9), [x(RIDGE[0] + 1), 0]
    fit = gpulls.curve_fit(
        lambda t, a, b: a * a * t + b, *given, jac=lambda t, a, b: [2 * a * t, 1], axis=-1
    )
    return fit, fit.predict(x(T[0, 0]))


def _kalman(x):
    return gpulls.kalman_smooth(
        x(np.stack([GAPS, B], axis=-1)),
        transition=x(0.2 * SQUARE[:, :1, None] / 12),
        observation=x(A[0, 0, :2]),
        process_cov=np.eye(3),
        observation_cov=x(WEIGHTS[..., None, None] * np.eye(2)),
        initial_mean=x(A[0, :, 0]),
        initial_cov=x(SQUARE),
        offset=x(A[0]),
    )


CALLS = {
    "lstsq": lambda x: gpulls.lstsq(x(A), x(GAPS), weights=x(WEIGHTS), ridge=x(RIDGE), **OMIT),
    "lstsq, time first": lambda x: gpulls.lstsq(x(A[0, 0]), x(first(GAPS)), axis=0, **OMIT),
    "lstsq, matrices": lambda x: gpulls.lstsq(x(A[:, :1]), x(A[:1]), weights=x(WEIGHTS[0, 0])),
    "lstsq, one b": lambda x: gpulls.lstsq(x(A), B[0, 0].tolist(), method="svd"),
    "lstsq, ridge path": lambda x: gpulls.lstsq(x(A[0, :1]), x(B[0, 0]), ridge=x(RIDGE[0])),
    "lstsq, alone": lambda x: gpulls.lstsq(x(A[0, 0]), x(B[0, 0]), refine=True),
    "qr": _qr,
    "qr, pivoted": lambda x: _qr(x, pivoting=True),
    "cholesky": lambda x: _with(gpulls.cholesky(x(SQUARE)), lambda f: f.solve(x(B[..., :3]))),
    "svd": lambda x: _with(gpulls.svd(x(A)), lambda f: f.solve(x(B))),
    "svd, shared": lambda x: gpulls.svd(A[0, 0]).solve(x(first(B)), axis=0),
    "solve_triangular": lambda x: gpulls.solve_triangular(x(SQUARE), x(B[..., :3]), lower=True),
    "pinv": lambda x: gpulls.pinv(x(A)),
    "matrix_rank": lambda x: gpulls.matrix_rank(x(A)),
    "cond": lambda x: gpulls.cond(x(A), "fro"),
    "project": lambda x: gpulls.project(x(A.mT), x(B), onto="null"),
    "projector": lambda x: gpulls.projector(x(A)),
    "error_bound": lambda x: gpulls.error_bound(x(A), x(B), weights=x(WEIGHTS)),
    "polyfit": lambda x: _with(
        gpulls.polyfit(T[0, 0], x(first(GAPS)), 2, axis=0, **OMIT),
        lambda fit: fit.predict([1.0, 2.0]),
        lambda fit: fit.predict(3.0),
        lambda fit: fit.predict(x(first(T))),
    ),
    "polyfit, own points": lambda x: gpulls.polyfit(x(T), x(B), 1, axis=-1, ridge=x(RIDGE)),
    "basisfit": lambda x: _with(
        gpulls.basisfit([lambda s, t: 1, lambda s, t: s * t], (x(T), x(T[0, 0])), x(B), axis=2),
        lambda fit: fit.predict((x(T[..., :2]), x(T[0, 0, :2]))),
    ),
    "regress": lambda x: _regress(x, A, GAPS, weights=x(WEIGHTS), **OMIT),
    "regress, time first": lambda x: _regress(x, A[0, 0], first(B), axis=0),
    "regress, matrices": lambda x: _regress(x, A[0], B.transpose(1, 2, 0), intercept=False),
    "regress, alone": lambda x: gpulls.regress(x(A[0, 0]), x(B[0, 0])).predict(x(A)),
    "rolling_lstsq": lambda x: gpulls.rolling_lstsq(x(A), x(B), 6, ridge=x(WEIGHTS)),
    "rolling_lstsq, time first": lambda x: gpulls.rolling_lstsq(A[0, 0], x(first(B)), 5, axis=0),
    "rolling_lstsq, decay": lambda x: gpulls.rolling_lstsq(x(A), x(GAPS), None, halflife=3, **OMIT),
    "rolling_regress": lambda x: _with(
        gpulls.rolling_regress(A[0, 0], x(first(B)), 8, axis=0), lambda fit: fit.t_test(CONTRASTS)
    ),
    "regress, controls": lambda x: gpulls.regress(
        x(A), x(B), controls=x(np.arange(12.0) ** 2), noise="ar1", residuals=True
    ),
    "regress with absorb=": lambda x: gpulls.regress(x(A), x(B), absorb=list("abc") * 4),
    "regress, robust": lambda x: _inference(x, cov_type="cluster", clusters=list("abcd") * 3),
    "regress, tests": _inference,
    "lstsq, penalty": lambda x: gpulls.lstsq(x(A), x(B), ridge=x(RIDGE), penalty=x(A[:, :1, :2])),
    "constrained_lstsq": lambda x: gpulls.constrained_lstsq(
        x(A), x(B), bounds=(-0.2, x(WEIGHTS[..., :3])), equality=(x(1 + WEIGHTS[0, 0, :3]), 0.5)
    ),
    "constrained_lstsq, lasso": lambda x: gpulls.constrained_lstsq(
        x(A), x(B), inequality=(x(A[0, 0, :4]), x(WEIGHTS[..., :4] / 9)), l1=x(WEIGHTS[0, 0, :3])
    ),
    "nnls, penalty": lambda x: gpulls.nnls(x(A), x(B), ridge=x(RIDGE), penalty=x(A[:, :1, :2])),
    "ridge_cv": lambda x: _with(
        gpulls.ridge_cv(x(A), x(B), [0.1, 3, 100]), lambda fit: fit.predict(x(A))
    ),
    "robust_lstsq": lambda x: _with(
        gpulls.robust_lstsq(x(A[0, :2]), x(B[0, :2]), loss="l1"),
        lambda fit: fit.weights,
        lambda fit: fit.cov,
        lambda fit: fit.predict(x(A[0, :2])),
    ),
    "glm": lambda x: _with(
        gpulls.glm(x(A[0]), x(B[0] ** 2), family="gamma", offset=x(WEIGHTS[0])),
        lambda fit: fit.cov,
        lambda fit: fit.conf_int(),
        lambda fit: fit.t_test(CONTRASTS),
        lambda fit: fit.predict(x(A[0]), offset=x(WEIGHTS[0])),
    ),
    "curve_fit": _curve_fit,
    "nnls": lambda x: gpulls.nnls(x(A), x(B), ridge=0.5),
    "linear_prediction": lambda x: _with(
        gpulls.linear_prediction(x(first(GAPS)), 2, axis=0, **OMIT), lambda fit: fit.forecast(3)
    ),
    "fir_fit": lambda x: _with(gpulls.fir_fit(x(T[0, 0]), x(B), 3), lambda f: f.predict(x(T))),
    "fir_fit, alone": lambda x: gpulls.fir_fit(x(T[0, 0]), B[0, 0], 3).predict(x(T)),
    "smooth": lambda x: gpulls.smooth(x(GAPS), x(RIDGE), t=x(T), weights=x(WEIGHTS)),
    "smooth, time first": lambda x: gpulls.smooth(x(first(B)), "gcv", axis=0),
    "kalman_smooth": _kalman,
    "omp": lambda x: _with(gpulls.omp(x(A), x(B), 2, tol=x(RIDGE)), lambda found: found.x),
    "matching_pursuit": lambda x: _with(
        gpulls.matching_pursuit(x(A[0, 0]), x(first(B)), 2, axis=0), lambda found: found.x
    ),
}
# They refuse one.
NO_GRADIENT = ("curve_fit", "glm", "robust_lstsq", "regress with absorb=")


def public_arrays(found):
    if isinstance(found, tuple):
        return [x for part in found for x in public_arrays(part)]
    if dataclasses.is_dataclass(found):
        names = (field.name for field in dataclasses.fields(found))
        return [getattr(found, name) for name in names if not name.startswith("_")]
    return [found]


def assert_same(found, expected, tolerance=1e-9):
    for x, y in zip(public_arrays(found), public_arrays(expected), strict=True):
        assert_allclose(np.asarray(x), y, rtol=tolerance, atol=tolerance, strict=True)
