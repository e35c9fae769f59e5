"""Lends PyTorch and JAX arrays to NumPy or CuPy, through DLPack, so that they reach the kernels.

The arrays of a device that has no float64 are copied to the host instead, whatever their library.
What cannot cross, such as a tensor that records a gradient, takes the portable code as it is.
"""

import sys
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import (
    NUMPY_TYPES,
    Array,
    device_of,
    for_dlpack,
    is_abstract,
    is_array,
    is_cupy_array,
    is_dask_array,
    is_jax_array,
    is_on_host,
    is_sparse_array,
    is_torch_array,
    is_traced,
    namespace,
    to_numpy,
    tracks_gradient,
    unwrapped,
)
from gpulls._core.devices import HOST, DeviceError, Place, gpu, has_double, home_of
from gpulls._core.notices import warn_once
from gpulls._intake.pairing.axes import Operands
from gpulls._pipeline.frameworks.exactness import in_full_precision
from gpulls._pipeline.trees import Path, arrays_in, is_private, map_arrays, name_of, with_arrays

_CUDA = 2  # in DLPack's numbering
NARROWED = {"float64": "float32", "complex128": "complex64", "int64": "int32"}


class CannotCrossError(Exception):
    """The call must be made on the caller's own arrays."""


class TracedCallbackError(Exception):
    """A callback gave an array that PyTorch or JAX traces, which is the one argument."""


class _Stream(NamedTuple):
    """A CUDA stream, by the protocol that only the newest PyTorch has."""

    address: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.address


@contextmanager
def on_stream(place: Place, address: int) -> Iterator[None]:
    """CuPy works on this stream of another library's."""
    import cupy

    with place.activate(), cupy.cuda.Stream.from_external(_Stream(address)):
        yield


class Bridge(NamedTuple):
    home: Place  # the caller's
    place: Place  # NumPy's or CuPy's
    is_jax: bool
    copies: bool = False  # or else the two are on the same device

    @classmethod
    def to(cls, x: Array) -> "Bridge":
        home = home_of({"x": x})
        if _is_framework(x) and (place := HOST if is_on_host(x) else _gpu_of(x)):
            return cls(home, place, is_jax_array(x))
        if has_double(home.xp, home.device):
            raise CannotCrossError
        return cls(home, HOST, is_jax_array(x), copies=True)

    @contextmanager
    def lending(self) -> Iterator[None]:
        """Keeps the two libraries from reusing memory that the other's kernels have yet to read.

        DLPack orders the making of an array, but not its end. PyTorch and CuPy reuse memory only
        on the stream that it was made on, so they share one. JAX does not give out its stream, so
        the work must end before its arrays are let go.
        """
        if not self.place.is_cuda:
            yield
        elif self.is_jax:
            try:
                yield
            finally:
                self.place.wait()
        else:
            stream = sys.modules["torch"].cuda.current_stream(self.home.device)
            with on_stream(self.place, stream.cuda_stream):
                yield

    def take(self, x: Array) -> Array:
        """A view, but for bfloat16 and its like, which NumPy lacks."""
        xp = namespace(x)
        if tracks_gradient(x) or (is_torch_array(x) and sys.modules["torch"].jit.is_tracing()):
            if self.copies:
                return x.cpu()
            raise CannotCrossError
        if x.dtype != xp.float32 and xp.isdtype(x.dtype, "real floating"):
            is_missing = xp.finfo(x.dtype).bits < 32 and x.dtype != xp.float16
            x = xp.astype(x, xp.float32) if is_missing else x
        if self.copies:
            return to_numpy(x)
        try:
            with self.place.activate():
                return self.place.xp.from_dlpack(for_dlpack(x))
        except (BufferError, RuntimeError) as error:
            raise CannotCrossError from error

    def give(self, x: Array) -> Array:
        """Hands an array of our own to the caller's library."""
        if self.copies:
            return self._copied_home(x)
        if _is_framework(x):
            return x
        with self.place.activate():
            x = self.place.put(x)
            if self.is_jax and self.place is HOST:
                import jax

                return jax.device_put(x, self.home.device)  # narrows 64 bits, if JAX is set to
            order = "C" if self.is_jax else "K"
            return self.home.xp.from_dlpack(self.place.xp.asarray(x, order=order))

    def _copied_home(self, x: Array) -> Array:
        xp, device = self.home.xp, self.home.device
        name = str(x.dtype).rpartition(".")[2]
        if name not in _types_on(self.home):
            name = NARROWED.get(name, name)
        if is_torch_array(x):
            return x.to(getattr(xp, name)).to(device)
        with np.errstate(all="ignore"):
            return xp.asarray(np.array(x, name, order="C"), device=device)

    def give_all(self, found: Any) -> Any:
        """A result's private fields stay where they are, if they could lose their 64 bits."""

        def give(path: Path, x: Array) -> Array:
            return x if (self.is_jax or self.copies) and is_private(path) else self.give(x)

        return map_arrays(give, found)


