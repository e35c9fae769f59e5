"""Gradients that are known from elsewhere, and those of hard problems, in both frameworks."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import gpulls

from calls import A, B
from helpers import ROOT
from layers import OMIT

LINE, Y = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 4])


def _by_torch(create_graph):
    def gradients(function, *arrays):
        inputs = [torch.tensor(np.asarray(x), requires_grad=True) for x in arrays]
        found = torch.autograd.grad(function(*inputs), inputs, create_graph=create_graph)
        return [x.detach().numpy() for x in found]

    return gradients


def _by_jax(function, *arrays):
    with jax.enable_x64():
        return [*map(np.asarray, jax.jit(jax.grad(lambda x: function(*x)))(arrays))]


@pytest.fixture(params=[_by_torch(False), _by_torch(True), _by_jax], ids=["kernel", "rule", "jax"])
def gradients(request):
    return request.param


def by_normal_equations(function, *arrays):
    """The same gradients, with PyTorch's own solver, in double precision."""

    def solve(a, b, weights=1.0, ridge=0.0):
        weighted = (
            a.mT * torch.as_tensor(weights)[..., None, :] if torch.is_tensor(weights) else a.mT
        )
        gram = weighted @ a + ridge * torch.eye(a.shape[-1], dtype=a.dtype)
        return torch.linalg.solve(gram, (weighted @ b[..., None])[..., 0])

    return _by_torch(False)(lambda *x: function(solve, *x), *(np.asarray(x, float) for x in arrays))


def solve(a, b, weights=None, ridge=None):
    return gpulls.lstsq(a, b, weights=weights, ridge=ridge).x


def test_a_dead_feature_under_a_ridge(gradients):
    a = np.array([[1.0, 0], [2, 0], [3, 0]])
    (found,) = gradients(lambda a: gpulls.lstsq(a, [1, 4, 9], ridge=1).x.sum(), a)
    assert_allclose(found, [[-19 / 75, -1.4], [-28 / 75, -0.8], [-0.36, 1.8]])


def test_a_weight_or_ridge_of_zero_has_its_one_sided_derivative(gradients):
    def total(solve, *arrays):
        return solve(*arrays).sum()

    arrays = A[0], B[0], np.arange(12.0) % 3, 0.0
    found = gradients(lambda *x: total(solve, *x), *arrays)
    for x, expected in zip(found, by_normal_equations(total, *arrays), strict=True):
        assert_allclose(x, expected, atol=1e-12)


def _where_finite(x):
    """The common way to leave failures out, which sends NaN back to them."""
    xp = torch if torch.is_tensor(x) else jnp
    return xp.where(xp.isfinite(x), x * x, 0).sum()


FITS = {
    "lstsq": lambda a, y, w, ridge: gpulls.lstsq(a, y, weights=w, ridge=ridge, axis=-1).x,
    "rss": lambda a, y, w, ridge: gpulls.lstsq(a, y, weights=w, ridge=ridge, axis=-1).rss,
    "own matrices": lambda a, y, w, ridge: solve(a + 0 * y[..., None], y, w, ridge),
    "nnls": lambda a, y, w, ridge: gpulls.nnls(a, y, weights=w, ridge=ridge, axis=-1).x,
    "polyfit": lambda a, y, w, ridge: gpulls.polyfit(
        a[:, 0], y, 2, weights=w, ridge=ridge, axis=-1
    ).predict(a[:, 1]),
    "basisfit": lambda a, y, w, ridge: gpulls.basisfit(
        [lambda t: t, lambda t: 1 / (ridge + t * t)], a[:, 0], y, weights=w, axis=-1
    ).predict(a[:, 1]),
    "regress": lambda a, y, w, ridge: gpulls.regress(a, y, weights=w, ridge=ridge, axis=-1).predict(
        a
    ),
    "stderr": lambda a, y, w, ridge: gpulls.regress(a, y, weights=w, ridge=ridge, axis=-1).stderr,
    "smooth": lambda a, y, w, ridge: gpulls.smooth(y + a[:, 0], ridge, weights=w).values,
}


@pytest.mark.parametrize("name", FITS)
def test_a_failed_problem_adds_nothing_to_what_it_shares(gradients, name):
    y, scales = B[0].copy(), np.ones((5, 12))
    y[1, 3], scales[2, 0], scales[3] = np.inf, -1, 0

    def of(problems):
        def total(a, y, w, ridge):
            own = torch.tensor(scales[problems]) if torch.is_tensor(w) else scales[problems]
            return _where_finite(FITS[name](a, y, w * own, ridge))

        return gradients(total, A[0, 0], y[problems], 1 + B[1, 0] ** 2, 0.5)

    (a, of_y, *rest), (good_a, good_y, *good_rest) = of(slice(None)), of([0, 4])
    for x, expected in zip((a, of_y[[0, 4]], *rest), (good_a, good_y, *good_rest), strict=True):
        assert_allclose(x, expected, atol=1e-12, equal_nan=False)
    assert not of_y[1:4].any()


