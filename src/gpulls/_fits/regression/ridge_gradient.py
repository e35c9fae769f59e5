"""`ridge_cv` in a framework. The choice of the ridge counts as fixed."""

from collections.abc import Collection

from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._linalg.derivatives.systems import TracedSystem, identity, system_of
from gpulls._pipeline.frameworks.operators import Arrays, Point
from gpulls._pipeline.layers import modelled
from gpulls._portable.elementary import conj, keep, nonzero_or_one, real


def _model(point: Point, wanted: Collection[str]) -> Arrays:
    """Each ridge that was chosen is solved for all the targets, which so share their matrix."""
    framework, found, a = point.framework, point.found, point.given["a"]
    xp, precision = framework.xp, precision_of(found["coef"]) | DOUBLE
    point = point._replace(given={**point.given, "ridge": None})
    data = system_of(point, a, precision, precision_of(a).epsilon)
    ones = xp.ones_like(real(xp, data.a[..., 0]))
    weights = ones if data.weights is None else data.weights
    shares = weights / nonzero_or_one(xp, xp.sum(weights, axis=-1, keepdims=True))
    shares = shares * int(point.options["intercept"])
    means, mean = xp.sum(shares[..., None] * data.a, axis=-2), xp.sum(shares * data.b, axis=-1)
    data = data._replace(a=data.a - means[..., None, :], b=data.b - mean[..., None])
    slopes, score = 0 * (mean[..., None] * means), 0 * real(xp, mean)
    for ridge in dict.fromkeys(point.options["ridges"]):
        if framework.may_hold(is_chosen := found["ridge"] == ridge):
            own = ridge * xp.ones_like(shares[..., 0])
            system = data._replace(ridge=own if data.unit is None else own / data.unit[..., 0] ** 2)
            fit = system.solve(system.b)
            slopes = xp.where(is_chosen[..., None], fit["x"], slopes)
            if "score" in wanted:
                rest = 1 - shares - weights * _leverages(system)
                errors = keep(xp, rest > 0, fit["r"] / xp.where(rest > 0, rest, 1.0))
                score = xp.where(is_chosen, system.rss(errors), score)
    if point.options["intercept"]:
        first = (mean - xp.sum(means * slopes, axis=-1))[..., None]
        slopes = xp.concat([first if data.unit is None else first * data.unit, slopes], axis=-1)
    rows = nonzero_or_one(xp, xp.astype(found["n_obs"], score.dtype))
    return {"ridge": found["ridge"] + 0 * score, "coef": slopes, "score": score / rows}


def _leverages(system: TracedSystem) -> Array:
    """The diagonal of A·N⁺·Aᴴ."""
    xp, a = system.framework.xp, system.a
    images = system.for_many().solve(None, identity(xp, a)[(*(None,) * (a.ndim - 2), ...)])["r"]
    return -real(xp, xp.sum(images * conj(xp, a.mT), axis=-2))


RIDGE_LAYER = modelled(
    _model, adjust=lambda framework, found, _: found | {"ridge": framework.constant(found["ridge"])}
)
