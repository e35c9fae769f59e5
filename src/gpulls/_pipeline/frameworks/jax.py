"""Operators in JAX: one primitive, whose parameters say which operator it is."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.devices import gpu_place
from gpulls._core.precision import Precision
from gpulls._pipeline.frameworks.bridges import call_across, on_stream, usable_gpu
from gpulls._pipeline.frameworks.operators import (
    SHORT_SUM,
    Arrays,
    Framework,
    Invocation,
    Spec,
    sum_of_products,
)
from gpulls._portable.elementary import conj


class Jax(Framework):
    xp = jnp

    def __init__(self) -> None:
        self.widest = Precision(bool(jax.config.jax_enable_x64), complex=False)

    def apply(self, call: Invocation, arrays: Arrays) -> Arrays:
        given = {name: x for name, x in arrays.items() if x is not None}
        held = {name: np.array(x) for name, x in given.items() if _would_be_narrowed(x)}
        operands = {name: self.array(x) for name, x in given.items() if name not in held}
        found = _step.bind(*operands.values(), use=_Use(call, tuple(operands), held))
        return dict(zip(call.operator.outputs, found, strict=True))

    def adopt(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            x = np.array(x, jax.dtypes.canonicalize_dtype(x.dtype.name))
        # XLA would add up the two parts of a constant that is split to keep its digits.
        return jax.lax.optimization_barrier(jnp.asarray(x))

    def constant(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)

    def may_hold(self, condition: Array) -> bool:
        try:
            return bool(jnp.any(condition))
        except jax.errors.ConcretizationTypeError:
            return True

    def matmul(self, left: Array, right: Array) -> Array:
        if 0 < left.shape[-1] <= SHORT_SUM:
            return sum_of_products(left, right)
        return jnp.matmul(left, right, precision="highest")


def _would_be_narrowed(x: Array) -> bool:
    return namespace(x) is np and jax.dtypes.canonicalize_dtype(x.dtype.name).name != x.dtype.name


@dataclass(frozen=True, eq=False)
class _Use:
    """The parameters of the primitive."""

    call: Invocation
    names: tuple[str, ...]  # of its operands
    held: Arrays  # NumPy inputs, kept out of JAX for the sake of their 64 bits

    def arrays(self, operands: Sequence[Any]) -> dict[str, Any]:
        given = {**self.held, **dict(zip(self.names, operands, strict=True))}
        return {name: given.get(name) for name in self.call.operator.inputs}

    def fill(self, xp: Namespace, outputs: Sequence[Any], buffers: Sequence[Any]) -> None:
        """Runs the operator on views of these buffers, in NumPy or CuPy."""
        found = self.call.run(**self.arrays([xp.asarray(x) for x in buffers]))
        with np.errstate(all="ignore"):
            for output, x in zip(outputs, found, strict=True):
                xp.asarray(output)[...] = xp.asarray(x)


_step = Primitive("gpulls")
_step.multiple_results = True


@_step.def_impl  # type: ignore[untyped-decorator]
def _evaluate(*operands: Any, use: _Use) -> Sequence[Array]:
    found = call_across(use.call.run, use.arrays(operands))
    return [jnp.asarray(x) for x in found]


@_step.def_abstract_eval  # type: ignore[untyped-decorator]
def _shapes(*operands: Any, use: _Use) -> list[Any]:
    arrays = use.arrays(operands).items()
    given = {name: Spec(x.shape, _type_name(x)) for name, x in arrays if x is not None}
    return [
        jax.core.ShapedArray(shape, jax.dtypes.canonicalize_dtype(dtype))
        for shape, dtype in use.call.specs(given)
    ]


def _type_name(x: Any) -> str:
    return str(x.dtype.name) if x.dtype.kind in "biufc" else "float32"


def _in_known_types(operands: Sequence[Any]) -> list[Any]:
    """NumPy and CuPy lack bfloat16 and its like."""
    return [x.astype(_type_name(x)) for x in operands]


def _on_cpu(*operands: Any, use: _Use) -> Any:
    """The kernels read XLA's own buffers."""

    def fill(_: Any, outputs: Sequence[Any], *buffers: Any) -> None:
        use.fill(np, outputs, buffers)

    return buffer_callback(fill, _shapes(*operands, use=use))(*_in_known_types(operands))


