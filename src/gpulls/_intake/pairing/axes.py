"""Which axes of a call's arguments pair up: to match labels, and to cut the call into blocks.

A rule reads numbers of axes alone. It need not find misuse: a rehearsal of the call does that.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._intake.reading.libraries import column_names

Arguments: TypeAlias = dict[str, Any]  # by name, with the defaults; a method's result is "self"
# For each axis of an array: the axis of the grid that it runs along, or None within a problem.
Labels: TypeAlias = tuple[int | None, ...]
Reader: TypeAlias = Callable[[int], Labels]  # from the number of axes
# An axis of the grid, or a letter for one within a problem: m for rows, n for columns, and _ for
# one that pairs with nothing. A capital marks an axis that keeps its place, whatever its name.
Slot: TypeAlias = int | str
# The arguments that belong to the coefficients and have no rows, with q for their own.
OF_COEFFICIENTS = {"lower": "n", "upper": "n", "d": "q", "c": "qn", "penalty": "qn"}
_CORES = {"a": "mn", "ridge": "", "lam": "", "tol": ""} | OF_COEFFICIENTS


def is_entry(name: str) -> bool:
    """Whether it is one entry of a list, such as "p0[1]", and so a number for each problem."""
    return name.endswith("]")


class Axes(NamedTuple):
    ndim: int  # of the grid
    axis: int  # of the observations, and so of any vector in the result
    readers: dict[str, Reader]  # for each argument that is an array, or holds some
    by_row: bool = False  # whether an output with several axes of its own has the first there too
    cores: Mapping[str, str] = {}  # the letters of arguments, where not as usual
    is_series: bool = False  # whether time is last, unless the caller says otherwise
    can_be_cut: bool = True

    def core(self, name: str) -> str:
        return self.cores.get(name, _CORES.get(name, "" if is_entry(name) else "m"))

    def slots(self, name: str, ndim: int) -> tuple[Slot, ...] | None:
        """The slots of an argument with `ndim` axes, or None if it cannot have so many."""
        labels, core = self.readers[name](ndim), self.core(name)
        if len(labels) != ndim or (own := labels.count(None)) > len(core):
            return None
        letters = iter(core[len(core) - own :])
        return tuple(next(letters) if label is None else label for label in labels)

    def of_output(self, ndim: int) -> Labels:
        if self.by_row or ndim == self.ndim + 1:
            return (*_vectors(self.ndim, self.axis)(self.ndim + 1), *_own(ndim - self.ndim - 1))
        return _first(self.ndim)(ndim)

    def whole(self) -> "Axes":
        """These axes, with all the problems as one."""
        return Axes(0, 0, dict.fromkeys(self.readers, _own))

    def with_rows(self) -> "Axes":
        """These axes, with the rows of the matrices and vectors as one more axis of the grid."""

        def labelled(reader: Reader, ndim: int) -> Labels:
            labels = list(reader(ndim))
            if None in labels:
                labels[labels.index(None)] = self.ndim
            return tuple(labels)

        readers: dict[str, Reader] = {
            name: reader if name in OF_COEFFICIENTS else partial(labelled, reader)
            for name, reader in self.readers.items()
        }
        return Axes(self.ndim + 1, self.axis, readers)


Rule: TypeAlias = Callable[[Arguments], Axes]


def _own(count: int) -> Labels:
    return (None,) * count


def _first(count: int) -> Reader:
    """The first axes are the grid's, unless it is a scalar."""
    return lambda ndim: (*range(count), *_own(ndim - count)) if ndim else ()


def _matrices(ndim: int) -> Labels:
    return (*range(ndim - 2), *_own(min(ndim, 2)))


def _vectors(count: int, axis: int) -> Reader:
    return lambda ndim: (*range(axis), None, *range(axis, count)) if ndim > 1 else _own(ndim)


def ndim_of(x: Any) -> int:
    """Without reading the data. A sequence is judged by its first item."""
    if hasattr(x, "ndim"):
        return int(x.ndim)
    if hasattr(x, "shape"):
        return len(x.shape)
    if column_names(x) is not None:
        return 2
    if isinstance(x, list | tuple):
        return 1 + ndim_of(x[0]) if x else 1
    return int(np.ndim(x))


def _along(count: int, axis: int | None, default: int) -> int:
    return default if axis is None else int(axis) % (count + 1)


def of_operators(arguments: Arguments) -> Axes:
    """The rule for vectors `b` with no matrix. The caller's functions take the whole batch."""
    return _system(0, "b", arguments | {"axis": -1})._replace(can_be_cut=False)


