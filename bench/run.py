"""Races gpulls against its peers, and prints Markdown tables of microseconds per problem."""

import argparse
import json
import math
import os
import platform
import subprocess
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import analysis_tables
import call_tables
import curve_maps
import curve_tables
import layer_tables
import reweighted_jobs
import scale_tables
import solvers
import sweep_tables
from jobs import (
    BETWEEN,
    COMPLEX_JOBS,
    FACTORS,
    FITTING,
    MAIN,
    METHOD_SHAPES,
    SHARED,
    SIGNAL_JOBS,
    Job,
)
from sweep_jobs import Cell
from tables import figure, markdown

LABELS = {
    "scipy_gelsy": "SciPy `lstsq`, gelsy",
    "torch_gels": "PyTorch `lstsq`, gels",
    "numpy_qr": "NumPy stacked QR",
    "numpy_lstsq": "NumPy `lstsq`, all at once",
    "mkl_compact": "MKL's compact QR, with its packing",
    "numpy_normal": "NumPy normal equations (unstable)",
    "gpulls": "**gpulls**",
    "gpulls_one_thread": "gpulls, one thread",
    "gpulls_avx2": "gpulls, AVX2 at most",
    "gpulls_float32": "gpulls, float32",
    "gpulls_portable": "gpulls, portable code",
    "read_only": "only reading the inputs",
}
STABLE_PEERS = ("scipy_gelsy", "torch_gels", "numpy_qr", "numpy_lstsq")
PEERS = {
    "own": ("scipy_gelsy", "torch_gels", "numpy_qr", "numpy_normal"),
    "shared": ("numpy_lstsq",),
    "weighted": ("numpy_normal",),
}
OURS = [name for name in LABELS if name not in (*STABLE_PEERS, "numpy_normal", "mkl_compact")]
FACTOR_LABELS = {
    "numpy": "NumPy",
    "torch": "PyTorch",
    "torch_gelsd": "PyTorch `lstsq`, gelsd",
    "torch_gelsy": "PyTorch `lstsq`, gelsy",
    "gpulls": "**gpulls**",
}
FITTING_LABELS = {
    "numpy": "a loop over `numpy.polyfit`",
    "statsmodels": "statsmodels `RollingOLS`",
    "scipy": "a loop over SciPy's `nnls`",
    "xarray": "xarray `polyfit`",
    "polars": "polars-ols",
    "gpulls": "**gpulls**",
}
FITTING_PEERS = {
    "polyfit": ("numpy", "xarray", "polars"),
    "rolling": ("statsmodels", "polars"),
    "expanding": ("polars",),
    "nnls": ("scipy",),
}
SIGNAL_LABELS = {
    "scipy": "a loop over SciPy's `solveh_banded`",
    "simdkalman": "simdkalman",
    "sklearn": "scikit-learn `orthogonal_mp`",
    "gpulls": "**gpulls**",
}
SIGNAL_PEERS = {"smooth": "scipy", "kalman": "simdkalman", "omp": "sklearn"}
METHODS = {
    "lstsq": ("auto", "qr", "cholesky", "pivoted_qr", "svd"),
    "qr": ("householder", "pivoting", "givens", "mgs", "cgs"),
}
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def environment(threads: int) -> dict[str, str]:
    # These two pin OpenBLAS to slower kernels than the processor has.
    unwanted = ["OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"]
    unwanted += ["GPULLS_NUM_THREADS", "PYTHONDONTWRITEBYTECODE"]
    kept = {name: value for name, value in os.environ.items() if name not in unwanted}
    limits = (*(f"{x}_NUM_THREADS" for x in ("OMP", "OPENBLAS", "MKL")), "POLARS_MAX_THREADS")
    return kept | dict.fromkeys(limits, str(threads))


