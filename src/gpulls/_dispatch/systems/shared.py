"""Right-hand sides against a matrix that is factored once."""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks, whole
from gpulls._core.rank import EXACT
from gpulls._core.records.outputs import Solution
from gpulls._core.status import OK
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import takes_factors
from gpulls._kernels.calls import Call, Kernels
from gpulls._kernels.jobs import Sharing
from gpulls._portable.elementary import adjoint, identities, is_complex, sum_squares
from gpulls._portable.scaling import in_range
from gpulls._portable.solvers.factored import Factored

_STRIP = 12  # real columns: kSharedColumns in dense/shared.h


class Factors(NamedTuple):
    """The factors of B matrices, as the kernel `lstsq_factored` reads them."""

    q: Array  # in strips
    lower: Array  # Rᴴ
    root_weights: Array | None
    orthonormal: bool  # as Q is, but for a ridge


def in_strips(xp: Namespace, matrix: Array, unit: int = 1) -> Array:
    """(B, m, n) to (B, strips, m, width), for a width that is a multiple of `unit`."""
    count, m, n = matrix.shape
    strips = -(-n // (_STRIP >> is_complex(xp, matrix)))
    width = -(-n // (strips * unit)) * unit
    if strips * width > n:
        padding = xp.zeros((count, m, strips * width - n), dtype=matrix.dtype)
        matrix = xp.concat([matrix, padding], axis=2)
    return xp.ascontiguousarray(
        xp.permute_dims(matrix.reshape(count, m, strips, width), (0, 2, 1, 3))
    )


def factors_for(kernels: Kernels | None, batch: Batch, factored: Factored) -> Factors | None:
    """The factors as the kernel reads them, or None if it should not take them."""
    if not (kernels and takes_factors(kernels, batch) and (explicit := factored.explicit())):
        return None
    xp, (q, r, root) = (
        kernels.place.xp,
        (None if x is None else kernels.place.put(x) for x in explicit),
    )
    root = None if root is None else xp.ascontiguousarray(root)
    return Factors(
        in_strips(xp, q), xp.ascontiguousarray(adjoint(xp, r)), root, batch.ridge is None
    )


def solve(kernels: Kernels, batch: Batch, factors: Factors, out: Solution) -> None:
    """x = R⁻¹·Qᴴ·(√weight·b), for the batch's `b`. Leaves `out.n_obs` to the caller."""
    shape, arrays = batch.matrix_grid + (1,) * len(batch.rhs_grid), factors._asdict()
    settings, sharing = {"orthonormal": arrays.pop("orthonormal")}, Sharing(len(batch.rhs_grid))
    arrays = {name: x.reshape(shape + x.shape[1:]) for name, x in arrays.items() if x is not None}
    arrays |= out._asdict() | {"b": batch.b}
    kernels.run(Call("lstsq_factored", batch.precision, arrays, settings, sharing))


def reduce_shared(engine: Engine, batch: Batch) -> Triangle:
    """The triangles of matrices that have more right-hand sides than a kernel holds."""
    portable = engine.portable()
    slabs = batch.slabs(portable.chunk_bytes(batch), counted=batch.first_problems())
    return portable.merge_all(_reduce_slab(engine, slab) for slab in slabs)


def _reduce_slab(engine: Engine, slab: Batch) -> Triangle:
    """All its right-hand sides must meet the same Q, which is not unique, so it is made once."""
    place, xp, kernels = engine.place, engine.place.xp, engine.kernels
    factored = Factored(xp, slab.first_problems().load(place), None, "auto", EXACT)
    if factors := factors_for(kernels, slab, factored):  # so that x is Qᴴ·b
        factors = factors._replace(
            lower=xp.ascontiguousarray(identities(xp, slab.n, factors.lower))
        )

    def reduce(piece: Batch) -> Triangle:
        if kernels and factors:
            solve(kernels, piece, factors, out := piece.room(place))
            rss, status = (x.reshape(piece.matrices, -1) for x in (out.rss, out.status))
            c = out.x.reshape(*rss.shape, -1).mT
            # An rss that has underflowed will do for an answer, but not for a triangle.
            is_blank = (rss == 0) & xp.all(c == 0, axis=1)
            if xp.all((status == OK) & (in_range(xp, rss + sum_squares(xp, c, axis=1)) | is_blank)):
                return factored.triangle(c, xp.zeros_like(rss), rss, status)
        return factored.reduce(piece.load_b(place))

    column_bytes = slab.m * slab.matrices * slab.precision.itemsize
    pieces = chunks(slab.rhs_grid, engine.portable().chunk_bytes(slab) // column_bytes)
    found = [reduce(slab.part(whole(slab.matrix_grid) + piece)) for piece in pieces]
    names = "c", "c_exponent", "rss", "status"
    return found[0]._replace(
        **{name: xp.concat([getattr(t, name) for t in found], axis=-1) for name in names}
    )
