"""The exact derivatives of a simplified graph, carried forward from each parameter in turn."""

import functools
import math
from collections.abc import Callable

from gpulls._fits.nonlinear.tracing.algebra import Algebra, Term
from gpulls._fits.nonlinear.tracing.graph import ModelGraph, Node, reached

_STEPS = frozenset({"less", "less_equal", "equal", "floor", "rint"})  # flat between their jumps
# With these alone, no derivative is infinite where the value is finite.
_TAME = frozenset({"add", "subtract", "multiply", "exp", "sin", "cos", "array", "points"})
# ψ(x) is about log x − 1/(2x) − Σ B₂ₖ/(2k·x²ᵏ), to all digits from x = 10 on.
_DIGAMMA_FROM = 10
_DIGAMMA_TERMS = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)


class _Rules(Algebra):
    """`of_one` and `of_two` give the derivative of a value by each of its operands."""

    def sum(self, *terms: Term) -> Term:
        return functools.reduce(self.plus, terms)

    def inverse(self, x: Term) -> Term:
        return self.over(self.literal(1), x)

    def digamma(self, x: Term) -> Term:
        one, pi = self.literal(1), self.literal(math.pi)
        is_left = self.apply("less", x, self.literal(0))
        right = self.apply("where", is_left, self.less(one, x), x)
        shifts = (self.inverse(self.plus(right, self.literal(k))) for k in range(_DIGAMMA_FROM))
        step = self.inverse(far := self.plus(right, self.literal(_DIGAMMA_FROM)))
        series = self.literal(0)
        for term in reversed(_DIGAMMA_TERMS):
            series = self.times(self.plus(series, self.literal(term)), self.times(step, step))
        turn = self.over(pi, self.apply("tan", self.times(pi, x)))
        mirror = self.apply("where", is_left, turn, self.literal(0))
        rest = self.sum(self.times(self.literal(0.5), step), series, mirror, *shifts)
        return self.less(self.apply("log", far), rest)

    def sign(self, x: Term) -> Term:
        """1 at 0, so that a fit can leave the corner of |x|."""
        is_negative = self.apply("less", x, self.literal(0))
        return self.apply("where", is_negative, self.literal(-1), self.literal(1))

    def of_one(self, operation: str, x: Term, value: Term) -> Term:
        one, literal, apply = self.literal(1), self.literal, self.apply

        def inverse_root(y: Term) -> Term:
            return self.inverse(apply("sqrt", y))

        def deficit() -> Term:  # 1 − x²
            return self.times(self.less(one, x), self.plus(one, x))

        def bell(sign: int) -> Term:
            height = literal(sign * 2 / math.sqrt(math.pi))
            return self.times(height, apply("exp", self.minus(self.times(x, x))))

        rules: dict[str, Callable[[], Term]] = {
            "absolute": lambda: self.sign(x),
            "sqrt": lambda: self.over(literal(0.5), value),
            "exp": lambda: value,
            "log": lambda: self.inverse(x),
            "sin": lambda: apply("cos", x),
            "cos": lambda: self.minus(apply("sin", x)),
            "expm1": lambda: apply("exp", x),
            "log1p": lambda: self.inverse(self.plus(one, x)),
            "cbrt": lambda: self.over(literal(1 / 3), self.times(value, value)),
            "tan": lambda: self.plus(one, self.times(value, value)),
            "arcsin": lambda: inverse_root(deficit()),
            "arccos": lambda: self.minus(inverse_root(deficit())),
            "arctan": lambda: self.inverse(self.plus(one, self.times(x, x))),
            "sinh": lambda: apply("cosh", x),
            "cosh": lambda: apply("sinh", x),
            "tanh": lambda: self.less(one, self.times(value, value)),
            "arcsinh": lambda: self.inverse(apply("hypot", one, x)),
            "arccosh": lambda: inverse_root(self.minus(deficit())),
            "arctanh": lambda: self.inverse(deficit()),
            "erf": lambda: bell(1),
            "erfc": lambda: bell(-1),
            "gamma": lambda: self.times(value, self.digamma(x)),
            "gammaln": lambda: self.digamma(x),
        }
        return rules[operation]()

    def of_two(self, operation: str, x: Term, y: Term, value: Term) -> tuple[Term, Term | None]:
        one = self.literal(1)

        def over_squares(z: Term) -> Term:
            return self.over(z, self.plus(self.times(x, x), self.times(y, y)))

        rules: dict[str, Callable[[], tuple[Term, Term | None]]] = {
            "add": lambda: (one, one),
            "subtract": lambda: (one, self.literal(-1)),
            "multiply": lambda: (y, x),
            "divide": lambda: (self.inverse(y), self.minus(self.times(value, self.inverse(y)))),
            # An exponent that is fitted has become a product.
            "power": lambda: (self.times(y, self.apply("power", x, self.less(y, one))), None),
            "arctan2": lambda: (over_squares(y), self.minus(over_squares(x))),
            "hypot": lambda: (
                self.times(x, self.inverse(value)),
                self.times(y, self.inverse(value)),
            ),
            "fmod": lambda: (one, self.apply("rint", self.over(self.less(value, x), y))),
            "copysign": lambda: (self.times(self.sign(x), self.apply("copysign", one, y)), None),
        }
        return rules[operation]()

    def chosen(self, condition: Node, x: Term | None, y: Term | None) -> Term:
        """Never by a product, as the side that is not taken may be NaN."""
        zero, test = self.literal(0), self.term(condition)
        factors = {side.factor for side in (x, y) if side}
        if condition.in_rows and len(factors) == 1:
            sides = (self.term(side.rows or self.graph.one) if side else zero for side in (x, y))
            return self.times(Term(*factors), self.apply("where", test, *sides))
        return self.apply("where", test, x or zero, y or zero)

    def slope(self, node: Node, given: list[Term | None]) -> Term | None:
        """From those of its operands, of which None is 0."""
        operation, operands = node.operation, node.operands
        if operation in _STEPS or not any(given[operation == "where" :]):
            return None
        if operation == "where":
            return self.chosen(operands[0], given[1], given[2])
        if operation in ("maximum", "minimum"):
            # At a tie, the side that can move is taken.
            first, second = (1, 0) if given[0] is None else (0, 1)
            order = (second, first) if operation == "maximum" else (first, second)
            is_first = self.graph.apply("less_equal", *(operands[i] for i in order))
            return self.chosen(is_first, given[first], given[second])
        terms, value = [self.term(x) for x in operands], self.term(node)
        partials: tuple[Term | None, ...] = (
            (self.of_one(operation, terms[0], value),)
            if len(terms) == 1
            else self.of_two(operation, terms[0], terms[1], value)
        )
        parts = [self.times(x, y) for x, y in zip(partials, given, strict=True) if x and y]
        return self.sum(*parts) if parts else None


def slopes_of(graph: ModelGraph, root: Node, n: int) -> list[Term]:
    nodes = reached([root])
    is_tame = all(x.operation in _TAME for x in nodes if x.in_rows) and all(
        math.isfinite(x.value.sum()) for x in nodes if x.operation == "array"
    )
    rules, found = _Rules(graph, "firm_times", "multiply" if is_tame else "firm_times"), []
    for j in range(n):
        slopes: dict[Node, Term | None] = {graph.leaf("parameter", j): rules.literal(1)}
        for node in (x for x in nodes if x.is_fitted and x.operands):
            slopes[node] = rules.slope(node, [slopes.get(x) for x in node.operands])
        found.append(slopes.get(root) or rules.literal(0))
    return found
