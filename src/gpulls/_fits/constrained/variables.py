"""The entries of x, and the value c·x − d of each constraint, which is a variable too.

As in the simplex method, n of them are in *slots*, and move as the method likes. The others are
*basic*, and follow. An equality is a variable whose bounds are both 0.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._portable.elementary import arange, dot, keep, nonzero_or_one, zeros
from gpulls._portable.scaling import peak


def unless_cancelled(xp: Namespace, difference: Array, size: Array) -> Array:
    """0 for a difference that is only the rounding of terms of this size."""
    return keep(xp, xp.abs(difference) > 4096 * xp.finfo(size.dtype).eps * size, difference)


def largest(xp: Namespace, merits: Array) -> Array:
    """(N, n): true for the first of the largest, if that is over 0."""
    places = arange(xp, merits.shape[1], like=merits)
    return (places == xp.argmax(merits, axis=1)[:, None]) & (merits > 0)


def picked(xp: Namespace, chosen: Array, x: Array) -> Array:
    """(N, 1): the entry that is chosen, or 0."""
    return xp.sum(keep(xp, chosen, x), axis=1, keepdims=True, dtype=x.dtype)


class Sizes(NamedTuple):
    """(N, n): of each slot, with the variables that follow it."""

    terms: Array  # the sum of the masses that make up its column
    length: Array  # how far it moves x
    tilt: Array  # what the prices of the others add to its slope


class Variables(NamedTuple):
    """Each is (N, n + q), with the slots first, but for the dictionary."""

    x: Array
    low: Array
    high: Array
    price: Array  # the objective gains 2·price·|x|
    side: Array  # ±1: a variable that is free keeps to its side of 0, if it has a price
    mass: Array  # the norm of its column, which is 1 or 0
    name: Array  # j for x[j], and n + i for the constraint i
    dictionary: Array  # (N, q, n): the change of each basic one, for a change of 1 in each slot

    @classmethod
    def of(
        cls, xp: Namespace, x: Array, low: Array, high: Array, price: Array, mass: Array
    ) -> "Variables":
        side = xp.where((x < 0) | (high <= 0), -1.0, xp.ones_like(x))
        name = xp.broadcast_to(arange(xp, x.shape[1], like=x), x.shape)
        return cls(x, low, high, price, side, mass, name, zeros(xp, (x.shape[0], 0, x.shape[1]), x))

    @property
    def n(self) -> int:
        return int(self.dictionary.shape[2])

    def within(self, xp: Namespace, c: Array, d: Array, equalities: int) -> "Variables":
        """With c·x ≤ d, or = d for the first rows. Each of those gets a slot, which it keeps."""
        terms, n, q = c * self.x[:, None, :], self.n, c.shape[1]
        value, size = xp.sum(terms, axis=2) - d, xp.sum(xp.abs(terms), axis=2)
        top, rows = nonzero_or_one(xp, peak(xp, c, axis=2)), arange(xp, q, like=c)
        has_room = (rows >= equalities) & (value < -8 * xp.finfo(c.dtype).eps * size)
        zero, name = xp.zeros_like(value), xp.broadcast_to(n + rows, value.shape)
        low = xp.where(rows < equalities, zero, -math.inf)
        more = keep(xp, has_room, value / top), low, zero, zero, zero + 1, zero, name
        joined = (xp.concat(pair, axis=1) for pair in zip(self[:-1], more, strict=True))
        found = Variables._make([*joined, c / top[:, :, None]])
        for i in range(equalities):  # an entry that is between its bounds is liked best
            liking = xp.where(found.is_inside(), 16.0, xp.astype(found.low < found.high, c.dtype))
            found = found.exchanged(xp, xp.broadcast_to(rows == i, value.shape), liking[:, :n])[0]
        return found

    def is_inside(self) -> Array:
        return (self.x > self.low) & (self.x < self.high) & ((self.price == 0) | (self.x != 0))

    def limits(self, xp: Namespace) -> tuple[Array, Array]:
        """How far a variable that is free may go: to its bounds, or to 0 if it has a price."""
        side = keep(xp, self.price != 0, self.side)
        return (
            keep(xp, (side <= 0) | (self.low > 0), self.low),
            keep(xp, (side >= 0) | (self.high < 0), self.high),
        )

    def sizes(self, xp: Namespace) -> Sizes:
        n, is_x = self.n, xp.astype(self.name < self.n, self.x.dtype)
        if not self.dictionary.shape[1]:
            return Sizes(self.mass, is_x, xp.zeros_like(is_x))
        entries, slopes = xp.abs(self.dictionary), (self.price * self.side)[:, n:, None]
        terms, length = (
            x[:, :n] + dot(xp, entries, x[:, n:, None], axis=-2) for x in (self.mass, is_x)
        )
        tilt = dot(xp, self.dictionary, slopes, axis=-2)
        tilt = unless_cancelled(xp, tilt, dot(xp, entries, xp.abs(slopes), axis=-2))
        return Sizes(terms, nonzero_or_one(xp, length), tilt)

    def following(self, xp: Namespace, change: Array) -> Array:
        """The change of all, from that of the slots."""
        terms = self.dictionary * change[:, None, :]
        basic = unless_cancelled(xp, xp.sum(terms, axis=2), xp.sum(xp.abs(terms), axis=2))
        return xp.concat([change, basic], axis=1)

    def exchanged(self, xp: Namespace, basic: Array, liking: Array) -> tuple["Variables", Array]:
        """The basic variable that is marked, (N, q), takes a slot, which is marked in return.

        Of the slots that are liked, that is the one which makes the columns grow least.
        """
        n, table = self.n, self.dictionary
        row = xp.sum(keep(xp, basic[:, :, None], table), axis=1)
        least = xp.finfo(row.dtype).smallest_normal ** 0.5
        slot = largest(xp, liking * xp.abs(row) / (self.sizes(xp).terms + least))
        basic = basic & xp.any(slot, axis=1, keepdims=True)
        pivot = nonzero_or_one(xp, picked(xp, slot, row))[:, :, None]
        share = xp.sum(keep(xp, slot[:, None, :], table), axis=2, keepdims=True)
        share, old = xp.where(basic[:, :, None], 1.0, share), keep(xp, ~basic[:, :, None], table)
        table = unless_cancelled(xp, old - share * (row[:, None, :] / pivot), xp.abs(old))

        def swapped(x: Array) -> Array:
            top, rest = x[:, :n], x[:, n:]
            of_slot, of_basic = picked(xp, slot, top), picked(xp, basic, rest)
            return xp.concat(
                [xp.where(slot, of_basic, top), xp.where(basic, of_slot, rest)], axis=1
            )

        table = xp.where(slot[:, None, :], share / pivot, table)
        return Variables._make([*map(swapped, self[:-1]), table]), slot

    def in_order(self, xp: Namespace) -> Array:
        """(N, n): x itself."""
        return xp.take_along_axis(self.x, xp.argsort(self.name, axis=1)[:, : self.n], axis=1)
