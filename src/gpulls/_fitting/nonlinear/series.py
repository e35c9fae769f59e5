"""The series of a chunk, and the fits among them that are still running."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks
from gpulls._core.status import NO_DATA, OK
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import reduced
from gpulls._fitting.nonlinear.model import Model
from gpulls._fitting.robust.problems import take
from gpulls._fitting.robust.reweighting import Loss
from gpulls._intake.gaps import check_nan
from gpulls._intake.reading.scales import Scale
from gpulls._intake.series import SERIES
from gpulls._portable.elementary import Subset, in_c_order, keep, nonzero_or_one

_Record = TypeVar("_Record", bound=tuple[Array, ...])
_ORDINARY = 1e40  # data within this factor of 1 need no scaling for their squares to be safe
_BLOCKS_IN_A_CHUNK = 2


def coordinates(engine: Engine, batch: Batch, scales: Sequence[Scale]) -> tuple[Array, ...]:
    """The points, from the first factors of the batch. Each is (N or 1, m), in float64."""
    pairs = zip(scales, batch.factors, strict=False)
    return tuple(batch.flat(scale.numbers(engine.place.put(t))) for scale, t in pairs)


class Series(NamedTuple):
    """Each array has a row for each series, or one row for all of them."""

    y: Array  # (N, m): times the factors, and 0 where absent
    factors: Array | None  # √weight / unit
    present: Array | None
    t: tuple[Array, ...]

    def take(self, rows: Array) -> "Series":
        pick = functools.partial(take, indices=rows, count=self.y.shape[0])
        return Series(
            pick(self.y), pick(self.factors), pick(self.present), tuple(map(pick, self.t))
        )

    def weighted(self, xp: Namespace, values: Array) -> Array:
        """Weights the values or the derivatives of the model, (..., N, m)."""
        values = values if self.factors is None else values * self.factors
        return values if self.present is None else keep(xp, self.present, values)

    def values(self, model: Model, x: Array) -> Array:
        """(k, N, m), weighted, from k sets of parameters for each series, in one call."""
        xp, (k, count, n) = model.place.xp, x.shape
        t = [xp.concat([own] * k) if own.shape[0] > 1 and k > 1 else own for own in self.t]
        found = model.values(t, xp.reshape(x, (k * count, n)))
        return self.weighted(xp, xp.reshape(found, (k, count, self.y.shape[1])))


class Loaded(NamedTuple):
    series: Series
    unit: Array  # (N,): by which the weighted residuals have been divided
    n_obs: Array
    status: Array


def load(engine: Engine, batch: Batch, scales: Sequence[Scale], nan_policy: str) -> Loaded:
    """Gaps and bad data are judged as in `lstsq`, with the points in the place of its matrix."""
    place, xp, m = engine.place, engine.place.xp, batch.m
    t = coordinates(engine, batch, scales)
    column = functools.reduce(xp.maximum, map(xp.abs, t))
    y = in_c_order(xp, xp.reshape(batch.load_each(place, batch.b), (-1, m)))
    weights = batch.weights_with_masks(place)
    weights = None if weights is None else batch.flat(weights)
    given = column[:, :, None], y, weights, None, (), batch.omit_nan, batch.precision
    rows = Batch(*given, (y.shape[0],), 1)
    found = reduced(engine, rows)
    check_nan(nan_policy, rows, place, SERIES, found.status)
    status = xp.where((found.status[:, 0] == OK) & (found.n_obs == 0), NO_DATA, found.status[:, 0])
    series = Series(y, None if weights is None else xp.sqrt(weights), None, t)
    if xp.any(found.n_obs < m):
        present = xp.isfinite(y) & xp.isfinite(column)
        series = series._replace(present=present if weights is None else present & (weights > 0))
    peak = nonzero_or_one(xp, xp.max(xp.abs(y := series.weighted(xp, y)), axis=1))
    unit = xp.where((peak > _ORDINARY) | (peak < 1 / _ORDINARY), peak, 1.0)
    if xp.any(unit != 1):
        factors = (1.0 if series.factors is None else series.factors) / unit[:, None]
        series, y = series._replace(factors=factors), y / unit[:, None]
    return Loaded(series._replace(y=y), unit, found.n_obs, status)


class Running(NamedTuple):
    """What never changes about each fit."""

    rows: Array  # (N,): of the chunk's series
    lower: Array  # (N, n)
    upper: Array
    n_obs: Array
    dof: Array  # the observations less the parameters that the bounds do not fix, as a float


def among(subset: Subset, record: _Record) -> _Record:
    return type(record)(*map(subset.take, record))


def taken(rows: Array, record: _Record) -> _Record:
    return type(record)(*(take(x, rows, 0) for x in record))


def within(span: slice, record: _Record) -> _Record:
    return type(record)(*(x[span, ...] for x in record))


def chosen(xp: Namespace, condition: Array, new: _Record, old: _Record) -> _Record:
    """For each fit, the new record where the condition holds, and else the old."""
    if xp.all(condition):
        return new
    shapes = (condition, condition[:, None], condition[:, None, None])
    return type(new)(*(xp.where(shapes[x.ndim - 1], x, y) for x, y in zip(new, old, strict=True)))


class Job(NamedTuple):
    """What all the fits of a chunk share."""

    engine: Engine
    model: Model
    series: Series
    is_bounded: bool
    loss: Loss | None = None  # None for squares

    @property
    def xp(self) -> Namespace:
        return self.engine.place.xp

    def in_blocks(
        self, rows: Array, copies: int, work: Callable[[Series, slice], _Record]
    ) -> _Record:
        """`work` on runs of these series that stay in the cache, with so many copies of each."""
        size = 8 * copies * self.series.y.shape[1] * _BLOCKS_IN_A_CHUNK
        blocks = chunks(tuple(rows.shape), self.engine.memory.chunk_bytes(None) // size)
        parts = [work(self.series.take(rows[span]), span) for (span,) in blocks]
        if len(parts) == 1:
            return parts[0]
        return type(parts[0])(*map(self.xp.concat, zip(*parts, strict=True)))
