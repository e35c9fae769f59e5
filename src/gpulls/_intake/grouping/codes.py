"""From columns of keys to whole numbers that stand for them."""

from collections.abc import Sequence

import numpy as np

from gpulls._core.arrays import Array

FIRST_LOOK, _CACHED = 4096, 1 << 15  # rows
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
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
        2 * run_starts([x[:FIRST_LOOK] for x in columns]).size <= min(columns[0].size, FIRST_LOOK)
    )


def has_repeats(x: Array) -> bool:
    """Whether any of the first entries do."""
    return bool(np.unique(first := x[:FIRST_LOOK]).size < first.size)


def _words(x: Array) -> Array:
    """(rows, count): the bytes of each entry, as the widest whole numbers that they make."""
    size = next(size for size in (8, 4, 2, 1) if x.itemsize % size == 0)
    return np.ascontiguousarray(x).view(f"u{size}").reshape(x.size, x.itemsize // size)


def by_bytes(x: Array) -> tuple[Array, Array]:
    """A row for each entry of a vector that differs in its bytes, and for every row the place of
    its own among those."""
    if x.size and is_in_runs([x]):
        starts = run_starts([x])
        firsts, codes = _by_hashing(_words(x[starts]), _FIRST_SLOT_BITS)
        return starts[firsts], np.repeat(codes, np.diff(starts, append=x.size))
    return _by_hashing(_words(x), _FIRST_SLOT_BITS)


def _slots(words: Array, bits: int) -> Array:
    """A hash, which is another for a table of another size."""
    slots = np.full(len(words), bits, np.uint64)
    for column in words.T:
        slots ^= column
        slots *= _SCRAMBLER
        slots ^= slots >> np.uint64(29)
    return (slots * _SCRAMBLER >> np.uint64(64 - bits)).view(np.int64)


def _by_hashing(words: Array, bits: int) -> tuple[Array, Array]:
    """The first to come to a slot keeps it. Those that find another there go to a larger table."""
    bits, (rows, width) = min(bits, len(words).bit_length() + 2), words.shape
    table, held = np.full(1 << bits, -1), np.empty((min(1 << bits, rows), width), words.dtype)
    codes = np.empty(rows, np.intp)
    firsts = [np.empty(0, np.intp)]
    others = [np.empty(0, np.intp)]
    count = 0
    for start in range(0, rows, _CACHED):
        slots = _slots(some := words[start : start + _CACHED], bits)
        if (new := np.flatnonzero((own := table.take(slots)) < 0)).size:
            table[slots[new]] = new
            new = new[table.take(slots[new]) == new]  # the one that won each slot
            table[slots[new]] = places = count + np.arange(new.size)
            held[places], count, own = some[new], count + new.size, table.take(slots)
            firsts.append(start + new)
        codes[start : start + _CACHED] = own
        differs = np.flatnonzero(held.take(own, axis=0) != some) // width
        others.append(start + differs[run_starts([differs])])
    if (left := np.concatenate(others)).size:
        more, own = _by_hashing(words[left], bits + 3)
        codes[left] = count + own
        firsts.append(left[more])
    return np.concatenate(firsts), codes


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
    flat = x.ravel()
    firsts, codes = by_bytes(flat) if has_repeats(flat) else (slice(None),) * 2
    distinct, ranks = np.unique(flat[firsts], return_inverse=True)  # to which 0 and −0 are one
    return ranks[codes].reshape(x.shape), distinct.size
