"""Householder QR (Golub and Van Loan, 5.2), for columns that are scaled to at most about 1."""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, is_cupy_namespace
from gpulls._portable.elementary import (
    arrange,
    conj,
    identities,
    keep,
    norm,
    split_rows,
    suits_cusolver,
    zeros,
)

# Past this many entries, or up to this many matrices, LAPACK's loop beats our array operations.
_LAPACK_ENTRIES, _LAPACK_MATRICES = 80, 16


class Reflector(NamedTuple):
    """H = I − gain·v·vᴴ, which takes its column to `diagonal`·e₀."""

    v: Array  # (B, rows, 1)
    gain: Array  # (B, 1, 1)
    diagonal: Array  # (B, 1, 1)

    def apply(self, xp: Namespace, matrix: Array) -> Array:
        dots = xp.sum(conj(xp, self.v) * matrix, axis=1, keepdims=True)
        return matrix - self.v * (self.gain * dots)


def _phase(xp: Namespace, x: Array) -> Array:
    """x / |x|, and 1 for an x too small to divide by."""
    x = xp.where(xp.abs(x) > xp.finfo(x.dtype).smallest_normal, x, xp.ones_like(x))
    return x / xp.abs(x)


def reflector(xp: Namespace, column: Array) -> Reflector:
    head, length = column[:, :1, :], norm(xp, column, axis=1)[:, None, :]
    # A column whose squares underflow is far below rounding, and would give no true reflection.
    limits = xp.finfo(column.dtype)
    usable = length > math.sqrt(limits.smallest_normal / limits.eps)
    # The sign of the head, so that adding to it does not cancel.
    step = keep(xp, usable, _phase(xp, head) * length)
    gain = keep(xp, usable, 1 / (length * (length + xp.abs(head))))
    return Reflector(xp.concat([head + step, column[:, 1:, :]], axis=1), gain, -step)


def _reflect_all(xp: Namespace, matrix: Array) -> tuple[list[Reflector], Array]:
    batch, m, n = matrix.shape
    rest, reflectors, rows = arrange(xp, matrix), [], []
    for j in range(min(m, n)):
        reflectors.append(h := reflector(xp, rest[:, :, :1]))
        rest = h.apply(xp, rest[:, :, 1:])
        rows.append(xp.concat([zeros(xp, (batch, 1, j), rest), h.diagonal, rest[:, :1, :]], axis=2))
        rest = rest[:, 1:, :]
    return reflectors, xp.concat(rows, axis=1)


def _form_q(xp: Namespace, reflectors: list[Reflector], m: int) -> Array:
    """The first columns of Q, built from the last reflector back."""
    like = reflectors[0].v
    batch, p = like.shape[0], len(reflectors)
    q = zeros(xp, (batch, m - p, 0), like)
    for h in reversed(reflectors):
        _, height, width = q.shape
        below = xp.concat([zeros(xp, (batch, height, 1), like), q], axis=2)
        above = identities(xp, width + 1, like)[:, :1, :]
        q = h.apply(xp, arrange(xp, xp.concat([above, below], axis=1)))
    return q


def _prefers_lapack(xp: Namespace, matrix: Array) -> bool:
    if is_cupy_namespace(xp):
        return suits_cusolver(matrix)
    batch, m, n = matrix.shape
    return bool(batch <= _LAPACK_MATRICES or m * n > _LAPACK_ENTRIES)


def _leaf_rows(matrix: Array) -> int:
    """Sums of like terms err by up to rows·ε/25, which must stay under the rank tolerance."""
    return int(max(128, 4 * matrix.shape[2]))


def triangularise(xp: Namespace, matrix: Array) -> Array:
    """The R of the QR factorization, with a real diagonal that is not negative."""
    batch, m, n = matrix.shape
    if m > _leaf_rows(matrix):
        pieces = triangularise(xp, split_rows(xp, matrix, _leaf_rows(matrix)))
        return triangularise(xp, xp.reshape(pieces, (batch, -1, n)))
    if not _prefers_lapack(xp, matrix):
        r = _reflect_all(xp, matrix)[1]
    elif xp is np:
        r = xp.linalg.qr(matrix, mode="r")  # a mode that the standard lacks, for half the work
    else:
        r = xp.linalg.qr(matrix)[1]
    return r * conj(xp, _phase(xp, xp.linalg.diagonal(r)))[:, :, None]


def qr(xp: Namespace, matrix: Array) -> tuple[Array, Array]:
    """The reduced Q and R of matrices with m ≥ n. The diagonal of R is real and not negative."""
    batch, m, n = matrix.shape
    if m > _leaf_rows(matrix):
        # Tall-skinny QR: rounding grows with the depth of the tree, not with the rows.
        leaves, pieces = qr(xp, split_rows(xp, matrix, _leaf_rows(matrix)))
        root, r = qr(xp, xp.reshape(pieces, (batch, -1, n)))
        q = leaves @ xp.reshape(root, (-1, n, n))
        return xp.reshape(q, (batch, -1, n))[:, :m, :], r
    if _prefers_lapack(xp, matrix):
        q, r = xp.linalg.qr(matrix)
    else:
        reflectors, r = _reflect_all(xp, matrix)
        q = _form_q(xp, reflectors, m)
    phase = _phase(xp, xp.linalg.diagonal(r))
    return q * phase[:, None, :], r * conj(xp, phase)[:, :, None]
