"""A scan: many designs of a few columns each, beside controls that they all share.

With an orthonormal basis Q of the controls, a design needs only its products with Q, with itself
and with what Q leaves of each y. Those come from one pass over its rows, in whatever type they are
stored. A gap takes its row out of them again. Such products lose the digits that cancel, so a
design is left to the careful code unless few do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks
from gpulls._core.devices import HOST
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import definite_tolerances
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._fits.regression.controls import Partialled
from gpulls._fits.regression.table import (
    Loaded,
    by_matrix,
    clear_basis,
    counted,
    is_in_span,
    weighted,
)
from gpulls._portable.elementary import keep
from gpulls._portable.scaling import in_range

_FEWEST_DESIGNS, _MOST_COLUMNS = 8, 8
_LEAST_SHARE = 2.0**-13  # of a sum of squares, that must be left
_LEAST_KEPT = 2.0**-5  # of that of a column of Q, in the rows that are present


def applies(engine: Engine, batch: Batch, controls: Array) -> bool:
    if not (engine.place is HOST or engine.place.is_cuda):
        return False
    shared = (x for x in (controls, batch.weights) if x is not None)
    is_shared = all(set(x.shape[: len(batch.grid)]) <= {1} for x in shared)
    is_narrow = 0 < batch.n <= _MOST_COLUMNS and batch.m > batch.n + controls.shape[-1] + 1
    return (
        is_shared
        and is_narrow
        and batch.matrices >= _FEWEST_DESIGNS
        and not batch.precision.complex
    )


class _Controls(NamedTuple):
    q: Array  # (m, rank)
    unit: Array  # (m,): the weighted ones, of norm 1
    root: Array | None  # (1, m): of the weights
    n_obs: Array
    logs: Array


def _basis(xp: Namespace, shared: Loaded, intercept: bool, epsilon: float) -> _Controls | None:
    """None unless the rank is clear, and a constant is in the span."""
    root = None if shared.weights is None else xp.sqrt(shared.weights)
    x = weighted(xp.concat([xp.ones_like(shared.y[:, :1, :]), shared.controls], axis=1), root)
    q, ones = clear_basis(xp, x[0, 1 - intercept :, :], epsilon), x[0, 0, :]
    if q is None or not (intercept or is_in_span(xp, ones, q)):
        return None
    return _Controls(
        q, ones / xp.linalg.norm(ones), root, *counted(xp, shared.weights, shared.controls)
    )


class _Responses(NamedTuple):
    rest: Array  # (B or 1, K, m): what the controls leave
    centred: Array
    sizes: Array  # (B or 1, K)
    squares: Array  # of `rest`
    total: Array  # of `centred`

    @classmethod
    def of(cls, xp: Namespace, y: Array, basis: _Controls) -> "_Responses":
        y = weighted(y, basis.root)
        flat = y.reshape(-1, y.shape[2])
        centred = flat - (flat @ basis.unit)[:, None] * basis.unit
        rest = (centred - (centred @ basis.q) @ basis.q.mT).reshape(y.shape)
        squares = (xp.vecdot(x, x) for x in (y, rest, centred.reshape(y.shape)))
        return cls(rest, centred.reshape(y.shape), xp.sqrt(next(squares)), *squares)


class _Products(NamedTuple):
    """Of B designs, over their rows that are present, and after the controls."""

    gram: Array  # (B, n, n)
    cross: Array  # (B, n, K)
    squares: Array  # (B, K)
    total: Array
    n_obs: Array  # (B,)
    logs: Array
    of_a: Array  # (B, n): the sums of squares from before anything cancelled
    of_y: Array  # (B, K)
    sizes: Array  # of y
    is_sound: Array  # (B,)


def _products(xp: Namespace, x: Array, y: _Responses, basis: _Controls) -> tuple[_Products, Array]:
    """For weighted columns x, (B, n, m). Also gives their products with Q."""
    (count, n, m), rank = x.shape, basis.q.shape[1]
    if y.rest.shape[0] == 1:
        both = x.reshape(count * n, m) @ xp.concat([basis.q.mT, y.rest[0]]).mT
        along, cross = (own.reshape(count, n, -1) for own in (both[:, :rank], both[:, rank:]))
    else:
        along, cross = (x.reshape(count * n, m) @ basis.q).reshape(count, n, rank), x @ y.rest.mT
    gram = x @ x.mT if n > 1 else _squares(xp, x)[:, :, None]
    each = y.squares, y.total, basis.n_obs, basis.logs, xp.linalg.diagonal(gram), y.squares, y.sizes
    rest = (xp.broadcast_to(own, (count, *own.shape[1:])) for own in each)
    is_sound = xp.ones(count, dtype=bool)
    return _Products._make([gram - along @ along.mT, cross, *rest, is_sound]), along


def _squares(xp: Namespace, x: Array) -> Array:
    is_strided = xp is np and x.strides[2] != x.itemsize
    return np.einsum("ijk,ijk->ij", x, x) if is_strided else xp.vecdot(x, x)


def _without_gaps(
    engine: Engine, found: _Products, along: Array, y: _Responses, basis: _Controls, gaps: Array
) -> _Products:
    """Z is what the controls leave of [a | y], and the index G picks the gaps. Without those, ZᵀZ
    loses Z_GᵀZ_G, and Z_GᵀQ_G·(I − Q_GᵀQ_G)⁻¹·Q_GᵀZ_G as the controls are fitted again."""
    xp, (count, m) = engine.place.xp, gaps.shape
    owners, rows = xp.divmod(xp.flatnonzero(gaps), m)
    counts = xp.bincount(owners, minlength=count)
    is_gap = xp.arange(int(counts.max())) < counts[:, None]
    places = xp.zeros(is_gap.shape, dtype=rows.dtype)
    places[is_gap] = rows

    def picked(x: Array) -> Array:
        own = (
            xp.moveaxis(x[0][:, places], 0, 1)
            if len(x) == 1
            else xp.take_along_axis(x, places[:, None, :], axis=2)
        )
        return own * is_gap[:, None, :]

    q, unit = basis.q[places] * is_gap[:, :, None], basis.unit[places] * is_gap
    n, centred = along.shape[1], picked(y.centred)
    z = xp.concat([-along @ q.mT, picked(y.rest)], axis=1)
    lower, is_definite = _cholesky(engine, xp.eye(q.shape[2]) - q.mT @ q, _LEAST_KEPT)
    z = xp.concat([z, factoring.substitute(engine, lower, (z @ q).mT, lower=True).mT], axis=2)
    lost = z[:, :n, :] @ z.mT
    moved = (centred @ unit[:, :, None])[:, :, 0] ** 2 / (1 - xp.vecdot(unit, unit))[:, None]
    total = found.total - xp.vecdot(centred, centred) - moved
    logs = (
        0.0
        if basis.root is None
        else 2 * xp.sum(keep(xp, is_gap, xp.log(basis.root[0][places])), axis=1)
    )
    return found._replace(
        gram=found.gram - lost[:, :, :n],
        cross=found.cross - lost[:, :, n:],
        squares=found.squares - xp.vecdot(z[:, n:, :], z[:, n:, :]),
        total=total,
        n_obs=found.n_obs - counts,
        logs=found.logs - logs,
        is_sound=is_definite & xp.all(total >= _LEAST_SHARE * found.total, axis=1),
    )


def _cholesky(engine: Engine, s: Array, least: Array | float) -> tuple[Array, Array]:
    """The factor, and whether the square of each pivot is more than `least`."""
    xp, limits = engine.place.xp, definite_tolerances(s.shape[1], DOUBLE.epsilon)
    lower = factoring.cholesky(engine._replace(tolerances=limits), s).lower
    return lower, xp.all(xp.linalg.diagonal(lower) ** 2 > least, axis=1)


def _blocks(engine: Engine, batch: Batch, basis: _Controls, y: Array | None) -> Iterator[_Products]:
    """So many designs at a time as stay in the cache. `y` is given if they share it."""
    place, xp, m = engine.place, engine.place.xp, batch.m
    shared = None if y is None else _Responses.of(xp, y, basis)
    size = DOUBLE.itemsize * m * (batch.n + (0 if shared else 4 * batch.k))
    for index in chunks(batch.matrix_grid, engine.memory.chunk_bytes(None) // size):
        part = batch.part(index)
        stored = precision_of(part.a) if part.a.dtype.kind == "f" else None
        x = by_matrix(place, part, place.put(part.a, stored)).mT
        x = xp.broadcast_to(x, (part.matrices, *x.shape[1:]))
        own = None if shared else part.load_each(place, part.b)
        marks = [by_matrix(place, part, mask).mT for mask in part.masks]
        marks += [
            xp.isnan(z) for z in (x, own) if part.omit_nan and z is not None and z.dtype.kind == "f"
        ]
        gaps = None
        for mark in (mark for mark in marks if mark.any()):
            mark = mark[:, 0, :] if mark.shape[1] == 1 else mark.any(axis=1)
            gaps = xp.broadcast_to(mark if gaps is None else gaps | mark, (len(x), m))
        if gaps is not None:
            x, own = (z if z is None else keep(xp, ~gaps[:, None, :], z) for z in (x, own))
            gaps = gaps if basis.root is None else gaps & (basis.root != 0)
        responses = shared or _Responses.of(xp, own, basis)
        x = weighted(xp.astype(x, np.float64, copy=False), basis.root)
        found, along = _products(xp, x, responses, basis)
        if gaps is not None and gaps.any():
            found = _without_gaps(engine, found, along, responses, basis, gaps)
        yield found


def scanned(
    engine: Engine, batch: Batch, controls: Array, intercept: bool
) -> tuple[Partialled, Array] | None:
    """A digest of each design, and (B,): whether that holds. None if the controls do not suit."""
    xp, axes = engine.place.xp, batch.matrix_axes
    shares_y = set(batch.b.shape[:axes]) <= {1}
    first = batch.part((slice(0, 1),) * axes)
    masks = tuple(x for x in batch.masks if set(x.shape[: len(batch.grid)]) <= {1})
    blank = np.zeros((1,) * len(batch.grid) + (batch.m, 1))
    first = first._replace(a=blank, b=first.b if shares_y else blank[..., 0], masks=masks)
    shared = Loaded.of(engine.place, first, controls)
    if not (basis := _basis(xp, shared, intercept, precision_of(controls).epsilon)):
        return None
    blocks = _blocks(engine, batch, basis, shared.y if shares_y else None)
    found = _Products._make(xp.concat(each) for each in zip(*blocks, strict=True))

    lower, is_sound = _cholesky(engine, found.gram, _LEAST_SHARE * found.of_a)
    along = (
        found.cross / lower
        if batch.n == 1
        else factoring.substitute(engine, lower, found.cross, lower=True)
    )
    rss = found.squares - xp.sum(along * along, axis=1)
    # A y that is 0 throughout has nothing to lose.
    keeps_digits = ((rss > _LEAST_SHARE * found.of_y) & in_range(xp, rss)) | (found.sizes == 0)
    is_sound = is_sound & found.is_sound & xp.all(in_range(xp, found.of_a), axis=1)
    is_sound = is_sound & xp.all(keeps_digits & xp.isfinite(found.total), axis=1)
    a = xp.concat([lower, xp.zeros_like(lower[:, :, :1])], axis=2)
    y = xp.concat([along.mT, xp.sqrt(rss)[:, :, None]], axis=2)
    sizes, rank = (xp.sqrt(found.of_a), found.sizes), 0 * found.n_obs + basis.q.shape[1]
    total = xp.sqrt(found.total)
    return Partialled(a, y, None, sizes, found.n_obs, found.logs, rank, total, 1.0), is_sound
