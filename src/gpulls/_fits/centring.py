"""Counts a column that lies far from 0, as Julian days do, from its mean.

That changes no fit whose model has a constant column, but for the coefficient of that column. And
the rank and the digits then follow how much the column varies, and not where it lies.
"""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, device_of, namespace
from gpulls._core.rank import tolerances
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._linalg.inverse import rank_of
from gpulls._portable.elementary import Subset, count, inner, keep, nonzero_or_one, norm
from gpulls._portable.scaling import shift

# The stored numbers have rounding of their own, though far less than a rank allows for. So this
# share of a column's mean still counts when the rank is judged.
STORED_SHARE = 1 / 32


def far_ratio(epsilon: float) -> float:
    """A column is far if it varies by under this share of its size, which is half its digits."""
    return float(epsilon**0.5)


def with_column(a: Array, value: int, first: bool) -> Array:
    """`a` with a constant column, first or last."""
    xp = namespace(a)
    column = xp.full((*a.shape[:-1], 1), value, dtype=a.dtype, device=device_of(a))
    return xp.concat([column, a] if first else [a, column], axis=-1)


class Centring(NamedTuple):
    """For B matrices, or for all if B is 1."""

    is_constant: Array  # (B, n): true for one column at most
    value: Array  # (B,): of that column, and never 0
    centres: Array  # (B, n): 0 for a column that stays as it is

    def applied(self, xp: Namespace, a: Array) -> Array:
        """To rows (B, m, n), or to any combinations of them."""
        ones = xp.sum(keep(xp, self.is_constant[:, None, :], a), axis=2, keepdims=True)
        centres = self.centres[:, None, :]
        return a - keep(xp, centres != 0, ones / self.value[:, None, None] * centres)

    def restored(self, xp: Namespace, x: Array) -> Array:
        """Coefficients (B, K, n) for the columns as they were."""
        centres = self.centres[:, None, :]
        taken = xp.sum(keep(xp, centres != 0, x * centres), axis=2, keepdims=True)
        return x - keep(xp, self.is_constant[:, None, :], taken / self.value[:, None, None])


def may_be_far(xp: Namespace, t: Triangle, epsilon: float) -> bool:
    """A quick look at a model's triangle, in which a far column nearly depends on another."""
    least = 2 * far_ratio(epsilon) * norm(xp, t.r, axis=1)
    return bool(xp.any(xp.abs(xp.linalg.diagonal(t.r)) < least))


class _Levels(NamedTuple):
    """In units of the norm of each."""

    unit: Array  # (B, order, n)
    level: Array  # the part of that along the column of ones
    spread: Array  # (B, n): the norm of the rest, or 1 for a column of zeros
    mean: Array  # (B, n), in the caller's units

    @classmethod
    def of(cls, xp: Namespace, t: Triangle, ones: int, n: int) -> "_Levels":
        sizes = norm(xp, t.r, axis=1)
        unit = t.r / nonzero_or_one(xp, sizes)[:, None, :]
        own = slice(ones, ones + 1)
        cosine = inner(xp, unit[:, :, own], unit)
        level = unit[:, :, own] * cosine
        spread = xp.where(sizes > 0, norm(xp, unit - level, axis=1), 1.0)
        ratio = cosine[:, 0, :] * sizes / nonzero_or_one(xp, sizes[:, own])
        mean = shift(xp, ratio, t.r_exponent - t.r_exponent[:, own])
        return cls(*(x[..., :n] for x in (unit, level, spread, mean)))


def has_far_column(xp: Namespace, t: Triangle, ones: int, n: int, epsilon: float) -> bool:
    """What single precision can tell, in which a far column may pass for a second constant one."""
    return bool(xp.any(count(xp, _Levels.of(xp, t, ones, n).spread < far_ratio(epsilon)) > 1))


def centring_of(
    engine: Engine, t: Triangle, ones: int, n: int, epsilon: float, may_move: Array | None = None
) -> Centring | None:
    """For a model of the first n columns of `t`, whose entries were stored with this ε.

    Column `ones` of `t` is of ones. None if no column of any matrix is to move.
    """
    xp = engine.place.xp
    unit, level, spread, mean = _Levels.of(xp, t, ones, n)
    working = float(xp.finfo(spread.dtype).eps)
    noise = tolerances(n, n, working, working, None, "auto").noise
    is_constant = spread <= noise
    is_constant = is_constant & (xp.cumulative_sum(xp.astype(is_constant, xp.int32), axis=1) == 1)
    is_far = (spread < far_ratio(epsilon)) & (spread > max(epsilon, noise)) & xp.isfinite(mean)
    moves = xp.any(is_far, axis=1) & xp.any(is_constant, axis=1)
    if not (some := Subset(xp, moves if may_move is None else moves & may_move)):
        return None
    # A column may depend on the others but for its rounding, which centring would magnify.
    unit, level = some.take(unit), some.take(keep(xp, is_far[:, None, :], level))
    left = max(STORED_SHARE, working / epsilon)
    is_real = rank_of(engine, unit - (1 - left) * level) >= rank_of(engine, unit - level)
    is_far = is_far & some.put(xp.zeros_like(moves), is_real)[:, None]
    value = nonzero_or_one(xp, xp.sum(keep(xp, is_constant, mean), axis=1))
    return Centring(is_constant, value, keep(xp, is_far, mean))
