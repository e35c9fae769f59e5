"""What an operator and a framework know of each other.

An operator is work on plain arrays that a framework treats as one step. Its arrays all have the
same batch axes first, of length 1 where they are broadcast, and then those of its signature. So
mapping it over another axis is one more batch axis.
"""

import functools
import json
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.options import options, rehearsal, scoped_settings
from gpulls._core.precision import Precision, precision_of
from gpulls._core.shapes import Shape, common_shape
from gpulls._core.signature import entries_of
from gpulls._portable.elementary import is_complex, keep

Arrays: TypeAlias = Mapping[str, Array]  # by name, with None for an input that is absent
Options: TypeAlias = Mapping[str, Any]  # of what JSON can hold

OPERATORS: dict[str, "Operator"] = {}
SHORT_SUM = 4  # terms, up to which a compiler does better with `sum_of_products` than with a call


class Framework(ABC):
    """PyTorch or JAX, on one device."""

    xp: Namespace
    widest: Precision  # the most that it has

    @abstractmethod
    def apply(self, call: "Invocation", arrays: Arrays) -> Arrays:
        """The outputs of an operator. Inputs may be NumPy's."""

    @abstractmethod
    def adopt(self, x: Array) -> Array:
        """A NumPy array as one of its own."""

    @abstractmethod
    def constant(self, x: Array) -> Array:
        """`x`, with no derivative."""

    @abstractmethod
    def may_hold(self, condition: Array) -> bool:
        """False only if it is known to be false everywhere, which a compiler cannot know."""

    @abstractmethod
    def matmul(self, left: Array, right: Array) -> Array:
        """The matrix product in full precision, whatever the settings."""

    def array(self, x: Array | None, precision: Precision | None = None) -> Array:
        """`x` as one of its own, in this precision as far as it has that."""
        if x is None:
            return None
        x = self.adopt(x) if namespace(x) is np else x
        if precision is None:
            return x
        dtype = Precision(precision.double and self.widest.double, precision.complex).dtype(self.xp)
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def may_lack_numbers(self, x: Array) -> bool:
        """Whether any entry may be NaN or infinite. A sum is the fastest pass."""
        return self.may_hold(~self.xp.isfinite(self.xp.sum(self.constant(x))))


class Point(NamedTuple):
    """A call of an operator, at which a derivative is taken."""

    framework: Framework
    given: Arrays
    found: Arrays
    options: Options
    moving: Collection[str]  # the inputs that it is taken with respect to


# Gives the wanted outputs of an operator again, by steps that a framework can differentiate.
Formulas: TypeAlias = Callable[[Point, Collection[str]], Arrays]


class Spec(NamedTuple):
    shape: Shape
    dtype: str


@dataclass(frozen=True, eq=False)
class Operator:
    """Work on plain arrays that a framework treats as one step. It has a rule, a model, or no
    derivative.

    `gradient(point, seeds)` is a rule: from the gradients of some outputs to those of the moving
    inputs. Forward mode is its transpose. `model(point, wanted)` gives the wanted outputs again,
    by steps that the framework can differentiate, and is run only for a derivative.
    """

    name: str
    signature: str  # such as "a(m,n), b(m) -> x(n), rss()"
    run: Callable[..., Sequence[Array]]  # takes the inputs and the options by name
    gradient: Callable[[Point, Arrays], Arrays] | None = None
    model: Formulas | None = None
    # The same gradient on plain arrays, for one that is not differentiated in turn; or None.
    shortcut: Callable[[Arrays, Arrays, Arrays, Options, Collection[str]], Any] | None = None
    per_matrix: tuple[str, ...] = ()  # outputs that depend on b by its gaps alone

    def __post_init__(self) -> None:
        OPERATORS[self.name] = self

    @functools.cached_property
    def inputs(self) -> dict[str, str]:
        """The inputs, with a letter for each axis within a problem."""
        return _cores(self.signature.partition("->")[0])

    @functools.cached_property
    def outputs(self) -> dict[str, str]:
        return _cores(self.signature.partition("->")[2])

    def __call__(self, framework: Framework, arrays: Arrays, **options: Any) -> Arrays:
        call = Invocation(self.name, json.dumps([options, scoped_settings()], default=_for_json))
        return framework.apply(call, {name: arrays.get(name) for name in self.inputs})


def _cores(side: str) -> dict[str, str]:
    return {name: "".join(entry.core) for name, entry in entries_of(side).items()}


def _for_json(x: Any) -> Any:
    """What is no number or flag becomes text, which the function's own checks then refuse."""
    if isinstance(x, np.generic | np.ndarray) and x.ndim == 0:
        return x.item()
    if hasattr(type(x), "__index__") and not hasattr(x, "shape"):
        return operator.index(x)
    return float(x) if hasattr(type(x), "__float__") and not hasattr(x, "shape") else repr(x)


_decoded = functools.lru_cache(256)(json.loads)


