"""The work of `robust_lstsq` on a chunk: the fit, and what its residuals give on demand."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.records.outputs import Record
from gpulls._core.status import NONFINITE, OUT_OF_RANGE
from gpulls._fits.regression.spread import Spread
from gpulls._fits.reweighted.designs import InverseRoot, centred, uncentred
from gpulls._fits.reweighted.errors import Misses, robust_sigma, tied_series
from gpulls._fits.reweighted.fused import OneKernel
from gpulls._fits.reweighted.residuals import Gauged
from gpulls._fits.reweighted.reweighting import TOLERANCE, Loss, Scatter, reweighted
from gpulls._fits.reweighted.simplex import at_quantile, most_steps
from gpulls._pipeline.chunk import Chunk
from gpulls._pipeline.fit import Found, Problems
from gpulls._pipeline.flat import flat, of_a_few_solves
from gpulls._pipeline.iterate import End, narrowed
from gpulls._portable.elementary import (
    Subset,
    identities,
    is_complex,
    keep,
    nan_unless,
    nonzero_or_one,
    phase,
)

_MOST_STEPS = 1000
_FAR = (
    100  # scales, to which an outlier is brought in, so that a fill value does not set the errors
)
_HEADROOM = 2.0**40  # that a fit needs above its observations, as when a fill value is among them


class Estimator(NamedTuple):
    loss: Loss
    maxiter: int | None
    tol: float = TOLERANCE

    def most_steps(self, n: int) -> int:
        usual = most_steps(n) if self.loss.name == "l1" else _MOST_STEPS
        return min(self.maxiter or usual, 2**31 - 1)

    def kernel(self, batch: Batch) -> OneKernel | None:
        if batch.precision.complex or batch.ridge is not None:
            return None
        name, tuning, quantile = self.loss
        tuning = quantile if name == "l1" else tuning
        return OneKernel.of(
            batch, name, tuning=tuning, tol=self.tol, maxiter=self.most_steps(batch.n)
        )


def run_fit(problems: Problems, rule: Estimator) -> Record:
    if rule.loss.name == "l1" and problems.batch.precision.complex:
        raise TypeError('a and b must be real for loss="l1"; use loss="huber"')
    kernel = rule.kernel(problems.batch)
    return flat(solve, _entries, *(kernel.effort, kernel) if kernel else ())(problems, rule=rule)


def run_again(problems: Problems, rule: Estimator) -> Record:
    """For the weights, or for the errors."""
    wanted, kernel = problems.outputs.fields._fields, rule.kernel(problems.batch)
    return flat(_solve_again, _entries)(problems, rule=rule, wanted=wanted, kernel=kernel)


def _entries(batch: Batch, rule: Estimator, **_: Any) -> int:
    return of_a_few_solves(batch, copies_matrix=rule.loss.name == "l1") + 6 * batch.n**2


def _with_headroom(chunk: Chunk) -> tuple[Chunk, Array]:
    """The chunk, and what the observations of each problem have been divided by."""
    xp, sizes = chunk.xp, chunk.xp.abs(chunk.y)
    unit = xp.ones_like(sizes[:, 0])
    if not xp.any(is_huge := sizes > float(xp.finfo(sizes.dtype).max) / _HEADROOM):
        return chunk, unit
    unit = xp.where(xp.any(is_huge, axis=1), _HEADROOM, unit)
    return replace(chunk, y=chunk.y / unit[:, None]), unit


def _among(problems: Gauged, some: Subset) -> Gauged:
    return problems if some.is_all else narrowed(problems, some.indices, problems.chunk.y.shape[0])


def _fitted(problems: Gauged, rule: Estimator) -> End:
    xp, (x, _, rank, _, status) = problems.chunk.xp, problems.chunk.lstsq()
    end, most = End(x, xp.zeros_like(rank), status), rule.most_steps(x.shape[1])
    if not (sound := Subset(xp, status < NONFINITE)):
        return end
    problems, start = _among(problems, sound), sound.take(x)
    if rule.loss.name == "l1":
        found = at_quantile(problems, start, sound.take(rank), rule.loss.quantile, most)
        found = found._replace(status=xp.maximum(found.status, sound.take(status)))
    else:
        found = reweighted(problems, start, rule.loss, most, rule.tol)
    return End(*map(sound.put, end, found))


def solve(chunk: Chunk, rule: Estimator) -> Found:
    chunk, t, centring = centred(chunk)
    chunk, unit = _with_headroom(chunk)
    xp, problems = chunk.xp, Gauged.of(chunk, t)
    x, steps, status = _fitted(problems, rule)
    scale = Scatter.at(xp, problems, x).scale * unit
    x = uncentred(xp, x * unit[:, None], centring)
    return {"x": x, "wide": x, "scale": scale, "iterations": steps, "status": status}


def _solve_again(
    chunk: Chunk, rule: Estimator, wanted: Collection[str], kernel: OneKernel | None
) -> Found:
    chunk, t, centring = centred(chunk)
    chunk, unit = _with_headroom(chunk)
    xp, problems = chunk.xp, Gauged.of(chunk, t)
    end = (kernel and kernel.answers(chunk)) or _fitted(problems, rule)
    if left := Subset(xp, end.status == OUT_OF_RANGE):
        end = End(*map(left.put, end, _fitted(_among(problems, left), rule)))
    spread, present = Scatter.at(xp, problems, end.state), chunk.present
    found = {"x": end.state * unit[:, None], "status": end.status}
    if "weights" in wanted:
        weights = rule.loss.weights(xp, *spread)
        return found | {"weights": weights if present is None else keep(xp, present, weights)}
    root, rank, used = InverseRoot.of(chunk, t, centring)
    dof = xp.astype(chunk.n_obs, xp.float64) - used
    sigma = _sigma(problems, end.state, rule.loss, spread, dof)
    is_known = (end.status < NONFINITE) & (dof > 0)
    if (tail := min(rule.loss.quantile, 1 - rule.loss.quantile)) < 0.5:
        # With fewer rows beyond it, the quantile lies on the rim of the data, wherever that may be.
        is_known = is_known & (tail * (dof + used) * (1 + 1e-9) >= xp.clip(used, min=2.0))
    sigma = nan_unless(xp, is_known, sigma * unit)
    return found | _errors(Spread(root, rank, sigma), chunk)


def _sigma(problems: Gauged, x: Array, loss: Loss, spread: Scatter, dof: Array) -> Array:
    """In units of a typical residual, in which no square overflows."""
    chunk, xp, (sizes, scale, _) = problems.chunk, problems.chunk.xp, spread
    unit = xp.where(scale > 0, scale, nonzero_or_one(xp, xp.max(sizes, axis=1)))
    residuals = phase(xp, problems.residuals(xp, x)) * xp.clip(sizes / unit[:, None], max=_FAR)
    is_tied = None if is_complex(xp, x) else tied_series(xp, chunk.y, chunk.present, chunk.n_obs)
    misses = Misses(residuals, chunk.present, chunk.n_obs, dof, scale / unit, is_tied)
    return robust_sigma(xp, loss, misses) * unit


def _errors(spread: Spread, chunk: Chunk) -> Found:
    xp, n = chunk.xp, spread.root.shape[-1]
    stderr = spread.errors(xp, spread.image(xp, identities(xp, n, like=spread.root)))
    cov = stderr[:, :, None] * spread.correlation(xp, None) * stderr[:, None, :]
    return {"stderr": stderr, "cov": cov}
