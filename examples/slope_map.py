"""A slope map from an elevation model with voids: one least-squares problem for each cell.

Fits a quadratic surface to the 7×7 window round every cell of the Jacksboro fault model that
matplotlib ships, after making a tenth of the cells void. Usage: slope_map.py [OUTPUT.png]
"""

import sys
import time

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

import gpulls

REACH = 3
VOID_SHARE = 0.1
SAMPLE = 3000
METRES_PER_DEGREE = 111_195


def load_terrain(rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """Elevations with voids, and the width and height of a cell, all in metres."""
    model = cbook.get_sample_data("jacksboro_fault_dem.npz")
    elevation = model["elevation"].astype(float)
    elevation[rng.random(elevation.shape) < VOID_SHARE] = np.nan
    latitude = np.radians((model["ymin"] + model["ymax"]) / 2)
    width = model["dx"] * METRES_PER_DEGREE * np.cos(latitude)
    return elevation, width, model["dy"] * METRES_PER_DEGREE


def quadratic_design(width: float, height: float) -> np.ndarray:
    rows, columns = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1)
    x, y = columns * width, rows * height
    return np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])


def slope_in_degrees(coefficients: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan(np.hypot(coefficients[..., 1], coefficients[..., 2])))


def numpy_loop(design: np.ndarray, windows: np.ndarray) -> np.ndarray:
    present = ~np.isnan(windows)
    pairs = zip(windows, present, strict=True)
    return np.array([np.linalg.lstsq(design[rows], window[rows])[0] for window, rows in pairs])


def draw(elevation: np.ndarray, slope: np.ndarray, aspect: float, path: str) -> None:
    figure = Figure(figsize=(11, 5), layout="constrained")
    panels = [(elevation, "terrain", "Elevation with voids (m)"), (slope, "magma", "Slope (°)")]
    for axes, (values, colours, title) in zip(figure.subplots(1, 2), panels, strict=True):
        figure.colorbar(axes.imshow(values, cmap=colours, aspect=aspect), shrink=0.8)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=120)


def main(path: str = "slope.png") -> float:
    """Returns how far the slopes are from NumPy's, in degrees."""
    rng = np.random.default_rng(0)
    elevation, width, height = load_terrain(rng)
    design = quadratic_design(width, height)
    # Cells beyond the edge are voids like any other.
    padded = np.pad(elevation, REACH, constant_values=np.nan)
    windows = sliding_window_view(padded, (2 * REACH + 1,) * 2).reshape(*elevation.shape, -1)

    start = time.perf_counter()
    fit = gpulls.lstsq(design, windows, axis=-1, nan_policy="omit").check()
    seconds = time.perf_counter() - start
    slope = slope_in_degrees(fit.x)

    sample = np.unravel_index(rng.choice(slope.size, SAMPLE, replace=False), slope.shape)
    start = time.perf_counter()
    looped = numpy_loop(design, windows[sample])
    loop_seconds = time.perf_counter() - start
    difference = np.abs(slope_in_degrees(looped) - slope[sample]).max()

    draw(elevation, slope, height / width, path)
    ours, theirs = seconds / slope.size * 1e6, loop_seconds / SAMPLE * 1e6
    print(f"gpulls:     {slope.size:,} fits in {seconds:.3f} s, {ours:.2f} µs each")
    print(f"NumPy loop: {SAMPLE:,} of them in {loop_seconds:.3f} s, {theirs:.2f} µs each")
    print(f"gpulls is {theirs / ours:.0f} times faster; slopes differ by at most {difference:.1e}°")
    print(f"Saved {path}")
    return difference


if __name__ == "__main__":
    main(*sys.argv[1:])
