"""Regressions with controls, fixed effects or correlated noise, and designs that are not plain."""

from functools import partial
from typing import Any

import numpy as np
from racing.race import Data, Prepares, Race, Ready, Side, variant

PEOPLE, SCANS, TERMS, LAGS, FIRMS = 2000, 200, 12, 4, 2000


def genotypes(count: int, traits: int = 1) -> Data:
    """A row of int8 for each variant. All but the first few have 2% masked in `masked`."""
    rng = np.random.default_rng(0)
    g = rng.binomial(2, rng.uniform(0.05, 0.5, (count, 1)), (count, PEOPLE)).astype(np.int8)
    missing = (rng.random(g.shape, np.float32) < 0.02) & (np.arange(count)[:, None] >= 5)
    y, covariates = rng.standard_normal((PEOPLE, traits)), rng.standard_normal((PEOPLE, 10))
    return {"g": g, "masked": np.ma.array(g, mask=missing), "y": y, "covariates": covariates}


def voxels(count: int) -> Data:
    """The design has its own constant."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal((SCANS, count))
    y[1:] += rng.uniform(0, 0.6, count) * y[:-1]
    a = np.c_[rng.standard_normal((SCANS, TERMS - 1)), np.ones(SCANS)]
    return {"a": a, "y": 100 + y, "CONTRAST": np.r_[1.0, -1, [0] * (TERMS - 2)]}


def spectra(count: int, m: int, n: int) -> Data:
    rng = np.random.default_rng(0)
    return {"a": rng.standard_normal((m, n)), "y": rng.standard_normal((m, count))}


def genes(count: int) -> Data:
    """Two factors, of 6 and 4 levels, and a covariate."""
    rng, rows = np.random.default_rng(0), np.arange(60)
    covariate, dummies = rng.standard_normal(60), (np.eye(6)[rows // 10], np.eye(4)[rows % 4])
    return {
        "every": np.column_stack([covariate, *dummies]),
        "fewer": np.column_stack([covariate, *(x[:, 1:] for x in dummies)]),
        "y": rng.standard_normal((count, 60)),
        "w": rng.uniform(0.5, 2, (count, 60)),
    }


def panel(months: int) -> Data:
    rng = np.random.default_rng(0)
    a, (month, firm) = rng.standard_normal((months * FIRMS, 3)), np.indices((months, FIRMS))
    keys = {"month": month, "firm": firm, "industry": rng.integers(0, 48, FIRMS)[firm]}
    y = a.sum(axis=1) + rng.standard_normal(len(a))
    return {"a": a, "y": y} | {name: x.ravel() for name, x in keys.items()}


def by_projection(g: Any, y: Any, covariates: Any) -> Any:
    q = np.linalg.qr(np.c_[np.ones(len(y)), covariates]).Q
    x, y = g.astype(float), y - q @ (q.T @ y)
    x -= (x @ q) @ q.T
    squares = np.vecdot(x, x)[:, None]
    slopes = x @ y / squares
    rss = np.vecdot(y, y, axis=0) - slopes**2 * squares
    return np.sqrt(rss / (squares * (len(y) - q.shape[1] - 1)))


def by_gram_matrices(a: Any, y: Any) -> Any:
    """The inverse of the covariance is (I − ρ·neighbours + ρ²·inside) / (1 − ρ²)."""
    e = y - a @ (np.linalg.pinv(a) @ y)
    lag, whole = np.einsum("ij,ij->j", e[1:], e[:-1]), np.einsum("ij,ij->j", e, e)
    rho, near, inside = lag / whole, np.zeros_like(a), np.zeros_like(a)
    near[1:], inside[1:-1] = a[:-1], a[1:-1]
    near[:-1] += a[1:]
    powers, sides = np.stack([rho**0, -rho, rho**2], axis=1), np.stack([a.T, near.T, inside.T])
    inverse = np.linalg.inv((powers @ (sides @ a).reshape(3, -1)).reshape(-1, TERMS, TERMS))
    moments = np.einsum("vk,kpv->vp", powers, sides @ e)
    step = (inverse @ moments[..., None])[..., 0]
    rss = whole - 2 * rho * lag + rho**2 * (whole - e[0] ** 2 - e[-1] ** 2)
    variance = (rss - np.vecdot(step, moments)) / (SCANS - TERMS)
    return np.sqrt(np.linalg.diagonal(inverse).T * variance)[0]


def by_lagged_products(a: Any, y: Any, with_cov: bool = False) -> Any:
    inverse, cov = np.linalg.pinv(a), 0
    e, (i, j) = (
        y - a @ (inverse @ y),
        np.triu_indices(TERMS) if with_cov else np.diag_indices(TERMS),
    )
    for lag in range(LAGS + 1):
        later, earlier = inverse[:, lag:], inverse[:, : SCANS - lag]
        weight = 1 - lag / (LAGS + 1) if lag else 0.5
        pairs = weight * (later[i] * earlier[j] + later[j] * earlier[i])
        cov += pairs @ (e[lag:] * e[: SCANS - lag])
    return np.sqrt(cov[i == j])[0]


def sklearn_ridge(a: Any, y: Any) -> Any:
    from sklearn.linear_model import Ridge

    return np.atleast_2d(Ridge(1).fit(a, y).coef_)[0]


def nilearn_contrast(a: Any, y: Any, CONTRAST: Any) -> Any:
    from nilearn.glm import OLSModel
    from scipy.stats import t

    found = OLSModel(a).fit(y).Tcontrast(CONTRAST, store=("t", "effect", "sd"))
    return 2 * t.sf(np.abs(found.t), found.df_den).ravel()


def nilearn_ar1(a: Any, y: Any) -> Any:
    """It rounds ρ to a hundredth, so that voxels share a fit, and does not scale the first row."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    return compute_contrast(*run_glm(y, a, "ar1"), np.eye(TERMS)[0]).effect_variance() ** 0.5


