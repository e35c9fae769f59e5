"""Where the data is, where the work is done, and how arrays travel between the two."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import (
    Array,
    Namespace,
    Precision,
    device_of,
    is_cupy_namespace,
    is_on_host,
    namespace,
    to_device,
    to_numpy,
)
from gpulls._core.options import check_device, current_device


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used."""


class Place(NamedTuple):
    """An array type, and a device of that type."""

    xp: Namespace
    device: Any
    on_host: bool

    def put(self, x: Array, precision: Precision | None = None) -> Array:
        """`x` here, in this precision. It is copied only if it must be."""
        xp = self.xp
        if namespace(x) is not xp:
            x = to_numpy(x)
            if xp is not np:
                # Other libraries refuse some strides and byte orders, or warn of read-only memory.
                dtype = precision.dtype(np) if precision else x.dtype
                return xp.asarray(np.array(x, dtype=dtype, order="C"), device=self.device)
        elif xp is not np and device_of(x) != self.device:
            x = to_device(x, self.device)
        return xp.astype(x, precision.dtype(xp), copy=False) if precision else x

    def activate(self) -> AbstractContextManager[Any]:
        """CuPy computes on the current device, not on that of its operands."""
        is_cupy = self.xp is not np and is_cupy_namespace(self.xp)
        return self.xp.cuda.Device(self.device.id) if is_cupy else nullcontext()


HOST = Place(np, "cpu", on_host=True)


def home_of(arrays: dict[str, Array]) -> Place:
    """Where results go: to the one array type other than NumPy's, if there is one."""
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
        elif device_of(x) != home.device:
            raise ValueError(
                f"{owner} is on {home.device} and {name} on {device_of(x)}; move them to one device"
            )
    return home


def _type_name(x: Array) -> str:
    return f"{type(x).__module__.partition('.')[0]}.{type(x).__name__}"


def workplace(device: str | None, home: Place) -> Place:
    """Where the work is done, given the `device` argument."""
    device = current_device() if device is None else check_device("device", device)
    if device is None:
        return home
    on_cpu = home if home.on_host else HOST
    if device == "cpu":
        return on_cpu
    if device == "auto":
        try:
            return _gpu(None) if home.on_host else home
        except DeviceError:
            return on_cpu
    number = device.partition(":")[2]
    if not number and not home.on_host:
        return home
    return _gpu(int(number) if number else None)


def _gpu(number: int | None) -> Place:
    try:
        import cupy
    except ImportError as error:
        raise DeviceError(
            f"CUDA needs CuPy, which could not be imported ({error}); run "
            '"pip install cupy-cuda12x" or "pip install cupy-cuda13x", to match the driver, '
            'or pass device="cpu"'
        ) from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise DeviceError(
            f'CUDA found no usable GPU ({error}); install an NVIDIA driver, or pass device="cpu"'
        ) from error
    if (number or 0) >= count:
        raise DeviceError(
            f"device cuda:{number or 0} was asked for, but CUDA sees {count} GPUs, numbered from 0"
        )
    with cupy.cuda.Device(number) as device:
        return Place(namespace(cupy.empty(0)), device, on_host=False)
