"""Iterative refinement of a chunk: by the kernel, and by the portable code for what that leaves."""

from collections.abc import Iterator

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NONFINITE, OK
from gpulls._dispatch import plans, solving
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Cut, walk
from gpulls._dispatch.systems.routes import solve_batch
from gpulls._portable.elementary import Subset, keep
from gpulls._portable.solvers.refine import Refined, refine


def solve_and_refine(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
    def improve(engine: Engine, part: Batch, box: Box) -> Solution:
        first: Solution = box.outputs.read(box.where, engine.place, part.matrices, part.k)
        return refined(engine, part, first).solution if batch.m and batch.n else first

    sum(solve_batch(engine, batch, box))  # a small part of the time, so progress counts the rest
    size = 2 * (batch.m + 1) * (batch.n + 1) * batch.precision.itemsize
    yield from walk(
        Cut(engine, lambda: engine.memory.chunk_bytes(None) // size), batch, box, improve
    )


def refined(
    engine: Engine, batch: Batch, solution: Solution, a_low: Array | None = None
) -> Refined:
    """As `refine` in the portable code, but `a_low` may be one matrix for all."""
    xp, place = engine.place.xp, engine.place
    if not (attempt := _by_kernel(engine, batch, solution, a_low)):
        return refine(
            xp, batch.load(place), batch.load_ridge(place), solution, engine.tolerances, a_low
        )
    found, left = attempt
    if not (rest := Subset(xp, left)):
        return found
    if a_low is not None:
        a_low = rest.take(xp.broadcast_to(a_low, (batch.matrices, *a_low.shape[1:])))
    given = batch.load(place).take(rest.take), rest.take(batch.load_ridge(place))
    again = refine(xp, *given, Solution._make(map(rest.take, solution)), engine.tolerances, a_low)
    return Refined(
        Solution._make(map(rest.put, found.solution, again.solution)),
        None if a_low is None else rest.put(found.x_low, again.x_low),
    )


def _by_kernel(
    engine: Engine, batch: Batch, solution: Solution, a_low: Array | None
) -> tuple[Refined, Array] | None:
    """The refined answers, and for each of B matrices whether a problem was left.

    It is None if the kernel does not apply.
    """
    xp, kernels = engine.place.xp, engine.kernels
    if (
        kernels is None
        or batch.m < batch.n
        or (kernels.place.is_cuda and batch.m > plans.TEAM_ROWS)
    ):
        return None
    if not plans.has_room(kernels, "refine", batch, 1, has_a_low=a_low is not None):
        return None
    if not (found := solving.refine(kernels, batch, engine.tolerances, a_low)):
        return None
    done = (found["status"].reshape(solution.status.shape) == OK) & (solution.status == OK)
    x, x_low = (found[name].reshape(solution.x.shape) for name in ("x", "x_low"))
    # What is exactly zero stays so.
    rss = xp.where(done & (solution.rss != 0), found["rss"].reshape(done.shape), solution.rss)
    better = solution._replace(x=xp.where(done[:, :, None], x, solution.x), rss=rss)
    low = None if a_low is None else keep(xp, done[:, :, None], x_low)
    return Refined(better, low), xp.any(~done & (solution.status < NONFINITE), axis=1)
