"""The public `polyfit`."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import (
    DOUBLE,
    Array,
    Namespace,
    Precision,
    namespace,
    patch,
    precision_of,
    to_numpy,
)
from gpulls._core.batch import Batch
from gpulls._core.checks import check_count, check_flag, check_rcond
from gpulls._core.chunks import chunks
from gpulls._core.devices import home_of
from gpulls._core.gaps import NanPolicy
from gpulls._core.outputs import Field, Solution
from gpulls._core.points import Scale, read_points
from gpulls._core.series import line_up, take_series
from gpulls._core.status import NO_DATA, RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._fitting.curves import CurveResult, shares_points, solve_curves
from gpulls._linalg.mapping import map_entries, map_problems, rank_tolerances
from gpulls._portable import polynomial
from gpulls._portable.double_word import Pair
from gpulls._portable.loading import presence
from gpulls._portable.polynomial import Frame

# A series may use the basis of all the points where that multiplies its errors by at most this.
_MOST_GROWTH = 100


class _Fit(NamedTuple):
    coef: Array
    rss: Array
    rank: Array
    n_obs: Array
    status: Array
    scaled: Array  # the coefficients of u
    centre: Array
    centre_low: Array
    radius: Array

    @classmethod
    def fields(cls, precision: Precision, m: int, n: int) -> "_Fit":
        solution = Solution.fields(precision, m, n)
        return cls(*solution, solution.x, *[Field((), DOUBLE)] * 3)


def polyfit(
    t: Any,
    y: Any,
    deg: int,
    *,
    refine: bool = False,
    weights: Any = None,
    ridge: Any = None,
    rcond: float | None = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    device: str | None = None,
) -> "PolyfitResult":
    """Fit a polynomial to every series. Unlike in `numpy.polyfit`, the powers ascend, a `y` of
    several axes needs `axis=`, and `weights` are the squares of NumPy's `w`.

    Each series is fitted in powers of u = (t − centre) / radius, which takes the points that it has
    to [−1, 1], so years and Unix times lose nothing. `ridge`, `rcond` and the least norm apply to
    the coefficients of u, and `predict` uses those.

    Parameters
    ----------
    t
        The points: 1-D, or with as many axes as `y`. `datetime64` of any unit counts as days since
        1970-01-01 UTC, `timedelta64` as days, and NaT as NaN.
    y
        The series. Their precision is that of the result.
    deg
        The degree. A series whose points cannot determine deg + 1 coefficients is
        `RANK_DEFICIENT`.
    refine
        Give nearly every digit of `coef` for the numbers as stored, at many times the cost.
    weights, ridge, rcond, nan_policy, device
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
    n = check_count("deg", deg, 0, "; 0 fits a constant, and 1 a line") + 1
    refine, rcond, points = check_flag("refine", refine), check_rcond(rcond), read_points(t)
    if len(points) > 1:
        raise ValueError(
            f"t must be one array, not {len(points)}; for several coordinates, use basisfit"
        )
    batch, outputs = take_series(points, y, n, weights, ridge, nan_policy, axis, _Fit.fields)
    batch = batch.with_a_row()
    fitter = _Fitter(points[0].scale, refine, nan_policy)
    limits = rank_tolerances(batch, rcond)
    found = map_problems(batch, outputs, device, limits, fitter.problem_bytes(batch), fitter.fit)
    frame = Frame(found.centre, found.centre_low, found.radius)
    return PolyfitResult(
        *found[:5], _axis=outputs.axis, _scales=(fitter.scale,), _scaled=found.scaled, _frame=frame
    )


