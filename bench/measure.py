"""Times one solver on one job, in a process of its own: measure.py SOLVER KIND M N CORES."""

import json
import sys
import time

import numpy as np
import solvers
from jobs import Job

SECONDS, FEWEST_RUNS, MOST_RUNS = 0.6, 2, 40


def check(x: np.ndarray, job: Job, inputs: tuple) -> None:
    """A time counts only with a right answer."""
    a, b, weights = inputs
    for i in (0, job.count // 2, job.count - 1):
        root = np.ones(job.m) if weights is None else np.sqrt(weights[i])
        expected = np.linalg.lstsq((a[i] if a.ndim == 3 else a) * root[:, None], b[i] * root)[0]
        np.testing.assert_allclose(x[i], expected, atol=np.finfo(x.dtype).eps ** 0.6)


def main(solver: str, kind: str, m: str, n: str, cores: str) -> None:
    job = Job(kind, int(m), int(n))
    inputs = job.inputs()
    keywords = {"threads": int(cores)} if solver == "read_only" else {}
    call = getattr(solvers, solver)(*inputs, **keywords)
    times: list[float] = []
    while len(times) < FEWEST_RUNS or (sum(times) < SECONDS and len(times) < MOST_RUNS):
        start = time.perf_counter()
        x = call()
        times.append(time.perf_counter() - start)
    if solver != "read_only":
        check(x, job, inputs)
    library = sys.modules.get(solver.partition("_")[0], np)
    version = f"{library.__name__} {library.__version__}"
    print(json.dumps({"microseconds": min(times) / job.count * 1e6, "version": version}))


if __name__ == "__main__":
    main(*sys.argv[1:])
