"""Times a call that works on a GPU, by the clock and by CUDA's events."""

import statistics
import time
from typing import Any
from unittest import mock

import cupy
from racing.race import Ready
from racing.runner import Timed

from gpu.rows import IS_REHEARSAL
from gpulls._kernels.cuda import backend

_SECONDS, _MOST_RUNS = 0.25, 1 if IS_REHEARSAL else 20


def timed(ready: Ready) -> Timed:
    """The medians by the clock, from an idle GPU to an idle GPU, and by events on the default
    stream. The first call, which compiles, does not count."""
    wait, stream = cupy.cuda.Device().synchronize, cupy.cuda.get_current_stream()
    clock, events = [], []
    while sum(clock[1:]) < _SECONDS and len(clock) <= _MOST_RUNS:
        answer = None  # so that its memory is reused
        ready.before()
        wait()
        first, start = stream.record(), time.perf_counter()
        answer = ready.call()
        last = stream.record()
        wait()
        clock.append(time.perf_counter() - start)
        events.append(cupy.cuda.get_elapsed_time(first, last) / 1e3)
    medians = statistics.median(clock[1:]), statistics.median(events[1:])
    return Timed(answer, dict(zip(("seconds", "event_seconds"), medians, strict=True)))


def timed_with_kernels(ready: Ready) -> Timed:
    """Adds the median time in gpulls's own kernels, by events around each launch."""
    answer, figures = timed(ready)
    launch, stream, runs = backend.launch, cupy.cuda.get_current_stream(), []

    def between_events(*arguments: Any) -> None:
        first = stream.record()
        launch(*arguments)
        runs[-1].append((first, stream.record()))

    with mock.patch.object(backend, "launch", between_events):
        timed(ready._replace(before=lambda: runs.append([])))
    sums = (sum(cupy.cuda.get_elapsed_time(*pair) for pair in run) for run in runs[1:])
    return Timed(answer, figures | {"kernel_seconds": statistics.median(sums) / 1e3})
