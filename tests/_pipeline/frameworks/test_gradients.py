"""The gradient of every call in PyTorch, held to finite differences."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import gpulls

from calls import CALLS, NO_GRADIENT, OMIT, A, B, assert_same, public_arrays
from helpers import lapack, normal


def leaf(x):
    return torch.tensor(np.asarray(x, float), requires_grad=True)


def assert_gradients(function, *arrays):
    assert torch.autograd.gradcheck(function, tuple(map(leaf, arrays)), fast_mode=True)


@pytest.mark.parametrize("name", NO_GRADIENT)
def test_a_call_with_no_gradient_raises_with_the_mend(name):
    with pytest.raises(TypeError, match=rf"requires a gradient, which {name}.*torch\.no_grad"):
        CALLS[name](leaf)
    with torch.no_grad():
        assert_same(CALLS[name](leaf), CALLS[name](np.asarray))


@pytest.mark.parametrize("name", [name for name in CALLS if name not in NO_GRADIENT])
def test_every_call_along_a_random_direction(name):
    """Equal entries move alike, which keeps a matrix symmetric."""

    def sums(step):
        def moved(x):
            return torch.asarray(x) + step * torch.asarray(np.sin(40 * np.nan_to_num(x)))

        found = public_arrays(CALLS[name](moved))
        outputs = [x[x.isfinite()] for x in found if x.is_floating_point()]
        return [(x.abs() * torch.cos(torch.arange(len(x)))).sum() for x in outputs]

    step = leaf(0)
    with torch.no_grad():
        above, below = sums(step + 1e-7), sums(step - 1e-7)
    for total, high, low in zip(sums(step), above, below, strict=True):
        slope = torch.autograd.grad(total, step, retain_graph=True)[0] if total.requires_grad else 0
        assert_allclose(slope, (high - low) / 2e-7, 1e-4, 1e-4)


def test_a_state_space_model_with_gaps():
    def smoothed(z, observation, root):
        z = torch.where(torch.arange(10).reshape(5, 2) % 3 == 1, torch.nan, z)
        model = {"transition": 0.9 * np.eye(2), "process_cov": np.eye(2), "initial_cov": np.eye(2)}
        noise = root @ root.T + torch.eye(2)
        own = {"observation": observation, "observation_cov": noise, "initial_mean": np.zeros(2)}
        found = gpulls.kalman_smooth(z, **model, **own)
        return found.mean, found.cov, found.loglike

    given = A[0, 0, :5, :2], A[0, 1, :2, :2], A[0, 2, :2, :2]
    assert_gradients(smoothed, *given)
    assert_same(
        tuple(x.detach() for x in smoothed(*map(leaf, given))), smoothed(*map(torch.tensor, given))
    )


def test_a_forecast_across_gaps():
    def forecast(y):
        y = torch.where(torch.isin(torch.arange(24), torch.tensor([12, 15, 20, 22])), torch.nan, y)
        return gpulls.linear_prediction(y, 2, **OMIT).forecast(2)

    assert_gradients(forecast, B[0, :2].ravel())


def test_robust_errors_with_gaps():
    def errors(a, y):
        y = torch.where(torch.arange(12) == 4, torch.nan, y)
        fit = gpulls.regress(a, y, cov_type="HC3", weights=np.arange(12.0), **OMIT)
        return fit.stderr, fit.cov

    assert_gradients(errors, A[0, 0], B[0, 0])


@pytest.mark.parametrize(
    "more", [{}, {"cov_type": "HC1"}, {"noise": "ar1"}, {"noise": np.eye(12) + 1}]
)
def test_controls_and_noise(more):
    def statistics(a, y, controls):
        y = torch.where(torch.arange(12) == 4, torch.nan, y)
        fit = gpulls.regress(a, y, controls=controls, residuals=True, **more, **OMIT)
        return fit.coef, fit.stderr, fit.r2, fit.loglike, fit.residuals[:4]

    assert_gradients(statistics, A[0, 0, :, :2], B[0, 0], A[0, 1, :, :2])


def test_fixed_effects_refuse_a_gradient():
    with pytest.raises(TypeError, match="controls requires a gradient, which regress with absorb="):
        gpulls.regress(A[0, 0], B[0, 0], controls=leaf(A[0, 1]), absorb=np.arange(12) % 2)


CORNERS = {
    "qr": lambda a: gpulls.qr(a).r,
    "svd": lambda a: gpulls.svd(a).solve(B[0, 0]),
    "stream": lambda a: gpulls.StreamingLstsq().update(a, B[0, 0]).solve().x,
}


@pytest.mark.parametrize("name", CORNERS)
def test_a_gradient_that_would_be_nan_is_refused(name):
    found = CORNERS[name](leaf(A[0, 0] * [1, 1, 0]))
    with pytest.raises(ValueError, match=r"has no gradient with respect to .*lstsq, pinv"):
        found.sum().backward()


@pytest.mark.parametrize("name", CORNERS)
def test_a_nan_that_the_loss_sends_back_is_passed_on(name):
    (CORNERS[name](a := leaf(A[0, 0])).sum() * np.nan).backward()
    assert a.grad.isnan().any()


def test_a_failed_problem_does_not_stop_the_gradient_of_the_others():
    a = leaf(A[0] * np.r_[np.nan, np.ones(4)][:, None, None])
    gpulls.qr(a).r[1:].sum().backward()
    assert a.grad[1:].isfinite().all()


def test_the_leverage_of_a_column_of_zeros_under_a_ridge():
    """The SVD of this matrix has no derivative, but the fit has one in every direction."""
    a = np.c_[np.eye(8, 2), np.zeros(8)]
    assert_gradients(lambda a, y: gpulls.ridge_cv(a, y, [0.5]).score, a, B[0, 0, :8])


def test_a_sparse_tensor_names_the_mend():
    a = torch.tensor(A[0, 0]).to_sparse()
    for given in (a, a.to_dense().requires_grad_().to_sparse()):
        with pytest.raises(TypeError, match=r"^a is sparse; pass a\.to_dense\(\)$"):
            gpulls.lstsq(given, B[0, 0])
    assert_allclose(gpulls.lstsq(a.to_dense(), B[0, 0]).x, lapack(A[0, 0], B[0, 0])[0])


def test_a_state_space_model_with_zeros():
    def smoothed(z, transition, root):
        model = {
            "transition": transition,
            "observation": transition[:1],
            "process_cov": root @ root.T,
        }
        known = {"observation_cov": [[1]], "initial_mean": [0, 0], "initial_cov": np.eye(2)}
        found = gpulls.kalman_smooth(z, **model, **known)
        return found.mean, found.cov, found.loglike

    assert_gradients(smoothed, B[0, 0], np.eye(2), np.eye(2))


def test_a_forecast():
    assert_gradients(lambda b: gpulls.linear_prediction(b, 2).forecast(3), B[0])


@pytest.mark.parametrize("method", ["auto", "qr", "cholesky", "pivoted_qr", "svd"])
@pytest.mark.parametrize("shape", [(2, 6, 3), (20, 4, 2), (301, 2), (2, 3, 5), (2, 3, 3)], ids=str)
def test_lstsq(rng, method, shape):
    def solve(a, b, weights, ridge):
        found = gpulls.lstsq(a, b, weights=weights, ridge=ridge, method=method)
        return found.x, found.rss

    a, b = normal(rng, shape), normal(rng, shape[:-1])
    assert_gradients(solve, a, b, 1 + rng.random(b.shape), 1 + rng.random(shape[:-2]))
    assert_gradients(lambda a, b: solve(a, b, None, None)[0], a, b)


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("b", [[1, 2, 0], [0, 0, 0], [1, np.nan, 3]], ids=["exact", "zero", "gap"])
def test_where_the_algorithm_has_a_corner_and_the_answer_none(b, count):
    a = np.tile([[1, 0], [0, 1], [0, 0]] if b[2] == 0 else [[1, 0], [0, 1], [1, 1]], (count, 1, 1))
    assert_gradients(lambda a, b: gpulls.lstsq(a, b, **OMIT).x, a, b)


def test_b_against_a_deficient_matrix():
    assert_gradients(lambda b: gpulls.lstsq(np.ones((12, 2)), b, axis=-1).x, B[0])


def test_a_parameter_inside_a_basis_function():
    t, y = torch.arange(12.0, dtype=torch.float64), B[0, 0]
    assert_gradients(lambda rate: gpulls.basisfit([lambda t: torch.exp(-rate * t)], t, y).rss, 0.3)


def test_a_factorization_made_without_a_gradient():
    assert_gradients(gpulls.qr(torch.asarray(A[0])).solve, B[0])


def test_a_stream():
    def solve(a, b):
        return gpulls.StreamingLstsq().update(a[:9], b[:9]).update(a[9:], b[9:]).solve().x

    assert_gradients(solve, A[0, 0], B[0, 0])


def test_without_a_gradient_mode_the_kernels_run():
    with gpulls.options(backend="kernel"):
        with torch.no_grad():
            assert_allclose(gpulls.qr(leaf(A)).solve(B), lapack(A, B)[0])
        with pytest.raises(ValueError, match="no gradient"):
            gpulls.qr(leaf(A))


def test_a_summary_prints():
    assert gpulls.regress(leaf(A), B).summary((0, 0)) == gpulls.regress(A, B).summary((0, 0))


def test_lsmr_raises_with_the_mend():
    a = leaf(A[0, 0])
    pair = lambda x: x @ a.T, lambda y: y @ a
    for b, name in ((leaf(B), "b"), (torch.asarray(B), "the result of rmatvec")):
        with pytest.raises(TypeError, match=rf"^{name} requires a gradient.*torch\.no_grad"):
            gpulls.lsmr(*pair, b)
        with torch.no_grad():
            assert_allclose(gpulls.lsmr(*pair, b).x, lapack(A[0, 0], B)[0])
