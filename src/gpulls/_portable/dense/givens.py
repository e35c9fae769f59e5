"""QR by Givens rotations (Golub and Van Loan, 5.2.5), for columns scaled to at most about 1.

A column's rows are paired off in rounds, each of which zeroes half of those that are left. The
rotation [[c, s], [−s̄, c]] is kept in the place of the entry that it zeroed, as s / (1 + c).
"""

from collections.abc import Callable, Iterator

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.dense.factors import ImplicitQ
from gpulls._portable.dense.householder import with_phase, with_positive_diagonal
from gpulls._portable.elementary import arrange, conj, keep, phase, zeros


def _rounds(rows: int) -> Iterator[tuple[int, int]]:
    """(kept, end): rows [kept, end) are paired with as many from the top."""
    while rows > 1:
        yield (kept := (rows + 1) // 2), rows
        rows = kept


def _rotate(xp: Namespace, code: Array, rows: Array, below: Array) -> tuple[Array, Array]:
    """Rotates each row of `below` with its partner at the top of `rows`."""
    half, square = below.shape[1], xp.abs(code) ** 2
    cosine, sine, top = (1 - square) / (1 + square), 2 * code / (1 + square), rows[:, :half, :]
    turned = xp.concat([cosine * top + sine * below, rows[:, half:, :]], axis=1)
    return turned, cosine * below - conj(xp, sine) * top


def _sweep(xp: Namespace, rows: Array, code_of: Callable[[Array, int, int], Array]) -> Array:
    done = []
    for kept, end in _rounds(rows.shape[1]):
        rows, below = _rotate(xp, code_of(rows, kept, end), rows[:, :kept, :], rows[:, kept:, :])
        done.append(below)
    return xp.concat([rows, *reversed(done)], axis=1)


def factor(xp: Namespace, matrix: Array) -> tuple[ImplicitQ, Array]:
    batch, m, n = matrix.shape
    rest, rows, vectors = arrange(xp, matrix), [], []
    codes: list[Array] = []

    def zeroing(part: Array, kept: int, end: int) -> Array:
        x, y = part[:, : end - kept, :1], part[:, kept:, :1]
        span = xp.abs(x) + xp.hypot(xp.abs(x), xp.abs(y))
        usable = span > xp.finfo(x.dtype).smallest_normal
        codes.insert(0, keep(xp, usable, phase(xp, x) * conj(xp, y) / span))
        return codes[0]

    for j in range(min(m, n)):
        rest = _sweep(xp, rest, zeroing)
        rows.append(xp.concat([zeros(xp, (batch, 1, j), rest), rest[:, :1, :]], axis=2))
        vectors.append(xp.concat([zeros(xp, (batch, j + 1, 1), rest), *codes], axis=1))
        rest = rest[:, 1:, 1:]
        codes.clear()
    signs, r = with_positive_diagonal(xp, xp.concat(rows, axis=1))
    return ImplicitQ(xp.concat(vectors, axis=2), xp.zeros_like(signs), signs), r


def _apply_column(xp: Namespace, codes: Array, rows: Array, transposed: bool) -> Array:
    if transposed:
        return _sweep(xp, rows, lambda _, kept, end: codes[:, kept:end, :])
    top = rows[:, :1, :]
    for kept, end in reversed(list(_rounds(rows.shape[1]))):
        top = xp.concat(_rotate(xp, -codes[:, kept:end, :], top, rows[:, kept:end, :]), axis=1)
    return top


def apply(xp: Namespace, q: ImplicitQ, b: Array, transposed: bool) -> Array:
    """Q·b or Qᴴ·b."""
    columns, vectors = range(q.phase.shape[1]), arrange(xp, q.vectors)
    b = arrange(xp, b if transposed else with_phase(xp, q, b, transposed))
    for j in columns if transposed else reversed(columns):
        rest = _apply_column(xp, vectors[:, j:, j : j + 1], b[:, j:, :], transposed)
        b = xp.concat([b[:, :j, :], rest], axis=1)
    return with_phase(xp, q, b, transposed) if transposed else b
