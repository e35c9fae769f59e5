"""From a long table to a coefficient plot: a regression for each firm, with robust intervals.

The data are Grunfeld's (1958), on the investment of 11 US firms from 1935 to 1954, as completed by
Kleiber and Zeileis (2008). They come with statsmodels. Usage: firm_coefficients.py [OUTPUT.png]
"""

import sys

import pandas as pd
from matplotlib.figure import Figure
from statsmodels.datasets import grunfeld

import gpulls

TERMS = {"value": "market value", "capital": "stock of plant"}


def main(path: str = "firms.png") -> pd.DataFrame:
    """Returns the table of the fits."""
    panel = grunfeld.load_pandas().data  # a row for each firm and year
    a, y = panel[[*TERMS]], panel["invest"]
    fit = gpulls.regress(a, y, groups=panel["firm"], cov_type="HAC", maxlags=2).check()
    pooled = gpulls.regress(a, y, cov_type="cluster", clusters=panel["firm"])
    table, limits = fit.to_frame(), fit.conf_int()
    print(table.filter(regex="^(coef|stderr)_(value|capital)|^r2$").round(3))

    figure = Figure(figsize=(8, 3.8), layout="constrained")
    plots = figure.subplots(1, len(TERMS), sharey=True)
    for j, (axes, (term, title)) in enumerate(zip(plots, TERMS.items(), strict=True), start=1):
        axes.axvspan(*pooled.conf_int()[j], color="0.9", label="all firms, clustered")
        axes.axvline(0, color="k", linewidth=0.6)
        axes.hlines(table.index, limits[:, j, 0], limits[:, j, 1], label="each firm, Newey-West")
        axes.plot(table[f"coef_{term}"], table.index, "o")
        axes.set_xlabel(f"investment for each dollar of {title}")
    plots[0].invert_yaxis()
    labels = plots[0].get_legend_handles_labels()
    figure.legend(*labels, loc="outside upper center", ncols=2, title="95% intervals")
    figure.savefig(path)
    print(f"\nSaved {path}")
    return table


if __name__ == "__main__":
    main(*sys.argv[1:])
