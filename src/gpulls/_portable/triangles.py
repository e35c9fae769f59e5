"""The primitives: reduce rows to a triangle, merge two triangles, and solve one."""

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Rows
from gpulls._core.outputs import Solution
from gpulls._core.rank import Tolerances
from gpulls._core.triangle import Triangle
from gpulls._portable.elementary import sum_squares, zeros
from gpulls._portable.householder import triangularise
from gpulls._portable.loading import data_status, read_weighting, weigh
from gpulls._portable.methods import METHODS, Targets, answer
from gpulls._portable.scaling import exponent_of, normalise_columns, peak, shift
from gpulls._portable.system import make_system


def _fold(xp: Namespace, augmented: Array, n: int) -> tuple[Array, Array, Array]:
    """R, Qᴴb and rss, from the rows of [A | b]."""
    r = triangularise(xp, augmented)
    batch, p, width = r.shape
    if p < n:
        r = xp.concat([r, zeros(xp, (batch, n - p, width), r)], axis=1)
    return r[:, :n, :n], r[:, :n, n:], sum_squares(xp, r[:, n:, n:], axis=1)


def reduce(xp: Namespace, rows: Rows) -> Triangle:
    weighting = read_weighting(xp, rows)
    a, b = weigh(xp, weighting, rows.a), weigh(xp, weighting, rows.b)
    r, c, rss = _fold(xp, xp.concat([a.values, b.values], axis=2), n=rows.a.shape[2])
    status = data_status(xp, weighting, a, b)
    return Triangle(r, c, a.exponent, b.exponent, rss, weighting.n_obs, status)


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
