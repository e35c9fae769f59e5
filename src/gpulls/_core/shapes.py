"""Arithmetic on shapes."""

from typing import TypeAlias

Shape: TypeAlias = tuple[int, ...]


def without(shape: Shape, axis: int) -> Shape:
    return shape[:axis] + shape[axis + 1 :]


def inserted(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis:])


def broadcast(first: Shape, second: Shape) -> Shape | None:
    if first == second:
        return first
    if len(first) != len(second):
        return None
    pairs = list(zip(first, second, strict=True))
    if any(x != y and x != 1 and y != 1 for x, y in pairs):
        return None
    return tuple(y if x == 1 else x for x, y in pairs)


def common_shape(*shapes: Shape) -> Shape:
    """The shape that these broadcast to.

    Unlike NumPy's, this keeps the symbolic lengths of a compiler.
    """
    return tuple(next((n for n in lengths if n != 1), 1) for lengths in zip(*shapes, strict=True))
