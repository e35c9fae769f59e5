"""The primitives as calls of a kernel: which array goes in which slot of slots.h, on any device.

A kernel solves only what it can certify. It marks the rest SINGULAR or OUT_OF_RANGE.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, namespace, patch
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.factors import QR, SVD, Cholesky, ImplicitQ
from gpulls._core.outputs import Solution, allocate
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import EXACT, Tolerances
from gpulls._core.shapes import Shape
from gpulls._core.status import OUT_OF_RANGE
from gpulls._core.sweeps import Model, Series, Smoothed, States
from gpulls._core.triangle import Triangle

# For each method of `lstsq` that has one.
FUSED_KERNELS = {"auto": "qr", "qr": "qr", "cholesky": "cholesky", "svd": "svd"}
# The kernels that hold a whole matrix, and those that hold more for its SVD.
WHOLE = ("factor_qr", "factor_cholesky", "factor_svd", "reflect")
BY_SVD = ("svd", "factor_svd")
SWEEPS = ("whittaker", "gcv", "kalman")

_SMALL_COPY = 1 << 16  # entries


class KernelError(RuntimeError):
    """A kernel did not compile or start. The device is still fit for the portable code."""


class Call(NamedTuple):
    kernel: str
    arrays: dict[str, Array]  # by slot; each has the axes of the grid first, or length 1 on them
    grid: Shape
    matrix_axes: int  # along the later axes of the grid, the problems share a matrix
    m: int
    n: int
    omit_nan: bool = False
    tolerances: Tolerances = EXACT
    adjoint: bool = False
    observed: int = 0  # at each step of a Kalman smoother

    @property
    def itemsize(self) -> int:
        """That of the first array, which always holds numbers of the call's precision."""
        return int(next(iter(self.arrays.values())).itemsize)


def fits_single(x: Array | None) -> bool:
    """Whether no entry overflows or underflows in float32. On a GPU, float64 costs a wait."""
    if x is None or x.dtype.kind != "f" or x.dtype.itemsize < 8:
        return True
    xp, limits = namespace(x), np.finfo(np.float32)
    size = xp.abs(x)
    tiny, huge = size < float(limits.smallest_normal), size > float(limits.max)
    return not xp.any((tiny & (size > 0)) | (huge & (size < math.inf)))


def _slots(t: Triangle) -> dict[str, Array]:
    """The triangle's arrays on the grid (B, K)."""
    return t._asdict() | {
        "r": t.r[:, None],
        "c": t.c.mT,
        "r_exponent": t.r_exponent[:, None],
        "n_obs": t.n_obs[:, None],
    }


