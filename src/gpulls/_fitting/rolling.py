"""The public `rolling_lstsq`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_count, check_rcond
from gpulls._core.records.outputs import Solution
from gpulls._core.status import ADVICE, NO_DATA, OK, Status
from gpulls._dispatch.cuts import by_groups
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._fitting.curves import flag_deficient
from gpulls._fitting.windows import solve_windows
from gpulls._intake.gaps import NanPolicy, check_nan
from gpulls._intake.pairing.axes import of_windows
from gpulls._intake.problems import check_columns, take_in
from gpulls._intake.shapes import Roles
from gpulls._interop.boundary import any_array
from gpulls._linalg.result import LstsqResult
from gpulls._portable.elementary import nan_unless

_ROLES = Roles(by_row=True)


@any_array(of_windows)
def rolling_lstsq(
    a: Any,
    b: Any,
    window: int | None,
    *,
    min_obs: int | None = None,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    device: str | None = None,
) -> "RollingResult":
    """`lstsq` on every window of consecutive rows. Answer i is for the window that ends at row i.

    No row is ever subtracted, so one that has left the window leaves no trace. The time for a
    window does not grow with its length.

    Parameters
    ----------
    a, b, weights, rcond, nan_policy, axis, device
        As for `lstsq`.
    window
        Its length in rows, absent ones too, or `None` for all the rows so far.
    min_obs
        A window with fewer rows present is `NO_DATA`. By default `window`, or the number of
        columns if that is `None`. `check()` ignores the first `min_obs − 1` rows.
    ridge
        A scalar, or with as many axes as the result's `status`.

    Returns
    -------
    RollingResult
        `rss`, `rank`, `n_obs` and `status` have the shape of the broadcast `b`, and `x` a last axis
        of n more. Any rank below n is `RANK_DEFICIENT`.

    Examples
    --------
    >>> import gpulls
    >>> fit = gpulls.rolling_lstsq([[1e9], [1], [2], [3]], [0, 2, 4, 6], 2).check()
    >>> fit.x[:, 0].round(9)
    array([nan,  0.,  2.,  2.])
    """
    if window is not None:
        window = check_count("window", window, 1, "; for an expanding window, pass None")
    if min_obs is not None:
        min_obs = check_count("min_obs", min_obs, 1)
        if window is not None and min_obs > window:
            raise ValueError(f"min_obs={min_obs} is more than window={window} can hold; lower it")
    rcond = check_rcond(rcond)
    batch, outputs = take_in(a, b, weights, ridge, nan_policy, axis, roles=_ROLES)
    check_columns(batch)
    m, n, fewest = batch.m, batch.n, min_obs or window or batch.n
    check_nan(nan_policy, batch, outputs.home, _ROLES)

    def row_entries(k: int) -> int:
        """The copies that make up the short runs, the triangles and the answers."""
        return 6 * (n + 2) + n * n // 2 + k * (3 * n + 12)

    def compute(engine: Engine, part: Batch, box: Box) -> Iterator[int]:
        row_bytes = part.matrices * row_entries(part.k) * batch.precision.itemsize
        most = max(engine.memory.work_bytes() // row_bytes, 4 * n)
        for rows, found in solve_windows(engine, part, window or m, most):
            outputs.write((*box.where, rows), _conclude(engine.place.xp, found, min(fewest, m + 1)))
            yield math.prod(found.status.shape)

    cutter = by_groups(n, lambda _, k: m * row_entries(k))
    found = run(batch, outputs, device, batch.tolerances(rcond), compute, cutter)
    return RollingResult._make(*found, outputs.row_axis, fewest - 1)


def _conclude(xp: Namespace, found: Solution, fewest: int) -> Solution:
    """In the light of the rows that each window really has."""
    found, enough = flag_deficient(found, found.x.shape[-1]), found.n_obs >= fewest
    return Solution(
        nan_unless(xp, enough, found.x),
        nan_unless(xp, enough, found.rss),
        xp.where(enough, found.rank, -1),
        found.n_obs,
        xp.where(enough, found.status, NO_DATA),
    )


@dataclass(frozen=True, eq=False, repr=False)
class RollingResult(LstsqResult):
    """What `rolling_lstsq` returns: an `LstsqResult` for the window that ends at each row.

    Its `check()` ignores the rows that come too early for any window to have `min_obs`.
    """

    _axis: int
    _warm_up: int

    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NO_DATA: "the window has too few rows present; lower min_obs"
    }

    def _checked_status(self) -> Array:
        status = super()._checked_status().copy()
        status[(slice(None),) * self._axis + (slice(self._warm_up),)] = OK
        return status
