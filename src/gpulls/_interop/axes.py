"""Which axes of a call's arguments count problems, so that it can be cut into blocks.

A rule reads numbers of axes alone. It need not find misuse: a rehearsal of the call does that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._interop.trees import Arguments

# For each axis of an array: the axis of the grid that it runs along, or None within a problem.
Labels: TypeAlias = tuple[int | None, ...]
Reader: TypeAlias = Callable[[int], Labels]  # from the number of axes


class Axes(NamedTuple):
    ndim: int  # of the grid
    axis: int  # of the observations, and so of any vector in the result
    readers: dict[str, Reader]  # for each argument that is an array, or holds some
    by_row: bool = False  # whether an output with several axes of its own has the first there too

    def of_output(self, ndim: int) -> Labels:
        if self.by_row or ndim == self.ndim + 1:
            return (*_vectors(self.ndim, self.axis)(self.ndim + 1), *_own(ndim - self.ndim - 1))
        return _first(self.ndim)(ndim)

    def with_rows(self) -> "Axes":
        """With the rows of the matrices and the vectors as one more axis of the grid."""

        def labelled(reader: Reader, ndim: int) -> Labels:
            labels = list(reader(ndim))
            if None in labels:
                labels[labels.index(None)] = self.ndim
            return tuple(labels)

        readers: dict[str, Reader] = {
            name: partial(labelled, reader) for name, reader in self.readers.items()
        }
        return Axes(self.ndim + 1, self.axis, readers)


Rule: TypeAlias = Callable[[Arguments], Axes]


class Tall(NamedTuple):
    """For a function of `a` and `b` that can also be cut along its rows."""

    digest: Callable[[Arguments], Any]  # of a run of rows
    combine: Callable[[list[Any], str | None], Any]  # several digests into one, on a device
    finish: Callable[[Any, Arguments], Any]  # from that of all the rows to the result


def _own(count: int) -> Labels:
    return (None,) * count


def _first(count: int) -> Reader:
    """The first axes are the grid's, unless it is a scalar."""
    return lambda ndim: (*range(count), *_own(ndim - count)) if ndim else ()


def _matrices(ndim: int) -> Labels:
    return (*range(ndim - 2), None, None)


def _vectors(count: int, axis: int) -> Reader:
    return lambda ndim: (*range(axis), None, *range(axis, count)) if ndim > 1 else _own(ndim)


def ndim_of(x: Any) -> int:
    return int(x.ndim if hasattr(x, "ndim") else np.ndim(x))


def _along(count: int, axis: int | None, default: int) -> int:
    return default if axis is None else int(axis) % (count + 1)


def whole(arguments: Arguments) -> Axes:
    """For a call that cannot be cut."""
    return Axes(0, 0, dict.fromkeys(("b", "weights", "ridge"), _own))


def of_matrices(arguments: Arguments) -> Axes:
    name, a = next(iter(arguments.items()))
    return Axes(ndim_of(a) - 2, ndim_of(a) - 2, {name: _matrices})


def _system(batch_axes: int, b: str, arguments: Arguments) -> Axes:
    count = max(batch_axes, ndim_of(arguments[b]) - 1)
    axis = _along(count, arguments["axis"], batch_axes)
    rows, numbers = _vectors(count, axis), _first(count)
    return Axes(count, axis, {b: rows, "weights": rows, "ridge": numbers, "tol": numbers})


def of_systems(arguments: Arguments) -> Axes:
    """The first two arguments are read as the `a` and `b` of `lstsq`."""
    a, b, *_ = arguments
    axes = _system(ndim_of(arguments[a]) - 2, b, arguments)
    return axes._replace(readers=axes.readers | {a: _matrices})


def of_windows(arguments: Arguments) -> Axes:
    axes = of_systems(arguments)
    return axes._replace(readers=axes.readers | {"ridge": axes.readers["b"]}, by_row=True)


def of_series(arguments: Arguments) -> Axes:
    count = max(ndim_of(arguments["y"]), ndim_of(arguments.get("u"))) - 1
    axis = _along(count, arguments["axis"], 0)
    readers = dict.fromkeys(("t", "u", "y", "weights"), _vectors(count, axis))
    return Axes(count, axis, readers | dict.fromkeys(("ridge", "lam"), _first(count)))


def of_result(arguments: Arguments) -> Axes:
    """For a method whose other arguments, if any, are points `t`."""
    result = arguments["self"]
    count = result.status.ndim
    axes = Axes(count, getattr(result, "_axis", count), {})
    return axes._replace(readers={"self": axes.of_output, "t": _vectors(count, axes.axis)})


def of_coefficients(arguments: Arguments) -> Axes:
    """For a method that adds an axis to the coefficients."""
    return of_result(arguments)._replace(by_row=True)


def of_solve(arguments: Arguments) -> Axes:
    """For a method of a factorization, which takes a `b`."""
    own = of_result(arguments)
    axes = _system(own.ndim, "b", arguments)
    return axes._replace(readers=own.readers | axes.readers)


def of_prediction(arguments: Arguments) -> Axes:
    """For matrices `a` or inputs `u`, of which a fit of one problem takes any batch."""
    own = of_result(arguments)
    batch_axes = ndim_of(arguments["a"]) - 2 if "a" in arguments else ndim_of(arguments["u"]) - 1
    count = max(own.ndim, batch_axes)
    axis = own.axis if own.ndim else count
    return Axes(count, axis, own.readers | {"a": _matrices, "u": _vectors(count, axis)})
