"""A call with `groups=`: on the table where it lies, or on a few dense batches of groups of like size.

The second way only gathers and joins arrays, so the groups of any kind of array go wherever a batch
would: to the kernels, to Dask's workers, or into a framework's graph.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from gpulls._core.arrays import Array, is_cupy_array, is_dask_array, move_axis, namespace, to_numpy
from gpulls._core.devices import HOST, Place, home_of
from gpulls._core.options import current_backend, current_device, current_threads, options
from gpulls._core.precision import precision_of
from gpulls._core.progress import run_with_progress
from gpulls._core.records.naming import Naming
from gpulls._core.records.result import Result
from gpulls._core.shapes import broadcast, common_shape, without
from gpulls._core.signature import OWNER, Entry
from gpulls._core.status import BLANKS, OUT_OF_RANGE
from gpulls._core.threads import in_threads
from gpulls._intake.arguments import Argument
from gpulls._intake.clocks import rising
from gpulls._intake.grouping.groups import Bucket, Groups, places_among, taken
from gpulls._intake.pairing.axes import Operands, given
from gpulls._intake.shapes import Roles, check_axis, read_shapes
from gpulls._pipeline.declaration import Request, Stage
from gpulls._pipeline.trees import Path, arrays_in, map_arrays

# Entries that are gathered at a time. On the host, they then stay in the last cache.
_HOST_ENTRIES, _DEVICE_ENTRIES = 1 << 20, 1 << 25
_CACHED_ENTRIES = 1 << 17
_MOST_WORKERS = 4  # more would wait for the interpreter, so the kernels get the other threads


def by_groups(request: Request, groups: Groups, fitted: Naming, below: Stage) -> Any:
    """An answer with a first axis of groups, or in the order of the rows if it is for each of them.

    For a method, `fitted` has the groups of the fit, and each row goes to the fit of its own.
    """
    request, signature, places = request.with_all_read(), request.declared.signature, None
    if OWNER in request.operands:
        places = places_among(groups.keys, fitted.grid[0].keys)
        if (table := _Table(request, groups, places)).takes_rows_alone:
            return _row_by_row(table, groups.spread(places), below)
        known = np.flatnonzero(places >= 0)
        groups = groups._replace(starts=groups.starts[known], sizes=groups.sizes[known])
        places = places[known]
    table = _Table(request, groups, places)
    if table.is_read_in_place:
        found = below(request._replace(axis=table.axis, groups=groups))
        found = found if signature.is_by_row else _with_the_rest(table, found, below)
    else:
        table.check_times()
        buckets, parts = _solve_all(table, below)
        if isinstance(parts[0], Result) and not signature.is_by_row:
            return _by_group([bucket.members for bucket in buckets], parts)
        is_fitted = places is not None or signature.is_by_row
        found = _by_row(table, buckets, parts, math.nan if is_fitted else 0.0)
    if not signature.is_by_row:
        return found
    return found._in_groups(lambda count: table.along(groups.first_rows(count).view(np.int8)))


def _row_by_row(table: "_Table", owners: Array, below: Stage) -> Array:
    """A method for each row, as if it were a group by itself. Its fit is at its place in `owners`."""
    request, axis, entry = (
        table.request,
        table.axis,
        cast(Entry, table.request.declared.signature.design),
    )
    fit, lone = request.operands[OWNER], (slice(None), *(None,) * (table.ndim - 1))
    reads = {name: getattr(fit, name) for name in request.declared.reads}
    step = max(_CACHED_ENTRIES * fit.status.shape[0] // fit.coef.size, 1)

    def answer(start: int) -> Array:
        own = np.maximum(owners[rows := slice(start, start + step)], 0, dtype=np.intp)
        status = np.broadcast_to(np.int8(0), (own.size, *fit.status.shape[1:]))  # for its shape
        some = fit._with(**map_arrays(lambda _, x: taken(x, own), reads), status=status)
        design = map_arrays(lambda _, x: x[rows][(*lone, None, ...)], request.design)
        with options(progress=False):
            found = below(
                request._replace(operands=request.operands | {OWNER: some, entry.name: design})
            )
        found = found[(*(slice(None),) * (axis + 1), 0, ...)]
        found[owners[rows] < 0] = math.nan
        return found

    def fill(start: int) -> None:
        whole[start : start + step] = answer(start)

    whole = np.empty_like(first := answer(0), shape=(owners.size, *first.shape[1:]))
    whole[:step] = first
    list(in_threads(fill, range(step, owners.size, step), min(current_threads(), _MOST_WORKERS)))
    return move_axis(whole, 0, axis)


def _with_the_rest(table: "_Table", found: Result, below: Stage) -> Any:
    """The groups that a kernel has left in this result are gathered."""
    with _home(status := found.status).activate():
        if int(status.max()) < OUT_OF_RANGE:
            return found
        is_left = to_numpy((status == OUT_OF_RANGE).reshape(len(status), -1).any(axis=1))
    groups, left = table.groups, np.flatnonzero(is_left)
    table.groups = groups._replace(starts=groups.starts[left], sizes=groups.sizes[left])
    with options(progress=False):
        buckets, parts = _solve_all(table, below)
    members = [left[bucket.members] for bucket in buckets]
    if is_left.all():
        return _by_group(members, parts)
    return _by_group([np.arange(is_left.size), *members], [found, *parts])


def _by_group(members: Sequence[Array], parts: Sequence[Any]) -> Any:
    """Joins the answers for these groups. Of two for one group, the later counts."""
    counts, order = (
        [x.size for x in members],
        np.empty(max(x.max(initial=-1) for x in members) + 1, int),
    )
    for own, end in zip(members, itertools.accumulate(counts), strict=True):
        order[own] = np.arange(end - own.size, end)
    return _joined(parts, lambda _, arrays: taken(_concat(arrays, counts), order))


def _values(x: Any) -> Array:
    """The first array of an operand that has been read."""
    return next(iter(arrays_in(x).values()))


def _home(x: Array) -> Place:
    """Where to make an array that is to go with `x`."""
    return HOST if is_dask_array(x) else home_of({"x": x})


class _Table:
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
                if entry.in_rows and (own not in ((rows,), (1,)) or entry == signature.size):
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
        has_own_ridges = any(x.ndim for x in arrays_in(request.operand(signature.size)).values())
        is_left = not signature.is_by_row and (has_own_ridges or current_backend() == "portable")
        return ragged(request) and not is_left

    @property
    def takes_rows_alone(self) -> bool:
        request = self.request
        arrays = *arrays_in(request.design).values(), (status := request.operands[OWNER].status)
        on_cpu = (request.device or current_device()) in (None, "cpu")
        is_plain = on_cpu and all(isinstance(x, np.ndarray) for x in arrays)
        return bool(request.declared.reads and is_plain and status.size and self.groups.rows)

    def check_times(self) -> None:
        if (entry := self._signature.clock) and (clock := self.request.operand(entry)) is not None:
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
        most = _HOST_ENTRIES if is_plain else _DEVICE_ENTRIES
        return self.groups.buckets(self.width, most, exact)

    @property
    def _pads_with_weights(self) -> bool:
        return self._places is None and not self._signature.is_by_row

    @property
    def may_share_out(self) -> bool:
        is_plain = all(isinstance(x, np.ndarray) for x in arrays_in(self.request.operands).values())
        on_cpu = (self.request.device or current_device()) in (None, "cpu")
        is_large = self.groups.rows * self.width > _HOST_ENTRIES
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
        if entry == self._signature.matrix:
            rows = bucket.take(x if x.ndim > 1 else x[:, None], 0)
            return rows[(slice(None), *(None,) * (self.ndim - 1), ...)]
        is_shared = (x := self.along(x)).shape[self.axis] != self.groups.rows
        x = x[None, ...] if is_shared else bucket.take(x, self.axis)
        # The rows that fill a group up must not take its times back.
        return np.fmax.accumulate(x, axis=self.axis + 1) if entry.kind == "times" else x

    def _without_padding(self, bucket: Bucket, weights: Any) -> Any:
        """The weights, with 0 for the rows that are not a group's own."""
        shape = [1] * (self.ndim + 1)
        shape[0], shape[self.axis + 1] = bucket.members.size, bucket.length
        place = next((home for home in map(_home, self._rows) if home.is_cuda), HOST)
        data = [self.request.operand(x) for x in (self._signature.matrix, self._signature.observed)]
        is_double = any(precision_of(_values(x)).double for x in data if x is not None)
        with place.activate():
            kind = bool if weights is not None else np.float64 if is_double else np.float32
            present = place.xp.reshape(bucket.present(place, kind), shape)
        if weights is None:
            return present
        with (home := _home(values := _values(weights))).activate():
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


