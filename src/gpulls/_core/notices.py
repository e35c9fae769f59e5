"""Warnings, which point at the caller's own line."""

import sys
import warnings

_OWN_MODULES = ("gpulls.", "contextlib")  # the second lies between us and our context managers
_warned: set[str] = set()


def warn(message: str, category: type[Warning]) -> None:
    level = 1  # of the first caller outside the package
    while sys._getframe(level - 1).f_globals.get("__name__", "").startswith(_OWN_MODULES):
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_once(topic: str, message: str) -> None:
    """About the machine, which a process needs to hear only once."""
    if topic not in _warned:
        _warned.add(topic)
        warn(message, RuntimeWarning)
