"""The shape rules: an argument is read by its number of axes, never by its sizes."""

from typing import NamedTuple, TypeAlias

from gpulls._core.checks import check_integer

Shape: TypeAlias = tuple[int, ...]


class Layout(NamedTuple):
    """How the arguments line up. Each shape differs from the caller's only by axes of length 1."""

    grid: Shape  # of the problems, and so of `status`
    axis: int  # of the observations, in `b` and `weights`; of the coefficients, in `x`
    a: Shape
    b: Shape
    weights: Shape | None
    ridge: Shape | None


def without(shape: Shape, axis: int) -> Shape:
    return shape[:axis] + shape[axis + 1 :]


def read_shapes(
    a: Shape, b: Shape, weights: Shape | None, ridge: Shape | None, axis: int | None
) -> Layout:
    lined_a, lined_b, rows_axis = _line_up(a, b, axis)
    m = a[-2]
    if lined_b[rows_axis] != m:
        raise ValueError(
            f"a of shape {a} has {m} rows, but b of shape {b} has {lined_b[rows_axis]} "
            f"observations{_suggest(a, b, axis)}"
        )
    grid = _broadcast(lined_a[:-2], without(lined_b, rows_axis))
    if grid is None:
        raise ValueError(
            f"the batch axes of a, of shape {a}, and of b, of shape {b}, do not broadcast"
            f"{_suggest(a, b, axis)}"
        )
    if weights is not None:
        weights, grid = _fit_weights(weights, grid, rows_axis, m)
    if ridge is not None:
        ridge, grid = _fit_ridge(ridge, grid)
    return Layout(grid, rows_axis, lined_a, lined_b, weights, ridge)


def _line_up(a: Shape, b: Shape, axis: int | None) -> tuple[Shape, Shape, int]:
    """The shapes of `a` and `b` with an axis for each of the grid's, and the axis of b's rows."""
    if len(a) < 2:
        raise ValueError(
            f"a must have shape (..., m, n), not {a}; for a single column, pass a[:, None]"
        )
    if not b:
        raise ValueError(f"b must hold the {a[-2]} observations of a, of shape {a}, not a scalar")
    if axis is not None:
        axis = check_integer("axis", axis)
        if not -len(b) <= axis < len(b):
            raise ValueError(f"axis={axis} is out of range for b of shape {b}")
        if len(a) > 2 and len(b) != len(a) - 1:
            raise ValueError(
                f"with axis=, b must have one axis fewer than a batched a, but a has shape {a} "
                f"and b {b}; leave axis out, or line the batch axes up by indexing with None"
            )
        return (1,) * (len(b) + 1 - len(a)) + a, b, axis % len(b)
    if len(b) in (1, len(a) - 1):
        return a, (1,) * (len(a) - 1 - len(b)) + b, len(a) - 2
    if len(b) == len(a):
        return (*a[:-2], 1, *a[-2:]), b, len(a) - 2
    raise ValueError(
        f"b of shape {b} fits no rule for a of shape {a}: it must be 1-D, have one axis fewer "
        f"than a (vectors) or as many (matrices){_suggest(a, b, axis)}"
    )


def _suggest(a: Shape, b: Shape, axis: int | None) -> str:
    """The call that was probably meant."""
    m, n = a[-2:]
    if len(a) == 2 or len(b) == len(a) - 1:
        for other in reversed(range(len(b))):
            if b[other] == m and (len(a) == 2 or _broadcast(a[:-2], without(b, other)) is not None):
                named = -1 if other == len(b) - 1 else other
                return f"; for vectors along that axis of b, pass axis={named}"
    if axis is None and 1 < len(b) < len(a) and b[-2] == m:
        return f"; for matrices that share batch axes, pass b[{'None, ' * (len(a) - len(b))}...]"
    if n != m and n in b:
        return "; if the rows of a are its last axis, pass a.mT"
    return "; give b one observation for each row of a, and batch axes of equal length or length 1"


def _broadcast(first: Shape, second: Shape) -> Shape | None:
    if first == second:
        return first
    if len(first) != len(second):
        return None
    pairs = list(zip(first, second, strict=True))
    if any(x != y and x != 1 and y != 1 for x, y in pairs):
        return None
    return tuple(y if x == 1 else x for x, y in pairs)


def _fit_weights(weights: Shape, grid: Shape, axis: int, m: int) -> tuple[Shape, Shape]:
    if weights == (m,):
        return (*(1,) * axis, m, *(1,) * (len(grid) - axis)), grid
    if len(weights) == len(grid) + 1 and weights[axis] == m:
        stretched = _broadcast(grid, without(weights, axis))
        if stretched is not None:
            return weights, stretched
    full = (*grid[:axis], m, *grid[axis:])
    raise ValueError(
        f"weights of shape {weights} must have shape {(m,)}, or broadcast with b's {full} on as "
        f"many axes, with the {m} observations on axis {axis}; weights never add axes, so add any "
        "that are missing, to them or to b, by indexing with None"
    )


def _fit_ridge(ridge: Shape, grid: Shape) -> tuple[Shape, Shape]:
    if not ridge:
        return (1,) * len(grid), grid
    stretched = _broadcast(grid, ridge)
    if stretched is None:
        raise ValueError(
            f"ridge of shape {ridge} must be a scalar, or broadcast with the problems' {grid} on "
            "as many axes; it is never per coefficient, and to try several values on one problem, "
            "pass a[None]"
        )
    return ridge, stretched
