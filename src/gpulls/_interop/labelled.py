"""A call with labelled arguments, `dim=` or `groups=`, and the names that its answer gets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.records.naming import ROWS, Naming, Ruler
from gpulls._core.records.result import Result
from gpulls._core.shapes import inserted
from gpulls._intake.pairing.axes import OF_COEFFICIENTS, Arguments, Axes, Rule
from gpulls._intake.pairing.labels import AxisLabels
from gpulls._intake.pairing.matching import Memory, match
from gpulls._intake.reading.libraries import libraries_of
from gpulls._interop import named
from gpulls._interop.grouped import Call, Grouper

_TABLES = ("pandas", "polars", "pyarrow")


class Labelling(NamedTuple):
    """What a function's decorator knows of it."""

    name: str
    rule: Rule
    grouper: Grouper | None
    gives: tuple[str, ...]

    def call(self, call: Call, arguments: Arguments, has_axis: bool, dim: Any) -> Any:
        """`arguments` has `groups` only if the caller gave them."""
        owner, cube = arguments.get("self"), None
        memory = {} if owner is None else owner._labels
        if dim is not None:
            grid = () if owner is None else owner.status.shape
            cube = lined_up(arguments, self.rule, dim, has_axis, memory, grid)
        elif owner is not None and owner._naming.in_xarray:
            cube = named.of_method(arguments)
        if owner is not None and "groups" in arguments:  # the rows take the place of the groups
            memory = {slot: x for slot, x in memory.items() if slot == "n"}
        whose = "the fit" if hasattr(owner, "coef") else "the factored matrix"
        # Time runs down a long table.
        is_settled = has_axis or "groups" in arguments or cube is not None
        given = arguments if cube is None else cube.arguments
        matched = match(given, self.rule, is_settled, memory, whose, is_lined_up=cube is not None)
        given = dict(matched.arguments if cube is None else named.unwrapped(matched.arguments))
        if (keys := given.pop("groups", None)) is None:
            found = call(given)
        else:
            assert self.grouper is not None
            found = self.grouper(call, given, keys)
        if isinstance(found, Result) and owner is not None:  # it has the same problems
            return found._named(owner._naming._replace(columns=Ruler()))
        if isinstance(found, Result):
            return self._named_result(found, given, matched.seen, cube, library_of(arguments))
        if cube is None:
            return found
        axes = self.rule(given)
        if keys is not None and owner is not None:
            axes = axes._replace(ndim=axes.ndim - 1, axis=axes.axis - 1)
        own = [_ruler(dim, cube, given.get("self")) for dim in self.gives]
        return named.named_array(self.name, found, cube, axes, own)

    def _named_result(
        self, found: Result, given: Arguments, seen: Memory, cube: named.Cube | None, library: str
    ) -> Result:
        groups = found._naming.grid
        if found._remembers is not None:
            kept = {slot: x for slot, x in seen.items() if slot in [*found._remembers]}
            grid = {slot + len(groups): x for slot, x in seen.items() if isinstance(slot, int)}
            found._remember(kept | grid)
        axes = self.rule(given)
        naming = naming_from(seen, axes, found.status.shape[len(groups) :], cube)
        naming = naming if found._has_rows else naming.without_rows()
        grid_rulers = (*groups, *naming.grid)
        return found._named(
            naming._replace(grid=grid_rulers, library=library, is_grouped=bool(groups))
        )


def lined_up(
    arguments: Arguments, rule: Rule, dim: Any, has_axis: bool, memory: Memory, grid: Sequence[int]
) -> named.Cube:
    """`memory` and `grid` are those of a factorization or a stream that takes these arguments."""
    if has_axis:
        raise TypeError("dim= takes the place of axis=; pass just one of them")
    # Only a DataArray gives an axis a name that binds.
    known = [
        (n, Ruler() if memory.get(i, (None,))[-1] is None else _recalled(memory, i, n))
        for i, n in enumerate(grid)
    ]
    # The rule is asked only which arguments are what, so that it need not read a Dataset.
    blank = {
        name: x if name in ("self", "onto", *OF_COEFFICIENTS) else None
        for name, x in arguments.items()
    }
    axes = rule(blank | {name: np.empty((0, 0)) for name in ("a", "t") if name in arguments})
    return named.along(arguments, axes, dim, known)


def _recalled(memory: Memory, slot: int | str, length: int | None = None) -> Ruler:
    """Labels of another length were those of an axis that has been broadcast."""
    own, labels, dim = memory.get(slot, (length, None, None))
    labels = None if labels is None or length not in (None, own) else AxisLabels(labels).given
    return Ruler.of(dim, labels)


def naming_from(seen: Memory, axes: Axes, shape: Sequence[int], cube: named.Cube | None) -> Naming:
    """The naming for problems of this shape."""
    places = inserted(tuple(range(axes.ndim)), axes.axis, -1) if axes.by_row else range(len(shape))
    if cube is None:
        slots = ("m" if at < 0 else at for at in places)
        grid = tuple(_recalled(seen, *pair) for pair in zip(slots, shape, strict=False))
        return Naming(grid, _recalled(seen, "n"), _recalled(seen, "m"))
    naming = cube.naming()._replace(grid=tuple((*cube.grid, cube.rows)[at] for at in places))
    return naming if naming.columns.keys else naming._replace(columns=_recalled(seen, "n"))


def _ruler(dim: str, cube: named.Cube, owner: Result | None) -> Ruler:
    if dim == ROWS:
        return cube.rows
    return cube.columns._replace(dim=dim) if owner is None else owner._ruler(dim)


def library_of(arguments: Arguments) -> str:
    """The library of the first table or column."""
    for x in arguments.values():
        for part in x if type(x) is tuple else (x,):
            part = part.to_native() if "narwhals" in libraries_of(part) else part
            if found := next((name for name in _TABLES if name in libraries_of(part)), ""):
                return found
    return ""
