"""From the arrays of a call to the jobs of a kernel, on any device.

It checks the arrays against the declaration, and leaves the fewest axes, in the order of memory.
"""

import functools
import itertools
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from gpulls._core.precision import Precision
from gpulls._core.shapes import Shape, inserted
from gpulls._kernels.declarations import Kernel, Operand, declarations

MOST_AXES = 6  # as in support/kernel.h
ADDRESSES = slice(3 + MOST_AXES, None, 5 + MOST_AXES)  # among the words of a packed job
LANE_RHS = 256  # the most right-hand sides that a SIMD lane takes with its matrix

ArrayForm: TypeAlias = tuple[Shape, Shape, Any]  # of an array: its shape, strides and dtype


class Sharing(NamedTuple):
    """Along the last `axes` of the batch, the problems are right-hand sides of one matrix.

    One of these axes stands for the size k, which the arrays then lack. A kernel with no k gets
    groups of problems that all have the same matrix.
    """

    axes: int
    # If not 0, SIMD lanes may each factor the matrix again, which costs so many right-hand sides.
    factoring: int = 0
    most: int = 0  # if not 0, a problem takes no more right-hand sides than this


class Axis(NamedTuple):
    length: int
    strides: tuple[int, ...]  # by operand, in entries


class Job(NamedTuple):
    kernel: Kernel
    precision: Precision
    settings: dict[str, float]
    axes: list[Axis]
    cores: list[Shape]  # by operand: the strides within a problem
    packed: bytes  # the kernel's Call, with each address counted from the start of its array
    source: str = ""  # as in `Call`

    def __hash__(self) -> int:
        return hash(self.packed)


def pack_settings(kernel: Kernel, settings: Mapping[str, float]) -> bytes:
    """The kernel's Settings. One that is not given is 0."""
    whole = kernel.sizes + kernel.flags
    values = [settings.get(name, 0) for name in whole + kernel.scalars]
    return struct.pack(f"{len(whole)}q{len(kernel.scalars)}d", *values)


def unpack_settings(kernel: Kernel, packed: bytes) -> dict[str, int]:
    """Its sizes and flags."""
    whole = kernel.sizes + kernel.flags
    return dict(zip(whole, struct.unpack_from(f"{len(whole)}q", packed), strict=True))


@functools.lru_cache(maxsize=512)
def arrange(
    name: str,
    precision: Precision,
    layouts: tuple[ArrayForm | None, ...],
    given: tuple[tuple[str, float], ...],
    sharing: Sharing | None,
    lanes: int,
) -> list[Job]:
    """`layouts` is by operand, and `given` has the options and scalars."""
    kernel, settings = declarations()[name], dict(given)
    takes_k = sharing is not None and "k" in kernel.sizes
    grid: Shape | None = None
    batch: list[Shape] = []
    cores: list[Shape] = []
    # The last is an output, and so has the whole grid.
    for x, layout in reversed(list(zip(kernel.operands, layouts, strict=True))):
        core = [size for size in x.core if size != "k"] if takes_k else x.core
        if grid is None:
            grid = layout[0][: len(layout[0]) - len(core)] if layout else ()
        kind = precision.real.name if x.kind == "real" else x.kind or precision.name
        found = _read(x, layout, grid, core, settings)
        if found is None or (layout and layout[2] != kind):
            raise ValueError(f"operand {x.name} of the kernel {name} is not as declared: {layout}")
        settings[f"has_{x.name}"] = layout is not None
        batch.insert(0, found[: len(grid)])
        cores.insert(0, found[len(grid) :])
    if grid is None or 0 in grid:
        return []
    every = [Axis(*pair) for pair in zip(grid, zip(*batch, strict=True), strict=True)]
    split = len(grid) - (sharing.axes if sharing else 0)
    own, shared = _joined(kernel, every[:split]), _joined(kernel, every[split:])
    rhs = single = Axis(1, (0,) * len(layouts))
    if takes_k and shared:  # a problem takes one axis of right-hand sides, the longest
        shared.remove(rhs := max(shared, key=lambda axis: axis.length))
    k, axes = rhs.length, own + shared
    if takes_k and sharing and sharing.factoring and lanes:
        k = _rhs_per_lane(count(axes), k, sharing.factoring, lanes)
    if most := sharing and sharing.most:
        k = min(k, most)
    runs, left = divmod(rhs.length, k)
    if most and left:  # the last run overlaps the one before, as another k would be another kernel
        left = k
    across = [Axis(runs, tuple(k * step for step in rhs.strides))] * (runs > 1)
    pieces = [(axes + across, k, 0)] + [(axes, left, rhs.length - left)] * (left > 0)

    jobs = []
    for axes, k, skipped in pieces:
        steps = list(cores)
        for i, x in enumerate(kernel.operands):
            if takes_k and "k" in x.core:
                steps[i] = inserted(cores[i], x.core.index("k"), rhs.strides[i] * (k > 1))
        outer, axes = axes[:-MOST_AXES], axes[-MOST_AXES:] or [single]
        job = Job(kernel, precision, settings | {"k": k} if takes_k else settings, axes, steps, b"")
        together = shared[-MOST_AXES:] if sharing and not takes_k else axes
        for corner in itertools.product(*(range(axis.length) for axis in outer)):
            starts = [skipped * step for step in rhs.strides]
            for i, axis in zip(corner, outer, strict=True):
                starts = [x + i * step for x, step in zip(starts, axis.strides, strict=True)]
            offsets = [x * y[2].itemsize if y else 0 for x, y in zip(starts, layouts, strict=True)]
            jobs.append(job._replace(packed=_pack(job, count(together), offsets)))
    return jobs


def count(axes: list[Axis]) -> int:
    return math.prod([axis.length for axis in axes])


def _pack(job: Job, segment: int, offsets: list[int]) -> bytes:
    lengths, strides = zip(*job.axes, strict=True)
    unused = (0,) * (MOST_AXES - len(lengths))
    words = [math.prod(lengths), segment, len(lengths), *lengths, *unused]
    operands = job.kernel.operands, offsets, job.cores, zip(*strides, strict=True)
    for x, offset, core, batch in zip(*operands, strict=True):
        columns = job.settings[x.core[1]] if x.streamed and x.core[1:] else x.streamed
        words += [offset, columns, *(*core, 0, 0, 0)[:3], *batch, *unused]
    return struct.pack(f"{len(words)}q", *words) + pack_settings(job.kernel, job.settings)


def _read(
    x: Operand, layout: ArrayForm | None, grid: Shape, core: Sequence[str], sizes: dict[str, float]
) -> Shape | None:
    """The strides of an operand in entries, or None if it does not fit. Adds to `sizes`."""
    if layout is None:
        return (0,) * (len(grid) + len(core)) if x.optional else None
    shape, strides, dtype = layout
    if len(shape) != len(grid) + len(core):
        return None
    for length, wanted in zip(shape, grid, strict=False):
        if length != wanted and (length != 1 or x.written):
            return None
    for length, size in zip(shape[len(grid) :], core, strict=True):
        if length == 1 and size.endswith("1"):  # broadcast
            continue
        if size == "1" or not 0 < length == sizes.setdefault(size.rstrip("|1"), length):
            return None
    return tuple([step // dtype.itemsize * (n > 1) for n, step in zip(shape, strides, strict=True)])


def _joined(kernel: Kernel, axes: list[Axis]) -> list[Axis]:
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
