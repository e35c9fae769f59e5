"""Takes fixed effects out of the columns of a table, with no dummy built.

The key with the most levels goes by subtracting its means. The effects of any others are found by
conjugate gradients on what that leaves, with the weight of each level as the preconditioner.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, to_numpy
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE
from gpulls._core.threads import checkpoint
from gpulls._fits.regression.table import norms, products, weighted
from gpulls._portable.elementary import is_complex, keep, nonzero_or_one, real

_MOST_STEPS = 20_000
_CANCELLED = 2.0**-6  # a column that keeps less than this of its norm loses its means twice
_FEWEST_PROBES, _LEAST_PROBED = 4, 1e-7


class _Effects:
    """One key of D tables of c columns."""

    def __init__(
        self, place: Place, codes: Array, weights: Array | None, shape: tuple[int, ...]
    ) -> None:
        self.xp, (tables, columns, m) = place.xp, shape
        self.codes, self.count = np.broadcast_to(codes, (tables, m)), int(codes.max()) + 1
        own = place.put(codes)[:, None, :]
        starts = self.xp.arange(tables)[:, None, None] * self.count
        flat = None if weights is None else weights.reshape(-1)
        totals = self.xp.bincount((own + starts).reshape(-1), flat, tables * self.count)
        self.totals = self.xp.astype(totals, np.float64).reshape(tables, 1, self.count)
        self.reciprocal = keep(self.xp, self.totals != 0, 1 / self.totals)
        self._places = own + (starts * columns + self.xp.arange(columns)[:, None] * self.count)
        self._shape = tables, columns, self.count

    def sums(self, x: Array) -> Array:
        if is_complex(self.xp, x):
            return self.sums(self.xp.real(x)) + 1j * self.sums(self.xp.imag(x))
        found = self.xp.bincount(self._places.reshape(-1), x.reshape(-1), math.prod(self._shape))
        return found.reshape(self._shape)

    def by_row(self, x: Array) -> Array:
        return self.xp.take(x.reshape(-1), self._places)

    def without_means(self, x: Array, weights: Array | None) -> Array:
        return x - self.by_row(self.sums(weighted(x, weights)) * self.reciprocal)

    @property
    def present(self) -> Array:
        return self.xp.sum(self.totals[:, 0, :] != 0, axis=1)


class Absorbed(NamedTuple):
    columns: Array
    terms: Array  # (D, c): ε times this bounds the error of each
    rank: Array  # (D,): that of the dummies
    has_converged: Array  # (D,)
    leverage: Array | None  # (D, m), if it is wanted


def _dense(codes: Array) -> Array:
    """From 0 in each table, and below its number of rows. A null key's row is absent anyway."""
    codes = np.maximum(codes, 0)
    if (bound := int(codes.max()) + 1) <= codes.shape[1]:
        return codes
    apart = codes + bound * np.arange(len(codes))[:, None]
    ranks = np.unique(apart, return_inverse=True)[1].reshape(codes.shape)
    return ranks - ranks.min(axis=1, keepdims=True)


def absorb(
    place: Place,
    x: Array,
    sizes: Array,
    weights: Array | None,
    ways: Sequence[Array],
    leverages: bool,
) -> Absorbed:
    """For NumPy or CuPy columns of these norms, and keys (D or 1, m) on the host."""
    xp, ways = place.xp, sorted(map(_dense, ways), key=lambda codes: -codes.max())
    first, *others = (_Effects(place, codes, weights, x.shape) for codes in ways)
    x = first.without_means(x, weights)
    if others or xp.any(norms(xp, x, weights) < _CANCELLED * sizes):
        x = first.without_means(x, weights)
    if not others:
        shares = None
        if leverages:
            codes = place.put(first.codes.copy())
            shares = xp.take_along_axis(first.reciprocal[:, 0, :], codes, axis=1)
            shares = shares if weights is None else shares * weights
        return Absorbed(x, sizes, first.present, xp.ones(len(x), dtype=bool), shares)
    size = nonzero_or_one(xp, norms(xp, x, weights))
    x, _, terms, has_converged = _descend(xp, x / size[:, :, None], weights, first, others)
    is_present = None if weights is None else to_numpy(weights) != 0
    rank = sum(key.present for key in (first, *others))
    rank = rank - place.put(_components(first, others[0], is_present))
    if others[1:]:
        rank = rank - _more_dependent(place, ways, weights, x.shape, others[1:])
    return Absorbed(x * size[:, :, None], sizes + terms * size, rank, has_converged, None)


