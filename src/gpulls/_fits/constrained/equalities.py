"""Keeps C·x as it is at a feasible start, by making an entry of x basic for each row of C.

As in the simplex method, a basic entry that reaches a bound changes places with one that moves.
"""

from typing import Any

from gpulls._core.arrays import Array, Namespace
from gpulls._dispatch.engine import Engine
from gpulls._fits.constrained.active_set import Feasible, solve_within, unless_cancelled
from gpulls._pipeline.iterate import iterate
from gpulls._portable.elementary import (
    arange,
    identities,
    keep,
    nonzero_or_one,
    norm,
    sum_squares,
)

_MOST_STALLS = 20  # exchanges for each column, with no new low of rss: it may then be in a cycle


def _largest(xp: Namespace, sizes: Array) -> Array:
    """(N, n): true for the first of the largest, unless that is 0."""
    return (arange(xp, sizes.shape[1], like=sizes) == xp.argmax(sizes, axis=1)[:, None]) & (
        sizes > 0
    )


def _eliminated(xp: Namespace, basis: Array, row: Array, entering: Array) -> tuple[Array, Array]:
    """The basis, (N, n, n), of the changes d with row·d = 0; and the change that adds 1 to that."""
    pivot = nonzero_or_one(xp, xp.sum(keep(xp, entering, row), axis=1))
    own = (
        xp.sum(keep(xp, entering[:, None, :], basis), axis=2, keepdims=True) / pivot[:, None, None]
    )
    return unless_cancelled(xp, basis - own * row[:, None, :], xp.abs(basis)), own


def solve_with_equalities(
    engine: Engine, a: Array, b: Array, c: Array, x: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Solves from a start x, (N, n), for a, (N, p, n), b, (N, p), and c, (N, q, n).

    The rows of c are independent or zero. Returns the answer, and whether the method ended by
    itself.
    """
    xp, n = engine.place.xp, x.shape[1]
    basis = identities(xp, n, like=x)
    for i in range(c.shape[1]):
        terms = c[:, i, :, None] * basis
        row = unless_cancelled(xp, xp.sum(terms, axis=1), xp.sum(xp.abs(terms), axis=1))
        basis = _eliminated(xp, basis, row, _largest(xp, xp.abs(row)))[0]
    zero = xp.zeros_like(x[:, 0])

    def exchange(fixed: tuple[Array, ...], state: tuple[Array, ...], _: int) -> tuple[Any, Array]:
        (a, b, lower, upper), (x, basis, bar, margin, stalls) = fixed, state
        x, basis, is_blocked = _until_blocked(engine, a, b, basis, x, lower, upper)
        rss = sum_squares(xp, b - (a @ x[:, :, None])[:, :, 0], axis=1)
        new_low = rss < bar
        margin = xp.where(new_low, margin + xp.finfo(x.dtype).eps, margin)
        bar = xp.where(new_low, rss * (1 - margin), bar)
        stalls = keep(xp, is_blocked & ~new_low, stalls + 1)
        return (x, basis, bar, margin, stalls), ~is_blocked | (stalls >= _MOST_STALLS * n)

    x, *_, stalls = iterate(
        (a, b, lower, upper), (x, basis, zero + 2, zero, zero), exchange, None
    ).state
    return x, stalls < _MOST_STALLS * n


def _until_blocked(
    engine: Engine, a: Array, b: Array, basis: Array, x: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """x, the next basis, and whether that is a new one."""
    xp = engine.place.xp
    terms = xp.sum(xp.abs(basis), axis=1)  # that make up each column of A·Z
    reduced = a @ basis
    reduced = keep(
        xp, (norm(xp, reduced, axis=1) > engine.tolerances.noise * terms)[:, None, :], reduced
    )
    # Each entry is scaled by a power of two, so that it stays at any bound that it is at.
    scale = 2.0 ** xp.ceil(xp.log2(nonzero_or_one(xp, terms)))
    target = b + ((reduced - a) @ x[:, :, None])[:, :, 0]
    scaled = xp.permute_dims(basis * (scale[:, :, None] / scale[:, None, :]), (1, 2, 0))
    box = Feasible((x * scale).mT, (lower * scale).mT, (upper * scale).mT, scaled)
    none = xp.zeros_like(box.start, dtype=xp.bool)
    found = solve_within(engine, reduced / scale[:, None, :], target.mT, none, box)
    leaving = _largest(xp, xp.astype(found.blocked.mT, x.dtype))
    row = xp.sum(keep(xp, leaving[:, :, None], basis), axis=1)
    is_free = (found.passive | ((found.x > box.lower) & (found.x < box.upper))).mT
    basis, own = _eliminated(xp, basis, row, _largest(xp, keep(xp, is_free, xp.abs(row))))
    return found.x.mT / scale, xp.where(leaving[:, None, :], own, basis), xp.any(leaving, axis=1)
