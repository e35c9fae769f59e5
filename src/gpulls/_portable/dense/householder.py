"""Householder QR (Golub and Van Loan, 5.2), for columns that are scaled to at most about 1."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, assign, constant, is_cupy_namespace, is_on_host
from gpulls._portable.dense.factors import ImplicitQ
from gpulls._portable.dense.triangular import solve_upper, solve_upper_adjoint
from gpulls._portable.elementary import (
    adjoint,
    arange,
    arrange,
    conj,
    diagonal_matrix,
    identities,
    inner,
    is_complex,
    keep,
    multiply,
    nonzero_or_one,
    norm,
    phase,
    real,
    split_rows,
    suits_cusolver,
    zeros,
)

# Past this many entries, or up to this many matrices, LAPACK's loop beats our array operations.
_LAPACK_ENTRIES, _LAPACK_MATRICES = 80, 16
_PANEL, _WIDE_PANEL = 32, 64  # reflectors that are applied together; the second, of 8 times so many
# Single precision goes by a Gram matrix in double from so many columns, if each pivot keeps this
# share of its column's square. Rounding then costs it less than it would cost reflections.
_GRAM_COLUMNS, _GRAM_PIVOT = 33, 2.0**-26


class Reflector(NamedTuple):
    """I − gain·v·vᴴ, which takes its column to `diagonal`·e₀.

    That is real, as in LAPACK, so that the complete Q is the same whichever of the two made it.
    """

    v: Array  # (B, rows, 1)
    gain: Array  # (B, 1, 1)
    diagonal: Array  # (B, 1, 1)

    def apply(self, xp: Namespace, matrix: Array) -> Array:
        dots = xp.sum(conj(xp, self.v) * matrix, axis=1, keepdims=True)
        return matrix - self.v * (self.gain * dots)


def _is_usable(xp: Namespace, length: Array) -> Array:
    """A column whose squares underflow is far below rounding, and would give no true reflection."""
    limits = xp.finfo(length.dtype)
    return length > math.sqrt(limits.smallest_normal / limits.eps)


def reflector(xp: Namespace, column: Array) -> Reflector:
    head, length = column[:, :1, :], norm(xp, column, axis=1)[:, None, :]
    usable = _is_usable(xp, length)
    # The sign of the head, so that adding to it does not cancel.
    step = keep(xp, usable, xp.where(real(xp, head) < 0, -length, length))
    step = xp.astype(step, column.dtype, copy=False)
    gain = keep(xp, usable, 1 / (step * (head + step)))
    return Reflector(xp.concat([head + step, column[:, 1:, :]], axis=1), gain, -step)


def _reflect_all(xp: Namespace, matrix: Array, on_zeros: int = 0) -> tuple[list[Reflector], Array]:
    batch, m, n = matrix.shape
    rest, reflectors, rows = arrange(xp, matrix), [], []
    for j in range(on_zeros):  # which is a step of modified Gram-Schmidt
        column, rest = rest[:, :, :1], rest[:, :, 1:]
        length = norm(xp, column, axis=1)[:, None, :]
        unit = column * keep(xp, _is_usable(xp, length), 1 / nonzero_or_one(xp, length))
        dots = xp.sum(conj(xp, unit) * rest, axis=1, keepdims=True)
        rest, diagonal = rest - unit * dots, xp.astype(length, matrix.dtype)
        rows.append(xp.concat([zeros(xp, (batch, 1, j), rest), diagonal, dots], axis=2))
    for j in range(on_zeros, min(m + on_zeros, n)):
        reflectors.append(h := reflector(xp, rest[:, :, :1]))
        rest = h.apply(xp, rest[:, :, 1:])
        rows.append(xp.concat([zeros(xp, (batch, 1, j), rest), h.diagonal, rest[:, :1, :]], axis=2))
        rest = rest[:, 1:, :]
    return reflectors, xp.concat(rows, axis=1)


def pack(xp: Namespace, reflectors: list[Reflector]) -> tuple[Array, Array]:
    """The `vectors` and `gain` of an ImplicitQ."""
    vectors, gains = [], []
    for j, (v, gain, diagonal) in enumerate(reflectors):
        head = xp.where(gain == 0, xp.ones_like(v[:, :1, :]), v[:, :1, :])
        vectors.append(xp.concat([zeros(xp, (v.shape[0], j, 1), v), v / head], axis=1))
        gains.append(keep(xp, gain != 0, -head / diagonal)[:, :, 0])
    return xp.concat(vectors, axis=2), xp.concat(gains, axis=1)


def with_positive_diagonal(xp: Namespace, r: Array) -> tuple[Array, Array]:
    """The phases to take out of the rows of R and into Q, and what is left of R."""
    signs = phase(xp, xp.linalg.diagonal(r))
    return signs, r * conj(xp, signs)[:, :, None]


def factor(xp: Namespace, matrix: Array) -> tuple[ImplicitQ, Array]:
    if (xp is np or is_cupy_namespace(xp)) and _prefers_lapack(xp, matrix):
        packed, gain = xp.linalg.qr(matrix, mode="raw")
        p = gain.shape[1]
        r = xp.triu(packed.mT[:, :p, :])
        vectors = xp.tril(packed.mT[:, :, :p], k=-1) + identities(xp, matrix.shape[1], r, p)
    else:
        reflectors, r = _reflect_all(xp, matrix)
        vectors, gain = pack(xp, reflectors)
    signs, r = with_positive_diagonal(xp, r)
    return ImplicitQ(vectors, gain, signs), r


def with_phase(xp: Namespace, q: ImplicitQ, b: Array, transposed: bool) -> Array:
    """diag(phase, 1, …)·b, or its adjoint's."""
    p, signs = q.phase.shape[1], conj(xp, q.phase) if transposed else q.phase
    return xp.concat([b[:, :p, :] * signs[:, :, None], b[:, p:, :]], axis=1)


