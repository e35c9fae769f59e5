"""Every public function, as in the benchmark of every call, from resident and from host data."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import cupy
import numpy as np
from call_jobs import CHECKED, ours
from call_rows import DESIGN, ROWS, Inputs, Row
from call_tables import check

import gpulls
from gpu.rows import IS_REHEARSAL, attempt
from gpu.timing import kernel_seconds, timed
from gpulls._core.arrays import to_numpy
from gpulls._core.options import current_threads

_TIMES_THE_CPU_BATCH = 4
_FEW = 33  # problems, which are enough to get a kernel of their own


def chosen_rows() -> list[Row]:
    """The first row of each function, and those of a design that all the problems share."""
    rows = [row for row in ROWS if row.backend == "auto" and row.shape.kind != "alone"]
    first = {row.call.partition("(")[0]: row for row in reversed(rows)}
    chosen = [row for row in rows if row in first.values() or row.shape == DESIGN]
    return sorted(chosen, key=lambda row: [x.shape for x in chosen].index(row.shape))


class Resident(Inputs):
    def __init__(self, host: Inputs) -> None:
        super().__init__(host.shape)
        self.host = host

    def __missing__(self, name: str) -> Any:
        self[name] = cupy.asarray(self.host[name])
        return self[name]


def measure(row: Row, inputs: Inputs, device: str | None, expected: list[Any]) -> dict[str, Any]:
    """The first answers that it gets become those that are expected."""
    with gpulls.options(device=device):
        found = timed(call := ours(row, inputs))
        own = {} if device else {"kernel_seconds": kernel_seconds(call)}
    ends = found.answer[:CHECKED], found.answer[-CHECKED:]
    expected.append(np.abs([to_numpy(x) for x in ends]))
    check(row, expected[-1], expected[0])
    return {"problems": inputs.shape.problems} | found.figures() | own


def fits() -> Iterator[bool]:
    rows = chosen_rows()
    if not IS_REHEARSAL:  # CuPy compiles each of its operations on first use
        with ThreadPoolExecutor(current_threads()) as pool:
            for row in rows:  # an error will show again
                pool.submit(ours(row, Resident(Inputs(row.shape._replace(count=_FEW)))))
    host = Inputs(rows[0].shape._replace(count=1))
    for row in rows:
        count = _FEW if IS_REHEARSAL else _TIMES_THE_CPU_BATCH * row.shape.problems
        if host.shape != (shape := row.shape._replace(count=count)):
            host = Inputs(shape)
        ways = {"cpu": (host, "cpu"), "resident": (Resident(host), None), "auto": (host, "auto")}
        if "lambda" not in row.call:  # which would close over the host's arrays
            ways["host"] = host, "cuda"
        expected: list[Any] = []
        for name, (inputs, device) in ways.items():
            about = {"call": row.call, "shape": str(row.shape), "name": name}
            yield attempt(partial(measure, row, inputs, device, expected), kind="fit", **about)


if __name__ == "__main__":
    sys.exit(not all([*fits()]))
