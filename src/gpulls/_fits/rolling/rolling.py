"""Runs a rolling fit: the kernel takes the plain windows, and the portable code the rest."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, move_axis, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks, whole
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Record
from gpulls._core.status import BLANKS, OUT_OF_RANGE
from gpulls._core.threads import checkpoint
from gpulls._dispatch import stretches
from gpulls._dispatch.attempts import MOST_LEFT
from gpulls._dispatch.cuts import by_groups, by_problems
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.placement import Effort
from gpulls._dispatch.runner import Box, in_chunks, walk
from gpulls._fits.regression.remainders import split
from gpulls._fits.regression.roots import RootOutputs
from gpulls._fits.rolling.runs import Timeline
from gpulls._fits.rolling.spans import Rolling
from gpulls._fits.rolling.windows import Short, short_runs, window_entries
from gpulls._intake.clocks import rising
from gpulls._intake.grouping.groups import Groups
from gpulls._pipeline.fit import Problems

BY_ROW = "ridge[m]:size?, times[m]:clock?"
_EFFORT = Effort(20)


def with_windows(
    problems: Problems, rolling: Sequence[Any], n: int
) -> tuple[Problems, stretches.Windows]:
    """Any clock becomes the batch's factor, in the order of the groups."""
    request, batch, rolling = problems.request, problems.batch, Rolling(*rolling)
    groups = request.groups or Groups.of_one(batch.m)
    spans = rolling.spans(request.operands.get("times"))
    for clock in problems.extras.get("times", ()):
        is_shared = set(clock.shape[batch.matrix_axes : -1]) <= {1}
        batch = batch if is_shared else batch.apart()
        batch = batch._replace(factors=(rising("times", clock, groups),))
    fewest = min(rolling.fewest(n), batch.m + 1)
    return problems.on(batch), stretches.Windows(groups, *spans, fewest)


