"""The public `linear_prediction`."""

import functools
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar, Self, cast

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_count, check_rcond
from gpulls._core.chunks import chunks, cut, scan_entries
from gpulls._core.devices import home_of
from gpulls._core.records.outputs import Outputs, Record
from gpulls._core.records.result import record
from gpulls._core.status import NONFINITE
from gpulls._fits.signal.filtering import filtered
from gpulls._fits.signal.lags import LAGGED, fit_lags, span, take_lags
from gpulls._fits.solutions import FitResult
from gpulls._intake.arguments import Argument
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.pairing.axes import LAST
from gpulls._intake.problems import Fields
from gpulls._intake.series import check_length, read_series
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import Fit, Found, Problems
from gpulls._pipeline.operation import method
from gpulls._portable.elementary import keep


def linear_prediction(
    y: DataT,
    order: int,
    *,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int = LAST,
    dim: Hashable | None = None,
    device: str | None = None,
) -> "LinearPredictionResult[DataT]":
    """Fit y[t] ≈ Σ coef[k]·y[t−1−k], for k < `order`, to every series, by the covariance method.

    Nothing is assumed of the time before a record, so the rows start at t = `order`. There is no
    constant term, and the fitted model need not be stable.

    Parameters
    ----------
    y
        The series, real or complex.
    order
        The number of coefficients. A series that cannot determine all is `RANK_DEFICIENT`.
    weights, ridge, rcond, nan_policy, axis, dim, device
        As for `fir_fit`.

    Returns
    -------
    LinearPredictionResult
        With `coef`, `rss`, `rank`, `n_obs`, `status`, `forecast()` and `check()`.

    Examples
    --------
    >>> import gpulls
    >>> fit = gpulls.linear_prediction([1, 1, 2, 3, 5, 8], 2)
    >>> fit.coef.round(9), fit.forecast(3).round(9)
    (array([1., 1.]), array([13., 21., 34.]))
    """
    n, rcond = check_count("order", order, 1), check_rcond(rcond)
    operands = {"y": y, "weights": weights, "ridge": ridge}
    found: LinearPredictionResult[DataT] = _PREDICTION(
        operands, nan_policy, axis, dim, device=device, n=n, rcond=rcond
    )
    return found


def _take(request: Request, fields: Fields) -> tuple[Batch, Outputs]:
    series, axis = read_series("y", request.operands["y"], request.axis)
    check_length(series.values.shape[axis], axis, request.options["n"], "samples")
    return take_lags(request, fields, series, series, axis, delay=1)


def _fit(problems: Problems, n: int, rcond: float | None) -> Found:
    found, series = fit_lags(problems, n, rcond), problems.request.operands["y"]
    return dict(found._asdict(), end=_end_of(series, problems.outputs.axis, n, found))


def _end_of(y: Argument, axis: int, order: int, fit: Record) -> Array:
    """A copy of enough of the last samples that each fitted series has `order` in a row in them."""
    home, length, count = home_of({"the fit": fit.coef}), y.values.shape[axis], order
    xp = home.xp
    with home.activate():
        while True:
            end = home.put(y.map(functools.partial(span, axis=axis, start=length - count)).filled())
            time_last = xp.moveaxis(end, axis, end.ndim - 1)
            if count == length or _have_runs(xp, time_last, order, fit.status):
                return xp.astype(end, fit.coef.dtype, copy=True)
            count = min(2 * count, length)


def _have_runs(xp: Namespace, end: Array, order: int, status: Array) -> bool:
    """Whether each series has failed, or has `order` samples in a row without NaN."""
    if xp.isdtype(end.dtype, ("bool", "integral")):
        return True
    for index in chunks(tuple(status.shape), scan_entries(end) // end.shape[-1]):
        gaps = xp.astype(xp.isnan(cut(end, index)), xp.int32)
        gaps = xp.cumulative_sum(gaps, axis=-1, include_initial=True)
        has_run = xp.any(gaps[..., order:] == gaps[..., :-order], axis=-1)
        if not xp.all(has_run | (cut(status, index) >= NONFINITE)):
            return False
    return True


def _next(xp: Namespace, coef: Array, window: Array) -> Array:
    """The next sample, from the last `order` samples, the latest first."""
    return xp.sum(coef * window, axis=-1, keepdims=True)


def _last_samples(xp: Namespace, coef: Array, end: Array) -> Array:
    """A gap in `end` takes its own prediction, which is NaN until a run without gaps has passed."""
    order, (coef, _) = coef.shape[-1], xp.broadcast_arrays(coef, end[..., :1])
    window = xp.broadcast_to(xp.flip(end[..., :order], axis=-1), coef.shape)
    for t in range(order, end.shape[-1]):
        given = end[..., t : t + 1]
        known = ~xp.isnan(window)  # as 0·NaN would reach the gradient of the coefficients
        guess = _next(xp, coef, keep(xp, known, window))
        guess = xp.where(xp.all(known, axis=-1, keepdims=True), guess, math.nan)
        value = xp.where(xp.isnan(given), guess, given)
        window = xp.concat([value, window[..., :-1]], axis=-1)
    return xp.flip(window, axis=-1)


def _extend(xp: Namespace, coef: Array, end: Array, steps: int) -> Array:
    window, found = xp.flip(_last_samples(xp, coef, end), axis=-1), []
    for _ in range(steps):
        found.append(_next(xp, coef, window))
        window = xp.concat([found[-1], window[..., :-1]], axis=-1)
    return xp.concat([window[..., :0], *found], axis=-1)


@record
class LinearPredictionResult(FitResult[ArrayT]):
    """What `linear_prediction` returns.

    Attributes
    ----------
    coef
        Of y[t−1], y[t−2], …, on `axis`. NaN where the fit failed.
    rss, rank, n_obs, status
        As for `lstsq`, with one entry for each series. `n_obs` counts rows.
    """

    _end: Array

    _methods: ClassVar[tuple[str, ...]] = ("forecast(steps)",)

    def _for_stacking(self) -> Self:
        """This result with just the last `order` samples, their gaps filled."""
        order = self.coef.shape[self._axis]
        end = filtered(_last_samples, self.coef, self._end, self._axis, order, None)
        return replace(self, _end=end)

    @method("-> x(step)")
    def forecast(self, steps: int, *, device: str | None = None) -> ArrayT:
        """The next `steps` samples after the end of each record, on `axis`.

        A gap near the end is first filled with its own prediction.
        """
        steps = check_count("steps", steps, 0)
        extend = functools.partial(_extend, steps=steps)
        return cast(ArrayT, filtered(extend, self.coef, self._end, self._axis, steps, device))


_PREDICTION = Fit("linear_prediction", LAGGED, LinearPredictionResult, _fit, take=_take)
