"""`kalman_smooth`, against the stacked least-squares problem, statsmodels and exact arithmetic."""

import math

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gpulls
from gpulls import Status

from helpers import eps, fractions, normal, remembered

ONE = np.eye(1)
WALK = dict.fromkeys(("transition", "observation", "process_cov", "observation_cov"), ONE)
WALK |= {"initial_mean": [0], "initial_cov": ONE}


def covariances(rng, front, n, rank=None):
    root = normal(rng, (*front, n, 2 * n if rank is None else rank))
    return root @ root.mT / n


def random_model(rng, front, n, p):
    """`front` is (series, steps), or has length 1 where the model does not vary."""
    return {
        "transition": normal(rng, (*front, n, n)) / (1 + n**0.5),
        "observation": normal(rng, (*front, p, n)),
        "process_cov": covariances(rng, front, n),
        "observation_cov": covariances(rng, front, p),
        "initial_mean": normal(rng, (*front[:1], n)),
        "initial_cov": covariances(rng, front[:1], n),
        "offset": normal(rng, (*front, n)),
    }


def with_gaps(rng, shape, share=0.3):
    z = normal(rng, shape)
    z[rng.random(shape) < share] = np.nan
    z[..., 0, 0] = 1
    return z


def of_series(model, i, shape):
    """With every step of series i."""
    own = {"offset": np.zeros(np.shape(model["initial_mean"])[-1])}
    own = {name: np.asarray(x, float) for name, x in (own | model).items()}
    for name, x in own.items():
        core = x.shape[-1:] if name in ("offset", "initial_mean") else x.shape[-2:]
        own[name] = np.broadcast_to(x, (*shape[: 1 if "initial" in name else 2], *core))[i]
    return own


def stacked(z, transition, observation, process_cov, observation_cov, **more):
    """One dense least-squares problem in all the states, with each row whitened."""
    (steps, n), rows, logdet = more["offset"].shape, [], 0
    states = np.eye(steps * n).reshape(steps, n, -1)
    equations = [(states[0], more["initial_mean"], more["initial_cov"])]
    for t, seen in enumerate(~np.isnan(z)):
        cov = observation_cov[t][seen][:, seen]
        equations.append((observation[t][seen] @ states[t], z[t][seen], cov))
        if t + 1 < steps:
            moved = states[t + 1] - transition[t] @ states[t]
            equations.append((moved, more["offset"][t], process_cov[t]))
    for a, b, cov in equations:
        rows.append(np.linalg.solve(np.linalg.cholesky(cov), np.column_stack([a, b])))
        logdet += np.linalg.slogdet(cov)[1]
    r = np.linalg.qr(np.vstack(rows), mode="r")
    inverse = np.linalg.inv(r[:-1, :-1])
    logdet += 2 * np.log(np.abs(r.diagonal()[:-1])).sum()
    loglike = -(r[-1, -1] ** 2 + logdet + np.sum(~np.isnan(z)) * math.log(2 * math.pi)) / 2
    roots = inverse.reshape(steps, n, -1)
    return (inverse @ r[:-1, -1]).reshape(steps, n), roots @ roots.mT, loglike


@remembered
def conditioned(z, **model):
    """The joint normal of all states and noises, given one observation after another, exactly."""
    (steps, p), n, model = z.shape, len(model["initial_mean"]), {**model}
    blocks = model["initial_cov"], *model["process_cov"][:-1], *model["observation_cov"]
    cov = fractions(scipy.linalg.block_diag(*blocks))
    mean = fractions(np.r_[model["initial_mean"], model["offset"][:-1].ravel(), [0] * z.size])
    noises, loglike = np.eye(len(mean), dtype=int).astype(object), 0
    states = [noises[:n]]
    for t in range(1, steps):
        moved = fractions(model["transition"][t - 1]) @ states[-1]
        states.append(moved + noises[t * n : (t + 1) * n])
    for t, i in np.argwhere(~np.isnan(z)):
        row = fractions(model["observation"][t, i]) @ states[t] + noises[steps * n + t * p + i]
        if variance := row @ (gain := cov @ row):
            miss = fractions(z[t, i]).item() - row @ mean
            mean, cov = mean + gain * (miss / variance), cov - np.outer(gain, gain / variance)
            loglike -= (float(miss**2 / variance) + math.log(2 * math.pi * variance)) / 2
    means, covs = [x @ mean for x in states], [x @ cov @ x.T for x in states]
    return np.array(means, float), np.array(covs, float), loglike


def assert_states(found, reference, z, model, tolerance):
    """Relative to the size of each state and to its own deviation."""
    for i, series in enumerate(z):
        mean, cov, loglike = reference(series.astype(float), **of_series(model, i, z.shape))
        size = np.sqrt(cov.diagonal(axis1=1, axis2=2))
        size = np.where(size > 0, size, 1)
        assert np.all(np.abs(found.mean[i] - mean) <= tolerance * (np.abs(mean).max() + size))
        assert np.all(np.abs(found.cov[i] - cov) <= tolerance * size[:, None] * size[..., None])
        assert_allclose(found.loglike[i], loglike, rtol=tolerance, atol=tolerance)
    assert_array_equal(found.cov, found.cov.mT)


