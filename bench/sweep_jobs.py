"""Times one library on many cells of the sweep: sweep_jobs.py LIBRARY CELLS-AS-JSON."""

import functools
import importlib
import json
import math
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import solvers

SECONDS, LONG_RUN = 0.015, 0.15
# A peer takes the problems with matrices of their own one by one, so a sample gives its rate.
SAMPLE_PROBLEMS, SAMPLE_ENTRIES = 1000, 500_000


class Cell(NamedTuple):
    kind: str  # "own", "shared", "weighted" or "gaps": the last three have one matrix
    time_first: bool
    m: int
    n: int
    count: int
    dtype: str

    @property
    def flops(self) -> int:
        return 2 * self.m * self.n * min(self.m, self.n)

    def inputs(self, count: int) -> tuple[Any, Any, Any]:
        """a, b and the weights or None. The last two are (count, m), wherever m lies in memory."""
        rng = np.random.default_rng(self.m * 1000 + self.n)

        def series(draw: Any) -> Any:
            # A run of distinct series, repeated, as drawing gigabytes would take minutes.
            run = draw(rng, (min(count, 1009), self.m)).astype(self.dtype)
            x = np.empty((count, self.m), self.dtype, "F" if self.time_first else "C")
            for start in range(0, count, len(run)):
                x[start : start + len(run)] = run[: count - start]
            return x

        b = series(_with_gaps if self.kind == "gaps" else np.random.Generator.standard_normal)
        weights = series(_weights) if self.kind == "weighted" else None
        shape = (count,) * (self.kind == "own") + (self.m, self.n)
        return rng.standard_normal(shape, self.dtype), b, weights


def _with_gaps(rng: np.random.Generator, shape: tuple[int, int]) -> Any:
    values = rng.standard_normal((*shape, 2))
    return np.where(values[..., 1] > 0.84, np.nan, values[..., 0])  # a fifth


def _weights(rng: np.random.Generator, shape: tuple[int, int]) -> Any:
    return rng.uniform(0.5, 2, shape)


def ours(cell: Cell, a: Any, b: Any, weights: Any) -> Iterator[solvers.Call]:
    import gpulls

    if cell.kind == "own":
        yield lambda: gpulls.lstsq(a, b).x
        return
    policy = "omit" if cell.kind == "gaps" else "propagate"
    if cell.time_first:
        b, weights = b.T, None if weights is None else weights.T
        yield lambda: gpulls.lstsq(a, b, weights=weights, nan_policy=policy, axis=0).x.T
    else:
        yield lambda: gpulls.lstsq(a, b, weights=weights, nan_policy=policy, axis=-1).x


def weighted_rows(a: Any, b: Any, weights: Any) -> tuple[Any, Any, None]:
    """Each problem's own matrix, which is all that a peer takes."""
    root = ~np.isnan(b) if weights is None else np.sqrt(weights)
    return a * root[..., None], np.where(root, b, 0) * root, None


def peers(library: str, cell: Cell, a: Any, b: Any, weights: Any) -> Iterator[solvers.Call]:
    if cell.kind == "shared":
        yield solvers.SHARED[library](a, b, None)
        return
    solver = solvers.STACKED[library]
    if cell.kind != "own":
        yield lambda: solver(*weighted_rows(a, b, weights))()
        return
    yield solver(a, b, None)
    if library == "numpy" and cell.count <= 4:
        yield lambda: [np.linalg.lstsq(*problem)[0] for problem in zip(a, b, strict=True)]


def check(x: Any, cell: Cell, a: Any, b: Any, weights: Any) -> None:
    """A time counts only with a right answer: a small gradient, and for a wide problem, misfit."""
    a, b = a[-1] if cell.kind == "own" else a, b[-1].astype(float)
    if cell.kind in ("weighted", "gaps"):
        a, b, _ = weighted_rows(a, b, None if weights is None else weights[-1])
    x, norm = np.asarray(x[-1], float), np.linalg.norm
    bound = 1000 * np.finfo(cell.dtype).eps * norm(a) * (norm(a) * norm(x) + norm(b))
    assert norm(a.T @ (a @ x - b)) <= bound, cell


def seconds(library: str, cell: Cell) -> float:
    """For the whole cell, by the library's fastest call."""
    count = cell.count
    if library != "gpulls" and cell.kind != "shared":
        count = min(count, SAMPLE_PROBLEMS, max(SAMPLE_ENTRIES // (cell.m * cell.n), 4))
    inputs, best = cell.inputs(count), math.inf
    for call in (ours if library == "gpulls" else functools.partial(peers, library))(cell, *inputs):
        times: list[float] = []
        while sum(times) < (SECONDS if len(times) > 1 else LONG_RUN):
            start = time.perf_counter()
            x = call()
            times.append(time.perf_counter() - start)
        check(x, cell, *inputs)
        best = min(best, *times)
    return best * cell.count / count


if __name__ == "__main__":
    name, cells = sys.argv[1], [Cell(*cell) for cell in json.loads(sys.argv[2])]
    found = [seconds(name, cell) for cell in cells]
    version = importlib.import_module(name).__version__
    print(json.dumps({"seconds": found, "version": f"{name} {version}"}))
