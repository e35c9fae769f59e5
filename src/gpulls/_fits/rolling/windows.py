"""Least squares on any windows of a table, with no row ever subtracted.

The rows are cut into blocks. A window is a core of whole blocks, whose triangle is merged from
theirs, and a few rows on each side. So a short run has its answer, whatever its true length.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE
from gpulls._fits.rolling.cores import BLOCK_ROWS, Cores
from gpulls._fits.rolling.runs import Timeline, decay, join
from gpulls._portable.scaling import clamp

_LARGEST_RIDGE = 1e300
_PIECES = 8  # that share one search for cores, which take little room


def window_entries(n: int, k: int) -> int:
    """The copies that make up the short run of a window, its triangle and its answers."""
    return 4 * (2 * BLOCK_ROWS + n) * (n + k + 4) + k * (6 * n + 40)


class Short(NamedTuple):
    """Problems that stand for W windows. Any decay is as of the newest row that each has."""

    batch: Batch  # on the grid (W, K)
    n_obs: Array  # (W, 1), as are the rest
    mass: Array  # Σ decay
    logs: Array  # Σ decay·log weight
    factor: Array | None  # what has become of the decay by the end of the window

    def as_of_now(self, sums: Array) -> Array:
        return sums if self.factor is None else sums * self.factor


def short_runs(
    table: Timeline, series: Array, places: Array, most: int
) -> Iterator[tuple[slice, Short]]:
    """For the windows that end at these places, in ascending order, `most` at a time."""
    first = 0
    while first < places.size:
        # No fewer than a window is long, so that the time for each does not grow with that.
        one = slice(first, first + 1)
        length = int((places[one] - table.firsts(series[one], places[one]))[0])
        some = slice(first, first + most * max(_PIECES, -(-length // most)))
        for piece, found in _of_cores(table, series[some], places[some], most):
            yield slice(first + piece.start, first + piece.stop), found
        first = some.stop


def _of_cores(
    table: Timeline, series: Array, places: Array, most: int
) -> Iterator[tuple[slice, Short]]:
    place, xp, firsts, stops = table.place, table.place.xp, table.firsts(series, places), places + 1
    low, high = -(-firsts // BLOCK_ROWS), stops // BLOCK_ROWS
    heads = np.minimum(low * BLOCK_ROWS, stops)
    tails, cores = np.maximum(high * BLOCK_ROWS, heads), Cores(table, series, low, high, 2 * most)
    for start in range(0, places.size, most):
        own = series[piece := slice(start, min(start + most, places.size))]
        head = table.run(own, firsts[piece], heads[piece], BLOCK_ROWS - 1)
        tail = table.run(own, tails[piece], stops[piece], BLOCK_ROWS - 1)
        run, tallies, newest = table.decayed(join([head, cores.run(piece), tail]))
        batch, factor = run.as_batch(), None
        if table.windows.halflife:
            ages = table.halflives(newest, table.times(own, places[piece]))
            factor = place.put(decay(ages)[:, None])
        if table.batch.ridge is not None:
            ridge = table.at(table.batch.ridge, own, table.windows.groups.rows_at(places[piece]))
            ridge = xp.reshape(place.put(ridge, DOUBLE), (-1, 1))
            batch = batch._replace(
                ridge=ridge if factor is None else clamp(xp, ridge / factor, _LARGEST_RIDGE)
            )
        n_obs = xp.astype(tallies[:, :1], xp.int64)
        yield piece, Short(batch, n_obs, tallies[:, 1:2], tallies[:, 2:], factor)
