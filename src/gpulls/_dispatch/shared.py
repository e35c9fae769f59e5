"""Reduces matrices that have more right-hand sides than a kernel holds, to one triangle each."""

from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks, whole
from gpulls._core.rank import EXACT
from gpulls._core.status import OK
from gpulls._core.triangle import Triangle
from gpulls._dispatch import solving
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import takes_factors
from gpulls._portable.elementary import identities
from gpulls._portable.solvers.factored import Factored


def reduce_shared(engine: Engine, batch: Batch) -> Triangle:
    portable = engine.portable()
    slabs = batch.slabs(portable.chunk_bytes(batch), counted=batch.first_problems())
    return portable.merge_all(_reduce_slab(engine, slab) for slab in slabs)


def _reduce_slab(engine: Engine, slab: Batch) -> Triangle:
    """All its right-hand sides must meet the same Q, which is not unique, so it is made once."""
    place, xp, kernels = engine.place, engine.place.xp, engine.kernels
    factored = Factored(xp, slab.first_problems().load(place), None, "auto", EXACT)
    explicit = factored.explicit() if takes_factors(kernels, slab) else None

    def reduce(piece: Batch) -> Triangle:
        if kernels and explicit:
            (q, r, root), out = explicit, piece.room(place)
            solving.factored(kernels, piece, q, identities(xp, piece.n, r), root, out)  # x is Qᴴ·b
            if out.status.max() == OK:
                rss, status = (x.reshape(piece.matrices, -1) for x in (out.rss, out.status))
                c = out.x.reshape(*rss.shape, -1).mT
                return factored.triangle(c, xp.zeros_like(rss), rss, status)
        return factored.reduce(piece.load_b(place))

    column_bytes = slab.m * slab.matrices * slab.precision.itemsize
    pieces = chunks(slab.rhs_grid, engine.portable().chunk_bytes(slab) // column_bytes)
    found = [reduce(slab.part(whole(slab.matrix_grid) + piece)) for piece in pieces]
    names = "c", "c_exponent", "rss", "status"
    return found[0]._replace(
        **{name: xp.concat([getattr(t, name) for t in found], axis=-1) for name in names}
    )
