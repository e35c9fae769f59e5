"""Times the import, one small problem alone, and a wide table. It needs a process of its own."""

import importlib
import json
import time
import timeit
from functools import partial
from typing import Any

import array_api_compat
import numpy as np


def wide_tables(gpulls: Any, rng: np.random.Generator) -> dict[str, float]:
    import pandas as pd
    import polars as pl

    a, y = rng.standard_normal((250, 3)), rng.standard_normal((250, 20_000))
    table = pd.DataFrame(y).add_prefix("asset ")
    holders = {
        "`gpulls.regress` of 20,000 series of 250 rows, in an array": table.to_numpy(),
        "in a pandas table": table,
        "in a polars table": pl.from_pandas(table),
    }
    return {
        f"{name}, ms": 1e3 * min(timeit.repeat(partial(gpulls.regress, a, x), number=1, repeat=15))
        for name, x in holders.items()
    }


def main() -> None:
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((8, 3)), rng.standard_normal(8)
    start = time.perf_counter()
    gpulls = importlib.import_module("gpulls")
    times = {"`import gpulls` after its dependencies, ms": 1e3 * (time.perf_counter() - start)}
    x = gpulls.lstsq(a, b).x
    times["with the first `lstsq`, ms"] = 1e3 * (time.perf_counter() - start)
    np.testing.assert_allclose(x, np.linalg.lstsq(a, b)[0])
    calls = {
        "`numpy.linalg.lstsq` of one 8×3 problem": lambda: np.linalg.lstsq(a, b),
        "`gpulls.lstsq` of it": lambda: gpulls.lstsq(a, b),
        "with weights": lambda: gpulls.lstsq(a, b, weights=b * b),
        "with a ridge": lambda: gpulls.lstsq(a, b, ridge=1),
        "`numpy.polyfit` of one line": lambda: np.polyfit(a[:, 0], b, 1),
        "`gpulls.polyfit` of it": lambda: gpulls.polyfit(a[:, 0], b, 1),
    }
    for name, call in calls.items():
        times[f"{name}, µs"] = 1e4 * min(timeit.repeat(call, number=100, repeat=7))
    times |= wide_tables(gpulls, rng)
    version = f"array-api-compat {array_api_compat.__version__}"
    print(json.dumps({"times": times, "version": version}))


if __name__ == "__main__":
    main()
