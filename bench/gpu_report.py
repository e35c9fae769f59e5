"""Checks and times gpulls on a GPU with no network, within eight minutes, and writes one report."""

import argparse
import datetime
import json
import re
import sys
import tempfile
import time
from pathlib import Path

from gpu import kit
from gpu.steps import STEPS, Runner
from gpu.summary import summary
from racing.machine import ROOT


def main() -> int:
    start, names = time.monotonic(), [step.name for step in STEPS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kit", type=Path, help="the folder of make gpu-kit, to install from")
    parser.add_argument("--rehearse", action="store_true", help="on the stand-in, at toy sizes")
    parser.add_argument("--steps", nargs="+", choices=names[1:], default=names[1:])
    parser.add_argument("--results", type=Path, help="the folder for the report")
    given = parser.parse_args()
    steps = [STEPS[0], *(step for step in STEPS[1:] if step.name in given.steps)]
    is_kept = len(steps) == len(STEPS) and not given.rehearse
    folder = given.results or ROOT / ("bench/results" if is_kept else "build")
    report = {
        "is_measurement": not given.rehearse,
        "date": datetime.date.today().isoformat(),
        "commit": kit.commit(given.kit),
        "steps": {},
    }
    with tempfile.TemporaryDirectory() as scratch:
        site = kit.install(given.kit, Path(scratch)) if given.kit else None
        runner = Runner(Path(scratch), site, given.rehearse, start)
        for step in steps:
            report["steps"][step.name] = found = runner.run(step)
            print(f"{step.name}: {found['status']}, in {found['seconds']:.0f} s", flush=True)
            if step is STEPS[0]:
                if not found["rows"]:
                    print(found["output"])
                    return 1
                report |= found["rows"].pop()
                path = folder / f"{re.sub('[^a-z0-9]+', '-', report['card'].lower())}.json"
                folder.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(report, indent=1) + "\n")  # in case this is cut short
    print(f"\nWrote {path}.\n\n{summary(report)}")
    return any(x["status"] in ("failed", "timed out") for x in report["steps"].values())


if __name__ == "__main__":
    sys.exit(main())
