"""CuPy's arrays and functions, computed by NumPy, with CuPy's refusals and a GPU's arithmetic."""

import inspect
import math
import operator
import weakref
from types import SimpleNamespace

import cupy
import numpy as np

from stand_in.state import Device, Fault, Pinned, machine

pointed_at = weakref.WeakValueDictionary()  # arrays whose address has been taken, by their id

_NEVER_COPY = {"broadcast_to", "moveaxis", "transpose", "swapaxes", "flip", "real", "imag"}
_ONLY_MOVE = _NEVER_COPY | {
    "reshape",
    "copy",
    "ascontiguousarray",
    "getitem",
    "diagonal",
    "as_strided",
}
_WAIT = {"nonzero", "flatnonzero", "bincount"}
_SCALARS = (bool, int, float, complex)  # and no subclass of them but NumPy's


class Allocation:
    def __init__(self, size):
        self.size = 0
        if machine.used + size > machine.capacity - machine.hidden:
            machine.refusals += 1
            raise cupy.cuda.memory.OutOfMemoryError(size, machine.used)
        self.size, self.device, self.born = size, machine.current, machine.started
        machine.used += size

    def __del__(self):
        machine.used -= self.size


def _owner(values):
    base = values.base
    if not isinstance(base, np.ndarray):
        base = getattr(base, "base", None)  # as_strided puts an object in between
    return _owner(base) if isinstance(base, np.ndarray) else values


def _flushed(values):
    """CuPy compiles with -ftz=true."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float32:
        return values
    tiny = np.abs(values) < np.float32(2.0**-126)
    return np.where(tiny, np.copysign(0, values), values) if values[tiny].any() else values


def _is_scalar(x):
    return type(x) in _SCALARS or isinstance(x, np.generic)


def _unwrap(x, found):
    if isinstance(x, Array):
        found.append(x)
        return x.values
    if isinstance(x, np.ndarray) or (isinstance(x, _SCALARS) and not _is_scalar(x)):
        raise TypeError(f"Unsupported type {type(x)}")
    return type(x)(_unwrap(item, found) for item in x) if type(x) in (list, tuple) else x


def _require_current(arrays):
    if any(x.allocation.device != machine.current for x in arrays):
        raise ValueError("The device where the array resides is not the current device")


def call(name, function, *args, **keywords):
    inputs = []
    args = _unwrap(args, inputs)
    keywords = {key: _unwrap(value, inputs) for key, value in keywords.items()}
    arithmetic = name not in _ONLY_MOVE
    with np.errstate(all="ignore"):
        result = function(*(map(_flushed, args) if arithmetic else args), **keywords)
        if name in ("pow", "rpow", "power") and np.ndim(args[name != "rpow"]):
            result = np.nextafter(result, 0)  # CUDA's is not exact
        if name in ("truediv", "rtruediv", "divide") and np.iscomplexobj(result):
            # Thrust scales by the size of the divisor, where NumPy gives 0.
            result = np.where(np.isinf(args[name != "rtruediv"]), complex(np.nan, np.nan), result)
    several = isinstance(result, tuple | list)
    found = [_wrap(values, inputs, arithmetic) for values in (result if several else [result])]
    old = [x.allocation for x in inputs]
    if any(isinstance(x, Array) and x.allocation not in old for x in found):  # not a view
        machine.start(_launches(name, args))
    if name in _WAIT:
        machine.wait()
    return tuple(found) if several else found[0]


def _launches(name, args):
    """CuPy's stacked QR loops over cuSOLVER, and so does its SVD past 32×32."""
    if name == "qr" or (name == "svd" and max(args[0].shape[-2:]) > 32):
        return math.prod(args[0].shape[:-2])
    return int(not name.startswith("empty"))


def _wrap(values, inputs, arithmetic):
    if isinstance(values, np.generic):
        values = np.asarray(values)
    elif not isinstance(values, np.ndarray):
        return values
    owner = _owner(values)
    for x in inputs:
        if owner is _owner(x.values):
            return x if values is x.values else Array(values, x.allocation)
    _require_current(inputs)
    return Array(_flushed(values) if arithmetic else values)


