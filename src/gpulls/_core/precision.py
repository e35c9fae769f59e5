"""The floating types that work is done in."""

from typing import Any, NamedTuple

from gpulls._core.arrays import NUMPY_TYPES, Array, Namespace, namespace

_DTYPE_NAMES = (("float32", "float64"), ("complex64", "complex128"))


class Precision(NamedTuple):
    """One of the four floating types, in no particular namespace."""

    double: bool
    complex: bool

    def __or__(self, other: "Precision") -> "Precision":
        return _PRECISIONS[self.complex or other.complex][self.double or other.double]

    @property
    def real(self) -> "Precision":
        return _PRECISIONS[False][self.double]

    @property
    def itemsize(self) -> int:
        return 4 << self.double << self.complex

    @property
    def epsilon(self) -> float:
        return 2.0**-52 if self.double else 2.0**-23

    @property
    def name(self) -> str:
        return _DTYPE_NAMES[self.complex][self.double]

    def dtype(self, xp: Namespace) -> Any:
        return getattr(xp, _DTYPE_NAMES[self.complex][self.double])


_PRECISIONS = [[Precision(double, kind) for double in (False, True)] for kind in (False, True)]
SINGLE, DOUBLE = Precision(double=False, complex=False), Precision(double=True, complex=False)


def precision_of(x: Array) -> Precision:
    """Integers and booleans count as float64, and half precision as float32."""
    if isinstance(x, NUMPY_TYPES):
        kind, size = x.dtype.kind, x.dtype.itemsize
        return _PRECISIONS[kind == "c"][kind not in "fc" or size > (8 if kind == "c" else 4)]
    xp = namespace(x)
    if xp.isdtype(x.dtype, ("bool", "integral")):
        return DOUBLE
    return Precision(xp.finfo(x.dtype).bits > 32, xp.isdtype(x.dtype, "complex floating"))