class _Fitter(NamedTuple):
    scale: Scale
    refine: bool
    nan_policy: str

    def problem_bytes(self, batch: Batch) -> float:
        m, n = batch.m, batch.n
        if self.refine:
            return 160 * (m + 1) * (n + 1)
        matrix = 8 * m * (2 * n + 4) / max(batch.k, 1) if not shares_points(batch) else 0
        return matrix + 64 * (n + 4)

    def fit(self, engine: Engine, batch: Batch) -> _Fit:
        """One matrix serves all the series that share their points, unless gaps leave a series too
        little of their range, or its answer depends on the basis."""
        place, xp = engine.place, engine.place.xp
        if batch.matrices == 1 or not shares_points(batch):
            return self._in_own_frames(engine, batch)
        if engine.kernels is None:  # the portable code copies the matrix for each series anyway
            most = engine.chunk_bytes(batch) // batch.matrix_bytes
            parts = [
                self._in_own_frames(engine, batch.part(box))
                for box in chunks(batch.matrix_grid, most)
            ]
            return _Fit(*(xp.concat(list(x), axis=0) for x in zip(*parts, strict=True)))
        high, low = self.scale.split(xp.reshape(place.put(batch.factors[0]), (1, batch.m)))
        frame = polynomial.frame_of(xp, high, low, None)
        found = self._in_frame(engine, batch, high, low, frame)
        u = to_numpy(polynomial.scaled(high, low, frame))[0]
        u = np.sort(u[np.isfinite(u)])
        exact_basis = batch.ridge is not None or engine.tolerances.unscaled
        enough = u.size if exact_basis else _enough_points(u, batch.n - 1)
        doubtful = (found.n_obs < enough) | (found.status == RANK_DEFICIENT)
        doubtful = xp.any(doubtful & (found.status != NO_DATA), axis=1)
        if (again := np.flatnonzero(to_numpy(doubtful))).size:
            found = _Fit(*(x.copy() for x in found))
            for matrices, rest in engine.portable().gathered(batch, again):
                patch(found, place.put(matrices), self._in_own_frames(engine, rest))
        return found

    def _in_own_frames(self, engine: Engine, batch: Batch) -> _Fit:
        place = engine.place
        high, low = self.scale.split(batch.load_points(place))
        present = presence(
            place.xp, batch._replace(a=batch.a[..., :0]).first_problems().load(place)
        )
        return self._in_frame(
            engine, batch, high, low, polynomial.frame_of(place.xp, high, low, present)
        )

    def _in_frame(
        self, engine: Engine, batch: Batch, high: Array, low: Array | None, frame: Frame
    ) -> _Fit:
        """The points are (B, m) and the frame (B, 1), where B may be 1 for all the matrices."""
        xp, n, precision = engine.place.xp, batch.n, batch.precision
        if self.refine:
            wide, lost = polynomial.exact_powers(xp, high, low, frame, n)
        else:
            wide = polynomial.powers(xp, polynomial.scaled(high, low, frame), n)
        a = engine.place.put(wide, precision)
        batch = batch.with_matrices(a)
        solution = solve_curves(engine, batch, self.nan_policy)
        solution = Solution._make(
            xp.reshape(x, (batch.matrices, batch.k, *x.shape[len(batch.grid) :])) for x in solution
        )
        x_low = xp.zeros_like(solution.x)
        if self.refine:
            a_low = engine.place.put((wide - a) + lost, precision)
            solution, x_low = engine.refine(batch, solution, a_low)
        parts = [engine.place.put(x, precision | DOUBLE) for x in (solution.x, x_low)]
        terms = [Pair(*(x[:, :, k] for x in parts)) for k in range(n)]
        coef = xp.stack(polynomial.in_powers_of_t(xp, terms, frame, self.scale.unit), axis=2)
        spread = (xp.broadcast_to(x, solution.rss.shape) for x in frame)
        return _Fit(engine.place.put(coef, precision), *solution[1:], solution.x, *spread)


def _enough_points(u: Array, deg: int) -> int:
    """The fewest of these ascending points that are sure to cover enough of [−1, 1].

    From a share ρ of the range, errors grow by at most the Chebyshev polynomial at 2/ρ − 1.
    """
    if deg == 0 or u.size == 0:
        return 0
    share = 2 / (1 + math.cosh(math.acosh(_MOST_GROWTH) / deg))
    return int(np.max(np.searchsorted(u, u + 2 * share) - np.arange(u.size))) + 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PolyfitResult(CurveResult):
    """What `polyfit` returns.

    Attributes
    ----------
    coef
        Of 1, t, t², …, on `axis`. NaN where the fit failed. Far from t = 0 they cancel each other,
        and may overflow or underflow: use `predict` for values.
    rss, rank, n_obs, status
        As for `lstsq`, with one entry for each series.
    """

    _scaled: Array
    _frame: Frame

    def predict(self, t: Any, *, device: str | None = None) -> Array:
        """The polynomials at these points, which take the place of the coefficients.

        `t` is read as in the fit, or is a scalar, which takes no axis.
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

        found = map_entries(home, device, at_points, arrays, precision_of(self.coef))
        return self._shaped_for(points, found)
