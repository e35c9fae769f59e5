"""Regression of a series on lags of another or of itself, with no copy of the Toeplitz matrices."""

from typing import Any

import numpy as np

from gpulls._core.arrays import Array, namespace, sliding_windows
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.precision import precision_of
from gpulls._core.records.outputs import Outputs, Record, Solution
from gpulls._dispatch.cuts import by_problems, own_entries
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box
from gpulls._fits.solutions import COEFFICIENTS, solve_made
from gpulls._intake.arguments import Argument, read_argument
from gpulls._intake.problems import Fields, batch_from_arguments
from gpulls._intake.shapes import Roles
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import Problems

LAGGED = f"y[m], weights[m]:weights?, ridge():size? -> {COEFFICIENTS}"


def span(x: Array, axis: int, start: int, stop: int | None = None) -> Array:
    return x[(*(slice(None),) * axis, slice(start, stop), ...)]


def take_lags(
    request: Request, fields: Fields, u: Argument, y: Argument, axis: int, delay: int
) -> tuple[Batch, Outputs]:
    """For y[t] ≈ Σ x[k]·u[t − delay − k], with k < n. `u` has as many axes as `y`.

    The batch's `a` takes no memory, and its one factor is `u`, with time last.
    """
    n, roles = request.options["n"], _roles(request)
    length, first = y.values.shape[axis], n + delay - 1
    home = home_of({roles.a: u.values, "y": y.values})
    u = u.map(lambda x: namespace(x).moveaxis(x, axis, x.ndim - 1)[..., : length - delay])
    with home.activate():
        zero = home.xp.zeros((), dtype=precision_of(u.values).dtype(home.xp), device=home.device)
        stand_in = home.xp.broadcast_to(zero, (*u.values.shape[:-1], length - first, n))
    return batch_from_arguments(
        Argument(stand_in, None if u.mask is None else sliding_windows(u.mask, n)),
        y.map(lambda x: span(x, axis, first)),
        _rows_of(request.operands["weights"], tuple(y.values.shape), axis, first),
        request.operands["ridge"],
        request.nan_policy,
        axis,
        fields=fields,
        roles=roles,
        factors=(u.values,),
    )


def _roles(request: Request) -> Roles:
    return Roles(next(iter(request.operands)), "y", if_transposed="")


def fit_lags(problems: Problems, n: int, rcond: float | None) -> Record:
    request, batch, home = problems.request, problems.batch, problems.outputs.home

    def compute(engine: Engine, part: Batch, _: Box) -> Solution:
        record = engine.place.put(part.factors[0], part.precision)
        a = engine.place.xp.flip(sliding_windows(record, n), axis=-1)
        part = part._replace(a=a, factors=())
        return solve_made(engine, part, request.nan_policy, _roles(request))

    # Where an array type has no strides, the windows of a chunk are copies.
    copies = 2 if home.xp is np or home.is_cuda else n + 1
    entries = copies * own_entries(batch, batch.factors[0]) // max(batch.k, 1) + 4 * (n + 4)
    limits, size = batch.tolerances(rcond), entries * batch.precision.itemsize
    return problems.run(limits, compute, by_problems(size))


def _rows_of(weights: Any, shape: tuple[int, ...], axis: int, first: int) -> Argument | None:
    """Turns a weight for each sample of y into one for each sample that has a row."""
    if weights is None:
        return None
    given = read_argument("weights", weights)
    own = tuple(given.values.shape)
    along = 0 if len(own) == 1 else axis
    if len(own) not in (1, len(shape)) or own[along] not in (1, shape[axis]):
        raise ValueError(
            f"weights of shape {own} must have one for each of the {shape[axis]} samples of y: "
            f"1-D, or with as many axes as its {shape}, and time on axis {axis}"
        )
    return given if own[along] == 1 else given.map(lambda x: span(x, along, first))
