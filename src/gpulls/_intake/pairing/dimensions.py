"""Lines up DataArrays by the names of their dimensions.

First each slot gets a name. Then every DataArray is transposed to suit, and gains the axes that it
lacks. With `dim=`, and for a result of DataArrays, every dimension gets a slot, and labels that
disagree are an error. Otherwise the names are guessed from the observations, and one that matches
nothing pairs by position.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from gpulls._core.records.naming import (
    COEFFICIENT,
    ROWS,
    Coordinate,
    Naming,
    Ruler,
    coords_of,
    rulers_of,
)
from gpulls._core.signature import OWNER, Entry, Signature
from gpulls._intake.pairing.axes import Axes, Operands, Slot, given, parts_of
from gpulls._intake.pairing.labels import AxisLabels, axes_of, dim_name
from gpulls._intake.reading.libraries import is_data_array, libraries_of

Names: TypeAlias = dict[Slot, Any]  # the dimension of each slot
_SERIES = ("", "unmasked", "inputs")  # the kinds of operand that may tell where the rows lie


class Lined(NamedTuple):
    operands: Operands
    axis: int | None
    is_settled: bool  # whether the caller or a name has told the axis of the observations
    naming: Naming | None = None  # if the answer is to be of DataArrays


def _arrays(entry: Entry, x: Any) -> Iterator[Any]:
    return filter(is_data_array, parts_of(entry, x))


class _Placer:
    """Places the dimensions of operands. It learns the names of slots that have none from them."""

    def __init__(self, signature: Signature, axes: Axes, names: Names, has_rows: bool) -> None:
        """`has_rows` says whether the axis of the observations is known."""
        self._signature, self._axes, self._has_rows = signature, axes, has_rows
        self.names, self.needs_axis = names, False

    def all_placed(self, operands: Operands, first: Entry | None = None) -> Operands:
        found = dict(operands)
        for entry, x in sorted(given(self._signature, operands), key=lambda pair: pair[0] != first):
            if any(map(is_data_array, parts := parts_of(entry, x))):
                lined = tuple(self.placed(entry, y) if is_data_array(y) else y for y in parts)
                found[entry.name] = lined[0] if parts[0] is x else lined
        return found

    def placed(self, entry: Entry, x: Any, is_whole: bool = False) -> Any:
        """`is_whole` asks for every axis of the grid, even where the problems share `x`."""
        slots, full = self._axes.slots(entry, x.ndim), self._axes.full(entry)
        by_position = dict(zip(x.dims, slots, strict=True)) if slots else {}
        places = self._places(entry, x, full)
        is_whole = is_whole or entry.kind == "size"
        # Given an axis, a batch of matrices must have every axis of the grid.
        is_short = x.ndim < len(full) and (is_whole or (self._has_rows and x.ndim > 2))
        if places and (places != by_position or is_short):
            x, by_position = self._moved(entry, x, places, full, is_whole), places
        for dim, slot in by_position.items():
            if dim_name(dim) is not None:
                self.names.setdefault(slot, dim)
        return x

    def _places(self, entry: Entry, x: Any, full: Sequence[Slot]) -> dict[Any, Slot] | None:
        """The slot of each dimension, or None if the names do not settle that."""
        fixed = sum(map(str.isupper, entry.core))
        if len(set(x.dims)) < x.ndim or not fixed <= x.ndim <= len(full):
            return None
        dims, slots = x.dims[: x.ndim - fixed], full[: len(full) - fixed]
        places = dict(zip(x.dims[len(dims) :], full[len(slots) :], strict=True))
        names = self.names | ({"n": COEFFICIENT} if COEFFICIENT in dims else {})
        for slot in sorted(slots, key=lambda slot: isinstance(slot, int)):
            if slot in names and (dim := names[slot]) in dims and dim not in places:
                places[dim] = slot
        if len(places) == fixed:
            return None
        rest = [dim for dim in dims if dim not in places]
        free: Sequence[Slot] = [slot for slot in slots if slot not in places.values()]
        if rest and len(rest) != len(free):
            free = [slot for slot in free if isinstance(slot, str)][-len(rest) :]
        if rest and len(rest) != len(free):
            return None
        places |= dict(zip(rest, free, strict=False))
        if fixed or not entry.in_rows or set(entry.core) <= set(places.values()):
            return places
        is_meant = _may_lack_rows(self._signature, entry) and (self._has_rows or x.ndim > 1)
        return places if is_meant else None

    def _moved(
        self, entry: Entry, x: Any, places: dict[Any, Slot], full: Sequence[Slot], is_whole: bool
    ) -> Any:
        dims = {slot: dim for dim, slot in places.items()}
        is_shared = not is_whole and set(dims) <= set(entry.core)
        slots = entry.core if is_shared else full
        loose = len(slots) - (fixed := sum(map(str.isupper, entry.core)))
        order = [dims.get(slot, f"dim_{1000 + i}") for i, slot in enumerate(slots[:loose])]
        order += x.dims[x.ndim - fixed :]
        lacking = [dim for dim in order if dim not in x.dims]
        self.needs_axis = self.needs_axis or bool(lacking and entry == self._signature.matrix)
        return (x.expand_dims(lacking) if lacking else x).transpose(*order)


def _may_lack_rows(signature: Signature, entry: Entry) -> bool:
    return entry not in (signature.design, signature.observed) and entry.kind != "keys"


def by_guess(
    signature: Signature,
    operands: Operands,
    axis: int | None,
    has_axis: bool,
    known: Mapping[Slot, Ruler],
    is_grouped: bool,
) -> Lined:
    """`known` has what a result, a stream or the groups have settled."""
    names = {slot: ruler.dim for slot, ruler in known.items() if ruler.binds}
    axes = Axes.of(signature, operands, axis, is_grouped)
    series = (x for x in (signature.observed, signature.design) if x and x.kind in _SERIES)
    vectors = [x for x in series if len(x.core) == 1 and is_data_array(operands[x.name])]
    anchor = max(vectors, key=lambda x: operands[x.name].ndim, default=None)
    if anchor and signature.observed and (x := operands[anchor.name]).ndim:
        rows = _rows(signature, operands, axes, anchor, has_axis, names)
        if not has_axis and rows is not None and x.ndim > 1:
            has_axis, found = True, x.dims.index(rows)
            if found != axes.axis or OWNER not in operands:
                axes, axis = axes._replace(axis=found), found
    placer = _Placer(signature, axes, names, has_axis or axis is not None)
    operands = placer.all_placed(operands, anchor)
    return Lined(
        operands, axes.axis if placer.needs_axis and signature.observed else axis, has_axis
    )


def _rows(
    signature: Signature,
    operands: Operands,
    axes: Axes,
    anchor: Entry,
    has_axis: bool,
    names: Names,
) -> Any:
    """The dimension of the observations, if something tells. It names the matrix's other side."""
    dims, (slot,) = operands[anchor.name].dims, anchor.core
    shared = [dim for dim in dims if dim_name(dim) is not None]
    rows = dims[axes.axis] if has_axis and len(dims) == axes.ndim + 1 else None
    if (matrix := signature.matrix) and is_data_array(a := operands[matrix.name]) and a.ndim > 1:
        if matrix.core[0].isupper():
            return rows if has_axis else a.dims[-2] if a.dims[-2] in shared else None
        # The side of the matrix that the observations lack, which comes last if all else is equal.
        order = [*a.dims[:-2], *(a.dims[-2:] if slot == matrix.core[0] else a.dims[:-3:-1])]
        free = [dim for dim in order if dim not in shared]
        if not free and a.dims[-2:] != dims[-2:]:
            times = [x.dim for x in axes_of(a) or () if x.is_time()]
            free = [dim for dim in order if dim not in times]
        side = names.get(other := _other_side(matrix, slot))
        side = side if side in a.dims else [dim for dim in (*order, *free) if dim != rows][-1]
        found = next((dim for dim in reversed(order) if dim != side and dim in shared), None)
        if found is not None:
            names[other] = side
            return rows if has_axis else found
    entries = (x for x in (signature.design, signature.observed) if x)
    vectors = (x for entry in entries for x in _arrays(entry, operands[entry.name]) if x.ndim == 1)
    return next(
        (dim for dim in (names.get(slot), *(x.dims[0] for x in vectors)) if dim in shared), None
    )


