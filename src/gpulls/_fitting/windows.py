"""Least squares on every window of a run of rows, with no row ever subtracted.

The rows are cut into blocks. The windows that end in one block share all but a few of their rows:
a core, whose triangle is merged from those of whole blocks. Put that triangle between the rows just
before the core and the rows of the block, and the windows of that short run have the same answers,
whatever the length of the true ones.
"""

import math
from collections.abc import Iterator

from gpulls._core.arrays import Array, namespace, sliding_windows
from gpulls._core.batch import Batch
from gpulls._core.records.outputs import Solution
from gpulls._core.triangle import Triangle
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.routes import reduced, solved
from gpulls._fitting.runs import Run, join, load_run, padded, run_of_triangles
from gpulls._portable.elementary import arange, keep

# Longer blocks need fewer merges, and give each window more rows. This fills the widest vector.
BLOCK_ROWS = 16


def _take(t: Triangle, blocks: slice) -> Triangle:
    return Triangle(*(x[blocks, ...] for x in t))


def _concat(first: Triangle, second: Triangle) -> Triangle:
    return Triangle(*(namespace(x).concat([x, y]) for x, y in zip(first, second, strict=True)))


def _flat(t: Triangle) -> Triangle:
    return Triangle(*(namespace(x).reshape(x, (-1, *x.shape[2:])) for x in t))


def _by_block(t: Triangle, blocks: int) -> Triangle:
    """With the axes (blocks, B) in the place of one."""
    return Triangle(*(namespace(x).reshape(x, (blocks, -1, *x.shape[1:])) for x in t))


def _with_earlier(engine: Engine, t: Triangle, other: Triangle, lag: int) -> Triangle:
    """Each t[j], merged with other[j − lag] if there is one."""
    if (count := t.r.shape[0] - lag) <= 0:
        return t
    merged = engine.merge(_flat(_take(t, slice(lag, None))), _flat(_take(other, slice(count))))
    merged = _by_block(merged, count)
    return _concat(_take(t, slice(lag)), merged) if lag else merged


