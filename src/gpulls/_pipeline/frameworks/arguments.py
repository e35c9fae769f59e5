"""From the arguments of a public call to the inputs of an operator, and from its outputs back."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, move_axis, namespace
from gpulls._core.shapes import common_shape
from gpulls._intake.problems import read_problems, with_checked_ridge
from gpulls._intake.shapes import LSTSQ, Roles
from gpulls._pipeline.frameworks.operators import Framework
from gpulls._pipeline.frameworks.products import times
from gpulls._portable.elementary import keep


class Inputs(NamedTuple):
    arrays: dict[str, Array]  # a, b, weights and ridge, with the batch axes first
    factors: tuple[Array, ...]
    axis: int  # of the observations, as the caller has them

    def placed(self, vectors: Array) -> Array:
        """The vectors, with the last axis where the caller expects it."""
        return move_axis(vectors, vectors.ndim - 1, self.axis)


def line_up(
    framework: Framework,
    a: Any,
    b: Any,
    weights: Any,
    ridge: Any,
    nan_policy: str,
    axis: int | None,
    roles: Roles = LSTSQ,
    factors: tuple[Array, ...] = (),
) -> Inputs:
    """Masks become weights of 0."""
    batch, _, axis = read_problems(a, b, weights, ridge, nan_policy, axis, roles, factors)
    a, b, weights, ridge = batch[:4]
    if ridge is not None and namespace(ridge) is np:  # now, and not in compiled code
        with_checked_ridge(batch, roles)
    for mask in batch.masks:
        present = ~np.any(mask, axis=-1)
        if weights is None:
            weights = present.astype(np.float32)
        elif namespace(weights) is np:
            weights = keep(np, present, weights)
        else:
            weights = keep(framework.xp, framework.array(present), weights)
    axes = len(batch.grid)
    shaping = (*(batch.factors or (a,)), b, weights, ridge)
    if common_shape(*(tuple(x.shape[:axes]) for x in shaping if x is not None)) != batch.grid:
        b = namespace(b).broadcast_to(b, (*batch.grid, b.shape[-1]))
    return Inputs({"a": a, "b": b, "weights": weights, "ridge": ridge}, batch.factors, axis)


def only_finite(framework: Framework, x: Array) -> tuple[Array, Array | None]:
    """`x` with zeros for entries that are not finite, and which vectors had none.

    That is None if all are finite.
    """
    if not framework.may_lack_numbers(x):
        return x, None
    finite = framework.xp.isfinite(x)
    return keep(framework.xp, finite, x), framework.xp.all(finite, axis=-1)


def predicted(framework: Framework, a: Array, coef: Array) -> Array:
    """a·coef, where NaN in a row or a fit reaches its own values, and no gradient."""
    xp = framework.xp
    (a, rows), (coef, fits) = only_finite(framework, a), only_finite(framework, coef)
    values = times(framework, a, coef)
    values = values if rows is None else xp.where(rows, values, math.nan)
    return values if fits is None else xp.where(fits[..., None], values, math.nan)
