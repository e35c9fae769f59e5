"""Calls the compiled kernels on NumPy arrays.

A kernel solves only what it can certify. It marks the rest SINGULAR or OUT_OF_RANGE.
"""

from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Precision, patch
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST
from gpulls._core.outputs import Outputs, Solution
from gpulls._core.rank import Tolerances
from gpulls._core.shapes import Shape
from gpulls._core.status import OUT_OF_RANGE
from gpulls._core.triangle import Triangle
from gpulls._kernels.cpu import _native

INSTRUCTION_SETS = tuple(_native.instruction_sets())  # those of this processor, fastest first
DEFAULT_SET = INSTRUCTION_SETS[0]

_DOUBLE = Precision(double=True, complex=False)
_MOST_THREADS = 4096
_SMALL_COPY = 1 << 16  # entries


def _fits(x: Array, dtype: type) -> bool:
    return bool(x.dtype == dtype and x.flags.aligned)


def _convert(x: Array, dtype: type) -> Array:
    return x if _fits(x, dtype) else x.astype(dtype)


def _factors(batch: Batch) -> dict[str, Array] | None:
    """The weights and the ridge in the batch's precision, or None if it cannot hold them."""
    given = {"weights": batch.weights_with_masks(HOST), "ridge": batch.ridge}
    dtype = batch.precision.dtype(np)
    try:
        with np.errstate(over="raise", under="raise"):
            return {name: _convert(x, dtype) for name, x in given.items() if x is not None}
    except FloatingPointError:
        return None


def _operands(batch: Batch) -> dict[str, Array]:
    """In the batch's precision, or in float64 if its weights or ridge need that."""
    factors, dtype = _factors(batch), batch.precision.dtype(np)
    if factors is None:
        return _operands(batch._replace(precision=_DOUBLE))
    return {"a": _convert(batch.a, dtype), "b": _convert(batch.b, dtype), **factors}


def _slots(t: Triangle) -> dict[str, Array]:
    """The triangle's arrays on the grid (B, K)."""
    return t._asdict() | {
        "r": t.r[:, None],
        "c": t.c.mT,
        "r_exponent": t.r_exponent[:, None],
        "n_obs": t.n_obs[:, None],
    }


