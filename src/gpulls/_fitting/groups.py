"""Runs work on triangles over a whole batch, in groups of right-hand sides that a kernel holds."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from gpulls._core.batch import Batch
from gpulls._core.chunks import Index
from gpulls._core.outputs import Outputs, Record
from gpulls._core.rank import Tolerances
from gpulls._dispatch.engine import Engine
from gpulls._linalg.mapping import run_steps

# Solves a part of the batch into a box of the outputs, and yields counts of problems done.
Work: TypeAlias = Callable[[Engine, Batch, Index], Iterator[int]]


def map_groups(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    n: int,
    entries: Callable[[Engine, int], int],
    work: Work,
) -> Record:
    """For triangles of order n. `entries(engine, k)` is about how many `work` holds for a matrix
    with k right-hand sides."""

    def steps(engine: Engine) -> Iterator[int]:
        engine, size = engine.for_triangles(batch, n)
        shared = batch.matrix_axes < len(batch.grid)
        size = min(size, batch.grid[-1]) if shared else 1
        problem_bytes = entries(engine, size) * batch.precision.itemsize // size + 1

        def box(index: Index) -> Iterator[int]:
            if not shared:
                yield from work(engine, batch.part(index), index)
                return
            start, stop = index[-1].start, index[-1].stop
            middle = stop - (stop - start) % size
            for run in (slice(start, middle), slice(middle, stop)):
                if length := run.stop - run.start:
                    piece = (*index[:-1], run)
                    yield from work(engine, batch.part(piece).in_groups(min(size, length)), piece)

        def most() -> int:
            return engine.memory.work_bytes() // problem_bytes

        return engine.memory.in_chunks(batch.grid, most, box)

    return run_steps(batch, outputs, device, limits, steps)