class Roller(NamedTuple):
    windows: stretches.Windows
    model: stretches.StretchModel
    # Gives the answers on the grid (W, K), and any roots, from the short runs and their echoes.
    solve: Callable[[Engine, Short, Short | None], tuple[Record, Array | None]]
    operands: Callable[..., Mapping[str, Array]]  # the kernel's outputs, from answers and roots
    roots: RootOutputs | None = None

    def run(self, problems: Problems, limits: Tolerances) -> Record:
        batch, n = problems.batch, self.model.n
        cutter = by_groups(n, lambda _, k: batch.m * window_entries(n, k))
        if self.windows.groups.order is not None:  # whose answers are written on the batch's grid
            cutter = by_problems(8 * batch.m * window_entries(n, 1))
        portable = in_chunks(cutter, self._by_boxes)

        def by_kernel(engine: Engine, part: Batch, box: Box) -> Iterator[int]:
            takes = stretches.takes(engine, part, self.model, box.outputs)
            return self._by_kernel(engine, part, box) if takes else portable(engine, part, box)

        def steps(engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
            if not stretches.takes(engine, batch, self.model, box.outputs):
                return portable(engine, batch, box)
            return walk(stretches.cut(engine, batch, box), batch, box, by_kernel)

        wide = batch._replace(precision=batch.precision | DOUBLE)
        return problems.on(wide).run(limits, steps, effort=_EFFORT)

    def _solved(
        self, engine: Engine, batch: Batch, series: Array, places: Array, most: int = 0
    ) -> Iterator[tuple[slice, Record, Array | None]]:
        engine, n = engine.for_triangles(batch, self.model.n)[0], self.model.n
        if self.windows.halflife:  # only the portable reflections keep the digits of faded rows
            engine = engine.portable()
        size = window_entries(n, batch.k) * batch.precision.itemsize
        most = most or max(engine.memory.work_bytes() // size, 1)
        ones = {stretches.ONES_FIRST: True, stretches.ONES_LAST: False}.get(self.model.design)
        table, echoes = Timeline(engine, batch, self.windows, ones), None
        if self.model.inference and self.windows.halflife:
            echoes = short_runs(table.echo(), series, places, most)
        for piece, short in short_runs(table, series, places, most):
            checkpoint()
            yield piece, *self.solve(engine, short, None if echoes is None else next(echoes)[1])

    def _by_boxes(self, engine: Engine, part: Batch, box: Box) -> Iterator[int]:
        """All the windows. A part with several series is small enough to be one piece."""
        count, groups, xp = part.matrices, self.windows.groups, engine.place.xp
        series, places = np.divmod(np.arange(count * groups.places), groups.places)
        if groups.order is not None:
            roots = self.roots and self.roots.outputs.view(self.roots.box(box.where))
            yield self._without_keys(part, out := box.outputs.view(box.where), roots)
            yield from self._patch(engine, part, series, places, out, roots)
            return

        def by_series(x: Array) -> Array:
            return xp.reshape(x, (count, x.shape[0] // count, *x.shape[1:]))

        most = series.size * (count > 1)
        for piece, found, root in self._solved(engine, part, series, places, most):
            where = (*box.where, piece if count == 1 else slice(0, groups.places))
            box.outputs.write(where, tuple(move_axis(by_series(x), 1, 2) for x in found))
            if self.roots:
                self.roots.write(where, part, by_series(root))
            yield math.prod(found.status.shape)

    def _by_kernel(self, engine: Engine, part: Batch, box: Box) -> Iterator[int]:
        with contextlib.ExitStack() as filled:
            out = filled.enter_context(stretches.filling(engine, box.outputs, box.where))
            roots = None
            if self.roots:
                room = stretches.filling(engine, self.roots.outputs, self.roots.box(box.where))
                roots = filled.enter_context(room)
            yield self._without_keys(part, out, roots)
            operands = self.operands(out, roots)
            yield from stretches.roll(engine, part, self.model, self.windows, operands)
            if int(out.status.max()) == OUT_OF_RANGE:
                list(self._take_the_rest(engine, part, out, roots))  # which have been counted

    def _take_the_rest(
        self, engine: Engine, batch: Batch, out: Record, roots: Record
    ) -> Iterator[int]:
        """The windows that the kernel has left. Where it left many series, they share the work."""
        left = to_numpy(out.status == OUT_OF_RANGE).reshape(batch.matrices, batch.k, batch.m)
        if (order := self.windows.groups.order) is not None:
            left = left[..., order]
        if batch.k > 1 and (is_shared := left.sum(axis=1) >= MOST_LEFT * batch.k).any():
            left, (series, places) = left & ~is_shared[:, None], np.nonzero(is_shared)
            for rhs in chunks(batch.rhs_grid, engine.for_triangles(batch, self.model.n)[1]):
                part = batch.part(index := whole(batch.matrix_grid) + rhs)
                own = out._make(x[(*index, ...)] for x in out)
                yield from self._patch(engine, part, series, places, own, roots)
        series, places = np.nonzero(left.reshape(-1, left.shape[2]))
        yield from self._patch(engine, batch.apart(), series, places, out, roots)

    def _patch(
        self, engine: Engine, batch: Batch, series: Array, places: Array, out: Record, roots: Record
    ) -> Iterator[int]:
        """Writes these windows to arrays of NumPy or CuPy, on the grid of the batch."""
        home, first = home_of({"out": out.status}), batch.matrix_axes

        def write(record: Record, found: Sequence[Array], index: Sequence[Array]) -> None:
            lengths = record[0].shape[:first]
            own = [i * (length > 1) for i, length in zip(index, lengths, strict=False)]
            with home.activate():
                where = tuple(map(home.put, (*own, index[-1])))
                for x, values in zip(record, found, strict=True):
                    x = move_axis(x, len(batch.grid), first)
                    x[where] = home.put(values).reshape(len(values), *x.shape[first + 1 :])

        for piece, found, root in self._solved(engine, batch, series, places):
            index = [*batch.locate(series[piece]), self.windows.groups.rows_at(places[piece])]
            write(out, found, index)
            if root is not None:
                write(roots, split(engine.place.xp, root, precision_of(roots.root)), index)
            yield math.prod(found.status.shape)

    def _without_keys(self, batch: Batch, out: Record, roots: Record) -> int:
        """Blanks the answers of the rows that belong to no group, and counts them."""
        if (keyless := self.windows.groups.keyless()) is None:
            return 0
        with (home := home_of({"out": out.status})).activate():
            rows = (*(slice(None),) * len(batch.grid), home.put(np.flatnonzero(keyless)))
            for name, x in (*out._asdict().items(), *(roots._asdict().items() if roots else ())):
                is_whole = x.dtype.kind == "i" or name == "remainder"
                x[rows] = BLANKS.get(name, 0) if is_whole else math.nan
        return math.prod(batch.grid) * int(keyless.sum())
