"""A call with `groups=`, as the same call on a few dense batches of groups of like size.

It only gathers and joins arrays, so the groups of any kind of array go wherever a batch would: to
the kernels, to Dask's workers, or into a framework's graph.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, is_dask_array, move_axis, namespace
from gpulls._core.devices import HOST, Place, home_of
from gpulls._core.options import current_device, current_threads, options
from gpulls._core.precision import precision_of
from gpulls._core.progress import run_with_progress
from gpulls._core.records.naming import Naming
from gpulls._core.records.result import Result
from gpulls._core.shapes import broadcast, common_shape, without
from gpulls._core.status import NO_DATA
from gpulls._core.threads import in_threads
from gpulls._intake.arguments import Argument, read_argument, read_real
from gpulls._intake.grouping.clusters import read_clusters
from gpulls._intake.grouping.groups import Bucket, Groups, find_groups, places_among, taken
from gpulls._intake.pairing.axes import OF_COEFFICIENTS, Arguments, is_entry, ndim_of
from gpulls._intake.points import coordinates_of, read_points
from gpulls._intake.reading.scales import NUMBERS, Contents, Scale
from gpulls._intake.shapes import Roles, check_axis, read_shapes
from gpulls._interop.trees import Path, arrays_in, map_arrays

Call: TypeAlias = Callable[[Arguments], Any]
Grouper: TypeAlias = Callable[[Call, Arguments, Any], Any]  # the last is the keys

# Entries that are gathered at a time. On the host, they then stay in the last cache.
_HOST_ENTRIES, _DEVICE_ENTRIES = 1 << 20, 1 << 25
_MOST_WORKERS = 4  # more would wait for the interpreter, so the kernels get the other threads
_WITH_NO_GROUP = {"rank": -1, "status": NO_DATA}


def _read(name: str, x: Any, read: Callable[[str, Any], Argument] = read_argument) -> Argument:
    return Argument(x, None) if is_dask_array(x) else read(name, x)


def _home(x: Array) -> Place:
    """Where to make an array that is to go with `x`."""
    return HOST if is_dask_array(x) else home_of({"x": x})


def _along(x: Array, axis: int, ndim: int) -> Array:
    """A vector, with its entries on this axis of so many."""
    return x[(*(None,) * axis, slice(None), *(None,) * (ndim - 1 - axis))] if x.ndim < ndim else x


class Table(NamedTuple):
    """The arguments that have a row for each key."""

    groups: Groups
    axis: int  # of the rows, in the observations
    ndim: int  # of the observations
    matrix: Array | None
    points: tuple[Contents, ...]
    vectors: Arguments  # each is None, has the axes of the observations, or is a tuple of such

    @property
    def place(self) -> Place:
        """Where padding is made."""
        homes = map(_home, arrays_in(self[3:]).values())
        return next((home for home in homes if home.is_cuda), HOST)

    @property
    def width(self) -> int:
        """The entries of a row."""
        entries = sum(math.prod(x.shape) for x in arrays_in(self[3:]).values())
        return max(entries // max(self.groups.rows, 1), 1)

    def buckets(self, exact: int = 0) -> Iterator[Bucket]:
        is_plain = all(isinstance(x, np.ndarray) for x in arrays_in(self[3:]).values())
        return self.groups.buckets(
            self.width, _HOST_ENTRIES if is_plain else _DEVICE_ENTRIES, exact
        )

    def rows_of(self, bucket: Bucket) -> Arguments:
        def of_vector(_: Path, x: Array) -> Array:
            return bucket.take(_along(x, self.axis, self.ndim), self.axis)

        found: Arguments = map_arrays(of_vector, self.vectors)
        if self.matrix is not None:
            found["a"] = bucket.take(self.matrix, 0)[(slice(None), *(None,) * (self.ndim - 1), ...)]
        if self.points:
            points = map_arrays(of_vector, self.points)
            points = [x.values if x[1] is None and x.scale == NUMBERS else x for x in points]
            found["t"] = points[0] if len(points) == 1 else tuple(points)
        return found


def _read_design(
    groups: Groups, arguments: Arguments, scales: tuple[Scale, ...] = ()
) -> tuple[Argument | None, tuple[Contents, ...]]:
    """The matrix or the points."""
    if "a" in arguments:
        a = _read("a", arguments["a"])
        _check_rows("a", a.values, 2, groups)
        return a, ()
    parts = coordinates_of(arguments["t"])
    is_lazy = any(map(is_dask_array, parts))
    lazy = (Contents(x) if is_dask_array(x) else read_points(x)[0] for x in parts)
    points = tuple(lazy) if is_lazy else read_points(arguments["t"], scales)
    for point in points:
        _check_rows("t", point.values, 1, groups)
    return None, points


def _check_rows(name: str, x: Array, ndim: int, groups: Groups) -> None:
    if x.ndim != ndim:
        shape, mend = (
            ("(rows, n)", "a column for each term") if ndim > 1 else ("(rows,)", "a point")
        )
        raise ValueError(
            f"with groups=, {name} must have shape {shape}, not {tuple(x.shape)}; give it {mend}, "
            "with the rows of all the groups below each other"
        )
    if x.shape[0] != groups.rows:
        raise ValueError(
            f"groups has {groups.rows} keys, but {name} has {x.shape[0]} rows; give each row a key"
        )


def _read_table(arguments: Arguments, groups: Groups) -> Table:
    """Masks become weights of 0."""
    (a, points), name = _read_design(groups, arguments), "b" if "b" in arguments else "y"
    b, given, axis = _read(name, arguments[name]), arguments["weights"], arguments["axis"]
    weights = None if given is None else _read("weights", given, read_real)
    shape = tuple(b.values.shape)
    axis = check_axis(axis or 0, name, shape) if shape else 0
    design = (groups.rows, 1) if a is None else tuple(a.values.shape)
    roles = Roles("groups" if a is None else "a", name, if_transposed="")
    read_shapes(design, shape, weights and tuple(weights.values.shape), None, axis, roles)
    masks = [x.mask for x in (b, weights) if x is not None and x.mask is not None]
    masks += [] if a is None or a.mask is None else [a.mask.any(axis=1)]
    kept = None if weights is None else _along(weights.values, axis, len(shape))
    for mask in masks:
        present = ~_along(mask, axis, len(shape))
        kept = present.astype(np.float32) if kept is None else _where(present, kept)
    vectors = {name: b.values, "weights": kept}
    if arguments.get("clusters") is not None:
        vectors["clusters"] = clusters = read_clusters(arguments["clusters"])
        if (own := clusters.ways[0].shape) not in ((groups.rows,), shape):
            raise ValueError(f"clusters has shape {own}; give each of {groups.rows} rows a key")
    return Table(groups, axis, len(shape), a and a.values, points, vectors)


def _where(present: Array, weights: Array) -> Array:
    """The weights, with 0 where a row is not present."""
    with (home := _home(weights)).activate():
        zero = home.xp.zeros((), dtype=weights.dtype, device=home.device)
        return home.xp.where(home.put(present), weights, zero)


def _read_numbers(arguments: Arguments) -> dict[str, Array]:
    """The ridge and the entries of lists, where they are not one number for all problems."""
    found = {}
    for name, given in arguments.items():
        if given is not None and (name == "ridge" or is_entry(name)):
            x = _read(name, given, read_real)
            found[name] = x.filled() if is_entry(name) else x.unmasked(name)
    return {name: x for name, x in found.items() if x.ndim}


def _check_numbers(name: str, x: Array, shape: tuple[int, ...], each: str) -> None:
    if broadcast(own := tuple(x.shape), shape) is None:
        raise ValueError(
            f"{name} of shape {own} must be a scalar, or broadcast on as many axes with {shape}, "
            f"which has an entry for each {each}"
        )


def _batched_extras(arguments: Arguments, count: int) -> Arguments:
    """The bounds, equalities and penalties that have a first axis of groups."""
    found = {}
    for name, core in OF_COEFFICIENTS.items():
        if arguments.get(name) is not None and ndim_of(arguments[name]) > len(core):
            found[name] = x = _read(name, arguments[name]).unmasked(name)
            if x.shape[0] not in (1, count):
                raise ValueError(f"{name} of shape {x.shape} must have {count} groups first")
    return found


def _solve_all(
    table: Table, buckets: Iterable[Bucket], solve: Callable[[Bucket], Any], arguments: Arguments
) -> tuple[list[Bucket], list[Any]]:
    """The buckets and their answers, with one report of progress for all.

    To gather rows takes about as long as to solve them, so on the host each thread does both.
    """
    buckets, found = list(buckets), []
    threads, workers, width = current_threads(), 1, table.width
    if _may_share_out(table, arguments):
        workers = min(threads, len(buckets), _MOST_WORKERS)

    def work(bucket: Bucket, threads: int) -> Any:
        with options(progress=False, threads=threads):
            return solve(bucket)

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


def _may_share_out(table: Table, arguments: Arguments) -> bool:
    """Not if the caller's own functions would be called, as they may not expect threads."""
    has_functions = "functions" in arguments or hasattr(arguments.get("self"), "_functions")
    is_plain = all(isinstance(x, np.ndarray) for x in arrays_in((table[3:], arguments)).values())
    on_cpu = (arguments["device"] or current_device()) in (None, "cpu")
    return (
        is_plain
        and on_cpu
        and not has_functions
        and table.groups.rows * table.width > _HOST_ENTRIES
    )


