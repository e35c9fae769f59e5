"""From series and their points to a batch, whose matrices are made a chunk at a time.

The batch's `a` has the shape and precision of those matrices, and takes no memory. Its `factors`
are the coordinates, each (*grid, m).
"""

import functools
import operator
from typing import Any

import numpy as np

from gpulls._core.arrays import Array, move_axis, namespace
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.precision import Precision, precision_of
from gpulls._core.records.outputs import Outputs, vector_of
from gpulls._core.shapes import Shape, broadcast, common_shape, without
from gpulls._intake.arguments import Argument, read_argument
from gpulls._intake.problems import Fields, batch_from_arguments
from gpulls._intake.reading.scales import Contents
from gpulls._intake.shapes import Roles, check_axis


def read_series(name: str, x: Any, axis: int) -> tuple[Argument, int]:
    """The series, with its axis of time, counted from 0."""
    series = read_argument(name, x)
    if not series.values.ndim:
        raise ValueError(f"{name} must hold a value for each point of a series, not a scalar")
    return series, check_axis(axis, name, tuple(series.values.shape))


def check_length(length: int, axis: int, order: int, unit: str) -> None:
    if order >= length:
        raise ValueError(
            f"order={order} needs at least {order + 1} {unit}, but y has {length} on axis {axis}; "
            "lower it, or pass the axis of time as axis="
        )


def as_systems(
    points: tuple[Contents, ...], y: Any, n: int, axis: int | None, is_complex: bool = False
) -> tuple[Argument, Argument, int, tuple[Array, ...]]:
    """The `a`, `b`, `axis` and factors of their batch. With no points, those give only a length."""
    series, found_axis = read_series("y", y, 0 if axis is None else axis)
    shape = tuple(series.values.shape)
    if not points:
        with (home := home_of({"y": series.values})).activate():
            zero = home.xp.zeros((), dtype=home.xp.float32, device=home.device)
            points = (Contents(home.xp.broadcast_to(zero, (shape[found_axis],))),)
    if axis is None and len(shape) > 1:
        raise ValueError(
            f"y of shape {shape} has several axes, so say which holds the points: axis=0 for time "
            "first, as in numpy.polyfit, or axis=-1 for time last"
        )
    lined = line_up(points, shape, axis := found_axis, "y")
    if (m := lined[0].values.shape[-1]) != shape[axis]:
        other = f"; or pass axis={shape.index(m)}" if m in shape else ""
        raise ValueError(
            f"t has {m} points, but y of shape {shape} has {shape[axis]} on axis {axis}; give each "
            f"value of y its point{other}"
        )
    a, factors = _stand_in(lined, n, precision_of(series.values) | Precision(False, is_complex))
    return a, series, axis, factors


def take_new_points(
    points: tuple[Contents, ...], coef: Array, axis: int, fields: Fields | None = None
) -> tuple[Batch, Outputs]:
    """The batch's `b` are the coefficients, and the outputs by default a value at each point."""
    lined = line_up(points, tuple(coef.shape), axis, "the fit")
    a, factors = _stand_in(lined, coef.shape[axis], precision_of(coef))
    fields, roles = fields or vector_of(a.values.shape[-2]), Roles("t", "the fit", side=-1)
    return batch_from_arguments(a, coef, axis=axis, fields=fields, roles=roles, factors=factors)


def line_up(
    points: tuple[Contents, ...], shape: Shape, axis: int, name: str
) -> tuple[Contents, ...]:
    """The coordinates, with as many axes as `shape`, and the points on the last.

    A scalar is one point.
    """

    def lined(x: Array) -> Array:
        xp = namespace(x)
        if x.ndim <= 1:
            return xp.reshape(x, (*(1,) * (len(shape) - 1), *(x.shape or (1,))))
        if x.ndim != len(shape) or broadcast(*(without(s, axis) for s in (x.shape, shape))) is None:
            raise ValueError(
                f"t of shape {tuple(x.shape)} must be 1-D, or broadcast on as many axes with "
                f"{name}, of shape {shape}, with its points on axis {axis}; several coordinates go "
                "in a tuple, as in tuple(t.T) for an array"
            )
        return move_axis(x, axis, x.ndim - 1)

    found = tuple(
        Contents(lined(x), None if mask is None else lined(mask), scale)
        for x, mask, scale in points
    )
    shapes = [tuple(point.values.shape) for point in found]
    if any(x[-1] != y[-1] or broadcast(x, y) is None for x in shapes for y in shapes):
        given = ", ".join(str(tuple(point.values.shape)) for point in points)
        raise ValueError(
            f"the coordinates of t have shapes {given}; give each as many points, and batch axes "
            "that broadcast"
        )
    return found


def _stand_in(
    points: tuple[Contents, ...], n: int, precision: Precision
) -> tuple[Argument, tuple[Array, ...]]:
    """A stand-in for the matrices, and the coordinates broadcast against each other."""
    shape = common_shape(*(tuple(point.values.shape) for point in points))
    home = home_of({f"t[{i}]": point.values for i, point in enumerate(points)})
    xp, masks = home.xp, [point.mask[..., None] for point in points if point.mask is not None]
    with home.activate():
        a = xp.broadcast_to(
            xp.zeros((), dtype=precision.dtype(xp), device=home.device), (*shape, n)
        )
        factors = tuple(xp.broadcast_to(home.put(point.values), shape) for point in points)
    mask = np.broadcast_to(functools.reduce(operator.or_, masks), (*shape, n)) if masks else None
    return Argument(a, mask), factors
