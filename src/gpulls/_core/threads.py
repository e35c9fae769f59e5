"""Runs work that mostly releases the GIL on threads that live for one call."""

import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


def in_threads(
    work: Callable[[_Item], _Answer], items: Sequence[_Item], threads: int
) -> Iterator[_Answer]:
    """The answers in order. Each is found with the caller's options."""
    if threads <= 1:
        yield from map(work, items)
        return
    from concurrent.futures import ThreadPoolExecutor  # not for every import of gpulls

    pool = ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
        yield from (future.result() for future in futures)
    finally:
        pool.shutdown(cancel_futures=True)
