"""The table of every public call: against plain `lstsq` on the same shape, and against its peer."""

import json
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
from call_rows import ROWS, Row
from tables import figure, markdown

ROUNDS = 3


def check(row: Row, ours: list, theirs: list) -> None:
    """A time counts only where the two agree."""
    tolerance = 1e-4 if row.shape.kind == "float32" else row.tolerance
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=row.call)


def _ask(process: subprocess.Popen, number: int) -> dict:
    print(number, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def table(commands: list[tuple[list[str], dict[str, str]]]) -> str:
    """Of gpulls and then of its peers, each with its environment. They take turns on each row."""
    lines, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        sides = [stack.enter_context(subprocess.Popen(x, env=y, **pipes)) for x, y in commands]
        for number, row in enumerate(ROWS):
            ours, *peers = zip(
                *([_ask(x, number) for x in sides] for _ in range(ROUNDS)), strict=True
            )
            check(row, ours[0]["answers"], peers[0][0]["answers"])
            time, plain = (min(x[name] for x in ours) for name in ("time", "plain"))
            peer = min(x["time"] for side in peers for x in side)
            call = f"`{row.call}`" + ", portable" * (row.backend == "portable")
            figures = figure(time), figure(time / plain), row.label, figure(peer / time)
            lines.append([call, str(row.shape), *figures])
            print(*lines[-1], file=sys.stderr)
    heads = ["call", "m×n", "µs", "times the cost of `lstsq`", "peer", "times faster than the peer"]
    return markdown(heads, lines)
