"""The primitives as calls of a kernel: which array goes in which slot of slots.h, on any device.

A kernel solves only what it can certify. It marks the rest SINGULAR or OUT_OF_RANGE.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Precision, namespace, patch, precision_of
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.outputs import Outputs, Solution
from gpulls._core.rank import Tolerances
from gpulls._core.shapes import Shape
from gpulls._core.status import OUT_OF_RANGE
from gpulls._core.triangle import Triangle

DOUBLE = Precision(double=True, complex=False)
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
    tolerances: Tolerances = Tolerances(0.0, 0.0, 0.0, 0.0)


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

    def holds(self, batch: Batch, k: int) -> bool:
        """Whether the work space of one matrix with k right-hand sides fits the device."""
        return True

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
        """Reduce and solve in one pass, by "qr" or "cholesky"."""
        xp, arrays, into = self.place.xp, self._operands(batch), out
        if arrays["a"].dtype != out.x.dtype:
            into = Outputs.allocate(self.place, DOUBLE, batch.grid, batch.n).arrays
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


def _one_rhs_axis(batch: Batch, x: Array) -> Array:
    return x.reshape(*x.shape[: batch.matrix_axes], -1, *x.shape[len(batch.grid) :])
