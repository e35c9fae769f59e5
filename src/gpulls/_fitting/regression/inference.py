"""The statistics of regressions, from the triangles of a chunk of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, device_of, namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import Precision
from gpulls._core.rank import Tolerances, tolerances
from gpulls._core.records.outputs import Field, Solution
from gpulls._core.status import NONFINITE
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import substitute
from gpulls._dispatch.systems.routes import reduced
from gpulls._fitting.curves import narrowed
from gpulls._fitting.regression.rounding import harmful_levels, may_matter, rounding_of
from gpulls._linalg.inverse import invert
from gpulls._portable.elementary import (
    Subset,
    adjoint,
    identities,
    inner,
    keep,
    multiply,
    nan_unless,
    nonzero_or_one,
    norm,
    real,
    sum_squares,
)
from gpulls._portable.loading import log_weights
from gpulls._portable.scaling import normalise_columns, shift
from gpulls._portable.solvers.minimum_norm import as_judged
from gpulls._portable.solvers.system import System, penalty_rows


class Regression(NamedTuple):
    """For B matrices with K right-hand sides, `coef`, `stderr` and `negligible` are (B, K, p), and
    the rest (B, K)."""

    coef: Array
    stderr: Array
    r2: Array
    r2_adj: Array
    variance: Array
    variance_ml: Array
    loglike: Array
    dof: Array
    rss: Array
    rank: Array
    n_obs: Array
    status: Array
    negligible: Array  # whether a coefficient may be rounding alone
    level: Array  # the first coefficient, where the columns count from their origins

    @classmethod
    def fields(cls, precision: Precision, m: int, p: int) -> "Regression":
        x, number, *rest = Solution.fields(precision, m, p)
        own = Field((p,), "int8"), Field((), precision)
        return cls._make([x, Field((p,), precision.real), *[number] * 7, *rest, *own])


class Task(NamedTuple):
    intercept: bool
    precision: Precision  # of the answers, which may be less than that of the work
    y_epsilon: float
    offsets: Sequence[float] = ()  # what was taken from each column


class _Spread(NamedTuple):
    """How the noise in the data reaches the coefficients: their covariance is σ²·G·Gᴴ."""

    length: Array  # (B, p): of the rows of G, times 2^exponent; NaN where undetermined
    exponent: Array
    correlation: Array  # (B, p, p)
    used: Array  # (B,): the degrees of freedom that the fit takes, the trace of its hat matrix


def infer(engine: Engine, batch: Batch, task: Task) -> tuple[Regression, Array]:
    """The regressions, and the correlations of each matrix's coefficients.

    The batch has the most precision that may be used. That of the answers is tried first.
    """
    found = None
    if batch.precision != task.precision and not batch.factors:
        found = _infer(engine, batch._replace(precision=task.precision), task, is_trial=True)
    found = found or _infer(engine, batch, task, is_trial=False)
    assert found is not None
    return found


def _infer(
    engine: Engine, batch: Batch, task: Task, is_trial: bool
) -> tuple[Regression, Array] | None:
    """None from a trial whose rounding would show in a t value."""
    xp, ridge, intercept = engine.place.xp, batch.load_ridge(engine.place), task.intercept
    levels = None
    if batch.factors:
        whole, logs = _reduce_digest(engine, batch)
    else:
        whole, logs = _reduce_with_ones(engine, batch, intercept)
        if intercept and (levels := harmful_levels(xp, whole)) is not None:
            if is_trial:
                return None
            again, _ = _reduce_with_ones(engine, batch, intercept, levels)
            # Where nothing is left of y, it keeps the scale that its rounding is measured in.
            is_zero = (again.rss == 0) & xp.all(again.c == 0, axis=1)
            whole = again._replace(c_exponent=xp.where(is_zero, whole.c_exponent, again.c_exponent))
    data = whole if intercept else _without_last_column(xp, whole)
    p = data.r.shape[2]
    t = data if ridge is None else engine.merge(penalty_rows(xp, data, ridge, intercept), data)
    x, _, rank, n_obs, status = engine.solve(t, None, max(batch.m, p))
    matrix_rank = xp.max(rank, axis=1)
    penalised = None if ridge is None else ridge > 0
    spread = _spread(engine, t, data, matrix_rank, penalised)

    # Sums of squares stay in the scale of c, where none overflows.
    rss, exponent = _rss(xp, data, x, matrix_rank, penalised), data.c_exponent
    rows = xp.astype(n_obs, rss.dtype)
    dof = rows - spread.used[:, None]
    variance = nan_unless(xp, dof > 0, rss / dof)
    sizes = shift(xp, norm(xp, data.r, axis=1), data.r_exponent - spread.exponent)
    condition, rounding = 1 + xp.sum(sizes * spread.length, axis=1), None
    if levels is not None or may_matter(xp, data, rss, condition, task.y_epsilon):
        rounding = rounding_of(xp, data, x, levels, task.y_epsilon)
        if is_trial and xp.any(rounding.is_harmful(xp, variance) & (status < NONFINITE)):
            return None
    if levels is not None:
        x = xp.concat([x[:, :, :1] + levels[:, :, None], x[:, :, 1:]], axis=2)
    level = x[:, :, 0]
    if task.offsets:
        x, spread = _from_zero(engine, x, spread, task.offsets)
    exponents = exponent[:, :, None] - spread.exponent[:, None, :]
    stderr = shift(xp, xp.sqrt(variance)[:, :, None] * spread.length[:, None, :], exponents)
    total, constants = _total_squares(engine, whole, task.precision, intercept)
    negligible = xp.zeros_like(stderr, dtype=xp.bool)
    if rounding:
        effect = shift(xp, xp.abs(x), -exponents) / spread.length[:, None, :]
        negligible = rounding.explains(xp, effect, rss, variance)
        stderr = xp.where(negligible & (stderr < xp.abs(x)), xp.abs(x), stderr)
        total = nan_unless(xp, ~rounding.leaves_exact(xp, total), total)
    x, _, rank, _, status = narrowed(xp, Solution(x, rss, rank, n_obs, status), task.precision)
    solved = status < NONFINITE
    log_variance = xp.log(rss / rows) + 2 * math.log(2) * exponent
    # A complex observation is two real ones, each of half the variance.
    share = 1.0 if batch.precision.complex else 0.5
    loglike = share * (logs[:, None] - rows * (log_variance + math.log(math.pi / share) + 1))
    statistics = (
        stderr,
        1 - rss / total,
        1 - variance / total * (rows - constants),
        shift(xp, variance, 2 * exponent),
        shift(xp, rss / rows, 2 * exponent),
        loglike,
        dof,
        shift(xp, rss, 2 * exponent),
    )
    blanked = [nan_unless(xp, solved, values) for values in statistics]
    found = [x, *blanked, rank, n_obs, status, xp.astype(negligible, xp.int8), level]
    fields = Regression.fields(task.precision, batch.m, p)
    found = [
        xp.astype(x, field.dtype(xp), copy=False) for x, field in zip(found, fields, strict=True)
    ]
    return Regression._make(found), engine.place.put(spread.correlation, task.precision)


def _from_zero(
    engine: Engine, x: Array, spread: _Spread, offsets: Sequence[float]
) -> tuple[Array, _Spread]:
    """With the intercept for the columns as given: x₀ − Σ offset·slope."""
    xp, (length, exponent, correlation, _) = engine.place.xp, spread
    share = xp.astype(engine.place.put(np.array([1.0, *np.negative(offsets)])), length.dtype)
    first = xp.sum(keep(xp, share != 0, x * share), axis=2, keepdims=True)
    parts = keep(xp, share != 0, shift(xp, share * length, exponent[:, :1] - exponent))
    size = norm(xp, parts, axis=1)[:, None]
    parts = keep(xp, ~xp.isnan(size), parts / size)
    row = xp.sum(parts[:, :, None] * correlation, axis=1)
    root = xp.sqrt(real(xp, xp.sum(row * parts, axis=1, keepdims=True)))
    row = xp.concat([xp.ones_like(row[:, :1]), row[:, 1:] / nonzero_or_one(xp, root)], axis=1)
    rest = xp.concat([adjoint(xp, row[:, None, 1:]), correlation[:, 1:, 1:]], axis=2)
    return xp.concat([first, x[:, :, 1:]], axis=2), spread._replace(
        length=xp.concat([size * root, length[:, 1:]], axis=1),
        correlation=xp.concat([row[:, None, :], rest], axis=1),
    )


def with_column(a: Array, value: int, first: bool) -> Array:
    """With a constant column, first or last."""
    xp = namespace(a)
    column = xp.full((*a.shape[:-1], 1), value, dtype=a.dtype, device=device_of(a))
    return xp.concat([column, a] if first else [a, column], axis=-1)


def _reduce_with_ones(
    engine: Engine, batch: Batch, first: bool, levels: Array | None = None
) -> tuple[Triangle, Array]:
    """The triangle of `a` with a column of ones, first or last, and Σ log weight.

    `levels`, (B, K), are taken from the right-hand sides.
    """
    place, xp = engine.place, engine.place.xp
    logs = xp.zeros(batch.matrices, dtype=batch.precision.real.dtype(xp), device=place.device)

    def reduce_slab(slab: Batch) -> Triangle:
        nonlocal logs
        if slab.weights is not None:
            logs = logs + xp.astype(log_weights(xp, slab.first_problems().load(place)), logs.dtype)
        a = with_column(place.put(slab.a, batch.precision), 1, first)
        if levels is not None:
            b = place.put(slab.b, batch.precision) - xp.reshape(levels, (*batch.grid, 1))
            slab = slab._replace(b=b)
        return reduced(engine, slab._replace(a=a))

    slabs = batch.slabs(engine.memory.chunk_bytes(engine.kernels))
    return engine.merge_all(map(reduce_slab, slabs)), logs


def _reduce_digest(engine: Engine, batch: Batch) -> tuple[Triangle, Array]:
    """The same for a digest. It has the ones, and the batch's factors are its counts and logs."""
    n_obs, logs = batch.load_factors(engine.place)
    t = reduced(engine, batch._replace(factors=()))
    return t._replace(n_obs=n_obs), real(engine.place.xp, logs)


