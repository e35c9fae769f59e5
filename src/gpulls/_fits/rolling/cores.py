"""The triangles of long stretches of rows, merged from those of their blocks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.triangle import Triangle
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.rolling.runs import Run, Timeline
from gpulls._intake.grouping.codes import run_starts
from gpulls._intake.grouping.groups import runs_of, taken
from gpulls._portable.elementary import keep
from gpulls._portable.scaling import ZERO_EXPONENT, clamp
from gpulls._portable.solvers.triangles import as_rows

BLOCK_ROWS = 8  # longer blocks need fewer merges, and give each window more rows
# In bits of a column's size. One that has faded so far below another cannot be solved for,
# and one under the second is past what a float and its weight can hold.
_FADED, _VANISHED = 440, -1108


class Stretches(NamedTuple):
    """The weights of each are as of its newest row, as in `Timeline.decayed`."""

    t: Triangle
    tallies: Array
    newest: Array

    def map(self, change: Callable[..., Array], *others: "Stretches") -> "Stretches":
        each = [(*x.t, *x[1:]) for x in (self, *others)]
        *t, tallies, newest = map(change, *each)
        return Stretches(Triangle(*t), tallies, newest)

    def take(self, places: Array) -> "Stretches":
        places = places % len(self.newest)
        return self.map(lambda x: taken(x, places))


def _aged(xp: Namespace, t: Triangle, halflives: Array) -> Triangle:
    """The triangle with its weights times 2^−halflives.

    The exponents take most, so nothing underflows.
    """
    bits = clamp(xp, halflives / 2, -2.0 * _VANISHED)[:, None]
    whole = xp.floor(bits)
    factor = 2.0 ** (whole - bits)
    return t._replace(
        r=t.r * factor[:, :, None],
        c=t.c * factor[:, :, None],
        rss=t.rss * factor * factor,
        r_exponent=t.r_exponent - whole,
        c_exponent=t.c_exponent - whole,
    )


def _without_faded(table: Timeline, t: Triangle, series: Array) -> Triangle:
    """A column that only very old rows hold becomes zero, and so shows in the rank."""
    xp = table.place.xp
    sizes, n = xp.concat([t.r_exponent, t.c_exponent], axis=1), t.r.shape[2]
    is_lost = t.r_exponent < xp.max(sizes, axis=1, keepdims=True) - _FADED
    if xp.any(is_lost & (t.r_exponent > ZERO_EXPONENT / 2)):  # unless it is small by its unit
        sizes = sizes - taken(table.units, series)
        is_lost = is_lost & (sizes[:, :n] < xp.max(sizes, axis=1, keepdims=True) - _FADED)
    is_lost = is_lost | (t.r_exponent < _VANISHED)
    return t._replace(
        r_exponent=xp.where(is_lost, ZERO_EXPONENT, t.r_exponent),
        c_exponent=xp.where(t.c_exponent < _VANISHED, ZERO_EXPONENT, t.c_exponent),
    )


def _merged(table: Timeline, first: Stretches, second: Stretches) -> Stretches:
    newest, pair = np.maximum(first.newest, second.newest), [first, second]
    for i, (t, tallies, own) in enumerate(pair if table.windows.halflife else ()):
        ages = table.halflives(own, newest)
        aged = _aged(table.place.xp, t, table.place.put(ages))
        pair[i] = Stretches(aged, table.aged(tallies, ages), newest)
    t = table.engine.merge(pair[0].t, pair[1].t)
    return Stretches(t, pair[0].tallies + pair[1].tallies, newest)


class _Ranges(NamedTuple):
    """Of blocks, of which some may be empty. Neither end ever falls from one to the next."""

    low: Array
    high: Array

    def distinct(self) -> tuple["_Ranges", Array]:
        """And the place of each among those."""
        firsts = run_starts(self)
        places = np.repeat(np.arange(firsts.size), np.diff(firsts, append=self.low.size))
        return _Ranges(self.low[firsts], self.high[firsts]), places

    def covered(self) -> Array:
        starts = np.maximum(self.low, np.concatenate([self.low[:1], self.high[:-1]]))
        return runs_of(starts, np.maximum(self.high - starts, 0))


def _of_ranges(table: Timeline, blocks: Stretches, keys: Array, ranges: _Ranges) -> Stretches:
    """`blocks` are those with these keys, and then an empty one.

    A range is its odd ends and a range of pairs, of which there are half as many. So each takes a
    few merges, however long it is.
    """
    low, high = ranges

    def pairs(first: Array, second: Array) -> Stretches:
        places = (np.where(x < 0, -1, np.searchsorted(keys, x)) for x in (first, second))
        return _merged(table, *map(blocks.take, places))

    has_first, has_last = ((x % 2 == 1) & (low < high) for x in ranges)
    found = pairs(np.where(has_first, low, -1), np.where(has_last, high - 1, -1))
    inner, places = _Ranges((low + 1) // 2, high // 2).distinct()
    if not (parents := inner.covered()).size:
        return found
    upper = pairs(np.append(2 * parents, -1), np.append(2 * parents + 1, -1))
    return _merged(table, found, _of_ranges(table, upper, parents, inner).take(places))


class Cores:
    """For each of some windows, n + 1 rows that stand for the whole blocks within it."""

    def __init__(self, table: Timeline, series: Array, low: Array, high: Array, most: int) -> None:
        """`most` blocks are gathered at a time."""
        # Each series starts at a power of two, so that no pair has blocks of two.
        pitch = 1 << (table.batch.m // BLOCK_ROWS + 1).bit_length()
        ranges, self._places = _Ranges(series * pitch + low, series * pitch + high).distinct()
        keys = ranges.covered()
        owners, starts = np.divmod(np.append(keys, 0), pitch)
        stops = np.append(starts[:-1] + 1, 0) * BLOCK_ROWS

        def reduce(some: slice) -> Stretches:
            run = table.run(owners[some], starts[some] * BLOCK_ROWS, stops[some], BLOCK_ROWS)
            run, tallies, newest = table.decayed(run)
            return Stretches(reduced(table.engine, run.as_batch()), tallies, newest)

        first, *rest = (reduce(slice(i, i + most)) for i in range(0, starts.size, most))
        blocks = first.map(lambda *x: namespace(x[0]).concat(list(x)), *rest)
        self._table, self._found = table, _of_ranges(table, blocks, keys, ranges)
        if table.windows.halflife:
            t = _without_faded(table, self._found.t, ranges.low // pitch)
            self._found = self._found._replace(t=t)

    def run(self, windows: slice) -> Run:
        place, (t, tallies, newest) = self._table.place, self._found.take(self._places[windows])
        a, b, weights, _ = as_rows(xp := place.xp, t, weighted=True)
        if self._table.windows.halflife:
            # A faded column has a light row, which the rounding of one before it would swamp.
            a, b = xp.flip(a, axis=1), xp.flip(b, axis=1)
        is_first = place.put(np.arange(height := a.shape[1]) == 0)
        tallies = keep(xp, is_first[:, None], tallies[:, None, :])
        return Run(a, b, weights, tallies, np.repeat(newest[:, None], height, axis=1))
