"""A batch of problems, as views of the caller's arrays with their axes in a fixed order."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, namespace, to_numpy, tracks_gradient
from gpulls._core.chunks import Index, cut, shape_of, whole
from gpulls._core.devices import Place
from gpulls._core.precision import Precision, precision_of
from gpulls._core.rank import Tolerances, tolerances
from gpulls._core.records.outputs import Solution, allocate
from gpulls._core.shapes import Shape


class Rows(NamedTuple):
    """B problems in memory, each with K right-hand sides: what the portable code takes."""

    a: Array  # (B, m, n)
    b: Array  # (B, m, K)
    weights: Array | None  # (B, m), in their own precision
    omit_nan: bool

    def take(self, pick: Callable[[Array], Array]) -> "Rows":
        """`pick` chooses matrices, and passes None on."""
        return Rows(pick(self.a), pick(self.b), pick(self.weights), self.omit_nan)


class Batch(NamedTuple):
    """Each array has the axes of `grid` first, with length 1 where it is broadcast.

    The matrix, weights, gaps and ridge vary along the first `matrix_axes` of them alone, so the
    problems along the others share a factorization.
    """

    a: Array  # (*grid, m, n)
    b: Array  # (*grid, m), or (*grid, n) for vectors of the row space
    weights: Array | None  # (*grid, m)
    ridge: Array | None  # grid
    masks: tuple[Array, ...]  # each (*grid, m, any); a true entry makes its row absent
    omit_nan: bool
    precision: Precision
    grid: Shape
    matrix_axes: int
    factors: tuple[Array, ...] = ()  # each (*grid, any...): more of what is known of the matrix

    @property
    def m(self) -> int:
        return int(self.a.shape[-2])

    @property
    def n(self) -> int:
        return int(self.a.shape[-1])

    @property
    def matrix_grid(self) -> Shape:
        return self.grid[: self.matrix_axes]

    @property
    def rhs_grid(self) -> Shape:
        return self.grid[self.matrix_axes :]

    @property
    def matrices(self) -> int:
        return math.prod(self.matrix_grid)

    @property
    def k(self) -> int:
        """The number of right-hand sides of each matrix."""
        return math.prod(self.rhs_grid)

    @property
    def matrix_bytes(self) -> int:
        """The size of one matrix with its right-hand sides and their answers."""
        m, n, k = self.m, self.n, self.k
        return (m * (n + k + 1) + k * (n + 4) + 8) * self.precision.itemsize

    @property
    def tracks_gradient(self) -> bool:
        return any(map(tracks_gradient, (self.a, self.b, self.weights)))

    def tolerances(
        self, rcond: float | None, method: str = "auto", columns: int | None = None
    ) -> Tolerances:
        epsilons = precision_of(self.a).epsilon, self.precision.epsilon
        return tolerances(self.m, columns or self.n, *epsilons, rcond, method)

    def room(self, place: Place) -> Solution:
        """Arrays for a kernel's answers."""
        return Solution(*allocate(place, self.grid, Solution.fields(self.precision, 0, self.n)))

    def map(self, change: Callable[[Array], Array], grid: Shape, matrix_axes: int) -> "Batch":
        """The batch with `change`, which acts on the grid axes, applied to each array."""
        return Batch(
            change(self.a),
            change(self.b),
            None if self.weights is None else change(self.weights),
            None if self.ridge is None else change(self.ridge),
            tuple(map(change, self.masks)),
            self.omit_nan,
            self.precision,
            grid,
            matrix_axes,
            tuple(map(change, self.factors)),
        )

    def part(self, index: Index) -> "Batch":
        """The problems in a box on the first axes of the grid."""
        grid = shape_of(index) + self.grid[len(index) :]
        if grid == self.grid:
            return self
        return self.map(lambda x: cut(x, index), grid, self.matrix_axes)

    def first_problems(self) -> "Batch":
        """Each matrix with the first of its right-hand sides."""
        return self.part(whole(self.matrix_grid + (1,) * len(self.rhs_grid)))

    def apart(self) -> "Batch":
        """The same problems, as if each had a matrix of its own."""
        return self._replace(matrix_axes=len(self.grid))

    def locate(self, matrices: Array) -> tuple[Array, ...]:
        """Maps flat NumPy indices of matrices to indices on the axes of their grid."""
        return np.unravel_index(matrices, self.matrix_grid) if self.matrix_axes else ()

    def run_of(self, matrices: Array) -> Index | None:
        """The box of the matrices at these flat indices, if they are a run on their only axis."""
        is_run = self.matrix_axes == 1 and bool((np.diff(matrices) == 1).all())
        return (slice(int(matrices[0]), int(matrices[-1]) + 1),) if is_run else None

    def gather(self, matrices: Array, place: Place) -> "Batch":
        """The matrices at these flat NumPy indices, with their right-hand sides: a copy, unless
        they are a run, or only one, which may be too large for that."""
        if len(matrices) and (span := self.run_of(matrices)):
            return self.part(span)
        where = self.locate(matrices)
        if len(matrices) == 1:
            return self.part(tuple(slice(i.item(), i.item() + 1) for i in where))

        def pick(x: Array) -> Array:
            x = x if place.holds(x) else to_numpy(x)
            if all(length == 1 for length in x.shape[: self.matrix_axes]):
                return x.reshape(1, *x.shape[self.matrix_axes :])
            xp = namespace(x)
            x = xp.broadcast_to(x, self.matrix_grid + x.shape[self.matrix_axes :])
            return x[tuple(map(xp.asarray, where))]

        return self.map(pick, (len(matrices), *self.rhs_grid), 1)

    def rows_between(self, start: int, stop: int) -> "Batch":
        """The same problems, cut down to some of their rows and without their ridge."""
        index = (*(slice(None),) * len(self.grid), slice(start, stop), ...)
        return self._replace(ridge=None).map(lambda x: x[index], self.grid, self.matrix_axes)

    def slabs(self, most_bytes: int, counted: "Batch | None" = None) -> Iterator["Batch"]:
        """Runs of the rows, each of about this size, but several times that of its triangle.

        `counted` is the part of the batch that the size is of, by default all.
        """
        count = -(-self.matrices * (counted or self).matrix_bytes // most_bytes)
        rows = max(-(-self.m // count), 16 * self.n)
        return (self.rows_between(i, min(i + rows, self.m)) for i in range(0, self.m, rows))

    def with_matrices(self, a: Array) -> "Batch":
        """This batch, with `a`, (B, m, n), as its matrices. If B is 1, that one serves for all."""
        grid = self.matrix_grid if a.shape[0] > 1 else ()
        shape = (*grid, *(1,) * (len(self.grid) - len(grid)), *a.shape[1:])
        return self._replace(a=namespace(a).reshape(a, shape), factors=())

    def with_a_row(self) -> "Batch":
        """The batch, but with one row that is absent if it has none."""
        if self.m:
            return self
        row = np.zeros((1,) * (len(self.grid) + 1))
        a = np.zeros((*row.shape, self.n), precision_of(self.a).dtype(np))
        return self._replace(a=a, b=row, weights=row, masks=(), factors=(row,) * len(self.factors))

    def in_groups(self, size: int) -> "Batch":
        """The same problems in the same order, where only runs of `size` share a matrix. That must
        divide the last axis of the grid."""
        axis = len(self.grid) - 1

        def split(x: Array) -> Array:
            lengths = (1, 1) if x.shape[axis] == 1 else (x.shape[axis] // size, size)
            return namespace(x).reshape(x, (*x.shape[:axis], *lengths, *x.shape[axis + 1 :]))

        return self.map(split, (*self.grid[:-1], self.grid[-1] // size, size), axis + 1)

    def split_rows(self, pieces: int) -> "Batch":
        """Equal runs of rows as problems of their own, along a new first axis of the grid."""
        axis = len(self.grid)

        def split(x: Array) -> Array:
            xp = namespace(x)
            shape = (*x.shape[:axis], pieces, self.m // pieces, *x.shape[axis + 1 :])
            return xp.moveaxis(xp.reshape(x, shape), axis, 0)

        return self._replace(ridge=None).map(split, (pieces, *self.grid), self.matrix_axes + 1)

    def weights_with_masks(self, place: Place) -> Array | None:
        """The weights, with 0 for each row that has a masked entry."""
        xp, weights = place.xp, self.weights
        if weights is not None:
            weights = place.put(weights, precision_of(weights) | self.precision.real)
        for mask in self.masks:
            absent = place.put(np.any(mask, axis=-1))
            if weights is None:
                weights = xp.astype(~absent, self.precision.real.dtype(xp))
            else:
                weights = xp.where(absent, 0.0, weights)
        return weights

    def load(self, place: Place) -> Rows:
        weights = self.weights_with_masks(place)
        return Rows(
            self._by_matrix(place.put(self.a, self.precision)),
            self.load_b(place),
            None if weights is None else self._by_matrix(weights),
            self.omit_nan,
        )

    def load_a(self, place: Place) -> Array:
        """(B, m, n), with zeros in each row that has a masked entry."""
        a = place.put(self.a, self.precision)
        for mask in self.masks:
            a = place.xp.where(place.put(np.any(mask, axis=-1, keepdims=True)), 0.0, a)
        return self._by_matrix(a)

    def load_b(self, place: Place) -> Array:
        return self.load_each(place, self.b).mT

    def load_factors(self, place: Place) -> list[Array]:
        """The factors in the batch's precision, but for integers."""
        loaded = []
        for x in self.factors:
            exact = namespace(x).isdtype(x.dtype, "integral")
            loaded.append(self._by_matrix(place.put(x, None if exact else self.precision)))
        return loaded

    def load_each(self, place: Place, x: Array) -> Array:
        """(B, K, ...), for an array on the grid that may differ for every problem."""
        xp, core = place.xp, tuple(x.shape[len(self.grid) :])
        x = xp.broadcast_to(place.put(x, self.precision), (*self.grid, *core))
        return xp.reshape(x, (self.matrices, self.k, *core))

    def flat(self, x: Array) -> Array:
        """An array on the grid, with one axis of problems. That has length 1 if all share it."""
        xp, axes = namespace(x), len(self.grid)
        grid, core = x.shape[:axes] if math.prod(x.shape[:axes]) == 1 else self.grid, x.shape[axes:]
        return xp.reshape(xp.broadcast_to(x, (*grid, *core)), (math.prod(grid), *core))

    def on_grid(self, x: Array) -> Array:
        """The reverse of `flat`."""
        return x.reshape((*(self.grid if x.shape[0] > 1 else (1,) * len(self.grid)), *x.shape[1:]))

    def load_points(self, place: Place) -> Array:
        """The first of the factors, (B, m), in its own type."""
        return self._by_matrix(place.put(self.factors[0]))

    def load_ridge(self, place: Place) -> Array | None:
        """The ridge of each matrix, in its own precision."""
        if self.ridge is None:
            return None
        return self._by_matrix(
            place.put(self.ridge, precision_of(self.ridge) | self.precision.real)
        )

    def _by_matrix(self, x: Array) -> Array:
        xp, core = namespace(x), tuple(x.shape[len(self.grid) :])
        x = xp.broadcast_to(x, (*self.matrix_grid, *(1,) * len(self.rhs_grid), *core))
        return xp.reshape(x, (self.matrices, *core))
