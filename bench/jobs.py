"""The benchmark's inputs. They are seeded, so every process makes the same ones."""

from typing import Any, NamedTuple

import numpy as np

BATCH_BYTES = 100e6


class Job(NamedTuple):
    kind: str  # "own" matrix for each problem, one "shared", or one shared and "weighted"
    m: int
    n: int

    def __str__(self) -> str:
        return f"{self.m}×{self.n}"

    @property
    def count(self) -> int:
        return int(BATCH_BYTES / (8 * self.m * (self.n + 1))) if self.kind == "own" else 80_000

    def inputs(self) -> tuple[Any, Any, Any]:
        """a, b and the weights or None, with the observations on the last axis of both."""
        rng = np.random.default_rng(self.m * 1000 + self.n)
        a = rng.standard_normal((self.count,) * (self.kind == "own") + (self.m, self.n))
        b = rng.standard_normal((self.count, self.m))
        return a, b, rng.uniform(0.5, 2, b.shape) if self.kind == "weighted" else None


MAIN = [
    Job("own", m, n)
    for m, n in [(8, 3), (16, 4), (32, 8), (64, 16), (128, 32), (500, 6), (256, 64)]
]
BETWEEN = [Job("own", m, n) for m, n in [(11, 3), (23, 5), (47, 11), (90, 23), (181, 45), (5, 9)]]
SHARED = [Job("shared", 160, 7), Job("weighted", 160, 7)]
