"""Runs one large job in a process of its own, and checks it: scale_jobs.py JOB ARGUMENTS."""

import json
import os
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

import gpulls

BLOCK_BYTES, STEPS, COLUMNS = 100_000_000, 300, 20
MONTHS = 2000 + np.arange(STEPS) / 12


def timed(call: Callable[[], Any], runs: int, before: Callable[[], None] = lambda: None) -> float:
    times = []
    for _ in range(runs):
        before()
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def fill(y: Any) -> None:
    """Float32 noise, with a fifth of the values missing."""
    rng, flat = np.random.default_rng(0), y.reshape(-1)
    for start in range(0, flat.size, 1 << 22):
        part = rng.random(min(1 << 22, flat.size - start), np.float32)
        flat[start : start + part.size] = np.where(part < 0.2, np.nan, part)


def trends(y: Any, axis: int) -> Any:
    return gpulls.polyfit(MONTHS, y, 1, axis=axis, nan_policy="omit")


def check_trends(coef: Any, y: Any, axis: int) -> None:
    coef, y = np.moveaxis(coef, axis, -1), np.moveaxis(y, axis, -1)
    for i in (0, len(y) // 2, len(y) - 1):
        known = ~np.isnan(y[i])
        expected = np.polyfit(MONTHS[known], y[i][known].astype(float), 1)[::-1]
        np.testing.assert_allclose(coef[i][1], expected[1], atol=1e-7)
        np.testing.assert_allclose(coef[i][0], expected[0], atol=3e-4)


def memory_map(folder: str, series: str, time_axis: str) -> dict:
    path, count, axis = Path(folder) / "series.npy", int(series), int(time_axis)
    y = np.lib.format.open_memmap(
        path, "w+", np.float32, (count, STEPS) if axis else (STEPS, count)
    )
    fill(y)
    y.flush()
    del y

    def evict() -> None:
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def read() -> None:
        parts = np.array_split(np.load(path, "r").reshape(-1).view(np.int32), 64)
        with ThreadPoolExecutor(int(os.environ["OMP_NUM_THREADS"])) as pool:
            list(pool.map(np.max, parts))

    def fit() -> Any:
        return trends(np.load(path, "r"), axis)

    report = {"cold": timed(fit, 2, evict), "cold read": timed(read, 2, evict)}
    report |= {"warm": timed(fit, 3), "warm read": timed(read, 3)}
    tracemalloc.start()
    found = fit()
    kept, peak = tracemalloc.get_traced_memory()
    check_trends(found.coef, np.load(path, "r"), axis)
    path.unlink()
    return report | {"megabytes": (peak - kept) / 1e6}


def blocks(kind: str) -> dict:
    """Ten blocks, which are in memory before the clock starts."""
    if kind == "own":
        count, rng = BLOCK_BYTES // (8 * 32 * 9), np.random.default_rng(0)
        given = rng.standard_normal((10 * count, 32, 8)), rng.standard_normal((10 * count, 32))
        lazy, call = [da.from_array(x, {0: count}, name=False) for x in given], gpulls.lstsq
    else:
        count, axis = BLOCK_BYTES // (4 * STEPS), -1 if kind == "last" else 0
        fill(y := np.empty((10 * count, STEPS) if axis else (STEPS, 10 * count), np.float32))
        chunks = (count, STEPS) if axis else (STEPS, count)
        given, lazy = (y, axis), [da.from_array(y, chunks, name=False), axis]
        call = trends
    direct = by_dask = np.inf
    for _ in range(3):
        direct = min(direct, timed(lambda: call(*given), 2))
        by_dask = min(by_dask, timed(lambda: call(*lazy).compute(scheduler="threads"), 2))
    found = call(*lazy).compute()
    if kind == "own":
        np.testing.assert_allclose(found.x[-1], np.linalg.lstsq(given[0][-1], given[1][-1])[0])
    else:
        check_trends(found.coef, *given)
    return {"direct": direct, "dask": by_dask}


def tall(solver: str, rows: str) -> dict:
    m, step, truth = int(rows), BLOCK_BYTES // (8 * COLUMNS), np.arange(COLUMNS)
    # Better a MemoryError than a machine that swaps, or kills something else.
    most = int(0.9 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    resource.setrlimit(resource.RLIMIT_AS, (most, most))
    rng = da.random.default_rng(0)
    a = rng.random((m, COLUMNS), chunks=(step, COLUMNS))
    signal = a.map_blocks(lambda x: np.einsum("ij,j", x, truth * 1.0), drop_axis=1, dtype=float)
    b = signal + (rng.random(m, chunks=step) - 0.5)
    start = time.perf_counter()
    if solver == "make":
        b.sum().compute()
    else:
        x = (gpulls.lstsq(a, b).x if solver == "gpulls" else da.linalg.lstsq(a, b)[0]).compute()
        np.testing.assert_allclose(x, truth, atol=6 / np.sqrt(m))  # six standard errors
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts KiB
    return {"seconds": time.perf_counter() - start, "megabytes": peak / 1e6}


if __name__ == "__main__":
    job = {"memory_map": memory_map, "blocks": blocks, "tall": tall}[sys.argv[1]]
    print(json.dumps(job(*sys.argv[2:]) | {"version": f"dask {dask.__version__}"}))
