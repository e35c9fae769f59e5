"""The state of a pickled `StreamingLstsq`: built-in types and NumPy arrays alone.

Users keep these files. A new format takes a new version, and a way up from each older one.
"""

from typing import Any

import numpy as np

from gpulls._core.arrays import to_numpy
from gpulls._core.shapes import broadcast, inserted, without
from gpulls._linalg.digest import Digest

VERSION = 1
_ARRAYS, _NUMBERS = ("a", "b", "weights", "n_obs"), ("m", "axis", "epsilon")


def to_state(levels: dict[int, Digest]) -> dict[str, Any]:
    def entry(rows: Digest) -> dict[str, Any]:
        arrays = {name: to_numpy(getattr(rows, name)) for name in _ARRAYS}
        return arrays | {name: getattr(rows, name) for name in _NUMBERS}

    return {"version": VERSION, "levels": {level: entry(rows) for level, rows in levels.items()}}


def from_state(state: Any) -> dict[int, Digest]:
    version = state.get("version") if isinstance(state, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"this StreamingLstsq was stored in format {version}, and this release reads up to "
            f"{VERSION}; upgrade gpulls"
        )
    try:
        levels = {int(level): Digest(**entry) for level, entry in state["levels"].items()}
        if version == VERSION and len(set(map(_checked_shape, levels.values()))) <= 1:
            return levels
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        pass
    raise ValueError("this is not the state of a StreamingLstsq; the file may be damaged")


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
