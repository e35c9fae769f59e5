"""Householder QR with column pivoting (Golub and Van Loan, 5.4.2). Columns stay where they are."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.dense.factors import ImplicitQ
from gpulls._portable.dense.householder import (
    Reflector,
    apply,
    pack,
    reflector,
    with_positive_diagonal,
)
from gpulls._portable.elementary import arange, arrange, keep, nonzero_or_one, norm, zeros
from gpulls._portable.scaling import exponent_of, shift


class Pivoted(NamedTuple):
    """Qᴴ·matrix = u, and the columns `order` of u form an upper triangle. p is min(m, n)."""

    reflectors: list[Reflector]
    u: Array  # (B, p, n)
    order: Array  # (B, p)
    pivot: Array  # (B, p): the diagonal of that triangle

    def qh_times(self, xp: Namespace, b: Array) -> Array:
        q = ImplicitQ(*pack(xp, self.reflectors), xp.ones_like(self.pivot))
        return apply(xp, q, b, transposed=True)


def pivoted_qr(
    xp: Namespace, matrix: Array, exponent: Array | None = None, noise: Array | None = None
) -> Pivoted:
    """Pivots on the largest column, as it would be if multiplied by 2^exponent.

    With `noise`, the uncertainty of each column, what is left of a column is set to zero once
    noise can account for it. Else the noise of a large column would be chosen before the substance
    of a small one (Hough and Vavasis, 1997).
    """
    batch, m, n = matrix.shape
    rest, columns = arrange(xp, matrix), arange(xp, n, like=matrix)
    free = xp.broadcast_to(columns >= 0, (batch, n))
    # combination[i, j]: how much of pivot column i was taken from column j, times i's noise.
    combination = zeros(xp, (batch, 0, n), matrix)
    reflectors, rows, order = [], [], []
    for _ in range(min(m, n)):
        norms = norm(xp, rest, axis=1)  # recomputed: downdating cancels just where it matters
        if noise is not None:
            stays = _above_noise(xp, norms, noise, combination)
            rest, norms = keep(xp, stays[:, None, :], rest), keep(xp, stays, norms)
        if exponent is not None:  # exactly, in units of the largest
            largest = xp.max(exponent + exponent_of(xp, norms), axis=1, keepdims=True)
            norms = shift(xp, norms, exponent - largest)
        chosen = xp.argmax(xp.where(free, norms, -1.0), axis=1)
        at, is_chosen = chosen[:, None, None], columns == chosen[:, None]
        reflectors.append(h := reflector(xp, xp.take_along_axis(rest, at, axis=2)))
        rest = h.apply(xp, rest)
        free = free & ~is_chosen
        rows.append(row := xp.where(is_chosen[:, None, :], h.diagonal, rest[:, :1, :]))
        if noise is not None:
            ratio = row / nonzero_or_one(xp, h.diagonal)
            combination = combination - xp.take_along_axis(combination, at, axis=2) * ratio
            own = xp.take_along_axis(noise[:, None, :], at, axis=2) * ratio
            combination = xp.concat([combination, own], axis=1)
        order.append(chosen)
        rest = keep(xp, free[:, None, :], rest[:, 1:, :])
    pivot = xp.concat([h.diagonal[:, :, 0] for h in reflectors], axis=1)
    return Pivoted(reflectors, xp.concat(rows, axis=1), xp.stack(order, axis=1), pivot)


def factor(xp: Namespace, matrix: Array, exponent: Array) -> tuple[ImplicitQ, Array, Array]:
    """Q, R and the order of all the columns, with matrix[:, order] = Q·R."""
    pivoted, n = pivoted_qr(xp, matrix, exponent), matrix.shape[2]
    order = pivoted.order
    if order.shape[1] < n:
        taken = xp.any(order[:, :, None] == arange(xp, n, like=order), axis=1)
        place = xp.astype(taken, order.dtype) * n + arange(xp, n, like=order)
        order = xp.concat([order, xp.argsort(place, axis=1)[:, : n - order.shape[1]]], axis=1)
    signs, r = with_positive_diagonal(xp, xp.take_along_axis(pivoted.u, order[:, None, :], axis=2))
    return ImplicitQ(*pack(xp, pivoted.reflectors), signs), r, order


def _above_noise(xp: Namespace, norms: Array, noise: Array, combination: Array) -> Array:
    """Which columns have more left than their own noise and that of the pivots can account for."""
    clarity = norms / nonzero_or_one(xp, noise)
    best = xp.max(clarity, axis=1, keepdims=True)
    inherited = norm(xp, combination, axis=1) / nonzero_or_one(xp, noise)
    # Pivots as bad as Kahan's could account for anything, so theirs counts only across a wide gap.
    gap = math.sqrt(xp.finfo(norms.dtype).eps)
    # The clearest column always stays: the rank has been decided already.
    return (clarity > 1 + xp.minimum(inherited, best * gap)) | (clarity == best)
