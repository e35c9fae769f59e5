"""The one place that picks between the portable code and a kernel.

Kernels solve the common case: finite or plainly bad data, of a tolerable scale and a certified
rank. Whatever they leave, the portable code takes here, so callers never know which ran.
"""

import functools
import warnings
from collections.abc import Callable
from enum import Enum, auto
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, patch
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, chunks, whole, within
from gpulls._core.devices import HOST, Place
from gpulls._core.options import current_backend, current_threads
from gpulls._core.outputs import Outputs, Solution
from gpulls._core.rank import Tolerances
from gpulls._core.status import OUT_OF_RANGE, SINGULAR
from gpulls._core.triangle import Triangle
from gpulls._portable import triangles
from gpulls._portable.factored import Factored, solve_empty
from gpulls._portable.refine import refine

if TYPE_CHECKING:
    from gpulls._kernels.cpu.backend import Kernels

# Bytes of problems that are worked on at a time. The portable code holds some ten times its chunk,
# and on the host it is fastest when that stays in the cache.
PORTABLE_HOST_BYTES = 4 << 20
PORTABLE_DEVICE_BYTES = 64 << 20
KERNEL_COPY_BYTES = 30 << 20  # when the kernel needs a converted copy
KERNEL_BYTES = 256 << 20  # when it does not: this bounds only the scan of the statuses

# Past this many columns LAPACK wins; for a few matrices, which leave lanes idle, past the second.
KERNEL_COLUMNS, IDLE_KERNEL_COLUMNS = 512, 200
# Entries of one lane's work space, times the widest vector, stay under 32 MB.
KERNEL_ENTRIES = 1 << 19
# With more right-hand sides than this, they go across the lanes instead of down one.
LANE_RHS = 256
# So few matrices leave most lanes idle, which matters once a lane has this many multiplications:
# about the time that Python takes over any other route.
FEW_MATRICES, LANE_WORK = 3, 4_000_000
# The rows of a few tall problems are split into pieces for the lanes, of at least this many rows.
PIECE_ROWS, FEWEST_PIECES, MOST_PIECES = 512, 8, 128


class Route(Enum):
    FUSED = auto()  # one kernel from rows to answers
    TRIANGLES = auto()  # reduce, merge and solve
    FACTORED = auto()  # factor the matrix, then take the right-hand sides a chunk at a time


@functools.cache
def _cpu_backend() -> ModuleType | ImportError:
    try:
        from gpulls._kernels.cpu import backend
    except ImportError as error:
        return error
    return backend


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def choose_engine(
    batch: Batch, home: Place, place: Place, method: str, tolerances: Tolerances
) -> "Engine":
    wanted, threads, kernels = current_backend(), current_threads(), None
    if wanted == "portable":
        return Engine(place, None, method, tolerances, insist=False)
    backend, order = _cpu_backend(), min(batch.m, batch.n)
    if home is not HOST or place is not HOST:
        obstacle = "the kernels take NumPy arrays on the CPU"
    elif isinstance(backend, ImportError):
        obstacle = (
            f"gpulls runs without its compiled kernels, many times slower ({backend}); "
            "install GCC or Clang, then reinstall it with pip's --no-cache-dir --force-reinstall"
        )
        if wanted == "auto":
            _warn_once(obstacle)
    elif batch.precision.complex:
        obstacle = "the kernels take real data"
    elif method in ("pivoted_qr", "svd"):
        obstacle = f'there is no kernel for method="{method}"'
    elif (order + 8) * (batch.n + min(batch.k, LANE_RHS)) > KERNEL_ENTRIES:
        obstacle = "the matrices are too large for the kernels"
    else:
        obstacle, kernels = "", backend.Kernels(threads, backend.DEFAULT_SET)
    if obstacle and wanted == "kernel":
        raise ValueError(f'backend="kernel" does not apply: {obstacle}; use backend="auto"')
    return Engine(place, kernels, method, tolerances, insist=wanted == "kernel")


