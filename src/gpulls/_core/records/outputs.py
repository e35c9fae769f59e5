"""The arrays that answers are written to, with their axes in the order of the batch."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, Namespace, assign, is_cupy_array, move_axis, permute_first
from gpulls._core.chunks import Index, shape_of
from gpulls._core.devices import HOST, Place
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.records.capacity import check_room
from gpulls._core.shapes import Shape
from gpulls._core.signature import Entry, record_of

Record: TypeAlias = Any  # a NamedTuple of arrays, or of the Fields that describe them


class Field(NamedTuple):
    """What each problem has of one output."""

    core: Shape
    kind: Precision | str  # or the name of an integer type
    is_zeroed: bool = False  # for one that is seldom written: the host's zeros cost no time

    def made(self, place: Place, shape: Shape) -> Array:
        make = place.xp.zeros if self.is_zeroed and 0 not in shape else place.xp.empty
        return make(shape, dtype=self.dtype(place.xp), device=place.device)

    def dtype(self, xp: Namespace) -> Any:
        return getattr(xp, self.kind) if isinstance(self.kind, str) else self.kind.dtype(xp)

    @property
    def nbytes(self) -> int:
        size = np.dtype(self.kind).itemsize if isinstance(self.kind, str) else self.kind.itemsize
        return math.prod(self.core) * size


# What a single-precision answer keeps of the digits that it was found with: all, or the rest.
ONLY_IN_SINGLE = ("wide", "rest")


@functools.lru_cache(1024)
def fields_of(outputs: str, precision: Precision, **sizes: int) -> Record:
    """The fields of the outputs of a signature."""
    kinds = {"": precision, "real": precision.real, "double": DOUBLE}
    kinds |= {"wide": precision | DOUBLE, "rest": precision}

    def field(x: Entry) -> Field:
        core = tuple(sizes[axis] for axis in x.core)
        core = (*core[:-1], 0) if x.kind in ONLY_IN_SINGLE and precision.double else core
        return Field(core, kinds.get(x.kind, x.kind), x.mark == "=0")

    return (entries := record_of(outputs))._make(map(field, entries))


class Values(NamedTuple):
    """The record of a function that returns a bare array."""

    x: Array


def vector_of(length: int | None = None) -> Callable[[Precision, int, int], Values]:
    """The fields of an answer that is one vector, by default of n entries."""
    return lambda precision, _, n: Values(Field((n if length is None else length,), precision))


SOLUTION = "x(n), rss():real, rank():int32, n_obs():int64, status():int8"


class Solution(NamedTuple):
    """Answers. For B matrices with K right-hand sides, `x` is (B, K, n) and the rest (B, K)."""

    x: Array
    rss: Array
    rank: Array
    n_obs: Array
    status: Array

    @classmethod
    def fields(cls, precision: Precision, _: int, n: int) -> "Solution":
        return cls._make(fields_of(SOLUTION, precision, n=n))


def as_fields(xp: Namespace, arrays: Iterable[Array], fields: Record) -> list[Array]:
    """Each in the type of its field."""
    return [xp.astype(x, own.dtype(xp), copy=False) for x, own in zip(arrays, fields, strict=True)]


def allocate(place: Place, grid: Shape, fields: Record) -> Record:
    return fields._make([x.made(place, (*grid, *x.core)) for x in fields])


@functools.lru_cache(256)
def _problem_bytes(fields: tuple[Field, ...]) -> int:
    return sum(field.nbytes for field in fields)


class Outputs:
    def __init__(self, home: Place, grid: Shape, fields: Record, axis: int | None = None) -> None:
        """The caller expects each field that is a vector on `axis`, by default the last."""
        if home.on_host:
            check_room(math.prod(grid) * _problem_bytes(fields))
        self.home, self.grid, self.fields = home, grid, fields
        self.axis = axis = len(grid) if axis is None else axis
        self._order: tuple[int, ...] | None = None  # the caller's axis for each of the grid's
        if axis == len(grid):
            self.arrays = allocate(home, grid, fields)
            return
        arrays = []
        for field in fields:
            if len(field.core) == 1:
                x = field.made(home, (*grid[:axis], *field.core, *grid[axis:]))
                arrays.append(move_axis(x, axis, len(grid)))
            else:
                arrays.append(field.made(home, (*grid, *field.core)))
        self.arrays = fields._make(arrays)

    def reorder(self, order: tuple[int, ...]) -> None:
        """Permute the first axes of the grid."""
        order = (*order, *range(len(order), len(self.grid)))
        self.arrays = self.arrays._make(permute_first(x, order) for x in self.arrays)
        self.grid = tuple(self.grid[axis] for axis in order)
        self._order = tuple(self._order[axis] for axis in order) if self._order else order

    def in_order(self, x: Array, axes: int | None = None) -> Array:
        """An array with the caller's grid first, in the order of this one. With `axes`, it has
        only those that are so many first here."""
        if self._order is None:
            return x
        return permute_first(x, tuple(map(sorted(own := self._order[:axes]).index, own)))

    @property
    def row_axis(self) -> int:
        """Where the caller has the last axis of the grid."""
        return self._order[-1] if self._order else len(self.grid) - 1

    def more_on_grid(self, grid: Shape, fields: Record) -> "Outputs":
        """More outputs, with the axes in the same order, and each field's own axes last."""
        with self.home.activate():
            other = Outputs(self.home, grid, fields)
        other._order = self._order
        return other

    def more(self, fields: Record) -> "Outputs":
        """More outputs for the same problems, which lie in memory as the caller has them."""
        order = self._order or tuple(range(len(self.grid)))
        with self.home.activate():
            other = Outputs(
                self.home, tuple(self.grid[order.index(i)] for i in range(len(order))), fields
            )
        other.reorder(order)
        return other

    def view(self, index: Index) -> Record:
        """The answers in a box on the first axes of the grid."""
        if shape_of(index) == self.grid[: len(index)]:
            return self.arrays
        return self.arrays._make(x[(*index, ...)] for x in self.arrays)

    def read(self, index: Index, place: Place, *grid: int) -> Record:
        """The answers in a box on every axis, on a grid of this shape."""
        return self.arrays._make(
            place.xp.reshape(place.put(x), grid + field.core)
            for x, field in zip(self.view(index), self.fields, strict=True)
        )

    def write(self, index: Index, record: tuple[Array | None, ...], filled: Record = None) -> None:
        """A field stays as it is if it is None, or is that of `filled`, a view of the same box."""
        xp, box = self.home.xp, shape_of(index)
        written, from_gpu = [], []
        with self.home.activate():
            for whole, part, own in zip(self.arrays, record, filled or self.arrays, strict=True):
                if part is not None and part is not own:
                    shape = (*box, *whole.shape[len(box) :])
                    if self.home is HOST and type(part) is not np.ndarray and is_cupy_array(part):
                        from_gpu.append((part.reshape(shape), whole[(*index, ...)]))
                    else:
                        whole = assign(whole, (*index, ...), xp.reshape(self.home.put(part), shape))
                written.append(whole)
        self.arrays = self.arrays._make(written)
        if from_gpu:
            from gpulls._core.transfers import download  # not for every import of gpulls

            download(from_gpu)

    def result(self) -> Record:
        """The outputs, with the axes in the caller's order."""
        arrays = list(self.arrays)
        if self._order is not None:
            back = tuple(map(self._order.index, range(len(self._order))))
            arrays = [permute_first(x, back) for x in arrays]
        if (last := len(self.grid)) != self.axis:
            arrays = [move_axis(x, last, self.axis) if x.ndim == last + 1 else x for x in arrays]
        return self.arrays._make(arrays)