def _solve_all(table: _Table, below: Stage) -> tuple[list[Bucket], list[Any]]:
    """The buckets and their answers, with one report of progress for all.

    To gather rows takes about as long as to solve them, so on the host each thread does both.
    """
    threads, width, buckets, found = current_threads(), table.width, list(table.buckets()), []
    workers = min(threads, len(buckets), _MOST_WORKERS) if table.may_share_out else 1

    def work(bucket: Bucket, threads: int) -> Any:
        with options(progress=False, threads=threads):
            return below(table.request_for(bucket))

    def steps() -> Iterator[int]:
        # A group that is larger than a bucket has the memory and the threads to itself.
        for is_large, run in itertools.groupby(buckets, lambda x: x.length * width > _HOST_ENTRIES):
            some, sharing = list(run), 1 if is_large else workers
            answers = in_threads(functools.partial(work, threads=threads // sharing), some, sharing)
            for bucket, answer in zip(some, answers, strict=True):
                found.append(answer)
                yield bucket.members.size

    run_with_progress(steps(), table.groups.sizes.size)
    return buckets, found


def _joined(parts: Sequence[Any], join: Callable[[Path, list[Array]], Array]) -> Any:
    arrays = [arrays_in(part) for part in parts]
    return map_arrays(lambda path, _: join(path, [own[path] for own in arrays]), parts[0])


def _concat(arrays: Sequence[Array], counts: Sequence[int] = (), fill: Any = None) -> Array:
    """What the problems of one bucket share, those of another may not. `fill` makes a last row."""
    xp, rest = namespace(arrays[0]), common_shape(*{tuple(x.shape[1:]) for x in arrays})
    counts = counts or [x.shape[0] for x in arrays]
    shapes = ((count, *rest) for count in counts)
    with (home := _home(arrays[0])).activate():
        whole = [
            x if x.shape == s else xp.broadcast_to(x, s)
            for x, s in zip(arrays, shapes, strict=True)
        ]
        if fill is not None:
            whole.append(home.xp.full((1, *rest), fill, dtype=whole[0].dtype, device=home.device))
        return xp.concat(whole)


def _by_row(table: _Table, buckets: Sequence[Bucket], parts: Sequence[Any], absent: float) -> Any:
    """Joins the answers for the rows of each bucket into those for the rows of the table."""
    ends = np.cumsum([bucket.index.size for bucket in buckets])
    places = np.full(table.groups.rows, ends[-1])
    for bucket, end in zip(buckets, ends, strict=True):
        own = np.flatnonzero(bucket.present(HOST, bool))
        places[bucket.index.ravel()[own]] = own + (end - bucket.index.size)

    def join(path: Path, arrays: list[Array]) -> Array:
        xp, lined = namespace(arrays[0]), (move_axis(x, table.axis + 1, 1) for x in arrays)
        flat = [xp.reshape(x, (x.shape[0] * x.shape[1], *x.shape[2:])) for x in lined]
        is_whole = xp.isdtype(flat[0].dtype, "integral")
        fill = BLANKS.get(str(path[0]), 0) if is_whole else absent
        return move_axis(taken(_concat(flat, fill=fill), places), 0, table.axis)

    return _joined(parts, join)
