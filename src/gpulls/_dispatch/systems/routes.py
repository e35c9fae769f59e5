"""Takes a whole batch through the primitives, in chunks of bounded memory.

Each route is a `Compute` that walks the batch, and yields counts of problems done.
"""

from collections.abc import Callable, Iterator

from gpulls._core.arrays import tracks_gradient
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index
from gpulls._core.records.outputs import Record, Solution
from gpulls._core.status import OUT_OF_RANGE
from gpulls._core.triangle import Triangle
from gpulls._dispatch.attempts import answers_of, lender, solve_again
from gpulls._dispatch.choice import with_fallback
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import TEAM_RHS, Route
from gpulls._dispatch.runner import Box, Compute, Cut, walk
from gpulls._dispatch.systems import designs, shared
from gpulls._portable.solvers import large, plain
from gpulls._portable.solvers.factored import Factored, solve_empty
from gpulls._portable.solvers.triangles import solve_rows

_PLAIN_GPU_COLUMNS = 16  # `solve_rows` takes a dozen launches for each


def solve_batch(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
    if 0 in batch.grid:
        return iter(())
    if batch.m == 0 or batch.n == 0:
        how, place = _by_problems(engine.portable(), batch, batch.m + batch.n + 8), engine.place
        return walk(how, batch, box, lambda _, part, __: solve_empty(place.xp, part.load(place)))

    def steps(chosen: Engine) -> Iterator[int]:
        if route := designs.route_for(chosen, batch):
            return route(chosen, batch, box, _by_plan)
        return _by_plan(chosen, batch, box)

    return with_fallback(engine, steps)


def _by_plan(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
    engine, route = engine.plan(batch)
    return _ROUTES[route](engine, batch, box)


def solved(engine: Engine, batch: Batch) -> Solution:
    """The answers of a batch of bounded size, in the engine's place."""
    fields = Solution.fields(batch.precision, batch.m, batch.n)
    solution: Solution = answers_of(engine, batch, solve_batch, fields)
    return solution


def _by_problems(engine: Engine, batch: Batch, entries: int) -> Cut:
    return Cut(engine, lambda: engine.chunk_bytes(batch) // (entries * batch.precision.itemsize))


def _by_matrices(engine: Engine, batch: Batch) -> Cut:
    return Cut(engine, lambda: engine.chunk_bytes(batch) // batch.matrix_bytes, "matrices")


def _fused(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
    def solve(engine: Engine, part: Batch, box: Box) -> Solution:
        _fuse(engine, part, out := box.out or part.room(engine.place))
        return out

    def by_rhs(engine: Engine, part: Batch, box: Box) -> Iterator[int]:
        how = Cut(engine, lambda: engine.most_rhs(batch), "rhs", lend, ahead=True)
        return walk(how, part, box, solve)

    how, lend = _by_matrices(engine, batch), lender(engine, box)
    # A GPU may yet run out of memory, and then takes fewer.
    if (engine.place.is_cuda and batch.k > TEAM_RHS) or batch.k > engine.most_rhs(batch):
        return walk(how, batch, box, by_rhs)
    return walk(how._replace(lend=lend, ahead=True), batch, box, solve)


def _fuse(engine: Engine, batch: Batch, out: Solution) -> None:
    """The fused kernel, and then the second choice for the matrices that it leaves."""
    if not (left := engine.fused(batch, out)).size:
        return
    engine = engine.second_choice()
    if left.size == batch.matrices and engine.plan(batch)[0].kernels:
        _fuse(engine, batch, out)
    else:
        solve_again(engine, batch, left, solved, out)


def _by_triangles(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
    def solve(engine: Engine, part: Batch, _: Box) -> Solution:
        place, ridge = engine.place, part.load_ridge(engine.place)
        by_qr = engine.method in ("auto", "qr") and not tracks_gradient(ridge)
        is_short = part.m <= plain.MOST_ROWS and not (place.is_cuda and part.n > _PLAIN_GPU_COLUMNS)
        is_whole = is_short or large.suits(place.xp, part.matrices, part.m, part.n)
        if by_qr and not engine.kernels and is_whole:
            return solve_rows(place.xp, part.load(place), ridge, engine.method, engine.tolerances)
        return engine.solve(reduced(engine, part), ridge, part.m)

    return walk(_by_matrices(engine, batch), batch, box, solve)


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


def triangles_of(engine: Engine, batch: Batch) -> Triangle:
    """`reduced`, for an engine whose kernels were kept for problems of any width."""
    own, k = engine.for_triangles(batch, batch.n)
    return reduced(own if batch.k <= k else engine.portable(), batch)


def _factored(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
    # The kernel for factors needs full rank, which the first right-hand sides will show.
    if engine.spreads_svd(batch) and solved(engine, batch.first_problems()).status.any():
        return _fused(engine, batch, box)
    return factor_then_solve(engine, batch, box, _factor, engine.chunk_bytes, lender(engine, box))


def _factor(engine: Engine, batch: Batch) -> Compute:
    """Factor the batch's matrices, and return a solver for parts of their right-hand sides."""
    place, kernels, first = engine.place, engine.kernels, batch.first_problems()
    rows, ridge = first.load(place), first.load_ridge(place)
    factored = Factored(place.xp, rows, ridge, engine.method, engine.tolerances)
    factors = shared.factors_for(kernels, batch, factored)
    column_bytes = (batch.m + 4 * batch.n) * batch.matrices * batch.precision.itemsize

    def solve(engine: Engine, part: Batch, box: Box) -> Solution | Iterator[int]:
        if kernels and factors:
            shared.solve(kernels, part, factors, out := box.out or part.room(engine.place))
            out.n_obs[...] = factored.weighting.n_obs.reshape(first.grid)
            if out.status.max() < OUT_OF_RANGE:
                return out
        most = max(engine.portable().chunk_bytes(part) // column_bytes, min(batch.n, 64))
        how = Cut(engine, lambda: most, "rhs")
        return walk(how, part, box, lambda _, piece, __: factored.solve(piece.load_b(place)))

    return solve


def factor_then_solve(
    engine: Engine,
    batch: Batch,
    box: Box,
    solver_for: Callable[[Engine, Batch], Compute],
    chunk_bytes: Callable[[Batch], int],
    lend: Callable[[Index], Record] | None = None,
) -> Iterator[int]:
    """Makes a solver for each chunk of matrices, and gives it their vectors a chunk at a time."""
    m, n, size = batch.m, batch.n, batch.precision.itemsize

    def most_matrices() -> int:
        # The factors come from the portable code, whichever back end applies them.
        factors = engine.portable().chunk_bytes(batch) // ((m + min(m, n) + 1) * (n + 1) * size)
        return min(factors, chunk_bytes(batch) // batch.matrix_bytes)

    def factor(engine: Engine, part: Batch, box: Box) -> Iterator[int]:
        rhs_bytes = (m + n + 4) * part.matrices * size
        how = Cut(engine, lambda: max(chunk_bytes(batch) // rhs_bytes, min(n, 64)), "rhs", lend)
        return walk(how._replace(ahead=True), part, box, solver_for(engine, part))

    return walk(Cut(engine, most_matrices, "matrices"), batch, box, factor)


_ROUTES = {Route.FUSED: _fused, Route.TRIANGLES: _by_triangles, Route.FACTORED: _factored}