def _without_last_column(xp: Namespace, t: Triangle) -> Triangle:
    rss = t.rss + sum_squares(xp, t.c[:, -1:, :], axis=1)
    return t._replace(
        r=t.r[:, :-1, :-1], c=t.c[:, :-1, :], r_exponent=t.r_exponent[:, :-1], rss=rss
    )


def _rss(xp: Namespace, data: Triangle, x: Array, rank: Array, penalised: Array | None) -> Array:
    """Without the penalty. What is exactly zero is given as zero."""
    rss, inexact = data.rss, (rank >= 0) & (rank < data.r.shape[2])
    if penalised is not None or xp.any(inexact):
        y = shift(xp, x.mT, data.r_exponent[:, :, None] - data.c_exponent[:, None, :])
        rss = rss + sum_squares(xp, data.c - multiply(xp, data.r, y), axis=1)
    residual = rank != data.n_obs
    if penalised is not None:
        residual = residual | penalised
    return keep(xp, residual[:, None], rss)


def _spread(
    engine: Engine, t: Triangle, data: Triangle, rank: Array, penalised: Array | None
) -> _Spread:
    """G is R⁺. With a ridge, for the R of `t`, it is R⁺·(A·R⁺)ᴴ: the sandwich."""
    xp, p = engine.place.xp, t.r.shape[2]
    r, more = normalise_columns(xp, t.r)
    r, divisors, exponent = as_judged(xp, System(r, t.r_exponent + more), engine.tolerances)
    identity = identities(xp, p, like=r)
    irregular = Subset(xp, rank < p)
    g = substitute(engine, irregular.put(r, irregular.take(identity)) if irregular else r, identity)
    determined = xp.ones(r.shape[:2], dtype=xp.bool, device=engine.place.device)
    if deficient := Subset(xp, (rank >= 0) & (rank < p)):
        # Any generalised inverse gives the variance of a coefficient that has no part in the null
        # space, so the one for the scaled columns will do.
        some = deficient.take(r)
        inverse = invert(engine, some).x
        in_null_space = norm(xp, deficient.take(identity) - multiply(xp, inverse, some), axis=2)
        noise = norm(xp, inverse, axis=(1, 2)) * max(
            engine.tolerances.cut, 16 * xp.finfo(r.dtype).eps
        )
        clear = (in_null_space <= 4 * noise[:, None]) & (in_null_space < 0.5 / math.sqrt(p))
        g, determined = deficient.put(g, inverse), deficient.put(determined, clear)
    used = xp.astype(rank, exponent.dtype)
    if penalised is not None:
        a = shift(xp, data.r, (data.r_exponent - exponent)[:, None, :]) / divisors[:, None, :]
        hat_root = multiply(xp, a, g)
        g = xp.where(penalised[:, None, None], multiply(xp, g, adjoint(xp, hat_root)), g)
        used = xp.where(penalised, sum_squares(xp, hat_root, axis=(1, 2)), used)
    length = norm(xp, g, axis=2)
    direction = g / nonzero_or_one(xp, length)[:, :, None]
    correlation = multiply(xp, direction, adjoint(xp, direction))
    return _Spread(nan_unless(xp, determined, length / divisors), exponent, correlation, used)


