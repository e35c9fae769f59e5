"""Nonlinear fits, in microseconds for each series, on one thread."""

from collections.abc import Callable, Iterable

import numpy as np
from tables import figure, markdown

JOBS = {
    "decay": "a decay",
    "spot": "7×7 spot",
    "decays": "two decays",
    "noise": "a decay, a tenth pure noise",
    "counts": "the spot, Poisson and bounds",
}
OTHERS = {
    "season": "a double logistic, 23 points of which a quarter are missing",
    "voigt": "a Voigt profile, 200 points, on arrays",
    "scalar": "a decay with `math.exp`, 64 points, in a loop",
    "convolved": "a decay with `numpy.convolve`, 64 points, in a loop",
    "growth": "growth by `odeint`, 22 points, in a loop",
}
PEERS = {
    "scipy": "a loop over SciPy's `curve_fit`",
    "xarray": "xarray's `curvefit`",
    "optimistix": "Optimistix, jitted and vmapped",
    "numba": "a Numba loop, with derivatives by hand",
}
ROUNDS = 3  # in which the sides take turns


def table(measure: Callable[[str, str], dict]) -> str:
    """`measure` gives the report of a job and a side."""

    def race(job: str, sides: Iterable[str], rounds: int) -> tuple[dict, list[str]]:
        """Our report; and the times of the peers, ours, and their ratios."""
        runs = [[measure(job, x) for x in ("gpulls", *sides)] for _ in range(rounds)]
        ours, *peers = (min(own, key=lambda x: x["time"]) for own in zip(*runs, strict=True))
        for peer in peers:  # which stop sooner, and fit counts by least squares
            allowed = 0.3 if job == "counts" else 1e-3
            np.testing.assert_allclose(ours["answers"], peer["answers"], rtol=allowed)
        times = [peer["time"] for peer in peers]
        return ours, [*map(figure, (*times, ours["time"], *(x / ours["time"] for x in times)))]

    races = (race(job, PEERS, ROUNDS) for job in JOBS)
    columns = [[*figures, *map(figure, ours["gains"])] for ours, figures in races]
    ratios = "**times faster than SciPy**", "than xarray", "than Optimistix", "than Numba"
    labels = *PEERS.values(), "**gpulls**", *ratios, "gain from all cores", "that of `lstsq`"
    main = markdown(["job", *JOBS.values()], map(list, zip(labels, *columns, strict=True)))
    rows = [[label, *race(job, ["scipy"], 1)[1]] for job, label in OTHERS.items()]
    return f"{main}\n\n{markdown(['model', 'a loop over SciPy', 'gpulls', 'times faster'], rows)}"
