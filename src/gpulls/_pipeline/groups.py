"""A call with `groups=`: on the table where it lies, or on dense batches of groups of like size.

The second way only gathers and joins arrays, so the groups of any kind of array go wherever a batch
would: to the kernels, to Dask's workers, or into a framework's graph.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from gpulls._core.arrays import Array, move_axis, namespace, to_numpy
from gpulls._core.devices import HOST
from gpulls._core.options import current_threads, options
from gpulls._core.progress import run_with_progress
from gpulls._core.records.naming import Naming
from gpulls._core.records.result import ASKED, Result
from gpulls._core.shapes import common_shape
from gpulls._core.signature import OWNER, Entry
from gpulls._core.status import BLANKS, OUT_OF_RANGE
from gpulls._core.threads import in_threads
from gpulls._intake.grouping.groups import Bucket, Groups, places_among, taken
from gpulls._pipeline.declaration import Request, Stage
from gpulls._pipeline.long_table import HOST_ENTRIES, LongTable, home_for
from gpulls._pipeline.trees import Path, arrays_in, map_arrays

_CACHED_ENTRIES = 1 << 17
_MOST_WORKERS = 4  # more would wait for the interpreter, so the kernels get the other threads


def by_groups(request: Request, groups: Groups, fitted: Naming, below: Stage) -> Any:
    """An answer with a first axis of groups, or in the order of the rows if it is for each of them.

    For a method, `fitted` has the groups of the fit, and each row goes to the fit of its own.
    """
    request, signature, places = request.with_all_read(), request.declared.signature, None
    if OWNER in request.operands:
        places = places_among(groups.keys, fitted.grid[0].keys)
        if (table := LongTable(request, groups, places)).takes_rows_alone:
            return _row_by_row(table, groups.spread(places), below)
        known = np.flatnonzero(places >= 0)
        groups = groups._replace(starts=groups.starts[known], sizes=groups.sizes[known])
        places = places[known]
    table = LongTable(request, groups, places)
    if table.is_read_in_place:
        found = below(request._replace(axis=table.axis, groups=groups))
        found = found if signature.is_by_row else _with_the_rest(table, found, below)
    else:
        table.check_times()
        buckets, parts = _solve_all(table, below)
        if isinstance(parts[0], Result) and not signature.is_by_row:
            return _of_buckets(table, buckets, parts)
        is_fitted = places is not None or signature.is_by_row
        found = _by_row(table, buckets, parts, math.nan if is_fitted else 0.0)
    if not signature.is_by_row:
        return found
    return found._in_groups(lambda count: table.along(groups.first_rows(count).view(np.int8)))


def _row_by_row(table: LongTable, owners: Array, below: Stage) -> Array:
    """A method for each row as if it were a group, whose fit is at its place in `owners`."""
    request = table.request
    axis = table.axis
    entry = cast(Entry, table.request.declared.signature.design)
    fit, lone = request.operands[OWNER], (slice(None), *(None,) * (table.ndim - 1))
    reads = {name: getattr(fit, name) for name in request.declared.reads}
    entries = max(x.size for x in arrays_in(reads).values())
    step = max(_CACHED_ENTRIES * fit.status.shape[0] // entries, 1)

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


def _with_the_rest(table: LongTable, found: Result, below: Stage) -> Any:
    """The groups that a kernel has left in this result are gathered."""
    with home_for(status := found.status).activate():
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


def _of_buckets(table: LongTable, buckets: Sequence[Bucket], parts: Sequence[Result]) -> Result:
    """Joins results. Any fields that they have for each row go back to the order of the table."""
    members, names = [bucket.members for bucket in buckets], parts[0]._of_rows
    found: Result = _by_group(members, [part._without_rows() for part in parts])
    if not parts[0]._has_rows:
        return found
    rows = [{ASKED + name: getattr(part, name) for name in names} for part in parts]
    return found._with(**_by_row(table, buckets, rows, math.nan))


def _by_group(members: Sequence[Array], parts: Sequence[Any]) -> Any:
    """Joins the answers for these groups. Of two for one group, the later counts."""
    counts = [x.size for x in members]
    order = np.empty(max(x.max(initial=-1) for x in members) + 1, int)
    for own, end in zip(members, itertools.accumulate(counts), strict=True):
        order[own] = np.arange(end - own.size, end)
    parts = [part._for_stacking() for part in parts] if parts[1:] else parts
    return _joined(parts, lambda _, arrays: taken(_concat(arrays, counts), order))


def _solve_all(table: LongTable, below: Stage) -> tuple[list[Bucket], list[Any]]:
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
        for is_large, run in itertools.groupby(buckets, lambda x: x.length * width > HOST_ENTRIES):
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
    with (home := home_for(arrays[0])).activate():
        whole = [
            x if x.shape == s else xp.broadcast_to(x, s)
            for x, s in zip(arrays, shapes, strict=True)
        ]
        if fill is not None:
            whole.append(home.xp.full((1, *rest), fill, dtype=whole[0].dtype, device=home.device))
        return xp.concat(whole)


def _by_row(
    table: LongTable, buckets: Sequence[Bucket], parts: Sequence[Any], absent: float
) -> Any:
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
