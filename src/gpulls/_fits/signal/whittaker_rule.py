"""The derivative of Whittaker smoothing.

The operator gives z = M⁺·(W·y + c), for M = W + λ·DᴴD, where D takes differences. As with least
squares, its gradient is the same operator with another right-hand side.
"""

from typing import Any

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.devices import home_of
from gpulls._core.options import is_rehearsal, options
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._fits.signal.smoothing import SMOOTHING
from gpulls._pipeline.frameworks.operators import Arrays, Operator, Point
from gpulls._portable.elementary import arange, conj, keep, real

# A gap takes its c as a point of this weight, relative to λ and the other weights.
_LIGHT = 1e-60


def _solve(
    t: Array | None, y: Array | None, c: Array | None, weights: Array, lam: Array, **settings: Any
) -> tuple[Array]:
    """Smooths finite arrays. A series that fails gives 0."""
    given = c if y is None else y
    xp, home, precision = namespace(given), home_of({"y": given}), precision_of(given)

    def smoothed(y: Array, weights: Array) -> Array:
        y = xp.broadcast_to(y, xp.broadcast_arrays(y, weights, lam[..., None])[0].shape)
        operands = {"t": t, "y": y, "weights": weights, "lam": lam}
        z = SMOOTHING(operands, axis=-1, device=settings["device"], n=settings["order"]).values
        return keep(xp, xp.isfinite(z), z)

    with home.activate(), options(progress=False):
        if c is None or is_rehearsal():
            return (smoothed(given, weights),)
        c, weights = home.put(c, precision | DOUBLE), home.put(weights, DOUBLE)
        present, penalty = weights > 0, home.put(lam, DOUBLE)[..., None]
        counts = xp.cumulative_sum(xp.astype(present, xp.int64), axis=-1)
        if xp.any(too_few := counts[..., -1:] < settings["order"]):
            # M is singular. Row i of the smoother's transpose takes c to the point i.
            moved = keep(xp, ~too_few, c)
            for k in range(1, settings["order"]):
                point = too_few & present & (counts == k)
                column = smoothed(xp.astype(point, xp.float64), weights)
                moved = moved + keep(xp, point, xp.sum(column * c, axis=-1, keepdims=True))
            c = moved
        light = _LIGHT * xp.minimum(xp.max(weights, axis=-1, keepdims=True), penalty)
        if not xp.all(present):
            weights = xp.where(present | too_few, weights, light)
        total = keep(xp, weights > 0, c / weights)
        total = total if y is None else total + keep(xp, present, home.put(y, precision | DOUBLE))
        return (home.put(smoothed(total, weights), precision),)


def _spans(t: Array | None, order: int) -> list[Array | float]:
    """Δʲz is the difference of Δʲ⁻¹z, divided by these."""
    if t is None:
        return [1.0] * order
    return [(t[..., j:] - t[..., :-j]) / j for j in range(1, order + 1)]


def _differences(z: Array, spans: list[Any]) -> list[Array]:
    """Δz, Δ²z, and so on up to D·z."""
    found = [z]
    for span in spans:
        found.append((found[-1][..., 1:] - found[-1][..., :-1]) / span)
    return found[1:]


def _sums(xp: Namespace, pull: Array, spans: list[Any]) -> list[Array]:
    """From pull = λ·DᴴD·z, undo Dᴴ a step at a time. The last, times its span, is λ·D·z."""
    found = []
    for span in spans:
        found.append(-xp.cumulative_sum(pull, axis=-1)[..., :-1])
        pull = found[-1] * span
    return found


def _gradient(point: Point, seeds: Arrays) -> Arrays:
    framework, given, seed = point.framework, point.given, seeds["z"]
    xp, t, weights, lam = framework.xp, given["t"], given["weights"], given["lam"]
    back = WHITTAKER(framework, {**given, "y": None, "c": seed}, **point.options)["z"]
    slopes = {"y": weights * back, "c": back}
    if slopes.keys() >= set(point.moving):
        return slopes

    def dot(u: Array, v: Array) -> Array:
        return real(xp, conj(xp, u) * v)

    z, order = point.found["z"], point.options["order"]
    residual = -z if given["y"] is None else given["y"] - z
    slopes["weights"] = dot(back, residual)
    if slopes.keys() >= set(point.moving):
        return slopes
    spans = _spans(t, order)
    pull = weights * residual if given["c"] is None else weights * residual + given["c"]
    steps, back_steps = _differences(z, spans), _differences(back, spans)
    sums, back_sums = _sums(xp, pull, spans), _sums(xp, seed - slopes["y"], spans)
    # Differences cancel under a large λ, and residuals under a small one.
    step = 1.0 if t is None else xp.mean(spans[0], axis=-1)
    is_large = lam / step ** (2 * order) > xp.max(weights, axis=-1)
    per_lam = spans[-1] / xp.where(is_large, lam, 1.0)[..., None]
    by_sums = xp.sum(dot(sums[-1] * per_lam, back_sums[-1] * per_lam), axis=-1)
    slopes["lam"] = -xp.where(is_large, by_sums, xp.sum(dot(steps[-1], back_steps[-1]), axis=-1))
    if "t" in point.moving:
        slopes["t"], places = 0, arange(xp, z.shape[-1], like=z)
        for j in range(order):
            of_span = (dot(sums[j], back_steps[j]) + dot(back_sums[j], steps[j])) / (j + 1)
            for sign, span in ((1, places - (j + 1)), (-1, places)):  # that ends or starts here
                exists = (span >= 0) & (span < of_span.shape[-1])
                share = keep(xp, exists, xp.take(of_span, keep(xp, exists, span), axis=-1))
                slopes["t"] = slopes["t"] + sign * share
    return slopes


WHITTAKER = Operator("whittaker", "t(m), y(m), c(m), weights(m), lam() -> z(m)", _solve, _gradient)
