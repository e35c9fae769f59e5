"""What Dask's workers run. It is all picklable, and carries the options of the call."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from dask.sizeof import sizeof

from gpulls._core.arrays import Array, namespace
from gpulls._core.options import options
from gpulls._core.progress import Meter
from gpulls._core.records.result import Result
from gpulls._core.shapes import Shape
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.trees import Path, arrays_in, is_private, with_arrays

Places: TypeAlias = Callable[[int], tuple[int | None, ...]]  # of an answer with so many axes


def grid_in(found: Any, places: Places) -> Shape:
    """The grid of the problems that an answer is for."""
    x = found.status if isinstance(found, Result) else found
    return tuple(n for n, at in zip(x.shape, places(x.ndim), strict=True) if at is not None)


@dataclass(frozen=True)
class Task:
    """`work(*ahead, request)`, where the operands have blocks at `paths`."""

    work: Callable[..., Any]
    request: Request
    paths: tuple[Path, ...]
    settings: dict[str, Any]
    places: Places
    meter: Meter | None  # for a task that finishes its problems

    def run(self, *inputs: Any) -> Any:
        count = len(inputs) - len(self.paths)
        blocks = dict(zip(self.paths, map(_only_block, inputs[count:]), strict=True))
        request = self.request._replace(operands=with_arrays(self.request.operands, blocks))
        with options(**self.settings, progress=False):
            found = self.work(*inputs[:count], request)
        if self.meter:
            self.meter.add(math.prod(grid_in(found, self.places)))
        return found


def _only_block(x: Any) -> Array:
    """Dask gives a list for each axis within a problem. Its own join would copy, and drop masks."""
    while isinstance(x, list):
        (x,) = x
    return x


@sizeof.register(Result)  # type: ignore[untyped-decorator]
def _size_of_result(result: Result) -> int:
    """So that a scheduler picks the fields where they are."""
    return sum(int(x.nbytes) for x in arrays_in(result).values())


def pick(found: Any, path: Path, places: Places) -> Array:
    """One array of a block's answer, with an entry for each of its problems."""
    if not is_private(path):
        return arrays_in(found)[path]
    with options(device=None, progress=False):
        x, grid = arrays_in(found._for_stacking())[path], grid_in(found, places)
    labels = zip(x.shape, places(x.ndim), strict=True)
    return namespace(x).broadcast_to(x, tuple(n if at is None else grid[at] for n, at in labels))


def leaf(digest: Any, **_: Any) -> Any:
    return digest


def node(combine: Callable[..., Any], settings: dict[str, Any], digests: Any, **_: Any) -> Any:
    with options(**settings):
        return combine(digests, None)
