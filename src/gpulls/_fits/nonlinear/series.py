"""The series of a chunk, and the fits among them that are still running."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from gpulls._core.arrays import Array, Namespace
from gpulls._core.chunks import chunks
from gpulls._core.threads import checkpoint
from gpulls._dispatch.engine import Engine
from gpulls._fits.nonlinear.model import Curve
from gpulls._fits.reweighted.reweighting import Loss
from gpulls._pipeline.chunk import Chunk
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import Subset, keep, nonzero_or_one

_Record = TypeVar("_Record", bound=tuple[Array, ...])
_ORDINARY = 1e40  # data within this factor of 1 need no scaling for their squares to be safe
_BLOCKS_IN_A_CHUNK = 2


class Observed(NamedTuple):
    """Each array has a row for each series, or one row for all of them."""

    y: Array  # (N, m): times the factors, and 0 where absent
    factors: Array | None  # √weight / unit
    present: Array | None
    t: tuple[Array, ...]

    def take(self, rows: Array) -> "Observed":
        return narrowed(self, rows, self.y.shape[0])

    def weighted(self, xp: Namespace, values: Array) -> Array:
        """Weights the values or the derivatives of the model, (..., N, m)."""
        values = values if self.factors is None else values * self.factors
        return values if self.present is None else keep(xp, self.present, values)

    def values(self, model: Curve, x: Array) -> Array:
        """(k, N, m), weighted, from k sets of parameters for each series, in one call."""
        xp, (k, count, n) = model.place.xp, x.shape
        t = [xp.concat([own] * k) if own.shape[0] > 1 and k > 1 else own for own in self.t]
        found = model.values(t, xp.reshape(x, (k * count, n)))
        return self.weighted(xp, xp.reshape(found, (k, count, self.y.shape[1])))


def series_of(chunk: Chunk) -> tuple[Observed, Array]:
    """Also gives (N,): what the weighted residuals have been divided by."""
    xp, y, weights = chunk.xp, chunk.y, chunk.weights
    present = chunk.present if xp.any(chunk.n_obs < y.shape[1]) else None
    series = Observed(y, None if weights is None else xp.sqrt(weights), present, chunk.t)
    peak = nonzero_or_one(xp, xp.max(xp.abs(y := series.weighted(xp, y)), axis=1))
    unit = xp.where((peak > _ORDINARY) | (peak < 1 / _ORDINARY), peak, 1.0)
    if xp.any(unit != 1):
        factors = (1.0 if series.factors is None else series.factors) / unit[:, None]
        series, y = series._replace(factors=factors), y / unit[:, None]
    return series._replace(y=y), unit


class Running(NamedTuple):
    """What never changes about each fit."""

    rows: Array  # (N,): of the chunk's series
    lower: Array  # (N, n)
    upper: Array
    n_obs: Array
    dof: Array  # the observations less the parameters that the bounds do not fix, as a float
    places: Array  # as in `Chunk`


def among(subset: Subset, record: _Record) -> _Record:
    return type(record)(*map(subset.take, record))


def within(span: slice, record: _Record) -> _Record:
    return type(record)(*(x[span, ...] for x in record))


def chosen(xp: Namespace, condition: Array, new: _Record, old: _Record) -> _Record:
    """For each fit, the new record where the condition holds, and else the old."""
    if xp.all(condition):
        return new
    shapes = (condition, condition[:, None], condition[:, None, None])
    return type(new)(*(xp.where(shapes[x.ndim - 1], x, y) for x, y in zip(new, old, strict=True)))


class Workbench(NamedTuple):
    """What all the fits of a chunk share."""

    engine: Engine
    model: Curve
    series: Observed
    is_bounded: bool
    loss: Loss | None = None  # None for squares

    @property
    def xp(self) -> Namespace:
        return self.engine.place.xp

    def in_blocks(
        self, rows: Array, copies: int, work: Callable[[Observed, slice], _Record]
    ) -> _Record:
        """`work` on runs of these series that stay in the cache, with so many copies of each."""
        size = 8 * copies * self.series.y.shape[1] * _BLOCKS_IN_A_CHUNK
        blocks = chunks(tuple(rows.shape), self.engine.memory.chunk_bytes(None) // size)
        parts = []
        for (span,) in blocks:
            checkpoint()  # the model may be slow
            parts.append(work(self.series.take(rows[span]), span))
        if len(parts) == 1:
            return parts[0]
        return type(parts[0])(*map(self.xp.concat, zip(*parts, strict=True)))
