"""Lays a graph and its derivatives out as a tape."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.tape import Cell, Instruction, Store, Tape
from gpulls._fits.nonlinear.tracing.algebra import simplified
from gpulls._fits.nonlinear.tracing.graph import ModelGraph, Node, reached
from gpulls._fits.nonlinear.tracing.slopes import slopes_of

# What an operation becomes with a product as its first operand, and as its second.
_WITH_PRODUCT = {
    "add": ("multiply_add", "multiply_add"),
    "subtract": ("multiply_subtract", "subtract_multiple"),
    "exp": ("exp_of_product",),
}


class Trace(NamedTuple):
    tape: Tape
    numbers: Array  # the scalars that follow the constants of a series
    columns: tuple[Array | int, ...]  # each (m,), or the number of a coordinate


def _fused(nodes: list[Node], outputs: list[Node]) -> dict[Node, tuple[str, tuple[Node, ...]]]:
    """The operation and the operands for each node. A product that only one node uses joins it."""
    uses = collections.Counter(itertools.chain(outputs, *(x.operands for x in nodes)))
    found = {x: (x.operation, x.operands) for x in nodes if x.operands}
    for node in (x for x in nodes if x.in_rows and x.operation in _WITH_PRODUCT):
        for side, x in enumerate(node.operands):
            if x.operation == "multiply" and x.in_rows and uses[x] == 1:
                others = node.operands[:side] + node.operands[side + 1 :]
                found[node] = _WITH_PRODUCT[node.operation][side], x.operands + others
                del found[x]
                break
    return found


def scheduled(graph: ModelGraph, root: Node, n: int, constants: int, m: int) -> Trace:
    root = simplified(graph, root)
    slopes = slopes_of(graph, root, n)
    outputs, factors = [x.rows or graph.one for x in slopes] + [root], [x.factor for x in slopes]
    nodes = reached([graph.one, *outputs, *factors])
    work = _fused(nodes, outputs)

    def leaves(*kinds: str) -> list[Node]:
        return [x for x in nodes if x.operation in kinds]

    numbers, literals, columns = leaves("number"), leaves("literal"), leaves("array", "points")
    scalars = [graph.leaf("parameter", j) for j in range(n)]
    scalars += [graph.leaf("constant", i) for i in range(constants)]
    scalars += numbers + literals + (hoisted := [x for x in work if not x.in_rows])
    cells = {x: Cell(Store.SCALARS, i) for i, x in enumerate(scalars)}
    cells |= {x: Cell(Store.COLUMNS, i) for i, x in enumerate(columns)}
    cells |= {x: Cell(Store.SLOTS, j) for j, x in enumerate(outputs) if x not in cells}

    for_values = set(reached([root]))
    values = [x for x in work if x.in_rows and x in for_values]
    rest = [x for x in work if x.in_rows and x not in for_values]
    last_use = {x: node for node in values + rest for x in work[node][1] if x not in cells}
    slots, free = n + 2, list[Cell]()
    for node in values + rest:
        free += [cells[x] for x in dict.fromkeys(work[node][1]) if last_use.get(x) is node]
        if node not in cells:
            cells[node], slots = (
                (free.pop(), slots) if free else (Cell(Store.SLOTS, slots), slots + 1)
            )

    def part(own: list[Node], filled: range) -> tuple[Instruction, ...]:
        found = [
            Instruction(work[x][0], cells[x], tuple(cells[y] for y in work[x][1])) for x in own
        ]
        copies = (Instruction("copy", Cell(Store.SLOTS, j), (cells[outputs[j]],)) for j in filled)
        return (*found, *(x for x in copies if x.operands != (x.to,)))

    tape = Tape(
        n,
        constants + len(numbers),
        tuple(x.value for x in literals),
        part(hoisted, range(0)),
        part(values, range(n, n + 1)),
        part(rest, range(n)),
        tuple(cells[x].number for x in factors),
        len(scalars),
        slots,
    )
    given = (np.broadcast_to(x.value, m) if x.operation == "array" else x.value for x in columns)
    return Trace(tape, np.array([x.value for x in numbers + literals]), tuple(given))
