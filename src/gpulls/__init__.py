"""Least squares by the million: stable, batched, with a status per problem."""

import lazy_loader as _lazy_loader

from gpulls import _old_paths  # noqa: F401

__version__ = "0.3.0"

# __init__.pyi lists the public names. Each loads on first use.
_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Keeps what it loads, as to look it up again would add a tenth to a small call."""
    return globals().setdefault(name, _load(name))
