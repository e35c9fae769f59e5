"""Nonlinear fits, in microseconds for each series."""

from collections.abc import Callable, Iterable

import numpy as np
from tables import figure, markdown

JOBS = {"peak": "Gaussian peak", "decays": "two decays", "spot": "7×7 spot"}
OTHERS = {
    "voigt": "a Voigt profile, 200 points",
    "season": "a double logistic, 23 points of which a quarter are missing",
    "scalar": "a decay with `math.exp`, 64 points, in a loop",
    "convolved": "a decay with `numpy.convolve`, 64 points, in a loop",
    "growth": "growth by `odeint`, 22 points, in a loop",
}
PEERS = {
    "scipy": "a loop over SciPy's `curve_fit`",
    "xarray": "xarray's `curvefit`",
    "optimistix": "Optimistix, jitted and vmapped",
}


def table(measure: Callable[[str, str], list[dict]]) -> str:
    """`measure` gives the reports of a job and a side, one for each number of threads."""

    def race(job: str, sides: Iterable[str]) -> tuple[dict, list[str]]:
        """Our report; and the times of the peers, ours, and their ratios."""
        ours, *peers = (min(measure(job, x), key=lambda x: x["time"]) for x in ("gpulls", *sides))
        for peer in peers:  # which stop sooner
            np.testing.assert_allclose(ours["answers"], peer["answers"], rtol=1e-3)
        times = [peer["time"] for peer in peers]
        return ours, [*map(figure, (*times, ours["time"], *(x / ours["time"] for x in times)))]

    races = (race(job, PEERS) for job in JOBS)
    columns = [[*figures, figure(ours["blanks"])] for ours, figures in races]
    ratios = "**times faster than SciPy**", "than xarray", "than Optimistix"
    labels = *PEERS.values(), "**gpulls**", *ratios, "times as long with ten blank series in 1,000"
    main = markdown(["job", *JOBS.values()], map(list, zip(labels, *columns, strict=True)))
    rows = [[label, *race(job, ["scipy"])[1]] for job, label in OTHERS.items()]
    return f"{main}\n\n{markdown(['model', 'a loop over SciPy', 'gpulls', 'times faster'], rows)}"
