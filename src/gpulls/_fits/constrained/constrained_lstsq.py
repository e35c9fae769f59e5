"""The public `constrained_lstsq`."""

import math
from collections.abc import Hashable
from typing import Any

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, namespace
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.outputs import SOLUTION, Record, Solution
from gpulls._core.records.result import Result, record
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box
from gpulls._fits.constrained.chunks import checked, run_chunks
from gpulls._fits.constrained.gradient import within_limits
from gpulls._fits.constrained.solving import solve_constrained
from gpulls._fits.solutions import rounded
from gpulls._intake.extras import read_bounds, read_pair
from gpulls._intake.gaps import NanPolicy
from gpulls._linalg.digest import BY_DIGESTS
from gpulls._linalg.penalty import check_penalty
from gpulls._pipeline.fit import SYSTEMS, Fit, Problems
from gpulls._pipeline.layers import modelled


def constrained_lstsq(
    a: Any,
    b: DataT,
    *,
    bounds: Any = None,
    equality: tuple[Any, Any] | None = None,
    inequality: tuple[Any, Any] | None = None,
    l1: Any = None,
    weights: Any = None,
    ridge: Any = None,
    penalty: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "ConstrainedResult[DataT]":
    """Minimise Σ weights·(a·x − b)² + ridge·‖x‖² + Σ l1·|x| under constraints, for a whole batch.

    The answer is exact but for rounding, from the active-set method of `nnls`. If many x do equally
    well, the status is `RANK_DEFICIENT`, and x is one of them.

    Parameters
    ----------
    a, b, weights, ridge, penalty, nan_policy, axis, dim, groups, device
        As for `lstsq`, but real.
    bounds
        `(lower, upper)`. Each is a scalar, has n entries, or is shaped as `x`. Infinity or `None`
        is no bound. SciPy's `Bounds` works too.
    equality
        `(c, d)`, which asks for c·x = d. `c` is (q, n), or has the batch axes of `status` first.
        `d` is a scalar, has q entries, or is shaped as `x` with q in the place of n. Rows may be
        redundant.
    inequality
        `(g, h)`, which asks for g·x ≤ h, and is shaped as `equality`. An infinite entry of `h` is
        no limit. For g·x ≥ h, pass `(-g, -h)`.
    l1
        The penalty of the lasso, which is at least 0 and is shaped as a bound. It sets small
        coefficients to exactly 0. scikit-learn's `Lasso(alpha)` is `l1=2 * m * alpha`, for m rows.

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

    Coefficients that never fall, and a lasso:

    >>> rising = [[1, -1, 0], [0, 1, -1]], 0
    >>> gpulls.constrained_lstsq(np.eye(3), [1, 4, 2], inequality=rising).x.round(9)
    array([1., 3., 3.])
    >>> gpulls.constrained_lstsq(np.eye(3), [1, 4, -2], l1=3).x.round(9)
    array([ 0. ,  2.5, -0.5])
    """
    lower, upper = read_bounds(bounds)
    c, d = _read_rows("equality", equality, "(c, d)")
    g, h = _read_rows("inequality", inequality, "(g, h)")
    check_penalty(penalty, ridge)
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    operands = {
        "a": a,
        "b": b,
        "weights": weights,
        "ridge": ridge,
        "lower": lower,
        "upper": upper,
        "c": c,
        "d": d,
        "g": g,
        "h": h,
        "l1": l1,
        "penalty": penalty,
    }
    found: ConstrainedResult[DataT] = _CONSTRAINED(operands, nan_policy, axis, dim, groups, device)
    return found


def _read_rows(name: str, given: Any, form: str) -> tuple[Any, Any]:
    rows, right = read_pair(name, given, form)
    if (rows is None) != (right is None):
        raise TypeError(f"{name}[{int(right is None)}] must hold numbers, not None")
    return rows, right


def _solve(problems: Problems) -> Record:
    batch, precision = checked(problems.batch), problems.batch.precision
    limits = {name: x for name, (x,) in problems.extras.items() if name != "penalty"}
    if "l1" in limits:
        _check_l1(limits["l1"])
    for rows, right in ("cd", "gh"):
        if rows in limits and not limits[rows].shape[-2]:
            del limits[rows], limits[right]
    if q := sum(limits[rows].shape[-2] for rows in "cg" if rows in limits):
        batch = batch._replace(precision=precision | DOUBLE)  # their elimination needs the digits

    def compute(engine: Engine, part: Batch, _: Box) -> Solution:
        return rounded(engine.place.xp, solve_constrained(engine, part, tuple(limits)), precision)

    batch = batch._replace(factors=tuple(limits.values()))
    return run_chunks(problems, batch, compute, rows=q, more=10 * batch.n * (1 + q))


def _check_l1(l1: Array) -> None:
    with home_of({"l1": l1}).activate():
        xp = namespace(l1)
        if xp.any(xp.astype(l1, precision_of(l1).dtype(xp), copy=False) < 0):
            raise ValueError("l1 must be at least 0; use 0 for none")


@record
class ConstrainedResult(Result[ArrayT]):
    """What `constrained_lstsq` returns.

    Attributes
    ----------
    x
        The coefficients, in place of the observations of `b`. One that is at a bound, or that
        `l1` holds at 0, is exactly there. NaN where the problem failed.
    rss, n_obs, status
        As for `lstsq`.
    """

    x: ArrayT
    rss: ArrayT
    n_obs: ArrayT
    status: ArrayT


_CONSTRAINED = Fit(
    "constrained_lstsq",
    f"{SYSTEMS}, ridge():size?, lower(n):real, upper(n):real, c(q,n):real?, "
    f"d(q):real?, g(r,n):real?, h(r):real?, l1(n):real?, penalty(s,n):real? -> {SOLUTION}",
    ConstrainedResult,
    _solve,
    record=Solution,
    labels={
        "lower": "bounds[0]",
        "upper": "bounds[1]",
        "c": "equality[0]",
        "d": "equality[1]",
        "g": "inequality[0]",
        "h": "inequality[1]",
    },
    tall=BY_DIGESTS,
    layer=modelled(within_limits, takes_extras=True),
    has_gradient=False,
)
