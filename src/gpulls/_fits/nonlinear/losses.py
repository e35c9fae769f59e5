"""What a fit minimises: squares, a robust loss, or the deviance of counts.

Each is in units in which a small residual costs its square, and near a point each is a weighted
sum of squares. So one method serves them all.
"""

from typing import NamedTuple, TypeAlias

from gpulls._core.arrays import Array, Namespace
from gpulls._fits.nonlinear.model import Callee, ModelInputs
from gpulls._fits.reweighted.residuals import median_scale
from gpulls._fits.reweighted.reweighting import Loss
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import Subset, dot, keep, nonzero_or_one

_FAR = 100.0  # times the model and σ. An outlier pulls as hard from here as from anywhere beyond
_NORMAL_MIDDLE = 0.693  # the mean of the middle half of |z|
_LEAST_MEAN = 1e-280
_UNLIKELY = 1e-6  # of a count: a mean under this gets more than Fisher's weight, for QR's sake


class Observed(NamedTuple):
    """Each array has a row for each series, or one row for all of them."""

    y: Array  # (N, m): times the factors, and 0 where absent
    factors: Array | None  # √weight / unit, or the weight for counts
    inputs: ModelInputs
    size: Array  # (N,): the norm that the data would have with no outlier
    mean: Array | None = None  # of counts
    is_tied: Array | None = None  # for a robust loss

    @property
    def present(self) -> Array | None:
        return self.inputs.present

    def take(self, rows: Array) -> "Observed":
        return narrowed(self, rows, self.y.shape[0])

    def weighted(self, xp: Namespace, values: Array) -> Array:
        """Weights the values or the derivatives of the model, (..., N, m)."""
        values = values if self.factors is None else values * self.factors
        return values if self.present is None else keep(xp, self.present, values)

    def values(self, model: Callee, x: Array) -> Array:
        """(k, N, m), weighted, from k sets of parameters for each series."""
        return self.weighted(model.place.xp, model.at_each(self.inputs, x))


class Curves(NamedTuple):
    """A model at one point for each series, weighted."""

    values: Array  # (N, m)
    columns: Array  # (n, N, m): multiples of its derivatives
    epsilon: float
    n_obs: Array
    dof: Array


class Misfit(NamedTuple):
    residuals: Array  # (N, m), times the roots
    roots: Array | None  # (N, m): of the weights that the loss has here
    magnitude: Array  # the norm of the model's values
    rss: Array
    gauge: Array  # (N, 2): the σ of the residuals, and the size to which outliers are pulled in
    loss: Array  # by that gauge
    former_loss: Array  # by the gauge of the point before


def _gauge_of(xp: Namespace, loss: Array, dof: Array) -> Array:
    return xp.broadcast_to(xp.sqrt(loss / xp.where(dof > 1, dof, 1.0))[:, None], (loss.shape[0], 2))


class Squares(NamedTuple):
    def total(self, xp: Namespace, series: Observed, values: Array, _: Array) -> Array:
        return dot(xp, residuals := series.y - values, residuals)

    def misfit(self, xp: Namespace, series: Observed, at: Curves, _: Array) -> Misfit:
        rss = dot(xp, residuals := series.y - at.values, residuals)
        magnitude = xp.sqrt(dot(xp, at.values, at.values))
        return Misfit(residuals, None, magnitude, rss, _gauge_of(xp, rss, at.dof), rss, rss)


def pulled_in(xp: Namespace, y: Array, gauge: Array) -> Array:
    """A fill value would drown the other rows in its rounding."""
    return xp.maximum(xp.minimum(y, gauge[:, 1:]), -gauge[:, 1:])


