"""The public `polyfit`."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, is_cupy_array, namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_count, check_flag, check_rcond
from gpulls._core.devices import HOST, home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.naming import Ruler
from gpulls._core.records.outputs import Field, Record
from gpulls._core.records.result import record
from gpulls._dispatch.attempts import attempted, call_on_rows, takes
from gpulls._dispatch.cuts import by_problems
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import is_small
from gpulls._dispatch.runner import Box, in_chunks, run_arrays
from gpulls._dispatch.systems.shortcut import Lesson, SmallCall, repeat
from gpulls._fits.curves.common import CurveResult, shaped_for, shares_points
from gpulls._fits.curves.polynomial_gradient import POLYNOMIAL_LAYER, predicted_values
from gpulls._fits.curves.scaled_basis import POLYNOMIALS, Fitter, kernel_arrays
from gpulls._intake.arguments import Argument
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.points import read_points
from gpulls._intake.reading.scales import NUMBERS, Contents, has_large_integers
from gpulls._intake.series import line_up
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import SERIES, Fit, Problems
from gpulls._pipeline.layers import by_steps
from gpulls._pipeline.operation import method
from gpulls._portable.series import polynomial
from gpulls._portable.series.polynomial import Frame

_MOST_DEGREE = 1000  # past this, the binomials that convert to powers of t overflow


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
    n, refine, rcond = _count_powers(deg), check_flag("refine", refine), check_rcond(rcond)
    operands = {"t": t, "y": y, "weights": weights, "ridge": ridge}
    found: PolyfitResult[DataT] = _POLYFIT(
        operands, nan_policy, axis, dim, groups, device, n=n, refine=refine, rcond=rcond
    )
    return found


def _fit(problems: Problems, n: int, refine: bool, rcond: float | None) -> Record:
    batch, outputs = problems.batch.with_a_row(), problems.outputs
    fitter = Fitter(problems.request.design[0].scale, refine)
    if (groups := problems.request.groups) is not None:
        return problems.run(batch.tolerances(rcond), fitter.of_groups(groups, n))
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

    return problems.on(batch).run(batch.tolerances(rcond), steps)


def _count_powers(deg: Any) -> int:
    if (deg := check_count("deg", deg, 0, "; 0 fits a constant, and 1 a line")) > _MOST_DEGREE:
        raise ValueError(
            f"deg={deg} is more than floating point can hold; pass at most {_MOST_DEGREE}, or "
            "use smooth for a flexible curve"
        )
    return int(deg) + 1


def _read_one_coordinate(t: Any, **_: Any) -> tuple[Contents, ...]:
    if len(points := read_points(t)) > 1:
        raise ValueError(
            f"t must be one array, not {len(points)}; for several coordinates, use basisfit"
        )
    return points


def _fit_small(request: Request) -> "PolyfitResult | None":
    n, refine, rcond = request.options.values()
    ((t, mask, scale),) = _read_one_coordinate(request.operands["t"])
    is_plain = type(t) is np.ndarray or (is_cupy_array(t) and t.dtype == np.float64)
    if refine or scale != NUMBERS or not is_plain or has_large_integers(t):
        return None
    call = _POLYFIT.small(request, Argument(t, mask))
    if precision_of(call.b.values) != DOUBLE:
        return None

    def learn(engine: Engine, cast: SmallCall) -> Lesson:
        operands = dict(zip(request.operands, (cast.a.values, *cast[1:4]), strict=True))
        _, batch, outputs, _ = _POLYFIT.problems(request._replace(operands=operands))
        if batch.m < n or not is_small(batch := batch.apart()):
            return None
        if engine.place.is_cuda and not takes(engine, "polyfit", batch):
            return None
        engine = engine._replace(tolerances=batch.tolerances(rcond))
        arrays = kernel_arrays(batch.factors[0], outputs.arrays)
        call = call_on_rows(engine, "polyfit", batch, arrays, unit=NUMBERS.one)
        return call and (call, outputs)

    if not (fields := repeat(("polyfit", n, rcond), call, request.device, learn)):
        return None
    trailing = (ndim := call.b.ndim) - 1 - (call.axis or 0) % ndim
    return PolyfitResult._quickly(
        trailing, [*fields[:5], (NUMBERS,), fields[5], Frame(*fields[6:])]
    )


@record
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

    @method(
        "t[m]:points -> x[m]", layer=by_steps(predicted_values), reads=("coef", "_scaled", "_frame")
    )
    def predict(self, t: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """Evaluate the polynomials at the points `t`, which take the place of the coefficients.

        `t` is read as in the fit, or is a scalar, which takes no axis. With `groups`,
        each point is given to the fit of its own group.
        """
        points, axis = self._read(t), self._axis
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


_POLYFIT = Fit(
    "polyfit",
    f"{SERIES}, ridge():size? -> {POLYNOMIALS}",
    PolyfitResult,
    _fit,
    read=_read_one_coordinate,
    finish=lambda found, _: found | {"frame": Frame._make(map(found.get, Frame._fields))},
    shortcut=_fit_small,
    ragged=lambda request: not request.options["refine"],
    layer=POLYNOMIAL_LAYER,
)
