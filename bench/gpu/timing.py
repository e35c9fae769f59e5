"""Times a call that works on a GPU, by the clock and by CUDA's events."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import cupy

from gpu.rows import IS_REHEARSAL
from gpulls._kernels.cuda import backend

_SECONDS, _MOST_RUNS = 0.25, 1 if IS_REHEARSAL else 20


class Timed(NamedTuple):
    answer: Any
    seconds: float  # the median by the clock, from an idle GPU to an idle GPU
    event_seconds: float  # the same by events on the default stream

    def figures(self) -> dict[str, float]:
        return {"seconds": self.seconds, "event_seconds": self.event_seconds}


def timed(call: Callable[[], Any], before: Callable[[], Any] = lambda: None) -> Timed:
    """`before` is not timed, and nor is the first call, which compiles."""
    wait, stream = cupy.cuda.Device().synchronize, cupy.cuda.get_current_stream()
    clock, events = [], []
    while sum(clock[1:]) < _SECONDS and len(clock) <= _MOST_RUNS:
        answer = None  # so that its memory is reused
        before()
        wait()
        first, start = stream.record(), time.perf_counter()
        answer = call()
        last = stream.record()
        wait()
        clock.append(time.perf_counter() - start)
        events.append(cupy.cuda.get_elapsed_time(first, last) / 1e3)
    return Timed(answer, statistics.median(clock[1:]), statistics.median(events[1:]))


def kernel_seconds(call: Callable[[], Any]) -> float:
    """The median time that gpulls's own kernels take of a call, by events around each launch."""
    launch, stream, runs = backend.launch, cupy.cuda.get_current_stream(), []

    def between_events(*arguments: Any) -> None:
        first = stream.record()
        launch(*arguments)
        runs[-1].append((first, stream.record()))

    with mock.patch.object(backend, "launch", between_events):
        timed(call, before=lambda: runs.append([]))
    sums = (sum(cupy.cuda.get_elapsed_time(*pair) for pair in run) for run in runs[1:])
    return statistics.median(sums) / 1e3
