"""The public `curve_fit`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, cast, get_args

from gpulls._core.array_types import DataT
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice, check_count, check_flag, check_integer, check_size
from gpulls._core.devices import wanted_device
from gpulls._dispatch.placement import Effort
from gpulls._fits.nonlinear.chunks import Recipe, fit_chunk
from gpulls._fits.nonlinear.fused import TracedFit
from gpulls._fits.nonlinear.parameters import Function, read_parameters
from gpulls._fits.nonlinear.points import SeriesAxes, arranged
from gpulls._fits.nonlinear.result import CurveFitResult
from gpulls._fits.nonlinear.watch import watching
from gpulls._intake.gaps import NanPolicy
from gpulls._pipeline.fit import SERIES, Fit, Found, Problems
from gpulls._pipeline.flat import flat

CurveLoss = Literal["linear", "huber", "bisquare", "l1", "poisson"]
_MOST_STEPS, _TOLERANCE = 500, 1e-7
_EFFORT, _FUSED_EFFORT = Effort(times=500, launches=6000), Effort(times=30)
_DIFFERENCES = ("2-point", "3-point", "cs")  # SciPy's words for a jac that it finds itself


def curve_fit(
    f: Callable[..., Any],
    t: Any,
    y: DataT,
    p0: Any = None,
    *,
    jac: Callable[..., Any] | str | None = None,
    bounds: Any = None,
    loss: CurveLoss = "linear",
    maxiter: int | None = None,
    tol: float | None = None,
    args: Mapping[str, Any] | None = None,
    starts: Mapping[str, Any] | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    weights: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | Sequence[int] | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> CurveFitResult[DataT]:
    """Fit the model `f(t, *params)` to every series, by the Levenberg-Marquardt method.

    A model that was written for SciPy's `curve_fit` works unchanged. The work is done in double
    precision, and the result has the precision of `y`.

    Parameters
    ----------
    f
        The model. If it is a formula in NumPy's functions, it is traced into a kernel. Or else, if
        it can, it takes many series at once, with each parameter as a column that broadcasts
        against `t`. Otherwise it is called for one series at a time, as by SciPy. Where it raises,
        a shorter step is tried.
    t
        The points, shared by all series or shaped as `y`. Several coordinates are a tuple of such
        arrays, which `f` gets as its first argument. Times are passed on as days. Anything else
        that SciPy takes, such as a mesh or a design matrix, is shared by all series.
    y
        The series. They may be complex, and the parameters are real even then.
    p0
        A list with a starting value for each parameter, a dict of them by name, or an earlier
        result. Each is a scalar, or an array shaped as `status`. By default they are 1, or lie
        within their bounds as in SciPy. A start outside the bounds is moved to the nearer bound.
    jac
        The derivatives of `f`. It is called as `f` is, and returns a list with one for each
        parameter, or an array with those on its last axis. Without it, finite differences are used.
        The kernel needs neither, as it has the exact derivatives of `f`.
    bounds
        `(lower, upper)`, or a dict of such pairs by name. Each side is a scalar, a list or dict
        like `p0`, or an array shaped as `params`. The model is never called outside them. Equal
        bounds fix a parameter.
    loss
        `"linear"` for least squares; one of the losses of `robust_lstsq`, which resist outliers;
        or `"poisson"` for the maximum likelihood of counts.
    maxiter
        The most steps to try from each start, by default 500.
    tol
        How far from the minimum a fit may stop, in standard errors. The default is 1e-7.
    args
        Constants by the names of arguments of `f`, which are then in neither `p0` nor `params`.
        Each is a scalar, or an array shaped as `status`.
    starts
        Lists of starting values by the names of parameters. Every combination is tried, and the
        best minimum is kept.
    sigma
        The standard deviation of each value. It is shaped as `weights`, and takes their place.
    absolute_sigma
        Whether `sigma` or `weights` give the true size of the noise. By default they give only its
        proportions, and the errors are scaled by the residuals.
    weights, nan_policy, dim, groups, device
        As for `lstsq`. A weight is 1 / sigma².
    axis
        The axis of the points in `y`, `t` and `weights`, and of the parameters in `params`. A `y`
        of several axes needs it. Several adjacent axes together hold one series, as `(1, 2)` do in
        a stack of images. The coordinates then have their shape.

    Returns
    -------
    CurveFitResult
        With `params`, `stderr`, `cov`, `rss`, `n_obs`, `iterations`, `status`, `route`,
        `predict()`, `predict_interval()` and `check()`.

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
    jac = None if isinstance(jac, str) and jac in _DIFFERENCES else jac
    for name, function in (("f", f), ("jac", f if jac is None else jac)):
        if not callable(function):
            mend = "pass the model first" if name == "f" else "leave it out for finite differences"
            raise TypeError(f"{name} must be a function, not {function!r:.40}; {mend}")
    check_choice("loss", loss, get_args(CurveLoss))
    if sigma is not None and weights is not None:
        raise TypeError("sigma takes the place of weights; pass just one of them")
    if sigma is not None and loss == "poisson":
        raise TypeError('with loss="poisson" the counts give their own variance; leave sigma out')
    if isinstance(axis, tuple | list):
        if dim is not None or groups is not None:
            raise TypeError("several axes do not go with dim= or groups=; flatten them into one")
        image = SeriesAxes.of(y, axis)
        (t, form), axis = image.arranged(t), image.first
        y, weights, sigma = map(image.merged, ("y", "weights", "sigma"), (y, weights, sigma))
    else:
        axis = None if axis is None else check_integer("axis", axis)
        t, form = arranged(t, y, axis, dim, groups is not None)
    at = axis or 0
    given = read_parameters(f, p0, bounds, args, starts, at + (groups is not None and at >= 0))
    method = Recipe(
        f,
        cast(Function | None, jac),
        given.binding,
        form,
        given.unset,
        given.starts,
        loss,
        check_flag("absolute_sigma", absolute_sigma) or loss == "poisson",
        _TOLERANCE if (tol := check_size("tol", tol)) is None else tol,
        _MOST_STEPS if maxiter is None else check_count("maxiter", maxiter, 1),
    )
    operands = {"t": t, "y": y, "weights": weights, "sigma": sigma, "args": given.constants}
    operands |= {"p0": given.p0, "lower": given.lower, "upper": given.upper}
    with watching(is_outermost=True):
        found: CurveFitResult[DataT] = _CURVE_FIT(
            operands, nan_policy, axis, dim, groups, device, method=method, n=len(given.p0)
        )
    return found