def _other_side(matrix: Entry, slot: str) -> str:
    return matrix.core[matrix.core[0] == slot]


class _Dimensions:
    """The dimensions of the operands, in order of first sight."""

    def __init__(self) -> None:
        self.rulers: dict[Any, Ruler] = {}
        self.coords: dict[Any, Coordinate] = {}
        self._lengths: dict[Any, tuple[int, str]] = {}
        self._labelled_by: dict[Any, str] = {}

    def add(self, name: str, rulers: Iterable[Ruler], shape: Iterable[int]) -> None:
        for ruler, length in zip(rulers, shape, strict=True):
            dim, known = ruler.dim, self.rulers.setdefault(ruler.dim, ruler)
            first, owner = self._lengths.setdefault(dim, (length, name))
            owner = self._labelled_by.get(dim, owner)
            if first != length:
                raise _disagreement(owner, name, dim, f"have the lengths {first} and {length}")
            if ruler.keys and not known.keys:
                self.rulers[dim], self._labelled_by[dim] = ruler, name
            elif ruler is not known and ruler.keys:
                x, y = AxisLabels.of(known), AxisLabels.of(ruler)
                if (at := x.first_difference(y)) is not None:
                    raise _disagreement(owner, name, dim, f"have {x[at]} and {y[at]} at {at}")

    def add_array(self, name: str, x: Any, but: Iterable[Any] = ()) -> None:
        left_out, rulers = set(but), rulers_of(x)
        kept = [i for i, dim in enumerate(x.dims) if dim not in left_out]
        self.add(name, [rulers[i] for i in kept], [x.shape[i] for i in kept])
        coords = (own for own in coords_of(x) if left_out.isdisjoint(own.dims))
        self.coords = {own.name: own for own in coords} | self.coords


