"""The public `nnls`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Solution
from gpulls._core.records.result import Result
from gpulls._core.status import OK
from gpulls._dispatch.attempts import solve_again
from gpulls._dispatch.cuts import by_groups
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._dispatch.systems.routes import reduced
from gpulls._dispatch.systems.shortcut import Given, solve_small
from gpulls._fitting.active_set import solve_nonnegative
from gpulls._intake.arguments import adopt
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_systems
from gpulls._intake.problems import check_columns, take_in
from gpulls._intake.shapes import LSTSQ
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups
from gpulls._interop.tall import Tall
from gpulls._linalg.digest import Digest, combine, digest_of_call
from gpulls._linalg.inverse import least_norm
from gpulls._portable.elementary import (
    inner,
    keep,
    multiply,
    nonzero_or_one,
    norm,
    sum_squares,
)
from gpulls._portable.loading import gaps_as_weights
from gpulls._portable.scaling import normalise_columns, shift
from gpulls._portable.solvers.by_qr import penalise
from gpulls._portable.solvers.methods import Targets, conclude
from gpulls._portable.solvers.system import make_system, unscale
from gpulls._portable.solvers.triangles import unreduced


def _finish(rows: Digest, arguments: dict[str, Any]) -> "NNLSResult":
    keywords = {name: arguments[name] for name in ("ridge", "device")}
    found = nnls(rows.a, rows.b, weights=rows.weights, axis=rows.axis, **keywords)
    return replace(found, n_obs=rows.n_obs_like(found.status))._ending_in(found._trailing)


@any_array(of_systems, Tall(digest_of_call, combine, _finish), fit_groups)
def nnls(
    a: Any,
    b: Any,
    *,
    weights: Any = None,
    ridge: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "NNLSResult":
    """Minimise Σ weights·(a·x − b)² + ridge·‖x‖² over x ≥ 0, for every problem of a batch.

    The answer is exact but for rounding, from an active-set method that always ends. Where `a` is
    wide or has dependent columns, many x may do equally well. The status is then `RANK_DEFICIENT`,
    and x is one that uses independent columns; a small ridge gives the one of least norm instead.

    Parameters
    ----------
    a, b, weights, ridge, nan_policy, axis, dim, groups, device
        As for `lstsq`, but real.

    Returns
    -------
    NNLSResult
        With `x`, `rss`, `n_obs`, `status` and `check()`.

    Examples
    --------
    Without the bound, x would be (3, −1):

    >>> import gpulls
    >>> fit = gpulls.nnls([[1, 0], [1, 1], [1, 2]], [3, 2, 1])
    >>> fit.x.round(9), fit.rss.round(9).item()
    (array([2., 0.]), 2.0)
    """
    given = Given(adopt("a", a), adopt("b", b), weights, ridge, nan_policy, axis)
    if weights is None and (fields := solve_small(given, "nnls", None, device)):
        return NNLSResult(fields[0], fields[1], fields[3], fields[4])._ending_in(given.trailing)
    batch, outputs = take_in(*given)
    if batch.precision.complex:
        raise TypeError(
            "a and b must be real; for a real x, stack their imaginary parts below their real ones"
        )
    check_columns(batch)
    batch = batch.with_a_row()
    m, n = batch.m, batch.n
    p = min(m, n) if batch.ridge is None else n

    def entries(engine: Engine, k: int) -> int:
        copies = m * (n + 2) + k * (m + n + 4)
        return copies if engine.fuses_nnls(batch, k) else copies + (5 + 2 * k) * (p + 6) * (n + 6)

    def compute(engine: Engine, part: Batch, _: Box) -> Solution:
        if not engine.fuses_nnls(batch, part.k):
            return _compose(engine, part)
        left = engine.fused(part, found := part.room(engine.place), "nnls")
        if (light := _held_by_light_rows(engine.place, part)) is not None:
            left = np.union1d(left, light)
        if left.size:
            solve_again(engine, part, left, _compose, found)
        return found

    limits = batch.tolerances(None)
    found = run(batch, outputs, device, limits, compute, by_groups(min(m, n), entries))
    check_nan(nan_policy, batch, outputs.home, LSTSQ, found.status)
    return NNLSResult(found.x, found.rss, found.n_obs, found.status)._ending_in(given.trailing)


def _held_by_light_rows(place: Place, batch: Batch) -> Array | None:
    """The matrices with a column that only rows of tiny weight hold, as flat NumPy indices.

    The kernel's reflections would mix those rows with heavy ones, and lose the coefficient.
    """
    if batch.weights is None:
        return None
    xp, weights, tiny = place.xp, place.put(batch.weights), batch.precision.epsilon**0.5
    if not xp.isdtype(weights.dtype, "real floating"):
        weights = place.put(weights, DOUBLE)
    if not xp.isfinite(top := xp.max(weights)):
        top = xp.max(keep(xp, xp.isfinite(weights), weights))
    if not xp.any(light := weights < tiny * top) or not xp.any(light & (weights > 0)):
        return None
    rows, _ = gaps_as_weights(xp, batch.first_problems().load(place))
    assert rows.weights is not None
    share = (rows.weights / xp.max(rows.weights, axis=1, keepdims=True))[:, :, None]
    sizes = keep(xp, share > 0, xp.abs(rows.a))
    is_light = xp.max(sizes * xp.sqrt(share), axis=1) < tiny**0.5 * xp.max(sizes, axis=1)
    return np.flatnonzero(to_numpy(xp.any(is_light, axis=1)))


def _compose(engine: Engine, batch: Batch) -> Solution:
    """From the primitives. The rank is n where QR can certify that, and else 0."""
    place, xp, n = engine.place, engine.place.xp, batch.n
    t = reduced(engine, batch) if batch.m >= n else unreduced(xp, batch.load(place))
    sound = t.status == OK
    data, more = normalise_columns(xp, keep(xp, xp.any(sound, axis=1)[:, None, None], t.r))
    system = make_system(xp, data, t.r_exponent + more, batch.load_ridge(place))
    target = keep(xp, sound[:, None, :], t.c)
    q, a, exponent = penalise(xp, system)
    c, c_shift = normalise_columns(xp, target if q is None else inner(xp, q, target))
    a_norm, c_norm = (nonzero_or_one(xp, norm(xp, x, axis=1)) for x in (a, c))
    a, c = a / a_norm[:, None, :], c / c_norm[:, None, :]
    start = xp.zeros((*t.rss.shape, n), dtype=xp.bool, device=place.device)
    rank = xp.zeros_like(t.n_obs, dtype=xp.int32)
    if a.shape[1] >= n:
        free = least_norm(engine._replace(method="qr"), a, c)
        start, rank = free.x > 0, n * xp.astype(xp.any(free.status == OK, axis=1), xp.int32)
    y = solve_nonnegative(engine, a, c, start).mT * (c_norm[:, None, :] / a_norm[:, :, None])
    fitted = multiply(xp, data, unscale(xp, y, exponent - system.exponent, c_shift))
    rss = shift(xp, t.rss + sum_squares(xp, target - fitted, axis=1), 2 * t.c_exponent)
    x = unscale(xp, y, exponent, t.c_exponent + c_shift)
    return conclude(xp, x, rss, rank, Targets(c, t.c_exponent, rss, t.n_obs, t.status), full_rank=n)


@dataclass(frozen=True, eq=False, repr=False)
class NNLSResult(Result):
    """What `nnls` returns.

    Attributes
    ----------
    x
        The coefficients, in place of the observations of `b`. Those at the bound are exactly 0.
        NaN where the problem failed.
    rss, n_obs, status
        As for `lstsq`.
    """

    x: Array
    rss: Array
    n_obs: Array
    status: Array

    _follows_axis: ClassVar[bool] = True
