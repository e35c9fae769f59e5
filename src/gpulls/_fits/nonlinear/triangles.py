"""Small least-squares systems, reduced by QR to a triangle whose columns have norm 1."""

from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.status import OK
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import reduced
from gpulls._linalg.inverse import batch_of
from gpulls._portable.elementary import Subset, diagonal_matrix, dot, keep, nonzero_or_one, zeros
from gpulls._portable.scaling import shift


class Reduced(NamedTuple):
    """‖a·s − b‖² = ‖r·(norms·s) − c‖² + a constant."""

    r: Array  # (N, n, n); a column of zeros stays so
    norms: Array  # (N, n)
    c: Array  # (N, n)
    is_finite: Array


def reduce(engine: Engine, a: Array, b: Array) -> Reduced:
    """The triangles of a, (N, m, n), and b, (N, m)."""
    xp, (count, m, n) = engine.place.xp, a.shape
    if m < n:
        a = xp.concat([a, zeros(xp, (count, n - m, n), a)], axis=1)
        b = xp.concat([b, zeros(xp, (count, n - m), b)], axis=1)
    batch = batch_of(a, b[:, :, None])
    t = reduced(engine.for_triangles(batch, n)[0], batch)
    norms, c = xp.sqrt(dot(xp, t.r, t.r, axis=-2)), t.c[:, :, 0]
    r = t.r / nonzero_or_one(xp, norms)[:, None, :]
    if xp.any(t.r_exponent != 0) or xp.any(t.c_exponent != 0):
        norms, c = shift(xp, norms, t.r_exponent), shift(xp, c, t.c_exponent)
    return Reduced(r, norms, c, t.status[:, 0] == OK)


def with_diagonal(engine: Engine, r: Array, c: Array, diagonal: Array) -> tuple[Array, Array]:
    """The system [r; diag]·s ≈ [c; 0]."""
    xp = engine.place.xp
    below = diagonal_matrix(xp, xp.broadcast_to(diagonal, c.shape), like=r)
    return xp.concat([r, below], axis=1), xp.concat([c, xp.zeros_like(c)], axis=1)


def holding(engine: Engine, r: Array, c: Array, is_held: Array) -> tuple[Array, Array]:
    """r and c, with a column of the identity for each parameter that is held."""
    xp = engine.place.xp
    if not (some := Subset(xp, xp.any(is_held, axis=1))):
        return r, c
    own = some.take(is_held)
    free = keep(xp, ~own[:, None, :], some.take(r))
    found = reduce(engine, *with_diagonal(engine, free, some.take(c), own))
    return some.put(r, found.r), some.put(c, found.c)
