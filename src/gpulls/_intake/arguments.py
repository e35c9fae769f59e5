"""From whatever the caller passed to a numeric array and its mask."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, is_cupy_array
from gpulls._core.precision import precision_of
from gpulls._intake.reading.containers import read, spelling_of
from gpulls._intake.reading.scales import Contents

AS_GIVEN = "{}"
_NATIVE = frozenset(map(np.dtype, "dfDFl"))


class Argument(NamedTuple):
    values: Array
    mask: Array | None  # true where an entry is absent
    spelling: str = AS_GIVEN  # how advice writes it as an array, with {} for its name

    @property
    def ndim(self) -> int:
        return int(self.values.ndim)

    def map(self, change: Callable[[Array], Array]) -> "Argument":
        mask = None if self.mask is None else change(self.mask)
        return Argument(change(self.values), mask, self.spelling)

    def filled(self) -> Array:
        return self.values if self.mask is None else np.where(self.mask, np.nan, self.values)

    def unmasked(self, name: str, otherwise: str = "") -> Array:
        """The values, for an argument in which an absent entry has no meaning."""
        if self.mask is not None and self.mask.any():
            raise ValueError(
                f"{name} has masked entries, which have no meaning here; fill them, as with "
                f"{self.spelling.format(name)}.filled(0){otherwise}"
            )
        return self.values


def read_argument(name: str, x: Any) -> Argument:
    """View `x` as a numeric array. An array of numbers is never copied."""
    if (type(x) is np.ndarray or is_cupy_array(x)) and x.dtype in _NATIVE:
        return tuple.__new__(Argument, (x, None, AS_GIVEN))  # in half the time of its constructor
    if isinstance(x, Argument):
        return x
    if x is None:
        raise TypeError(f"{name} must hold numbers, not None")
    found = read(name, x)
    if found.scale.is_time:
        raise TypeError(f"{name} must hold numbers, not {found.scale.kind}; {_as_days(name, x)}")
    return as_argument(x, found)


def as_argument(x: Any, found: Contents) -> Argument:
    """The argument from a container and what it held."""
    spelling = AS_GIVEN if type(x) is np.ndarray else spelling_of(x, found)
    return Argument(found.numbers(), found.mask, spelling)


def _as_days(name: str, times: Any) -> str:
    if (kind := np.asarray(times).dtype.kind) not in "Mm":
        return "count them in days, or another unit"
    span = f"numpy.asarray({name})"
    span = span if kind == "m" else f"({span} - numpy.datetime64('1970-01-01'))"
    return f"for days, pass {span} / numpy.timedelta64(1, 'D')"


def read_real(name: str, x: Any, mend: str = "pass its real part or its magnitude") -> Argument:
    if precision_of((argument := read_argument(name, x)).values).complex:
        raise TypeError(f"{name} must be real; {mend}")
    return argument
