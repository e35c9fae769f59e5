"""Localisation microscopy: a sharp image from many blurred flashes of single molecules.

The molecules are made up, and lie on two rings that are closer than the microscope can resolve.
Each flash is cut out as 7×7 pixels. Usage: localisation.py [OUTPUT.png]
"""

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import erf

import gpulls

FLASHES, FIELD, PIXEL = 100_000, 16, 100  # the field is in pixels, and a pixel in nanometres
PIXELS = np.mgrid[:7.0, :7.0]


def flash(at: Any, photons: Any, row: Any, column: Any, width: Any, background: Any) -> Any:
    """A Gaussian spot, integrated over each pixel."""

    def share(offset: Any) -> Any:
        return (erf((offset + 0.5) / width / 2**0.5) - erf((offset - 0.5) / width / 2**0.5)) / 2

    return photons * share(at[0] - row) * share(at[1] - column) + background


def main(path: str = "localisation.png") -> tuple[np.ndarray, np.ndarray]:
    """Returns how far each fitted position is from the true one, and its standard error."""
    rng = np.random.default_rng(0)
    angle, radius = rng.uniform(0, 2 * np.pi, FLASHES), rng.choice([3.0, 3.8], FLASHES)
    truth = FIELD / 2 + radius * np.array([np.sin(angle), np.cos(angle)])
    corner = np.round(truth).astype(int) - 3
    photons = rng.uniform(400, 1500, FLASHES)
    counts = rng.poisson(
        flash(PIXELS, *np.array([photons, *(truth - corner)])[..., None, None], 1.2, 5)
    )

    p0 = {"photons": counts.sum(axis=(1, 2)), "row": 3, "column": 3, "width": 1.5, "background": 1}
    fit = gpulls.curve_fit(
        flash, PIXELS, counts, p0, bounds=(0, np.inf), loss="poisson", axis=(1, 2)
    )
    found, error = corner + fit.params[:, 1:3].T, fit.stderr[:, 1:3].T

    blurred = np.zeros((FIELD, FIELD))
    np.add.at(blurred, tuple(corner[:, :, None, None] + PIXELS[:, None].astype(int)), counts)
    sharp = np.histogram2d(*found, bins=16 * FIELD, range=[(-0.5, FIELD - 0.5)] * 2)[0]
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    images = {
        "one flash": counts[0],
        "the sum of all flashes": blurred,
        "their fitted positions": sharp,
    }
    for axes, title in zip(figure.subplots(1, 3), images, strict=True):
        axes.imshow(images[title], "magma")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)
    print(f"placed {FLASHES:,} flashes to {PIXEL * np.median(error):.0f} nm; saved {path}")
    return found - truth, error


if __name__ == "__main__":
    main(*sys.argv[1:])
