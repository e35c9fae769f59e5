"""Calls of gpulls on the stand-in, for what they launch."""

import functools
from unittest import mock

import cupy
import numpy as np

import gpulls
from gpulls._dispatch import plans
from gpulls._linalg.derivatives.augmented import solve_augmented
from gpulls._linalg.derivatives.plain import Seeded, plain_gradients

from stand_in.state import machine


def launches(
    m,
    n,
    dtype=np.float64,
    *,
    count=5,
    k=1,
    shared=False,
    weighted=False,
    extras=False,
    method="auto",
):
    """With `extras`: weights, gaps and a ridge. A `shared` matrix serves every problem."""
    rng = np.random.default_rng(m)
    shapes = {"a": (1 if shared else count, m, n), "b": (count, m, k)}
    if weighted or extras:
        shapes["weights"] = (count, m, 1)
    if extras:
        shapes["ridge"] = (count, 1)
    real = np.finfo(dtype).dtype
    arrays = {
        name: cupy.asarray(rng.random(shape).astype(dtype if name in ("a", "b") else real))
        for name, shape in shapes.items()
    }
    machine.launches.clear()
    with gpulls.options(backend="kernel"):
        solve = {
            "nnls": gpulls.nnls,
            "bounded": functools.partial(gpulls.constrained_lstsq, bounds=(0, 0.5)),
            "shares": functools.partial(
                gpulls.constrained_lstsq, bounds=(0, 1), equality=(np.ones(n), 1)
            ),
        }.get(method, functools.partial(gpulls.lstsq, method=method))
        result = solve(**arrays, nan_policy="omit" if extras else "propagate")
    assert result.status.shape == (count, k)
    return list(machine.launches)


def factor_launches(m, n, dtype=np.float64, *, function, count=5):
    """Those of the kernels that hold a whole matrix: `qr` also solves, to find the rank."""
    a = cupy.asarray(np.random.default_rng(m).random((count, m, n)).astype(dtype))
    machine.launches.clear()
    with gpulls.options(backend="kernel"):
        found = getattr(gpulls, function)(a)
        if function == "qr":
            found.q()
        if function == "cholesky":
            found.solve(a)
    return [launch for launch in machine.launches if not launch.kernel.startswith("lstsq")]


def attempt_launches(m, n, dtype=np.float64, *, attempt, extras=False, count=5):
    """Those of a kernel for the plain problems of a call. `extras` are weights and gaps."""
    rng, real = np.random.default_rng(m), np.finfo(dtype).dtype
    a, b = (cupy.asarray(rng.standard_normal(x).astype(dtype)) for x in ((count, m, n), (count, m)))
    weights = cupy.asarray(rng.uniform(1, 2, (count, m)).astype(real))
    more = {"weights": weights, "nan_policy": "omit"} if extras else {}
    ridge = weights[:, 0] if extras else None

    def gradient():
        fit = gpulls.lstsq(a, b, ridge=ridge, **more)
        given = {"a": a, "b": b, "weights": more.get("weights"), "ridge": ridge}
        policy = more.get("nan_policy", "propagate")
        plain_gradients(given, Seeded(fit.x, fit.status, fit.x, fit.rss), given, policy, None, None)

    calls = {
        "condition": lambda: gpulls.error_bound(a, b, **more),
        "project": lambda: gpulls.project(a, b),
        "regress": lambda: gpulls.regress(a, b, **more),
        "regress with a ridge": lambda: gpulls.regress(a, b, ridge=1, **more),
        "regress of an exact fit": lambda: gpulls.regress(a, a[:, :, 0], **more),
        "sandwich": lambda: gpulls.regress(a, b, cov_type="HAC" if extras else "HC3", **more),
        "autoregress": lambda: gpulls.regress(cupy.real(a[0]), weights, noise="ar1", axis=1),
        "polyfit": lambda: gpulls.polyfit(weights, weights, n - 1, axis=1, **more),
        "augmented": lambda: solve_augmented(
            a, b, a[:, 0], more.get("weights"), ridge, epsilon=0.0, rcond=None, device=None
        ),
        "lstsq_gradient": gradient,
        "refine": lambda: gpulls.lstsq(a, b, refine=True, **more),
        "lstsq_basis": lambda: gpulls.lstsq(a[0], b, axis=1, **{"weights": weights} | more),
        "lstsq_ridges": lambda: gpulls.lstsq(a[0], b, axis=1, ridge=weights[:, 0]),
    }
    machine.launches.clear()
    pays = {
        "basis_pays": lambda *_: attempt == "lstsq_basis",
        "ridges_pay": lambda *_: attempt == "lstsq_ridges",
    }
    with gpulls.options(backend="kernel"), mock.patch.multiple(plans, **pays):
        calls[attempt]()
    return [launch for launch in machine.launches if launch.kernel == attempt.split()[0]]


