"""Runs a function of one chunk over a whole batch, on the chosen device and in bounded memory."""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from gpulls._core.arrays import Array, precision_of
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index
from gpulls._core.devices import workplace
from gpulls._core.outputs import Outputs, Record, Values
from gpulls._core.progress import run_with_progress
from gpulls._core.rank import Tolerances, tolerances
from gpulls._dispatch.choice import TOO_LARGE, choose_engine, refuse_kernel
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import kernels_for
from gpulls._linalg.routes import factor_then_solve, with_fallback
from gpulls._portable.elementary import nan_unless

# From B vectors' columns, (B, length, K), to those of the answers.
Transform: TypeAlias = Callable[[Array], Array]


def rank_tolerances(batch: Batch, rcond: float | None, method: str = "auto") -> Tolerances:
    epsilons = precision_of(batch.a).epsilon, batch.precision.epsilon
    return tolerances(batch.m, batch.n, *epsilons, rcond, method)


def _run(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    steps: Callable[[Engine], Iterator[int]],
) -> Record:
    place = workplace(device, outputs.home)
    with np.errstate(all="ignore"), place.activate():  # bad data are reported by status
        engine = choose_engine(batch, place, "auto", limits)
        if 0 not in batch.grid:
            run_with_progress(with_fallback(engine, steps), math.prod(batch.grid))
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
            found = compute(engine, part, out)
            if out:
                found = tuple(None if x is own else x for x, own in zip(found, out, strict=True))
            outputs.write(index, found)
            yield part.matrices

        def most() -> int:
            return engine.memory.chunk_bytes(kernels) // ((entries + 1) * itemsize)

        return engine.memory.in_chunks(batch.grid, most, work)

    return _run(batch, outputs, device, limits, steps)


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

    return _run(batch, outputs, device, limits, steps).x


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
