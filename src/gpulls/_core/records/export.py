"""The fields of a result as a table, or as a Dataset of xarray's."""

import importlib
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, constant, is_cupy_array, is_dask_array, to_numpy
from gpulls._core.records.naming import Coordinate, Ruler, as_array


class Variable(NamedTuple):
    values: Array
    rulers: tuple[Ruler, ...]  # one for each axis, each with a name
    own: tuple[int, ...] = ()  # the axes within a problem


def _library(name: str, use: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{use} needs {name}: pip install {name}") from error


def distinct(names: Iterable[Any], taken: Iterable[Any] = ()) -> list[Any]:
    """The names, with underscores after any name that has been used."""
    used, found = set(taken), []
    for name in names:
        while name in used:
            name = f"{name}_"
        used.add(name)
        found.append(name)
    return found


def _level_names(ruler: Ruler) -> list[Any]:
    if len(ruler.keys) < 2:
        return [ruler.dim]
    given = (f"{ruler.dim}_{i}" if name is None else name for i, (name, _) in enumerate(ruler.keys))
    return distinct(given, [ruler.dim])


def coordinates(rulers: Iterable[Ruler], others: Sequence[Coordinate]) -> Any:
    xarray, by_dim = _library("xarray", "to_xarray()"), {ruler.dim: ruler for ruler in rulers}
    found = xarray.Coordinates(
        {dim: (dim, _labels(x.keys[0][1])) for dim, x in by_dim.items() if len(x.keys) == 1}
    )
    for dim, ruler in by_dim.items():
        if len(ruler.keys) > 1:
            levels = [labels for _, labels in ruler.keys]
            index = _library("pandas", "").MultiIndex.from_arrays(levels, names=_level_names(ruler))
            found = found.assign(xarray.Coordinates.from_pandas_multiindex(index, dim))
    kept = [x for x in others if by_dim.keys() >= set(x.dims)]
    found = found.assign(
        {x.name: x[1:] for x in kept if x.values is not None and x.name not in by_dim}
    )
    for x in kept:
        if x.name in found:
            found.variables[x.name].attrs.update(x.attrs)
    return found


def _labels(labels: Any) -> Any:
    return as_array(labels) if isinstance(labels, list | tuple) else labels


def _for_xarray(x: Array) -> Array:
    return x if is_dask_array(x) or is_cupy_array(x) else to_numpy(constant(x))


def to_arrays(variables: Mapping[str, Variable], others: Sequence[Coordinate]) -> dict[str, Any]:
    """DataArrays, which share the memory of the variables where they can."""
    xarray, found, by_dims = _library("xarray", "dim="), {}, {}
    for name, (values, rulers, _) in variables.items():
        if (dims := tuple(ruler.dim for ruler in rulers)) not in by_dims:
            by_dims[dims] = coordinates(rulers, others)
        found[name] = xarray.DataArray(_for_xarray(values), by_dims[dims], dims, name)
    return found


def to_dataset(variables: Mapping[str, Variable], others: Sequence[Coordinate]) -> Any:
    coords = coordinates((ruler for x in variables.values() for ruler in x.rulers), others)
    dims = [[ruler.dim for ruler in x.rulers] for x in variables.values()]
    names = distinct(variables, [*coords, *itertools.chain(*dims)])
    data = zip(dims, (_for_xarray(x.values) for x in variables.values()), strict=True)
    return _library("xarray", "").Dataset(dict(zip(names, data, strict=True)), coords)


def texts_of(ruler: Ruler, length: int) -> list[str]:
    """Places, unless each has a label of its own."""
    labels = ruler.labels()
    if labels is not None and labels.dtype.kind == "M":
        labels = np.datetime_as_string(labels, "auto")
    texts = [] if labels is None else [str(label) for label in labels]
    return texts if len(set(texts)) == length else [str(place) for place in range(length)]


def columns_of(variables: Mapping[str, Variable]) -> Iterator[tuple[str, str, Array]]:
    """Yields the field, label and values of each entry within a problem, over all problems."""
    for name, (values, rulers, own) in variables.items():
        values = np.moveaxis(to_numpy(constant(values)), own, range(len(own)))
        texts = [texts_of(rulers[axis], n) for axis, n in zip(own, values.shape, strict=False)]
        for place in np.ndindex(values.shape[: len(own)]):
            label = "_".join(text[i] for text, i in zip(texts, place, strict=True))
            yield name, label, values[(*place, ...)].ravel()


def index_columns(rulers: Sequence[Ruler], shape: Sequence[int], places: Array) -> dict[Any, Any]:
    """The labels, or the places, of the problems at these flat indices."""
    names, columns = [], []
    for axis, ruler in enumerate(rulers):
        along = places // max(math.prod(shape[axis + 1 :]), 1) % max(shape[axis], 1)
        names += _level_names(ruler)
        columns += [_labels(labels)[along] for _, labels in ruler.keys] or [along]
    return dict(zip(distinct(names), columns, strict=True))


def to_frame(variables: Mapping[str, Variable], library: str) -> Any:
    status, entries = variables["status"], [*columns_of(variables)]
    shape = tuple(status.values.shape)
    index = index_columns(status.rulers, shape, np.arange(math.prod(shape)))
    names = distinct(f"{name}_{label}" if label else name for name, label, _ in entries)
    columns = {name: entry[2] for name, entry in zip(names, entries, strict=True)}
    if library not in ("polars", "pyarrow"):
        pandas = _library("pandas", "to_frame()")
        names = [None if re.fullmatch(r"dim_\d+", str(name)) else name for name in index]
        levels = [
            pandas.Index(x, name=name, tupleize_cols=False)
            for name, x in zip(names, index.values(), strict=True)
        ]
        rows = (
            pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)
        )
        return pandas.DataFrame(columns, rows)
    module = _library(library, "to_frame()")
    types = (own for x in status.rulers for own in x.types or (None,) * max(len(x.keys), 1))
    keys = (
        _typed(module, np.asarray(x), own) for x, own in zip(index.values(), types, strict=True)
    )
    data = dict(zip(distinct(map(str, index), columns), keys, strict=True))
    for name, x in columns.items():  # neither library has complex numbers
        data |= (
            {f"{name}_real": x.real, f"{name}_imag": x.imag} if x.dtype.kind == "c" else {name: x}
        )
    return module.DataFrame(data) if library == "polars" else module.table(data)


def _typed(module: Any, keys: Array, kind: tuple[Any, ...] | None) -> Any:
    """The keys in the type that they came in, which a join needs."""
    keys = keys.tolist() if keys.dtype.kind == "O" else keys
    if kind is None or kind[0] != module.__name__:
        return keys
    column = module.Series(keys) if kind[0] == "polars" else module.array(keys)
    if kind[1] == "dictionary":
        column = column.cast(kind[3]).dictionary_encode()
    return column.cast(getattr(module, kind[1])(*kind[2:]))
