"""Batches for the kernels that solve, with the answers of the portable code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks
from gpulls._core.devices import HOST
from gpulls._core.options import options
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._diagnostics.comparison import PROBLEMS, Answers, Case, normal
from gpulls._dispatch import solving
from gpulls._fitting.nnls import nnls
from gpulls._intake.problems import take_in
from gpulls._kernels.calls import Kernels
from gpulls._linalg.lstsq import lstsq
from gpulls._portable.solvers.factored import Factored


def _fused(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    out = batch.room(kernels.place)
    solving.fused(kernels, batch, solving.FUSED_KERNELS.get(method, method), limits, out)
    return out


def _by_fews(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    """CUDA has one general kernel for so few problems."""
    parts = [_fused(kernels, batch.part(box), method, limits) for box in chunks(batch.grid, 20)]
    return Solution._make(map(kernels.place.xp.concat, zip(*parts, strict=True)))


def _by_triangles(kernels: Kernels, batch: Batch, _: str, limits: Tolerances) -> Solution:
    spans = (0, batch.m // 2), (batch.m // 2, batch.m)
    halves = (solving.reduce(kernels, batch.rows_between(*span))[0] for span in spans)
    whole = solving.merge(kernels, *halves)
    return solving.solve(kernels, whole, batch.load_ridge(kernels.place), limits)


def _factored(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    place = kernels.place
    factors = Factored(np, batch.load(HOST), None, method, limits).explicit()
    assert factors is not None
    out = batch.room(kernels.place)
    solving.factored(kernels, batch, place.put(factors[0]), place.put(factors[1]), None, out)
    return out._replace(n_obs=np.full(batch.grid, batch.m))


class _Problems(NamedTuple):
    kernel: str
    run: Callable[[Kernels, Batch, str, Tolerances], Solution] | None  # None: `lstsq` from the top
    method: str
    m: int
    n: int
    weighted: bool = False  # and with gaps and a ridge
    shared: bool = False  # whether all have one matrix

    def case(self) -> Case:
        kind = (
            " weighted" * self.weighted + " shared" * self.shared + " few" * (self.run is _by_fews)
        )
        return Case(self.kernel, f"{self.m}x{self.n}{kind}", self.answers)

    def _problems(self, dtype: Any) -> dict[str, Array]:
        """Random, and among them bad data, dependent columns and a scale whose square overflows."""
        rng, shape = np.random.default_rng(self.m), (PROBLEMS, self.m)
        a, b = normal(rng, dtype, self.m, self.n), normal(rng, dtype, self.m)
        weights, ridge = rng.uniform(0.5, 2, shape), rng.uniform(0.5, 2, PROBLEMS)
        b[3, 0], b[5, -1] = np.inf, np.nan
        weights[:, 1], weights[7, 0], weights[9] = 0, -1, 0
        if self.shared:
            a = a[:1]
        elif self.method == "svd":
            a[::2] = a[::2, :, :2] @ rng.standard_normal((2, self.n))
        elif self.method == "nnls" and self.m < self.n:  # b outside the cone has only one answer
            a[:, 0], b[:, 0] = 1 + np.abs(a[:, 0]), -np.abs(b[:, 0]) / 4
        elif self.m > self.n:
            a[11, :, 0] = 0
            a[13, self.m // 2 :, 0] *= float(np.finfo(dtype).max) ** 0.6
        reals = {"weights": weights, "ridge": ridge} if self.weighted else {}
        reals = {name: x.astype(np.finfo(dtype).dtype) for name, x in reals.items()}
        return {"a": a.astype(dtype), "b": b.astype(dtype), **reals}

    def answers(self, kernels: Kernels, dtype: Any) -> tuple[Answers, Answers]:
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
        found = self.run(kernels, batch, self.method, batch.tolerances(None, self.method))
        return found._asdict(), expected


# The shapes reach each form that a kernel has on CUDA.
_PROBLEMS = (
    _Problems("lstsq_qr", _fused, "qr", 8, 2),
    _Problems("lstsq_qr", _fused, "qr", 40, 12),
    _Problems("lstsq_qr", _fused, "qr", 300, 4, weighted=True),
    _Problems("lstsq_qr", _fused, "qr", 300, 32),
    _Problems("lstsq_qr", _fused, "qr", 4, 32, weighted=True),
    _Problems("lstsq_qr", _fused, "qr", 3, 5),
    _Problems("lstsq_qr", _fused, "qr", 40, 5, shared=True),
    _Problems("lstsq_qr", _by_fews, "qr", 40, 5, weighted=True),
    _Problems("lstsq_qr", None, "qr", 150, 7, weighted=True),
    _Problems("lstsq_cholesky", _fused, "cholesky", 300, 12, weighted=True),
    _Problems("lstsq_cholesky", _fused, "cholesky", 200, 3),
    _Problems("lstsq_cholesky", _fused, "cholesky", 3, 12),
    _Problems("lstsq_svd", _fused, "svd", 40, 7),
    _Problems("lstsq_svd", _fused, "svd", 4, 12),
    _Problems("lstsq_svd", _fused, "svd", 12, 3),
    _Problems("solve", _by_triangles, "qr", 200, 3, weighted=True),
    _Problems("solve", _by_triangles, "qr", 60, 12),
    _Problems("lstsq_factored", _factored, "qr", 160, 7, shared=True),
    _Problems("lstsq_factored", _factored, "qr", 20, 3, shared=True),
    _Problems("nnls", _fused, "nnls", 40, 7, weighted=True),
    _Problems("nnls", _fused, "nnls", 4, 12),
    _Problems("nnls", _fused, "nnls", 12, 3),
)
SOLVER_CASES = tuple(problems.case() for problems in _PROBLEMS)
