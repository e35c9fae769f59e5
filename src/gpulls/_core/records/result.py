"""The records that public functions return."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar, cast, dataclass_transform

import numpy as np

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, is_dask_array, to_numpy
from gpulls._core.records import export, storing
from gpulls._core.records.naming import COEFFICIENT, ROWS, UNNAMED, Naming, Ruler, unlabelled
from gpulls._core.records.printing import count_statuses, describe
from gpulls._core.shapes import inserted, without
from gpulls._core.status import ADVICE, FACTOR_ADVICE, NONFINITE, LinAlgError, Status

_INDICES_SHOWN, _LINE = 5, 80
# Starts the name of a field that is None unless the call asked for it. It is read by the rest of
# its name, so that the public fields of a result always hold arrays.
ASKED = "_asked_"


_Kind = TypeVar("_Kind", bound=type)


@dataclass_transform(frozen_default=True, eq_default=False)
def record(kind: _Kind) -> _Kind:
    """Makes a class of results a dataclass, whose `_naming` is a field after its public ones.

    As a field, it goes wherever Dask or a framework takes the others. None is keyword-only, as Dask
    rebuilds a dataclass by position.
    """
    if "_naming" not in getattr(kind, "__dataclass_fields__", ()):
        kind.__annotations__["_naming"] = Naming
        kind._naming = field(default_factory=lambda: UNNAMED)  # type: ignore[attr-defined]
    return dataclass(frozen=True, eq=False, repr=False)(kind)  # type: ignore[return-value]


class Result(Generic[ArrayT]):
    """A record with a `status` array, read by attribute so that it can grow."""

    __slots__ = "__dict__", "__weakref__", "_naming"  # so that `vars` lists arrays alone

    status: ArrayT
    _naming: Naming
    _advice: ClassVar[dict[Status, str]] = ADVICE
    _methods: ClassVar[tuple[str, ...]] = ()
    # The names of a field's axes within a problem, unless it has just that of the coefficients.
    _dims: ClassVar[dict[str, tuple[str, ...]]] = {}
    _follows_axis: ClassVar[bool] = True  # or else its vectors always lie last
    _keeps_rows: ClassVar[bool] = False  # whether it has a use for the labels of the rows
    _of_rows: ClassVar[tuple[str, ...]] = ()  # fields that are asked for, and shaped as the data
    _derived: ClassVar[tuple[str, ...]] = ()  # properties that a table has beside the fields
    _called: ClassVar[str] = "the fit"  # in a message
    _without_groups: ClassVar[str] = "the fit has no groups; leave groups= out, or fit with it too"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("gpulls."):
            cls.__module__ = "gpulls"  # which pickles name, wherever the class may move

    def __getstate__(self) -> dict[str, Any]:
        return storing.to_state(self._bare) | {"naming": self._naming.to_state()}

    def __setstate__(self, state: Any) -> None:
        found, naming = storing.from_state(type(self), state)
        vars(self).update(found)
        vars(self).update(vars(self._named(naming)))

    @classmethod
    def _upgrade(cls, given: dict[str, Any], trailing: int | None) -> int | None:
        """Brings the fields of a format before 2 up to date, and gives `Naming.trailing`."""
        return given["status"].ndim - given["_axis"] if "_axis" in given else trailing

    @classmethod
    def _completed(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Stored fields, with any that were added since and follow from them."""
        return given

    @classmethod
    def _quickly(cls, trailing: int, values: Iterable[Any]) -> Self:
        """From all the fields in their order, in half the time that a frozen dataclass takes."""
        found = object.__new__(cls)
        object.__setattr__(found, "_naming", unlabelled(trailing))
        found.__dict__.update(zip(cls.__match_args__, values))  # type: ignore[attr-defined]  # noqa: B905
        return found

    def _with(self, **changes: Any) -> Self:
        """As `dataclasses.replace`, but it reads no field, as one may be worked out on demand."""
        found = object.__new__(type(self))
        object.__setattr__(found, "_naming", self._naming)
        vars(found).update(vars(self), **changes)
        return found

    def _named(self, naming: Naming) -> Self:
        """Gives a new result its naming. If it is to have DataArrays, this returns a copy."""
        object.__setattr__(self, "_naming", naming)
        if not naming.in_xarray:
            return self
        return self._replaced(export.to_arrays(self._variables(), naming.coords))

    @property
    def _bare(self) -> Self:
        """The same result, with plain arrays in the place of any DataArrays."""
        if not (naming := self._naming).in_xarray:
            return self
        found = self._replaced({name: getattr(self, name).data for name in self._names()})
        return found._named(naming._replace(in_xarray=False))

    @property
    def _axis(self) -> int:
        """Of the coefficients."""
        return int(self.status.ndim) - (self._naming.trailing or 0)

    @property
    def groups(self) -> Array | None:
        """The keys along the first axis of a fit with `groups=`, or else `None`.

        Keys of several columns are tuples.
        """
        return self._naming.grid[0].labels() if self._naming.is_grouped else None

    def _vector_axis(self, x: Array) -> int:
        """Where a field has the one axis that `status` lacks."""
        if self._naming.trailing is not None or not self._follows_axis:
            return self._axis
        grid = tuple(self.status.shape)
        fitting = [axis for axis in range(x.ndim) if without(tuple(x.shape), axis) == grid]
        if len(fitting) > 1 and x.shape[fitting[0]] > 1:
            raise ValueError(
                "this result does not record which axis has the coefficients, and its shapes do "
                "not tell; solve the problems again"
            )
        return fitting[-1]

    def _ruler(self, dim: str) -> Ruler:
        """The name and labels of an axis within a problem."""
        return self._naming.columns._replace(dim=dim) if dim == COEFFICIENT else Ruler(dim)

    def _grid_rulers(self) -> tuple[Ruler, ...]:
        """Labels of another length are stale, as after a framework has sliced every field."""
        pairs = zip(
            (*self._naming.grid, *(Ruler(),) * self.status.ndim), self.status.shape, strict=False
        )
        given = [Ruler(x.dim) if x.keys and len(x.keys[0][1]) != n else x for x, n in pairs]
        names = (f"dim_{i}" if x.dim is None else x.dim for i, x in enumerate(given))
        return tuple(
            x._replace(dim=dim) for dim, x in zip(export.distinct(names), given, strict=True)
        )

    def _variables(self, *more: str) -> dict[str, export.Variable]:
        """The fields and these properties, with the names and labels of their axes."""
        grid, found = self._grid_rulers(), {}
        for name in (*self._names(), *more):
            count = (x := getattr(self, name)).ndim - len(grid)
            if name in self._of_rows:
                found[name] = self._by_row(x, grid)
                continue
            own = [self._ruler(dim) for dim in self._dims.get(name, (COEFFICIENT,))[:count]]
            dims = export.distinct((ruler.dim for ruler in own), (ruler.dim for ruler in grid))
            at = self._vector_axis(x) if count == 1 else len(grid)
            rulers = (*grid[:at], *map(Ruler, dims, (ruler.keys for ruler in own)), *grid[at:])
            found[name] = export.Variable(x, rulers, tuple(range(at, at + count)))
        return found

    def _by_row(self, x: Array, grid: tuple[Ruler, ...]) -> export.Variable:
        rows, first = self._naming.rows, int(self._naming.is_grouped)
        (dim,) = export.distinct([rows.dim or ROWS], (ruler.dim for ruler in grid))
        rulers = inserted(grid[first:], at := self._axis - first, Ruler(dim, rows.keys))  # type: ignore[arg-type]
        return export.Variable(x, cast(tuple[Ruler, ...], rulers), (at,))

    @property
    def _has_rows(self) -> bool:
        return any(getattr(self, ASKED + name) is not None for name in self._of_rows)

    def _without_rows(self) -> Self:
        """With just the fields that have an entry for each problem."""
        return self._with(**{ASKED + name: None for name in self._of_rows})

    def to_frame(self) -> Any:
        """A table with a row for each problem, and a column for each entry of each field.

        It is a pandas table, indexed by the groups, labels or positions of the problems. If the
        data came from polars or Arrow, so does the table, and its first columns hold that index.
        """
        found = self._bare._without_rows().compute()
        return export.to_frame(found._variables(*self._derived), self._naming.library)

    def to_xarray(self) -> Any:
        """A `Dataset` of the fields, which is lazy if they are."""
        return export.to_dataset(self._bare._variables(*self._derived), self._naming.coords)

    def _repr_html_(self) -> str | None:
        from gpulls._core.records.notebook import to_html

        try:
            variables = self._bare._without_rows()._variables()
        except ValueError:  # of an old file, which the text will show
            return None
        return to_html(type(self).__name__, variables, ("to_frame()", "to_xarray()", *self._uses()))

    def _uses(self) -> tuple[str, ...]:
        return (*("groups",) * self._naming.is_grouped, *self._methods, "check()")

    def _names(self) -> list[str]:
        names = (each.name for each in fields(self))  # type: ignore[arg-type]
        names = (x.removeprefix(ASKED) if vars(self).get(x) is not None else x for x in names)
        return [name for name in names if not name.startswith("_")]

    def _replaced(self, arrays: Mapping[str, Array]) -> Self:
        """With these in the place of those that `_names` lists."""
        own = {ASKED * hasattr(self, ASKED + name) + name: x for name, x in arrays.items()}
        return replace(self, **own)  # type: ignore[type-var]

    def _asked(self, name: str, argument: str) -> Array:
        if (found := getattr(self, ASKED + name)) is None:
            raise AttributeError(f"only a fit with {argument} has {name}")
        return found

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

    def _read(self, design: Any) -> Any:
        """The new matrices or points of a method, read as those of the fit were."""
        raise NotImplementedError

    def _picks_columns(self, design: Any) -> bool:
        """Whether `_read` finds its columns in this table by their names."""
        return False

    def _named_after(self, operands: dict[str, Any]) -> Self:
        """The same result, with any names that it takes from the caller's own containers."""
        return self

    def _in_groups(self, first_rows: Callable[[int], Array]) -> Self:
        """The same result of windows. The function marks so many first rows of each group."""
        return self

    @property
    def _may_have_corners(self) -> bool:
        """False for the fit of a layer, which keeps any NaN out of its own gradient."""
        return True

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
        return computed._named(self._naming)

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
        raise LinAlgError("\n".join(lines))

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


class Factorization(Result[ArrayT]):
    """A factorization, whose methods take vectors for the rows of its matrix."""

    _follows_axis: ClassVar[bool] = False
    _keeps_rows: ClassVar[bool] = True
    _called: ClassVar[str] = "the factored matrix"
    _advice: ClassVar[dict[Status, str]] = FACTOR_ADVICE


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