def _entries(batch: Batch, method: Recipe, **_: Any) -> int:
    return batch.m * (6 + len(batch.factors)) + max(12, batch.n) * (batch.n + 2) ** 2 * method.tries


def _run(problems: Problems, method: Recipe, n: int) -> Found:
    is_complex = problems.batch.precision.complex
    if is_complex and method.loss == "poisson":
        raise TypeError('y must be real for loss="poisson"; fit its magnitude, or by least squares')
    may_move = wanted_device(problems.device) == "auto"
    with watching(is_outermost=False):
        fused = TracedFit.of(problems, method, n)
        run = flat(fit_chunk, _entries, _FUSED_EFFORT if fused else _EFFORT, fused)
        found: Found = run(problems, method=method, n=n, may_move=may_move)._asdict()
    kind = "complex" if is_complex else "counts" if method.loss == "poisson" else "real"
    found |= {
        "f": method.f,
        "binding": method.binding,
        "form": method.form._replace(whole=(None,) * len(method.form.whole)),
    }
    return found | {"kind": kind} | ({} if "args" in problems.extras else {"constants": None})


_CURVE_FIT = Fit(
    "curve_fit",
    f"""{SERIES}, sigma[m]:deviations?, p0():list, lower():list, upper():list, args():list? ->
    params(n):real, stderr(n):real, cov(n,n):real, rss():real, n_obs():int64, iterations():int32,
    status():int8, looped():int8, wide(n):wide, wide_cov(n,n):wide, nudges(n):double,
    sigma():double, dof():double, constants(k):double""",
    CurveFitResult,
    _run,
    sizes=lambda method, **_: {"k": method.binding.constants},
    labels={"lower": "bounds[0]", "upper": "bounds[1]"},
    may_pad=False,
    has_gradient=False,
)
