"""Recovers sparse signals of 256 entries from 64 random measurements each.

Usage: sparse_recovery.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gpulls

SPIKES, TRIALS = np.arange(2, 33, 2), 100


def main(path: str = "recovery.png") -> np.ndarray:
    """Returns the share of the signals that are recovered, for each number of spikes."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal((64, 256))
    spikes = rng.standard_normal((len(SPIKES), TRIALS, 256))
    truth = rng.permuted(spikes * (np.arange(256) < SPIKES[:, None, None]), axis=-1)

    found = gpulls.omp(a, truth @ a.T, tol=1e-9, axis=-1).check()
    recovered = np.all(np.abs(found.x - truth) < 1e-8, axis=-1).mean(axis=1)

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    used = found.indices[4, 0] >= 0
    left.plot(truth[4, 0], color="gray", label="true")
    left.plot(found.indices[4, 0, used], found.coef[4, 0, used], "o", label="found")
    left.set(title=f"A signal with {SPIKES[4]} spikes")
    left.legend()
    right.plot(SPIKES, recovered, "o-")
    right.set(title="Share recovered exactly", xlabel="spikes")
    figure.savefig(path)
    print(f"{recovered[4]:.0%} of the signals with {SPIKES[4]} spikes recovered; saved {path}")
    return recovered


if __name__ == "__main__":
    main(*sys.argv[1:])
