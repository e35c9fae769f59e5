"""The rate at which the signal decays in each voxel of an MRI slice, with its standard error.

The slice is made up, and has 12 echoes. The rate of decay is called R2.
Usage: decay_map.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gpulls

ECHOES = np.linspace(0.01, 0.12, 12)  # seconds


def decay(t: np.ndarray, signal: np.ndarray, rate: np.ndarray) -> np.ndarray:
    return signal * np.exp(-rate * t)


def head() -> tuple[np.ndarray, np.ndarray]:
    """The true signal and rate of each voxel."""
    down, across = np.mgrid[-1:1:256j, -1:1:256j]
    radius = np.hypot(down / 0.92, across / 0.75)
    is_white = radius < 0.72 + 0.07 * np.sin(14 * np.arctan2(down, across))
    rate = np.where(is_white, 14.0, 10.0)
    rate[np.hypot(down / 3, np.abs(across) - 0.12) < 0.08] = 2  # fluid
    rate += 14 * np.exp(-((down + 0.4) ** 2 + (across - 0.3) ** 2) / 0.008)  # a lesion
    return (radius < 1) * (750 + 350 * across), rate  # the coil sees one side better


def main(path: str = "decays.png") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the fitted rates, their standard errors, and the true rates."""
    signal, truth = head()
    images = decay(ECHOES[:, None, None], signal, truth)
    images += np.random.default_rng(0).normal(0, 15, images.shape)

    is_tissue = np.broadcast_to(images[0] > 100, images.shape)  # the air gets weight 0
    fit = gpulls.curve_fit(decay, ECHOES, images, [images[0], 10], weights=is_tissue, axis=0)
    rate, error = fit.params[1], fit.stderr[1]

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    maps = {"first echo": images[0], "rate, 1/s": rate, "standard error of the rate": error}
    colours = "gray", "viridis", "magma"
    for axes, title, colour in zip(figure.subplots(1, 3), maps, colours, strict=True):
        figure.colorbar(axes.imshow(maps[title], colour), ax=axes)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)
    print(f"fitted {np.sum(fit.status == gpulls.Status.OK):,} voxels; saved {path}")
    return rate, error, truth


if __name__ == "__main__":
    main(*sys.argv[1:])
