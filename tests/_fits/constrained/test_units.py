"""`constrained_lstsq` where the units of x, of the data and of the constraints differ widely."""

import itertools
import os
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optimality import Constrained, hard_problems

from gpulls import Status

from helpers import fractions, remembered, solve_consistent

DRAWS = 400 if os.environ.get("GPULLS_STRESS") else 8
TINY = np.cos(np.pi / 2)


@remembered
def exactly(a, b, lower, upper, c, d):
    """The least norm of the residual and its x, or None: from every choice of bounds to lie at."""
    (a, b, c, d), n, best = map(fractions, (a, b, c, d)), a.shape[1], None
    ends = ([None, *filter(np.isfinite, pair)] for pair in zip(lower, upper, strict=True))
    for held in itertools.product(*ends):
        rows = np.r_[c, fractions(np.eye(n))[[x is not None for x in held]]]
        right = np.r_[a.T @ b, d, [Fraction(x) for x in held if x is not None]]
        system = np.block([[a.T @ a, rows.T], [rows, fractions(np.zeros((len(rows),) * 2))]])
        x = (found := solve_consistent(system, right))[:n]
        if (system @ found == right).all() and all(lower <= x) and all(x <= upper):
            misfit = float(sum((a @ x - b) ** 2)) ** 0.5
            best = (misfit, x.astype(float)) if best is None or misfit < best[0] else best
    return best


def draw(rng, kind):
    n, q = rng.integers(2, 5), rng.integers(1, 4)
    a, b = rng.normal(size=(6, n)), 3 * rng.normal(size=6)
    c = rng.integers(-3, 4, (q, n)) * (rng.random((q, n)) < 0.75) * 1.0
    lower = np.where(rng.random(n) < 0.6, rng.integers(-2, 2, n), -np.inf)
    upper = np.where(rng.random(n) < 0.3, np.maximum(lower, -2) + rng.integers(0, 4, n), np.inf)
    d = c @ np.clip(rng.integers(-3, 4, n), lower, upper) + (rng.random(q) < 0.15)
    if kind == "columns of zeros":
        a[:, rng.random(n) < 0.4] = 0
    elif kind == "a column out of scale":
        a[:, rng.integers(n)] *= 10.0 ** rng.integers(-12, 12)
    elif kind == "a loose inequality":
        a[:, -1], c[:, -1], lower[-1], upper[-1] = 0, np.eye(q)[0], 0, np.inf
        d[0] += 10.0 ** rng.integers(25)
    return a, b, lower, upper, c, d


@pytest.mark.parametrize(
    "kind", ["plain", "columns of zeros", "a column out of scale", "a loose inequality"]
)
def test_against_exact_arithmetic(lib, rng, kind):
    for _ in range(DRAWS):
        a, b, lower, upper, c, d = given = draw(rng, kind)
        reach = rng.choice([0, 20, 300])
        columns, rows, unit = (rng.integers(-reach, reach + 1, x) for x in (c.shape[1], len(c), ()))
        fit = lib.constrained_lstsq(
            np.ldexp(a, columns),
            np.ldexp(b, unit),
            bounds=(np.ldexp(lower, unit - columns), np.ldexp(upper, unit - columns)),
            equality=(np.ldexp(c, rows[:, None] + columns), np.ldexp(d, rows + unit)),
        )
        if (expected := exactly(*given)) is None:
            assert fit.status == Status.INFEASIBLE
            continue
        x = np.ldexp(fit.x, columns - unit)
        assert np.all((lower <= x) & (x <= upper))
        assert np.all(np.abs(c @ x - d) <= 1e-11 * (np.abs(c) @ np.abs(x) + 1))
        terms = np.linalg.norm(a, axis=0) @ np.abs(expected[1])
        assert np.linalg.norm(a @ x - b) <= expected[0] + 1e-10 * (terms + 1)


@pytest.mark.parametrize("reach", [12, 200])
@pytest.mark.parametrize("turn", range(9, 4 * DRAWS, 4))
def test_every_mix_in_other_units(lib, turn, reach):
    rng = np.random.default_rng(turn)
    p = hard_problems(rng, 30, turn)
    x, y, of_c, of_g = (
        2.0 ** rng.integers(-reach, reach, z.shape) for z in (p.l1, p.b[:, :1], p.d, p.h)
    )
    c, g = (rows * x[:, None] * unit[..., None] for rows, unit in ((p.c, of_c), (p.g, of_g)))
    bounds, rows = (p.lower * y / x, p.upper * y / x), (c, p.d * of_c * y, g, p.h * of_g * y)
    fit = Constrained(p.a * x[:, None], p.b * y, *bounds, *rows, p.l1 * x * y).solved_by(lib)
    assert_array_equal(fit.status, p.solved_by(lib).status)
    for problem, found in zip(p.each(), fit.x * x / y, strict=True):
        problem.assert_optimal(found, 1e-10)


