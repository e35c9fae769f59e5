"""The one loader of flat, clean problems for a fit's mathematics."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Solution
from gpulls._core.signature import Entry
from gpulls._core.status import NONFINITE, OK
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import solved
from gpulls._intake.reading.scales import Scale
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import Subset, arange, in_c_order, keep, real
from gpulls._portable.loading import flag, weight_status, with_no_data


def times(a: Array, x: Array) -> Array:
    """(N, m), from matrices (N or 1, m, n) and vectors (N, n)."""
    if a.shape[0] > 1:
        return (a @ x[:, :, None])[:, :, 0]
    xp, columns = namespace(x), a[0, ...].mT
    # One large product would wake the threads of BLAS, which then spin against ours.
    return (x[:, None, :] @ np.ascontiguousarray(columns))[:, 0, :] if xp is np else x @ columns


@dataclass(frozen=True)
class Chunk:
    """N problems, each with a row that is present, and none with bad data.

    Each array has a first axis of N, or but for `y` and `n_obs`, of 1 if the problems share it.
    """

    engine: Engine
    a: Array | None  # (N, m, n), finite; None for a fit of points
    y: Array  # (N, m), and 0 in a row that is absent
    weights: Array | None  # (N, m), and 0 in a row that is absent; None if all are 1
    ridge: Array | None  # (N,)
    n_obs: Array  # (N,)
    t: tuple[Array, ...] = ()  # (N, m): the coordinates of any points, as they were given
    extras: Mapping[str, Array] = field(default_factory=dict)  # a list has its entries last
    epsilons: tuple[float, float] = (0.0, 0.0)  # of the design and y, as the caller stored them
    places: Array | None = None  # (N,): among the problems that were loaded

    @property
    def xp(self) -> Namespace:
        return self.engine.place.xp

    @property
    def present(self) -> Array | None:
        return None if self.weights is None else self.weights > 0

    def narrowed(self, indices: Array, count: int) -> "Chunk":
        names = "a", "y", "weights", "ridge", "n_obs", "t", "places"
        own: dict[str, Any] = {x: narrowed(getattr(self, x), indices, count) for x in names}
        extras = {name: narrowed(x, indices, count) for name, x in self.extras.items()}
        return replace(self, **own, extras=extras)

    def among(self, subset: Subset) -> "Chunk":
        return self if subset.is_all else self.narrowed(subset.indices, self.y.shape[0])

    def times(self, x: Array) -> Array:
        """a·x, which may overflow in a row that is absent."""
        return times(self.a, x)

    def as_batch(self, y: Array | None = None, factors: Array | None = None) -> Batch:
        """For other observations, and with the weights times these factors."""
        weights, y = self.weights if factors is None else factors, self.y if y is None else y
        if factors is not None and self.weights is not None:
            weights = factors * self.weights
        is_shared = all(x is None or x.shape[0] == 1 for x in (self.a, weights, self.ridge))
        given = self.a, y, weights, self.ridge, (), False, precision_of(y), (y.shape[0],)
        return Batch(*given, int(not is_shared))

    def lstsq(self, y: Array | None = None, factors: Array | None = None) -> Solution:
        return solved(self.engine, self.as_batch(y, factors))


def coordinates(engine: Engine, batch: Batch, scales: Sequence[Scale]) -> tuple[Array, ...]:
    """The points, from the first factors of the batch. Each is (N or 1, m), in float64."""
    pairs = zip(scales, batch.factors, strict=False)
    return tuple(batch.flat(scale.numbers(engine.place.put(t))) for scale, t in pairs)


class Unchecked(NamedTuple):
    """As in `Chunk`, but with any gaps and bad data, for a kernel that finds those itself."""

    t: tuple[Array, ...]
    weights: Array | None
    extras: dict[str, Array]


def load_unchecked(
    engine: Engine, batch: Batch, scales: Sequence[Scale], extras: Sequence[tuple[Entry, int]]
) -> Unchecked:
    """The batch's factors are a coordinate for each of the scales, and then so many arrays for each
    of the extras."""
    place, xp, factors = engine.place, engine.place.xp, iter(batch.factors[len(scales) :])
    more = {x.name: _extra(engine, batch, x, [next(factors) for _ in range(n)]) for x, n in extras}
    weights = None if (weights := batch.weights_with_masks(place)) is None else batch.flat(weights)
    for sigma in (more.pop(x.name) for x, _ in extras if x.kind == "deviations"):
        own = keep(xp, ~(xp.isnan(sigma) & batch.omit_nan), sigma**-2.0)
        weights = own if weights is None else keep(xp, weights != 0, own)
    return Unchecked(coordinates(engine, batch, scales), weights, more)


def load(
    engine: Engine, batch: Batch, scales: Sequence[Scale], extras: Sequence[tuple[Entry, int]]
) -> tuple[Chunk, Array]:
    """All the problems, and the status that their data give them. Only OK ones are clean."""
    place, xp, flat = engine.place, engine.place.xp, batch.flat
    t, weights, more = load_unchecked(engine, batch, scales, extras)
    a = None if scales else flat(place.put(batch.a, batch.precision))
    y = in_c_order(xp, xp.reshape(batch.load_each(place, batch.b), (-1, batch.m)))
    by_row = [x.name for x, _ in extras if x.in_rows and x.kind not in ("keys", "deviations")]
    status = xp.zeros(y.shape[0], dtype=xp.int8, device=place.device)

    columns = [x for x in (a, y, *t, *map(more.get, by_row)) if x is not None]
    if doubtful := _not_finite(xp, columns):
        if batch.omit_nan:
            ones = xp.ones_like(real(xp, y[:1, :])) if weights is None else weights
            weights = keep(xp, ~_in_any(xp, [xp.isnan(x) for x in doubtful]), ones)
        is_bad = _in_any(xp, [~xp.isfinite(x) for x in doubtful])
        is_bad = is_bad if weights is None else is_bad & (weights != 0)
        status = status + flag(xp, xp.any(is_bad, axis=1), NONFINITE)
        a = None if a is None else keep(xp, xp.isfinite(a), a)
    n_obs = xp.full_like(status, batch.m, dtype=xp.int64)
    if weights is not None:
        present = weights != 0
        n_obs = xp.zeros_like(n_obs) + xp.sum(xp.astype(present, xp.int64), axis=1)
        status = with_no_data(xp, xp.maximum(status, weight_status(xp, weights)), n_obs)
        y, more = keep(xp, present, y), more | {x: keep(xp, present, more[x]) for x in by_row}
    for x in (more[entry.name] for entry, _ in extras if not entry.in_rows):
        has_nan = xp.any(xp.reshape(xp.isnan(x), (x.shape[0], math.prod(x.shape[1:]))), axis=1)
        status = xp.where((status == OK) & has_nan, NONFINITE, status)

    ridge = None if batch.ridge is None else flat(place.put(batch.ridge, batch.precision.real))
    epsilons = precision_of(batch.a).epsilon, precision_of(batch.b).epsilon
    places = arange(xp, y.shape[0], like=y)
    return Chunk(engine, a, y, weights, ridge, n_obs, t, more, epsilons, places), status


def _extra(engine: Engine, batch: Batch, entry: Entry, arrays: list[Array]) -> Array:
    place, xp = engine.place, engine.place.xp
    own = [
        batch.flat(
            place.put(x, None if entry.kind == "keys" else precision_of(x) | batch.precision.real)
        )
        for x in arrays
    ]
    return (
        xp.stack(xp.broadcast_arrays(*own), axis=-1) if entry.kind in ("list", "keys") else own[0]
    )


def _not_finite(xp: Namespace, arrays: Sequence[Array]) -> list[Array]:
    """Those that hold NaN or infinity, after one wait for a GPU if none does."""
    verdicts = [xp.all(xp.isfinite(x)) for x in arrays]
    if functools.reduce(operator.and_, verdicts):
        return []
    return [x for x, is_finite in zip(arrays, verdicts, strict=True) if not is_finite]


def _in_any(xp: Namespace, conditions: Sequence[Array]) -> Array:
    """(N or 1, m): the rows in which any of these holds, for a vector or in a matrix."""
    return functools.reduce(
        operator.or_, (xp.any(x, axis=2) if x.ndim > 2 else x for x in conditions)
    )