def test_a_wide_prior_in_single_precision(any_lib):
    model = {name: np.float32(x) for name, x in (WALK | {"initial_cov": [[1e8]]}).items()}
    found = any_lib.kalman_smooth(np.float32([[np.nan], [np.nan], [5]]), **model)
    assert found.mean.dtype == found.cov.dtype == found.loglike.dtype == np.float32
    assert_allclose(found.cov[:, 0, 0], [3, 2, 1], rtol=1e-6)
    assert_allclose(found.mean[:, 0], 5, rtol=1e-6)


@pytest.mark.parametrize(
    ("front", "n", "p"), [((5, 7), 3, 2), ((1, 7), 1, 3), ((5, 1), 5, 1), ((), 4, 4)]
)
def test_against_the_stacked_problem(any_lib, rng, front, n, p):
    z, model = with_gaps(rng, (5, 7, p)), random_model(rng, front, n, p)
    z[1, 1:], z[2, 2:4] = np.nan, np.nan
    found = any_lib.kalman_smooth(z, **model)
    assert not found.status.any()
    assert_states(found, stacked, z, model, 1e-12)


def by_statsmodels(z, **model):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    smoother = KalmanSmoother(z.shape[1], n := len(model["initial_mean"]), tolerance=0)
    smoother.bind(z)
    smoother.initialize_known(model["initial_mean"], model["initial_cov"])
    smoother["selection"] = np.eye(n)
    names = {"transition": "transition", "design": "observation", "state_intercept": "offset"}
    for theirs, ours in (
        names | {"state_cov": "process_cov", "obs_cov": "observation_cov"}
    ).items():
        smoother[theirs] = np.moveaxis(model[ours], 0, -1).copy()
    found = smoother.smooth()
    return found.smoothed_state.T, found.smoothed_state_cov.T, found.llf


@pytest.mark.parametrize("rank", [4, 1])
def test_against_statsmodels(lib, rng, rank):
    z, model = with_gaps(rng, (3, 60, 2)), random_model(rng, (3, 60), 4, 2)
    model["process_cov"] = covariances(rng, (3, 60), 4, rank)
    assert_states(lib.kalman_smooth(z, **model), by_statsmodels, z, model, 1e-9)


