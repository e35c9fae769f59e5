"""Where a call goes under `torch.compile`.

Dynamo, its first stage, reads Python code and knows only some of it. It sees this module, but not
the two functions that are marked. The later stages run those on tensors that have no values, and
so find the operators. Only tensors, numbers, text and plain containers pass in and out of them.
"""

import dataclasses
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch._dynamo import nonstrict_trace

from gpulls._core.arrays import is_compiling
from gpulls._core.records.result import Result
from gpulls._core.signature import OWNER
from gpulls._intake.pairing.axes import LAST
from gpulls._pipeline.declaration import DECLARED, Request
from gpulls._pipeline.frameworks import pytrees
from gpulls._pipeline.frameworks.pytorch import PyTorch
from gpulls._pipeline.frameworks.tracing import is_layer
from gpulls._pipeline.trees import map_arrays

# The classes in the answers. Dynamo would load every lazy entry of `sys.modules` to look there.
_KINDS = ModuleType("kinds")


def _packed(x: Any) -> Any:
    """`x` as tensors in containers, with None for any function.

    A constant becomes a dict's key, which is no part of the graph.
    """
    if x is None or isinstance(x, (str, int, float)):
        return {("constant", x): ()}
    if isinstance(x, np.ndarray):
        return torch.as_tensor(x)
    if isinstance(x, torch.Tensor):
        return x
    kind = ("record", (type(x).__module__, type(x).__name__))
    if not is_compiling():
        setattr(_KINDS, type(x).__name__, type(x))
    if isinstance(x, Result):
        own = {each.name: getattr(x, each.name) for each in dataclasses.fields(x)}  # type: ignore[arg-type]
        own["_naming"] = type(x._naming)(trailing=x._naming.trailing)
        return {kind: {name: _packed(each) for name, each in own.items()}}
    if isinstance(x, tuple) and hasattr(x, "_fields"):
        return {kind: {name: _packed(getattr(x, name)) for name in x._fields}}
    if type(x) is tuple:
        return tuple([_packed(each) for each in x])
    return _packed(None) if callable(x) else x


def _unpacked(x: Any) -> Any:
    if type(x) is tuple:
        return tuple([_unpacked(each) for each in x])
    if not isinstance(x, dict):
        return x
    (((kind, value), fields),) = x.items()
    if kind == "constant":
        return value
    make = getattr(_KINDS if is_compiling() else sys.modules[value[0]], value[1])
    return make(**{name: _unpacked(each) for name, each in fields.items()})


def _prepared(
    name: str, parts: tuple[dict[str, Any], ...], like: Any, from_host: list[str]
) -> tuple[PyTorch, Request]:
    """`from_host` names the operands that were no tensors, and so follow those that were."""
    framework = PyTorch(like.device)
    operands, usual, options = ({key: _unpacked(x) for key, x in each.items()} for each in parts)
    for key in from_host:
        operands[key] = map_arrays(lambda _, x: framework.moved(x), operands[key])
    return framework, Request(DECLARED[name], operands, **usual, options=options)


@nonstrict_trace  # type: ignore[untyped-decorator]
def _call(name: str, values: list[Any], *given: Any) -> Any:
    framework, request = _prepared(name, *given)
    values = [framework.moved(x) if torch.is_tensor(x) else _unpacked(x) for x in values]
    assert request.declared.layer is not None
    found = request.declared.layer.call(framework, request, *([values] if values else []))
    if isinstance(found, Result):
        pytrees.register(type(found))
    return _packed(found)


@nonstrict_trace  # type: ignore[untyped-decorator]
def _callback_points(name: str, *given: Any) -> list[Any]:
    framework, request = _prepared(name, *given)
    assert request.declared.layer is not None
    assert request.declared.layer.callbacks is not None
    return [framework.array(x) for x in request.declared.layer.callbacks.points(framework, request)]


def _first_tensor(x: Any) -> Any:
    if isinstance(x, Result):
        return _first_tensor(x.status)
    if type(x) is tuple:
        for each in x:
            if (found := _first_tensor(each)) is not None:
                return found
    return x if isinstance(x, torch.Tensor) else None


def compiled(request: Request, dim: Any, groups: Any, descend: Callable[..., Any]) -> Any:
    """`descend(request, dim, groups)` is the call as it is made without a compiler."""
    declared, like = request.declared, _first_tensor(tuple(request.operands.values()))
    needs_values = groups is not None or request.operand(declared.signature.clock) is not None
    if like is None or needs_values or dim is not None or not is_layer(request):
        return torch.compiler.disable(descend)(request, dim, groups)
    operands, from_host, signature = {}, [], declared.signature
    for name, x in request.operands.items():
        if signature.operands[name].kind == "size" and isinstance(x, float):
            # So that it may change between calls.
            operands[name] = torch.ones((), dtype=torch.float64, device="cpu") * x
        else:
            operands[name] = _packed(x)
        if name != OWNER and _first_tensor(x) is None:
            from_host.append(name)
    axis = -1 if request.axis is LAST else request.axis
    usual = {"axis": axis, "nan_policy": request.nan_policy, "device": request.device}
    plain = [{name: _packed(x) for name, x in each.items()} for each in (usual, request.options)]
    given = (operands, *plain), like, from_host
    assert declared.layer is not None
    if (callbacks := declared.layer.callbacks) is None:
        return _unpacked(_call(declared.name, [], *given))
    functions, points = callbacks.functions(request), _callback_points(declared.name, *given)
    if signature.design is not None and signature.design.name in from_host:
        values = [_packed(f(*[x.cpu().numpy().copy() for x in points])) for f in functions]
    else:
        values = [_packed(f(*[x.clone() for x in points])) for f in functions]
    return callbacks.attach(_unpacked(_call(declared.name, values, *given)), functions)
