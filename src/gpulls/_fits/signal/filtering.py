"""Applies fitted coefficients to records."""

from collections.abc import Callable

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.devices import home_of
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Field
from gpulls._dispatch.runner import run_arrays

_ENTRY_BYTES = 256  # so that on the host, the temporaries stay in the cache


def filtered(
    function: Callable[[Namespace, Array, Array], Array],
    coef: Array,
    records: Array,
    axis: int,
    length: int,
    device: str | None,
) -> Array:
    """`function(xp, coef, records)` has time last, and gives `length` samples."""
    home = home_of({"the fit": coef, "u": records})
    precision = precision_of(coef) | precision_of(records)
    coef, records = (namespace(x).moveaxis(x, axis, x.ndim - 1) for x in (coef, records))

    def in_precision(xp: Namespace, *arrays: Array) -> Array:
        return function(xp, *(xp.astype(x, precision.dtype(xp), copy=False) for x in arrays))

    size = _ENTRY_BYTES * (coef.shape[-1] + max(records.shape[-1], length))
    field = Field((length,), precision)
    return run_arrays(in_precision, (coef, records), home, device, field, size, axis)
