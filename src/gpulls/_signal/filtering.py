"""Runs fitted coefficients over records, on the chosen device and in bounded memory."""

from collections.abc import Callable

import numpy as np

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.chunks import Index, cut
from gpulls._core.devices import Place, home_of
from gpulls._core.outputs import Field, Outputs, Values
from gpulls._core.precision import precision_of
from gpulls._linalg.mapping import map_boxes

_ENTRY_BYTES = 256  # so that on the host, the temporaries stay in the cache


def map_filters(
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
    grid = np.broadcast_shapes(coef.shape[:-1], records.shape[:-1])
    with home.activate():
        outputs = Outputs(home, grid, Values(Field((length,), precision)), axis)

    def compute(place: Place, index: Index) -> Array:
        return function(place.xp, *(place.put(cut(x, index), precision) for x in (coef, records)))

    size = _ENTRY_BYTES * (coef.shape[-1] + max(records.shape[-1], length))
    return map_boxes(outputs, device, size, compute)
