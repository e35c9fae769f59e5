"""What Dask's workers run. It is all picklable, and carries the options of the call."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dask.sizeof import sizeof

from gpulls._core.arrays import Array, namespace
from gpulls._core.options import options
from gpulls._core.progress import Meter
from gpulls._core.records.result import Result
from gpulls._core.shapes import Shape
from gpulls._intake.pairing.axes import Arguments, Axes
from gpulls._interop.trees import Path, arrays_in, is_block, is_private, with_arrays


def invoke(function: Callable[..., Any] | str, arguments: Arguments) -> Any:
    """A method or a property comes by name, as the latter cannot be pickled."""
    token = is_block.set(True)
    try:
        if callable(function):
            return function(**arguments)
        member = getattr(arguments["self"], function)
        rest = {name: x for name, x in arguments.items() if name != "self"}
        return member(**rest) if callable(member) else member
    finally:
        is_block.reset(token)


def grid_in(found: Any, axes: Axes) -> Shape:
    """The grid of the problems that an answer is for."""
    x = found.status if isinstance(found, Result) else found
    return tuple(n for n, at in zip(x.shape, axes.of_output(x.ndim), strict=True) if at is not None)


@dataclass(frozen=True)
class Task:
    """`work(*ahead, arguments)`, where the arguments have blocks at `paths`."""

    work: Callable[..., Any]
    arguments: Arguments
    paths: tuple[Path, ...]
    settings: dict[str, Any]
    axes: Axes
    meter: Meter | None  # for a task that finishes its problems

    def run(self, *inputs: Any) -> Any:
        count = len(inputs) - len(self.paths)
        blocks = dict(zip(self.paths, map(_only_block, inputs[count:]), strict=True))
        arguments = with_arrays(self.arguments, blocks)
        with options(**self.settings, progress=False):
            found = self.work(*inputs[:count], arguments)
        if self.meter:
            self.meter.add(math.prod(grid_in(found, self.axes)))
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


def pick(found: Any, path: Path, axes: Axes) -> Array:
    """One array of a block's answer, with an entry for each of its problems."""
    if not is_private(path):
        return arrays_in(found)[path]
    with options(device=None, progress=False):
        x, grid = arrays_in(found._for_stacking())[path], grid_in(found, axes)
    labels = zip(x.shape, axes.of_output(x.ndim), strict=True)
    return namespace(x).broadcast_to(x, tuple(n if at is None else grid[at] for n, at in labels))


def leaf(digest: Any, **_: Any) -> Any:
    return digest


def node(combine: Callable[..., Any], settings: dict[str, Any], digests: Any, **_: Any) -> Any:
    with options(**settings):
        return combine(digests, None)