def _gram(xp: Namespace, v: Array) -> Array:
    """Vᴴ·V to one rounding, for columns of norm at most √2: the products of their leading bits add
    up exactly. Plain sums of like terms, as from a constant matrix, cost Q its orthogonality."""
    half_the_bits = -math.log2(xp.finfo(v.dtype).eps) // 2
    lift = 6 * 2.0**half_the_bits * (1 + 1j if is_complex(xp, v) else 1)
    high = (v + lift) - lift
    low = v - high
    return inner(xp, high, high) + (inner(xp, high, low) + inner(xp, low, v))


def _panels(q: ImplicitQ) -> list[slice]:
    p = q.gain.shape[1]
    width = _WIDE_PANEL if p >= 8 * _WIDE_PANEL else _PANEL
    return [slice(j, min(j + width, p)) for j in range(0, p, width)]


def _reflected_off(xp: Namespace, q: ImplicitQ, panel: slice, b: Array, transposed: bool) -> Array:
    """What the panel takes from b, which starts at its first row. A run of reflectors V is
    I − V·T·Vᴴ, for T⁻¹ = triu(Vᴴ·V, 1) + 1 / gain."""
    gain = q.gain[:, panel]
    v = keep(xp, (gain != 0)[:, None, :], q.vectors[:, panel.start :, panel])
    gram, reciprocal = _gram(xp, v), 1 / nonzero_or_one(xp, gain)
    # Its real part is ‖v‖² / 2, and Q is nearer to orthogonal if that comes from v itself.
    reciprocal = reciprocal - real(xp, reciprocal) + real(xp, xp.linalg.diagonal(gram)) / 2
    t = xp.triu(gram, k=1) + diagonal_matrix(xp, nonzero_or_one(xp, reciprocal), v)
    solve, dots = solve_upper_adjoint if transposed else solve_upper, inner(xp, v, b)
    if dots.shape[2] > 4 * _WIDE_PANEL:  # a product is far faster than so many substitutions
        return v @ (solve(xp, t, identities(xp, t.shape[1], t)) @ dots)
    return multiply(xp, v, solve(xp, t, dots))


def apply(xp: Namespace, q: ImplicitQ, b: Array, transposed: bool) -> Array:
    """Q·b or Qᴴ·b."""
    b = b if transposed else with_phase(xp, q, b, transposed)
    for panel in _panels(q)[:: 1 if transposed else -1]:
        rest = b[:, panel.start :, :]
        rest = rest - _reflected_off(xp, q, panel, rest, transposed)
        b = xp.concat([b[:, : panel.start, :], rest], axis=1) if panel.start else rest
    return with_phase(xp, q, b, transposed) if transposed else b


def form(xp: Namespace, q: ImplicitQ, columns: int) -> Array:
    """The first columns of Q. A reflector leaves the earlier columns of the identity alone."""
    found = with_phase(xp, q, identities(xp, q.vectors.shape[1], q.vectors, columns), False)
    for panel in reversed(_panels(q)):
        corner = slice(None), slice(panel.start, None), slice(panel.start, None)
        change = _reflected_off(xp, q, panel, found[corner], False)
        if xp is np:
            found[corner] -= change
        else:
            found = assign(found, corner, found[corner] - change)
    return found


def _prefers_lapack(xp: Namespace, matrix: Array) -> bool:
    if is_cupy_namespace(xp):
        return suits_cusolver(matrix)
    if xp is not np and not is_on_host(matrix):  # PyTorch on a GPU loops over the matrices
        return False
    batch, m, n = matrix.shape
    return bool(batch <= _LAPACK_MATRICES or m * n > _LAPACK_ENTRIES)


def _leaf_rows(matrix: Array) -> int:
    """Sums of like terms err by up to rows·ε/25, which must stay under the rank tolerance."""
    return int(max(128, 4 * matrix.shape[2]))


