"""The public `constrained_lstsq`."""

import math
from collections.abc import Hashable
from typing import Any

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import SOLUTION, Record, Solution
from gpulls._core.records.result import Result, record
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box
from gpulls._fits.constrained.chunks import (
    checked,
    cutter_for,
)
from gpulls._fits.constrained.solving import solve_constrained
from gpulls._fits.solutions import rounded
from gpulls._intake.extras import read_bounds, read_pair
from gpulls._intake.gaps import NanPolicy
from gpulls._linalg.digest import BY_DIGESTS
from gpulls._pipeline.fit import SYSTEMS, Fit, Problems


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
    if (c is None) != (d is None):
        raise TypeError(f"equality[{int(d is None)}] must hold numbers, not None")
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
    }
    found: ConstrainedResult[DataT] = _CONSTRAINED(operands, nan_policy, axis, dim, groups, device)
    return found


def _solve(problems: Problems) -> Record:
    batch, limits = checked(problems.batch), [x for (x,) in problems.extras.values()]
    precision, rank_limits = batch.precision, batch.tolerances(None)
    if q := limits[2].shape[-2] if limits[2:] else 0:  # whose elimination needs the digits
        batch = batch._replace(precision=precision | DOUBLE)

    def compute(engine: Engine, part: Batch, _: Box) -> Solution:
        return rounded(engine.place.xp, solve_constrained(engine, part), precision)

    within = problems.on(batch._replace(factors=tuple(limits if q else limits[:2])))
    return within.run(rank_limits, compute, cutter_for(batch, 10 * batch.n * (1 + q)))


@record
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


_CONSTRAINED = Fit(
    "constrained_lstsq",
    f"{SYSTEMS}, ridge():size?, lower(n):real, upper(n):real, c(q,n):real?, "
    f"d(q):real? -> {SOLUTION}",
    ConstrainedResult,
    _solve,
    record=Solution,
    labels={"lower": "bounds[0]", "upper": "bounds[1]", "c": "equality[0]", "d": "equality[1]"},
    tall=BY_DIGESTS,
    has_gradient=False,
)
