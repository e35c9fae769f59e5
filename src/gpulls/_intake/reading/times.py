"""Times of every library, as whole numbers of ticks since 1970-01-01."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.shapes import Shape
from gpulls._intake.reading.scales import NOT_A_TIME, Contents, Scale, check_alike

_NANOSECOND = 10**9  # lengths here are in attoseconds, and so exact
_SECOND = 10**18
_LENGTHS = {"W": 604_800 * _SECOND, "D": 86_400 * _SECOND, "h": 3_600 * _SECOND, "m": 60 * _SECOND}
_LENGTHS |= {unit: 1000**k for k, unit in enumerate(("as", "fs", "ps", "ns", "us", "ms", "s"))}
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_NAIVE = Scale("datetime64", zone="")


def from_array(name: str, times: Array) -> Contents:
    """Reads datetime64 and timedelta64.

    The result is a view, unless the unit has no fixed length.
    """
    kind, (unit, multiple) = times.dtype.type.__name__, np.datetime_data(times.dtype)
    if unit in ("Y", "M") and kind == "timedelta64":
        raise TypeError(
            f"{name} is in years or months, which have no fixed length; use days or numbers"
        )
    if unit not in _LENGTHS or multiple != 1 or not times.dtype.isnative:
        unit = unit if unit in _LENGTHS else "D"
        times = times.astype(f"{kind}[{unit}]")
    return Contents(times.view(np.int64), None, Scale(kind, _tick(_LENGTHS[unit])))


def nulls(shape: Shape, scale: Scale) -> Contents:
    return Contents(np.full(shape, NOT_A_TIME, np.int64), None, scale)


def _tick(length: int) -> float:
    return length / _NANOSECOND if length < _NANOSECOND else length // _NANOSECOND


def length_of(scale: Scale) -> int:
    return round(scale.tick * _NANOSECOND)


def attoseconds_in(name: str, span: Any) -> int:
    """Of a timedelta."""
    return _count(name, span)[0]


def is_time(x: Any) -> bool:
    kinds = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    return isinstance(x, kinds) or hasattr(x, "calendar") or hasattr(x, "start_time")


def from_objects(name: str, times: Sequence[Any]) -> Contents:
    """Reads objects that pass `is_time`, or None. The tick is the longest that loses nothing."""
    counted = [None if time is None else _count(name, time) for time in times]
    scale = common_scale(name, [*dict.fromkeys(each[1] for each in counted if each)])
    divisor = math.gcd(*(each[0] for each in counted if each))
    length = max(length for length in _LENGTHS.values() if divisor % length == 0)
    try:
        ticks = np.array([each[0] // length if each else NOT_A_TIME for each in counted], np.int64)
    except OverflowError:
        raise _too_fine(name) from None
    return Contents(ticks, None, scale._replace(tick=_tick(length)))


def _count(name: str, time: Any) -> tuple[int, Scale]:
    if hasattr(time, "calendar"):  # cftime
        epoch = time.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        calendar = "" if time.calendar in _USUAL_CALENDARS else time.calendar
        return _count(name, time - epoch)[0], _NAIVE._replace(calendar=calendar)
    time = getattr(time, "start_time", time)  # of a period
    zone, is_naive = getattr(time, "tzinfo", None), isinstance(time, datetime.date)
    if hasattr(time, "asm8"):  # pandas, which keeps nanoseconds
        time = time.asm8
    elif zone is not None:
        return _count(name, time - _EPOCH)[0], _NAIVE._replace(zone=str(zone))
    elif isinstance(time, datetime.timedelta):
        return time // datetime.timedelta(microseconds=1) * _LENGTHS["us"], Scale("timedelta64")
    elif isinstance(time, datetime.date):
        time = np.datetime64(time)
    ticks, _, scale = from_array(name, np.asarray(time))
    return int(ticks) * length_of(scale), scale._replace(
        zone=str(zone) if zone else "" if is_naive else None
    )


def common_scale(name: str, scales: Sequence[Scale]) -> Scale:
    """The scale of the parts of one argument, which must be comparable."""
    first = next((scale for scale in scales if scale.zone == ""), scales[0])
    for scale in scales:
        check_alike(f"a part of {name}", scale, first, "the rest")
    return next((scale for scale in scales if scale.zone), first)


def in_one_tick(name: str, parts: Sequence[Contents]) -> list[Contents]:
    """The same times, all in the finest of their ticks."""
    scale = common_scale(name, [part.scale for part in parts])
    scale = scale._replace(tick=min(part.scale.tick for part in parts))

    def converted(part: Contents) -> Contents:
        ticks, factor = part.values, length_of(part.scale) // length_of(scale)
        known = np.where(ticks == NOT_A_TIME, 0, ticks)
        if max(int(np.abs(known).max(initial=0)), 1) * factor >= -NOT_A_TIME:
            raise _too_fine(name)
        return Contents(np.where(ticks == NOT_A_TIME, ticks, known * factor), part.mask, scale)

    return [converted(part) for part in parts]


def _too_fine(name: str) -> ValueError:
    return ValueError(
        f"{name} has times too far from 1970 for the resolution of its finest; round them all to "
        "one resolution"
    )