def _by_gram_matrix(matrix: Array) -> Array | None:
    """NumPy would reflect in double precision too, at a fifth of the speed of this product."""
    wide = matrix.astype(np.promote_types(matrix.dtype, np.float64))
    with suppress(np.linalg.LinAlgError):
        r = np.linalg.cholesky(gram := adjoint(np, wide) @ wide, upper=True)
        if (np.linalg.diagonal(r).real ** 2 > _GRAM_PIVOT * np.linalg.diagonal(gram).real).all():
            return r.astype(matrix.dtype)
    return None


def triangularise(xp: Namespace, matrix: Array, on_zeros: int = 0) -> Array:
    """The R of the QR factorization, with a real diagonal that is not negative.

    The first `on_zeros` columns are reflected onto rows of zeros, as in the kernels. Onto a row of
    the data, a reflection would add that row to the one that holds the column, which may be far
    lighter, and be lost.
    """
    is_large = xp is np and matrix.shape[1] >= matrix.shape[2] >= _GRAM_COLUMNS
    if (
        is_large
        and np.finfo(matrix.dtype).bits == 32
        and (r := _by_gram_matrix(matrix)) is not None
    ):
        return r
    return _by_reflections(xp, matrix, on_zeros)


def _by_reflections(xp: Namespace, matrix: Array, on_zeros: int) -> Array:
    batch, m, n = matrix.shape
    if m > _leaf_rows(matrix):
        pieces = _by_reflections(xp, split_rows(xp, matrix, _leaf_rows(matrix)), on_zeros)
        return _by_reflections(xp, xp.reshape(pieces, (batch, -1, n)), on_zeros)
    if not _prefers_lapack(xp, matrix):
        return with_positive_diagonal(xp, _reflect_all(xp, matrix, on_zeros)[1])[1]
    if on_zeros:
        matrix = xp.concat([zeros(xp, (batch, on_zeros, n), matrix), matrix], axis=1)
    # A mode that the standard lacks, for half the work.
    r = xp.linalg.qr(matrix, mode="r") if xp is np else xp.linalg.qr(matrix)[1]
    return with_positive_diagonal(xp, r)[1]


def _pivot_rows(xp: Namespace, matrix: Array) -> Array:
    """(B, m): an order in which row j holds the most of what elimination leaves of column j."""
    _, m, n = matrix.shape
    rest, rows = constant(matrix), arange(xp, m, like=matrix)
    turn = xp.broadcast_to(rows + n, matrix.shape[:2])
    for j in range(n):
        best = xp.argmax(xp.where(turn < n, -1.0, xp.abs(rest[:, :, 0])), axis=1, keepdims=True)
        turn, pivot = (
            xp.where(rows == best, j, turn),
            xp.take_along_axis(rest, best[:, :, None], axis=1),
        )
        rest = (
            rest[:, :, 1:] - rest[:, :, :1] / nonzero_or_one(xp, pivot[:, :, :1]) * pivot[:, :, 1:]
        )
    return xp.argsort(turn, axis=1)


def _by_leaves(
    xp: Namespace, matrix: Array, factor: Callable[[Namespace, Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Tall-skinny QR: rounding grows with the depth of the tree, not with the rows."""
    batch, m, n = matrix.shape
    leaves, pieces = factor(xp, split_rows(xp, matrix, _leaf_rows(matrix)))
    root, r = factor(xp, xp.reshape(pieces, (batch, -1, n)))
    q = leaves @ xp.reshape(root, (-1, n, n))
    return xp.reshape(q, (batch, -1, n))[:, :m, :], r


def stiff_qr(xp: Namespace, matrix: Array) -> tuple[Array, Array]:
    """`qr` for rows of very different size, which it pivots (Powell and Reid, 1969), for the reason
    that `triangularise` gives."""
    if matrix.shape[1] > _leaf_rows(matrix):
        return _by_leaves(xp, matrix, stiff_qr)
    order = _pivot_rows(xp, matrix)
    q, r = qr(xp, xp.take_along_axis(matrix, order[:, :, None], axis=1))
    return xp.take_along_axis(q, xp.argsort(order, axis=1)[:, :, None], axis=1), r


def qr(xp: Namespace, matrix: Array) -> tuple[Array, Array]:
    """The reduced Q and R of matrices with m ≥ n. The diagonal of R is real and not negative."""
    _, m, n = matrix.shape
    if m > _leaf_rows(matrix):
        return _by_leaves(xp, matrix, qr)
    if not _prefers_lapack(xp, matrix):
        q, r = factor(xp, matrix)
        return form(xp, q, n), r
    q, r = xp.linalg.qr(matrix)
    signs, r = with_positive_diagonal(xp, r)
    return q * signs[:, None, :], r
