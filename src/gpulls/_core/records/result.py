"""The records that public functions return."""

import textwrap
from dataclasses import fields, replace
from typing import Any, ClassVar, Generic, NoReturn, Self

import numpy as np

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, is_dask_array, to_numpy
from gpulls._core.records import export, storing
from gpulls._core.records.naming import (
    COEFFICIENT,
    ROWS,
    UNNAMED,
    Naming,
    Ruler,
    coords_of,
    rulers_of,
)
from gpulls._core.records.printing import count_statuses, describe
from gpulls._core.shapes import without
from gpulls._core.status import ADVICE, NONFINITE, Status

_INDICES_SHOWN, _LINE = 5, 80


class Result(Generic[ArrayT]):
    """A record with a `status` array, read by attribute so that it can grow.

    No field is keyword-only, as Dask rebuilds a dataclass by position.
    """

    __slots__ = "__dict__", "__weakref__", "_axes_after", "_known_as"  # which `vars` does not list

    status: ArrayT
    _advice: ClassVar[dict[Status, str]] = ADVICE
    _methods: ClassVar[tuple[str, ...]] = ()
    # If its methods take data: the axes within a problem whose labels it keeps, with the grid's.
    _remembers: ClassVar[str | None] = None
    # The names of a field's axes within a problem, unless it has just that of the coefficients.
    _dims: ClassVar[dict[str, tuple[str, ...]]] = {}
    _follows_axis: ClassVar[bool] = False  # whether its vectors lie on `axis`, with no `_axis`
    _has_rows: ClassVar[bool] = False  # whether a field has an entry for each row of the data
    _derived: ClassVar[tuple[str, ...]] = ()  # properties that a table has beside the fields

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("gpulls."):
            cls.__module__ = "gpulls"  # which pickles name, wherever the class may move

    def __getstate__(self) -> dict[str, Any]:
        state = storing.to_state(self._bare) | {"labels": self._labels, "trailing": self._trailing}
        return state if self._naming is UNNAMED else state | {"naming": self._naming.to_state()}

    def __setstate__(self, state: Any) -> None:
        found = storing.from_state(type(self), state)
        found._remember(state.get("labels", {}))
        naming, trailing = storing.naming_in(type(self).__name__, state), state.get("trailing")
        vars(self).update(vars(found._ending_in(trailing)._named(naming)))
        object.__setattr__(self._ending_in(trailing), "_known_as", naming)

    @property
    def _labels(self) -> dict[Any, Any]:
        """These are not a field, as they hold no array that Dask or a device should see."""
        labels: dict[Any, Any] = vars(self).get("_memory", {})
        return labels

    def _remember(self, labels: dict[Any, Any]) -> None:
        if labels:
            vars(self)["_memory"] = labels

    @property
    def _naming(self) -> Naming:
        """Not a field either, so for a copy by another library it is read from the DataArrays."""
        naming: Naming = getattr(self, "_known_as", UNNAMED)
        if naming is UNNAMED and hasattr(self.status, "xindexes"):
            return Naming(rulers_of(self.status), coords=coords_of(self.status), in_xarray=True)
        return naming

    def _named(self, naming: Naming) -> Self:
        """Gives a new result its labels. If it is to have DataArrays, this returns a copy."""
        object.__setattr__(self, "_known_as", naming)
        if not naming.in_xarray:
            return self
        found = replace(self, **export.to_arrays(self._variables(), naming.coords))  # type: ignore[type-var]
        object.__setattr__(found, "_known_as", naming)
        found._remember(self._labels)
        return found._ending_in(self._trailing)

    @property
    def _trailing(self) -> int | None:
        """How many axes follow that of the vectors, if a result with no `_axis` knows."""
        return getattr(self, "_axes_after", None)

    def _ending_in(self, trailing: int | None) -> Self:
        """Records, in a new result, how many axes follow that of its vectors."""
        object.__setattr__(self, "_axes_after", trailing)
        return self

    @property
    def _bare(self) -> Self:
        """The same result, with plain arrays in the place of any DataArrays."""
        if not (naming := self._naming).in_xarray:
            return self
        found = replace(self, **{name: getattr(self, name).data for name in self._names()})  # type: ignore[type-var]
        found._remember(self._labels)
        return found._ending_in(self._trailing)._named(naming._replace(in_xarray=False))

    @property
    def groups(self) -> Array | None:
        """The keys along the first axis of a fit with `groups=`, or else `None`.

        Keys of several columns are tuples.
        """
        return self._naming.grid[0].labels() if self._naming.is_grouped else None

    def _vector_axis(self, x: Array) -> int:
        """Where a field has the one axis that `status` lacks."""
        grid, last = tuple(self.status.shape), x.ndim - 1
        if hasattr(self, "_axis") or self._trailing is not None or not self._follows_axis:
            return int(getattr(self, "_axis", last - (self._trailing or 0)))
        fitting = [axis for axis in range(x.ndim) if without(tuple(x.shape), axis) == grid]
        if len(fitting) > 1 and x.shape[fitting[0]] > 1:
            raise ValueError(
                "this result does not record which axis has the coefficients, and its shapes do "
                "not tell; solve the problems again"
            )
        return fitting[-1]

    def _ruler(self, dim: str) -> Ruler:
        """The name and labels of an axis within a problem."""
        if dim == ROWS and self._has_rows:
            return (rows := self._naming.rows)._replace(dim=ROWS if rows.dim is None else rows.dim)
        return self._naming.columns._replace(dim=dim) if dim == COEFFICIENT else Ruler(dim)

    def _grid_rulers(self) -> tuple[Ruler, ...]:
        given = (*self._naming.grid, *(Ruler(),) * self.status.ndim)[: self.status.ndim]
        names = (f"dim_{i}" if x.dim is None else x.dim for i, x in enumerate(given))
        return tuple(
            Ruler(dim, x.keys) for dim, x in zip(export.distinct(names), given, strict=True)
        )

    def _variables(self, *more: str) -> dict[str, export.Variable]:
        """The fields and these properties, with the names and labels of their axes."""
        grid, found = self._grid_rulers(), {}
        for name in (*self._names(), *more):
            count = (x := getattr(self, name)).ndim - len(grid)
            own = [self._ruler(dim) for dim in self._dims.get(name, (COEFFICIENT,))[:count]]
            dims = export.distinct((ruler.dim for ruler in own), (ruler.dim for ruler in grid))
            at = self._vector_axis(x) if count == 1 else len(grid)
            rulers = (*grid[:at], *map(Ruler, dims, (ruler.keys for ruler in own)), *grid[at:])
            found[name] = export.Variable(x, rulers, tuple(range(at, at + count)))
        return found

    def to_frame(self) -> Any:
        """A table with a row for each problem, and a column for each entry of each field.

        It is a pandas table, indexed by the groups, labels or positions of the problems. If the
        data came from polars or Arrow, so does the table, and its first columns hold that index.
        """
        found = self._bare.compute()
        return export.to_frame(found._variables(*self._derived), self._naming.library)

    def to_xarray(self) -> Any:
        """A `Dataset` of the fields, which is lazy if they are."""
        return export.to_dataset(self._bare._variables(*self._derived), self._naming.coords)

    def _repr_html_(self) -> str | None:
        from gpulls._core.records.notebook import to_html

        try:
            variables = self._bare._variables()
        except ValueError:  # of an old file, which the text will show
            return None
        return to_html(type(self).__name__, variables, ("to_frame()", "to_xarray()", *self._uses()))

    def _uses(self) -> tuple[str, ...]:
        return (*("groups",) * self._naming.is_grouped, *self._methods, "check()")

    @classmethod
    def _make(cls, *values: Any) -> Self:
        """A result from a record of arrays and then the private fields, whose sum mypy cannot
        count."""
        return cls(*values)

    def _names(self) -> list[str]:
        names = (field.name for field in fields(self))  # type: ignore[arg-type]
        return [name for name in names if not name.startswith("_")]

    def _refuse_position(self, *_: object) -> NoReturn:
        names = ", ".join(f".{name}" for name in (*self._names(), *self._methods))
        raise TypeError(
            f"{type(self).__name__} cannot be unpacked or indexed; read its fields by name: {names}"
        )

    __iter__ = __getitem__ = _refuse_position

    def _checked_status(self) -> Array:
        return to_numpy(self.status)

    def _for_stacking(self) -> Self:
        """The same result, with no private field whose own axes depend on the data."""
        return self

    def _with_axis(self, axis: int) -> Self:
        """The same fields, read as having their vectors on this axis."""
        return replace(self, _axis=axis)  # type: ignore[type-var]

    def _for_single_precision(self) -> Self:
        """The same result, with no private field that would be spoilt by rounding to float32."""
        return self

    def compute(self, **keywords: Any) -> Self:
        """Compute all the Dask arrays of this result in one pass.

        The keywords go to `dask.compute`. A result that is not lazy is returned as it is.
        """
        if not is_dask_array((bare := self._bare).status):
            return self
        import dask

        computed: Self = dask.compute(bare, **keywords)[0]
        computed._remember(self._labels)
        return computed._ending_in(self._trailing)._named(self._naming)

    def check(self) -> Self:
        """Return this result, or raise `LinAlgError` if any problem failed.

        A rank-deficient problem has a valid answer, and is no failure.
        """
        status = self._bare._checked_status()
        failures = np.count_nonzero(status >= NONFINITE)
        if failures == 0:
            return self
        lines = [f"{failures} of {status.size} problems failed."]
        for code, advice in self._advice.items():
            where = np.flatnonzero(status == int(code))
            if where.size:
                place = _list_indices(where, status.shape, self.groups)
                lines.append(f"{where.size} {code.name}{place}: {advice}.")
        raise np.linalg.LinAlgError("\n".join(lines))

    def __repr__(self) -> str:
        bare = self._bare
        shown = {name: describe(getattr(bare, name), name == "status") for name in self._names()}
        shown["also"] = textwrap.fill(", ".join(self._uses()), _LINE)
        width = max(map(len, shown)) + 2
        lines = (
            f"{name:>{width}}: " + text.replace("\n", "\n" + " " * (width + 2))
            for name, text in shown.items()
        )
        return "\n".join((f"{type(self).__name__}: {count_statuses(bare.status)}", *lines))


def _list_indices(flat: Array, shape: tuple[int, ...], groups: Array | None) -> str:
    if not shape:
        return ""
    indices = np.transpose(np.unravel_index(flat[:_INDICES_SHOWN], shape)).tolist()
    if groups is not None:
        indices = [
            [
                groups[first : first + 1].astype(str).item()
                if groups.dtype.kind in "Mm"
                else groups.item(first),
                *rest,
            ]
            for first, *rest in indices
        ]
    shown = [repr(tuple(index) if len(shape) > 1 else index[0]) for index in indices]
    return " at " + ", ".join(shown + ["..."] * (flat.size > _INDICES_SHOWN))
