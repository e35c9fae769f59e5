"""Repeats the jobs of a small `lstsq` on NumPy arrays: to find them costs more than to run them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.devices import HOST, workplace
from gpulls._core.options import current_backend, current_progress
from gpulls._core.precision import Precision, precision_of
from gpulls._core.shapes import Shape
from gpulls._core.status import NONFINITE, SINGULAR
from gpulls._dispatch.choice import cpu_kernels
from gpulls._dispatch.plans import SMALL_ENTRIES, is_small
from gpulls._dispatch.solving import FUSED_KERNELS, fused_call
from gpulls._intake.arguments import Argument
from gpulls._intake.problems import take_in
from gpulls._kernels.calls import Kernels

_MOST_KNOWN = 1024


class Settings(NamedTuple):
    """The arguments of `lstsq` that are not arrays, already checked."""

    method: str
    rcond: float | None
    nan_policy: str
    axis: int | None


class _Known(NamedTuple):
    precision: Precision
    dtypes: list[Any]  # for the arguments
    fields: list[tuple[Shape, Any]]
    jobs: list[bytes]


_known: dict[tuple[Any, ...], _Known | None] = {}


def _learn(kernels: Kernels, given: list[Argument], settings: Settings) -> _Known | None:
    """The intake makes views that start where the arguments do, so the jobs serve any like them."""
    values = [each.values for each in given]
    precision = precision_of(values[0]) | precision_of(values[1])
    kinds = [precision, precision, precision.real][: len(given)]
    # Weights that are wider than the data need a look at their range.
    if (
        precision_of(values[-1]) | precision != precision
        or max(x.size for x in values) > SMALL_ENTRIES
    ):
        return None
    dtypes = [kind.dtype(np) for kind in kinds]
    cast = [x.astype(dtype, copy=False) for x, dtype in zip(values, dtypes, strict=True)]
    a, b, *weights = (each._replace(values=x) for each, x in zip(given, cast, strict=True))
    batch, outputs = take_in(a, b, next(iter(weights), None), axis=settings.axis)
    if settings.nan_policy == "omit":  # each right-hand side may have gaps of its own
        batch = batch._replace(omit_nan=True, matrix_axes=len(batch.grid))
    if not (is_small(batch) and all(map(kernels.can_read, cast, kinds))):
        return None
    limits = batch._replace(a=values[0]).tolerances(settings.rcond, settings.method)  # as given
    call = fused_call(kernels, batch, FUSED_KERNELS[settings.method], limits, outputs.arrays)
    jobs = [job.pack(itertools.repeat(0)) for job in kernels.prepare(call)[0]]
    return _Known(precision, dtypes, [(x.shape, x.dtype) for x in outputs.result()], jobs)


def solve_small(
    given: list[Argument], settings: Settings, device: str | None
) -> list[Array] | None:
    """From a, b and any weights, the fields of the result; None if it must take the long way."""
    for values, mask, _ in given:
        if type(values) is not np.ndarray or mask is not None or not values.flags.aligned:
            return None
    if (
        settings.method not in FUSED_KERNELS
        or current_backend() == "portable"
        or current_progress()
        or workplace(device, HOST) is not HOST
        or isinstance(kernels := cpu_kernels(), str)
    ):
        return None
    key = settings, kernels.instruction_set, *[(x.shape, x.strides, x.dtype) for x, _, _ in given]
    try:
        known = _known[key]
    except KeyError:
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        known = _known[key] = _learn(kernels, given, settings)
    if known is None:
        return None
    cast = [x[0].astype(dtype, copy=False) for x, dtype in zip(given, known.dtypes, strict=True)]
    found = [np.empty(*field) for field in known.fields]
    arrays = (*cast, *(None,) * (4 - len(cast)), *found)  # for no weights, and no ridge
    for job in known.jobs:
        kernels.start_packed(FUSED_KERNELS[settings.method], known.precision, job, arrays)
    status, first_left = found[-1], NONFINITE if settings.nan_policy == "raise" else SINGULAR
    return None if np.count_nonzero(status) and status.max() >= first_left else found
