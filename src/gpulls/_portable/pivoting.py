"""Householder QR with column pivoting (Golub and Van Loan, 5.4.2). Columns stay where they are."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.elementary import (
    arange,
    arrange,
    identities,
    keep,
    nonzero_or_one,
    norm,
    zeros,
)
from gpulls._portable.householder import reflector


class Pivoted(NamedTuple):
    """qh·matrix = u, and the columns `order` of u form an upper triangle."""

    qh: Array  # (B, p, p)
    u: Array  # (B, p, n)
    order: Array  # (B, p)
    pivot: Array  # (B, p): the diagonal of that triangle


def pivoted_qr(
    xp: Namespace, matrix: Array, exponent: Array | None = None, noise: Array | None = None
) -> Pivoted:
    """For p ≤ n. Pivots on the largest column, as it would be if multiplied by 2^exponent.

    With `noise`, the uncertainty of each column, what is left of a column is set to zero once
    noise can account for it. Else the noise of a large column would be chosen before the substance
    of a small one (Hough and Vavasis, 1997).
    """
    batch, p, n = matrix.shape
    rest = arrange(xp, xp.concat([matrix, identities(xp, p, like=matrix)], axis=2))
    columns = arange(xp, n, like=matrix)
    free = xp.broadcast_to(columns >= 0, (batch, n))
    # combination[i, j]: how much of pivot column i was taken from column j, times i's noise.
    combination = zeros(xp, (batch, 0, n), matrix)
    rows, order, pivots = [], [], []
    for _ in range(p):
        left, right = rest[:, :, :n], rest[:, :, n:]
        norms = norm(xp, left, axis=1)  # recomputed: downdating cancels just where it matters
        if noise is not None:
            stays = _above_noise(xp, norms, noise, combination)
            left, norms = keep(xp, stays[:, None, :], left), keep(xp, stays, norms)
        size = xp.where(norms > 0, xp.log2(norms) + (0.0 if exponent is None else exponent), -1e6)
        chosen = xp.argmax(xp.where(free, size, -math.inf), axis=1)
        at, is_chosen = chosen[:, None, None], columns == chosen[:, None]
        h = reflector(xp, xp.take_along_axis(left, at, axis=2))
        left, right = h.apply(xp, left), h.apply(xp, right)
        free = free & ~is_chosen
        row = xp.where(is_chosen[:, None, :], h.diagonal, left[:, :1, :])
        if noise is not None:
            ratio = row / nonzero_or_one(xp, h.diagonal)
            combination = combination - xp.take_along_axis(combination, at, axis=2) * ratio
            own = xp.take_along_axis(noise[:, None, :], at, axis=2) * ratio
            combination = xp.concat([combination, own], axis=1)
        rows.append(xp.concat([row, right[:, :1, :]], axis=2))
        order.append(chosen)
        pivots.append(h.diagonal[:, 0, 0])
        rest = xp.concat([keep(xp, free[:, None, :], left[:, 1:, :]), right[:, 1:, :]], axis=2)
    done = xp.concat(rows, axis=1)
    return Pivoted(
        done[:, :, n:], done[:, :, :n], xp.stack(order, axis=1), xp.stack(pivots, axis=1)
    )


def _above_noise(xp: Namespace, norms: Array, noise: Array, combination: Array) -> Array:
    """Which columns have more left than their own noise and that of the pivots can account for."""
    clarity = norms / nonzero_or_one(xp, noise)
    best = xp.max(clarity, axis=1, keepdims=True)
    inherited = norm(xp, combination, axis=1) / nonzero_or_one(xp, noise)
    # Pivots as bad as Kahan's could account for anything, so theirs counts only across a wide gap.
    gap = math.sqrt(xp.finfo(norms.dtype).eps)
    # The clearest column always stays: the rank has been decided already.
    return (clarity > 1 + xp.minimum(inherited, best * gap)) | (clarity == best)
