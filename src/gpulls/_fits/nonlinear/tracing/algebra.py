"""Simplifies a graph, so that little is left to do in each row.

Every expression is kept as a factor that is the same in all rows, times a part that is not.
Products and quotients gather their factors, which are then worked out once for each pass.
"""

import math
from typing import NamedTuple

import numpy as np

from gpulls._fits.nonlinear.tracing.graph import ModelGraph, Node, reached

_MOST_SQUARED = 16  # the largest exponent that is worked out by products


class Term(NamedTuple):
    factor: Node
    rows: Node | None = None


class Algebra:
    def __init__(
        self, graph: ModelGraph, of_factors: str = "multiply", of_rows: str = "multiply"
    ) -> None:
        """The last two are the operations for each kind of product."""
        self.graph, self._of_factors, self._of_rows = graph, of_factors, of_rows

    def literal(self, x: float) -> Term:
        return Term(self.graph.literal(x))

    def term(self, node: Node) -> Term:
        if not node.in_rows:
            return Term(node)
        if node.operation == "multiply" and not node.operands[0].in_rows:
            return Term(*node.operands)
        return Term(self.graph.one, node)

    def node(self, x: Term) -> Node:
        if x.rows is None or x.factor is self.graph.one:
            return x.rows or x.factor
        return self.graph.apply("multiply", *x)  # type: ignore[arg-type]

    def apply(self, operation: str, *operands: Term) -> Term:
        return self.term(self.graph.apply(operation, *map(self.node, operands)))

    def _either_way(self, operation: str, x: Node, y: Node) -> Node:
        return self.graph.apply(operation, *((x, y) if x.order < y.order else (y, x)))

    def times(self, x: Term, y: Term) -> Term:
        a, b, one = x.factor, y.factor, self.graph.one
        if a.operation == b.operation == "literal":
            factor = self.graph.literal(a.value * b.value)
        else:
            factor = b if a is one else a if b is one else self._either_way(self._of_factors, a, b)
        if x.rows and y.rows:
            return Term(factor, self._either_way(self._of_rows, x.rows, y.rows))
        return Term(factor, x.rows or y.rows)

    def over(self, x: Term, y: Term) -> Term:
        graph = self.graph
        factor = x.factor if y.factor is graph.one else graph.apply("divide", x.factor, y.factor)
        return Term(
            factor, graph.apply("divide", x.rows or graph.one, y.rows) if y.rows else x.rows
        )

    def minus(self, x: Term) -> Term:
        return self.times(self.literal(-1), x)

    def plus(self, x: Term, y: Term) -> Term:
        if x.rows and x.rows is y.rows:
            return Term(self.plus(Term(x.factor), Term(y.factor)).factor, x.rows)
        if x.rows and y.rows and x.factor is y.factor:
            return Term(x.factor, self._either_way("add", x.rows, y.rows))
        if x.factor.operation == y.factor.operation == "literal" and not (x.rows or y.rows):
            return self.literal(x.factor.value + y.factor.value)
        for first, second in ((x, y), (y, x)):
            if second.rows and second.factor is self.graph.literal(-1):
                return self.apply("subtract", first, self.term(second.rows))
        return self.term(self._either_way("add", self.node(x), self.node(y)))

    def less(self, x: Term, y: Term) -> Term:
        if x.rows and y.rows and x.factor is y.factor:
            return Term(x.factor, self.graph.apply("subtract", x.rows, y.rows))
        return self.apply("subtract", x, y)

    def power(self, x: Term, y: Term) -> Term:
        """By products if it can be, or else as exp(y·log x), unless x may be negative."""
        base, exponent = self.node(x), self.node(y)
        is_known = exponent.operation in ("number", "literal") and math.isfinite(exponent.value)
        if is_known and abs(exponent.value) <= _MOST_SQUARED and (2 * exponent.value).is_integer():
            return self._by_products(x, exponent.value)
        is_positive = base.operation in ("number", "literal", "array") and np.all(base.value > 0)
        if not (
            is_positive or exponent.is_fitted or (is_known and not exponent.value.is_integer())
        ):
            return self.apply("power", x, y)
        if base.operation == "array":
            return self.apply("exp", self.times(y, self.term(self.graph.data(np.log(base.value)))))
        return self.apply("exp", self.times(y, self.apply("log", x)))

    def _by_products(self, x: Term, exponent: float) -> Term:
        if exponent < 0:
            return self.over(self.literal(1), self._by_products(x, -exponent))
        if exponent < 1:
            return self.apply("sqrt", x) if exponent else self.literal(1)
        if exponent % 2:
            return self.times(x, self._by_products(x, exponent - 1))
        return self.times(half := self._by_products(x, exponent / 2), half)


def simplified(graph: ModelGraph, root: Node) -> Node:
    algebra, terms = Algebra(graph), dict[Node, Term]()
    rules = {
        "add": algebra.plus,
        "subtract": algebra.less,
        "multiply": algebra.times,
        "divide": algebra.over,
        "power": algebra.power,
    }
    for node in reached([root]):
        operands = [terms[x] for x in node.operands]
        if node.operation in rules:
            terms[node] = rules[node.operation](*operands)
        else:
            terms[node] = (
                algebra.apply(node.operation, *operands) if operands else algebra.term(node)
            )
    return algebra.node(terms[root])
