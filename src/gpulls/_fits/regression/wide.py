"""Ridge regressions with fewer rows than coefficients, through their dual.

For the weighted rows A, centred if there is an intercept, let H = (A·Aᴴ + λ·I)⁻¹. Then G = Aᴴ·H
takes y to the coefficients, and so is the root of their covariance. The residuals are λ·H·y, and
λ·tr H counts the degrees of freedom. Nothing has p² entries.
"""

import math

import numpy as np

from gpulls._core.arrays import Array, Namespace, is_cupy_array, namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NONFINITE
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.memory import keep_freed_memory
from gpulls._fits.regression.answers import Regression, Setting, SumsOfSquares, described
from gpulls._fits.regression.roots import intercept_at_zero
from gpulls._fits.regression.rounding import ARITHMETIC, Rounding
from gpulls._fits.regression.table import norms
from gpulls._linalg.inverse import least_norm
from gpulls._portable.elementary import (
    Subset,
    adjoint,
    diagonal_matrix,
    identities,
    keep,
    nonzero_or_one,
    real,
    short_squares,
)
from gpulls._portable.loading import Weighting, flag, log_weights, read_weighting, with_no_data
from gpulls._portable.scaling import ZERO_EXPONENT, exponent_of, power_of_two, shift

_MOST_CONDITION = 2.0**14  # of A·Aᴴ + λ·I, for it to be inverted as it stands
_CONSTANT = 8 * DOUBLE.epsilon
_RANGE = 2.0**200  # of √λ, either way from the largest entry of A


def applies(batch: Batch, intercept: bool, has_rcond: bool) -> bool:
    if batch.ridge is None or batch.m >= batch.n + intercept or has_rcond:
        return False
    arrays = (x for x in (batch.a, batch.b, batch.weights, batch.ridge) if x is not None)
    if not all(isinstance(x, np.ndarray) or is_cupy_array(x) for x in arrays):
        return False
    return bool(namespace(batch.ridge).all(batch.ridge > 0))


def _centred(xp: Namespace, x: Array, weighting: Weighting, unit: Array) -> tuple[Array, ...]:
    """Rows (B, m, columns), weighted, less their part along the ones; and that part.

    Taking out the first mean leaves rounding along the ones, which the second takes out. What a
    constant column then keeps would have a t value, so it becomes 0.
    """
    x = x if weighting.present is None else keep(xp, weighting.present[:, :, None], x)
    x = x if weighting.root is None else x * weighting.root[:, :, None]
    level = unit.mT @ x
    x = x - unit * level
    if xp.all(short_squares(xp, level, axis=-2) < 64 * short_squares(xp, x, axis=-2)):
        return x, level
    x = x - unit * (unit.mT @ x)
    x = keep(xp, ~(norms(xp, x.mT, None)[:, None, :] < _CONSTANT * xp.abs(level)), x)
    return x, level


def _exponent(xp: Namespace, size: Array) -> Array:
    """0 for a size that needs no scaling."""
    exponent = exponent_of(xp, size)
    return keep(xp, (xp.abs(exponent) > 50) & (exponent > ZERO_EXPONENT), exponent)


def _shifted(xp: Namespace, x: Array, exponent: Array) -> Array:
    return shift(xp, x, exponent) if xp.any(exponent != 0) else x


def _operators(engine: Engine, a: Array, ridge: Array, ignored: Array) -> tuple[Array, Array]:
    """G and H. `ignored` projects onto the ones and the absent rows, where A is 0. It stands in for
    A there, or the ridge alone would decide the condition."""
    xp, m = engine.place.xp, a.shape[1]
    gram = a @ adjoint(xp, a)
    mean = xp.mean(real(xp, xp.linalg.diagonal(gram)), axis=1)[:, None, None]
    identity, ridge = identities(xp, m, like=a), ridge[:, None, None]
    gram = gram + mean * ignored + ridge * identity
    is_regular = ridge > m * m * DOUBLE.epsilon * mean
    h = xp.linalg.inv(xp.where(is_regular, gram, identity))
    sizes = [xp.max(xp.sum(xp.abs(x), axis=2), axis=1) for x in (gram, h)]
    g = adjoint(xp, h @ a)
    if hard := Subset(xp, ~is_regular[:, 0, 0] | (sizes[0] * sizes[1] > _MOST_CONDITION)):
        parts = adjoint(xp, a), xp.sqrt(mean) * ignored, xp.sqrt(ridge) * identity
        q, r = xp.linalg.qr(xp.concat([hard.take(x) for x in parts], axis=1))
        inverse = factoring.substitute(engine, r, identities(xp, m, like=r))
        g = hard.put(g, q[:, : a.shape[2], :] @ adjoint(xp, inverse))
        h = hard.put(h, inverse @ adjoint(xp, inverse))
    return g, h - ignored / (mean + ridge)


