import numpy as np
import pytest

import nist

pytestmark = [
    pytest.mark.skipif(not nist.FOLDER, reason="GPULLS_NIST_DIR does not name NIST's data files"),
    pytest.mark.parametrize("name", nist.NAMES),
]


def shuffled(rng, a, b):
    order = np.array([rng.permutation(len(b)) for _ in range(100)])
    return a[order], b[order]


@pytest.mark.parametrize("method", ["auto", "pivoted_qr", "svd"])
def test_full_rank_and_five_digits(solve, name, method):
    a, b, certified = nist.load(name)
    result = solve(a, b, method=method)
    assert result.rank == len(certified)
    assert nist.digits(result.x, certified) >= 5


def test_rows_in_any_order(solve, rng, name):
    a, b, certified = nist.load(name)
    result = solve(*shuffled(rng, a, b))
    assert np.all(result.rank == len(certified))
    assert nist.digits(result.x, certified) >= 4.5


@pytest.mark.numerical
def test_refined(solve, rng, name):
    a, b, certified = nist.load(name)
    wanted = 7 if name == "Filip" else 12.5  # Filip's powers are rounded on the way in
    assert nist.digits(solve(a, b, refine=True).x, certified) >= wanted
    assert nist.digits(solve(*shuffled(rng, a, b), refine=True).x, certified) >= wanted
