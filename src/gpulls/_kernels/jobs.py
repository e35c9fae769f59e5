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
from gpulls._core.shapes import Shape, common_shape, inserted
from gpulls._kernels.declarations import Kernel, Operand, declarations

MOST_AXES = 6  # as in support/kernel.h
ADDRESSES = slice(3 + MOST_AXES, None, 6 + MOST_AXES)  # among the words of a packed job
LANE_RHS = 256  # the most right-hand sides that a SIMD lane takes with its matrix
# The types that an operand of the kind `any` may have, with their `StoredType` of support/kernel.h.
STORED = {"float64": 0, "complex128": 0, "float32": 1, "complex64": 1, "int64": 2, "int32": 3}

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
    grid, batch, cores, stored = _grid(kernel, layouts, takes_k), [], [], []
    for x, layout in zip(kernel.operands, layouts, strict=True):
        found = _read(x, layout, grid, _core(x, takes_k), settings)
        if found is None or (layout and not _has_type(x, precision, layout[2])):
            raise ValueError(f"operand {x.name} of the kernel {name} is not as declared: {layout}")
        settings[f"has_{x.name}"] = layout is not None
        batch.append(found[: len(grid)])
        cores.append(found[len(grid) :])
        stored.append(STORED[layout[2].name] if layout and x.kind == "any" else 0)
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
            jobs.append(job._replace(packed=_pack(job, count(together), offsets, stored)))
    return jobs


def _core(x: Operand, takes_k: bool) -> Sequence[str]:
    return [size for size in x.core if size != "k"] if takes_k else x.core


def _grid(kernel: Kernel, layouts: Sequence[ArrayForm | None], takes_k: bool) -> Shape:
    """That of the last operand which is there, as an output has all of it. But problems may share
    one that has an axis of any length, of which each writes its own part."""
    pairs = zip(kernel.operands, layouts, strict=True)
    given = [(x, form[0][: len(form[0]) - len(_core(x, takes_k))]) for x, form in pairs if form]
    return common_shape(*(grid for _, grid in given)) if "_" in given[-1][0].core else given[-1][1]


def _has_type(x: Operand, precision: Precision, dtype: Any) -> bool:
    if x.kind == "any":
        return bool(dtype.isnative and dtype.name in STORED)
    return bool(dtype == (precision.real.name if x.kind == "real" else x.kind or precision.name))


def count(axes: list[Axis]) -> int:
    return math.prod([axis.length for axis in axes])


def _pack(job: Job, segment: int, offsets: list[int], stored: list[int]) -> bytes:
    lengths, strides = zip(*job.axes, strict=True)
    unused = (0,) * (MOST_AXES - len(lengths))
    words = [math.prod(lengths), segment, len(lengths), *lengths, *unused]
    operands = job.kernel.operands, offsets, stored, job.cores, zip(*strides, strict=True)
    for x, offset, kind, core, batch in zip(*operands, strict=True):
        columns = job.settings[x.core[1]] if x.streamed and x.core[1:] else x.streamed
        words += [offset, columns, kind, *(*core, 0, 0, 0)[:3], *batch, *unused]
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
        if length != wanted and (length != 1 or (x.written and "_" not in x.core)):
            return None
    for length, size in zip(shape[len(grid) :], core, strict=True):
        if size == "_" or (length == 1 and size.endswith("1")):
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
