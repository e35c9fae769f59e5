"""The caller's model and its derivatives, called for many series at once.

A model gets each parameter as a column, (N, 1). It gets the points as (m,) if all series share
them, and else as (N, m). Every argument is a copy, as a model may work in place.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.callbacks import NeedsHostError, for_place
from gpulls._core.devices import Place
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._intake.arguments import read_real
from gpulls._portable.elementary import keep

Function = Callable[..., Any]

_VARIATION = 0.03  # of each parameter, from one series of a check to the next
_MEND_ARRAYS = (
    "{name} works for one series, but not for a batch, where each parameter is an array of shape "
    "(N, 1): {error!r}. Write it with NumPy's functions, such as numpy.exp for math.exp, and "
    "numpy.where for an if"
)
_MEND_MIXING = (
    "{name} mixes the series of a batch: it gives one of them other values alone than beside "
    "others. Reduce along the points only, as in y.max(axis=-1, keepdims=True) for y.max(), and "
    "index them as t[..., :1] for t[0]"
)


def parameter_names(f: Function, n: int) -> tuple[str, ...]:
    """The names that f gives its n parameters, or none. Raises if it cannot take so many."""
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):  # as for some compiled functions
        return ()
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    names = tuple(name for name, x in signature.parameters.items() if x.kind in kinds)[1:]
    try:
        signature.bind(*range(n + 1))
    except TypeError:
        raise ValueError(
            f"p0 has {n} entries, which do not suit f{signature}; give a list with an entry for "
            "each argument after the first"
        ) from None
    return names[:n] if len(names) >= n else ()


class Curve(NamedTuple):
    f: Function
    jac: Function | None
    place: Place
    spreads_points: bool = False  # whether even shared points must be (N, m), as for zeros_like(t)
    epsilon: float = DOUBLE.epsilon  # of its values

    @classmethod
    def of(cls, f: Function, jac: Function | None, place: Place) -> "Curve":
        on_place = None if jac is None else for_place("jac", jac, place)
        return cls(for_place("f", f, place), on_place, place)

    def values(self, t: Sequence[Array], x: Array) -> Array:
        """(N, m), from coordinates that are each (N or 1, m), and parameters (N, n)."""
        return self._shaped("f", self.f(*self._arguments(t, x)), (x.shape[0], t[0].shape[1]))

    def derivatives(self, t: Sequence[Array], x: Array) -> Array:
        """(n, N, m), from `jac`."""
        assert self.jac is not None
        m = t[0].shape[1]
        return self._by_parameter(self.jac(*self._arguments(t, x)), x.shape[0], x.shape[1], m)

    def _arguments(self, t: Sequence[Array], x: Array) -> list[Any]:
        xp = self.place.xp
        if self.spreads_points:
            t = [xp.broadcast_to(own, (x.shape[0], own.shape[1])) for own in t]
        elif all(own.shape[0] == 1 for own in t):
            t = [own[0, :] for own in t]
        return _copies(xp, t, [x[:, j : j + 1] for j in range(x.shape[1])])

    def _read(self, name: str, found: Any) -> Array:
        mend = "to fit complex data, set their real and imaginary parts side by side"
        return self.place.put(read_real(f"the result of {name}", found, mend).filled(), DOUBLE)

    def _shaped(self, name: str, found: Any, shape: tuple[int, ...]) -> Array:
        values = self._read(name, found)
        pairs = zip(values.shape[::-1], shape[::-1], strict=False)
        if values.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
            raise ValueError(
                f"{name} gave shape {tuple(values.shape)} where {shape} was expected; it must give "
                "a value for each point of t"
            )
        return self.place.xp.broadcast_to(values, shape)

    def _by_parameter(self, found: Any, count: int, n: int, m: int) -> Array:
        xp = self.place.xp
        if not isinstance(found, list | tuple):
            if (values := self._read("jac", found)).shape[-1:] == (n,):
                return xp.permute_dims(self._shaped("jac", values, (count, m, n)), (2, 0, 1))
        elif len(found) == n:
            return xp.stack([self._shaped("jac", each, (count, m)) for each in found])
        raise ValueError(
            f"jac must give a list of {n} derivatives, one for each parameter, or an array with "
            "those on its last axis"
        )

    def checked(self, t: Sequence[Array], x: Array, present: Array | None) -> "Curve":
        """The model, if it gives each of a few series the same values alone as in their batch."""
        xp, (count, n), m = self.place.xp, x.shape, t[0].shape[1]

        def alone(function: Function, i: int) -> Any:
            """Calls the function for one series as SciPy would, or else as a batch of one."""
            own = [each[min(i, each.shape[0] - 1), :] for each in t]
            row = xp.asarray(x[i : i + 1, :], copy=True)
            try:
                return function(*_copies(xp, own, []), *(row[0, j] for j in range(n)))
            except (IndexError, TypeError, ValueError):
                rows, spread = [each[None, :] for each in own], self._replace(spreads_points=True)
                return function(*spread._arguments(rows, x[i : i + 1, :]))

        found = [read_real("the result of f", alone(self.f, i)).filled() for i in range(count)]
        expected = {"f": xp.concat([self._shaped("f", each, (1, m)) for each in found])}
        if (jac := self.jac) is not None:
            columns = [self._by_parameter(alone(jac, i), 1, n, m) for i in range(count)]
            expected["jac"] = xp.concat(columns, axis=1)
        model = self._replace(epsilon=precision_of(found[0]).epsilon)
        try:
            return model._matching(expected, t, x, present)
        except TypeError:
            return model._replace(spreads_points=True)._matching(expected, t, x, present)

    def _matching(
        self, expected: dict[str, Array], t: Sequence[Array], x: Array, present: Array | None
    ) -> "Curve":
        xp = self.place.xp
        for name, alone in expected.items():
            try:
                together = (self.values if name == "f" else self.derivatives)(t, x)
            except NeedsHostError:
                raise
            except (IndexError, TypeError, ValueError) as error:
                raise TypeError(_MEND_ARRAYS.format(name=name, error=error)) from error
            if present is not None:
                alone, together = keep(xp, present, alone), keep(xp, present, together)
            size = xp.max(keep(xp, xp.isfinite(alone), xp.abs(alone)), axis=-1, keepdims=True)
            allowed = math.sqrt(self.epsilon) * size + xp.finfo(size.dtype).smallest_normal
            is_same = xp.abs(together - alone) <= allowed
            if not xp.all(is_same | ~(xp.isfinite(alone) | xp.isfinite(together))):
                raise ValueError(_MEND_MIXING.format(name=name))
        return self


def _copies(xp: Namespace, t: Sequence[Array], parameters: Sequence[Array]) -> list[Any]:
    points = tuple(xp.asarray(own, copy=True) for own in t)
    return [points if len(t) > 1 else points[0], *(xp.asarray(x, copy=True) for x in parameters)]


def trial_rows(place: Place, count: int, m: int) -> Array:
    """A few of so many series, to check a model on. They are never m, which would hide mix-ups."""
    last = count - 1
    rows = [0, last // 2, last, last // 3][: 3 + (m == 3)]
    return place.xp.asarray(rows, dtype=place.xp.int64, device=place.device)


def varied(xp: Namespace, x: Array, lower: Array, upper: Array) -> Array:
    """Parameters near x that differ in each row, since equal rows would hide any mixing."""
    shares = xp.cumulative_sum(xp.full_like(x, _VARIATION), axis=0) - _VARIATION
    size = xp.where(x == 0, 1.0, xp.abs(x))
    up, down = xp.minimum(size, upper - x), xp.minimum(size, x - lower)
    return x + shares * xp.where(up >= down, up, -down)
