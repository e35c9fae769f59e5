"""The operands of a call with `groups=`: their checks, and their parts for a bucket of groups."""

import functools
import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from gpulls._core.arrays import Array, is_cupy_array, is_dask_array, move_axis
from gpulls._core.devices import HOST, Place, home_of
from gpulls._core.options import current_backend, current_device
from gpulls._core.precision import precision_of
from gpulls._core.shapes import broadcast, without
from gpulls._core.signature import OWNER, Entry
from gpulls._intake.arguments import Argument
from gpulls._intake.clocks import rising
from gpulls._intake.grouping.groups import Bucket, Groups, taken
from gpulls._intake.pairing.axes import Operands, given
from gpulls._intake.shapes import Roles, check_axis, read_shapes
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.trees import Path, arrays_in, map_arrays

# Entries that are gathered at a time. On the host, they then stay in the last cache.
HOST_ENTRIES, _DEVICE_ENTRIES = 1 << 20, 1 << 25
_LEAST_GPU_ROWS = 33  # as CUDA compiles a kernel for each shorter length


def _values(x: Any) -> Array:
    """The first array of an operand that has been read."""
    return next(iter(arrays_in(x).values()))


def home_for(x: Array) -> Place:
    """Where to make an array that is to go with `x`."""
    return HOST if is_dask_array(x) else home_of({"x": x})


