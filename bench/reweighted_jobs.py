"""Robust fits and GLMs. Times one for one side, and prints JSON: reweighted_jobs.py JOB SIDE."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from tables import figure, markdown

SERIES, LOOPED, CHECKED, SECONDS, ROUNDS = 20_000, 100, 20, 1.5, 2
BLOCK = 500  # genes, whose arrays then stay in the cache
DISPERSION = 0.2


class Job(NamedTuple):
    label: str
    peers: tuple[str, ...]
    loss: str
    estimates: bool = False  # the dispersion

    @property
    def is_robust(self) -> bool:
        return self.loss in ("huber", "bisquare", "l1")

    def data(self) -> tuple[Any, Any, Any]:
        """The design with its ones, the observations, and the offsets."""
        rng, (m, n) = np.random.default_rng(0), (200, 6) if self.is_robust else (60, 7)
        a, x = np.c_[np.ones(m), rng.normal(size=(m, n - 1))], rng.normal(size=(SERIES, n))
        if self.is_robust:
            return a, x @ a.T + rng.standard_t(3, (SERIES, m)), None
        offset = rng.normal(0, 0.3, m)
        means = np.exp(3.5 + x * [1.2, *[0.25] * (n - 1)] @ a.T + offset)
        if self.loss == "negative_binomial":
            means *= rng.gamma(1 / DISPERSION, DISPERSION, means.shape)
        return a, rng.poisson(means), offset


JOBS = {
    "huber": Job("Huber, 200×6", ("statsmodels",), "huber"),
    "bisquare": Job("bisquare, 200×6", ("statsmodels",), "bisquare"),
    "median": Job("the median, 200×6", ("statsmodels",), "l1"),
    "poisson": Job("Poisson, 60×7", ("numpy", "numpy_lean", "statsmodels"), "poisson"),
    "known": Job(
        "negative binomial, 60×7",
        ("numpy", "numpy_lean", "statsmodels", "pydeseq2"),
        "negative_binomial",
    ),
    "estimated": Job("the same, with its dispersion", ("statsmodels",), "negative_binomial", True),
}
PEERS = {
    "numpy": "vectorised NumPy",
    "numpy_lean": "the same, for the coefficients and errors alone",
    "statsmodels": "a loop over statsmodels",
    "pydeseq2": "PyDESeq2's `irls`",
}


def gpulls(job: Job, a: Any, y: Any, offset: Any) -> Any:
    from gpulls import glm, robust_lstsq

    loss: Any = job.loss
    if job.is_robust:
        return robust_lstsq(a, y, loss=loss, axis=1).x
    known = None if loss == "poisson" or job.estimates else DISPERSION
    return glm(a[:, 1:], y, family=loss, offset=offset, dispersion=known, axis=1).coef


def numpy(job: Job, a: Any, y: Any, offset: Any, is_lean: bool = False) -> Any:
    """Newton's steps from the same start to the same tolerance, for the genes that still need them,
    with no guard. Then the errors, and unless it is lean the deviance and the likelihood."""
    (m, n), alpha = a.shape, DISPERSION * (job.loss != "poisson")
    products = (a[:, :, None] * a[:, None, :]).reshape(m, n * n)

    def step(counts: Any, means: Any, start: Any = None) -> Any:
        pulls, weights = counts - means, means
        if alpha:
            k = 1 / (1 + alpha * means)
            pulls, weights = pulls * k, means * k * k * (1 + alpha * counts)
        pulls = pulls if start is None else pulls + weights * start
        return np.linalg.solve((weights @ products).reshape(-1, n, n), (pulls @ a)[..., None])[
            ..., 0
        ]

    def fit(counts: Any) -> Any:
        x = step(counts, lifted := counts + 0.1, np.log(lifted) - offset)
        running = np.arange(len(x))
        while running.size:
            x[running] += (change := step(counts[running], np.exp(x[running] @ a.T + offset)))
            running = running[np.abs(change @ a.T).max(axis=1) > 1e-6]
        means = np.exp(x @ a.T + offset)
        information = (means / (1 + alpha * means) if alpha else means) @ products
        errors = np.sqrt(np.linalg.diagonal(np.linalg.inv(information.reshape(-1, n, n))))
        return np.c_[x, errors] if is_lean else np.c_[x, errors, *statistics(counts, means)]

    def statistics(counts: Any, means: Any) -> tuple[Any, Any]:
        def part(means: Any) -> Any:
            rest = (counts + 1 / alpha) * np.log(means + 1 / alpha) if alpha else means
            return (counts * np.log(means) - rest).sum(axis=1)

        constant = -special.gammaln(counts + 1)
        if alpha:
            constant += special.gammaln(counts + 1 / alpha)
            constant -= special.gammaln(1 / alpha) + np.log(alpha) / alpha
        own = part(means)
        return 2 * (part(counts + 1e-300) - own), own + constant.sum(axis=1)

    return np.concatenate([fit(1.0 * y[i : i + BLOCK]) for i in range(0, len(y), BLOCK)])[:, :n]


def numpy_lean(job: Job, a: Any, y: Any, offset: Any) -> Any:
    return numpy(job, a, y, offset, is_lean=True)


def statsmodels(job: Job, a: Any, y: Any, offset: Any) -> Any:
    import statsmodels.api as sm

    def fit(y: Any) -> Any:
        if job.estimates:
            return sm.NegativeBinomial(y, a, offset=offset).fit(disp=0, maxiter=200)
        if not job.is_robust:
            known = sm.families.NegativeBinomial(alpha=DISPERSION)
            return sm.GLM(
                y, a, sm.families.Poisson() if job.loss == "poisson" else known, offset
            ).fit()
        norm = sm.robust.norms.HuberT if job.loss == "huber" else sm.robust.norms.TukeyBiweight
        return (sm.QuantReg(y, a) if job.loss == "l1" else sm.RLM(y, a, norm())).fit()

    with warnings.catch_warnings(action="ignore"):  # for the few that reach a limit on steps
        return np.array([fit(own).params[: a.shape[1]] for own in y[:LOOPED]])


def pydeseq2(_: Job, a: Any, y: Any, offset: Any) -> Any:
    """With no floor under the means, which would change the model."""
    from pydeseq2.default_inference import DefaultInference

    counts, known = y[: 10 * LOOPED].T, np.full(10 * LOOPED, DISPERSION)
    return DefaultInference(n_cpus=1).irls(counts, np.exp(offset), a, known, 1e-12, 1e-8)[0]


def table(measure: Callable[[str, str], dict]) -> str:
    """`measure` gives the report of a job and a side."""
    rows = []
    for name, job in JOBS.items():
        runs = [[measure(name, x) for x in ("gpulls", *job.peers)] for _ in range(ROUNDS)]
        ours, *peers = (min(own, key=lambda x: x["time"]) for own in zip(*runs, strict=True))
        for side, peer in zip(job.peers, peers, strict=True):  # all but NumPy stop sooner
            allowed = 1e-9 if "numpy" in side else 2e-3
            np.testing.assert_allclose(ours["answers"], peer["answers"], rtol=0, atol=allowed)
            times = ours["time"], peer["time"], peer["time"] / ours["time"]
            rows.append([job.label, PEERS[side], *map(figure, times)])
    return markdown(["job", "peer", "gpulls", "the peer", "times faster"], rows)


def main(name: str, side: str) -> None:
    job, times = JOBS[name], []
    data = job.data()
    while len(times) < 2 or sum(times) < SECONDS:
        start = time.perf_counter()
        found = globals()[side](job, *data)
        times.append(time.perf_counter() - start)
    answers = found[:CHECKED]
    if job.loss == "l1":  # whose loss is so flat that the peer stops well short
        answers = np.abs(data[1][:CHECKED] - answers @ data[0].T).sum(axis=1) / 10
    report = {"time": min(times) / len(found) * 1e6, "answers": answers.tolist()}
    library = side.partition("_")[0]
    print(json.dumps(report | {"version": f"{library} {version(library)}"}))


if __name__ == "__main__":
    main(*sys.argv[1:])
