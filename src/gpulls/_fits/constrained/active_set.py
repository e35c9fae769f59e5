"""min ‖A·x − b‖² + Σ l1·|x| within bounds and constraints, by Lawson and Hanson's active set.

Each turn aims at the minimum over the *passive* slots, with the others held where they are. If a
variable reaches a limit on the way, x stops there. That limit is a bound, or 0 if the variable has
a price. A slot then stops being passive, and a basic variable first takes the slot of a passive
one. If nothing is in the way, the steepest of the other slots joins in the next turn.

The passive columns stay independent, at any rank. A column that depends on them can only lower the
prices. It moves with them so that the fit stays, until some variable reaches its limit.

A slot that has joined cannot join again until the objective falls to a new low, and the k-th low
must be under the last by k·ε of it. So rounding can neither make the method cycle nor let it drift
for ever. An exchange lifts that ban too. So does a change of the fit that is more than rounding, as
a large price may hide its gain. Those are *stalls*, and after many, ties go by Bland's rule.
A slot that joined away from 0 may still join once from there, as a price can stop it at 0 too soon
for any gain to show.

The answer is unique unless x can move at no cost. The directions in which it could form a *cone*:
slots whose gradient holds them stay, and whatever is at a limit may only leave it. The method runs
once more there, with b = 0 and a reward for leaving those limits. That problem is unbounded just
if some direction of the cone leaves the fit as it is.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.status import NOT_CONVERGED, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._fits.constrained.passive import Factor, SlotColumns
from gpulls._fits.constrained.variables import Sizes, Variables, largest, picked
from gpulls._pipeline.iterate import RUNNING, End, iterate, narrowed
from gpulls._portable.elementary import Subset, arange, dot, keep, nonzero_or_one, sum_of_sizes

# Stalls for each variable with no new low: before Bland's rule, and before the method gives up.
_PATIENT_STALLS, _MOST_STALLS = 2, 50
_MOST_GROWTH = 2**14
_SLIGHT = 16  # times the noise of the rank decision
_POOR = 2.0**-10  # a column that is nearer than this to the others' span joins only by its gradient


class Hints(NamedTuple):
    is_certain: Array  # (N,): whether only one x can be the answer, or nobody asks
    # (N, n): independent columns to start with. One that only a row of tiny weight holds would
    # never join by its gradient.
    passive: Array


class _Progress(NamedTuple):
    of: Variables
    passive: Array  # (N, n)
    tried: Array
    tried_at_zero: Array  # the ban on a slot that is at 0
    is_new: Array  # it started between its bounds, and joins without regard to its gradient
    is_level: Array  # (N, 1): whether x is the minimum over the passive slots
    bar: Array  # what the objective must be under, to be a new low
    margin: Array
    stalls: Array
    misfit: Array  # ‖r‖, when the ban on the tried slots was last lifted
    growth: Array  # the most terms that any slot has had
    # (N, n): the slots that could rise, or fall, at about no cost
    may_rise: Array
    may_fall: Array

    def forgiven(self, wanted: Array) -> "_Progress":
        return self._replace(tried=self.tried & ~wanted, tried_at_zero=self.tried_at_zero & ~wanted)


class _View(NamedTuple):
    """The problems, as seen from the minimum over the passive slots."""

    columns: Array
    factor: Factor
    sizes: Sizes
    t: Array  # Q·t is the change of the fit from x to there
    r: Array  # the residual there
    level: Array  # (N, 1): the size whose rounding that has


def solve_within(
    engine: Engine, a: Array, b: Array, start: Variables, hints: Hints
) -> tuple[Array, Array, Array]:
    """x, the status, and whether x should be confirmed from a new start, as small pivots have cost
    the dictionary digits.

    a is (B, p, n), with columns of norm 1 or 0, and b is (B·K, p).
    """
    xp, count = engine.place.xp, b.shape[0]
    columns, matrix = SlotColumns(xp, a), arange(xp, count, like=a) // (count // a.shape[0])
    last, _, status = _Method(engine, columns, in_cone=False).run(matrix, b, start, hints.passive)
    is_close = xp.any(~last.passive & (last.may_rise | last.may_fall), axis=1)
    if some := Subset(xp, is_close & ~hints.is_certain & (status == OK)):
        own, b = narrowed((last, b), some.indices, count) if not some.is_all else (last, b)
        cone = _cone(xp, own, b, engine.tolerances.noise)
        found = _Method(engine, columns, in_cone=True).run(
            some.take(matrix), 0 * b, cone, xp.zeros_like(own.passive)
        )
        status = some.put(status, found.status)
    return last.of.in_order(xp), status, last.growth[:, 0] > _MOST_GROWTH


def _level(xp: Namespace, of: Variables, b: Array) -> Array:
    fit = sum_of_sizes(xp, keep(xp, of.mass > 0, of.x))
    return (fit + xp.sqrt(dot(xp, b, b)))[:, None]


def _cone(xp: Namespace, last: _Progress, b: Array, noise: float) -> Variables:
    of, n = last.of, last.of.n
    terms, (low, high) = of.sizes(xp).terms, of.limits(xp)
    # A variable is at its limit if a slight change of the fit would take it there.
    unit = keep(xp, terms > 0, 1 / terms)
    if of.dictionary.shape[1]:
        unit = xp.concat([unit, xp.max(xp.abs(of.dictionary) * unit[:, None, :], axis=2)], axis=1)
    slight, is_inside = _SLIGHT * noise * _level(xp, of, b) * unit, of.is_inside()[:, :n]

    def allowed(has_room: Array, costs_nothing: Array) -> Array:
        of_slots = xp.where(last.passive | is_inside, has_room[:, :n], costs_nothing)
        return xp.concat([of_slots, has_room[:, n:]], axis=1)

    may_rise = allowed(high - of.x > slight, last.may_rise)
    may_fall = allowed(of.x - low > slight, last.may_fall)
    zero = xp.zeros_like(of.x)
    return of._replace(
        x=zero,
        low=xp.where(may_fall, -math.inf, zero),
        high=xp.where(may_rise, math.inf, zero),
        price=keep(xp, may_rise != may_fall, -1 / nonzero_or_one(xp, unit)),
        side=xp.where(may_rise, 1.0, zero - 1),
    )


class _Method:
    def __init__(self, engine: Engine, columns: SlotColumns, in_cone: bool) -> None:
        self.engine, self.xp, self.columns, self.in_cone = engine, engine.place.xp, columns, in_cone
        self.n, self.noise = columns.n, engine.tolerances.noise

    def run(self, matrix: Array, b: Array, of: Variables, passive: Array) -> End:
        """In the cone, the status is `RANK_DEFICIENT` where it has found a ray."""
        xp, is_inside, zero = self.xp, of.is_inside()[:, : self.n], 0 * b[:, :1]
        none, self.epsilon = xp.zeros_like(is_inside), float(xp.finfo(b.dtype).eps)
        self.has_prices = bool(xp.any(of.price != 0))
        is_level = ~xp.any(passive, axis=1, keepdims=True)
        counts = zero + math.inf, zero, zero, zero, zero
        first = _Progress(of, passive, none, none, is_inside, is_level, *counts, none, none)
        return iterate((matrix, b), first, self.turn, None)

    def turn(self, fixed: tuple[Array, Array], now: _Progress, _: int) -> tuple[_Progress, Array]:
        xp, view = self.xp, self.view(*fixed, now)
        terms = xp.max(view.sizes.terms, axis=1, keepdims=True)
        now, slot, sign = self.choose(now._replace(growth=xp.maximum(now.growth, terms)), view)
        is_last = now.is_level & ~xp.any(slot, axis=1, keepdims=True)
        now, change, is_flat = self.aim(now, view, slot, sign)
        is_slight = xp.sqrt(dot(xp, view.t, view.t))[:, None] <= 4 * self.epsilon * view.level
        is_slight = is_slight & ~xp.any(slot & now.passive, axis=1, keepdims=True)
        now, is_endless = self.move(now, slot, change, is_flat, is_slight)
        status = xp.full_like(is_last, RUNNING, dtype=xp.int8)
        status = xp.where(now.stalls > _MOST_STALLS * now.of.x.shape[1], NOT_CONVERGED, status)
        status = xp.where(is_last & now.is_level, OK, status)
        return now, (xp.where(is_endless, RANK_DEFICIENT, status) if self.in_cone else status)[:, 0]

    def slopes(self, of: Variables, sizes: Sizes) -> Array:
        return (of.price * of.side)[:, : self.n] + sizes.tilt

    def view(self, matrix: Array, b: Array, now: _Progress) -> _View:
        xp, sizes = self.xp, now.of.sizes(self.xp)
        columns, fit = self.columns.of_slots(matrix, now.of)
        factor = Factor.of(self.engine, columns, now.passive)
        t, r = factor.split(xp, b - fit)
        r = 0 * r if self.in_cone else r  # where x is far larger than r, and only passive
        if self.has_prices:
            held_back = factor.solve_adjoint(xp, self.slopes(now.of, sizes))
            t, r = t - held_back, r + factor.times(xp, held_back)
        level = xp.sqrt(dot(xp, r, r))[:, None] if self.in_cone else _level(xp, now.of, b)
        return _View(columns, factor, sizes, t, r, level)

    def is_stuck(self, now: _Progress) -> Array:
        return now.stalls > _PATIENT_STALLS * (self.n + 4)

    def by_bland(self, of: Variables) -> Array:
        return self.xp.astype(of.x.shape[1] - of.name, of.x.dtype)

    def choose(self, now: _Progress, view: _View) -> tuple[_Progress, Array, Array]:
        """Marks the slot that is to join, if any, and gives the sign of its move."""
        xp, n, of, (terms, length, tilt) = self.xp, self.n, now.of, view.sizes
        x, price, rss = of.x[:, :n], of.price[:, :n], dot(xp, view.r, view.r)[:, None]
        objective = rss + 2 * picked(xp, of.price != 0, of.price * xp.abs(of.x))
        new_low = now.is_level & (objective < now.bar)
        margin = xp.where(new_low, now.margin + self.epsilon, now.margin)
        bar = xp.where(new_low, objective - xp.abs(objective) * margin, now.bar)
        now = now.forgiven(new_low)._replace(stalls=keep(xp, ~new_low, now.stalls))
        if self.has_prices and not self.in_cone:
            misfit, slight = xp.sqrt(rss), _SLIGHT * self.noise * view.level
            has_moved = now.is_level & ~new_low & (xp.abs(misfit - now.misfit) > slight)
            now = now.forgiven(has_moved)._replace(
                stalls=xp.where(has_moved, now.stalls + 1, now.stalls),
                misfit=xp.where(new_low | has_moved, misfit, now.misfit),
            )

        pull = dot(xp, view.columns, view.r[:, None, :]) - tilt
        rise = xp.where(x < of.high[:, :n], pull - xp.where(x < 0, -price, price), -math.inf)
        fall = xp.where(x > of.low[:, :n], -pull - xp.where(x > 0, -price, price), -math.inf)
        gain, costs = xp.maximum(rise, fall), xp.abs(price) + xp.abs(tilt)
        is_held = now.passive | xp.where((x == 0) & (price != 0), now.tried_at_zero, now.tried)
        is_open = ~is_held & (gain > self.epsilon * (xp.sqrt(rss) * terms + costs))
        is_open = (
            is_open & now.is_level & (self.has_prices | (rss > (self.epsilon * view.level) ** 2))
        )
        merit = xp.where(self.is_stuck(now), self.by_bland(of)[:, :n], gain / length)
        has_room = xp.sum(xp.astype(now.passive, xp.int32), axis=1, keepdims=True) < self.columns.p
        is_new = now.is_new & (has_room | self.in_cone)
        merit = xp.where(
            xp.any(is_new, axis=1, keepdims=True),
            xp.astype(is_new, x.dtype),
            keep(xp, is_open, merit),
        )
        slot, least = largest(xp, merit), -self.noise * (view.level * terms + costs)
        sign = xp.where(
            xp.any(slot & (fall > rise), axis=1, keepdims=True), -1.0, xp.ones_like(rss)
        )
        now = now._replace(bar=bar, margin=margin, may_rise=rise >= least, may_fall=fall >= least)
        is_late = slot & ~is_new  # it joins by its gradient, as there was no room for it before
        return now._replace(is_new=now.is_new & ~is_late), slot, sign

    def aim(
        self, now: _Progress, view: _View, slot: Array, sign: Array
    ) -> tuple[_Progress, Array, Array]:
        """Lets the slot join, if it gains anything. Gives the change of the slots, and whether that
        is *flat*: it changes the fit by less than its rounding, and so has no natural length."""
        xp, n, of, terms = self.xp, self.n, now.of, view.sizes.terms
        x, is_new = of.x[:, :n], xp.any(slot & now.is_new, axis=1, keepdims=True)
        own = xp.where(slot, xp.where(x == 0, sign, xp.sign(x)), of.side[:, :n])
        of = of._replace(side=xp.concat([own, of.side[:, n:]], axis=1))
        inside, v = view.factor.split(xp, xp.sum(keep(xp, slot[:, :, None], view.columns), axis=1))
        # The slot moves by 1, and the others so that the fit changes least, by v.
        z = xp.where(slot, 1.0, -view.factor.solve(xp, inside))
        outside, size = xp.sqrt(dot(xp, v, v))[:, None], dot(xp, xp.abs(z), terms)[:, None]
        is_flat, parts = ~(outside > self.noise * size), self.slopes(of, view.sizes) * z
        gain = keep(xp, ~is_flat, dot(xp, v, view.r)[:, None]) - xp.sum(
            parts, axis=1, keepdims=True
        )
        costs = sum_of_sizes(xp, parts)[:, None]
        rounding = xp.where(
            is_flat, self.noise * costs, self.epsilon * (outside * view.level + costs)
        )
        is_good = self.in_cone | (outside > _POOR * size)
        joins = xp.any(slot, axis=1, keepdims=True) & xp.where(
            is_new, is_good, gain * sign > rounding
        )

        newton, is_flat = view.factor.solve(xp, view.t), is_flat & joins
        flat = keep(xp, slot | (xp.abs(z) * terms > self.noise * size), xp.where(gain < 0, -z, z))
        change = xp.where(is_flat, flat, newton + keep(xp, joins, z * (gain / outside**2)))
        tried, passive = slot & ~now.is_new, now.passive | (slot & joins)
        now = now._replace(
            tried=now.tried | tried, tried_at_zero=now.tried_at_zero | (tried & (x == 0))
        )
        now = now._replace(of=of, passive=passive, is_new=now.is_new & ~slot)
        return now, change, is_flat

    def move(
        self, now: _Progress, slot: Array, change: Array, is_flat: Array, is_slight: Array
    ) -> tuple[_Progress, Array]:
        """Takes as much of the change as the limits allow. Also marks where a flat one has none."""
        xp, n, of = self.xp, self.n, now.of
        change = of.following(xp, change)
        limit = xp.where(change < 0, *of.limits(xp))
        reach = (limit - of.x) / change
        reach = xp.where(change == 0, math.inf, keep(xp, reach > 0, reach))
        nearest = xp.min(reach, axis=1, keepdims=True)
        is_blocked = xp.where(is_flat, nearest < math.inf, nearest <= 1)
        # Of several, a slot goes first, and else the basic variable that moves most.
        merit = xp.where(arange(xp, change.shape[1], like=change) < n, math.inf, xp.abs(change))
        merit = xp.where(self.is_stuck(now), self.by_bland(of), merit)
        first = largest(xp, keep(xp, is_blocked & (reach == nearest), merit))
        # A step that is only rounding is not worth an exchange.
        is_idle = is_slight & xp.any(first[:, n:], axis=1, keepdims=True)
        is_endless, first = is_flat & ~is_blocked, first & ~is_idle
        step = xp.where(is_blocked, nearest, 1.0)
        x = xp.where(reach <= step * (1 + 4 * self.epsilon), limit, of.x + step * change)
        of = of._replace(x=xp.where(is_idle | is_endless, of.x, x))
        leaving, swaps = (
            first[:, :n] | (slot & is_endless),
            xp.any(first[:, n:], axis=1, keepdims=True),
        )
        if change.shape[1] > n and xp.any(swaps):
            of, taken = of.exchanged(xp, first[:, n:], xp.astype(now.passive, change.dtype))
            leaving = leaving | taken
        stalls = xp.where(swaps, now.stalls + 1, now.stalls)
        is_level = xp.where(is_endless, now.is_level, is_idle | ~is_blocked)
        now = now.forgiven(swaps)._replace(passive=now.passive & ~leaving)
        return now._replace(of=of, is_level=is_level, stalls=stalls), is_endless
