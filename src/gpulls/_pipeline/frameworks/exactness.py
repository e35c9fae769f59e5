"""Keeps the settings that trade precision for speed away from portable code in PyTorch and JAX."""

import functools
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")


def in_full_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    @functools.wraps(function)
    def guarded(*args: _P.args, **keywords: _P.kwargs) -> _R:
        with ExitStack() as stack:
            if torch := sys.modules.get("torch"):
                stack.enter_context(torch._C._DisableAutocast())
                stack.enter_context(_products_in_double()())
            if jax := sys.modules.get("jax"):
                stack.enter_context(jax.default_matmul_precision("highest"))
            return function(*args, **keywords)

    return guarded


@functools.cache
def _products_in_double() -> Any:
    """Neither autocast nor TF32 applies to float64. Switching them off would not do: TF32 is set
    for the whole process, and the backward pass runs after the call has returned."""
    import torch

    linalg, wider = torch.linalg, {torch.float32: torch.float64, torch.complex64: torch.complex128}
    narrower = {wide: narrow for narrow, wide in wider.items()}
    products = {torch.matmul, torch.Tensor.matmul, torch.Tensor.__matmul__, linalg.vecdot}
    products |= {linalg.qr, linalg.svd}  # for the products in their derivatives

    class ProductsInDouble(torch.overrides.TorchFunctionMode):  # type: ignore[misc]
        def __torch_function__(
            self, function: Any, _: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if function not in products or not args or not _can_widen(args[0], wider):
                return function(*args, **(kwargs or {}))
            args = (x.to(wider.get(x.dtype)) if torch.is_tensor(x) else x for x in args)
            found = function(*args, **(kwargs or {}))
            if torch.is_tensor(found):
                return found.to(narrower[found.dtype])
            return type(found)([x.to(narrower[x.dtype]) for x in found])

    return ProductsInDouble


def _can_widen(x: Any, wider: dict[Any, Any]) -> bool:
    """A callback may work on a device that has no float64."""
    return x.dtype in wider and x.device.type in ("cpu", "cuda")
