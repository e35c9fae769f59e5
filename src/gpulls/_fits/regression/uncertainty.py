"""Covariances, limits and tests of `Estimates`, a chunk of its problems at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpulls._core.arrays import (
    Array,
    Namespace,
    namespace,
    tracks_gradient,
    unbroadcast,
)
from gpulls._core.checks import check_level
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.outputs import Field, Outputs, Record, Values
from gpulls._core.shapes import without
from gpulls._dispatch.runner import fill, run_arrays
from gpulls._fits.centring import with_column
from gpulls._fits.regression.answers import with_level
from gpulls._fits.regression.hypotheses import (
    Evidence,
    Hypotheses,
)
from gpulls._fits.regression.remainders import joined
from gpulls._fits.regression.roots import intercept_at_zero
from gpulls._fits.regression.spread import Spread
from gpulls._portable.statistics import student


def spread_of(fit: Any) -> Spread:
    grid, xp = tuple(fit.status.shape), namespace(fit.rank)
    if fit._root is None:
        return Spread(fit._last(fit.stderr), None, np.ones((1,) * len(grid)), fit._correlation)
    pair = fit._root, fit._root_remainder
    root = joined(*(x if x is None else unbroadcast(x, len(grid)) for x in pair))
    common = tuple(axis for axis, length in enumerate(grid) if root.shape[axis] == 1 < length)
    with fit._home.activate():
        rank = xp.max(fit.rank, axis=common, keepdims=True) if common else fit.rank
        rank = rank + 1 if fit._model.has_controls else rank
    return Spread(
        root, rank, fit._sigma, fit._middle, fit._plus, fit._minus, fit._blind, fit._floor
    )


def correlations(fit: Any) -> Array:
    """The correlations of the coefficients, with length 1 on the axes along which the problems
    share them."""
    if fit._root is None:
        return fit._correlation
    spread, first, grid = spread_of(fit)._replace(sigma=None), None, fit.status.ndim
    *shape, p, _ = spread.root.shape
    shape = shape if spread.is_plain else fit.status.shape
    if fit._model.origins:
        first = intercept_at_zero(fit._model.offsets).reshape((1,) * grid + (-1,))

    def correlation(xp: Namespace, first: Array | None, *rest: Array) -> tuple[Array]:
        return (Spread(*rest).correlation(xp, None if first is None else xp.reshape(first, (-1,))),)

    field = Field((p, p), precision_of(fit.coef))
    outputs = _outputs(fit, shape, Values(field))
    return fill(outputs, correlation, (first, *spread), None, 12 * field.nbytes).x


def _outputs(fit: Any, grid: Sequence[int], fields: Record, axis: int | None = None) -> Outputs:
    with fit._home.activate():
        return Outputs(fit._home, tuple(grid), fields, axis)


def limits_of(fit: Any, centre: Array, stderr: Array, dof: Array, level: float) -> Array:
    parts, level = fit._parts, check_level(level)

    def critical(xp: Namespace, dof: Array) -> Array:
        known = xp.where(dof > 0, xp.astype(dof, xp.float64), 0.0)
        if tracks_gradient(known):  # which PyTorch cannot take through `unique`
            return student.critical_value(xp, level, parts * known)
        return student.critical_values(xp, level, parts * known)

    def limits(_: Namespace, coef: Array, stderr: Array, t: Array, side: Array) -> Array:
        return coef + side * (t * stderr)

    t = fit._map(critical, dof, real=True)
    side = np.array([-1.0, 1.0]) * (1 if parts == 1 else (1 + 1j) / math.sqrt(2))
    side = side.astype(precision_of(fit.coef).dtype(np)).reshape(*(1,) * t.ndim, 2)
    arrays = (*(x[..., None] for x in (centre, stderr, t)), side)
    home, field = home_of({"the fit": fit.coef, "a": centre}), Field((), precision_of(centre))
    return run_arrays(limits, arrays, home, None, field)


def run_test(
    fit: Any, test: Callable[..., Sequence[Array]], given: Hypotheses, fields: Record
) -> Any:
    (c, value, _), spread, grid = given, spread_of(fit), tuple(fit.status.shape)
    level = None if fit._root is None else fit._level
    if level is not None:
        c = c - c[:, :1] * np.array([0.0, *fit._model.offsets])

    def work(xp: Namespace, c: Array, value: Array, level: Array, *rest: Array) -> Any:
        evidence = Evidence(with_level(xp, rest[0], level), rest[1], rest[2], Spread(*rest[3:]))
        found = test(evidence, xp, c, value)
        return [x[..., 0] for x in found] if given.is_one else found

    lined = (x[(None,) * len(grid)] for x in (c, value))
    arrays = *lined, level, fit._last(fit._exact_coef()), fit._dof_of_tests, fit._blur, *spread
    size = 32 * c.shape[1] + len(c) * (512 + spread.cell_bytes)
    return fill(_outputs(fit, grid, fields, fit._axis), work, arrays, None, size)


def prediction_limits(fit: Any, a: Any, level: float, kind: str, device: str | None) -> Array:
    centre, (rows, _, axis) = fit.predict(a, device=device), fit._to_predict(a)
    rows, spread, dof = rows.values, spread_of(fit), fit.dof
    noise = fit.variance**0.5 if fit._sigma is None else fit._sigma
    if not fit.status.ndim:  # one fit, for any batch of matrices
        ahead = (*(None,) * (axis := rows.ndim - 2), ...)
        noise, dof, *rest = (x if x is None else x[ahead] for x in (noise, dof, *spread))
        spread = Spread(*rest)
    elif rows.ndim == 2 or axis is None:
        axis, lacking = fit._axis, (None,) * (centre.ndim + 1 - rows.ndim)
        rows = rows[(..., *lacking, slice(None), slice(None))]
    # A fit with no root has its errors for the columns as they were given.
    offsets = np.array(fit._model.offsets * (fit._root is None) or [0.0])

    def work(xp: Namespace, rows: Array, offsets: Array, noise: Array, *rest: Array) -> Any:
        rows = xp.astype(rows, (precision_of(centre) | DOUBLE).dtype(xp)) + offsets
        rows, own = with_column(rows, 1, True) if fit._model.intercept else rows, Spread(*rest)
        errors = own.errors(xp, own.image(xp, rows))
        noise = xp.astype(noise[..., None], errors.dtype)
        return (errors if kind == "mean" else xp.hypot(errors, noise),)

    m, home = rows.shape[-2], home_of({"the fit": fit.coef, "a": rows})
    with home.activate():
        field = Field((m,), precision_of(centre).real)
        outputs = Outputs(home, without(tuple(centre.shape), axis), Values(field), axis)
    size = 64 * fit.coef.shape[fit._axis] if math.prod(rows.shape[:-2]) > 1 else spread.cell_bytes
    arrays = rows, offsets[(None,) * (rows.ndim - 1)], noise, *spread
    errors = fill(outputs, work, arrays, device, (m + 1) * (64 + size)).x
    return limits_of(fit, centre, errors, namespace(dof).expand_dims(dof, axis=axis), level)
