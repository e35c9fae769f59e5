"""Runs the kernel of AR(1) noise."""

from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Field, allocate
from gpulls._dispatch import plans
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.shared import in_strips
from gpulls._kernels.calls import Call
from gpulls._kernels.jobs import Sharing


class Digests(NamedTuple):
    design: Array  # (K, columns, n + 1)
    target: Array  # (K, n + 1)
    rho: Array
    status: Array  # not OK for a series that the kernel leaves


def takes(engine: Engine, m: int, columns: int) -> bool:
    if engine.kernels is None or not 2 * columns < m <= plans.WHOLE_ROWS * 8:
        return False
    return engine.kernels.has_room("autoregress", DOUBLE, m=m, n=columns, g=columns)


def digests(
    engine: Engine, q: Array, s: Array, root: Array | None, y: Array, **settings: float
) -> Digests:
    """For series y, (K, m), and weighted columns s·qᵀ. The `root` of the weights is (1, m)."""
    assert engine.kernels is not None
    xp, n = engine.place.xp, q.shape[1]
    lagged, ends = q[1:].mT @ q[:-1], q[:: len(q) - 1]
    shared = {"near": lagged + lagged.mT, "ends": ends.mT @ ends, "s": s}
    arrays = {name: xp.ascontiguousarray(x)[None] for name, x in shared.items()}
    arrays |= {"q": in_strips(xp, q[None]), "b": y}
    arrays |= {} if root is None else {"root_weights": xp.ascontiguousarray(root)}
    cores = (len(s), n + 1), (n + 1,), ()
    fields = Digests._make([*(Field(core, DOUBLE) for core in cores), Field((), "int8")])
    out: Digests = allocate(engine.place, (len(y),), fields)
    engine.kernels.run(Call("autoregress", DOUBLE, arrays | out._asdict(), settings, Sharing(1)))
    return out
