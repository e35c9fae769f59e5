"""What a result knows of its axes: which has the coefficients, and the labels of each."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array

COEFFICIENT = "coefficient"
ROWS = "row"  # for an axis of an answer that is called whatever the rows of the data are


class Ruler(NamedTuple):
    """The name of an axis, and its labels: a name and a column for each of their levels."""

    dim: Any = None
    keys: tuple[tuple[Any, Any], ...] = ()
    binds: bool = False  # whether a DataArray gave the name, by which others are then matched
    types: tuple[Any, ...] = ()  # of each level in polars or Arrow, as `tables.type_of` gives them

    @classmethod
    def of(cls, dim: Any, labels: Any, binds: bool = False) -> "Ruler":
        """A ruler from an index of pandas, a sequence, or None."""
        if labels is None:
            return cls(dim, (), binds)
        if getattr(labels, "nlevels", 1) > 1:
            levels = map(labels.get_level_values, range(labels.nlevels))
            return cls(dim, tuple(zip(labels.names, levels, strict=True)), binds)
        name = getattr(labels, "name", None) if dim is None else dim
        return cls(name, ((name, labels),), binds)

    def labels(self) -> Array | None:
        """Several levels give a tuple for each place."""
        columns = [as_array(labels) for _, labels in self.keys]
        if len(columns) < 2:
            return columns[0] if columns else None
        # As objects, NumPy's finer times would turn into integers.
        lists = (list(x) if x.dtype.kind in "Mm" else x.tolist() for x in columns)
        return np.fromiter(zip(*lists, strict=True), object, len(columns[0]))


class Coordinate(NamedTuple):
    """A coordinate of xarray. One that is the index of its dimension has no values here."""

    name: Any
    dims: tuple[Any, ...]
    values: Any
    attrs: dict[Any, Any]


class Naming(NamedTuple):
    grid: tuple[Ruler, ...] = ()  # for the first axes of `status`
    columns: Ruler = Ruler()  # of the matrix
    rows: Ruler = Ruler()  # with labels only where the result has something for each row
    library: str = ""  # of the caller's tables
    is_grouped: bool = False  # whether the first axis is that of the groups
    coords: tuple[Coordinate, ...] = ()
    in_xarray: bool = False  # whether the fields are DataArrays
    # How many axes follow that of the coefficients. Mapping adds and removes axes at the front.
    trailing: int | None = None

    @property
    def is_plain(self) -> bool:
        """Whether what is made from the result would get no labels from it."""
        return not (self.grid or self.library or self.in_xarray or any(self.rows))

    def of_one_problem(self) -> "Naming":
        return Naming(columns=self.columns, trailing=self.trailing)

    def slots(self) -> dict[int | str, Ruler]:
        """The axes that later data are held to."""
        return dict([*enumerate(self.grid), ("n", self.columns), ("m", self.rows)])

    def without_rows(self) -> "Naming":
        """This naming without the labels of the rows, which may be as large as the data."""
        dim, kept = self.rows.dim, {ruler.dim for ruler in self.grid}
        coords = tuple(x for x in self.coords if dim in kept or dim not in x.dims)
        return self._replace(rows=Ruler(dim), coords=coords)

    def to_state(self) -> dict[str, Any]:
        """This naming in built-in types and NumPy arrays, but for labels that are objects."""

        def plain(ruler: Ruler) -> tuple[Any, ...]:
            keys = tuple((name, as_array(labels)) for name, labels in ruler.keys)
            return tuple(ruler._replace(keys=keys))

        return self._asdict() | {
            "grid": tuple(map(plain, self.grid)),
            "columns": plain(self.columns),
            "rows": plain(self.rows),
            "coords": tuple(
                (name, dims, None if values is None else np.asarray(values), attrs)
                for name, dims, values, attrs in self.coords
            ),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Naming":
        found = cls(**state)
        return found._replace(
            grid=tuple(Ruler(*x) for x in found.grid),
            columns=Ruler(*found.columns),
            rows=Ruler(*found.rows),
            coords=tuple(map(Coordinate._make, found.coords)),
        )


UNNAMED = Naming()


@functools.cache
def unlabelled(trailing: int) -> Naming:
    return Naming(trailing=trailing)


def as_array(labels: Any) -> Array:
    """A list may have labels of several types, which NumPy would make one."""
    if not isinstance(labels, list | tuple):
        return np.asarray(labels)
    is_plain = set(map(type, labels)) <= {int} and (found := np.asarray(labels)).dtype.kind == "i"
    return found if is_plain else np.fromiter(labels, object, len(labels))


def rulers_of(x: Any) -> tuple[Ruler, ...]:
    """The names and labels of the dimensions of a DataArray."""
    indexes = (x.get_index(dim) if dim in x.xindexes else None for dim in x.dims)
    return tuple(Ruler.of(*pair, binds=True) for pair in zip(x.dims, indexes, strict=True))


def coords_of(x: Any) -> tuple[Coordinate, ...]:
    """What `rulers_of` leaves out."""
    levels = {name for ruler in rulers_of(x) for name, _ in ruler.keys} | set(x.xindexes) & set(
        x.dims
    )
    return tuple(
        Coordinate(name, own.dims, None if name in levels else own.data, dict(own.attrs))
        for name, own in x.coords.variables.items()
    )
