"""The public `nnls`."""

from collections.abc import Hashable
from typing import Any

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.records.outputs import SOLUTION, Record, Solution
from gpulls._core.records.result import Result, record
from gpulls._dispatch.systems.shortcut import solve_small
from gpulls._fits.constrained.chunks import checked, run_chunks, solve_chunk
from gpulls._fits.constrained.gradient import within_limits
from gpulls._intake.gaps import NanPolicy
from gpulls._linalg.digest import BY_DIGESTS
from gpulls._linalg.penalty import check_penalty
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import SYSTEMS, Fit, Problems
from gpulls._pipeline.layers import modelled


def nnls(
    a: Any,
    b: DataT,
    *,
    weights: Any = None,
    ridge: Any = None,
    penalty: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "NNLSResult[DataT]":
    """Minimise Σ weights·(a·x − b)² + ridge·‖x‖² over x ≥ 0, for every problem of a batch.

    The answer is exact but for rounding, from an active-set method that always ends. The bound
    often determines x even where `a` is wide or has dependent columns. If many x do equally well,
    the status is `RANK_DEFICIENT`, and x is one that uses independent columns; a small ridge gives
    the one of least norm instead.

    Parameters
    ----------
    a, b, weights, ridge, penalty, nan_policy, axis, dim, groups, device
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
    check_penalty(penalty, ridge)
    operands = {"a": a, "b": b, "weights": weights, "ridge": ridge, "penalty": penalty}
    found: NNLSResult[DataT] = _NNLS(operands, nan_policy, axis, dim, groups, device)
    return found


def _solve(problems: Problems) -> Record:
    return run_chunks(problems, checked(problems.batch), lambda *own: solve_chunk(*own[:2]))


def _solve_small(request: Request) -> "NNLSResult | None":
    if request.operands["penalty"] is not None:
        return None
    call = _NNLS.small(request)
    if call.weights is not None or not (found := solve_small(call, "nnls", None, request.device)):
        return None
    return NNLSResult._quickly(call.trailing, found[:2] + found[3:])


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
    f"{SYSTEMS}, ridge():size?, penalty(q,n):real? -> {SOLUTION}",
    NNLSResult,
    _solve,
    record=Solution,
    shortcut=_solve_small,
    tall=BY_DIGESTS,
    layer=modelled(within_limits, takes_extras=True),
)
