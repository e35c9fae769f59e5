"""From the arguments of a public call to a batch, and the arrays for its answers."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from gpulls._core.arrays import (
    Array,
    move_axis,
    namespace,
    permute_first,
    tracks_gradient,
    unbroadcast,
)
from gpulls._core.batch import Batch
from gpulls._core.checks import check_choice
from gpulls._core.chunks import chunks, cut, scan_entries
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import Precision, precision_of
from gpulls._core.records.outputs import Outputs, Record, Solution
from gpulls._core.shapes import Shape, inserted, without
from gpulls._intake.arguments import AS_GIVEN, Argument, read_argument, read_real
from gpulls._intake.gaps import NAN_POLICIES, gaps_differ
from gpulls._intake.shapes import LSTSQ, Roles, check_matrices, read_shapes

Fields: TypeAlias = Callable[[Precision, int, int], Record]  # from the precision, m and n
_OR_LSTSQ = ", or use lstsq, which drops their rows"


def _read(key: str, x: Any, roles: Roles) -> Argument:
    argument = read_argument(name := getattr(roles, key), x)
    if argument.mask is None or key in roles.masked:
        return argument
    return argument._replace(values=argument.unmasked(name, _OR_LSTSQ), mask=None)


def take_matrices(
    a: Any, fields: Fields, roles: Roles = LSTSQ, factors: tuple[Array, ...] = ()
) -> tuple[Batch, Outputs]:
    """The batch and the outputs for a function of matrices alone. The batch's `b` means nothing."""
    values, mask, spelling = _read("a", a, roles)
    check_matrices(roles.a, tuple(values.shape), spelling, roles.square)
    *grid, m, n = values.shape
    home, precision = home_of({roles.a: values}), precision_of(values)
    b, masks = np.broadcast_to(0.0, (1,) * len(grid) + (m,)), () if mask is None else (mask,)
    batch = Batch(values, b, None, None, masks, False, precision, tuple(grid), len(grid), factors)
    with home.activate():
        return batch, Outputs(home, batch.grid, fields(precision, m, n))


def batch_from_arguments(
    a: Any,
    b: Any,
    weights: Any = None,
    ridge: Any = None,
    nan_policy: str = "propagate",
    axis: int | None = None,
    *,
    fields: Fields = Solution.fields,
    roles: Roles = LSTSQ,
    factors: tuple[Array, ...] = (),
) -> tuple[Batch, Outputs]:
    """`factors` have the batch axes of `a`. Under `roles.by_row`, the ridge and the grid of the
    outputs have one more axis at the end, for the rows."""
    batch, home, axis = read_problems(a, b, weights, ridge, nan_policy, axis, roles, factors)
    return with_outputs(batch, home, axis, fields, roles)


def with_outputs(
    batch: Batch, home: Place, axis: int, fields: Fields, roles: Roles, groups: int | None = None
) -> tuple[Batch, Outputs]:
    """The rest of `batch_from_arguments`, for what `read_problems` gave.

    With so many `groups`, the grid of the outputs has them last, and the caller's first.
    """
    grid, axes = batch.grid, len(batch.grid)
    with home.activate():
        # Before any pass over the data: a request that cannot fit in memory should fail at once.
        record = fields(batch.precision, batch.m, batch.n)
        if roles.by_row:
            outputs = Outputs(home, inserted(grid, axis, batch.m), record)
            outputs.reorder((*without(tuple(range(axes + 1)), axis), axis))
        elif groups is not None:
            outputs = Outputs(home, (groups, *grid), record, axis + 1)
            outputs.reorder((*range(1, axes + 1), 0))
        else:
            outputs = Outputs(home, grid, record, axis)
        return _group_by_matrix(with_checked_ridge(batch, roles), outputs), outputs


