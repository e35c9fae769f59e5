"""A call with labelled operands, `dim=` or `groups=`, and the names that its answer gets."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.notices import warn
from gpulls._core.records import export
from gpulls._core.records.naming import COEFFICIENT, UNNAMED, Naming, Ruler
from gpulls._core.records.result import Result
from gpulls._core.shapes import inserted
from gpulls._core.signature import OWNER, Entry, Signature
from gpulls._dispatch.choice import dealer
from gpulls._intake.grouping.groups import Groups, find_groups
from gpulls._intake.pairing import dimensions
from gpulls._intake.pairing.axes import GROUPS, LAST, Axes, Operands
from gpulls._intake.pairing.labels import LabelWarning
from gpulls._intake.pairing.matching import Pairing, check_read_across
from gpulls._intake.reading import tables
from gpulls._intake.reading.libraries import is_data_array, libraries_of
from gpulls._pipeline.declaration import Request, Stage
from gpulls._pipeline.groups import by_groups

_TABLES = ("pandas", "polars", "pyarrow")


class Earlier(NamedTuple):
    """A result or a stream, to whose labels new data are held."""

    called: str = ""
    naming: Naming = UNNAMED
    shape: Sequence[int] = ()  # of its problems


class Paired(NamedTuple):
    operands: Operands
    axis: int | None
    axes: Axes | None  # None for a call that is so far amiss that it has the words for it itself
    pairing: Pairing
    cube: Naming | None  # if the answer is to be of DataArrays
    library: str

    def naming(self, shape: Sequence[int], by_row: bool = False) -> Naming:
        """For problems of this shape. With `by_row`, each row ends one."""
        if self.axes is None:
            return UNNAMED
        slots: Sequence[Any] = range(len(shape))
        slots = inserted(tuple(slots[:-1]), self.axes.axis, -1) if by_row else slots
        columns = self.pairing.ruler("n")
        if (cube := self.cube) is None:
            pairs = zip(slots, shape, strict=True)
            grid = tuple(self.pairing.ruler("m" if at < 0 else at, n) for at, n in pairs)
            return Naming(grid, columns, self.pairing.ruler("m"), self.library)
        grid = tuple((*cube.grid, cube.rows)[at] for at in slots)
        columns = cube.columns if cube.columns.keys else columns
        return cube._replace(grid=grid, columns=columns, library=self.library)


def pair(
    signature: Signature,
    operands: Operands,
    axis: int | None,
    dim: Any,
    earlier: Earlier,
    groups: Groups | None = None,
) -> Paired:
    """Lines the operands up by their labels, and warns of any that disagree."""
    has_axis, is_grouped = axis is not None and axis is not LAST, groups is not None
    known, pairing, library = earlier.naming.slots(), Pairing(), _library_of(operands)
    known = {"n": known["n"]} if is_grouped else known
    pairing.recall(earlier.called, known, earlier.shape)
    if groups is not None:
        known[GROUPS] = groups.ruler._replace(binds=True)
        pairing.recall("the groups", {GROUPS: groups.ruler})
    if dim is not None and has_axis:
        raise TypeError("dim= takes the place of axis=; pass just one of them")
    if dim is not None:
        lined = dimensions.along(signature, operands, dim, known, earlier.shape, is_grouped)
    elif OWNER in operands and earlier.naming.in_xarray:
        lined = dimensions.for_method(signature, operands, is_grouped)
    else:
        try:
            Axes.of(signature, operands, axis, is_grouped)
        except (ArithmeticError, RecursionError, TypeError, ValueError):
            return Paired(operands, axis, None, pairing, None, library)
        is_settled = has_axis or is_grouped  # as time runs down a long table
        lined = dimensions.by_guess(signature, operands, axis, is_settled, known, is_grouped)
    axes = Axes.of(signature, lined.operands, lined.axis, is_grouped)
    operands = pairing.match(signature, lined.operands, axes)
    if not lined.is_settled:
        _check_series(signature, operands, axis, earlier)
    if lined.naming is not None:
        operands = {name: _unwrapped(x) for name, x in operands.items()}
    return Paired(operands, lined.axis, axes, pairing, lined.naming, library)


def _check_series(
    signature: Signature, operands: Operands, axis: int | None, earlier: Earlier
) -> None:
    inputs = [x for x in [signature.design] if x and x.kind == "inputs"]
    if axis is LAST or (OWNER in operands and not earlier.shape):
        series = [*(x for x in [signature.observed] if x and axis is LAST), *inputs]
        check_read_across(((x.label, operands[x.name]) for x in series), axis is LAST)


def check_categories(signature: Signature, operands: Operands) -> None:
    matrices = [x for x in signature.extras if x.kind == "columns"]
    matrices += [x for x in [signature.matrix] if x and not x.kind]
    pairs = ((x.name, own) for x in matrices for own in tables.first_categorical(operands[x.name]))
    for name, column in pairs:
        which = name if column is None else f"the column {column!r} of {name}"
        warn(
            f"{which} holds categories, which are read as numbers and get one coefficient; for one "
            "coefficient each, expand them as pandas.get_dummies does, or else make them floats",
            LabelWarning,
        )


def _unwrapped(x: Any) -> Any:
    """Lazy data and those on a device leave their DataArrays, which would load them."""
    if type(x) is tuple:
        return tuple(map(_unwrapped, x))
    return x.data if is_data_array(x) and not isinstance(x.data, np.ndarray) else x


def _library_of(operands: Operands) -> str:
    """The library of the first table or column."""
    for x in operands.values():
        for part in x if type(x) is tuple else (x,):
            part = part.to_native() if "narwhals" in libraries_of(part) else part
            if found := next((name for name in _TABLES if name in libraries_of(part)), ""):
                return found
    return ""


def with_labels(request: Request, dim: Any, keys: Any, below: Stage) -> Any:
    declared, given, owner = request.declared, request.operands, request.operands.get(OWNER)
    signature, groups, earlier = declared.signature, None, Earlier()
    if owner is not None:
        earlier = Earlier(owner._called, owner._naming, owner.status.shape)
        if keys is not None and not owner._naming.is_grouped:
            raise ValueError(owner._without_groups)
    if keys is not None:
        signature = declared.with_groups
        groups = find_groups(keys, dealer())
        given = given | {"groups": keys}
    paired = pair(signature, given, request.axis, dim, earlier, groups)
    operands = {name: paired.operands[name] for name in request.operands}
    if owner is not None:  # whose problems may be cut
        naming = owner._naming.of_one_problem()
        operands[OWNER] = dataclasses.replace(owner._bare)._without_rows()._named(naming)
    request = request._replace(operands=operands, axis=paired.axis)
    found = below(request) if groups is None else by_groups(request, groups, earlier.naming, below)
    if owner is None:  # only now, as a design that is refused has a better message
        check_categories(signature, given)
    if not isinstance(found, Result):
        return found if paired.cube is None else _named_array(request, found, paired, owner)
    if owner is not None:  # it has the same problems
        naming = owner._naming._replace(columns=Ruler())
    else:
        first = () if groups is None or signature.is_by_row else (groups.ruler,)
        naming = paired.naming(found.status.shape[len(first) :], signature.is_by_row)
        naming = naming._replace(grid=(*first, *naming.grid), is_grouped=bool(first))
        naming, found = (
            naming if found._keeps_rows or found._has_rows else naming.without_rows(),
            found._named_after(given),
        )
    return found._named(naming._replace(trailing=found._naming.trailing))


def _named_array(request: Request, x: Array, paired: Paired, owner: Result | None) -> Any:
    signature, (cube, axes) = request.declared.signature, (paired.cube, paired.axes)
    assert cube is not None
    assert axes is not None
    (output,) = signature.outputs.values()
    if x.ndim > len(cube.grid) + len(output.core):
        raise ValueError(
            f"the answer has shape {tuple(x.shape)}, with axes that have no names; pass DataArrays"
        )
    own = [_ruler(axis, signature.observed, cube, owner) for axis in output.core]
    dims = export.distinct((ruler.dim for ruler in own), (ruler.dim for ruler in cube.grid))
    rest = map(Ruler, dims, (ruler.keys for ruler in own))
    places = axes.of_output(x.ndim, output.in_rows)
    rulers = tuple(next(rest) if at is None else cube.grid[at] for at in places)
    name = request.declared.function.rpartition(".")[2]
    return export.to_arrays({name: export.Variable(x, rulers)}, cube.coords)[name]


def _ruler(axis: str, observed: Entry | None, cube: Naming, owner: Result | None) -> Ruler:
    if axis == ("m" if observed is None else observed.core[0]):
        return cube.rows
    dim = COEFFICIENT if axis == "n" else axis
    return cube.columns._replace(dim=dim) if owner is None else owner._ruler(dim)
