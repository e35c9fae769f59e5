"""Least squares on every window of a run of rows, with no row ever subtracted.

The rows are cut into blocks. The windows that end in one block share all but a few of their rows:
a core, whose triangle is merged from those of whole blocks. Put that triangle between the rows just
before the core and the rows of the block, and the windows of that short run have the same answers,
whatever the length of the true ones.
"""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

from gpulls._core.arrays import Array, Namespace, namespace, sliding_windows
from gpulls._core.batch import Batch
from gpulls._core.checks import check_count
from gpulls._dispatch.engine import Engine
from gpulls._fits.rolling.cores import Cores
from gpulls._fits.rolling.runs import Run, decay, join, load_run, padded
from gpulls._portable.scaling import clamp

# Longer blocks need fewer merges, and give each window more rows. This fills the widest vector.
BLOCK_ROWS = 16
_LARGEST_RIDGE = 1e300


class Rolling(NamedTuple):
    """The arguments that say what the windows are."""

    window: int | None
    min_obs: int | None
    halflife: float | None

    @classmethod
    def checked(cls, window: Any, min_obs: Any, halflife: Any) -> "Rolling":
        if window is not None:
            window = check_count("window", window, 1, "; for an expanding window, pass None")
        if min_obs is not None:
            min_obs = check_count("min_obs", min_obs, 1)
            if window is not None and min_obs > window:
                raise ValueError(
                    f"min_obs={min_obs} is more than window={window} can hold; lower it"
                )
        if isinstance(halflife, bool) or not isinstance(halflife, Real | None):
            raise TypeError(f"halflife must be one real number of rows, or None, not {halflife!r}")
        if halflife is not None and not float(halflife) > 0:
            raise ValueError(
                f"halflife must be more than 0, not {halflife}; for no decay, pass None"
            )
        return cls(window, min_obs, None if halflife in (None, math.inf) else float(halflife))

    def fewest(self, n: int) -> int:
        """The rows that a window needs, for n coefficients."""
        return self.min_obs or self.window or n

    def row_entries(self, n: int, k: int) -> int:
        """The copies that make up the short runs, the triangles and the answers."""
        decays = min(self.window or math.inf, 2 * BLOCK_ROWS) if self.halflife else 0
        return 6 * (n + 2) + n * n // 2 + k * (3 * n + 12) + int(decays)


class Windows(NamedTuple):
    """Problems that stand for the windows that end at some rows, and perhaps for a few more."""

    rows: slice
    batch: Batch  # on the grid (B, blocks, windows of a block, K)
    n_obs: Array  # (B, windows)
    # If the weights decay: they are as of this row, and are to be taken times this factor.
    newest: Array | None = None
    factor: Array | None = None

    def folded(self, x: Array) -> Array:
        """Reshapes from (B, windows) to the grid of the batch."""
        xp, grid = namespace(x), self.batch.grid[:3]
        padding = xp.broadcast_to(x[:, -1:], (grid[0], math.prod(grid[1:]) - x.shape[1]))
        return xp.reshape(xp.concat([x, padding], axis=1), (*grid, 1))

    def unfolded(self, x: Array, own: int) -> Array:
        """Reshapes from that grid, in any shape and with so many axes more, to (B, K, windows,
        ...)."""
        xp, (count, blocks, size, _) = namespace(x), self.batch.grid
        k = math.prod(x.shape[: x.ndim - own]) // (count * blocks * size)
        x = xp.reshape(x, (count, blocks * size, k, *x.shape[x.ndim - own :]))
        return xp.moveaxis(x[:, : self.n_obs.shape[1], ...], 1, 2)

    def as_of_now(self, squares: Array) -> Array:
        """Decays a weighted sum of squares, which has been unfolded, to the end of its window."""
        return squares if self.factor is None else squares * self.factor[:, None, :]


