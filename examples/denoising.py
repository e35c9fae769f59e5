"""Denoises spectra with gaps, each with the penalty that cross-validation picks for it.

The spectra are made up. Usage: denoising.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gpulls


def main(path: str = "denoising.png") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each spectrum's noise, the error that is left, and its penalty."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 400)
    truth = np.exp(-(((t - 0.3) / 0.08) ** 2)) + 0.6 * np.exp(-(((t - 0.7) / 0.12) ** 2))
    noise = np.geomspace(0.01, 0.4, 300)
    spectra = truth + rng.normal(0, noise[:, None], (len(noise), len(t)))
    spectra[:, 190:215] = np.nan

    smoothed = gpulls.smooth(spectra, "gcv", order=3).check()
    error = np.sqrt(np.mean((smoothed.values - truth) ** 2, axis=1))

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    *panels, last = figure.subplots(1, 3)
    for panel, i in zip(panels, (100, 270), strict=True):
        panel.plot(t, spectra[i], ".", color="gray", markersize=3, label="seen")
        panel.plot(t, truth, "k:", label="true")
        panel.plot(t, smoothed.values[i], label="smoothed")
        panel.set(title=f"Noise of {noise[i]:.2f}")
    panels[0].legend()
    last.loglog(noise, smoothed.lam, ".")
    last.set(title="The chosen lam", xlabel="noise")
    figure.savefig(path)
    print(f"{np.median(error / noise):.0%} of the noise is left; saved {path}")
    return noise, error, smoothed.lam


if __name__ == "__main__":
    main(*sys.argv[1:])
