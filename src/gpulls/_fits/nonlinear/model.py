"""The caller's model or its `jac`, called for many series.

What it gives one series, when called as SciPy calls it, defines it. `routes.py` finds the fastest
way to the same values. Every argument is a copy, as a model may work in place.
"""

import functools
import math
import os
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, to_numpy
from gpulls._core.devices import HOST, Place
from gpulls._core.precision import DOUBLE, Precision
from gpulls._core.threads import checkpoint
from gpulls._fits.nonlinear.parameters import Binding, Function
from gpulls._fits.nonlinear.points import Form
from gpulls._fits.nonlinear.varied import Varied, value_at
from gpulls._intake.arguments import Argument, read_argument, read_real
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import arange, keep

# A model takes batches that are `Varied`, or plain ones that are checked, or one series at a time.
Way = Literal["apart", "checked", "loop"]

_WORTH_SHARING = 2000  # values, from which an operation costs more than its call
_CALLS_BETWEEN_CHECKPOINTS = 16
_MEND_POINTS = "give each value of y its point in t, or pass the axis of the points as axis="
_FLOAT = np.dtype(float)


class MixesError(Exception):
    """A model has given a series other values in a batch than alone."""


class ModelInputs(NamedTuple):
    """What a model gets beside its parameters. Each has a row for each series, or one for all."""

    t: tuple[Array, ...]  # (N, m)
    constants: Array | None = None  # (N, k)
    present: Array | None = None  # (N, m); its values matter only there

    @property
    def is_shared(self) -> bool:
        return all(x is None or x.shape[0] == 1 for x in (*self.t, self.constants))

    def narrowed(self, rows: Array, count: int) -> "ModelInputs":
        """What is shared stays so, even if it is shared by just one series."""
        return ModelInputs._make(narrowed(tuple(self), rows, count)) if count > 1 else self

    def repeated(self, xp: Namespace, times: int) -> "ModelInputs":
        def each(x: Array) -> Array:
            return x if x is None or x.shape[0] == 1 or times == 1 else xp.concat([x] * times)

        return ModelInputs(tuple(map(each, self.t)), each(self.constants), each(self.present))


def one_moved(xp: Namespace, x: Array, targets: Sequence[Array]) -> Array:
    """(n·len(targets), N, n): x, with each parameter moved to each target in turn."""
    places = arange(xp, x.shape[1], like=x)
    return xp.concat([xp.where((places[:, None] == places)[:, None, :], to, x) for to in targets])


_inner_lock: ContextVar[Any] = ContextVar("gpulls lock of a model", default=None)
_lock_of_process = functools.cache(lambda _: threading.Lock())


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """A model that was written for one series may not be safe in threads, as `odeint` is not. One
    that calls `curve_fit` in turn gets another lock for that."""
    with _inner_lock.get() or _lock_of_process(os.getpid()):
        token = _inner_lock.set(threading.Lock())
        try:
            yield
        finally:
            _inner_lock.reset(token)


