"""`lstsq` on the main shapes, against the card's own limits, our CPU kernels and the peers.

The contestants take turns, ours first, since a peer that faults may leave the GPU unusable.
"""

import itertools
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import cupy
import cupyx
import numpy as np

import gpulls
from gpu.peers import PEERS
from gpu.problems import Problems
from gpu.rows import IS_REHEARSAL, attempt
from gpu.timing import kernel_seconds, timed
from gpulls._core import transfers
from gpulls._diagnostics.solver_cases import MAIN_SHAPES

EVERY = [Problems(m, n, dtype) for dtype in ("float64", "float32") for m, n in MAIN_SHAPES]
_COPIED_BYTES = 1 << (16 if IS_REHEARSAL else 30)
_PEER_SECONDS = 0.1  # a peer that would take longer over the batch gets a sample
# Small calls, and those near the point where cuSOLVER takes over from a warp for each matrix.
_LONE = [("lstsq", 1000, 8, 3), *(("lstsq", x, 400, 160) for x in (1, 4))]
_LONE += [("svd", x, 80, 80) for x in (1, 4)]


def copy_rate() -> dict[str, Any]:
    """It counts the bytes read and those written."""
    source = cupy.arange(_COPIED_BYTES // 8, dtype=np.float64)
    found = timed(partial(cupy.copyto, cupy.empty_like(source), source))
    return {"bytes_per_second": 2 * _COPIED_BYTES / found.event_seconds}


def pinned_rate() -> dict[str, Any]:
    source, target = cupyx.empty_pinned(_COPIED_BYTES // 8), cupy.empty(_COPIED_BYTES // 8)
    source[:], stream = 1, cupy.cuda.Stream(non_blocking=True)
    found = timed(lambda: (target.set(source, stream), stream.synchronize()))
    return {"bytes_per_second": _COPIED_BYTES / found.seconds}


def ours(problems: Problems, arrays: list[Any], device: str | None) -> dict[str, Any]:
    call = partial(gpulls.lstsq, *arrays, device=device)
    found = timed(call)
    problems.check(found.answer.check().x, problems.copies)
    figures = {
        "problems": len(arrays[0]),
        "input_bytes": sum(x.nbytes for x in arrays),
        "output_bytes": sum(x.nbytes for x in vars(found.answer).values()),
    }
    return figures | found.figures() | ({} if device else {"kernel_seconds": kernel_seconds(call)})


def peer(name: str, problems: Problems) -> dict[str, Any]:
    def measure(copies: int) -> dict[str, Any]:
        entry = PEERS[name](problems, copies)
        found = timed(entry.call, entry.before)
        problems.check(found.answer, copies)
        return {"problems": copies * problems.block} | found.figures()

    cupy.get_default_memory_pool().free_all_blocks()
    probe = measure(1)
    copies = min(int(_PEER_SECONDS / probe["seconds"]), problems.copies)
    return measure(copies) if copies > 1 and not IS_REHEARSAL else probe


def lone(function: str, count: int, m: int, n: int, backend: str) -> dict[str, Any]:
    m, n = (m // 8 + 7, n // 8 + 3) if IS_REHEARSAL else (m, n)
    a = np.random.default_rng(m).standard_normal((count, m, n))
    call = {"lstsq": lambda a, b: gpulls.lstsq(a, b).x, "svd": lambda a, _: gpulls.svd(a).s}[
        function
    ]
    expected = np.linalg.svdvals(a) if function == "svd" else np.ones((count, n))
    with gpulls.options(backend=backend):
        found = timed(partial(call, cupy.asarray(a), cupy.asarray(a.sum(axis=-1))))
    np.testing.assert_allclose(found.answer.get(), expected, rtol=1e-9)
    return found.figures()


def with_transfers(problems: Problems, arrays: list[Any], threads: int, mib: int) -> dict[str, Any]:
    with mock.patch.multiple(transfers, _MOST_THREADS=threads, _LARGEST_PIECE_BYTES=mib << 20):
        return ours(problems, arrays, "cuda")


def race() -> Iterator[bool]:
    yield attempt(copy_rate, kind="rate", name="copy")
    yield attempt(pinned_rate, kind="rate", name="pinned")

    def cell(problems: Problems, name: str, measure: Any, kind: str = "race", **more: Any) -> bool:
        about = {"shape": f"{problems.m}×{problems.n}", "dtype": problems.dtype}
        return attempt(measure, kind=kind, **about, name=name, **more)

    for x in EVERY:
        yield cell(x, "resident", lambda x=x: ours(x, x.tiled(cupy, x.copies), None))
    for x in EVERY:
        arrays = x.tiled(np, x.copies)
        for name, device in (("cpu", "cpu"), ("host", "cuda"), ("auto", "auto")):
            yield cell(x, name, partial(ours, x, arrays, device))
        for threads, mib in itertools.product((4, 8, 16), (4, 16)) if x is EVERY[0] else ():
            measure = partial(with_transfers, x, arrays, threads, mib)
            yield cell(x, "host", measure, "transfers", threads=threads, piece_mib=mib)
    for (function, count, m, n), backend in itertools.product(
        _LONE, ("auto", "kernel", "portable")
    ):
        about = {"call": function, "shape": f"{m}×{n}", "problems": count, "name": backend}
        yield attempt(partial(lone, function, count, m, n, backend), kind="lone", **about)
    for name, x in itertools.product(PEERS, EVERY[::7] if IS_REHEARSAL else EVERY):
        yield cell(x, name, partial(peer, name, x))


if __name__ == "__main__":
    sys.exit(not all([*race()]))
