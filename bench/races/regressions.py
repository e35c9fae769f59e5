"""Trends, and regressions with their errors, of series that all have the same length."""

from typing import Any

import numpy as np
from racing.race import Data, Prepares, Race, Ready, Side, variant

from races.arrays import ALONE, DESIGN, TARGETS, TINY, USUAL, Shape, on
from races.solves import NORMAL, QR, normal_equations, one_product_with_gaps, shared_qr, stacked_qr


def monthly(count: int) -> Data:
    """25 years, with a fifth of the values missing."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal((count, 300))
    return {"t": 2000 + np.arange(300) / 12, "y": np.where(rng.random(y.shape) < 0.2, np.nan, y)}


def daily_images(count: int) -> Data:
    """Six years in single precision, with time first."""
    images = np.random.default_rng(0).standard_normal((2193, count), np.float32)
    return {"t": np.arange(2193.0), "images": images}


@Prepares
def by_xarray(t: Any, y: Any) -> Ready:
    import xarray

    series = xarray.DataArray(y, {"t": t}, ("series", "t"))
    return Ready(
        lambda: series.polyfit("t", 1, skipna=True), lambda x: x.polyfit_coefficients.values[::-1].T
    )


def lines_by_sums(t: Any, y: Any) -> Any:
    coef = one_product_with_gaps(np.vander(t - t.mean(), 2, True), y)
    return coef - np.outer(coef[:, 1], [t.mean(), 0])


def lines_by_product(t: Any, images: Any) -> Any:
    return (np.linalg.pinv(np.vander(t, 2, True)).astype(images.dtype) @ images).T


def with_ones(a: Any) -> Any:
    return np.concatenate([np.ones_like(a[..., :1]), a], axis=-1)


def standard_errors(a: Any, b: Any, ridge: float = 0) -> Any:
    x = with_ones(a)
    (m, p), gram = x.shape[-2:], x.mT @ x
    inverse = np.linalg.inv(gram + np.diag(np.r_[0, [ridge] * (p - 1)]) if ridge else gram)
    if x.ndim == 2:
        residuals = b - b @ x @ inverse @ x.T
    else:
        residuals = b - (x @ (inverse @ (x.mT @ b[..., None])))[..., 0]
    if ridge:
        hat = inverse @ gram
        inverse, p = hat @ inverse, np.linalg.trace(hat)
    variance = np.vecdot(residuals, residuals) / (m - p)
    return np.sqrt(variance[:, None] * np.linalg.diagonal(inverse))


def errors_with_gaps(a: Any, gaps: Any) -> Any:
    x, seen = with_ones(a), ~np.isnan(gaps)
    y, (m, p) = np.where(seen, gaps, 0), x.shape
    inverse = np.linalg.inv((seen @ (x[:, :, None] * x[:, None]).reshape(m, -1)).reshape(-1, p, p))
    residuals = (y - (inverse @ (y @ x)[..., None])[..., 0] @ x.T) * seen
    variance = np.vecdot(residuals, residuals) / (seen.sum(axis=1) - p)
    return np.sqrt(variance[:, None] * np.linalg.diagonal(inverse))


def p_values(a: Any, b: Any) -> Any:
    from scipy.special import stdtr

    coef = normal_equations(with_ones(a), b)
    return 2 * stdtr(a.shape[1] - coef.shape[1], -np.abs(coef / standard_errors(a, b)))


def ols(a: Any, b: Any) -> Any:
    import statsmodels.api as sm

    return sm.OLS(b, with_ones(a)).fit().bse


def sklearn_ridge_cv(a: Any, noisy: Any, RIDGES: Any) -> Any:
    from sklearn.linear_model import RidgeCV

    return RidgeCV(RIDGES, alpha_per_target=True).fit(a, noisy.T).coef_


def _normal(run: Any) -> Side:
    return NORMAL._replace(run=run)


_ERRORS, _OMIT = _normal(standard_errors), 'nan_policy="omit"'
_POWERS = QR._replace(run=lambda t, b: stacked_qr(np.stack([t**0, t, t * t], axis=-1), b))

TREND = Race(
    "a trend through 300 months with gaps",
    monthly,
    25_000,
    f"polyfit(t, y, 1, axis=1, {_OMIT}).coef",
    (Side("xarray's `polyfit`", by_xarray, 4000), _normal(lines_by_sums)),
    on_gpu=True,
)
REGRESSION = on(USUAL, "`regress`", "regress(a, b).stderr", _ERRORS, on_gpu=True)
RACES = (
    TREND,
    Race(
        "a trend through 2,193 float32 images",
        daily_images,
        20_000,
        "polyfit(t, images, 1, axis=0).coef.T",
        (Side("one product in float32", lines_by_product, tolerance=1e-5),),
    ),
    on(
        Shape(300, 3, "shared"),
        "`polyfit`",
        "polyfit(x, b, 2, axis=1).coef",
        Side("SciPy's QR and a product", lambda x, b: shared_qr(np.vander(x, 3, True), b)),
    ),
    on(Shape(300, 3), "`polyfit`", "polyfit(t, b, 2, axis=1).coef", _POWERS, on_gpu=True),
    on(
        Shape(32, 3),
        "`polyfit` with `refine=True`",
        "polyfit(t, b, 2, refine=True, axis=1).coef",
        variant("gpulls without it", "polyfit(t, b, 2, axis=1).coef", 1e-7),
        count=20_000,
    ),
    on(
        Shape(300, 2),
        "`basisfit`",
        "basisfit(BASES, t, b, axis=1).coef",
        QR._replace(run=lambda t, b: stacked_qr(np.stack([abs(t), np.exp(t)], -1), b)),
        on_gpu=True,
    ),
    on(TINY, "`regress`", "regress(a, b).stderr", _ERRORS),
    REGRESSION,
    on(USUAL, "`regress` with p values", "regress(a, b).pvalues", _normal(p_values)),
    on(
        USUAL,
        "`regress` with a ridge",
        "regress(a, b, ridge=1).stderr",
        _normal(lambda a, b: standard_errors(a, b, 1)),
    ),
    on(
        USUAL,
        "`regress` with HC3 errors",
        'regress(a, b, cov_type="HC3").stderr',
        variant("gpulls without them", "regress(a, b).stderr"),
        on_gpu=True,
    ),
    on(DESIGN, "`regress`", "regress(a, b, axis=1).stderr", _ERRORS, on_gpu=True),
    on(
        DESIGN,
        "`regress` with gaps",
        f"regress(a, gaps, {_OMIT}, axis=1).stderr",
        _normal(errors_with_gaps),
        on_gpu=True,
    ),
    on(
        TARGETS,
        "`ridge_cv` of 15 ridges",
        "ridge_cv(a, noisy, RIDGES, axis=1).coef[:, 1:]",
        Side("scikit-learn", sklearn_ridge_cv),
        count=5000,
        on_gpu=True,
    ),
)
FEW = (
    on(
        Shape(32, 3, "alone"),
        "one `polyfit`",
        "polyfit(t, b, 2).coef",
        Side("NumPy", lambda t, b: np.polyfit(t, b, 2)[::-1]),
    ),
    on(ALONE, "one `regress`", "regress(a, b).stderr", Side("statsmodels", ols)),
)
