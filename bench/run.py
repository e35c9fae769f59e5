"""Races gpulls against its peers on the CPU. A whole run writes figures.json, and then the docs."""

import argparse
import datetime
import json
import re
import sys
import time
from functools import partial
from pathlib import Path

from publish import FIGURES, publish
from races import RACES
from racing.machine import commit, host
from racing.runner import contest
from racing.tables import figure
from racing.workers import Workers

from gpulls._kernels.cpu.backend import DEFAULT_SET

ROUNDS = 3


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the jobs to run, and just print")
    parser.add_argument("--alone", action="store_true", help="leave the peers out, and just print")
    parser.add_argument("--python", default=sys.executable, help="with gpulls, PyTorch and JAX")
    parser.add_argument("--peers-python", default=sys.executable, help="with the other peers")
    parser.add_argument("--out", type=Path, help="a file for the figures of any run")
    given, start, times, failures = parser.parse_args(), time.monotonic(), {}, 0
    about = {"date": str(datetime.date.today()), "commit": commit(), "host": host()}
    with Workers({"gpulls": given.python, "peers": given.peers_python}) as workers:
        for race in (x for job, x in RACES.items() if re.search(given.only, job)):
            print(race.job, flush=True)
            sides, own = (race.ours, *race.peers * (not given.alone)), {}
            for side, row in contest(sides, partial(workers.turn, race), ROUNDS):
                if "error" in row:
                    failures += 1
                    print(f"  {side.label} failed: {row['error']}")
                    continue
                own[side.label] = float(f"{1e6 * row['seconds'] / row['problems']:.4g}")
                ratio = own[side.label] / next(iter(own.values()))
                print(f"  {figure(own[side.label], 3):>9} µs {figure(ratio):>6}×  {side.label}")
            times[race.job] = own
    about |= {"instruction_set": DEFAULT_SET, "minutes": round((time.monotonic() - start) / 60)}
    versions = dict(sorted(workers.versions.items()))
    report = about | {"versions": versions, "microseconds": times}
    is_whole = not (given.only or given.alone or given.out or failures)
    if path := FIGURES if is_whole else given.out:
        path.write_text(json.dumps(report, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    if is_whole:
        publish()
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
