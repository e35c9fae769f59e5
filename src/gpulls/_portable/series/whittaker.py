"""Whittaker smoothing of order n, by Givens rotations without square roots (Gentleman, 1973).

The unknowns at point i are its differences d_j = j!·z[t_i−j, …, t_i], for j ≤ n, where d_n is the
one with the penalty. In these a polynomial has no penalty, exactly. Rows of coefficients such as
(1, −2, 1) would give it one of about ε·mⁿ, and spoil a long series under a large `lam`.

All that the points so far say is a triangle of n weighted rows, d_j + Σ l·d = c. The differences at
the point before are d_j − span_j·d_j+1. Putting those in, with the penalty's row on top and the new
point's below, gives a Hessenberg matrix. n + 1 rotations make it the next triangle, and one row of
the banded factor, which gives d_n from the rest on the way back.

The first rows reach n points before the start. Those have no data, so their penalty comes to 0.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.status import NEGATIVE_WEIGHT, NO_DATA, NONFINITE, OK, RANK_DEFICIENT
from gpulls._portable.elementary import in_c_order, keep, nan_unless, real, zeros
from gpulls._portable.loading import flag
from gpulls._portable.scaling import exponent_of, peak, power_of_two
from gpulls._portable.series.sweeps import Series, Smoothed

# In units of the largest weight. Past these, lam changes nothing but the risk of underflow.
_LEAST_LAM, _MOST_LAM = 1e-200, 1e150
# Where the answer is not unique, a zero of this weight in each gap picks the one of least norm.
_GAP_WEIGHT = 1e-100
_RESOLVED = 1e-9  # a smaller share of the terms of a difference may be rounding
_STEP = 2.0**-100  # imaginary, for derivatives
_SMALLEST = 2.0**-1022


class _Row(NamedTuple):
    weight: Array
    entries: list[Array]  # c, and the l of d_0, d_1, …


class _Surveyed(NamedTuple):
    series: Series  # with y and the weights at most about 1, and both 0 in gaps
    y_unit: Array
    n_obs: Array
    status: Array


def survey(xp: Namespace, series: Series) -> _Surveyed:
    (m, n), lam = series.spans.shape[-2:], series.lam
    given = xp.ones_like(series.y) if series.weights is None else series.weights
    weights = keep(xp, ~xp.isnan(series.y), given)
    y = keep(xp, weights != 0, series.y)
    n_obs = xp.sum(xp.astype(weights != 0, xp.float64), axis=-1)
    size, highest = peak(xp, y, axis=-1), peak(xp, weights, axis=-1)
    deficient = (n_obs < n) | ((lam == 0) & (n_obs < m))
    status = xp.where(n_obs == 0, NO_DATA, flag(xp, deficient, RANK_DEFICIENT))
    status = xp.where(xp.isfinite(size) & xp.isfinite(highest), status, NONFINITE)
    status = xp.where(xp.any(weights < 0, axis=-1), NEGATIVE_WEIGHT, status)
    highest = xp.where(highest > _SMALLEST, highest, _SMALLEST)
    lam = xp.where((n_obs < n) & (lam > 0), _MOST_LAM, lam / highest)
    lam = xp.where(lam > _MOST_LAM, _MOST_LAM, xp.where(lam > _LEAST_LAM, lam, _LEAST_LAM))
    weights = weights / highest[..., None]
    if xp.any(deficient):
        weights = xp.where((weights == 0) & deficient[..., None], _GAP_WEIGHT, weights)
    unit = power_of_two(xp, exponent_of(xp, size))
    return _Surveyed(Series(series.spans, y / unit[..., None], weights, lam), unit, n_obs, status)


def spans_of(xp: Namespace, steps: Array, n: int) -> Array:
    """The spans, from the m − 1 steps. The points before the start continue the first step."""
    m, total, spans = steps.shape[-1] + 1, 0.0, []
    steps = xp.concat([*[steps[..., :1]] * n, steps], axis=-1)
    for j in range(n):
        total = total + steps[..., n - 1 - j : n - 1 - j + m]
        spans.append(total / (j + 1))
    return xp.stack(spans, axis=-2).mT


def _reciprocal(xp: Namespace, weight: Array) -> Array:
    """0 for a weight of 0. Not through infinity: CuPy divides by a complex one to give NaN."""
    usable = real(xp, weight) >= _SMALLEST
    return keep(xp, usable, 1 / xp.where(usable, weight, 1.0))


def _rotate(reciprocal: Callable[[Array], Array], upper: _Row, lower: _Row) -> tuple[_Row, _Row]:
    """Eliminates the last entry: the first row has 1 there, and the second 0."""
    (*above, p), (*below, q) = upper.entries, lower.entries
    upper_part, lower_part = upper.weight * p, lower.weight * q
    weight = upper_part * p + lower_part * q
    inverse = reciprocal(weight)
    of_upper, of_lower = upper_part * inverse, lower_part * inverse
    pairs = list(zip(above, below, strict=True))
    return (
        _Row(weight, [of_upper * x + of_lower * y for x, y in pairs]),
        _Row(upper.weight * (lower.weight * inverse), [p * y - q * x for x, y in pairs]),
    )


def _spans_at(spans: Array, i: int) -> list[Array]:
    return [spans[..., i, j] for j in range(spans.shape[-1])]


def _time_first(xp: Namespace, x: Array) -> Array:
    return in_c_order(xp, xp.moveaxis(x, x.ndim - 1, 0))


def factor(
    reciprocal: Callable[[Array], Array],
    points: Iterable[tuple[list[Array], Array, Array]],
    n: int,
    lam: Array,
    zero: Array,
) -> Iterator[tuple[list[_Row], _Row]]:
    """Yields the rows for d_0 to d_n after each point, and the residual that has no unknown left.

    It takes the spans, weight and y of each point, in any type of number.
    """
    rows = [_Row(zero, [zero] * (j + 1)) for j in range(n + 1)]
    for spans, weight, y in points:
        carry = _Row(lam, [*[zero] * (n + 1), 1])
        for j in reversed(range(n)):
            c, *old = *rows[j].entries, 1
            moved = [
                x - span * before for x, span, before in zip(old[1:], spans, old, strict=False)
            ]
            lower = _Row(rows[j].weight, [c, old[0], *moved, -spans[j]])
            rows[j + 1], carry = _rotate(reciprocal, carry, lower)
        rows[0], carry = _rotate(reciprocal, carry, _Row(weight, [y, 1]))
        yield rows, carry


def _factor_series(xp: Namespace, series: Series) -> Iterator[tuple[list[_Row], _Row]]:
    (m, n), zero = series.spans.shape[-2:], zeros(xp, series.grid, series.y)
    y, weights = (_time_first(xp, x) for x in (series.y, series.weights))
    points = ((_spans_at(series.spans, i), weights[i, ...], y[i, ...]) for i in range(m))
    return factor(functools.partial(_reciprocal, xp), points, n, series.lam, zero)


def _solve_row(row: _Row, known: list[Array]) -> Array:
    return row.entries[0] - sum(x * d for x, d in zip(row.entries[1:], known, strict=True))


def substitute(
    factored: Iterable[tuple[list[_Row], _Row]], spans_at: Callable[[int], list[Array]]
) -> list[Array]:
    """The sweep back, which gives z at each point."""
    band, values = [], []
    for rows, _ in factored:
        band.append(rows[-1])
    d: list[Array] = []
    for row in rows[:-1]:
        d.append(_solve_row(row, d))
    while band:
        values.append(d[0])
        higher, spans = [*d[1:], _solve_row(band.pop(), d)], spans_at(len(band))
        d = [x - span * above for x, span, above in zip(d, spans, higher, strict=True)]
    return values[::-1]


def checked(xp: Namespace, z: Array, status: Array) -> Smoothed:
    status = xp.where(xp.all(xp.isfinite(z), axis=-1) | (status >= NONFINITE), status, NONFINITE)
    return Smoothed(nan_unless(xp, status < NONFINITE, z), status)


def smooth(xp: Namespace, series: Series) -> Smoothed:
    series, unit, _, status = survey(xp, series)
    z = substitute(_factor_series(xp, series), functools.partial(_spans_at, series.spans))
    return checked(xp, xp.stack(z, axis=-1) * unit[..., None], status)


def gcv_score(xp: Namespace, series: Series) -> Array:
    """√rss / (n_obs − the trace of the hat matrix), or infinity where rounding hides either.

    With ′ for lam·∂/∂lam, rss is J − J′ for the least objective J, and the trace is Σ (1 − D′ / D)
    over the weights D of the factor's rows. So the sweep forward is enough, with a complex step.
    """
    series, unit, n_obs, status = survey(xp, series)
    stepped = series._replace(lam=xp.astype(series.lam, xp.complex128) * (1 + _STEP * 1j))

    def of_data(row: _Row) -> Array:
        return 1 - xp.imag(row.weight) / _STEP / xp.real(row.weight)

    objective = trace = xp.zeros_like(unit)
    for rows, residual in _factor_series(xp, stepped):
        objective = objective + residual.weight * residual.entries[0] * residual.entries[0]
        trace = trace + of_data(rows[-1])
    dof = n_obs - trace - sum(map(of_data, rows[:-1]))
    rss = xp.real(objective) - xp.imag(objective) / _STEP
    resolved = (rss >= _RESOLVED * xp.real(objective)) & (dof > _RESOLVED * series.y.shape[-1])
    return xp.where(resolved & (status == OK), xp.sqrt(rss) / dof * unit, math.inf)
