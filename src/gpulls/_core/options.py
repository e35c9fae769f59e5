"""Settings: from the innermost `options` block, else `set_options`, else the environment."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from enum import Enum
from typing import Any, TypeAlias

from gpulls._core.checks import check_choice, check_integer

Progress: TypeAlias = bool | Callable[[int, int], object] | None


class _Unchanged(Enum):
    UNCHANGED = "unchanged"

    def __repr__(self) -> str:
        return "<unchanged>"


_UNCHANGED = _Unchanged.UNCHANGED

_process: dict[str, Any] = {}
_scoped: ContextVar[dict[str, Any] | None] = ContextVar("gpulls options", default=None)


def options(
    *,
    device: str | _Unchanged | None = _UNCHANGED,
    backend: str | _Unchanged | None = _UNCHANGED,
    threads: int | _Unchanged | None = _UNCHANGED,
    progress: Progress | _Unchanged = _UNCHANGED,
) -> AbstractContextManager[None]:
    """Change settings inside a `with` block, for this thread or asyncio task alone.

    A setting that is left out stays as it is, and `None` restores its default.

    Parameters
    ----------
    device
        Where the work is done: `"cpu"`, `"cuda"`, `"cuda:1"`, or `"auto"` for a usable GPU if
        the work should repay the moving of the data, else the CPU. Default: `GPULLS_DEVICE`, else
        where the data is.
    backend
        `"auto"` uses the compiled kernels where they apply. `"portable"` uses only the slower
        Python code, and `"kernel"` raises an error if no kernel applies to a call.
    threads
        The most threads that a CPU kernel uses. Default: `GPULLS_NUM_THREADS`, else
        `OMP_NUM_THREADS`, else the cores that this process may use.
    progress
        `True` for a tqdm bar, or a callable that receives the number of problems done and their
        total.

    Examples
    --------
    >>> import gpulls
    >>> with gpulls.options(backend="portable", threads=1):
    ...     gpulls.lstsq([[1.0], [1.0]], [1.0, 3.0]).x
    array([2.])
    """
    return _scope(_checked(device=device, backend=backend, threads=threads, progress=progress))


def set_options(
    *,
    device: str | _Unchanged | None = _UNCHANGED,
    backend: str | _Unchanged | None = _UNCHANGED,
    threads: int | _Unchanged | None = _UNCHANGED,
    progress: Progress | _Unchanged = _UNCHANGED,
) -> None:
    """Change settings for the whole process.

    The arguments are those of `options`, whose blocks take precedence.

    Examples
    --------
    >>> import gpulls
    >>> gpulls.set_options(threads=2)
    >>> gpulls.set_options(threads=None)  # the default again
    """
    _process.update(_checked(device=device, backend=backend, threads=threads, progress=progress))


@contextmanager
def _scope(changes: dict[str, Any]) -> Iterator[None]:
    token = _scoped.set((_scoped.get() or {}) | changes)
    try:
        yield
    finally:
        _scoped.reset(token)


def _checked(**settings: Any) -> dict[str, Any]:
    changes = {name: value for name, value in settings.items() if value is not _UNCHANGED}
    if (device := changes.get("device")) is not None:
        check_device("device", device)
    if (backend := changes.get("backend")) is not None:
        check_choice("backend", backend, ("auto", "portable", "kernel"))
    if (threads := changes.get("threads")) is not None:
        changes["threads"] = check_integer("threads", threads)
        if threads < 1:
            raise ValueError(f"threads must be at least 1, or None for every core, not {threads}")
    progress = changes.get("progress")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a callable, not {progress!r}")
    return changes


def check_device(name: str, device: Any) -> str:
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", device):
        raise ValueError(f'{name} must be "cpu", "cuda", "cuda:<number>" or "auto", not {device!r}')
    return device


def _setting(name: str) -> Any:
    scoped = _scoped.get()
    return scoped[name] if scoped and name in scoped else _process.get(name)


def current_backend() -> str:
    return _setting("backend") or "auto"


def for_tasks() -> dict[str, Any]:
    """The settings of now, for tasks that run elsewhere and later, one to a core."""
    threads = _setting("threads") or 1
    return {"device": current_device(), "backend": current_backend(), "threads": threads}


def scoped_settings() -> dict[str, Any]:
    """The settings of the enclosing `options` blocks, for work in another thread or later."""
    scoped = _scoped.get() or {}
    return {name: scoped[name] for name in ("device", "backend", "threads") if name in scoped}


def rehearsal() -> AbstractContextManager[None]:
    """Within this, a call checks its arguments and makes its outputs, but does not fill them."""
    return _scope({"rehearsal": True, "backend": "portable"})


def is_rehearsal() -> bool:
    return bool(_setting("rehearsal"))


def current_progress() -> Progress:
    progress: Progress = _setting("progress")
    return progress


def current_device() -> str | None:
    if device := _setting("device"):
        return str(device)
    named = os.environ.get("GPULLS_DEVICE")
    return check_device("GPULLS_DEVICE", named) if named else None


def current_threads() -> int:
    if threads := _setting("threads"):
        return int(threads)
    if own := os.environ.get("GPULLS_NUM_THREADS", "").strip():
        if not own.isdecimal() or int(own) < 1:
            raise ValueError(f"GPULLS_NUM_THREADS must be a whole number from 1 up, not {own!r}")
        return int(own)
    # OpenMP allows a list, outermost level first. A bad value is not ours to report.
    openmp = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if openmp.isdecimal() and int(openmp) > 0:
        return int(openmp)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
