"""Regression of a series on lags of another or of itself, with no copy of the Toeplitz matrices."""

from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, namespace, sliding_windows
from gpulls._core.batch import Batch
from gpulls._core.checks import check_rcond
from gpulls._core.devices import home_of
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Solution
from gpulls._dispatch.cuts import by_problems, own_entries
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._fitting.curves import solve_curves
from gpulls._intake.arguments import Argument, read_argument
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.shapes import Roles


class Keywords(NamedTuple):
    weights: Any
    ridge: Any
    rcond: float | None
    nan_policy: str
    device: str | None


def span(x: Array, axis: int, start: int, stop: int | None = None) -> Array:
    return x[(*(slice(None),) * axis, slice(start, stop), ...)]


def fit_lags(
    name: str, u: Argument, y: Argument, axis: int, n: int, delay: int, keywords: Keywords
) -> Solution:
    """y[t] ≈ Σ x[k]·u[t − delay − k], for k < n. `u`, so named, has as many axes as `y`."""
    length, first = y.values.shape[axis], n + delay - 1
    home, rcond = home_of({name: u.values, "y": y.values}), check_rcond(keywords.rcond)
    u = u.map(lambda x: namespace(x).moveaxis(x, axis, x.ndim - 1)[..., : length - delay])
    with home.activate():
        zero = home.xp.zeros((), dtype=precision_of(u.values).dtype(home.xp), device=home.device)
        stand_in = home.xp.broadcast_to(zero, (*u.values.shape[:-1], length - first, n))
    batch, outputs = batch_from_arguments(
        Argument(stand_in, None if u.mask is None else sliding_windows(u.mask, n)),
        y.map(lambda x: span(x, axis, first)),
        _rows_of(keywords.weights, tuple(y.values.shape), axis, first),
        keywords.ridge,
        keywords.nan_policy,
        axis,
        roles=(roles := Roles(name, "y", if_transposed="")),
        factors=(u.values,),
    )

    def compute(engine: Engine, part: Batch, _: Box) -> Solution:
        record = engine.place.put(part.factors[0], part.precision)
        a = engine.place.xp.flip(sliding_windows(record, n), axis=-1)
        part = part._replace(a=a, factors=())
        return solve_curves(engine, part, keywords.nan_policy, roles)

    # Where an array type has no strides, the windows of a chunk are copies.
    copies = 2 if home.xp is np or home.is_cuda else n + 1
    entries = copies * own_entries(batch, batch.factors[0]) // max(batch.k, 1) + 4 * (n + 4)
    limits, size = batch.tolerances(rcond), entries * batch.precision.itemsize
    found: Solution = run(batch, outputs, keywords.device, limits, compute, by_problems(size))
    return found


def _rows_of(weights: Any, shape: tuple[int, ...], axis: int, first: int) -> Argument | None:
    """Turns a weight for each sample of y into one for each sample that has a row."""
    if weights is None:
        return None
    given = read_argument("weights", weights)
    own = tuple(given.values.shape)
    along = 0 if len(own) == 1 else axis
    if len(own) not in (1, len(shape)) or own[along] != shape[axis]:
        raise ValueError(
            f"weights of shape {own} must have one for each of the {shape[axis]} samples of y: "
            f"1-D, or with as many axes as its {shape}, and time on axis {axis}"
        )
    return given.map(lambda x: span(x, along, first))
