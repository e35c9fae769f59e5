"""Notices a fit that runs away along a valley, as a decay does that turns into a straight line.

Its derivatives grow ever more parallel, while some parameter grows and its derivative shrinks, or
the reverse; or it grows in a term that others cancel, as the heights of two decays that merge do.
A fit that drifts among redundant parameters does none of that.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._dispatch.factoring import substitute
from gpulls._fits.nonlinear.linearised import Linearised
from gpulls._fits.nonlinear.series import Running, Workbench, chosen

_FIRM, _LEAST_FIRM = 1e-2, 1e-5  # pivots: of a point that is well determined, and the worst that is
_RUN, _EARLY_RUN = 2.0, 1.4  # by which a parameter must have changed: at the end, and to end early
_CANCELLING = 10.0  # times the model, for a term that others must cancel
_ROUND, _FIRST_ROUND = 4, 8  # steps
_NEGLIGIBLE = 1e-2  # of σ², for the gain of a round
_WEAK = 300.0  # of σ, for the norm of a model. A stronger signal is worth following to the end
_LATE, _LEAST_LATE = 0.9, 100  # of the steps allowed, and in steps: then any gain is negligible
_NARROWED = 0.3  # of the anchor's pivot


class Anchor(NamedTuple):
    """The last point at which a fit was well determined, or else the best so far."""

    x: Array
    norms: Array
    pivot: Array

    def moved(self, xp: Namespace, here: Linearised, pivot: Array) -> "Anchor":
        pivot = xp.where(pivot < _FIRM, pivot, _FIRM)
        return chosen(xp, pivot >= self.pivot, Anchor(here.x, here.norms, pivot), self)

    def has_run(
        self, xp: Namespace, fits: Running, here: Linearised, factor: float = _RUN
    ) -> Array:
        """(N, n). A parameter that has a bound ahead of it is not running away."""
        growth, fading = xp.abs(here.x / self.x), self.norms / here.norms
        is_open = xp.where(here.x > 0, fits.upper == math.inf, fits.lower == -math.inf)
        cancels = xp.abs(here.x) * here.norms > _CANCELLING * here.magnitude[:, None]
        grows = (growth > factor) & ((fading > factor) | cancels) & is_open
        shrinks = (growth < 1 / factor) & (fading < 1 / factor)
        return grows | (shrinks & (fits.lower < 0) & (fits.upper > 0))


class Trail(NamedTuple):
    anchor: Anchor
    loss: Array  # at the start of this round of steps

    @classmethod
    def first(cls, xp: Namespace, here: Linearised, pivot: Array) -> "Trail":
        none = Anchor(here.x * math.nan, here.norms, xp.full_like(pivot, _LEAST_FIRM))
        return cls(none.moved(xp, here, pivot), here.loss)

    def followed(
        self, job: Workbench, fits: Running, here: Linearised, pivot: Array, steps: Array, turn: int
    ) -> tuple["Trail", Array | None]:
        """At the end of a round, also gives whether a fit has run, gains little, and sees no end.

        Toward a minimum, however far along a valley, the undamped step shrinks. Where there is
        none, that step would take the parameter onward by more than its own size.
        """
        xp, anchor = job.xp, self.anchor.moved(job.xp, here, pivot)
        if turn % _ROUND or turn < _FIRST_ROUND:
            return Trail(anchor, self.loss), None
        step = substitute(job.engine, here.r, here.c[:, :, None])[:, :, 0]
        is_endless = step * xp.sign(here.x - anchor.x) > xp.abs(here.x) * here.norms
        has_run = xp.any(anchor.has_run(xp, fits, here, _EARLY_RUN) & is_endless, axis=1)
        is_idle = xp.abs(self.loss - here.loss) < _NEGLIGIBLE * here.scale**2
        is_idle = is_idle & (here.magnitude < _WEAK * here.scale)
        is_idle = is_idle | (steps > max(int(_LATE * job.maxiter), _LEAST_LATE))
        return Trail(anchor, here.loss), is_idle & has_run & (pivot < _NARROWED * anchor.pivot)
