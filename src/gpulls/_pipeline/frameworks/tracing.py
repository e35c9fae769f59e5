"""Takes a call across from PyTorch or JAX: on views of their arrays, or as a layer if traced."""

import sys
from typing import Any

import numpy as np

from gpulls._core.arrays import Array, is_torch_array, is_traced
from gpulls._core.signature import OWNER
from gpulls._intake.reading.containers import refuse_sparse
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.frameworks.bridges import TracedCallbackError, call_across, is_bridged
from gpulls._pipeline.frameworks.corners import Watch
from gpulls._pipeline.trees import arrays_in, holds, name_of


def across(request: Request, is_plain: bool = False) -> Any:
    """`is_plain` says that the operands are known to hold no array of a framework."""
    declared, operands = request.declared, request.operands
    try:
        if is_plain or not holds(operands, is_bridged):
            return declared.work(request)
        for path, x in (arrays := arrays_in(operands)).items():
            refuse_sparse(name_of(path), x)
        traced = next(filter(is_traced, arrays.values()), None)
        if traced is None or not _can_trace(request):
            return _on_views(request, is_recorded=traced is not None)
    except TracedCallbackError as error:
        traced = error.args[0]
    return _as_layer(request, traced)


def is_layer(request: Request) -> bool:
    return request.declared.layer is not None and request.declared.layer.applies(request)


def _can_trace(request: Request) -> bool:
    """A graph of `torch.jit.trace` can hold no Python, so it records the portable code."""
    is_recorded = "torch" in sys.modules and sys.modules["torch"].jit.is_tracing()
    return is_layer(request) and not is_recorded


def _on_views(request: Request, is_recorded: bool) -> Any:
    def work(**operands: Any) -> Any:
        return request.declared.work(request._replace(operands=operands))

    owner = request.operands.get(OWNER)
    if not is_recorded or (owner is not None and not owner._may_have_corners):
        return call_across(work, request.operands)
    watch = Watch(request.declared.function)
    return watch.outputs(call_across(work, watch.inputs(request.operands)))


def _as_layer(request: Request, traced: Array) -> Any:
    framework, layer = _framework_of(traced), request.declared.layer
    assert layer is not None
    if (callbacks := layer.callbacks) is None:
        return layer.call(framework, request)
    functions, points = callbacks.functions(request), callbacks.points(framework, request)
    with np.errstate(all="ignore"):
        values = [function(*(x * 1 for x in points)) for function in functions]  # on copies
    return callbacks.attach(layer.call(framework, request, values), functions)


def _framework_of(x: Array) -> Any:
    if is_torch_array(x):
        from gpulls._pipeline.frameworks.pytorch import PyTorch

        return PyTorch(x.device)
    from gpulls._pipeline.frameworks.jax import Jax

    return Jax()
