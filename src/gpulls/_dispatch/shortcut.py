"""Repeats the jobs of a small `lstsq` on NumPy arrays: to find them costs more than to run them."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.devices import HOST, workplace
from gpulls._core.options import current_backend, current_progress
from gpulls._core.precision import precision_of
from gpulls._core.shapes import Shape
from gpulls._core.status import NONFINITE, SINGULAR
from gpulls._dispatch.choice import cpu_kernels
from gpulls._dispatch.plans import SMALL_ENTRIES, is_small
from gpulls._dispatch.solving import FUSED_KERNELS, fused_call
from gpulls._intake.arguments import Argument
from gpulls._intake.problems import take_in
from gpulls._kernels.calls import Kernels
from gpulls._kernels.jobs import Job

_MOST_KNOWN = 1024
_LEAST_RIDGE, _MOST_RIDGE = 1e-30, 1e30  # well within float32

Settings: TypeAlias = tuple[str, float | None, str, int | None]  # method, rcond, nan_policy, axis


class _Known(NamedTuple):
    dtypes: list[Any]  # for a, b and what is real
    fields: list[tuple[Shape, Any]]
    jobs: list[Job]


_known: dict[tuple[Any, ...], _Known | None] = {}


def _learn(
    kernels: Kernels, given: list[Argument], ridged: bool, settings: Settings
) -> _Known | None:
    """The intake makes views that start where the arguments do, so the jobs serve any like them."""
    (method, rcond, nan_policy, axis), values = settings, [each.values for each in given]
    precision = precision_of(values[0]) | precision_of(values[1])
    kinds = [precision, precision, precision.real]
    # Weights that are wider than the data need a look at their range.
    wider = precision_of(values[-1]) | precision != precision
    if wider or max(x.size for x in values) > SMALL_ENTRIES:
        return None
    dtypes = [kind.dtype(np) for kind in kinds]
    cast = [x.astype(dtype, copy=False) for x, dtype in zip(values, dtypes, strict=False)]
    a, b, *weights = (each._replace(values=x) for each, x in zip(given, cast, strict=True))
    ridge = np.ones((), dtypes[2]) if ridged else None
    batch, outputs = take_in(a, b, next(iter(weights), None), ridge, axis=axis)
    if nan_policy == "omit":  # each right-hand side may have gaps of its own
        batch = batch._replace(omit_nan=True, matrix_axes=len(batch.grid))
    if not (is_small(batch) and all(map(kernels.can_read, cast, kinds))):
        return None
    limits = batch._replace(a=values[0]).tolerances(rcond, method)  # as given
    call = fused_call(kernels, batch, FUSED_KERNELS[method], limits, outputs.arrays)
    return _Known(dtypes, [(x.shape, x.dtype) for x in outputs.result()], kernels.prepare(call)[0])


def solve_small(
    given: list[Argument], ridge: Any, settings: Settings, device: str | None
) -> list[Array] | None:
    """From a, b and any weights, the fields of the result; None if it must take the long way."""
    for values, mask, _ in given:
        if type(values) is not np.ndarray or mask is not None or not values.flags.aligned:
            return None
    (method, _, nan_policy, _), ridged = settings, ridge is not None
    if (
        method not in FUSED_KERNELS
        or (ridged and not (isinstance(ridge, float | int) and _LEAST_RIDGE < ridge < _MOST_RIDGE))
        or current_backend() == "portable"
        or current_progress()
        or workplace(device, HOST) is not HOST
        or isinstance(kernels := cpu_kernels(), str)
    ):
        return None
    layouts = [(x.shape, x.strides, x.dtype) for x, _, _ in given]
    key = settings, ridged, kernels.instruction_set, *layouts
    if (known := _known.get(key, False)) is False:
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        known = _known[key] = _learn(kernels, given, ridged, settings)
    if not isinstance(known, _Known):
        return None
    cast = [x[0].astype(dtype, copy=False) for x, dtype in zip(given, known.dtypes, strict=False)]
    found = [np.empty(*field) for field in known.fields]
    penalty = np.array(float(ridge), known.dtypes[2]) if ridged else None
    arrays = (*(*cast, None)[:3], penalty, *found)
    for job in known.jobs:
        kernels.start(job, arrays)
    status, first_left = found[-1], NONFINITE if nan_policy == "raise" else SINGULAR
    return None if np.count_nonzero(status) and status.max() >= first_left else found
