"""The series of a chunk, and the fits among them that are still running."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from gpulls._core.arrays import Array, Namespace
from gpulls._core.chunks import chunks
from gpulls._core.records.outputs import Values
from gpulls._core.threads import checkpoint
from gpulls._dispatch.engine import Engine
from gpulls._fits.nonlinear.losses import Counts, Measure, Observed, Robust
from gpulls._fits.nonlinear.model import Callee, ModelInputs
from gpulls._fits.reweighted.errors import order_statistics, tied_series
from gpulls._pipeline.chunk import Chunk
from gpulls._portable.elementary import Subset, dot, nonzero_or_one

_Record = TypeVar("_Record", bound=tuple[Array, ...])
_ORDINARY = 1e40  # data within this factor of 1 need no scaling for their squares to be safe
_BLOCKS_IN_A_CHUNK = 2


def series_of(chunk: Chunk, measure: Measure, is_complex: bool) -> tuple[Observed, Array]:
    """Also gives (N,): what the weighted residuals have been divided by."""
    xp, y, weights, n_obs = chunk.xp, chunk.y, chunk.weights, chunk.n_obs
    has_gaps = xp.any(n_obs < y.shape[1])
    if is_complex:
        y, n_obs = xp.concat([xp.real(y), xp.imag(y)], axis=1), 2 * n_obs
        weights = None if weights is None else xp.concat([weights, weights], axis=1)
    present = weights > 0 if has_gaps and weights is not None else None
    inputs = ModelInputs(chunk.t, chunk.extras.get("args"), present)
    if isinstance(measure, Counts):  # a weight times the deviance is that of the weighted counts
        y = y if weights is None else y * weights
        total = xp.sum(y, axis=1)
        mean = nonzero_or_one(xp, total / xp.astype(n_obs, y.dtype))
        return Observed(y, weights, inputs, xp.sqrt(total), mean), xp.ones_like(total)
    factors, is_tied = None if weights is None else xp.sqrt(weights), None
    sizes = xp.abs(weighted := y if factors is None else y * factors)
    usual = xp.max(sizes, axis=1)
    if is_robust := isinstance(measure, Robust):  # no fill value may set the scale
        middle = order_statistics(xp, sizes, inputs.present, (n_obs // 2)[:, None])[:, 0]
        usual, is_tied = (
            xp.where(usual < _ORDINARY * middle, usual, middle),
            tied_series(xp, y, inputs.present, n_obs),
        )
    unit = xp.where((usual > _ORDINARY) | ((usual < 1 / _ORDINARY) & (usual > 0)), usual, 1.0)
    if xp.any(unit != 1):
        factors = (1.0 if factors is None else factors) / unit[:, None]
        weighted = weighted / unit[:, None]
    if is_robust:
        size = middle / unit * xp.sqrt(xp.astype(n_obs, y.dtype))
    else:
        size = xp.sqrt(dot(xp, weighted, weighted))
    return Observed(weighted, factors, inputs, size, None, is_tied), unit


class Running(NamedTuple):
    """What never changes about each fit."""

    rows: Array  # (N,): of the chunk's series
    lower: Array  # (N, n)
    upper: Array
    start: Array
    n_obs: Array  # with two for a complex value
    dof: Array  # the observations less the parameters that the bounds do not fix, as a float
    places: Array  # as in `Chunk`

    def clipped(self, xp: Namespace, x: Array) -> Array:
        return xp.minimum(xp.maximum(x, self.lower), self.upper)


def among(subset: Subset, record: _Record) -> _Record:
    return type(record)(*map(subset.take, record))


def placed(subset: Subset, record: _Record, part: _Record) -> _Record:
    return type(record)(*map(subset.put, record, part))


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
    model: Callee
    jac: Callee | None
    series: Observed
    is_bounded: bool
    measure: Measure
    tol: float
    maxiter: int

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

    def losses(self, fits: Running, x: Array, gauge: Array) -> Array:
        """(N, k), at k points for each fit, (k, N, n). It is infinite where it is no number."""

        def work(series: Observed, span: slice) -> Values:
            values = series.values(self.model, x[:, span, :])
            return Values(self.measure.total(self.xp, series, values, gauge[span, :]).mT)

        found = self.in_blocks(fits.rows, x.shape[0], work).x
        return self.xp.where(found < math.inf, found, math.inf)


class Probe(NamedTuple):
    x: Array
    loss: Array

    @classmethod
    def best(cls, xp: Namespace, x: Array, losses: Array) -> "Probe":
        """The first best of k points for each fit, (k, N, n), by their losses, (N, k)."""
        places = xp.broadcast_to(xp.argmin(losses, axis=1)[None, :, None], (1, *x.shape[1:]))
        return cls(xp.take_along_axis(x, places, axis=0)[0, ...], xp.min(losses, axis=1))
