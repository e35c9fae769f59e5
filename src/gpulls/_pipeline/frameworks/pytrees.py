"""Results as trees of arrays, so that the transforms of PyTorch and JAX can take and give them."""

import dataclasses
import functools
import sys
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import is_array
from gpulls._core.records.naming import Naming
from gpulls._core.records.result import Result

_registered: set[tuple[str, type]] = set()
_registering = threading.Lock()


class _ComparableNaming:
    """A naming that can be compared, as the frameworks do with all of a tree but its leaves."""

    def __init__(self, naming: Naming) -> None:
        self.naming = naming

    def __hash__(self) -> int:
        return hash(self.naming.trailing)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _ComparableNaming):
            return False
        return self.naming is other.naming or _same(self.naming.to_state(), other.naming.to_state())


def _same(x: Any, y: Any) -> bool:
    if isinstance(x, dict | tuple) and type(x) is type(y) and len(x) == len(y):
        x, y = (tuple(z.items()) if isinstance(z, dict) else z for z in (x, y))
        return all(map(_same, x, y))
    return np.shape(x) == np.shape(y) and bool(np.all((x == y) | ((x != x) & (y != y))))


class _Skeleton(NamedTuple):
    """All of a result but its arrays."""

    kind: type[Result]
    branches: tuple[str, ...]  # the fields that hold arrays
    fixed: tuple[tuple[str, Any], ...]
    labels: _ComparableNaming


def _holds_arrays(x: Any) -> bool:
    return is_array(x) or (isinstance(x, tuple) and any(map(_holds_arrays, x)))


def _skeleton_of(result: Any) -> _Skeleton:
    if skeleton := vars(result).get("_skeleton"):  # its leaves may be anything by now
        return _Skeleton(*skeleton)
    fields = {each.name: getattr(result, each.name) for each in dataclasses.fields(result)}
    labels = _ComparableNaming(fields.pop("_naming"))
    branches = tuple(name for name, x in fields.items() if _holds_arrays(x))
    fixed = tuple((name, x) for name, x in fields.items() if name not in branches)
    return _Skeleton(type(result), branches, fixed, labels)


def _flatten(result: Result) -> tuple[list[Any], _Skeleton]:
    skeleton = _skeleton_of(result)
    return [getattr(result, name) for name in skeleton.branches], skeleton


def _unflatten(branches: Iterable[Any], skeleton: _Skeleton) -> Result:
    """The labels of the problems are dropped if mapping or slicing has changed their shape."""
    fields, naming = dict(zip(skeleton.branches, branches, strict=True)), skeleton.labels.naming
    shape = tuple(getattr(fields.get("status"), "shape", ()))
    lengths = (len(x.keys[0][1]) if x.keys else n for x, n in zip(naming.grid, shape, strict=False))
    if len(naming.grid) != len(shape) or tuple(lengths) != shape:
        naming = naming.of_one_problem()
    result = skeleton.kind(**fields, **dict(skeleton.fixed), _naming=naming)  # type: ignore[call-arg]
    vars(result)["_skeleton"] = tuple(skeleton)
    return result


def _with_keys(key: Any, result: Result) -> tuple[list[tuple[Any, Any]], _Skeleton]:
    branches, skeleton = _flatten(result)
    return [(key(name), x) for name, x in zip(skeleton.branches, branches, strict=True)], skeleton


def _register_with_jax(kind: type) -> None:
    import jax

    def flatten(result: Result) -> Any:
        fitting = result if jax.config.jax_enable_x64 else result._for_single_precision()
        return _with_keys(jax.tree_util.GetAttrKey, fitting)

    jax.tree_util.register_pytree_with_keys(
        kind, flatten, lambda skeleton, branches: _unflatten(branches, skeleton)
    )


def _register_with_torch(kind: type) -> None:
    from torch.utils import _pytree

    with_keys = functools.partial(_with_keys, _pytree.GetAttrKey)
    _pytree.register_pytree_node(kind, _flatten, _unflatten, flatten_with_keys_fn=with_keys)


def register(kind: type) -> None:
    """Registers the class with whichever of the two libraries has been imported."""
    for library, add in (("jax", _register_with_jax), ("torch", _register_with_torch)):
        if sys.modules.get(library) and (library, kind) not in _registered:
            with _registering:  # JAX refuses a class that it has already
                if (library, kind) not in _registered:
                    add(kind)
                    _registered.add((library, kind))