class Race:
    def __init__(self, pythons: dict[str, str]) -> None:
        self.pythons = pythons  # of the libraries that have an environment of their own
        self.versions: set[str] = set()

    def command(self, python: str, script: str, arguments: list[str]) -> list[str]:
        return [python, str(Path(__file__).with_name(script)), *arguments]

    def report(self, python: str, script: str, arguments: list[str], threads: int) -> dict:
        command = self.command(python, script, arguments)
        report = json.loads(subprocess.check_output(command, env=environment(threads)))
        self.versions.add(report["version"])
        return report

    def measure(self, solver: str, job: Job, threads: int = CORES) -> float:
        python = self.pythons.get(solver.partition("_")[0], sys.executable)
        arguments = [solver, *map(str, job), str(CORES)]
        return self.report(python, "measure.py", arguments, threads)["microseconds"]

    def scale_tables(self) -> str:
        def measure(*arguments: object, threads: int = CORES) -> dict:
            print(*arguments, file=sys.stderr)
            return self.report(sys.executable, "scale_jobs.py", [*map(str, arguments)], threads)

        return "\n\n".join(table(measure) for table in scale_tables.TABLES)

    def layer_table(self) -> str:
        def measure(solver: str) -> list[list[float]]:
            print(solver, file=sys.stderr)
            counts = {CORES} if "gpulls" in solver else {1, CORES}
            python = self.pythons["frameworks"]
            return [self.report(python, "layer_jobs.py", [solver], x)["times"] for x in counts]

        return layer_tables.table(measure)

    def reports(self, script: str, job: str, side: str) -> list[dict]:
        """One for each number of threads that the side is tried with."""
        print(job, side, file=sys.stderr)
        python = sys.executable if "gpulls" in side else self.pythons["scipy"]
        counts = {CORES} if "gpulls" in side else {1, CORES}
        return [self.report(python, script, [job, side], x) for x in counts]

    def lone_report(self, script: str, job: str, side: str) -> dict:
        """On one thread."""
        print(job, side, file=sys.stderr)
        python = sys.executable if side == "gpulls" else self.pythons["scipy"]
        return self.report(python, script, [job, side], threads=1)

    def cells(self, cells: list[Cell]) -> list[tuple[float, float]]:
        def seconds(library: str, threads: int) -> list[float]:
            print(f"{len(cells)} cells: {library}, {threads} threads", file=sys.stderr)
            python = self.pythons.get(library, sys.executable)
            return self.report(python, "sweep_jobs.py", [library, json.dumps(cells)], threads)[
                "seconds"
            ]

        peers = [seconds(peer, threads) for peer in solvers.STACKED for threads in {1, CORES}]
        return list(zip(seconds("gpulls", CORES), map(min, *peers), strict=True))

    def overhead_table(self) -> str:
        runs = [self.report(sys.executable, "overheads.py", [], CORES)["times"] for _ in range(9)]
        rows = [[name, figure(min(run[name] for run in runs))] for name in runs[0]]
        return markdown(["fixed cost", "time"], rows)

    def slow_table(self) -> str:
        python = self.pythons["frameworks"]
        runs = [self.report(python, "slow_cases.py", [], x)["times"] for x in {1, CORES}]
        rows = []
        for cases in zip(*runs, strict=True):
            names, others, ours, theirs = zip(*cases, strict=True)
            rows.append([names[0], others[0], figure(min(ours) / min(theirs))])
        return markdown(["case", "compared with", "times as long"], rows)

    def column(self, job: Job) -> dict[str, float]:
        is_plain = job.kind == "own" and job.m > job.n
        has_mkl = platform.machine() in ("x86_64", "AMD64") and sys.platform != "darwin"
        return self.race(job, [*OURS, *["mkl_compact"] * (is_plain and has_mkl)], PEERS[job.kind])

    def limit_rows(self, jobs: list[Job], columns: list[dict[str, float]]) -> list[list[str]]:
        """The limit is the larger of the times for reading and for the arithmetic."""
        if any(job.kind != "own" for job in jobs):
            return []
        rate = solvers.GEMM_FLOPS / (self.measure("numpy_gemm", jobs[0]) * jobs[0].count)
        arithmetic = [job.flops / rate for job in jobs]
        limits = (max(x, times["read_only"]) for x, times in zip(arithmetic, columns, strict=True))
        distances = (times["gpulls"] / x for x, times in zip(limits, columns, strict=True))
        return [
            ["times faster than MKL", *(figure(speedup(x, ["mkl_compact"])) for x in columns)],
            [f"only the arithmetic, at GEMM's {rate / 1e3:.0f} Gflop/s", *map(figure, arithmetic)],
            ["**gpulls over its limit**", *map(figure, distances)],
        ]

    def call_table(self) -> str:
        peers = self.pythons["scipy"]
        sides = [(sys.executable, "gpulls", CORES), *((peers, "peer", x) for x in {1, CORES})]
        commands = [
            (self.command(python, "call_jobs.py", [side]), environment(threads))
            for python, side, threads in sides
        ]
        return call_tables.table(commands)

    def race(self, job: Job, ours: Iterable[str], peers: Iterable[str]) -> dict[str, float]:
        print(f"{job} {job.kind}", file=sys.stderr)
        # Threads can slow LAPACK down on small matrices, so each peer is tried both ways.
        entries = [(peer, threads) for peer in peers for threads in {1, CORES}]
        # gpulls runs before and after them, and so as often as each.
        entries = [*((solver, CORES) for solver in ours), *entries, ("gpulls", CORES)]
        times: dict[str, float] = {}
        for solver, threads in entries:
            times[solver] = min(self.measure(solver, job, threads), times.get(solver, math.inf))
        return times

    def table(self, jobs: list[Job]) -> str:
        columns = [self.column(job) for job in jobs]
        heads = [str(job) + f", {job.kind}" * (job.kind != "own") for job in jobs]
        rows = time_rows(LABELS, columns)
        for label, peers in (
            ("**times faster than the fastest stable peer**", STABLE_PEERS),
            ("times faster than the normal equations", ("numpy_normal",)),
        ):
            rows.append([label, *(figure(speedup(times, peers)) for times in columns)])
        return markdown(["m×n", *heads], rows + self.limit_rows(jobs, columns))

    def complex_table(self) -> str:
        columns = [
            self.race(job, ["gpulls"], ["numpy_normal"] if job.ridge else PEERS["own"])
            for job in COMPLEX_JOBS
        ]
        ratios = {
            "**times faster than the fastest stable peer**": list(STABLE_PEERS),
            "times faster than the normal equations": ["numpy_normal"],
        }
        return job_table(COMPLEX_JOBS, LABELS, columns, ratios)

    def factor_table(self) -> str:
        peers = [name for name in FACTOR_LABELS if name != "gpulls"]
        columns = [
            self.race(job, ["gpulls"], peers if job.kind == "deficient" else ["numpy", "torch"])
            for job in FACTORS
        ]
        ratios = {"**times faster than NumPy**": peers[:1], "than PyTorch": peers[1:]}
        return job_table(FACTORS, FACTOR_LABELS, columns, ratios)

    def fitting_table(self) -> str:
        columns = [self.race(job, ["gpulls"], FITTING_PEERS[job.kind]) for job in FITTING]
        ratios = {
            "**times faster than NumPy, statsmodels or SciPy**": ["numpy", "statsmodels", "scipy"],
            "than xarray": ["xarray"],
            "than polars-ols": ["polars"],
        }
        return job_table(FITTING, FITTING_LABELS, columns, ratios)

    def signal_table(self) -> str:
        columns = [self.race(job, ["gpulls"], [SIGNAL_PEERS[job.kind]]) for job in SIGNAL_JOBS]
        ratios = {"**times faster**": list(SIGNAL_PEERS.values())}
        return job_table(SIGNAL_JOBS, SIGNAL_LABELS, columns, ratios)

    def method_table(self) -> str:
        rows = []
        for kind, methods in METHODS.items():
            jobs = [Job(kind, m, n) for m, n in METHOD_SHAPES]
            for method in methods:
                times = (self.measure(f"gpulls_{method}", job) for job in jobs)
                rows.append([f"{kind}, {method}", *map(figure, times)])
        return markdown(["method", *map(str, jobs)], rows)


