"""A differentiable use of each function and option, for the tests of both frameworks.

Each is a function of arrays that gives a tuple of finite arrays, and NumPy values to try it at.
"""

import numpy as np
import torch

import gpulls

from helpers import normal

_rng = np.random.default_rng(21)
OMIT = {"nan_policy": "omit"}


def real(*shape):
    return normal(_rng, shape)


def _own(*shape, rng=np.random.default_rng(43)):  # noqa: B008
    return normal(rng, shape)


def complex_(*shape):
    return normal(_rng, shape, np.complex128)


def positive(*shape):
    return _rng.uniform(0.5, 2, shape)


def increasing(*shape):
    return np.cumsum(positive(*shape), axis=-1)


def like(x, values):
    """NumPy values in the library of `x`."""
    return torch.as_tensor(values).to(x.real) if isinstance(x, torch.Tensor) else values


def with_gaps(x):
    """NaN in a different place of each vector."""
    places = np.arange(x.shape[-1]) == 1 + np.arange(x.shape[0])[:, None]
    return x + like(x, np.where(places, np.nan, 0.0))


def with_a_gap_in_a_row(a):
    return a + like(a, np.where(np.arange(a.shape[-2])[:, None] == 4, np.nan, 0.0))


def solution(a, b, weights=None, ridge=None, **keywords):
    found = gpulls.lstsq(a, b, weights=weights, ridge=ridge, **keywords)
    return found.x, found.rss


def nonnegative(a, b, weights=None, ridge=None, **keywords):
    found = gpulls.nnls(a, b, weights=weights, ridge=ridge, **keywords)
    return found.x, found.rss


def within(a, b, **keywords):
    found = gpulls.constrained_lstsq(a, b, axis=-1, **keywords)
    return found.x, found.rss


def polynomial(t, y, weights=None, ridge=None, new=(0.5, 3.0), deg=2, axis=-1, **keywords):
    fit = gpulls.polyfit(t, y, deg, weights=weights, ridge=ridge, axis=axis, **keywords)
    return fit.coef, fit.rss, fit.predict(new)


def curve(rate, t, y, weights=None, ridge=None, **keywords):
    functions = [lambda t: 1, lambda t: 1 / (1 + rate * t)]
    fit = gpulls.basisfit(functions, t, y, weights=weights, ridge=ridge, axis=-1, **keywords)
    return fit.coef, fit.rss, fit.predict(t[..., :2] + 1)


def surface(u, v, y):
    fit = gpulls.basisfit([lambda u, v: u * v, lambda u, v: u + 1j * v], (u, v), y, axis=0)
    return fit.coef, fit.predict((u[:2], v[:2]))


def regression(a, y, weights=None, ridge=None, new=None, **keywords):
    fit = gpulls.regress(a, y, weights=weights, ridge=ridge, **keywords)
    statistics = fit.r2, fit.r2_adj, fit.variance, fit.variance_ml, fit.loglike, fit.dof, fit.rss
    predicted = fit.predict(a[..., :2, :] if new is None else new)
    return fit.coef, predicted, fit.stderr, fit.cov, fit.tvalues, *statistics


def rolling(a, b, weights=None, ridge=None, window=4, **keywords):
    found = gpulls.rolling_lstsq(a, b, window, min_obs=3, weights=weights, ridge=ridge, **keywords)
    return found.x[..., 3:, :], found.rss[..., 3:]


def rolling_regression(a, y, window=5, **keywords):
    fit = gpulls.rolling_regress(a, y, window, min_obs=4, axis=0, **keywords)
    more = (fit.r2_adj, fit.dof, fit.variance_ml) * ("halflife" in keywords)
    more += (fit.residuals, fit.forecast_errors) if "residuals" in keywords else ()
    return tuple(
        x[4:] for x in (fit.coef, fit.stderr, fit.tvalues, fit.cov, fit.r2, fit.loglike, *more)
    )


def cross_validated(a, y, weights=None, **keywords):
    fit = gpulls.ridge_cv(a, y, (0.1, 3.0, 100.0), weights=weights, axis=-1, **keywords)
    return fit.coef, fit.score, fit.predict(a[..., :2, :])


def determined_t(a, y):
    """Beside a full set of dummies, whose t values are NaN."""
    dummies = like(a, np.eye(2)[np.arange(7) % 2] @ np.eye(2, 3, 1))
    return (gpulls.regress(a * like(a, np.array([1.0, 0, 0])) + dummies, y).tvalues[1],)


