"""From the arrays of a call to the jobs of a kernel, on any device.

It checks the arrays against the declaration, and leaves the fewest axes, in the order of memory.
"""

import functools
import itertools
import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.precision import Precision
from gpulls._core.shapes import Shape
from gpulls._kernels.declarations import Declaration, Operand, declarations

MOST_AXES, _CORE_AXES = 6, 3  # of Strides in support/kernel.h
LANE_RHS = 256  # the most right-hand sides that a SIMD lane takes with its matrix

Layout: TypeAlias = tuple[Shape, Shape, Any]  # of an array: its shape, strides and dtype


class Sharing(NamedTuple):
    """Along the last `axes` of the batch, the problems are right-hand sides of one matrix.

    One of these axes stands for the size k, which the arrays then lack. A kernel with no k gets
    groups of problems that all have the same matrix.
    """

    axes: int
    # If not 0, SIMD lanes may each factor the matrix again, which costs so many right-hand sides.
    factoring: int = 0


class Axis(NamedTuple):
    length: int
    strides: tuple[int, ...]  # by operand, in entries


class Job(NamedTuple):
    kernel: Declaration
    settings: dict[str, float]
    axes: list[Axis]
    segment: int
    offsets: list[int]  # by operand, in bytes
    cores: list[Shape]  # the strides within a problem

    @property
    def problems(self) -> int:
        return math.prod(axis.length for axis in self.axes)

    def pack(self, addresses: Iterable[int]) -> bytes:
        """The kernel's Call."""
        lengths, strides = zip(*self.axes, strict=True)
        words = [self.problems, self.segment, len(lengths), *_padded(lengths, MOST_AXES)]
        by_operand = self.kernel.operands, addresses, self.offsets, self.cores
        for place, (x, address, offset, core) in enumerate(zip(*by_operand, strict=False)):
            columns = int(self.settings[x.core[1]]) if x.streamed and x.core[1:] else x.streamed
            batch = _padded([each[place] for each in strides], MOST_AXES)
            words += [address + offset, columns, *_padded(core, _CORE_AXES), *batch]
        return struct.pack(f"{len(words)}q", *words) + pack_settings(self.kernel, self.settings)


def _padded(words: Sequence[int], length: int) -> Shape:
    return (*words, *(0,) * (length - len(words)))


def pack_settings(kernel: Declaration, settings: Mapping[str, float]) -> bytes:
    """The kernel's Settings. One that is not given is 0."""
    whole = kernel.sizes + kernel.flags
    values = [settings.get(name, 0) for name in whole + kernel.scalars]
    return struct.pack(f"{len(whole)}q{len(kernel.scalars)}d", *values)


def _dtype_of(operand: Operand, precision: Precision) -> Any:
    if operand.kind.startswith("int"):
        return np.dtype(operand.kind)
    return np.dtype((precision.real if operand.kind else precision).dtype(np))


@functools.lru_cache(maxsize=512)
def arrange(
    name: str,
    precision: Precision,
    layouts: tuple[Layout | None, ...],
    given: tuple[tuple[str, float], ...],
    sharing: Sharing | None,
    lanes: int,
) -> list[Job]:
    """`layouts` is by operand, and `given` has the options and scalars."""
    kernel, settings = declarations()[name], dict(given)
    takes_k = sharing is not None and "k" in kernel.sizes
    grid, batch, cores = _read(kernel, precision, layouts, takes_k, settings)
    if 0 in grid:
        return []
    every = [Axis(*pair) for pair in zip(grid, zip(*batch, strict=True), strict=True)]
    split = len(grid) - (sharing.axes if sharing else 0)
    own, shared = _joined(kernel, every[:split]), _joined(kernel, every[split:])
    rhs = single = Axis(1, (0,) * len(layouts))
    if takes_k and shared:  # a problem takes one axis of right-hand sides, the longest
        shared.remove(rhs := max(shared, key=lambda axis: axis.length))
    k, axes = rhs.length, own + shared
    if takes_k and sharing and sharing.factoring and lanes:
        k = _rhs_per_lane(math.prod(x.length for x in axes), k, sharing.factoring, lanes)
    runs, left = divmod(rhs.length, k)
    across = [Axis(runs, tuple(k * step for step in rhs.strides))] * (runs > 1)
    pieces = [(axes + across, k, 0)] + [(axes, left, runs * k)] * (left > 0)

    jobs, sizes = [], [x[2].itemsize if x else 0 for x in layouts]
    for axes, k, skipped in pieces:
        steps = [list(core) for core in cores]
        for x, core, step in zip(kernel.operands, steps, rhs.strides, strict=True):
            if takes_k and "k" in x.core:
                core.insert(x.core.index("k"), step * (k > 1))
        outer, axes = axes[:-MOST_AXES], axes[-MOST_AXES:] or [single]
        together = shared[-MOST_AXES:] if sharing and not takes_k else axes
        job = Job(
            kernel,
            settings | {"k": k} if takes_k else settings,
            axes,
            math.prod(axis.length for axis in together),
            [],
            list(map(tuple, steps)),
        )
        for corner in itertools.product(*(range(axis.length) for axis in outer)):
            moves = [(skipped, rhs), *zip(corner, outer, strict=True)]
            starts = (sum(i * axis.strides[p] for i, axis in moves) for p in range(len(sizes)))
            jobs.append(job._replace(offsets=[x * y for x, y in zip(starts, sizes, strict=True)]))
    return jobs


