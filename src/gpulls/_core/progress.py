"""Reports how far a call has come."""

import itertools
import threading
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from gpulls._core.options import Progress, current_progress, is_rehearsal

_meter: ContextVar["Meter | None"] = ContextVar("gpulls meter", default=None)


def run_with_progress(steps: Iterable[int], total: int) -> None:
    """Run `steps`, each of which yields the number of problems that it finished."""
    if is_rehearsal():
        return
    if not (report := current_progress()) and _meter.get() is None:
        sum(steps)
        return
    token = _meter.set(meter := Meter(report, total))
    try:
        meter.start()
        for count in steps:
            meter.add(count)
    finally:
        _meter.reset(token)
        meter.finish()


def report_ahead(count: int) -> None:
    """Tells of problems that are done, though the step that they belong to is not."""
    if meter := _meter.get():
        meter.foresee(count)


class Meter:
    """Counts the problems that any thread finishes, on a bar or to a callable.

    Once they are all done it starts afresh, as a lazy result may be computed again. A copy in
    another process is silent.
    """

    def __init__(self, report: Progress, total: int) -> None:
        self._report, self._total, self._lock = report, total, threading.Lock()
        self._bar_type = _bar_type() if report is True else None
        self._bar: Any = None
        self._done = self._ahead = self._shown = 0
        self._thread = threading.get_ident()

    def __reduce__(self) -> tuple[Any, ...]:
        return Meter, (None, self._total)

    def start(self) -> None:
        if self._bar_type and self._bar is None:
            self._bar = self._bar_type(total=self._total, unit=" problems", unit_scale=True)

    def add(self, count: int) -> None:
        with self._lock:
            self._done, self._ahead = self._done + count, max(self._ahead - count, 0)
            self._show()

    def foresee(self, count: int) -> None:
        """The caller's own thread shows it, as a callable may not expect others."""
        with self._lock:
            self._ahead += count
            if threading.get_ident() == self._thread:
                self._show()

    def _show(self) -> None:
        is_over = self._done >= self._total
        shown = self._total if is_over else min(self._done + self._ahead, self._total - 1)
        if shown > self._shown or is_over:
            self.start()
            self._shown = shown
            if self._bar is not None:
                self._bar.update(shown - self._bar.n)
            elif callable(self._report):
                self._report(shown, self._total)
        if is_over:
            self.finish()

    def finish(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._done, self._ahead, self._shown = None, 0, 0, 0


def _bar_type() -> Any:
    try:
        from tqdm.auto import tqdm  # a widget in a notebook
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm


class Tally:
    """Keeps work that is started again from being reported twice."""

    def __init__(self) -> None:
        self._reported = 0

    def news(self, attempt: Iterator[int]) -> Iterator[int]:
        for done in itertools.accumulate(attempt):
            if done > self._reported:
                count, self._reported = done - self._reported, done
                yield count