def ones_tolerances(order: int, precision: Precision) -> Tolerances:
    """By which a model without an intercept is judged to span the column of ones."""
    return tolerances(order, order, precision.epsilon, precision.epsilon, None, "auto")


def _total_squares(
    engine: Engine, whole: Triangle, precision: Precision, intercept: bool
) -> tuple[Array, Array | float]:
    """Of y about its mean if the model can fit a constant, and else about 0; and 1 or 0."""
    xp, c, order = engine.place.xp, whole.c, whole.r.shape[2]
    if intercept:
        return whole.rss + sum_squares(xp, c[:, 1:, :], axis=1), 1.0
    limits = ones_tolerances(order, precision)
    about_zero = whole.rss + sum_squares(xp, c, axis=1)
    unit = whole.r / nonzero_or_one(xp, norm(xp, whole.r, axis=1))[:, None, :]
    ones = unit[:, :, -1:]
    about_mean = whole.rss + sum_squares(xp, c - ones * inner(xp, ones, c), axis=1)
    zero = xp.zeros_like(whole.r_exponent)
    of_ones = Triangle(
        unit,
        ones,
        zero,
        zero[:, :1],
        zero[:, :1],
        whole.n_obs,
        xp.min(whole.status, axis=1, keepdims=True),
    )
    fit = engine._replace(tolerances=limits).solve(_without_last_column(xp, of_ones), None, order)
    spanned = xp.sqrt(fit.rss) <= limits.noise * (1 + norm(xp, fit.x, axis=2))
    return xp.where(spanned, about_mean, about_zero), xp.astype(spanned, zero.dtype)
