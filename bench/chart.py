"""Draws the README's chart from the main table of docs/benchmarks.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
BARS = {
    "SciPy lstsq, gelsy": "#c4c9cf",
    "PyTorch lstsq, gels": "#98a0aa",
    "NumPy stacked QR": "#68717d",
    "gpulls": "#d9480f",
}


def main_table() -> dict[str, list[str]]:
    page = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    table = page[page.index("| m×n | 8×3") :].partition("\n\n")[0].replace("*", "").replace("`", "")
    rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines())
    return {label: cells for label, *cells in rows}


def main() -> None:
    table = main_table()
    times = {label: np.array(table[label], float) for label in BARS}
    fastest_peer = np.min([times[label] for label in BARS if label != "gpulls"], axis=0)
    figure = Figure(figsize=(8.5, 3.3), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(fastest_peer))
    for i, (label, colour) in enumerate(BARS.items()):
        speeds = fastest_peer / times[label]
        bars = axes.bar(places + 0.2 * i - 0.3, speeds, 0.2, color=colour, label=label)
    axes.bar_label(bars, fmt="{:.0f}×", fontweight="bold")
    axes.set_xticks(places, table["m×n"])
    axes.set(xlabel="size of each float64 problem", ylabel="speed over the fastest stable peer")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, reverse=True)
    figure.savefig(DOCS / "pictures/speed.png", dpi=100)


if __name__ == "__main__":
    main()
