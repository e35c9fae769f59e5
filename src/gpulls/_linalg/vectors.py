"""Applies what is known of a batch's matrices to its vectors."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Outputs, Values
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, run
from gpulls._dispatch.systems.routes import factor_then_solve
from gpulls._portable.elementary import nan_unless_finite

# From B vectors' columns, (B, length, K), to those of the answers.
Transform: TypeAlias = Callable[[Array], Array]


def transformed(
    batch: Batch,
    outputs: Outputs,
    device: str | None,
    limits: Tolerances,
    prepare: Callable[[Engine, Batch], Transform],
    all_or_nan: bool = True,
) -> Array:
    return run(batch, outputs, device, limits, transforming(prepare, all_or_nan), None).x


def transforming(prepare: Callable[[Engine, Batch], Transform], all_or_nan: bool = True) -> Compute:
    """`prepare` does the work that depends on a chunk of the matrices alone. With `all_or_nan`, a
    vector or an answer that is not finite makes the whole answer NaN."""

    def solver_for(engine: Engine, shared: Batch) -> Compute:
        xp, transform = engine.place.xp, prepare(engine, shared)

        def solve(engine: Engine, part: Batch, _: Box) -> Values:
            x = transform(b := part.load_b(engine.place))
            return Values(nan_unless_finite(xp, x.mT, b.mT) if all_or_nan else x.mT)

        return solve

    def compute(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        return factor_then_solve(engine, batch, box, solver_for, engine.portable().chunk_bytes)

    return compute
