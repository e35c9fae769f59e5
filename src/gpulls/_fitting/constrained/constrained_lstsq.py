"""The public `constrained_lstsq`."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import refuse_gradient
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Solution
from gpulls._core.records.result import Result
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._fitting.constrained.chunks import (
    checked,
    cutter_for,
)
from gpulls._fitting.constrained.solving import solve_constrained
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
        return narrowed(engine.place.xp, solve_constrained(engine, part), precision)

    cutter = cutter_for(batch, 10 * n * (1 + sum(x.shape[-2] for x in limits[2:3])))
    found = run(
        batch._replace(factors=tuple(limits)), outputs, device, rank_limits, compute, cutter
    )
    check_nan(nan_policy, plain, outputs.home, LSTSQ, found.status)
    result = ConstrainedResult(found.x, found.rss, found.n_obs, found.status)
    return result._ending_in(found.status.ndim - outputs.axis)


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
