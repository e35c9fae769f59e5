"""Where a public call goes when PyTorch or JAX traces one of its arrays."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpulls._autodiff import basisfit, lstsq, polyfit, regress, ridge_cv, rolling, smooth, subspaces
from gpulls._autodiff.frameworks.operators import Framework
from gpulls._core.arrays import Array, is_torch_array
from gpulls._fitting.basisfit import check_functions
from gpulls._intake.pairing.axes import Arguments

# Each takes a framework, and then the arguments of the public function by name.
TRACED: dict[str, Callable[..., Any]] = {
    "lstsq": lstsq.traced_lstsq,
    "nnls": lstsq.traced_nnls,
    "polyfit": polyfit.traced_polyfit,
    "PolyfitResult.predict": polyfit.traced_predict,
    "basisfit": basisfit.traced_basisfit,
    "BasisfitResult.predict": basisfit.traced_predict,
    "regress": regress.traced_regress,
    "RegressResult.predict": regress.traced_predict,
    "RegressResult.cov": regress.traced_cov,
    "RegressResult.tvalues": regress.traced_tvalues,
    "ridge_cv": ridge_cv.traced_ridge_cv,
    "RidgeCVResult.predict": regress.traced_predict,
    "rolling_lstsq": rolling.traced_lstsq,
    "rolling_regress": rolling.traced_regress,
    "smooth": smooth.traced_smooth,
    "pinv": subspaces.traced_pinv,
    "project": subspaces.traced_project,
    "projector": subspaces.traced_projector,
}


def is_layer(name: str, arguments: Arguments) -> bool:
    has_plain_errors = arguments.get("cov_type", "nonrobust") == "nonrobust"
    return name in TRACED and has_plain_errors and arguments.get("penalty") is None


def can_trace(name: str, arguments: Arguments) -> bool:
    """A graph of `torch.jit.trace` can hold no Python, so it records the portable code."""
    is_recorded = "torch" in sys.modules and sys.modules["torch"].jit.is_tracing()
    return is_layer(name, arguments) and not is_recorded


def may_have_corners(name: str, arguments: Arguments) -> bool:
    """Of a call that is no layer. The fit of a layer keeps any NaN out of its own gradient."""
    return not name.startswith("RegressResult.") or arguments["self"]._root is not None


def framework_of(x: Array) -> Framework:
    if is_torch_array(x):
        from gpulls._autodiff.frameworks.pytorch import PyTorch

        return PyTorch(x.device)
    from gpulls._autodiff.frameworks.jax import Jax

    return Jax()


def basis_functions(name: str, arguments: Arguments) -> tuple[Callable[..., Any], ...]:
    """The caller's own, which the framework must see at work; or none."""
    if name == "basisfit":
        return check_functions(arguments["functions"])
    return arguments["self"]._functions if name == "BasisfitResult.predict" else ()


def call_traced(name: str, arguments: Arguments, traced: Array) -> Any:
    framework = framework_of(traced)
    if not (functions := basis_functions(name, arguments)):
        return TRACED[name](framework, **arguments)
    points = basisfit.callback_points(framework, arguments)
    with np.errstate(all="ignore"):
        values = [function(*(x * 1 for x in points)) for function in functions]  # on copies
    found = TRACED[name](framework, values, **arguments)
    return replace(found, _functions=functions) if name == "basisfit" else found
