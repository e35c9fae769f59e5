"""The public `curve_fit`."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal, get_args

from gpulls._core.array_types import DataT
from gpulls._core.arrays import move_axis, namespace, refuse_gradient
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_count, check_integer
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import as_fields
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.placement import Effort
from gpulls._dispatch.runner import run, side_by_side
from gpulls._fitting.nonlinear.chunks import Fits, Method, fit_chunk
from gpulls._fitting.nonlinear.model import parameter_names
from gpulls._fitting.nonlinear.parameters import as_arguments, on_grid
from gpulls._fitting.nonlinear.result import CurveFitResult
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.pairing.axes import of_series
from gpulls._intake.points import read_points
from gpulls._intake.series import take_series
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups

LossName = Literal["linear", "huber", "bisquare", "l1"]
_MOST_STEPS = 500
_EFFORT = Effort(times=500, launches=6000)


def curve_fit(
    f: Callable[..., Any],
    t: Any,
    y: DataT,
    p0: Any,
    *,
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    loss: LossName = "linear",
    maxiter: int | None = None,
    weights: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> CurveFitResult[DataT]:
    """Fit the model `f(t, *params)` to every series, by the Levenberg-Marquardt method.

    A model that was written for SciPy's `curve_fit` with NumPy's functions works unchanged. The
    work is done in double precision, and the result has the precision of `y`.

    Parameters
    ----------
    f
        The model. It is called for many series at once, from several threads, and gets each
        parameter as a column that broadcasts against `t`.
    t
        The points, shared by all series or shaped as `y`. Several coordinates are a tuple of such
        arrays, which `f` gets as its first argument. Times are passed on as days.
    y
        The series, which must be real.
    p0
        A list with a starting value for each parameter. Each is a scalar, or an array shaped as
        `status`. A start outside the bounds is moved to the nearer bound.
    jac
        The derivatives of `f`. It is called as `f` is, and returns a list with one for each
        parameter, or an array with those on its last axis. Without it, finite differences are used.
    bounds
        `(lower, upper)`. Each is a scalar, a list like `p0`, or an array shaped as `params`. The
        model is never called outside them. Equal bounds fix a parameter.
    loss
        `"linear"` for least squares, or one of the losses of `robust_lstsq`, which resist outliers.
    maxiter
        The most steps to try for each series, by default 500.
    weights, nan_policy, dim, groups, device
        As for `lstsq`. A weight is 1 / sigma² in SciPy's terms.
    axis
        The axis of the points in `y`, `t` and `weights`, and of the parameters in `params`. A `y`
        of several axes needs it.

    Returns
    -------
    CurveFitResult
        With `params`, `stderr`, `cov`, `rss`, `n_obs`, `iterations`, `status`, `predict()` and
        `check()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> def decay(t, height, rate):
    ...     return height * np.exp(-rate * t)
    >>> t = np.arange(6.0)
    >>> y = np.array([decay(t, 3, 0.5), decay(t, 8, 0.2)])
    >>> gpulls.curve_fit(decay, t, y, p0=[1, 1], axis=-1).params.round(6)
    array([[3. , 0.5],
           [8. , 0.2]])
    """
    for name, function in (("f", f), ("jac", f if jac is None else jac)):
        if not callable(function):
            mend = "pass the model first" if name == "f" else "leave it out for finite differences"
            raise TypeError(f"{name} must be a function, not {function!r:.40}; {mend}")
    check_choice("loss", loss, get_args(LossName))
    most = _MOST_STEPS if maxiter is None else check_count("maxiter", maxiter, 1)
    at = 0 if axis is None else check_integer("axis", axis)
    entries = as_arguments(p0, bounds, at + (groups is not None and at >= 0))
    parameter_names(f, len(entries) // 3)
    usual = {"weights": weights, "nan_policy": nan_policy, "axis": axis, "device": device}
    return _fit(Method(f, jac, loss, most), t, y, dim=dim, groups=groups, **usual, **entries)


@any_array(of_series, grouper=functools.partial(fit_groups, may_pad=False))
def _fit(
    method: Method,
    t: Any,
    y: Any,
    *,
    weights: Any,
    nan_policy: NanPolicy,
    axis: int | None,
    device: str | None,
    dim: Hashable | None = None,
    groups: Any = None,
    **entries: Any,
) -> CurveFitResult:
    refuse_gradient("curve_fit", {"t": t, "y": y, "weights": weights} | entries)
    points, n = read_points(t), len(entries) // 3
    batch, outputs = take_series(points, y, n, weights, None, nan_policy, axis, Fits.fields)
    if (precision := batch.precision).complex:
        raise TypeError("y must be real; fit its magnitude, or its two parts side by side")
    batch, scales = batch.with_a_row().apart(), tuple(point.scale for point in points)
    batch = batch._replace(precision=DOUBLE, factors=(*batch.factors, *on_grid(entries, outputs)))

    def compute(engine: Engine, part: Batch) -> Any:
        found = fit_chunk(engine, part, method, scales, nan_policy, precision)
        return as_fields(engine.place.xp, found, outputs.fields)

    size = 8 * (batch.m * (6 + len(points)) + 12 * (n + 2) ** 2)
    steps = side_by_side(compute, size)
    found = run(batch, outputs, device, batch.tolerances(None), steps, None, effort=_EFFORT)
    with outputs.home.activate():
        cov = move_axis(found.cov, outputs.axis, found.status.ndim)
        found = found._replace(cov=namespace(cov).reshape(cov, (*found.status.shape, n, n)))
    wide = None if precision.double else found.wide
    return CurveFitResult._make(*found[:7], outputs.axis, scales, method.f, wide)
