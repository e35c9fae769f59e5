"""Gives the arrays of a call the same blocks along the grid, with each problem whole in one."""

import itertools
import math
from typing import Any, NamedTuple, TypeAlias

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes

from gpulls._core.arrays import Array, is_dask_array
from gpulls._core.shapes import Shape

Chunks: TypeAlias = tuple[tuple[int, ...], ...]
# For each axis of an array: the axis of the grid that it runs along, or None within a problem.
Labels: TypeAlias = tuple[int | None, ...]


class Labelled(NamedTuple):
    array: Array
    labels: Labels

    @property
    def spans(self) -> dict[int, int]:
        """Maps each axis that is not broadcast to that of the grid."""
        pairs = enumerate(zip(self.labels, self.array.shape, strict=True))
        return {axis: label for axis, (label, n) in pairs if label is not None and n != 1}

    def chunks_for(self, grid: Chunks) -> Chunks:
        spans = self.spans
        return tuple(grid[spans[i]] if i in spans else (n,) for i, n in enumerate(self.array.shape))


def block_bytes() -> int:
    return int(parse_bytes(dask.config.get("array.chunk-size")))


def grid_of(arrays: list[Labelled], ndim: int) -> Shape:
    lengths: dict[int, int] = {}
    for x in arrays:
        for axis, label in x.spans.items():
            if lengths.setdefault(label, x.array.shape[axis]) != x.array.shape[axis]:
                raise ValueError("the batch axes of the arguments do not broadcast")
    return tuple(lengths.get(label, 1) for label in range(ndim))


def common_chunks(arrays: list[Labelled], ndim: int) -> Chunks:
    """The chunks, with a cut wherever a Dask array has one."""
    cuts = [{0, length} for length in grid_of(arrays, ndim)]
    for x in (x for x in arrays if is_dask_array(x.array)):
        for axis, label in x.spans.items():
            cuts[label].update(itertools.accumulate(x.array.chunks[axis]))
    return tuple(
        tuple(stop - start for start, stop in itertools.pairwise(sorted(own))) or (0,)
        for own in cuts
    )


def within_memory(arrays: list[Labelled], grid: Chunks) -> Chunks:
    """Cut finer, where to join the parts of each problem would make blocks too large."""
    chunks = list(grid)
    for x in (x for x in arrays if is_dask_array(x.array)):
        most = max(block_bytes() // x.array.dtype.itemsize, math.prod(x.array.chunksize))
        while x.spans and math.prod(map(max, x.chunks_for(tuple(chunks)))) > most:
            label = min(x.spans.values(), key=lambda label: -max(chunks[label]))
            if (longest := max(chunks[label])) == 1:
                break
            halves = ((n - n // 2, n // 2) if 2 * n > longest else (n,) for n in chunks[label])
            chunks[label] = tuple(n for pair in halves for n in pair if n)
    return tuple(chunks)


class _Source:
    """An array that Dask can only slice. One that it can copy, it does, even a memory map."""

    def __init__(self, x: Array) -> None:
        self._x, self.shape, self.dtype, self.ndim = x, x.shape, x.dtype, x.ndim

    def __getitem__(self, index: Any) -> Array:
        return self._x[index]


def in_blocks(x: Labelled, grid: Chunks) -> Array:
    """`x` as a Dask array, unless it is not one and every block needs all of it."""
    chunks = x.chunks_for(grid)
    if is_dask_array(x.array):
        return x.array.rechunk(chunks)
    if all(len(own) == 1 for own in chunks):
        return x.array
    meta = np.empty((0,) * x.array.ndim, x.array.dtype)
    return da.from_array(_Source(x.array), chunks, name=False, asarray=False, meta=meta)
