"""Cuts a grid of problems into pieces, so that memory does not grow with their number."""

import itertools
import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from gpulls._core.arrays import Array, is_on_host
from gpulls._core.shapes import Shape

Index: TypeAlias = tuple[slice, ...]


def chunks(grid: Shape, most: int) -> Iterator[Index]:
    """Boxes of at most `most` cells, or one cell, that tile the grid in C order."""
    if math.prod(grid) <= max(most, 1):
        yield whole(grid)
        return
    axis = next(axis for axis in range(len(grid)) if math.prod(grid[axis + 1 :]) <= max(most, 1))
    length, inner = grid[axis], whole(grid[axis + 1 :])
    pieces = -(-length // max(most // math.prod(grid[axis + 1 :]), 1))
    step = -(-length // pieces)
    for outer in itertools.product(*map(range, grid[:axis])):
        head = tuple(slice(i, i + 1) for i in outer)
        for start in range(0, length, step):
            yield (*head, slice(start, min(start + step, length)), *inner)


def scan_entries(x: Array) -> int:
    """How much of `x` to search at a time: little on the host, where the first chunk often settles
    the question, and much on a GPU, where each chunk is a wait."""
    return 1 << 17 if isinstance(x, np.ndarray) or is_on_host(x) else 1 << 24


def whole(grid: Shape) -> Index:
    return tuple([slice(0, length) for length in grid])


def shape_of(index: Index) -> Shape:
    return tuple([part.stop - part.start for part in index])


def cut(x: Array, index: Index) -> Array:
    """The part of `x` in a box on its first axes, any of which may be broadcast."""
    parts = [slice(None) if n == 1 else part for n, part in zip(x.shape, index, strict=False)]
    return x[(*parts, ...)]


def within(outer: Index, inner: Index) -> Index:
    """The box `inner`, which counts from the corner of `outer`, in the whole grid."""
    return tuple(
        slice(box.start + part.start, box.start + part.stop)
        for box, part in zip(outer, inner, strict=True)
    )
