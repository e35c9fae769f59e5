"""Batches for the kernels that factor, with the answers of the portable code."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.precision import precision_of
from gpulls._core.rank import definite_tolerances
from gpulls._diagnostics.comparison import PROBLEMS, Answers, with_and_without
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._kernels.calls import Kernels


def _qr(engine: Engine, a: Array) -> Answers:
    found = factoring.qr(engine, a)
    b = engine.place.xp.ones((*a.shape[:2], 2), dtype=a.dtype)
    images = {
        name: factoring.apply_q(engine, "householder", found.q, b, adjoint=name == "qh")
        for name in ("q", "qh")
    }
    return {"r": found.r, "status": found.status, **images}


def _cholesky(engine: Engine, s: Array) -> Answers:
    found = factoring.cholesky(engine, s)
    return {"lower": found.lower, "status": found.status}


def _svd(engine: Engine, a: Array) -> Answers:
    """The vectors themselves are not unique."""
    u, s, vh, status = map(to_numpy, factoring.svd(engine, a)[:4])
    return {"s": s, "u vh": u @ vh, "u s vh": u * s[:, None] @ vh, "status": status}


class FactorCase(NamedTuple):
    name: str
    run: Callable[[Engine, Array], Answers]
    m: int
    n: int

    @property
    def shape(self) -> str:
        return f"{self.m}x{self.n}"

    def _matrices(self, dtype: type) -> Array:
        """Random, and among them bad data and a scale whose square overflows."""
        a = np.random.default_rng(self.m).standard_normal((PROBLEMS, self.m, self.n))
        if self.run is _cholesky:
            a = a.mT @ a + self.n * np.eye(self.n)
            a[7, -1, -1], a[9, 0, 1] = 0, 100
        a[3, 0, 0], a[5, -1, 0] = np.inf, np.nan
        a[13] *= float(np.finfo(dtype).max) ** 0.6
        return a.astype(dtype)

    def answers(self, kernels: Kernels, dtype: type) -> tuple[Answers, Answers]:
        a = self._matrices(dtype)
        limits = definite_tolerances(self.n, precision_of(a).epsilon)
        found, expected = (
            self.run(engine, engine.place.put(a)) for engine in with_and_without(kernels, limits)
        )
        return found, expected


FACTOR_CASES = (
    FactorCase("factor qr, reflect", _qr, 33, 6),
    FactorCase("factor cholesky", _cholesky, 9, 9),
    FactorCase("factor svd", _svd, 33, 7),
)
