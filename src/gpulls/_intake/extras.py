"""The operands of a fit beside its design, observations, weights and ridge.

Each belongs to the rows, to the coefficients or to the problem, as its core axes say.
"""

from typing import Any

import numpy as np

from gpulls._core.arrays import Array, move_axis, namespace
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.precision import precision_of
from gpulls._core.shapes import Shape, broadcast, inserted
from gpulls._core.signature import Entry
from gpulls._intake.arguments import Argument, read_argument, read_real
from gpulls._intake.grouping.clusters import read_clusters
from gpulls._intake.reading.scales import LARGEST_EXACT
from gpulls._intake.regressors import read_regressors


def read_pair(name: str, given: Any, form: str) -> tuple[Any, Any]:
    if given is None:
        return None, None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} must be a tuple of two, {form}, not {given!r:.40}")
    return given[0], given[1]


def read_bounds(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's
        return bounds.lb, bounds.ub
    if isinstance(bounds, list) and all(isinstance(x, tuple) and len(x) == 2 for x in bounds):
        raise TypeError(
            "bounds must be (lower, upper), not a list of pairs; pass tuple(zip(*bounds))"
        )
    return read_pair("bounds", bounds, "(lower, upper)")


class Extras:
    """Lines them up with a batch in the caller's order, whose grid they may stretch."""

    def __init__(self, batch: Batch, axis: int, observed: str) -> None:
        self.batch, self._axis, self._observed = batch, axis, observed
        self.sizes = {"m": batch.m, "n": batch.n}
        self.arrays: dict[str, tuple[Array, ...]] = {}  # each (*grid, core), of any broadcast grid

    def add(self, entry: Entry, given: Any) -> None:
        name = entry.label
        is_real = entry.kind in ("real", "deviations") or not self.batch.precision.complex
        read = read_real if is_real else read_argument
        is_number = type(given) is float or (type(given) is int and abs(given) < LARGEST_EXACT)
        if is_number and entry.kind not in ("keys", "clock"):
            given = np.asarray(given)  # which takes less time to read
        if entry.kind == "keys":
            ways = read_clusters(name, given).ways
            more = ", and for two ways pass a tuple of two columns"
            found = [self._for_rows(name, Argument(x, x < 0), more) for x in ways]
        elif entry.kind == "clock":
            found = [self._for_rows(name, Argument(given.values, None), "")]
        elif entry.kind == "columns":
            found = [self._columns(name, read_regressors(given, False, name).a)]
        elif entry.kind == "square":
            found = [self._square(name, read(name, given).unmasked(name))]
        elif entry.kind == "list":
            items = ((f"{name}[{i}]", x) for i, x in enumerate(given))
            found = [self._numbers(own, read_real(own, x).filled()) for own, x in items]
        elif entry.in_rows:
            found = [self._for_rows(name, read(name, given))]
        elif not entry.core:
            found = [self._numbers(name, read(name, given).filled())]
        else:
            line_up = self._vectors if len(entry.core) == 1 else self._matrices
            found = [line_up(name, read(name, given).unmasked(name), entry.core)]
        axes = len(self.batch.grid)
        for x in found:
            home_of({"the data": self.batch.b, name: x})
            self.batch = self.batch._replace(grid=broadcast(self.batch.grid, x.shape[:axes]))  # type: ignore[arg-type]
        self.arrays[entry.name] = tuple(found)

    def _ahead(self, x: Array, own: int) -> Array:
        return x[(*(None,) * (len(self.batch.grid) + own - x.ndim), ...)]

    def _numbers(self, name: str, x: Array) -> Array:
        if (shape := tuple(x.shape)) and broadcast(shape, grid := self.batch.grid) is None:
            raise ValueError(
                f"{name} of shape {shape} must be a scalar, or broadcast on as many axes to "
                f"{grid}, which has an entry for each series"
            )
        return self._ahead(x, 0)

    def _fits(self, shape: Shape, length: int) -> bool:
        """Whether vectors of this shape have this length or 1, alone or on the caller's axis."""
        if len(shape) > 1 and broadcast(shape, self._whole(length)) is None:
            return False
        return not shape or shape[self._axis if len(shape) > 1 else 0] in (1, length)

    def _whole(self, length: int) -> Shape:
        return inserted(self.batch.grid, self._axis, length)

    def _last(self, x: Array, length: int) -> Array:
        x = self._ahead(move_axis(x, self._axis, x.ndim - 1) if x.ndim > 1 else x, 1)
        return namespace(x).broadcast_to(x, (*x.shape[:-1], length))

    def _vectors(self, name: str, x: Array, core: tuple[str, ...]) -> Array:
        if not self._fits(shape := tuple(x.shape), length := self.sizes[core[0]]):
            raise ValueError(
                f"{name} of shape {shape} must be a scalar, or have shape {(length,)}, or "
                f"broadcast on as many axes to {self._whole(length)}"
            )
        return self._last(x, length)

    def _for_rows(self, name: str, given: Argument, more: str | None = None) -> Array:
        """A masked entry, or a null key, makes its row absent.

        One key or time for all is surely a slip, so those come with `more` advice.
        """
        shape, m = tuple(given.values.shape), self.batch.m
        is_one = more is not None and (not shape or shape[self._axis % len(shape)] != m)
        if not self._fits(shape, m) or is_one:
            raise ValueError(
                f"{name} of shape {shape} must have shape {(m,)}, or that of {self._observed}, "
                f"{self._whole(m)}; give it an entry for each row{more or ''}"
            )
        if given.mask is not None and given.mask.any():
            masks = *self.batch.masks, self._last(given.mask, m)[..., None]
            self.batch = self.batch._replace(masks=masks)
        return self._last(given.values, m)

    def _matrices(self, name: str, x: Array, core: tuple[str, ...]) -> Array:
        """From one row, one matrix, or a batch with the first axes of the grid."""
        shape, grid, n = tuple(x.shape), self.batch.grid, self.sizes[core[1]]
        if shape[-1:] != (n,) or broadcast(shape[:-2], grid[: max(len(shape) - 2, 0)]) is None:
            raise ValueError(
                f"{name} of shape {shape} must have shape ({core[0]}, {n}), with a column for each "
                f"coefficient, or batch axes before those that broadcast to {grid}"
            )
        self.sizes[core[0]] = (x := self._stacked(x)).shape[-2]
        return x

    def _stacked(self, x: Array) -> Array:
        if x.ndim > 2:
            x = x[(..., *(None,) * (len(self.batch.grid) + 2 - x.ndim), slice(None), slice(None))]
        return self._ahead(x, 2)

    def _with_rows(self, name: str, x: Array, columns: int | None = None) -> Array:
        shape, grid, m = tuple(x.shape), self.batch.grid, self.batch.m
        is_whole = len(shape) > 1 and shape[-2] == m and columns in (None, shape[-1])
        if not is_whole or broadcast(shape[:-2], grid[: len(shape) - 2]) is None:
            raise ValueError(
                f"{name} of shape {shape} must have shape ({m}, {columns or 'q'}), or batch axes "
                f"before those that broadcast to {grid}; give it a row for each observation"
            )
        return self._stacked(x)

    def _square(self, name: str, x: Array) -> Array:
        return self._with_rows(name, x, self.batch.m)

    def _columns(self, name: str, given: Argument) -> Array:
        """More columns beside the design. A masked entry makes its row absent."""
        if precision_of(given.values).complex and not self.batch.precision.complex:
            read_real(name, given)
        x = self._with_rows(name, given.values)
        if given.mask is not None and given.mask.any():
            self.batch = self.batch._replace(masks=(*self.batch.masks, self._stacked(given.mask)))
        return x
