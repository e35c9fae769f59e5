"""The processes in which the sides run on a CPU: one for each environment and number of threads.

`python -m racing.workers` reads a job and a label from each line, and answers with a line of JSON.
"""

import functools
import importlib.metadata
import json
import logging
import os
import subprocess
import sys
import traceback
import warnings
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from racing.machine import CORES
from racing.race import OURS, Race, Side
from racing.runner import Row, measure

_BESIDE_GPULLS = "torch", "jax", "dask"
_PACKAGES = (*_BESIDE_GPULLS, "numpy", "scipy", "statsmodels", "scikit-learn", "xarray", "polars")
_PACKAGES += "polars-ols", "polars-ds", "duckdb", "nilearn", "pyfixest", "pydeseq2", "simdkalman"
_PACKAGES += "optimistix", "numba", "mkl"


def _environment(threads: int) -> dict[str, str]:
    # The first two pin OpenBLAS to slower kernels than the processor has.
    unwanted = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "GPULLS_", "PYTHONDONTWRITEBYTECODE"
    kept = {name: x for name, x in os.environ.items() if not name.startswith(unwanted)}
    limits = (*(f"{x}_NUM_THREADS" for x in ("OMP", "OPENBLAS", "MKL")), "POLARS_MAX_THREADS")
    return kept | dict.fromkeys(limits, str(threads))


class Workers(ExitStack):
    def __init__(self, pythons: dict[str, str]) -> None:
        super().__init__()
        self._pythons = pythons
        self._processes: dict[tuple[str, int], subprocess.Popen] = {}
        self._threads: dict[tuple[str, str], int] = {}
        self.versions: dict[str, str] = {}

    def _ask(self, race: Race, side: Side, threads: int) -> Row:
        if (key := (side.where, threads)) not in self._processes:
            process = subprocess.Popen(
                [os.path.abspath(self._pythons[side.where]), "-m", "racing.workers"],
                cwd=Path(__file__).parents[1],
                env=_environment(threads),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            self._processes[key] = self.enter_context(process)
        process = self._processes[key]
        print(json.dumps([race.job, side.label]), file=process.stdin, flush=True)
        if "error" in (found := json.loads(process.stdout.readline())):
            raise RuntimeError(found["error"])
        for name, version in found.pop("versions").items():
            if (name in _BESIDE_GPULLS) == (side.where == "gpulls"):
                self.versions[name] = version
        return found

    def turn(self, race: Race, side: Side) -> Row:
        """Threads can slow a peer down, so its first turn is with one and with all."""
        if side.label == OURS or isinstance(side.run, str):
            return self._ask(race, side, CORES)
        key = race.job, side.label
        counts = {self._threads[key]} if key in self._threads else {1, CORES}
        runs = {threads: self._ask(race, side, threads) for threads in counts}
        self._threads[key] = min(runs, key=lambda threads: runs[threads]["seconds"])
        return runs[self._threads[key]]


@functools.cache
def _installed() -> dict[str, str]:
    found = ((x.name.lower().replace("_", "-"), x) for x in importlib.metadata.distributions())
    return {name: x.version for name, x in found if name in _PACKAGES}


def _serve() -> None:
    from races import RACES

    warnings.simplefilter("ignore")  # as of the peers' fits that reach a limit on steps
    logging.disable(logging.INFO)
    data_of = functools.lru_cache(1)(lambda make, count: make(count))
    for line in sys.stdin:
        job, label = json.loads(line)
        race = RACES[job]
        side = next(x for x in (race.ours, *race.peers) if x.label == label)
        try:
            with redirect_stdout(sys.stderr):
                found = measure(race, side, data_of(race.data, race.count))
        except Exception:
            found = {"error": traceback.format_exc(limit=-3)}
        print(json.dumps(found | {"versions": _installed()}), flush=True)


if __name__ == "__main__":
    _serve()