def read_problems(
    a: Any,
    b: Any,
    weights: Any,
    ridge: Any,
    nan_policy: str,
    axis: int | None,
    roles: Roles = LSTSQ,
    factors: tuple[Array, ...] = (),
) -> tuple[Batch, Place, int]:
    """The problems in the caller's order, each with a matrix of its own; their home; and the axis
    of b.

    The values of the ridge are left to `with_checked_ridge`, as that takes a pass over them.
    """
    check_choice("nan_policy", nan_policy, NAN_POLICIES)
    (a, a_mask, a_spelling), (b, b_mask, b_spelling) = _read("a", a, roles), _read("b", b, roles)
    if not a_spelling == b_spelling == AS_GIVEN:
        roles = roles._replace(spellings=(a_spelling, b_spelling))
    arrays, weights_mask = {roles.a: a, roles.b: b}, None
    if weights is not None:
        weights, weights_mask, _ = read_real("weights", weights)
        arrays["weights"] = weights
    if ridge is not None:
        ridge = arrays[roles.ridge] = read_real(roles.ridge, ridge).unmasked(roles.ridge)
    home = home_of(arrays)
    layout = read_shapes(
        tuple(a.shape), tuple(b.shape), _shape(weights), _shape(ridge), axis, roles
    )
    axis, axes, m = layout.axis, len(layout.grid), layout.b[layout.axis]

    masks = [] if a_mask is None else [_line_up(a_mask, layout.a, axes, axes)]
    for mask, shape in ((b_mask, layout.b), (weights_mask, layout.weights)):
        if mask is not None:
            masks.append(_for_each_row(_line_up(mask, shape, axis, axes), m)[..., None])
    if weights is not None:
        weights = _for_each_row(_line_up(weights, layout.weights, axis, axes), m)
    if ridge is not None:
        ridge = _line_up(ridge, layout.ridge, axis if roles.by_row else axes, axes)
    if factors:
        shapes = ((*layout.a[:-2], *x.shape[a.ndim - 2 :]) for x in factors)
        factors = tuple(_line_up(*pair, axes, axes) for pair in zip(factors, shapes, strict=True))
    batch = Batch(
        _line_up(a, layout.a, axes, axes),
        _line_up(b, layout.b, axis, axes),
        weights,
        ridge,
        tuple(masks),
        nan_policy == "omit",
        precision_of(a) | precision_of(b),
        layout.grid,
        axes,
        factors,
    )
    return batch, home, axis


def read_groups(a: Any, b: Any, weights: Any, ridge: Any, *rest: Any) -> tuple[Batch, Place, int]:
    """`read_problems` for a long table. A ridge has its groups first, and in the batch last."""
    if not getattr(ridge, "ndim", 0):
        return read_problems(a, b, weights, ridge, *rest)
    ridge = ridge.unmasked("ridge")
    batch, home, axis = read_problems(a, b, weights, ridge[0, ...], *rest)
    return batch._replace(ridge=move_axis(ridge, 0, ridge.ndim - 1)), home, axis


def _shape(x: Array | None) -> Shape | None:
    return None if x is None else tuple(x.shape)


def _line_up(x: Array, shape: Shape | None, rows_axis: int, axes: int) -> Array:
    """`x` in this shape, with the rows after the axes of the grid, and no broadcast axis."""
    if x.shape != shape:
        x = namespace(x).reshape(x, shape)
    if rows_axis != axes:
        x = move_axis(x, rows_axis, axes)
    return unbroadcast(x, axes) if axes else x


def _for_each_row(x: Array, m: int) -> Array:
    return x if x.shape[-1] == m else namespace(x).broadcast_to(x, (*x.shape[:-1], m))


def check_columns(batch: Batch) -> None:
    if batch.n == 0:
        raise ValueError("a has no columns, so there is nothing to fit; give it at least one")


def with_checked_ridge(batch: Batch, roles: Roles) -> Batch:
    """Raise unless every λ is finite and at least 0. Drops a ridge that has no effect."""
    if (values := batch.ridge) is None:
        return batch
    if type(values) is np.ndarray and values.size == 1 and 0 < values.item() < math.inf:
        return batch
    xp, penalised = namespace(values), False
    for index in chunks(tuple(values.shape), scan_entries(values)):
        part = xp.astype(cut(values, index), precision_of(values).dtype(xp))
        if math.prod(part.shape):
            # One number, and so one wait for a GPU.
            valid = (part >= 0) & (part < math.inf)
            verdict = int(xp.max(xp.where(valid, xp.astype(part > 0, xp.int8), 2)))
            if verdict > 1:
                raise ValueError(f"{roles.ridge} must be finite and at least 0; use 0 for none")
            penalised = penalised or verdict > 0
    return batch if penalised or tracks_gradient(values) else batch._replace(ridge=None)


def _group_by_matrix(batch: Batch, outputs: Outputs) -> Batch:
    """Move last, in the outputs too, the axes along which only `b` varies."""
    grid = batch.grid
    factors = [
        x.shape for x in (batch.a, batch.weights, batch.ridge, *batch.factors) if x is not None
    ]
    shared = tuple(
        axis for axis in range(len(grid)) if grid[axis] > 1 and all(s[axis] == 1 for s in factors)
    )
    if not shared or 0 in grid or gaps_differ(batch, shared):
        return batch
    first = tuple(slice(0, 1 if axis in shared else length) for axis, length in enumerate(grid))
    batch = batch._replace(masks=tuple(cut(mask, first) for mask in batch.masks))
    order = (*(axis for axis in range(len(grid)) if axis not in shared), *shared)
    reordered = tuple(grid[axis] for axis in order)
    outputs.reorder(order)
    return batch.map(lambda x: permute_first(x, order), reordered, len(grid) - len(shared))
