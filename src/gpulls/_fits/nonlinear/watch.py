"""What the chunks of one call have seen, which the caller hears of once all have ended."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from gpulls._core.notices import warn

_ROUNDED = (
    "the parameters have the single precision of y, which rounds some by more than their standard "
    "errors, so those errors have been widened; pass y as float64, or count t from a nearer origin"
)


@dataclass
class CallWatch:
    # Of `f` and `jac`: an error that one raised for all of a chunk, or None once it has run.
    errors: dict[str, Exception | None] = field(default_factory=dict)
    has_rounded: bool = False


current_watch: ContextVar[CallWatch] = ContextVar("gpulls watch")


@contextmanager
def watching(is_outermost: bool) -> Iterator[None]:
    """The batches of a call with groups share the call's watch. A block of Dask has its own."""
    if not is_outermost and current_watch.get(None) is not None:
        yield
        return
    token = current_watch.set(watch := CallWatch())
    try:
        yield
    finally:
        current_watch.reset(token)
    for error in watch.errors.values():
        if error is not None:
            raise error
    if watch.has_rounded:
        warn(_ROUNDED, RuntimeWarning)
