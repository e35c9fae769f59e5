"""Times rows of call_rows.py for one side: call_jobs.py gpulls, or call_jobs.py peer.

It reads the number of a row from each line, and answers with a line of JSON.
"""

import inspect
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import signal_solvers
from call_peers import DIFFERENCES, RIDGES, decay
from call_rows import ROWS, Inputs, Row

SECONDS, CHECKED = 0.15, 3


def ours(row: Row, inputs: Inputs) -> Callable[[], Any]:
    import gpulls

    code = compile(row.call, "a row", "eval")
    known = (
        {name: getattr(gpulls, name) for name in gpulls.__all__}
        | vars(signal_solvers)
        | {"exp": np.exp, "abs": abs, "decay": decay, "RIDGES": RIDGES, "DIFFERENCES": DIFFERENCES}
    )
    names = {name: known[name] for name in code.co_names if name in known}
    names |= {name: inputs[name] for name in code.co_names if inputs.has(name)}
    return lambda: eval(code, names)


def plain(row: Row) -> Row:
    """`lstsq` on the same shape."""
    return row._replace(
        call="lstsq(a, b, axis=-1)" if row.shape.kind == "shared" else "lstsq(a, b)"
    )


def theirs(row: Row, inputs: Inputs) -> Callable[[], Any]:
    arrays = [inputs[name] for name in inspect.signature(row.peer).parameters]
    if row.sample:
        arrays = [x[: row.sample] if len(x) == row.shape.problems else x for x in arrays]
    return lambda: row.peer(*arrays)


def first_answers(row: Row, answer: Any) -> list:
    """Without their signs, which a factorization is free to choose."""
    return np.abs(answer if row.shape.kind == "alone" else answer[:CHECKED]).tolist()


def microseconds(call: Callable[[], Any], problems: int) -> float:
    times: list[float] = []
    while len(times) < 2 or sum(times) < SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times) / problems * 1e6


def measure(side: str, row: Row, inputs: Inputs) -> dict[str, Any]:
    if side == "peer":
        call = theirs(row, inputs)
        return {
            "answers": first_answers(row, call()),
            "time": microseconds(call, row.sample or row.shape.problems),
        }
    import gpulls

    time.sleep(SECONDS)  # for the threads of the peers' BLAS to stop spinning
    found = {"plain": microseconds(ours(plain(row), inputs), row.shape.problems)}
    with gpulls.options(backend=row.backend):
        call = ours(row, inputs)
        return found | {
            "answers": first_answers(row, call()),
            "time": microseconds(call, row.shape.problems),
        }


def main(side: str) -> None:
    inputs = Inputs(ROWS[0].shape)
    for line in sys.stdin:
        row = ROWS[int(line)]
        inputs = inputs if inputs.shape == row.shape else Inputs(row.shape)
        print(json.dumps(measure(side, row, inputs)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
