"""Least squares with a second right-hand side, which is what its derivatives are made of.

With N = AᴴW·A + λ·I, it finds x = N⁺·(AᴴW·b + c) and r = b − A·x: Björck's augmented system
(1967). N itself is never formed. The rank is decided as in `lstsq`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from gpulls._core.arrays import Array, device_of, namespace
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.precision import Precision, precision_of
from gpulls._core.rank import tolerances
from gpulls._core.records.outputs import STATUS, Field, Record
from gpulls._core.shapes import common_shape
from gpulls._dispatch.attempts import attempted, folds_once, try_kernel
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Compute, run
from gpulls._dispatch.systems.routes import factor_then_solve, reduced, solved
from gpulls._intake.problems import take_in
from gpulls._linalg.inverse import least_norm
from gpulls._portable.elementary import (
    adjoint,
    diagonal_matrix,
    identities,
    keep,
    multiply,
    nonzero_or_one,
)
from gpulls._portable.scaling import shift

_MOST_SHARING = 8  # problems with one matrix, for the kernel to factor it again for each


class Augmented(NamedTuple):
    """All are 0 for a problem that has no rows, or that overflows."""

    x: Array
    r: Array
    null: Array  # the part of c in the null space of N
    deficient: Array  # 0 where N is known to have full rank

    @classmethod
    def fields(cls, precision: Precision, m: int, n: int) -> "Augmented":
        return cls(Field((n,), precision), Field((m,), precision), Field((n,), precision), STATUS)


def solve_augmented(
    a: Array,
    b: Array | None,
    c: Array | None,
    weights: Array | None,
    ridge: Array | None,
    *,
    epsilon: float,
    rcond: float | None,
    device: str | None,
) -> Augmented:
    """For finite arrays of one precision, with the same batch axes first. None stands for zeros.

    `epsilon` is that of the numbers that `a` came from.
    """
    xp, (m, n), axes = namespace(a), a.shape[-2:], a.ndim - 2
    grid = common_shape(*(x.shape[:axes] for x in (a, b, c, weights, ridge) if x is not None))
    with (home := home_of({"a": a})).activate():
        zero = xp.zeros((1,) * (axes + 1), dtype=a.dtype, device=home.device)
        if b is None and c is not None and _is_zero(c):
            x, r, null = (xp.broadcast_to(zero, (*grid, length)) for length in (n, m, n))
            return Augmented(x, r, null, xp.ones(grid, dtype=xp.int8, device=home.device))
        rhs = xp.broadcast_to(zero if b is None else b, (*grid, m))
        weights = None if weights is None else _as_shared(weights, a)
        batch, outputs = take_in(a, rhs, weights, ridge, axis=-1, fields=Augmented.fields)
        second = xp.broadcast_to(zero, (*zero.shape[:-1], n)) if c is None else outputs.in_order(c)
    batch = batch._replace(factors=(second,))

    def prepare(engine: Engine, part: Batch) -> Compute:
        return _solver_for(engine, part, has_b=b is not None)

    def careful(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        return factor_then_solve(engine, batch, box, prepare, engine.portable().chunk_bytes)

    def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        if batch.k <= _MOST_SHARING and folds_once(engine, "augmented", batch.apart()):
            return attempted(engine, batch, box, _by_kernel, careful)
        return careful(engine, batch, box)

    limits = tolerances(m, n, epsilon, batch.precision.epsilon, rcond, "auto")
    found: Augmented = run(batch, outputs, device, limits, steps, None)
    return found


def _by_kernel(engine: Engine, batch: Batch, out: Record) -> Array:
    """An `Attempt`. The batch's one factor is c."""
    out.null[...], out.deficient[...] = 0, 0
    arrays = {"c": batch.factors[0], "x": out.x, "r": out.r}
    return try_kernel(engine, "augmented", batch.apart(), arrays)


def _is_zero(c: Array) -> bool:
    """Under a compiler, a derivative cannot leave out the terms that full rank makes zero."""
    xp = namespace(c)
    if not math.prod(c.shape):
        return False
    return not (xp.any(c[(0,) * (c.ndim - 1)] != 0) or xp.any(c != 0))


def _as_shared(weights: Array, a: Array) -> Array:
    """With length 1 on each axis along which neither they nor `a` change."""
    xp = namespace(weights)
    for axis in range(a.ndim - 2):
        if a.shape[axis] == 1 < weights.shape[axis]:
            first, second = (
                weights[(slice(None),) * axis + (slice(i, i + 1), ...)] for i in (0, 1)
            )
            if xp.all(second == first) and xp.all(weights == first):
                weights = first
    return weights


