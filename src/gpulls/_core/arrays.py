"""What differs between the array types, and the one doorway to array-api-compat."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any

NUMPY_TYPES = (np.ndarray, np.generic)

device_of = compat.device
is_cupy_array = compat.is_cupy_array
is_cupy_namespace = compat.is_cupy_namespace
is_dask_array = compat.is_dask_array
is_jax_array = compat.is_jax_array
is_sparse_array = compat.is_pydata_sparse_array
is_torch_array = compat.is_torch_array
to_device = compat.to_device


def namespace(x: Array) -> Namespace:
    # NumPy conforms by itself, and importing its wrapper would load every NumPy submodule.
    return np if isinstance(x, NUMPY_TYPES) else compat.array_namespace(x)


def is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray) or bool(compat.is_array_api_obj(x))


def is_sparse_tensor(x: Any) -> bool:
    return bool(is_torch_array(x) and "sparse" in str(x.layout))


def tracks_gradient(x: Any) -> bool:
    """Whether PyTorch would record what is done with `x`, in reverse or forward mode."""
    if not is_torch_array(x):
        return False
    import torch

    recorded = x.requires_grad and torch.is_grad_enabled()
    return bool(recorded or torch.autograd.forward_ad.unpack_dual(x).tangent is not None)


def refuse_gradient(function: str, arguments: dict[str, Any]) -> None:
    for name, x in arguments.items():
        if tracks_gradient(x):
            raise TypeError(
                f"{name} requires a gradient, which {function} does not give; call it under "
                "torch.no_grad(), or use lstsq, which does"
            )


def is_transformed(x: Any) -> bool:
    """Whether PyTorch differentiates or maps what is done with `x`."""
    if not is_torch_array(x):
        return False
    return sys.modules["torch"]._C._are_functorch_transforms_active() or tracks_gradient(x)


def _is_imported(module: str) -> bool:
    return sys.modules.get(module) is not None


# As `assume_constant_result` does. To read it, torch.compile would load every lazy module.
_is_imported._dynamo_marked_constant = True  # type: ignore[attr-defined]


def is_compiling() -> bool:
    """Whether torch.compile is reading this code."""
    if not _is_imported("torch._dynamo"):
        return False
    import torch

    return bool(torch.compiler.is_dynamo_compiling())


def uncompiled(function: Callable[..., Any]) -> Any:
    """`function`, at which torch.compile ends a graph rather than read it."""
    if not _is_imported("torch._dynamo"):  # in a frame that it skips, nothing else tells
        return function
    import torch

    return torch.compiler.disable(function)


def is_traced(x: Any) -> bool:
    """Whether PyTorch or JAX must see what is done with `x`, to differentiate, map or compile."""
    return is_transformed(x) or is_abstract(x)


def is_abstract(x: Any) -> bool:
    """Whether `x` stands for any array of its shape, so that no code may branch on its values."""
    if is_torch_array(x):
        torch = sys.modules["torch"]
        is_recorded = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
        return bool(is_recorded or x.is_meta or torch._subclasses.fake_tensor.is_fake(unwrapped(x)))
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(x, jax.core.Tracer)


def unwrapped(x: Array) -> Array:
    """The tensor within the transforms of `torch.func`. It has the axes that they map."""
    functorch = sys.modules["torch"]._C._functorch
    while functorch.is_functorch_wrapped_tensor(x):
        x = functorch.get_unwrapped(x)
    return x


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
    if is_abstract(x):
        raise TypeError(
            "the values are not known while a function is traced; return the result from that "
            "function, and use it outside"
        )
    if is_torch_array(x):  # its DLPack refuses any GPU but the current one
        with sys.modules["torch"]._C._DisableFuncTorch():
            return for_dlpack(unwrapped(x)).cpu().numpy()
    if is_jax_array(x):
        return np.asarray(x)
    if is_on_host(x):
        return np.from_dlpack(x)
    return np.from_dlpack(x, device="cpu")


def for_dlpack(x: Array) -> Array:
    """PyTorch may hold a sign apart from the values, and DLPack would drop it without a word."""
    return x.detach().resolve_conj().resolve_neg() if is_torch_array(x) else x


def is_on_host(x: Array) -> bool:
    if is_torch_array(x):
        return bool(x.device.type == "cpu")
    return not is_abstract(x) and bool(x.__dlpack_device__()[0] in (1, 3))  # kDLCPU, kDLCUDAHost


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
