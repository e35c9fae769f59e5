"""The parameters of a model: their names, starts and bounds, and the constants beside them."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.notices import warn
from gpulls._core.records.naming import COEFFICIENT
from gpulls._core.records.result import Result
from gpulls._core.shapes import without
from gpulls._intake.arguments import read_real
from gpulls._intake.extras import read_bounds
from gpulls._intake.pairing.axes import ndim_of
from gpulls._intake.pairing.labels import LabelWarning
from gpulls._intake.pairing.matching import by_names
from gpulls._intake.reading.libraries import column_names, is_data_array, is_tabular

Function = Callable[..., Any]
_Parameter = inspect.Parameter
_AS_GIVEN = (bool, int, float, str, type(None))  # constants that the model gets unchanged
_POSITIONAL = _Parameter.POSITIONAL_ONLY, _Parameter.POSITIONAL_OR_KEYWORD


class Binding(NamedTuple):
    """How a model takes its values: the parameters, the constants of a series, and then `fixed`.

    Results store it.
    """

    names: tuple[str, ...] = ()  # of the parameters, if they have any
    constants: int = 0  # how many each series has
    fixed: tuple[Any, ...] = ()
    places: tuple[int, ...] = ()  # of the values that go by position, unless all do in their order
    keywords: tuple[str, ...] = ()  # for the other values, in their order

    def bound(self, f: Function) -> Function:
        """`f` as a function of the points, the parameters and the constants of a series."""
        if not self.places:
            return f
        rest = sorted({*range(len(self.places) + len(self.keywords))} - {*self.places})

        def call(t: Any, *values: Any) -> Any:
            values += self.fixed
            by_name = {name: values[i] for name, i in zip(self.keywords, rest, strict=True)}
            return f(t, *[values[i] for i in self.places], **by_name)

        return call


class Parameters(NamedTuple):
    """Each entry is a number, or an array with one for each problem."""

    p0: tuple[Any, ...]
    lower: tuple[Any, ...]
    upper: tuple[Any, ...]
    constants: tuple[Any, ...] | None
    binding: Binding
    unset: tuple[int, ...]  # the parameters that have been given no start
    starts: tuple[tuple[int, tuple[float, ...]], ...]  # a parameter, and its start in each try


def _signature(f: Function) -> inspect.Signature | None:
    try:
        return inspect.signature(f)
    except (TypeError, ValueError):  # as for some compiled functions
        return None


def _positional(f: Function) -> dict[str, Any]:
    """The arguments after the first, with their defaults."""
    found = signature.parameters.values() if (signature := _signature(f)) else ()
    return {x.name: x.default for x in [x for x in found if x.kind in _POSITIONAL][1:]}


def parameter_names(f: Function, n: int, constants: Sequence[str] = ()) -> tuple[str, ...]:
    """The names that f gives its n parameters, or none."""
    names = tuple(name for name in _positional(f) if name not in constants)
    return names[:n] if len(names) >= n else ()


def _binding(
    f: Function, n: int, varying: Sequence[str], fixed: Mapping[str, Any]
) -> Binding | None:
    """None if f cannot take so many parameters beside these constants."""
    constants, signature = [*varying, *fixed], _signature(f)
    kinds = [x.kind for x in signature.parameters.values()] if signature else []
    if kinds and n > len(kinds) and _Parameter.VAR_POSITIONAL not in kinds:  # it may be a million
        return None
    places, fitted = list[int](), iter(range(n))
    for name in _positional(f):
        if (
            place := n + constants.index(name) if name in constants else next(fitted, None)
        ) is None:
            break
        places.append(place)
    places += fitted
    keywords = tuple(name for i, name in enumerate(constants) if n + i not in places)
    try:
        if signature:
            signature.bind(None, *places, **dict.fromkeys(keywords))
    except TypeError:
        return None
    names = parameter_names(f, n, constants)
    return Binding(
        names, len(varying), tuple(fixed.values()), tuple(places) if constants else (), keywords
    )


def _check_names(name: str, given: Any, known: Sequence[str], what: str) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{name} must be a dict by the names of the model's arguments, not {given!r:.40}"
        )
    if unknown := [key for key in given if key not in known]:
        raise ValueError(
            f"{name} has {unknown[0]!r}, but {what} are {list(known)}; use those names"
        )


def _entries(name: str, given: Any, axis: int, names: Sequence[str]) -> list[Any]:
    """An array of several axes has the parameters on this one. Labels are matched to the names."""

    def in_order(axis: int) -> Any:
        return by_names(name, given, axis, "the parameters of f", names)

    if isinstance(given, list | tuple):
        return list(given)
    if column_names(given) is not None:
        given = in_order(1)
        return [given[column] for column in column_names(given) or ()]
    if is_data_array(given) and given.ndim:
        dim = COEFFICIENT if COEFFICIENT in given.dims else given.dims[0]
        given = in_order(given.dims.index(dim))
        return [given.isel({dim: i}, drop=True) for i in range(given.sizes[dim])]
    if isinstance(given, set | str):
        raise TypeError(
            f"{name} must be a list with an entry for each parameter, not {given!r:.40}"
        )
    given = np.asarray(in_order(0)) if is_tabular(given) or not hasattr(given, "shape") else given
    if not given.ndim:
        return [given]
    before = (slice(None),) * (axis % given.ndim if given.ndim > 1 else 0)
    return [given[(*before, i, ...)] for i in range(given.shape[len(before)])]


def _from_result(fit: Any, free: Sequence[str]) -> Any:
    """By name, if the model has any of the same."""
    if not hasattr(fit, "params"):
        raise TypeError(f"p0 must be a result of curve_fit, not a {type(fit).__name__}")
    entries = _entries("p0", fit.params, fit._axis, ())
    if fit._naming.library == "pandas" and fit.status.ndim == 1 and not fit._naming.in_xarray:
        entries = _entries("p0", fit.to_frame(), 1, ())[: len(entries)]  # with their labels
    found = dict(zip(fit._parameter_names, entries, strict=False))
    is_nested = found.keys() <= set(free) or found.keys() >= set(free)
    return (
        {name: found[name] for name in free if name in found}
        if found and free and is_nested
        else entries
    )


def _axis_of_array(p0: Any, axis: int, suits: Callable[[int], Any]) -> int:
    """An array has the parameters first. One that cannot may be shaped as `params`."""
    is_array = hasattr(p0, "shape") and not is_data_array(p0) and column_names(p0) is None
    if not is_array or len(shape := tuple(p0.shape)) < 2 or not (axis := axis % len(shape)):
        return 0
    if shape[0] > 1 and without(shape, 0) == without(shape, axis):
        warn(
            f"p0 of shape {shape} is read with the parameters on its first axis, though `params` "
            f"has them on axis {axis}; pass list(p0) for this reading, or for the other the "
            f"earlier result itself, or list(numpy.moveaxis(p0, {axis}, 0))",
            LabelWarning,
        )
    return axis if not suits(shape[0]) and suits(shape[axis]) else 0


def _by_name(p0: Mapping[str, Any] | None, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The start of each parameter that is fitted, or None. One that is left out starts at its
    default, and keeps any default that is no number."""
    if p0 is None:  # as in SciPy
        return {name: None for name, x in defaults.items() if not isinstance(x, str | bool)}
    _check_names("p0", p0, [*defaults], "the parameters of f")
    usual = {
        name: None if x is _Parameter.empty else x for name, x in defaults.items() if _is_start(x)
    }
    return {name: p0.get(name, usual.get(name)) for name in defaults if name in p0 or name in usual}


