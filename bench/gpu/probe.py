"""What NVIDIA's tools watch: `probe.py check`, or `probe.py launch`."""

import sys

import cupy

import gpulls
from gpu.races import main_shape
from gpu.tiling import Tiled
from gpulls.__main__ import main

PROFILED = [(m, n, x) for m, n in ((8, 3), (32, 8)) for x in ("float64", "float32")]


def check() -> int:
    """Every kernel, in each of its forms."""
    cupy.cuda.set_allocator(None)  # within a pool's block, a stray access would pass unseen
    return main(["check", "--device", "cuda"])


def launch() -> int:
    """One kernel for each of PROFILED."""
    for race, block, copies, _ in (main_shape(*x) for x in PROFILED):
        data = Tiled(block, race.count, copies, cupy)
        gpulls.lstsq(data["a"], data["b"]).check()
    return 0


if __name__ == "__main__":
    sys.exit({"check": check, "launch": launch}[sys.argv[1]]())
