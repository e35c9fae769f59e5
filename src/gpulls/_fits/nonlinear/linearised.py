"""A fit at one point: its loss, and the triangle of its Jacobian and residuals."""

import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._fits.nonlinear import triangles
from gpulls._fits.nonlinear.derivatives import (
    Stencil,
    differentiate,
    next_reach,
    share_of_size,
    sizes_for,
)
from gpulls._fits.nonlinear.losses import Curves, Observed
from gpulls._fits.nonlinear.series import Running, Workbench, among, chosen, placed
from gpulls._portable.elementary import Subset, dot, keep, nonzero_or_one

_MISJUDGED = 300.0  # differences are taken again if a size was wrong by this factor
_MOST_TRIES = 4
_RETREAT = 1e-2  # of the reach, after a difference that was not finite


class Linearised(NamedTuple):
    """Under a robust loss, the triangle is that of the reweighted rows."""

    x: Array  # (N, n)
    r: Array  # (N, n, n), with columns of norm 1 or 0
    norms: Array  # (N, n): of the derivatives
    c: Array  # (N, n): Qᵀ·residuals
    is_broken: Array  # (N, n): whether a derivative is not finite, and stands as 0
    magnitude: Array  # this and the next four are as in `Misfit`
    rss: Array
    gauge: Array
    loss: Array
    former_loss: Array
    reach: Array  # (N, n)
    steps: Array  # (N, n): of the differences
    is_fine: Array  # whether they are of second order

    @property
    def scale(self) -> Array:
        return self.gauge[:, 0]

    def gradient(self, xp: Namespace) -> Array:
        """(N, n): downhill, for derivatives of norm 1."""
        return dot(xp, self.r, self.c[:, :, None], axis=-2)

    def is_finite(self, job: Workbench) -> Array:
        return (self.loss + self.magnitude < math.inf) & ~job.xp.any(self.is_broken, axis=1)


def linearise(
    job: Workbench, fits: Running, x: Array, reach: Array, gauge: Array, is_fine: Array
) -> Linearised:
    """`reach` and `gauge` are those of the point before."""
    xp, given = job.xp, (x, reach, gauge)
    fine, coarse = Subset(xp, is_fine), Subset(xp, ~is_fine)
    if not (fine and coarse):
        return _with_retries(job, fits, *given, bool(fine), xp.ones_like(x), _MOST_TRIES)
    parts = []
    for some in (fine, coarse):
        own = (some.take(each) for each in (*given, is_fine))
        parts.append(linearise(job, among(some, fits), *own))
    order = xp.argsort(xp.concat([fine.indices, coarse.indices]))
    return Linearised(
        *(xp.take(xp.concat(pair), order, axis=0) for pair in zip(*parts, strict=True))
    )


def _with_retries(
    job: Workbench,
    fits: Running,
    x: Array,
    reach: Array,
    gauge: Array,
    is_fine: bool,
    sides: Array,
    tries: int,
) -> Linearised:
    """Differences go to the other side if they are not finite, and again if their size was off."""
    xp, sizes = job.xp, sizes_for(job.xp, x, reach)
    steps = sides * sizes * share_of_size(job, is_fine)
    stencil = Stencil.around(xp, x, steps, fits if job.is_bounded else None, is_fine)

    def work(series: Observed, span: slice) -> _Sums:
        return _sums(
            job,
            series,
            x[span, :],
            stencil.part(span),
            gauge[span, :],
            fits.n_obs[span],
            fits.dof[span],
        )

    found = job.in_blocks(fits.rows, stencil.copies(), work)
    steps = stencil.first - x
    r, norms = found.r * xp.sign(steps)[:, None, :], found.norms / nonzero_or_one(xp, xp.abs(steps))
    found = found._replace(r=r, norms=norms)
    shown = next_reach(xp, reach, sizes, norms, found.magnitude)
    reach = xp.where(found.is_broken, reach * _RETREAT, xp.where(steps == 0, reach, shown))
    here = Linearised(
        x, *found, reach, xp.abs(steps), xp.full_like(fits.dof, is_fine, dtype=xp.bool)
    )
    if tries == 1 or job.jac is not None:
        return here
    error = sizes_for(xp, x, reach) / sizes
    is_off = found.is_broken | (error > _MISJUDGED) | (error < 1 / _MISJUDGED)
    if not xp.any(is_off):
        return here
    if not (some := Subset(xp, xp.any(is_off, axis=1) & (found.loss < math.inf))):
        return here
    sides = xp.where(found.is_broken, -sides, sides)
    x, reach, gauge, sides = map(some.take, (x, reach, gauge, sides))
    again = _with_retries(job, among(some, fits), x, reach, gauge, is_fine, sides, tries - 1)
    again = chosen(xp, again.is_finite(job), again, among(some, here))
    return placed(some, here, again)


class _Sums(NamedTuple):
    """The fields of `Linearised` that take a pass over the rows."""

    r: Array
    norms: Array
    c: Array
    is_broken: Array
    magnitude: Array
    rss: Array
    gauge: Array
    loss: Array
    former_loss: Array


def _sums(
    job: Workbench, series: Observed, x: Array, stencil: Stencil, former: Array, *counts: Array
) -> _Sums:
    xp = job.xp
    values, columns = differentiate(job, series, x, stencil)
    at = Curves(values, columns, job.model.epsilon, *counts)
    residuals, roots, *sums = job.measure.misfit(xp, series, at, former)
    columns = columns if roots is None else columns * roots
    found = triangles.reduce(job.engine, xp.permute_dims(columns, (1, 2, 0)), residuals)
    is_broken = xp.zeros_like(x, dtype=xp.bool)
    if not xp.all(found.is_finite):
        is_broken = ~xp.all(xp.isfinite(columns), axis=2).mT
        found = found._replace(norms=keep(xp, found.is_finite[:, None], found.norms))
    return _Sums(*found[:3], is_broken, *sums)
