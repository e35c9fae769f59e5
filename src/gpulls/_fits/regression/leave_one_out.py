"""The exact leave-one-out error of ridge regressions, for many ridges and targets.

With U an orthonormal basis of the centred, weighted A, and c = Uᴴy, a ridge λ leaves the residual
e + U·F·c, where e is that of no ridge. Leaving row i out divides its residual by 1 − hᵢ. The sum of
their squares is a quadratic form in F·c, so no residual is formed for any ridge.

For A = U·S·Vᴴ, F is the diagonal λ / (s² + λ). But that SVD has errors in proportion to the largest
column. Where those would hide a small one, each ridge takes a QR of its own instead.
"""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, constant
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._fits.centring import STORED_SHARE
from gpulls._portable.elementary import (
    adjoint,
    conj,
    count,
    identities,
    keep,
    leading,
    nonzero_or_one,
    real,
    sum_squares,
)
from gpulls._portable.loading import read_weighting, scale
from gpulls._portable.scaling import ZERO_EXPONENT, exponent_of, peak, power_of_two, shift
from gpulls._portable.solvers import minimum_norm
from gpulls._portable.solvers.system import System, make_system

_CLEAR = 2.0**-16  # of the largest column: a singular value above this has eleven digits
_ALIKE = 16  # columns whose sizes differ by no more may be judged in one scale
_MODERATE = 200  # bits of scale, within which no square of a ridge or a column overflows


class _BySvd(NamedTuple):
    """A = u·s·vᴴ·2^exponent."""

    xp: Namespace
    u: Array  # (B, m, p), with zeros past the rank
    rank: Array
    s: Array  # (B, p, 1), with ones past the rank
    v: Array
    exponent: Array  # (B, 1, 1)
    per_ridge: Array  # 4^−exponent

    def left(self, ridge: Array, c: Array, squares: Array) -> tuple[Array, Array]:
        """F·c, and the diagonal of U·F·Uᴴ. `squares` are those of the entries of U."""
        f = 1 / (1 + self.s * self.s / (ridge * self.per_ridge))
        return f * c, squares @ f

    def slopes(self, ridges: Array, choice: Array, c: Array, exponent: Array) -> Array:
        xp = self.xp
        ridge = xp.reshape(xp.take(ridges, xp.reshape(choice, (-1,))), choice.shape)
        x = self.v @ (c / (self.s + ridge * self.per_ridge / self.s))
        return shift(xp, x, exponent - self.exponent)


class _ByGradedRows(NamedTuple):
    """A = u·rows, as in `minimum_norm`, which is accurate at any scale of each column."""

    xp: Namespace
    u: Array
    rank: Array
    system: System
    rows: minimum_norm.Graded

    def _damped(self, ridge: Array) -> minimum_norm.Decomposition:
        ridges = ridge + self.xp.zeros_like(self.system.exponent[:, 0])
        return minimum_norm.damped(
            self.xp, make_system(self.xp, *self.system[:2], ridges), self.rows
        )

    def left(self, ridge: Array, c: Array, _: Array) -> tuple[Array, Array]:
        xp, found = self.xp, self._damped(ridge)
        z = found.left_root(xp, found.project)
        return adjoint(xp, z) @ (z @ c), sum_squares(xp, self.u @ adjoint(xp, z), axis=2)[..., None]

    def slopes(self, ridges: Array, choice: Array, c: Array, exponent: Array) -> Array:
        xp, x = self.xp, 0.0
        for i in range(ridges.shape[0]):
            if xp.any(is_chosen := choice == i):
                x = xp.where(is_chosen, self._damped(ridges[i]).solve(xp, c, exponent[:, 0, :]), x)
        return x


def _factored(
    engine: Engine, a: Array, sizes: Array, exponent: Array, most: Array
) -> _BySvd | _ByGradedRows:
    """For columns a·2^exponent, whose rounding is in proportion to their `sizes`.

    No rank is more than `most`.
    """
    xp, noise = engine.place.xp, engine.tolerances.noise
    top = xp.max(exponent + exponent_of(xp, sizes), axis=1, keepdims=True)
    top = keep(xp, top > ZERO_EXPONENT / 2, top)
    unit = power_of_two(xp, exponent - top)
    found, own = factoring.svd(engine, a * unit[:, None, :]), sizes * unit
    largest = xp.maximum(found.s[:, :1], xp.max(own, axis=1, keepdims=True))
    may_count = leading(xp, most, found.s.shape[1])
    is_clear = may_count & (found.s > max(_CLEAR, 4 * noise) * largest)
    are_alike = xp.all((own > 1 / _ALIKE) | (sizes == 0), axis=1, keepdims=True)
    is_null = ~may_count | (are_alike & (found.s <= noise / _ALIKE * largest))
    if xp.all((is_clear | is_null) & (xp.abs(top) < _MODERATE)):
        u, s = keep(xp, is_clear[:, None, :], found.u), xp.where(is_clear, found.s, 1.0)
        rest = s[:, :, None], adjoint(xp, found.vh), top[:, :, None]
        return _BySvd(xp, u, count(xp, is_clear), *rest, 4.0 ** -rest[2])
    u, s, *_ = factoring.svd(engine, a / nonzero_or_one(xp, sizes)[:, None, :])
    rank = count(xp, may_count & (s > noise * xp.where(s[:, :1] > 1, s[:, :1], 1.0)))
    system = System(a, exponent)
    rows = minimum_norm.graded(xp, system, adjoint(xp, u), rank, engine.tolerances)
    basis, is_real = adjoint(xp, rows.project), rows.pivot != 0
    identity = identities(xp, is_real.shape[1], like=a)
    rows = rows._replace(project=keep(xp, is_real[:, :, None], identity))
    return _ByGradedRows(xp, basis, count(xp, is_real), system, rows)


