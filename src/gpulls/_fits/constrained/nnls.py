"""The public `nnls`."""

from collections.abc import Collection, Hashable
from typing import Any

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.records.outputs import SOLUTION, Record, Solution
from gpulls._core.records.result import Result, record
from gpulls._dispatch.systems.shortcut import solve_small
from gpulls._fits.constrained.chunks import checked, cutter_for, solve_chunk
from gpulls._intake.gaps import NanPolicy
from gpulls._linalg.derivatives.lstsq import answers, given_system
from gpulls._linalg.digest import BY_DIGESTS
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import SYSTEMS, Fit, Problems
from gpulls._pipeline.frameworks.operators import Arrays, Point
from gpulls._pipeline.layers import modelled
from gpulls._portable.elementary import keep


def nnls(
    a: Any,
    b: DataT,
    *,
    weights: Any = None,
    ridge: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "NNLSResult[DataT]":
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
    operands = {"a": a, "b": b, "weights": weights, "ridge": ridge}
    found: NNLSResult[DataT] = _NNLS(operands, nan_policy, axis, dim, groups, device)
    return found


def _solve(problems: Problems) -> Record:
    batch = checked(problems.batch)
    return problems.on(batch).run(batch.tolerances(None), solve_chunk, cutter_for(batch))


def _solve_small(request: Request) -> "NNLSResult | None":
    call = _NNLS.small(request)
    if call.weights is not None or not (found := solve_small(call, "nnls", None, request.device)):
        return None
    return NNLSResult._quickly(call.trailing, found[:2] + found[3:])


def _model(point: Point, wanted: Collection[str]) -> Arrays:
    """Least squares on the active set. A row of its own holds each other coefficient at 0."""
    xp, system, free = point.framework.xp, given_system(point), point.found["x"] > 0
    system = system._replace(a=keep(xp, free[..., None, :], system.a))
    return answers(point, system.with_rows(xp.astype(~free, system.a.dtype), None), wanted)


@record
class NNLSResult(Result[ArrayT]):
    """What `nnls` returns.

    Attributes
    ----------
    x
        The coefficients, in place of the observations of `b`. Those at the bound are exactly 0.
        NaN where the problem failed.
    rss, n_obs, status
        As for `lstsq`.
    """

    x: ArrayT
    rss: ArrayT
    n_obs: ArrayT
    status: ArrayT


_NNLS = Fit(
    "nnls",
    f"{SYSTEMS}, ridge():size? -> {SOLUTION}",
    NNLSResult,
    _solve,
    record=Solution,
    shortcut=_solve_small,
    tall=BY_DIGESTS,
    layer=modelled(_model),
)
