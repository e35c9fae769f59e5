"""The job of `make demo`, on the GPU."""

import runpy
import tempfile
from pathlib import Path

from racing.machine import ROOT

import gpulls
from gpu.rows import IS_REHEARSAL

if __name__ == "__main__":
    demo = runpy.run_path(str(ROOT / "examples/slope_map.py"))["main"]
    if IS_REHEARSAL:
        load = demo.__globals__["load_terrain"]
        demo.__globals__["load_terrain"] = lambda rng: (load(rng)[0][:60, :60], *load(rng)[1:])
    with tempfile.TemporaryDirectory() as scratch, gpulls.options(device="cuda"):
        for _ in ("compiles", "is timed"):
            difference = demo(str(Path(scratch) / "slope.png"))
    assert difference < 1e-6, f"the slopes differ from NumPy's by {difference}°"