def _read(
    kernel: Declaration,
    precision: Precision,
    layouts: Sequence[Layout | None],
    without_k: bool,
    settings: dict[str, float],
) -> tuple[Shape, list[Shape], list[Shape]]:
    """The grid, and each operand's strides along that and within a problem. Adds to `settings`."""

    def require(condition: bool, operand: Operand, complaint: str) -> None:
        if not condition:
            raise ValueError(f"operand {operand.name} of the kernel {kernel.name} {complaint}")

    grid: Shape | None = None
    batch, cores = [], []
    # The last is an output, and so has the whole grid.
    for x, layout in reversed(list(zip(kernel.operands, layouts, strict=True))):
        core = [size for size in x.core if not (without_k and size == "k")]
        settings[f"has_{x.name}"] = layout is not None
        require(x.optional or layout is not None, x, "is missing")
        shape, strides, dtype = layout or ((), (), None)
        grid = shape[: len(shape) - len(core)] if grid is None else grid
        steps = (0,) * (len(grid) + len(core))
        if dtype is not None:
            require(dtype == _dtype_of(x, precision), x, "has the wrong dtype")
            require(len(shape) == len(steps), x, "has the wrong number of axes")
            for length, wanted in zip(shape, grid, strict=False):
                fits = length == wanted or (length == 1 and not x.written)
                require(fits, x, "does not fit the batch")
            for length, size in zip(shape[len(grid) :], core, strict=True):
                if not (length == 1 and size.endswith("1")):
                    wanted = (
                        1 if size == "1" else int(settings.setdefault(size.rstrip("|1"), length))
                    )
                    require(0 < length == wanted, x, "does not fit the problem")
            pairs = zip(shape, strides, strict=True)
            steps = tuple(step // dtype.itemsize * (length > 1) for length, step in pairs)
        batch.append(steps[: len(grid)])
        cores.append(steps[len(grid) :])
    return grid or (), batch[::-1], cores[::-1]


def _joined(kernel: Declaration, axes: list[Axis]) -> list[Axis]:
    """Outermost in memory first, and joined where every operand allows."""

    def reach(axis: Axis) -> int:
        pairs = zip(kernel.operands, axis.strides, strict=True)
        return sum(abs(step) for x, step in pairs if not x.written)

    joined: list[Axis] = []
    for axis in sorted((x for x in axes if x.length > 1), key=reach, reverse=True):
        if joined and joined[-1].strides == tuple(axis.length * step for step in axis.strides):
            axis = axis._replace(length=joined.pop().length * axis.length)
        joined.append(axis)
    return joined


def _rhs_per_lane(matrices: int, total: int, factoring: int, lanes: int) -> int:
    """To factor again costs nothing in a lane that would be idle, and little beside many."""

    def cost(k: int) -> int:
        runs, left = divmod(total, k)
        rest = -(-matrices // lanes) * (factoring + left) if left else 0
        return -(-matrices * runs // lanes) * (factoring + k) + rest

    return min(range(min(total, max(8 * factoring, 32), LANE_RHS), 0, -1), key=cost)