class LongTable:
    """The operands of a call, of which those in the rows have one for each key."""

    def __init__(self, request: Request, groups: Groups, places: Array | None) -> None:
        """`places` has that of each group in a method's fit."""
        self.request, self.groups, self._places = request, groups, places
        self._signature = signature = request.declared.signature
        self._given = [
            (entry, x) for entry, x in given(signature, request.operands) if arrays_in(x)
        ]
        self._check_design()
        if (observed := signature.observed) is None:
            fit = request.operands[OWNER]
            self.axis, self.ndim = fit._axis - 1, fit.status.ndim
        else:
            shape = tuple(_values(request.operand(observed)).shape)
            self.axis = check_axis(request.axis or 0, observed.label, shape) if shape else 0
            self.ndim = len(shape)
            self._check_others(observed, shape)
        self._rows = [y for entry, x in self._given if entry.in_rows for y in arrays_in(x).values()]
        self.width = max(sum(math.prod(x.shape) for x in self._rows) // max(groups.rows, 1), 1)

    def _check_design(self) -> None:
        design = cast(Entry, self._signature.design)
        for x in arrays_in(self.request.design).values():
            if x.ndim != len(design.core) and not (
                is_dask_array(x) and x.ndim == 1 and self._places is not None
            ):
                is_matrix = len(design.core) > 1
                mend = "a column for each term" if is_matrix else "a point"
                raise ValueError(
                    f"with groups=, {design.label} must have shape "
                    f"{'(rows, n)' if is_matrix else '(rows,)'}, not {tuple(x.shape)}; give it "
                    f"{mend}, with the rows of all the groups below each other"
                )
            if x.shape[0] != self.groups.rows:
                raise ValueError(
                    f"groups has {self.groups.rows} keys, but {design.label} has {x.shape[0]} "
                    "rows; give each row a key"
                )

    def _check_others(self, observed: Entry, shape: tuple[int, ...]) -> None:
        signature, rows, count = self._signature, self.groups.rows, self.groups.sizes.size
        weights, matrix = self.request.operand(signature.weights), signature.matrix
        read_shapes(
            tuple(_values(self.request.design).shape) if matrix else (rows, 1),
            shape,
            None if weights is None else tuple(_values(weights).shape),
            None,
            self.axis,
            Roles(matrix.label if matrix else "groups", observed.label, if_transposed=""),
        )
        for entry, each in self._given:
            if entry in (signature.design, observed, signature.weights):
                continue
            for own in (tuple(x.shape) for x in arrays_in(each).values() if x.ndim):
                if entry.kind == "keys" and own[self.axis if own[1:] else 0] != rows:
                    raise ValueError(
                        f"{entry.label} has shape {own}; give each of {rows} rows a key"
                    )
                if entry.kind == "columns":
                    if own[:-1] != (rows,):
                        raise ValueError(
                            f"with groups=, {entry.label} must have shape ({rows}, q), not {own}; "
                            "give it a row for each key"
                        )
                elif entry.in_rows and (own not in ((rows,), (1,)) or entry == signature.size):
                    _check_numbers(entry.label, own, shape, "row")
                elif not entry.core:
                    _check_numbers(entry.label, own, (count, *without(shape, self.axis)), "group")
                elif len(own) > len(entry.core) and own[0] not in (1, count):
                    raise ValueError(f"{entry.label} of shape {own} must have {count} groups first")

    @property
    def is_read_in_place(self) -> bool:
        request, signature = self.request, self._signature
        arrays, ragged = arrays_in(request.operands).values(), request.declared.ragged
        if not (ragged and all(isinstance(x, np.ndarray) or is_cupy_array(x) for x in arrays)):
            return False
        if not (self.groups.sizes.size and all(x.size for x in self._rows)):
            return False
        return ragged(request) and (signature.is_by_row or current_backend() != "portable")

    @property
    def takes_rows_alone(self) -> bool:
        request = self.request
        arrays = *arrays_in(request.design).values(), (status := request.operands[OWNER].status)
        on_cpu = self._device in (None, "cpu")
        is_plain = on_cpu and all(isinstance(x, np.ndarray) for x in arrays)
        return bool(request.declared.reads and is_plain and status.size and self.groups.rows)

    def check_times(self) -> None:
        if (entry := self._signature.clock) is None or not (clock := self.request.operand(entry)):
            return
        if clock.ndim and (x := self.along(clock.values)).shape[self.axis] == self.groups.rows:
            rising(entry.label, move_axis(x, self.axis, x.ndim - 1), self.groups)

    def buckets(self) -> Iterator[Bucket]:
        """Padding would change the rank that a wide problem must have. Windows look back, so they
        never see it, and any other fit needs weights to leave it out."""
        signature, exact = self._signature, 0
        if signature.matrix and self._pads_with_weights:
            exact = _values(self.request.design).shape[1]
        if not self.request.declared.may_pad or (self._pads_with_weights and not signature.weights):
            exact = self.groups.rows
        is_plain = all(isinstance(x, np.ndarray) for x in self._rows)
        most = HOST_ENTRIES if is_plain else _DEVICE_ENTRIES
        on_gpu = any(map(is_cupy_array, self._rows)) or str(self._device).startswith("cuda")
        least = _LEAST_GPU_ROWS if on_gpu and self._pads_with_weights else 0
        return self.groups.buckets(self.width, most, exact, least)

    @property
    def _device(self) -> str | None:
        return self.request.device or current_device()

    @property
    def _pads_with_weights(self) -> bool:
        return self._places is None and not self._signature.is_by_row

    @property
    def may_share_out(self) -> bool:
        is_plain = all(isinstance(x, np.ndarray) for x in arrays_in(self.request.operands).values())
        on_cpu = self._device in (None, "cpu")
        is_large = self.groups.rows * self.width > HOST_ENTRIES
        return is_plain and on_cpu and is_large and self.request.declared.may_thread

    def along(self, x: Array) -> Array:
        """A vector, with the axes of the observations."""
        if x.ndim >= self.ndim:
            return x
        return x[(*(None,) * self.axis, slice(None), *(None,) * (self.ndim - 1 - self.axis))]

    def request_for(self, bucket: Bucket) -> Request:
        operands: Operands = dict(self.request.operands)
        for entry, x in self._given:
            operands[entry.name] = map_arrays(functools.partial(self._part, bucket, entry), x)
        if (places := self._places) is not None:
            own = places[bucket.members]
            operands[OWNER] = map_arrays(lambda _, x: taken(x, own), operands[OWNER])
            return self.request._replace(operands=operands)
        if bucket.is_padded and self._pads_with_weights and (weights := self._signature.weights):
            operands[weights.name] = self._without_padding(bucket, operands.get(weights.name))
        return self.request._replace(operands=operands, axis=self.axis + 1)

    def _part(self, bucket: Bucket, entry: Entry, _: Path, x: Array) -> Array:
        if not entry.in_rows or not x.ndim:
            is_shared = x.ndim <= len(entry.core) or x.shape[0] == 1
            return x if is_shared else taken(x, bucket.members)
        if len(entry.core) > 1:
            rows = bucket.take(x if x.ndim > 1 else x[:, None], 0)
            return rows[(slice(None), *(None,) * (self.ndim - 1), ...)]
        is_shared = (x := self.along(x)).shape[self.axis] != self.groups.rows
        x = x[None, ...] if is_shared else bucket.take(x, self.axis)
        # The rows that fill a group up must not take its times back.
        return np.fmax.accumulate(x, axis=self.axis + 1) if entry.kind == "clock" else x

    def _without_padding(self, bucket: Bucket, weights: Any) -> Any:
        """The weights, with 0 for the rows that are not a group's own."""
        shape = [1] * (self.ndim + 1)
        shape[0], shape[self.axis + 1] = bucket.members.size, bucket.length
        place = next((home for home in map(home_for, self._rows) if home.is_cuda), HOST)
        data = [self.request.operand(x) for x in (self._signature.matrix, self._signature.observed)]
        is_double = any(precision_of(_values(x)).double for x in data if x is not None)
        with place.activate():
            kind = bool if weights is not None else np.float64 if is_double else np.float32
            present = place.xp.reshape(bucket.present(place, kind), shape)
        if weights is None:
            return present
        with (home := home_for(values := _values(weights))).activate():
            zero = home.xp.zeros((), dtype=values.dtype, device=home.device)
            values = home.xp.where(home.put(present), values, zero)
        if not isinstance(weights, Argument) or weights.mask is None:
            return values
        return Argument(values, np.broadcast_to(weights.mask, values.shape))


def _check_numbers(name: str, own: tuple[int, ...], shape: tuple[int, ...], each: str) -> None:
    if broadcast(own, shape) is None:
        raise ValueError(
            f"{name} of shape {own} must be a scalar, or broadcast on as many axes with {shape}, "
            f"which has an entry for each {each}"
        )