def time_rows(labels: dict[str, str], columns: list[dict[str, float]]) -> list[list[str]]:
    return [
        [label, *(figure(times.get(solver)) for times in columns)]
        for solver, label in labels.items()
        if any(solver in times for times in columns)
    ]


def job_table(
    jobs: list[Job],
    labels: dict[str, str],
    columns: list[dict[str, float]],
    ratios: dict[str, list[str]],
) -> str:
    rows = time_rows(labels, columns)
    for label, peers in ratios.items():
        rows.append([label, *(figure(speedup(times, peers)) for times in columns)])
    return markdown(["job", *(f"{job.kind} {job}" for job in jobs)], rows)


def speedup(times: dict[str, float], peers: Iterable[str]) -> float | None:
    return min((times[peer] / times["gpulls"] for peer in peers if peer in times), default=None)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main() -> None:
    races = {"main": MAIN, "between": BETWEEN, "shared": SHARED}
    others = {
        "calls": Race.call_table,
        "users": lambda race: sweep_tables.users(race.cells),
        "sweep": lambda race: sweep_tables.sweep(race.cells),
        "overheads": Race.overhead_table,
        "complex": Race.complex_table,
        "factors": Race.factor_table,
        "methods": Race.method_table,
        "fitting": Race.fitting_table,
        "analysis": lambda race: analysis_tables.table(partial(race.reports, "analysis_jobs.py")),
        "designs": lambda race: analysis_tables.table(
            partial(race.reports, "design_jobs.py"), analysis_tables.DESIGNS
        ),
        "limits": lambda race: analysis_tables.table(
            partial(race.reports, "limit_jobs.py"), analysis_tables.LIMITS
        ),
        "curves": lambda race: curve_tables.table(partial(race.lone_report, "curve_jobs.py")),
        "reweighted": lambda race: reweighted_jobs.table(
            partial(race.lone_report, "reweighted_jobs.py")
        ),
        "maps": lambda _: curve_maps.table(),
        "signals": Race.signal_table,
        "layers": Race.layer_table,
        "scale": Race.scale_tables,
        "slow": Race.slow_table,
    }
    tables = list(dict.fromkeys(["calls", *races, *others]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scipy-python", default=sys.executable, help="one with SciPy 1.18+ and the other peers"
    )
    parser.add_argument("--torch-python", default=sys.executable, help="one with PyTorch")
    parser.add_argument(
        "--frameworks-python", default=sys.executable, help="one with PyTorch, JAX and gpulls"
    )
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    arguments = parser.parse_args()
    race = Race(
        dict.fromkeys(
            ("statsmodels", "xarray", "polars", "mkl", *SIGNAL_PEERS.values()),
            arguments.scipy_python,
        )
        | {"torch": arguments.torch_python, "frameworks": arguments.frameworks_python}
    )
    for name in arguments.tables:
        if name in races:
            print(race.table(races[name]), end="\n\n", flush=True)
        else:
            print(others[name](race), end="\n\n", flush=True)
    print(f"{processor()}, {CORES} cores; {', '.join(sorted(race.versions))}")


if __name__ == "__main__":
    main()
