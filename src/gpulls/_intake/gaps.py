"""Looks for NaN and masked entries, a chunk at a time."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, get_args

from gpulls._core.arrays import Array, memory_order, namespace
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks, cut, scan_entries
from gpulls._core.devices import Place
from gpulls._core.options import is_rehearsal
from gpulls._core.status import NONFINITE
from gpulls._intake.shapes import Roles

NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
NAN_POLICIES = get_args(NanPolicy)


def gaps_differ(batch: Batch, axes: tuple[int, ...]) -> bool:
    """Whether NaN or masks make different rows absent along these axes of the grid."""
    if any(_differs(mask, len(batch.grid), axes, lambda part: part) for mask in batch.masks):
        return True
    xp = namespace(batch.b)
    may_be_nan = batch.omit_nan and not xp.isdtype(batch.b.dtype, ("bool", "integral"))
    return may_be_nan and _differs(batch.b, len(batch.grid), axes, xp.isnan)


def _differs(
    x: Array, grid_axes: int, axes: tuple[int, ...], absent: Callable[[Array], Array]
) -> bool:
    if all(x.shape[axis] == 1 for axis in axes):
        return False
    xp = namespace(x)
    first = x[(*(slice(1 if axis in axes else None) for axis in range(grid_axes)), ...)]
    order = memory_order(x)
    x, first = xp.permute_dims(x, order), xp.permute_dims(first, order)
    return any(
        xp.any(absent(cut(x, index)) != absent(cut(first, index)))
        for index in chunks(tuple(x.shape), scan_entries(x))
    )


def check_nan(
    nan_policy: str,
    batch: Batch,
    place: Place,
    roles: Roles,
    status: Array | None = None,
    more: Sequence[tuple[str, Array, Callable[[Array], Array]]] = (),
) -> None:
    """Raise for NaN, if that is the policy. A row that is absent may hold anything.

    NaN makes its problem fail, so given the `status`, only a failure is worth a search.
    `more` has other operands (*grid, m), each with its name and the way to its numbers.
    """
    if nan_policy != "raise" or 0 in batch.grid or is_rehearsal():
        return
    xp, entries = place.xp, max(scan_entries(batch.a), scan_entries(batch.b))
    with place.activate():
        if status is not None and xp.max(status) < NONFINITE:
            return
        for index in chunks(batch.grid, entries // max(batch.m * (batch.n + 1), 1)):
            rows = (part := batch.part(index)).load(place)
            found = [(name, numbers(place.put(cut(x, index)))) for name, x, numbers in more]
            found = [(name, part.load_each(place, x).mT) for name, x in found]
            found += (roles.a, rows.a), (roles.b, rows.b)
            found = [(name, xp.any(xp.isnan(x), axis=-1)) for name, x in found]
            if rows.weights is not None:
                found = [(name, nan & (rows.weights != 0)) for name, nan in found]
                found.append(("weights", xp.isnan(rows.weights)))
            for name, nan in found:
                if xp.any(nan):
                    mend = "use weight 0" if name == "weights" else 'pass nan_policy="omit"'
                    raise ValueError(
                        f'{name} holds NaN, and nan_policy is "raise"; {mend} to drop those rows'
                    )
