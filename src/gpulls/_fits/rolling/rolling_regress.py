"""The public `rolling_regress`."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.checks import check_flag, check_rcond
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE
from gpulls._core.records.result import record
from gpulls._core.status import NO_DATA
from gpulls._dispatch.cuts import by_groups
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.placement import Effort
from gpulls._dispatch.runner import Box
from gpulls._fits.centring import with_column
from gpulls._fits.regression.fused import Fused
from gpulls._fits.regression.gradient import regression_layer, regression_model
from gpulls._fits.regression.inference import REGRESSION, Regression
from gpulls._fits.regression.model import REGRESSORS, with_intercept, with_model
from gpulls._fits.regression.regress import read_design, setting_of
from gpulls._fits.regression.result import RegressResult
from gpulls._fits.regression.roots import RootOutputs
from gpulls._fits.rolling.gradient import by_windows
from gpulls._fits.rolling.result import ByWindows, with_warm_up
from gpulls._fits.rolling.runs import load_run
from gpulls._fits.rolling.windows import Rolling, Windows, windows_of
from gpulls._intake.gaps import NanPolicy
from gpulls._pipeline.fit import Fit, Found, Problems
from gpulls._portable.elementary import keep


def rolling_regress(
    a: Any,
    y: DataT,
    window: int | None,
    *,
    intercept: bool = True,
    min_obs: int | None = None,
    halflife: float | None = None,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "RollingRegressResult[DataT]":
    """`regress` on every window of consecutive rows. Answer i is for the window that ends at row i.

    The work is done in double precision, and the result has the precision of the data.

    Parameters
    ----------
    a, y, intercept
        As for `regress`.
    window, min_obs, halflife, weights, ridge, rcond, nan_policy, axis, dim, groups, device
        As for `rolling_lstsq`. The statistics take the decay as they take any weights.

    Returns
    -------
    RollingRegressResult
        The fields and methods of a `RegressResult`. `status` has the shape of the broadcast `y`,
        and `coef` and `stderr` have a last axis more.

    Examples
    --------
    >>> import gpulls
    >>> fit = gpulls.rolling_regress([0, 1, 2, 3], [1, 2, 4, 7], 3).check()
    >>> fit.coef[:, 1].round(4), fit.stderr[:, 1].round(4)
    (array([nan, nan, 1.5, 2.5]), array([   nan,    nan, 0.2887, 0.2887]))
    """
    rolling, rcond = Rolling.checked(window, min_obs, halflife), check_rcond(rcond)
    intercept = check_flag("intercept", intercept)
    operands = {"a": a, "y": y, "weights": weights, "ridge": ridge}
    found: RollingRegressResult[DataT] = _ROLLING(
        operands,
        nan_policy,
        axis,
        dim,
        groups,
        device,
        rolling=rolling,
        intercept=intercept,
        rcond=rcond,
    )
    return found


def _roll(
    problems: Problems, rolling: Sequence[Any], intercept: bool, rcond: float | None
) -> Found:
    (_, batch, outputs, _), rolling = problems, Rolling(*rolling)
    task = setting_of(problems, intercept)
    m, p, precision = batch.m, batch.n + intercept, batch.precision
    fused, roots, fewest = (
        Fused(task.in_double(), p),
        RootOutputs(batch, outputs, p),
        rolling.fewest(p),
    )

    def row_entries(k: int) -> int:
        return rolling.row_entries(fused.order, k) + 4 * fused.order**2 + k * (6 * p + 40)

    def compute(engine: Engine, part: Batch, box: Box) -> Iterator[int]:
        place, logs = engine.place, _Logs(engine.place, part, rolling)
        with_ones = part._replace(a=with_column(place.put(part.a), 1, intercept))
        for windows in windows_of(engine, with_ones, rolling, row_entries(part.k)):
            found, root = _solve(engine, fused, windows, logs.of(windows), min(fewest, m + 1))
            outputs.write(where := (*box.where, windows.rows), found.rounded(place.xp, precision))
            roots.write(where, part, root)
            yield math.prod(found.status.shape)

    limits, batch = batch.tolerances(rcond, columns=p), batch._replace(precision=precision | DOUBLE)
    cutter = by_groups(fused.order, lambda _, k: m * row_entries(k))
    effort = Effort(200, launches=600)
    return roots.beside(problems.on(batch).run(limits, compute, cutter, effort=effort))


class _Logs:
    """Σ log weight over each window, which only `loglike` needs. It takes them in their order."""

    def __init__(self, place: Place, batch: Batch, rolling: Rolling) -> None:
        self._place, self._batch, self._rolling = place, batch.first_problems(), rolling
        self._before: Any = 0.0

    def _terms(self, start: int, stop: int) -> Array:
        """(B, 2, rows): for each row that is present, the log of its weight and its number."""
        xp, run = self._place.xp, load_run(self._batch, self._place, start, stop, timed=True)
        logs = xp.log(run.weights)
        return xp.concat(
            [keep(xp, xp.isfinite(logs), logs), keep(xp, run.counts != 0, run.times)], axis=1
        )

    def of(self, windows: Windows) -> Array:
        xp, (window, _, halflife) = self._place.xp, self._rolling
        n_obs, start, stop = (
            xp.astype(windows.n_obs, xp.float64),
            windows.rows.start,
            windows.rows.stop,
        )
        if self._batch.weights is None and not halflife:
            return xp.zeros_like(n_obs)
        steps = self._terms(start, stop)
        if window is not None and stop > window:
            steps = steps - self._terms(start - window, stop - window)
        sums = self._before + xp.cumulative_sum(steps, axis=2)
        self._before, logs, times = sums[:, :, -1:], sums[:, 0, :], sums[:, 1, :]
        return (
            logs - (n_obs * windows.newest - times) * (math.log(2) / halflife) if halflife else logs
        )


def _solve(
    engine: Engine, fused: Fused, windows: Windows, logs: Array, fewest: int
) -> tuple[Regression, Array]:
    """On the grid (B, K, windows), with the roots of the first K."""
    xp, enough = engine.place.xp, windows.n_obs >= fewest
    factors = tuple(map(windows.folded, (keep(xp, enough, windows.n_obs), logs)))
    found, root = fused.solved(engine, windows.batch._replace(factors=factors))
    found = Regression._make(windows.unfolded(x, x.ndim - 2) for x in found)
    n_obs = xp.broadcast_to(windows.n_obs[:, None, :], found.status.shape)
    squares = {
        name: windows.as_of_now(getattr(found, name)) for name in ("rss", "variance", "variance_ml")
    }
    found, root = found._replace(n_obs=n_obs, **squares), windows.unfolded(root, 2)
    if windows.factor is not None:
        size = xp.sqrt(windows.factor)[:, None, :]
        found = found._replace(sigma=found.sigma * size, blur=found.blur * size)
        root = root / size[..., None, None]
    if not xp.all(enough):
        found = found.failed_unless(xp, n_obs >= fewest, NO_DATA)
    return found, root


@record
class RollingRegressResult(ByWindows[ArrayT], RegressResult[ArrayT]):
    """What `rolling_regress` returns: a `RegressResult` for the window that ends at each row.

    Its `check()` ignores the rows that come too early for any window to have `min_obs`.
    """


_ROLLING = Fit(
    "rolling_regress",
    f"{REGRESSORS}, ridge[m]:size? -> {REGRESSION}",
    RollingRegressResult,
    _roll,
    read=read_design,
    sizes=with_intercept,
    finish=lambda found, request: with_warm_up(with_model(found, request), request, found["coef"]),
    layer=regression_layer(by_windows(regression_model)),
)
