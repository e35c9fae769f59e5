"""The arguments that say what the windows are."""

import datetime
import math
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.checks import check_count
from gpulls._intake.reading.scales import Contents
from gpulls._intake.reading.times import attoseconds_in, length_of

Span: TypeAlias = float | np.timedelta64 | datetime.timedelta


def _is_span_of_time(x: Any) -> bool:
    return isinstance(x, np.timedelta64 | datetime.timedelta)


def _span(name: str, x: Any, has_times: bool, if_none: str) -> float | None:
    """A number, or the attoseconds in a span of time."""
    if x is None:
        return None
    if _is_span_of_time(x):
        if not has_times:
            raise TypeError(
                f"{name} is a span of time, but the rows have no times; pass times=, or count "
                f"{name} in rows"
            )
        amount: float = attoseconds_in(name, x)
    elif name == "window" and not has_times:
        return check_count(name, x, 1, f"; for {if_none}, pass None")
    elif isinstance(x, bool) or not isinstance(x, Real):
        kinds = (
            "a timedelta, such as pandas.Timedelta('30D'), a number"
            if has_times
            else "one real number of rows"
        )
        raise TypeError(f"{name} must be {kinds}, or None, not {x!r}")
    else:
        amount = int(x) if isinstance(x, Integral) else float(x)
    if not amount > 0:
        raise ValueError(f"{name} must be more than 0, not {x}; for {if_none}, pass None")
    return None if amount == math.inf else amount


class Rolling(NamedTuple):
    window: Any  # a number, or None
    min_obs: int | None
    halflife: Any
    has_times: bool = False
    timed: tuple[str, ...] = ()  # which of the two spans are in attoseconds

    @classmethod
    def checked(cls, window: Any, min_obs: Any, halflife: Any, has_times: bool) -> "Rolling":
        spans = {"window": window, "halflife": halflife}
        timed = tuple(name for name, x in spans.items() if _is_span_of_time(x))
        window = _span("window", window, has_times, "an expanding window")
        if min_obs is not None:
            min_obs = check_count("min_obs", min_obs, 1)
            if window is not None and not has_times and min_obs > window:
                raise ValueError(
                    f"min_obs={min_obs} is more than window={window} can hold; lower it"
                )
        halflife = _span("halflife", halflife, has_times, "no decay")
        return cls(window, min_obs, halflife, has_times, timed)

    def fewest(self, n: int) -> int:
        """The rows that a window needs, for n coefficients."""
        return int(self.min_obs or (not self.has_times and self.window) or n)

    def spans(self, clock: Contents | None) -> tuple[float | None, float | None]:
        """The window and the halflife, in rows or in what the clock counts."""
        if clock is None:
            return self.window, self.halflife
        found = []
        for name, x in ("window", self.window), ("halflife", self.halflife):
            if x is not None and clock.scale.is_time != (name in self.timed):
                held, mend = "numbers", "a number in their unit"
                if clock.scale.is_time:
                    held, mend = "times", f"a timedelta, as numpy.timedelta64({math.ceil(x)}, 'D')"
                raise TypeError(f"times holds {held}, but {name} does not; give {name} as {mend}")
            found.append(Fraction(x, length_of(clock.scale)) if name in self.timed else x)
        window, halflife = found
        if window is not None:  # a whole number is under a span just if it is under its ceiling
            window = math.ceil(window) if clock.values.dtype.kind == "i" else float(window)
        return window, None if halflife is None else float(halflife)
