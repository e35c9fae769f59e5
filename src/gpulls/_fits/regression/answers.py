"""What the regressions of a chunk give, and their statistics from the sums of squares."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.rank import Tolerances, tolerances
from gpulls._core.records.outputs import Solution, as_fields, fields_of
from gpulls._core.status import NONFINITE
from gpulls._fits.regression.remainders import split
from gpulls._fits.regression.rounding import Rounding
from gpulls._portable.elementary import (
    is_complex,
    keep,
    nan_unless,
)
from gpulls._portable.scaling import shift

REGRESSION = """
    coef(p), stderr(p):real, r2():real, r2_adj():real, variance():real, variance_ml():real,
    loglike():real, dof():real, rss():real, rank():int32, n_obs():int64, status():int8,
    negligible(p):int8=0, sigma():real, blur():real=0, level(), remainder(p):rest=0
"""


class Regression(NamedTuple):
    """The answers of a chunk.

    For B matrices with K right-hand sides, `coef`, `stderr` and `negligible` are (B, K, p), and the
    rest (B, K).
    """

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
    sigma: Array  # the root of the variance, which may overflow where this does not
    blur: Array  # how far rounding may have moved the fitted values, or 0 if that is harmless
    level: Array  # the first coefficient if the columns count from origins, and else of no meaning
    remainder: Array  # of `coef`

    @classmethod
    def fields(cls, precision: Precision, m: int, p: int) -> "Regression":
        return cls._make(fields_of(REGRESSION, precision, p=p))

    def failed_unless(self, xp: Namespace, sound: Array, status: Array | int) -> "Regression":
        exact = {
            "rank": xp.where(sound, self.rank, -1),
            "n_obs": self.n_obs,
            "status": xp.where(sound, self.status, status),
            "negligible": self.negligible,
            "remainder": self.remainder,
        }
        rest = {name: x for name, x in self._asdict().items() if name not in exact}
        return Regression(**exact, **{name: nan_unless(xp, sound, x) for name, x in rest.items()})

    def rounded(self, xp: Namespace, precision: Precision) -> "Regression":
        """The answers in this precision. A problem fails if a coefficient overflows."""
        coef, remainder = split(xp, self.coef, precision)
        found = self._replace(coef=coef, remainder=remainder)
        found = Regression._make(as_fields(xp, found, self.fields(precision, 0, 0)))
        if not xp.any(overflows := xp.isinf(coef)):
            return found
        return found.failed_unless(xp, ~xp.any(overflows, axis=-1), NONFINITE)


PUBLIC = Regression._fields[: Regression._fields.index("status") + 1]


class Setting(NamedTuple):
    intercept: bool
    precision: Precision  # of the answers, which may be less than that of the work
    a_epsilon: float
    y_epsilon: float
    offsets: Sequence[float] = ()  # what was taken from each column
    given: Precision | None = None  # of the data, if the answers have more
    is_robust: bool = False  # whether the root leaves out the middle of a ridge's sandwich
    is_shared: bool = False  # whether problems in other chunks may share a chunk's roots

    def in_double(self) -> "Setting":
        return self._replace(precision=self.precision | DOUBLE, given=self.precision)

    def ones_tolerances(self, order: int) -> Tolerances:
        """By which a model without an intercept is judged to span the column of ones."""
        epsilon = (self.given or self.precision).epsilon
        return tolerances(order, order, epsilon, epsilon, None, "auto")


class SumsOfSquares(NamedTuple):
    """Each broadcasts to (B, K). The true sums of squares are these times 4^exponent."""

    rss: Array
    total: Array
    constants: Array | float  # 1 if `total` is about the mean
    rows: Array
    dof: Array
    logs: Array
    exponent: Array


def described(
    xp: Namespace,
    answers: Solution,
    sums: SumsOfSquares,
    length: Array,
    of_length: Array,
    rounding: Rounding | None,
) -> Regression:
    """The statistics, given the lengths of the rows of G and their exponents, as in `Roots`."""
    (x, _, rank, n_obs, status), (rss, total, constants, rows, dof, logs, exponent) = answers, sums
    variance, length = nan_unless(xp, dof > 0, rss / dof), length[:, None, :]
    stderr, exponents = xp.sqrt(variance)[:, :, None] * length, None
    if xp is not np or exponent.any() or of_length.any():
        stderr = shift(xp, stderr, exponents := exponent[:, :, None] - of_length[:, None, :])
    negligible, blur = xp.zeros_like(stderr, dtype=xp.bool), xp.zeros_like(rss)
    if rounding:
        effect = (xp.abs(x) if exponents is None else shift(xp, xp.abs(x), -exponents)) / length
        blur = rounding.blur(xp, rss, variance)
        negligible = effect <= blur[:, :, None]
        blur = keep(xp, blur > 0, blur)
        stderr = xp.where(negligible & (stderr < xp.abs(x)), xp.abs(x), stderr)
        total = nan_unless(xp, ~rounding.leaves_exact(xp, total), total)
    solved = status < NONFINITE
    log_variance = xp.log(rss / rows) + 2 * math.log(2) * exponent
    share = real_share(xp, x)
    loglike = share * (logs - rows * (log_variance + math.log(math.pi / share) + 1))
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
    is_whole = xp is np and solved.all()
    blanked = [x if is_whole else nan_unless(xp, solved, x) for x in statistics]
    sizes = (shift(xp, size, exponent) for size in (xp.sqrt(variance), blur))
    own = negligible, *(nan_unless(xp, solved, size) for size in sizes), x[:, :, 0], None
    return Regression._make([x, *blanked, rank, n_obs, status, *own])


def real_share(xp: Namespace, x: Array) -> float:
    """A complex observation is two real ones, each of half the variance."""
    return 1.0 if is_complex(xp, x) else 0.5


def with_level(xp: Namespace, coef: Array, level: Array | None) -> Array:
    """The coefficients, on the last axis, for the columns less their origins if they have any."""
    return coef if level is None else xp.concat([level[..., None], coef[..., 1:]], axis=-1)