def _each_group(
    call: Call, arguments: Arguments, keys: Any, may_pad: bool = True
) -> tuple[Table, list[Bucket], list[Any]]:
    """Makes the call for each bucket, with weight 0 for the padding."""
    table, extras = _read_table(arguments, groups := find_groups(keys)), _read_numbers(arguments)
    b, place = next(iter(table.vectors.values())), table.place
    for name, x in extras.items():
        _check_numbers(name, x, (groups.sizes.size, *without(tuple(b.shape), table.axis)), "group")
    extras |= _batched_extras(arguments, groups.sizes.size)
    precision = precision_of(b) | precision_of(b if table.matrix is None else table.matrix)

    def solve(bucket: Bucket) -> Result:
        rows = table.rows_of(bucket) | {"axis": table.axis + 1}
        if bucket.is_padded:
            given, shape = rows["weights"], [1] * (table.ndim + 1)
            shape[0], shape[table.axis + 1] = bucket.members.size, bucket.length
            with place.activate():
                kind = precision.real.dtype(np) if given is None else bool
                present = place.xp.reshape(bucket.present(place, kind), shape)
            rows["weights"] = present if given is None else _where(present, given)
        for name, x in extras.items():
            rows[name] = x if x.shape[0] == 1 else taken(x, bucket.members)
        result: Result = call(arguments | rows)
        return result

    # Padding would change the rank that a wide problem must have.
    exact = 0 if table.matrix is None else table.matrix.shape[1]
    exact = exact if may_pad else groups.rows
    return table, *_solve_all(table, table.buckets(exact), solve, arguments)


