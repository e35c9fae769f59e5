"""How the methods of `lstsq` and `qr` lose accuracy as the condition number grows.

Usage: choosing_a_method.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import gpulls

M, N, TRIALS = 32, 8, 31
CONDITIONS = np.logspace(0, 16, 33)
EPSILON = np.finfo(float).eps


def matrices(rng: np.random.Generator) -> np.ndarray:
    """(conditions, trials, M, N), with singular values that fall evenly from 1 to 1/κ."""
    batch = (len(CONDITIONS), TRIALS)
    u, v = (np.linalg.qr(rng.standard_normal((*batch, rows, N))).Q for rows in (M, N))
    values = np.geomspace(1, 1 / CONDITIONS, N, axis=-1)
    return (u * values[:, None, None, :]) @ v.mT


def errors(a: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The median relative error of x, where b is in the range of a. NaN where a method refuses."""
    x = rng.standard_normal((*a.shape[:2], N))
    b = (a @ x[..., None])[..., 0]
    curves = {}
    for method in ("auto", "qr", "cholesky", "pivoted_qr", "svd"):
        error = np.linalg.norm(gpulls.lstsq(a, b, method=method).x - x, axis=-1)
        curves[method] = np.median(error / np.linalg.norm(x, axis=-1), axis=1)
    return curves


def losses(a: np.ndarray) -> dict[str, np.ndarray]:
    """The median of ‖QᵀQ − I‖₂."""
    curves = {}
    for method in ("householder", "givens", "mgs", "cgs"):
        q = gpulls.qr(a, method=method).q()
        curves[method] = np.median(np.linalg.norm(q.mT @ q - np.eye(N), 2, axis=(2, 3)), axis=1)
    return curves


def draw(axes: Axes, curves: dict[str, np.ndarray], title: str) -> None:
    for (method, curve), marker in zip(curves.items(), "os^x+", strict=False):
        axes.loglog(CONDITIONS, curve, marker=marker, fillstyle="none", linewidth=1, label=method)
    for power, label, dashes in ((1, "ε·κ", "--"), (2, "ε·κ²", ":")):
        axes.loglog(CONDITIONS, EPSILON * CONDITIONS**power, dashes, color="grey", label=label)
    axes.set(title=title, xlabel="condition number κ", ylim=(1e-17, 30))
    axes.legend(loc="upper left")


def main(path: str = "methods.png") -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    a = matrices(rng)
    error, loss = errors(a, rng), losses(a)
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw(left, error, "lstsq: relative error of x")
    draw(right, loss, "qr: loss of orthogonality, ‖QᵀQ − I‖")
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")
    return error, loss


if __name__ == "__main__":
    main(*sys.argv[1:])
