"""Puts the rows of a table in the order of their keys, unless each group lies together already."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.options import current_threads
from gpulls._core.threads import in_threads
from gpulls._intake.grouping.codes import is_in_runs, joint_codes, run_starts
from gpulls._intake.grouping.keys import Key, nulls_of

# Takes keys, the least of them, a cursor for each, the first row, and the order to fill. With None
# for that, it counts the rows of each key into the cursors.
Dealer: TypeAlias = Callable[[Array, int, Array, int, Array | None], None]

_Answer = TypeVar("_Answer")
_CACHED, _WORTH_A_THREAD, _MOST_SORTERS = 1 << 15, 1 << 19, 4  # rows; threads


class Arranged(NamedTuple):
    """As in `Groups`."""

    starts: Array
    sizes: Array
    order: Array | None
    values: Sequence[Array]  # of each column of keys, for each group


def arranged(keys: Sequence[Key], deal: Dealer | None) -> Arranged:
    null, columns = nulls_of(keys), [key.values for key in keys]
    if null is None and (found := _in_place(columns)):
        return found
    known = None if null is None else np.flatnonzero(~null)
    order, starts = _sorted(columns if known is None else [x[known] for x in columns], deal)
    sizes, order = np.diff(starts, append=order.size), order if known is None else known[order]
    return Arranged(starts, sizes, order, [x[order[starts]] for x in columns])


def _spans(rows: int) -> list[range]:
    """One for each thread."""
    threads = min(current_threads(), _MOST_SORTERS, rows // _WORTH_A_THREAD + 1)
    return [range(rows * i // threads, rows * (i + 1) // threads) for i in range(threads)]


def _in_parallel(work: Callable[[range], _Answer], rows: int) -> list[_Answer]:
    return list(in_threads(work, spans := _spans(rows), len(spans)))


def _in_place(columns: Sequence[Array]) -> Arranged | None:
    """If the rows of each group lie together."""
    if not is_in_runs(columns):
        return None

    def runs_in(span: range) -> list[Array]:
        before = max(span.start - 1, 0)
        starts = run_starts([x[before : span.stop] for x in columns])[span.start > 0 :] + before
        return [starts, *(x[starts] for x in columns)]

    starts, *values = map(
        np.concatenate, zip(*_in_parallel(runs_in, rows := columns[0].size), strict=True)
    )
    if 2 * starts.size > rows:
        return None
    sizes, codes = np.diff(starts, append=rows), joint_codes(values, 1 << 62)[0]
    if np.all(codes[1:] > codes[:-1]):
        return Arranged(starts, sizes, None, values)
    if run_starts([codes[order := np.argsort(codes)]]).size < order.size:
        return None
    return Arranged(starts[order], sizes[order], None, [x[order] for x in values])


def _sorted(columns: Sequence[Array], deal: Dealer | None) -> tuple[Array, Array]:
    """The order, and where each key starts in it."""
    first, bits = columns[0], columns[0].size.bit_length()
    codes, least, bound = first, 0, first.size + 1
    if (deal := deal if 0 < bits < 31 else None) and len(columns) == 1 and first.dtype == np.int64:
        least, bound = _range_of(first)  # as such keys may need no copy
    if bound > first.size:
        (codes, bound), least = joint_codes(columns, 1 << 62 - bits), 0
    if deal and bound <= first.size:
        return _dealt(np.require(codes, np.int64, ["A", "C"]), least, bound, deal)
    if bound > 1 << 62 - bits:
        order = np.argsort(codes, kind="stable")
        return order, run_starts([codes[order]])
    return _sort_packed(codes, bound, bits)


def _range_of(keys: Array) -> tuple[int, int]:
    """The least, and how many whole numbers lie from that to the largest."""

    def ends(span: range) -> list[int]:
        parts = (keys[i : min(i + _CACHED, span.stop)] for i in span[::_CACHED])
        return [int(end) for x in parts for end in (x.min(), x.max())]

    found = [end for own in _in_parallel(ends, keys.size) for end in own]
    return min(found), max(found) - min(found) + 1


def _dealt(keys: Array, least: int, bound: int, deal: Dealer) -> tuple[Array, Array]:
    """By a counting sort, in which each thread has places of its own for each key."""
    spans = _spans(keys.size)
    cursors = np.zeros((len(spans), bound), np.int32)

    def each_span(order: Array | None) -> None:
        def work(i: int) -> None:
            deal(keys[spans[i].start : spans[i].stop], least, cursors[i], spans[i].start, order)

        list(in_threads(work, range(len(spans)), len(spans)))

    each_span(None)
    sizes = cursors.sum(axis=0)
    place = starts = np.cumsum(sizes) - sizes
    for own in cursors:
        own[...], place = place, place + own
    each_span(order := np.zeros(keys.size, np.int32))
    return order, starts[sizes > 0]


def _sort_packed(codes: Array, bound: int, bits: int) -> tuple[Array, Array]:
    """The order, in the place of the codes, and where each code starts in it. To sort them with
    their places in the low bits is many times faster than a stable argsort."""

    def pack(span: range) -> None:
        for first in span[::_CACHED]:
            part = codes[first : min(first + _CACHED, span.stop)]
            part <<= bits
            part |= np.arange(first, first + part.size)

    _in_parallel(pack, codes.size)
    for span in _spans(codes.size)[:-1]:  # so that each can be sorted by itself
        codes[span.start :].partition(len(span))
    _in_parallel(lambda span: codes[span.start : span.stop].sort(), codes.size)
    if 16 * bound < codes.size:
        starts = np.searchsorted(codes, np.arange(bound + 1) << bits)
        starts = starts[:-1][starts[1:] > starts[:-1]]
    else:
        starts = run_starts([codes >> bits])
    codes &= (1 << bits) - 1
    return codes, starts
