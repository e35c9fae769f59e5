"""Finds the rows of each group, and deals the groups into dense batches of like size."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, is_dask_array, move_axis, namespace, sliding_windows
from gpulls._core.devices import Place, home_of
from gpulls._core.records.naming import Ruler
from gpulls._intake.grouping.codes import run_starts
from gpulls._intake.grouping.keys import read_keys
from gpulls._intake.grouping.sorting import Dealer, arranged

# Groups of unequal size share a batch while its padding is under this share of its rows, or under
# the count of entries that take as long as Python does over another batch.
_PADDING_SHARE, _FREE_ENTRIES = 0.08, 1 << 17


class Groups(NamedTuple):
    """The groups, in the sorted order of their keys. All its arrays are NumPy's."""

    keys: tuple[tuple[Any, Array], ...]  # for each column: its name, and the label of each group
    starts: Array  # in `order`
    sizes: Array
    order: Array | None  # the rows that have a key, group by group; None if they lie so already
    rows: int
    types: tuple[Any, ...]  # as in `Ruler`

    @classmethod
    def of_one(cls, rows: int) -> "Groups":
        return cls((), np.zeros(1, np.int64), np.full(1, rows), None, rows, ())

    @property
    def places(self) -> int:
        """How many rows have a key. A row's place is where it stands in `order`."""
        return self.rows if self.order is None else int(self.order.size)

    def rows_at(self, places: Array) -> Array:
        return places if self.order is None else self.order[places]

    def keyless(self) -> Array | None:
        """True for each row that has a null key, if any has."""
        return None if self.places == self.rows else self._marked(self.order, False)

    def _marked(self, rows: Array, value: bool) -> Array:
        marks = np.full(self.rows, not value)
        marks[rows] = value
        return marks

    def first_rows(self, count: int) -> Array:
        """True for so many first rows of each group, and for a row that has no key."""
        counts = np.minimum(self.sizes, min(count, self.rows))
        marks = self._marked(self.rows_at(runs_of(self.starts, counts)), True)
        keyless = self.keyless()
        return marks if keyless is None else marks | keyless

    def spread(self, values: Array) -> Array:
        """For each row, the value of its group, or −1."""
        by_start = np.argsort(self.starts, kind="stable")
        found = np.repeat(
            values[by_start].astype(np.int32 if values.max(initial=0) < 1 << 31 else int),
            self.sizes[by_start],
        )
        if self.order is None:
            return found
        by_row = np.full(self.rows, -1, found.dtype)
        by_row[self.order] = found
        return by_row

    def rows_before(self) -> Array:
        """For each row, the one before it in its group, or −1."""
        if self.order is None:
            before = np.arange(-1, self.rows - 1)
        else:
            before = np.full(self.rows, -1)
            before[self.order[1:]] = self.order[:-1]
        before[self.rows_at(self.starts[self.sizes > 0])] = -1
        return before

    @property
    def ruler(self) -> Ruler:
        name = self.keys[0][0] if len(self.keys) == 1 else None
        return Ruler("group" if name is None else name, self.keys, types=self.types)

    def buckets(self, width: int, most: int, exact: int = 0, least: int = 0) -> Iterator["Bucket"]:
        """Yields at least one bucket, for rows of `width` entries.

        A bucket has one group, or at most `most` entries, and no group of fewer than `exact` rows
        is padded. Any other is, to at least `least` rows.
        """
        if not self.sizes.size:
            yield Bucket(self, self.sizes, 1)
            return
        sizes: Array = np.where(
            self.sizes < exact, self.sizes, np.maximum(self.sizes, min(least, self.places))
        )
        sizes = sizes.astype(np.uint16) if sizes.max() < 1 << 16 else sizes  # for a radix sort
        by_size = np.argsort(sizes, kind="stable")
        for start, stop, length in _classes(sizes[by_size], _FREE_ENTRIES // width, exact):
            members = by_size[start:stop]  # which are read fastest in the order of memory
            members = members if sizes[members[0]] == length else np.sort(members, kind="stable")
            pieces = -(-members.size // max(most // (length * width), 1))
            for piece in np.array_split(members, pieces) if pieces > 1 else [members]:
                yield Bucket(self, piece, length)


def runs_of(starts: Array, counts: Array) -> Array:
    """So many consecutive numbers from each start, one run after another."""
    ends = np.cumsum(counts)
    return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1] if ends.size else 0)


def _classes(sizes: Array, free: int, exact: int) -> Iterator[tuple[int, int, int]]:
    """Runs of ascending sizes, from the top, each with the size that it is padded to."""
    firsts = run_starts([sizes])
    stop = end = sizes.size
    length, rows = int(sizes[-1]), 0
    for first, size in zip(firsts[::-1].tolist(), sizes[firsts[::-1]].tolist(), strict=True):
        rows += size * (end - first)
        padding = length * (stop - first) - rows
        if padding and (size < exact or padding > max(free, _PADDING_SHARE * rows)):
            yield end, stop, length
            stop, length, rows = end, size, size * (end - first)
        end = first
    yield 0, stop, length


