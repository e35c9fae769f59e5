"""Times one regression of a real design for one side: design_jobs.py JOB SIDE.

Every side gives the coefficients and their standard errors, if it can.
"""

import sys
from typing import Any

import numpy as np
from analysis_jobs import Timed, main

PEOPLE, VARIANTS, CONTROLS, TRAITS = 2000, 10_000, 10, 200
SCANS, TERMS, VOXELS, LAGS = 200, 12, 20_000, 4
GENES, SAMPLES, MONTHS, FIRMS, INDUSTRIES = 20_000, 60, 240, 2000, 48


def genotypes(job: str) -> tuple[Any, Any, Any]:
    """A row of int8 for each variant, the traits, and the controls."""
    rng = np.random.default_rng(0)
    count, traits = (VARIANTS // 10, TRAITS) if job == "traits" else (VARIANTS, 1)
    g = rng.binomial(2, rng.uniform(0.05, 0.5, (count, 1)), (count, PEOPLE)).astype(np.int8)
    return g, rng.standard_normal((PEOPLE, traits)), rng.standard_normal((PEOPLE, CONTROLS))


def voxels() -> tuple[Any, Any]:
    """The design has its own constant."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal((SCANS, VOXELS))
    y[1:] += rng.uniform(0, 0.6, VOXELS) * y[:-1]
    return np.c_[rng.standard_normal((SCANS, TERMS - 1)), np.ones(SCANS)], 100 + y


def spectra(job: str) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    m, n, targets = (100, 1200, 1) if job == "wide" else (200, 2000, 500)
    return rng.standard_normal((m, n)), rng.standard_normal((m, targets))


def genes(drops_a_level: bool, has_gaps: bool) -> Timed:
    """Two factors, of 6 and 4 levels, and a covariate. The gaps empty a level of each gene."""
    import gpulls

    rng, rows = np.random.default_rng(0), np.arange(SAMPLES)
    levels = rows // 10, rows % 4
    columns = (np.eye(x.max() + 1)[x][:, int(drops_a_level) :] for x in levels)
    a = np.column_stack([rng.standard_normal(SAMPLES), *columns])
    y, weights = rng.standard_normal((GENES, SAMPLES)), rng.uniform(0.5, 2, (GENES, SAMPLES))
    weights[5:] *= ~(has_gaps & (levels[0] == rng.integers(0, 6, (GENES - 5, 1))))
    return lambda: gpulls.regress(a, y, weights=weights, axis=1), lambda x: x.stderr[:, 1]


def panel() -> dict[str, Any]:
    rng, rows = np.random.default_rng(0), MONTHS * FIRMS
    table = {f"x{j}": rng.standard_normal(rows) for j in range(3)}
    table["y"] = sum(table.values()) + rng.standard_normal(rows)
    month, firm = np.divmod(np.arange(rows), FIRMS)
    return table | {
        "month": month,
        "firm": firm,
        "industry": rng.integers(0, INDUSTRIES, FIRMS)[firm],
    }


def small(job: str) -> Timed:
    """20,000 problems of 32×8. Without its option, each job is the plain one."""
    import gpulls

    rng = np.random.default_rng(0)
    a, y, more = rng.standard_normal((VOXELS, 32, 8)), rng.standard_normal((VOXELS, 32)), {}
    if job == "exact":
        y = a.sum(axis=2)
    if job.endswith("times"):
        import pandas

        days = pandas.date_range("2024-01-01", periods=32) if job == "times" else np.arange(32.0)
        a, more = pandas.DataFrame(a[0, :, 1:]).assign(day=days), {"weights": 1 + y**2, "axis": 1}
    more |= {"ridge": {"ridge": 1}, "HC3": {"cov_type": "HC3"}}.get(job, {})
    return lambda: gpulls.regress(a, y, **more), lambda x: x.n_obs


def gpulls_plain(job: str) -> Timed:
    if job in ("dummies", "empty"):
        return genes(True, False)
    if job == "gaps":
        return gpulls("scan")
    if job != "months":
        return small("plain times" if job == "times" else "plain")
    from gpulls import regress

    table = panel()
    a = np.c_[table["x0"], table["x1"], table["x2"], np.eye(INDUSTRIES)[table["industry"]][:, 1:]]
    return lambda: regress(a, table["y"], groups=table["month"]), lambda x: x.stderr[:, 1]


def gpulls(job: str) -> Timed:
    from gpulls import regress

    if job in ("scan", "traits", "gaps"):
        g, y, controls = genotypes(job)
        if job == "gaps":  # but for the variants that are compared
            missing = np.random.default_rng(1).random(g.shape) < 0.02
            g = np.ma.array(g, mask=missing & (np.arange(len(g))[:, None] >= 5))
        return lambda: regress(g[..., None], y[None], controls=controls), lambda x: x.stderr[
            :, 0, -1
        ]
    if job in ("ar1", "HAC"):
        more = {"cov_type": "HAC", "maxlags": LAGS} if job == "HAC" else {"noise": "ar1"}
        a, y = voxels()
        return lambda: regress(a, y, intercept=False, **more), lambda x: x.stderr[0]
    if job in ("wide", "targets"):
        a, y = spectra(job)
        return lambda: regress(a, y, ridge=1), lambda x: x.coef[1:, 0]
    if job in ("dummies", "empty"):
        return genes(job == "empty", job == "empty")
    if job not in ("months", "two ways"):
        return small(job)
    table = panel()
    a, y = np.c_[table["x0"], table["x1"], table["x2"]], table["y"]
    if job == "months":
        more = {"absorb": table["industry"], "groups": table["month"]}
        return lambda: regress(a, y, **more), lambda x: x.stderr[:, 0]
    return lambda: regress(a, y, absorb=(table["firm"], table["month"])), lambda x: x.stderr


def by_projection(g: Any, y: Any, controls: Any) -> Any:
    q = np.linalg.qr(np.c_[np.ones(len(y)), controls]).Q
    x, y = g.astype(float), y - q @ (q.T @ y)
    x -= (x @ q) @ q.T
    squares = np.vecdot(x, x)[:, None]
    slopes = x @ y / squares
    rss = np.vecdot(y, y, axis=0) - slopes**2 * squares
    return slopes, np.sqrt(rss / (squares * (len(y) - q.shape[1] - 1)))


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
    rss = (
        whole - 2 * rho * lag + rho**2 * (whole - e[0] ** 2 - e[-1] ** 2) - np.vecdot(step, moments)
    )
    errors = np.sqrt(np.diagonal(inverse, axis1=1, axis2=2).T * (rss / (SCANS - TERMS)))
    return np.linalg.pinv(a) @ y + step.T, errors


def by_lagged_products(a: Any, y: Any) -> Any:
    """The errors alone, where gpulls keeps each whole covariance."""
    inverse = np.linalg.pinv(a)
    e = y - a @ (coef := inverse @ y)
    variance = inverse**2 @ e**2
    for lag in range(1, LAGS + 1):
        pairs = 2 * (1 - lag / (LAGS + 1)) * inverse[:, lag:] * inverse[:, :-lag]
        variance += pairs @ (e[lag:] * e[:-lag])
    return coef, np.sqrt(variance)


def numpy_with_cov(_: str) -> Timed:
    a, y = voxels()

    def covariances() -> Any:
        inverse, cov = np.linalg.pinv(a), 0
        e, (i, j) = y - a @ (coef := inverse @ y), np.triu_indices(TERMS)
        for lag in range(LAGS + 1):
            later, earlier = inverse[:, lag:], inverse[:, : SCANS - lag]
            pairs = (later[i] * earlier[j] + later[j] * earlier[i]) * (
                1 - lag / (LAGS + 1) if lag else 0.5
            )
            cov += pairs @ (e[lag:] * e[: SCANS - lag])
        return coef, np.sqrt(cov[i == j]), cov

    return covariances, lambda x: x[1][0]


def numpy(job: str) -> Timed:
    if job in ("scan", "traits"):
        data = genotypes(job)
        return lambda: by_projection(*data), lambda x: x[1][:, -1]
    a, y = voxels()
    return lambda: (by_gram_matrices if job == "ar1" else by_lagged_products)(a, y), lambda x: x[1][
        0
    ]


def scikit_learn(job: str) -> Timed:
    from sklearn.linear_model import Ridge

    a, y = spectra(job)
    return lambda: Ridge(1).fit(a, y), lambda x: np.atleast_2d(x.coef_)[0]


def nilearn(_: str) -> Timed:
    """It rounds ρ to a hundredth, so that voxels share a fit, and does not scale the first row."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    a, y = voxels()
    first = np.eye(TERMS)[0]
    return lambda: compute_contrast(
        *run_glm(y, a, "ar1"), first
    ), lambda x: x.effect_variance() ** 0.5


def pyfixest(job: str) -> Timed:
    import pandas
    from pyfixest import feols

    table = pandas.DataFrame(panel())
    lean = {"vcov": "iid", "lean": True, "copy_data": False, "store_data": False}
    if job == "two ways":
        return lambda: feols("y ~ x0 + x1 + x2 | firm + month", table, **lean), lambda x: x.se()
    return (
        lambda: feols("y ~ x0 + x1 + x2 | industry", table, split="month", **lean),
        lambda x: [fit.se().iloc[0] for fit in x.to_list()],
    )


if __name__ == "__main__":
    main(globals(), *sys.argv[1:])