def _disagreement(first: str, second: str, dim: Any, how: str) -> ValueError:
    return ValueError(
        f"{first} and {second} must agree along {dim!r}, but they {how}; give them the same "
        "coordinates, as with xarray.align"
    )


def _check_has(name: str, x: Any, dim: Any) -> None:
    if dim not in x.dims:
        raise ValueError(
            f"{name} has the dimensions {x.dims}, and lacks {dim!r}; rename the one along which "
            "its rows lie"
        )


def _as_matrix(a: Any) -> Any:
    """The variables of a Dataset are its columns."""
    is_dataset = "xarray" in libraries_of(a) and hasattr(type(a), "data_vars")
    return a.to_dataarray(COEFFICIENT) if is_dataset else a


def _with_columns(a: Any, others: Sequence[Any], known: Any = None) -> tuple[Any, Any]:
    """The matrix, and the dimension of its columns. One with none of its own is a single column."""
    if own := [dim for dim in a.dims if dim not in others]:
        return a, next((dim for dim in (known, COEFFICIENT) if dim in own), own[-1])
    is_named = a.ndim == 1 and a.name is not None
    return a.expand_dims({COEFFICIENT: [a.name] if is_named else 1}, a.ndim), COEFFICIENT


def along(
    signature: Signature,
    operands: Operands,
    dim: Any,
    known: Mapping[Slot, Ruler],
    shape: Sequence[int],
    is_grouped: bool,
) -> Lined:
    """Lines up a call with `dim=`. `shape` is that of any problems that `known` has settled."""
    operands, seen, observed = dict(operands), _Dimensions(), signature.observed
    assert observed is not None
    if not is_data_array(y := operands[observed.name]):
        raise TypeError(
            f"with dim=, {observed.label} must be a DataArray, not {type(y).__name__}; for other "
            "arrays, pass axis= instead"
        )
    if not any(dim == own for own in y.dims):
        raise ValueError(f"dim={dim!r} is not among the dimensions {y.dims} of {observed.label}")
    earlier = [known.get(axis, Ruler()) for axis in range(len(shape))]
    if is_settled := all(ruler.binds for ruler in earlier):
        seen.add("the earlier data", earlier, shape)
    seen.add_array(observed.label, y)
    names: Names = {slot: x.dim for slot, x in known.items() if isinstance(slot, str) and x.binds}
    names[observed.core[0]], columns = dim, Ruler()
    if (matrix := signature.matrix) and is_data_array(a := _as_matrix(operands[matrix.name])):
        if matrix.core[0].isupper():  # a triangle keeps its sides
            side, own = a.dims[-1], set(a.dims[-2:]) - {dim}
        else:
            _check_has(matrix.label, a, dim)
            a, side = _with_columns(a, [*seen.rulers])
            names[_other_side(matrix, observed.core[0])], own = side, {side}
        seen.add_array(matrix.label, a, own)
        operands[matrix.name], columns = a, rulers_of(a)[a.dims.index(side)]
    rest = [pair for pair in given(signature, operands) if pair[0] not in (observed, matrix)]
    for entry, each in [pair for pair in rest if pair[0].kind == "columns"]:
        rest = [pair for pair in rest if pair[0] != entry]
        if is_data_array(x := _as_matrix(each)):
            _check_has(entry.label, x, dim)
            operands[entry.name], names[entry.core[1]] = _with_columns(x, [*seen.rulers])
            seen.add_array(entry.label, operands[entry.name], [names[entry.core[1]]])
    for entry, x in ((own, x) for own, each in rest for x in _arrays(own, each)):
        if entry.in_rows and not _may_lack_rows(signature, entry):
            _check_has(entry.label, x, dim)
        if not entry.core and dim in x.dims:
            raise ValueError(
                f"{entry.label} is one number for each problem, so it cannot have {dim!r}"
            )
        adds_axes = entry.in_rows or not (entry.core or is_grouped)
        seen.add_array(entry.label, x, () if adds_axes else set(x.dims) - set(seen.rulers))
    order = list(seen.rulers)
    grid = [own for own in order if own != dim]
    is_own = earlier and is_settled and set(y.dims) == set(order)
    axis = (y.dims if is_own else order).index(dim)
    names |= dict(enumerate(grid))
    placer = _Placer(signature, Axes(len(grid), axis, is_grouped), names, has_rows=True)
    operands = placer.all_placed(operands) | {observed.name: placer.placed(observed, y, True)}
    rulers, coords = tuple(seen.rulers[own] for own in grid), tuple(seen.coords.values())
    naming = Naming(rulers, columns, seen.rulers[dim], coords=coords, in_xarray=True)
    return Lined(operands, axis, True, naming)


