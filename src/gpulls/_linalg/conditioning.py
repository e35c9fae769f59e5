"""The public `cond` and `error_bound`."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any, Literal, cast

import numpy as np

from gpulls._core.array_types import DataT
from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_rcond, check_size
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Record, Values
from gpulls._core.status import OK
from gpulls._dispatch import factoring
from gpulls._dispatch.attempts import attempting, takes, try_kernel
from gpulls._dispatch.cuts import by_matrices
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, in_chunks
from gpulls._intake.gaps import NanPolicy
from gpulls._linalg.inverse import Inverse, as_tall, invert
from gpulls._linalg.vectors import Transform, transforming
from gpulls._pipeline.fit import SYSTEMS, Fit, Problems
from gpulls._portable.elementary import (
    adjoint,
    arrange,
    inner,
    keep,
    multiply,
    nan_unless,
    norm,
    real,
)
from gpulls._portable.loading import data_status, equilibrate, read_weighting, weigh
from gpulls._portable.scaling import shift
from gpulls._portable.solvers import large

_ALIKE_BITS = 6  # by which the sizes of columns may differ, and an SVD lose


def cond(
    a: DataT,
    p: float | Literal["fro"] = 2,
    *,
    rcond: float | None = None,
    device: str | None = None,
) -> DataT:
    """The condition number ‖a‖·‖a⁺‖ of every matrix of a batch, square or not.

    Parameters
    ----------
    a
        Matrices of shape (..., m, n), taken as given. A row with a masked entry counts as zeros.
    p
        The norm: 1, 2, `inf` or `"fro"`.
    rcond, device
        As for `matrix_rank`.

    Returns
    -------
    array
        With the shape of the batch. Infinite where `matrix_rank` is below min(m, n), and NaN for
        a matrix that is not finite or is empty.

    Examples
    --------
    >>> import gpulls
    >>> gpulls.cond([[[1, 0], [0, 100], [0, 0]], [[1, 2], [2, 4], [3, 6]]]).round(9)
    array([100.,  inf])
    """
    if isinstance(p, bool) or not isinstance(p, Real | str) or p not in (1, 2, math.inf, "fro"):
        raise ValueError(f'p must be 1, 2, inf or "fro", not {p!r}')
    return cast(DataT, _COND({"a": a}, p=p, rcond=check_rcond(rcond), device=device))


def _cond(problems: Problems, p: float | str, rcond: float | None) -> Record:
    batch = problems.batch

    def compute(engine: Engine, part: Batch, _: Box) -> Values:
        xp, given = engine.place.xp, part.load_a(engine.place)
        if 0 in given.shape:
            return Values(real(xp, xp.sum(given, axis=(1, 2))) * math.nan)
        columns = equilibrate(xp, arrange(xp, given))
        matrix = columns.uniform(xp)[0]
        number = _by_singular_values(engine, matrix, columns.exponent) if p == 2 else None
        if number is None:
            number = _condition(engine, matrix, invert(engine, matrix), p, min(batch.m, batch.n))
        return Values(nan_unless(xp, xp.all(columns.finite, axis=1), number))

    def attempt(engine: Engine, part: Batch, out: Values) -> Array:
        tall, settings = as_tall(engine, part)
        tall = tall._replace(b=tall.a[..., 0])
        return try_kernel(
            engine, "condition", tall, out._asdict(), frobenius=p == "fro", **settings
        )

    def applies(engine: Engine, batch: Batch) -> bool:
        tall = as_tall(engine, batch)[0]
        return p in (2, "fro") and not batch.masks and takes(engine, "condition", tall)

    steps = attempting(applies, attempt, in_chunks(by_matrices(), compute))
    return problems.run(batch.tolerances(rcond), steps)


_COND = Fit("cond", "a[m,n] -> x():real", None, _cond)


def _by_singular_values(engine: Engine, a: Array, exponent: Array) -> Array | None:
    """σ_max / σ_min, for a few large matrices whose columns are alike in scale, and of plainly full
    rank. Else None."""
    (count, m, n), limits = a.shape, engine.tolerances
    if not large.suits(engine.place.xp, count, min(m, n), min(m, n)):
        return None
    if (bits := np.ptp(exponent, axis=1)).max() > _ALIKE_BITS:
        return None
    number = np.divide(*np.linalg.svdvals(a)[:, [0, -1]].T)
    # To scale the columns to unit norm multiplies κ by at most the ratio of their norms.
    cut = np.maximum(limits.noise * 2 ** (bits + 1) * math.sqrt(m), limits.rcond)
    return number if (2 * cut * number < 1).all() else None


def _condition(
    engine: Engine, a: Array, inverse: Inverse, p: float | str, full_rank: Array | int
) -> Array:
    """The condition numbers, for finite matrices whose entries are at most about 1.

    From A⁺, not from σ_min, which an SVD loses where the columns differ much in scale.
    """
    xp, (q, r, x, rank) = engine.place.xp, inverse
    if p == 2:
        number = factoring.svd(engine, r).s[:, 0] * factoring.svd(engine, x).s[:, 0]
    elif p == "fro":
        scaled, exponent = equilibrate(xp, x).uniform(xp)
        number = shift(xp, norm(xp, r, (1, 2)) * norm(xp, scaled, (1, 2)), exponent[:, 0])
    else:
        x = x if q is None else multiply(xp, x, adjoint(xp, q))
        sizes = (xp.abs(arrange(xp, y)) for y in (a, x))
        own, other = (xp.max(xp.sum(y, axis=1 if p == 1 else 2), axis=1) for y in sizes)
        number = own * other
    return xp.where((rank == full_rank) & xp.isfinite(number), number, math.inf)


def error_bound(
    a: Any,
    b: DataT,
    *,
    perturbation: float | None = None,
    weights: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    device: str | None = None,
) -> DataT:
    """How far to trust `lstsq(a, b).x`: a first-order bound on its relative error, in the 2-norm.

    It is δ·(2κ / cos θ + κ²·tan θ), for the perturbation δ, the condition number κ = `cond(a)` and
    the angle θ between `b` and the range of `a` (Golub and Van Loan, 5.3.6). With fewer rows than
    columns the null space can turn too, and it is δ·√5·κ. Once it nears 1, no digit is certain.

    Parameters
    ----------
    a, b, weights, rcond, nan_policy, axis, dim, device
        As for `lstsq`. With weights, all of the above is of the weighted `a` and `b`.
    perturbation
        The uncertainty of `a` and of `b`, each relative to its own 2-norm. By default, rounding:
        the ε of the less precise of the two.

    Returns
    -------
    array
        In the shape of the `status` of `lstsq`. Infinite where `a` is rank-deficient or `b` is
        orthogonal to its range, and NaN for bad data or none.

    Examples
    --------
    Data that are known to one part in a million, where κ = 100, without and with a residual:

    >>> import gpulls
    >>> a = [[100, 0], [0, 1], [0, 0]]
    >>> gpulls.error_bound(a, [[1, 0, 0], [1, 0, 1]], perturbation=1e-6, axis=-1).round(4)
    array([0.0002, 0.0103])
    """
    size, rcond = check_size("perturbation", perturbation), check_rcond(rcond)
    usual = {"nan_policy": nan_policy, "axis": axis, "dim": dim, "device": device}
    return cast(
        DataT, _BOUND({"a": a, "b": b, "weights": weights}, **usual, size=size, rcond=rcond)
    )


def _bound(problems: Problems, size: float | None, rcond: float | None) -> Record:
    batch = problems.batch
    if size is None:
        size = max(precision_of(batch.a).epsilon, precision_of(batch.b).epsilon)

    def prepare(engine: Engine, part: Batch) -> Transform:
        xp = engine.place.xp
        if batch.m == 0 or batch.n == 0:
            return lambda b: real(xp, xp.sum(b, axis=1, keepdims=True)) * math.nan
        rows = part.first_problems().load(engine.place)
        weighting = read_weighting(xp, rows)
        columns, n_obs = weigh(xp, weighting, rows.a), weighting.n_obs
        matrix = columns.uniform(xp)[0]
        inverse = invert(engine, matrix)
        full_rank = xp.where(n_obs < batch.n, n_obs, batch.n)
        kappa = _condition(engine, matrix, inverse, 2, full_rank)[:, None]
        step = size * kappa  # first, as κ² alone may overflow

        def bound(b: Array) -> Array:
            targets = weigh(xp, weighting, b)
            tangent = keep(xp, (n_obs > batch.n)[:, None], _tangent(xp, inverse.q, targets.values))
            tall = 2 * xp.hypot(xp.ones_like(tangent), tangent) + kappa * tangent
            total = step * xp.where((n_obs < batch.n)[:, None], math.sqrt(5), tall)
            total = xp.where(xp.isinf(kappa) | xp.isinf(tangent), math.inf, total)
            sound = (data_status(xp, weighting, columns, targets) == OK) & (n_obs > 0)[:, None]
            return nan_unless(xp, sound, total)[:, None, :]

        return bound

    def attempt(engine: Engine, part: Batch, out: Values) -> Array:
        return try_kernel(engine, "condition", part, out._asdict(), bounds=True, perturbation=size)

    def applies(engine: Engine, batch: Batch) -> bool:
        return takes(engine, "condition", batch)

    steps = attempting(applies, attempt, transforming(prepare, all_or_nan=False))
    return problems.run(batch.tolerances(rcond), steps)


_BOUND = Fit("error_bound", f"{SYSTEMS} -> x():real", None, _bound)


def _tangent(xp: Namespace, q: Array | None, b: Array) -> Array:
    """tan θ, for the angle between each column of b and the span of q. 0 where b is zero."""
    c = b if q is None else inner(xp, q, b)
    residual = norm(xp, b - (c if q is None else multiply(xp, q, c)), axis=1)
    return keep(xp, residual > 0, residual / norm(xp, c, axis=1))
