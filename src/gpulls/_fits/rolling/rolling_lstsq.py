"""The public `rolling_lstsq`."""

from collections.abc import Hashable, Sequence
from typing import Any

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.checks import check_rcond
from gpulls._core.records.outputs import SOLUTION, Record, Solution
from gpulls._core.records.result import record
from gpulls._core.status import NO_DATA
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.stretches import GIVEN, StretchModel, of_solution
from gpulls._dispatch.systems.routes import solved
from gpulls._fits.rolling.gradient import by_windows
from gpulls._fits.rolling.result import ByWindows, with_warm_up
from gpulls._fits.rolling.rolling import BY_ROW, Roller, with_windows
from gpulls._fits.rolling.spans import Rolling, Span
from gpulls._fits.rolling.windows import Short
from gpulls._fits.solutions import flag_deficient, rounded
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.problems import check_columns
from gpulls._linalg.derivatives.lstsq import lstsq_model
from gpulls._linalg.result import LstsqResult
from gpulls._pipeline.fit import SYSTEMS, Fit, Problems
from gpulls._pipeline.layers import modelled
from gpulls._portable.elementary import keep, nan_unless


def rolling_lstsq(
    a: Any,
    b: DataT,
    window: Span | None,
    *,
    min_obs: int | None = None,
    halflife: Span | None = None,
    times: Any = None,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "RollingResult[DataT]":
    """`lstsq` on every window of consecutive rows. Answer i is for the window that ends at row i.

    No row is ever subtracted, so one that has left the window leaves no trace. The time for a
    window does not grow with its length.

    Parameters
    ----------
    a, b, weights, rcond, nan_policy, axis, dim, device
        As for `lstsq`.
    window
        Its length in rows, absent ones too, or `None` for all the rows so far.
    min_obs
        A window with fewer rows present is `NO_DATA`. By default `window`, or the number of
        columns if that is `None` or there are `times`. `check()` ignores the first
        `min_obs − 1` rows.
    halflife
        In rows: a row that is k rows old has its weight times 2^(−k / halflife).
    times
        A time or a number for each row, 1-D or shaped as `weights` may be. They must never fall
        within a group. `window` and `halflife` are then spans in their units: a `timedelta` of
        NumPy, pandas or Python for times, and else a number. A row's window has the rows up to
        itself whose times are in (time − window, time].
    groups
        A key for each row, as for `lstsq`. A window then takes the rows of one group, in their
        order. The result stays in the order of the rows, and one with a null key is `NO_DATA`.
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
    rolling = Rolling.checked(window, min_obs, halflife, times is not None)
    rcond = check_rcond(rcond)
    operands = {"a": a, "b": b, "weights": weights, "ridge": ridge, "times": times}
    found: RollingResult[DataT] = _ROLLING(
        operands, nan_policy, axis, dim, groups, device, rolling=rolling, rcond=rcond
    )
    return found


def _roll(problems: Problems, rolling: Sequence[Any], rcond: float | None) -> Record:
    check_columns(batch := problems.batch)
    problems, windows = with_windows(problems, rolling, batch.n)

    def solve(engine: Engine, short: Short, _: Short | None) -> tuple[Solution, None]:
        found = _solve(engine, short, windows.fewest)
        return rounded(engine.place.xp, found, batch.precision), None

    roller = Roller(windows, StretchModel(GIVEN, batch.n), solve, lambda out, _: of_solution(out))
    return roller.run(problems, batch.tolerances(rcond))


def _solve(engine: Engine, short: Short, fewest: int) -> Solution:
    """In the light of the rows that each window really has."""
    xp, batch = engine.place.xp, short.batch
    x, rss, rank, _, status = flag_deficient(solved(engine, batch), batch.n)
    n_obs = xp.broadcast_to(short.n_obs, status.shape)
    inexact, enough = rank != n_obs, n_obs >= fewest  # what is exactly zero is given as zero
    if batch.ridge is not None:
        inexact = inexact | (batch.ridge > 0)
    return Solution(
        nan_unless(xp, enough, x),
        nan_unless(xp, enough, keep(xp, inexact, short.as_of_now(rss))),
        xp.where(enough, rank, -1),
        n_obs,
        xp.where(enough, status, NO_DATA),
    )


@record
class RollingResult(ByWindows[ArrayT], LstsqResult[ArrayT]):
    """What `rolling_lstsq` returns: an `LstsqResult` for the window that ends at each row.

    Its `check()` ignores the rows that come too early for any window to have `min_obs`.
    """


_ROLLING = Fit(
    "rolling_lstsq",
    f"{SYSTEMS}, {BY_ROW} -> {SOLUTION}",
    RollingResult,
    _roll,
    finish=lambda found, request: with_warm_up(found, request, found["x"]),
    ragged=lambda _: True,
    layer=modelled(by_windows(lstsq_model)),
)