def _types_on(place: Place) -> Container[str]:
    types: Container[str] = place.xp.__array_namespace_info__().dtypes(device=place.device)
    return types


def _gpu_of(x: Array) -> Place | None:
    """Where CuPy can read `x`, if it can."""
    try:
        kind, number = x.__dlpack_device__()
    except (BufferError, ValueError):
        return None
    return usable_gpu(number) if kind == _CUDA else None


def usable_gpu(number: int | None) -> Place | None:
    """None, with a warning, if CuPy cannot work there."""
    try:
        return gpu(number)
    except DeviceError as error:
        warn_once("cupy", f"With CuPy, these arrays would reach the far faster kernels. {error}")
        return None


def _is_framework(x: Any) -> bool:
    return bool(is_torch_array(x) or is_jax_array(x))


def is_bridged(x: Any) -> bool:
    if isinstance(x, NUMPY_TYPES) or not is_array(x):
        return False
    if _is_framework(x):
        return True
    if is_cupy_array(x) or is_dask_array(x) or is_sparse_array(x):
        return False
    xp = namespace(x)
    return hasattr(xp, "__array_namespace_info__") and not has_double(xp, device_of(x))


def _check_values(name: str, x: Array) -> None:
    """Raises if `x` is traced, for a function that needs its values."""
    if is_abstract(x) or (is_torch_array(x) and unwrapped(x).ndim > x.ndim):
        mend = "call it within jax.pure_callback" if is_jax_array(x) else "pass it the whole batch"
        raise TypeError(
            f"{name} is traced, as by jit, grad or vmap, which this function does not support; "
            f"call it outside, or {mend}"
        )
    if is_jax_array(x) and len(x.devices()) > 1:
        raise ValueError(f"{name} is spread over devices; move it to one, with jax.device_put")


def cross(arguments: Operands) -> tuple[Bridge | None, Operands]:
    """The arguments with views in place of any PyTorch or JAX arrays, if all of them can cross."""
    arrays = arrays_in(arguments)
    if not (foreign := {path: x for path, x in arrays.items() if is_bridged(x)}):
        return None, arguments
    for path, x in foreign.items():
        _check_values(name_of(path), x)
    try:
        bridge = Bridge.to(next(iter(foreign.values())))
        home_of({name_of(path): x for path, x in arrays.items() if not is_private(path)})
        return bridge, with_arrays(arguments, {path: bridge.take(x) for path, x in foreign.items()})
    except CannotCrossError:
        return None, arguments


# Of the call that is under way: its bridge, and the views that stand for the caller's arrays.
_lent: ContextVar[tuple[Bridge, list[Array]] | None] = ContextVar("gpulls bridge", default=None)


def call_across(function: Callable[..., Any], arguments: Operands) -> Any:
    bridge, views = cross(arguments)
    if bridge:
        given = arrays_in(arguments)
        token = _lent.set((bridge, [x for at, x in arrays_in(views).items() if x is not given[at]]))
        try:
            with suppress(CannotCrossError), bridge.lending():  # the error, from a callback
                found = (in_full_precision(function) if bridge.copies else function)(**views)
                return bridge.give_all(found)
        finally:
            _lent.reset(token)
    return in_full_precision(function)(**arguments)


def as_callback(function: Callable[..., Any], like: Any) -> Callable[..., Any]:
    """`function` of the caller's, which expects arrays of the type that `like` was given in."""
    bridge, lent = _lent.get() or (None, [])
    if not bridge or not any(x is view for x in arrays_in(like).values() for view in lent):
        return function

    def across(*arrays: Array) -> Any:
        found = function(*map(bridge.give, arrays))
        if not is_bridged(found) or is_traced(found):
            return found
        view = bridge.take(found)
        if not (bridge.is_jax and bridge.place.is_cuda):
            return view
        with bridge.place.activate(), bridge.lending():  # JAX may reuse it during the call
            return view.copy()

    return across
