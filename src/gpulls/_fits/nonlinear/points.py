"""The `t` of `curve_fit` in any form that SciPy takes, and series that lie on several axes.

The pipeline gets flat coordinates, and `Form` puts them together again for the model.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, is_array, is_dask_array, namespace
from gpulls._core.checks import check_integer
from gpulls._core.devices import Place
from gpulls._core.shapes import Shape, broadcast, without
from gpulls._intake.arguments import read_argument
from gpulls._intake.pairing.axes import ndim_of
from gpulls._intake.points import coordinates_of
from gpulls._intake.reading.containers import read
from gpulls._intake.reading.libraries import is_data_array, is_table
from gpulls._intake.shapes import check_axis
from gpulls._pipeline.trees import map_arrays

_POINTS = "the points of a series"  # a dimension that stands for several


class Form(NamedTuple):
    """How the caller gave `t`. Results store it."""

    stacked: int | None = None  # the axis of an array that has the coordinates: 0 or −1
    mesh: tuple[int, ...] = ()  # the shape of each, if it has several axes
    is_image: bool = False  # whether a series has that shape too
    whole: tuple[Any, ...] = ()  # `t` itself, if it has no entry for each value of a series

    def for_batch(self, place: Place, t: Sequence[Any]) -> Any:
        """A mesh stays flat, so that it broadcasts against a column of parameters."""
        if self.whole:
            return map_arrays(lambda _, x: place.xp.asarray(place.put(x), copy=True), self.whole[0])
        if self.stacked is not None and getattr(t[0], "ndim", 2) == 1:
            return place.xp.stack(t, axis=self.stacked)
        return tuple(t) if len(t) > 1 or self.stacked is not None else t[0]

    def for_each(self, t: Sequence[Array]) -> Callable[[int], Any]:
        """Gives the `t` of a series as SciPy does, which makes one array of a tuple."""
        if self.whole:
            return lambda _: map_arrays(lambda _, x: x.copy(), self.whole[0])
        each = [x.reshape(len(x), *(self.mesh or x.shape[1:])) for x in np.broadcast_arrays(*t)]
        found = each[0]
        if len(t) > 1 or self.stacked is not None:
            found = np.stack(each, axis=self.stacked or 1)
        first = found[0]
        return lambda i: (first if len(found) == 1 else found[i]).copy()


def shape_of_data(x: Any) -> Shape:
    """Without reading it. A sequence is judged by its first item."""
    if hasattr(x, "shape"):
        return tuple(x.shape)
    if isinstance(x, list | tuple):
        return (len(x), *(shape_of_data(x[0]) if x else ()))
    return (len(x), x.num_columns) if hasattr(x, "num_columns") else np.shape(x)


def _lines_up(own: Shape, shape: Shape, axis: int) -> bool:
    """Whether a coordinate has the points of every series, or those of each."""
    if len(own) <= 1:
        return (own or (1,))[0] == shape[axis]
    is_like = len(own) == len(shape) and own[axis] == shape[axis]
    return is_like and broadcast(without(own, axis), without(shape, axis)) is not None


def _changed(name: str, x: Any, change: Callable[[Array], Array]) -> Any:
    """`x` is read first, so that its mask and its times stay with it."""
    if is_dask_array(x):
        return change(x)
    return map_arrays(
        lambda _, y: change(y), read(name, x) if name == "t" else read_argument(name, x)
    )


def _flat(x: Any, mesh: Shape) -> Any:
    def flatten(y: Array) -> Array:
        return (xp := namespace(y)).reshape(xp.broadcast_to(y, mesh), (math.prod(mesh),))

    return _changed("t", x, flatten)


def split(t: Any, stacked: int | None, mesh: Shape) -> tuple[Any, ...]:
    """The flat coordinates of a mesh, or of an array that has them on this axis."""
    if stacked is None:
        return tuple(_flat(x, mesh) for x in coordinates_of(t))
    t = _changed("t", t, lambda x: x)
    count = next(iter(t if isinstance(t, tuple) else [t])).shape[stacked]
    places = ((i, ...) if stacked == 0 else (..., i) for i in range(count))
    return tuple(_flat(map_arrays(lambda _, x, at=at: x[at], t), mesh) for at in places)  # type: ignore[misc]


def mesh_of(t: Any, stacked: int | None) -> Shape | None:
    """The shape of the points, or None if the coordinates have none in common."""
    shapes = [shape_of_data(x) for x in coordinates_of(t)]
    if stacked is not None:
        return without(shapes[0], stacked % len(shapes[0])) if len(shapes[0]) > 1 else None
    mesh = tuple(map(max, zip(*shapes, strict=False)))  # a sparse one too
    return mesh if all(broadcast(shape, mesh) == mesh for shape in shapes) else None


def as_whole(t: Any, form: Form) -> Form:
    """SciPy makes an array of a list or a tuple, and leaves anything else to the model."""
    if isinstance(t, list | tuple) and len({shape_of_data(x) for x in t}) == 1:
        t = np.asarray(t)
    is_numbers = isinstance(t, np.ndarray) and t.dtype.kind in "biuf"
    return form._replace(whole=(np.array(t, float) if is_numbers else t,))


def arranged(t: Any, y: Any, axis: int | None, dim: Any, is_grouped: bool) -> tuple[Any, Form]:
    """The coordinates for the pipeline, which also has the words for a call that is amiss."""
    parts = coordinates_of(t)
    if is_data_array(y) and axis is None and dim in y.dims:
        axis = y.dims.index(dim)
    if y is None or any(map(is_data_array, parts)) or (axis is None and ndim_of(y) != 1):
        return t, Form()
    shape, at = shape_of_data(y), axis or 0
    if not -len(shape) <= at < len(shape) or any(math.isnan(size) for size in shape):
        return t, Form()
    m, has_values = shape[at], not isinstance(t, dict) and all(map(_has_entries, parts))
    if has_values and all(_lines_up(shape_of_data(x), shape, at % len(shape)) for x in parts):
        return t, Form()
    for stacked in (None, 0, -1)[: 3 if len(parts) == 1 else 1] * (has_values and not is_table(t)):
        mesh = mesh_of(t, stacked)
        if mesh and math.prod(mesh) == m and not (is_grouped and mesh[1:]):
            return split(t, stacked, mesh), Form(stacked, mesh if mesh[1:] else ())
    if is_grouped or any(map(is_dask_array, parts)):
        return t, Form()
    return np.arange(m), as_whole(t, Form())


def _has_entries(x: Any) -> bool:
    return is_array(x) or isinstance(x, list | tuple) or np.isscalar(x) or hasattr(x, "__len__")


class SeriesAxes(NamedTuple):
    """Adjacent axes that together hold one series."""

    shape: Shape  # of `y`
    first: int
    ndim: int  # of one series
    dims: tuple[Any, ...]  # their names, if `y` has any

    @classmethod
    def of(cls, y: Any, axis: Sequence[Any]) -> "SeriesAxes":
        shape = shape_of_data(y)
        axes = [check_axis(check_integer("axis", x), "y", shape) for x in axis]
        if not axes or axes != list(range(axes[0], axes[0] + len(axes))):
            raise ValueError(
                f"axis={tuple(axis)} must be adjacent axes in rising order; move them together"
            )
        dims = y.dims[axes[0] : axes[-1] + 1] if is_data_array(y) else ()
        return cls(shape, axes[0], len(axes), dims)

    @property
    def mesh(self) -> Shape:
        return self.shape[self.first : self.first + self.ndim]

    def merged(self, name: str, x: Any) -> Any:
        """An array with the axes of `y`, or with just those of one series, with those as one."""
        if x is None or not (own := shape_of_data(x)):
            return x
        if is_data_array(x) and set(self.dims) & set(x.dims):
            first = min(x.dims.index(dim) for dim in self.dims if dim in x.dims)
            lacking = {
                dim: size
                for dim, size in zip(self.dims, self.mesh, strict=True)
                if dim not in x.dims
            }
            x = x.expand_dims(lacking).stack({_POINTS: self.dims}, create_index=False)
            return x.transpose(*x.dims[:first], _POINTS, *x.dims[first:-1])
        if (
            is_data_array(x)
            and self.dims
            and not any(str(dim).startswith("dim_") for dim in x.dims)
        ):
            return x  # it is for whole series, and is matched by its names
        first = self.first if len(own) == len(self.shape) else 0
        before, within, after = own[:first], own[first:][: self.ndim], own[first + self.ndim :]
        if (
            len(own) not in (self.ndim, len(self.shape))
            or broadcast(within, self.mesh) != self.mesh
        ):
            raise ValueError(
                f"{name} of shape {own} must have the shape of one series, {self.mesh}, or "
                f"broadcast on as many axes to that of y, {self.shape}"
            )

        def merge(y: Array) -> Array:
            y = (xp := namespace(y)).broadcast_to(y, (*before, *self.mesh, *after))
            return xp.reshape(y, (*before, math.prod(self.mesh), *after))

        return _changed(name, x, merge)

    def arranged(self, t: Any) -> tuple[Any, Form]:
        form, parts = Form(None, self.mesh, is_image=True), coordinates_of(t)
        for stacked in (0, -1) if len(parts) == 1 and shape_of_data(t) != self.shape else ():
            if mesh_of(t, stacked) == self.mesh:
                return split(t, stacked, self.mesh), form._replace(stacked=stacked)
        return tuple(self.merged("t", x) for x in parts), form
