"""Ranks, pseudo-inverses and least-norm answers of a chunk, all by the decision of `lstsq`."""

from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NONFINITE, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import reduced_qr
from gpulls._dispatch.systems.routes import solved
from gpulls._portable.elementary import count, identities
from gpulls._portable.loading import flag


def batch_of(a: Array, b: Array, weights: Array | None = None, ridge: Array | None = None) -> Batch:
    """The batch of a, (B, m, n), and b, (B, m, K), with weights and a ridge for each matrix."""
    weights, ridge = (None if x is None else x[:, None, ...] for x in (weights, ridge))
    grid = (a.shape[0], b.shape[2])
    return Batch(a[:, None, :, :], b.mT, weights, ridge, (), False, precision_of(a), grid, 1)


def least_norm(engine: Engine, a: Array, b: Array) -> Solution:
    """`lstsq` of a, (B, m, n), and b, (B, m, K), with the engine's tolerances."""
    return solved(engine, batch_of(a, b))


def rank_of(engine: Engine, a: Array) -> Array:
    """−1 for bad data."""
    xp = engine.place.xp
    if 0 in a.shape:
        return count(xp, xp.reshape(a, (a.shape[0], 0)) != 0)
    # A column of the matrix has an answer of norm 1 at most, which cannot overflow.
    return least_norm(engine, a, a[:, :, :1]).rank[:, 0]


def status_with_rank(engine: Engine, status: Array, rank: Array, full: int) -> tuple[Array, Array]:
    """The status and the rank of a factorization, each in the light of the other."""
    xp, failed = engine.place.xp, status >= NONFINITE
    status = xp.where(failed, status, flag(xp, rank < full, RANK_DEFICIENT))
    return status, xp.where(failed, -1, rank)


class Inverse(NamedTuple):
    """A = q·r and A⁺ = x·qᴴ. Unless A is tall, q is None, and stands for the identity."""

    q: Array | None
    r: Array
    x: Array
    rank: Array  # −1 for bad data, or where x overflows


def invert(engine: Engine, a: Array) -> Inverse:
    """Inverts matrices that are not empty."""
    xp = engine.place.xp
    q, r = reduced_qr(engine, a) if a.shape[1] > a.shape[2] else (None, a)
    found = least_norm(engine, r, identities(xp, r.shape[1], like=r))
    return Inverse(q, r, found.x.mT, xp.min(found.rank, axis=1))


def as_tall(engine: Engine, batch: Batch) -> tuple[Batch, dict[str, float]]:
    """The batch with a wide `a` transposed, and the settings by which a kernel then certifies its
    rank.

    Scaling the columns to unit norm divides no singular value by more than the norm of `a`.
    """
    if batch.m >= batch.n:
        return batch, {}
    rcond = max(engine.tolerances.rcond, engine.tolerances.rank_tolerance)
    return batch._replace(a=batch.a.mT), {"rcond": rcond, "rank_tolerance": 0.0}
