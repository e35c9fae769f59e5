"""The state of a pickled `StreamingLstsq`: built-in types and NumPy arrays alone.

Users keep these files. A new format takes a new version, and a way up from each older one.
"""

import zlib
from typing import Any

import numpy as np

from gpulls._core.arrays import to_numpy
from gpulls._core.records.naming import UNNAMED, Naming
from gpulls._core.records.storing import check_version, damaged, naming_in
from gpulls._core.shapes import broadcast, inserted, without
from gpulls._linalg.digest import Digest

VERSION = 3  # 1 has no labels and no checksum, and 2 has labels apart from its naming
_ARRAYS, _NUMBERS = ("a", "b", "weights", "n_obs"), ("m", "axis", "epsilon")


def to_state(levels: dict[int, Digest], naming: Naming) -> dict[str, Any]:
    def entry(rows: Digest) -> dict[str, Any]:
        arrays = {name: to_numpy(getattr(rows, name)) for name in _ARRAYS}
        return arrays | {name: getattr(rows, name) for name in _NUMBERS}

    contents: dict[str, Any] = {"levels": {level: entry(rows) for level, rows in levels.items()}}
    if naming is not UNNAMED:
        contents["naming"] = naming.to_state()
    return {"version": VERSION, **contents, "checksum": _checksum(contents)}


def from_state(state: Any) -> tuple[dict[int, Digest], Naming]:
    version = state.get("version") if isinstance(state, dict) else None
    check_version("StreamingLstsq", version, VERSION)
    try:
        levels = {int(level): Digest(**entry) for level, entry in state["levels"].items()}
        if version == 1:
            is_whole = state.keys() == {"version", "levels"}
        else:
            contents = {name: state[name] for name in state if name not in ("version", "checksum")}
            is_whole = version in (2, VERSION) and state["checksum"] == _checksum(contents)
        if is_whole and len(set(map(_checked_shape, levels.values()))) <= 1:
            return levels, naming_in(state)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        pass
    raise damaged("StreamingLstsq")


def _checksum(x: Any, crc: int = 0) -> int:
    """CRC-32 of every key and value in order, the same on any machine and with any NumPy."""
    if isinstance(x, dict | tuple):
        for item in x.items() if isinstance(x, dict) else x:
            crc = _checksum(item, crc)
        return crc
    if isinstance(x, np.ndarray) and x.dtype.kind == "O":
        return _checksum(tuple(map(str, x.flat)), crc)
    if isinstance(x, np.ndarray | np.generic | int | float):
        x = np.asarray(x)
        x = x.astype(x.dtype.newbyteorder("<"), copy=False)
        return zlib.crc32(x.tobytes(), _checksum(f"{x.dtype.str}{x.shape}", crc))
    return zlib.crc32(str(x).encode(errors="replace"), crc)


def _checked_shape(rows: Digest) -> tuple[Any, ...]:
    """What the levels of a stream have in common."""
    *matrices, height, n = rows.a.shape
    grid, shared = without(rows.b.shape, rows.axis), tuple(matrices)
    if not (
        rows.a.dtype.type in (np.float32, np.float64, np.complex64, np.complex128)
        and rows.b.dtype.type is rows.a.dtype.type
        and (rows.weights.dtype.kind, rows.n_obs.dtype.kind) == ("f", "i")
        and 0 <= rows.axis <= len(grid)
        and rows.b.shape[rows.axis] == height <= rows.m
        and broadcast(shared, grid) == grid
        and rows.weights.shape == inserted(shared, rows.axis, height)
        and rows.n_obs.shape == shared
        and 0 < rows.epsilon < 1
    ):
        raise ValueError
    return grid, n, rows.axis
