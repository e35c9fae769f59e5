"""Takes a whole batch through the primitives, in chunks of bounded memory.

Each route is a generator that yields the number of problems that it has just finished.
"""

import math
from collections.abc import Callable, Iterator

from gpulls._core.arrays import Array, patch
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, chunks, whole
from gpulls._core.outputs import Outputs, Record, Solution
from gpulls._core.triangle import Triangle
from gpulls._dispatch.choice import with_fallback
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import Route


def solve_batch(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    if 0 in batch.grid:
        return
    if batch.m == 0 or batch.n == 0:
        yield from _empty(engine.portable(), batch, outputs)
        return

    def steps(chosen: Engine) -> Iterator[int]:
        chosen, route = chosen.plan(batch)
        return _ROUTES[route](chosen, batch, outputs)

    yield from with_fallback(engine, steps)


def solved(engine: Engine, batch: Batch) -> Solution:
    """The answers of a batch of bounded size, in the engine's place."""
    answers = Outputs(engine.place, batch.grid, Solution.fields(batch.precision, batch.m, batch.n))
    sum(solve_batch(engine, batch, answers))
    solution: Solution = answers.arrays
    return solution


def refine_batch(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    """Improve the answers in `outputs`."""
    engine = engine.portable()

    def work(index: Index) -> Iterator[int]:
        part = batch.part(index)
        if batch.m and batch.n:
            first = outputs.read(index, engine.place, part.matrices, part.k)
            outputs.write(index, engine.refine(part, first).solution)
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
            _fuse(engine, part, out)
            outputs.take_back(index, engine.place, out)
            yield math.prod(part.grid)

    return _by_matrices(engine, batch, work)


def _fuse(engine: Engine, batch: Batch, out: Solution) -> None:
    """The fused kernel, and then the second choice for the matrices that it leaves."""
    if not (left := engine.fused(batch, out)).size:
        return
    engine = engine.second_choice()
    if left.size == batch.matrices and engine.plan(batch)[0].kernels:
        _fuse(engine, batch, out)
    else:
        solve_again(engine, batch, left, solved, out)


def solve_again(
    engine: Engine, batch: Batch, left: Array, solve: Callable[[Engine, Batch], Record], out: Record
) -> None:
    """Replace the answers of the matrices at these flat NumPy indices, a chunk at a time."""
    for matrices, rest in engine.portable().gathered(batch, left):
        where = batch.locate(matrices)
        shape = (len(matrices),) * bool(where) + batch.rhs_grid
        found = tuple(
            x.reshape(shape + own.shape[len(batch.grid) :])
            for x, own in zip(solve(engine, rest), out, strict=True)
        )
        patch(out, (*map(engine.place.put, where), ...), found)


def _by_triangles(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    def work(index: Index) -> Iterator[int]:
        part = batch.part(index)
        triangle = reduced(engine, part)
        outputs.write(index, engine.solve(triangle, part.load_ridge(engine.place), part.m))
        yield math.prod(part.grid)

    return _by_matrices(engine, batch, work)


def reduced(engine: Engine, batch: Batch) -> Triangle:
    """Tall-skinny QR: runs of rows are reduced side by side, and merged in a tree."""
    pieces = engine.pieces(batch)
    if pieces == 1:
        return engine.reduce_all(batch)
    even = batch.m - batch.m % pieces
    triangle = engine.reduce_all(batch.rows_between(0, even).split_rows(pieces))
    while (count := triangle.r.shape[0]) > batch.matrices:
        triangle = engine.merge(triangle.part(0, count // 2), triangle.part(count // 2, count))
    if even < batch.m:
        rest = reduced(engine, batch.rows_between(even, batch.m))
        triangle = engine.merge(triangle, rest)
    return triangle


def _factored(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    # The kernel for factors needs full rank, which the first right-hand sides will show.
    if engine.spreads_svd(batch) and solved(engine, batch.first_problems()).status.any():
        return _fused(engine, batch, outputs)
    return factor_then_solve(engine, batch, outputs, engine.factor, engine.chunk_bytes)


def factor_then_solve(
    engine: Engine,
    batch: Batch,
    outputs: Outputs,
    solver_for: Callable[[Batch], Callable[[Batch, Outputs, Index], None]],
    chunk_bytes: Callable[[Batch], int],
) -> Iterator[int]:
    """Makes a solver for each chunk of matrices, and gives it their vectors a chunk at a time."""
    m, n, size = batch.m, batch.n, batch.precision.itemsize

    def most_matrices() -> int:
        # The factors come from the portable code, whichever back end applies them.
        factors = engine.portable().chunk_bytes(batch) // ((m + min(m, n) + 1) * (n + 1) * size)
        return min(factors, chunk_bytes(batch) // batch.matrix_bytes)

    def factor(matrices: Index) -> Iterator[int]:
        shared = batch.part(matrices)
        solve = solver_for(shared)

        def most_rhs() -> int:
            rhs_bytes = (m + n + 4) * shared.matrices * size
            return max(chunk_bytes(batch) // rhs_bytes, min(n, 64))

        def work(rhs: Index) -> Iterator[int]:
            part = shared.part(whole(shared.matrix_grid) + rhs)
            solve(part, outputs, matrices + rhs)
            yield math.prod(part.grid)

        yield from engine.memory.in_chunks(batch.rhs_grid, most_rhs, work)

    return engine.memory.in_chunks(batch.matrix_grid, most_matrices, factor)


_ROUTES = {Route.FUSED: _fused, Route.TRIANGLES: _by_triangles, Route.FACTORED: _factored}