class Invocation(NamedTuple):
    """An operator with its options, in a form that a compiled graph can hold."""

    name: str
    text: str  # the options, and the settings of the `options` blocks around the call

    @property
    def operator(self) -> Operator:
        return OPERATORS[self.name]

    def run(self, **arrays: Array) -> tuple[Array, ...]:
        """On plain arrays. The outputs have the shapes that `specs` gives."""
        own, settings = _decoded(self.text)
        with options(**settings), np.errstate(all="ignore"):
            found = self.operator.run(**arrays, **own)
        grids = self._grids({name: x.shape for name, x in arrays.items() if x is not None})
        return tuple(
            x if x.shape[: len(grid)] == grid else _fitted(x, (*grid, *x.shape[len(grid) :]))
            for x, grid in zip(found, grids, strict=True)
        )

    def _grids(self, shapes: Mapping[str, Shape]) -> list[Shape]:
        cores = self.operator.inputs
        grids = {name: tuple(x[: len(x) - len(cores[name])]) for name, x in shapes.items()}
        whole = shared = common_shape(*grids.values())
        if self.operator.per_matrix and _decoded(self.text)[0]["nan_policy"] != "omit":
            shared = common_shape(*(grid for name, grid in grids.items() if name != "b"))
        per_matrix = self.operator.per_matrix
        return [shared if name in per_matrix else whole for name in self.operator.outputs]

    def specs(self, given: Mapping[str, Spec], example: Callable[[Any], int] = int) -> list[Spec]:
        """The shapes and types of the outputs. They come from a rehearsal of one problem, in which
        misuse raises.

        `example` gives a value for a symbolic length, without fixing it.
        """
        inputs, outputs = self.operator.inputs, self.operator.outputs
        sizes: dict[str, Any] = {}
        for name, (shape, _) in given.items():
            sizes |= dict(zip(inputs[name], shape[len(shape) - len(inputs[name]) :], strict=True))
        if not sizes.keys() >= set("".join(outputs.values())):  # the rehearsal finds some lengths
            sizes = {letter: n if letter == "m" else int(n) for letter, n in sizes.items()}
        problem = tuple(
            (name, Spec(tuple(example(sizes[letter]) for letter in inputs[name]), dtype))
            for name, (_, dtype) in given.items()
        )
        grids = self._grids({name: shape for name, (shape, _) in given.items()})
        return [
            Spec((*grid, *map(sizes.get, core, shape)), dtype)
            for grid, core, (shape, dtype) in zip(
                grids, outputs.values(), _rehearsed(self, problem), strict=True
            )
        ]

    def gradient(
        self,
        framework: Framework,
        given: Arrays,
        found: Arrays,
        seeds: Arrays,
        moving: Sequence[str],
    ) -> list[Array]:
        """By the operator's rule, with the shapes and types of the moving inputs."""
        own, settings = _decoded(self.text)
        assert self.operator.gradient is not None
        with options(**settings):
            slopes = self.operator.gradient(Point(framework, given, found, own, moving), seeds)
        return [summed_like(framework.xp, slopes[name], given[name]) for name in moving]

    def shortcut(self, given: Arrays, found: Arrays, seeds: Arrays, moving: Sequence[str]) -> Any:
        """The gradients of the first inputs, or None if the operator's does not apply."""
        own, settings = _decoded(self.text)
        assert self.operator.shortcut is not None
        with options(**settings):
            return self.operator.shortcut(given, found, seeds, own, moving)

    def model(
        self,
        framework: Framework,
        given: Arrays,
        found: Arrays,
        wanted: Sequence[str],
        moving: Sequence[str],
        *moved: Array,
    ) -> list[Array]:
        """The operator's model, with `moved` for the moving inputs.

        It is constant wherever an output is not finite. So a problem that has failed adds nothing
        to any gradient, whatever the loss makes of its NaN.
        """
        given = {**given, **dict(zip(moving, moved, strict=True))}
        (own, settings), xp = _decoded(self.text), framework.xp
        assert self.operator.model is not None
        found = {name: framework.constant(x) for name, x in found.items()}
        with options(**settings):
            values = self.operator.model(Point(framework, given, found, own, moving), wanted)
        modelled = []
        for name in wanted:
            x, like = values[name], found[name]
            x = x if x.shape == like.shape else _fitted(x, tuple(like.shape))
            x = framework.array(x, precision_of(like))
            modelled.append(
                keep(xp, xp.isfinite(like), x) if framework.may_lack_numbers(like) else x
            )
        return modelled


@functools.lru_cache(256)
def _rehearsed(call: Invocation, problem: tuple[tuple[str, Spec], ...]) -> list[Spec]:
    arrays = dict.fromkeys(call.operator.inputs)
    for name, (core, dtype) in problem:
        known = "float32" if dtype.startswith(("bfloat", "float8")) else dtype  # NumPy has none
        arrays[name] = np.broadcast_to(np.zeros((), known), (1, *core))
    with rehearsal(), np.errstate(all="ignore"):
        found = call.operator.run(**arrays, **_decoded(call.text)[0])
    return [Spec(x.shape[1:], x.dtype.name) for x in found]


def _fitted(x: Array, shape: Shape) -> Array:
    """`x` cut or stretched to this shape.

    It must not change along an axis on which the two differ.
    """
    first = tuple(slice(1) if length == 1 else slice(None) for length in shape)
    return namespace(x).broadcast_to(x[(*first, ...)] if math.prod(x.shape) else x, shape)


def sum_of_products(left: Array, right: Array) -> Array:
    """`left @ right`, in operations that a compiler can fuse."""
    terms = (left[..., k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    return functools.reduce(operator.add, terms)


def summed_like(xp: Namespace, slope: Array, x: Array) -> Array:
    """The gradient of `x`, from that of `x` as it was broadcast and promoted."""
    axes = tuple(i for i, length in enumerate(x.shape) if length == 1 and slope.shape[i] != 1)
    slope = xp.sum(slope, axis=axes, keepdims=True) if axes else slope
    slope = xp.real(slope) if is_complex(xp, slope) and not is_complex(xp, x) else slope
    slope = slope if slope.dtype == x.dtype else xp.astype(slope, x.dtype)
    return slope if slope.shape == x.shape else xp.broadcast_to(slope, x.shape)
