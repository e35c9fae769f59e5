"""The regressions of a chunk whose rows are changed first: by fixed effects, noise or controls."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch, Rows
from gpulls._core.devices import HOST
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.status import NOT_CONVERGED
from gpulls._dispatch.cuts import own_entries
from gpulls._dispatch.engine import Engine
from gpulls._fits.centring import with_column
from gpulls._fits.regression import controls, noise
from gpulls._fits.regression.answers import Regression, Setting, with_level
from gpulls._fits.regression.partialling import partial_out
from gpulls._fits.regression.routes import inferred
from gpulls._fits.regression.table import (
    Loaded,
    Table,
    by_matrix,
    counted,
    side_by_side,
)
from gpulls._portable.dense.factors import Cholesky
from gpulls._portable.elementary import keep, quietly_times
from gpulls._portable.loading import flag, presence


class Design(NamedTuple):
    """What a call has beside `a`. Each array is on the grid of a batch."""

    controls: Array | None = None
    absorb: Sequence[Array] = ()
    covariance: Array | None = None
    is_autoregressive: bool = False
    factored: dict[bytes, Cholesky] | None = None  # room for a covariance that chunks share

    @property
    def has_controls(self) -> bool:
        return self.controls is not None or bool(self.absorb)

    @property
    def has_noise(self) -> bool:
        return self.is_autoregressive or self.covariance is not None


class Wanted(NamedTuple):
    residuals: bool = False
    rows: bool = False  # each as it is, for robust errors
    leverages: bool = False
    width: int = 0  # of the root, if that is less than p


class Answers(NamedTuple):
    """For B matrices with K right-hand sides."""

    found: Regression
    root: Array
    batch: Batch  # the rows that were fitted
    own: Regression  # and their answers, which have any marker
    residuals: Array | None = None  # (B, K, m), and NaN where a row is absent
    weights: Array | None = None  # (B or 1, m), beside those
    leverage: Array | None = None  # (B or 1, m): of what was taken out
    rho: Array | None = None


def fit(engine: Engine, batch: Batch, design: Design, task: Setting, wanted: Wanted) -> Answers:
    """In double precision."""
    if design.is_autoregressive:
        return _with_autoregression(engine, batch, design, task, wanted)
    if not (design.has_controls or design.has_noise):
        found, root = inferred(engine, batch, task, wanted.width)
        return _with_residuals(engine, Answers(found, root, batch, found), batch, task, wanted)
    place, xp = engine.place, engine.place.xp
    ways = [by_matrix(HOST, batch, codes) for codes in design.absorb]
    covariance = None if design.covariance is None else by_matrix(place, batch, design.covariance)
    count = max((x.shape[0] for x in (*ways, covariance) if x is not None), default=1)
    table = Table.of(xp, Loaded.of(place, batch, design.controls), count)
    if covariance is None:
        return _of_table(engine, batch, design, task, wanted, table, table, ways)
    whitened, status = noise.by_covariance(engine, table, covariance, design.factored)
    return _failed(xp, _of_table(engine, batch, design, task, wanted, whitened, table), status)


def _failed(xp: Namespace, answers: Answers, status: Array) -> Answers:
    """With this status, (B or 1,), where it is a failure."""
    if not xp.any(status != 0):
        return answers
    status = xp.broadcast_to(status[:, None], answers.found.status.shape)
    return answers._replace(found=answers.found.failed_unless(xp, status == 0, status))


def _with_autoregression(
    engine: Engine, batch: Batch, design: Design, task: Setting, wanted: Wanted
) -> Answers:
    """Each problem gets a matrix of its own."""
    xp, plain = engine.place.xp, design._replace(is_autoregressive=False)
    first = fit(engine, batch, plain, task, Wanted(residuals=True))
    rho = noise.autocorrelation(xp, first.residuals, first.weights)
    # Residuals that are rounding alone say nothing of the noise.
    rho = xp.reshape(keep(xp, (first.found.blur == 0) & xp.isfinite(rho), rho), (-1,))
    rows = Loaded.of(engine.place, batch := batch.apart(), design.controls)
    raw = Table.of(xp, rows, rho.shape[0])
    table = noise.by_autoregression(xp, raw, rho)
    return _of_table(engine, batch, design, task, wanted, table, raw)._replace(rho=rho)


def may_shorten(
    engine: Engine, batch: Batch, design: Design, task: Setting, wanted: Wanted
) -> bool:
    """Whether `by_digests` is worth a try."""
    if not (design.is_autoregressive and engine.kernels):
        return False
    needs_rows = wanted.rows or (design.has_controls and (wanted.residuals or not task.intercept))
    is_plain = batch.ridge is None and not (engine.tolerances.unscaled or batch.precision.complex)
    is_shared = not any(own_entries(batch, x) for x in (batch.a, batch.weights, design.controls))
    return is_plain and is_shared and not needs_rows


def by_digests(
    engine: Engine, batch: Batch, design: Design, task: Setting, wanted: Wanted
) -> tuple[Answers, Array] | None:
    """With AR(1) noise, for problems that are apart; and whether each was left, as for a gap."""
    place, xp = engine.place, engine.place.xp
    marks = [batch.flat(place.put(np.any(mask, axis=(-2, -1)))) for mask in batch.masks]
    omits, batch = batch.omit_nan, batch._replace(masks=(), omit_nan=False)
    rows = Loaded.of(place, batch, design.controls)
    marks += [xp.isnan(xp.sum(rows.y, axis=(1, 2)))] if omits else []
    is_left = functools.reduce(operator.or_, marks, xp.zeros(batch.matrices, dtype=bool))
    if len(rows.y) < len(is_left) or xp.all(is_left):
        return None
    epsilon = max(precision_of(x).epsilon for x in (batch.a, design.controls) if x is not None)
    if not (short := noise.shortened(engine, rows, task, epsilon)):
        return None
    (n_obs, logs), y = counted(xp, rows.weights, rows.a), short.target[:, None, :]
    logs = logs - (batch.m - 1) * xp.log1p(-short.rho * short.rho)
    if design.has_controls:
        columns, shapes = side_by_side(xp, [short.design, y]), ((len(y), batch.n), (len(y), 1))
        table = Table(columns, None, rows.controls.shape[1], shapes, n_obs, logs)
        found = _of_table(engine, batch, design, task, wanted, table, None)
    else:
        digest = controls.digest_of(xp, short.design, y, None, n_obs, logs)
        found = _of_digest(engine, batch, task, wanted, digest)
    return found._replace(rho=short.rho), is_left | (short.status != 0)


def _of_digest(engine: Engine, batch: Batch, task: Setting, wanted: Wanted, rows: Batch) -> Answers:
    found, root, rows = _solved(engine, batch, rows, task)
    return _with_residuals(engine, Answers(found, root, rows, found), batch, task, wanted)


def _with_residuals(
    engine: Engine, answers: Answers, batch: Batch, task: Setting, wanted: Wanted
) -> Answers:
    if not wanted.residuals:
        return answers
    xp, rows, found = engine.place.xp, batch.load(engine.place), answers.found
    coef = with_level(xp, found.coef, found.level if task.offsets else None)
    return _leaving(xp, answers, rows, coef)


def _leaving(xp: Namespace, answers: Answers, rows: Rows, coef: Array) -> Answers:
    """With the residuals of these rows. The coefficients may have an intercept first."""
    present, a = presence(xp, rows), rows.a
    a = a[:1, ...] if xp is np and not a.strides[0] else a
    a = a if present is None or xp.isfinite(xp.sum(a)) else keep(xp, xp.isfinite(a), a)
    a = with_column(a, 1, True) if coef.shape[2] > a.shape[2] else a
    if a.shape[0] == 1:
        fitted = quietly_times(xp, xp.reshape(coef, (-1, coef.shape[2])), a[0, ...].mT)
    else:
        fitted = coef @ a.mT
    residuals = rows.b.mT - xp.reshape(fitted, (*coef.shape[:2], a.shape[1]))
    if present is None:
        return answers._replace(residuals=residuals)
    weights = (
        xp.astype(present, xp.float64) if rows.weights is None else keep(xp, present, rows.weights)
    )
    residuals = xp.where(present[:, None, :], residuals, math.nan)
    return answers._replace(residuals=residuals, weights=weights)


def _solved(
    engine: Engine, batch: Batch, rows: Batch, task: Setting
) -> tuple[Regression, Array, Batch]:
    """Fits a digest of the batch, with the batch's ridge."""
    xp, ridge = engine.place.xp, batch.load_ridge(engine.place)
    if rows.matrices < batch.matrices:  # they differ in their ridge alone
        shape = (batch.matrices,)
        rows = rows.map(lambda x: xp.broadcast_to(x, shape + x.shape[1:]), (*shape, batch.k), 1)
    rows = rows._replace(ridge=None if ridge is None else ridge[:, None])
    return *inferred(engine, rows, task), rows


