"""Runs a fit that holds only mathematics: chunks, threads, statuses and precision are done here."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, Namespace, patch, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, chunks, within
from gpulls._core.devices import HOST, Place
from gpulls._core.options import current_threads
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.records.outputs import Field, Record
from gpulls._core.status import BLANKS, NONFINITE, NOT_CONVERGED, OK, UNBOUNDED
from gpulls._core.threads import in_threads
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.placement import MOST_SIDE_BY_SIDE, Effort
from gpulls._dispatch.runner import Box, Compute, Cut, run, walk
from gpulls._intake.problems import check_columns
from gpulls._pipeline.chunk import Chunk, Unchecked, load, load_unchecked
from gpulls._pipeline.fit import Found, Problems
from gpulls._pipeline.iterate import Pace, current_pace
from gpulls._portable.elementary import Subset, nan_unless

_REWEIGHTING = Effort(times=250, launches=3400)

Loader: TypeAlias = Callable[[Engine, Batch], Unchecked]
# Runs a kernel on a batch, and the careful code on the problems that it leaves. Yields counts.
KernelFirst: TypeAlias = Callable[[Engine, Batch, Box, Loader, Compute], Iterator[int]]


def of_a_few_solves(batch: Batch, copies_matrix: bool = False, **_: Any) -> int:
    """`copies_matrix` says that each problem makes a matrix of its own, even from a shared one."""
    has_own_matrix = copies_matrix or not set(batch.a.shape[:-2]) <= {1}
    return (batch.m + batch.n) * (8 + 3 * batch.n * has_own_matrix)


def flat(
    solve: Callable[..., Found],
    entries: Callable[..., int] = of_a_few_solves,
    effort: Effort = _REWEIGHTING,
    fused: KernelFirst | None = None,
) -> Callable[..., Record]:
    """The `run` of a fit, from `solve(chunk, **options)`, which works in double precision.

    That gives the outputs by name, of which the first is the answer: a problem fails if that is not
    finite in the caller's precision. `n_obs` and `status` may be left out. `entries(batch,
    **options)` is about how many numbers it holds for each problem.
    """

    def run_flat(problems: Problems, **options: Any) -> Record:
        request, batch, outputs, extras = problems
        signature = request.declared.signature
        check_columns(batch)
        scales = [] if signature.matrix else [point.scale for point in request.design]
        counts = [(signature.operands[name], len(x)) for name, x in extras.items()]
        factors = (*batch.factors, *(x for each in extras.values() for x in each))
        wide = batch._replace(precision=batch.precision | DOUBLE, factors=factors)
        wide = wide.apart() if batch.m else _with_a_row(wide, len(scales), counts)

        def solved(engine: Engine, part: Batch) -> tuple[Array, ...]:
            chunk, status = load(engine, part, scales, counts)
            sound = Subset(engine.place.xp, status == OK)
            found = solve(chunk.among(sound), **options) if sound else {}
            return _concluded(chunk, status, sound, found, outputs.fields, batch.precision)

        size = entries(batch, **options) * wide.precision.itemsize

        def careful(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
            return _side_by_side(engine, batch, box, solved, size)

        def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
            loader = functools.partial(load_unchecked, scales=scales, extras=counts)
            return (
                fused(engine, batch, box, loader, careful) if fused else careful(engine, batch, box)
            )

        return run(
            wide, outputs, problems.device, batch.tolerances(None), steps, None, effort=effort
        )

    return run_flat


def _with_a_row(batch: Batch, coordinates: int, counts: list[tuple[Any, int]]) -> Batch:
    """`Batch.with_a_row`, for factors of which only some have rows."""
    found = batch.with_a_row().apart()
    by_row = [True] * coordinates + [x.in_rows for x, count in counts for _ in range(count)]
    pairs = zip(by_row, found.factors, batch.factors, strict=True)
    return found._replace(factors=tuple(new if has_rows else old for has_rows, new, old in pairs))


def _concluded(
    chunk: Chunk, status: Array, sound: Subset, found: Found, fields: Record, precision: Precision
) -> tuple[Array, ...]:
    """The outputs of all the problems, in their types, and blank where a problem has no answer."""
    xp, count = chunk.xp, status.shape[0]
    if found:
        answer = next(iter(found.values()))
        own = found.get("status", xp.zeros_like(sound.indices, dtype=xp.int8))
        is_finite = xp.all(xp.isfinite(xp.astype(answer, precision.dtype(xp))), axis=1)
        status = sound.put(status, xp.where(_has_answer(own) & ~is_finite, NONFINITE, own))
    known: Mapping[str, Array] = {"status": status, "n_obs": chunk.n_obs}
    has_answer = None if xp.all(has_answer := _has_answer(status)) else has_answer

    def output(name: str, field: Field) -> Array:
        if name in known:
            return known[name]
        is_whole = isinstance(field.kind, str)
        blank = BLANKS.get(name, 0) if is_whole else math.nan
        x = _filled(xp, chunk.engine.place, (count, *field.core), blank, field)
        if found and 0 not in field.core:
            x = sound.put(x, xp.astype(found[name], x.dtype, copy=False))
        return x if is_whole or has_answer is None else nan_unless(xp, has_answer, x)

    return tuple(map(output, fields._fields, fields))


def _has_answer(status: Array) -> Array:
    """A problem that ran out of steps, or ran away, has its last iterate."""
    return (status < NONFINITE) | (status == NOT_CONVERGED) | (status == UNBOUNDED)


def _filled(xp: Namespace, place: Place, shape: tuple[int, ...], x: float, field: Field) -> Array:
    return xp.broadcast_to(xp.full((), x, dtype=field.dtype(xp), device=place.device), shape)


def _side_by_side(
    engine: Engine,
    batch: Batch,
    box: Box,
    solved: Callable[[Engine, Batch], tuple[Array, ...]],
    problem_bytes: int,
) -> Iterator[int]:
    """Gives each thread of the host its own chunks, as array operations use only one core.

    The chunks are the same for any number of threads. Their stragglers are solved last, together.
    """
    outputs, place, waiting = box.outputs, engine.place, []

    def most() -> int:
        return engine.memory.work_bytes() // problem_bytes

    has_many = math.prod(batch.grid) > most()
    may_wait = has_many and place == outputs.home and (place is HOST or place.is_cuda)
    threads = min(current_threads(), MOST_SIDE_BY_SIDE) if has_many and place is HOST else 1
    if has_many and place is HOST:
        engine = engine.on_one_thread()

    def paced(part: Batch, pace: Pace) -> tuple[Array, ...]:
        token = current_pace.set(pace)
        try:
            with np.errstate(all="ignore"):
                return solved(engine, part)
        finally:
            current_pace.reset(token)

    def first(index: Index, part: Batch) -> int:
        found = paced(part, pace := Pace(count := math.prod(part.grid), may_wait))
        outputs.write(within(box.where, index), found)
        if not pace.waiting:
            return count
        start = np.ravel_multi_index([span.start for span in index], batch.grid)
        waiting.append(late := start + np.unique(np.concatenate([*map(to_numpy, pace.waiting)])))
        return int(count - late.size)

    def again(span: Index) -> int:
        found = paced(batch.gather(own := stragglers[span], place), Pace(own.size, may_wait=False))
        patch(outputs.arrays, (*map(place.put, batch.locate(own)), ...), found)
        return int(own.size)

    how = Cut(engine, most, is_threaded=True)
    yield from walk(how, batch, box, lambda _, part, at: iter([first(at.where, part)]))
    if waiting:
        stragglers = np.unique(np.concatenate(waiting))
        yield from in_threads(again, list(chunks(stragglers.shape, most())), threads)
