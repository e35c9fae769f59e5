"""Whitens the rows of a table, for generalised least squares.

With weights W and a covariance Σ, that of the errors is W^−½·Σ·W^−½, over the rows present.
"""

from gpulls._core.arrays import Array, Namespace, to_numpy
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import definite_tolerances
from gpulls._dispatch import autoregression, factoring
from gpulls._dispatch.autoregression import Digests
from gpulls._dispatch.engine import Engine
from gpulls._fits.regression.answers import Setting
from gpulls._fits.regression.table import (
    Loaded,
    Table,
    clear_basis,
    is_in_span,
    norms,
    products,
    side_by_side,
    weighted,
)
from gpulls._portable.dense.factors import Cholesky
from gpulls._portable.elementary import arange, conj, identities, keep, nonzero_or_one, real

_ROUNDINGS = 64  # that a projection may leave of a series which lies in the span


def _without_weights(xp: Namespace, table: Table) -> Table:
    """They go into the rows, and leave their signs to tell which are absent or wrong."""
    if (weights := table.weights) is None:
        return table
    root = keep(xp, weights != 0, xp.sqrt(nonzero_or_one(xp, xp.abs(weights))))
    return table._replace(columns=weighted(table.columns, root), weights=xp.sign(weights))


def by_covariance(
    engine: Engine, table: Table, covariance: Array, factored: dict[bytes, Cholesky] | None
) -> tuple[Table, Array]:
    """Also gives the status of `covariance`, which is (D or 1, m, m), in its own type.

    If every chunk has the same, `factored` keeps its last factor, by the rows that were absent.
    """
    xp, (count, width, m) = engine.place.xp, table.columns.shape
    table, is_absent = _without_weights(xp, table), None
    if table.weights is not None and xp.any(table.weights == 0):
        is_absent = table.weights == 0
        is_absent = is_absent[:1, :] if xp.all(is_absent == is_absent[:1, :]) else is_absent
    key = b"" if is_absent is None else to_numpy(is_absent).tobytes()
    factored = {} if factored is None else factored
    if key not in factored:
        limits = definite_tolerances(m, precision_of(covariance).epsilon)
        covariance = xp.astype(covariance, table.columns.dtype)
        if is_absent is not None:
            is_apart = is_absent[:, :, None] | is_absent[:, None, :]
            covariance = xp.where(is_apart, identities(xp, m, like=covariance), covariance)
        factored.clear()
        factored[key] = factoring.cholesky(engine._replace(tolerances=limits), covariance)
    lower, status, logdet = factored[key]
    columns = xp.reshape(table.columns, (lower.shape[0], count * width // lower.shape[0], m))
    columns = factoring.substitute(engine, lower, columns.mT, lower=True).mT
    found = table._replace(columns=xp.reshape(columns, (count, width, m)), logs=table.logs - logdet)
    return found, status


def autocorrelation(xp: Namespace, residuals: Array, weights: Array | None) -> Array:
    """(B, K): Σ eᵢ·eᵢ₋₁ / Σ eᵢ², with 0 for a gap."""
    e = residuals
    if weights is not None:
        is_present = weights != 0
        root = xp.sqrt(xp.where(is_present, weights, 1.0))
        e = weighted(keep(xp, is_present[:, None, :], e), root)
    size = nonzero_or_one(xp, norms(xp, e, None))
    if not xp.all((size > 1e-100) & (size < 1e100)):
        e, size = e / size[:, :, None], xp.ones_like(size)
    return products(xp, e[:, :, :-1], e[:, :, 1:], None) / (size * size)


def by_autoregression(xp: Namespace, table: Table, rho: Array) -> Table:
    """Each row loses ρᵈ times the last that is present, d rows before it. `rho` is (D,)."""
    table = _without_weights(xp, table)
    x, places = table.columns, arange(xp, table.columns.shape[2], like=rho)[None, :]
    if table.weights is None or xp.all(table.weights != 0):
        before = xp.concat([x[:, :, :1], x[:, :, :-1]], axis=2)
        share = keep(xp, places > 0, rho[:, None])
    else:
        is_present = xp.astype(table.weights != 0, places.dtype)
        in_turn = xp.argsort(1 - is_present, axis=1, stable=True)
        earlier = xp.cumulative_sum(is_present, axis=1) - is_present
        last = xp.take_along_axis(in_turn, keep(xp, earlier > 0, earlier - 1), axis=1)
        follows = (earlier > 0) & (is_present > 0)
        before = xp.take_along_axis(x, last[:, None, :], axis=2)
        distance = xp.astype(xp.where(follows, places - last, 1), rho.dtype)
        share = keep(xp, follows, rho[:, None] ** distance)
    rest = 1 - real(xp, share * conj(xp, share))
    x = (x - share[:, None, :] * before) / xp.sqrt(rest)[:, None, :]
    return table._replace(columns=x, logs=table.logs - xp.sum(xp.log(rest), axis=1))


def shortened(engine: Engine, rows: Loaded, task: Setting, epsilon: float) -> Digests | None:
    """By the kernel, for series that share a design with no gaps, which was stored with this ε.

    The columns of a digest are those of a table, but without an intercept the ones come last.
    """
    xp, (controls, a, y, weights) = engine.place.xp, rows
    if not autoregression.takes(engine, a.shape[2], 1 + controls.shape[1] + a.shape[1]):
        return None
    if weights is not None and not (weights.shape[0] == 1 and xp.all(weights > 0)):
        return None
    ones, root = xp.ones_like(y[:1, :1, :]), None if weights is None else xp.sqrt(weights)
    x = side_by_side(xp, [ones, controls, a] if task.intercept else [controls, a, ones])
    x = weighted(x, root)[0]
    if (q := clear_basis(xp, x if task.intercept else x[:-1], epsilon)) is None:
        return None
    fitted = q.shape[1]
    if not (task.intercept or is_in_span(xp, x[-1], q)):
        q = xp.concat([q, xp.linalg.qr(xp.concat([q, x[-1:].mT], axis=1))[0][:, -1:]], axis=1)
    settings = {"fitted": fitted, "rounding": task.y_epsilon + _ROUNDINGS * DOUBLE.epsilon}
    return autoregression.digests(engine, q, x @ q, root, y.reshape(-1, y.shape[2]), **settings)