class Engine(NamedTuple):
    """The primitives, for one call."""

    place: Place
    kernels: "Kernels | None"
    method: str
    tolerances: Tolerances
    insist: bool  # on a kernel, even where the portable code would be faster

    def portable(self) -> "Engine":
        return self._replace(kernels=None)

    def plan(self, batch: Batch) -> tuple["Engine", Route]:
        """The fastest route for the batch, and the engine to take it with."""
        m, n, k = batch.m, batch.n, batch.k
        by_qr = m >= n and self.method != "cholesky"
        if self.kernels is None:
            return self, Route.TRIANGLES if by_qr and k <= n else Route.FACTORED
        at_once = min(batch.matrices, self.chunk_bytes(batch) // batch.matrix_bytes)
        lanes_idle = at_once <= FEW_MATRICES and m * (n + k) * (min(m, n) + 12) > LANE_WORK
        many_rhs = k > LANE_RHS or (lanes_idle and k > n)
        split = by_qr and lanes_idle and not many_rhs and self.pieces(batch) > 1
        idle = lanes_idle and not (split or many_rhs)
        too_large = min(m, n) > (IDLE_KERNEL_COLUMNS if idle else KERNEL_COLUMNS)
        if not self.insist and (too_large or (many_rhs and not by_qr)):
            return self.portable().plan(batch)
        if split:
            return self, Route.TRIANGLES
        if many_rhs and by_qr:
            return self, Route.FACTORED
        return self, Route.FUSED

    def chunk_bytes(self, batch: Batch) -> int:
        if self.kernels is None:
            return PORTABLE_HOST_BYTES if self.place.on_host else PORTABLE_DEVICE_BYTES
        return KERNEL_BYTES if self.kernels.reads_in_place(batch) else KERNEL_COPY_BYTES

    def pieces(self, batch: Batch) -> int:
        """A power of two: into how many runs of rows to split each problem, to fill the lanes."""
        most = min(batch.m // max(PIECE_ROWS, 4 * batch.n), MOST_PIECES)
        most = min(most, KERNEL_COPY_BYTES // (8 * batch.n * (batch.n + batch.k) * batch.matrices))
        return 1 << (most.bit_length() - 1) if self.kernels and most >= FEWEST_PIECES else 1

    def fused(self, batch: Batch, out: Solution) -> Array | None:
        """Solve into `out`. Returns where the kernel left a problem, or None if nowhere."""
        assert self.kernels is not None
        kernel = "cholesky" if self.method == "cholesky" else "qr"
        self.kernels.lstsq(batch, kernel, self.tolerances, out)
        return self._left(out.status)

    def _left(self, status: Array) -> Array | None:
        first_left = SINGULAR if self.method == "auto" else OUT_OF_RANGE
        return status >= first_left if status.max() >= first_left else None

    def reduce(self, batch: Batch) -> Triangle:
        if self.kernels is None:
            return triangles.reduce(self.place.xp, batch.load(self.place))
        triangle = self.kernels.reduce(batch)
        for matrix in np.flatnonzero((triangle.status == OUT_OF_RANGE).any(axis=1)):
            where = np.unravel_index(matrix, batch.matrix_grid)
            index = tuple(slice(i, i + 1) for i in where)
            again = self.portable().reduce_all(batch.part(index))
            patch(triangle, slice(matrix, matrix + 1), again)
        return triangle

    def reduce_all(self, batch: Batch) -> Triangle:
        """`reduce`, a slab of rows at a time, merged pairwise like the carries of a counter."""
        slabs = -(-batch.matrices * batch.matrix_bytes // self.chunk_bytes(batch))
        rows = max(-(-batch.m // slabs), 16 * batch.n)
        stack: list[Triangle] = []
        for count, start in enumerate(range(0, batch.m, rows), start=1):
            stack.append(self.reduce(batch.rows_between(start, min(start + rows, batch.m))))
            for _ in range((count & -count).bit_length() - 1):
                stack.append(self.merge(stack.pop(), stack.pop()))
        return functools.reduce(self.merge, reversed(stack))

    def merge(self, first: Triangle, second: Triangle) -> Triangle:
        if self.kernels is None:
            return triangles.merge(self.place.xp, first, second)
        same_r = np.array_equal(first.r_exponent, second.r_exponent)
        if not (same_r and np.array_equal(first.c_exponent, second.c_exponent)):
            first, second = triangles.align(np, first, second)
        return self.kernels.merge(first, second)

    def solve(self, triangle: Triangle, ridge: Array | None, m: int) -> Solution:
        if self.kernels is None:
            return triangles.solve(self.place.xp, triangle, ridge, m, self.method, self.tolerances)
        solution = self.kernels.solve(triangle, ridge, self.tolerances)
        if (left := self._left(solution.status)) is not None:
            rest = left.any(axis=1)
            part = Triangle(*(x[rest] for x in triangle))
            again = self.portable().solve(part, None if ridge is None else ridge[rest], m)
            patch(solution, rest, again)
        return solution

    def factor(self, batch: Batch) -> Callable[[Batch, Outputs, Index], None]:
        """Factor the batch's matrices, and return a solver for parts of their right-hand sides."""
        place, kernels = self.place, self.kernels
        first = batch.part(whole(batch.matrix_grid + (1,) * len(batch.rhs_grid)))
        factored = Factored(
            place.xp, first.load(place), first.load_ridge(place), self.method, self.tolerances
        )
        explicit = factored.explicit() if kernels else None

        def solve(part: Batch, outputs: Outputs, index: Index) -> None:
            if kernels and explicit:
                out = outputs.view(index)
                kernels.lstsq_factored(part, *explicit, out)
                out.n_obs[...] = factored.weighting.n_obs.reshape(first.grid)
                if out.status.max() < OUT_OF_RANGE:
                    return
            column_bytes = (batch.m + 4 * batch.n) * batch.matrices * batch.precision.itemsize
            most = max(self.portable().chunk_bytes(part) // column_bytes, min(batch.n, 64))
            for piece in chunks(part.rhs_grid, most):
                piece = whole(part.matrix_grid) + piece
                outputs.write(within(index, piece), factored.solve(part.part(piece).load_b(place)))

        return solve

    def solve_empty(self, batch: Batch) -> Solution:
        return solve_empty(self.place.xp, batch.load(self.place))

    def refine(self, batch: Batch, solution: Solution) -> Solution:
        place = self.place
        return refine(
            place.xp, batch.load(place), batch.load_ridge(place), solution, self.tolerances
        )
