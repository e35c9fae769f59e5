"""The primitives for one call: by a kernel where there is one, and else by the portable code."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, patch, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks
from gpulls._core.devices import Place
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OUT_OF_RANGE, SINGULAR
from gpulls._core.triangle import Triangle
from gpulls._dispatch import plans, solving
from gpulls._dispatch.memory import Memory
from gpulls._dispatch.plans import Route
from gpulls._kernels.calls import Kernels
from gpulls._kernels.jobs import LANE_RHS
from gpulls._portable.solvers import triangles


class Engine(NamedTuple):
    place: Place
    kernels: Kernels | None
    method: str
    tolerances: Tolerances
    insist: bool  # on a kernel, even where the portable code would be faster
    memory: Memory
    by_svd: bool = False  # whether the fused kernel is the one that finds the rank

    def portable(self) -> "Engine":
        return self._replace(kernels=None)

    def on_one_thread(self) -> "Engine":
        return self._replace(kernels=self.kernels and self.kernels.on_one_thread())

    def second_choice(self) -> "Engine":
        """The engine for the problems that the fused kernel leaves."""
        may_try_svd = self.method == "auto" and not self.by_svd
        return self._replace(by_svd=True) if may_try_svd else self.portable()

    def plan(self, batch: Batch) -> tuple["Engine", Route]:
        """The fastest route for the batch, and the engine to take it with."""
        by_qr = batch.m >= batch.n and self.method != "cholesky"
        if self.kernels is None:
            # The triangle of [a | b] has no derivative where b is fitted exactly.
            together = by_qr and batch.k <= batch.n and not batch.tracks_gradient
            return self, Route.TRIANGLES if together else Route.FACTORED
        route, pays = plans.plan(self.kernels, batch, by_qr, self.by_svd, self.chunk_bytes(batch))
        if self.by_svd:
            k = min(batch.k, plans.most_rhs(self.kernels, batch))
            fused = route is Route.FUSED and (k == batch.k or not self.place.is_cuda)
            if not (fused and plans.has_room(self.kernels, "lstsq_svd", batch, k)):
                return self.portable().plan(batch)
            pays = pays and plans.jacobi_pays(self.kernels, batch)
        # The portable code leaves only these methods to cuSOLVER.
        if self.place.is_cuda and route is Route.FUSED and self.method in ("auto", "qr", "svd"):
            pays = pays and plans.warp_pays(batch.matrices, batch.m, batch.n, batch.k, self.by_svd)
        return (self, route) if pays or self.insist else self.portable().plan(batch)

    def for_triangles(self, batch: Batch, n: int) -> tuple["Engine", int]:
        """The engine to reduce, merge and solve the batch with, given n columns, and how many
        right-hand sides it should take with each matrix."""
        if self.kernels and (k := plans.triangle_rhs(self.kernels, batch, n, self.insist)):
            return self, k
        return self.portable(), max(n, plans.GROUP_RHS // 4)

    def chunk_bytes(self, batch: Batch) -> int:
        return self.memory.chunk_bytes(self.kernels, batch)

    def pieces(self, batch: Batch) -> int:
        return plans.pieces(self.kernels, batch, self.chunk_bytes(batch)) if self.kernels else 1

    def most_rhs(self, batch: Batch) -> int:
        """The most right-hand sides for one call of the fused kernel, which may spread them over
        its lanes or warps."""
        assert self.kernels is not None
        if self.place.is_cuda and not plans.spread(self.kernels, batch):
            return plans.most_rhs(self.kernels, batch)
        rhs_bytes = (batch.m + batch.n + 4) * batch.precision.itemsize
        least = LANE_RHS if solving.reads_in_place(self.kernels, batch) else plans.GROUP_RHS
        size = self.memory.chunk_bytes(self.kernels, batch if self.place.is_cuda else None)
        return max(size // rhs_bytes, least)

    def fused(
        self,
        batch: Batch,
        out: Solution,
        method: str | None = None,
        more: Mapping[str, Array] = {},
        settings: Mapping[str, int] = {},
    ) -> Array:
        """Solve into `out`. Returns the flat indices of the matrices that the kernel left.

        `more` and `settings` have any operands and options that are the kernel's own.
        """
        assert self.kernels is not None
        method = method or ("svd" if self.by_svd and self.method == "auto" else self.method)
        worst = solving.fused(self.kernels, batch, method, self.tolerances, out, more, settings)
        return self._left(out.status, worst, batch.matrices)

    def spreads_svd(self, batch: Batch) -> bool:
        """Whether, at a deficient rank, the fused kernels would take the many right-hand sides."""
        again = self.second_choice()
        return bool(again.kernels and not self.place.is_cuda and again.plan(batch)[0].kernels)

    def _left(self, status: Array, worst: int, matrices: int) -> Array:
        """On the host: the matrices with a problem that a kernel has left."""
        first_left = SINGULAR if self.method == "auto" else OUT_OF_RANGE
        if worst < first_left:
            return np.empty(0, np.intp)
        return np.flatnonzero(to_numpy((status >= first_left).reshape(matrices, -1).any(axis=1)))

    def gathered(self, batch: Batch, matrices: Array) -> Iterator[tuple[Array, Batch]]:
        """The matrices at these flat indices, a chunk at a time, each chunk with its indices."""
        for (span,) in chunks(matrices.shape, self.chunk_bytes(batch) // batch.matrix_bytes):
            yield matrices[span], batch.gather(matrices[span], self.place)

    def reduce(self, batch: Batch) -> Triangle:
        if self.kernels is None:
            return triangles.reduce(self.place.xp, batch.load(self.place))
        (triangle, worst), portable = solving.reduce(self.kernels, batch), self.portable()
        if (left := self._left(triangle.status, worst, batch.matrices)).size:
            for matrices, rest in portable.gathered(batch, left):
                patch(triangle, self.place.put(matrices), portable.reduce_all(rest))
        return triangle

    def reduce_all(self, batch: Batch) -> Triangle:
        """`reduce`, a slab of rows at a time."""
        return self.merge_all(map(self.reduce, batch.slabs(self.chunk_bytes(batch))))

    def merge_all(self, triangles: Iterable[Triangle]) -> Triangle:
        """Pairwise, like the carries of a counter."""
        stack: list[Triangle] = []
        for count, triangle in enumerate(triangles, start=1):
            stack.append(triangle)
            for _ in range((count & -count).bit_length() - 1):
                stack.append(self.merge(stack.pop(), stack.pop()))
        return functools.reduce(self.merge, reversed(stack))

    def merge(self, first: Triangle, second: Triangle) -> Triangle:
        if self.kernels is None:
            return triangles.merge(self.place.xp, first, second)
        return solving.merge(self.kernels, first, second)

    def solve(self, triangle: Triangle, ridge: Array | None, m: int) -> Solution:
        if self.kernels is None:
            return triangles.solve(self.place.xp, triangle, ridge, m, self.method, self.tolerances)
        solution = solving.solve(self.kernels, triangle, ridge, self.tolerances)
        worst = int(solution.status.max())
        if (left := self._left(solution.status, worst, triangle.r.shape[0])).size:
            rest = self.place.put(left)
            part = Triangle(*(x[rest] for x in triangle))
            again = self.portable().solve(part, None if ridge is None else ridge[rest], m)
            patch(solution, rest, again)
        return solution
