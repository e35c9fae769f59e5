"""The machinery of `make gpu-report`. `make gpu-rehearsal` runs the whole of it."""

import importlib
import json
import subprocess
import sys
import time
import zipfile

import pytest

import gpulls

from helpers import ROOT

pytestmark = pytest.mark.cuda


@pytest.fixture
def part(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    return lambda name: importlib.import_module(f"gpu.{name}")


def test_the_steps_fit_in_eight_minutes(part):
    assert sum(step.seconds for step in part("steps").STEPS) <= 470


def test_a_step_that_hangs_or_dies_keeps_its_rows_and_spares_the_next(part, tmp_path):
    steps, first = part("steps"), "from gpu.rows import emit; emit(kind='x', at='/some/where/x.py')"
    programs = {"hangs": "import time; time.sleep(99)", "dies": "import os; os.abort()", "ends": ""}
    for name, program in programs.items():
        (tmp_path / f"{name}.py").write_text(f"{first}\n{program}")
    runner = steps.Runner(tmp_path, tmp_path, False, time.monotonic())
    found = [runner.run(steps.Step(name, 5 + 60 * (name != "hangs"), name)) for name in programs]
    assert [x["status"] for x in found] == ["timed out", "failed", "passed"]
    assert [x["rows"] for x in found] == [[{"kind": "x", "at": "x.py"}]] * 3
    assert "missing" in runner.run(steps.Step("x", 1, "ends", tool="no such tool"))["status"]


def test_a_report_names_no_folder(part):
    text = f'File "/opt/env/lib/cupy/x.py", {ROOT}/src/a.py, ../../opt/b.py:3, in 2/3 GB/s'
    assert part("steps").without_paths(text) == 'File "x.py", src/a.py, b.py:3, in 2/3 GB/s'


def test_the_kit_gives_the_compiled_part_and_the_tree_the_rest(part, tmp_path):
    with zipfile.ZipFile(tmp_path / "gpulls-0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("gpulls/__init__.py", "stale")
        wheel.writestr("gpulls/compiled.so", "kept")
        wheel.writestr("gpulls-0.dist-info/METADATA", "Name: gpulls\nVersion: 0\nRequires-Dist: x")
        wheel.writestr("gpulls-0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr("gpulls-0.dist-info/RECORD", "")
    package = part("kit").install(tmp_path, tmp_path) / "gpulls"
    assert (package / "compiled.so").read_text() == "kept"
    assert (package / "__init__.py").read_bytes() == (ROOT / "src/gpulls/__init__.py").read_bytes()


def test_a_tree_without_its_history_has_the_commit_of_its_kit(part, tmp_path, monkeypatch):
    kit = part("kit")
    monkeypatch.setattr(kit, "ROOT", tmp_path)
    (tmp_path / "src").mkdir()
    (tmp_path / "commit.json").write_text(json.dumps({"commit": "abc", "digest": kit._digest()}))
    assert kit.commit(tmp_path) == "abc"
    (tmp_path / "src/new.h").write_text("edited")
    assert kit.commit(tmp_path) == "abc-dirty"


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("wrong", [None, 0, -1])
def test_the_race_has_2_gb_and_times_only_right_answers(part, monkeypatch, dtype, wrong):
    races, rows = part("races"), []
    batch = races.main_shape(256, 64, dtype)
    assert 2e9 <= batch.copies * sum(batch.block[name].nbytes for name in "ab") < 2.1e9

    def solve(a, b):
        x = gpulls.lstsq(a, b).x
        x[wrong or 0, -1] += 0.01 * (wrong is not None)
        return x

    monkeypatch.setattr(races, "emit", lambda **row: rows.append(row))
    side = races.ways_of(batch.race, ["cpu"])[0]._replace(run=solve)
    assert races.run(batch._replace(copies=1), [side]) == (wrong is None)
    assert ("seconds" in rows[0]) == (wrong is None)


def test_the_figures_of_the_summary(part):
    """A million problems of 300 bytes in and out take 0.2 ms, which is half of 3 TB/s."""
    sizes = {"problems": 1e6, "input_bytes": 256e6, "output_bytes": 44e6}
    times = {"resident": 2e-4, "cpu": 4e-3, "host": 6.4e-3, "auto": 5e-3}
    cell = {"kind": "race", "shape": "8×3", "dtype": "float64"}
    rows = [
        cell | sizes | {"name": x, "seconds": y, "kernel_seconds": 1e-4} for x, y in times.items()
    ]
    peers = {"gelsBatched": 1e-4, "lineax": 9e-4, "normal equations": 4e-5, "jit": 3e-5}
    rows += [cell | {"name": x, "seconds": y, "problems": 1e5} for x, y in peers.items()]
    rows += [cell | {"name": "torch.linalg.lstsq", "error": "Traceback\nOutOfMemoryError"}]
    rows += [
        {"kind": "rate", "name": x, "bytes_per_second": y}
        for x, y in {"copy": 3e12, "pinned": 5e10}.items()
    ]
    report = dict.fromkeys(("card", "host", "commit", "date"), "?") | {"is_measurement": True}
    report["steps"] = {"race": {"status": "failed", "seconds": 1, "rows": rows}}
    text = part("summary").summary(report)
    row = "| 8×3 float64 | 0.200 | 0.100 | 0.500 ! | 5.00 | 2.00 | 20.0 | 0.800 | 1.25 ! | 0.300 |"
    assert row in text
    assert "torch.linalg.lstsq: OutOfMemoryError" in text
    assert "NO MEASUREMENT" not in text
    assert "NO MEASUREMENT" in part("summary").summary(report | {"is_measurement": False})


def test_the_metrics_of_the_profiler(part):
    text = """==PROF== Connected
"ID","Section Name","Metric Name","Metric Unit","Metric Value","Rule Name"
"0","Throughput","DRAM Throughput","%","81.5",
"0","SpeedOfLight","","","","SOLBottleneck"
"1","Launch Statistics","Grid Size","","31,250",
"""
    assert part("tools").metrics(text) == [{"DRAM Throughput, %": "81.5"}, {"Grid Size": "31,250"}]


def test_no_cuda_test_needs_what_a_gpu_machine_may_lack():
    def collected(*missing):
        program = f"import sys, pytest; sys.modules.update(dict.fromkeys({missing})); pytest.main()"
        command = [sys.executable, "-c", program, "--collect-only", "-qm", "cuda", "tests"]
        lines = subprocess.run(
            command, cwd=ROOT, capture_output=True, text=True
        ).stdout.splitlines()
        return {line for line in lines if "::" in line}

    every = collected()
    assert len(every) > 2000
    assert every == collected(
        "astropy", "cftime", "distributed", "mypy", "netCDF4", "pint", "polars"
    )


def test_the_docs_claim_what_the_kept_reports_show(part):
    reports = [json.loads(path.read_text()) for path in (ROOT / "bench/results").glob("*.json")]
    docs = (ROOT / "docs/devices.md").read_text(encoding="utf-8")
    assert ("No GPU has run" in docs) == (not reports)
    for report in reports:
        assert report["is_measurement"]
        assert report["card"] in docs
        assert report["commit"] in docs
