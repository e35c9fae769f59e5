"""The tasks of one call on Dask arrays.

Between the arguments and the fields lie arrays of objects, with one answer or digest for a block.
"""

import functools
import itertools
import math
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from gpulls._core.arrays import Array, is_dask_array
from gpulls._core.options import current_progress, for_tasks
from gpulls._core.progress import Meter
from gpulls._intake.pairing.axes import Axes
from gpulls._pipeline.declaration import Request, Stage, Tall
from gpulls._pipeline.lazy import tasks
from gpulls._pipeline.lazy.blocks import (
    Chunks,
    Labelled,
    Labels,
    common_chunks,
    in_blocks,
    within_memory,
)
from gpulls._pipeline.trees import Path, map_arrays, with_arrays

_BRANCHES = 8  # of the tree of digests


def _objects(ndim: int) -> Array:
    return np.empty((0,) * ndim, object)


class Graph:
    def __init__(self, request: Request, arrays: dict[Path, Labelled], axes: Axes) -> None:
        declared = request.declared
        self._label, self._arrays, self._axes = declared.function.rpartition(".")[2], arrays, axes
        self._token = uuid.uuid4().hex  # hashing would read the arrays, and callables have no hash
        blanks = {at: np.empty(0, x.array.dtype) for at, x in arrays.items()}
        self._request = request._replace(operands=with_arrays(request.operands, blanks))
        self._settings = for_tasks()
        self._settings["device"] = request.device or self._settings["device"]
        outputs = declared.signature.outputs.values()
        in_rows = declared.signature.is_by_row or any(x.in_rows for x in outputs)
        self._places = functools.partial(axes.of_output, in_rows=in_rows)

    def by_problems(self, call: Stage) -> Array:
        chunks = self._chunks(self._axes.ndim)
        return self._map(self._label, call, self._arrays, chunks, finishes=True)

    def by_rows(self, tall: Tall) -> Array:
        """Builds the graph for arrays whose rows are labelled as the last axis of the grid."""
        ndim = self._axes.ndim
        chunks = self._chunks(ndim + 1)
        rows = {path: x for path, x in self._arrays.items() if ndim in x.labels}
        spanned = {label for x in rows.values() for label in x.spans.values()}
        own = tuple(cuts if label in spanned else (1,) for label, cuts in enumerate(chunks))
        node = functools.partial(tasks.node, tall.combine, self._settings)
        digests = da.reduction(
            self._map("reduce", tall.digest, rows, own),
            tasks.leaf,
            node,
            axis=ndim,
            dtype=object,
            split_every=_BRANCHES,
            name="merge",
            concatenate=False,
            meta=_objects(ndim),
        )
        rest = {path: x for path, x in self._arrays.items() if path not in rows}
        return self._map(self._label, tall.finish, rest, chunks[:-1], digests, finishes=True)

    def unpack(self, answers: Array, sample: Any) -> Any:
        """`sample`, with a lazy array for each of its own."""
        metas = [x.array._meta for x in self._arrays.values() if is_dask_array(x.array)]
        like = next((meta for meta in metas if not isinstance(meta, np.ndarray)), np.empty(0))

        def field(path: Path, x: Array) -> Array:
            labels = _indices(self._places(x.ndim), itertools.count(-1, -1))
            pick = functools.partial(tasks.pick, path=path, places=self._places)
            return da.blockwise(
                pick,
                labels,
                answers,
                tuple(range(answers.ndim)),
                name=f"{'_'.join(map(str, (self._label, *path)))}-field-{self._token}",
                new_axes={at: n for at, n in zip(labels, x.shape, strict=True) if at < 0},
                align_arrays=False,
                meta=meta_from_array(like, x.ndim, x.dtype),
            )

        return map_arrays(field, sample)

    def _chunks(self, ndim: int) -> Chunks:
        arrays = [*self._arrays.values()]
        return within_memory(arrays, common_chunks(arrays, ndim))

    def _map(
        self,
        label: str,
        work: Callable[..., Any],
        arrays: dict[Path, Labelled],
        chunks: Chunks,
        *ahead: Array,
        finishes: bool = False,
    ) -> Array:
        blocks = {path: in_blocks(x, chunks) for path, x in arrays.items()}
        cut = {path: x for path, x in blocks.items() if is_dask_array(x)}
        uncut = {path: x for path, x in blocks.items() if path not in cut}
        meter = Meter(current_progress(), math.prod(map(sum, chunks))) if finishes else None
        request = self._request._replace(operands=with_arrays(self._request.operands, uncut))
        task = tasks.Task(work, request, tuple(cut), self._settings, self._places, meter)
        grid = tuple(range(len(chunks)))
        inputs, spare = [(x, grid) for x in ahead], itertools.count(-1, -1)
        inputs += [(x, _indices(arrays[path].labels, spare)) for path, x in cut.items()]
        carried = {index for _, indices in inputs for index in indices}
        return da.blockwise(
            tasks.Task.run,
            grid,
            dask.delayed(task, name=f"{label}-arguments-{self._token}", traverse=False),
            None,
            *(item for pair in inputs for item in pair),
            name=f"{label}-{self._token}",
            new_axes={index: chunks[index] for index in grid if index not in carried},
            adjust_chunks=dict(enumerate(chunks)),
            align_arrays=False,
            meta=_objects(len(grid)),
        )


def _indices(labels: Labels, spare: Iterator[int]) -> tuple[int, ...]:
    """The indices for `blockwise`: each axis within a problem has an index of its own, below 0."""
    return tuple(next(spare) if label is None else label for label in labels)
