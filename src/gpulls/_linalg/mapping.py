"""Runs a function of one chunk over a whole batch, on the chosen device and in bounded memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, cut, shape_of
from gpulls._core.devices import Place, workplace
from gpulls._core.options import is_rehearsal
from gpulls._core.outputs import Field, Outputs, Record, Values
from gpulls._core.precision import Precision, precision_of
from gpulls._core.progress import run_with_progress
from gpulls._core.rank import Tolerances, tolerances
from gpulls._dispatch.choice import TOO_LARGE, choose_engine, refuse_kernel, with_fallback
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import kernels_for
from gpulls._dispatch.memory import Memory
from gpulls._linalg.routes import factor_then_solve
from gpulls._portable.elementary import nan_unless

# From B vectors' columns, (B, length, K), to those of the answers.
Transform: TypeAlias = Callable[[Array], Array]

_ENTRY_BYTES = 1024  # so that on the host, the temporaries of `map_entries` stay in the cache


def rank_tolerances(
    batch: Batch, rcond: float | None, method: str = "auto", columns: int | None = None
) -> Tolerances:
    epsilons = precision_of(batch.a).epsilon, batch.precision.epsilon
    return tolerances(batch.m, columns or batch.n, *epsilons, rcond, method)


def run_steps(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    steps: Callable[[Engine], Iterator[int]],
    method: str = "auto",
) -> Record:
    place = workplace(device, outputs.home)
    with np.errstate(all="ignore"), place.activate():  # bad data are reported by status
        engine = choose_engine(batch, place, method, limits)
        if 0 not in outputs.grid:
            run_with_progress(with_fallback(engine, steps), math.prod(outputs.grid))
        return outputs.result()


def map_matrices(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    compute: Callable[[Engine, Batch, Record], Record],
    kernel: str | None = None,
    k: int = 0,
) -> Record:
    """`compute` takes a part of the batch, and arrays that it may fill, or None. It returns the
    answers with one batch axis. `kernel`, with k right-hand sides, does its work."""
    shape, itemsize = (batch.matrices, batch.m, batch.n), batch.precision.itemsize
    entries = sum(math.prod(x.shape[len(batch.grid) :]) for x in (batch.a, *outputs.arrays))

    def steps(engine: Engine) -> Iterator[int]:
        kernels = kernels_for(engine, kernel, shape, itemsize, k) if kernel else None
        if kernel and engine.insist and not kernels and 0 not in shape:
            refuse_kernel(TOO_LARGE)
        in_place = kernels is not None and engine.place == outputs.home

        def work(index: Index) -> Iterator[int]:
            part = batch.part(index)
            # A box is a run of consecutive matrices, so these are views.
            out = outputs.read(index, engine.place, part.matrices) if in_place else None
            outputs.write(index, compute(engine, part, out), filled=out)
            yield part.matrices

        def most() -> int:
            return engine.memory.chunk_bytes(kernels) // ((entries + 1) * itemsize)

        return engine.memory.in_chunks(batch.grid, most, work)

    return run_steps(batch, outputs, device, limits, steps)


def map_problems(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    problem_bytes: int,
    compute: Callable[[Engine, Batch], Record],
) -> Record:
    """`compute` takes a part of the batch, and holds about `problem_bytes` for each problem."""

    def steps(engine: Engine) -> Iterator[int]:
        def work(index: Index) -> Iterator[int]:
            part = batch.part(index)
            outputs.write(index, compute(engine, part))
            yield math.prod(part.grid)

        memory = engine.memory
        return memory.in_chunks(batch.grid, lambda: memory.work_bytes() // problem_bytes, work)

    return run_steps(batch, outputs, device, limits, steps)


def map_boxes(
    outputs: Outputs, device: str | None, cell_bytes: int, compute: Callable[[Place, Index], Array]
) -> Array:
    """Fills one array by array operations alone, which hold about `cell_bytes` for each cell."""
    place = workplace(device, outputs.home)

    def work(index: Index) -> Iterator[int]:
        outputs.write(index, Values(compute(place, index)))
        yield 1

    with np.errstate(all="ignore"), place.activate():
        memory = Memory(place)
        if 0 not in outputs.grid and not is_rehearsal():
            sum(memory.in_chunks(outputs.grid, lambda: memory.work_bytes() // cell_bytes, work))
    return outputs.result().x


def map_entries(
    home: Place,
    device: str | None,
    function: Callable[..., Array],
    arrays: Sequence[Array],
    precision: Precision,
) -> Array:
    """`function(xp, *arrays)`, which acts entry by entry. The arrays have equally many axes."""
    grid = np.broadcast_shapes(*(x.shape for x in arrays))
    with home.activate():
        outputs = Outputs(home, grid, Values(Field((), precision)))

    def compute(place: Place, index: Index) -> Array:
        found = function(place.xp, *(place.put(cut(x, index)) for x in arrays))
        return place.xp.broadcast_to(place.put(found, precision), shape_of(index))

    return map_boxes(outputs, device, _ENTRY_BYTES, compute)


def map_parts(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    prepare: Callable[[Engine, Batch], Transform],
) -> Array:
    """`prepare` does the work that depends on a chunk of the matrices alone."""

    def steps(engine: Engine) -> Iterator[int]:
        def solver_for(shared: Batch) -> Callable[[Batch, Outputs, Index], None]:
            transform = prepare(engine, shared)

            def solve(part: Batch, outputs: Outputs, index: Index) -> None:
                outputs.write(index, Values(transform(part.load_b(engine.place)).mT))

            return solve

        return factor_then_solve(engine, batch, outputs, solver_for, engine.portable().chunk_bytes)

    return run_steps(batch, outputs, device, limits, steps).x


def map_vectors(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    prepare: Callable[[Engine, Batch], Transform],
) -> Array:
    """The same, where a vector or an answer that is not finite makes the whole answer NaN."""

    def guarded(engine: Engine, shared: Batch) -> Transform:
        xp, transform = engine.place.xp, prepare(engine, shared)

        def checked(b: Array) -> Array:
            x = transform(b)
            finite = xp.all(xp.isfinite(b), axis=1) & xp.all(xp.isfinite(x), axis=1)
            return nan_unless(xp, finite, x.mT).mT

        return checked

    return map_parts(batch, outputs, device, limits, guarded)
