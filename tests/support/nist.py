"""Reads NIST's Statistical Reference Datasets for linear and nonlinear regression."""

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


def _text_and_data(folder, name):
    text = Path(folder, f"{name}.dat").read_text()
    first, last = map(int, re.search(r"Data\s+\(lines\s+(\d+) to\s+(\d+)\)", text).groups())
    return text, np.loadtxt(text.splitlines()[first - 1 : last])


def _read(name):
    """The text, the data, and for each coefficient its number, value and standard deviation."""
    text, data = _text_and_data(FOLDER, name)
    certified = re.findall(r"^\s+B(\d+)\s+(\S+)\s+(\S+)\s*$", text, re.MULTILINE)
    return text, data, np.array(certified, float)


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


NONLINEAR_FOLDER = os.environ.get("GPULLS_NIST_NONLINEAR_DIR")


def _peaks(x, a, rate, b, at_b, width_b, c, at_c, width_c):
    first, second = ((x - at_b) / width_b) ** 2, ((x - at_c) / width_c) ** 2
    return a * np.exp(-rate * x) + b * np.exp(-first) + c * np.exp(-second)


def _decays(x, *b):
    return sum(b[i] * np.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _rational(x, *b):
    degree = len(b) // 2
    above = sum(b[i] * x**i for i in range(degree + 1))
    return above / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


def _cycles(x, mean, *b):
    cycles = (12, *b[:2]), b[2:5], b[5:]
    angle = 2 * np.pi * x
    return mean + sum(c * np.cos(angle / p) + s * np.sin(angle / p) for p, c, s in cycles)


MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    **dict.fromkeys(("BoxBOD", "Misra1a"), lambda x, a, b: a * (1 - np.exp(-b * x))),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), lambda x, a, b, c: np.exp(-a * x) / (b + c * x)),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _cycles,
    "Eckerle4": lambda x, a, b, c: a / b * np.exp(-0.5 * ((x - c) / b) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _peaks),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _rational),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _decays),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * np.exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * np.exp(-x * d) + c * np.exp(-x * e),
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * np.exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + np.exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + np.exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - np.arctan(c / (x - d)) / np.pi,
}


def load_nonlinear(name):
    """The points, the observations, the two starts, and the certified values and deviations."""
    text, data = _text_and_data(NONLINEAR_FOLDER, name)
    rows = re.findall(r"^\s+b\d+ =\s+(\S+)\s+(\S+)\s+(\S+)\s+(\S+)\s*$", text, re.MULTILINE)
    *starts, certified, deviations = np.array(rows, float).T
    y, *t = data.T
    if name == "Nelson":  # whose model is for the logarithm
        return tuple(t), np.log(y), starts, certified, deviations
    return t[0], y, starts, certified, deviations
