"""`polyfit` in a framework."""

import math
from collections.abc import Collection
from typing import Any

from gpulls._core.arrays import Array, move_axis
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._fits.curves.common import shaped_for
from gpulls._fits.curves.scaled_basis import POLYNOMIALS
from gpulls._intake import series
from gpulls._intake.reading.scales import Scale
from gpulls._linalg.derivatives.lstsq import answers
from gpulls._linalg.derivatives.systems import as_truncated, system_of
from gpulls._pipeline.frameworks.arguments import predicted
from gpulls._pipeline.frameworks.operators import Arrays, Framework, Point
from gpulls._pipeline.frameworks.points import split
from gpulls._pipeline.layers import modelled
from gpulls._portable.elementary import keep
from gpulls._portable.series import polynomial
from gpulls._portable.series.polynomial import Frame


def _outputs(fit: Any, double: bool) -> tuple[Array, ...]:
    fit = fit if double else fit._for_single_precision()
    return fit.coef, fit.rss, fit.rank, fit.n_obs, fit.status, fit._scaled, *fit._frame


def _powers(framework: Framework, high: Array, low: Array | None, frame: Frame, n: int) -> Array:
    """The powers of the scaled points, with a row of NaN for one that is not finite, or far too
    large."""
    xp = framework.xp
    frame = Frame(*(part[..., None] for part in frame))
    size = xp.abs(framework.constant(polynomial.scaled(high, low, frame)))
    usable = size < float(xp.finfo(size.dtype).max) ** (1 / max(n, 2))
    low = None if low is None else keep(xp, usable, low)
    u = keep(xp, usable, polynomial.scaled(xp.where(usable, high, frame.centre), low, frame))
    return xp.where(usable[..., None], polynomial.powers(xp, u, n), math.nan)


def _frame(point: Point, high: Array, low: Array | None) -> Frame:
    """The fit's centre and radius.

    They move with the points, which matters under a ridge or the least norm.
    """
    framework, b, weights = point.framework, point.given["b"], point.given["weights"]
    xp, present = framework.xp, None
    frame = Frame(*(point.found[name] for name in Frame._fields))
    if weights is not None:
        present = framework.array(weights != 0)
    if point.options["nan_policy"] == "omit" and framework.may_hold(
        xp.isnan(b := framework.array(b))
    ):
        present = ~xp.isnan(b) if present is None else present & ~xp.isnan(b)
    if present is None:  # the series at the same points share a frame, and so a matrix
        first = tuple(slice(1) if length == 1 else slice(None) for length in high.shape[:-1])
        frame = Frame(*(part[first] for part in frame))
    if "a" not in point.moving:
        return frame
    own = (part[..., 0] for part in polynomial.frame_of(xp, high, low, present))
    return Frame(*(x + (y - framework.constant(y)) for x, y in zip(frame, own, strict=True)))


def _model(point: Point, wanted: Collection[str]) -> Arrays:
    framework, coef = point.framework, point.found["coef"]
    scale = Scale(*point.options["design"]["scale"])
    high, low = split(framework, scale, point.given["a"])
    frame, precision = _frame(point, high, low), precision_of(coef)
    a = _powers(framework, high, low, frame, coef.shape[-1])
    system = system_of(point, a, precision | DOUBLE, precision.epsilon)
    found = answers(point, as_truncated(point, system), wanted)
    values = {"scaled": found["x"], "rss": found["rss"], **frame._asdict()}
    if "coef" in wanted:
        values["coef"] = polynomial.in_powers_of_t(framework.xp, found["x"], None, frame, scale.one)
    return values


POLYNOMIAL_LAYER = modelled(_model, outputs=POLYNOMIALS, read=_outputs)


def predicted_values(framework: Framework, owner: Any, t: Any) -> Array:
    points, axis, last = owner._read(t), owner._axis, owner.coef.ndim - 1
    ((t, _, scale),) = series.line_up(
        (points[0].filled(),), tuple(owner.coef.shape), axis, "the fit"
    )
    fit = owner if framework.widest.double else owner._for_single_precision()
    frame, precision = Frame(*map(framework.array, fit._frame)), precision_of(owner.coef)
    a = _powers(framework, *split(framework, scale, t), frame, owner.coef.shape[axis])
    values = predicted(framework, a, move_axis(framework.array(fit._scaled), axis, last))
    values = move_axis(framework.array(values, precision), last, axis)
    return shaped_for(points, values, owner._axis)