def weigh_groups(call: Call, arguments: Arguments, keys: Any) -> Array:
    """Runs a fit whose answer is a number for each row, which is 0 for one with a null key."""
    return _by_row(*_each_group(call, arguments, keys), absent=0.0)


def fit_groups(call: Call, arguments: Arguments, keys: Any, may_pad: bool = True) -> Any:
    """A result with a first axis of groups.

    A model of the caller's may sum or convolve along its series, so it must see no padding.
    """
    table, buckets, parts = _each_group(call, arguments, keys, may_pad)
    members = np.concatenate([bucket.members for bucket in buckets])
    places = np.empty_like(members)
    places[members] = np.arange(members.size)
    found = _joined(parts, lambda _, arrays: taken(_concat(arrays, buckets), places))
    return found._named(Naming(grid=(table.groups.ruler,), is_grouped=True))


def _joined(parts: Sequence[Any], join: Callable[[Path, list[Array]], Array]) -> Any:
    arrays = [arrays_in(part) for part in parts]
    return map_arrays(lambda path, _: join(path, [own[path] for own in arrays]), parts[0])


def _concat(arrays: Sequence[Array], buckets: Sequence[Bucket] = (), fill: Any = None) -> Array:
    """What the problems of one bucket share, those of another may not. `fill` makes a last row."""
    xp, rest = namespace(arrays[0]), common_shape(*{tuple(x.shape[1:]) for x in arrays})
    counts = [bucket.members.size for bucket in buckets] or [x.shape[0] for x in arrays]
    shapes = ((count, *rest) for count in counts)
    with (home := _home(arrays[0])).activate():
        whole = [
            x if x.shape == s else xp.broadcast_to(x, s)
            for x, s in zip(arrays, shapes, strict=True)
        ]
        if fill is not None:
            whole.append(home.xp.full((1, *rest), fill, dtype=whole[0].dtype, device=home.device))
        return xp.concat(whole)


