"""The share of water, plants, soil and roofs in each pixel of an image with 12 bands.

The scene and its spectra are made up. Shares cannot be negative and must sum to 1, and a fit that
knows this is far less noisy than plain least squares. Usage: unmixing.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gpulls

WAVELENGTHS = np.linspace(0.45, 2.2, 12)  # micrometres
SPECTRA = {
    "water": 0.1 * np.exp(-3 * (WAVELENGTHS - 0.45)),
    "plants": 0.05 + 0.45 * (WAVELENGTHS > 0.7) * np.exp(-((WAVELENGTHS - 0.9) ** 2)),
    "soil": 0.4 * np.tanh(WAVELENGTHS - 0.2),
    "roofs": 0.45 - 0.08 * WAVELENGTHS,
}


def scene() -> np.ndarray:
    """The true shares, with the materials first."""
    south, east = np.mgrid[-1:1:240j, -1:1:240j]
    river = 2 - 12 * np.abs(east - 0.4 * np.sin(3 * south) + 0.3)
    fields = np.sin(7 * south + 2 * east) * np.cos(5 * east)
    town = 2.5 - 6 * np.hypot(east - 0.55, south - 0.35)
    scores = np.exp(4 * np.stack([river, fields, -fields, town]))
    return scores / scores.sum(axis=0)


def main(path: str = "unmixing.png") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the shares with the constraints, those without, and the true ones."""
    spectra, truth = np.column_stack(list(SPECTRA.values())), scene()
    image = np.tensordot(spectra, truth, 1)
    image += np.random.default_rng(0).normal(0, 0.02, image.shape)

    free = gpulls.lstsq(spectra, image, axis=0).x
    sum_to_one = (np.ones(len(SPECTRA)), 1)
    shares = gpulls.constrained_lstsq(spectra, image, bounds=(0, 1), equality=sum_to_one, axis=0).x

    figure = Figure(figsize=(10, 4.8), layout="constrained")
    fits = {"lstsq": free, "constrained_lstsq": shares}
    for row, (label, maps) in zip(figure.subplots(2, 4), fits.items(), strict=True):
        for axes, name, share in zip(row, SPECTRA, maps, strict=True):
            drawn = axes.imshow(share, vmin=-0.25, vmax=1.25)
            axes.set(title=name, xticks=[], yticks=[])
        row[0].set_ylabel(label)
    figure.colorbar(drawn, ax=figure.axes, label="share of the pixel")
    figure.savefig(path)
    errors = [np.std(maps - truth) for maps in fits.values()]
    print(f"the constraints cut the error from {errors[0]:.3f} to {errors[1]:.3f}; saved {path}")
    return shares, free, truth


if __name__ == "__main__":
    main(*sys.argv[1:])
