"""The public `curve_fit`."""

from collections.abc import Callable, Hashable
from typing import Any, Literal, get_args

from gpulls._core.array_types import DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_count, check_integer
from gpulls._dispatch.placement import Effort
from gpulls._fits.nonlinear.chunks import Recipe, fit_chunk
from gpulls._fits.nonlinear.parameters import read_parameters
from gpulls._fits.nonlinear.result import CurveFitResult
from gpulls._intake.gaps import NanPolicy
from gpulls._pipeline.fit import SERIES, Fit, Found, Problems
from gpulls._pipeline.flat import flat

CurveLoss = Literal["linear", "huber", "bisquare", "l1"]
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
    loss: CurveLoss = "linear",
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
    check_choice("loss", loss, get_args(CurveLoss))
    most = _MOST_STEPS if maxiter is None else check_count("maxiter", maxiter, 1)
    at = 0 if axis is None else check_integer("axis", axis)
    p0, lower, upper = read_parameters(f, p0, bounds, at + (groups is not None and at >= 0))
    operands = {"t": t, "y": y, "weights": weights, "p0": p0, "lower": lower, "upper": upper}
    found: CurveFitResult[DataT] = _CURVE_FIT(
        operands,
        nan_policy,
        axis,
        dim,
        groups,
        device,
        method=Recipe(f, jac, loss, most),
        n=len(p0),
    )
    return found


def _entries(batch: Batch, **_: Any) -> int:
    return batch.m * (6 + len(batch.factors)) + 12 * (batch.n + 2) ** 2


def _run(problems: Problems, method: Recipe, n: int) -> Found:
    if problems.batch.precision.complex:
        raise TypeError("y must be real; fit its magnitude, or its two parts side by side")
    found = flat(fit_chunk, _entries, _EFFORT)(problems, method=method, n=n)
    return dict(found._asdict(), f=method.f)


_CURVE_FIT = Fit(
    "curve_fit",
    f"""{SERIES}, p0():list, lower():list, upper():list -> params(n), stderr(n), cov(n,n), rss(),
    n_obs():int64, iterations():int32, status():int8, wide(n):wide""",
    CurveFitResult,
    _run,
    labels={"lower": "bounds[0]", "upper": "bounds[1]"},
    may_pad=False,
    has_gradient=False,
)