def _on_cuda(*operands: Any, use: _Use) -> Any:
    """The same on XLA's stream, as nothing else orders the use of its buffers."""
    if not usable_gpu(None):
        return _through_host(*operands, use=use)

    def fill(context: Any, outputs: Sequence[Any], *buffers: Any) -> None:
        with on_stream(place := gpu_place(outputs[0].__dlpack_device__()[1]), context.stream):
            use.fill(place.xp, outputs, buffers)

    return buffer_callback(fill, _shapes(*operands, use=use))(*_in_known_types(operands))


def _through_host(*operands: Any, use: _Use) -> Any:
    shapes = _shapes(*operands, use=use)

    def copied(*arrays: Any) -> list[Array]:
        use.fill(np, outputs := [np.empty(x.shape, x.dtype) for x in shapes], arrays)
        return outputs

    return jax.pure_callback(copied, shapes, *_in_known_types(operands))


def _mapped(operands: Sequence[Any], axes: Sequence[int | None], *, use: _Use) -> Any:
    """The mapped axis becomes the first batch axis."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    found = _step.bind(
        *(x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs),
        use=_Use(use.call, use.names, {name: x[None] for name, x in use.held.items()}),
    )
    return [x if len(x) == size else x[0] for x in found], [
        0 if len(x) == size else None for x in found
    ]


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, use: _Use) -> Any:
    call, given, framework = use.call, use.arrays(operands), Jax()
    found = dict(zip(call.operator.outputs, _step.bind(*operands, use=use), strict=True))
    wanted = [name for name, x in found.items() if jnp.issubdtype(x.dtype, jnp.inexact)]
    steps = {
        name: tangent
        for name, x, tangent in zip(use.names, operands, tangents, strict=True)
        if type(tangent) is not ad.Zero and jnp.issubdtype(x.dtype, jnp.inexact)
    }

    def pull_back(*seeds: Array) -> list[Array]:
        return _pull_back(call, given, found, dict(zip(wanted, seeds, strict=True)), [*steps])

    if call.operator.gradient:
        slopes = jax.linear_transpose(pull_back, *map(found.get, wanted))([*steps.values()])
    else:
        model = functools.partial(call.model, framework, given, found, wanted, [*steps])
        slopes = jax.jvp(model, [given[name] for name in steps], [*steps.values()])[1]
    known = dict(zip(wanted, slopes, strict=True))
    return [*found.values()], [
        known[name] if name in known else ad.Zero(jax.typeof(x).to_tangent_aval())
        for name, x in found.items()
    ]


def _pull_back(
    call: Invocation, given: Arrays, found: Arrays, seeds: Arrays, moving: Sequence[str]
) -> list[Array]:
    """A cotangent of JAX is the conjugate of a gradient."""
    seeds = {name: conj(jnp, seed) for name, seed in seeds.items()}
    return [conj(jnp, slope) for slope in call.gradient(Jax(), given, found, seeds, moving)]


def _transposed(cotangents: Sequence[Any], *operands: Any, use: _Use) -> list[Any]:
    """The gradients of the inputs that an operator is linear in.

    Its rule needs only their shapes.
    """
    pairs = list(zip(use.names, operands, strict=True))
    linear = [name for name, x in pairs if ad.is_undefined_primal(x)]
    outputs = zip(use.call.operator.outputs, cotangents, strict=True)
    if not (seeds := {name: x for name, x in outputs if type(x) is not ad.Zero}):
        return [None] * len(operands)
    given = use.arrays([x.aval if name in linear else x for name, x in pairs])
    slopes = dict(zip(linear, _pull_back(use.call, given, {}, seeds, linear), strict=True))
    return [slopes.get(name) for name in use.names]


mlir.register_lowering(_step, mlir.lower_fun(_on_cpu), platform="cpu", cacheable=False)
mlir.register_lowering(_step, mlir.lower_fun(_on_cuda), platform="cuda", cacheable=False)
mlir.register_lowering(_step, mlir.lower_fun(_through_host), cacheable=False)
batching.primitive_batchers[_step] = _mapped
ad.primitive_jvps[_step] = _jvp
ad.primitive_transposes[_step] = _transposed
