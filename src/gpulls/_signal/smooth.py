"""The public `smooth`."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, device_of, namespace
from gpulls._core.batch import Batch
from gpulls._core.checks import check_count
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.naming import ROWS
from gpulls._core.records.outputs import STATUS, Field
from gpulls._core.records.result import Result
from gpulls._core.status import ADVICE, NONFINITE, Status
from gpulls._dispatch import sweeps
from gpulls._dispatch.cuts import by_series, own_entries
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Sweep, run
from gpulls._intake.arguments import Argument
from gpulls._intake.pairing.axes import of_series
from gpulls._intake.points import read_points
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._intake.series import check_length, read_series, take_series
from gpulls._intake.shapes import Roles
from gpulls._interop.boundary import any_array
from gpulls._portable.elementary import nan_unless
from gpulls._portable.scaling import exponent_of, power_of_two, shift
from gpulls._portable.series.sweeps import Series, Smoothed
from gpulls._portable.series.whittaker import spans_of
from gpulls._signal.gcv import choose_lam, grid_points
from gpulls._signal.safeguard import always_checks, safeguarded

ROLES = Roles("t", "y", ridge="lam")
_MOST_ORDER = 16  # each order costs about half a digit


class _Answers(NamedTuple):
    values: Array
    lam: Array
    status: Array

    @classmethod
    def fields(cls, precision: Precision, m: int, _: int) -> "_Answers":
        return cls(Field((m,), precision), Field((), DOUBLE), STATUS)


@any_array(of_series)
def smooth(
    y: DataT,
    lam: Any,
    *,
    order: int = 2,
    t: Any = None,
    weights: Any = None,
    axis: int = -1,
    dim: Hashable | None = None,
    device: str | None = None,
) -> "SmoothResult[DataT]":
    """Smooth every series and fill its gaps, by Whittaker's method.

    The curve z minimises Σ weights·|y − z|² + lam·Σ |Δᵏz|². As `lam` grows, z tends to the
    polynomial fit of degree `order` − 1. The time is linear in the length. The work is done in
    double precision, and the result has the precision of `y`.

    Parameters
    ----------
    y
        The series. NaN, a masked entry or a weight of 0 is a gap, which z fills.
    lam
        The penalty, at least 0: a scalar, or with as many axes as the result's `status`. Or
        `"gcv"`, to pick it for each series by generalised cross-validation.
    order
        The k of the differences, at most 16. 2 is also known as the Hodrick-Prescott filter.
    t
        The points, which must increase: 1-D, or with as many axes as `y`. Times count as days.
        Δᵏz is then k! times the divided difference, which is the plain one at unit spacing.
    weights, device
        As for `lstsq`, with `y` as `b`.
    axis
        The axis of time in `y`, `t`, `weights` and `values`.
    dim
        For DataArrays, the name of that dimension, as for `lstsq`.

    Returns
    -------
    SmoothResult
        With `values`, `lam`, `status` and `check()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> gpulls.smooth([[0, 7, 0], [1, np.nan, 5]], 1).values.round(9)
    array([[2., 3., 2.],
           [1., 3., 5.]])
    """
    order, by_gcv, series, axis, points = read_arguments(y, lam, order, t, axis)
    given = points, series, order, weights, None if by_gcv else lam, "propagate"
    batch, outputs = take_series(*given, axis, _Answers.fields, roles=ROLES)
    m = batch.m
    precision, scale = batch.precision, None if t is None else points[0].scale

    def compute(engine: Engine, part: Batch, box: Box) -> _Answers:
        return _smooth(engine, part, scale, by_gcv, precision, box.out)

    copies = 2 * bool(batch.masks) + 8 * precision.complex + 3 * (by_gcv and weights is not None)
    copies += 3 * (1 + precision.complex) * (t is not None or always_checks(order))
    tries = by_gcv * grid_points(m, order)
    prepared = copies * m + (2 * order + 4) * own_entries(batch, batch.factors[0]) + 8 * tries + 8
    portable = (order + 8) * m * (1 + precision.complex) + 4 * tries * (order + 4) ** 2
    batch, sweep = batch._replace(precision=DOUBLE), Sweep("whittaker")
    cutter = by_series(sweep, prepared, portable)
    found = run(batch, outputs, device, EXACT, compute, cutter, sweep=sweep)
    return SmoothResult(*found)._ending_in(found.status.ndim - outputs.axis)


def read_arguments(
    y: Any, lam: Any, order: int, t: Any, axis: int
) -> tuple[int, bool, Argument, int, tuple[Contents, ...]]:
    """The order, whether `lam` is to be chosen, the series, their axis, and their points."""
    order = check_count("order", order, 1, "; 2 leaves a line as it is")
    by_gcv = isinstance(lam, str) and lam == "gcv"
    if lam is None or (isinstance(lam, str) and not by_gcv):
        kind = TypeError if lam is None else ValueError
        raise kind(f'lam must be a number, an array or "gcv", not {lam!r}')
    series, axis = read_series("y", y, axis)
    m = check_length(series, axis, order, "points")
    if order > _MOST_ORDER:
        raise ValueError(f"order={order} would lose too many digits; pass at most {_MOST_ORDER}")
    if t is None:  # these only give the length
        xp, device = namespace(series.values), device_of(series.values)
        with home_of({"y": series.values}).activate():
            zeros = xp.broadcast_to(xp.zeros((), dtype=xp.float32, device=device), (m,))
        return order, by_gcv, series, axis, (Contents(zeros),)
    if len(points := read_points(t)) > 1:
        raise ValueError(f"t must be one array, not {len(points)}")
    return order, by_gcv, series, axis, (points[0].filled(),)


def _spans(xp: Namespace, t: Array, scale: Scale, order: int) -> tuple[Array, Array]:
    """The spans in a unit of 2^exponent, which is near the mean step, and that exponent."""
    high, low = scale.split(t)
    steps = high[..., 1:] - high[..., :-1]
    if low is not None:
        steps = (steps + (low[..., 1:] - low[..., :-1])) / scale.one
    if not xp.all((steps > 0) & (steps < math.inf)):
        raise ValueError(
            "t must be finite and increase from each point to the next; sort it together with y, "
            "and merge the points that repeat into one with their summed weight"
        )
    exponent = exponent_of(xp, xp.mean(steps, axis=-1))
    return spans_of(xp, steps * power_of_two(xp, -exponent)[..., None], order), exponent


def _parts(place: Place, y: Array) -> Array:
    """The real series of `y`, along a new first axis."""
    xp, y = place.xp, place.put(y, precision_of(y) | DOUBLE)
    if not precision_of(y).complex:
        return y[None, ...]
    return xp.where(xp.isnan(y), math.nan, xp.stack([xp.real(y), xp.imag(y)]))


def _smooth(
    engine: Engine,
    batch: Batch,
    scale: Scale | None,
    by_gcv: bool,
    precision: Precision,
    out: _Answers | None,
) -> _Answers:
    place, xp, order = engine.place, engine.place.xp, batch.n
    exponent = xp.zeros((1,) * len(batch.grid), dtype=xp.float64, device=place.device)
    lam = exponent if batch.ridge is None else place.put(batch.ridge, DOUBLE)
    spans = xp.broadcast_to(exponent[..., None, None] + 1, (*exponent.shape, batch.m, order))
    if scale is not None:
        spans, exponent = _spans(xp, place.put(batch.factors[0]), scale, order)
    scaled = shift(xp, lam, -2 * order * exponent)
    scaled = xp.where((lam > 0) & (scaled == 0), 2.0**-1022, scaled)
    weights = batch.weights_with_masks(place)
    weights = None if weights is None else weights[None, ...]
    series = Series(spans[None, ...], _parts(place, batch.b), weights, scaled[None, ...])
    if by_gcv:
        series = series._replace(lam=choose_lam(engine, series))
        lam = shift(xp, series.lam[0, ...], 2 * order * exponent)
    # Arguments that are broadcast views of one series still have an answer for each.
    series = series._replace(lam=xp.broadcast_to(series.lam, (1, *batch.grid)))
    room = out and Smoothed(out.values[None, ...], out.status[None, ...])
    found = safeguarded(engine, series, first := sweeps.smooth(engine, series, room), scale is None)
    values = out.values if out and found is first else found.values[0, ...]
    status = xp.max(found.status, axis=0)
    if precision.complex:
        values = values + xp.astype(found.values[1, ...], xp.complex128) * 1j
    if precision != DOUBLE:
        values = xp.astype(values, precision.dtype(xp), copy=False)
        sound = xp.all(xp.isfinite(values), axis=-1)
        status = xp.where(sound | (status >= NONFINITE), status, NONFINITE)
        values = values if xp.all(sound) else nan_unless(xp, sound, values)
    lam = xp.broadcast_to(lam, batch.grid)
    return _Answers(values, nan_unless(xp, status < NONFINITE, lam) if by_gcv else lam, status)


@dataclass(frozen=True, eq=False, repr=False)
class SmoothResult(Result[ArrayT]):
    """What `smooth` returns.

    Attributes
    ----------
    values
        The smoothed series, with their gaps filled. NaN where a series failed.
    lam
        The penalty of each series, in float64. NaN where `"gcv"` had a series that failed.
    status
        `RANK_DEFICIENT` with fewer than `order` points present, or with gaps and a `lam` of 0.
        Many z then do equally well, and `values` is the one of least norm.
    """

    values: ArrayT
    lam: ArrayT
    status: ArrayT

    _follows_axis: ClassVar[bool] = True
    _has_rows: ClassVar[bool] = True
    _dims: ClassVar[dict[str, tuple[str, ...]]] = {"values": (ROWS,)}
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NONFINITE: "y holds infinity, a weight is not finite, or z overflows; NaN is a gap",
    }
