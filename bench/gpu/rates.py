"""The limits of the card, and the times that the estimates of dispatch stand in for."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import cupy
import cupyx
import numpy as np
from racing.race import Ready

import gpulls
from gpu.rows import IS_REHEARSAL, attempt
from gpu.timing import timed

_COPIED_BYTES = 1 << (16 if IS_REHEARSAL else 30)
# Small calls, and those near the point where cuSOLVER takes over from a warp for each matrix.
_LONE = [("lstsq", 1000, 8, 3), *(("lstsq", x, 400, 160) for x in (1, 4))]
_LONE += [("svd", x, 80, 80) for x in (1, 4)]
_CALLS = {"lstsq": lambda a, b: gpulls.lstsq(a, b).x, "svd": lambda a, _: gpulls.svd(a).s}


def _copy() -> dict[str, Any]:
    """It counts the bytes read and those written."""
    source = cupy.arange(_COPIED_BYTES // 8, dtype=np.float64)
    found = timed(Ready(partial(cupy.copyto, cupy.empty_like(source), source)))
    return {"bytes_per_second": 2 * _COPIED_BYTES / found.figures["event_seconds"]}


def _pinned() -> dict[str, Any]:
    source, target = cupyx.empty_pinned(_COPIED_BYTES // 8), cupy.empty(_COPIED_BYTES // 8)
    source[:], stream = 1, cupy.cuda.Stream(non_blocking=True)
    found = timed(Ready(lambda: (target.set(source, stream), stream.synchronize())))
    return {"bytes_per_second": _COPIED_BYTES / found.figures["seconds"]}


def of_memory() -> Iterator[bool]:
    yield attempt(_copy, kind="rate", name="copy")
    yield attempt(_pinned, kind="rate", name="pinned")


def _lone(function: str, count: int, m: int, n: int, backend: str) -> dict[str, Any]:
    m, n = (m // 8 + 7, n // 8 + 3) if IS_REHEARSAL else (m, n)
    a = np.random.default_rng(m).standard_normal((count, m, n))
    expected = np.linalg.svdvals(a) if function == "svd" else np.ones((count, n))
    with gpulls.options(backend=backend):
        call = partial(_CALLS[function], cupy.asarray(a), cupy.asarray(a.sum(axis=-1)))
        answer, figures = timed(Ready(call))
    np.testing.assert_allclose(answer.get(), expected, rtol=1e-9)
    return figures


def of_lone_problems() -> Iterator[bool]:
    backends = "auto", "kernel", "portable"
    for (function, count, m, n), backend in itertools.product(_LONE, backends):
        about = {"call": function, "shape": f"{m}×{n}", "problems": count, "name": backend}
        yield attempt(partial(_lone, function, count, m, n, backend), kind="lone", **about)
