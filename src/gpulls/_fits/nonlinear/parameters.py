"""The starts and bounds of the parameters, as an entry for each that is one number per problem."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpulls._core.records.naming import COEFFICIENT
from gpulls._fits.nonlinear.model import Function, parameter_names
from gpulls._intake.extras import read_bounds
from gpulls._intake.pairing.axes import ndim_of
from gpulls._intake.pairing.matching import by_names
from gpulls._intake.reading.libraries import column_names, is_data_array, is_tabular


def _entries(name: str, given: Any, axis: int, names: Sequence[str]) -> list[Any]:
    """An array of several axes has the parameters on this one. Labels are matched to the names."""

    def in_order(axis: int) -> Any:
        return by_names(name, given, axis, "the parameters of f", names)

    if isinstance(given, list | tuple):
        return list(given)
    if column_names(given) is not None:
        given = in_order(1)
        return [given[column] for column in column_names(given) or ()]
    if is_data_array(given) and given.ndim:
        dim = COEFFICIENT if COEFFICIENT in given.dims else given.dims[0]
        given = in_order(given.dims.index(dim))
        return [given.isel({dim: i}, drop=True) for i in range(given.sizes[dim])]
    if given is None or isinstance(given, dict | set | str):
        raise TypeError(
            f"{name} must be a list with an entry for each parameter, not {given!r:.40}"
        )
    given = np.asarray(in_order(0)) if is_tabular(given) or not hasattr(given, "shape") else given
    if not given.ndim:
        return [given]
    before = (slice(None),) * (axis % given.ndim if given.ndim > 1 else 0)
    return [given[(*before, i, ...)] for i in range(given.shape[len(before)])]


def read_parameters(f: Function, p0: Any, bounds: Any, axis: int) -> list[tuple[Any, ...]]:
    """The starts, the lower bounds and the upper bounds. `axis` is that of `params`."""
    if not (n := len(_entries("p0", p0, 0, ()))):
        raise ValueError("p0 is empty; give it a starting value for each parameter")
    found = [tuple(_entries("p0", p0, 0, names := parameter_names(f, n)))]
    for side, given in enumerate(read_bounds(bounds)):
        name, is_list = f"bounds[{side}]", isinstance(given, list | tuple)
        entries = _entries(name, given, axis, names) if is_list or ndim_of(given) else [given]
        if len(entries) not in (1, n):
            raise ValueError(
                f"{name} has {len(entries)} entries, but p0 has {n}; give one for each parameter, "
                "or a scalar for all"
            )
        own = [(2 * side - 1) * math.inf if x is None else x for x in entries]
        found.append(tuple(own * (n // len(own))))
    return found
