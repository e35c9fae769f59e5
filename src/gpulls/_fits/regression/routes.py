"""The regressions of a batch whose rows are taken as they stand: by the kernel, from a shared
factor, or through the dual of a wide design."""

from collections.abc import Iterator

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.chunks import whole
from gpulls._core.records.outputs import Outputs, allocate
from gpulls._dispatch.attempts import in_place
from gpulls._dispatch.cuts import by_groups, by_shared_work
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, Cut, in_chunks, walk
from gpulls._fits.regression import wide
from gpulls._fits.regression.answers import Regression, Setting
from gpulls._fits.regression.fused import Fused, without_y
from gpulls._fits.regression.inference import infer, shares_design
from gpulls._fits.regression.roots import RootOutputs


def inferring(task: Setting, p: int, roots: RootOutputs) -> Compute:
    """The work for a batch in double precision, with p coefficients."""
    fused = Fused(task, p)
    order, is_wide = fused.order, roots.width < p

    def compute(engine: Engine, part: Batch, box: Box) -> Regression:
        found, root = (wide.infer if is_wide else infer)(engine, part, task)
        roots.write(box.where, part, root)
        return found

    def cutter(engine: Engine, batch: Batch, outputs: Outputs) -> Cut:
        m = batch.m

        def entries(_: Engine, k: int) -> int:
            return m * (order + 2) + 10 * order**2 + k * (m + 10 * order + 40)

        if is_wide:
            return by_shared_work(4 * m * p, 2 * (m + p))(engine, batch, outputs)
        if batch.factors or engine.insist or not shares_design(engine.place, batch):
            return by_groups(order, entries)(engine, batch, outputs)
        each = m + 5 * order + 20
        return by_shared_work(entries(engine, 0), each)(engine.portable(), batch, outputs)

    composed = in_chunks(cutter, compute)

    def by_kernel(engine: Engine, part: Batch, box: Box) -> Regression | Iterator[int]:
        out: Regression = box.out or allocate(engine.place, part.grid, box.outputs.fields)
        where, plain = roots.box(box.where), part._replace(precision=task.precision)
        room = roots.outputs.view(where) if box.out else None
        root = room or fused.roots(engine, plain.first_problems())
        if not fused.fill(engine, plain, out, root):
            return composed(engine, part, box._replace(out=None))
        roots.outputs.write(where, root, filled=room)
        return out

    def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        plain = batch._replace(precision=task.precision)
        if (task.precision.double or not batch.factors) and fused.applies(engine, plain):
            return walk(in_place(engine, plain, box), batch, box, by_kernel)
        return composed(engine, batch, box)

    return steps


def inferred(
    engine: Engine, batch: Batch, task: Setting, width: int = 0
) -> tuple[Regression, Array]:
    """What `infer` gives, by the fastest route, for a batch of bounded size."""
    xp, p = engine.place.xp, batch.n + task.intercept - bool(batch.factors)
    outputs = Outputs(engine.place, batch.grid, Regression.fields(task.precision, batch.m, p))
    roots = RootOutputs(batch, outputs, p, width)
    sum(inferring(task, p, roots)(engine, batch, Box(outputs, whole(batch.grid))))
    shape, axes = (batch.matrices, batch.k), len(batch.grid)
    found = Regression._make(xp.reshape(x, (*shape, *x.shape[axes:])) for x in outputs.arrays)
    if task.is_robust and task.is_shared and batch.matrices == 1:
        # A middle belongs to one root, so other chunks must find the very same, by the same route.
        return found, inferred(engine, without_y(batch), task._replace(is_shared=False), width)[1]
    return found, xp.reshape(roots.outputs.arrays.root, (batch.matrices, p, roots.width))
