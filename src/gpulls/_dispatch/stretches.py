"""Runs the kernel that fits stretches of a table's rows where they lie: windows, or groups.

A *place* counts the rows group by group. The kernel's outputs have one more axis after those of the
batch's grid, for the rows at which windows end, or for the groups.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, shape_of
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.records.outputs import Outputs, Record, Solution, allocate
from gpulls._dispatch.cuts import own_entries
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Cut
from gpulls._intake.grouping.groups import Groups, runs_of
from gpulls._kernels.calls import Call, Kernels
from gpulls._kernels.jobs import Sharing

GIVEN, ONES_FIRST, ONES_LAST, POWERS = range(4)  # as `Design` in _kernels/support/work.h
_NARROW, _BRANCHES = 5, 4  # as in _kernels/stretches/stretches.h
_ENDLESS = (1 << 62) - 1
# Rows are added one at a time, so the rounding that could pass for rank grows with their number.
_LEAST_RANK_TOLERANCE = 1e-10
_MOST_GPU_COLUMNS = 16  # a thread's own memory is set aside for every thread that a GPU can hold
_LONGEST_POLYNOMIAL = 4096  # rows whose least and largest point one task may find
_REPORTED_ROWS = 1 << 24


class _Tuning(NamedTuple):
    head_numbers: int  # that a lane keeps of the heads of a round's windows
    depths: tuple[int, int]  # the fewest and the most of those
    leaf: int  # rows
    tasks: int  # that keep the device busy
    longest: int  # task, in rows
    shared: int  # right-hand sides
    block: int  # of tasks, which are sorted together


_CPU = _Tuning(1 << 15, (16, 512), 64, 256, 2048, 8, 1 << 12)
_GPU = _Tuning(1 << 9, (4, 16), 16, 1 << 17, 256, 4, 1 << 20)


class StretchModel(NamedTuple):
    """What is fitted to a stretch."""

    design: int
    n: int  # columns, with those that the kernel makes
    inference: Mapping[str, float] = {}  # for a regression: the kernel's bounds on rounding
    offsets: tuple[float, ...] = ()  # of the columns, as in `Regressors`
    least_tolerance: float = 0.0  # for the rank


class Windows(NamedTuple):
    """The spans are in rows, or if the batch has a factor, in the units of that clock."""

    groups: Groups
    span: float | None
    halflife: float | None
    fewest: int


def takes(engine: Engine, batch: Batch, model: StretchModel, outputs: Outputs) -> bool:
    """A GPU must also have room for one whole problem."""
    if (kernels := engine.kernels) is None:
        return False
    if engine.place.is_cuda:
        fits = _held_bytes(engine, batch, outputs) <= engine.memory.lone_bytes()
        return fits and model.n << batch.precision.complex <= _MOST_GPU_COLUMNS
    most = {"k": _CPU.shared, "depth": _CPU.depths[0], "infers": 1, "decays": 1, "has_ridge": 1}
    return kernels.has_room("stretches", batch.precision | DOUBLE, n=model.n, **most)


def _held_bytes(engine: Engine, batch: Batch, outputs: Outputs) -> int:
    """For one problem: any copy of its rows, and its answers or the list of those that are left."""
    answers = math.prod(outputs.grid[len(batch.grid) :])
    if engine.place == outputs.home:
        return 8 * (batch.m + own_entries(batch, batch.a) + 4 * answers)
    written = sum(field.nbytes for field in outputs.fields) + 8 * (batch.n + 1) ** 2
    return 8 * batch.m * (batch.n + 3) * (1 + batch.precision.complex) + answers * written


def cut(engine: Engine, batch: Batch, box: Box) -> Cut:
    size, memory = _held_bytes(engine, batch, box.outputs), engine.memory
    if engine.place.is_cuda:
        return Cut(engine, lambda: min(memory.in_place_bytes, memory.lone_bytes()) // size)
    return Cut(engine, lambda: memory.in_place_bytes // size)


@contextlib.contextmanager
def filling(engine: Engine, outputs: Outputs, where: Index) -> Iterator[Record]:
    """Gives arrays in the engine's place for a box on the first axes of the outputs."""
    if engine.place == outputs.home:
        yield outputs.view(where)
        return
    grid = shape_of(where) + outputs.grid[len(where) :]
    yield (out := allocate(engine.place, grid, outputs.fields))
    outputs.write(where, out)


