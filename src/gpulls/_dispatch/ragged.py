"""A fit of each group of a table by the kernel alone. The pipeline gathers those that it leaves."""

import math
from collections.abc import Callable, Iterator

from gpulls._core.batch import Batch
from gpulls._core.status import OUT_OF_RANGE
from gpulls._dispatch import stretches
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, walk
from gpulls._intake.grouping.groups import Groups


def by_kernel(model: stretches.StretchModel, fill: Callable[[Engine, Batch, Box], None]) -> Compute:
    """`fill` gets a chunk whose `Box.out` is in the engine's place."""

    def compute(engine: Engine, part: Batch, box: Box) -> Iterator[int]:
        if stretches.takes(engine, part, model, box.outputs):
            with stretches.filling(engine, box.outputs, box.where) as out:
                fill(engine, part, box._replace(out=out))
        else:
            with box.outputs.home.activate():
                box.outputs.view(box.where).status[...] = OUT_OF_RANGE
        yield math.prod(part.grid) * box.outputs.grid[-1]

    return lambda engine, batch, box: walk(stretches.cut(engine, batch, box), batch, box, compute)


def solve_groups(groups: Groups, n: int) -> Compute:
    model = stretches.StretchModel(stretches.GIVEN, n)

    def fill(engine: Engine, part: Batch, box: Box) -> None:
        stretches.fit_groups(engine, part, model, groups, stretches.of_solution(box.out))

    return by_kernel(model, fill)
