"""The points `t` at which series are observed: numbers or times, of one coordinate or several."""

import itertools
from typing import Any

from gpulls._core.arrays import is_dask_array
from gpulls._core.precision import precision_of
from gpulls._intake.reading.containers import read
from gpulls._intake.reading.scales import Contents, Scale, check_alike


def read_points(t: Any, scales: tuple[Scale, ...] = ()) -> tuple[Contents, ...]:
    """Given the `scales` of a fit, these are new points for it, and must be comparable."""
    if t is None:
        raise TypeError("t must hold numbers or times, not None")
    given = coordinates_of(t, len(scales))
    if scales and len(given) != len(scales):
        mend = "one array" if len(scales) == 1 else f"a tuple of {len(scales)} coordinates"
        raise ValueError(f"t must be {mend}, as in the fit, but it has {len(given)}")
    units = [scale.unit for scale in scales] or itertools.repeat("")
    pairs = zip(given, units, strict=False)
    points = tuple(x if is_dask_array(x) else read("t", x, unit) for x, unit in pairs)
    if any(map(is_dask_array, points)):  # each block is read when it has come
        return points
    if any(precision_of(point.values).complex for point in points):
        raise TypeError("t must be real; for points in a plane, give basisfit a tuple")
    for point, scale in zip(points, scales, strict=False):
        check_alike("t", point.scale, scale, "the fit")
    return points


def coordinates_of(t: Any, expected: int = 0) -> tuple[Any, ...]:
    """A tuple of scalars is the points of one coordinate, unless several are expected."""
    if not isinstance(t, tuple) or hasattr(t, "ndim"):  # as what has been read has
        return (t,)
    return t if expected > 1 or any(isinstance(x, Contents) or _has_axes(x) for x in t) else (t,)


def _has_axes(x: Any) -> bool:
    if hasattr(x, "ndim"):
        return bool(x.ndim > 0)
    return hasattr(x, "__len__") and not isinstance(x, str)