TRACK = {
    "transition": [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]],
    "observation": [[1, 0, 0], [1, 2, 0]],
    "process_cov": np.diag([1, 2, 0.25]),
    "observation_cov": [[2, 1], [1, 1]],
    "initial_mean": [1, 0, -1],
    "initial_cov": np.eye(3),
}
HARD = {
    "wide prior": {"initial_cov": 1e16 * np.eye(3)},
    "prior near the largest single": {"initial_cov": np.diag([1e36, 1, 1e36])},
    "partly wide prior": {"initial_cov": np.diag([2.0**-20, 1e12, 1])},
    "process of rank 1": {"process_cov": np.outer([1, 3, 6], [1, 3, 6])},
    "no process, wide prior": {"process_cov": np.zeros((3, 3)), "initial_cov": 1e10 * np.eye(3)},
    "known start": {"initial_cov": np.zeros((3, 3)), "process_cov": np.diag([0, 0, 1])},
    "singular transition": {"transition": np.eye(3, k=1), "process_cov": np.diag([0, 0, 1])},
    "sharp observations": {"observation_cov": 1e-12 * np.eye(2)},
    "one noise for two": {"observation_cov": np.ones((2, 2))},
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", HARD)
def test_hard_models(lib, rng, name, dtype):
    model = {name: np.asarray(x, dtype) for name, x in (TRACK | HARD[name]).items()}
    z = normal(rng, (1, 6, 2), np.float32).astype(dtype)
    z[0, 0], z[0, 2, 0], z[0, 4, 1] = np.nan, np.nan, np.nan
    found = lib.kalman_smooth(z, **model)
    assert found.status == Status.OK
    assert_states(found, conditioned, z, model, 200 * eps(dtype))


def test_exact_observations(any_lib):
    """A line without noise: two points fix it, and a third can only agree or not."""
    model = {"transition": [[1, 0.1], [0, 1]], "observation": [[3, 0]], "initial_mean": [0, 0]}
    model |= {"process_cov": np.zeros((2, 2)), "observation_cov": [[0]], "initial_cov": np.eye(2)}
    z = np.array([[3, np.nan, 3.6, np.nan], [3, np.nan, 3.6, 3.9], [3, np.nan, 3.6, 4]])[..., None]
    found = any_lib.kalman_smooth(z, **model)
    assert found.status.tolist() == [Status.OK, Status.RANK_DEFICIENT, Status.SINGULAR]
    assert_allclose(found.mean[:2], [[[1, 1], [1.1, 1], [1.2, 1], [1.3, 1]]] * 2, rtol=1e-13)
    assert_allclose(found.cov[:2], 0, atol=1e-28)
    assert_allclose(found.loglike[:2], conditioned(z[0], **of_series(model, 0, z.shape))[2])


def test_a_long_series_in_single_precision(rng):
    """The steady variance of a smoothed walk is 1/√5, and loglike must not drift."""
    z = np.cumsum(normal(rng, 200_000)).astype(np.float32)
    found = gpulls.kalman_smooth(z, **{name: np.float32(x) for name, x in WALK.items()})
    assert_allclose(found.cov[100:-100], 5**-0.5, rtol=1e-6)
    model = of_series(WALK, 0, (1, len(z)))
    assert_allclose(found.loglike, by_statsmodels(np.float64(z)[:, None], **model)[2], rtol=1e-6)


def test_bad_data_fail_that_series_alone(any_lib, rng):
    z, model = normal(rng, (13, 4, 2)), random_model(rng, (13, 4), 2, 2)
    z[11:, 1, 0] = np.nan
    expected = any_lib.kalman_smooth(z, **model)
    z[0], z[1, 2, 1] = np.nan, np.inf
    model["transition"][2, 2, 0, 0], model["observation"][3, 0, 1, 1] = np.nan, np.inf
    model["offset"][4, 1, 0], model["initial_cov"][5, 0, 0] = np.inf, np.nan
    model["transition"][6], z[6, 1:] = 1e200, np.nan
    model["process_cov"][7, 0], model["observation_cov"][8, 3] = [[1, 2], [2, 1]], -np.eye(2)
    model["initial_cov"][9], model["process_cov"][10, 1] = [[0, 1], [1, 1]], [[1, 0], [0.5, 1]]
    # What goes unused may hold anything.
    model["transition"][11, 3] = model["process_cov"][11, 3] = model["offset"][11, 3] = np.nan
    model["observation"][12, 1, 0] = model["observation_cov"][12, 1, 0] = np.nan
    found = any_lib.kalman_smooth(z, **model)
    names = ["NO_DATA", *["NONFINITE"] * 6, *["SINGULAR"] * 4, "OK", "OK"]
    assert [Status(code).name for code in found.status] == names
    for name in ("mean", "cov", "loglike"):
        assert np.isnan(getattr(found, name)[:11]).all()
        assert_allclose(getattr(found, name)[11:], getattr(expected, name)[11:], rtol=1e-12)
    with pytest.raises(np.linalg.LinAlgError, match=r"4 SINGULAR .* positive semi-definite"):
        found.check()


def test_shapes(backend, rng):
    z = np.ma.array([4, 99, 1], mask=[0, 1, 0])
    one = gpulls.kalman_smooth(z, **WALK)
    assert (one.mean.shape, one.cov.shape, one.loglike.shape) == ((3, 1), (3, 1, 1), ())
    expected = stacked(np.array([[4], [np.nan], [1]]), **of_series(WALK, 0, (1, 3)))
    assert_allclose(one.mean, expected[0])
    model = WALK | {"process_cov": np.arange(1, 5).reshape(4, 1, 1, 1, 1), "offset": [0]}
    many = gpulls.kalman_smooth(np.ma.stack([z, 2 * z])[None, :, :, None], **model)
    assert many.cov.shape == (4, 2, 3, 1, 1)
    assert_allclose(many.mean[0], [one.mean, 2 * one.mean])
    assert_allclose(gpulls.kalman_smooth([4], **WALK).mean, [[2]])
    assert gpulls.kalman_smooth(np.ones((0, 3, 1)), **WALK).cov.shape == (0, 3, 1, 1)
    assert gpulls.kalman_smooth(np.ones((2, 0, 1)), **WALK).status.tolist() == [Status.NO_DATA] * 2


def test_a_double_model_keeps_its_digits_for_single_observations(lib):
    found = lib.kalman_smooth(np.float32([1, 2]), **WALK | {"initial_cov": [[1e300]]})
    assert found.mean.dtype == np.float32
    assert_allclose(found.mean[:, 0], [4 / 3, 5 / 3], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("z", 1.0, "z must have shape"),
        ("z", np.ones((5, 0)), "z must have shape"),
        ("z", np.ones((4, 5, 2), complex), "z must be real"),
        ("transition", 1.0, "transition must have shape .* for a scalar"),
        ("transition", np.ones((3, 2)), r"transition of shape \(3, 2\)"),
        ("transition", np.ones((5, 3, 3)), "transition must have shape .* with 4 axes"),
        ("transition", np.ones((1, 4, 3, 3)), "transition .* has 4 steps, but z has 5"),
        ("observation", np.ones((3, 2)), r"observation of shape .* = \(2, 3\)"),
        ("observation", np.ones((3, 1, 2, 3)), "batch axes of observation"),
        ("process_cov", np.ones(3), "process_cov must have shape"),
        ("observation_cov", 2, r"observation_cov must .* numpy.eye\(2\)"),
        ("initial_mean", np.ones(2), "initial_mean of shape"),
        ("initial_mean", np.ones((4, 1, 3)), "initial_mean must have shape"),
        ("initial_cov", np.ones((2, 3, 3)), "batch axes of initial_cov"),
        ("offset", np.ones((4, 3)), "offset .* has 4 steps"),
    ],
)
def test_misuse_names_the_argument(name, value, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        gpulls.kalman_smooth(**TRACK | {"z": np.ones((4, 5, 2)), name: value})
