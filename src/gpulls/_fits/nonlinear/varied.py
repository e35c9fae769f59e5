"""An argument of a model that allows only operations which keep the series of a batch apart.

A model that runs on these is thereby proved not to mix its series. It also shares work among its
finite differences, as each operation is repeated only for the parameters that it depends on.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpulls._core.arrays import Array

# Functions that act on each entry, with how many arguments they must be given by position.
_BY_ENTRY: dict[Any, int] = {np.where: 3, np.clip: 1, np.full_like: 2}
_BY_ENTRY |= dict.fromkeys([np.zeros_like, np.ones_like, np.copy, np.sinc, np.nan_to_num], 1)
_BY_ENTRY |= dict.fromkeys([np.real, np.imag, np.angle], 1)
_REDUCTIONS = {np.sum, np.prod, np.mean, np.max, np.min, np.amax, np.amin}


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError("this operation might mix the series of a batch")


def _as_method(function: Any) -> Callable[..., Any]:
    return lambda self, *rest, **keywords: function(self, *rest, **keywords)


class Varied(NDArrayOperatorsMixin):
    """The first value is for the parameters as they are. Each other is for one that was moved."""

    __slots__ = ("values",)

    def __init__(self, values: dict[int, Array]) -> None:
        self.values = values  # each (N, 1) or (N, m)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> "Varied":
        (target,) = keywords.pop("out", (Varied({}),))
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or keywords:
            _refuse()
        if type(target) is not Varied:
            _refuse()
        target.values = _each(ufunc, inputs).values
        return target

    def __array_function__(self, function: Any, _: Any, inputs: Any, keywords: Any) -> "Varied":
        is_allowed = len(inputs) == _BY_ENTRY.get(function) and keywords.keys() <= {"dtype"}
        if function in (np.clip, np.interp) and len(inputs) == 3 and not keywords:
            is_allowed = function is np.clip or Varied not in map(type, inputs[1:])
        elif function in _REDUCTIONS and len(inputs) == 1:
            is_allowed = keywords == {"axis": -1, "keepdims": True}
        elif function is np.cumsum and len(inputs) == 1:
            is_allowed = keywords == {"axis": -1}
        if not is_allowed:
            _refuse()
        return _each(lambda *arrays: function(*arrays, **keywords), inputs)

    def __pow__(self, exponent: Any) -> "Varied":
        return _each(operator.pow, [self, exponent])  # which has fast ways that the ufunc lacks

    def __getitem__(self, index: Any) -> "Varied":
        if type(index) is not tuple or [*map(type, index)] != [type(...), slice]:
            _refuse()
        return _each(lambda x: x[index], [self])

    __bool__ = __array__ = _refuse
    sum, mean, max, min = map(_as_method, (np.sum, np.mean, np.max, np.min))
    cumsum, clip, copy = map(_as_method, (np.cumsum, np.clip, np.copy))
    real, imag = property(np.real), property(np.imag)


def value_at(x: Any, key: int) -> Any:
    return x.values.get(key, x.values[0]) if type(x) is Varied else x


def _each(function: Callable[..., Array], inputs: Sequence[Any]) -> Varied:
    keys = {key for x in inputs if type(x) is Varied for key in x.values}
    return Varied({key: function(*[value_at(x, key) for x in inputs]) for key in keys})
