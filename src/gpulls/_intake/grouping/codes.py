"""From columns of keys to whole numbers that stand for them."""

from collections.abc import Sequence

import numpy as np

from gpulls._core.arrays import Array

_FIRST_LOOK, _CACHED = 4096, 1 << 15  # rows
_SCRAMBLER = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio
_FIRST_SLOT_BITS = 19  # a table that stays in the cache


def run_starts(columns: Sequence[Array]) -> Array:
    """The rows that differ from the one before them, and the first."""
    differs = np.empty(columns[0].size, bool)
    differs[:1] = True
    np.not_equal(columns[0][1:], columns[0][:-1], out=differs[1:])
    for x in columns[1:]:
        differs[1:] |= x[1:] != x[:-1]
    return np.flatnonzero(differs)


def is_in_runs(columns: Sequence[Array]) -> bool:
    """Whether most of the first rows repeat the one before them."""
    return bool(
        2 * run_starts([x[:_FIRST_LOOK] for x in columns]).size <= min(columns[0].size, _FIRST_LOOK)
    )


def _words(x: Array) -> Array:
    """(rows, count): the bytes of each entry, as the widest whole numbers that they make."""
    size = next(size for size in (8, 4, 2, 1) if x.itemsize % size == 0)
    return np.ascontiguousarray(x).view(f"u{size}").reshape(x.size, x.itemsize // size)


def by_bytes(x: Array) -> tuple[Array, Array]:
    """The entries of a vector that differ in their bytes, in no order, and the place of each among
    those. A hash sends each to a slot. Any that finds another there tries again, in a larger table.
    """
    codes, firsts, words = np.empty(x.size, np.intp), np.empty(0, np.intp), _words(x)
    rows, bits = None, min(x.size.bit_length() + 1, _FIRST_SLOT_BITS)
    while len(words):
        factor, others = np.uint64(_SCRAMBLER * (2 * firsts.size + 1) % 2**64), []
        table, held = (
            np.full(1 << bits, -1),
            np.empty((min(1 << bits, len(words)), words.shape[1]), words.dtype),
        )
        count, found = 0, [firsts]
        for start in range(0, len(words), _CACHED):
            some = words[start : start + _CACHED]
            slots = np.zeros(len(some), np.uint64)
            for column in some.T:
                slots ^= column
                slots *= factor
                slots ^= slots >> np.uint64(29)
            slots = (slots * factor >> np.uint64(64 - bits)).view(np.int64)
            if (new := np.flatnonzero((own := table.take(slots)) < 0)).size:
                table[slots[new]] = new
                new = new[table.take(slots[new]) == new]  # the one that won each slot
                table[slots[new]], held[count : count + new.size] = (
                    count + np.arange(new.size),
                    some[new],
                )
                count, own = count + new.size, table.take(slots)
                found.append(start + new if rows is None else rows[start + new])
            codes[
                slice(start, start + _CACHED) if rows is None else rows[start : start + _CACHED]
            ] = own + firsts.size
            differs = np.flatnonzero(held.take(own, axis=0) != some) // some.shape[1]
            others.append(start + differs[run_starts([differs])])
        firsts, left = np.concatenate(found), np.concatenate(others)
        words, rows = words[left], left if rows is None else rows[left]
        bits = min(bits + 3, left.size.bit_length() + 2)
    return x[firsts], codes


def joint_codes(columns: Sequence[Array], limit: int) -> tuple[Array, int]:
    """Whole numbers from 0 that sort as the rows of these columns do, and a bound on them, which is
    at most `limit` if the number of rows is."""
    codes, bound = _codes(columns[0], limit)
    for column in columns[1:]:
        more, count = _codes(column, column.size)
        codes, bound = (codes, bound) if bound * count < 1 << 62 else _codes(codes, codes.size)
        codes, bound = codes * count + more, bound * count
    return (codes, bound) if bound <= limit else _codes(codes, limit)


def _codes(x: Array, limit: int) -> tuple[Array, int]:
    """A new array."""
    if x.dtype.kind in "biu" and x.size:
        least, most = x.min(), x.max()
        if (bound := int(most) - int(least) + 1) <= limit:
            return np.subtract(x, least, dtype=np.int64, casting="unsafe"), bound
    distinct, codes = by_bytes(x.ravel())
    distinct, ranks = np.unique(distinct, return_inverse=True)  # to which 0 and −0 are one
    return ranks[codes].reshape(x.shape), distinct.size