def curve_launches(m, n, dtype=np.float64, *, loss, extras=False, count=5):
    """A peak on a polynomial. With `extras`: weights, gaps and bounds."""

    def model(t, *params):
        height, rate, centre, *terms = params
        return height * np.exp(-rate * (t - centre) ** 2) + np.polyval((*terms, 0), t + 2)

    t, truth = np.linspace(-2, 2, m), np.ones(n)
    y = model(t, *truth) + np.random.default_rng(m).random((count, m)) / 100
    more = {"weights": y, "nan_policy": "omit", "bounds": (0, 9)}
    machine.launches.clear()
    given = cupy.asarray(y.astype(dtype))
    fit = gpulls.curve_fit(
        model, t, given, 1.1 * truth, loss=loss, axis=1, **more if extras else {}
    )
    assert (fit.route, fit.status.max()) == ("kernel", 0)
    return list(machine.launches)


def reweighted_launches(m, n, dtype=np.float64, *, reweighs, shared=False, extras=False, count=12):
    """`reweighs` is a loss or a family. With `extras`: weights and gaps."""
    rng, is_glm = np.random.default_rng(m), reweighs not in ("huber", "bisquare", "l1")
    a = rng.standard_normal((1 if shared else count, m, n - is_glm))
    y = (
        rng.negative_binomial(3, 0.2, (count, m))
        if "negative" in reweighs
        else rng.random((count, m))
    )
    a, y = (cupy.asarray(x.astype(dtype)) for x in (a, y))
    more = {"weights": y + 1, "nan_policy": "omit"} if extras else {}
    machine.launches.clear()
    if is_glm:
        fit = gpulls.glm(a, y, family=reweighs, **more)
    else:
        fit = gpulls.robust_lstsq(a, y, loss=reweighs, **more)
    assert fit.status.max() == 0
    return list(machine.launches)


def stretch_launches(m, n, dtype=np.float64, *, stretch, extras=False, count=5):
    """`stretch` is "rows" or "time" for windows of a quarter of the rows, or "groups" or "powers".

    With `extras`: weights, gaps, a ridge and any decay.
    """
    rng, keys = np.random.default_rng(m), np.repeat(np.arange(count), m)
    a, y = (cupy.asarray(rng.random(x).astype(dtype)) for x in ((keys.size, n - 1), keys.size))
    more = {"weights": abs(y), "nan_policy": "omit", "ridge": 1} if extras else {}
    machine.launches.clear()
    if stretch == "groups":
        gpulls.regress(a, y, groups=keys, **more)
    elif stretch == "powers":
        gpulls.polyfit(abs(a[:, 0]), y, n - 1, groups=keys, **more)
    else:
        more |= {"halflife": m} if extras else {}
        times = np.arange(keys.size) if stretch == "time" else None
        gpulls.rolling_regress(a, y, m // 4, times=times, min_obs=2 * n, groups=keys, **more)
    return list(machine.launches)


def sweep_launches(m, n, dtype=np.float64, *, sweep, p=2, extras=False, count=5):
    """With `extras`: weights and uneven points, or an offset."""
    y = cupy.asarray(np.random.default_rng(m).random((count, m, p), dtype))
    machine.launches.clear()
    with gpulls.options(backend="kernel"):
        if sweep == "kalman":
            model = dict.fromkeys(
                ("transition", "process_cov", "initial_cov"), np.eye(n, dtype=dtype)
            )
            model["observation"] = observation = np.eye(p, n, dtype=dtype)
            model["observation_cov"] = np.eye(p, dtype=dtype)
            offset = observation[0] if extras else None
            gpulls.kalman_smooth(y, initial_mean=observation[0], offset=offset, **model)
        else:
            more = {"weights": y[..., 1], "t": np.arange(m) ** 2} if extras else {}
            gpulls.smooth(y[..., 0], "gcv", order=n, **more)
    return list(machine.launches)
