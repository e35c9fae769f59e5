"""The public `basisfit`."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, is_traced
from gpulls._core.batch import Batch
from gpulls._core.checks import check_rcond
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import EXACT, tolerances
from gpulls._core.records.naming import ROWS
from gpulls._core.records.outputs import Field, Outputs, Solution
from gpulls._core.status import NONFINITE, RANK_DEFICIENT
from gpulls._dispatch.cuts import by_problems
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._fitting.curves import CurveResult, narrowed, shaped_for, shares_points, solve_curves
from gpulls._intake.arguments import read_argument
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.pairing.axes import of_result, of_series
from gpulls._intake.points import read_points
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._intake.series import take_new_points, take_series
from gpulls._intake.shapes import Roles
from gpulls._interop.boundary import any_array
from gpulls._interop.bridges import TracedCallbackError, as_callback
from gpulls._interop.grouped import fit_groups, predict_groups
from gpulls._linalg.vectors import Transform, transformed
from gpulls._portable.elementary import keep, multiply, nan_unless

ROLES = Roles("t, or a function of it,", "y")


@any_array(of_series, grouper=fit_groups)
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
    rcond, points = check_rcond(rcond), read_points(t)
    basis = _Basis.of(functions := check_functions(functions), t, points)
    n = len(basis.functions)
    take = functools.partial(take_series, points, y, n, weights, ridge, nan_policy, axis)
    batch, outputs = take(Fits.fields)
    # At every point if all series share them, and else at one, to learn the type of the result.
    shared = shares_points(batch)
    first = basis.at([t if shared else t[(slice(1),) * t.ndim] for t in batch.factors])
    if precision_of(first).complex and not batch.precision.complex:
        batch, outputs = take(Fits.fields, is_complex=True)

    def values_of(part: Batch) -> Array:
        return first if shared else basis.at(part.factors)

    epsilon = max(precision_of(point.values).epsilon for point in points)
    found = fit_values(batch, outputs, values_of, shared, epsilon, rcond, nan_policy, device)
    wide = None if batch.precision.double else found.wide
    return BasisfitResult._make(*found[:5], outputs.axis, basis.scales, functions, wide)


def fit_values(
    batch: Batch,
    outputs: Outputs,
    values_of: Callable[[Batch], Array],
    shared: bool,
    epsilon: float,
    rcond: float | None,
    nan_policy: str,
    device: str | None,
) -> "Fits":
    """`values_of` gives the matrices of a chunk, whose points were rounded to `epsilon`."""
    precision, limits, n = batch.precision, batch.tolerances(rcond), batch.n
    coarsest = min(epsilon, precision.epsilon)
    wide_limits = tolerances(batch.m, n, coarsest, DOUBLE.epsilon, rcond, "auto")

    def compute(engine: Engine, part: Batch, _: Box) -> Fits:
        a, place, xp = values_of(part), engine.place, engine.place.xp
        found = solve_curves(engine, _with_values(part, a, place), nan_policy, ROLES)
        if precision.double:
            return Fits(*found, None)
        if not part.m or not _rounding_shows(xp, place.put(a), found):
            return Fits(*found, place.put(found.x, precision | DOUBLE))
        part = _with_values(part._replace(precision=precision | DOUBLE), a, place)
        found = solve_curves(engine._replace(tolerances=wide_limits), part, nan_policy, ROLES)
        narrow = narrowed(xp, found, precision)
        return Fits(*narrow, nan_unless(xp, narrow.status < NONFINITE, found.x))

    own = 0 if shared else 8 * batch.m * (3 * n + 4) // max(batch.k, 1)
    fits: Fits = run(batch, outputs, device, limits, compute, by_problems(own + 48 * (n + 4)))
    return fits


def _rounding_shows(xp: Namespace, a: Array, found: Solution) -> bool:
    """Whether single precision may have cost a fit its rank, or a thousandth of its rss. Far from
    0, as with times, the terms of a fit cancel, and their rounding does not."""
    peaks = xp.max(keep(xp, xp.isfinite(a), xp.abs(a)), axis=tuple(range(a.ndim - 1)))
    terms = xp.abs(found.x) @ xp.astype(peaks * precision_of(found.x).epsilon, found.rss.dtype)
    noise = terms * terms * xp.astype(found.n_obs, found.rss.dtype)
    return bool(xp.any((noise > 1e-3 * found.rss) | (found.status == RANK_DEFICIENT)))


class Fits(NamedTuple):
    coef: Array
    rss: Array
    rank: Array
    n_obs: Array
    status: Array
    wide: Array  # the coefficients in double precision, if `coef` is in single

    @classmethod
    def fields(cls, precision: Precision, m: int, n: int) -> "Fits":
        return cls(
            *Solution.fields(precision, m, n),
            Field((n * (not precision.double),), precision | DOUBLE),
        )


def check_functions(functions: Any) -> tuple[Callable[..., Any], ...]:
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


class _Basis(NamedTuple):
    functions: tuple[Callable[..., Any], ...]
    scales: tuple[Scale, ...]

    @classmethod
    def of(
        cls, functions: Iterable[Callable[..., Any]], t: Any, points: Sequence[Contents]
    ) -> "_Basis":
        scales = tuple(point.scale for point in points)
        return cls(tuple(as_callback(function, t) for function in functions), scales)

    def at(self, coordinates: Sequence[Array]) -> Array:
        """(..., m) to (..., m, n), in double precision. A point with NaN gives a row of NaN."""
        home = home_of({f"t[{i}]": x for i, x in enumerate(coordinates)})
        xp, columns = home.xp, []
        with np.errstate(all="ignore"), home.activate():  # bad data are reported by status
            t = xp.broadcast_arrays(
                *(s.numbers(home.put(x)) for s, x in zip(self.scales, coordinates, strict=True))
            )
            shape, t = t[0].shape, [xp.reshape(x, (math.prod(x.shape),)) for x in t]
            unknown = functools.reduce(operator.or_, map(xp.isnan, t))
            for k, function in enumerate(self.functions):
                copies = [xp.astype(x, x.dtype, copy=True) for x in t]  # it may work in place
                values = checked_values(k, function(*copies), t[0].shape[0])
                if is_traced(values):
                    raise TracedCallbackError(values)
                columns.append(
                    xp.where(unknown, math.nan, home.put(values, precision_of(values) | DOUBLE))
                )
            return xp.reshape(xp.stack(columns).mT, (*shape, len(columns)))


def checked_values(k: int, found: Any, count: int) -> Array:
    """What function k returned for `count` points, as a checked array."""
    values = read_argument(f"the result of functions[{k}]", found).filled()
    if tuple(values.shape) not in ((), (count,)):
        raise ValueError(
            f"functions[{k}] gave shape {tuple(values.shape)} for {count} points; it must give "
            "one value for each point, or a scalar"
        )
    return values


def _with_values(batch: Batch, a: Array, place: Place) -> Batch:
    if precision_of(a).complex and not batch.precision.complex:
        raise TypeError(
            "functions gave real values at some points and complex at others; make them complex at "
            "all"
        )
    return batch._replace(a=place.put(a, batch.precision), factors=())


@dataclass(frozen=True, eq=False, repr=False)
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

    @any_array(of_result, grouper=predict_groups, gives=(ROWS,))
    def predict(self, t: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """Evaluate the fits at the points `t`, which take the place of the coefficients.

        `t` is read as in the fit. Scalars are one point, and take no axis. With `groups`, each
        point is given to the fit of its own group.
        """
        points = tuple(point.filled() for point in read_points(t, self._scales))
        batch, outputs = take_new_points(points, self.coef, self._axis)
        if self._wide is not None:  # far from 0, the terms cancel
            batch = take_new_points(points, self._wide, self._axis)[0]
        basis, precision = _Basis.of(self._functions, t, points), precision_of(self.coef)

        def prepare(engine: Engine, part: Batch) -> Transform:
            a = _with_values(part, basis.at(part.factors), engine.place).load_a(engine.place)
            return lambda coef: engine.place.put(multiply(engine.place.xp, a, coef), precision)

        values = transformed(batch, outputs, device, EXACT, prepare, all_or_nan=False)
        return cast(ArrayT, shaped_for(points, values, self._axis))