def _trailing(engine: Engine, t: Triangle, span: int) -> Triangle:
    """For each j, the merge of the `span` triangles up to t[j], or of as many as there are.

    By pairs, like a parallel prefix sum: two to five merges for each, whatever the span.
    """
    xp, count = engine.place.xp, t.r.shape[0]
    if span == 1 or count == 1:
        return t
    span = 2 * count + 1 if span >= count else span
    if span % 2 == 0:
        return _with_earlier(engine, _trailing(engine, t, span - 1), t, span - 1)
    even, odd = _take(t, slice(0, None, 2)), _take(t, slice(1, None, 2))
    pairs = _trailing(engine, _with_earlier(engine, odd, even, 0), span // 2)
    both = _concat(
        _with_earlier(engine, even, pairs, 1), _with_earlier(engine, pairs, odd, span // 2)
    )
    j = arange(xp, count, like=t.r)
    return Triangle(*(xp.take(x, j // 2 + j % 2 * even.r.shape[0], axis=0) for x in both))


def _cores(engine: Engine, batch: Batch, size: int, window: int) -> Run:
    """For each block after the first, n + 1 rows that stand for the `window − size` before it.

    There must be two blocks, and the window as long as two.
    """
    count = (batch.m - 1) // size
    blocks = batch.rows_between(0, count * size).split_rows(count)
    span, extra = divmod(window - size, size)
    t = _trailing(engine, _by_block(reduced(engine, blocks), count), span)
    if extra and span < count:
        ends = reduced(engine, blocks.rows_between(size - extra, size))
        t = _with_earlier(engine, t, _by_block(ends, count), span)
    weighted = batch.weights is not None or batch.omit_nan or bool(batch.masks)
    return run_of_triangles(_flat(t), batch.matrices, weighted)


def _short_runs(engine: Engine, run: Run, window: int, first: int) -> Run:
    """(B, ·, blocks, rows), whose windows of BLOCK_ROWS + n + 1 stand for those from `first` on."""
    size, height = BLOCK_ROWS, run.a.shape[1] + 1
    skipped, blocks = -(-first // size), -(-(run.length - first) // size)
    stop = first + blocks * size
    # Of the last block, one row is enough to tell that it is there.
    aligned = run.between(first - skipped * size, stop - size + 1)
    cores = _cores(engine, aligned.as_batch(), size, window)._replace(counts=None)
    cores = cores.between((skipped - 1) * height, (skipped - 1 + blocks) * height)
    heads = run.between(first - window + 1, stop - window + 1).in_blocks(size).between(0, size - 1)
    return join([heads, cores.in_blocks(height), run.between(first, stop).in_blocks(size)])


def _solve_run(engine: Engine, run: Run, window: int, first: int, ridge: Array | None) -> Solution:
    """On the grid (B, K, windows), for those that end at row `first` and later.

    The ridge is (B, windows) or (B, 1).
    """
    xp, (count, n, length), k = engine.place.xp, run.a.shape, run.b.shape[1]
    window, windows = min(window, length), length - first
    counts, run = padded(run.counts, first - window + 1, length), run._replace(counts=None)
    totals = xp.cumulative_sum(counts, axis=2, include_initial=True)
    n_obs = totals[:, :, window:] - totals[:, :, :windows]
    if window > 2 * BLOCK_ROWS + n:
        short, rows = _short_runs(engine, run, window, first), BLOCK_ROWS + n + 1
    else:
        short, rows = run.between(first - window + 1, length).in_blocks(counts.shape[2]), window
    batch = short.map(lambda x: sliding_windows(x, rows)).as_batch()
    slots = math.prod(batch.grid[1:3])
    if ridge is not None and ridge.shape[1] > 1:
        padding = xp.broadcast_to(ridge[:, -1:], (count, slots - windows))
        batch = batch._replace(
            ridge=xp.reshape(xp.concat([ridge, padding], axis=1), (*batch.grid[:3], 1))
        )
    elif ridge is not None:
        batch = batch._replace(ridge=ridge[:, :, None, None])
    found = Solution(
        *(
            xp.moveaxis(xp.reshape(x, (count, slots, k, *x.shape[4:]))[:, :windows, ...], 1, 2)
            for x in solved(engine, batch)
        )
    )
    # What is exactly zero is given as zero, which needs the rows that each window really has.
    inexact = found.rank != n_obs
    inexact = inexact if ridge is None else inexact | (ridge > 0)[:, None, :]
    n_obs = xp.broadcast_to(n_obs, found.status.shape)
    return found._replace(rss=keep(xp, inexact, found.rss), n_obs=n_obs)


def solve_windows(
    engine: Engine, batch: Batch, window: int, most: int
) -> Iterator[tuple[slice, Solution]]:
    """At most so many windows of each series at a time: where they end, and their answers on the
    grid (B, K, windows)."""
    place, m, height = engine.place, batch.m, batch.n + 1
    window = min(window, m)
    # The same again on a larger scale, so that neither time nor memory grows with the window.
    cores = _cores(engine, batch, most, window) if window > 2 * most else None
    for block, start in enumerate(range(0, m, most)):
        stop = min(start + most, m)
        run, length = load_run(batch, place, start, stop), window
        if cores and block:
            head = load_run(batch, place, start - window + 1, start - window + most)
            run = join([head, cores.between((block - 1) * height, block * height), run])
            length = most + height
        elif block:
            run = join([load_run(batch, place, max(start - window + 1, 0), start), run])
        ridge = batch.ridge
        if ridge is not None:
            ridge = ridge[..., start:stop] if ridge.shape[-1] > 1 else ridge
            ridge = batch._replace(ridge=ridge).load_ridge(place)
        first = run.length - (stop - start)
        yield slice(start, stop), _solve_run(engine, run, length, first, ridge)