# From b and c, (B, m, K) and (B, n, K), and the x for b alone: to x, r and the null part of c.
_Finish: TypeAlias = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def _solver_for(engine: Engine, shared: Batch, has_b: bool) -> Compute:
    place, xp, n = engine.place, engine.place.xp, shared.n
    first = shared.first_problems()._replace(factors=())
    a, weights = first.load(place)[::2]
    ridge = first.load_ridge(place)
    finish, rank = (_tall if shared.m >= n else _wide)(engine, a, weights, ridge)
    deficient = xp.astype(rank < n, xp.int8)[:, None]

    def solve(engine: Engine, part: Batch, _: Box) -> Augmented:
        b, c = part.load_b(place), part._replace(b=part.factors[0]).load_b(place)
        x = xp.zeros_like(c)
        if has_b:
            x = xp.reshape(solved(engine, part._replace(factors=())).x, c.mT.shape).mT
        x, r, null = (keep(xp, xp.isfinite(found), found).mT for found in finish(b, c, x))
        return Augmented(x, r, null, xp.broadcast_to(deficient, c.shape[::2]))

    return solve


def _batch_of(a: Array, b: Array, weights: Array | None, ridge: Array | None) -> Batch:
    """Of matrices (B, m, n) with K right-hand sides (B, K, m)."""
    weights, ridge = (None if x is None else x[:, None, ...] for x in (weights, ridge))
    precision, grid = precision_of(a), tuple(b.shape[:2])
    return Batch(a[:, None, :, :], b, weights, ridge, (), False, precision, grid, 1)


def _tall(
    engine: Engine, a: Array, weights: Array | None, ridge: Array | None
) -> tuple[_Finish, Array]:
    """N = RᴴR, so N⁺ = G·Gᴴ for G = R⁺. The ridge is n more rows."""
    xp, (count, _, n), rows = engine.place.xp, a.shape, a
    if not n:
        return lambda b, c, x: (x, b, c), xp.zeros(count, dtype=xp.int32, device=device_of(a))
    if ridge is not None:
        root = xp.broadcast_to(xp.sqrt(ridge)[:, None], (count, n))
        rows = xp.concat([a, diagonal_matrix(xp, root, like=a)], axis=1)
        weights = None if weights is None else xp.concat([weights, xp.ones_like(root)], axis=1)
    t = reduced(engine, _batch_of(rows, rows[:, :, :1].mT, weights, None))
    r = shift(xp, t.r, t.r_exponent[:, None, :])
    inverse = least_norm(engine, r, identities(xp, n, like=r))
    g, rank = inverse.x.mT, xp.min(inverse.rank, axis=1)
    is_deficient = rank < n

    def finish(b: Array, c: Array, x: Array) -> tuple[Array, Array, Array]:
        half, null = multiply(xp, adjoint(xp, g), c), xp.zeros_like(c)
        if xp.any(is_deficient):
            null = keep(xp, is_deficient[:, None, None], c - multiply(xp, adjoint(xp, r), half))
        x = x + multiply(xp, g, half)
        return x, b - multiply(xp, a, x), null

    return finish, rank


def _wide(
    engine: Engine, a: Array, weights: Array | None, ridge: Array | None
) -> tuple[_Finish, Array]:
    """By G = N⁺·AᴴW, which is n by m. Under a small ridge r is small, and N⁺·c large outside the
    row space, so b − A·x would cancel. A·N⁺ = W⁻¹·Gᴴ gives r directly."""
    xp, (count, m, n) = engine.place.xp, a.shape
    if not m:
        return lambda b, c, x: (x, b, c), xp.zeros(count, dtype=xp.int32, device=device_of(a))
    inverse = solved(engine, _batch_of(a, identities(xp, m, like=a), weights, ridge))
    g, rank = (xp.reshape(inverse.x, (count, m, n)).mT, xp.min(inverse.rank, axis=1))
    lam = None if ridge is None else keep(xp, rank == n, ridge)[:, None, None]
    present = None if weights is None else weights[:, :, None] > 0

    def fitted(v: Array) -> Array:
        """A·N⁺·v, but 0 in a row of weight 0."""
        image = multiply(xp, adjoint(xp, g), v)
        return image if weights is None else image / nonzero_or_one(xp, weights)[:, :, None]

    def finish(b: Array, c: Array, x: Array) -> tuple[Array, Array, Array]:
        r = b - multiply(xp, a, x)
        r = r - multiply(xp, a, multiply(xp, g, r))  # a step of refinement
        image, null = fitted(c), c - multiply(xp, g, multiply(xp, a, c))
        more = xp.zeros_like(c)
        if lam is not None:
            r = r + lam * fitted(x)
            more, null = keep(xp, lam > 0, null / lam), keep(xp, lam == 0, null)
        x = x + more + multiply(xp, g, image - multiply(xp, a, more))
        r = r - image
        return x, r if present is None else xp.where(present, r, b - multiply(xp, a, x)), null

    return finish, rank
