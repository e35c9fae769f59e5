"""Times the import, and one small problem alone. It needs a process of its own."""

import importlib
import json
import time
import timeit

import array_api_compat
import numpy as np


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
    version = f"array-api-compat {array_api_compat.__version__}"
    print(json.dumps({"times": times, "version": version}))


if __name__ == "__main__":
    main()
