"""Takes a whole batch through the primitives, in chunks of bounded memory.

Each route is a generator that yields the number of problems that it has just finished.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpulls._core.arrays import Array, patch
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, chunks, whole
from gpulls._core.devices import HOST
from gpulls._core.outputs import Outputs, Solution
from gpulls._core.triangle import Triangle
from gpulls._dispatch import LANE_RHS, Engine, Route


def solve_batch(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    if 0 in batch.grid:
        return iter(())
    if batch.m == 0 or batch.n == 0:
        return _empty(engine.portable(), batch, outputs)
    engine, route = engine.plan(batch)
    return _ROUTES[route](engine, batch, outputs)


def refine_batch(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    """Improve the answers in `outputs`."""
    if 0 in batch.grid:
        return
    engine = engine.portable()
    problem_bytes = (batch.m + 1) * (batch.n + 1) * batch.precision.itemsize
    for index in chunks(batch.grid, engine.chunk_bytes(batch) // (2 * problem_bytes)):
        part = batch.part(index)
        if batch.m and batch.n:
            outputs.write(
                index, engine.refine(part, outputs.read(index, engine.place, part.matrices))
            )
        yield math.prod(part.grid)


def _matrix_chunks(engine: Engine, batch: Batch) -> Iterator[Index]:
    return chunks(batch.matrix_grid, engine.chunk_bytes(batch) // batch.matrix_bytes)


def _empty(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    problem_bytes = (batch.m + batch.n + 8) * batch.precision.itemsize
    for index in chunks(batch.grid, engine.chunk_bytes(batch) // problem_bytes):
        part = batch.part(index)
        outputs.write(index, engine.solve_empty(part))
        yield math.prod(part.grid)


def _fused(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    for matrices in _matrix_chunks(engine, batch):
        for rhs in chunks(batch.rhs_grid, LANE_RHS):
            part, out = batch.part(matrices + rhs), outputs.view(matrices + rhs)
            left = engine.fused(part, out)
            if left is not None:
                _solve_again(engine.portable(), part, out, left)
            yield math.prod(part.grid)


def _solve_again(engine: Engine, batch: Batch, out: Solution, left: Array) -> None:
    """Solve the matrices that have a problem marked in `left`."""
    if batch.matrices == 1:  # it may be too large to copy
        sum(solve_batch(engine, batch, Outputs(HOST, out, len(batch.grid))))
        return
    matrices = np.flatnonzero(left.reshape(batch.matrices, -1).any(axis=1))
    for (span,) in chunks(matrices.shape, engine.chunk_bytes(batch) // batch.matrix_bytes):
        where = np.unravel_index(matrices[span], batch.matrix_grid)
        rest = batch.gather(where)
        answers = Outputs.allocate(HOST, batch.precision, rest.grid, batch.n)
        sum(solve_batch(engine, rest, answers))
        patch(out, where, answers.arrays)


def _by_triangles(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    for index in _matrix_chunks(engine, batch):
        part = batch.part(index)
        triangle = _reduce_in_pieces(engine, part)
        outputs.write(index, engine.solve(triangle, part.load_ridge(engine.place), part.m))
        yield math.prod(part.grid)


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
        triangle = engine.merge(triangle, engine.reduce(batch.rows_between(even, batch.m)))
    return triangle


def _factored(engine: Engine, batch: Batch, outputs: Outputs) -> Iterator[int]:
    size, budget = batch.precision.itemsize, engine.chunk_bytes(batch)
    # The factors come from the portable code, whichever back end applies them.
    factor_bytes = (batch.m + min(batch.m, batch.n)) * (batch.n + 1) * size
    most = min(engine.portable().chunk_bytes(batch) // factor_bytes, budget // batch.matrix_bytes)
    for matrices in chunks(batch.matrix_grid, most):
        shared = batch.part(matrices)
        solve = engine.factor(shared)
        rhs_bytes = (batch.m + batch.n + 4) * shared.matrices * size
        for rhs in chunks(batch.rhs_grid, max(budget // rhs_bytes, min(batch.n, 64))):
            part = shared.part(whole(shared.matrix_grid) + rhs)
            solve(part, outputs, matrices + rhs)
            yield math.prod(part.grid)


_ROUTES = {Route.FUSED: _fused, Route.TRIANGLES: _by_triangles, Route.FACTORED: _factored}
