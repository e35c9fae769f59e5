"""Runs of consecutive rows, to be cut, joined and viewed as windows."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, device_of, namespace
from gpulls._core.batch import Batch, Rows
from gpulls._core.devices import Place
from gpulls._core.precision import precision_of
from gpulls._core.triangle import Triangle
from gpulls._portable.elementary import in_c_order, keep, real
from gpulls._portable.loading import gaps_as_weights
from gpulls._portable.scaling import clamp
from gpulls._portable.solvers.triangles import as_rows

_MOST_HALFLIVES = 860.0  # an older row counts for nothing, and cores.py drops none that is newer


def padded(x: Array, start: int, stop: int) -> Array:
    """x[..., start:stop], with zeros where that lies outside x."""
    xp, (first, last) = namespace(x), (min(max(i, 0), x.shape[-1]) for i in (start, stop))
    before = min(max(-start, 0), stop - start)
    after = stop - start - before - (last - first)
    if not (before or after):
        return x[..., first:last]
    zeros = xp.zeros((*x.shape[:-1], max(before, after)), dtype=x.dtype, device=device_of(x))
    return xp.concat([zeros[..., :before], x[..., first:last], zeros[..., :after]], axis=-1)


def decay(xp: Namespace, age: Array, halflife: float) -> Array:
    """2^(−age / halflife), but never so small that a row would be absent."""
    return xp.exp(clamp(xp, age / halflife, _MOST_HALFLIVES) * -math.log(2))


class Run(NamedTuple):
    """Rows lie on the last axis, so that neighbouring windows are neighbours in memory."""

    a: Array  # (B, n, ..., rows)
    b: Array  # (B, K, ..., rows)
    weights: Array | None  # (B, 1, ..., rows); 0 where a row is absent
    counts: Array | None  # (B, 1, rows): how many observations each row stands for
    times: Array | None = None  # like the weights, if those decay: the row at which each is whole

    @property
    def length(self) -> int:
        return int(self.a.shape[-1])

    def map(self, change: Callable[[Array], Array]) -> "Run":
        return Run(*(None if x is None else change(x) for x in self))

    def between(self, start: int, stop: int) -> "Run":
        """Rows that lie outside the run are zero, and so absent."""
        return self.map(lambda x: padded(x, start, stop))

    def in_blocks(self, size: int) -> "Run":
        blocks = self.length // size
        return self.map(lambda x: namespace(x).reshape(x, (*x.shape[:-1], blocks, size)))

    def _present_times(self) -> Array:
        return namespace(self.a).where(self.weights != 0, self.times, -1.0)

    def has_long_gap(self, last_rows: int, halflife: float) -> bool:
        """Whether its last rows may be so much newer than all before them that those underflow."""
        xp, times = namespace(self.a), self._present_times()
        before = xp.max(times[..., :-last_rows], axis=-1)
        limit = _MOST_HALFLIVES / 4 * halflife
        return last_rows > limit or bool(
            xp.any((before >= 0) & (xp.max(times, axis=-1) > before + limit))
        )

    def decayed(self, halflife: float) -> tuple["Run", Array]:
        """The run with its weights as of the newest row that is present, and the time of that row
        or −1.

        However long a gap then lasts, the rows before it do not underflow.
        """
        xp, times = namespace(self.a), self._present_times()
        newest = xp.max(times, axis=-1, keepdims=True)
        found = self._replace(weights=self.weights * decay(xp, age := newest - times, halflife))
        if xp.any(is_lost := (times >= 0) & (age > _MOST_HALFLIVES * halflife)):
            kept = xp.astype(~is_lost, self.a.dtype)  # a product, so that bad data stay bad
            found = found._replace(a=self.a * kept, b=self.b * kept)
        return found, newest[:, 0, ..., 0]

    def as_batch(self) -> Batch:
        """On the grid (B, ..., K)."""
        xp, last = namespace(self.a), self.a.ndim - 2
        a = xp.moveaxis(self.a, 1, last + 1)[..., None, :, :]
        b, weights = (
            None if x is None else xp.moveaxis(x, 1, last) for x in (self.b, self.weights)
        )
        assert b is not None
        return Batch(a, b, weights, None, (), False, precision_of(a), tuple(b.shape[:-1]), last)


def join(runs: Sequence[Run]) -> Run:
    xp = namespace(runs[0].a)
    if any(run.weights is not None for run in runs):
        runs = [
            run._replace(weights=xp.ones_like(real(xp, run.a[:, :1, ...])))
            if run.weights is None
            else run
            for run in runs
        ]
    return Run(
        *(None if x[0] is None else xp.concat(list(x), axis=-1) for x in zip(*runs, strict=True))
    )


def _from_rows(rows: Rows, counts: Array) -> Run:
    xp = namespace(rows.a)
    weights = None if rows.weights is None else rows.weights[:, None, :]
    return Run(rows.a.mT, rows.b.mT, weights, counts[:, None, :]).map(lambda x: in_c_order(xp, x))


def load_run(batch: Batch, place: Place, start: int, stop: int, timed: bool = False) -> Run:
    """These rows of the batch, with its gaps as weights of 0. `start` may be negative."""
    first = max(start, 0)
    rows, counts = gaps_as_weights(place.xp, batch.rows_between(first, max(stop, 0)).load(place))
    run, xp = _from_rows(rows, counts), place.xp
    if timed:
        weights = xp.astype(run.counts if run.weights is None else run.weights, xp.float64)
        times = xp.arange(first, first + run.length, dtype=xp.float64, device=place.device)
        run = run._replace(weights=weights, times=xp.broadcast_to(times, weights.shape))
    return run.between(start - first, stop - first)


def run_of_triangles(t: Triangle, matrices: int, weighted: bool, times: Array | None) -> Run:
    """n + 1 rows for each triangle. The triangles of a matrix are every `matrices`-th."""
    xp = namespace(t.r)
    rows = as_rows(xp, t, weighted)
    first = xp.arange(rows.a.shape[1], device=device_of(t.r)) == 0

    def in_line(x: Array) -> Array:
        x = xp.reshape(x, (-1, matrices, *x.shape[1:]))
        return xp.reshape(xp.moveaxis(x, 0, 2), (matrices, x.shape[2], -1))

    run = _from_rows(rows, keep(xp, first, t.n_obs[:, None]))
    if times is not None:
        # A column that has faded has a light row, which the rounding of one before it would swamp.
        run = run.map(lambda x: xp.flip(x, axis=-1))
        run = run._replace(
            times=xp.broadcast_to(times[:, None, None], (times.shape[0], 1, run.length))
        )
    return run.map(in_line)
