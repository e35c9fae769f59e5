"""The triangles of long stretches of rows, merged from those of their blocks."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.batch import Batch
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import reduced
from gpulls._fits.rolling.runs import Run, load_run, run_of_triangles
from gpulls._portable.elementary import arange, keep, nonzero_or_one
from gpulls._portable.loading import gaps_as_weights
from gpulls._portable.scaling import ZERO_EXPONENT, clamp, exponent_of

# In bits of a column's size. One that has faded so far below another cannot be solved for,
# and one under the second is past what a float and its weight can hold.
_FADED, _VANISHED = 440, -1108


class Stretches(NamedTuple):
    """Each array has the axes (blocks, B) first."""

    t: Triangle
    newest: Array | None  # if the weights decay: the row as of which they are, as in `Run.decayed`

    def map(self, change: Callable[..., Array], *others: "Stretches") -> "Stretches":
        t = Triangle(*map(change, self.t, *(other.t for other in others)))
        if self.newest is None:
            return Stretches(t, None)
        return Stretches(t, change(self.newest, *(other.newest for other in others)))

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.t.r.shape[0])

    def take(self, blocks: slice) -> "Stretches":
        return self.map(lambda x: x[blocks, ...])

    def then(self, *others: "Stretches") -> "Stretches":
        return self.map(lambda *x: namespace(x[0]).concat(x), *others)

    def flat(self) -> "Stretches":
        return self.map(lambda x: namespace(x).reshape(x, (-1, *x.shape[2:])))

    def by_block(self, blocks: int) -> "Stretches":
        """The inverse of `flat`."""
        return self.map(lambda x: namespace(x).reshape(x, (blocks, -1, *x.shape[1:])))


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


def _units(engine: Engine, batch: Batch) -> Array:
    """(B, n + K): the mean exponent of each column, over the entries that are present and not 0."""
    xp, totals, counts = engine.place.xp, 0.0, 0.0
    for slab in batch.slabs(engine.memory.chunk_bytes(None)):
        rows, is_present = gaps_as_weights(xp, slab.load(engine.place))
        logs = exponent_of(xp, xp.abs(xp.concat([rows.a, rows.b], axis=2)))
        counted = (logs > ZERO_EXPONENT) & (is_present[:, :, None] != 0)
        totals = totals + xp.sum(keep(xp, counted, logs), axis=1)
        counts = counts + xp.sum(xp.astype(counted, logs.dtype), axis=1)
    return totals / nonzero_or_one(xp, counts)


def _without_faded(xp: Namespace, t: Triangle, units: Callable[[], Array]) -> Triangle:
    """A column that only very old rows hold becomes zero, and so shows in the rank."""
    sizes, n = xp.concat([t.r_exponent, t.c_exponent], axis=1), t.r.shape[2]
    is_lost = t.r_exponent < xp.max(sizes, axis=1, keepdims=True) - _FADED
    if xp.any(is_lost & (t.r_exponent > ZERO_EXPONENT / 2)):  # unless it is small by its unit
        sizes = xp.reshape(xp.reshape(sizes, (-1, *units().shape)) - units(), sizes.shape)
        is_lost = is_lost & (sizes[:, :n] < xp.max(sizes, axis=1, keepdims=True) - _FADED)
    is_lost = is_lost | (t.r_exponent < _VANISHED)
    return t._replace(
        r_exponent=xp.where(is_lost, ZERO_EXPONENT, t.r_exponent),
        c_exponent=xp.where(t.c_exponent < _VANISHED, ZERO_EXPONENT, t.c_exponent),
    )


class Cores(NamedTuple):
    engine: Engine
    halflife: float | None
    units: Callable[[], Array]  # of the whole series

    @classmethod
    def of(cls, engine: Engine, batch: Batch, halflife: float | None) -> "Cores":
        return cls(engine, halflife, functools.cache(functools.partial(_units, engine, batch)))

    def of_batch(self, batch: Batch, size: int, window: int) -> Run:
        """For each block after the first, n + 1 rows that stand for the `window − size` before it.

        There must be two blocks, and the window as long as two.
        """
        count, place = (batch.m - 1) // size, self.engine.place
        weighted = batch.weights is not None or batch.omit_nan or bool(batch.masks)

        def plain(skipped: int) -> Stretches:
            blocks = batch.rows_between(0, count * size).split_rows(count)
            t = reduced(self.engine, blocks.rows_between(skipped, size))
            return Stretches(t, None).by_block(count)

        def decayed(skipped: int) -> Stretches:
            starts = range(0, count * size, size)
            runs = (load_run(batch, place, i + skipped, i + size, timed=True) for i in starts)
            return Stretches.then(*(self._decayed(run.in_blocks(run.length)) for run in runs))

        return self._merged(decayed if self.halflife else plain, size, window, weighted)

    def of_run(self, run: Run, size: int, window: int) -> Run:
        """As `of_batch`, but for rows that have been loaded."""
        if not self.halflife:
            return self.of_batch(run.as_batch(), size, window)
        blocks = run.between(0, (run.length - 1) // size * size).in_blocks(size)
        ends = functools.partial(blocks.between, stop=size)
        return self._merged(lambda skipped: self._decayed(ends(skipped)), size, window, True)

    def _decayed(self, blocks: Run) -> Stretches:
        assert self.halflife
        xp, (blocks, newest) = self.engine.place.xp, blocks.decayed(self.halflife)
        t = reduced(self.engine, blocks.as_batch())
        if blocks.counts is not None:  # with any row whose weight has underflowed
            t = t._replace(n_obs=xp.reshape(xp.sum(blocks.counts, axis=-1), (-1,)))
        found = Stretches(t, xp.reshape(newest, (-1,))).by_block(newest.shape[0])
        return found.map(lambda x: xp.moveaxis(x, 0, 1))

    def _merged(
        self, of_blocks: Callable[[int], Stretches], size: int, window: int, weighted: bool
    ) -> Run:
        """`of_blocks` gives each block without so many of its first rows."""
        span, extra = divmod(window - size, size)
        found = self._trailing(of_blocks(0), span)
        if extra and span < found.count:
            found = self._with_earlier(found, of_blocks(size - extra), span)
        matrices, (t, newest) = found.t.r.shape[1], found.flat()
        t = t if newest is None else _without_faded(self.engine.place.xp, t, self.units)
        return run_of_triangles(t, matrices, weighted or newest is not None, newest)

    def _with_earlier(self, x: Stretches, other: Stretches, lag: int) -> Stretches:
        """Each x[j], merged with other[j − lag] if there is one."""
        if (count := x.count - lag) <= 0:
            return x
        pair = x.take(slice(lag, None)).flat(), other.take(slice(count)).flat()
        xp, triangles, newest = self.engine.place.xp, [each.t for each in pair], None
        if self.halflife:
            newest = xp.maximum(*(each.newest for each in pair))
            triangles = [_aged(xp, t, (newest - own) / self.halflife) for t, own in pair]
        merged = Stretches(self.engine.merge(*triangles), newest).by_block(count)
        return x.take(slice(lag)).then(merged) if lag else merged

    def _trailing(self, x: Stretches, span: int) -> Stretches:
        """For each j, the merge of the `span` stretches up to x[j], or of as many as there are.

        By pairs, like a parallel prefix sum: two to five merges for each, whatever the span.
        """
        xp, count = self.engine.place.xp, x.count
        if span == 1 or count == 1:
            return x
        span = 2 * count + 1 if span >= count else span
        if span % 2 == 0:
            return self._with_earlier(self._trailing(x, span - 1), x, span - 1)
        even, odd = x.take(slice(0, None, 2)), x.take(slice(1, None, 2))
        pairs = self._trailing(self._with_earlier(odd, even, 0), span // 2)
        both = self._with_earlier(even, pairs, 1).then(self._with_earlier(pairs, odd, span // 2))
        j = arange(xp, count, like=x.t.r)
        return both.map(lambda y: xp.take(y, j // 2 + j % 2 * even.count, axis=0))
