"""Operators in PyTorch, as `torch.ops.gpulls.<name>`.

An autograd formula that is registered with an operator serves reverse mode alone. So calls go
through one `autograd.Function` with the same formula, which adds forward mode and `torch.func`.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from gpulls._core.arrays import Array, is_abstract, is_traced, is_transformed, namespace, unwrapped
from gpulls._core.devices import has_double
from gpulls._core.precision import Precision, precision_of
from gpulls._pipeline.frameworks.bridges import NARROWED, call_across
from gpulls._pipeline.frameworks.operators import (
    OPERATORS,
    SHORT_SUM,
    Arrays,
    Framework,
    Invocation,
    Spec,
    sum_of_products,
    summed_like,
)
from gpulls._pipeline.frameworks.products import MATMUL

_WITH_DOUBLE = "cpu", "cuda", "meta"  # other devices are asked
_library = torch.library.Library("gpulls", "DEF")
# An operator waits for the GPU, and decides by what it finds, so no CUDA graph can hold it.
_TAGS = (torch.Tag.cudagraph_unsafe,)
_is_legacy_batched = torch._C._functorch.is_legacy_batchedtensor  # as by `is_grads_batched`
_registering = threading.Lock()  # each operator, on its first use
_IN_NUMPY = {getattr(torch, x) for x in (*NARROWED, *NARROWED.values(), "int8")}
_xp = namespace(torch.empty(0, device="cpu"))


class PyTorch(Framework):
    xp = _xp

    def __init__(self, device: Any) -> None:
        self.device = device
        double = device.type in _WITH_DOUBLE or has_double(self.xp, device)
        self.widest = Precision(double, complex=False)

    def apply(self, call: Invocation, arrays: Arrays) -> Arrays:
        with _registering:
            _register(call.name)
        found = _Function.apply(call, *map(self.array, arrays.values()))
        return dict(zip(call.operator.outputs, found, strict=True))

    def adopt(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return torch.tensor(np.array(x, self.dtype_for(x.dtype.name)), device=self.device)

    def moved(self, x: Array) -> Array:
        """A tensor of the host, on this device."""
        return x.to(getattr(torch, self.dtype_for(_type_name(x)))).to(self.device)

    def dtype_for(self, name: str) -> str:
        return name if self.widest.double or name == "int64" else NARROWED.get(name, name)

    def constant(self, x: Array) -> Array:
        return x.detach()

    def may_hold(self, condition: Array) -> bool:
        return is_abstract(condition) or bool(unwrapped(condition).any())

    def matmul(self, left: Array, right: Array) -> Array:
        if 0 < left.shape[-1] <= SHORT_SUM and is_abstract(left):
            return sum_of_products(left, right)
        precision = precision_of(left) | precision_of(right)
        factors = {"left": self.array(left, precision), "right": self.array(right, precision)}
        return MATMUL(self, factors)["product"]


def _type_name(x: Array) -> str:
    return str(x.dtype).removeprefix("torch.")


def _framework_of(tensors: Sequence[Any]) -> PyTorch:
    return PyTorch(next(x.device for x in tensors if x is not None))


def _across(function: Callable[..., Any], *groups: Arrays) -> Any:
    """`call_across`, for a function from dicts of tensors that record nothing, to a tuple or None.
    For ordinary tensors of the host, this spares a small layer a third of its time."""
    tensors = [x for group in groups for x in group.values() if x is not None]
    is_ordinary = all(
        type(x) is torch.Tensor and x.is_cpu and x.dtype in _IN_NUMPY for x in tensors
    )
    if not is_ordinary or torch.jit.is_tracing():
        return call_across(lambda groups: function(*groups), {"groups": groups})
    views = ({k: x if x is None else x.numpy(force=True) for k, x in own.items()} for own in groups)
    found = function(*views)
    return found and tuple(torch.from_numpy(np.require(x, requirements=["W"])) for x in found)


def _run(name: str, *arguments: Any) -> tuple[Array, ...]:
    call, tensors = Invocation(name, arguments[-1]), arguments[:-1]
    plain = (None if x is None else x.detach() for x in tensors)
    found = _across(
        lambda given: call.run(**given), dict(zip(call.operator.inputs, plain, strict=True))
    )
    return tuple(x.contiguous() for x in found)


def _fake(name: str, *arguments: Any) -> tuple[Array, ...]:
    call, framework = Invocation(name, arguments[-1]), _framework_of(arguments[:-1])
    given = {
        name: Spec(tuple(x.shape), _type_name(x))
        for name, x in zip(call.operator.inputs, arguments, strict=False)
        if x is not None
    }
    specs = call.specs(given, lambda n: n if isinstance(n, int) else n.node.hint)
    return tuple(
        torch.empty(
            shape, dtype=getattr(torch, framework.dtype_for(dtype)), device=framework.device
        )
        for shape, dtype in specs
    )


def _mapped(
    apply: Callable[..., Any], size: int, axes: Sequence[int | None], tensors: Sequence[Any]
) -> tuple[tuple[Array, ...], tuple[int | None, ...]]:
    """The mapped axis becomes the first batch axis."""
    found = apply(
        *(
            None if x is None else x[None] if axis is None else x.movedim(axis, 0)
            for x, axis in zip(tensors, axes, strict=True)
        )
    )
    pairs = [(x, 0) if x.shape[0] == size else (x[0], None) for x in found]
    return tuple(x for x, _ in pairs), tuple(axis for _, axis in pairs)


def _is_inexact(x: Array) -> bool:
    return bool(x.is_floating_point() or x.is_complex())


def _save(ctx: Any, call: Invocation, tensors: Sequence[Any], found: Sequence[Array]) -> None:
    ctx.call = call
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(*(x for x in found if not _is_inexact(x)))
    ctx.save_for_backward(*tensors, *found)
    ctx.save_for_forward(*tensors, *found)


def _pull_back(
    call: Invocation, saved: Sequence[Any], seeds: Sequence[Any], needed: Sequence[bool]
) -> tuple[Any, ...]:
    """Maps the gradients of the outputs to those of the inputs, with None for zero."""
    inputs, outputs = call.operator.inputs, call.operator.outputs
    given, framework = dict(zip(inputs, saved, strict=False)), _framework_of(saved)
    found = dict(zip(outputs, saved[len(inputs) :], strict=True))
    pairs = zip(outputs, seeds, strict=True)
    seeded = {name: seed for name, seed in pairs if seed is not None and _is_inexact(seed)}
    moving = [name for name, is_needed in zip(inputs, needed, strict=True) if is_needed]
    if not seeded or not moving:
        return (None,) * len(inputs)
    slopes: Sequence[Array]
    if call.operator.gradient:
        slopes = call.gradient(framework, given, found, seeded, moving)
    elif is_abstract(saved[-1]) and not any(map(is_transformed, (*saved, *seeds))):
        slopes = torch.ops.gpulls.backward(*call, saved, seeds, needed)
    else:
        model = functools.partial(call.model, framework, given, found, [*seeded], moving)
        at, seeds = [given[name] for name in moving], [*seeded.values()]
        slopes = _by_shortcut(call, given, found, seeded, moving) or _vjp(model, at, seeds)
    return tuple(map(dict(zip(moving, slopes, strict=True)).get, inputs))


def _by_shortcut(
    call: Invocation, given: Arrays, found: Arrays, seeds: Arrays, moving: Sequence[str]
) -> Sequence[Array]:
    """Empty unless it applies."""
    tensors = (x for arrays in (given, seeds) for x in arrays.values() if x is not None)
    if not call.operator.shortcut or any(is_traced(x) or _is_legacy_batched(x) for x in tensors):
        return ()
    if not (
        slopes := _across(functools.partial(call.shortcut, moving=moving), given, found, seeds)
    ):
        return ()
    named = dict(zip(given, slopes, strict=False))
    return [summed_like(_xp, named[name], given[name]) for name in moving]


def _vjp(function: Callable[..., Any], at: Sequence[Array], seeds: list[Array]) -> Sequence[Array]:
    slopes: Sequence[Array]
    if torch.is_grad_enabled() or any(map(is_traced, (*at, *seeds))):
        slopes = torch.func.vjp(function, *at)[1](seeds)
        return slopes
    # For a first derivative this costs less, and allows hooks on saved tensors.
    with torch.enable_grad():
        outputs = function(*(moved := [x.detach().requires_grad_() for x in at]))
    pairs = [(x, seed) for x, seed in zip(outputs, seeds, strict=True) if x.requires_grad]
    if not pairs:
        return [torch.zeros_like(x) for x in at]
    outputs, seeds = map(list, zip(*pairs, strict=True))
    slopes = torch.autograd.grad(outputs, moved, seeds, materialize_grads=True)
    return slopes


class _Function(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: Invocation, *tensors: Any) -> tuple[Array, ...]:
        found = getattr(torch.ops.gpulls, call.name).default(*tensors, call.text)
        return found if isinstance(found, tuple) else (found,)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _save(ctx, inputs[0], inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> tuple[Any, ...]:
        return None, *_pull_back(ctx.call, ctx.saved_tensors, seeds, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> tuple[Any, ...]:
        """`_pull_back` is linear in the seeds, and this is its transpose."""
        needed = [tangent is not None for tangent in tangents]
        # PyTorch turns forward mode off in here, which would give an outer one zeros.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = [
                x if x is None else forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors
            ]
            found = saved[len(tangents) :]

            def in_place(values: Sequence[Array]) -> list[Any]:
                each = iter(values)
                return [next(each) if _is_inexact(x) else None for x in found]

            def pull_back(*seeds: Array) -> list[Array]:
                slopes = _pull_back(ctx.call, saved, in_place(seeds), needed)
                return [slope for slope in slopes if slope is not None]

            zeros = [torch.zeros_like(x) for x in found if _is_inexact(x)]
            return tuple(in_place(_vjp(pull_back, zeros, [x for x in tangents if x is not None])))

    @staticmethod
    def vmap(info: Any, axes: Any, call: Invocation, *tensors: Any) -> Any:
        return _mapped(functools.partial(_Function.apply, call), info.batch_size, axes[1:], tensors)


@functools.cache
def _register(name: str) -> None:
    operator, qualified = OPERATORS[name], f"gpulls::{name}"
    is_single = len(operator.outputs) == 1

    def returning(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given: function(name, *given)[0 if is_single else slice(None)]

    def save(ctx: Any, inputs: Any, output: Any) -> None:
        _save(ctx, Invocation(name, inputs[-1]), inputs[:-1], (output,) if is_single else output)

    def backward(ctx: Any, *seeds: Any) -> tuple[Any, ...]:
        return *_pull_back(ctx.call, ctx.saved_tensors, seeds, ctx.needs_input_grad[:-1]), None

    inputs = "".join(f"Tensor? {each}, " for each in operator.inputs)
    outputs = ", ".join(f"Tensor {each}" for each in operator.outputs)
    _library.define(f"{name}({inputs}str options) -> ({outputs})", tags=_TAGS)
    _library.impl(name, returning(_run), "CompositeExplicitAutograd")
    torch.library.register_fake(qualified, returning(_fake), lib=_library)
    torch.library.register_autograd(qualified, backward, setup_context=save, lib=_library)


def _backward(name: str, text: str, saved: Any, seeds: Any, needed: Any) -> list[Array]:
    """A compiled graph takes a model's gradient as one step, which can then look at the data, to
    take the shortcut and to leave out what only gaps and deficient problems need."""
    saved, seeds = ([x if x is None else x.detach() for x in each] for each in (saved, seeds))
    slopes = _pull_back(Invocation(name, text), saved, seeds, needed)
    given = {x.untyped_storage().data_ptr() for x in (*saved, *seeds) if x is not None}
    fresh = []
    for x in (slope.contiguous() for slope in slopes if slope is not None):
        fresh.append(x.clone() if x.untyped_storage().data_ptr() in given else x)
    return fresh


def _fake_backward(name: str, text: str, saved: Any, seeds: Any, needed: Any) -> list[Array]:
    return [x.new_empty(x.shape) for x, is_needed in zip(saved, needed, strict=False) if is_needed]


_library.define(
    "backward(str name, str options, Tensor?[] saved, Tensor?[] seeds, bool[] needed) -> Tensor[]",
    tags=_TAGS,
)
_library.impl("backward", _backward, "CompositeExplicitAutograd")
_library.impl("backward", torch.library.fallthrough_kernel, "Autograd")  # as it uses autograd
torch.library.register_fake("gpulls::backward", _fake_backward, lib=_library)
