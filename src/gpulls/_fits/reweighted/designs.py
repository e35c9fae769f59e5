"""The designs of a chunk of reweighted fits: centred first, and inverted for the errors last."""

from dataclasses import replace
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.precision import DOUBLE
from gpulls._core.triangle import Triangle
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.centring import Centring, centring_of, may_be_far, with_column
from gpulls._fits.regression.roots import roots_of
from gpulls._pipeline.chunk import Chunk
from gpulls._portable.solvers.system import penalty_rows


def centred(chunk: Chunk) -> tuple[Chunk, Triangle, Centring | None]:
    """The chunk with any far column centred, if it has a constant one; and its triangles."""
    engine, xp, epsilon = chunk.engine, chunk.xp, chunk.epsilons[0]
    first = chunk.as_batch().first_problems()
    if not may_be_far(xp, t := reduced(engine, first), epsilon):
        return chunk, t, None
    whole = reduced(engine, first._replace(a=with_column(first.a, 1, False)))
    ridge = first.load_ridge(engine.place)  # which would shrink the coefficient of the constant
    may_move = None if ridge is None else ridge == 0
    if (centring := centring_of(engine, whole, first.n, first.n, epsilon, may_move)) is None:
        return chunk, t, None
    chunk = replace(chunk, a=centring.applied(xp, first.load_a(engine.place)))
    return chunk, reduced(engine, chunk.as_batch().first_problems()), centring


def uncentred(xp: Namespace, x: Array, centring: Centring | None) -> Array:
    """Coefficients, (N or 1, ..., n), for the columns as they were."""
    if centring is None:
        return x
    by_matrix = xp.reshape(x, (centring.value.shape[0], -1, x.shape[-1]))
    return xp.reshape(centring.restored(xp, by_matrix), x.shape)


class InverseRoot(NamedTuple):
    """For each matrix of a chunk, or for all."""

    root: Array  # of the inverse of AᴴW·A, as in `Spread`; with a ridge, of the sandwich
    rank: Array
    used: Array  # degrees of freedom

    @classmethod
    def of(cls, chunk: Chunk, data: Triangle, centring: Centring | None) -> "InverseRoot":
        """`data` has the triangles of the weighted designs."""
        engine, xp, m, n = chunk.engine, chunk.xp, chunk.y.shape[1], data.r.shape[2]
        ridge = chunk.ridge if chunk.ridge is None else chunk.ridge + 0 * data.n_obs
        data = data._replace(c=xp.zeros_like(data.c))
        t = data if ridge is None else engine.merge(penalty_rows(xp, data, ridge), data)
        rank = xp.max(engine.solve(t, None, max(m, n)).rank, axis=1)
        found = roots_of(engine, t, data, rank, None if ridge is None else ridge > 0, False, DOUBLE)
        return cls(uncentred(xp, found.root.mT, centring).mT, rank, found.used)
