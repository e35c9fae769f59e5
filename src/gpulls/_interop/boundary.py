"""The decorator of every public function and method that takes arrays."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from gpulls._core.arrays import Array, is_cupy_array, is_dask_array, is_traced
from gpulls._core.records.naming import COEFFICIENT, UNNAMED
from gpulls._core.records.result import Result
from gpulls._intake.pairing.axes import Arguments, Rule
from gpulls._intake.pairing.labels import has_labels
from gpulls._intake.reading.containers import refuse_sparse
from gpulls._interop import pytrees
from gpulls._interop.bridges import TracedCallbackError, call_across, is_bridged
from gpulls._interop.corners import Watch
from gpulls._interop.grouped import Grouper
from gpulls._interop.tall import Tall
from gpulls._interop.trees import arrays_in, is_block, name_of

_P = ParamSpec("_P")
_R = TypeVar("_R")
_PLAIN = frozenset({np.ndarray, int, float, str, bool, type(None)})


class Autodiff:
    """Two modules of `_autodiff`, imported on first use. That package is built on the public
    functions, so the root of gpulls, which lies above both, says how to import them."""

    calls: Callable[[], Any]
    compiling: Callable[[], Any]


def any_array(
    rule: Rule,
    tall: Tall | None = None,
    grouper: Grouper | None = None,
    gives: tuple[str, ...] = (COEFFICIENT,),
) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Lets a function of NumPy and CuPy arrays take labelled ones, and Dask's, PyTorch's and JAX's.

    `rule` tells which axes pair up, and `tall` how to take rows that lie in many blocks.
    `grouper` makes a call that has `groups`. `gives` names the axes within a problem of an answer
    that is a bare array. The function itself is never given `dim` or `groups`.
    """

    def decorate(function: Callable[_P, _R]) -> Callable[_P, _R]:
        name, code = function.__qualname__, function.__code__
        positional = code.co_varnames[: code.co_argcount]

        def call(args: tuple[Any, ...], keywords: Arguments) -> Any:
            given = (*args, *keywords.values())
            if "dask.array" in sys.modules and _holds(given, is_dask_array):
                from gpulls._interop.lazy import call_lazily

                return call_lazily(boundary, bind(function, args, keywords), rule, tall)
            try:
                if not _holds(given, is_bridged):
                    return function(*args, **keywords)
                arguments = bind(function, args, keywords)
                for path, x in (arrays := arrays_in(arguments)).items():
                    refuse_sparse(name_of(path), x)
                traced = next(filter(is_traced, arrays.values()), None)
                if traced is None:
                    return call_across(function, arguments)
                if not Autodiff.calls().can_trace(name, arguments):
                    if not Autodiff.calls().may_have_corners(name, arguments):
                        return call_across(function, arguments)
                    watch = Watch(name)
                    return watch.outputs(call_across(function, watch.inputs(arguments)))
            except TracedCallbackError as error:
                traced, arguments = error.args[0], bind(function, args, keywords)
            return Autodiff.calls().call_traced(name, arguments, traced)

        def match_and_call(args: tuple[Any, ...], keywords: Arguments) -> Any:
            given = (*args, *keywords.values())
            dim, groups = keywords.get("dim"), keywords.get("groups")
            if dim is None and groups is None:
                if _PLAIN.issuperset(map(type, given)) or all(map(_is_plain, given)):
                    return function(*args, **keywords)
                if is_block.get() or not any(map(_is_labelled, given)):
                    return call(args, keywords)
            from gpulls._interop.labelled import Labelling

            arguments = bind(function, args, keywords) | (
                {} if groups is None else {"groups": groups}
            )
            labelling = Labelling(function.__name__, rule, grouper, gives)
            has_axis = keywords.get("axis") is not None
            return labelling.call(functools.partial(call, ()), arguments, has_axis, dim)

        @functools.wraps(function)
        def boundary(*args: _P.args, **keywords: _P.kwargs) -> _R:
            found: _R
            if _is_compiling():
                found = Autodiff.compiling().compiled(
                    name, positional, match_and_call, args, keywords
                )
                return found
            found = match_and_call(args, keywords)
            if ("jax" in sys.modules or "torch" in sys.modules) and isinstance(found, Result):
                pytrees.register(type(found))
            return found

        return boundary

    return decorate


def cached(method: Callable[[Any], _R]) -> "functools.cached_property[_R]":
    """A property of a result that is worked out once, but never keeps a value that is traced."""
    name = method.__name__

    @functools.wraps(method)
    def get(result: Result) -> Array:
        if _is_compiling():
            return method(result)
        if (found := vars(result).get(name)) is None and not is_traced(found := method(result)):
            vars(result)[name] = found
        return found

    return cast("functools.cached_property[_R]", property(get))


def _is_compiling() -> bool:
    """Whether torch.compile is reading this code."""
    torch = sys.modules.get("torch")
    return torch is not None and torch.compiler.is_dynamo_compiling()


def _is_plain(x: Any) -> bool:
    return type(x) in _PLAIN or is_cupy_array(x)


def _is_labelled(x: Any) -> bool:
    return x._naming is not UNNAMED if isinstance(x, Result) else has_labels(x)


def _holds(x: Any, is_kind: Callable[[Any], bool]) -> bool:
    if isinstance(x, tuple):
        return any(_holds(item, is_kind) for item in x)
    return is_kind(x.status if isinstance(x, Result) else x)


_signature = functools.cache(inspect.signature)


def bind(function: Callable[..., Any], args: Any, keywords: Any) -> Arguments:
    """By name and with the defaults, but for the two that are the decorator's own.

    Those that a function takes as `**entries` stand among the others.
    """
    try:
        bound = _signature(function).bind(*args, **keywords)
    except TypeError as error:
        raise TypeError(f"{function.__qualname__}() {error}") from None
    bound.apply_defaults()
    arguments = bound.arguments | bound.arguments.get("entries", {})
    return {name: x for name, x in arguments.items() if name not in ("dim", "groups", "entries")}
