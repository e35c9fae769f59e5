"""Runs a sweep over time on a whole batch, in bounded memory."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index
from gpulls._core.outputs import Outputs, Record
from gpulls._core.rank import EXACT
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.sweeps import engine_for
from gpulls._linalg.mapping import run_steps


class Sweep(NamedTuple):
    kernel: str
    observed: int  # at each step
    # About how many entries are made for each series: ahead of the sweep, and by its portable code.
    prepared: int
    portable: int
    # Takes a part of the batch, and arrays that it may fill, or None. Returns the answers.
    compute: Callable[[Engine, Batch, Record], Record]


def own_entries(batch: Batch, x: Array | None) -> int:
    """How many entries of `x` belong to each series: none if all share it."""
    axes = len(batch.grid)
    return 0 if x is None or math.prod(x.shape[:axes]) == 1 else math.prod(x.shape[axes:])


def map_series(batch: Batch, outputs: Outputs, device: str | None, sweep: Sweep) -> Record:
    """The batch has the precision of the work. Its `b`, weights and factors are what is read."""
    inputs, precision = (batch.b, batch.weights, *batch.factors), batch.precision
    written = sum(math.prod(x.shape[len(batch.grid) :]) for x in outputs.arrays)
    swept = written + sum(own_entries(batch, x) for x in inputs)

    def steps(engine: Engine) -> Iterator[int]:
        engine = engine_for(engine, sweep.kernel, batch, sweep.observed)
        place, kernels = engine.place, engine.kernels
        alike = place == outputs.home and outputs.arrays[0].dtype == precision.dtype(place.xp)
        held = sweep.prepared + swept + sweep.portable
        if kernels:
            copied = (x for x in inputs if x is not None and not kernels.can_read(x, precision))
            held = sweep.prepared + sum(own_entries(batch, x) for x in copied)
            held += 1 if alike else 2 * written

        def work(index: Index) -> Iterator[int]:
            part, out = batch.part(index), outputs.view(index) if kernels and alike else None
            outputs.write(index, sweep.compute(engine, part, out), filled=out)
            yield math.prod(part.grid)

        sizes = held * precision.itemsize, swept * precision.itemsize
        memory = engine.memory
        return memory.in_chunks(batch.grid, lambda: memory.most_series(kernels, *sizes), work)

    return run_steps(batch, outputs, device, EXACT, steps)
