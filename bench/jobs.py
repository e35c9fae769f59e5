"""The benchmark's inputs. They are seeded, so every process makes the same ones."""

from typing import Any, NamedTuple

import numpy as np

BATCH_BYTES, MOST_FACTORED = 100e6, 40_000

# Each problem has its "own" matrix, or one is "shared", or one is shared and "weighted".
# "complex" is as "own" in complex128, and "ridge" is that with a penalty.
COMPLEX = ("complex", "ridge")
RACES = ("own", "shared", "weighted", *COMPLEX)
BY_WINDOW = ("rolling", "expanding")
FITS = ("polyfit", *BY_WINDOW, "nnls")
SIGNALS = ("smooth", "kalman", "omp")


class Job(NamedTuple):
    kind: str  # in RACES, FITS or SIGNALS; else "qr", "cholesky", "svd", "lstsq" or "deficient"
    m: int
    n: int

    def __str__(self) -> str:
        return f"{self.m}×{self.n}"

    @property
    def shares_matrix(self) -> bool:
        return self.kind in ("shared", "weighted")

    @property
    def ridge(self) -> float | None:
        return 0.1 if self.kind == "ridge" else None

    @property
    def count(self) -> int:
        if self.shares_matrix:
            return 80_000
        if self.kind == "smooth":  # a long series comes alone
            return 8000 if self.m <= 1000 else 1
        if self.kind in SIGNALS:
            return 400_000 // self.m if self.kind == "kalman" else 10_000 if self.m <= 64 else 5000
        if self.kind in FITS:
            return 200 if self.kind in BY_WINDOW else MOST_FACTORED
        count = int(BATCH_BYTES / (8 * self.m * (self.n + 1)))
        if self.kind in COMPLEX:
            return count // 2
        return count if self.kind == "own" else min(count, MOST_FACTORED)

    @property
    def flops(self) -> float:
        """Of Householder QR and one solve."""
        short, long = sorted((self.m, self.n))
        return 2 * long * short**2 - 2 * short**3 / 3 + 4 * long * short

    @property
    def problems(self) -> int:
        """A window that is not yet full counts too."""
        return self.count * (self.m if self.kind in BY_WINDOW else 1)

    def inputs(self) -> tuple[Any, Any, Any]:
        """a, b and the weights or None, with the observations on the last axis of both."""
        rng = np.random.default_rng(self.m * 1000 + self.n)
        if self.kind == "polyfit":  # months, with a fifth of the values missing
            y = rng.standard_normal((self.count, self.m))
            y[rng.random(y.shape) < 0.2] = np.nan
            return 2000 + np.arange(self.m) / 12, y, None
        if self.kind in SIGNALS:
            return *self._signals(rng), None
        a = rng.standard_normal((self.count,) * (not self.shares_matrix) + (self.m, self.n))
        if self.kind == "cholesky":
            a = a.mT @ a + np.eye(self.n)
        if self.kind == "deficient":
            a[..., -1:] = a[..., :-1] @ rng.standard_normal((self.count, self.n - 1, 1))
        b = rng.standard_normal((self.count, self.m))
        if self.kind in COMPLEX:
            a, b = (x + 1j * rng.standard_normal(x.shape) for x in (a, b))
        return a, b, rng.uniform(0.5, 2, b.shape) if self.kind == "weighted" else None

    def _signals(self, rng: np.random.Generator) -> tuple[Any, Any]:
        """What else varies, and the data."""
        shape = self.count, self.m
        if self.kind == "smooth":
            return rng.uniform(0.5, 2, shape), rng.standard_normal(shape)
        if self.kind == "kalman":  # whole steps are missing, as simdkalman drops no less
            z = rng.standard_normal((*shape, 2)).cumsum(axis=1)
            z[rng.random(shape) < 0.1] = np.nan
            return None, z
        a = rng.standard_normal((self.m, self.n))  # scikit-learn needs atoms of unit norm
        return a / np.linalg.norm(a, axis=0), rng.standard_normal(shape)


MAIN = [
    Job("own", m, n)
    for m, n in [(8, 3), (16, 4), (32, 8), (64, 16), (128, 32), (500, 6), (256, 64)]
]
BETWEEN = [Job("own", m, n) for m, n in [(11, 3), (23, 5), (47, 11), (90, 23), (181, 45), (5, 9)]]
SHARED = [Job("shared", 160, 7), Job("weighted", 160, 7)]
FACTORS = [Job("qr", 32, 8), Job("cholesky", 8, 8), Job("svd", 32, 8), Job("deficient", 32, 8)]
FITTING = [Job("polyfit", 300, 2), *(Job(kind, 2520, 4) for kind in BY_WINDOW), Job("nnls", 32, 8)]
SIGNAL_JOBS = [
    *(Job("smooth", m, 2) for m in (1000, 100_000, 1_000_000)),
    *(Job("kalman", m, 4) for m in (200, 2000)),
    Job("omp", 64, 256),
    Job("omp", 256, 1024),
]
METHOD_SHAPES = [(8, 3), (32, 8), (64, 16)]
COMPLEX_JOBS = [Job(kind, m, n) for kind in COMPLEX for m, n in METHOD_SHAPES]
