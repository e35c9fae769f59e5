"""A rolling regression from a DataFrame: how an asset's exposure to two factors drifts.

The daily returns are made up, with a few days missing. Usage: rolling_betas.py [OUTPUT.png]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gpulls

WINDOW = 126
FACTORS = ["market", "value"]


def main(path: str = "betas.png") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns the fitted and the true exposures."""
    rng = np.random.default_rng(0)
    days = pd.bdate_range("2015-01-01", "2024-12-31")
    truth = pd.DataFrame(
        {
            "market": np.linspace(0.7, 1.4, len(days)),
            "value": np.where(days.year < 2020, 0.5, -0.3),
        },
        days,
    )
    returns = pd.DataFrame(rng.normal(0, 0.01, truth.shape), days, FACTORS)
    returns["asset"] = (truth * returns).sum(axis=1) + rng.normal(0, 0.005, len(days))
    returns.loc[rng.random(len(days)) < 0.05, "asset"] = np.nan

    print(gpulls.regress(returns[FACTORS], returns["asset"], nan_policy="omit").summary())

    design = returns[FACTORS].assign(alpha=1.0)
    fit = gpulls.rolling_lstsq(design, returns["asset"], WINDOW, min_obs=60, nan_policy="omit")
    betas = pd.DataFrame(fit.x, days, design.columns)[FACTORS]

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(betas, label=FACTORS)
    axes.plot(truth, "k:", label=["true", None])
    axes.set(title=f"Exposures over the last {WINDOW} days")
    axes.legend()
    figure.savefig(path)
    print(f"\nSaved {path}")
    return betas, truth


if __name__ == "__main__":
    main(*sys.argv[1:])