class Robust(NamedTuple):
    loss: Loss
    reweighs: bool = True  # or else the rows are as the standard errors want them

    def total(self, xp: Namespace, series: Observed, values: Array, gauge: Array) -> Array:
        sizes = xp.abs(pulled_in(xp, series.y, gauge) - values)
        if self.loss.name == "l1":
            return 2 * gauge[:, 0] * xp.sum(sizes, axis=-1)
        return self.loss.total(xp, sizes, gauge[:, 0])

    def gauge(self, xp: Namespace, series: Observed, at: Curves) -> tuple[Array, Array, Array]:
        """Also gives the norm of the model, and the rounding of a residual."""
        sizes, magnitude = xp.abs(series.y - at.values), xp.sqrt(dot(xp, at.values, at.values))
        rounding = at.epsilon * magnitude + xp.finfo(sizes.dtype).smallest_normal ** 0.4
        scale = xp.maximum(median_scale(xp, sizes, series.present, at.n_obs), rounding)
        if series.is_tied is not None and (some := Subset(xp, series.is_tied)):
            columns = xp.take(at.columns, some.indices, axis=1)
            own = _scale_where_it_matters(xp, some.take(sizes), columns)
            scale = some.put(scale, xp.maximum(own, some.take(scale)))
        return xp.stack([scale, _FAR * (magnitude + scale)], axis=1), magnitude, rounding

    def misfit(self, xp: Namespace, series: Observed, at: Curves, former: Array) -> Misfit:
        gauge, magnitude, rounding = self.gauge(xp, series, at)
        rss = Squares().total(xp, series, at.values, gauge)
        residuals, roots = pulled_in(xp, series.y, gauge) - at.values, None
        if self.reweighs:
            roots = xp.sqrt(self.loss.weights(xp, xp.abs(residuals), gauge[:, 0], rounding))
            residuals = residuals * roots
        losses = (self.total(xp, series, at.values, own) for own in (gauge, former))
        return Misfit(residuals, roots, magnitude, rss, gauge, *losses)


def _scale_where_it_matters(xp: Namespace, sizes: Array, columns: Array) -> Array:
    """The rows of an exact background say nothing of the noise in a peak. So each parameter weights
    the sizes by the squares of its derivative, and the largest of their middle means counts. Unlike
    a weighted median, the mean of the middle half never jumps."""
    order = xp.argsort(sizes, axis=1)
    squares = xp.take_along_axis(columns, xp.broadcast_to(order, columns.shape), axis=2) ** 2
    sums = xp.cumulative_sum(keep(xp, xp.isfinite(squares), squares), axis=2, include_initial=True)
    sums = xp.clip(sums / nonzero_or_one(xp, sums[:, :, -1:]), 0.25, 0.75)
    shares = 2 * (sums[:, :, 1:] - sums[:, :, :-1])
    means = xp.sum(keep(xp, shares > 0, shares * xp.take_along_axis(sizes, order, axis=1)), axis=2)
    return xp.max(means, axis=0) / _NORMAL_MIDDLE


class Counts(NamedTuple):
    """Poisson's deviance, with the weights of Fisher's scoring.

    Under a least mean τ it goes on as a parabola, which is the quasi-likelihood for a variance of
    max(μ, τ). So a fit can start from any curve, and can end with a mean of 0 for a count of 0.
    """

    share: float  # τ, of the mean count
    is_exact: bool = False  # whether τ holds for counts of 0 alone

    def least(self, xp: Namespace, series: Observed) -> Array:
        assert series.mean is not None
        least = self.share * series.mean[:, None]
        return xp.where(series.y > 0, _LEAST_MEAN, least) if self.is_exact else least

    def total(self, xp: Namespace, series: Observed, values: Array, _: Array) -> Array:
        y, means = series.y, xp.maximum(values, self.least(xp, series))
        under = values - means
        terms = deviances(xp, y, means) + under * ((2 * (means - y) + under) / means)
        return xp.sum(terms if series.present is None else keep(xp, series.present, terms), axis=-1)

    def misfit(self, xp: Namespace, series: Observed, at: Curves, former: Array) -> Misfit:
        y, means = series.y, xp.maximum(at.values, self.least(xp, series))
        heavier = xp.sqrt(xp.maximum(means, _UNLIKELY * y))
        loss, roots = self.total(xp, series, at.values, former), heavier / means
        magnitude = xp.sqrt(xp.sum(at.values * (at.values / means), axis=1))
        gauge = _gauge_of(xp, loss, at.dof)
        return Misfit((y - at.values) / heavier, roots, magnitude, loss, gauge, loss, loss)


def deviances(xp: Namespace, y: Array, means: Array) -> Array:
    """2·(μ − y − y·log(μ / y)), with no cancellation where μ is near y."""
    divisor = nonzero_or_one(xp, y)
    excess = (means - y) / divisor
    logs = xp.where(excess > -0.5, xp.log1p(excess), xp.log(means / divisor))
    return 2 * (means - y - keep(xp, y > 0, y * logs))


Measure: TypeAlias = Squares | Robust | Counts
