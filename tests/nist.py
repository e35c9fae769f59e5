"""Reads NIST's Statistical Reference Datasets for linear regression."""

import os
import re
from pathlib import Path

import numpy as np

NAMES = (
    "Norris",
    "Pontius",
    "NoInt1",
    "NoInt2",
    "Filip",
    "Longley",
    *(f"Wampler{i}" for i in range(1, 6)),
)
FOLDER = os.environ.get("GPULLS_NIST_DIR")


def _read(name):
    """The text, the data, and for each coefficient its number, value and standard deviation."""
    text = Path(FOLDER, f"{name}.dat").read_text()
    first, last = map(int, re.search(r"Data\s+\(lines (\d+) to (\d+)\)", text).groups())
    certified = re.findall(r"^\s+B(\d+)\s+(\S+)\s+(\S+)\s*$", text, re.MULTILINE)
    return text, np.loadtxt(text.splitlines()[first - 1 : last]), np.array(certified, float)


def load(name):
    """The design matrix, the observations and the certified coefficients."""
    _, data, certified = _read(name)
    if data.shape[1] > 2:
        a = np.column_stack([np.ones(len(data)), data[:, 1:]])
    else:
        a = data[:, 1:] ** certified[:, 0].astype(int)
    return a, data[:, 0], certified[:, 1]


def statistics(name):
    """The certified standard deviations of the coefficients and of the residuals, and R²."""
    text, _, certified = _read(name)
    found = re.search(r"Residual\s+Standard Deviation\s+(\S+)\s+R-Squared\s+(\S+)", text)
    return certified[:, 2], float(found[1]), float(found[2])


def digits(x, certified):
    """The fewest correct digits over the coefficients, at most 15."""
    return -np.log10(max(np.max(np.abs(x / certified - 1)), 1e-15))
