"""The steps of the report, most valuable first, and the running of one within its time."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from racing.machine import ROOT

from gpu.rows import REHEARSAL_VARIABLE, ROWS_VARIABLE

_KEPT_CHARACTERS = 6000  # of the end of a step's output
_REHEARSAL_PATIENCE = 10  # times as long, as the stand-in may first have to be compiled
_PYTEST = "pytest -q -p xdist.plugin -p gpu.outcomes -p no:cacheprovider -n auto --dist worksteal"


class Step(NamedTuple):
    name: str
    seconds: int  # and whatever the steps before it have left of theirs
    command: str  # what follows `python -m`
    rehearsal: str = ""  # the same for the stand-in, if it differs
    tool: str = ""  # the program that it needs


STEPS = (
    Step("machine", 20, "gpu.machine"),
    Step("check", 50, "gpulls check --device cuda"),
    Step("demo", 15, "gpu.demo"),
    Step("race", 90, "gpu.races shapes"),
    Step("fits", 65, "gpu.races fits"),
    Step(
        "tests",
        125,
        f"{_PYTEST} --continue-on-collection-errors -m cuda --cuda-kernels=sampled tests",
        f"{_PYTEST} -p stand_in -m cuda --cuda-kernels=sampled tests/_dispatch/test_gpu_calls.py",
    ),
    Step(
        "frameworks",
        50,
        f"{_PYTEST} --maxprocesses 8 -m cuda tests/_pipeline/frameworks/test_devices.py",
        f"{_PYTEST} -m 'not cuda' -k forward tests/_pipeline/frameworks/test_devices.py",
    ),
    Step("sanitizer", 30, "gpu.tools sanitize", "gpu.probe check", "compute-sanitizer"),
    Step("profile", 20, "gpu.tools profile", "gpu.probe launch", "ncu"),
)


def without_paths(text: str) -> str:
    """A report is published, and so names no folder of its machine."""
    return re.sub(r"(?<![\w)\]])(?:\.\.)?(?:/[\w.+@~-]+)+/", "", text.replace(f"{ROOT}/", ""))


class Runner:
    def __init__(self, scratch: Path, site: Path | None, rehearses: bool, start: float) -> None:
        self._scratch, self._rehearses, self._deadline = scratch, rehearses, start
        unwanted = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "GPULLS_", "PYTHONDONTWRITEBYTECODE"
        kept = {name: x for name, x in os.environ.items() if not name.startswith(unwanted)}
        kept |= {name: x for name, x in os.environ.items() if name.startswith("GPULLS_NIST")}
        paths = [site, ROOT / "bench", ROOT / "tests/support", os.environ.get("PYTHONPATH")]
        self._environment = kept | {
            "PYTHONPATH": os.pathsep.join(str(path) for path in paths if path),
            "PYTHONUNBUFFERED": "1",
            "OPENBLAS_NUM_THREADS": "1",  # its threads would spin beside ours
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # the machine's own may warn, which is an error
        }
        if rehearses:  # the stand-in runs kernels for one thread
            self._environment |= {REHEARSAL_VARIABLE: "1", "GPULLS_NUM_THREADS": "1"}

    def _command(self, step: Step) -> list[str]:
        words = shlex.split((self._rehearses and step.rehearsal) or step.command)
        if not self._rehearses or words[0] == "pytest":
            return [sys.executable, "-m", *words]
        program = "import runpy, stand_in; runpy.run_module({!r}, run_name='__main__')"
        return [sys.executable, "-c", program.format(words[0]), *words[1:]]

    def run(self, step: Step) -> dict[str, Any]:
        start = time.monotonic()
        self._deadline += step.seconds * (_REHEARSAL_PATIENCE if self._rehearses else 1)
        if step.tool and not self._rehearses and not shutil.which(step.tool):
            return {"status": f"left out, as {step.tool} is missing", "seconds": 0, "rows": []}
        rows, log = (self._scratch / f"{step.name}.{kind}" for kind in ("jsonl", "log"))
        rows.touch()
        with log.open("w") as output:
            process = subprocess.Popen(
                self._command(step),
                cwd=ROOT,
                env=self._environment | {ROWS_VARIABLE: str(rows)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            status = "failed" if process.wait(self._deadline - start) else "passed"
        except subprocess.TimeoutExpired:
            status = "timed out"
        finally:
            with suppress(ProcessLookupError):  # its workers too
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        text = log.read_text(errors="replace")
        failures = "".join(re.findall(r"^FAILED .*\n", text[:-_KEPT_CHARACTERS], re.MULTILINE))
        return {
            "status": status,
            "seconds": round(time.monotonic() - start, 1),
            "rows": [_cleaned(json.loads(line)) for line in rows.read_text().split("\n")[:-1]],
            "output": without_paths(failures[:_KEPT_CHARACTERS] + text[-_KEPT_CHARACTERS:]),
        }


def _cleaned(row: dict[str, Any]) -> dict[str, Any]:
    return {name: without_paths(x) if isinstance(x, str) else x for name, x in row.items()}