def _by_row(
    table: Table, buckets: Sequence[Bucket], parts: Sequence[Any], absent: float = math.nan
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
        fill = _WITH_NO_GROUP.get(str(path[0]), 0) if is_whole else absent
        return move_axis(taken(_concat(flat, fill=fill), places), 0, table.axis)

    return _joined(parts, join)


def roll_groups(call: Call, arguments: Arguments, keys: Any) -> Any:
    """A result in the order of the rows. Windows look back, so what pads a group is never seen."""
    table = _read_table(arguments, groups := find_groups(keys))
    if (ridge := _read_numbers(arguments).get("ridge")) is not None:
        _check_numbers(
            "ridge", ridge, shape := tuple(next(iter(table.vectors.values())).shape), "row"
        )
        shape = tuple(groups.rows if i == table.axis else n for i, n in enumerate(ridge.shape))
        table.vectors["ridge"] = namespace(ridge).broadcast_to(ridge, shape)

    def solve(bucket: Bucket) -> Any:
        return call(arguments | table.rows_of(bucket) | {"axis": table.axis + 1})

    buckets, parts = _solve_all(table, table.buckets(), solve, arguments)
    early = np.ones(groups.rows, np.int8)
    for bucket in buckets:
        late = np.s_[:, parts[0]._warm_up :]
        early[bucket.index[late][bucket.present(HOST, bool)[late]]] = 0
    found = _by_row(table, buckets, parts)._without_first_axis()
    return dataclasses.replace(found, _early=_along(early, table.axis, table.ndim))


def predict_groups(call: Call, arguments: Arguments, keys: Any, may_pad: bool = True) -> Array:
    """Runs a method of a fit by groups: each row is given to the fit of its own group."""
    fit = arguments["self"]
    if not fit._naming.is_grouped:
        raise ValueError("the fit has no groups; leave groups= out, or fit with it too")
    groups = find_groups(keys)
    places = places_among(groups.keys, fit._naming.grid[0].keys)
    known = np.flatnonzero(places >= 0)
    groups = groups._replace(starts=groups.starts[known], sizes=groups.sizes[known])
    a, points = _read_design(groups, arguments, getattr(fit, "_scales", ()))
    table = Table(groups, fit._axis - 1, fit.status.ndim, a and a.filled(), points, {})

    def solve(bucket: Bucket) -> Array:
        own = places[known[bucket.members]]
        part = map_arrays(lambda _, x: taken(x, own), fit)
        return call(arguments | table.rows_of(bucket) | {"self": part})

    buckets = table.buckets(0 if may_pad else groups.rows)
    return _by_row(table, *_solve_all(table, buckets, solve, arguments))