def subspaces(a, u, v, **keywords):
    sides = {"range": u, "left_null": u, "row": v, "null": v}
    vectors = (gpulls.project(a, x, onto=onto, **keywords) for onto, x in sides.items())
    matrices = (gpulls.projector(a, onto=onto, **keywords) for onto in ("left_null", "row"))
    return gpulls.pinv(a, **keywords), *vectors, *matrices


def smoothed(y, lam, weights=None, t=None, **keywords):
    found = gpulls.smooth(y, lam, weights=weights, t=t, **keywords)
    return found.values, found.lam


def _problems(make, m, n):
    return make(2, m, n), make(2, m), positive(2, m), positive(2)


def _of_rank_two(left, right, b, weights):
    return solution(left @ right, b, weights)


_POINTS, _FIRST_ABSENT = increasing(7), np.array([0.0, 1, 1, 1, 1, 1, 1])
_SPREAD = np.array([3, 2, 0.3, 0.2])  # singular values, of which rcond=0.3 keeps two
_TRUNCATED = np.linalg.qr(real(2, 6, 4))[0] * _SPREAD @ np.linalg.qr(real(2, 4, 4))[0]
_NOISY_WAVE = np.sin(np.arange(24) / 4) + 0.3 * real(2, 24)

LAYERS = {
    "tall": (solution, (real(2, 5, 3), real(2, 5))),
    "weights and ridge": (solution, _problems(real, 5, 3)),
    "wide": (solution, _problems(real, 2, 4)[:3]),
    "wide with a ridge": (solution, _problems(real, 2, 4)),
    "complex": (solution, _problems(complex_, 4, 2)),
    "complex and wide": (solution, _problems(complex_, 2, 3)[:3]),
    "real a, complex b": (solution, (real(4, 2), complex_(4))),
    "gaps": (
        lambda a, b, *rest: solution(with_a_gap_in_a_row(a), with_gaps(b), *rest, **OMIT),
        _problems(real, 6, 2),
    ),
    "a shared matrix": (lambda *x: solution(*x, axis=0), (real(5, 2), real(5, 3, 4))),
    "a shared matrix, own weights and ridges": (
        lambda *x: solution(*x, axis=-1),
        (real(5, 2), real(3, 5), positive(3, 5), positive(3)),
    ),
    "a wide ridge head": (
        lambda a, b, ridge: solution(a, b, None, ridge),
        (real(2, 3, 5), real(2, 3, 2), positive()),
    ),
    "deficient": (_of_rank_two, (real(2, 5, 2), real(2, 2, 3), real(2, 5), positive(2, 5))),
    "deficient, wide and complex": (
        _of_rank_two,
        (complex_(3, 2), complex_(2, 4), complex_(3), positive(3)),
    ),
    "truncated": (lambda *x: solution(*x, rcond=0.3), (_TRUNCATED, real(2, 6))),
    "truncated, with a ridge": (
        lambda a, b, w, ridge: solution(a, b, w, ridge / 100, rcond=0.3, method="svd"),
        (_TRUNCATED[0], real(6), 1 + positive(6) / 10, positive()),
    ),
    "refined": (lambda *x: solution(*x, refine=True), (real(4, 2), real(4))),
    "nnls": (nonnegative, _problems(real, 6, 4)),
    "nnls, wide": (nonnegative, (real(2, 3, 5), real(2, 3))),
    "nnls, shared with gaps": (
        lambda a, b: nonnegative(a, with_gaps(b), axis=-1, **OMIT),
        (real(6, 3), real(3, 6)),
    ),
    "nnls, penalty": (
        lambda a, b, ridge, p: nonnegative(a, b, None, ridge, penalty=p),
        (_own(2, 3, 5), _own(2, 3), 1 + _own(2) / 9, _own(4, 5)),
    ),
    "bounds and l1": (
        lambda a, b, low, high, l1: within(a, b, bounds=(low, high), l1=l1, ridge=0.5),
        (_own(6, 5), _own(3, 6), _own(5) / 30 - 0.2, _own(3, 5) / 30 + 0.3, _own(5) / 9 + 1),
    ),
    "shares, with gaps": (
        lambda a, b, c, d: within(a, with_gaps(b), bounds=(0, None), equality=(c, d), **OMIT),
        (_own(6, 4), _own(3, 6), 1 + _own(4) / 9, 1 + _own(3, 1) / 9),
    ),
    "inequalities, wide": (
        lambda a, b, g, h, w, l1: within(a, b, inequality=(g, h), weights=w, l1=l1),
        (
            _own(2, 3, 5),
            3 * _own(2, 3),
            _own(4, 5),
            _own(2, 4) / 3,
            1 + _own(3) / 9,
            1 + _own() / 9,
        ),
    ),
    "every constraint": (
        lambda a, b, high, c, g, ridge, p: within(
            a,
            b,
            bounds=(None, high),
            equality=(c, 0.5),
            inequality=(g, -0.1),
            ridge=ridge,
            penalty=p,
        ),
        (
            _own(7, 6),
            3 * _own(2, 7),
            1 + _own(6) / 9,
            _own(6),
            _own(2, 3, 6),
            1 + _own() / 9,
            _own(2, 6),
        ),
    ),
    "polyfit": (polynomial, (increasing(2, 6), real(2, 6), positive(2, 6), positive(2), real(2))),
    "polyfit, time first": (lambda y: polynomial(_POINTS, y, axis=0), (complex_(7, 2),)),
    "polyfit, gaps": (
        lambda t, y: polynomial(t, with_gaps(y), _FIRST_ABSENT, 0.5, **OMIT),
        (_POINTS, real(2, 7)),
    ),
    "polyfit, too few points": (lambda t, y: polynomial(t, y, deg=3), (increasing(3), real(3))),
    "basisfit": (curve, (positive(), increasing(2, 5), real(2, 5), positive(2, 5), positive(2))),
    "basisfit, gaps": (
        lambda rate, t, y: curve(rate, t, with_gaps(y), **OMIT),
        (positive(), _POINTS, real(2, 7)),
    ),
    "basisfit, two coordinates": (surface, (real(5, 2), real(5), real(5, 2))),
    "regress": (regression, (*_problems(real, 6, 2), real(2, 3, 2))),
    "regress, shared with gaps": (
        lambda a, y: regression(a, with_gaps(y), axis=-1, **OMIT),
        (real(7, 2), real(2, 7)),
    ),
    "regress, complex without an intercept": (
        lambda *x: regression(*x, intercept=False),
        (complex_(5, 2), complex_(5, 2), positive(5)),
    ),
    "smooth": (smoothed, (real(2, 7), positive(2), positive(2, 7), increasing(2, 7))),
    "smooth, gaps": (
        lambda y, lam: smoothed(with_gaps(y), 30 * lam, _FIRST_ABSENT, order=3),
        (real(2, 7), positive()),
    ),
    "smooth, complex and light": (
        lambda y, lam, t: smoothed(y, lam / 50, None, t, axis=0, order=1),
        (complex_(5, 2), positive(2), increasing(5)),
    ),
    "smooth, too few points": (
        lambda y, w: smoothed(y, 1.0, w * like(w, np.array([0.0, 1, 0, 0, 1, 0])), order=3),
        (real(6), positive(6)),
    ),
    "smooth, gcv": (lambda y, w: smoothed(y, "gcv", w), (_NOISY_WAVE, positive(24))),
    "regress, some t values undetermined": (determined_t, (real(7, 3), real(7))),
    "rolling_lstsq": (rolling, (real(2, 6, 2), real(2, 6), positive(2, 6), positive(2, 1))),
    "rolling_lstsq, expanding with decay and gaps": (
        lambda a, b: rolling(a, with_gaps(b), window=None, halflife=2.0, axis=-1, **OMIT),
        (real(6, 2), real(2, 6)),
    ),
    "rolling_regress": (rolling_regression, (real(7, 1), real(7, 2))),
    "ridge_cv": (cross_validated, (real(6, 2), real(2, 6), positive(6))),
    "ridge_cv, wide with gaps": (
        lambda a, y: cross_validated(a, with_gaps(y), intercept=False, **OMIT),
        (real(4, 5), real(2, 4)),
    ),
    "subspaces, deficient and complex": (
        lambda left, right, u, v: subspaces(left @ right, u, v),
        (complex_(4, 2), complex_(2, 3), complex_(4), complex_(3)),
    ),
    "subspaces, truncated": (
        lambda *x: subspaces(*x, rcond=0.3),
        (_TRUNCATED[0], real(6), real(4)),
    ),
    "rolling_regress, with a decay, weights and a ridge": (
        lambda a, y, w, ridge: rolling_regression(a, y, halflife=3.0, weights=w, ridge=ridge),
        (real(7, 1), real(7, 2), positive(7), positive(1, 1)),
    ),
    "regress, residuals": (
        lambda a, y: (gpulls.regress(a, y, residuals=True, min_obs=3).residuals,),
        (real(7, 2), real(7, 2)),
    ),
    "rolling_regress, residuals": (
        lambda a, y: rolling_regression(a, y, residuals=True),
        (real(7, 1), real(7, 2)),
    ),
}