class Bucket:
    """Some groups, each filled up to one length with the rows that follow it."""

    def __init__(self, groups: Groups, members: Array, length: int) -> None:
        self.members, self.length, self._groups = members, length, groups

    @functools.cached_property
    def starts(self) -> Array:
        return self._groups.starts[self.members]

    @functools.cached_property
    def sizes(self) -> Array:
        return self._groups.sizes[self.members]

    @property
    def is_padded(self) -> bool:
        return bool(self.members.size and self.sizes.min() < self.length)

    @functools.cached_property
    def index(self) -> Array:
        """(B, length): the rows."""
        if (order := self._groups.order) is None or not self.members.size:
            return np.minimum(self.starts[:, None] + np.arange(self.length), self._groups.rows - 1)
        if self.members.size == 1 and not self.is_padded:
            return order[None, self.starts[0] : self.starts[0] + self.length]
        return _runs(order, self.starts, self.length)

    def present(self, place: Place, dtype: Any) -> Array:
        """(B, length): 1 for a group's own rows, and 0 for the others."""
        if place.xp is not np:
            steps = place.put(np.arange(self.length))
            return place.xp.astype(steps < place.put(self.sizes[:, None]), dtype)
        step = (np.arange(2 * self.length) < self.length).astype(dtype)
        return sliding_windows(step, self.length)[self.length - self.sizes]

    def take(self, x: Array, axis: int) -> Array:
        """`x` with a first axis of groups, and their rows in the place of all."""
        x = move_axis(x, axis, 0) if axis else x
        shape = (self.members.size, self.length, *x.shape[1:])
        if self._groups.order is None and self.members.size == 1 == self.sizes[0] / self.length:
            found = x[int(self.starts[0]) : int(self.starts[0]) + self.length, ...][None, ...]
        elif not isinstance(x, np.ndarray) or not self.members.size:
            found = namespace(x).reshape(taken(x, self.index.ravel()), shape)
        elif self._groups.order is None:
            found = _runs(x, self.starts, self.length)
        elif x.ndim > 1 and x.flags.f_contiguous:  # `take` would first copy all of it
            found = np.take(x.T, self.index.ravel(), axis=-1, mode="clip").T
            found = np.reshape(found, shape)
        else:
            found = np.take(x, self.index, 0, mode="clip") if x.flags.contiguous else x[self.index]
        return move_axis(found, 1, axis + 1) if axis else found


def taken(x: Array, places: Array) -> Array:
    """Along the first axis of any kind of array, at NumPy indices."""
    if isinstance(x, np.ndarray):
        return np.take(x, places, axis=0) if x.flags.c_contiguous else x[places]
    if is_dask_array(x):
        return x[places]
    home = home_of({"x": x})
    with home.activate():
        places = places.astype(np.int32) if x.shape[0] < 1 << 31 else places  # as any device has
        return home.xp.take(x, home.put(places), axis=0)


def _runs(x: Array, starts: Array, length: int) -> Array:
    """x[start : start + length] for each start, where the last entry stands for any beyond it."""
    last = len(x) - length
    shape, strides = (last + 1, length, *x.shape[1:]), (x.strides[0], *x.strides)
    windows = np.lib.stride_tricks.as_strided(x, shape, strides, writeable=False)
    found = windows[np.minimum(starts, last)]
    if (late := np.flatnonzero(starts > last)).size:
        found[late] = x[np.minimum(starts[late, None] + np.arange(length), len(x) - 1)]
    return found


def find_groups(given: Any, deal: Dealer | None = None) -> Groups:
    keys = read_keys("groups", given)
    if (shape := keys[0].values.shape) != (rows := keys[0].values.size,):
        raise ValueError(
            f"groups must be 1-D, not of shape {shape}; several keys go in a tuple, as in "
            "tuple(groups.T)"
        )
    starts, sizes, order, values = arranged(keys, deal)
    labels = tuple((key.name, key.labelled(x)) for key, x in zip(keys, values, strict=True))
    return Groups(labels, starts, sizes, order, rows, tuple(key.kind for key in keys))


def places_among(keys: Sequence[tuple[Any, Array]], fitted: Sequence[tuple[Any, Array]]) -> Array:
    """The place of each group among those that were fitted, or −1."""
    if len(keys) != len(fitted):
        raise ValueError(
            f"groups has {len(keys)} columns of keys, but the fit had {len(fitted)}; give the same"
        )
    names = [name for name, _ in keys]
    if len(set(names)) == len(names) and set(names) == {name for name, _ in fitted}:
        keys = [keys[names.index(name)] for name, _ in fitted]
    (_, first), (_, known) = keys[0], fitted[0]
    if len(keys) == 1 and first.dtype == known.dtype != object and known.size:
        order = np.argsort(known, kind="stable")  # which is quick for what is sorted
        places = order[np.minimum(np.searchsorted(known[order], first), known.size - 1)]
        return np.where(known[places] == first, places, -1)
    new, old = zip(
        *(_comparable(x, y) for (_, x), (_, y) in zip(keys, fitted, strict=True)), strict=True
    )
    places = {label: place for place, label in enumerate(zip(*old, strict=True))}
    return np.array([places.get(label, -1) for label in zip(*new, strict=True)], np.intp)


def _comparable(first: Array, second: Array) -> tuple[list[Any], ...]:
    """Times of NumPy's are compared in one unit, with objects too if those are times."""
    pair = first, second
    for kind in {first.dtype.kind, second.dtype.kind} & set("Mm"):
        try:
            times = [x if x.dtype.kind == kind else _as_times(x, kind) for x in pair]
        except (TypeError, ValueError):
            raise TypeError(
                f"groups holds {first.dtype}, but the fit had {second.dtype}; give the same"
            ) from None
        return tuple(x.astype(np.result_type(*times)).astype(np.int64).tolist() for x in times)
    return tuple(x.tolist() for x in pair)


def _as_times(x: Array, kind: str) -> Array:
    if x.dtype.kind != "O" or any(getattr(label, "tzinfo", None) for label in x):
        raise TypeError
    return x.astype(kind + "8")
