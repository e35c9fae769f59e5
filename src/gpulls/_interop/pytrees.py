"""Results as trees of arrays, so that the transforms of PyTorch and JAX can take and give them."""

import dataclasses
import functools
import sys
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

from gpulls._core.arrays import is_array
from gpulls._core.records.result import Result

_registered: set[tuple[str, type]] = set()
_registering = threading.Lock()


class _Layout(NamedTuple):
    """All of a result but its arrays."""

    kind: type[Result]
    branches: tuple[str, ...]  # the fields that hold arrays
    fixed: tuple[tuple[str, Any], ...]
    # How many axes follow that of its vectors. Mapping adds and removes axes at the front.
    trailing: int | None


def _holds_arrays(x: Any) -> bool:
    return is_array(x) or (isinstance(x, tuple) and any(map(_holds_arrays, x)))


def _layout_of(result: Any) -> _Layout:
    if layout := vars(result).get("_layout"):  # its leaves may be anything by now
        return _Layout(*layout)
    fields = {each.name: getattr(result, each.name) for each in dataclasses.fields(result)}
    trailing = result.status.ndim - result._axis if hasattr(result, "_axis") else None
    branches = tuple(name for name, x in fields.items() if _holds_arrays(x))
    plain = result if trailing is None else result._with_axis(0)
    fixed = tuple((name, getattr(plain, name)) for name in fields if name not in branches)
    return _Layout(type(result), branches, fixed, trailing)


def _flatten(result: Result) -> tuple[list[Any], _Layout]:
    layout = _layout_of(result)
    return [getattr(result, name) for name in layout.branches], layout


def _unflatten(branches: Iterable[Any], layout: _Layout) -> Result:
    result = layout.kind(**dict(zip(layout.branches, branches, strict=True)), **dict(layout.fixed))
    if layout.trailing is not None:
        result = result._with_axis(max(getattr(result.status, "ndim", 0) - layout.trailing, 0))
    vars(result)["_layout"] = tuple(layout)
    return result


def _with_keys(key: Any, result: Result) -> tuple[list[tuple[Any, Any]], _Layout]:
    branches, layout = _flatten(result)
    return [(key(name), x) for name, x in zip(layout.branches, branches, strict=True)], layout


def _register_with_jax(kind: type) -> None:
    import jax

    def flatten(result: Result) -> Any:
        fitting = result if jax.config.jax_enable_x64 else result._for_single_precision()
        return _with_keys(jax.tree_util.GetAttrKey, fitting)

    jax.tree_util.register_pytree_with_keys(
        kind, flatten, lambda layout, branches: _unflatten(branches, layout)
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
