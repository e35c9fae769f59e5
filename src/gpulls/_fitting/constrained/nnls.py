"""The public `nnls`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.records.result import Result
from gpulls._dispatch.runner import run
from gpulls._dispatch.systems.shortcut import Given, solve_small
from gpulls._fitting.constrained.chunks import checked, cutter_for, solve_chunk
from gpulls._intake.arguments import read_argument
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_systems
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.shapes import LSTSQ
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups
from gpulls._interop.tall import Tall
from gpulls._linalg.digest import Digest, call_on_digest, combine, digest_of_call


def _finish(rows: Digest, arguments: dict[str, Any]) -> Any:
    return call_on_digest(nnls, rows, arguments)


@any_array(of_systems, Tall(digest_of_call, combine, _finish), fit_groups)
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
    given = Given(read_argument("a", a), read_argument("b", b), weights, ridge, nan_policy, axis)
    if weights is None and (fields := solve_small(given, "nnls", None, device)):
        return NNLSResult(fields[0], fields[1], fields[3], fields[4])._ending_in(given.trailing)
    batch, outputs = batch_from_arguments(*given)
    batch = checked(batch)
    found = run(batch, outputs, device, batch.tolerances(None), solve_chunk, cutter_for(batch))
    check_nan(nan_policy, batch, outputs.home, LSTSQ, found.status)
    return NNLSResult(found.x, found.rss, found.n_obs, found.status)._ending_in(given.trailing)


@dataclass(frozen=True, eq=False, repr=False)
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

    _follows_axis: ClassVar[bool] = True
