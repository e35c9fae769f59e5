"""Runs the work for one chunk over a whole batch, on the chosen device and in bounded memory."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.callbacks import NeedsHostError
from gpulls._core.chunks import Index, chunks, cut, shape_of, whole, within
from gpulls._core.devices import HOST, Place, wanted_device, workplace
from gpulls._core.options import current_threads, is_rehearsal
from gpulls._core.progress import run_with_progress
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Field, Outputs, Record, Values, as_fields
from gpulls._core.threads import checkpoint, in_threads
from gpulls._dispatch.choice import choose_engine, with_fallback
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.feeding import feeding
from gpulls._dispatch.memory import Memory, keep_freed_memory
from gpulls._dispatch.placement import MOST_SIDE_BY_SIDE, Effort, place_for

_AS_LSTSQ = Effort()


class Box(NamedTuple):
    """Where the answers of a chunk go."""

    outputs: Outputs
    where: Index
    out: Record = None  # views of the outputs that a kernel may fill, if any


# Gives the answers of a chunk. Or it writes them itself, and yields counts of problems done.
Compute: TypeAlias = Callable[[Engine, Batch, Box], Record | Iterator[int]]


class Cut(NamedTuple):
    """How a batch is cut into chunks. `cuts.py` has the usual ways."""

    engine: Engine
    most: Callable[[], int]  # of what it is cut along; less once a GPU has run out of memory
    along: Literal["problems", "matrices", "rhs"] = "problems"
    lend: Callable[[Index], Record] | None = None  # gives `Box.out`
    group: int = 0  # if not 0, only runs of so many right-hand sides share a matrix
    ahead: bool = False  # whether the work reads all its rows, which may so go to a GPU before it
    is_threaded: bool = False  # whether each thread of the host takes chunks of its own


Cutter: TypeAlias = Callable[[Engine, Batch, Outputs], Cut]


class Sweep(NamedTuple):
    """A kernel that takes the steps of each series in turn."""

    kernel: str
    sizes: Mapping[str, int] = {}  # beside m and n

    def ends_in_time(self, engine: Engine, batch: Batch) -> bool:
        sizes = {"m": batch.m, "n": batch.n, **self.sizes}
        if engine.kernels is None or 0 in sizes.values():
            return True
        return engine.kernels.ends_in_time(self.kernel, batch.precision, **sizes)


def run(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    compute: Compute,
    cutter: Cutter | None,
    method: str = "auto",
    sweep: Sweep | None = None,
    effort: Effort = _AS_LSTSQ,
) -> Record:
    """Runs `compute` on each chunk and returns the outputs.

    With no cutter it gets the whole batch, to `walk` as it sees fit.
    """
    place = place_for(batch, outputs, device, effort, sweep is not None)
    box = Box(outputs, whole(batch.grid))

    def steps(engine: Engine) -> Iterator[int]:
        return (in_chunks(cutter, compute) if cutter else compute)(engine, batch, box)

    with np.errstate(all="ignore"), place.activate():  # bad data are reported by status
        engine = choose_engine(batch, place, method, limits)
        if sweep and not sweep.ends_in_time(engine, batch):
            return run(batch, outputs, "cpu", limits, compute, cutter, method)
        try:
            if 0 not in outputs.grid:
                run_with_progress(with_fallback(engine, steps), math.prod(outputs.grid))
        except NeedsHostError:
            if wanted_device(device) != "auto":
                raise
            return run(batch, outputs, "cpu", limits, compute, cutter, method)
        return outputs.result()


def in_chunks(cutter: Cutter, compute: Compute) -> Compute:
    """Turns the work for one chunk into the work for a whole batch."""
    return lambda engine, batch, box: walk(cutter(engine, batch, box.outputs), batch, box, compute)


def walk(how: Cut, batch: Batch, box: Box, compute: Compute) -> Iterator[int]:
    """The loop of `run`, for a batch whose answers go to `box`. Yields counts of problems done."""
    grid, outputs = batch.grid, box.outputs
    first = batch.matrix_axes if how.along == "rhs" else 0
    last = batch.matrix_axes if how.along == "matrices" else len(grid)

    def in_grid(middle: Index) -> Index:
        return whole(grid[:first]) + middle + whole(grid[last:])

    def work(part_at: Callable[[Index], Batch], middle: Index) -> Iterator[int]:
        checkpoint()
        for index, group in _runs(in_grid(middle), how.group):
            part = part_at(index).in_groups(group) if group else part_at(index)
            index = within(box.where, index)
            out = how.lend(index) if how.lend else None
            if isinstance(found := compute(how.engine, part, Box(outputs, index, out)), tuple):
                outputs.write(index, found, filled=out)
                yield math.prod(part.grid)
                del found  # or it would be held beside the next
            else:
                yield from found

    engine = how.engine
    if how.is_threaded and engine.place is HOST and math.prod(grid[first:last]) > how.most():
        how = how._replace(engine=engine.on_one_thread())

        def alone(middle: Index) -> int:
            with np.errstate(all="ignore"):
                return sum(work(batch.part, middle))

        keep_freed_memory()
        threads = min(current_threads(), MOST_SIDE_BY_SIDE)
        yield from in_threads(alone, list(chunks(grid[first:last], how.most())), threads)
        return
    parts: AbstractContextManager[Callable[[Index], Batch]] = nullcontext(batch.part)
    if how.ahead and engine.place.is_cuda and outputs.home is HOST:
        boxes = [in_grid(middle) for middle in chunks(grid[first:last], how.most())]
        parts = feeding(batch, boxes, engine.chunk_bytes(batch))
    with parts as part_at:
        yield from engine.memory.in_chunks(grid[first:last], how.most, partial(work, part_at))


def _runs(index: Index, group: int) -> list[tuple[Index, int]]:
    """The box as whole groups along its last axis, and as a shorter one of the rest."""
    if not group:
        return [(index, 0)]
    start, stop = index[-1].start, index[-1].stop
    middle = stop - (stop - start) % group
    spans = (start, middle), (middle, stop)
    return [((*index[:-1], slice(i, j)), min(group, j - i)) for i, j in spans if i < j]


def run_arrays(
    function: Callable[..., Array],
    arrays: Sequence[Array],
    home: Place,
    device: str | None,
    field: Field,
    cell_bytes: int = 1024,
    axis: int | None = None,
) -> Array:
    """Runs work with no batch and no kernel: `function(xp, *arrays)` gives a field for each cell.

    Each array has the axes of the grid, and then as many as the field has. The work holds about
    `cell_bytes` for a cell; by default, as suits the cache of the host.
    """
    grid = np.broadcast_shapes(*(x.shape[: x.ndim - len(field.core)] for x in arrays))
    with home.activate():
        outputs = Outputs(home, grid, Values(field), axis)
    return fill(outputs, lambda *given: (function(*given),), arrays, device, cell_bytes).x


def fill(
    outputs: Outputs,
    function: Callable[..., Iterable[Array]],
    arrays: Sequence[Array | None],
    device: str | None,
    cell_bytes: int,
) -> Record:
    """As `run_arrays`, but for several fields.

    Each array has the axes of their grid, and then any others.
    """
    place, grid = workplace(device, outputs.home, auto_moves=False), outputs.grid

    def work(index: Index) -> Iterator[int]:
        xp, box = place.xp, shape_of(index)
        found = function(xp, *(None if x is None else place.put(cut(x, index)) for x in arrays))
        found = as_fields(xp, map(place.put, found), outputs.fields)
        shapes = (box + field.core for field in outputs.fields)
        outputs.write(index, tuple(map(xp.broadcast_to, found, shapes)))
        yield 1

    with np.errstate(all="ignore"), place.activate():
        memory = Memory(place)
        if 0 not in grid and not is_rehearsal():
            sum(memory.in_chunks(grid, lambda: memory.work_bytes() // cell_bytes, work))
    return outputs.result()
