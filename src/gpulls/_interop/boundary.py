"""The decorator of every public function and method that takes arrays."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from gpulls._core.arrays import is_dask_array
from gpulls._core.records.result import Result
from gpulls._intake.pairing.axes import Arguments, Rule
from gpulls._intake.pairing.labels import has_labels
from gpulls._interop.bridges import call_across, is_bridged
from gpulls._interop.tall import Tall
from gpulls._interop.trees import is_block

_P = ParamSpec("_P")
_R = TypeVar("_R")
_PLAIN = frozenset({np.ndarray, int, float, str, bool, type(None)})


def any_array(
    rule: Rule, tall: Tall | None = None
) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Lets a function of NumPy and CuPy arrays take labelled ones, and Dask's, PyTorch's and JAX's.

    `rule` tells which axes pair up, and `tall` how to take rows that lie in many blocks.
    """

    def decorate(function: Callable[_P, _R]) -> Callable[_P, _R]:
        def call(args: tuple[Any, ...], keywords: Arguments) -> Any:
            modules = sys.modules
            if "dask.array" in modules or "torch" in modules or "jax" in modules:
                given = (*args, *keywords.values())
                if _holds(given, is_dask_array):
                    from gpulls._interop.lazy import call_lazily

                    return call_lazily(boundary, _bind(function, args, keywords), rule, tall)
                if _holds(given, is_bridged):
                    return call_across(function, _bind(function, args, keywords))
            return function(*args, **keywords)

        @functools.wraps(function)
        def boundary(*args: _P.args, **keywords: _P.kwargs) -> _R:
            given = (*args, *keywords.values())
            if _PLAIN.issuperset(map(type, given)):
                return function(*args, **keywords)
            found: _R
            if is_block.get() or not any(map(has_labels, given)):
                found = call(args, keywords)
                return found
            from gpulls._intake.pairing.matching import match

            arguments, has_axis = _bind(function, args, keywords), keywords.get("axis") is not None
            memory = arguments["self"]._labels if "self" in arguments else {}
            owner = "the fit" if hasattr(arguments.get("self"), "coef") else "the factored matrix"
            matched = match(arguments, rule, has_axis, memory, owner)
            found = call((), matched.arguments)
            if isinstance(found, Result) and found._remembers is not None:
                found._remember(matched.memory(found._remembers))
            return found

        return boundary

    return decorate


def _holds(x: Any, is_kind: Callable[[Any], bool]) -> bool:
    if isinstance(x, tuple):
        return any(_holds(item, is_kind) for item in x)
    return is_kind(x.status if isinstance(x, Result) else x)


_signature = functools.cache(inspect.signature)


def _bind(function: Callable[..., Any], args: Any, keywords: Any) -> Arguments:
    try:
        bound = _signature(function).bind(*args, **keywords)
    except TypeError as error:
        raise TypeError(f"{function.__qualname__}() {error}") from None
    bound.apply_defaults()
    return bound.arguments
