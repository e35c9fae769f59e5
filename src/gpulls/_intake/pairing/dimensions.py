"""Lines up DataArrays by the names of their dimensions.

The observations, or what a result remembers, say which name each slot has. Every other DataArray is
transposed to suit, and gains the axes that it lacks. Names that match nothing pair by position.
"""

from typing import Any

from gpulls._intake.pairing.axes import Arguments, Axes, Rule, Slot
from gpulls._intake.pairing.labels import axes_of, dim_name
from gpulls._intake.points import coordinates_of
from gpulls._intake.reading.libraries import is_data_array

_OBSERVED = ("b", "y", "v", "z", "u")


def by_name(
    arguments: Arguments, rule: Rule, has_axis: bool, known: dict[Slot, Any]
) -> tuple[Arguments, bool]:
    """The arguments, lined up; and whether the axis of the observations is known by now."""
    axes, arguments, names = rule(arguments), dict(arguments), dict(known)
    observed = [name for name in _OBSERVED if is_data_array(arguments.get(name))]
    anchor = max(observed, key=lambda name: arguments[name].ndim, default=None)
    if anchor and arguments[anchor].ndim and "axis" in arguments:
        rows, names = _rows(arguments, axes, anchor, has_axis, names)
        if not has_axis and rows is not None and (x := arguments[anchor]).ndim > 1:
            has_axis, axis = True, x.dims.index(rows)
            if axis != axes.axis or "self" not in arguments:
                axes = rule(arguments := arguments | {"axis": axis})
    for name in sorted(axes.readers.keys() & arguments.keys(), key=[anchor, *arguments].index):
        given = arguments[name]
        parts = coordinates_of(given) if name == "t" else (given,)
        if any(map(is_data_array, parts)):
            placer = _Placer(axes, name, names, arguments, anchor, has_axis)
            lined = tuple(placer.lined_up(x) if is_data_array(x) else x for x in parts)
            arguments[name] = lined if parts is given else lined[0]
    return arguments, has_axis


def _rows(
    arguments: Arguments, axes: Axes, anchor: str, has_axis: bool, names: dict[Slot, Any]
) -> tuple[Any, dict[Slot, Any]]:
    """The dimension of the observations, if something tells; and the names, with a's columns."""
    dims, slot = arguments[anchor].dims, axes.core(anchor)[0]
    shared = [dim for dim in dims if dim_name(dim) is not None]
    rows = dims[axes.axis] if has_axis and len(dims) == axes.ndim + 1 else None
    matrix = next((name for name in axes.readers if len(axes.core(name)) == 2), "")
    if matrix in arguments and is_data_array(a := arguments[matrix]) and a.ndim > 1:
        own = axes.core(matrix)
        if own.isupper():
            return rows if has_axis else a.dims[-2] if a.dims[-2] in shared else None, names
        # The side of the matrix that the observations lack, which comes last if all else is equal.
        order = [*a.dims[:-2], *(a.dims[-2:] if slot == own[0] else a.dims[:-3:-1])]
        free = [dim for dim in order if dim not in shared]
        if not free and a.dims[-2:] != dims[-2:]:
            times = [x.dim for x in axes_of(a) or () if x.is_time()]
            free = [dim for dim in order if dim not in times]
        side = names.get(other := own.replace(slot, ""))
        side = side if side in a.dims else [dim for dim in (*order, *free) if dim != rows][-1]
        found = next((dim for dim in reversed(order) if dim != side and dim in shared), None)
        if found is not None:
            return rows if has_axis else found, names | {other: side}
    vectors = (x for name in ("t", "u", "y", "a") for x in coordinates_of(arguments.get(name)))
    told = [names.get(slot), *(x.dims[0] for x in vectors if is_data_array(x) and x.ndim == 1)]
    return next((dim for dim in told if dim in shared), None), names


class _Placer:
    """Places the dimensions of one argument.

    It adds to `names` those that it is the first to give a slot.
    """

    def __init__(
        self,
        axes: Axes,
        name: str,
        names: dict[Slot, Any],
        arguments: Arguments,
        anchor: str | None,
        has_axis: bool,
    ) -> None:
        self.axes, self.name, self.names, self.arguments = axes, name, names, arguments
        self.core, self.has_axis = axes.core(name), has_axis
        self.full = axes.slots(name, axes.ndim + len(self.core)) or ()
        self.observed = arguments[anchor] if anchor else None

    def lined_up(self, x: Any) -> Any:
        slots = self.axes.slots(self.name, x.ndim)
        by_position = dict(zip(x.dims, slots, strict=True)) if slots else {}
        places = self._places(x)
        # Given an axis, a batch of matrices must have every axis of the grid.
        is_short = self.arguments.get("axis") is not None and 2 < x.ndim < len(self.full)
        if places and (places != by_position or is_short):
            x, by_position = self._moved(x, places), places
        for dim, slot in by_position.items():
            if dim_name(dim) is not None:
                self.names.setdefault(slot, dim)
        return x

    def _places(self, x: Any) -> dict[Any, Slot] | None:
        """The slot of each dimension, or None if the names do not settle that."""
        fixed = sum(map(str.isupper, self.core))
        if len(set(x.dims)) < x.ndim or not fixed <= x.ndim <= len(self.full):
            return None
        dims, slots = x.dims[: x.ndim - fixed], self.full[: len(self.full) - fixed]
        places = dict(zip(x.dims[len(dims) :], self.full[len(slots) :], strict=True))
        for slot in sorted(slots, key=lambda slot: isinstance(slot, int)):
            if (dim := self.names.get(slot)) in dims and dim not in places:
                places[dim] = slot
        if len(places) == fixed:
            return None
        rest, free = (
            [d for d in dims if d not in places],
            [s for s in slots if s not in places.values()],
        )
        if len(rest) != len(free) and rest:
            free = [slot for slot in free if isinstance(slot, str)]
        if rest and len(rest) != len(free):
            return None
        places |= dict(zip(rest, free, strict=False))
        lacking = [s for s in self.core if s not in places.values()]
        if lacking and self.name == "weights":
            is_meant = self.observed is not None and (self.has_axis or x.ndim > 1)
            return places if is_meant else None
        return places if not lacking or fixed or self.name == "ridge" else None

    def _moved(self, x: Any, places: dict[Any, Slot]) -> Any:
        dims = {slot: dim for dim, slot in places.items()}
        fixed = [dim for dim in x.dims if str(places[dim]).isupper()]
        is_shared = all(isinstance(slot, str) for slot in dims) and x.ndim == len(self.core)
        slots = [s for s in (self.core if is_shared else self.full) if not str(s).isupper()]
        order = [dims.get(slot, f"dim_{1000 + i}") for i, slot in enumerate(slots)]
        lacking = {
            dim: self._length(s) for dim, s in zip(order, slots, strict=True) if s not in dims
        }
        if len(self.core) == 2 and lacking and "axis" in self.arguments:
            self.arguments["axis"] = self.axes.axis
        return (x.expand_dims(lacking) if lacking else x).transpose(*order, *fixed)

    def _length(self, slot: Slot) -> int:
        """The length of an axis that an argument lacks.

        Weights alone must have one for each row.
        """
        if self.name != "weights" or isinstance(slot, int) or self.observed is None:
            return 1
        return int(self.observed.shape[self.axes.axis if self.observed.ndim > 1 else 0])