def _stored(kernels: Kernels, x: Array, is_complex: bool = False) -> Array:
    """`x` as an operand of the kind `any`."""
    is_whole = not is_complex and kernels.place.holds(x) and x.dtype in (np.int64, np.int32)
    if is_whole and (kernels.place.is_cuda or x.flags.aligned):
        return x
    return kernels.readable(x, Precision(precision_of(x).double, is_complex))


def _by_cost(costs: Array, block: int) -> Array:
    """An order in which tasks of like cost are neighbours, as lanes wait for each other.

    Each stays in its block, so that the answers stay in the cache and threads get like shares.
    """
    block, top = min(block, costs.size), (1 << 16) - 1  # NumPy sorts 16 bits in linear time
    ranks = np.full((-(-costs.size // block), block), top, np.uint16)
    ranks.ravel()[: costs.size] = top - np.minimum(costs, top)
    order = np.argsort(ranks, axis=1, kind="stable")
    order += np.arange(0, order.size, block)[:, None]
    return order.ravel()[: costs.size]


def _tasks(*entries: Array) -> Array:
    """In the order of `TaskEntry`."""
    return np.stack(entries).T


class _KernelTable:
    """A batch, as the kernel's operands."""

    def __init__(
        self, engine: Engine, batch: Batch, model: StretchModel, groups: Groups, **settings: float
    ) -> None:
        assert engine.kernels is not None
        self._kernels, self._batch, self._groups = engine.kernels, batch, groups
        place, is_complex, n = engine.place, batch.precision.complex, model.n
        self.frames: Array | None = None  # (*grid, groups, 2): the ends of their points, if known
        self.tuning = _GPU if place.is_cuda else _CPU
        is_narrow = n <= _NARROW and not is_complex
        shares = not is_narrow or (not place.is_cuda and n > 1 and batch.k >= 4 * _CPU.shared)
        self._k = min(batch.k, self.tuning.shared) if shares else 1
        self.numbers = (n + 1) * (n + self._k) * (1 + is_complex) + self._k + 5  # at most

        leads = np.zeros((1,) * batch.matrix_axes + batch.rhs_grid, np.int8)
        leads.flat[0], ahead = 1, (None,) * len(batch.grid)
        ridge = batch.ridge
        weights = batch.weights_with_masks(place) if batch.masks else batch.weights
        reals = {"weights": weights, "ridge": ridge}
        if ridge is not None and ridge.ndim == len(batch.grid):
            reals["ridge"] = ridge[..., None]
        self._given = {
            "a": _stored(self._kernels, batch.a, is_complex) if batch.n else None,
            "b": _stored(self._kernels, batch.b, is_complex),
            **{name: _stored(self._kernels, x) for name, x in reals.items() if x is not None},
            "order": None if groups.order is None else place.put(groups.order)[ahead],
            "origins": np.array(model.offsets)[ahead] if model.offsets else None,
            "leads": place.put(leads),
        }
        if batch.factors:
            self._given["clock"] = place.put(batch.factors[0])
        least = max(engine.tolerances.rank_tolerance, model.least_tolerance, _LEAST_RANK_TOLERANCE)
        self.settings = {
            "n": n,
            "design": model.design,
            "omit_nan": batch.omit_nan,
            "rcond": engine.tolerances.rcond,
            "rank_tolerance": least,
            "most_direct": math.inf,
            "infers": bool(model.inference),
            **model.inference,
            **settings,
        }

    def run(self, tasks: Array, rows: float, written: Mapping[str, Array], **more: float) -> None:
        """Each of the tasks has about so many rows."""
        batch, place, at = self._batch, self._kernels.place, self._batch.matrix_axes
        given, before = self._given | dict(written), (slice(None),) * at
        arrays = {name: x[(*before, None)] for name, x in given.items() if x is not None}
        others = (None,) * len(batch.rhs_grid)
        arrays["task"] = place.put(tasks)[(*(None,) * at, slice(None), *others)]
        if self.frames is not None:
            own = place.put(np.searchsorted(np.sort(self._groups.starts), tasks[:, 0], "right") - 1)
            arrays["frame"] = place.xp.moveaxis(place.xp.take(self.frames, own, axis=-2), -2, at)
        if "coef" in written:
            more["largest"] = float(np.finfo(written["coef"].dtype).max)
        settings = self.settings | more | {"task_rows": 1 << math.frexp(rows)[1]}
        sharing = Sharing(len(batch.rhs_grid), most=self._k)
        self._kernels.run(Call("stretches", batch.precision | DOUBLE, arrays, settings, sharing))

    def tree(self, leaf: int, most_direct: int, longest: float) -> dict[str, Array]:
        """Builds the nodes for stretches of more than `most_direct` rows, and up to `longest`."""
        groups, place = self._groups, self._kernels.place
        if min(longest, groups.sizes.max()) <= most_direct:
            return {}
        is_long = groups.sizes > most_direct
        starts, stops = groups.starts[is_long], (groups.starts + groups.sizes)[is_long]
        shape = (*self._batch.grid, 2 * (int(stops.max()) // leaf), self.numbers)
        nodes, leaves = {"nodes": place.xp.empty(shape, dtype=np.float64)}, 1
        self.settings["leaf"] = leaf
        while (size := leaf * leaves) <= longest:
            firsts = -(-starts // size)
            if not (floor := runs_of(firsts, np.maximum(stops // size - firsts, 0)) * size).size:
                break
            target = 2 * (floor // leaf) + leaves - 1
            self.run(_tasks(floor, floor + size, target), leaf, nodes)
            self.settings |= {"most_leaves": leaves, "most_direct": 0}
            leaves *= _BRANCHES
        self.settings["most_direct"] = most_direct
        return nodes


def _most_rows(clock: Array, span: float, step: int) -> float:
    """A bound on the rows of a window, if they are seen to be at most twice `step`. It only decides
    whether a tree pays."""
    gaps = np.diff(clock[..., ::step])
    return math.inf if np.any((gaps >= 0) & (gaps < span)) else 2 * step


def _pieces(starts: Array, sizes: Array, length: int) -> tuple[Array, Array, Array]:
    """Cuts groups into runs of up to `length` places: how many each has, and their two ends."""
    counts = -(-sizes // length)
    start = np.repeat(starts, counts) + length * runs_of(np.zeros_like(counts), counts)
    return counts, start, np.minimum(start + length, np.repeat(starts + sizes, counts))


def _window_tasks(groups: Groups, length: int, span: float | None, block: int) -> Array:
    """Each for the windows that end at up to `length` places of a group."""
    counts, start, stop = _pieces(groups.starts, groups.sizes, length)
    floor = np.repeat(groups.starts, counts)
    whole = _ENDLESS if span is None else min(math.ceil(span), 2 * _ENDLESS + 1)
    return _tasks(floor, stop, start, np.full_like(start, whole))[_by_cost(stop - start, block)]


def roll(
    engine: Engine, batch: Batch, model: StretchModel, windows: Windows, out: Mapping[str, Array]
) -> Iterator[int]:
    """Fills `out` for the window that ends at each row, or leaves it with OUT_OF_RANGE."""
    (groups, span, halflife, fewest), is_cuda = windows, engine.place.is_cuda
    by_time, most = bool(batch.factors) and span is not None, int(groups.sizes.max())
    span = span if by_time or (span is not None and span < most) else None
    decay = {"rate": math.log(2) / halflife, "fade": 0.5 ** (1 / halflife)} if halflife else {}
    table = _KernelTable(
        engine, batch, model, groups, fewest=fewest, by_time=by_time, decays=bool(decay), **decay
    )
    tuning, problems, depth = table.tuning, math.prod(batch.grid), 0
    if span is not None:
        depth = int(np.clip(tuning.head_numbers // table.numbers, *tuning.depths))
        depth = depth if by_time or is_cuda else min(depth, int(span))  # a constant on CUDA
    table.settings |= {"depth": depth, "span": float(span or 0)}

    # A short round of windows costs as much as a full one, so a task has whole rounds.
    unit = tuning.leaf if span is None else depth if by_time else min(depth, int(span))
    length = max(min(problems * groups.places // tuning.tasks, tuning.longest) // unit, 1) * unit
    if not is_cuda and most <= 2 * tuning.longest and problems * groups.sizes.size >= tuning.tasks:
        length = most
    most_direct, longest = max(depth, 2 * tuning.leaf), span or (most if most > length else 0)
    if by_time:
        longest = _most_rows(batch.factors[0], longest, (depth + most_direct) // 2)
    nodes = table.tree(tuning.leaf, most_direct, longest - depth)
    tasks = _window_tasks(groups, length, span, tuning.block)
    step = max(_REPORTED_ROWS // (length * problems), tuning.tasks)
    for first in range(0, len(tasks), step):
        table.run(some := tasks[first : first + step], length, {**nodes, **out})
        yield problems * int((some[:, 1] - some[:, 2]).sum())


def _frames(engine: Engine, batch: Batch, groups: Groups) -> Array:
    """The least and the largest point of each group, in the order of their starts, from pieces."""
    xp, by_start = engine.place.xp, np.argsort(groups.starts)
    counts, floor, stop = _pieces(groups.starts[by_start], groups.sizes[by_start], _GPU.longest)
    pieces = groups._replace(starts=floor, sizes=stop - floor)
    batch = batch.first_problems()._replace(ridge=None)
    grid = (*batch.grid, floor.size)
    out = of_solution(allocate(engine.place, grid, Solution.fields(batch.precision | DOUBLE, 0, 1)))
    out |= {name: xp.empty(grid, dtype=np.float64) for name in ("least", "most")}
    fit_groups(engine, batch, StretchModel(POWERS, 1), pieces, out)
    pairs = (np.minimum, out["least"]), (np.maximum, out["most"])
    ends = [each.reduceat(to_numpy(x), np.cumsum(counts) - counts, axis=-1) for each, x in pairs]
    return engine.place.put(np.stack(ends, axis=-1))


def fit_groups(
    engine: Engine, batch: Batch, model: StretchModel, groups: Groups, out: Mapping[str, Array]
) -> None:
    """Fills `out` for each group, with OUT_OF_RANGE for one that it leaves."""
    table = _KernelTable(engine, batch, model, groups, fewest=1, by_group=True)
    starts, sizes, tuning, nodes = groups.starts, groups.sizes, table.tuning, {}
    if model.design == POWERS and sizes.max() > min(2 * tuning.longest, _LONGEST_POLYNOMIAL):
        table.frames = _frames(engine, batch, groups)  # which a node must know
    if model.design != POWERS or table.frames is not None:
        nodes = table.tree(tuning.longest // 2, tuning.longest, math.inf)
    target = _by_cost(sizes, tuning.block)
    tasks = _tasks(floor := starts.take(target), floor + sizes.take(target), target)
    table.run(tasks, min(groups.places / sizes.size, tuning.longest), {**nodes, **out})


def of_solution(out: Record) -> dict[str, Array]:
    """The fields of a `Solution`, by the names of the kernel's outputs."""
    return dict(zip(("coef", *out._fields[1:]), out, strict=True))
