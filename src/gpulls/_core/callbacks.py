"""Tells a function of the caller's that cannot take CuPy arrays from one that is simply wrong."""

from collections.abc import Callable
from typing import Any

from gpulls._core.arrays import to_numpy
from gpulls._core.devices import Place

_MEND = (
    "{name} works on NumPy arrays, but not on the CuPy arrays that it gets on a GPU: {error!r}. "
    'If it uses a NumPy array of its own, convert that with cupy.asarray; or pass device="cpu"'
)


class NeedsHostError(TypeError):
    """A function works on NumPy arrays, but not on CuPy's."""


def for_place(name: str, function: Callable[..., Any], place: Place) -> Callable[..., Any]:
    """`function` of arrays and tuples of arrays, which may raise `NeedsHostError` on a GPU."""

    def on_gpu(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except MemoryError:
            raise
        except Exception as error:
            if _works_on_host(function, arguments):
                raise NeedsHostError(_MEND.format(name=name, error=error)) from error
            raise

    return on_gpu if place.is_cuda else function


def _works_on_host(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bool:
    copies = [tuple(map(to_numpy, x)) if isinstance(x, tuple) else to_numpy(x) for x in arguments]
    try:
        function(*copies)
    except Exception:
        return False
    return True
