"""The derivatives of the model: from the caller's `jac`, or else by finite differences.

A difference steps by a share of the parameter's *size*. That is mostly |p|, but |p| is too small
near 0, and too large for a peak that lies far from 0. So each parameter also has a *reach*,
‖f‖ / ‖∂f/∂p‖, which is the change in it that would change the model by as much as its own values.
The reach that one Jacobian shows sets the sizes for the next.
"""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._fits.nonlinear.losses import Observed
from gpulls._fits.nonlinear.model import Callee, ModelInputs
from gpulls._fits.nonlinear.series import Running, Workbench
from gpulls._portable.elementary import keep, nonzero_or_one

_LEEWAY = 16.0  # a size may be this far from the reach, and still be |p|
# Where the model is flat, its reach is huge, and a step of that size would leave the flat part.
_LARGEST, _LARGEST_AT_ZERO = 1e4, 1e16
_MOST_GROWTH = 1e6  # of a size at a time, as a derivative of 0 only shows that it was too small
_FINE_POWER = 0.38  # of ε. The usual 1/3 leaves too much truncation where the reach is long


def first_reach(xp: Namespace, x: Array) -> Array:
    return xp.where(x == 0, _LEEWAY, xp.abs(x))


def sizes_for(xp: Namespace, x: Array, reach: Array) -> Array:
    own = xp.abs(x)
    size = xp.maximum(xp.minimum(own, xp.sqrt(_LEEWAY * reach) * xp.sqrt(own)), reach / _LEEWAY)
    largest = xp.where(own > 1, _LARGEST * own, _LARGEST)
    return xp.minimum(size, xp.where(own == 0, _LARGEST_AT_ZERO, largest))


def next_reach(xp: Namespace, reach: Array, sizes: Array, norms: Array, magnitude: Array) -> Array:
    """The next reach, from the norms of the derivatives that these sizes gave, and the norm of the
    model."""
    found = xp.minimum(magnitude[:, None] / norms, _MOST_GROWTH * _LEEWAY * sizes)
    return xp.where(found > 0, found, reach)


def share_of_size(job: Workbench, is_fine: bool) -> float:
    """The share of a parameter's size that a finite difference steps by.

    A caller's `jac` counts as fine, so that a rank does not depend on having one.
    """
    return float(job.model.epsilon ** (_FINE_POWER if is_fine or job.jac else 0.5))


class Stencil(NamedTuple):
    """Where each parameter is moved to, in turn. Both lie within the bounds."""

    first: Array  # (N, n)
    second: Array | None  # for fine differences, which are of second order

    @classmethod
    def around(
        cls, xp: Namespace, x: Array, steps: Array, fits: Running | None, is_fine: bool
    ) -> "Stencil":
        """`fits` is None if there are no bounds. A negative step asks for that side alone."""
        if fits is None:
            return cls(x + steps, x + xp.where(steps < 0, 2 * steps, -steps) if is_fine else None)
        above, below, size = (fits.upper - x) / 2, (x - fits.lower) / 2, xp.abs(steps)
        up, down = xp.minimum(size, above), xp.minimum(size, below)
        step = xp.where((up > down) | ((up == down) & (steps > 0)), up, -down)
        other = xp.where((up == down) & (steps > 0), -step, 2 * step)
        second = xp.minimum(xp.maximum(x + other, fits.lower), fits.upper) if is_fine else None
        return cls(x + step, second)

    def part(self, span: slice) -> "Stencil":
        return Stencil(self.first[span, :], None if self.second is None else self.second[span, :])

    def copies(self) -> int:
        return 1 + int(self.first.shape[1]) * (1 if self.second is None else 2)


def differentiate(job: Workbench, series: Observed, x: Array, at: Stencil) -> tuple[Array, Array]:
    """The weighted values, (N, m), and their derivatives times `at.first − x`, (n, N, m)."""
    xp = job.xp
    if job.jac is None:
        values, columns = differences(job.model, series.inputs, x, at)
    else:
        values, step = job.model.values(series.inputs, x), (at.first - x).mT[:, :, None]
        columns = xp.permute_dims(job.jac.values(series.inputs, x), (1, 0, 2))
        columns = keep(xp, step != 0, columns * step)
    return series.weighted(xp, values), series.weighted(xp, columns)


def differences(model: Callee, inputs: ModelInputs, x: Array, at: Stencil) -> tuple[Array, Array]:
    """The same with no weights, and with no use of `jac`."""
    xp, n, step = model.place.xp, x.shape[1], (at.first - x).mT[:, :, None]
    found = model.around(inputs, x, [to for to in at if to is not None])
    values, changes = found[0, ...], found[1:, ...] - found[0, ...]
    if at.second is None:
        return values, changes
    # The slope at x of the parabola through the three points.
    ratio = (at.second - x).mT[:, :, None] / nonzero_or_one(xp, step)
    is_apart = (ratio != 0) & (ratio != 1)
    near = xp.where(is_apart, ratio / (ratio - 1), 1.0)
    far = keep(xp, is_apart, 1 / (ratio * (1 - ratio)))
    return values, near * changes[:n, ...] + far * changes[n:, ...]
