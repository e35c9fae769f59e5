"""The public `polyfit`."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, is_cupy_array, namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_count, check_flag, check_rcond
from gpulls._core.devices import HOST, home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.naming import ROWS, Ruler
from gpulls._core.records.outputs import Field
from gpulls._dispatch.attempts import attempted, call_on_rows, takes
from gpulls._dispatch.cuts import by_problems
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import is_small
from gpulls._dispatch.runner import Box, in_chunks, run, run_arrays
from gpulls._dispatch.systems.shortcut import Given, Lesson, repeat
from gpulls._fitting.curves import CurveResult, shaped_for, shares_points
from gpulls._fitting.scaled_basis import Fitter, Polynomials, kernel_arrays
from gpulls._intake.arguments import Argument, read_argument, read_real
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.pairing.axes import of_result, of_series
from gpulls._intake.points import read_points
from gpulls._intake.reading.scales import NUMBERS, Contents, Scale, has_large_integers
from gpulls._intake.series import line_up, take_series
from gpulls._interop.boundary import any_array
from gpulls._interop.grouped import fit_groups, predict_groups
from gpulls._portable.series import polynomial
from gpulls._portable.series.polynomial import Frame

_MOST_DEGREE = 1000  # past this, the binomials that convert to powers of t overflow


@any_array(of_series, grouper=fit_groups)
def polyfit(
    t: Any,
    y: DataT,
    deg: int,
    *,
    refine: bool = False,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    groups: Any = None,
    device: str | None = None,
) -> "PolyfitResult[DataT]":
    """Fit a polynomial to every series.

    Unlike in `numpy.polyfit`, the powers ascend, a `y` of several axes needs `axis=`, and `weights`
    are the squares of NumPy's `w`.

    Each series is fitted in powers of u = (t − centre) / radius, which maps its points to [−1, 1],
    so years and Unix times lose no digits. `ridge`, `rcond` and the least norm apply to
    the coefficients of u, and `predict` uses those.

    Parameters
    ----------
    t
        The points: 1-D, or with as many axes as `y`. `datetime64` of any unit counts as days since
        1970-01-01 UTC, `timedelta64` as days, and NaT as NaN.
    y
        The series. The result has their precision.
    deg
        The degree, at most 1,000. A series whose points cannot determine
        deg + 1 coefficients is `RANK_DEFICIENT`.
    refine
        Give nearly every digit of `coef` for the numbers as stored, at many times the cost.
    weights, ridge, rcond, nan_policy, dim, groups, device
        As for `lstsq`, with `y` as `b`.
    axis
        The axis of the points in `y`, `t` and `weights`, and of the coefficients in `coef`.

    Returns
    -------
    PolyfitResult
        With `coef`, `rss`, `rank`, `n_obs`, `status`, `predict()` and `check()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> series = [[1, np.nan, 5, 7], [2, 1, np.nan, -1]]
    >>> fit = gpulls.polyfit([0, 1, 2, 3], series, 1, axis=-1, nan_policy="omit")
    >>> fit.coef.round(9)
    array([[ 1.,  2.],
           [ 2., -1.]])
    >>> fit.predict([4, 5]).round(9)
    array([[ 9., 11.],
           [-2., -3.]])
    """
    n, points = count_powers(deg), read_one_coordinate(t)
    refine, rcond = check_flag("refine", refine), check_rcond(rcond)
    weights = None if weights is None else read_real("weights", weights)
    given = Given(Argument(*points[0][:2]), read_argument("y", y), weights, ridge, nan_policy, axis)
    if not refine and points[0].scale == NUMBERS and (small := _fit_small(given, n, rcond, device)):
        return small
    batch, outputs = take_series(points, given.b, n, *given[2:], Polynomials.fields)
    batch, fitter = batch.with_a_row(), Fitter(points[0].scale, refine, nan_policy)
    one_frame = shares_points(batch) and (outputs.home is HOST or outputs.home.is_cuda)
    fit = fitter.in_one_frame if one_frame else fitter.in_own_frames
    if refine:
        problem_bytes = 160 * (batch.m + 1) * (n + 1)
    else:
        problem_bytes = 64 * (n + 4) + (not one_frame) * 32 * batch.m * (n + 2) // max(batch.k, 1)
    careful = in_chunks(by_problems(problem_bytes), lambda engine, part, _: fit(engine, part))

    def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        if not fitter.suits_kernel(engine, batch):
            return careful(engine, batch, box)
        t = batch.factors[0]
        copies = not (batch.precision.double and t.dtype == np.float64)
        # The stand-in for the matrices takes no memory.
        like_lstsq, size = (
            batch._replace(a=t[..., None]),
            8 * ((3 + 3 * copies) * batch.m + 2 * n + 8),
        )

        def most() -> int:
            return engine.memory.chunk_bytes(engine.kernels, None if copies else like_lstsq) // size

        return attempted(engine, batch, box, fitter.by_kernel, careful, most)

    found = run(batch, outputs, device, batch.tolerances(rcond), steps, None)
    return _result(found, outputs.axis, fitter.scale)


def count_powers(deg: Any) -> int:
    if (deg := check_count("deg", deg, 0, "; 0 fits a constant, and 1 a line")) > _MOST_DEGREE:
        raise ValueError(
            f"deg={deg} is more than floating point can hold; pass at most {_MOST_DEGREE}, or "
            "use smooth for a flexible curve"
        )
    return int(deg) + 1


def read_one_coordinate(t: Any) -> tuple[Contents, ...]:
    if len(points := read_points(t)) > 1:
        raise ValueError(
            f"t must be one array, not {len(points)}; for several coordinates, use basisfit"
        )
    return points


def _fit_small(
    given: Given, n: int, rcond: float | None, device: str | None
) -> "PolyfitResult | None":
    t, y = given.a.values, given.b.values
    is_plain = type(t) is np.ndarray or (is_cupy_array(t) and t.dtype == np.float64)
    if not is_plain or has_large_integers(t) or precision_of(y) != DOUBLE:
        return None

    def learn(engine: Engine, cast: Given) -> Lesson:
        points, (_, y, weights, ridge, nan_policy, axis) = (Contents(cast.a.values),), cast
        batch, outputs = take_series(
            points, y, n, weights, ridge, nan_policy, axis, Polynomials.fields
        )
        if batch.m < n or not is_small(batch := batch.apart()):
            return None
        if engine.place.is_cuda and not takes(engine, "polyfit", batch):
            return None
        engine = engine._replace(tolerances=batch.tolerances(rcond))
        arrays = kernel_arrays(batch.factors[0], outputs.arrays)
        call = call_on_rows(engine, "polyfit", batch, arrays, unit=NUMBERS.one)
        return call and (call, outputs)

    fields = repeat(("polyfit", n, rcond), given, device, learn)
    return _result(Polynomials(*fields), (given.axis or 0) % y.ndim, NUMBERS) if fields else None


def _result(found: Polynomials, axis: int, scale: Scale) -> "PolyfitResult":
    frame = Frame(found.centre, found.centre_low, found.radius)
    return PolyfitResult._make(*found[:5], axis, (scale,), found.scaled, frame)


@dataclass(frozen=True, eq=False, repr=False)
class PolyfitResult(CurveResult[ArrayT]):
    """What `polyfit` returns.

    Attributes
    ----------
    coef
        The coefficients of 1, t, t², …, on `axis`. NaN where the fit failed. Far from t = 0 the
        terms cancel each other, and may overflow or underflow, so use `predict` for values.
    rss, rank, n_obs, status
        As for `lstsq`, with one entry for each series.
    """

    _scaled: Array
    _frame: Frame

    def _ruler(self, dim: str) -> Ruler:
        """Each coefficient is labelled by its power."""
        return Ruler.of(dim, np.arange(self.coef.shape[self._axis]))

    def _for_single_precision(self) -> Self:
        return replace(self, _frame=self._frame.for_single_precision())

    @any_array(of_result, grouper=predict_groups, gives=(ROWS,))
    def predict(self, t: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """Evaluate the polynomials at the points `t`, which take the place of the coefficients.

        `t` is read as in the fit, or is a scalar, which takes no axis. With `groups`,
        each point is given to the fit of its own group.
        """
        points, axis = read_points(t, self._scales), self._axis
        ((values, _, scale),) = line_up(
            (points[0].filled(),), tuple(self.coef.shape), axis, "the fit"
        )
        home, xp = home_of({"the fit": self.coef, "t": values}), namespace(self.coef)
        before = (slice(None),) * axis
        arrays = [
            namespace(values).moveaxis(values, values.ndim - 1, axis),
            *(xp.expand_dims(x, axis=axis) for x in self._frame),
            *(self._scaled[(*before, slice(k, k + 1), ...)] for k in range(self.coef.shape[axis])),
        ]

        def at_points(xp: Namespace, t: Array, *rest: Array) -> Array:
            u = polynomial.scaled(*scale.split(t), Frame(*rest[:3]))
            return polynomial.evaluate(xp, list(rest[3:]), u)

        found = run_arrays(at_points, arrays, home, device, Field((), precision_of(self.coef)))
        return cast(ArrayT, shaped_for(points, found, self._axis))