class Kernels(NamedTuple):
    threads: int
    instruction_set: str

    def _run(
        self,
        kernel: str,
        arrays: dict[str, Array],
        grid: Shape,
        matrix_axes: int,
        shape: Shape,
        *,
        omit_nan: bool = False,
        tolerances: Tolerances | None = None,
    ) -> None:
        _native.run(
            kernel,
            arrays,
            grid,
            matrix_axes,
            shape[-2],
            shape[-1],
            arrays["rss"].dtype == np.float32,
            omit_nan,
            (0.0, 0.0, 0.0)
            if tolerances is None
            else (tolerances.rank_tolerance, tolerances.gram_tolerance, tolerances.rcond),
            INSTRUCTION_SETS.index(self.instruction_set),
            min(self.threads, _MOST_THREADS),
        )

    @staticmethod
    def reads_in_place(batch: Batch) -> bool:
        """Whether the kernels need no copy of any part of the batch that grows with it."""
        dtype = batch.precision.dtype(np)
        for x in (batch.a, batch.b, batch.weights, batch.ridge):
            if x is not None and not _fits(x, dtype) and x.size > _SMALL_COPY:
                return False
        return not batch.masks and (batch.precision.double or _factors(batch) is not None)

    def lstsq(self, batch: Batch, method: str, tolerances: Tolerances, out: Solution) -> None:
        """Reduce and solve in one pass, by "qr" or "cholesky"."""
        arrays, into = _operands(batch), out
        if arrays["a"].dtype != out.x.dtype:
            into = Outputs.allocate(HOST, _DOUBLE, batch.grid, batch.n).arrays
        arrays |= into._asdict()
        self._run(
            method,
            arrays,
            batch.grid,
            batch.matrix_axes,
            batch.a.shape,
            omit_nan=batch.omit_nan,
            tolerances=tolerances,
        )
        if into is not out:
            patch(out, ..., into)
            out.status[np.isinf(out.x).any(axis=-1)] = OUT_OF_RANGE

    def lstsq_factored(
        self, batch: Batch, q: Array, r: Array, root_weights: Array | None, out: Solution
    ) -> None:
        """x = R⁻¹·Qᵀ·(√weight·b), for the batch's `b`. Leaves `out.n_obs` to the caller."""
        shape = batch.matrix_grid + (1,) * len(batch.rhs_grid)
        factors = {"a": q, "r": r, "weights": root_weights}
        arrays = {
            name: np.ascontiguousarray(x).reshape(shape + x.shape[1:])
            for name, x in factors.items()
            if x is not None
        }
        arrays |= out._asdict() | {"b": _convert(batch.b, q.dtype)}
        del arrays["n_obs"]
        self._run("factored", arrays, batch.grid, batch.matrix_axes, q.shape)

    def reduce(self, batch: Batch) -> Triangle:
        count, n, k = batch.matrices, batch.n, batch.k
        arrays, dtype = _operands(batch._replace(ridge=None)), batch.precision.dtype(np)
        t = Triangle(
            r=np.zeros((count, n, n), dtype),
            c=np.zeros((count, n, k), dtype),
            r_exponent=np.zeros((count, n), dtype),
            c_exponent=np.zeros((count, k), dtype),
            rss=np.zeros((count, k), dtype),
            n_obs=np.zeros(count, np.int64),
            status=np.full((count, k), OUT_OF_RANGE, np.int8),
        )
        if arrays["a"].dtype == dtype:
            # The right-hand sides of a matrix must share a lane, so they go on one axis.
            b = np.broadcast_to(arrays["b"], (*batch.grid, batch.m))
            arrays = {name: _one_rhs_axis(batch, x) for name, x in (arrays | {"b": b}).items()}
            arrays |= {
                name: x.reshape(batch.matrix_grid + x.shape[1:]) for name, x in _slots(t).items()
            }
            grid = (*batch.matrix_grid, k)
            self._run(
                "reduce", arrays, grid, batch.matrix_axes, batch.a.shape, omit_nan=batch.omit_nan
            )
        return t

    def merge(self, first: Triangle, second: Triangle) -> Triangle:
        """For triangles with the same exponents."""
        t = first._replace(
            r=first.r.copy(),
            c=first.c.copy(),
            rss=first.rss + second.rss,
            n_obs=first.n_obs + second.n_obs,
            status=np.maximum(first.status, second.status),
        )
        self._run(
            "merge",
            _slots(t) | {"a": second.r[:, None], "b": second.c.mT},
            t.rss.shape,
            1,
            t.r.shape,
        )
        return t

    def solve(self, t: Triangle, ridge: Array | None, tolerances: Tolerances) -> Solution:
        grid, dtype = t.rss.shape, t.r.dtype
        out = Solution(
            np.empty((*grid, t.r.shape[2]), dtype),
            t.rss.copy(),
            np.empty(grid, np.int32),
            np.repeat(t.n_obs[:, None], grid[1], axis=1),
            t.status.copy(),
        )
        arrays = _slots(t) | out._asdict()
        if ridge is not None:
            arrays["ridge"] = ridge.astype(dtype)[:, None]
        self._run("solve", arrays, grid, 1, t.r.shape, tolerances=tolerances)
        if ridge is not None:
            out.status[(ridge > 0) & (ridge < np.finfo(dtype).smallest_normal)] = OUT_OF_RANGE
        return out


def _one_rhs_axis(batch: Batch, x: Array) -> Array:
    return x.reshape(*x.shape[: batch.matrix_axes], -1, *x.shape[len(batch.grid) :])
