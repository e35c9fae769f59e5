"""The public `constrained_lstsq`."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, refuse_gradient
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import tolerances
from gpulls._core.records.outputs import Solution
from gpulls._core.records.result import Result
from gpulls._core.status import INFEASIBLE, NONFINITE, OK, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._dispatch.systems.routes import reduced
from gpulls._fitting.constrained.chunks import (
    Limits,
    checked,
    cutter_for,
    held,
    judge_bounds,
    solve_chunk,
)
from gpulls._fitting.curves import narrowed
from gpulls._intake.extras import matrices_for_x, read_bounds, read_pair, vectors_like_x
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_systems
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.shapes import LSTSQ
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups
from gpulls._interop.tall import Tall
from gpulls._linalg.digest import Digest, call_on_digest, combine, digest_of_call
from gpulls._linalg.inverse import batch_of, rank_of
from gpulls._portable.elementary import keep, nan_unless, nonzero_or_one, norm
from gpulls._portable.loading import flag
from gpulls._portable.scaling import normalise_columns, peak, shift

_ROUNDINGS = 16  # by which an equality may miss, and an entry that follows it may miss its bound


def constrained_lstsq(
    a: Any,
    b: DataT,
    *,
    bounds: Any = None,
    equality: tuple[Any, Any] | None = None,
    weights: Any = None,
    ridge: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "ConstrainedResult[DataT]":
    """Minimise Σ weights·(a·x − b)² + ridge·‖x‖² within bounds and equalities, for a whole batch.

    The answer is exact but for rounding, from the active-set method of `nnls`. If the data and the
    equalities together do not determine x, the status is `RANK_DEFICIENT`, and x is one minimiser.

    Parameters
    ----------
    a, b, weights, ridge, nan_policy, axis, dim, groups, device
        As for `lstsq`, but real.
    bounds
        `(lower, upper)`. Each is a scalar, has n entries, or is shaped as `x`. Infinity or `None`
        is no bound. SciPy's `Bounds` works too.
    equality
        `(c, d)`, which asks for c·x = d. `c` is (q, n), or has the batch axes of `status` first.
        `d` is a scalar, has q entries, or is shaped as `x` with q in the place of n. Rows may be
        redundant.

    Returns
    -------
    ConstrainedResult
        With `x`, `rss`, `n_obs`, `status` and `check()`. A problem whose constraints nothing
        satisfies is `INFEASIBLE`.

    Examples
    --------
    Shares that are not negative and sum to 1:

    >>> import numpy as np
    >>> import gpulls
    >>> shares = {"bounds": (0, np.inf), "equality": ([[1, 1, 1]], [1])}
    >>> gpulls.constrained_lstsq(np.eye(3), [0.9, 0.5, -1], **shares).x.round(9)
    array([0.7, 0.3, 0. ])
    """
    lower, upper = read_bounds(bounds)
    c, d = read_pair("equality", equality, "(c, d)")
    usual = {"weights": weights, "ridge": ridge, "device": device, "dim": dim, "groups": groups}
    return _solve(a, b, lower, upper, c, d, nan_policy=nan_policy, axis=axis, **usual)


def _finish(rows: Digest, arguments: dict[str, Any]) -> Any:
    return call_on_digest(_solve, rows, arguments)


@any_array(of_systems, Tall(digest_of_call, combine, _finish), fit_groups)
def _solve(
    a: Any,
    b: Any,
    lower: Any,
    upper: Any,
    c: Any,
    d: Any,
    *,
    weights: Any,
    ridge: Any,
    nan_policy: NanPolicy,
    axis: int | None,
    device: str | None,
    dim: Hashable | None = None,
    groups: Any = None,
) -> "ConstrainedResult":
    given = {"a": a, "b": b, "weights": weights, "ridge": ridge, "bounds[0]": lower}
    given |= {"bounds[1]": upper, "equality[0]": c, "equality[1]": d}
    refuse_gradient("constrained_lstsq", given)
    batch, outputs = batch_from_arguments(a, b, weights, ridge, nan_policy, axis)
    plain = batch = checked(batch)
    n, precision, rank_limits = batch.n, batch.precision, batch.tolerances(None)
    limits = [
        vectors_like_x(f"bounds[{i}]", (2 * i - 1) * math.inf if x is None else x, n, outputs)
        for i, x in enumerate((lower, upper))
    ]
    if c is not None or d is not None:
        c = matrices_for_x("equality[0]", c, n, outputs)
        d = vectors_like_x("equality[1]", d, c.shape[-2], outputs)
        if c.shape[-2]:  # whose elimination needs the digits
            limits, batch = [*limits, c, d], batch._replace(precision=precision | DOUBLE)

    def compute(engine: Engine, part: Batch, _: Box) -> Solution:
        return narrowed(engine.place.xp, _solve_chunk(engine, part), precision)

    cutter = cutter_for(batch, 10 * n * (1 + sum(x.shape[-2] for x in limits[2:3])))
    found = run(
        batch._replace(factors=tuple(limits)), outputs, device, rank_limits, compute, cutter
    )
    check_nan(nan_policy, plain, outputs.home, LSTSQ, found.status)
    result = ConstrainedResult(found.x, found.rss, found.n_obs, found.status)
    return result._ending_in(found.status.ndim - outputs.axis)


def _solve_chunk(engine: Engine, batch: Batch) -> Solution:
    """On the grid. Constraints that problems share are checked, and given a start, only once."""
    place, xp, axes = engine.place, engine.place.xp, len(batch.grid)
    grid = np.broadcast_shapes(*(x.shape[:axes] for x in batch.factors))
    given = [
        xp.broadcast_to(place.put(x, batch.precision), grid + x.shape[axes:]) for x in batch.factors
    ]
    epsilon = max(precision_of(x).epsilon for x in batch.factors)
    flat = (xp.reshape(x, (-1, *x.shape[axes:])) for x in given)
    limits, verdict = _feasible(engine, epsilon, *flat)
    verdict, *factors = (
        xp.reshape(x, grid + x.shape[1:]) for x in (verdict, *limits) if x is not None
    )
    found = solve_chunk(engine, batch._replace(factors=tuple(factors)))
    x = xp.reshape(found.x, (*batch.grid, batch.n))
    rss, rank, n_obs, status = (xp.reshape(each, batch.grid) for each in found[1:])
    if (limits := Limits(*factors)).c is not None:
        x = _snapped(xp, x, limits)
        if xp.any(status == RANK_DEFICIENT):
            is_unique = _are_determined(engine, batch._replace(factors=()), limits.c)
            status = xp.where((status == RANK_DEFICIENT) & is_unique, OK, status)
    status = xp.where((verdict != OK) & (status < NONFINITE), verdict, status)
    sound = status < NONFINITE
    return Solution(nan_unless(xp, sound, x), nan_unless(xp, sound, rss), rank, n_obs, status)


def _feasible(
    engine: Engine, epsilon: float, lower: Array, upper: Array, c: Array = None, d: Array = None
) -> tuple[Limits, Array]:
    """The limits and the status of N sets of constraints.

    The limits hold x at 0 where a set is bad.
    """
    xp = engine.place.xp
    is_bad, is_empty = judge_bounds(xp, lower, upper)
    if c is not None:
        is_bad = is_bad | ~xp.all(xp.isfinite(c), axis=(1, 2)) | ~xp.all(xp.isfinite(d), axis=1)
    sound = ~(is_bad | is_empty)[:, None]
    lower, upper = keep(xp, sound, lower), keep(xp, sound, upper)
    limits = Limits(lower, upper, xp.where(lower > 0, lower, keep(xp, upper < 0, upper)))
    if c is not None:
        size = nonzero_or_one(xp, peak(xp, c := keep(xp, sound[:, :, None], c), axis=2))
        c, d = c / size[:, :, None], keep(xp, sound, d) / size
        own = tolerances(c.shape[1], c.shape[2], epsilon, DOUBLE.epsilon, None, "auto")
        nearest = batch_of(c, d[:, :, None])._replace(
            factors=tuple(x[:, None, :] for x in limits[:3])
        )
        exact = engine._replace(tolerances=nearest.tolerances(None))
        start = solve_chunk(exact, nearest).x[:, 0, :]
        terms = c * start[:, None, :]
        allowed = _ROUNDINGS * epsilon * norm(xp, xp.sum(xp.abs(terms), axis=2) + xp.abs(d), axis=1)
        is_empty = is_empty | ~(norm(xp, xp.sum(terms, axis=2) - d, axis=1) <= allowed * c.shape[2])
        start = xp.where(xp.isfinite(start), start, limits.start)
        limits = limits._replace(start=start, c=_independent(engine._replace(tolerances=own), c))
    return limits, xp.where(is_bad, NONFINITE, flag(xp, is_empty, INFEASIBLE))


def _independent(engine: Engine, c: Array) -> Array:
    """`c`, with zeros in the place of each row that follows from those before it."""
    xp, q = engine.place.xp, c.shape[1]
    if q == 1:
        return c
    scaled = c / nonzero_or_one(xp, peak(xp, c, axis=1))[:, None, :]
    if xp.all(rank_of(engine, scaled.mT) == q):
        return c
    ranks = xp.stack([rank_of(engine, scaled[:, : i + 1, :].mT) for i in range(q)], axis=1)
    before = xp.concat([xp.zeros_like(ranks[:, :1]), ranks[:, :-1]], axis=1)
    return keep(xp, (ranks > before)[:, :, None], c)


def _snapped(xp: Namespace, x: Array, limits: Limits) -> Array:
    """An entry that follows from the equalities has their rounding, and may just miss a bound."""
    sizes = xp.abs(limits.c)
    terms = xp.sum(sizes * (xp.abs(x) + xp.abs(limits.start))[..., None, :], axis=-1, keepdims=True)
    reach = xp.min(xp.where(sizes > 0, terms / sizes, math.inf), axis=-2)
    reach = keep(xp, reach < math.inf, reach) * (_ROUNDINGS * DOUBLE.epsilon)
    below, above = x - limits.lower, limits.upper - x
    return held(
        xp, x, limits, (below <= reach) & (below <= above), (above <= reach) & (above < below)
    )


def _are_determined(engine: Engine, batch: Batch, c: Array) -> Array:
    """On the grid: whether the rows of the data and those of the equalities have full rank."""
    xp, n = engine.place.xp, batch.n
    t = reduced(engine, batch.first_problems())
    r, more = normalise_columns(xp, t.r)
    exponent = keep(xp, xp.any(r != 0, axis=1), t.r_exponent + more)[:, None, None, :]
    c = shift(
        xp, batch.load_each(engine.place, c), xp.min(exponent, axis=3, keepdims=True) - exponent
    )
    c = c / nonzero_or_one(xp, peak(xp, c, axis=3))[..., None]
    both = xp.concat([xp.broadcast_to(r[:, None, ...], (*c.shape[:2], n, n)), c], axis=2)
    return xp.reshape(rank_of(engine, xp.reshape(both, (-1, *both.shape[2:]))) == n, batch.grid)


@dataclass(frozen=True, eq=False, repr=False)
class ConstrainedResult(Result[ArrayT]):
    """What `constrained_lstsq` returns.

    Attributes
    ----------
    x
        The coefficients, in place of the observations of `b`. One that is at a bound equals it
        exactly. NaN where the problem failed.
    rss, n_obs, status
        As for `lstsq`.
    """

    x: ArrayT
    rss: ArrayT
    n_obs: ArrayT
    status: ArrayT

    _follows_axis: ClassVar[bool] = True
