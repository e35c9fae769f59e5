"""Where the data is, where the work is done, and how arrays travel between the two."""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import (
    Array,
    Namespace,
    device_of,
    is_cupy_namespace,
    is_on_host,
    namespace,
    to_device,
    to_numpy,
)
from gpulls._core.options import check_device, current_device, is_rehearsal
from gpulls._core.precision import Precision

_INSTALL = (
    'run pip install "cupy-cuda13x[ctk]", or "cupy-cuda12x[ctk]" if nvidia-smi shows CUDA 12 or '
    'the card is a Pascal or Volta, such as a GTX 1080, P100 or V100; or pass device="cpu"'
)
_FIRST_OF_CUDA_13 = 75  # the compute capability of Turing


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used. The message says what is missing."""

    __module__ = "gpulls"  # which pickles name


class Place(NamedTuple):
    """An array type, and a device of that type."""

    xp: Namespace
    device: Any
    on_host: bool

    @property
    def is_cuda(self) -> bool:
        """Whether the arrays are CuPy's."""
        return not self.on_host and is_cupy_namespace(self.xp)

    def holds(self, x: Array) -> bool:
        return namespace(x) is self.xp and (self.xp is np or device_of(x) == self.device)

    def put(self, x: Array, precision: Precision | None = None) -> Array:
        """`x` here, in this precision. It is copied only if it must be."""
        xp = self.xp
        if namespace(x) is xp and not self.is_cuda:
            x = x if self.holds(x) else to_device(x, self.device)
        elif not self.holds(x):
            # Between two GPUs too, as only this waits for the stream of the first.
            x = to_numpy(x)
            if xp is not np:
                return self._from_numpy(x, precision.dtype(np) if precision else x.dtype)
        return xp.astype(x, precision.dtype(xp), copy=False) if precision else x

    def _from_numpy(self, x: Array, dtype: Any) -> Array:
        xp = self.xp
        if not self.is_cuda:
            # Other libraries refuse some strides and byte orders, or warn of read-only memory.
            return xp.asarray(np.array(x, dtype=dtype, order="C"), device=self.device)
        from gpulls._core.transfers import upload  # not for every import of gpulls

        with self.activate():
            return upload(x, dtype)

    def activate(self) -> AbstractContextManager[Any]:
        """CuPy allocates and computes on the current device, not on that of its operands."""
        return self.xp.cuda.Device(self.device.id) if self.is_cuda else nullcontext()

    def wait(self) -> None:
        """Waits for the work that has been started on a GPU's current stream."""
        if self.is_cuda:
            with self.activate():
                self.xp.cuda.get_current_stream().synchronize()


HOST = Place(np, "cpu", on_host=True)


def home_of(arrays: dict[str, Array]) -> Place:
    """Where results go: to the one array type other than NumPy's, if there is one.

    A tracer of JAX has None for its device.
    """
    home, owner = HOST, ""
    for name, x in arrays.items():
        xp = namespace(x)
        if xp is np:
            continue
        if home is HOST:
            home, owner = Place(xp, device_of(x), is_on_host(x)), name
        elif xp is not home.xp:
            raise TypeError(
                f"{owner} is a {_type_name(arrays[owner])} and {name} a {_type_name(x)}; "
                "convert one to the type of the other"
            )
        elif device_of(x) != home.device and None not in (device_of(x), home.device):
            raise ValueError(
                f"{owner} is on {home.device} and {name} on {device_of(x)}; move them to one device"
            )
    return home


def has_double(xp: Namespace, device: Any) -> bool:
    """Apple's GPUs have no float64, for instance."""
    return "float64" in xp.__array_namespace_info__().dtypes(device=device, kind="real floating")


def _type_name(x: Array) -> str:
    return f"{type(x).__module__.partition('.')[0]}.{type(x).__name__}"


def wanted_device(device: str | None) -> str | None:
    """The `device` argument, or else the option. None is where the data are."""
    device = current_device() if device is None else check_device("device", device)
    return None if device is None or is_rehearsal() else device  # a scheduler's client needs no GPU


def workplace(device: str | None, home: Place, auto_moves: bool = True) -> Place:
    """Where the work is done, given the `device` argument.

    "auto" takes the host's data to a usable GPU if `auto_moves`.
    """
    if (device := wanted_device(device)) is None or (device == "auto" and not auto_moves):
        return home
    on_cpu = home if home.on_host else HOST
    if device == "cpu":
        return on_cpu
    if device == "auto":
        try:
            return gpu(None) if home.on_host else home
        except DeviceError:
            return on_cpu
    number = device.partition(":")[2]
    if not number and not home.on_host:
        return home
    return gpu(int(number) if number else None)


def gpu(number: int | None) -> Place:
    """The GPU, or the current one. Raises `DeviceError` unless CuPy can compute on it."""
    count = gpu_count()
    if (number or 0) >= count:
        raise DeviceError(
            f"device cuda:{number or 0} was asked for, but CUDA sees {count} GPUs, numbered from 0"
        )
    import cupy

    try:
        capability = int((chosen := cupy.cuda.Device(number)).compute_capability)
        if capability >= _FIRST_OF_CUDA_13 or cupy.cuda.runtime.runtimeGetVersion() < 13_000:
            return _try_gpu(chosen.id)
    except Exception as error:  # a missing NVRTC, an old driver and a busy GPU each have their own
        raise DeviceError(
            f"CuPy cannot compute on the GPU ({type(error).__name__}: {error}); {_INSTALL}"
        ) from error
    raise DeviceError(
        f"CUDA 13 cannot compile for this GPU, an sm_{capability}; run pip uninstall cupy-cuda13x, "
        'then pip install "cupy-cuda12x[ctk]"'
    )


def gpu_count() -> int:
    try:
        import cupy
    except ImportError as error:
        raise DeviceError(
            f"CUDA needs CuPy, which could not be imported ({error}); {_INSTALL}"
        ) from error
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise DeviceError(
            f"CUDA found no usable GPU ({error}); install an NVIDIA driver, then {_INSTALL}"
        ) from error


@functools.cache
def _try_gpu(number: int) -> Place:
    import cupy

    with cupy.cuda.Device(number):
        (cupy.zeros(1) + 1).get()  # CuPy compiles even this
    return gpu_place(number)


def gpu_place(number: int) -> Place:
    """As `gpu`, for one that is known to work."""
    import cupy

    with cupy.cuda.Device(number) as device:
        return Place(namespace(cupy.empty(0)), device, on_host=False)


def total_bytes(number: int) -> int:
    import cupy

    return int(cupy.cuda.Device(number).mem_info[1])


def free_bytes(place: Place) -> int:
    """What CuPy could allocate on a GPU, which must be the current one."""
    import cupy

    pool = cupy.get_default_memory_pool()
    free = place.device.mem_info[0] + pool.free_bytes()
    return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)
