"""Wide problems whose answers use few columns: T2 spectra, and a portfolio."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from optimality import Constrained

import gpulls
from gpulls import Status
from gpulls._dispatch import active_sets
from gpulls._fits.constrained import chunks

ECHOES = np.arange(1, 33) * 10.0


def decays(n):
    return np.exp(-ECHOES[:, None] / np.geomspace(10, 2000, n))


def voxels(rng, count):
    return 150 * np.exp(-ECHOES / 20) + 850 * np.exp(-ECHOES / 80) + rng.normal(0, 4, (count, 32))


def by_scipy(a, y, rows):
    return scipy.optimize.nnls(np.r_[a, rows], np.r_[y, 0 * rows[:, 0]], maxiter=10_000)[0]


def test_the_bound_determines_a_spectrum(lib, rng):
    a, y = decays(60), np.r_[voxels(rng, 9), np.zeros((1, 32))]  # the last is background
    assert np.linalg.cond(a) > 1e12
    fit = lib.nnls(a, y, axis=-1)
    expected = np.array([by_scipy(a, own, a[:0]) for own in y])
    assert_allclose(fit.x, expected, atol=1e-5)
    assert_array_equal(fit.x == 0, expected == 0)
    assert_array_equal(fit.status, Status.OK)


@pytest.mark.parametrize("noise", [0, 1e-12, 1e-7])
def test_a_spectrum_with_hardly_any_noise(backend, rng, noise):
    a = decays(60)
    y = (rng.random((6, 60)) * (rng.random((6, 60)) < 0.05)) @ a.T + noise * rng.normal(
        size=(6, 32)
    )
    peer = [np.linalg.norm(a @ by_scipy(a, own, a[:0]) - own) for own in y]
    found = np.linalg.norm(gpulls.nnls(a, y, axis=-1).x @ a.T - y, axis=1)
    assert np.all(found <= peer + 1e-14 * np.linalg.norm(y, axis=1))


@pytest.mark.parametrize("order", [None, 2])
def test_a_ridge_and_gaps_for_each_voxel(lib, rng, order):
    a, y, ridge = decays(30), voxels(rng, 5), np.array([1e-6, 1e-2, 1, 1e9, 0])
    penalty = None if order is None else np.diff(np.eye(30), order, axis=0)
    y[np.arange(5), np.arange(5)] = np.nan
    fit = lib.nnls(a, y, ridge=ridge, penalty=penalty, axis=-1, nan_policy="omit")
    for i, seen in enumerate(~np.isnan(y)):
        rows = ridge[i] ** 0.5 * (np.eye(30) if order is None else penalty)
        expected = by_scipy(a[seen], y[i, seen], rows)
        assert_allclose(fit.x[i], expected, atol=1e-8 * expected.max())
        assert_allclose(fit.rss[i], np.sum((a @ expected - y[i])[seen] ** 2))
    assert (fit.n_obs.tolist(), fit.status.max()) == ([31] * 5, Status.OK)


@pytest.mark.parametrize(("scale", "ridge"), [(1, 1e40), (1, 1e300), (1e-100, 1), (1e-170, 1e-300)])
def test_a_ridge_that_dwarfs_wide_data(lib, rng, scale, ridge):
    a, b = rng.normal(size=(3, 24)), rng.normal(size=3)
    expected = np.maximum(a.T @ b * (scale / ridge * scale), 0)
    assert_allclose(lib.nnls(a * scale, b * scale, ridge=ridge).x, expected, rtol=1e-12)


def test_a_penalty_with_every_constraint(lib, rng):
    a, y, penalty = decays(12), voxels(rng, 4) / 1000, np.diff(np.eye(12), axis=0)
    limits = {
        "bounds": (0, 0.4),
        "equality": (np.ones(12), 1),
        "inequality": (penalty, 0.1),
        "l1": 0.01,
    }
    fit = lib.constrained_lstsq(a, y, ridge=0.04, penalty=penalty, axis=-1, **limits)
    for x, own in zip(fit.x, y, strict=True):
        stacked = Constrained.of(np.r_[a, 0.2 * penalty], np.r_[own, np.zeros(11)], **limits)
        stacked.assert_optimal(x, 1e-13)
    assert_allclose(fit.rss, np.sum((fit.x @ a.T - y) ** 2, axis=1))


def test_one_portfolio(backend, rng):
    a = rng.normal(0, 0.01, (84, 1)) + rng.normal(0, 0.015, (84, 100))
    b, limits = a.mean(axis=1) + rng.normal(0, 0.004, 84), {"equality": (np.ones(100), 1)}
    fit = gpulls.constrained_lstsq(a, b, bounds=(0, 0.04), **limits)
    Constrained.of(a, b, (0, 0.04), **limits).assert_optimal(fit.x, 1e-14)
    assert (fit.status, fit.x.min(), fit.x.max()) == (Status.OK, 0, 0.04)


@pytest.mark.parametrize("ridge", [None, 0.5])
def test_rows_that_the_lanes_cannot_hold(rng, monkeypatch, ridge):
    monkeypatch.setattr(active_sets.plans, "has_room", lambda *_, **__: False)
    calls, in_place = [], chunks._in_place
    monkeypatch.setattr(chunks, "_in_place", lambda *given: calls.append(1) or in_place(*given))
    a, b, weights = (
        rng.normal(size=(6, 30, 21)),
        rng.normal(size=(6, 30, 2)),
        rng.random((6, 30, 1)),
    )
    weights[1, 0], b[1, 0], b[2, 0, 1], weights[3], weights[4, 0] = 0, np.nan, np.inf, 0, -1
    a[5] *= 1e200
    limits = {"weights": weights, "ridge": ridge, "l1": 0.1, "inequality": (np.ones(21), -1)}
    fit = gpulls.constrained_lstsq(a, b, **limits)
    with gpulls.options(backend="portable"):
        expected = gpulls.constrained_lstsq(a, b, **limits)
    assert calls
    assert fit.status[:5].tolist() == [[0, 0], [0, 0], [0, 2], [3, 3], [4, 4]]
    for name in ("x", "rss", "n_obs", "status"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol=1e-9)


def test_problems_that_outgrow_the_room_for_their_factor(lib, rng, monkeypatch):
    settings_for = active_sets.settings_for

    def cramped(*given, **known):
        return (found := settings_for(*given, **known)) and found | {"most": 6}

    monkeypatch.setattr(active_sets, "settings_for", cramped)
    a, b = rng.normal(size=(9, 24, 12)), rng.normal(size=(9, 24))
    expected = np.array([by_scipy(*own, a[0, :0]) for own in zip(a, b, strict=True)])
    assert np.count_nonzero(expected, axis=1).min() < 6 < np.count_nonzero(expected, axis=1).max()
    assert_allclose(lib.nnls(a, b, ridge=np.zeros(9)).x, expected, atol=1e-13)
