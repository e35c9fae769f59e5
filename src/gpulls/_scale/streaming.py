"""The public `StreamingLstsq`."""

import functools
from collections.abc import Hashable
from typing import Any, Self

from gpulls._core.checks import check_rcond
from gpulls._core.devices import home_of
from gpulls._core.records.naming import UNNAMED, Naming
from gpulls._core.shapes import Shape, without
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.pairing.axes import of_systems
from gpulls._intake.pairing.labels import has_labels
from gpulls._intake.pairing.matching import Memory, match, match_memories
from gpulls._interop.bridges import Bridge, cross
from gpulls._interop.corners import Watch
from gpulls._interop.exactness import in_full_precision
from gpulls._interop.labelled import library_of, lined_up, naming_from
from gpulls._linalg.digest import Digest, combine, digest, solve_digest, stack
from gpulls._linalg.result import LstsqResult
from gpulls._scale import stored


class StreamingLstsq:
    """Least squares for rows that arrive a block at a time.

    Its memory grows only with the logarithm of the number of blocks. A call that raises leaves the
    stream as it was. A stream can be pickled, and opens in every later release.

    Examples
    --------
    >>> import gpulls
    >>> stream = gpulls.StreamingLstsq().update([[1, 0], [1, 1]], [1, 2])
    >>> stream.update([[1, 2]], [4]).solve().x.round(4)
    array([0.8333, 1.5   ])
    """

    __module__ = "gpulls"  # which pickles name, wherever the class may move

    def __init__(self) -> None:
        # Level k stands for 2^k blocks. Equal levels merge, like the carries of a counter: to merge
        # each block into one running triangle would lose digits.
        self._levels: dict[int, Digest] = {}
        self._bridge: Bridge | None = None
        self._labels: Memory = {}  # of the columns and the problems, from the first that had some
        self._naming = UNNAMED

    @functools.cached_property
    def _watch(self) -> Watch:
        return Watch("StreamingLstsq")

    @in_full_precision
    def update(
        self,
        a: Any,
        b: Any,
        *,
        weights: Any = None,
        nan_policy: NanPolicy = "propagate",
        axis: int | None = None,
        dim: Hashable | None = None,
        device: str | None = None,
    ) -> Self:
        """Add rows to every problem, and return this stream.

        The arguments are read as in `lstsq`. Each block must have the columns, the problems and the
        axis of the first, and may have any number of rows. Once this returns, the block may be
        refilled, on a GPU too. Columns pair by position, with a `LabelWarning` if their names are
        not those of the first block. After a block with `dim`, `solve` gives DataArrays.
        """
        given, labels = {"a": a, "b": b, "weights": weights, "axis": axis}, self._labels
        naming, cube = self._naming, None
        if dim is not None:
            cube = lined_up(given, of_systems, dim, axis is not None, labels, self._grid())
        if any(map(has_labels, (a, b, weights))):
            has_axis, given = axis is not None or bool(cube), cube.arguments if cube else given
            matched = match(given, of_systems, has_axis, labels, "the stream", bool(cube))
            given, labels = matched.arguments, labels | matched.memory("n")
        bridge, given = cross(self._watch.inputs(given))
        rows = digest(**given, nan_policy=nan_policy, device=device)
        home_of({"b": rows.b}).wait()  # the caller may refill the block, from any stream
        if labels and not naming.in_xarray:
            naming = naming_from(labels, of_systems(given), _grid_of(rows), cube).without_rows()
            naming = naming._replace(library=self._naming.library or library_of(given))
        return self._add({0: rows}, bridge, labels, naming, device, "a and b give")

    @in_full_precision
    def merge(self, other: "StreamingLstsq", *, device: str | None = None) -> Self:
        """Add the rows of another stream, which stays as it is, and return this one."""
        if not isinstance(other, StreamingLstsq):
            raise TypeError(
                f"other must be a StreamingLstsq, not {type(other).__name__}; for rows, use update"
            )
        labels = match_memories(self._labels, other._labels, ("the stream", "other"))
        naming = other._naming if self._naming is UNNAMED else self._naming
        return self._add(other._levels, other._bridge, labels, naming, device, "other has")

    @in_full_precision
    def solve(
        self, *, ridge: Any = None, rcond: float | None = None, device: str | None = None
    ) -> LstsqResult:
        """What `lstsq` would give for all the rows so far. More may be added afterwards."""
        rcond = check_rcond(rcond)
        if not self._levels:
            raise ValueError("the stream has no problems yet; call update(a, b) first")
        bridge, given = cross({"ridge": ridge})
        bridge = self._bridge_with(bridge)
        found = solve_digest(stack([*self._levels.values()]), "auto", given["ridge"], rcond, device)
        if bridge:
            bridge.place.wait()  # before the ridge is let go, as in `Bridge.lending`
            found = bridge.give_all(found)
        found = self._watch.outputs(found)
        return found._named(self._naming) if found.status.shape == self._grid() else found

    def _grid(self) -> Shape:
        return next(map(_grid_of, self._levels.values()), ())

    def _add(
        self,
        new: dict[int, Digest],
        bridge: Bridge | None,
        labels: Memory,
        naming: Naming,
        device: str | None,
        source: str,
    ) -> Self:
        levels, bridge = dict(self._levels), self._bridge_with(bridge)
        for level, rows in new.items():
            if levels:
                _check_alike(rows, next(iter(levels.values())), source)
            while level in levels:
                rows, level = combine([levels.pop(level), rows], device), level + 1
            levels[level] = rows
        self._levels, self._bridge, self._labels, self._naming = levels, bridge, labels, naming
        return self

    def _bridge_with(self, other: Bridge | None) -> Bridge | None:
        if self._bridge and other and other != self._bridge:
            raise TypeError(
                "the stream has arrays of another type or device; give it those of its first block"
            )
        return self._bridge or other

    def __repr__(self) -> str:
        if not (digests := [*self._levels.values()]):
            return "StreamingLstsq: no rows"
        return f"StreamingLstsq: {sum(rows.m for rows in digests)} rows, {_describe(digests[0])}"

    def __copy__(self) -> "StreamingLstsq":
        return StreamingLstsq().merge(self)

    def __deepcopy__(self, _: object) -> "StreamingLstsq":
        return self.__copy__()  # no array of a digest ever changes

    def __getstate__(self) -> dict[str, Any]:
        return stored.to_state(self._levels, self._labels, self._naming)

    def __setstate__(self, state: Any) -> None:
        (self._levels, self._labels, self._naming), self._bridge = stored.from_state(state), None


def _grid_of(rows: Digest) -> Shape:
    return without(tuple(rows.b.shape), rows.axis)


def _describe(rows: Digest) -> str:
    problems = _grid_of(rows)
    return f"{rows.a.shape[-1]} columns, problems of shape {problems} with rows on axis {rows.axis}"


def _check_alike(new: Digest, old: Digest, source: str) -> None:
    if _describe(new) != _describe(old):
        raise ValueError(
            f"{source} {_describe(new)}, but the stream has {_describe(old)}; keep the axis of "
            "rows even for one row, or start a new stream"
        )
    home_of({"the stream": old.b, "the new rows": new.b})
