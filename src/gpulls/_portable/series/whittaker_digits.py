"""The sweeps of `whittaker.py` in decimal arithmetic, for NumPy series that float64 cannot smooth.

From close points back across a step r times as long, the sweep back multiplies its rounding by
about r^(order − 1). Here it has digits to spare for that, at about a thousand times the cost.
"""

import decimal
import itertools
import math
from decimal import Decimal

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.status import NONFINITE
from gpulls._portable.series import whittaker
from gpulls._portable.series.sweeps import Series, Smoothed

_SPARE_DIGITS = 30


def smooth(series: Series) -> Smoothed:
    """Each array has one batch axis, of full length."""
    (spans, y, weights, lam), unit, _, status = whittaker.survey(np, series)
    assert weights is not None
    values = np.full(y.shape, math.nan)
    for i in np.flatnonzero(status < NONFINITE):
        values[i] = _smooth_one(spans[i, :, 0], spans.shape[-1], y[i], weights[i], lam[i])
    return whittaker.checked(np, values * unit[:, None], status)


def _smooth_one(steps: Array, n: int, y: Array, weights: Array, lam: float) -> list[float]:
    decades = math.log10(steps.max()) - math.log10(steps.min())
    with decimal.localcontext(decimal.Context(_SPARE_DIGITS + math.ceil(n * (2 * decades + 1)))):
        # Summed again from the steps: spans that were rounded one by one belong to no points.
        padded = _decimals(np.r_[[steps[0]] * (n - 1), steps])
        sums = (itertools.accumulate(padded[i : i + n][::-1]) for i in range(len(y)))
        spans = [[total / (j + 1) for j, total in enumerate(each)] for each in sums]
        points = zip(spans, _decimals(weights), _decimals(y), strict=True)
        factor = whittaker.factor(_reciprocal, points, n, Decimal(lam), Decimal(0))
        return [*map(float, whittaker.substitute(factor, spans.__getitem__))]


def _decimals(x: Array) -> list[Decimal]:
    return [+Decimal(value) for value in x.tolist()]


def _reciprocal(x: Decimal) -> Decimal:
    return 1 / x if x else x
