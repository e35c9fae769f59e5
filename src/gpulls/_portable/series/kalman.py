"""A square-root Kalman smoother that inverts no covariance, so that any of them may be singular.

Given the observations so far, a state is mean + root·ξ, for unit noises ξ. A step writes the next
observations, the next state and ξ itself as rows over all the unit noises, and rotates the columns
until the array is lower triangular. An observation then fixes its own column's noise. What is left
gives the next state, and ξ = shift + gain·ξ_next + rest·η, where η is independent of all that comes
later. The sweep back follows that recurrence, whose matrices are parts of an orthogonal one.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, device_of, tracks_gradient
from gpulls._core.status import NO_DATA, NONFINITE, RANK_DEFICIENT, SINGULAR
from gpulls._portable.elementary import keep, nan_unless, nonzero_or_one, zeros
from gpulls._portable.loading import flag
from gpulls._portable.series.roots import fold, rotate, unless_cancelled
from gpulls._portable.series.sweeps import States, StateSpace


class _Normal(NamedTuple):
    """mean + root·(unit noises)"""

    mean: Array  # (..., r)
    root: Array  # (..., r, n)


def _at(x: Array, t: int, axes: int = 2) -> Array:
    return x[(..., t if x.shape[-axes - 1] > 1 else 0, *(slice(None),) * axes)]


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def _predict(
    xp: Namespace, model: StateSpace, t: int, state: _Normal, eye: Array
) -> tuple[_Normal, Array]:
    """The rows of the state after step t and of ξ; and `rest`."""
    transition, zero = _at(model.transition, t), xp.zeros_like(eye)
    mean = _times(transition, state.mean)
    if model.offset is not None:
        mean = mean + _at(model.offset, t, 1)
    process = xp.concat([zero + _at(model.process_root, t), zero], axis=-2)
    root, rest = fold(xp, process, xp.concat([transition @ state.root, eye], axis=-2))
    return _Normal(xp.concat([mean, zero[..., 0]], axis=-1), root), rest


def _observe(
    xp: Namespace, model: StateSpace, t: int, rows: _Normal, cancelled: float
) -> tuple[_Normal, Array, Array]:
    """The rows given the observations of step t, and the log-likelihood and status of those."""
    z, h, own = _at(model.z, t, 1), _at(model.observation, t), _at(model.observation_root, t)
    (p, n), present = h.shape[-2:], ~xp.isnan(z)
    mean, root = rows.mean[..., :n], rows.root[..., :n, :]
    # Only beside an exact observation must what is known have a variance of exactly 0.
    exact = xp.any(present & (xp.linalg.diagonal(own) == 0), axis=-1)
    noise = xp.astype(exact, z.dtype)[..., None, None] * cancelled
    if any(map(tracks_gradient, model)):  # a rotation of zeros has no derivative
        h = keep(xp, present[..., None], h)
    else:
        own = keep(xp, present[..., None], own)
    seen = unless_cancelled(xp, h @ root, noise * (xp.abs(h) @ xp.abs(root)))
    columns = xp.concat([keep(xp, present[..., None], seen), rows.root], axis=-2)
    values = xp.concat([keep(xp, present, _times(h, mean) - z), rows.mean], axis=-1)
    own = xp.broadcast_to(own, (*values.shape[:-1], p, p))
    loglike, verdicts = zeros(xp, values.shape[:-1], values), []
    for i in range(p):
        column = xp.concat([own[..., i:, i], xp.zeros_like(rows.mean)], axis=-1)
        column, columns = rotate(xp, column, columns, noise)
        pivot, miss = column[..., 0], values[..., 0]
        known = (pivot == 0) | ~present[..., i]
        size = xp.abs(z[..., i]) + xp.sum(
            xp.abs(h[..., i, :] * values[..., p - i : p - i + n]), axis=-1
        )
        verdict = xp.where(
            xp.abs(miss) > cancelled * size, SINGULAR, flag(xp, known, RANK_DEFICIENT)
        )
        verdict = keep(xp, known & present[..., i], verdict)
        verdicts.append(xp.where(xp.isfinite(miss), verdict, NONFINITE))
        deviate = keep(xp, ~known, miss / pivot)
        term = deviate * deviate / 2 + xp.log(nonzero_or_one(xp, pivot)) + math.log(2 * math.pi) / 2
        loglike = loglike - keep(xp, ~known, term)
        values = values[..., 1:] - deviate[..., None] * column[..., 1:]
        # The noise of a gap stays unknown, and may be part of later observations.
        columns = xp.concat(
            [columns, keep(xp, known[..., None], column[..., 1:])[..., None]], axis=-1
        )
    return _Normal(values, columns[..., :n]), loglike, xp.max(xp.stack(verdicts), axis=0)


def smooth(xp: Namespace, model: StateSpace, status: Array, cancelled: float) -> States:
    """`status`, that of the model, has all the batch axes."""
    steps, n, z = model.z.shape[-2], model.transition.shape[-1], model.z
    eye = xp.broadcast_to(xp.eye(n, dtype=z.dtype, device=device_of(z)), (*status.shape, n, n))
    zero = xp.zeros_like(eye)
    rows = _Normal(zero[..., 0] + _at(model.initial_mean, 0, 1), zero + _at(model.initial_root, 0))
    states: list[_Normal] = []
    links, terms, found = [], [], xp.zeros_like(status)
    for t in range(steps):
        if t:
            rows, rest = _predict(xp, model, t - 1, states[-1], eye)
        rows, term, verdict = _observe(xp, model, t, rows, cancelled)
        states.append(_Normal(rows.mean[..., :n], rows.root[..., :n, :]))
        if t:
            links.append((rows.mean[..., n:], rows.root[..., n:, :], rest))
        terms.append(term)
        found = xp.maximum(found, verdict)

    noises, means, covs = _Normal(zero[..., 0], eye), [], []
    while states:
        mean, root = states.pop()
        means.append(mean + _times(root, noises.mean))
        covs.append((root := root @ noises.root) @ root.mT)
        if links:
            shift, gain, rest = links.pop()
            noises = _Normal(
                shift + _times(gain, noises.mean), fold(xp, rest, gain @ noises.root)[0]
            )
    mean, cov = xp.stack(means[::-1], axis=-2), xp.stack(covs[::-1], axis=-3)
    finite = xp.all(xp.isfinite(mean), axis=(-2, -1)) & xp.all(xp.isfinite(cov), axis=(-3, -2, -1))
    found = xp.maximum(found, flag(xp, ~finite, NONFINITE))
    found = xp.where(xp.all(xp.isnan(z), axis=(-2, -1)), NO_DATA, found)
    status = xp.where(status >= NONFINITE, status, found)
    answers = mean, xp.tril(cov) + xp.tril(cov, k=-1).mT, xp.sum(xp.stack(terms, axis=-1), axis=-1)
    mean, cov, loglike = (nan_unless(xp, status < NONFINITE, x) for x in answers)
    return States(mean, cov, loglike, status)
