"""Draws the chart of the README from the kept figures."""

import numpy as np
from matplotlib.figure import Figure
from publish import Figures
from races.solves import GELS, GELSY, MKL, QR, SHAPES
from racing.machine import ROOT

PEERS = {"#c4c9cf": GELSY, "#98a0aa": GELS, "#68717d": QR, "#343a40": MKL}


def main() -> None:
    figures, places = Figures(), np.arange(len(SHAPES))
    ratios = {
        x.label: np.array([figures.ratio(race, x) for race in SHAPES]) for x in PEERS.values()
    }
    lead = np.min([ratios[x.label] for x in (GELSY, GELS, QR)], axis=0)
    picture = Figure(figsize=(8.5, 3.3), layout="constrained")
    axes, colours = picture.subplots(), (*PEERS, "#d9480f")
    for i, (label, ratio) in enumerate((ratios | {"gpulls": 1}).items()):
        bars = axes.bar(places + 0.17 * (i - 2), lead / ratio, 0.17, color=colours[i], label=label)
    axes.bar_label(bars, fmt="{:.0f}×", fontweight="bold")
    axes.set_xticks(places, [str(race.data) for race in SHAPES])
    axes.set_xlabel("size of each float64 problem")
    axes.set_ylabel("speed over the fastest of\nNumPy, SciPy and PyTorch")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, reverse=True)
    picture.savefig(ROOT / "docs/pictures/speed.png", dpi=100)


if __name__ == "__main__":
    main()
