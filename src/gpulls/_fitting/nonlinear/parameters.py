"""The starts and bounds of the parameters, as an entry for each that is one number per problem.

Each entry travels as an argument of its own, under a name such as "p0[1]". So it is cut into
blocks, matched by dimension and dealt to groups just as a ridge is.
"""

import math
from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.records.naming import COEFFICIENT
from gpulls._core.records.outputs import Outputs
from gpulls._intake.extras import numbers_like_status, read_bounds
from gpulls._intake.pairing.axes import ndim_of
from gpulls._intake.reading.libraries import column_names, is_data_array, is_tabular


def _entries(name: str, given: Any, axis: int) -> list[Any]:
    """An array of several axes has the parameters on this one."""
    if isinstance(given, list | tuple):
        return list(given)
    if (columns := column_names(given)) is not None:
        return [given[column] for column in columns]
    if is_data_array(given) and given.ndim:
        dim = COEFFICIENT if COEFFICIENT in given.dims else given.dims[0]
        return [given.isel({dim: i}, drop=True) for i in range(given.sizes[dim])]
    if given is None or isinstance(given, dict | set | str):
        raise TypeError(
            f"{name} must be a list with an entry for each parameter, not {given!r:.40}"
        )
    given = np.asarray(given) if is_tabular(given) or not hasattr(given, "shape") else given
    if not given.ndim:
        return [given]
    before = (slice(None),) * (axis % given.ndim if given.ndim > 1 else 0)
    return [given[(*before, i, ...)] for i in range(given.shape[len(before)])]


def as_arguments(p0: Any, bounds: Any, axis: int) -> dict[str, Any]:
    """The n starts, the n lower bounds and the n upper bounds. `axis` is that of `params`."""
    if not (n := len(starts := _entries("p0", p0, 0))):
        raise ValueError("p0 is empty; give it a starting value for each parameter")
    found = {f"p0[{i}]": x for i, x in enumerate(starts)}
    for side, given in enumerate(read_bounds(bounds)):
        name, is_list = f"bounds[{side}]", isinstance(given, list | tuple)
        entries = _entries(name, given, axis) if is_list or ndim_of(given) else [given]
        if len(entries) not in (1, n):
            raise ValueError(
                f"{name} has {len(entries)} entries, but p0 has {n}; give one for each parameter, "
                "or a scalar for all"
            )
        for i, x in enumerate(entries * (n // len(entries))):
            found[f"{name}[{i}]"] = (2 * side - 1) * math.inf if x is None else x
    return found


def on_grid(arguments: dict[str, Any], outputs: Outputs) -> tuple[Array, ...]:
    return tuple(numbers_like_status(name, x, outputs) for name, x in arguments.items())
