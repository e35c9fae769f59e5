"""Takes a whole batch through the primitives, in chunks of bounded memory.

Each route is a generator that yields the number of problems that it has just finished.
"""

import math
from collections.abc import Callable, Iterator

from gpulls._core.arrays import Array, patch
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, chunks, whole
from gpulls._core.outputs import Outputs, Solution
from gpulls._core.triangle import Triangle
from gpulls._dispatch.choice import after_failure
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import Route
from gpulls._kernels.calls import KernelError


def solve_batch(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    if 0 in batch.grid:
        return
    if batch.m == 0 or batch.n == 0:
        yield from _empty(engine.portable(), batch, outputs)
        return
    engine, route = engine.plan(batch)
    reported = 0
    try:
        for count in _ROUTES[route](engine, batch, outputs):
            reported += count
            yield count
        return
    except KernelError as error:
        engine = after_failure(engine, error)
    for count in solve_batch(engine, batch, outputs):
        reported -= count
        if reported < 0:
            yield min(count, -reported)


def refine_batch(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    """Improve the answers in `outputs`."""
    engine = engine.portable()

    def work(index: Index) -> Iterator[int]:
        part = batch.part(index)
        if batch.m and batch.n:
            outputs.write(
                index, engine.refine(part, outputs.read(index, engine.place, part.matrices))
            )
        yield math.prod(part.grid)

    return _by_problems(engine, batch, 2 * (batch.m + 1) * (batch.n + 1), work)


def _by_problems(
    engine: Engine, batch: Batch, entries: int, work: Callable[[Index], Iterator[int]]
) -> Iterator[int]:
    if 0 in batch.grid:
        return iter(())
    size = entries * batch.precision.itemsize
    return engine.memory.in_chunks(batch.grid, lambda: engine.chunk_bytes(batch) // size, work)


def _by_matrices(
    engine: Engine, batch: Batch, work: Callable[[Index], Iterator[int]]
) -> Iterator[int]:
    return engine.memory.in_chunks(
        batch.matrix_grid, lambda: engine.chunk_bytes(batch) // batch.matrix_bytes, work
    )


def _empty(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    def work(index: Index) -> Iterator[int]:
        part = batch.part(index)
        outputs.write(index, engine.solve_empty(part))
        yield math.prod(part.grid)

    return _by_problems(engine, batch, batch.m + batch.n + 8, work)


def _fused(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    def work(matrices: Index) -> Iterator[int]:
        for rhs in chunks(batch.rhs_grid, engine.most_rhs(batch)):
            index = matrices + rhs
            part, out = batch.part(index), outputs.lend(index, engine.place)
            if (left := engine.fused(part, out)).size:
                _solve_again(engine.portable(), part, out, left)
            outputs.take_back(index, engine.place, out)
        yield math.prod(part.matrix_grid) * batch.k

    return _by_matrices(engine, batch, work)


def _solve_again(engine: Engine, batch: Batch, out: Solution, left: Array) -> None:
    """Solve the matrices at the flat indices `left`."""
    place = engine.place
    for matrices, rest in engine.gathered(batch, left):
        answers = Outputs.allocate(place, batch.precision, rest.grid, batch.n)
        sum(solve_batch(engine, rest, answers))
        where = batch.locate(matrices)
        shape = (len(matrices),) * bool(where) + batch.rhs_grid
        found = tuple(x.reshape(shape + x.shape[len(rest.grid) :]) for x in answers.arrays)
        patch(out, (*map(place.put, where), ...), found)


def _by_triangles(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    def work(index: Index) -> Iterator[int]:
        part = batch.part(index)
        triangle = _reduce_in_pieces(engine, part)
        outputs.write(index, engine.solve(triangle, part.load_ridge(engine.place), part.m))
        yield math.prod(part.grid)

    return _by_matrices(engine, batch, work)


def _reduce_in_pieces(engine: Engine, batch: Batch) -> Triangle:
    """Tall-skinny QR: runs of rows are reduced side by side, and merged in a tree."""
    pieces = engine.pieces(batch)
    if pieces == 1:
        return engine.reduce_all(batch)
    even = batch.m - batch.m % pieces
    triangle = engine.reduce_all(batch.rows_between(0, even).split_rows(pieces))
    while (count := triangle.r.shape[0]) > batch.matrices:
        triangle = engine.merge(triangle.part(0, count // 2), triangle.part(count // 2, count))
    if even < batch.m:
        rest = _reduce_in_pieces(engine, batch.rows_between(even, batch.m))
        triangle = engine.merge(triangle, rest)
    return triangle


def _factored(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    m, n, size = batch.m, batch.n, batch.precision.itemsize

    def most_matrices() -> int:
        # The factors come from the portable code, whichever back end applies them.
        factors = engine.portable().chunk_bytes(batch) // ((m + min(m, n)) * (n + 1) * size)
        return min(factors, engine.chunk_bytes(batch) // batch.matrix_bytes)

    def factor(matrices: Index) -> Iterator[int]:
        shared = batch.part(matrices)
        solve = engine.factor(shared)

        def most_rhs() -> int:
            rhs_bytes = (m + n + 4) * shared.matrices * size
            return max(engine.chunk_bytes(batch) // rhs_bytes, min(n, 64))

        def work(rhs: Index) -> Iterator[int]:
            part = shared.part(whole(shared.matrix_grid) + rhs)
            solve(part, outputs, matrices + rhs)
            yield math.prod(part.grid)

        yield from engine.memory.in_chunks(batch.rhs_grid, most_rhs, work)

    return engine.memory.in_chunks(batch.matrix_grid, most_matrices, factor)


_ROUTES = {Route.FUSED: _fused, Route.TRIANGLES: _by_triangles, Route.FACTORED: _factored}
