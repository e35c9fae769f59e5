"""A large dictionary is searched in single precision first."""

import numpy as np
import pytest

import gpulls


@pytest.mark.parametrize("pursuit", [gpulls.omp, gpulls.matching_pursuit])
@pytest.mark.parametrize("lead", [1e-3, 1e-7, 1e-11, 0])
def test_it_finds_a_lead_that_single_precision_cannot_see(rng, pursuit, lead):
    atoms = np.linalg.qr(rng.normal(size=(80, 80))).Q
    first, second = np.sort(np.argsort(rng.random((200, 80)))[:, :2]).T
    found = pursuit(atoms, (atoms[:, first] + (1 + lead) * atoms[:, second]).T, 2, axis=1)
    np.testing.assert_array_equal(found.indices.T, (second, first) if lead else (first, second))
