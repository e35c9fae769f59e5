"""What rounding to single precision leaves out of an answer that was found in double.

Where columns lie far from 0 or nearly depend on each other, the terms of a prediction or a contrast
cancel, and need those digits. The remainder is 0 for an answer that was found in single precision.
"""

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.records.outputs import Field
from gpulls._portable.elementary import keep


def remainder_field(field: Field, precision: Precision) -> Field:
    """It is empty in double precision."""
    core = (*field.core[:-1], field.core[-1] * (not precision.double))
    return Field(core, precision, is_zeroed=True)


def split(xp: Namespace, x: Array, precision: Precision) -> tuple[Array, Array]:
    """`x` in this precision, and its remainder."""
    rounded = xp.astype(x, precision.dtype(xp), copy=False)
    if precision.double:
        return rounded, rounded[..., :0]
    rest = xp.astype(x - xp.astype(rounded, x.dtype), rounded.dtype)
    is_finite = xp.isfinite(rest)
    return rounded, rest if xp is np and is_finite.all() else keep(xp, is_finite, rest)


def joined(x: Array, remainder: Array | None) -> Array:
    """The two in double precision, or just `x` if nothing was left out."""
    if remainder is None:
        return x
    with (home := home_of({"the fit": remainder})).activate():
        if not home.xp.any(remainder != 0):
            return x
        return home.put(x, precision_of(x) | DOUBLE) + remainder
