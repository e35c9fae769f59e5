"""Regressions on what the controls and the fixed effects leave of the other columns.

By the theorem of Frisch, Waugh and Lovell, those have the coefficients and the residuals of the
whole model. But they do not show how much has cancelled, which decides the rank and the rounding.
So they get one more row, of the sizes that the columns had, and one more column, which fits that
row alone. That *marker* takes the place of the intercept, and is never reported.
"""

from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace, device_of
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE
from gpulls._core.rank import tolerances
from gpulls._core.status import RANK_DEFICIENT
from gpulls._dispatch.engine import Engine
from gpulls._fits.regression.answers import Regression, Setting, real_share
from gpulls._fits.regression.rounding import ARITHMETIC
from gpulls._fits.regression.table import side_by_side
from gpulls._linalg.inverse import batch_of, least_norm
from gpulls._portable.elementary import (
    Subset,
    keep,
    leading,
    nan_unless,
    nonzero_or_one,
)


def digest_of(
    xp: Namespace, a: Array, y: Array, weights: Array | None, n_obs: Array, logs: Array
) -> Batch:
    """Of columns (B or 1, any, m), of which `a` has its own for the ones."""
    count = max(a.shape[0], y.shape[0])

    def each(x: Array) -> Array:
        return xp.broadcast_to(x, (count, *x.shape[1:]))

    batch = batch_of(each(a).mT, each(y).mT, None if weights is None else each(weights))
    return batch._replace(factors=(each(n_obs)[:, None], each(logs)[:, None]))


def marked(
    xp: Namespace,
    a: Array,
    y: Array,
    weights: Array | None,
    sizes: tuple[Array, Array],
    n_obs: Array,
) -> Batch:
    """The digest with the marker, for columns that had these sizes, and leave so many rows."""
    a, y = (
        xp.concat([x, xp.astype(own, x.dtype)[:, :, None]], axis=2)
        for x, own in zip((a, y), sizes, strict=True)
    )
    last = xp.max(sizes[0], axis=1)
    is_last = xp.arange(a.shape[2], device=device_of(a)) == a.shape[2] - 1
    marker = keep(xp, is_last, xp.astype(nonzero_or_one(xp, last), a.dtype)[:, None, None])
    if weights is not None:
        weights = xp.concat([weights, xp.ones_like(weights[:, :1])], axis=1)
    zero = xp.zeros_like(n_obs, dtype=xp.float64)
    return digest_of(xp, side_by_side(xp, [marker, a]), y, weights, n_obs, zero)


class Partialled(NamedTuple):
    """What is left of a chunk. The first axis of each has length B or 1."""

    a: Array  # (B, n, rows)
    y: Array  # (B, K, rows)
    weights: Array | None
    sizes: tuple[Array, Array]  # of each before it cancelled
    n_obs: Array  # (B,)
    logs: Array  # (B,)
    rank: Array  # (B,): of what was taken out
    total: Array  # (B, K): the root of the total sum of squares
    constants: Array | float  # 1 if that is about the mean

    def rows(self, xp: Namespace) -> Batch:
        count = keep(xp, self.n_obs > 0, self.n_obs - self.rank + 1)
        return marked(xp, self.a, self.y, self.weights, self.sizes, count)

    def restated(self, engine: Engine, found: Regression, root: Array, task: Setting) -> Regression:
        """The answers for `rows`, as those of the whole model."""
        xp, share = engine.place.xp, real_share(engine.place.xp, found.coef)
        n_obs = xp.broadcast_to(self.n_obs[:, None], found.n_obs.shape)
        rows = xp.astype(self.n_obs, xp.float64)[:, None]
        kept = xp.astype(found.n_obs[:, :1], xp.float64) / rows
        blur = (task.y_epsilon + ARITHMETIC * DOUBLE.epsilon) * self.sizes[1]
        unexplained = (found.sigma / nan_unless(xp, self.total > blur, self.total)) ** 2
        is_exact = (found.dof == 0) & (self.total > blur)
        return found._replace(
            coef=_of_least_norm(engine, found, root),
            stderr=found.stderr[:, :, 1:],
            r2=xp.where(is_exact, 1.0, 1 - unexplained * found.dof),
            r2_adj=1 - unexplained * (rows - self.constants),
            variance_ml=found.variance_ml * kept,
            loglike=found.loglike / kept + share * (self.logs[:, None] - rows * xp.log(kept)),
            rank=found.rank - xp.astype(found.rank > 0, found.rank.dtype),
            n_obs=n_obs,
            negligible=found.negligible[:, :, 1:],
        )


def _of_least_norm(engine: Engine, found: Regression, root: Array) -> Array:
    """The coefficients but for the marker's, which has no part in their norm."""
    xp, slopes = engine.place.xp, found.coef[:, :, 1:]
    if not (some := Subset(xp, xp.any(found.status == RANK_DEFICIENT, axis=1))):
        return slopes
    is_null = ~leading(xp, xp.max(some.take(found.rank), axis=1), root.shape[2])
    null, own = keep(xp, is_null[:, None, :], some.take(root)[:, 1:, :]), some.take(slopes)
    limits = tolerances(null.shape[1], null.shape[2], DOUBLE.epsilon, DOUBLE.epsilon, None, "auto")
    shares = least_norm(engine._replace(tolerances=limits), null, own.mT).x
    return some.put(slopes, own - shares @ null.mT)