def of_partialled(
    engine: Engine, batch: Batch, left: controls.Partialled, task: Setting
) -> Answers:
    task = task._replace(intercept=True, offsets=())
    own, root, rows = _solved(engine, batch, left.rows(engine.place.xp), task)
    return Answers(left.restated(engine, own, root, task), root, rows, own)


def _of_table(
    engine: Engine,
    batch: Batch,
    design: Design,
    task: Setting,
    wanted: Wanted,
    table: Table,
    raw: Table | None,
    ways: Sequence[Array] = (),
) -> Answers:
    """`raw` is the table from before it was whitened."""
    xp = engine.place.xp
    if not design.has_controls:
        ones, (a, y) = table.columns[:, :1, :], table.split(xp, table.columns[:, 1:, :])
        if task.intercept and a.shape[0] == ones.shape[0]:
            a = table.columns[:, : 1 + a.shape[1], :]
        else:
            ones = xp.broadcast_to(ones, (a.shape[0], *ones.shape[1:]))
            a = side_by_side(xp, [ones, a] if task.intercept else [a, ones])
        rows = controls.digest_of(xp, a, y, table.weights, table.n_obs, table.logs)
        return _of_digest(engine, batch, task, wanted, rows)

    epsilon = DOUBLE.epsilon if design.controls is None else precision_of(design.controls).epsilon
    taken = partial_out(engine, table, ways, task, epsilon, wanted.leverages)
    answers = of_partialled(engine, batch, taken.left, task)._replace(leverage=taken.leverage)
    if taken.has_converged is not None:
        answers = _failed(xp, answers, flag(xp, ~taken.has_converged, NOT_CONVERGED))
    if not wanted.residuals or raw is None:
        return answers
    rest = taken.rest if raw is table else raw.columns[:, 1:, :]
    if raw is not table and taken.by_controls:
        rest = taken.by_controls.rest(raw.columns)
    a, y = raw.split(xp, rest)
    return _leaving(xp, answers, Rows(a.mT, y.mT, raw.weights, False), answers.found.coef)
