"""The decorator of every public function and method that takes arrays."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from gpulls._core.arrays import is_dask_array
from gpulls._core.results import Result
from gpulls._interop.axes import Rule, Tall
from gpulls._interop.bridges import call_across, is_bridged

_P = ParamSpec("_P")
_R = TypeVar("_R")


def any_array(
    rule: Rule, tall: Tall | None = None
) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Lets a function of NumPy and CuPy arrays take those of Dask, PyTorch and JAX.

    `rule` tells which axes count problems, and `tall` how to take rows that lie in many blocks.
    """

    def decorate(function: Callable[_P, _R]) -> Callable[_P, _R]:
        @functools.wraps(function)
        def boundary(*args: _P.args, **keywords: _P.kwargs) -> _R:
            modules = sys.modules
            if "dask.array" in modules or "torch" in modules or "jax" in modules:
                given = (*args, *keywords.values())
                found: _R
                if _holds(given, is_dask_array):
                    from gpulls._interop.lazy import call_lazily

                    found = call_lazily(boundary, _bind(function, args, keywords), rule, tall)
                    return found
                if _holds(given, is_bridged):
                    found = call_across(function, _bind(function, args, keywords))
                    return found
            return function(*args, **keywords)

        return boundary

    return decorate


def _holds(x: Any, is_kind: Callable[[Any], bool]) -> bool:
    if isinstance(x, tuple):
        return any(_holds(item, is_kind) for item in x)
    return is_kind(x.status if isinstance(x, Result) else x)


def _bind(function: Callable[..., Any], args: Any, keywords: Any) -> dict[str, Any]:
    bound = inspect.signature(function).bind(*args, **keywords)
    bound.apply_defaults()
    return bound.arguments
