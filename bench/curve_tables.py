"""Nonlinear fits, in microseconds for each series."""

from collections.abc import Callable

import numpy as np
from tables import figure, markdown

JOBS = {"peak": "Gaussian peak", "decays": "two decays", "spot": "7×7 spot"}
PEERS = {
    "scipy": "a loop over SciPy's `curve_fit`",
    "xarray": "xarray's `curvefit`",
    "optimistix": "Optimistix, jitted and vmapped",
}


def table(measure: Callable[[str, str], list[dict]]) -> str:
    """`measure` gives the reports of a job and a side, one for each number of threads."""
    columns = []
    for job in JOBS:
        reports = {side: measure(job, side) for side in ("gpulls", *PEERS)}
        ours, *peers = (min(each, key=lambda x: x["time"]) for each in reports.values())
        for peer in peers:  # which stop sooner
            np.testing.assert_allclose(ours["answers"], peer["answers"], rtol=1e-3, atol=1e-4)
        times = [peer["time"] for peer in peers]
        figures = map(figure, (*times, ours["time"], *(x / ours["time"] for x in times)))
        columns.append([*figures, f"{ours['share']:.0%}"])
    ratios = "**times faster than SciPy**", "than xarray", "than Optimistix"
    labels = *PEERS.values(), "**gpulls**", *ratios, "the model's share of our time"
    return markdown(["job", *JOBS.values()], map(list, zip(labels, *columns, strict=True)))
