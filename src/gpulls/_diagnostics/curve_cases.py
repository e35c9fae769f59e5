"""Batches for the kernels of a traced model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.options import options
from gpulls._diagnostics.comparison import PROBLEMS, Answers, Case
from gpulls._dispatch import curves
from gpulls._fits.nonlinear.curve_fit import curve_fit
from gpulls._fits.nonlinear.parameters import Binding
from gpulls._fits.nonlinear.points import Form
from gpulls._fits.nonlinear.tracing.tracer import traced
from gpulls._kernels.calls import Kernels


class _Curve(NamedTuple):
    f: Callable[..., Array]
    jac: Callable[..., list[Array]]
    t: Array
    truth: tuple[float, ...]

    def __str__(self) -> str:
        return f"{len(self.t)}x{len(self.truth)}"

    def parameters(self) -> Array:
        return self.truth * np.random.default_rng(0).uniform(0.8, 1.2, (PROBLEMS, len(self.truth)))

    def at(self, x: Array) -> Answers:
        given = self.t, *x.T[:, :, None]
        slopes = np.stack(np.broadcast_arrays(*self.jac(*given)), axis=1)
        return {"values": self.f(*given), "slopes": slopes}

    def program(self, kernels: Kernels) -> curves.Program:
        trace = traced(self.f, Binding(), Form(), [self.t], len(self.truth), len(self.t))
        assert not isinstance(trace, str)
        given = np.array([trace.columns]), trace.numbers[None]
        return curves.Program(trace.tape, *map(kernels.place.put, given))


def _peak_slopes(t: Array, height: Array, centre: Array, width: Array, *_: Array) -> list[Array]:
    bell = np.exp(-(z := (t - centre) / width) * z)
    return [bell, 2 * height * bell * z / width, 2 * height * bell * z * z / width, 1 + 0 * t, t]


_DECAY = _Curve(
    lambda t, height, rate, level: height * np.exp(-rate * t) + level,
    lambda t, height, rate, _: [np.exp(-rate * t), -height * t * np.exp(-rate * t), 1 + 0 * t],
    np.linspace(0, 6, 21),
    (3, 1, 1),
)
_PEAK = _Curve(
    lambda t, height, centre, width, level, tilt: (
        height * np.exp(-(((t - centre) / width) ** 2)) + level + tilt * t
    ),
    _peak_slopes,
    np.linspace(-3, 3, 37),
    (40, 0.5, 1, 20, 1),
)


def _values(curve: _Curve) -> Case:
    def answers(kernels: Kernels, _: Any) -> tuple[Answers, Answers]:
        x = curve.parameters()
        values, slopes = curves.values_of(kernels, curve.program(kernels), kernels.place.put(x))
        return {"values": values, "slopes": slopes}, curve.at(x)

    return Case("curve_values", str(curve), answers)


def _fits(curve: _Curve, loss: Any) -> Case:
    """With weights, gaps, bounds and bad data. Both sides go on until only rounding is left."""

    def answers(kernels: Kernels, _: Any) -> tuple[Answers, Answers]:
        rng, place = np.random.default_rng(1), kernels.place
        y = curve.at(curve.parameters())["values"]
        y, weights = y + 0.02 * rng.standard_normal(y.shape), rng.uniform(0.5, 2, y.shape)
        y[::2, 5], y[3, 2], y[5], weights[7, 0] = np.nan, np.inf, np.nan, -1
        limits = {"p0": 1.0, "lower": 0.0, "upper": 1.5, "starts": np.nan}
        given = {name: share * np.array([curve.truth], float) for name, share in limits.items()}
        given["upper"][0, 0] = 1.1 * curve.truth[0]
        how = {"bounds": (0, given["upper"][0]), "weights": weights, "nan_policy": "omit"}
        given |= {"y": y, "weights": weights, "starts": given["starts"][None]}

        def both(maxiter: int) -> tuple[Answers, Answers]:
            with options(backend="portable", device="cpu"):
                more: dict[str, Any] = how | {"loss": loss, "tol": 0, "maxiter": maxiter}
                fit = curve_fit(curve.f, curve.t, y, curve.truth, jac=curve.jac, axis=1, **more)
            names = (
                "params",
                "cov",
                "rss",
                "n_obs",
                "iterations",
                "status",
                "_nudges",
                "_sigma",
                "_dof",
            )
            expected = {x.lstrip("_"): getattr(fit, x) for x in names}
            norms = {x: np.linalg.norm(own, axis=-1) for x, own in weighted(fit.params).items()}
            expected |= {"errors": fit.stderr, "reach": norms["values"][:, None] / norms["slopes"]}
            found = {name: place.xp.empty(x.shape, dtype=x.dtype) for name, x in expected.items()}
            settings = {"omit_nan": 1, "bounded": 1, "absolute": loss == "poisson", "tol": 0}
            arrays = {name: place.put(x) for name, x in given.items()} | found
            curves.fit(kernels, curve.program(kernels), arrays, loss, maxiter=maxiter, **settings)
            return found, expected

        def weighted(x: Array) -> Answers:
            at = curve.at(x)
            own = np.where(np.isnan(y), 0, weights) / (at["values"] if loss == "poisson" else 1)
            return {"values": at["values"] * own**0.5, "slopes": at["slopes"] * own[:, None] ** 0.5}

        # The number of steps to the very end depends on rounding.
        sides = [
            x | {"iterations": y["iterations"]} for x, y in zip(both(99), both(2), strict=True)
        ]
        return tuple(x | {"dof": 1 / to_numpy(x["dof"])} for x in sides)  # type: ignore[return-value]

    return Case("curve_fit", f"{curve} {loss}", answers)


CURVE_CASES = (
    _values(_DECAY),
    _values(_PEAK)._replace(is_extra=True),
    _fits(_DECAY, "linear"),
    _fits(_PEAK, "poisson"),
)
