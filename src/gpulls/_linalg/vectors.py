"""Applies what is known of a batch's matrices to its vectors."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Outputs, Values
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.routes import factor_then_solve
from gpulls._dispatch.runner import Box, Compute, run
from gpulls._portable.elementary import nan_unless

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
    """`prepare` does the work that depends on a chunk of the matrices alone. With `all_or_nan`, a
    vector or an answer that is not finite makes the whole answer NaN."""

    def solver_for(engine: Engine, shared: Batch) -> Compute:
        xp, transform = engine.place.xp, prepare(engine, shared)

        def solve(engine: Engine, part: Batch, _: Box) -> Values:
            x = transform(b := part.load_b(engine.place))
            if not all_or_nan:
                return Values(x.mT)
            finite = xp.all(xp.isfinite(b), axis=1) & xp.all(xp.isfinite(x), axis=1)
            return Values(nan_unless(xp, finite, x.mT))

        return solve

    def compute(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        return factor_then_solve(engine, batch, box, solver_for, engine.portable().chunk_bytes)

    return run(batch, outputs, device, limits, compute, None).x
