"""Lends PyTorch and JAX arrays to NumPy or CuPy, through DLPack, so that they reach the kernels.

What cannot cross, such as a tensor that records a gradient, takes the portable code as it is.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

from gpulls._core.arrays import (
    Array,
    for_dlpack,
    is_jax_array,
    is_on_host,
    is_torch_array,
    namespace,
    tracks_gradient,
)
from gpulls._core.devices import HOST, DeviceError, Place, gpu, home_of
from gpulls._intake.pairing.axes import Arguments
from gpulls._interop.trees import Path, arrays_in, is_private, map_arrays, name_of, with_arrays

_CUDA = 2  # in DLPack's numbering


class CannotCrossError(Exception):
    """The call must be made on the caller's own arrays."""


class Bridge(NamedTuple):
    home: Place  # the caller's
    place: Place  # NumPy's or CuPy's, on the same device
    is_jax: bool

    @classmethod
    def to(cls, x: Array) -> "Bridge":
        try:
            kind, number = x.__dlpack_device__()
            if not (is_on_host(x) or kind == _CUDA):
                raise CannotCrossError
            return cls(home_of({"x": x}), gpu(number) if kind == _CUDA else HOST, is_jax_array(x))
        except (BufferError, ValueError, DeviceError) as error:
            raise CannotCrossError from error

    def take(self, x: Array) -> Array:
        """A view, but for bfloat16 and its like, which NumPy lacks."""
        xp = namespace(x)
        if tracks_gradient(x) or (is_torch_array(x) and sys.modules["torch"].jit.is_tracing()):
            raise CannotCrossError
        narrow = xp.isdtype(x.dtype, "real floating") and xp.finfo(x.dtype).bits < 32
        try:
            x = for_dlpack(xp.astype(x, xp.float32) if narrow and x.dtype != xp.float16 else x)
            with self.place.activate():
                return self.place.xp.from_dlpack(x)
        except (BufferError, RuntimeError) as error:
            raise CannotCrossError from error

    def give(self, x: Array) -> Array:
        """For an array of our own."""
        if is_bridged(x):
            return x
        with self.place.activate():
            x = self.place.put(x)
            if self.is_jax and self.place is HOST:
                import jax

                return jax.device_put(x, self.home.device)  # narrows 64 bits, if JAX is set to
            order = "C" if self.is_jax else "K"
            return self.home.xp.from_dlpack(self.place.xp.asarray(x, order=order))

    def give_all(self, found: Any) -> Any:
        """A result's private fields stay out of JAX, where they could lose their 64 bits."""

        def give(path: Path, x: Array) -> Array:
            return x if self.is_jax and is_private(path) else self.give(x)

        return map_arrays(give, found)


def is_bridged(x: Any) -> bool:
    return bool(is_torch_array(x) or is_jax_array(x))


def _check_jax(name: str, x: Array) -> None:
    if not is_jax_array(x):
        return
    import jax

    if isinstance(x, jax.core.Tracer):
        raise TypeError(
            f"{name} is traced by jax.jit, grad or vmap, but gpulls needs its values, and has no "
            "JAX derivative; call it outside, or within jax.pure_callback"
        )
    if len(x.devices()) > 1:
        raise ValueError(f"{name} is spread over devices; move it to one, with jax.device_put")


def cross(arguments: Arguments) -> tuple[Bridge | None, Arguments]:
    """With views in the place of any PyTorch or JAX arrays, if all of them can cross."""
    arrays = arrays_in(arguments)
    if not (foreign := {path: x for path, x in arrays.items() if is_bridged(x)}):
        return None, arguments
    for path, x in foreign.items():
        _check_jax(name_of(path), x)
    try:
        bridge = Bridge.to(next(iter(foreign.values())))
        home_of({name_of(path): x for path, x in arrays.items() if not is_private(path)})
        return bridge, with_arrays(arguments, {path: bridge.take(x) for path, x in foreign.items()})
    except CannotCrossError:
        return None, arguments


# Of the call that is under way: its bridge, and the views that stand for the caller's arrays.
_lent: ContextVar[tuple[Bridge, list[Array]] | None] = ContextVar("gpulls bridge", default=None)


def call_across(function: Callable[..., Any], arguments: Arguments) -> Any:
    bridge, views = cross(arguments)
    if bridge:
        given = arrays_in(arguments)
        token = _lent.set((bridge, [x for at, x in arrays_in(views).items() if x is not given[at]]))
        try:
            with suppress(CannotCrossError):  # from a callback
                return bridge.give_all(function(**views))
        finally:
            _lent.reset(token)
    return function(**arguments)


def as_callback(function: Callable[..., Any], like: Any) -> Callable[..., Any]:
    """`function` of the caller's, which expects arrays of the type that `like` was given in."""
    bridge, lent = _lent.get() or (None, [])
    if not bridge or not any(x is view for x in arrays_in(like).values() for view in lent):
        return function

    def across(*arrays: Array) -> Any:
        found = function(*map(bridge.give, arrays))
        _check_jax("the result of a callback", found)
        return bridge.take(found) if is_bridged(found) else found

    return across
