"""The tables for memory maps and Dask."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable

from tables import figure, markdown

SERIES, SERIES_BYTES, TALL_ROWS = 9_000_000, 1200, 100_000_000
Measure = Callable[..., dict]


def by_column(head: str, labels: dict[str, str], columns: dict[str, dict]) -> str:
    rows = [[text, *(figure(x.get(key)) for x in columns.values())] for key, text in labels.items()]
    return markdown([head, *columns], rows)


def memory_maps(measure: Measure) -> str:
    with tempfile.TemporaryDirectory() as folder:
        room = shutil.disk_usage(folder).free // 2 // SERIES_BYTES
        most = min(SERIES, room // 100 * 100)
        columns = {
            f"{count:,}, time {place}": measure("memory_map", folder, count, axis)
            for place, axis in (("last", -1), ("first", 0))
            for count in (most, most // 10)
        }
    for x in columns.values():
        x |= {f"{kind} share": 100 * x[f"{kind} read"] / x[kind] for kind in ("cold", "warm")}
    labels = {
        "cold": "seconds, from the disk",
        "cold share": "of which reading alone takes, %",
        "warm": "seconds, from the page cache",
        "warm share": "of which reading alone takes, %",
        "megabytes": "MB allocated beyond the outputs",
    }
    note = "\n\nThe disk is short of room, so the job is scaled down." * (most < SERIES)
    return by_column("series of 300", labels, columns) + note


def dask_blocks(measure: Measure) -> str:
    jobs = {"trends, time last": "last", "trends, time first": "first", "lstsq 32×8": "own"}
    columns = {text: measure("blocks", kind) for text, kind in jobs.items()}
    for x in columns.values():
        x["ratio"] = x["dask"] / x["direct"]
    labels = {"direct": "seconds, direct", "dask": "seconds, by Dask", "ratio": "**ratio**"}
    return by_column("1 GB", labels, columns)


def dask_tall(measure: Measure) -> str:
    def peer(rows: int) -> dict:
        try:
            runs = measure("tall", "dask", rows, threads=1), measure("tall", "dask", rows)
        except subprocess.CalledProcessError:  # it holds all of Q, which may not fit
            return {}
        return min(runs, key=lambda run: run["seconds"])

    columns = {}
    for rows in (TALL_ROWS, TALL_ROWS // 10):
        runs = {name: measure("tall", name, rows) for name in ("gpulls", "make")}
        columns[f"{rows:,}×20"] = {
            f"{name} {key}": value
            for name, run in (runs | {"dask": peer(rows)}).items()
            for key, value in run.items()
        }
    labels = {
        "gpulls seconds": "**gpulls**, seconds",
        "dask seconds": "`dask.array.linalg.lstsq`, seconds",
        "make seconds": "only making the blocks, seconds",
        "gpulls megabytes": "**gpulls**, peak MB of the process",
        "dask megabytes": "`dask.array.linalg.lstsq`, peak MB",
    }
    return by_column("one problem", labels, columns)


TABLES = memory_maps, dask_blocks, dask_tall
