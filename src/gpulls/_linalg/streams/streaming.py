"""The public `StreamingLstsq`."""

import functools
from collections.abc import Hashable
from typing import Any, Self

from gpulls._core.checks import check_rcond
from gpulls._core.devices import home_of
from gpulls._core.records.naming import UNNAMED, Naming
from gpulls._core.shapes import Shape, without
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.pairing.axes import Operands
from gpulls._intake.pairing.labels import has_labels
from gpulls._intake.pairing.matching import Pairing
from gpulls._linalg.digest import Digest, combine, digest, stack
from gpulls._linalg.lstsq import LEAST_SQUARES, solve_digest
from gpulls._linalg.result import LstsqResult
from gpulls._linalg.streams import stored
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.frameworks.bridges import Bridge, cross
from gpulls._pipeline.frameworks.corners import Watch
from gpulls._pipeline.frameworks.exactness import in_full_precision
from gpulls._pipeline.labelling import Earlier, Paired, check_categories, pair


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
        self._naming = UNNAMED  # of the columns and the problems, from the first that had labels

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
        given, paired, naming = {"a": a, "b": b, "weights": weights}, None, self._naming
        if dim is not None or any(map(has_labels, given.values())):
            paired = self._paired(given, axis, dim)
            given, axis = paired.operands, paired.axis
        bridge, given = cross(self._watch.inputs(given))
        rows = digest(**given, nan_policy=nan_policy, axis=axis, device=device)
        home_of({"b": rows.b}).wait()  # the caller may refill the block, from any stream
        if paired:
            check_categories(LEAST_SQUARES.signature, paired.operands)
        if paired and not naming.in_xarray:
            library = naming.library or paired.library
            naming = paired.naming(_grid_of(rows)).without_rows()._replace(library=library)
        return self._add({0: rows}, bridge, naming, device, "a and b give")

    def _paired(self, given: Operands, axis: int | None, dim: Any = None) -> Paired:
        earlier = Earlier("the stream", self._naming, self._grid())
        return pair(LEAST_SQUARES.signature, given, axis, dim, earlier)

    @in_full_precision
    def merge(self, other: "StreamingLstsq", *, device: str | None = None) -> Self:
        """Add the rows of another stream, which stays as it is, and return this one."""
        if not isinstance(other, StreamingLstsq):
            raise TypeError(
                f"other must be a StreamingLstsq, not {type(other).__name__}; for rows, use update"
            )
        naming = other._naming if self._naming is UNNAMED else self._naming
        if self._naming is not UNNAMED and other._naming is not UNNAMED:
            pairing = Pairing()
            pairing.recall("the stream", self._naming.slots(), self._grid())
            pairing.recall("other", other._naming.slots(), other._grid())
            grid = tuple(pairing.ruler(*x) for x in enumerate(self._grid()))
            both = naming._replace(grid=grid, columns=pairing.ruler("n"))
            naming = naming if naming.in_xarray else both
        return self._add(other._levels, other._bridge, naming, device, "other has")

    @in_full_precision
    def solve(
        self, *, ridge: Any = None, rcond: float | None = None, device: str | None = None
    ) -> LstsqResult:
        """What `lstsq` would give for all the rows so far. More may be added afterwards."""
        rcond = check_rcond(rcond)
        if not self._levels:
            raise ValueError("the stream has no problems yet; call update(a, b) first")
        rows = stack([*self._levels.values()])
        if has_labels(ridge):
            ridge = self._paired({"a": rows.a, "b": rows.b, "ridge": ridge}, rows.axis).operands[
                "ridge"
            ]
        bridge, given = cross({"a": None, "b": None, "weights": None, "ridge": ridge})
        bridge = self._bridge_with(bridge)
        options = {"method": "auto", "refine": False, "rcond": rcond}
        found = solve_digest(
            rows, Request(LEAST_SQUARES, given, None, "propagate", device, options)
        )
        if bridge:
            bridge.place.wait()  # before the ridge is let go, as in `Bridge.lending`
            found = bridge.give_all(found)
        found = self._watch.outputs(found)
        naming = self._naming._replace(trailing=found._naming.trailing)
        return found._named(naming) if found.status.shape == self._grid() else found

    def _grid(self) -> Shape:
        return next(map(_grid_of, self._levels.values()), ())

    def _add(
        self,
        new: dict[int, Digest],
        bridge: Bridge | None,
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
        self._levels, self._bridge, self._naming = levels, bridge, naming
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
        return stored.to_state(self._levels, self._naming)

    def __setstate__(self, state: Any) -> None:
        (self._levels, self._naming), self._bridge = stored.from_state(state), None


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
