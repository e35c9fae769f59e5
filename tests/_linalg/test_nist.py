import numpy as np
import pytest

import nist

POLYNOMIALS = [name for name in nist.NAMES if name not in ("NoInt1", "NoInt2", "Longley")]
every_set = pytest.mark.parametrize("name", nist.NAMES)

pytestmark = pytest.mark.skipif(
    not nist.FOLDER, reason="GPULLS_NIST_DIR does not name NIST's data files"
)


def shuffled(rng, a, b):
    order = np.array([rng.permutation(len(b)) for _ in range(100)])
    return a[order], b[order]


@pytest.mark.parametrize("method", ["auto", "pivoted_qr", "svd"])
@every_set
def test_full_rank_and_five_digits(solve, name, method):
    a, b, certified = nist.load(name)
    result = solve(a, b, method=method)
    assert result.rank == len(certified)
    assert nist.digits(result.x, certified) >= 5


@every_set
def test_rows_in_any_order(solve, rng, name):
    a, b, certified = nist.load(name)
    result = solve(*shuffled(rng, a, b))
    assert np.all(result.rank == len(certified))
    assert nist.digits(result.x, certified) >= 4.5


@pytest.mark.numerical
@every_set
def test_refined(solve, rng, name):
    a, b, certified = nist.load(name)
    wanted = 7 if name == "Filip" else 12.5  # Filip's powers are rounded on the way in
    assert nist.digits(solve(a, b, refine=True).x, certified) >= wanted
    assert nist.digits(solve(*shuffled(rng, a, b), refine=True).x, certified) >= wanted


@pytest.mark.parametrize("name", POLYNOMIALS)
def test_polyfit(lib, name):
    a, y, certified = nist.load(name)
    t, deg = a[:, 1], len(certified) - 1
    assert nist.digits(lib.polyfit(t, y, deg).coef, certified) >= 6
    assert nist.digits(lib.polyfit(t, y, deg, refine=True).coef, certified) >= 13


@every_set
def test_regress(any_lib, name):
    (a, y, certified), (stderr, deviation, r2) = nist.load(name), nist.statistics(name)
    intercept = not name.startswith("NoInt")
    fit = any_lib.regress(a[:, int(intercept) :], y, intercept=intercept)
    assert nist.digits(fit.coef, certified) >= 5
    assert nist.digits(fit.r2, r2) >= 9
    if deviation:
        assert nist.digits(fit.stderr, stderr) >= 6
        assert nist.digits(np.sqrt(fit.variance), deviation) >= 6
    else:
        assert np.all(fit.stderr < 1e-8 * np.abs(certified))
