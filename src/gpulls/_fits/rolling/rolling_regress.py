"""The public `rolling_regress`."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

from gpulls._core.array_types import DataT
from gpulls._core.arrays import Array
from gpulls._core.checks import check_flag, check_rcond
from gpulls._core.devices import HOST
from gpulls._core.status import NO_DATA
from gpulls._dispatch.engine import Engine
from gpulls._fits.regression.answers import REGRESSION, Regression, Setting
from gpulls._fits.regression.fused import kernel_model, kernel_outputs
from gpulls._fits.regression.gradient import regression_layer, regression_model
from gpulls._fits.regression.inference import Decay, infer
from gpulls._fits.regression.model import REGRESSORS, with_intercept, with_model
from gpulls._fits.regression.regress import read_design, setting_of
from gpulls._fits.regression.roots import RootOutputs
from gpulls._fits.rolling.gradient import by_windows, traced_residuals
from gpulls._fits.rolling.residuals import residuals_of
from gpulls._fits.rolling.result import DERIVED, RollingRegressResult, with_warm_up
from gpulls._fits.rolling.rolling import BY_ROW, Roller, with_windows
from gpulls._fits.rolling.spans import Rolling, Span
from gpulls._fits.rolling.windows import Short
from gpulls._intake.gaps import NanPolicy
from gpulls._pipeline.fit import Fit, Found, Problems
from gpulls._portable.elementary import keep


def rolling_regress(
    a: Any,
    y: DataT,
    window: Span | None,
    *,
    intercept: bool = True,
    min_obs: int | None = None,
    halflife: Span | None = None,
    times: Any = None,
    residuals: bool = False,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> RollingRegressResult[DataT]:
    """`regress` on every window of consecutive rows. Answer i is for the window that ends at row i.

    The work is done in double precision, and the result has the precision of the data.

    Parameters
    ----------
    a, y, intercept
        As for `regress`.
    window, min_obs, halflife, times, weights, ridge, rcond, nan_policy, axis, dim, groups, device
        As for `rolling_lstsq`. The errors allow for a `halflife`: an old row counts for less, but
        is not taken to be noisier.
    residuals
        Whether to give `residuals` and `forecast_errors` too.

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
    rolling = Rolling.checked(window, min_obs, halflife, times is not None)
    rcond = check_rcond(rcond)
    intercept, residuals = check_flag("intercept", intercept), check_flag("residuals", residuals)
    operands = {"a": a, "y": y, "weights": weights, "ridge": ridge, "times": times}
    found: RollingRegressResult[DataT] = _ROLLING(
        operands,
        nan_policy,
        axis,
        dim,
        groups,
        device,
        rolling=rolling,
        intercept=intercept,
        residuals=residuals,
        rcond=rcond,
    )
    return found


def _roll(
    problems: Problems,
    rolling: Sequence[Any],
    intercept: bool,
    residuals: bool,
    rcond: float | None,
) -> Found:
    task, p = setting_of(problems, intercept), problems.batch.n + intercept
    problems, windows = with_windows(problems, rolling, p)
    _, batch, outputs, _ = problems
    is_plain = intercept and batch.weights is None and batch.ridge is None and not windows.halflife
    unread = DERIVED if is_plain and outputs.home is HOST else ()
    roller = Roller(
        windows,
        kernel_model(task, p),
        functools.partial(_solve, task, windows.fewest),
        lambda out, roots: kernel_outputs(task, out, roots) | dict.fromkeys(unread),
        roots := RootOutputs(batch, outputs, p),
    )
    found = roots.beside(roller.run(problems, batch.tolerances(rcond, columns=p)))
    if residuals:
        found |= residuals_of(batch, outputs, windows.groups, task)
    return found | dict.fromkeys(unread)


def _solve(
    task: Setting, fewest: int, engine: Engine, short: Short, echo: Short | None
) -> tuple[Regression, Array]:
    xp, enough, decay = engine.place.xp, short.n_obs >= fewest, None
    factors = keep(xp, enough, short.n_obs), short.logs
    if echo is not None:
        decay = Decay(echo.batch._replace(ridge=None, factors=factors), short.mass, echo.mass)
    found, root = infer(engine, short.batch._replace(factors=factors), task.in_double(), decay)
    found = found._replace(
        n_obs=xp.broadcast_to(short.n_obs, found.status.shape),
        rss=short.as_of_now(found.rss),
        loglike=short.as_of_now(found.loglike),
    )
    found = found.failed_unless(xp, found.n_obs >= fewest, NO_DATA)
    return found.rounded(xp, task.precision), root


_ROLLING = Fit(
    "rolling_regress",
    f"{REGRESSORS}, {BY_ROW} -> {REGRESSION}",
    RollingRegressResult,
    _roll,
    record=Regression,
    read=read_design,
    sizes=with_intercept,
    finish=lambda found, request: with_warm_up(with_model(found, request), request, found["coef"]),
    ragged=lambda _: True,
    layer=regression_layer(by_windows(regression_model), traced_residuals),
)