def _short_runs(cores: Cores, run: Run, window: int, first: int) -> Run:
    """(B, ·, blocks, rows), whose windows of BLOCK_ROWS + n + 1 stand for those from `first` on."""
    size, height = BLOCK_ROWS, run.a.shape[1] + 1
    skipped, blocks = -(-first // size), -(-(run.length - first) // size)
    stop = first + blocks * size
    # Of the last block, one row is enough to tell that it is there.
    aligned = run.between(first - skipped * size, stop - size + 1)
    middle = cores.of_run(aligned, size, window)._replace(counts=None)
    middle = middle.between((skipped - 1) * height, (skipped - 1 + blocks) * height)
    heads = run.between(first - window + 1, stop - window + 1).in_blocks(size).between(0, size - 1)
    return join([heads, middle.in_blocks(height), run.between(first, stop).in_blocks(size)])


def _windows_of_run(cores: Cores, run: Run, window: int, rows: slice) -> Windows:
    """The windows that end at the run's last rows, which are `rows` of the whole series."""
    xp, (count, n, length) = cores.engine.place.xp, run.a.shape
    window, windows = min(window, length), rows.stop - rows.start
    first = length - windows
    counts, run = padded(run.counts, first - window + 1, length), run._replace(counts=None)
    totals = xp.cumulative_sum(counts[:, 0, :], axis=1, include_initial=True)
    n_obs = totals[:, window:] - totals[:, :windows]
    if has_core := window > 2 * BLOCK_ROWS + n:
        short, height = _short_runs(cores, run, window, first), BLOCK_ROWS + n + 1
    else:
        short, height = run.between(first - window + 1, length).in_blocks(counts.shape[2]), window

    def slid(run: Run) -> Run:
        return run.map(lambda x: sliding_windows(x, height))

    if not cores.halflife:
        return Windows(rows, slid(short).as_batch(), n_obs)
    if has_core and not short.has_long_gap(BLOCK_ROWS, cores.halflife):
        # The windows of a block then share their weights, which are never copied for each.
        short, newest = short.decayed(cores.halflife)
        short = slid(short)
        newest = xp.broadcast_to(newest[:, :, None], (*newest.shape, short.a.shape[3]))
    else:
        short, newest = slid(short).decayed(cores.halflife)
    newest = xp.reshape(newest, (count, -1))[:, :windows]
    now = xp.arange(rows.start, rows.stop, dtype=xp.float64, device=cores.engine.place.device)
    return Windows(rows, short.as_batch(), n_obs, newest, decay(xp, now - newest, cores.halflife))


def _with_ridge(xp: Namespace, found: Windows, ridge: Array) -> Windows:
    """The windows with a ridge, which is (B, windows) or (B, 1)."""
    if found.factor is not None:
        ridge = clamp(xp, ridge / found.factor, _LARGEST_RIDGE)
    ridge = found.folded(ridge) if ridge.shape[1] > 1 else ridge[:, :, None, None]
    return found._replace(batch=found.batch._replace(ridge=ridge))


def windows_of(
    engine: Engine, batch: Batch, rolling: Rolling, row_entries: int
) -> Iterator[Windows]:
    """Yields the windows, as many of each series at a time as suit work that holds `row_entries`
    for a row."""
    place, m, height = engine.place, batch.m, batch.n + 1
    row_bytes = batch.matrices * row_entries * batch.precision.itemsize
    window, most = (
        min(rolling.window or m, m),
        max(engine.memory.work_bytes() // row_bytes, 4 * batch.n),
    )
    cores = Cores.of(engine, batch, rolling.halflife)

    def load(start: int, stop: int) -> Run:
        return load_run(batch, place, start, stop, timed=rolling.halflife is not None)

    # The same again on a larger scale, so that neither time nor memory grows with the window.
    middles = cores.of_batch(batch, most, window) if window > 2 * most else None
    for block, start in enumerate(range(0, m, most)):
        stop = min(start + most, m)
        run, length = load(start, stop), window
        if middles and block:
            head = load(start - window + 1, start - window + most)
            run = join([head, middles.between((block - 1) * height, block * height), run])
            length = most + height
        elif block:
            run = join([load(max(start - window + 1, 0), start), run])
        found = _windows_of_run(cores, run, length, slice(start, stop))
        if (ridge := batch.ridge) is not None:
            ridge = ridge[..., start:stop] if ridge.shape[-1] > 1 else ridge
            found = _with_ridge(place.xp, found, batch._replace(ridge=ridge).load_ridge(place))
        yield found
