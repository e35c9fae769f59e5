"""Runs probe.py under NVIDIA's tools: `tools.py sanitize`, or `tools.py profile`."""

import csv
import subprocess
import sys

from gpu.probe import PROFILED
from gpu.rows import emit

_PROBE = [sys.executable, "-m", "gpu.probe"]
_SECTIONS = "SpeedOfLight", "LaunchStats", "Occupancy", "MemoryWorkloadAnalysis", "WarpStateStats"
SANITIZER = ["compute-sanitizer", "--kernel-name=kns=gpulls_kernel", "--error-exitcode=1"]
SANITIZER += ["--report-api-errors=no", "--print-limit=10"]  # CuPy asks for what a card may lack
PROFILER = ["ncu", "--csv", "--clock-control=none", "--kernel-name=gpulls_kernel"]
PROFILER += [f"--section={name}" for name in _SECTIONS]


def sanitize() -> bool:
    codes = []
    for tool in ("memcheck", "racecheck"):
        codes.append(subprocess.run([*SANITIZER, f"--tool={tool}", *_PROBE, "check"]).returncode)
        emit(kind="sanitizer", tool=tool, is_clean=not codes[-1])
    return not any(codes)


def metrics(text: str) -> list[dict[str, str]]:
    """Those of each launch, by name and unit."""
    found: dict[str, dict[str, str]] = {}
    for row in csv.DictReader(line for line in text.splitlines() if line.startswith('"')):
        if row["Metric Name"]:
            name = row["Metric Name"] + f", {row['Metric Unit']}" * bool(row["Metric Unit"])
            found.setdefault(row["ID"], {})[name] = row["Metric Value"]
    return list(found.values())


def profile() -> bool:
    done = subprocess.run([*PROFILER, *_PROBE, "launch"], stdout=subprocess.PIPE, text=True)
    print("\n".join(line for line in done.stdout.splitlines() if not line.startswith('"')))
    for (m, n, dtype), found in zip(PROFILED, metrics(done.stdout), strict=True):
        emit(kind="profile", shape=f"{m}×{n}", dtype=dtype, **found)
    return not done.returncode


if __name__ == "__main__":
    sys.exit(not {"sanitize": sanitize, "profile": profile}[sys.argv[1]]())
