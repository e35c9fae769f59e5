"""Batches for the kernels that solve, with the answers of the portable code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST
from gpulls._core.options import options
from gpulls._core.outputs import Solution, allocate
from gpulls._core.rank import Tolerances
from gpulls._diagnostics.comparison import PROBLEMS, Answers
from gpulls._fitting.nnls import nnls
from gpulls._intake.problems import take_in
from gpulls._kernels.calls import Kernels
from gpulls._linalg.lstsq import lstsq
from gpulls._linalg.mapping import rank_tolerances
from gpulls._portable.factored import Factored


def _room(kernels: Kernels, batch: Batch) -> Solution:
    fields = Solution.fields(batch.precision, batch.m, batch.n)
    return Solution(*allocate(kernels.place, batch.grid, fields))


def _fused(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    out = _room(kernels, batch)
    kernels.lstsq(batch, method, limits, out)
    return out


def _by_triangles(kernels: Kernels, batch: Batch, _: str, limits: Tolerances) -> Solution:
    spans = (0, batch.m // 2), (batch.m // 2, batch.m)
    triangle = kernels.merge(*(kernels.reduce(batch.rows_between(*span)) for span in spans))
    return kernels.solve(triangle, batch.load_ridge(kernels.place), limits)


def _factored(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    place = kernels.place
    factors = Factored(np, batch.load(HOST), None, method, limits).explicit()
    assert factors is not None
    out = _room(kernels, batch)
    kernels.lstsq_factored(batch, place.put(factors[0]), place.put(factors[1]), None, out)
    return out._replace(n_obs=np.full(batch.grid, batch.m))


class SolverCase(NamedTuple):
    name: str
    run: Callable[[Kernels, Batch, str, Tolerances], Solution] | None  # None: `lstsq` from the top
    method: str
    m: int
    n: int
    weighted: bool = False  # and with gaps and a ridge

    @property
    def shape(self) -> str:
        return f"{self.m}x{self.n}{' weighted' * self.weighted}"

    def _problems(self, dtype: type) -> dict[str, Array]:
        """Random, and among them bad data, dependent columns and a scale whose square overflows."""
        rng, shape = np.random.default_rng(self.m), (PROBLEMS, self.m)
        a, b = rng.standard_normal((*shape, self.n)), rng.standard_normal(shape)
        weights, ridge = rng.uniform(0.5, 2, shape), rng.uniform(0.5, 2, PROBLEMS)
        b[3, 0], b[5, -1] = np.inf, np.nan
        weights[:, 1], weights[7, 0], weights[9] = 0, -1, 0
        if self.run is _factored:
            a = a[:1]
        elif self.method == "svd":
            a[::2] = a[::2, :, :2] @ rng.standard_normal((2, self.n))
        elif self.method == "nnls" and self.m < self.n:  # b outside the cone has only one answer
            a[:, 0], b[:, 0] = 1 + np.abs(a[:, 0]), -np.abs(b[:, 0]) / 4
        elif self.m > self.n:
            a[11, :, 0] = 0
            a[13, self.m // 2 :, 0] *= float(np.finfo(dtype).max) ** 0.6
        arrays = {"a": a, "b": b} | ({"weights": weights, "ridge": ridge} if self.weighted else {})
        return {name: x.astype(dtype) for name, x in arrays.items()}

    def answers(self, kernels: Kernels, dtype: type) -> tuple[Answers, Answers]:
        arrays, place = self._problems(dtype), kernels.place
        gaps = "omit" if self.weighted else "propagate"
        keywords: dict[str, Any] = arrays | {"nan_policy": gaps}
        if self.method != "nnls":
            keywords["method"] = self.method
        with options(backend="portable", progress=False):
            expected = vars((nnls if self.method == "nnls" else lstsq)(**keywords, device="cpu"))
        if self.run is None:
            device = f"cuda:{place.device.id}" if place.is_cuda else "cpu"
            with options(backend="kernel", progress=False):
                return vars(lstsq(**keywords, device=device)), expected
        a, b, weights, ridge = map(arrays.get, ("a", "b", "weights", "ridge"))
        batch, _ = take_in(a, b, weights, ridge, gaps, None)
        found = self.run(kernels, batch, self.method, rank_tolerances(batch, None, self.method))
        return found._asdict(), expected


SOLVER_CASES = (
    SolverCase("qr", _fused, "qr", 8, 2),
    SolverCase("qr", _fused, "qr", 150, 7, weighted=True),
    SolverCase("qr", _fused, "qr", 300, 32),
    SolverCase("qr, wide", _fused, "qr", 4, 12, weighted=True),
    SolverCase("cholesky", _fused, "cholesky", 300, 12, weighted=True),
    SolverCase("cholesky, wide", _fused, "cholesky", 3, 12),
    SolverCase("svd", _fused, "svd", 40, 7),
    SolverCase("svd, wide", _fused, "svd", 4, 12),
    SolverCase("reduce, merge, solve", _by_triangles, "qr", 200, 3, weighted=True),
    SolverCase("factored", _factored, "qr", 160, 7),
    SolverCase("nnls", _fused, "nnls", 40, 7, weighted=True),
    SolverCase("nnls, wide", _fused, "nnls", 4, 12),
    SolverCase("lstsq", None, "qr", 150, 7, weighted=True),
)