class Kernels(ABC):
    """For real data. They read arrays from anywhere, and give arrays in `place`."""

    place: Place

    @abstractmethod
    def run(self, call: Call) -> None: ...

    @abstractmethod
    def can_read(self, x: Array, precision: Precision) -> bool:
        """Whether a kernel of this precision takes `x` as it is."""

    @abstractmethod
    def holds(
        self, kernel: str, m: int, n: int, k: int, itemsize: int, penalised: bool = False
    ) -> bool:
        """Whether the work space of one matrix with k right-hand sides fits the device."""

    def _take(self, x: Array, precision: Precision) -> Array:
        if self.can_read(x, precision):
            return x
        x = self.place.put(x, precision)
        return x if self.can_read(x, precision) else x.copy()

    def _operands(self, batch: Batch) -> dict[str, Array]:
        """In the batch's precision, or in float64 if its weights or ridge need that."""
        weights, precision = batch.weights, batch.precision
        if batch.masks:
            weights = batch.weights_with_masks(self.place)
        arrays = {"a": batch.a, "b": batch.b, "weights": weights, "ridge": batch.ridge}
        if not precision.double:
            for name in ("weights", "ridge"):
                if (x := arrays[name]) is not None and not isinstance(x, np.ndarray):
                    arrays[name] = x = self.place.put(x, precision_of(x))
                precision = precision if fits_single(x) else DOUBLE
        return {name: self._take(x, precision) for name, x in arrays.items() if x is not None}

    def reads_in_place(self, batch: Batch) -> bool:
        """Whether the kernels need no copy of any part of the batch that grows with it."""
        return not batch.masks and all(
            x is None or self.can_read(x, batch.precision) or math.prod(x.shape) <= _SMALL_COPY
            for x in (batch.a, batch.b, batch.weights, batch.ridge)
        )

    def lstsq(self, batch: Batch, method: str, tolerances: Tolerances, out: Solution) -> None:
        """Reduce and solve in one pass, by "qr", "cholesky", "svd" or "nnls"."""
        xp, arrays, into = self.place.xp, self._operands(batch), out
        if arrays["a"].dtype != out.x.dtype:
            into = allocate(self.place, batch.grid, Solution.fields(DOUBLE, batch.m, batch.n))
        arrays |= into._asdict()
        shape = batch.grid, batch.matrix_axes, batch.m, batch.n
        self.run(Call(method, arrays, *shape, batch.omit_nan, tolerances))
        if into is not out:
            patch(out, ..., into)
            out.status[...] = xp.where(xp.any(xp.isinf(out.x), axis=-1), OUT_OF_RANGE, out.status)

    def lstsq_factored(
        self, batch: Batch, q: Array, r: Array, root_weights: Array | None, out: Solution
    ) -> None:
        """x = R⁻¹·Qᵀ·(√weight·b), for the batch's `b`. Leaves `out.n_obs` to the caller."""
        shape = batch.matrix_grid + (1,) * len(batch.rhs_grid)
        factors = {"a": q, "r": r, "weights": root_weights}
        arrays = {
            name: self.place.xp.ascontiguousarray(x).reshape(shape + x.shape[1:])
            for name, x in factors.items()
            if x is not None
        }
        arrays |= out._asdict() | {"b": self._take(batch.b, batch.precision)}
        del arrays["n_obs"]
        self.run(Call("factored", arrays, batch.grid, batch.matrix_axes, batch.m, batch.n))

    def reduce(self, batch: Batch) -> Triangle:
        xp, count, n, k = self.place.xp, batch.matrices, batch.n, batch.k
        arrays, dtype = self._operands(batch._replace(ridge=None)), batch.precision.dtype(xp)
        t = Triangle(
            r=xp.zeros((count, n, n), dtype=dtype),
            c=xp.zeros((count, n, k), dtype=dtype),
            r_exponent=xp.zeros((count, n), dtype=dtype),
            c_exponent=xp.zeros((count, k), dtype=dtype),
            rss=xp.zeros((count, k), dtype=dtype),
            n_obs=xp.zeros(count, dtype=xp.int64),
            status=xp.full((count, k), OUT_OF_RANGE, dtype=xp.int8),
        )
        if arrays["a"].dtype == dtype:
            # The right-hand sides of a matrix must go with it, so they go on one axis.
            b = xp.broadcast_to(arrays["b"], (*batch.grid, batch.m))
            arrays = {name: _one_rhs_axis(batch, x) for name, x in (arrays | {"b": b}).items()}
            arrays |= {
                name: x.reshape(batch.matrix_grid + x.shape[1:]) for name, x in _slots(t).items()
            }
            grid = (*batch.matrix_grid, k)
            self.run(Call("reduce", arrays, grid, batch.matrix_axes, batch.m, n, batch.omit_nan))
        return t

    def merge(self, first: Triangle, second: Triangle) -> Triangle:
        t = Triangle(*(x.copy() for x in first))._replace(
            n_obs=first.n_obs + second.n_obs,
            status=self.place.xp.maximum(first.status, second.status),
        )
        other, n = _slots(second), t.r.shape[2]
        arrays = _slots(t) | {
            "a": other["r"],
            "b": other["c"],
            "a_exponent": other["r_exponent"],
            "b_exponent": other["c_exponent"],
            "b_rss": other["rss"],
        }
        self.run(Call("merge", arrays, t.rss.shape, 1, n, n))
        return t

    def solve(self, t: Triangle, ridge: Array | None, tolerances: Tolerances) -> Solution:
        xp, grid, n, dtype = self.place.xp, t.rss.shape, t.r.shape[2], t.r.dtype
        out = Solution(
            xp.empty((*grid, n), dtype=dtype),
            t.rss.copy(),
            xp.empty(grid, dtype=xp.int32),
            xp.broadcast_to(t.n_obs[:, None], grid).copy(),
            t.status.copy(),
        )
        arrays = _slots(t) | out._asdict()
        if ridge is not None:
            arrays["ridge"] = xp.astype(ridge, dtype)[:, None]
        self.run(Call("solve", arrays, grid, 1, n, n, tolerances=tolerances))
        if ridge is None:
            return out
        lost = (ridge > 0) & (ridge < float(np.finfo(dtype).smallest_normal))
        return out._replace(status=xp.where(lost[:, None], OUT_OF_RANGE, out.status))

    def _factor(
        self, kernel: str, a: Array, slots: dict[str, Array], tolerances: Tolerances = EXACT
    ) -> None:
        count, m, n = a.shape
        arrays = slots | {"a": self._take(a, precision_of(a))}
        self.run(Call(kernel, arrays, (count,), 1, m, n, tolerances=tolerances))

    def factor_qr(self, a: Array, out: QR) -> None:
        """Leaves `out.perm` to the caller."""
        slots = {"left": out.vectors, "right": out.r, "gain": out.gain, "diagonal": out.phase}
        self._factor("factor_qr", a, slots | {"status": out.status})

    def factor_cholesky(self, s: Array, tolerances: Tolerances, out: Cholesky) -> None:
        self._factor("factor_cholesky", s, {"left": out.lower, "status": out.status}, tolerances)

    def factor_svd(self, a: Array, out: SVD) -> None:
        u, vh = out.u, out.vh
        if a.shape[1] < a.shape[2]:
            a, u, vh = a.mT, vh.mT, u.mT
        slots = {"left": u, "right": vh, "diagonal": out.s, "status": out.status}
        self._factor("factor_svd", a, slots)

    def reflect(self, q: ImplicitQ, b: Array, adjoint: bool, out: Array) -> None:
        """Q·b or Qᵀ·b, for b of shape (B, m, K)."""
        (count, m, p), precision = q.vectors.shape, precision_of(b)
        factors = zip(("a", "gain", "diagonal"), q, strict=True)
        arrays = {name: self._take(x, precision)[:, None] for name, x in factors}
        arrays |= {"b": self._take(b, precision).mT, "image": out.mT}
        self.run(Call("reflect", arrays, (count, b.shape[2]), 1, m, p, adjoint=adjoint))

    def substitute(self, r: Array, c: Array) -> Solution:
        """R⁻¹·c, by the solve kernel with nothing to scale and nothing to certify."""
        xp, (count, n, k), precision = self.place.xp, c.shape, precision_of(c)
        zeros = xp.zeros((count, k), dtype=c.dtype)
        t = Triangle(
            self._take(r, precision),
            self._take(c, precision),
            r_exponent=xp.zeros((1, n), dtype=c.dtype),
            c_exponent=zeros,
            rss=zeros,
            n_obs=xp.ones(1, dtype=xp.int64),
            status=xp.zeros((count, k), dtype=xp.int8),
        )
        return self.solve(t, None, EXACT)

    def _sweep(self, kernel: str, series: Series, out: dict[str, Array]) -> None:
        slots = zip(("a", "b", "weights", "ridge"), series, strict=True)
        arrays = {name: self._take(x, DOUBLE) for name, x in slots if x is not None} | out
        self.run(Call(kernel, arrays, series.grid, len(series.grid), *series.spans.shape[-2:]))

    def whittaker(self, series: Series, out: Smoothed) -> None:
        self._sweep("whittaker", series, {"image": out.values, "status": out.status})

    def gcv(self, series: Series, out: Array) -> None:
        self._sweep("gcv", series, {"rss": out})

    def kalman(self, model: Model, tolerances: Tolerances, out: States) -> None:
        """`out.status` comes in as that of the model."""
        *grid, m, n = out.mean.shape
        given, precision, p = model._asdict().items(), precision_of(out.mean), model.z.shape[-1]
        arrays = {name: self._take(x, precision) for name, x in given if x is not None}
        arrays |= {"mean": out.mean, "cov": out.cov, "rss": out.loglike, "status": out.status}
        shape = tuple(grid), len(grid), m, n
        self.run(Call("kalman", arrays, *shape, tolerances=tolerances, observed=p))


def _one_rhs_axis(batch: Batch, x: Array) -> Array:
    return x.reshape(*x.shape[: batch.matrix_axes], -1, *x.shape[len(batch.grid) :])