def test_a_failed_matrix_adds_nothing_to_the_shared_b(gradients):
    a = np.stack([LINE, LINE * [1, np.nan], LINE * 1e-320])
    of_a, of_b = gradients(lambda a, b: _where_finite(solve(a, b)), a, Y)
    assert_allclose(of_b, 2 * np.linalg.pinv(LINE).T @ [5 / 6, 3 / 2])
    assert not of_a[1:].any()


@pytest.mark.parametrize("garbage", [np.nan, np.inf, 1e300])
def test_an_absent_row_has_no_gradient_whatever_it_holds(gradients, garbage):
    a, b = np.vstack([LINE, [1, garbage], [2, 3]]), np.array([*Y, 5, garbage])
    found = gradients(lambda a, b: solve(a, b, [1, 1, 1, 0, 0]).sum(), a, b)
    expected = by_normal_equations(lambda solve, a, b: solve(a, b).sum(), LINE, Y)
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x[:3], y, atol=1e-12)
        assert not x[3:].any()


@pytest.mark.parametrize(
    ("dtype", "scale"), [(float, 1e200), (float, 1e-200), (np.float32, 1e25), (np.float32, 1e-25)]
)
def test_extreme_scales(gradients, dtype, scale):
    found = gradients(
        lambda a, b: solve(a, b).sum(), (LINE * scale).astype(dtype), (Y * scale).astype(dtype)
    )
    expected = by_normal_equations(lambda solve, a, b: solve(a, b).sum(), LINE, Y)
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x * scale, y, atol=1e-5)


