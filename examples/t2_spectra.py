"""The spectrum of decay times in each voxel of an MRI slice, and its share of myelin water.

The slice is made up, and has 32 echoes. Water in myelin has a decay time, or T2, under 40 ms. No
amount can be negative, and a small ridge keeps the 60 of them from jumping with the noise.
Usage: t2_spectra.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gpulls

ECHOES, TIMES = np.arange(1, 33) * 10.0, np.geomspace(15, 2000, 60)  # milliseconds
MYELIN = 40
SHOWN = {"white matter": (110, 55), "lesion": (48, 104), "fluid": (80, 90)}


def head() -> np.ndarray:
    """The true amounts of water in myelin, in and between cells, and in fluid."""
    down, across = np.mgrid[-1:1:160j, -1:1:160j]
    radius = np.hypot(down / 0.92, across / 0.75)
    myelin = np.where(radius < 0.72 + 0.07 * np.sin(14 * np.arctan2(down, across)), 0.16, 0.04)
    myelin *= 1 - np.exp(-((down + 0.4) ** 2 + (across - 0.3) ** 2) / 0.02)  # a lesion
    fluid = np.hypot(down / 3, np.abs(across) - 0.12) < 0.08
    return (radius < 1) * np.stack([myelin * ~fluid, (1 - myelin) * ~fluid, fluid])


def main(path: str = "spectra.png") -> tuple[np.ndarray, np.ndarray]:
    """Returns the fitted share of myelin water, and the true one."""
    truth = head()
    images = np.tensordot(np.exp(-ECHOES[:, None] / [20, 80, 1500]), truth, 1)
    images += np.random.default_rng(0).normal(0, 0.001, images.shape)

    decays, is_tissue = np.exp(-ECHOES[:, None] / TIMES), images[0] > 0.1
    fit = gpulls.nnls(decays, images[:, is_tissue], ridge=1e-4)
    spectra = np.full((len(TIMES), *is_tissue.shape), np.nan)
    spectra[:, is_tissue] = fit.x
    share = spectra[TIMES < MYELIN].sum(axis=0) / spectra.sum(axis=0)

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    first, curves, last = figure.subplots(1, 3)
    first.imshow(images[0], "gray")
    first.set(title="first echo", xticks=[], yticks=[])
    for name, (down, across) in SHOWN.items():
        (line,) = curves.semilogx(TIMES, spectra[:, down, across], label=name)
        first.plot(across, down, "o", color=line.get_color())
    curves.axvspan(TIMES[0], MYELIN, color="0.9")
    curves.set(title="three spectra", xlabel="T2, ms", ylabel="amount")
    curves.legend()
    figure.colorbar(last.imshow(share, vmin=0, vmax=0.2), ax=last)
    last.set(title="share of myelin water", xticks=[], yticks=[])
    figure.savefig(path)
    print(f"fitted {np.sum(fit.status == gpulls.Status.OK):,} spectra; saved {path}")
    return share, truth[0]


if __name__ == "__main__":
    main(*sys.argv[1:])
