"""QR by Gram-Schmidt (Golub and Van Loan, 5.2.7 and 5.2.8), for columns scaled to at most about 1.

Q is not orthogonalised again, so it loses orthogonality: as ε·κ by the modified method, and as
ε·κ² by the classical one.
"""

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.elementary import (
    arange,
    arrange,
    conj,
    identities,
    inner,
    keep,
    multiply,
    nonzero_or_one,
    norm,
    sum_squares,
    zeros,
)

_ROUNDINGS = 4  # a column of which no more is left, in units of ε, depends on the earlier ones
_MOST_PASSES = 8
_MOST_LOSS = 1e-2


def _remove(xp: Namespace, unit: Array, b: Array) -> tuple[Array, Array]:
    """The coefficients of b along one vector, and what is left of b."""
    c = xp.sum(conj(xp, unit) * b, axis=1, keepdims=True)
    return c, b - unit * c


def coefficients(xp: Namespace, q: Array, b: Array) -> Array:
    """Qᴴ·b, one column of Q at a time. With the modified method's R, this makes a stable solve."""
    q, b, rows = arrange(xp, q), arrange(xp, b), [b[:, :0, :]]
    for j in range(q.shape[2]):
        c, b = _remove(xp, q[:, :, j : j + 1], b)
        rows.append(c)
    return xp.concat(rows, axis=1)


def is_orthogonal(xp: Namespace, q: Array) -> Array:
    """Whether about two digits of orthogonality are left."""
    loss = inner(xp, q, q) - identities(xp, q.shape[2], like=q)
    return norm(xp, loss, axis=(1, 2)) < _MOST_LOSS


def _new_direction(xp: Namespace, q: Array) -> Array:
    """Orthogonal to the columns of q: from the axis that they cover least."""
    least = xp.argmin(sum_squares(xp, q, axis=2), axis=1)
    v = xp.astype(arange(xp, q.shape[1], like=q) == least[:, None], q.dtype)[:, :, None]
    for _ in range(2):
        v = v - multiply(xp, q, inner(xp, q, v))
    return v / nonzero_or_one(xp, norm(xp, v, axis=1))[:, :, None]


def factor(xp: Namespace, matrix: Array, modified: bool) -> tuple[Array, Array, Array]:
    """The reduced Q, R, and whether Q·R is the matrix, which can fail if that is wide."""
    batch, m, n = matrix.shape
    matrix, p = arrange(xp, matrix), min(m, n)
    noise = norm(xp, matrix, axis=1) * (_ROUNDINGS * xp.finfo(matrix.dtype).eps)
    rest, units, rows = matrix[:, :, :p], [matrix[:, :, :0]], []
    for j in range(p):
        length = norm(xp, rest[:, :, :1], axis=1)[:, :, None]
        independent = length > noise[:, j : j + 1, None]
        unit = rest[:, :, :1] / length
        if not xp.all(independent):
            unit = xp.where(independent, unit, _new_direction(xp, xp.concat(units, axis=2)))
        if modified:
            row, rest = _remove(xp, unit, rest[:, :, 1:])
        else:
            row = xp.sum(conj(xp, unit) * matrix[:, :, j + 1 : p], axis=1, keepdims=True)
            rest = rest[:, :, 1:] - unit * row
        diagonal = xp.astype(keep(xp, independent, length), row.dtype)
        rows.append(xp.concat([zeros(xp, (batch, 1, j), row), diagonal, row], axis=2))
        units.append(unit)
    q, r = xp.concat(units, axis=2), xp.concat(rows, axis=1)

    # The further columns are projected until nothing is left, as Qᴴ is only near Q⁻¹.
    rest = matrix[:, :, p:]
    further, spanned = xp.zeros_like(rest[:, :p, :]), xp.ones_like(noise[:, 0], dtype=xp.bool)
    for _ in range(_MOST_PASSES if n > p else 0):
        step = keep(xp, norm(xp, rest, axis=1)[:, None, :] > noise[:, None, p:], rest)
        step = coefficients(xp, q, step)
        further, rest = further + step, rest - multiply(xp, q, step)
        spanned = xp.all(norm(xp, rest, axis=1) <= noise[:, p:], axis=1)
        if xp.all(spanned):
            break
    return q, xp.concat([r, further], axis=2), spanned
