"""Writes the figures of the kept runs into the README and the docs.

A page holds each table between the lines `<!-- figures: NAME -->` and `<!-- end -->`.
"""

import json
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from gpu.summary import leads, rates_of
from races import (
    RACES,
    TABLES,
    curves,
    layers,
    limits,
    long_tables,
    regressions,
    reweighted,
    solves,
)
from racing.machine import ROOT
from racing.race import OURS, Race, Side
from racing.tables import figure, markdown

FIGURES, REPORTS = ROOT / "bench/figures.json", ROOT / "bench/results"
PAGES = "README.md", "docs/index.md", "docs/benchmarks.md", "docs/devices.md"
# The job, our function, and its race.
HEADLINES = (
    ("a linear system of 32×8", "lstsq", solves.SHAPES[2]),
    ("a trend through a series with gaps", "polyfit", regressions.TREND),
    ("a regression with standard errors", "regress", regressions.REGRESSION),
    ("a line for each group of a long table", "polyfit", long_tables.LINES),
    ("a rolling regression", "rolling_lstsq", long_tables.ROLLING),
    ("a fit with bounds", "constrained_lstsq", limits.BOUNDS),
    ("a T2 spectrum of 60 decays", "nnls", limits.SPECTRA),
    ("a lasso for each of many targets", "constrained_lstsq", limits.LASSO),
    ("a fit that resists outliers", "robust_lstsq", reweighted.HUBER),
    ("a Poisson model for each gene", "glm", reweighted.POISSON),
    ("a Gaussian spot, from a model in NumPy", "curve_fit", curves.SPOT),
    ("a solve and its gradient in PyTorch", "lstsq", layers.LAYER),
)


def _is_usual(peer: Side) -> bool:
    """The chart beside the headlines has these."""
    return peer not in (solves.GELSY, solves.GELS, solves.MKL, solves.READING)


class Figures:
    def __init__(self) -> None:
        self.run = json.loads(FIGURES.read_text(encoding="utf-8"))

    def ours(self, race: Race) -> float:
        return self.run["microseconds"][race.job][OURS]

    def ratio(self, race: Race, peer: Side) -> float | None:
        theirs = self.run["microseconds"][race.job].get(peer.label)
        return theirs and theirs / self.ours(race)

    def is_lost(self, race: Race) -> bool:
        """Once rounded."""
        return any(float(f"{self.ratio(race, x) or 1:.2g}") < 1 for x in race.peers if x.is_rival)

    def _against(self, race: Race, peers: Iterable[Side]) -> str:
        return "; ".join(f"{x.label} **{figure(self.ratio(race, x))}**" for x in peers)

    def table(self, races: Iterable[Race]) -> str:
        rows = [[x.job, figure(self.ours(x)), self._against(x, x.peers)] for x in races]
        return markdown(["job", "µs", "times faster than"], rows, text=(0, 2))

    def won(self, name: str) -> str:
        return self.table(x for x in TABLES[name] if name == "portable" or not self.is_lost(x))

    def losses(self) -> str:
        return self.table(x for x in RACES.values() if not x.options and self.is_lost(x))

    def shapes(self) -> str:
        races = TABLES["shapes"]
        rows = [["µs", *(figure(self.ours(x)) for x in races)]]
        for number, peer in enumerate(races[0].peers):
            label = "times faster than " * (not number) + peer.label
            rows.append([label, *(figure(self.ratio(x, peer)) for x in races)])
        return markdown(["m×n", *(str(x.data) for x in races)], rows)

    def headlines(self, count: int | None = None) -> str:
        rows = [
            [
                job,
                f"`{function}`",
                self._against(race, filter(_is_usual, race.peers)),
            ]
            for job, function, race in HEADLINES[:count]
        ]
        heads = ["job, for each problem of a batch", "gpulls", "times faster than"]
        return markdown(heads, rows, text=(0, 1, 2))

    def machine(self) -> str:
        versions = ", ".join(map(" ".join, self.run["versions"].items()))
        about = (
            "The figures are from {host}, with {instruction_set}, at commit {commit}, on {date}."
        )
        return f"{about.format(**self.run)} The peers were {versions}."


def gpu_table(path: Path) -> str:
    rows = [x for step in json.loads(path.read_text())["steps"].values() for x in step["rows"]]
    lines = [[" ".join(key), *map(figure, (x.ours, *x[2:7]))] for key, x in leads(rows).items()]
    heads = ["m×n", "ns", "share of the copy rate", "times faster than the best stable peer"]
    heads += ["the normal equations", "gpulls on the CPU", "host data, share of the pinned rate"]
    rates = {name: figure(x / 1e9) for name, x in rates_of(rows).items()}
    note = "The card copies {copy} GB/s, and takes {pinned} GB/s from pinned memory."
    return f"{markdown(heads, lines)}\n\n{note.format(**rates)}"


def blocks() -> dict[str, Callable[[], str]]:
    figures = Figures()
    return {
        **{name: partial(figures.won, name) for name in TABLES},
        **{path.stem: partial(gpu_table, path) for path in REPORTS.glob("*.json")},
        **{x: getattr(figures, x) for x in ("shapes", "losses", "headlines", "machine")},
        "first headlines": partial(figures.headlines, 3),
    }


def filled(text: str) -> str:
    def block(found: Any) -> str:
        return f"{found[1]}\n\n{blocks()[found[2]]()}\n\n{found[3]}"

    return re.sub(r"(<!-- figures: (.+?) -->).*?(<!-- end -->)", block, text, flags=re.DOTALL)


def publish() -> None:
    for path in (ROOT / page for page in PAGES):
        path.write_text(filled(path.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    publish()
