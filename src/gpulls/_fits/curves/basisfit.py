"""The public `basisfit`."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, cast

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.checks import check_rcond
from gpulls._core.precision import precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.result import record
from gpulls._dispatch.engine import Engine
from gpulls._fits.curves.basis_gradient import BASIS_LAYER, PREDICTION_LAYER
from gpulls._fits.curves.basis_values import FITS, Functions, fit_values, with_values
from gpulls._fits.curves.common import CurveResult, shaped_for, shares_points
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.series import take_new_points
from gpulls._linalg.vectors import Transform, transformed
from gpulls._pipeline.fit import SERIES, Fit, Found, Problems
from gpulls._pipeline.operation import method
from gpulls._portable.elementary import multiply


def basisfit(
    functions: Iterable[Callable[..., Any]],
    t: Any,
    y: DataT,
    *,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "BasisfitResult[DataT]":
    """Fit y ≈ Σ coef[k]·functions[k](t) to every series.

    Parameters
    ----------
    functions
        Each gets the coordinates as 1-D float64 arrays, from the same library as `t`. It returns
        a real or complex value for each point, or one number for all. The value at a point must
        not depend on the other points, because they may come a chunk at a time.
    t
        The points, as for `polyfit`. Several coordinates are a tuple of such arrays, passed on as
        `f(*t)`. Times are passed on as days.
    y
        The series. The result has their precision. A series that cannot determine every
        coefficient is `RANK_DEFICIENT`.
    weights, ridge, rcond, nan_policy, dim, groups, device
        As for `lstsq`, with the values of the functions as `a`, and `y` as `b`.
    axis
        The axis of the points in `y`, `t` and `weights`, and of the coefficients in `coef`. A `y`
        of several axes needs it.

    Returns
    -------
    BasisfitResult
        With `coef`, `rss`, `rank`, `n_obs`, `status`, `predict()` and `check()`.

    Examples
    --------
    A plane through four points:

    >>> import gpulls
    >>> plane = [lambda u, v: 1, lambda u, v: u, lambda u, v: v]
    >>> fit = gpulls.basisfit(plane, ([0, 1, 0, 1], [0, 0, 1, 1]), [5, 7, 4, 6])
    >>> fit.coef.round(9)
    array([ 5.,  2., -1.])
    >>> fit.predict(([2], [3])).round(9)
    array([6.])
    """
    functions, rcond = _checked_functions(functions), check_rcond(rcond)
    operands = {"t": t, "y": y, "weights": weights, "ridge": ridge}
    found: BasisfitResult[DataT] = _BASISFIT(
        operands,
        nan_policy,
        axis,
        dim,
        groups,
        device,
        functions=functions,
        n=len(functions),
        rcond=rcond,
    )
    return found


def _fit(problems: Problems, functions: Sequence[Any], rcond: float | None, n: int) -> Found:
    request, batch, outputs, _ = problems
    basis = Functions.of(functions, points := request.design, points)
    # At every point if all series share them, and else at one, to learn the type of the result.
    shared = shares_points(batch)
    first = basis.at([t if shared else t[(slice(1),) * t.ndim] for t in batch.factors])
    if precision_of(first).complex and not batch.precision.complex:
        _, batch, outputs, _ = _BASISFIT.problems(request, is_complex=True)

    def values_of(part: Batch) -> Array:
        return first if shared else basis.at(part.factors)

    epsilon = max(precision_of(point.values).epsilon for point in points)
    settings = epsilon, rcond, request.nan_policy, request.device
    return dict(
        fit_values(batch, outputs, values_of, shared, *settings)._asdict(), functions=functions
    )


def _checked_functions(functions: Any) -> tuple[Callable[..., Any], ...]:
    if not isinstance(functions, Iterable):
        raise TypeError(
            f"functions must be a list of callables, not {functions!r}; put one in a list"
        )
    functions = list(functions)
    if not functions:
        raise ValueError("functions is empty; give at least one")
    for k, function in enumerate(functions):
        if not callable(function):
            raise TypeError(
                f"functions[{k}] must be callable, not {function!r}; a constant is lambda *t: 1"
            )
    return tuple(functions)


@record
class BasisfitResult(CurveResult[ArrayT]):
    """What `basisfit` returns.

    Attributes
    ----------
    coef
        One for each function, on `axis`. NaN where the fit failed.
    rss, rank, n_obs, status
        As for `lstsq`, with one entry for each series.
    """

    _functions: tuple[Callable[..., Any], ...]
    _wide: Array = None  # `coef` before it was rounded to single precision, if it was

    @method("t[m]:points -> x[m]", layer=PREDICTION_LAYER, may_thread=False)
    def predict(self, t: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """Evaluate the fits at the points `t`, which take the place of the coefficients.

        `t` is read as in the fit. Scalars are one point, and take no axis. With `groups`, each
        point is given to the fit of its own group.
        """
        points = tuple(point.filled() for point in self._read(t))
        batch, outputs = take_new_points(points, self.coef, self._axis)
        if self._wide is not None:  # far from 0, the terms cancel
            batch = take_new_points(points, self._wide, self._axis)[0]
        basis, precision = Functions.of(self._functions, t, points), precision_of(self.coef)

        def prepare(engine: Engine, part: Batch) -> Transform:
            a = with_values(part, basis.at(part.factors), engine.place).load_a(engine.place)
            return lambda coef: engine.place.put(multiply(engine.place.xp, a, coef), precision)

        values = transformed(batch, outputs, device, EXACT, prepare, all_or_nan=False)
        return cast(ArrayT, shaped_for(points, values, self._axis))


_BASISFIT = Fit(
    "basisfit",
    f"{SERIES}, ridge():size? -> {FITS}",
    BasisfitResult,
    _fit,
    layer=BASIS_LAYER,
    may_thread=False,
)
