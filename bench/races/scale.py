"""Memory maps and Dask."""

import tempfile
from typing import Any

import numpy as np
from racing.race import Data, Prepares, Race, Ready, Side, variant

STEPS, BLOCK_BYTES, COLUMNS = 300, 100_000_000, 20
MONTHS = 2000 + np.arange(STEPS) / 12


def series(count: int) -> Data:
    """Float32 with a fifth missing: in memory, in a file that the system has cached, and as Dask's
    blocks."""
    import dask.array as da

    y = np.random.default_rng(0).random((count, STEPS), np.float32)
    y[y < 0.2] = np.nan
    with tempfile.TemporaryFile() as file:  # which lasts as long as the map
        mapped = np.memmap(file, y.dtype, "w+", shape=y.shape)
    mapped[...] = y
    lazy = da.from_array(y, (BLOCK_BYTES // y[0].nbytes, STEPS), name=False)
    return {"t": MONTHS, "y": y, "mapped": mapped, "lazy": lazy}


def tall(_: int) -> Data:
    """Its blocks are made as they are needed."""
    import dask.array as da

    rng, m, step = da.random.default_rng(0), 3_000_000, BLOCK_BYTES // (8 * COLUMNS)
    return {"a": rng.random((m, COLUMNS), chunks=(step, COLUMNS)), "b": rng.random(m, chunks=step)}


@Prepares
def by_dask(a: Any, b: Any) -> Ready:
    import dask.array as da

    return Ready(lambda: da.linalg.lstsq(a, b)[0].compute())


_TREND = 'polyfit(t, {}, 1, axis=1, nan_policy="omit")'
_IN_MEMORY = variant("gpulls in memory", _TREND.format("y") + ".coef", 1e-6)

RACES = (
    Race(
        "trends from a memory map",
        series,
        800_000,
        _TREND.format("mapped") + ".coef",
        (_IN_MEMORY,),
    ),
    Race(
        "trends from Dask's blocks",
        series,
        800_000,
        _TREND.format("lazy") + ".compute().coef",
        (_IN_MEMORY,),
    ),
    Race(
        "one problem in Dask, 3,000,000×20",
        tall,
        1,
        "lstsq(a, b).x.compute()",
        (Side("Dask's `lstsq`", by_dask, where="gpulls"),),
    ),
)
