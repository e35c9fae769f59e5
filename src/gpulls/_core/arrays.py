"""From whatever the caller passed to an array, and the one doorway to array-api-compat."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any

_DTYPE_NAMES = (("float32", "float64"), ("complex64", "complex128"))
_NUMPY = (np.ndarray, np.generic)

device_of = compat.device
is_cupy_array = compat.is_cupy_array
is_cupy_namespace = compat.is_cupy_namespace
is_dask_array = compat.is_dask_array
is_jax_array = compat.is_jax_array
is_torch_array = compat.is_torch_array
to_device = compat.to_device


def namespace(x: Array) -> Namespace:
    # NumPy conforms by itself, and importing its wrapper would load every NumPy submodule.
    return np if isinstance(x, _NUMPY) else compat.array_namespace(x)


def is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray) or bool(compat.is_array_api_obj(x))


def tracks_gradient(x: Any) -> bool:
    """Whether PyTorch would record what is done with `x`, in reverse or forward mode."""
    if not is_torch_array(x):
        return False
    import torch

    recorded = x.requires_grad and torch.is_grad_enabled()
    return bool(recorded or torch.autograd.forward_ad.unpack_dual(x).tangent is not None)


def constant(x: Array) -> Array:
    """`x`, for a use that has no derivative."""
    return x.detach() if is_torch_array(x) else x


def to_numpy(x: Array) -> Array:
    if isinstance(x, np.ndarray):
        return x
    if is_cupy_array(x):
        return x.get()
    if is_dask_array(x):
        return to_numpy(x.compute())
    if isinstance(x, np.generic):
        return np.asarray(x)
    if tracks_gradient(x):
        raise TypeError(
            "a tensor that requires a gradient cannot leave PyTorch; leave out device= and pass "
            "tensors alone, or detach it"
        )
    if is_on_host(x):
        return np.from_dlpack(for_dlpack(x))
    return np.from_dlpack(for_dlpack(x), device="cpu")


def for_dlpack(x: Array) -> Array:
    """PyTorch may hold a sign apart from the values, and DLPack would drop it without a word."""
    return x.detach().resolve_conj().resolve_neg() if is_torch_array(x) else x


def is_on_host(x: Array) -> bool:
    return bool(x.__dlpack_device__()[0] in (1, 3))  # kDLCPU, kDLCUDAHost


def assign(x: Array, index: tuple[Any, ...], values: Array) -> Array:
    """`x[index] = values` for an array of our own, which may be of an immutable type."""
    if is_jax_array(x):
        return x.at[index].set(values)
    if tracks_gradient(x) or tracks_gradient(values):
        x = x.clone()  # the backward pass may need what it held
    x[index] = values
    return x


def patch(record: tuple[Array, ...], where: Any, part: tuple[Array, ...]) -> None:
    """`x[where] = values`, for each mutable array of a record of our own and its twin in `part`."""
    for x, values in zip(record, part, strict=True):
        x[where] = values


def sliding_windows(x: Array, length: int) -> Array:
    """(..., N) to (..., N − length + 1, length): a view, for the array types that have strides."""
    xp, shape = namespace(x), (*x.shape[:-1], x.shape[-1] - length + 1, length)
    if xp is np:
        return np.lib.stride_tricks.sliding_window_view(x, length, axis=-1)
    if is_cupy_array(x):
        import cupy

        # Its sliding_window_view waits for the device.
        return cupy.lib.stride_tricks.as_strided(x, shape, (*x.strides, x.strides[-1]))
    if is_torch_array(x):
        return x.unfold(-1, length, 1)
    starts, steps = (xp.arange(count, device=device_of(x)) for count in shape[-2:])
    return xp.reshape(xp.take(x, xp.reshape(starts[:, None] + steps, (-1,)), axis=-1), shape)


def memory_order(x: Array) -> tuple[int, ...]:
    """The axes from the outermost in memory to the innermost, where the array tells."""
    strides = getattr(x, "strides", range(x.ndim, 0, -1))
    return tuple(sorted(range(x.ndim), key=lambda axis: -abs(strides[axis])))


def unbroadcast(x: Array, axes: int) -> Array:
    """Undo `numpy.broadcast_to` on the first axes, so that what is shared is seen to be."""
    if (isinstance(x, np.ndarray) or is_cupy_array(x)) and 0 in x.strides[:axes]:
        return x[(*(slice(None if stride else 1) for stride in x.strides[:axes]), ...)]
    return x


def move_axis(x: Array, source: int, target: int) -> Array:
    """`moveaxis`, for axes that count from 0. NumPy's own spends microseconds on checks."""
    order = [axis for axis in range(x.ndim) if axis != source]
    order.insert(target, source)
    return namespace(x).permute_dims(x, tuple(order))


def permute_first(x: Array, order: tuple[int, ...]) -> Array:
    """Permute the first axes of `x`, and leave the others."""
    return namespace(x).permute_dims(x, (*order, *range(len(order), x.ndim)))