def of_matrices(arguments: Arguments) -> Axes:
    name, a = next(iter(arguments.items()))
    return Axes(ndim_of(a) - 2, ndim_of(a) - 2, {name: _matrices}, cores={name: "mn"})


def _system(batch_axes: int, b: str, arguments: Arguments) -> Axes:
    count = max(batch_axes, ndim_of(arguments[b]) - 1)
    axis = _along(count, arguments["axis"], batch_axes)
    rows, numbers = _vectors(count, axis), _first(count)
    readers = {b: rows, "weights": rows, "ridge": numbers, "tol": numbers}
    return Axes(count, axis, readers | _keys(arguments, rows))


def _keys(arguments: Arguments, rows: Reader) -> dict[str, Reader]:
    """Only a single column of keys is read as an array."""
    given = ((name, arguments.get(name)) for name in ("groups", "clusters"))
    return {name: rows for name, x in given if hasattr(x, "shape") and column_names(x) is None}


def of_systems(arguments: Arguments) -> Axes:
    """The first two arguments are read as the `a` and `b` of `lstsq`."""
    a, b, *_ = arguments
    ndim = ndim_of(arguments[a])
    axes = _system(max(ndim - 2, 0), b, arguments)
    given = (name for name in OF_COEFFICIENTS if arguments.get(name) is not None)
    more = {name: _matrices if len(_CORES[name]) == 2 else axes.readers[b] for name in given}
    return axes._replace(
        readers=axes.readers | {a: _matrices} | more, cores={a: "mn"[: max(ndim, 1)]}
    )


def of_triangles(arguments: Arguments) -> Axes:
    return of_systems(arguments)._replace(cores={"t": "MN", "b": "M"})


def of_projection(arguments: Arguments) -> Axes:
    return of_systems(arguments)._replace(
        cores={"v": "n" if arguments["onto"] in ("row", "null") else "m"}
    )


def of_windows(arguments: Arguments) -> Axes:
    axes = of_systems(arguments)
    readers = axes.readers | {"ridge": axes.readers["weights"]}
    return axes._replace(readers=readers, by_row=True, cores={**axes.cores, "ridge": "m"})


def of_series(arguments: Arguments) -> Axes:
    count = max(ndim_of(arguments["y"]), ndim_of(arguments.get("u"))) - 1
    axis = _along(count, arguments["axis"], 0)
    readers = dict.fromkeys(("t", "u", "y", "weights"), _vectors(count, axis))
    numbers = ("ridge", "lam", *filter(is_entry, arguments))
    readers |= dict.fromkeys(numbers, _first(count)) | _keys(arguments, readers["y"])
    return Axes(count, axis, readers, is_series=arguments["axis"] is not None)


def of_result(arguments: Arguments) -> Axes:
    """The rule for a method whose other arguments, if any, are points `t`."""
    result = arguments["self"]
    count = result.status.ndim
    axes = Axes(count, getattr(result, "_axis", count), {})
    rows = _vectors(count, axes.axis)
    return axes._replace(readers={"self": axes.of_output, "t": rows} | _keys(arguments, rows))


def of_coefficients(arguments: Arguments) -> Axes:
    """The rule for a method that adds an axis to the coefficients."""
    return of_result(arguments)._replace(by_row=True)


def of_intervals(arguments: Arguments) -> Axes:
    """The rule for a method that adds an axis to a prediction."""
    return of_prediction(arguments)._replace(by_row=True)


def of_solve(arguments: Arguments) -> Axes:
    """The rule for a method of a factorization, which takes a `b`."""
    own = of_result(arguments)
    axes = _system(own.ndim, "b", arguments)
    return axes._replace(readers=own.readers | axes.readers)


def of_rotation(arguments: Arguments) -> Axes:
    """The rule for Q·b, where the entries of `b` are not those of the rows."""
    return of_solve(arguments)._replace(cores={"b": "_"})


def of_prediction(arguments: Arguments) -> Axes:
    """The rule for matrices `a` or inputs `u`, of which a fit of one problem takes any batch."""
    own = of_result(arguments)
    ndim = ndim_of(arguments["a"] if "a" in arguments else arguments["u"])
    count = max(own.ndim, ndim - 1 - ("a" in arguments))
    axis = own.axis if own.ndim else count
    readers = own.readers | {"a": _matrices, "u": _vectors(count, axis)}
    # The fit picks the columns of a table by name, if it had a table itself.
    by_name = "a" in arguments and arguments["self"]._model.columns and column_names(arguments["a"])
    cores = {"a": "m" if ndim < 2 else "m_" if by_name else "mn"}
    return Axes(count, axis, readers, cores=cores, is_series=not own.ndim)
