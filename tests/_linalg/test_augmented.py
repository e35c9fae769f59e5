"""The solve that derivatives are made of, on every back end, against NumPy's pseudo-inverse."""

import array_api_strict as strict
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpulls
from gpulls._core.arrays import to_numpy
from gpulls._linalg.derivatives.augmented import solve_augmented

from helpers import adjoint, need_gpu, normal


@pytest.fixture(params=["auto", "portable", "strict", pytest.param("cuda", marks=pytest.mark.cuda)])
def convert(request):
    if request.param == "cuda":
        need_gpu()
        import cupy

        yield cupy.asarray
        return
    with gpulls.options(backend="portable" if request.param == "portable" else "auto"):
        yield strict.asarray if request.param == "strict" else np.asarray


@pytest.mark.parametrize("given", ["b", "c", "b c weights", "b c weights ridge"])
@pytest.mark.parametrize(
    ("m", "n", "k", "dtype"),
    [(6, 3, 1, np.float64), (6, 3, 12, np.complex128), (3, 5, 2, np.complex128)],
)
def test_with_one_deficient_matrix(convert, rng, given, m, n, k, dtype):
    a, b, c = (normal(rng, shape, dtype) for shape in ((4, 1, m, n), (4, k, m), (4, k, n)))
    a[1] = a[1, :, :, :2] @ normal(rng, (2, n), dtype)
    weights, ridge = rng.uniform(0.5, 2, (4, 1, m)), np.array([[0.3], [0], [0], [1]])
    weights[2, 0, 0] = 0
    arrays = {"b": b, "c": c, "weights": weights, "ridge": ridge}
    inputs = {name: convert(x) if name in given.split() else None for name, x in arrays.items()}
    b, c, ridge = (
        x * (inputs[name] is not None)
        for name, x in zip(["b", "c", "ridge"], (b, c, ridge), strict=True)
    )
    weighted = adjoint(a) * (1 if inputs["weights"] is None else weights[..., None, :])
    gram = weighted @ a + ridge[..., None, None] * np.eye(n)
    inverse = np.linalg.pinv(gram, rcond=1e-12)
    x = inverse @ (weighted @ b[..., None] + c[..., None])
    expected = x[..., 0], b - (a @ x)[..., 0], c - (inverse @ gram @ c[..., None])[..., 0]

    found = solve_augmented(convert(a), **inputs, epsilon=2.0**-52, rcond=None, device=None)
    for actual, wanted in zip(found, expected, strict=False):
        assert_allclose(to_numpy(actual), wanted, atol=1e-9)
    deficient = np.linalg.matrix_rank(gram, rtol=1e-12) < n
    assert_allclose(to_numpy(found.deficient), np.broadcast_to(deficient, (4, k)))