class Precision(NamedTuple):
    """One of the four floating types, in no particular namespace."""

    double: bool
    complex: bool

    def __or__(self, other: "Precision") -> "Precision":
        return _PRECISIONS[self.complex or other.complex][self.double or other.double]

    @property
    def real(self) -> "Precision":
        return _PRECISIONS[False][self.double]

    @property
    def itemsize(self) -> int:
        return 4 << self.double << self.complex

    @property
    def epsilon(self) -> float:
        return 2.0**-52 if self.double else 2.0**-23

    def dtype(self, xp: Namespace) -> Any:
        return getattr(xp, _DTYPE_NAMES[self.complex][self.double])


_PRECISIONS = [[Precision(double, kind) for double in (False, True)] for kind in (False, True)]
DOUBLE = Precision(double=True, complex=False)


def precision_of(x: Array) -> Precision:
    """Integers and booleans count as float64, and half precision as float32."""
    if isinstance(x, _NUMPY):
        kind, size = x.dtype.kind, x.dtype.itemsize
        return _PRECISIONS[kind == "c"][kind not in "fc" or size > (8 if kind == "c" else 4)]
    xp = namespace(x)
    if xp.isdtype(x.dtype, ("bool", "integral")):
        return DOUBLE
    return Precision(xp.finfo(x.dtype).bits > 32, xp.isdtype(x.dtype, "complex floating"))


class Argument(NamedTuple):
    values: Array
    mask: Array | None  # true where an entry is absent

    def map(self, change: Callable[[Array], Array]) -> "Argument":
        return Argument(change(self.values), None if self.mask is None else change(self.mask))

    def filled(self, missing: float = np.nan) -> Array:
        return self.values if self.mask is None else np.where(self.mask, missing, self.values)


def adopt(name: str, x: Any) -> Argument:
    """View `x` as a numeric array. An array is never copied."""
    mask = None
    if type(x) is not np.ndarray:
        if isinstance(x, Argument):
            return x
        if is_dask_array(x):
            raise TypeError(f"{name} cannot be a Dask array here; pass {name}.compute()")
        if compat.is_pydata_sparse_array(x):
            raise TypeError(f"{name} is sparse; pass {name}.todense()")
        if isinstance(x, _NUMPY) or not compat.is_array_api_obj(x):
            x, mask = _as_numpy(name, x)
        elif not is_cupy_array(x):  # which has NumPy's types, records and bfloat16 among them
            return Argument(x, None)
    kind, size = x.dtype.kind, x.dtype.itemsize
    if kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, not {x.dtype}; convert it, as with "
            f"{'cupy' if is_cupy_array(x) else 'numpy'}.asarray({name}, dtype=float)"
        )
    if size > (16 if kind == "c" else 8):
        target = "complex" if kind == "c" else "float"
        raise TypeError(f"{name} is {x.dtype}, which is not supported; use {name}.astype({target})")
    return Argument(x, mask)


def adopt_real(name: str, x: Any, mend: str = "pass its real part or its magnitude") -> Argument:
    if precision_of((argument := adopt(name, x)).values).complex:
        raise TypeError(f"{name} must be real; {mend}")
    return argument


def _as_numpy(name: str, x: Any) -> tuple[Array, Array | None]:
    if hasattr(x, "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    masked = sys.modules.get("numpy.ma")  # loaded, if the caller has made a masked array
    try:
        if masked and _holds(x, masked.MaskedArray):
            x = _stack_masked(x)
            return np.asarray(x.data), None if x.mask is masked.nomask else np.asarray(x.mask)
        values = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; pad it, and give the padding weight 0") from error
    if values.dtype.kind not in "biufc" and hasattr(x, "dtypes") and hasattr(x, "to_numpy"):
        return _from_pandas(name, x), None
    return values, None


def _holds(x: Any, kind: type) -> bool:
    """Whether `x` is of this kind, or nested lists with one in them."""
    if not isinstance(x, list | tuple):
        return isinstance(x, kind)
    kinds = set(map(type, x))
    if any(issubclass(each, list | tuple) for each in kinds):
        return any(_holds(item, kind) for item in x)
    return any(issubclass(each, kind) for each in kinds)


def _stack_masked(x: Any) -> Array:
    # numpy.asarray would drop the masks of a list's items without a word.
    if isinstance(x, list | tuple):
        return np.ma.stack([_stack_masked(item) for item in x])
    return np.ma.asanyarray(x)


def _from_pandas(name: str, x: Any) -> Array:
    """Columns of mixed or nullable types, which NumPy would see as objects. NA becomes NaN."""
    dtypes = dict(x.dtypes.items()) if x.ndim == 2 else {getattr(x, "name", None): x.dtype}
    for column, dtype in dtypes.items():
        if dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must hold numbers, but its column {column!r} is {dtype}; "
                "convert or drop that column"
            )
    is_complex = any(dtype.kind == "c" for dtype in dtypes.values())
    return x.to_numpy(dtype=complex if is_complex else float, na_value=np.nan)
