"""The way down, which the data of every call take once:

pair by labels → split by groups → split by Dask's blocks → cross from a framework → work → label
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from gpulls._core.arrays import Array, is_compiling, is_cupy_array, is_dask_array, is_traced
from gpulls._core.records.result import Result
from gpulls._core.signature import OWNER
from gpulls._intake.pairing.axes import Operands
from gpulls._intake.pairing.labels import has_labels
from gpulls._pipeline.declaration import Declaration, Request
from gpulls._pipeline.frameworks import pytrees
from gpulls._pipeline.frameworks.tracing import across
from gpulls._pipeline.trees import holds

_P = ParamSpec("_P")
_R = TypeVar("_R")
_PLAIN = frozenset({np.ndarray, int, float, type(None)})


class Operation(Declaration):
    def __call__(
        self,
        operands: Operands,
        nan_policy: Any = "propagate",  # these five are in the order of every public function
        axis: Any = None,
        dim: Any = None,
        groups: Any = None,
        device: Any = None,
        **options: Any,
    ) -> Any:
        request = Request(self, operands, axis, nan_policy, device, options)
        if is_compiling():
            # By a statement, as torch.compile cannot follow importlib.
            from gpulls._pipeline.frameworks.compiling import compiled

            return compiled(request, dim, groups, _descend)
        return _descend(request, dim, groups)


def _descend(request: Request, dim: Any, groups: Any) -> Any:
    operands, is_batch = request.operands, dim is None and groups is None
    given = operands.values()
    is_plain = is_batch and (_PLAIN.issuperset(map(type, given)) or all(map(_is_plain, given)))
    if is_plain and request.declared.shortcut:  # where each microsecond shows
        found = request.declared.work(request, True)
    elif is_plain or (is_batch and not any(map(_is_labelled, given))):
        found = across(request, is_plain=True) if is_plain else _by_blocks(request)
        found = found._named_after(operands) if isinstance(found, Result) else found
    else:
        from gpulls._pipeline.labelling import with_labels  # not for every call

        found = with_labels(request, dim, groups, _by_blocks)
    if ("jax" in sys.modules or "torch" in sys.modules) and isinstance(found, Result):
        pytrees.register(type(found))
    return found


def _by_blocks(request: Request) -> Any:
    if "dask.array" in sys.modules and holds(request.operands, is_dask_array):
        from gpulls._pipeline.lazy.calls import call_lazily

        return call_lazily(request, across)
    return across(request)


def _is_plain(x: Any) -> bool:
    """Whether it is a number, or of NumPy or CuPy, with nothing to match or to read."""
    if isinstance(x, Result):
        return x._naming.is_plain and _is_plain(x.status)
    return type(x) in _PLAIN or is_cupy_array(x)


def _is_labelled(x: Any) -> bool:
    return not x._naming.is_plain if isinstance(x, Result) else has_labels(x)


@dataclass(eq=False, repr=False)
class _ResultMethod(Operation):
    """What `method` declares."""

    body: Callable[..., Any]
    takes: tuple[str, ...]  # the names of its arguments

    def work(self, request: Request, is_plain: bool = False) -> Any:
        usual = {name: getattr(request, name) for name in ("axis", "device") if name in self.takes}
        return self.body(**request.operands, **usual, **request.options)


# torch.compile cannot find an object in a closure, and would copy a dict that may yet grow.
_METHODS = ModuleType("methods")


def method(
    signature: str, called: str = "", **more: Any
) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Declares a method of a result, whose body is then the work at the foot of the pipeline.

    The result is its first operand. The body is never given `dim` or `groups`. A private method
    that does the work of a public one is `called` after that.
    """

    def declare(body: Callable[_P, _R]) -> Callable[_P, _R]:
        code = body.__code__
        takes = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        label = body.__qualname__.replace(body.__name__, called or body.__name__)
        declared = _ResultMethod(label, f"{OWNER}() {signature}", body, takes, **more)
        positional, names = takes[: code.co_argcount], tuple(declared.signature.operands)
        setattr(_METHODS, key := declared.name.replace(".", "_"), declared)

        @functools.wraps(body)
        def public(*args: _P.args, **keywords: _P.kwargs) -> _R:
            given = {**dict(zip(positional, args)), **keywords}  # noqa: B905
            is_whole = len(given) == len(args) + len(keywords) and all(x in given for x in names)
            if not is_whole or not all(name in takes for name in given):
                return body(*args, **keywords)  # which raises
            return cast(
                _R,
                getattr(_METHODS, key)({name: given.pop(name) for name in names}, **given),
            )

        return public

    return declare


def cached(getter: Callable[[Any], _R]) -> "functools.cached_property[_R]":
    """A property of a result that is worked out once, but never keeps a value that is traced."""
    name = getter.__name__

    @functools.wraps(getter)
    def get(result: Result) -> Array:
        if is_compiling():
            return getter(result)
        if (found := vars(result).get(name)) is None and not is_traced(found := getter(result)):
            vars(result)[name] = found
        return found

    return cast("functools.cached_property[_R]", property(get))
