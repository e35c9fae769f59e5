"""Batches for the kernels that solve, with the answers of the portable code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks
from gpulls._core.devices import HOST
from gpulls._core.options import options
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OK
from gpulls._diagnostics.comparison import PROBLEMS, Answers, Case, engine_of, normal
from gpulls._dispatch import solving
from gpulls._dispatch.systems import designs, shared
from gpulls._dispatch.systems.routes import solved
from gpulls._fits.constrained.constrained_lstsq import constrained_lstsq
from gpulls._fits.constrained.nnls import nnls
from gpulls._intake.problems import batch_from_arguments
from gpulls._kernels.calls import Kernels
from gpulls._linalg.lstsq import lstsq
from gpulls._portable.solvers.basis import basis_of
from gpulls._portable.solvers.factored import Factored

_HUGE = 13  # the problem whose squares overflow


def _fused(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    out = batch.room(kernels.place)
    solving.fused(kernels, batch, method, limits, out)
    return out


def _penalty(n: int) -> Array:
    return np.eye(n) - np.eye(n, k=1) / 2


def _penalised(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    out = batch.room(kernels.place)
    solving.fused(kernels, batch, method, limits, out, {"penalty": _penalty(batch.n)[None]})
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
    factored = Factored(np, batch.load(HOST), None, method, limits)
    factors = shared.factors_for(kernels, batch, factored)
    assert factors is not None
    shared.solve(kernels, batch, factors, out := batch.room(kernels.place))
    return out._replace(n_obs=np.full(batch.grid, batch.m))


def _in_basis(kernels: Kernels, batch: Batch, _: str, limits: Tolerances) -> Solution:
    found = basis_of(kernels.place.xp, kernels.place.put(batch.a), limits)
    assert found is not None
    designs.basis_attempt(kernels, found)(
        engine_of(kernels, limits), batch, out := batch.room(kernels.place)
    )
    return out


def _by_spectrum(kernels: Kernels, batch: Batch, _: str, limits: Tolerances) -> Solution:
    engine = engine_of(kernels, limits)
    attempt = designs.ridges_attempt(kernels, batch, *designs.decomposed(engine, batch), limits)
    assert attempt is not None
    attempt(engine, batch, out := batch.room(kernels.place))
    return out


def _refined(kernels: Kernels, batch: Batch, method: str, limits: Tolerances) -> Solution:
    """The kernel leaves the problems that are not plain, and so those keep their first answers."""
    first = solved(engine_of(None, limits)._replace(method=method), batch)
    found = solving.refine(kernels, batch, limits, None)
    assert found is not None
    x, x_low, rss, status = (to_numpy(found[name]) for name in ("x", "x_low", "rss", "status"))
    plain = (first.status == OK) & (np.arange(PROBLEMS) != _HUGE)
    x, rss = np.where(plain[:, None], x + x_low, first.x), np.where(plain, rss, first.rss)
    return first._replace(x=x, rss=rss, status=np.where(plain, status, first.status))


class _SolverCase(NamedTuple):
    kernel: str
    run: Callable[[Kernels, Batch, str, Tolerances], Solution] | None  # None: `lstsq` from the top
    method: str
    m: int
    n: int
    weighted: bool = False  # and with gaps, and a ridge unless the matrix is shared
    shared: bool = False  # whether all have one matrix
    is_extra: bool = False

    def case(self) -> Case:
        kind = (
            " weighted" * self.weighted + " shared" * self.shared + " few" * (self.run is _by_fews)
        )
        kind += " penalty" * (self.run is _penalised)
        return Case(self.kernel, f"{self.m}x{self.n}{kind}", self.answers, self.is_extra)

    def _problems(self, dtype: Any) -> dict[str, Array]:
        """Random, and among them bad data, dependent columns and a scale whose square overflows."""
        rng, shape = np.random.default_rng(self.m), (PROBLEMS, self.m)
        a, b = normal(rng, dtype, self.m, self.n), normal(rng, dtype, self.m)
        weights, ridge = rng.uniform(0.5, 2, shape), rng.uniform(0.5, 2, PROBLEMS)
        b[3, 0], b[5, -1] = np.inf, np.nan
        weights[:, 1], weights[7, 0], weights[9] = 0, -1, 0
        if self.shared:
            a = a[:1] * (4.0 ** (np.arange(self.n) % 3) if self.run is _by_spectrum else 1)
        elif self.method in ("svd", "pivoted_qr"):
            a[::2] = a[::2, :, :2] @ rng.standard_normal((2, self.n))
        elif self.method == "nnls" and self.m < self.n:  # b outside the cone has only one answer
            a[:, 0], b[:, 0] = 1 + np.abs(a[:, 0]), -np.abs(b[:, 0]) / 4
        elif self.m > self.n:
            a[11, :, 0] = 0
            a[_HUGE, self.m // 2 :, 0] *= float(np.finfo(dtype).max) ** 0.6
        reals = {"weights": weights, "ridge": ridge} if self.weighted else {}
        if self.shared:
            reals.pop("ridge", None)
            reals |= {"ridge": ridge} if self.run is _by_spectrum else {}
        reals = {name: x.astype(np.finfo(dtype).dtype) for name, x in reals.items()}
        return {"a": a.astype(dtype), "b": b.astype(dtype), **reals}

    def answers(self, kernels: Kernels, dtype: Any) -> tuple[Answers, Answers]:
        arrays, place = self._problems(dtype), kernels.place
        gaps = "omit" if self.weighted else "propagate"
        keywords: dict[str, Any] = arrays | {"nan_policy": gaps}
        if self.method != "nnls":
            keywords |= {"method": self.method, "refine": self.run is _refined}
        if self.run is _penalised:
            keywords["penalty"] = _penalty(self.n).astype(dtype)
        with options(backend="portable", progress=False):
            expected = vars((nnls if self.method == "nnls" else lstsq)(**keywords, device="cpu"))
        if self.run is None:
            device = f"cuda:{place.device.id}" if place.is_cuda else "cpu"
            with options(backend="kernel", progress=False):
                return vars(lstsq(**keywords, device=device)), expected
        a, b, weights, ridge = map(arrays.get, ("a", "b", "weights", "ridge"))
        batch, _ = batch_from_arguments(a, b, weights, ridge, gaps, None)
        found = self.run(kernels, batch, self.method, batch.tolerances(None, self.method))
        return found._asdict(), expected


# The shapes reach each form that a kernel has on CUDA.
_PROBLEMS = (
    _SolverCase("lstsq_qr", _fused, "qr", 8, 2),
    _SolverCase("lstsq_qr", _fused, "qr", 40, 12, is_extra=True),
    _SolverCase("lstsq_qr", _penalised, "qr", 40, 12, weighted=True),
    _SolverCase("lstsq_qr", _penalised, "qr", 12, 3, weighted=True, is_extra=True),
    _SolverCase("lstsq_qr", _fused, "qr", 300, 4, weighted=True, is_extra=True),
    _SolverCase("lstsq_qr", _fused, "qr", 300, 32, is_extra=True),
    _SolverCase("lstsq_qr", _fused, "qr", 4, 32, weighted=True),
    _SolverCase("lstsq_qr", _fused, "qr", 3, 5, is_extra=True),
    _SolverCase("lstsq_qr", _fused, "qr", 40, 5, shared=True, is_extra=True),
    _SolverCase("lstsq_qr", _by_fews, "qr", 40, 5, weighted=True),
    _SolverCase("lstsq_qr", None, "qr", 150, 7, weighted=True),
    _SolverCase("lstsq_cholesky", _fused, "cholesky", 300, 12, weighted=True),
    _SolverCase("lstsq_cholesky", _fused, "cholesky", 200, 3, is_extra=True),
    _SolverCase("lstsq_cholesky", _fused, "cholesky", 3, 12),
    _SolverCase("lstsq_svd", _fused, "svd", 40, 7, is_extra=True),
    _SolverCase("lstsq_svd", _fused, "svd", 4, 12, is_extra=True),
    _SolverCase("lstsq_svd", _fused, "svd", 12, 3),
    _SolverCase("lstsq_svd", _fused, "pivoted_qr", 20, 6),
    _SolverCase("solve", _by_triangles, "qr", 200, 3, weighted=True),
    _SolverCase("solve", _by_triangles, "qr", 60, 12),
    _SolverCase("lstsq_factored", _factored, "qr", 160, 7, shared=True),
    _SolverCase("lstsq_factored", _factored, "qr", 20, 3, shared=True),
    _SolverCase("lstsq_basis", _in_basis, "qr", 300, 4, weighted=True, shared=True),
    _SolverCase("lstsq_basis", _in_basis, "qr", 200, 38, weighted=True, shared=True),
    _SolverCase("lstsq_ridges", _by_spectrum, "qr", 60, 14, shared=True),
    _SolverCase("lstsq_ridges", _by_spectrum, "qr", 3, 5, shared=True),
    _SolverCase("refine", _refined, "qr", 70, 5, weighted=True),
    _SolverCase("refine", _refined, "qr", 9, 2),
    _SolverCase("nnls", _fused, "nnls", 40, 7, weighted=True, is_extra=True),
    _SolverCase("nnls", _fused, "nnls", 4, 12),
    _SolverCase("nnls", _fused, "nnls", 12, 3),
)


def _within_limits(m: int, n: int, q: int, r: int = 0) -> Case:
    """Bounds on both sides, and q equalities; or also r inequalities, a ridge and prices."""

    def answers(kernels: Kernels, dtype: Any) -> tuple[Answers, Answers]:
        rng, shapes = np.random.default_rng(m), ((m, n), (m,), (q + r, n))
        a, b, c = (normal(rng, dtype, *shape).astype(dtype) for shape in shapes)
        b[3, 0], upper = np.inf, rng.uniform(0.1, 0.3, (PROBLEMS, n)).astype(dtype)
        limits: dict[str, Any] = {"bounds": (-0.125, upper), "equality": (c[:, :q], 0)}
        limits |= {"inequality": (c[:, q:], 0), "l1": upper, "ridge": 2.0} if r else {}
        with options(backend="portable", progress=False):
            expected = vars(constrained_lstsq(a, b, **limits, device="cpu"))
        batch, _ = batch_from_arguments(a, b, None, limits.get("ridge"))
        more = {"lower": np.full_like(upper, -0.125), "upper": upper, "start": 0 * upper}
        more |= {"c": c, "d": 0 * c[:, :, 0]} if q else {}
        more |= {"prices": upper} if r else {}
        out = batch.room(kernels.place)
        solving.fused(
            kernels, batch, "nnls", batch.tolerances(None), out, more, {"inequalities": r}
        )
        return out._asdict(), expected

    name = f"{m}x{n} bounded" + f", {q} equalities" * bool(q) + ", inequalities and l1" * bool(r)
    return Case(
        "nnls", name, answers, own_types=("float64",) * bool(q)
    )  # as in `constrained_lstsq`


# Those of the benchmarks, in the very kernels that users get for them.
MAIN_SHAPES = (8, 3), (16, 4), (32, 8), (64, 16), (128, 32), (500, 6), (256, 64)

SOLVER_CASES = (
    *(problems.case() for problems in _PROBLEMS),
    _within_limits(12, 3, 0),
    _within_limits(40, 7, 2)._replace(is_extra=True),
    _within_limits(9, 21, 2, 3),
    *(
        _SolverCase("lstsq_qr", _fused, "qr", m, n)
        .case()
        ._replace(own_types=("float64", "float32"))
        for m, n in MAIN_SHAPES
    ),
)
