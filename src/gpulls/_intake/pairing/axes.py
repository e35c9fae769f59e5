"""Which axes of a call's operands pair up: to match labels, and to cut the call into blocks.

That follows from the signature and from numbers of axes alone. It need not find misuse, as the call
itself or a rehearsal of it does that.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.signature import OWNER, Entry, Signature
from gpulls._intake.points import coordinates_of
from gpulls._intake.reading.libraries import is_table

Operands: TypeAlias = dict[str, Any]  # by their declared names
# An axis of the grid, or a letter for one within a problem: m for rows, n for columns, and _ for
# one that pairs with nothing. A capital marks an axis that keeps its place, whatever its name.
Slot: TypeAlias = int | str
_SEVERAL = ("points", "keys")  # kinds of operand that may be a tuple of arrays
GROUPS = "g"  # the first axis of what belongs to the problems of a call with `groups=`


class _Default(int):
    """An axis that the caller did not choose."""


LAST = _Default(-1)


def ndim_of(x: Any) -> int:
    """Without reading the data. A sequence is judged by its first item."""
    if hasattr(x, "ndim"):
        return int(x.ndim)
    if hasattr(x, "shape"):
        return len(x.shape)
    if is_table(x):
        return 2
    if isinstance(x, list | tuple):
        return 1 + ndim_of(x[0]) if x else 1
    return int(np.ndim(x))


def parts_of(entry: Entry, x: Any) -> tuple[Any, ...]:
    """The arrays of an operand, each with all its axes: coordinates, keys or a list, or itself."""
    if entry.kind == "keys" and isinstance(x, list) and x and hasattr(x[0], "shape"):
        x = tuple(x)
    return x if entry.kind == "list" else coordinates_of(x) if entry.kind in _SEVERAL else (x,)


def given(signature: Signature, operands: Operands) -> Iterator[tuple[Entry, Any]]:
    """The operands that hold data of the caller's."""
    for name, entry in signature.operands.items():
        if name != OWNER and (x := operands.get(name)) is not None:
            yield entry, x


class Axes(NamedTuple):
    ndim: int  # of the grid, without any axis of groups
    axis: int  # of the observations, and so of any vector in the result
    is_grouped: bool = False

    @classmethod
    def of(
        cls, signature: Signature, operands: Operands, axis: int | None, is_grouped: bool = False
    ) -> "Axes":
        owner, matrix = operands.get(OWNER), signature.matrix
        own = 0 if owner is None else owner.status.ndim - is_grouped
        stacked = max(own, ndim_of(operands[matrix.name]) - 2 if matrix else 0)
        vectors = (x for x in (signature.observed, signature.design) if x and x.kind != "points")
        count = max([stacked, *(ndim_of(operands[x.name]) - len(x.core) for x in vectors)])
        if owner is not None and signature.observed is None:  # one fit takes any batch of rows
            return cls(count, owner._axis - is_grouped if own else count, is_grouped)
        return cls(count, stacked if axis is None else int(axis) % (count + 1), is_grouped)

    def full(self, entry: Entry) -> tuple[Slot, ...]:
        """The slots of an operand that has every axis of the grid."""
        first = (GROUPS,) if self.is_grouped and not entry.in_rows else ()
        at = self.axis if len(entry.core) == 1 and entry.kind != "stacked" else self.ndim
        return *first, *range(at), *entry.core, *range(at, self.ndim)

    def slots(self, entry: Entry, ndim: int) -> tuple[Slot, ...] | None:
        """The slots of an operand with `ndim` axes, or None if it cannot have so many."""
        core, full = entry.core, self.full(entry)
        if ndim <= len(core):
            return core[:ndim] if entry.in_rows else core[len(core) - ndim :]
        if ndim == len(full) or (ndim < len(full) and entry.kind == "stacked"):
            return full[-ndim:]
        return full[: ndim - len(core)] + core if len(core) > 1 and ndim < len(full) else None

    def of_output(self, ndim: int, in_rows: bool = False) -> tuple[int | None, ...]:
        """The axis of the grid that each axis of an answer is, or None within a problem.

        `in_rows` says that the first of its own lies on `axis`, even if it has several.
        """
        own = ndim - self.ndim
        at = self.axis if own == 1 or (own and in_rows) else self.ndim
        return (*range(at), None, *range(at, self.ndim), *(None,) * own)[:ndim]