@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize("tiny", [TINY, 1e-12, 1e-100])
def test_an_entry_of_c_that_is_only_rounding(lib, turn, tiny):
    equality = np.array([[1, tiny]])[:, ::turn], [1]
    fit = lib.constrained_lstsq(np.eye(2), [5.0, 2][::turn], bounds=(0, np.inf), equality=equality)
    assert fit.status == Status.OK
    assert_allclose(fit.x[::turn], [1, 2], rtol=1e-10)


@pytest.mark.parametrize("tiny", [TINY, -TINY, 1e-11])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_corner_from_which_two_entries_must_move_together(lib, tiny, sign):
    bounds, equality = ([0, 0, -np.inf], np.inf), ([2, -3, tiny], 0)
    a = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, -0.25, 0.75]])
    x = [3, 2, 40 * sign]
    assert_allclose(lib.constrained_lstsq(a, a @ x, bounds=bounds, equality=equality).x, x)


@pytest.mark.parametrize(("dtype", "large"), [("f4", 1e6), ("f8", 1e20)])
def test_a_large_equality_hides_no_conflict(lib, dtype, large):
    c = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]], dtype)
    d = np.array([[large, 1, 2], [large, 1, 1]], dtype)
    fit = lib.constrained_lstsq(
        np.diag([1 / large, 1, 1]).astype(dtype), np.ones((2, 3), dtype), equality=(c, d), axis=1
    )
    assert_array_equal(fit.status, [Status.INFEASIBLE, Status.OK])
    assert_allclose(fit.x[1], [large, 0.5, 0.5], rtol=1e-6)


def test_equalities_that_share_a_large_column(lib):
    c, d = np.float32([[1e6, 1, 0], [1e6, 0, 1], [0, 1, 1]]), np.float32([1, 2, 5])
    fit = lib.constrained_lstsq(np.eye(3, dtype="f4"), np.zeros(3, "f4"), equality=(c, d))
    assert_allclose(fit.x, [-1e-6, 2, 3], rtol=1e-6)


def test_each_number_is_allowed_its_own_rounding(lib):
    def status(bounds, c, d):
        return lib.constrained_lstsq(np.eye(3), np.ones(3), bounds=bounds, equality=(c, d)).status

    ones, single = np.ones((2, 3)), np.float32([0, 9])
    assert status(tuple(single), ones, [1, 1 + 1e-9]) == Status.INFEASIBLE
    assert status((0, 9), ones, np.float32([1, 1 + 1e-7])) == Status.OK
    assert status((np.float32(1 / 3), 9), ones[0], 1) == Status.OK
    assert status((float(np.float32(1 / 3)), 9), ones[0], 1) == Status.INFEASIBLE


@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e-9), ("f8", 1e-40)])
def test_a_column_of_zeros_whose_bounds_leave_out_zero(lib, dtype, scale):
    a, b = (np.array(x, dtype) * np.array(scale, dtype) for x in ([[1, 0], [1, 0]], [1, 3]))
    assert_allclose(lib.constrained_lstsq(a, b, bounds=([0, 1], 5)).x, [2, 1], rtol=1e-6)


@pytest.mark.parametrize("power", [-900, -600, 600, 900])
@pytest.mark.parametrize("scaled", [2, 3, "b"])
def test_columns_of_zeros_in_far_units_that_hold_another(lib, rng, scaled, power):
    a, x = np.c_[rng.normal(size=(6, 2)), np.zeros((6, 2))], [1, 0.2, 0.2, 0.2]
    columns, unit = -power * np.array([j == scaled for j in range(4)]), power * (scaled == "b")
    c, lower = np.ldexp([[0, 3.0, -3, 0], [0, 0, 1, -1]], columns), np.ldexp(-2.0, unit - columns)
    fit = lib.constrained_lstsq(a, np.ldexp(a @ x, unit), bounds=(lower, np.inf), equality=(c, 0))
    assert fit.status == Status.OK
    assert_allclose(np.ldexp(fit.x, columns - unit), x, rtol=1e-12)
