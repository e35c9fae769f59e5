"""`lstsq` against the fastest stable peer: over a grid of sizes, and at the shapes of users."""

import itertools
import statistics
from collections.abc import Callable

from sweep_jobs import Cell
from tables import figure, markdown

ROWS, COLUMNS = (2, 8, 32, 128, 512, 5000), (1, 3, 8, 32, 100, 300)
DTYPES = ("float64", "float32")
FULL, FULL_BYTES, FULL_FLOPS = 1_000_000, 100e6, 4e9  # the most of a full batch
# The kind of batch, whether time is first, and the number of problems.
BATCHES = [
    *(("own", False, count) for count in (1, 4, 32, 1000, FULL)),
    *(("shared", False, count) for count in (4, 32, 1000, FULL)),
    ("shared", True, FULL),
    *(("weighted", first, FULL) for first in (False, True)),
]
USERS = [
    Cell("gaps", False, 300, 2, 9_000_000, "float32"),
    Cell("shared", True, 2193, 2, 320_000, "float32"),
    Cell("gaps", True, 2193, 2, 320_000, "float32"),
    Cell("weighted", False, 160, 7, 650_000, "float64"),
    Cell("weighted", False, 32, 9, 840_000, "float64"),
    Cell("weighted", False, 1231, 270, 2000, "float64"),
]
LOSS = 1.2

# From cells to the seconds of gpulls and of the fastest peer in each.
Race = Callable[[list[Cell]], list[tuple[float, float]]]


def cells_of(kind: str, time_first: bool, count: int) -> list[Cell]:
    """A full batch is as large as it may be. Any other is left out where it is larger."""
    cells = []
    for m, n, dtype in itertools.product(ROWS, COLUMNS, DTYPES):
        cell = Cell(kind, time_first, m, n, count, dtype)
        entries = m * {"own": n + 1, "shared": 1, "weighted": 2}[kind] + n
        flops = 4 * m * n if kind == "shared" else cell.flops
        most = max(int(min(FULL, FULL_BYTES / (8 * entries), FULL_FLOPS / flops)), 4)
        if count == FULL or count <= most:
            cells.append(cell._replace(count=min(count, most)))
    return cells


def speedups(race: Race, cells: list[Cell]) -> dict[Cell, float]:
    """A close race is run again, and each side's better time counts."""
    times = dict(zip(cells, race(cells), strict=True))
    close = [cell for cell, (own, peer) in times.items() if peer < LOSS * own]
    for cell, again in zip(close, race(close), strict=True):
        times[cell] = min(times[cell][0], again[0]), min(times[cell][1], again[1])
    return {cell: peer / own for cell, (own, peer) in times.items()}


def losses(found: dict[Cell, float]) -> str:
    """The shapes where a peer wins in either precision, by rows, with runs of columns joined."""
    lost = {(cell.m, cell.n) for cell, ratio in found.items() if ratio * LOSS < 1}
    runs = []
    for m in ROWS:
        for is_lost, group in itertools.groupby(COLUMNS, lambda n, m=m: (m, n) in lost):
            first, *rest = group
            runs += [f"{m}×{first}" + (f"–{rest[-1]}" if rest else "")] * is_lost
    return "all" if len(lost) == len(ROWS) * len(COLUMNS) else ", ".join(runs)


def sweep(race: Race) -> str:
    batches = {batch: cells_of(*batch) for batch in BATCHES}
    found = speedups(race, [*dict.fromkeys(itertools.chain(*batches.values()))])
    rows = []
    for (kind, time_first, count), cells in batches.items():
        own = {cell: found[cell] for cell in cells}
        medians = (statistics.median(own[c] for c in cells if c.dtype == d) for d in DTYPES)
        ratios = map(figure, (*medians, min(own.values()), max(own.values())))
        batch = kind + ", time first" * time_first, "full" if count == FULL else f"{count:,}"
        rows.append([*batch, *ratios, losses(own)])
    heads = ["matrix", "problems", "median, float64", "float32", "least", "most"]
    return markdown([*heads, "a peer wins by over a fifth at"], rows)


def users(race: Race) -> str:
    rows = []
    for cell, (own, peer) in zip(USERS, race(USERS), strict=True):
        job = f"{cell.count:,} of {cell.m}×{cell.n}, {cell.kind}, {cell.dtype}"
        rows.append([job + ", time first" * cell.time_first, *map(figure, (own, peer, peer / own))])
    return markdown(["problems", "gpulls, s", "fastest stable peer, s", "times faster"], rows)