class Choices(NamedTuple):
    """For (B, K) targets, in double precision."""

    ridge: Array
    coef: Array  # (B, K, p)
    score: Array  # the sum over the rows
    has_score: Array


class Designs:
    """B matrices, centred and factored."""

    def __init__(self, engine: Engine, batch: Batch, intercept: bool, ridges: list[float]) -> None:
        xp, rows = engine.place.xp, batch.first_problems().load(engine.place)
        self._xp, self._intercept, self._ridges = xp, intercept, engine.place.put(np.array(ridges))
        self.weighting = weighting = read_weighting(xp, rows)
        ones = xp.ones_like(real(xp, rows.a[:, :, 0]))
        root = ones if weighting.root is None else weighting.root
        root = root if weighting.present is None else keep(xp, weighting.present, root)
        self._root, weights = root[:, :, None], (root * root)[:, :, None]
        total = xp.sum(weights, axis=1, keepdims=True)
        self._shares = weights / nonzero_or_one(xp, total) * int(intercept)
        self._unit = 0 * total if weighting.exponent is None else weighting.exponent[:, None, None]
        a, exponent, finite = scale(xp, weighting, rows.a)
        self.is_finite = xp.all(finite, axis=1)
        a, mean = self._centred(a)
        a, more = self._centred(a)  # as the first mean has the rounding of the level
        a, self._mean = self._weighted(a), shift(xp, mean + more, exponent[:, None, :])
        level = (total * sum_squares(xp, mean, axis=1)[:, None, :])[:, 0, :]
        squares = xp.maximum(sum_squares(xp, a, axis=1), STORED_SHARE**2 * level)
        sizes, most = xp.sqrt(constant(squares)), weighting.n_obs - int(intercept)
        self._factors = _factored(engine, a, sizes, exponent + self._unit[:, 0, :], most)
        self.is_full, u = self._factors.rank == batch.n, self._factors.u
        self._squares = real(xp, u * conj(xp, u))
        # 1 − h with no ridge. A row that is then fitted exactly has only rounding there, and in e.
        rest = 1 - xp.sum(self._squares, axis=2, keepdims=True) - self._shares
        self._rest = keep(xp, rest > 4 * (batch.n + 8) * DOUBLE.epsilon, rest)

    def _centred(self, x: Array) -> tuple[Array, Array]:
        mean = self._xp.astype(self._shares.mT, x.dtype) @ x
        return x - mean, mean

    def _weighted(self, x: Array) -> Array:
        return x if self.weighting.present is None else x * self._root

    def choose(self, y: Array) -> Choices:
        """The best ridges for targets (B, m, K)."""
        xp, factors, u, present = self._xp, self._factors, self._factors.u, self.weighting.present
        y, mean = self._centred(y if present is None else keep(xp, present[:, :, None], y))
        exponent = exponent_of(xp, peak(xp, y := self._weighted(y), axis=1))[:, None, :]
        c = adjoint(xp, u) @ (y := y * power_of_two(xp, -exponent))
        e = keep(xp, self._rest > 0, y - u @ c)
        e_squares, exponent = real(xp, e * conj(xp, e)), exponent + self._unit
        best, choice = xp.full_like(real(xp, mean), math.inf), xp.zeros_like(mean, dtype=xp.int64)
        for i in range(self._ridges.shape[0]):
            g, more = factors.left(self._ridges[i], c, self._squares)
            gain = keep(xp, self._root > 0, (self._rest + more) ** -2)
            weighted = adjoint(xp, u * gain)
            cross = xp.sum(
                conj(xp, g) * (2 * (weighted @ e) + (weighted @ u) @ g), axis=1, keepdims=True
            )
            score = gain.mT @ e_squares + real(xp, cross)
            choice, best = xp.where(score < best, i, choice), xp.where(score < best, score, best)
        coef = factors.slopes(self._ridges, choice, c, exponent)
        if self._intercept:
            coef = xp.concat([mean - self._mean @ coef, coef], axis=1)
        ridge = xp.reshape(xp.take(self._ridges, xp.reshape(choice, (-1,))), choice.shape[::2])
        score = shift(xp, xp.abs(best), 2 * exponent)
        return Choices(ridge, coef.mT, score[:, 0, :], best[:, 0, :] < math.inf)
