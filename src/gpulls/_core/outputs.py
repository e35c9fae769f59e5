"""The arrays that answers are written to, with their axes in the order of the batch."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Precision, assign, permute_first, precision_of
from gpulls._core.chunks import Index, shape_of
from gpulls._core.devices import Place
from gpulls._core.results import LstsqResult
from gpulls._core.shapes import Shape


class Solution(NamedTuple):
    """Answers. For B matrices with K right-hand sides, `x` is (B, K, n) and the rest (B, K)."""

    x: Array
    rss: Array
    rank: Array
    n_obs: Array
    status: Array


class Outputs:
    def __init__(
        self, home: Place, arrays: Solution, axis: int, order: tuple[int, ...] | None = None
    ) -> None:
        self.home = home
        self.arrays = arrays
        self._axis = axis  # where the caller expects the coefficients
        self._order = order  # the caller's axis for each of the grid's

    @classmethod
    def allocate(
        cls, home: Place, precision: Precision, grid: Shape, n: int, axis: int | None = None
    ) -> "Outputs":
        xp, device = home.xp, home.device
        axis = len(grid) if axis is None else axis
        x = xp.empty((*grid[:axis], n, *grid[axis:]), dtype=precision.dtype(xp), device=device)
        arrays = Solution(
            x if axis == len(grid) else xp.moveaxis(x, axis, len(grid)),
            xp.empty(grid, dtype=precision.real.dtype(xp), device=device),
            xp.empty(grid, dtype=xp.int32, device=device),
            xp.empty(grid, dtype=xp.int64, device=device),
            xp.empty(grid, dtype=xp.int8, device=device),
        )
        return cls(home, arrays, axis)

    def reordered(self, order: tuple[int, ...]) -> "Outputs":
        arrays = Solution(*(permute_first(x, order) for x in self.arrays))
        return Outputs(self.home, arrays, self._axis, order)

    def view(self, index: Index) -> Solution:
        """The answers in a box on the first axes of the grid."""
        if shape_of(index) == tuple(self.arrays.status.shape[: len(index)]):
            return self.arrays
        return Solution(*(x[(*index, ...)] for x in self.arrays))

    def lend(self, index: Index, place: Place) -> Solution:
        """Arrays in `place` for the answers in a box on every axis, to `take_back` when filled."""
        if place == self.home:
            return self.view(index)
        x = self.arrays.x
        return Outputs.allocate(place, precision_of(x), shape_of(index), x.shape[-1]).arrays

    def take_back(self, index: Index, place: Place, lent: Solution) -> None:
        if place != self.home:
            self.write(index, lent)

    def read(self, index: Index, place: Place, matrices: int) -> Solution:
        view = self.view(index)
        axes, k = view.status.ndim, math.prod(view.status.shape) // matrices
        return Solution(
            *(place.xp.reshape(place.put(x), (matrices, k, *x.shape[axes:])) for x in view)
        )

    def write(self, index: Index, solution: Solution) -> None:
        xp, box = self.home.xp, shape_of(index)
        written = []
        with self.home.activate():
            for whole, part in zip(self.arrays, solution, strict=True):
                values = xp.reshape(self.home.put(part), (*box, *whole.shape[len(box) :]))
                written.append(assign(whole, (*index, ...), values))
        self.arrays = Solution(*written)

    def result(self) -> LstsqResult:
        x, *rest = self.arrays
        if self._order is not None:
            back = tuple(map(self._order.index, range(len(self._order))))
            x, *rest = (permute_first(array, back) for array in self.arrays)
        if self._axis != x.ndim - 1:
            x = self.home.xp.moveaxis(x, x.ndim - 1, self._axis)
        return LstsqResult(x, *rest)