class Array:
    def __init__(self, values, allocation=None):
        self.values, self.allocation = values, allocation or Allocation(values.nbytes)

    def __array_ufunc__(self, ufunc, method, *inputs):
        known = all(isinstance(x, Array | np.ndarray) or _is_scalar(x) for x in inputs)
        if not (known and method == "__call__" and hasattr(cupy, ufunc.__name__)):
            return NotImplemented
        return getattr(cupy, ufunc.__name__)(*inputs)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __dlpack_device__(self):
        return 2, self.allocation.device

    def __len__(self):
        return len(self.values)

    def __str__(self):
        return str(self.get())

    @property
    def device(self):
        return Device(self.allocation.device)

    @property
    def data(self):
        pointed_at[id(self)] = self
        return SimpleNamespace(ptr=self.values.ctypes.data)

    def get(self, stream=None, out=None):
        if out is None:
            machine.wait()
            return self.values.copy()
        self._check_transfer(out)
        assert stream is not None, "another thread has another current stream"
        out[...] = self.values
        machine.count_transfer("downloaded", out.nbytes)
        return out

    def set(self, arr, stream):
        """The copy is made as late as it may be."""
        self._check_transfer(arr)
        if max(stream.caught_up, machine.finished) < self.allocation.born:
            raise Fault("a kernel on another stream may still use this memory, which is recycled")
        stream.queued.append(lambda: np.copyto(self.values, arr))
        machine.count_transfer("uploaded", arr.nbytes)

    def _check_transfer(self, host):
        """Any other copy would be slow, or would allocate."""
        _require_current([self])
        assert (host.dtype, host.shape) == (self.dtype, self.shape)
        assert host.flags.c_contiguous
        assert self.values.flags.c_contiguous
        assert isinstance(_owner(host).base, Pinned)

    def __getitem__(self, index):
        _count_masks(index)
        return call("getitem", lambda x, at: x[_with_ellipsis(at)], self, index)

    def __setitem__(self, index, value):
        _count_masks(index)
        inputs = []
        values, index, value = _unwrap((self, index, value), inputs)
        _require_current(inputs)
        with np.errstate(all="ignore"):
            values[index] = value
        machine.start(1)


def _with_ellipsis(index):
    index = index if isinstance(index, tuple) else (index,)
    return index if any(part is Ellipsis for part in index) else (*index, ...)


def _count_masks(index):
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(x, Array) and x.dtype == bool for x in parts):
        machine.wait()


def _define_members():
    def forward(name):
        function = getattr(np.ndarray, name)
        return lambda *args, **keywords: call(name.strip("_"), function, *args, **keywords)

    binary = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
    for name in [*binary, *(f"r{name}" for name in binary), "neg", "abs", "invert"]:
        setattr(Array, f"__{name}__", forward(f"__{name}__"))
    comparisons = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
    for name, ufunc in (comparisons | {"eq": np.equal, "ne": np.not_equal}).items():
        setattr(Array, f"__{name}__", lambda x, y, ufunc=ufunc: ufunc(x, y))
    for name in ("any", "astype", "copy", "max", "reshape"):
        setattr(Array, name, forward(name))
    for name in ("dtype", "itemsize", "nbytes", "ndim", "shape", "size", "strides"):
        setattr(Array, name, property(operator.attrgetter(f"values.{name}")))
    Array.T = property(lambda x: call("transpose", np.transpose, x))
    Array.mT = property(lambda x: call("swapaxes", np.swapaxes, x, -1, -2))
    for kind in (bool, int, float):
        setattr(Array, f"__{kind.__name__}__", lambda x, kind=kind: kind(x.get()))


_define_members()


def asarray(a, dtype=None, order="K"):
    if isinstance(a, Array):
        if a.allocation.device != machine.current:
            raise ValueError(
                "a direct copy between GPUs is not ordered with the first one's stream"
            )
        return a.astype(dtype or a.dtype, order=order, copy=False)
    values = np.array(a, dtype, order=order)
    if values.dtype.kind not in "biufcV" or not values.dtype.isnative:
        raise ValueError(f"Unsupported dtype {values.dtype}")
    machine.uploaded += values.nbytes
    machine.start(1)
    return Array(values)


def function_like(name, real, function):
    """`function` on stand-in arrays, taking only the arguments that CuPy's `real` takes."""
    ufunc = isinstance(real, cupy.ufunc)
    try:
        signature = None if ufunc else inspect.signature(real)
    except ValueError:
        signature = None
    checked = set()

    def stand_in(*args, **keywords):
        if (form := (len(args), *keywords)) not in checked:
            assert not (ufunc and keywords), f"cupy.{name} got keywords"
            if signature:
                signature.bind(*args, **keywords)
            checked.add(form)
        if name in ("qr", "svd"):
            _refuse_loop(name, args[0])
        result = call(name, function, *args, **keywords)
        if name.startswith("empty"):
            result.values.fill(99)
        return result

    return stand_in


def _refuse_loop(name, a):
    count = _launches(name, [a])
    assert count <= max(64, 2 * min(a.shape[-2:])), f"{name} loops over {a.shape}"


def solve_triangular(a, b, lower=False):
    """As cuBLAS, it reads one triangle, and is silent where that is singular."""
    assert (a.shape[:-1], a.dtype, b.size > 0) == (b.shape[:-1], b.dtype, True)
    x, order = b.copy(), range(a.shape[-1])
    for j in order if lower else reversed(order):
        known = slice(j) if lower else slice(j + 1, None)
        x[..., j, :] -= (a[..., j, None, known] @ x[..., known, :])[..., 0, :]
        x[..., j, :] /= a[..., j, j, None]
    return x