def for_method(signature: Signature, operands: Operands, is_grouped: bool) -> Lined:
    """Lines up the new rows, if any, for a method of a result of DataArrays."""
    fit, seen, design = operands[OWNER], _Dimensions(), signature.design
    naming, grid = fit._naming, fit._grid_rulers()[is_grouped:]
    seen.add("the fit", grid, fit.status.shape[is_grouped:])
    dims, rows = [ruler.dim for ruler in grid], Ruler(naming.rows.dim or ROWS)
    coords = [x for x in naming.coords if rows.dim not in x.dims or rows.dim in dims]
    axes = Axes(len(grid), fit._axis - is_grouped, is_grouped)

    def lined(entry: Entry, x: Any) -> Any:
        nonlocal rows
        own, side = [dim for dim in x.dims if dim not in dims], None
        if len(entry.core) > 1 and x.ndim > 1:
            x, side = _with_columns(x, [*dims, rows.dim] if own[1:] else x.dims, naming.columns.dim)
        if len(own := [dim for dim in own if dim != side]) != 1:
            raise ValueError(
                f"{entry.label} has the dimensions {x.dims}; beside those of the fit, "
                f"{tuple(dims)}, give it one for its rows"
            )
        seen.add_array(entry.label, x, [side])
        names: Names = dict([*enumerate(dims), ("m", own[0]), ("n", side)])
        rows = seen.rulers[own[0]]
        return _Placer(signature, axes, names, has_rows=True).placed(entry, x)

    if design:
        parts = parts_of(design, x := _as_matrix(operands[design.name]))
        found = tuple(lined(design, y) if is_data_array(y) and y.ndim else y for y in parts)
        operands = operands | {design.name: found[0] if parts[0] is x else found}
    every = *seen.coords.values(), *coords
    return Lined(
        operands, None, True, Naming(grid, naming.columns, rows, coords=every, in_xarray=True)
    )