def _descend(
    xp: Namespace, x: Array, weights: Array | None, first: _Effects, others: Sequence[_Effects]
) -> tuple[Array, list[Array], Array, Array]:
    """For columns of norm 1 at most, and free of the first key: what the others leave of them,
    their effects, the size of the terms, and whether each table converged."""
    tolerance = DOUBLE.epsilon * (64 + 2 * math.sqrt(x.shape[2]))  # of sums taken in turn
    terms = xp.ones(x.shape[:2])
    steps, before = xp.zeros_like(terms), xp.ones_like(terms)
    effects = directions = [0.0 * key.totals for key in others]
    for _ in range(_MOST_STEPS):
        checkpoint()
        means = [key.sums(weighted(x, weights)) * key.reciprocal for key in others]
        slope = sum(
            xp.sum(xp.abs(own) ** 2 * key.totals, axis=2)
            for own, key in zip(means, others, strict=True)
        )
        if not xp.any(goes_on := slope > (tolerance * terms) ** 2):
            break
        gain, before = keep(xp, goes_on, slope / before)[:, :, None], slope
        directions = [own + gain * old for own, old in zip(means, directions, strict=True)]
        move = sum(key.by_row(own) for own, key in zip(directions, others, strict=True))
        reach = xp.sqrt(real(xp, products(xp, move, move, weights)))
        move = first.without_means(move, weights)
        step = keep(xp, goes_on, slope / real(xp, products(xp, move, move, weights)))
        x, terms, steps = x - step[:, :, None] * move, terms + step * reach, steps + step
        effects = [
            old + step[:, :, None] * own for own, old in zip(directions, effects, strict=True)
        ]
    # The sum of the steps is about the largest eigenvalue of the inverse.
    terms = terms * xp.sqrt(1 + steps) * (tolerance / DOUBLE.epsilon / 4)
    return x, effects, terms, ~xp.any(goes_on, axis=1)


def _components(first: _Effects, second: _Effects, is_present: Array | None) -> Array:
    """(D,): into how many parts the rows connect the levels of two keys. Each costs a rank."""
    tables, size = len(first.codes), first.count + second.count
    starts = np.arange(tables)[:, None] * size
    ends = first.codes + starts, second.codes + (starts + first.count)
    left, right = (x.ravel() if is_present is None else x[is_present] for x in ends)
    parents, is_used = np.arange(tables * size), np.zeros(tables * size, bool)
    is_used[left] = True  # the least level of a part is one of the first key
    while left.size:
        np.minimum.at(parents, np.maximum(left, right), np.minimum(left, right))
        while not np.array_equal(grandparents := parents[parents], parents):
            parents = grandparents
        left, right = parents[left], parents[right]
        left, right = left[is_apart := left != right], right[is_apart]
    return (is_used & (parents == np.arange(parents.size))).reshape(tables, size).sum(axis=1)


def _more_dependent(
    place: Place,
    ways: Sequence[Array],
    weights: Array | None,
    shape: tuple[int, ...],
    later: Sequence[_Effects],
) -> Array:
    """(D,): how many dummies of the third and later keys depend on the others.

    Random effects differ from those that are recovered from them by a random null vector. So the
    count is the rank of those differences, once there are more of them than that.
    """
    xp, rng, probes = place.xp, np.random.default_rng(0), _FEWEST_PROBES
    weights = None if weights is None else xp.astype(weights != 0, np.float64)
    while True:
        first, *others = (_Effects(place, x, weights, (shape[0], probes, shape[2])) for x in ways)
        given = [
            place.put(rng.standard_normal((probes, key.count)))
            * xp.sqrt(key.reciprocal / key.count)
            for key in others[1:]
        ]
        x = sum(key.by_row(own) for own, key in zip(given, others[1:], strict=True))
        x = first.without_means(first.without_means(x, weights), weights)
        pairs = zip(given, _descend(xp, x, weights, first, others)[1][1:], others[1:], strict=True)
        lost = xp.concat([(own - found) * xp.sqrt(key.totals) for own, found, key in pairs], axis=2)
        count = np.sum(np.linalg.svdvals(to_numpy(lost)) > _LEAST_PROBED, axis=1)
        if count.max() < probes or probes >= sum(key.count for key in later):
            return place.put(count)
        probes *= 2
