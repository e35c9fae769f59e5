"""The primitives: reduce rows to a triangle, merge two triangles, and solve one."""

import math

import numpy as np

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Rows
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.status import NEGATIVE_WEIGHT, OK
from gpulls._core.triangle import Triangle
from gpulls._portable.dense.householder import triangularise
from gpulls._portable.elementary import Subset, keep, nonzero_or_one, sum_squares, zeros
from gpulls._portable.loading import GRADED_BITS, data_status, read_weighting, weigh
from gpulls._portable.scaling import (
    ZERO_EXPONENT,
    clamp,
    exponent_of,
    largest_exponent,
    normalise_columns,
    peak,
    power_of_two,
    shift,
)
from gpulls._portable.solvers import large, plain
from gpulls._portable.solvers.methods import METHODS, Targets, answer
from gpulls._portable.solvers.system import make_system

_HEADROOM = 34  # in bits: a scaled column of 2⁶⁴ rows has a norm under 2³⁴


def _fold(
    xp: Namespace, augmented: Array, n: int, is_graded: bool = True
) -> tuple[Array, Array, Array]:
    """R, Qᴴb and rss, from the rows of [A | b]."""
    r = triangularise(xp, augmented, n if is_graded and augmented.shape[1] >= n else 0)
    batch, p, width = r.shape
    if p < n:
        r = xp.concat([r, zeros(xp, (batch, n - p, width), r)], axis=1)
    return r[:, :n, :n], r[:, :n, n:], sum_squares(xp, r[:, n:, n:], axis=1)


def unreduced(xp: Namespace, rows: Rows) -> Triangle:
    """The weighted and scaled rows themselves in the place of [R | Qᴴb], as if Q were I."""
    weighting = read_weighting(xp, rows)
    a, b = weigh(xp, weighting, rows.a), weigh(xp, weighting, rows.b)
    status, rss = data_status(xp, weighting, a, b), xp.zeros_like(b.exponent)
    return Triangle(a.values, b.values, a.exponent, b.exponent, rss, weighting.n_obs, status)


def reduce(xp: Namespace, rows: Rows) -> Triangle:
    t = unreduced(xp, rows)
    # A column that only light rows hold is small beside the others. To ask would stall a GPU.
    is_graded = rows.weights is not None or xp is not np
    is_graded = is_graded or bool(np.any(np.abs(t.r_exponent - t.r_exponent[:, :1]) > GRADED_BITS))
    r, c, rss = _fold(xp, xp.concat([t.r, t.c], axis=2), rows.a.shape[2], is_graded)
    return t._replace(r=r, c=c, rss=rss)


def as_rows(xp: Namespace, t: Triangle, weighted: bool) -> Rows:
    """n + 1 rows with the answer, rss and status of those that were reduced: [R, c; 0, √rss].

    They have weights if those had, or where they would be out of range without.
    """
    count, n, _ = t.r.shape
    root = keep(xp, t.rss != 0, xp.sqrt(nonzero_or_one(xp, t.rss)))  # with a derivative at 0
    last = xp.astype(xp.where(t.status == OK, root, math.inf), t.c.dtype)
    a = xp.concat([t.r, zeros(xp, (count, 1, n), t.r)], axis=1)
    b = xp.concat([t.c, last[:, None, :]], axis=1)
    weights = xp.ones_like(t.rss[:, 0]) if weighted else None
    exponent = xp.concat([t.r_exponent, t.c_exponent], axis=1)
    if xp.any(exponent != 0):
        real = keep(xp, exponent > ZERO_EXPONENT / 2, exponent)
        excess = real - clamp(xp, real, largest_exponent(xp, real) - _HEADROOM)
        carried = clamp(xp, xp.max(excess, axis=1) + xp.min(excess, axis=1), 511.0)
        if xp.any(carried != 0):
            weights = power_of_two(xp, 2 * xp.astype(carried, xp.float64))
        exponent = exponent - carried[:, None]
        a = shift(xp, a, exponent[:, None, :n])
        b = xp.where(xp.isinf(b), b, shift(xp, b, exponent[:, None, n:]))
    if weights is not None:
        negative = t.status[:, 0] == NEGATIVE_WEIGHT
        weights = keep(xp, t.n_obs > 0, xp.where(negative, -weights, weights))
        weights = xp.broadcast_to(weights[:, None], (count, n + 1))
    return Rows(a, b, weights, omit_nan=False)


def _true_exponents(xp: Namespace, t: Triangle) -> tuple[Array, Array]:
    c_size = xp.maximum(peak(xp, t.c, axis=1), xp.sqrt(t.rss))
    return t.r_exponent + exponent_of(xp, peak(xp, t.r, axis=1)), t.c_exponent + exponent_of(
        xp, c_size
    )


def _rescaled(xp: Namespace, t: Triangle, r_exponent: Array, c_exponent: Array) -> Triangle:
    return t._replace(
        r=shift(xp, t.r, (t.r_exponent - r_exponent)[:, None, :]),
        c=shift(xp, t.c, (t.c_exponent - c_exponent)[:, None, :]),
        rss=shift(xp, t.rss, 2 * (t.c_exponent - c_exponent)),
        r_exponent=r_exponent,
        c_exponent=c_exponent,
    )


def align(xp: Namespace, first: Triangle, second: Triangle) -> tuple[Triangle, Triangle]:
    """Both triangles with the same exponents: for each column, that of the larger."""
    common = list(map(xp.maximum, _true_exponents(xp, first), _true_exponents(xp, second)))
    return _rescaled(xp, first, *common), _rescaled(xp, second, *common)


def merge(xp: Namespace, first: Triangle, second: Triangle) -> Triangle:
    first, second = align(xp, first, second)
    stacked = xp.concat([xp.concat([t.r, t.c], axis=2) for t in (first, second)], axis=1)
    r, c, rss = _fold(xp, stacked, n=first.r.shape[2])
    return first._replace(
        r=r,
        c=c,
        rss=first.rss + second.rss + rss,
        n_obs=first.n_obs + second.n_obs,
        status=xp.maximum(first.status, second.status),
    )


def solve(
    xp: Namespace, t: Triangle, ridge: Array | None, m: int, method: str, tolerances: Tolerances
) -> Solution:
    """By any method but "cholesky". `m` counts the rows reduced, absent ones too."""
    r, more = normalise_columns(xp, t.r)
    system = make_system(xp, r, t.r_exponent + more, ridge)
    targets = Targets(t.c, t.c_exponent, t.rss, t.n_obs, t.status)
    return answer(xp, system, METHODS[method](xp, system, tolerances), targets, m)


def solve_rows(
    xp: Namespace, rows: Rows, ridge: Array | None, method: str, tolerances: Tolerances
) -> Solution:
    """By QR, as `reduce` and `solve` would, which take just the problems that are not plain."""
    solve_plain = large.solve if large.suits(xp, *rows.a.shape) else plain.solve
    found = solve_plain(xp, rows, ridge, tolerances)
    if not (rest := Subset(xp, found.status[:, 0] != OK)):
        return found
    t = reduce(xp, rows.take(rest.take))
    again = solve(xp, t, rest.take(ridge), rows.a.shape[1], method, tolerances)
    return Solution._make(map(rest.put, found, again))
