"""Robust fits and generalised linear models."""

from functools import partial
from typing import Any

import numpy as np
from racing.race import CHECKED, Data, Race, Side
from scipy import special

from races.arrays import Shape, on
from races.regressions import with_ones

BLOCK = 500  # genes, whose arrays then stay in the cache
DISPERSION = 0.2


def genes(count: int, dispersion: float = 0) -> Data:
    rng = np.random.default_rng(0)
    a, x, depth = rng.normal(size=(60, 6)), rng.normal(size=(count, 7)), rng.normal(0, 0.3, 60)
    means = np.exp(3.5 + x * [1.2, *[0.25] * 6] @ with_ones(a).T + depth)
    if dispersion:
        means *= rng.gamma(1 / dispersion, dispersion, means.shape)
    return {"a": a, "counts": rng.poisson(means), "depth": depth}


def absolute_loss(x: Any, data: Data) -> Any:
    """It is so flat that the peer's coefficients stop well short."""
    return np.abs(data["noisy"][:CHECKED] - x[:CHECKED] @ data["a"].T).sum(axis=1)


def newton(a: Any, counts: Any, depth: Any, alpha: float = 0) -> Any:
    """The steps of gpulls from the same start to the same tolerance, for the genes that still need
    them, with no guard. Then the errors, the deviance and the likelihood."""
    m, n = (a := with_ones(a)).shape
    products = (a[:, :, None] * a[:, None, :]).reshape(m, n * n)

    def step(y: Any, means: Any, start: Any = None) -> Any:
        pulls, weights = y - means, means
        if alpha:
            k = 1 / (1 + alpha * means)
            pulls, weights = pulls * k, means * k * k * (1 + alpha * y)
        pulls = pulls if start is None else pulls + weights * start
        gram = (weights @ products).reshape(-1, n, n)
        return np.linalg.solve(gram, (pulls @ a)[..., None])[..., 0]

    def fit(y: Any) -> Any:
        x = step(y, lifted := y + 0.1, np.log(lifted) - depth)
        running = np.arange(len(x))
        while running.size:
            x[running] += (change := step(y[running], np.exp(x[running] @ a.T + depth)))
            running = running[np.abs(change @ a.T).max(axis=1) > 1e-6]
        means = np.exp(x @ a.T + depth)
        information = (means / (1 + alpha * means) if alpha else means) @ products
        errors = np.sqrt(np.linalg.diagonal(np.linalg.inv(information.reshape(-1, n, n))))
        return np.c_[x, errors, *statistics(y, means)]

    def statistics(y: Any, means: Any) -> tuple[Any, Any]:
        def part(means: Any) -> Any:
            rest = (y + 1 / alpha) * np.log(means + 1 / alpha) if alpha else means
            return (y * np.log(means) - rest).sum(axis=1)

        constant = -special.gammaln(y + 1)
        if alpha:
            constant += special.gammaln(y + 1 / alpha)
            constant -= special.gammaln(1 / alpha) + np.log(alpha) / alpha
        own = part(means)
        return 2 * (part(y + 1e-300) - own), own + constant.sum(axis=1)

    blocks = (1.0 * counts[i : i + BLOCK] for i in range(0, len(counts), BLOCK))
    return np.concatenate([*map(fit, blocks)])[:, :n]


def robust_by_statsmodels(a: Any, noisy: Any, loss: str) -> Any:
    import statsmodels.api as sm

    norm = sm.robust.norms.HuberT if loss == "huber" else sm.robust.norms.TukeyBiweight
    models = (sm.QuantReg(y, a) if loss == "l1" else sm.RLM(y, a, norm()) for y in noisy)
    return np.array([model.fit().params for model in models])


def glm_by_statsmodels(a: Any, counts: Any, depth: Any, alpha: float | None = 0) -> Any:
    import statsmodels.api as sm

    if alpha is None:
        models = (sm.NegativeBinomial(y, with_ones(a), offset=depth) for y in counts)
        return np.array([model.fit(disp=0, maxiter=200).params[:-1] for model in models])
    family = sm.families.NegativeBinomial(alpha=alpha) if alpha else sm.families.Poisson()
    return np.array([sm.GLM(y, with_ones(a), family, depth).fit().params for y in counts])


def by_pydeseq2(a: Any, counts: Any, depth: Any) -> Any:
    """With no floor under the means, which would change the model."""
    from pydeseq2.default_inference import DefaultInference

    known, irls = np.full(len(counts), DISPERSION), DefaultInference(n_cpus=1).irls
    return irls(counts.T, np.exp(depth), with_ones(a), known, 1e-12, 1e-8)[0]


def _robust(job: str, loss: str, **more: Any) -> Race:
    peer = Side("statsmodels", partial(robust_by_statsmodels, loss=loss), 30, 1e-4)
    call = f'robust_lstsq(a, noisy, loss="{loss}", axis=1).x'
    return on(Shape(200, 6, "shared"), job, call, peer, count=20_000, **more)


def _glm(job: str, alpha: float | None, *peers: Side, **more: Any) -> Race:
    family = 'family="poisson"' if alpha == 0 else f'family="negative_binomial", dispersion={alpha}'
    loop = Side("statsmodels", partial(glm_by_statsmodels, alpha=alpha), 60, 1e-4)
    if alpha is not None:
        peers = (*peers, Side("the same steps in NumPy", partial(newton, alpha=alpha)))
    data = genes if alpha == 0 else partial(genes, dispersion=DISPERSION)
    call = f"glm(a, counts, {family}, offset=depth, axis=1).coef"
    return Race(f"{job}, 60×7 shared", data, 20_000, call, (loop, *peers), **more)


HUBER, POISSON = _robust("Huber's loss", "huber", on_gpu=True), _glm("Poisson", 0, on_gpu=True)
RACES = (
    HUBER,
    _robust("the bisquare", "bisquare"),
    _robust("the median", "l1", digest=absolute_loss),
    POISSON,
    _glm("negative binomial", DISPERSION, Side("PyDESeq2", by_pydeseq2, 300, 1e-3)),
    _glm("negative binomial with its dispersion", None),
)
