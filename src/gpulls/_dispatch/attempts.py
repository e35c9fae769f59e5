"""Fast code takes the plain problems of a batch, and careful code those that it leaves."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np

from gpulls._core.arrays import Array, patch, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, whole
from gpulls._core.rank import for_one_sum
from gpulls._core.records.outputs import Outputs, Record, allocate
from gpulls._core.status import SINGULAR
from gpulls._dispatch import plans, solving
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, Cut, walk
from gpulls._kernels.calls import Call
from gpulls._kernels.declarations import declarations
from gpulls._kernels.jobs import Sharing

# Fills a record of answers for a chunk, and gives the flat NumPy indices of the problems it left.
Attempt: TypeAlias = Callable[[Engine, Batch, Record], Array]

# Problems that share their matrix lose that when they are gathered. So where this share of a chunk
# is left, the careful code takes all of it.
MOST_LEFT = 0.3
_MOST_ROWS_IN_ONE_FOLD = 2048  # past which its rounding would show in the answers


def attempted(
    engine: Engine,
    batch: Batch,
    box: Box,
    attempt: Attempt,
    careful: Compute,
    most: Callable[[], int] | None = None,
    gathers_many: bool = False,
) -> Iterator[int]:
    """`careful` takes any batch whole, and yields counts. `most` gives the size of a chunk.

    With `gathers_many`, it gains nothing from a shared matrix and cuts its own chunks. So it gets
    just the problems that are left, as many at a time as a kernel would.
    """
    fields = box.outputs.fields
    again = functools.partial(answers_of, compute=careful, fields=fields)

    def compute(engine: Engine, part: Batch, box: Box) -> Record | Iterator[int]:
        left = attempt(engine, part, out := box.out or allocate(engine.place, part.grid, fields))
        if left.size == math.prod(part.grid) if gathers_many else leaves_most(part, left):
            return careful(engine, part, box._replace(out=None))
        solve_again(engine, part.apart(), left, again, out, gathers_many)
        return out

    how = in_place(engine, batch, box)
    return walk(how._replace(most=most or how.most), batch, box, compute)


def attempting(
    applies: Callable[[Engine, Batch], bool], attempt: Attempt, careful: Compute
) -> Compute:
    """`attempted` for a batch that the fast code applies to, and else the careful code alone."""

    def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        if applies(engine, batch):
            return attempted(engine, batch, box, attempt, careful)
        return careful(engine, batch, box)

    return steps


def in_place(engine: Engine, batch: Batch, box: Box) -> Cut:
    """The cut for a kernel that goes from the caller's rows to the outputs."""
    size = batch.matrix_bytes // batch.k + sum(field.nbytes for field in box.outputs.fields)
    lend = lender(engine, box)
    return Cut(engine, lambda: engine.chunk_bytes(batch) // size, lend=lend, ahead=True)


def lender(engine: Engine, box: Box) -> Callable[[Index], Record] | None:
    return box.outputs.view if engine.place == box.outputs.home else None


def leaves_most(batch: Batch, left: Array) -> bool:
    share = 1.0 if plans.problems_per_design(batch) == 1 else MOST_LEFT
    return bool(left.size >= share * math.prod(batch.grid))


def answers_of(engine: Engine, batch: Batch, compute: Compute, fields: Record) -> Record:
    """Runs `compute` on a batch of bounded size, and leaves the answers in the engine's place."""
    answers = Outputs(engine.place, batch.grid, fields)
    sum(compute(engine, batch, Box(answers, whole(batch.grid))))
    return answers.arrays


def solve_again(
    engine: Engine,
    batch: Batch,
    left: Array,
    solve: Callable[[Engine, Batch], Record],
    out: Record,
    gathers_many: bool = False,
) -> None:
    """Replace the answers of the matrices at these flat NumPy indices, a chunk at a time."""
    gatherer = engine if gathers_many else engine.portable()
    for matrices, rest in gatherer.gathered(batch, left) if left.size else ():
        where = batch.locate(matrices)
        shape = (len(matrices),) * bool(where) + batch.rhs_grid
        found = tuple(
            x.reshape(shape + own.shape[len(batch.grid) :])
            for x, own in zip(solve(engine, rest), out, strict=True)
        )
        span = batch.run_of(matrices)
        patch(out, (*(span or map(engine.place.put, where)), ...), found)


def left_in(status: Array, first_left: int = SINGULAR, worst: int | None = None) -> Array:
    """The flat NumPy indices of the problems with this status or a later one."""
    if (int(status.max()) if worst is None else worst) < first_left:
        return np.empty(0, np.intp)
    return np.flatnonzero(to_numpy(status >= first_left))


def takes(engine: Engine, kernel: str, batch: Batch, **sizes: int) -> bool:
    """Whether `try_kernel` should take the batch."""
    kernels = engine.kernels
    return bool(kernels and plans.fuses(kernels, kernel, batch, engine.chunk_bytes(batch), **sizes))


def folds_once(engine: Engine, kernel: str, batch: Batch, **sizes: int) -> bool:
    """`takes`, for a kernel that folds all the rows into one triangle, and merges none."""
    return batch.m <= _MOST_ROWS_IN_ONE_FOLD and takes(engine, kernel, batch, **sizes)


def try_one_fold(engine: Engine, kernel: str, batch: Batch, arrays: Mapping[str, Array]) -> Array:
    """`try_kernel` for such a kernel, whose rounding grows with the rows."""
    limits = for_one_sum(engine.tolerances, batch.m, batch.precision.epsilon)
    return try_kernel(engine._replace(tolerances=limits), kernel, batch, arrays)


def call_on_rows(
    engine: Engine, kernel: str, batch: Batch, arrays: Mapping[str, Array], **settings: float
) -> Call | None:
    """The call of a kernel that takes the batch's rows and tolerances, and these other arrays.

    It is None if the weights or the ridge need more precision than the batch has.
    """
    assert engine.kernels is not None
    rows, precision = solving.rows_of(engine.kernels, batch)
    if precision != batch.precision:
        return None
    settings = engine.tolerances._asdict() | {"omit_nan": batch.omit_nan} | settings
    sharing = Sharing(len(batch.rhs_grid), 4 + batch.n, plans.spread(engine.kernels, batch))
    takes_many = "k" in declarations()[kernel].sizes
    return Call(kernel, precision, {**rows, **arrays}, settings, sharing if takes_many else None)


def try_kernel(
    engine: Engine, kernel: str, batch: Batch, arrays: Mapping[str, Array], **settings: float
) -> Array:
    """Makes that call, and gives what an `Attempt` does. The arrays need not have a status."""
    assert engine.kernels is not None
    if (status := arrays.get("status")) is None:
        status = engine.place.xp.empty(batch.grid, dtype=np.int8)
    if not (call := call_on_rows(engine, kernel, batch, {**arrays, "status": status}, **settings)):
        return np.arange(status.size)
    return left_in(status, worst=engine.kernels.run_to_status(call, rescale=False))