def _is_start(default: Any) -> bool:
    return default is _Parameter.empty or (type(default) is not bool and isinstance(default, Real))


def _sides(bounds: Any, names: Sequence[str]) -> tuple[Any, Any]:
    if isinstance(bounds, Mapping):
        _check_names("bounds", bounds, names, "the parameters of f")
        pairs = {name: read_bounds(pair) for name, pair in bounds.items()}
        return {k: x[0] for k, x in pairs.items()}, {k: x[1] for k, x in pairs.items()}
    if isinstance(bounds, np.ndarray) and bounds.shape[:1] == (2,):
        return bounds[0], bounds[1]
    if isinstance(bounds, list) and len(bounds) == 2 and all(type(x) is tuple for x in bounds):
        lower, upper = bounds  # as SciPy reads them, unless it would refuse them
        pairs_of = zip(lower, upper, strict=False)
        if all(isinstance(x, Real) and isinstance(y, Real) and x < y for x, y in pairs_of):
            return lower, upper
    return read_bounds(bounds)


def _limits(side: int, given: Any, n: int, axis: int, names: Sequence[str]) -> tuple[Any, ...]:
    name = f"bounds[{side}]"
    if isinstance(given, Mapping):
        _check_names(name, given, names, "the parameters of f")
        given = [given.get(each) for each in names] or [None]
    is_list = isinstance(given, list | tuple)
    entries = _entries(name, given, axis, names) if is_list or ndim_of(given) else [given]
    if len(entries) not in (1, n):
        raise ValueError(
            f"{name} has {len(entries)} entries, but p0 has {n}; give one for each parameter, "
            "or a scalar for all"
        )
    own = [(2 * side - 1) * math.inf if x is None else x for x in entries]
    return tuple(own * (n // len(own)))


def _combinations(starts: Any, names: Sequence[str]) -> tuple[tuple[int, tuple[float, ...]], ...]:
    _check_names("starts", starts, names, "the parameters of f")
    lists = []
    for name, given in starts.items():
        values = read_real(label := f"starts[{name!r}]", given).unmasked(label)
        if (
            values.ndim > 1
            or 0 in values.shape
            or not all(map(math.isfinite, own := [*map(float, values.reshape(-1))]))
        ):
            raise ValueError(f"{label} must be a list of finite numbers, not {given!r:.40}")
        lists.append(own)
    return tuple(
        zip(map(names.index, starts), zip(*itertools.product(*lists), strict=True), strict=True)
    )


def read_parameters(
    f: Function, p0: Any, bounds: Any, args: Any, starts: Any, axis: int
) -> Parameters:
    """`axis` is that of `params`."""
    args, signature = {} if args is None else args, _signature(f)
    every = list(signature.parameters.values())[1:] if signature else []
    takes_any = any(x.kind is _Parameter.VAR_KEYWORD for x in every) and isinstance(args, Mapping)
    _check_names("args", args, [*args] if takes_any else [x.name for x in every], "those of f")
    fixed = {name: x for name, x in args.items() if type(x) in _AS_GIVEN}
    varying = [name for name in args if name not in fixed]
    defaults = {name: x for name, x in _positional(f).items() if name not in args}
    p0 = _from_result(p0, [*defaults]) if isinstance(p0, Result) else p0
    if p0 is None or isinstance(p0, Mapping):
        named = _by_name(p0, defaults)
        if not named or any(x.kind is _Parameter.VAR_POSITIONAL for x in every):
            raise ValueError(
                "f does not name its parameters; pass p0 as a list with a starting value for each"
            )
        fixed |= {name: x for name, x in defaults.items() if name not in named}
        entries = [*named.values()]
    else:
        at = _axis_of_array(p0, axis, lambda n: _binding(f, n, varying, fixed))
        if not (n := len(_entries("p0", p0, at, ()))):
            raise ValueError("p0 is empty; give it a starting value for each parameter")
        entries = _entries("p0", p0, at, parameter_names(f, n, [*args]))
    if (binding := _binding(f, n := len(entries), varying, fixed)) is None:
        raise ValueError(
            f"p0 has {n} entries, which do not suit f{signature}; give a list with an entry for "
            f"each argument after the first{', but for those in args' * bool(args)}"
        )
    lower, upper = (
        _limits(*x, n, axis, binding.names) for x in enumerate(_sides(bounds, binding.names))
    )
    return Parameters(
        tuple(1.0 if x is None else x for x in entries),
        lower,
        upper,
        tuple(args[name] for name in varying) or None,
        binding,
        tuple(j for j, x in enumerate(entries) if x is None),
        () if starts is None else _combinations(starts, binding.names),
    )
