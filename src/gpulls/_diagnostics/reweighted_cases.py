"""Batches for the kernel of the reweighted fits."""

from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.options import options
from gpulls._core.precision import DOUBLE
from gpulls._diagnostics.comparison import PROBLEMS, Answers, Case, engine_of
from gpulls._fits.reweighted.estimators import Estimator
from gpulls._fits.reweighted.families import FAMILIES
from gpulls._fits.reweighted.fused import OneKernel
from gpulls._fits.reweighted.glm import glm
from gpulls._fits.reweighted.likelihood import TOLERANCE
from gpulls._fits.reweighted.reweighting import Loss
from gpulls._fits.reweighted.robust_lstsq import ROBUST
from gpulls._kernels.calls import Kernels

_MOST_STEPS = 200


def _observations(rng: np.random.Generator, loss: str, links: Array) -> Array:
    if loss == "binomial":
        return rng.binomial(4, 1 / (1 + np.exp(1 - links))) / 4
    if loss not in FAMILIES:
        return links + rng.standard_t(3, links.shape) / 4
    means = np.exp(links) * rng.gamma(3, 1 / 3, links.shape)
    return means if loss == "gamma" else rng.poisson(means).astype(float)


def _fits(loss: Any, m: int, n: int, is_shared: bool) -> Case:
    """With weights, gaps and bad data. A robust fit goes on until only rounding is left."""

    def answers(kernels: Kernels, _: Any) -> tuple[Answers, Answers]:
        rng, place, is_glm = np.random.default_rng(2), kernels.place, loss in FAMILIES
        a = rng.standard_normal((1 if is_shared else PROBLEMS, m, n - is_glm))
        y = _observations(rng, loss, 1.5 + a.sum(axis=2) / 4 + np.zeros((PROBLEMS, 1)))
        given = {"weights": rng.uniform(0.5, 2, y.shape)}
        given |= {"offset": rng.uniform(-0.2, 0.2, y.shape)} if is_glm else {}
        y[::2, 5], y[3, 2], y[5], given["weights"][7, 0], y[9, 1] = np.nan, np.inf, np.nan, -1, -1
        batch = Batch(place.put(a), place.put(y), None, None, (), True, DOUBLE, (PROBLEMS,), 1)
        engine = engine_of(kernels, batch.tolerances(None))

        def both(maxiter: int) -> tuple[Answers, Answers]:
            with options(backend="portable", device="cpu"):
                how: dict[str, Any] = {"nan_policy": "omit", "axis": 1}
                if is_glm:
                    kernel = OneKernel.of(batch, loss, True, maxiter=maxiter, tol=TOLERANCE)
                    fit: Any = glm(a, y, family=loss, maxiter=maxiter, **given | how)
                else:
                    rule = Estimator(Loss.usual(loss), maxiter, tol=0)
                    kernel = rule.kernel(batch)  # type: ignore[assignment]
                    fit = ROBUST({"a": a, "b": y, **given, "ridge": None}, **how, rule=rule)
            expected = {name: getattr(fit, name) for name in fit._names()}
            expected |= {"root": fit._root} if is_glm else {}
            found = {name: place.xp.empty(x.shape, dtype=x.dtype) for name, x in expected.items()}
            design = kernel.design(engine, batch, DOUBLE.epsilon)
            assert design is not None
            kernel.fill(engine, batch, design, {k: place.put(x) for k, x in given.items()}, found)
            return found, expected

        # The number of steps to the very end depends on rounding.
        pairs = zip(both(_MOST_STEPS), both(1), strict=True)
        return tuple(x | {"iterations": first["iterations"]} for x, first in pairs)  # type: ignore[return-value]

    return Case("reweighted", f"{m}x{n} {loss}", answers)


REWEIGHTED_CASES = (
    _fits("huber", 45, 4, is_shared=True),
    _fits("bisquare", 45, 3, is_shared=False)._replace(is_extra=True),
    _fits("l1", 37, 3, is_shared=False),
    _fits("poisson", 21, 2, is_shared=True)._replace(is_extra=True),
    _fits("binomial", 37, 5, is_shared=False),
    _fits("negative_binomial", 37, 3, is_shared=True),
    _fits("gamma", 21, 2, is_shared=False)._replace(is_extra=True),
)
