"""A call with `dim=`: DataArrays are matched and broadcast by name, and answers get their names."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.records import export
from gpulls._core.records.naming import COEFFICIENT, Coordinate, Naming, Ruler, coords_of, rulers_of
from gpulls._intake.pairing.axes import OF_COEFFICIENTS, Arguments, Axes
from gpulls._intake.pairing.labels import AxisLabels
from gpulls._intake.reading.libraries import is_data_array, libraries_of

_OBSERVED, _KEYS = ("b", "y", "v"), ("groups", "clusters")
_MAY_BE_VECTORS = ("t", "weights", *_KEYS)  # with one axis, they serve every problem


class Cube(NamedTuple):
    """The arguments of a call, lined up, and the names of its axes."""

    arguments: Arguments
    grid: tuple[Ruler, ...]
    rows: Ruler
    columns: Ruler
    coords: tuple[Coordinate, ...]

    def naming(self) -> Naming:
        return Naming(self.grid, self.columns, self.rows, coords=self.coords, in_xarray=True)


def _arrays(name: str, x: Any) -> Iterator[Any]:
    parts = x if isinstance(x, tuple) or (name in _KEYS and isinstance(x, list)) else (x,)
    return filter(is_data_array, parts)


def _each(x: Any, change: Any) -> Any:
    if type(x) is tuple:
        return tuple(_each(part, change) for part in x)
    return change(x) if is_data_array(x) else x


def unwrapped(arguments: Arguments) -> Arguments:
    """Lazy data and those on a device leave their DataArrays, which would load them."""
    return {
        name: _each(x, lambda x: x if isinstance(x.data, np.ndarray) else x.data)
        for name, x in arguments.items()
    }


class _Dimensions:
    """The dimensions of the arguments, in order of first sight."""

    def __init__(self) -> None:
        self.rulers: dict[Any, Ruler] = {}
        self.coords: dict[Any, Coordinate] = {}
        self._lengths: dict[Any, tuple[int, str]] = {}
        self._labelled_by: dict[Any, str] = {}

    def add(self, name: str, rulers: Sequence[Ruler], shape: Sequence[int]) -> None:
        for ruler, length in zip(rulers, shape, strict=True):
            dim, known = ruler.dim, self.rulers.setdefault(ruler.dim, ruler)
            first, owner = self._lengths.setdefault(dim, (length, name))
            owner = self._labelled_by.get(dim, owner)
            if first != length:
                raise _disagreement(owner, name, dim, f"have the lengths {first} and {length}")
            if ruler.keys and not known.keys:
                self.rulers[dim], self._labelled_by[dim] = ruler, name
            elif ruler is not known:
                for (_, x), (_, y) in zip(known.keys, ruler.keys, strict=False):
                    if (at := AxisLabels(x).first_difference(AxisLabels(y))) is not None:
                        raise _disagreement(owner, name, dim, f"have {x[at]} and {y[at]} at {at}")

    def add_array(self, name: str, x: Any, but: Any = None) -> None:
        kept = [i for i, dim in enumerate(x.dims) if dim != but]
        rulers = rulers_of(x)
        self.add(name, [rulers[i] for i in kept], [x.shape[i] for i in kept])
        self.coords = {own.name: own for own in coords_of(x) if but not in own.dims} | self.coords


def _disagreement(first: str, second: str, dim: Any, how: str) -> ValueError:
    return ValueError(
        f"{first} and {second} must agree along {dim!r}, but they {how}; give them the same "
        "coordinates, as with xarray.align"
    )


def _in_order(x: Any, dims: Sequence[Any], **lengths: int) -> Any:
    lacking = {dim: lengths.get(str(dim), 1) for dim in dims if dim not in x.dims}
    return (x.expand_dims(lacking) if lacking else x).transpose(*dims)


def _as_matrix(a: Any) -> Any:
    """The variables of a Dataset are its columns."""
    is_dataset = "xarray" in libraries_of(a) and hasattr(type(a), "data_vars")
    return a.to_dataarray(COEFFICIENT) if is_dataset else a


def _column_dim(a: Any, others: Sequence[Any]) -> Any:
    """The dimension of the columns, or None if `a` has none of its own and is a single column."""
    own = [dim for dim in a.dims if dim not in others]
    return COEFFICIENT if COEFFICIENT in own else own[-1] if own else None


def _lined_matrix(a: Any, grid: Sequence[Any], rows: Any, columns: Any, core: Any = None) -> Any:
    if columns is None and a.ndim == 1 and a.name is not None:
        return a.expand_dims({COEFFICIENT: [a.name]}, axis=1).rename(None)
    core = core or (rows, COEFFICIENT if columns is None else columns)
    return _in_order(a, [*(grid if set(a.dims) - set(core) else ()), *core])


def along(arguments: Arguments, axes: Axes, dim: Any, known: Sequence[tuple[int, Ruler]]) -> Cube:
    """Lines up a call with observations.

    `known` has the first axes of the grid, if a result or a stream has settled them. Their rulers
    have no names if it has none for them.
    """
    arguments, seen = dict(arguments), _Dimensions()
    name = next(name for name in _OBSERVED if name in arguments)
    if not is_data_array(observed := arguments[name]):
        raise TypeError(
            f"with dim=, {name} must be a DataArray, not {type(observed).__name__}; for other "
            "arrays, pass axis= instead"
        )
    if not any(dim == own for own in observed.dims):
        raise ValueError(f"dim={dim!r} is not among the dimensions {observed.dims} of {name}")
    if is_settled := all(ruler.dim is not None for _, ruler in known):
        seen.add("the earlier data", [x[1] for x in known], [x[0] for x in known])
    matrix = next((key for key in axes.readers if len(axes.core(key)) == 2), None)
    if matrix:
        arguments[matrix] = _as_matrix(arguments[matrix])
    a: Any = arguments.get(matrix or "")
    column_dim = core = None
    seen.add_array(name, observed)
    if is_data_array(a) and axes.core(name).isupper() and a.ndim > 1:  # a triangle keeps its sides
        core, column_dim = a.dims[-2:], a.dims[-1]
        seen.add_array(str(matrix), a.isel(dict.fromkeys(set(core) - {dim}, 0), drop=True))
    elif is_data_array(a):
        _check_has(str(matrix), a, dim)
        seen.add_array(str(matrix), a, column_dim := _column_dim(a, [*seen.rulers]))
        core = (column_dim or COEFFICIENT, dim) if axes.core(name) == "n" else None
    others = [key for key in arguments if key in (*axes.readers, *_KEYS)]
    others = [key for key in others if key not in (name, matrix, "self")]
    if "groups" in arguments:  # a number for each problem has the axis of the groups first
        others = [key for key in others if axes.core(key)]
    for key in others:
        for x in _arrays(key, arguments[key]) if key not in OF_COEFFICIENTS else ():
            seen.add_array(key, x)
    order = list(seen.rulers)
    grid = [own for own in order if own != dim]
    if known and is_settled and set(observed.dims) == set(order):
        order = [*grid[: observed.dims.index(dim)], dim, *grid[observed.dims.index(dim) :]]

    def lined(key: str, x: Any) -> Any:
        if key in OF_COEFFICIENTS:
            own = [each for each in x.dims if each not in grid]
            own.sort(key=lambda each: each in (column_dim, COEFFICIENT))
            if x.ndim == len(own) or "groups" in arguments:
                return x.transpose(*own) if x.ndim == len(own) else x
            seen.add_array(key, x.isel(dict.fromkeys(own, 0), drop=True))
            if len(axes.core(key)) == 2:
                return _in_order(x, [*grid, *["_row"] * (len(own) < 2), *own])
            at = order.index(dim)
            return _in_order(x, [*grid[:at], *(own or [COEFFICIENT]), *grid[at:]])
        if not axes.core(key):
            if dim in x.dims:
                raise ValueError(f"{key} is one number for each problem, so it cannot have {dim!r}")
            return _in_order(x, grid) if x.ndim else x
        if key not in ("weights", "ridge"):
            _check_has(key, x, dim)
        if x.dims == (dim,) and key in _MAY_BE_VECTORS:
            return x
        return _in_order(x, order, **{str(dim): observed.sizes[dim]})

    for key in (name, *others):
        arguments[key] = _each(arguments[key], lambda x, key=key: lined(key, x))
    columns = Ruler()
    if is_data_array(a):
        arguments[str(matrix)] = a = _lined_matrix(a, grid, dim, column_dim, core)
        columns = rulers_of(a)[-1]
    arguments["axis"] = order.index(dim)
    rulers = tuple(seen.rulers[own] for own in grid)
    return Cube(arguments, rulers, seen.rulers[dim], columns, tuple(seen.coords.values()))


def _check_has(name: str, x: Any, dim: Any) -> None:
    if dim not in x.dims:
        raise ValueError(
            f"{name} has the dimensions {x.dims}, and lacks {dim!r}; rename the one along which "
            "its rows lie"
        )


def of_method(arguments: Arguments) -> Cube:
    """Lines up the arguments for a method of a result of DataArrays, which may take new rows."""
    arguments, seen, fit = dict(arguments), _Dimensions(), arguments["self"]
    naming, skipped = fit._naming, "groups" in arguments
    arguments["self"] = bare = fit._bare
    grid = bare._grid_rulers()[skipped:]
    seen.add("the fit", grid, bare.status.shape[skipped:])
    dims, rows = [ruler.dim for ruler in grid], Ruler(naming.rows.dim or "row")
    coords = [x for x in naming.coords if rows.dim not in x.dims or rows.dim in dims]
    name = next((name for name in ("a", "t", "u") if name in arguments), "")
    given = _as_matrix(arguments.get(name))

    def lined(x: Any) -> Any:
        nonlocal rows
        own = [dim for dim in x.dims if dim not in dims]
        columns = None
        if name == "a" and len(own) > 1:
            known = [dim for dim in own if dim == naming.columns.dim]
            own.remove(columns := known[0] if known else _column_dim(x, [*dims, rows.dim]))
        if len(own) != 1 and x.ndim:
            raise ValueError(
                f"{name} has the dimensions {x.dims}; beside those of the fit, {tuple(dims)}, give "
                "it one for its rows"
            )
        if not x.ndim:
            return x
        seen.add_array(name, x, columns)
        rows, axis = seen.rulers[own[0]], bare._axis - skipped
        if name == "a":
            return x if x.ndim == 1 else _lined_matrix(x, dims, rows.dim, columns)
        return (
            x if x.ndim == 1 and name == "t" else _in_order(x, [*dims[:axis], own[0], *dims[axis:]])
        )

    if name:
        arguments[name] = _each(given, lined)
    return Cube(arguments, grid, rows, naming.columns, (*seen.coords.values(), *coords))


def named_array(name: str, x: Array, cube: Cube, axes: Axes, own: Sequence[Ruler]) -> Any:
    """`own` has a ruler for each axis within a problem."""
    if x.ndim > len(cube.grid) + len(own):
        raise ValueError(
            f"the answer has shape {tuple(x.shape)}, with axes that have no names; pass DataArrays"
        )
    dims = export.distinct((ruler.dim for ruler in own), (ruler.dim for ruler in cube.grid))
    rest = map(Ruler, dims, (ruler.keys for ruler in own))
    rulers = tuple(next(rest) if at is None else cube.grid[at] for at in axes.of_output(x.ndim))
    return export.to_arrays({name: export.Variable(x, rulers)}, cube.coords)[name]
