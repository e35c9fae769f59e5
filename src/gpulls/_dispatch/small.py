"""Takes a small NumPy batch straight to the fused kernel: planning would cost more than solving."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, move_axis
from gpulls._core.devices import HOST, workplace
from gpulls._core.options import current_backend, current_progress
from gpulls._core.outputs import Solution
from gpulls._core.precision import precision_of
from gpulls._core.rank import Tolerances, tolerances
from gpulls._core.shapes import Shape, inserted
from gpulls._core.status import NONFINITE, SINGULAR
from gpulls._dispatch.choice import cpu_kernels
from gpulls._dispatch.plans import is_small
from gpulls._intake.arguments import Argument
from gpulls._intake.shapes import LSTSQ, Layout, read_shapes
from gpulls._kernels.calls import FUSED_KERNELS, Call


class Settings(NamedTuple):
    """The arguments of `lstsq` that are not arrays, already checked."""

    method: str
    rcond: float | None
    nan_policy: str
    axis: int | None


class _Plan(NamedTuple):
    layout: Layout
    matrix_axes: int
    fields: list[tuple[Shape, np.dtype]]
    tolerances: Tolerances


@functools.lru_cache(maxsize=1024)
def _plan(settings: Settings, *arrays: tuple[Shape, np.dtype]) -> _Plan | None:
    (a, _), (b, _), *weights = arrays
    a_type, b_type, *weights_type = (precision_of(np.empty(0, dtype)) for _, dtype in arrays)
    precision = a_type | b_type
    # Weights that are wider than the data need a look at their range.
    if precision.complex or any((x | precision) != precision for x in weights_type):
        return None
    try:
        layout = read_shapes(a, b, weights[0][0] if weights else None, None, settings.axis, LSTSQ)
    except ValueError:  # the long way words its advice for the caller's containers
        return None
    (m, n), grid, axis = a[-2:], layout.grid, layout.axis
    matrix_axes, may_share = len(grid), not weights and settings.nan_policy != "omit"
    while may_share and matrix_axes and layout.a[matrix_axes - 1] == 1:
        matrix_axes -= 1
    matrices, k = math.prod(grid[:matrix_axes]), math.prod(grid[matrix_axes:])
    if settings.method not in FUSED_KERNELS or not is_small(m, n, matrices, k):
        return None
    fields = [
        (inserted(grid, axis, n) if field.core else grid, np.dtype(field.dtype(np)))
        for field in Solution.fields(precision, m, n)
    ]
    limits = tolerances(m, n, a_type.epsilon, precision.epsilon, settings.rcond, settings.method)
    return _Plan(layout, matrix_axes, fields, limits)


def solve_small(
    given: list[Argument], settings: Settings, device: str | None
) -> list[Array] | None:
    """From a, b and any weights, the fields of the result; None if it must take the long way."""
    for values, mask, _ in given:
        if type(values) is not np.ndarray or mask is not None or not values.flags.aligned:
            return None
    plan = _plan(settings, *[(x.shape, x.dtype) for x, _, _ in given])
    if (
        plan is None
        or current_backend() == "portable"
        or current_progress()
        or workplace(device, HOST) is not HOST
        or isinstance(kernels := cpu_kernels(), str)
    ):
        return None
    (grid, axis, a, *shapes), matrix_axes, fields, limits = plan
    found = x, rss, rank, n_obs, status = [np.empty(*field) for field in fields]
    arrays = {"x": x}
    for name, each, shape in zip(("a", "b", "weights"), given, (a, *shapes), strict=False):
        arrays[name] = each.values.astype(x.dtype, copy=False).reshape(shape)
    if axis != len(grid):
        arrays |= {name: move_axis(v, axis, len(grid)) for name, v in arrays.items() if name != "a"}
    arrays |= {"rss": rss, "rank": rank, "n_obs": n_obs, "status": status}
    kernel, omit_nan = FUSED_KERNELS[settings.method], settings.nan_policy == "omit"
    kernels.run(Call(kernel, arrays, grid, matrix_axes, a[-2], a[-1], omit_nan, limits))
    first_left = NONFINITE if settings.nan_policy == "raise" else SINGULAR
    return None if np.count_nonzero(status) and status.max() >= first_left else found
