"""What a model gets in the place of a parameter: a value that notes what is done with it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpulls._core.arrays import Array
from gpulls._core.shapes import Shape
from gpulls._fits.nonlinear.tracing.formulas import FUNCTIONS, LOGIC, OF_TAPE, UFUNCS
from gpulls._fits.nonlinear.tracing.graph import ModelGraph, Node, UntraceableError

_MOST_CHOICES = 12  # in one run
_MOST_ITEMS = 64  # that a loop or a sum may take one by one
_MOVES = frozenset({"transpose", "moveaxis", "swapaxes", "flip", "roll", "broadcast_to", "take"})
_RESHAPES = frozenset({"ravel", "reshape", "squeeze", "expand_dims", "atleast_1d"})
_LIKES = {"zeros_like": 0.0, "empty_like": 0.0, "ones_like": 1.0}
_TESTS = frozenset({"less", "less_equal", "equal"})


class ModelRun:
    """One call of the model. Each `if` that it meets goes as `given` says, and then is true."""

    def __init__(self, graph: ModelGraph, given: tuple[bool, ...]) -> None:
        self.graph, self._given, self.choices = graph, given, dict[Node, bool]()
        self.is_over = False

    def choose(self, condition: Node) -> bool:
        if (count := len(self.choices)) >= _MOST_CHOICES and condition not in self.choices:
            raise UntraceableError("makes too many choices by its parameters")
        return self.choices.setdefault(condition, self._given[count : count + 1] != (False,))


def _current(x: Any) -> Any:
    """A model may keep its last arguments. Those of a past run are NaN, which equals nothing."""
    if type(x) in (list, tuple):
        return type(x)(map(_current, x))
    return np.full(x.shape, math.nan)[()] if isinstance(x, Traced) and x.run.is_over else x


class Traced(NDArrayOperatorsMixin):
    """One with no axes is as a NumPy scalar, which `+=` replaces. Any other is changed in place."""

    __array_priority__ = 1000

    def __init__(
        self, run: ModelRun, node: Node, shape: Shape = (), is_truth: bool = False
    ) -> None:
        self.run, self.node, self.shape, self.is_truth = run, node, shape, is_truth

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> Any:
        return np.dtype(bool if self.is_truth else float)

    def read(self, x: Any) -> "Traced":
        if type(x) is np.ndarray and x.dtype == object and not x.ndim:
            x = x.item()
        if isinstance(x := _current(x), Traced):
            if x.run is not self.run:
                raise UntraceableError("makes a fit of its own")
            return x
        is_plain = type(x) in (np.ndarray, list, tuple) or isinstance(
            x, int | float | complex | np.generic
        )
        if not is_plain or (values := np.asarray(x)).dtype.kind not in "biuf":
            kind = f"values of type {values.dtype}" if is_plain else f"a {type(x).__name__}"
            raise UntraceableError(f"combines a parameter with {kind}")
        return Traced(self.run, self.run.graph.data(values), values.shape, values.dtype == bool)

    def _applied(self, operation: str, *given: Any) -> "Traced":
        operands = [self.read(x) for x in given]
        shapes = {x.shape for x in operands} - {()}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        are_truths = all(x.is_truth for x in operands[operation == "where" :])
        operation = "maximum" if are_truths and operation == "add" else operation
        keeps_truth = operation in ("maximum", "minimum", "multiply", "where", "absolute")
        node = self.run.graph.apply(operation, *(x.node for x in operands))
        return Traced(self.run, node, shape, operation in _TESTS or (are_truths and keeps_truth))

    def through(self, operation: str) -> "Traced":
        return self._applied(operation, self)

    def _of_ufunc(self, name: str, inputs: tuple[Any, ...]) -> Any:
        if name in LOGIC and all(self.read(x).is_truth for x in inputs):
            name = LOGIC[name]
        if name == "negative":
            return self._applied("multiply", Traced(self.run, self.run.graph.literal(-1)), *inputs)
        if name in OF_TAPE:
            return self._applied(OF_TAPE[name], *inputs)
        if name not in UFUNCS:
            raise UntraceableError(f"calls {name}, which the kernels lack")
        return UFUNCS[name](*map(self.read, inputs))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if self.run.is_over:
            options.pop("out", None)
            return getattr(ufunc, method)(*map(_current, inputs), **options)
        (out,), mask = options.pop("out", (None,)), options.pop("where", True)
        if method != "__call__" or options or (out is None and mask is not True):
            raise UntraceableError(f"calls {ufunc.__name__}.{method} with {sorted(options)}")
        found = self._of_ufunc(ufunc.__name__, inputs)
        if out is None or not out.shape:
            return found
        found = found if mask is True else self._applied("where", mask, found, out)
        if out.dtype != found.dtype and out.dtype != float:
            raise UntraceableError(f"stores its values as {out.dtype}")
        if np.broadcast_shapes(found.shape, out.shape) != out.shape:
            raise UntraceableError(f"stores values of shape {found.shape} in {out.shape}")
        if isinstance(out, Traced):
            out.node = found.node
            return out
        return Traced(self.run, found.node, out.shape, out.dtype == bool)  # which `+=` then binds

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if self.run.is_over:
            return function(*map(_current, args), **options)
        name = function.__name__
        if name == "where":  # with a mask alone, it is for an assignment
            return self._applied("where", *args) if len(args) > 1 else args
        if name in _LIKES or name == "full_like":
            return self._applied("where", False, np.zeros(self.shape), _LIKES.get(name, args[-1]))
        if name in _MOVES | _RESHAPES and args[0] is self:
            return self._moved(lambda x: function(x, *args[1:], **options), name in _RESHAPES)
        if name not in FUNCTIONS:
            raise UntraceableError(f"calls numpy.{name}, which the kernels lack")
        return FUNCTIONS[name](*args, **options)

    def _moved(self, move: Callable[[Array], Array], keeps_order: bool = False) -> "Traced":
        def change(leaf: Node) -> Node:
            if leaf.operation == "array":
                return self.run.graph.data(move(np.broadcast_to(leaf.value, self.shape)))
            if not keeps_order:
                raise UntraceableError("picks among the points of each series")
            return leaf

        shape = move(np.broadcast_to(False, self.shape)).shape
        return Traced(
            self.run, self.run.graph.with_rows_changed(self.node, change), shape, self.is_truth
        )

    def __getitem__(self, index: Any) -> "Traced":
        if any(isinstance(x, Traced) for x in (index if type(index) is tuple else [index])):
            raise UntraceableError("picks points by its parameters")
        return self._moved(lambda x: x[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        index, value = (
            index[0] if type(index) is tuple and len(index) == 1 else index,
            self.read(value),
        )

        def placed(x: Array) -> Array:
            found = np.zeros(self.shape)
            found[index] = x
            return found

        if not isinstance(index, Traced):
            index, value = placed(np.True_), value._moved(placed) if value.shape else value
        elif value.shape or not index.is_truth or index.shape != self.shape:
            raise UntraceableError("picks points by its parameters")
        self.node = self._applied("where", index, value, self).node

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a parameter is a scalar, which has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        if len(self) > _MOST_ITEMS:
            raise UntraceableError("loops or sums over its points")
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        if self.size != 1 or self.node.in_rows:
            raise UntraceableError("has an `if` on its points")
        return self.run.choose(self.node)

    def __float__(self) -> float:
        if self.run.is_over:
            return math.nan
        raise UntraceableError("makes a parameter a Python number, as `float` and `math.exp` do")

    __int__ = __index__ = __complex__ = __float__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """As one object, so that NumPy can add up a list of peaks."""
        if self.run.is_over:
            return np.asarray(_current(self), dtype)
        if dtype not in (None, object):
            raise UntraceableError("writes values into a NumPy array")
        found = np.empty((), object)
        found[()] = self
        return found

    def __array_namespace__(self, **_: Any) -> Any:
        return np

    def copy(self) -> "Traced":
        return Traced(self.run, self.node, self.shape, self.is_truth)

    def astype(self, dtype: Any, **_: Any) -> "Traced":
        if np.dtype(dtype) != float and not (self.is_truth and np.dtype(dtype).kind in "iu"):
            raise UntraceableError(f"stores its values as {np.dtype(dtype)}")
        return Traced(self.run, self.node, self.shape)

    def reshape(self, *shape: Any) -> "Traced":
        return self._moved(lambda x: x.reshape(*shape), keeps_order=True)

    def ravel(self) -> "Traced":
        return self.reshape(-1)

    flatten = ravel
    sum = FUNCTIONS["sum"]
    clip = FUNCTIONS["clip"]
    real = property(copy)
    T = property(lambda self: self._moved(np.transpose))
