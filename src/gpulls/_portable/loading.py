"""Applies weights, gaps and scales to rows, and finds the problems whose data are bad."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, device_of, is_cupy_namespace
from gpulls._core.batch import Rows
from gpulls._core.status import NEGATIVE_WEIGHT, NO_DATA, NONFINITE
from gpulls._portable.elementary import arrange, keep, real
from gpulls._portable.scaling import exponent_of, normalise_columns, peak, power_of_two, shift

GRADED_BITS = 8  # columns whose sizes differ by more may be held by rows of very different weight


class Weighting(NamedTuple):
    """The true weights are `weights`·4^exponent. A field is None where it would change nothing."""

    present: Array | None  # (B, m)
    weights: Array | None  # (B, m), at most 4
    root: Array | None  # their square roots
    exponent: Array | None  # (B,)
    n_obs: Array  # (B,)
    status: Array  # (B,)

    def is_stiff(self, xp: Namespace, exponent: Array) -> bool:
        """Whether any row may be so light that the rounding of a heavy one could hide much of it.

        Rows that come already scaled show in the `exponent`, (B, n), of a column that they hold.
        """
        if self.weights is None and is_cupy_namespace(xp):  # to ask would stall the GPU
            return False
        tiny = math.sqrt(xp.finfo(exponent.dtype).eps)
        stiff = xp.any(2 * xp.abs(exponent - exponent[:, :1]) > -math.log2(tiny))
        if (weights := self.weights) is not None:
            stiff = stiff | xp.any((weights > 0) & (weights < tiny))
        return bool(stiff)


class Columns(NamedTuple):
    """Columns that are to be multiplied by 2^exponent. One that is not finite is zero."""

    values: Array  # (B, m, columns)
    exponent: Array  # (B, columns)
    finite: Array  # (B, columns)

    def uniform(self, xp: Namespace) -> tuple[Array, Array]:
        """The matrix in one scale, that of its largest column, and the exponent of that, (B, 1)."""
        exponent = xp.max(self.exponent, axis=1, keepdims=True)
        return shift(xp, self.values, (self.exponent - exponent)[:, None, :]), exponent


def flag(xp: Namespace, condition: Array, code: int) -> Array:
    """A status array: `code` where the condition holds, else OK."""
    return xp.astype(condition, xp.int8) * code


def presence(xp: Namespace, rows: Rows) -> Array | None:
    """(B, m): which rows are present. None where all must be."""
    present = None if rows.weights is None else rows.weights != 0
    if rows.omit_nan:
        known = ~(xp.any(xp.isnan(rows.a), axis=2) | xp.any(xp.isnan(rows.b), axis=2))
        present = known if present is None else present & known
    return present


def gaps_as_weights(xp: Namespace, rows: Rows) -> tuple[Rows, Array]:
    """The rows, with weight 0 for each that is absent; and (B, m): 0 for those, and else 1."""
    if (present := presence(xp, rows)) is None:
        return rows, xp.ones(rows.a.shape[:2], dtype=xp.int64, device=device_of(rows.a))
    if rows.weights is None:
        weights = xp.astype(present, real(xp, rows.a[:, :0, :]).dtype)
    else:
        weights = keep(xp, present, rows.weights)
    return rows._replace(weights=weights), xp.astype(present, xp.int64)


def log_weights(xp: Namespace, rows: Rows) -> Array:
    """(B,): Σ log weight, over the rows that are present."""
    if rows.weights is None:
        return xp.zeros(rows.a.shape[0], dtype=xp.float32, device=device_of(rows.a))
    return xp.sum(keep(xp, presence(xp, rows), xp.log(rows.weights)), axis=1)


def weight_status(xp: Namespace, weights: Array, largest: Array | None = None) -> Array:
    """(B,), from weights that are 0 where a row is absent, and from their largest size if known."""
    largest = peak(xp, weights, axis=1) if largest is None else largest
    return xp.maximum(
        flag(xp, xp.any(weights < 0, axis=1), NEGATIVE_WEIGHT),
        flag(xp, ~xp.isfinite(largest), NONFINITE),
    )


def with_no_data(xp: Namespace, status: Array, n_obs: Array) -> Array:
    return xp.where((status < NONFINITE) & (n_obs == 0), NO_DATA, status)


def read_weighting(xp: Namespace, rows: Rows) -> Weighting:
    (batch, m, _), device = rows.a.shape, device_of(rows.a)
    weights, status = rows.weights, xp.zeros(batch, dtype=xp.int8, device=device)
    present = presence(xp, rows)
    if present is None:
        return Weighting(
            None, None, None, None, xp.full(batch, m, dtype=xp.int64, device=device), status
        )
    n_obs = xp.sum(xp.astype(present, xp.int64), axis=1)
    if weights is None:
        return Weighting(present, None, None, None, n_obs, status)

    weights = keep(xp, present, weights)
    largest = peak(xp, weights, axis=1)
    status = weight_status(xp, weights, largest)
    # Scaled before they are cast, as the weights may have a wider range than the data.
    exponent = exponent_of(xp, xp.sqrt(largest))
    factor = power_of_two(xp, -exponent)[:, None]
    weights = keep(xp, (status == 0)[:, None], weights) * factor * factor
    dtype = real(xp, rows.a[:, :0, :]).dtype
    weights, root, exponent = (xp.astype(x, dtype) for x in (weights, xp.sqrt(weights), exponent))
    return Weighting(present, weights, root, exponent, n_obs, status)


def equilibrate(xp: Namespace, matrix: Array) -> Columns:
    size = peak(xp, matrix, axis=1)
    finite = xp.isfinite(size)
    matrix, exponent = normalise_columns(xp, matrix, size)
    return Columns(keep(xp, finite[:, None, :], matrix), exponent, finite)


def scale(xp: Namespace, weighting: Weighting, matrix: Array) -> Columns:
    """The columns scaled exactly, with zeros in the rows that are absent."""
    matrix = arrange(xp, matrix)
    if weighting.present is not None:
        matrix = arrange(xp, keep(xp, weighting.present[:, :, None], matrix))
    return equilibrate(xp, matrix)


def weigh(xp: Namespace, weighting: Weighting, matrix: Array) -> Columns:
    """The columns scaled, with each row times √weight."""
    values, exponent, finite = scale(xp, weighting, matrix)
    if weighting.root is not None and weighting.exponent is not None:
        values, more = normalise_columns(xp, arrange(xp, values * weighting.root[:, :, None]))
        exponent = exponent + more + weighting.exponent[:, None]
    return Columns(values, exponent, finite)


def data_status(xp: Namespace, weighting: Weighting, a: Columns, b: Columns) -> Array:
    """(B, K): what the data alone say of each problem."""
    finite = xp.all(a.finite, axis=1)[:, None] & b.finite
    return xp.maximum(weighting.status[:, None], flag(xp, ~finite, NONFINITE))
