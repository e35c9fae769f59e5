"""Times one solver on one job, in a process of its own: measure.py SOLVER KIND M N CORES."""

import importlib.metadata
import json
import sys
import time
from typing import Any

import factor_solvers
import fitting_solvers
import numpy as np
import signal_solvers
import solvers
from jobs import FITS, RACES, SIGNALS, Job

SECONDS, FEWEST_RUNS, MOST_RUNS = 0.6, 2, 40
MODULES = dict.fromkeys(FITS, fitting_solvers) | dict.fromkeys(SIGNALS, signal_solvers)


def check(answer: Any, job: Job, inputs: tuple) -> None:
    """A time counts only with a right answer."""
    a, b, weights = inputs
    if job.kind in MODULES:
        for i in (0, len(b) // 2, len(b) - 1):
            own = a if job.kind in ("polyfit", "kalman", "omp") else a[i]
            MODULES[job.kind].check(job.kind, answer[i], own, b[i])
        return
    if job.kind not in RACES:
        for i in (0, len(a) // 2, len(a) - 1):
            factors = [None if x is None else np.asarray(x[i]) for x in answer]
            factor_solvers.check(job.kind, factors, a[i], b[i])
        return
    for i in (0, len(answer) // 2, len(answer) - 1):
        root = np.ones(job.m) if weights is None else np.sqrt(weights[i])
        rows = np.c_[a[i] if a.ndim == 3 else a, b[i]] * root[:, None]
        if job.ridge:
            rows = np.r_[rows, job.ridge**0.5 * np.eye(job.n, job.n + 1)]
        expected = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
        np.testing.assert_allclose(answer[i], expected, atol=np.finfo(answer.dtype).eps ** 0.6)


def main(solver: str, kind: str, m: str, n: str, cores: str) -> None:
    job = Job(kind, int(m), int(n))
    inputs = job.inputs()
    if kind in RACES:
        keywords = {"threads": int(cores)} if solver in ("read_only", "mkl_compact") else {}
        keywords |= {"ridge": job.ridge} if job.ridge else {}
        call, to_host = getattr(solvers, solver)(*inputs, **keywords), np.asarray
    elif kind in MODULES:
        call, to_host = getattr(MODULES[kind], f"{solver}_{kind}")(*inputs[:2])
    else:
        call, to_host = factor_solvers.prepare(solver, kind, *inputs[:2]), tuple
    times: list[float] = []
    while len(times) < FEWEST_RUNS or (sum(times) < SECONDS and len(times) < MOST_RUNS):
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    if solver not in ("read_only", "numpy_gemm"):
        check(to_host(answer), job, inputs)
    library = sys.modules.get(solver.partition("_")[0], np)
    name = library.__name__
    version = f"{name} {getattr(library, '__version__', None) or importlib.metadata.version(name)}"
    if solver == "polars":
        version += f" with polars-ols {importlib.metadata.version('polars-ols')}"
    if solver == "mkl_compact":
        version = (
            f"mkl {importlib.metadata.version('mkl')}, with {sys.modules[solver].lanes()} lanes"
        )
    print(json.dumps({"microseconds": min(times) / job.problems * 1e6, "version": version}))


if __name__ == "__main__":
    main(*sys.argv[1:])
