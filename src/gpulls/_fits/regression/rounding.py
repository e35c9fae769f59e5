"""Keeps a regression from reading rounding as evidence."""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.status import OK
from gpulls._core.triangle import Triangle
from gpulls._portable.elementary import keep, nan_unless, norm, sum_squares
from gpulls._portable.scaling import shift

# What a reduction adds to Qᴴy, in units of ε times the size of the terms that make up y.
ARITHMETIC = 2
# An error of this share of σ moves a t value by as much.
HARMLESS = 0.01
# Where that error is as large as σ, an effect must be this many times it to count.
CLEAR = 8


class Rounding(NamedTuple):
    """Norms over all the rows, (B, K), in the scale of a triangle's c."""

    stored: Array  # of the error in y as it is stored
    worked: Array  # and of that which the reduction added

    def leaves_exact(self, xp: Namespace, rss: Array) -> Array:
        return xp.sqrt(rss) <= self.stored + self.worked

    def is_harmful(self, xp: Namespace, variance: Array) -> Array:
        return self.worked > HARMLESS * xp.sqrt(variance)

    def blur(self, xp: Namespace, rss: Array, variance: Array) -> Array:
        """An effect is no evidence if the fit would move no further than this without it. NaN
        where rounding is harmless."""
        exact = self.leaves_exact(xp, rss)
        blurred = self.worked > xp.sqrt(variance) / 2
        bound = xp.where(exact, self.stored + self.worked, CLEAR * self.worked)
        return nan_unless(xp, exact | blurred, bound)


def may_matter(xp: Namespace, t: Triangle, rss: Array, condition: Array, y_epsilon: float) -> bool:
    """False if every residual is far above any rounding, by a bound that is cheap for many y.

    `condition`, (B,), bounds the size of the terms that make up y, over that of y.
    """
    squares, rows = t.rss + sum_squares(xp, t.c, axis=1), xp.astype(t.n_obs, rss.dtype)
    worked = ARITHMETIC * xp.finfo(rss.dtype).eps * condition
    share = (worked / HARMLESS) ** 2 * rows + (y_epsilon + worked) ** 2
    return not xp.all((rss > share[:, None] * squares) | (t.status != OK) | (squares == 0))


def rounding_of(
    xp: Namespace, t: Triangle, x: Array, levels: Array | None, epsilon: float
) -> Rounding:
    """The rounding for coefficients x of y less its `levels`, where y has this epsilon."""
    size = xp.sqrt(t.rss + sum_squares(xp, t.c, axis=1))
    terms = shift(xp, xp.abs(x), t.r_exponent[:, None, :] - t.c_exponent[:, :, None])
    terms = xp.sum(terms * norm(xp, t.r, axis=1)[:, None, :], axis=2)
    worked = ARITHMETIC * xp.finfo(size.dtype).eps * xp.maximum(size, terms)
    if levels is not None:
        ones = shift(xp, xp.abs(levels * t.r[:, :1, 0]), t.r_exponent[:, :1] - t.c_exponent)
        size = xp.hypot(size, ones)
    return Rounding(epsilon * size, worked)


def harmful_levels(xp: Namespace, t: Triangle) -> Array | None:
    """The mean of each y whose rounding would show in its t values, and 0 for the others, or None
    if there is no such y. The first column must be of ones."""
    level, ones, eps = xp.abs(t.c[:, 0, :]), t.r[:, :1, 0], xp.finfo(t.rss.dtype).eps
    rows = xp.astype(t.n_obs[:, None], t.rss.dtype)
    harmful = level * level * ((ARITHMETIC * eps / HARMLESS) ** 2 * rows) > t.rss
    if xp.any(harmful):
        harmful = harmful & (level > 16 * xp.sqrt(t.rss + sum_squares(xp, t.c[:, 1:, :], axis=1)))
    if not xp.any(harmful):
        return None
    means = shift(xp, t.c[:, 0, :] / ones, t.c_exponent - t.r_exponent[:, :1])
    return keep(xp, harmful & xp.isfinite(means), means)
