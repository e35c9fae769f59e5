"""The work of `smooth`, and its result."""

import math
from typing import Any, ClassVar

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, Namespace, is_dask_array
from gpulls._core.batch import Batch
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.naming import ROWS, Ruler
from gpulls._core.records.outputs import Record
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, NONFINITE, Status
from gpulls._dispatch import sweeps
from gpulls._dispatch.cuts import by_series, own_entries
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Sweep
from gpulls._fits.signal.gcv import choose_lam, grid_points
from gpulls._fits.signal.safeguard import always_checks, safeguarded
from gpulls._intake.points import read_points
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._intake.series import check_length
from gpulls._pipeline.fit import Fit, Problems
from gpulls._portable.elementary import nan_unless
from gpulls._portable.scaling import exponent_of, power_of_two, shift
from gpulls._portable.series.sweeps import Series, Smoothed
from gpulls._portable.series.whittaker import spans_of

_MOST_ORDER = 16  # each order costs about half a digit


def _read_points(t: Any, **_: int) -> tuple[Contents, ...]:
    if len(points := read_points(t)) > 1:
        raise ValueError(f"t must be one array, not {len(points)}")
    return points if is_dask_array(points[0]) else (points[0].filled(),)


def _run(problems: Problems, n: int) -> Record:
    (request, batch, outputs, _), order = problems, n
    check_length(m := batch.m, outputs.axis, order, "points")
    if order > _MOST_ORDER:
        raise ValueError(f"order={order} would lose too many digits; pass at most {_MOST_ORDER}")
    precision, by_gcv = batch.precision, request.operands["lam"] is None
    scale = None if request.design is None else request.design[0].scale

    def compute(engine: Engine, part: Batch, box: Box) -> tuple[Array, ...]:
        return _smooth(engine, part, scale, by_gcv, precision, box.out)

    copies = (
        2 * bool(batch.masks) + 8 * precision.complex + 3 * (by_gcv and batch.weights is not None)
    )
    copies += 3 * (1 + precision.complex) * (scale is not None or always_checks(order))
    tries = by_gcv * grid_points(m, order)
    prepared = copies * m + (2 * order + 4) * own_entries(batch, batch.factors[0]) + 8 * tries + 8
    portable = (order + 8) * m * (1 + precision.complex) + 4 * tries * (order + 4) ** 2
    batch, sweep = batch._replace(precision=DOUBLE), Sweep("whittaker")
    cutter = by_series(sweep, prepared, portable)
    return problems.on(batch).run(EXACT, compute, cutter, sweep=sweep)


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
    out: Record,
) -> tuple[Array, ...]:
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
    return values, nan_unless(xp, status < NONFINITE, lam) if by_gcv else lam, status


@record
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

    _keeps_rows: ClassVar[bool] = True
    _dims: ClassVar[dict[str, tuple[str, ...]]] = {"values": (ROWS,)}
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NONFINITE: "y holds infinity, a weight is not finite, or z overflows; NaN is a gap",
    }

    def _ruler(self, dim: str) -> Ruler:
        return (rows := self._naming.rows)._replace(dim=dim if rows.dim is None else rows.dim)


SMOOTHING = Fit(
    "smooth",
    "t[m]:points?, y[m], weights[m]:weights?, lam():size? -> values[m], "
    "lam():double, status():int8",
    SmoothResult,
    _run,
    read=_read_points,
)