def test_a_gram_matrix_that_is_singular_in_floating_point(gradients):
    a, b = np.array([[1, 1], [1e-9, 0], [0, 1e-9]]), np.array([3, 1e-9, 2e-9])
    (found,) = gradients(lambda b: solve(a, b)[0], b)
    assert_allclose(found, [0.5, 5e8, -5e8], atol=1e3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("m", [256, 600, 2048])
def test_a_tall_dummy_trap(gradients, rng, m, dtype):
    """The rounding of a long sum must not pass for rank."""
    dummy = rng.random((40, m)) < 0.5
    a = np.stack([np.ones_like(dummy), dummy, ~dummy], axis=-1).astype(dtype)
    (found,) = gradients(lambda b: solve(a, b)[:, 0].sum(), rng.normal(size=(40, m)).astype(dtype))
    assert_allclose(found, np.linalg.pinv(a.astype(float), 1e-9)[:, 0], atol=1e-6)


def test_a_light_row_that_decides(gradients):
    a, weights = np.array([[0.0, 1], [0, 1], [1, 1]]), np.array([1, 1, 1e-34])
    (found,) = gradients(lambda b: solve(a, b, weights)[0], np.array([1.0, 2, 5]))
    assert_allclose(found, [-0.5, -0.5, 1])


def test_a_wide_head_under_a_tiny_ridge_in_single_precision(gradients, rng):
    a, b, c = (rng.normal(size=shape).astype(np.float32) for shape in ((5, 60), 5, 60))

    def dual(a, b):
        return torch.linalg.solve(a @ a.T + 1e-6 * torch.eye(5), b) @ a @ torch.tensor(c).double()

    def total(a, b):
        return (solve(a, b, None, 1e-6) * (torch.tensor(c) if torch.is_tensor(a) else c)).sum()

    expected = _by_torch(False)(dual, a.astype(float), b.astype(float))
    for x, y in zip(gradients(total, a, b), expected, strict=True):
        assert_allclose(x, y, atol=1e-5 * np.abs(y).max())


@pytest.mark.parametrize(
    ("shape", "k"), [((5000, 3), 1), ((90, 70), 1), ((40, 6), 300), ((3, 30, 4), 20)]
)
@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_every_route(gradients, rng, shape, k, backend):
    a, b = rng.normal(size=shape), rng.normal(size=(*shape[:-1], k))

    def total(a, b, ridge):
        with gpulls.options(backend=backend):
            return (solve(a, b, None, ridge) ** 2).sum()

    def expected(a, b, ridge):
        return (torch.linalg.solve(a.mT @ a + ridge * torch.eye(shape[-1]), a.mT @ b) ** 2).sum()

    for x, y in zip(
        gradients(total, a, b, 0.5), _by_torch(False)(expected, a, b, 0.5), strict=True
    ):
        assert_allclose(x, y, atol=1e-11 * np.abs(y).max())


@pytest.mark.parametrize("shape", [(0, 5, 2), (3, 0, 2), (3, 5, 0)], ids=str)
def test_empty_arrays(gradients, shape):
    def total(a, b):
        found = gpulls.lstsq(a, b)
        return _where_finite(found.x) + _where_finite(found.rss)

    a, b = gradients(total, np.ones(shape), np.ones(shape[:-1]))
    assert a.shape == shape
    assert_allclose(b, np.full(shape[:-1], 20.0), strict=True)


@pytest.mark.parametrize("lam", [0, 1e-9, 1, 1e6, 1e15])
def test_smoothing_at_any_penalty(gradients, lam):
    """z = y − λ·d·(d·y) / (1 + 6λ), for d = (1, −2, 1)."""
    y, d = np.array([0.0, 3, 0]), np.array([1, -2, 1])
    of_y, of_lam = gradients(lambda y, lam: gpulls.smooth(y, lam).values[0], y, float(lam))
    assert_allclose(of_y, [1, 0, 0] - lam * d / (1 + 6 * lam), atol=1e-14)
    assert_allclose(of_lam, 6 / (1 + 6 * lam) ** 2, rtol=1e-9)


def test_smoothing_across_long_gaps(gradients, rng):
    y, seed = rng.normal(size=(2, 300))
    y[:40] = y[100:220] = y[-5:] = np.nan
    present, d = ~np.isnan(y), np.diff(np.eye(300), 2, axis=0)
    smoother = np.linalg.pinv(np.vstack([np.diag(present), 3 * d]))[:, :300] * present

    def total(y):
        return (
            gpulls.smooth(y, 9).values * (torch.tensor(seed) if torch.is_tensor(y) else seed)
        ).sum()

    assert_allclose(gradients(total, y)[0], seed @ smoother, atol=1e-7)


def test_containers_beside_traced_arrays(gradients):
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=4, freq="s")})
    masked = np.ma.masked_array(np.vstack([LINE, [9, 9]]), mask=np.arange(8).reshape(4, 2) == 7)
    y = np.array([*Y, 5])
    (found,) = gradients(lambda y: gpulls.regress(days, y).predict(days[:1])[0], y)
    assert_allclose(found, [0.7, 0.4, 0.1, -0.2])
    (found,) = gradients(lambda y: gpulls.regress(days, y).coef[1] / 86_400, y)
    assert_allclose(found, [-0.3, -0.1, 0.1, 0.3])
    (found,) = gradients(lambda y: gpulls.lstsq(masked, y, **OMIT).x[1], y)
    assert_allclose(found, [-0.5, 0, 0.5, 0], atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_limits_that_hold_x_move_it(gradients, dtype):
    """The second problem is infeasible, and adds nothing."""

    def first(b, upper, h, l1):
        limits = {
            "bounds": (None, upper),
            "inequality": ([[1, 1, 0, 0], [0, 0, 0, 0]], h),
            "l1": l1,
        }
        x = gpulls.constrained_lstsq(np.eye(4, dtype=dtype), b, axis=1, **limits).x
        return x[0, 0] + 3 * x[0, 2] + 5 * x[0, 3]

    given = [[3, 1, 7, 0.1]], [9, 9, 2, 9], [[1, 0], [1, -1]], [0.5, 0.25, 1, 1]
    found = gradients(first, *(np.array(x, dtype) for x in given))
    expected = [[0.5, -0.5, 0, 0]], [0, 0, 3, 0], [[0.5, 0], [0, 0]], [-0.25, -0.25, 0, 0]
    for own, wanted in zip(found, expected, strict=True):
        assert_allclose(own, wanted, atol=1e-6)


def test_a_constant_column_under_a_ridge_leaves_the_intercept_alone(rng):
    a, y = np.c_[rng.normal(size=40), np.full(40, 1e9 + 0.1)], rng.normal(size=40)
    own = {"ridge": 1e-3, "noise": "ar1"}
    fit = gpulls.regress(torch.tensor(a, requires_grad=True), torch.tensor(y), **own)
    assert_allclose(fit.coef.detach(), [*gpulls.regress(a[:, 0], y, **own).coef, 0], atol=1e-6)


@pytest.mark.parametrize("job", ["PyTorch, 32", "`jax.jit`", "for 256", "for 16", "for one task"])
def test_the_benchmark_times_only_right_gradients(monkeypatch, job):
    monkeypatch.syspath_prepend(ROOT / "bench")
    from races.layers import RACES
    from racing.runner import Timed, check, measure

    race = next(x._replace(count=min(x.count, 6)) for x in RACES if job in x.job)
    data, sides = race.data(race.count), (race.ours, *race.peers)
    ours, *others = (measure(race, x, data, lambda ready: Timed(ready.call(), {})) for x in sides)
    for side, found in zip(race.peers, others, strict=True):
        check(side, found, ours)
        with pytest.raises(AssertionError):
            check(side, {"digest": 1.1 * np.array(found["digest"])}, ours)
