"""The derivative of least squares. Those of all the fits follow from this one rule.

The operator gives x = N⁺·(AᴴW·b + c) and r = b − A·x, for N = AᴴW·A + λ·I. Its gradient is the same
operator with other right-hand sides, so it can be differentiated any number of times. The terms
for the null space of N hold at constant rank (Golub and Pereyra, 1973).
"""

from typing import Any

from gpulls._core.arrays import Array
from gpulls._core.options import options
from gpulls._linalg.derivatives.augmented import Augmented, solve_augmented
from gpulls._pipeline.frameworks.operators import Arrays, Operator, Point
from gpulls._pipeline.frameworks.products import outer, times
from gpulls._portable.elementary import adjoint, conj, keep, nonzero_or_one, real


def _solve(**arguments: Any) -> Augmented:
    with options(progress=False):
        return solve_augmented(**arguments)


def _gradient(point: Point, seeds: Arrays) -> Arrays:
    framework, given, found, moving = point.framework, point.given, point.found, point.moving
    xp, a, weights = framework.xp, given["a"], given["weights"]
    of_r, of_null = seeds.get("r"), None if given["c"] is None else seeds.get("null")

    def solve(b: Array | None, c: Array | None) -> Arrays:
        return AUGMENTED(framework, {**given, "b": b, "c": c}, **point.options)

    def weighted(rows: Array) -> Array:
        return rows if weights is None else weights * rows

    # With z = N⁺·(the seed of x − Aᴴ·the seed of r), this solve gives −z, and b + A·z.
    b, c, unweighted = of_r, -seeds["x"] if "x" in seeds else None, None
    if of_r is not None and weights is not None:
        b = keep(xp, weights != 0, of_r / nonzero_or_one(xp, weights))
        if framework.may_hold(weights == 0):
            unweighted = keep(xp, weights == 0, of_r)
            more = times(framework, adjoint(xp, a), unweighted)
            c = more if c is None else c + more
    if b is None and c is None:
        c = xp.zeros_like(seeds["null"])
    back = solve(b, c)
    z, of_b = -back["x"], weighted(back["r"])
    of_b = of_b if unweighted is None else of_b + unweighted
    projected = None if of_null is None else solve(None, of_null)["null"]
    slopes = {"b": of_b, "c": z if projected is None else z + projected}

    if "weights" in moving:
        image = back["r"] if b is None else back["r"] - b
        slopes["weights"] = real(xp, conj(xp, found["r"]) * image)
    if "ridge" in moving:
        slopes["ridge"] = xp.sum(real(xp, conj(xp, back["x"]) * found["x"]), axis=-1)
    if "a" in moving:
        pairs = [(weighted(found["r"]), z), (of_b, -found["x"])]
        if framework.may_hold(deficient := found["deficient"][..., None] != 0):

            def against(v: Array) -> Array:
                """−W·A·N⁺·v."""
                return weighted(solve(None, keep(xp, deficient, v))["r"])

            if "x" in seeds:
                pairs.append((against(found["x"]), back["null"]))
            if given["c"] is not None:
                pairs.append((against(-z if of_null is None else of_null - z), found["null"]))
            if projected is not None:
                pairs.append((against(given["c"]), projected))
        slopes["a"] = outer(framework, pairs, a)
    return slopes


AUGMENTED = Operator(
    "augmented",
    "a(m,n), b(m), c(n), weights(m), ridge() -> x(n), r(m), null(n), deficient()",
    _solve,
    _gradient,
)
