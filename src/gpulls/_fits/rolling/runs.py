"""Short runs of a table's rows, gathered from any of its series.

Where rows lie and how old they are is worked out on the host, where whole times stay exact.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, move_axis, namespace, to_numpy
from gpulls._core.batch import Batch, Rows
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.stretches import Windows
from gpulls._fits.centring import with_column
from gpulls._intake.reading.scales import NOT_A_TIME
from gpulls._portable.elementary import keep, nonzero_or_one
from gpulls._portable.loading import gaps_as_weights
from gpulls._portable.scaling import ZERO_EXPONENT, exponent_of

MOST_HALFLIVES = 860.0  # an older row counts for nothing, and cores.py drops none that is newer


def decay(halflives: Array) -> Array:
    """2^−halflives, but never so small that a row would be absent."""
    return np.exp2(-np.minimum(halflives, MOST_HALFLIVES))


def elapsed(earlier: Array, later: Array) -> Array:
    """Whole times may lie further apart than their type can count. −∞ less itself is NaN."""
    if later.dtype.kind == "f":
        return np.fmax(later - earlier, 0.0)
    return later.astype(np.uint64) - earlier.astype(np.uint64)


def is_outside(then: Array, now: Array, span: float) -> Array:
    """Whether a row is too early for the window that ends now."""
    if now.dtype.kind == "f":
        return (then <= now - span) & (then < now)
    return elapsed(then, now) >= np.uint64(min(span, -NOT_A_TIME - 1))


def picked(x: Array, index: Sequence[Array]) -> Array:
    """x[index] for NumPy indices on its first axes, any of which may be broadcast."""
    index = [
        i if length > 1 else np.zeros_like(i) for i, length in zip(index, x.shape, strict=False)
    ]
    if isinstance(x, np.ndarray):
        return x[tuple(index)]
    rest = np.ix_(*map(np.arange, x.shape[len(index) :]))  # the array API takes no slice here
    index = [*(i[(..., *(None,) * len(rest))] for i in index), *rest]
    with (home := home_of({"x": x})).activate():
        return x[tuple(map(home.put, index))]


class Run(NamedTuple):
    """W runs of R rows."""

    a: Array  # (W, R, n)
    b: Array  # (W, R, K)
    weights: Array  # (W, R); 0 where a row is absent
    tallies: Array  # (W, R, 3), of those that a row stands for: 1, decay, and decay·log weight
    times: Array  # (W, R), on the host: at which each weight is whole, or the table's `never`

    def as_batch(self) -> Batch:
        """On the grid (W, K)."""
        a, b, weights = self.a[:, None, ...], self.b.mT, self.weights[:, None, :]
        return Batch(a, b, weights, None, (), False, precision_of(a), tuple(b.shape[:2]), 1)


def join(runs: Sequence[Run]) -> Run:
    return Run(*(namespace(x[0]).concat(list(x), axis=1) for x in zip(*runs, strict=True)))


class Timeline:
    """A batch, whose matrices are its series. Any factor is its clock, by places."""

    def __init__(self, engine: Engine, batch: Batch, windows: Windows, ones: bool | None) -> None:
        """`ones` says whether a column of them comes first or last, if there is one."""
        self.engine, self.batch, self.windows, self._ones = engine, batch, windows, ones
        self.place: Place = engine.place
        self._clock = next(iter(batch.factors), None)
        is_whole = self._clock is None or self._clock.dtype.kind == "i"
        self.never = NOT_A_TIME if is_whole else -math.inf

    def echo(self) -> "Timeline":
        """The design with the square of each decay."""
        windows = self.windows._replace(halflife=(self.windows.halflife or math.inf) / 2)
        return Timeline(self.engine, self.batch.first_problems(), windows, self._ones)

    def at(self, x: Array, series: Array, rows: Array) -> Array:
        """An array of the batch at these series and rows, whose axes come first."""
        batch = self.batch
        x = move_axis(x, len(batch.grid), batch.matrix_axes)
        return picked(x, np.broadcast_arrays(*batch.locate(series), rows))

    def times(self, series: Array, places: Array) -> Array:
        if self._clock is None:
            return places
        return self.at(self._clock, series, places).reshape(places.shape)

    def halflives(self, earlier: Array, later: Array) -> Array:
        return elapsed(earlier, later) / (self.windows.halflife or math.inf)

    @functools.cached_property
    def _floors(self) -> Array:
        return np.sort(self.windows.groups.starts)

    def firsts(self, series: Array, places: Array) -> Array:
        """Where the windows begin that end at these places."""
        first = self._floors[np.searchsorted(self._floors, places, "right") - 1]
        if (span := self.windows.span) is None:
            return first
        if self._clock is None:
            return np.maximum(first, places + 1 - min(int(span), self.batch.m))
        now, beyond = self.times(series, places), places
        while np.any(first < beyond):
            then = self.times(series, middle := (first + beyond) // 2)
            is_early = is_outside(then, now, span)
            first = np.where(is_early, middle + 1, first)
            beyond = np.where(is_early, beyond, middle)
        return first

    def _loaded(self, batch: Batch) -> tuple[Rows, Array]:
        """In double precision and with weights, and 1 for each row that is present."""
        xp, batch = self.place.xp, batch._replace(precision=batch.precision | DOUBLE)
        rows, counts = gaps_as_weights(xp, batch.load(self.place))
        a = rows.a if self._ones is None else with_column(rows.a, 1, self._ones)
        counts = xp.astype(counts, xp.float64)
        return rows._replace(a=a, weights=counts if rows.weights is None else rows.weights), counts

    def run(self, series: Array, starts: Array, stops: Array, length: int) -> Run:
        """The places from each start to its stop, and absent rows up to `length`."""
        batch, xp, axes = self.batch, self.place.xp, len(self.batch.rhs_grid)
        is_own = (places := starts[:, None] + np.arange(length)) < stops[:, None]
        places, series = np.where(is_own, places, 0), series[:, None]
        rows = self.windows.groups.rows_at(places)

        def gathered(x: Array) -> Array:
            return move_axis(self.at(x, series, rows), 1, 1 + axes)

        some = batch._replace(ridge=None, factors=()).map(
            gathered, (len(starts), *batch.rhs_grid), 1
        )
        padding = ~is_own.reshape(len(starts), *(1,) * axes, length, 1)
        (a, b, weights, _), counts = self._loaded(some._replace(masks=(*some.masks, padding)))
        assert weights is not None
        logs = xp.log(xp.where((weights > 0) & (weights < math.inf), weights, 1.0))
        times = self.times(series, places)
        if self.windows.halflife:
            times = np.where(to_numpy(counts != 0), times, self.never)
        return Run(a, b, weights, xp.stack([counts, counts, logs], axis=-1), times)

    def aged(self, tallies: Array, halflives: Array) -> Array:
        factors = np.repeat(decay(halflives)[..., None], 3, axis=-1)
        factors[..., 0] = 1
        return tallies * self.place.put(factors)

    def decayed(self, run: Run) -> tuple[Run, Array, Array]:
        """The run with its weights as of its newest row that is present, its tallies, and the time
        of that row. However long a gap then lasts, the rows before it do not underflow."""
        xp, newest = self.place.xp, run.times.max(axis=1)
        if not self.windows.halflife:
            return run, xp.sum(run.tallies, axis=1), newest
        ages = self.halflives(run.times, newest[:, None])
        run = run._replace(weights=run.weights * self.place.put(decay(ages)))
        if np.any(is_lost := (run.times != self.never) & (ages > MOST_HALFLIVES)):
            kept = self.place.put(
                ~is_lost[:, :, None] * 1.0
            )  # a product, so that bad data stay bad
            run = run._replace(a=run.a * kept, b=run.b * kept)
        return run, xp.sum(self.aged(run.tallies, ages), axis=1), newest

    @functools.cached_property
    def units(self) -> Array:
        """(B, n + K): the mean exponent of each column, over its entries that are not 0."""
        xp, totals, counts = self.place.xp, 0.0, 0.0
        for slab in self.batch._replace(factors=()).slabs(self.engine.memory.chunk_bytes(None)):
            rows, is_present = self._loaded(slab)
            logs = exponent_of(xp, xp.abs(xp.concat([rows.a, rows.b], axis=2)))
            counted = (logs > ZERO_EXPONENT) & (is_present[:, :, None] != 0)
            totals = totals + xp.sum(keep(xp, counted, logs), axis=1)
            counts = counts + xp.sum(xp.astype(counted, logs.dtype), axis=1)
        return totals / nonzero_or_one(xp, counts)
