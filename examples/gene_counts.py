"""A negative binomial model for each of 20,000 genes, to find those that a treatment changes.

The counts are made up. Usage: gene_counts.py [OUTPUT.png]
"""

import sys
import time

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import gpulls

GENES, SAMPLES = 20_000, 48


def main(path: str = "genes.png") -> tuple[gpulls.GLMResult, NDArray[np.float64]]:
    """Returns the fit, and the true logarithm of each gene's change."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.arange(SAMPLES) % 2, np.arange(SAMPLES) // 24])  # treated, batch
    sizes, levels = rng.lognormal(0, 0.3, SAMPLES), rng.lognormal(3.5, 2.2, (GENES, 1))
    effects = rng.normal(0, [1, 0.2], (GENES, 2))
    effects[:, 0] *= rng.random(GENES) < 0.1
    means, dispersion = sizes * levels * np.exp(effects @ design.T), 0.05 + 1 / (1 + levels)
    counts = rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * means))

    start = time.perf_counter()
    fit = gpulls.glm(design, counts, family="negative_binomial", offset=np.log(sizes), axis=1)
    print(f"{GENES:,} fits in {time.perf_counter() - start:.3f} s")
    is_ok = fit.status == gpulls.Status.OK
    is_found = fit.pvalues[:, 1] < 0.05 / GENES
    print(f"{is_found.sum()} genes changed, and {(~is_ok).sum()} have no counts in some group")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    changes, spreads = figure.subplots(1, 2, sharex=True)
    mean, change = (counts / sizes).mean(axis=1), fit.coef[:, 1] / np.log(2)
    dots = {"s": 2, "linewidths": 0}
    changes.scatter(mean[is_ok], change[is_ok], color="0.6", **dots)
    changes.scatter(mean[is_found], change[is_found], color="C3", label="p < 0.05 / genes", **dots)
    changes.set(xscale="log", xlabel="mean count", ylabel="log₂ of the change")
    spreads.scatter(mean[is_ok], fit.dispersion[is_ok], color="0.6", **dots)
    order = np.argsort(levels[:, 0])
    spreads.plot(levels[order], dispersion[order], label="true")
    spreads.set(yscale="log", ylim=(0.01, 10), xlabel="mean count", ylabel="dispersion")
    for axes in (changes, spreads):
        axes.legend(markerscale=4, loc="upper right")
    figure.savefig(path)
    print(f"Saved {path}")
    return fit, effects[:, 0]


if __name__ == "__main__":
    main(*sys.argv[1:])
