"""The graph of a model, in which equal expressions are one node."""

import functools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpulls._core.arrays import Array

_MOST_NODES = 5000


class UntraceableError(TypeError):
    """The message goes after "the model"."""


@dataclass(eq=False, slots=True)
class Node:
    """An operation of the tape, or one of these leaves:

    "parameter", "constant"  by its number; the second is an entry of `args`
    "points"                 a coordinate, by its number, that differs from series to series
    "array", "number"        from the model; an array broadcasts against the values
    "literal"                a number of our own, which is part of the formula
    """

    operation: str
    operands: tuple["Node", ...]
    value: Any  # of a leaf
    in_rows: bool  # whether it differs from row to row
    is_fitted: bool  # whether it depends on a parameter
    order: int  # which is after that of its operands


class ModelGraph:
    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.one = self.literal(1)

    def _added(self, key: Hashable, *fields: Any) -> Node:
        if len(self._nodes) >= _MOST_NODES:
            raise UntraceableError("has too many operations")
        node = self._nodes[key] = Node(*fields, len(self._nodes))  # type: ignore[call-arg]
        return node

    def leaf(self, kind: str, value: Any, name: Hashable = None) -> Node:
        key, in_rows = (kind, value if name is None else name), kind in ("points", "array")
        return self._nodes.get(key) or self._added(
            key, kind, (), value, in_rows, kind == "parameter"
        )

    def literal(self, x: float) -> Node:
        return self.leaf("literal", float(x), float(x).hex())

    def data(self, x: Array) -> Node:
        """A copy, as the model may go on to change it."""
        x = np.array(x, float)
        bits = x.reshape(-1).view(np.int64)
        if bits.size and (bits == bits[0]).all():
            return self.leaf("number", float(x.flat[0]), int(bits[0]))
        return self.leaf("array", x, (x.shape, x.tobytes()))

    def apply(self, operation: str, *operands: Node) -> Node:
        if found := self._nodes.get(key := (operation, *operands)):
            return found
        in_rows, is_fitted = any(x.in_rows for x in operands), any(x.is_fitted for x in operands)
        return self._added(key, operation, operands, None, in_rows, is_fitted)

    def with_rows_changed(self, root: Node, change: Callable[[Node], Node]) -> Node:
        """Every operation is by element, so a move of the leaves' entries moves those of all."""
        found: dict[Node, Node] = {}
        for node in (x for x in reached([root]) if x.in_rows):
            operands = (found.get(x, x) for x in node.operands)
            found[node] = self.apply(node.operation, *operands) if node.operands else change(node)
        return found.get(root, root)

    def merged(self, condition: Node, first: Node, second: Node) -> Node:
        """One or the other, with the choice made just where they differ."""

        @functools.cache
        def merge(x: Node, y: Node) -> Node:
            if x is y:
                return x
            is_alike = x.operands and x.operation == y.operation and x.in_rows and y.in_rows
            # The choice of an exponent would hide that it is whole.
            if is_alike and (x.operation != "power" or x.operands[1] is y.operands[1]):
                return self.apply(x.operation, *map(merge, x.operands, y.operands))
            return self.apply("where", condition, x, y)

        return merge(first, second)


def reached(roots: Iterable[Node]) -> list[Node]:
    """These nodes and all that they depend on, each after its operands."""
    found, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.operands
    return sorted(found, key=lambda node: node.order)
