"""The points `t` at which series are observed: numbers or times, of one coordinate or several."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arguments import Argument, adopt
from gpulls._core.arrays import Array, namespace
from gpulls._core.precision import precision_of

DAY = 86_400e9  # in nanoseconds
_SECOND = 10**9
_NOT_A_TIME = -(2**63)
_INTEGER_SPLIT = 1 << 12  # a multiple of this has at most 52 significant bits


class Scale(NamedTuple):
    """How the values of a coordinate are to be read."""

    kind: str = "numbers"  # or "datetime64" or "timedelta64", whose values count ticks
    tick: int = 1  # in nanoseconds

    @property
    def unit(self) -> float:
        """The caller's unit, in that of `split`: times are given to users in days."""
        return 1.0 if self.kind == "numbers" else DAY

    def split(self, values: Array) -> tuple[Array, Array | None]:
        """In float64, as high + low, so that no digit of an integer or a time is lost."""
        xp = namespace(values)
        if not xp.isdtype(values.dtype, "integral") or xp.iinfo(values.dtype).bits < 64:
            return xp.astype(values, xp.float64, copy=False), None
        low = values % (_INTEGER_SPLIT if self.kind == "numbers" else max(_SECOND // self.tick, 1))
        high, low = (xp.astype(x, xp.float64) * self.tick for x in (values - low, low))
        if self.kind != "numbers":
            high = xp.where(values == _NOT_A_TIME, math.nan, high)
        return high, low

    def numbers(self, values: Array) -> Array:
        """In float64, and in the caller's unit."""
        high, low = self.split(values)
        return high if low is None else (high + low) / self.unit


class Coordinate(NamedTuple):
    values: Array
    mask: Array | None
    scale: Scale

    def filled(self) -> "Coordinate":
        """With NaN, or what stands for it, in the places that are masked."""
        missing = math.nan if self.scale.kind == "numbers" else _NOT_A_TIME
        return Coordinate(Argument(self.values, self.mask).filled(missing), None, self.scale)


def read_points(t: Any, scales: tuple[Scale, ...] = ()) -> tuple[Coordinate, ...]:
    """Given the `scales` of a fit, these are new points for it, and must be of the same kind."""
    several = isinstance(t, tuple) and (len(scales) > 1 or any(map(_has_axes, t)))
    points = tuple(map(_read_coordinate, t if several else (t,)))
    if scales and len(points) != len(scales):
        mend = "one array" if len(scales) == 1 else f"a tuple of {len(scales)} coordinates"
        raise ValueError(f"t must be {mend}, as in the fit, but it has {len(points)}")
    for point, scale in zip(points, scales, strict=False):
        if point.scale.kind != scale.kind:
            raise TypeError(f"t must hold {scale.kind}, as in the fit, not {point.scale.kind}")
    return points


def _has_axes(x: Any) -> bool:
    return isinstance(x, list | tuple | range) or getattr(x, "ndim", 0) > 0


def _read_coordinate(t: Any) -> Coordinate:
    times = _as_times(t)
    if times is None:
        values, mask = adopt("t", t)
        if precision_of(values).complex:
            raise TypeError("t must be real; for points in a plane, give basisfit a tuple")
        return Coordinate(values, mask, Scale())
    kind, (unit, _) = times.dtype.type.__name__, np.datetime_data(times.dtype)
    if unit in ("Y", "M") and kind == "timedelta64":
        raise TypeError("t is in years or months, which have no fixed length; use days or numbers")
    unit = "D" if unit in ("Y", "M", "generic") else "ns" if unit in ("ps", "fs", "as") else unit
    ticks = np.asarray(times).astype(f"{kind}[{unit}]", copy=False).view(np.int64)
    mask = np.ma.getmaskarray(times) if hasattr(times, "mask") else None
    tick = int(np.timedelta64(1, unit) // np.timedelta64(1, "ns"))  # type: ignore[call-overload]
    return Coordinate(ticks, mask, Scale(kind, tick))


def _as_times(t: Any) -> Array | None:
    """As a NumPy array of datetime64 or timedelta64, if it holds times. Time zones become UTC."""
    dtype = getattr(t, "dtype", None)
    if getattr(dtype, "tz", None):  # pandas
        return t.to_numpy(dtype=f"datetime64[{dtype.unit}]")  # type: ignore[union-attr]
    # PyTorch's types have no kind, and nor have those of polars, which may be times.
    if getattr(dtype, "kind", "f" if hasattr(t, "__dlpack__") else "O") not in "MmO":
        return None
    try:
        times = np.asanyarray(t)
    except ValueError:
        return None
    if times.dtype == object and times.size:
        if all(isinstance(x, datetime.date) for x in times.flat):
            return np.reshape([_datetime64(x) for x in times.flat], times.shape)
        if all(isinstance(x, datetime.timedelta) for x in times.flat):
            return times.astype("timedelta64[us]")
    return times if times.dtype.kind in "Mm" else None


def _datetime64(time: Any) -> Any:
    if hasattr(time, "to_datetime64"):  # pandas, which keeps nanoseconds
        return time.to_datetime64()
    if getattr(time, "tzinfo", None):
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(time)