def _pyfixest(a: Any, y: Any, month: Any, firm: Any, industry: Any, by_month: bool) -> Ready:
    import pandas
    from pyfixest import feols

    keys = {"y": y, "month": month, "firm": firm, "industry": industry}
    table = pandas.DataFrame(a).add_prefix("x").assign(**keys)
    fit = partial(feols, data=table, vcov="iid", lean=True, copy_data=False, store_data=False)
    if not by_month:
        return Ready(lambda: fit("y ~ x0 + x1 + x2 | firm + month"), lambda x: x.se().to_numpy())
    return Ready(
        lambda: fit("y ~ x0 + x1 + x2 | industry", split="month"),
        lambda x: np.array([each.se().iloc[0] for each in x.to_list()]),
    )


_SCAN = "regress({}[..., None], y[None], controls=covariates).stderr[:, 0]"
_PROJECTION, _RIDGE = Side("NumPy", by_projection), Side("scikit-learn", sklearn_ridge)

RACES = (
    Race(
        "a scan of int8 columns beside 10 controls",
        genotypes,
        10_000,
        _SCAN.format("g"),
        (_PROJECTION,),
    ),
    Race(
        "a scan with 2% masked",
        genotypes,
        10_000,
        _SCAN.format("masked"),
        (variant("gpulls with none", _SCAN.format("g"), 1e-7),),
    ),
    Race(
        "a scan against 200 responses",
        partial(genotypes, traits=200),
        1000,
        _SCAN.format("g"),
        (_PROJECTION,),
    ),
    Race(
        "a contrast for each voxel, 200×12 shared",
        voxels,
        20_000,
        "regress(a, y, intercept=False).t_test(CONTRAST).pvalues",
        (Side("nilearn", nilearn_contrast),),
    ),
    Race(
        "AR(1) noise, 200×12 shared",
        voxels,
        20_000,
        'regress(a, y, intercept=False, noise="ar1").stderr[0]',
        (Side("nilearn", nilearn_ar1, tolerance=0.005), Side("NumPy", by_gram_matrices)),
    ),
    Race(
        "HAC errors with 4 lags, 200×12 shared",
        voxels,
        20_000,
        f'regress(a, y, intercept=False, cov_type="HAC", maxlags={LAGS}).stderr[0]',
        (
            Side("NumPy with `cov`", partial(by_lagged_products, with_cov=True)),
            Side("NumPy without it", by_lagged_products),
        ),
    ),
    *(
        Race(
            job, partial(spectra, m=m, n=n), count, "regress(a, y, ridge=1).coef[1:, 0]", (_RIDGE,)
        )
        for job, m, n, count in (
            ("one `regress` with a ridge, 100×1200", 100, 1200, 1),
            ("`regress` with a ridge, 200×2000 shared", 200, 2000, 500),
        )
    ),
    Race(
        "weights and all the dummies of two factors",
        genes,
        20_000,
        "regress(every, y, weights=w, axis=1).stderr[:, 1]",
        (variant("gpulls with fewer", "regress(fewer, y, weights=w, axis=1).stderr[:, 1]", 1e-7),),
    ),
    Race(
        "each month of 2,000 firms, with industries absorbed",
        panel,
        60,
        "regress(a, y, absorb=industry, groups=month).stderr[:, 0]",
        (Side("pyfixest", Prepares(partial(_pyfixest, by_month=True))),),
    ),
    Race(
        "one panel of 240 months, with firms and months absorbed",
        lambda _: panel(240),
        1,
        "regress(a, y, absorb=(firm, month)).stderr",
        (Side("pyfixest", Prepares(partial(_pyfixest, by_month=False))),),
    ),
)