class Callee(NamedTuple):
    """Its values are (N, m), or (N, n, m) for `jac`. They are NaN for a series at which it raises.
    Complex ones have their imaginary parts after their real ones, as m more points."""

    name: Literal["f", "jac"]
    function: Function
    binding: Binding
    form: Form
    place: Place
    is_complex: bool = False
    way: Way = "loop"
    takes_scalars: bool = True  # or else one series is a batch of one
    spreads_points: bool = False  # whether even shared points must be (N, m), as for zeros_like(t)
    epsilon: float = DOUBLE.epsilon  # of its values

    def values(self, inputs: ModelInputs, x: Array, checks_all: bool = False) -> Array:
        """Raises `MixesError` if the check of one series fails, or with `checks_all` of any."""
        xp, count = self.place.xp, x.shape[0]
        if self.way == "loop":
            return self.looped(inputs, x)
        try:
            found = self.batched(inputs, x)
        except MemoryError:
            raise
        except Exception:  # for some of the series, which halving finds
            if count == 1:
                return self.looped(inputs, x)
            rows = arange(xp, count, like=x)
            parts = rows[: count // 2], rows[count // 2 :]
            halves = (narrowed((inputs, x), part, count) for part in parts)
            return xp.concat([self.values(*half, checks_all) for half in halves])
        if self.way == "checked":
            one = xp.asarray([random.Random(count).randrange(count)], device=self.place.device)
            given = (inputs, x, found) if checks_all else narrowed((inputs, x, found), one, count)
            if not self.agrees(*given):
                raise MixesError
        return found

    def around(self, inputs: ModelInputs, x: Array, moved: Sequence[Array]) -> Array:
        """(1 + n·len(moved), N, m): at x, and then at `one_moved`."""
        xp, (count, n), m = self.place.xp, x.shape, inputs.t[0].shape[1]
        if count > 1 and inputs.is_shared and all(xp.all(y == y[:1, :]) for y in (x, *moved)):
            found = self.around(ModelInputs(*inputs[:2]), x[:1, :], [y[:1, :] for y in moved])
            return xp.broadcast_to(found, (found.shape[0], count, found.shape[2]))
        copies = 1 + n * len(moved)
        if self.way == "apart" and count * m >= _WORTH_SHARING:
            try:
                found = self._called(inputs, x, moved)
                return xp.stack(
                    [self._read(value_at(found, k), count, m, n) for k in range(copies)]
                )
            except MemoryError:
                raise
            except Exception:  # `values` finds the series that it is for
                pass
        return self.at_each(inputs, xp.concat([x[None, ...], one_moved(xp, x, moved)]))

    def at_each(self, inputs: ModelInputs, x: Array) -> Array:
        """(k, N, m), from k sets of parameters for each series."""
        xp, (k, count, n) = self.place.xp, x.shape
        found = self.values(inputs.repeated(xp, k), xp.reshape(x, (k * count, n)))
        return xp.reshape(found, (k, count, found.shape[1]))

    def agrees(self, inputs: ModelInputs, x: Array, found: Array, terms: Any = 0.0) -> bool:
        """Whether these are the values that each series has alone, but for rounding. That is in
        proportion to the largest of them, and to the size of any `terms` that they are sums of."""
        xp, alone = self.place.xp, self.looped(inputs, x)
        if (present := inputs.present) is not None:
            present = present[:, None, :] if self.name == "jac" else present
            alone, found = keep(xp, present, alone), keep(xp, present, found)
        size = xp.max(keep(xp, xp.isfinite(alone), xp.abs(alone)), axis=-1, keepdims=True)
        allowed = self.epsilon**0.7 * (size + terms) + xp.finfo(size.dtype).smallest_normal
        is_same = xp.abs(found - alone) <= allowed
        return bool(xp.all(is_same | ~(xp.isfinite(alone) | xp.isfinite(found))))

    def batched(self, inputs: ModelInputs, x: Array) -> Array:
        found = self._called(inputs, x)
        found = [value_at(y, 0) for y in found] if type(found) in (list, tuple) else found
        return self._read(value_at(found, 0), x.shape[0], inputs.t[0].shape[1], x.shape[1])

    def _called(self, inputs: ModelInputs, x: Array, moved: Sequence[Array] = ()) -> Any:
        xp, (count, n) = self.place.xp, x.shape

        def own(array: Array, others: dict[int, Array] | None = None) -> Any:
            if self.way == "apart":  # which never writes to its arrays
                return Varied({0: array, **(others or {})})
            return xp.asarray(array, copy=True)

        if self.spreads_points or any(t.shape[0] > 1 for t in inputs.t):
            t = [own(xp.broadcast_to(t, (count, t.shape[1]))) for t in inputs.t]
        else:
            t = [xp.asarray(t[0, :], copy=True) for t in inputs.t]
        columns = [
            own(x[:, j : j + 1], {1 + i * n + j: y[:, j : j + 1] for i, y in enumerate(moved)})
            for j in range(n)
        ]
        if (constants := inputs.constants) is not None:
            constants = xp.broadcast_to(constants, (count, constants.shape[1]))
            columns += [own(constants[:, j : j + 1]) for j in range(constants.shape[1])]
        return self.binding.bound(self.function)(self.form.for_batch(self.place, t), *columns)

    def calls(self, inputs: ModelInputs, x: Array) -> Callable[[int], Any]:
        """What it returns for one series, by that one's number."""
        if not self.takes_scalars:
            single, device = self._replace(way="checked", spreads_points=True), self.place.device

            def as_batch(i: int) -> Any:
                row = self.place.xp.asarray([i], device=device)
                return single._called(*narrowed((inputs, x), row, x.shape[0]))

            return as_batch
        rows, function = to_numpy(x), self.binding.bound(self.function)
        if (constants := inputs.constants) is not None:
            constants = np.broadcast_to(to_numpy(constants), (len(rows), constants.shape[1]))
            rows = np.hstack([rows, constants])
        points = self.form.for_each([to_numpy(t) for t in inputs.t])
        return lambda i: function(points(i), *rows[i])

    def read_one(self, found: Any, m: int, n: int) -> Array:
        """On the host, and with a first axis of 1."""
        if self.takes_scalars and hasattr(found, "shape") and not hasattr(found, "index"):
            core = (m,) if self.name == "f" else (m, n)  # a mesh is read in its own order
            if len(found.shape) > len(core) and math.prod(found.shape) == math.prod(core):
                found = read_argument(self.name, found).filled().reshape(core)
        return self._replace(place=HOST)._read(found, 1, m, n)

    def looped(self, inputs: ModelInputs, x: Array) -> Array:
        (count, n), m, call = x.shape, inputs.t[0].shape[1], self.calls(inputs, x)
        core = (n,) * (self.name == "jac") + (m * (1 + self.is_complex),)
        found, usual = np.full((count, *core), math.nan), (m,) if core == (m,) else None
        with one_at_a_time():
            for i in range(count):
                if not i % _CALLS_BETWEEN_CHECKPOINTS:
                    checkpoint()
                try:
                    y = call(i)
                    is_plain = type(y) is np.ndarray and y.shape == usual and y.dtype is _FLOAT
                    found[i] = y if is_plain else self.read_one(y, m, n)
                except MemoryError:
                    raise
                except Exception:  # a failed step
                    continue
        return self.place.put(found)

    def read_argument(self, found: Any) -> Argument:
        label = f"the result of {self.name}"
        if self.is_complex:
            return read_argument(label, found)
        return read_real(label, found, "for a complex model, pass a complex y")

    def _read(self, found: Any, count: int, m: int, n: int) -> Array:
        xp = self.place.xp
        if self.name == "f":
            values = self._shaped(found, (count, m))
        elif isinstance(found, list | tuple) and len(found) == n:
            values = xp.stack([self._shaped(each, (count, m)) for each in found], axis=1)
        elif isinstance(found, tuple) or self.read_argument(found).values.shape[-1:] != (n,):
            raise ValueError(
                f"jac must give a list of {n} derivatives, one for each parameter, or an array "
                "with those on its last axis"
            )
        else:
            values = self._shaped(found, (count, m, n)).mT
        return xp.concat([xp.real(values), xp.imag(values)], axis=-1) if self.is_complex else values

    def _shaped(self, found: Any, shape: tuple[int, ...]) -> Array:
        precision = Precision(True, self.is_complex)
        values = self.place.put(self.read_argument(found).filled(), precision)
        if values.shape == shape:
            return values
        pairs = zip(values.shape[::-1], shape[::-1], strict=False)
        if values.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
            mend = _MEND_POINTS if self.form.whole else "it must give a value for each point of t"
            raise ValueError(
                f"{self.name} gave shape {tuple(values.shape)} for a series of {shape[1]} values; "
                f"{mend}"
            )
        return self.place.xp.broadcast_to(values, shape)
