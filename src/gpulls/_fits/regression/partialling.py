"""Takes the fixed effects and the controls out of a table, and notes how much has cancelled."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.devices import HOST, Place
from gpulls._core.precision import DOUBLE
from gpulls._core.rank import tolerances
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import solved
from gpulls._fits.regression.absorbing import Absorbed, absorb
from gpulls._fits.regression.answers import Setting
from gpulls._fits.regression.controls import Partialled, digest_of, marked
from gpulls._fits.regression.routes import inferred
from gpulls._fits.regression.table import Table, means, norms, side_by_side
from gpulls._linalg.inverse import batch_of
from gpulls._portable.elementary import keep, leading, short_squares


class ByControls(NamedTuple):
    """The fit of a table's later columns by its ones and its controls."""

    centres: Array | None  # (D, q, 1): of the controls, if there is an intercept
    slopes: Array  # (D, c, q)
    levels: Array | None  # (D, c, 1)

    def rest(self, columns: Array) -> Array:
        q = self.slopes.shape[2]
        ones, controls, x = columns[:, :1, :], columns[:, 1 : 1 + q, :], columns[:, 1 + q :, :]
        if q:
            controls = controls if self.centres is None else controls - self.centres * ones
            x = x - self.slopes[:, : x.shape[1], :] @ controls
        return x if self.levels is None else x - self.levels * ones


class Taken(NamedTuple):
    left: Partialled
    rest: Array  # the columns of `a` and `y` in `left`, as they lie in the table
    by_controls: ByControls | None
    has_converged: Array | None  # (D,)
    leverage: Array | None  # (D, m), if it is wanted


def partial_out(
    engine: Engine,
    table: Table,
    ways: Sequence[Array],
    task: Setting,
    epsilon: float,
    leverages: bool,
) -> Taken:
    """`ways` has the keys to absorb, and `epsilon` is that of the controls."""
    xp, (columns, weights, q, *_) = engine.place.xp, table
    ones, x, has_ones = columns[:, :1, :], columns[:, 1:, :], bool(task.intercept or ways)
    sizes, y = norms(xp, x, weights), table.split(xp, x[:, q:, :])[1]
    total, count = norms(xp, y - means(xp, y, ones, weights) * ones, weights), x.shape[1] - q
    found, fit = Absorbed(x, sizes, 0 * table.n_obs, None, None), None
    if ways:
        found = _absorbed(engine.place, found, weights, ways, leverages)
    if not has_ones:  # they go along, to see whether the model spans them
        found = found._replace(columns=side_by_side(xp, [x, ones]))
    if q or (task.intercept and not ways):
        before = _as_stored(xp, sizes, found.terms, epsilon) if ways else None
        own = Setting(task.intercept, task.precision, epsilon, DOUBLE.epsilon)
        if found.columns is not x:
            table = table._replace(columns=side_by_side(xp, [ones, found.columns]))
        fit, found = _by_controls(engine, table, found, before, own, leverages)

    rest, constants = found.columns[:, :count, :], 1.0
    (a, y), sizes, terms = (table.split(xp, z) for z in (rest, sizes[:, q:], found.terms))
    if not has_ones:
        size, left_of_ones = norms(xp, ones, weights), found.columns[:, count:, :]
        is_centred = _spans(engine, a, left_of_ones, weights, size)
        total = xp.where(is_centred, total, sizes[1])
        constants = xp.astype(is_centred, total.dtype)
    of_a = _as_stored(xp, sizes[0], terms[0], task.a_epsilon)
    of_y = _as_stored(xp, sizes[1], terms[1], task.y_epsilon)
    counts = table.n_obs, table.logs, found.rank
    left = Partialled(a, y, weights, (of_a, of_y), *counts, total, constants)
    return Taken(left, rest, fit, found.has_converged, found.leverage)


def _as_stored(xp: Namespace, sizes: Array, terms: Array, epsilon: float) -> Array:
    """The size of a column whose rounding as it is stored would cover that of the work too."""
    return xp.maximum(sizes, terms * (DOUBLE.epsilon / epsilon))


def _absorbed(
    place: Place, given: Absorbed, weights: Array | None, ways: Sequence[Array], leverages: bool
) -> Absorbed:
    """The array API has no sums by key, so any other arrays go through NumPy."""
    home = place if place.is_cuda else HOST
    if weights is not None:  # one below 0 fails its problem later, and here would never converge
        weights = home.xp.abs(home.put(weights))
    found = absorb(home, home.put(given.columns), home.put(given.terms), weights, ways, leverages)
    return Absorbed._make(x if x is None else place.put(x) for x in found)


def _by_controls(
    engine: Engine,
    table: Table,
    given: Absorbed,
    sizes: Array | None,
    task: Setting,
    leverages: bool,
) -> tuple[ByControls, Absorbed]:
    """`sizes` says that fixed effects are gone, and the ones with them."""
    xp, (columns, weights, q, *_), m = engine.place.xp, table, table.columns.shape[2]
    ones, controls, x = columns[:, :1, :], columns[:, 1 : 1 + q, :], columns[:, 1 + q :, :]
    n_obs = xp.full(x.shape[0], m + 1, dtype=xp.int64, device=device_of(x))  # of no consequence
    if has_marker := sizes is not None:
        batch = marked(xp, controls, x, weights, (sizes[:, :q], sizes[:, q:]), n_obs)
        task = task._replace(intercept=True)
    else:
        design = columns[:, : 1 + q, :] if task.intercept else side_by_side(xp, [controls, ones])
        batch = digest_of(xp, design, x, weights, n_obs, xp.astype(0 * n_obs, xp.float64))
    limits = tolerances(m, q + 1, task.a_epsilon, DOUBLE.epsilon, None, "auto")
    found, root = inferred(engine._replace(tolerances=limits), batch, task)
    slopes, rank = found.coef[:, :, int(task.intercept) :], xp.max(found.rank, axis=1)

    leverage = given.leverage
    if leverages:
        root = keep(xp, leading(xp, rank, root.shape[2])[:, None, :], root)
        own = short_squares(xp, batch.a[:, 0, :m, : root.shape[1]] @ root)
        own = own if weights is None else own * weights
        leverage = own if leverage is None else leverage + own

    centres = means(xp, controls, ones, weights) if task.intercept and not has_marker else None
    if sizes is None:
        sizes = norms(xp, controls if centres is None else controls - centres * ones, weights)
    terms = given.terms[:, q:]
    terms = terms + (xp.abs(slopes) @ sizes[:, :q, None])[:, : terms.shape[1], 0]
    rest = (fit := ByControls(centres, slopes, None)).rest(columns)
    if centres is not None:
        fit = fit._replace(levels=means(xp, rest, ones, weights))
        rest = rest - fit.levels * ones
    rank = given.rank + xp.astype(rank, given.rank.dtype) - int(has_marker)
    return fit, Absorbed(rest, terms, rank, given.has_converged, leverage)


def _spans(engine: Engine, a: Array, ones: Array, weights: Array | None, size: Array) -> Array:
    """(B, 1): whether `a` fits what the controls leave of the ones, which had this size."""
    xp, count = engine.place.xp, max(a.shape[0], ones.shape[0])
    a, ones = (xp.broadcast_to(x, (count, *x.shape[1:])).mT for x in (a, ones))
    weights = None if weights is None else xp.broadcast_to(weights, a.shape[:2])
    found = solved(engine, batch_of(a, ones, weights))
    return xp.sqrt(found.rss) <= math.sqrt(DOUBLE.epsilon) * size
