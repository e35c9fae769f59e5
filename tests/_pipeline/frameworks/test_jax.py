"""The fits as layers in JAX: held to finite differences, to loops, and to plain calls."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import gpulls
from gpulls._kernels.cpu.backend import CpuKernels
from gpulls._pipeline.frameworks import jax as adapter

from calls import CALLS, A, B, assert_same, public_arrays
from helpers import lapack
from layers import LAYERS, solution


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


@pytest.fixture(params=LAYERS)
def layer(request, double):
    return LAYERS[request.param]


def loss(outputs):
    parts = [part.ravel() for x in outputs for part in (x.real, x.imag)]
    return sum(x @ jnp.cos(jnp.arange(x.size)) for x in parts)


def assert_all_close(found, expected, tolerance=1e-9):
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(x, y, tolerance, tolerance)


def test_first_derivatives_under_jit(layer):
    function, arrays = layer
    compiled = jax.jit(function)
    assert_all_close(compiled(*arrays), function(*arrays), 1e-12)
    check_grads(compiled, arrays, order=1, eps=1e-6)


def test_second_derivatives_under_a_map(layer):
    """Forward mode over reverse mode, along one line. The map takes the finite differences."""
    function, arrays = layer

    def slope(step):
        return jax.grad(lambda s: loss(function(*(x + s * np.sin(9 * abs(x)) for x in arrays))))(
            step
        )

    steps = jnp.array([-1e-6, 0, 1e-6])
    first, second = jax.jit(jax.vmap(lambda s: jax.jvp(slope, (s,), (1.0,))))(steps)
    assert_allclose(second[1], (first[2] - first[0]) / 2e-6, 1e-5, 1e-6)


@pytest.mark.parametrize("name", ["complex and wide", "smooth, gaps"])
def test_second_derivatives_in_every_order_of_modes(double, name):
    """For each of the two rules, from which all the other derivatives follow."""
    function, arrays = LAYERS[name]
    check_grads(jax.jit(function), arrays, order=2, eps=1e-6)


def test_other_nestings_and_none_compiled(double):
    function, (first, *rest) = LAYERS["weights and ridge"]

    def of_first(x):
        return loss(function(x, *rest))

    check_grads(of_first, (jnp.asarray(first),), order=1)
    many = jnp.asarray(first * np.linspace(1, 2, 6).reshape(2, 3, 1, 1, 1))
    inside = jax.vmap(jax.vmap(jax.grad(of_first)))(many)
    outside = jax.grad(lambda x: jax.vmap(jax.jit(jax.vmap(of_first)))(x).sum())(many)
    scanned = jax.grad(lambda x: jax.lax.map(jax.checkpoint(of_first), x).sum())(many[0])
    assert_all_close([outside, scanned], [inside, inside[0]])
    hessians = [jax.jit(d(d(of_first)))(first) for d in (jax.jacfwd, jax.jacrev)]
    assert_all_close(*hessians)


def test_a_mapped_axis_is_one_call(double, monkeypatch):
    grids, run = [], CpuKernels.run

    def noted(kernels, call):
        grids.append((call.kernel, call.arrays["status"].shape))
        run(kernels, call)

    monkeypatch.setattr(CpuKernels, "run", noted)
    a, b = np.tile(A, (500, 1, 1, 1)), np.tile(B, (500, 1, 1))
    found = jax.jit(jax.vmap(jax.vmap(gpulls.lstsq)))(a, b)
    assert_allclose(found.x[-4:], lapack(A, B)[0])
    assert grids == [("lstsq_qr", (2000, 5))]


@pytest.mark.parametrize("name", CALLS)
def test_results_are_pytrees(double, name):
    found = CALLS[name](jnp.asarray)
    assert_same(jax.jit(lambda x: x)(found), CALLS[name](np.asarray))
    shapes = jax.tree.map(lambda x: str(x.shape), found)
    assert jax.tree.structure(shapes) == jax.tree.structure(found)
    assert all(isinstance(x, str) for x in public_arrays(shapes))


def test_a_mapped_fit_predicts_inside_and_outside(double):
    a, y = A[0, 0], jnp.asarray(B)
    for fit_one, new in (
        (lambda y: gpulls.polyfit(a[:, 0], y, 2, axis=0), a[:5, 1]),
        (lambda y: gpulls.basisfit([np.sin, np.cos], a[:, 0], y, axis=0), a[:5, 1]),
        (lambda y: gpulls.regress(a, y, axis=0), a[:5]),
    ):
        expected = np.stack([fit_one(each.T).predict(new) for each in B])
        fits = jax.vmap(lambda y, fit_one=fit_one: fit_one(y.T))(y)
        assert_allclose(jax.vmap(lambda fit, new=new: fit.predict(new))(fits), expected)
        assert_allclose(fits.predict(new), expected)
        assert_allclose(jax.tree.map(lambda x: x[2], fits).predict(new), expected[2])
    assert_same(pickle.loads(pickle.dumps(fits)).check(), jax.tree.map(np.asarray, fits))


@pytest.mark.parametrize(
    "t",
    [
        1.7e9 + np.arange(4),
        np.datetime64("2024-05-01T12:00") + np.arange(4).astype("m8[m]"),
        1_700_000_000 + np.arange(4),
    ],
    ids=["seconds", "minutes", "integers"],
)
def test_time_stamps_keep_their_digits_without_64_bits(t):
    y, later = jnp.asarray([1.0, 3, 5, 7]), t[-1:] + (t[1] - t[0])

    def extrapolated(y):
        return gpulls.polyfit(t, y, 1).predict(later)[0]

    value, gradient = jax.jit(jax.value_and_grad(extrapolated))(y)
    assert_allclose([value, *gradient], [9, -0.5, 0, 0.5, 1], atol=1e-5)
    assert_allclose(jax.jit(lambda fit: fit.predict(later))(gpulls.polyfit(t, y, 1)), 9, 1e-6)
    assert_allclose(jax.jit(lambda y: gpulls.polyfit(t, y, 1))(y).predict(later), 9, 1e-6)
    assert_allclose(jax.jit(lambda y: gpulls.smooth(y, 1e-9, t=t).values)(y), y, 1e-5)


@pytest.mark.parametrize(
    "name", ["gaps", "deficient", "nnls", "polyfit", "basisfit", "regress", "smooth"]
)
def test_gradients_without_64_bits(name):
    function, arrays = LAYERS[name]
    gradient = jax.grad(lambda arrays: loss(function(*arrays)))
    with jax.enable_x64():
        expected = jax.jit(gradient)(arrays)
    for x, y in zip(jax.jit(gradient)(arrays), expected, strict=True):
        assert x.dtype == np.float32
        assert_allclose(x, y, atol=1e-4 * np.abs(y).max())


def test_a_parameter_in_a_function_of_numpy_points(double):
    def misfit(rate):
        return gpulls.basisfit([lambda t: jnp.exp(-rate * t)], np.arange(12), B[0, 0]).rss

    check_grads(jax.jit(misfit), (0.3,), order=1)


def test_the_way_of_other_devices_through_the_host(monkeypatch):
    monkeypatch.setattr(adapter, "buffer_callback", None)
    traced = jax.make_jaxpr(solution)(A, B)
    (step,) = (each for each in traced.eqns if each.primitive.name == "gpulls")
    through_host = jax.jit(lambda a, b: adapter._through_host(a, b, **step.params))
    assert_allclose(through_host(A, B)[0], lapack(A, B)[0], atol=1e-5)


def test_bfloat16():
    a, b = (jnp.asarray(x, jnp.bfloat16) for x in (A, B))
    assert_allclose(
        jax.jit(solution)(a, b)[0], lapack(*(np.asarray(x, float) for x in (a, b)))[0], atol=1e-5
    )
    assert jax.jit(jax.grad(lambda a: solution(a, b)[1].sum()))(a).dtype == jnp.bfloat16


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda b: gpulls.lstsq(A, b[..., 1:]), ValueError, "has 12 rows"),
        (lambda b: gpulls.lstsq(A, b, method="lu"), ValueError, "^method must be"),
        (lambda b: gpulls.lstsq(A, b, ridge=-1), ValueError, "^ridge must be finite"),
        (lambda b: gpulls.lstsq(A, b, rcond=[1]), TypeError, "^rcond must be one real"),
        (lambda b: gpulls.nnls(A, b * 1j), TypeError, "must be real"),
        (lambda b: gpulls.polyfit(B[0, 0], b, 1), ValueError, "has several axes"),
        (lambda b: gpulls.lstsq(A, b).check(), TypeError, "return the result from that function"),
        (lambda b: gpulls.regress(A, b).pvalues, TypeError, "call it outside"),
        (lambda b: gpulls.qr(b), TypeError, r"^a is traced.*jax\.pure_callback"),
    ],
)
def test_misuse_raises_while_tracing(call, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(call, B)


def test_labels_and_the_axis_pass_through_a_transform():
    keys, y = np.resize(["p", "q"], A.shape[-2]), np.moveaxis(B[0], -1, 0)

    def fitted(y):
        return gpulls.regress(A[0, 0, :, :1], y, groups=keys, axis=0)

    found, expected = jax.jit(fitted)(jnp.asarray(y)).to_frame(), fitted(y).to_frame()
    assert found.index.equals(expected.index)
    assert_allclose(found["coef_x0"], expected["coef_x0"])


def test_windows_by_time_are_mapped_and_differentiated(rng):
    times = np.array([0, 1, 2, 2, 7, 8, 9, 30], "M8[s]").astype("M8[ns]")
    y, ones = rng.standard_normal((3, 8)), np.ones((8, 1))

    def means(y):
        return gpulls.rolling_lstsq(ones, y, np.timedelta64(2, "s"), times=times).x[:, 0]

    ages = (times[:, None] - times) / np.timedelta64(1, "s")
    inside = np.tril(ages < 2)
    expected = inside / inside.sum(axis=1, keepdims=True)
    assert_allclose(jax.jit(jax.vmap(means))(y), y @ expected.T, rtol=1e-6)
    assert_allclose(jax.vmap(jax.jacobian(means))(y), [expected] * 3, atol=1e-6)
