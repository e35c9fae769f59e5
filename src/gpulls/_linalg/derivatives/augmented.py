"""Least squares with a second right-hand side, which is what its derivatives are made of.

With N = AᴴW·A + λ·I, it finds x = N⁺·(AᴴW·b + c) and r = b − A·x: Björck's augmented system
(1967). N itself is never formed. The rank is decided as in `lstsq`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.precision import Precision
from gpulls._core.rank import tolerances
from gpulls._core.records.outputs import Record, fields_of
from gpulls._core.shapes import common_shape
from gpulls._dispatch.attempts import attempting, folds_once, try_one_fold
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import substitute
from gpulls._dispatch.runner import Box, Compute, run
from gpulls._dispatch.systems.routes import factor_then_solve, reduced, solved
from gpulls._intake.problems import batch_from_arguments
from gpulls._linalg.inverse import batch_of, least_norm
from gpulls._portable.elementary import (
    Subset,
    adjoint,
    conj,
    identities,
    keep,
    nonzero_or_one,
)
from gpulls._portable.scaling import shift
from gpulls._portable.solvers.system import penalty_rows

_MOST_SHARING = 8  # problems with one matrix, for the kernel to factor it again for each


class Augmented(NamedTuple):
    """All are 0 for a problem that has no rows, or that overflows."""

    x: Array
    r: Array
    null: Array  # the part of c in the null space of N
    deficient: Array  # 0 where N is known to have full rank

    @classmethod
    def fields(cls, precision: Precision, m: int, n: int) -> "Augmented":
        return cls._make(fields_of("x(n), r(m), null(n), deficient():int8", precision, m=m, n=n))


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
    """Solves for finite arrays of one precision, with the same batch axes first. None stands for
    zeros.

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
        batch, outputs = batch_from_arguments(
            a, rhs, weights, ridge, axis=-1, fields=Augmented.fields
        )
        second = xp.broadcast_to(zero, (*zero.shape[:-1], n)) if c is None else outputs.in_order(c)
    batch = batch._replace(factors=(second,))

    def prepare(engine: Engine, part: Batch) -> Compute:
        return _solver_for(engine, part, b is not None, c is not None)

    def careful(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        return factor_then_solve(engine, batch, box, prepare, engine.portable().chunk_bytes)

    steps = attempting(_suits_kernel, _by_kernel, careful)
    limits = tolerances(m, n, epsilon, batch.precision.epsilon, rcond, "auto")
    found: Augmented = run(batch, outputs, device, limits, steps, None)
    return found


def _suits_kernel(engine: Engine, batch: Batch) -> bool:
    return batch.k <= _MOST_SHARING and folds_once(engine, "augmented", batch.apart())


def _by_kernel(engine: Engine, batch: Batch, out: Record) -> Array:
    """An `Attempt`. The batch's one factor is c."""
    out.null[...], out.deficient[...] = 0, 0
    arrays = {"c": batch.factors[0], "x": out.x, "r": out.r}
    return try_one_fold(engine, "augmented", batch.apart(), arrays)


def _is_zero(c: Array) -> bool:
    """Under a compiler, a derivative cannot leave out the terms that full rank makes zero."""
    xp = namespace(c)
    if not math.prod(c.shape):
        return False
    return not (xp.any(c[(*(0,) * (c.ndim - 1), ...)] != 0) or xp.any(c != 0))


def _as_shared(weights: Array, a: Array) -> Array:
    """The weights with length 1 on each axis along which neither they nor `a` change."""
    xp = namespace(weights)
    for axis in range(a.ndim - 2):
        if a.shape[axis] == 1 < weights.shape[axis]:
            first, second = (
                weights[(slice(None),) * axis + (slice(i, i + 1), ...)] for i in (0, 1)
            )
            if xp.all(second == first) and xp.all(weights == first):
                weights = first
    return weights


# From b and c, of which one may be None, to x, r, and the null part of c if it has one. Here the K
# vectors of a matrix are rows, (B, K, ·), so a matrix is applied as its transpose from the right.
_Completion: TypeAlias = Callable[[Array | None, Array | None], tuple[Array, Array, Array | None]]


def _solver_for(engine: Engine, shared: Batch, has_b: bool, has_c: bool) -> Compute:
    place, xp, n = engine.place, engine.place.xp, shared.n
    first = shared.first_problems()._replace(factors=())
    (a, weights), ridge = first.load(place)[::2], first.load_ridge(place)
    finish, rank = None, xp.zeros(a.shape[0], dtype=xp.int32, device=place.device)
    if shared.m >= n > 0 and has_c:
        finish, rank = _tall(engine, a, weights, ridge)
    elif n > shared.m > 0:
        finish, rank = _wide(engine, a, weights, ridge)

    def solve(engine: Engine, part: Batch, _: Box) -> Augmented:
        b, c = (x.load_b(place).mT for x in (part, part._replace(b=part.factors[0])))
        zeros, deficient = xp.zeros_like(c), (rank < n)[:, None]
        x, r, null = zeros, None, c if part.m == 0 else None
        if finish:
            x, r, null = finish(b if has_b else None, c if has_c else None)
        if has_b and part.m >= n > 0:
            own = solved(engine, part._replace(factors=()))
            found, deficient = xp.reshape(own.x, c.shape), xp.reshape(own.rank, c.shape[:2]) < n
            x, r = x + found, _total(b - found @ a.mT, r)
        return Augmented(
            _finite(xp, x),
            b if r is None else _finite(xp, r),
            zeros if null is None else _finite(xp, null),
            xp.broadcast_to(xp.astype(deficient, xp.int8), c.shape[:2]),
        )

    return solve


def _total(x: Array | None, y: Array | None) -> Array:
    return y if x is None else x if y is None else x + y


def _finite(xp: Namespace, x: Array) -> Array:
    return x if xp is np and np.isfinite(x.sum()) else keep(xp, xp.isfinite(x), x)


def _tall(
    engine: Engine, a: Array, weights: Array | None, ridge: Array | None
) -> tuple[_Completion, Array]:
    """Solves for c alone. N = RᴴR, so N⁺ = G·Gᴴ for G = R⁺."""
    xp, (_, m, n) = engine.place.xp, a.shape
    batch = batch_of(a, a[:, :, :1], weights)
    reducer = engine.for_triangles(batch, n)[0]
    t = reduced(reducer, batch)
    t = t if ridge is None else reducer.merge(penalty_rows(xp, t, ridge), t)
    rank, identity = reducer.solve(t, None, m).rank[:, 0], identities(xp, n, like=a)
    r = shift(xp, t.r, t.r_exponent[:, None, :]) if xp.any(t.r_exponent != 0) else t.r
    deficient = Subset(xp, rank < n)
    g = substitute(engine, deficient.put(r, deficient.take(identity)) if deficient else r, identity)
    if deficient:
        g = deficient.put(g, least_norm(engine, *map(deficient.take, (r, identity))).x.mT)

    def finish(_: Array | None, c: Array) -> tuple[Array, Array, Array | None]:
        half = c @ conj(xp, g)
        null = keep(xp, (rank < n)[:, None, None], c - half @ conj(xp, r)) if deficient else None
        x = half @ g.mT
        return x, -x @ a.mT, null

    return finish, rank


def _wide(
    engine: Engine, a: Array, weights: Array | None, ridge: Array | None
) -> tuple[_Completion, Array]:
    """By G = N⁺·AᴴW, which is n by m. Under a small ridge r is small, and N⁺·c large outside the
    row space, so b − A·x would cancel. A·N⁺ = W⁻¹·Gᴴ gives r directly."""
    xp, (count, m, n), by_a = engine.place.xp, a.shape, a.mT
    inverse = solved(engine, batch_of(a, identities(xp, m, like=a), weights, ridge))
    by_g, rank = xp.reshape(inverse.x, (count, m, n)), xp.min(inverse.rank, axis=1)
    lam = None if ridge is None else keep(xp, rank == n, ridge)[:, None, None]

    def fitted(v: Array) -> Array:
        """A·N⁺·v, but 0 in a row of weight 0."""
        image = v @ adjoint(xp, by_g)
        return image if weights is None else image / nonzero_or_one(xp, weights)[:, None, :]

    def finish(b: Array | None, c: Array | None) -> tuple[Array, Array, Array | None]:
        x = r = null = None
        if b is not None:
            r = b - (x := b @ by_g) @ by_a
            r = r - (r @ by_g) @ by_a  # a step of refinement
            r = r if lam is None else r + lam * fitted(x)
        if c is not None:
            image, null = fitted(c), c - (c @ by_a) @ by_g
            r = _total(r, -image)
            if lam is not None:
                outside, null = null * keep(xp, lam > 0, 1 / lam), keep(xp, lam == 0, null)
                x, image = _total(x, outside), image - outside @ by_a
            x = _total(x, image @ by_g)
        if weights is not None:
            r = xp.where(weights[:, None, :] > 0, r, _total(b, -(x @ by_a)))
        return x, r, null

    return finish, rank