def infer(engine: Engine, batch: Batch, task: Setting) -> tuple[Regression, Array]:
    """As in inference.py. The root is (B, p, m)."""
    keep_freed_memory()
    xp, rows = engine.place.xp, batch.load(engine.place)
    weighting, ridge = read_weighting(xp, rows), batch.load_ridge(engine.place)
    present = xp.ones_like(real(xp, rows.b[:, :, 0]))
    present = present if weighting.present is None else keep(xp, weighting.present, present)
    ones = present if weighting.root is None else weighting.root
    length = nonzero_or_one(xp, xp.sqrt(short_squares(xp, ones)))[:, None, None]
    unit = ones[:, :, None] * task.intercept / length
    (a, means), (y, levels) = (_centred(xp, x, weighting, unit) for x in rows[:2])

    # Each matrix and each y is scaled as a whole, as the ridge binds the columns together.
    of_weights = xp.zeros_like(ridge) if weighting.exponent is None else weighting.exponent
    of_weights = keep(xp, weighting.n_obs > 0, of_weights)
    ridge, is_finite = shift(xp, xp.sqrt(ridge), -of_weights), xp.isfinite(means[:, 0, :])
    is_finite = xp.all(is_finite, axis=1)
    size = norms(xp, xp.reshape(a, (a.shape[0], 1, -1)), None)[:, 0]
    of_a = _exponent(xp, xp.maximum(size, ridge / _RANGE))
    of_y = _exponent(xp, norms(xp, y.mT, None) + xp.abs(levels[:, 0, :]))
    a, y = _shifted(xp, a, -of_a[:, None, None]), _shifted(xp, y, -of_y[:, None, :])
    a = a if xp.all(is_finite) else keep(xp, is_finite[:, None, None], a)
    ridge, least = shift(xp, ridge, -of_a), shift(xp, size, -of_a) / _RANGE
    ridge = xp.where(is_finite, xp.maximum(ridge, least), 1.0) ** 2
    ignored = xp.astype(unit * unit.mT, a.dtype) + diagonal_matrix(xp, 1 - present, like=a)
    g, h = _operators(engine, a, ridge, ignored)

    root, first = g, int(task.intercept)
    if task.intercept:
        means = shift(xp, means, -of_a[:, None, None])
        root = xp.concat([((unit.mT - means @ g) / length).mT, g.mT], axis=2).mT
    of_root = keep(xp, xp.arange(root.shape[1]) >= first, of_a[:, None])
    x = _shifted(xp, _shifted(xp, y.mT @ root.mT, of_y[:, :, None]), -of_root[:, None, :])
    x[:, :, :first] += levels.mT / length
    lengths, level = xp.sqrt(short_squares(xp, root)), x[:, :, 0].copy()
    if task.offsets:
        at_zero = engine.place.put(intercept_at_zero(task.offsets), batch.precision)
        row = shift(xp, at_zero, -of_root)[:, None, :] @ root
        x[:, :, 0], lengths[:, :1] = x @ at_zero, xp.sqrt(short_squares(xp, row))
    of_root = of_root + of_weights[:, None]

    is_sound = is_finite[:, None] & xp.isfinite(x[:, :, 0])
    status = xp.maximum(weighting.status[:, None], flag(xp, ~is_sound, NONFINITE))
    n_obs = xp.broadcast_to(weighting.n_obs[:, None], status.shape)
    status = with_no_data(xp, status, n_obs)
    rank = xp.astype(xp.where(status < NONFINITE, x.shape[2], -1), xp.int32)
    x[status >= NONFINITE] = math.nan
    answers = Solution(x, None, rank, n_obs, status)

    h, total = h * ridge[:, None, None], short_squares(xp, y, axis=-2)
    dof = xp.sum(real(xp, xp.linalg.diagonal(h)), axis=1)[:, None] + xp.zeros_like(total)
    counts, logs = xp.astype(n_obs, total.dtype), log_weights(xp, rows)[:, None]
    rss, exponent = short_squares(xp, h @ y, axis=-2), of_y + of_weights[:, None]
    size = xp.hypot(xp.sqrt(total), xp.abs(levels[:, 0, :]) * power_of_two(xp, -of_y))
    rounding = Rounding(task.y_epsilon * size, ARITHMETIC * DOUBLE.epsilon * size)
    may_matter = xp.any(xp.sqrt(rss) <= 2 * (rounding.stored + xp.sqrt(counts) * rounding.worked))
    constants = 1.0
    if not task.intercept:
        ones = xp.astype(ones[:, :, None] / length, a.dtype)
        constants = xp.astype(least_norm(engine, a, ones).rss <= DOUBLE.epsilon, total.dtype)
        total = short_squares(xp, y - ones * (constants[:, :, None] * (ones.mT @ y)), axis=-2)
    sums = SumsOfSquares(
        rss, total, constants, counts, keep(xp, counts > first, dof), logs, exponent
    )
    found = described(xp, answers, sums, lengths, of_root, rounding if may_matter else None)
    found = found._replace(level=xp.where(status < NONFINITE, level, math.nan))
    return found.rounded(xp, task.precision), _shifted(xp, root, -of_root[:, :, None])
