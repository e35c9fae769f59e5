"""What the numbers in an array stand for: plain numbers, quantities in a unit, or times."""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, namespace

DAY = 86_400e9  # in nanoseconds
NOT_A_TIME = -(2**63)
LARGEST_EXACT = 2**53  # of the integers in float64
_SECOND = 10**9
_INTEGER_SPLIT = 1 << 12  # a 64-bit multiple of this has at most 52 significant bits
_UTC = ("UTC", "Etc/UTC", "+00:00", "Z", "tzutc()")


class Scale(NamedTuple):
    """How values are to be read. Fits store it."""

    kind: str = "numbers"  # or "datetime64" or "timedelta64", whose values count ticks
    tick: float = 1  # in nanoseconds
    zone: str | None = None  # "" for naive times; None for NumPy's, which count as UTC
    calendar: str = ""  # unless it is the usual one
    unit: str = ""  # of numbers
    null: int | None = None  # the integer that stands for NaN

    @property
    def is_time(self) -> bool:
        return self.kind != "numbers"

    @property
    def one(self) -> float:
        """What `split` gives for the caller's 1: times are given to users in days."""
        return DAY if self.is_time else 1.0

    def split(self, values: Array) -> tuple[Array, Array | None]:
        """The values in float64, as high + low, so that integers and times lose no digit."""
        xp = namespace(values)
        if not xp.isdtype(values.dtype, "integral") or xp.iinfo(values.dtype).bits < 64:
            return xp.astype(values, xp.float64, copy=False), None
        if self.tick < 1:
            # The low part is rounded here, so it must be no larger than the whole.
            modulus = round(2 / self.tick)
            step, count = 2.0, xp.sign(values) * (xp.abs(values) // modulus)
        else:
            modulus = _INTEGER_SPLIT * (max(int(_SECOND // self.tick), 1) if self.is_time else 1)
            step, count = float(modulus * self.tick), values // modulus
        high = xp.astype(count, xp.float64) * step
        if (null := NOT_A_TIME if self.is_time else self.null) is not None:
            high = xp.where(values == null, math.nan, high)
        return high, xp.astype(values - count * modulus, xp.float64) * self.tick

    def numbers(self, values: Array) -> Array:
        """The values in float64, and in the caller's unit."""
        high, low = self.split(values)
        return high if low is None else (high + low) / self.one


NUMBERS = Scale()


class Contents(NamedTuple):
    """What a container held."""

    values: Array
    mask: Array | None = None  # true where an entry is absent
    scale: Scale = NUMBERS

    @property
    def ndim(self) -> int:
        return int(self.values.ndim)

    def with_nulls(self, where: Array) -> "Contents":
        """These contents with NaN in these places, or what stands for it where NaN would round the
        rest."""
        values, scale = self.values, self.scale
        if not where.any():
            return self
        if scale.is_time:
            return self._replace(values=np.where(where, NOT_A_TIME, values))
        if scale.null is None and not has_large_integers(values[~where]):
            return self._replace(values=np.where(where, math.nan, values))
        limits = np.iinfo(values.dtype)
        null = int(limits.min or limits.max)
        return Contents(np.where(where, null, values), self.mask, scale._replace(null=null))

    def filled(self) -> "Contents":
        """These contents with no mask, but nulls in its places."""
        return self if self.mask is None else self.with_nulls(self.mask)._replace(mask=None)

    def numbers(self) -> Array:
        """Times as days, and nulls as NaN. Other values stay as they are."""
        is_coded = self.scale.is_time or self.scale.null is not None
        return np.asarray(self.scale.numbers(self.values)) if is_coded else self.values


def has_large_integers(values: Array) -> bool:
    """Whether float64 may round some, in a NumPy array."""
    if values.dtype.kind not in "iu" or values.itemsize < 8 or not values.size:
        return False
    return max(int(values.max()), -int(values.min())) > LARGEST_EXACT


def check_alike(name: str, new: Scale, old: Scale, source: str) -> None:
    """Raise unless these values can be compared with those of `source`, such as "the fit"."""
    if new.kind != old.kind:
        raise TypeError(f"{name} must hold {old.kind}, as in {source}, not {new.kind}")
    zones = {new.zone, old.zone}
    if "" in zones and zones - {"", None, *_UTC}:
        mend = f"give it its zone, as with tz_localize({old.zone!r})"
        raise ValueError(
            f"{name} has {_describe_zone(new)}, but {source} has {_describe_zone(old)}; "
            + (mend if old.zone else "take its zone off, as with tz_localize(None)")
        )
    if new.calendar != old.calendar:
        ours, theirs = (scale.calendar or "standard" for scale in (new, old))
        raise ValueError(
            f"{name} is in the {ours} calendar, but {source} in the {theirs} calendar; give dates "
            f"of the {theirs} calendar"
        )
    if new.unit and old.unit and new.unit != old.unit:
        raise other_unit(name, new.unit, old.unit, source)


def other_unit(name: str, new: str, old: str, source: str) -> ValueError:
    return ValueError(
        f"{name} is in {new!r}, but {source} is in {old!r}; convert it, or pass bare numbers in "
        f"{old!r}"
    )


def _describe_zone(scale: Scale) -> str:
    return f"times in {scale.zone}" if scale.zone else "naive times, of no zone"
