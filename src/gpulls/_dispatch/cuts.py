"""The usual ways to cut a batch into chunks, for `run`."""

import math
from collections.abc import Callable

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, shape_of
from gpulls._core.records.outputs import Outputs, Record
from gpulls._dispatch.choice import TOO_LARGE, refuse_kernel
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import kernels_for
from gpulls._dispatch.runner import Cut, Cutter, Sweep


def own_entries(batch: Batch, x: Array | None) -> int:
    """How many entries of `x` belong to each problem: none if all share it."""
    axes = len(batch.grid)
    return 0 if x is None or math.prod(x.shape[:axes]) == 1 else math.prod(x.shape[axes:])


def _entries(batch: Batch, *arrays: Array) -> int:
    return sum(math.prod(x.shape[len(batch.grid) :]) for x in arrays)


def by_problems(problem_bytes: int) -> Cutter:
    """Cuts work that holds about `problem_bytes` for each problem."""
    return lambda engine, *_: Cut(engine, lambda: engine.memory.work_bytes() // problem_bytes)


def by_shared_work(of_matrix: int, of_rhs: int) -> Cutter:
    """Cuts work that holds so many entries for each matrix, and for each of its right-hand sides.

    A matrix that is large by itself gets as much again for those, as each chunk factors it anew.
    """

    def cutter(engine: Engine, batch: Batch, _: Outputs) -> Cut:
        def most() -> int:
            room = engine.memory.work_bytes() // batch.precision.itemsize
            whole = room // (of_matrix + batch.k * of_rhs)
            return batch.k * whole or min(max(room, of_matrix) // of_rhs, batch.k)

        return Cut(engine, most)

    return cutter


def by_matrices(kernel: str | None = None, k: int = 0) -> Cutter:
    """Cuts a function of matrices alone, whose answers have one batch axis.

    `kernel`, with k right-hand sides, does its work.
    """

    def cutter(engine: Engine, batch: Batch, outputs: Outputs) -> Cut:
        shape, precision = (batch.matrices, batch.m, batch.n), batch.precision
        size = (_entries(batch, batch.a, *outputs.arrays) + 1) * precision.itemsize
        kernels = kernels_for(engine, kernel, shape, precision, k) if kernel else None
        if kernel and engine.insist and not kernels and 0 not in shape:
            refuse_kernel(TOO_LARGE)

        def lend(index: Index) -> Record:  # a box is a run of matrices, so these are views
            return outputs.read(index, engine.place, math.prod(shape_of(index)))

        if kernels and engine.place == outputs.home:
            return Cut(engine, lambda: engine.memory.lent_bytes(kernels) // size, lend=lend)
        return Cut(engine, lambda: engine.memory.chunk_bytes(kernels) // size, ahead=True)

    return cutter


def by_groups(n: int, entries: Callable[[Engine, int], int]) -> Cutter:
    """Cuts work on triangles of order n, with as many right-hand sides as a kernel holds.

    `entries(engine, k)` is about how many the work holds for a matrix with k of them.
    """

    def cutter(engine: Engine, batch: Batch, _: Outputs) -> Cut:
        engine, k = engine.for_triangles(batch, n)
        group = min(k, batch.grid[-1]) if batch.rhs_grid else 0
        size = entries(engine, group or 1) * batch.precision.itemsize // (group or 1) + 1
        return Cut(engine, lambda: max(engine.memory.work_bytes() // size, group), group=group)

    return cutter


def by_series(sweep: Sweep, prepared: int, portable: int) -> Cutter:
    """Cuts a sweep over time that reads the batch's `b`, weights and factors, in its precision.

    About `prepared` entries are made for each series ahead of it, and `portable` more by its
    portable code.
    """

    def cutter(engine: Engine, batch: Batch, outputs: Outputs) -> Cut:
        inputs = [x for x in (batch.b, batch.weights, *batch.factors) if x is not None]
        place, kernels, precision = engine.place, engine.kernels, batch.precision
        sizes = {"m": batch.m, "n": batch.n, **sweep.sizes}
        if kernels and not kernels.has_room(sweep.kernel, precision, **sizes):
            if engine.insist:
                refuse_kernel(TOO_LARGE)
            engine, kernels = engine.portable(), None
        written = _entries(batch, *outputs.arrays)
        swept = written + sum(own_entries(batch, x) for x in inputs)
        alike = place == outputs.home and outputs.arrays[0].dtype == precision.dtype(place.xp)
        held = prepared + swept + portable
        if kernels:
            copied = (own_entries(batch, x) for x in inputs if not kernels.can_read(x, precision))
            held = prepared + sum(copied) + (1 if alike else 2 * written)
        needs = held * precision.itemsize, swept * precision.itemsize
        lend = outputs.view if kernels and alike else None
        return Cut(
            engine, lambda: engine.memory.most_series(kernels, *needs), lend=lend, ahead=True
        )

    return cutter
