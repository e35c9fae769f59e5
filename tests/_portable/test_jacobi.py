"""The portable Jacobi SVD, which CuPy takes where its own would loop."""

import numpy as np
import pytest

from gpulls._portable.dense.jacobi import jacobi_svd

from helpers import DTYPES, eps, normal, with_singular_values


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, 5, 34])
def test_against_lapack(rng, dtype, n):
    graded = with_singular_values(rng, 1, n, n, np.geomspace(1, 1e-20, n), dtype)[0]
    a = np.stack([normal(rng, (n, n), dtype), graded, 0 * graded, np.ones_like(graded)])
    a = np.concatenate([a, np.triu(a)])
    with np.errstate(all="ignore"):
        u, s, vh = jacobi_svd(np, a)
    expected = np.linalg.svdvals(a.astype(complex))
    unit = (4 + n / 2) * eps(dtype)
    assert np.all(np.abs(s - expected) <= unit * expected[:, :1])
    assert np.all(np.abs((u * s[:, None]) @ vh - a) <= unit * expected[:, :1, None])
    assert np.abs(u.conj().mT @ u - np.eye(n)).max() < unit
    assert np.abs(vh[0] @ vh[0].conj().T - np.eye(n)).max() < unit
