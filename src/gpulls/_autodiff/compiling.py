"""Where a public call goes under `torch.compile`.

Dynamo, its first stage, reads Python code and knows only some of it. It sees this module, but not
the two functions that are marked. The later stages run those on tensors that have no values, and
so find the operators. Only tensors, numbers, text and plain containers pass in and out of them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch._dynamo import nonstrict_trace

from gpulls._autodiff import basisfit
from gpulls._autodiff.calls import TRACED, basis_functions, is_layer
from gpulls._autodiff.frameworks.pytorch import PyTorch
from gpulls._core.records.result import Result
from gpulls._fitting.basisfit import BasisfitResult
from gpulls._fitting.basisfit import basisfit as public_basisfit
from gpulls._fitting.constrained.nnls import NNLSResult, nnls
from gpulls._fitting.polyfit import PolyfitResult, polyfit
from gpulls._fitting.regression.model import Model
from gpulls._fitting.regression.regress import regress
from gpulls._fitting.regression.result import RegressResult
from gpulls._fitting.regression.ridge_cv import RidgeCVResult, ridge_cv
from gpulls._fitting.regression.rolling import RollingRegressResult, rolling_regress
from gpulls._fitting.rolling import RollingResult, rolling_lstsq
from gpulls._intake.pairing.axes import Arguments
from gpulls._intake.reading.scales import Scale
from gpulls._intake.regressors import Origin
from gpulls._interop import pytrees
from gpulls._interop.boundary import bind
from gpulls._interop.trees import map_arrays
from gpulls._linalg.lstsq import lstsq
from gpulls._linalg.pinv import pinv
from gpulls._linalg.result import LstsqResult
from gpulls._linalg.subspaces import project, projector
from gpulls._portable.series.polynomial import Frame
from gpulls._signal.smooth import SmoothResult, smooth

_FITS = lstsq, nnls, polyfit, public_basisfit, regress, rolling_lstsq, rolling_regress, smooth
_FUNCTIONS = {f.__name__: f for f in (*_FITS, ridge_cv, pinv, project, projector)}
_RESULTS = (
    *(LstsqResult, NNLSResult, PolyfitResult, BasisfitResult, RegressResult, SmoothResult),
    *(RidgeCVResult, RollingResult, RollingRegressResult),
)
_TYPES = {kind.__name__: kind for kind in (*_RESULTS, Frame, Model, Origin, Scale)}
for _kind in _RESULTS:
    pytrees.register(_kind)


def _packed(x: Any) -> Any:
    """`x` as tensors in containers.

    A constant becomes a dict's key, which is no part of the graph.
    """
    if x is None or isinstance(x, (str, int, float)):
        return {("constant", x): ()}
    if isinstance(x, np.ndarray):
        return torch.as_tensor(x)
    if isinstance(x, Result):
        names = [field.name for field in dataclasses.fields(x)]  # type: ignore[arg-type]
        own = {name: () if name == "_functions" else _packed(getattr(x, name)) for name in names}
        return {("record", type(x).__name__): own}
    if type(x) in (Frame, Model, Origin, Scale):
        return {
            ("record", type(x).__name__): {name: _packed(getattr(x, name)) for name in x._fields}
        }
    return tuple([_packed(each) for each in x]) if type(x) is tuple else x


def _unpacked(x: Any, **changes: Any) -> Any:
    if type(x) is tuple:
        return tuple([_unpacked(each) for each in x])
    if not isinstance(x, dict):
        return x
    (((kind, value), fields),) = x.items()
    if kind == "constant":
        return value
    return _TYPES[value](**{**{name: _unpacked(each) for name, each in fields.items()}, **changes})


def _prepared(
    name: str, inputs: Arguments, like: Any, from_host: list[str]
) -> tuple[PyTorch, Arguments]:
    """`from_host` names the arguments that were no tensors, and so follow those that were."""
    owner, _, method = name.partition(".")
    function = getattr(_TYPES[owner], method) if method else _FUNCTIONS[name]
    arguments = {key: _unpacked(x) for key, x in inputs.items()}
    framework = PyTorch(like.device)
    for key in from_host:
        arguments[key] = map_arrays(lambda _, x: framework.moved(x), arguments[key])
    return framework, bind(getattr(function, "fget", function), (), arguments)


@nonstrict_trace  # type: ignore[untyped-decorator]
def _call(name: str, values: list[Any], *given: Any) -> Any:
    framework, arguments = _prepared(name, *given)
    values = [framework.moved(x) if torch.is_tensor(x) else _unpacked(x) for x in values]
    return _packed(TRACED[name](framework, *([values] if values else []), **arguments))


@nonstrict_trace  # type: ignore[untyped-decorator]
def _callback_points(name: str, *given: Any) -> list[Any]:
    framework, arguments = _prepared(name, *given)
    return [framework.array(x) for x in basisfit.callback_points(framework, arguments)]


def _first_tensor(x: Any) -> Any:
    if isinstance(x, Result):
        return _first_tensor(x.status)
    if type(x) is tuple:
        for each in x:
            if (found := _first_tensor(each)) is not None:
                return found
    return x if isinstance(x, torch.Tensor) else None


def _are_numbers(x: Any) -> bool:
    """Whether a graph can hold them as constants."""
    return isinstance(x, (list, tuple)) and all(isinstance(each, (int, float)) for each in x)


def compiled(
    name: str, positional: tuple[str, ...], call: Callable[..., Any], args: Any, keywords: Any
) -> Any:
    """`call(args, keywords)` is the call as it is made without a compiler."""
    arguments = {**dict(zip(positional, args)), **keywords}  # noqa: B905
    like = _first_tensor(tuple(arguments.values()))
    is_odd = len(arguments) < len(args) + len(keywords) or arguments.get("groups") is not None
    is_odd = is_odd or not _are_numbers(arguments.get("ridges", ()))
    if not is_layer(name, arguments) or like is None or is_odd or arguments.get("dim") is not None:
        return torch.compiler.disable(call)(args, keywords)
    functions, inputs, from_host = basis_functions(name, arguments), {}, []
    for key, x in arguments.items():
        if key == "ridges":  # which are options, and no array
            inputs[key] = _packed(tuple(x))
        elif key in ("ridge", "lam") and isinstance(
            x, float
        ):  # so that it may change between calls
            inputs[key] = torch.ones((), dtype=torch.float64, device="cpu") * x
        else:
            inputs[key] = () if key == "functions" else _packed(x)
        if key != "self" and _first_tensor(x) is None:
            from_host.append(key)
    values = []
    if functions:
        points = _callback_points(name, inputs, like, from_host)
        if "t" in from_host:
            values = [_packed(f(*[x.cpu().numpy().copy() for x in points])) for f in functions]
        else:
            values = [_packed(f(*[x.clone() for x in points])) for f in functions]
    found = _call(name, values, inputs, like, from_host)
    return _unpacked(found, _functions=functions) if name == "basisfit" else _unpacked(found)
