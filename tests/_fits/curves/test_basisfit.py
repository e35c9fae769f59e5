import array_api_compat
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpulls
from gpulls import Status

from helpers import lapack, normal, relative_error


def of_any_array(name):
    return lambda t: getattr(array_api_compat.array_namespace(t), name)(t)


HARMONICS = [lambda t: 1, of_any_array("cos"), of_any_array("sin")]
SURFACE = [lambda u, v: 1, lambda u, v: u, lambda u, v: u * v, lambda u, v: v > 0]


def harmonics(t):
    return np.stack([t**0, np.cos(t), np.sin(t)], axis=-1)


@pytest.mark.parametrize("shape", [(12,), (1, 1, 12), (2, 1, 12), (2, 3, 12)])
@pytest.mark.parametrize("axis", [0, -1])
def test_against_lapack(any_lib, rng, shape, axis):
    t, y, weights = normal(rng, shape), normal(rng, (2, 3, 12)), rng.random((2, 3, 12))
    x, rss, _ = lapack(harmonics(t), y, weights, 0.5)
    given = [np.moveaxis(x, -1, axis) for x in (t, y, weights)]
    fit = any_lib.basisfit(HARMONICS, *given[:2], weights=given[2], ridge=0.5, axis=axis)
    assert relative_error(np.moveaxis(fit.coef, axis, -1), x) < 1e-12
    assert_allclose(fit.rss, rss)
    values = np.moveaxis(fit.predict(given[0]), axis, -1)
    assert_allclose(values, (harmonics(t) @ x[..., None])[..., 0], strict=True)
    assert_allclose(fit.predict(0.0), x @ [1, 1, 0], strict=True)


def test_several_coordinates(lib, rng):
    u, v, y = normal(rng, 15), normal(rng, (4, 15)), normal(rng, (4, 15), np.float32)
    a = np.stack(np.broadcast_arrays(*(f(u, v) for f in SURFACE)), axis=-1)
    with gpulls.options(backend=lib.backend):
        fit = gpulls.basisfit(SURFACE, (u, v), lib.move(y), axis=1)
        coef, values = lib.back(fit.coef), lib.back(fit.predict((2, 3)))
    assert coef.dtype == values.dtype == np.float32
    assert relative_error(coef, lapack(a, y)[0]) < 1e-5
    assert_allclose(values, coef @ [1, 2, 6, 1], rtol=1e-5)
    with pytest.raises(ValueError, match="t must be a tuple of 2 coordinates"):
        fit.predict(u)


@pytest.mark.parametrize("shape", [(9,), (2, 9)])
def test_complex_functions_make_the_fit_complex(backend, rng, shape):
    t = normal(rng, shape)
    y = np.broadcast_to(np.cos(t), (2, 9))
    fit = gpulls.basisfit([lambda t: np.exp(1j * t), lambda t: np.exp(-1j * t)], t, y, axis=1)
    assert_allclose(fit.coef, np.full((2, 2), 0.5 + 0j), strict=True)


def test_functions_get_floats_and_days():
    fit = gpulls.basisfit([lambda t: t**-1, lambda t: t**30], [1, 2, 8], [1, 0.5, 0.125])
    assert_allclose(fit.coef, [1, 0], atol=1e-15)
    days = np.array(["1970-01-02", "1970-01-03T12"], "datetime64[s]")
    assert_allclose(gpulls.basisfit([lambda t: t], days, [2, 5]).coef, [2])


def test_shared_points_are_evaluated_once_and_left_as_they_were():
    seen, t = [], np.arange(4.0)

    def doubling(t):
        seen.append(t.shape)
        t *= 2
        return t

    fit = gpulls.basisfit([doubling, lambda t: t * t], t, [2 * t + t * t] * 3, axis=1)
    assert_allclose(fit.coef, np.ones((3, 2)))
    assert (seen, t.tolist()) == ([(4,)], [0, 1, 2, 3])


def test_bad_data(backend):
    functions = [lambda t: 1, np.log]
    t = np.array([[1, 2, 4], [1, 2, -1], [1, 2, 0], [3, 3, 3]])
    fit = gpulls.basisfit(functions, t, np.ones((4, 3)), axis=1, nan_policy="omit")
    assert [Status(x).name for x in fit.status] == ["OK", "OK", "NONFINITE", "RANK_DEFICIENT"]
    assert fit.n_obs.tolist() == [3, 2, 3, 3]
    assert gpulls.basisfit(functions, [2], [1]).status == Status.RANK_DEFICIENT
    assert gpulls.basisfit(functions[:1], [1, np.nan], [1, 2]).status == Status.NONFINITE
    assert gpulls.basisfit([np.ma.log], [np.e, -1], [3, 2], nan_policy="omit").coef == 3
    assert gpulls.basisfit(functions, np.zeros((2, 0)), [[], []], axis=1).status.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("functions", "t", "error", "message"),
    [
        (np.sin, [0, 1], TypeError, "functions must be a list"),
        ([], [0, 1], ValueError, "functions is empty"),
        ([np.sin, 1], [0, 1], TypeError, r"functions\[1\] must be callable"),
        ([lambda t: t[:, None]], [0, 1], ValueError, r"functions\[0\] gave shape \(2, 1\)"),
        ([lambda t: None], [0, 1], TypeError, r"functions\[0\] must hold numbers"),
        ([np.hypot], ([0, 1], [0, 1, 2]), ValueError, "the coordinates of t have shapes"),
        ([np.hypot], np.eye(2), ValueError, r"in a tuple, as in tuple\(t.T\)"),
    ],
)
def test_misuse(functions, t, error, message):
    with pytest.raises(error, match=message):
        gpulls.basisfit(functions, t, [1, 2])
