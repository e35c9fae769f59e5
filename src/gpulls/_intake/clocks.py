"""The `times` of the rows, by which windows are measured."""

from typing import Any

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._intake.grouping.groups import Groups
from gpulls._intake.reading.containers import read
from gpulls._intake.reading.scales import NOT_A_TIME, Contents

_LEAST_UNSIGNED = np.uint64(1 << 63)


def read_clock(name: str, x: Any) -> Contents:
    """On the host, as int64 with NOT_A_TIME for a null, or as float64 with NaN."""
    values, _, scale = read(name, x).filled()
    if (values := to_numpy(values)).dtype.kind == "c":
        raise TypeError(f"{name} must be real; pass its real part")
    if values.dtype.kind not in "biu":
        return Contents(np.require(values, np.float64, "A"), None, scale)
    ticks = values
    if values.dtype.kind == "u" and values.itemsize == 8:  # of which only differences matter
        ticks = (values - min(values.min(initial=_LEAST_UNSIGNED), _LEAST_UNSIGNED)).view(np.int64)
    ticks = np.require(ticks, np.int64, "A")
    if scale.null is not None:
        ticks = np.where(values == scale.null, NOT_A_TIME, ticks)
    return Contents(ticks, None, scale._replace(null=None))


def rising(name: str, clock: Array, groups: Groups) -> Array:
    """The times, which have the rows last, in the order of the groups. Raises if one falls."""
    if groups.order is not None:
        clock = np.take(clock, groups.order, axis=-1)
    if not clock.size:
        return clock

    def row(flags: Array) -> int:
        places = np.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(axis=0))
        return int(groups.rows_at(places).min())

    is_whole = clock.dtype.kind == "i"
    if (clock.min() == NOT_A_TIME) if is_whole else not np.isfinite(clock).all():
        bad = row(clock == NOT_A_TIME if is_whole else ~np.isfinite(clock))
        raise ValueError(
            f"{name} is null or infinite in row {bad}; drop that row, or give it a time"
        )
    falls = np.empty(clock.shape, bool)
    np.less(clock[..., 1:], clock[..., :-1], out=falls[..., 1:])
    falls[..., groups.starts] = False
    if falls.any():
        within = " of its group" * bool(groups.keys)
        raise ValueError(
            f"{name} falls in row {row(falls)}, which is earlier than the row before{within}; sort "
            "the rows by time"
        )
    return clock
