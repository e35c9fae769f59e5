"""A trend for each pixel of an image stack with gaps, time first.

The stack is made up: 20 years of monthly temperatures with a patch that warms, seen through clouds,
round an island that is never seen. Usage: trend_map.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gpulls

DAYS_PER_DECADE = 3652.425


def main(path: str = "trends.png") -> tuple[np.ndarray, np.ndarray]:
    """Returns the fitted and the true trends, in degrees a decade."""
    rng = np.random.default_rng(0)
    months = np.arange("2005-01", "2025-01", dtype="datetime64[M]")
    south, east = np.mgrid[-1:1:90j, -1.5:1.5:135j]
    truth = 0.9 * np.exp(-3 * ((east - 0.5) ** 2 + south**2)) - 0.1
    stack = 15 + truth * np.arange(len(months))[:, None, None] / 120
    stack += rng.normal(0, 0.3, stack.shape)
    stack[rng.random(stack.shape) < 0.4] = np.nan
    stack[:, np.hypot(east + 0.7, south - 0.2) < 0.25] = np.nan

    fit = gpulls.polyfit(months, stack, 1, axis=0, nan_policy="omit")
    trend = fit.coef[1] * DAYS_PER_DECADE

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    image = left.imshow(trend, cmap="RdBu_r", vmin=-0.8, vmax=0.8)
    left.set(title="Trend of each pixel", facecolor="gray", xticks=[], yticks=[])
    figure.colorbar(image, label="°C a decade")
    right.plot(months, stack[:, 45, 90], ".", months, fit.predict(months)[:, 45, 90])
    right.set(title="The pixel that warms most", ylabel="°C")
    figure.savefig(path)
    print(
        f"{np.sum(fit.status == gpulls.Status.OK):,} of {trend.size:,} pixels fitted; saved {path}"
    )
    return trend, truth


if __name__ == "__main__":
    main(*sys.argv[1:])
