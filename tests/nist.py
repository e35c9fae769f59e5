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


def load(name):
    """The design matrix, the observations and the certified coefficients."""
    text = Path(FOLDER, f"{name}.dat").read_text()
    first, last = map(int, re.search(r"Data\s+\(lines (\d+) to (\d+)\)", text).groups())
    data = np.loadtxt(text.splitlines()[first - 1 : last])
    certified = re.findall(r"^\s+B(\d+)\s+(\S+)\s+\S+\s*$", text, re.MULTILINE)
    if data.shape[1] > 2:
        a = np.column_stack([np.ones(len(data)), data[:, 1:]])
    else:
        a = data[:, 1:] ** np.array([int(power) for power, _ in certified])
    return a, data[:, 0], np.array([float(value) for _, value in certified])


def digits(x, certified):
    """The fewest correct digits over the coefficients, at most 15."""
    return -np.log10(max(np.max(np.abs(x / certified - 1)), 1e-15))
