"""Runs work that mostly releases the GIL on threads that live for one call."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from gpulls._core.progress import report_ahead

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")
_LOOK_SECONDS = 0.2

# Of each pool that this thread works for: set once nobody waits for its answers any longer.
_stops: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "gpulls stops", default=()
)


class _Abandoned(BaseException):
    """Ends the work of a thread. It is no `Exception`, which a caller's function might catch."""


def checkpoint() -> None:
    """Python gives Ctrl-C to the main thread alone, so long work on any other must ask."""
    for stop in _stops.get():
        if stop.is_set():
            raise _Abandoned


def in_threads(
    work: Callable[[_Item], _Answer], items: Sequence[_Item], threads: int
) -> Iterator[_Answer]:
    """The answers in order. Each is found with the caller's options."""
    if threads <= 1:
        yield from map(work, items)
        return
    from concurrent.futures import ThreadPoolExecutor, wait  # not for every import of gpulls

    pool, stop, context = ThreadPoolExecutor(threads), threading.Event(), contextvars.copy_context()
    context.run(_stops.set, (*_stops.get(), stop))
    try:
        for future in [pool.submit(context.copy().run, work, item) for item in items]:
            while not future.done() and not wait([future], _LOOK_SECONDS).done:
                checkpoint()
                report_ahead(0)
            yield future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
