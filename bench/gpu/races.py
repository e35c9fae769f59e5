"""The races on a GPU: `races.py shapes` for `lstsq` against its peers, or `races.py fits`.

A batch is many copies of a race's own, which is quick to make anywhere. The sides are held to
LAPACK in the first case, and to gpulls on the CPU in the second.
"""

import functools
import itertools
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import cupy
import numpy as np
from races import RACES
from races.arrays import Shape
from races.solves import MAIN_SHAPES, QR, of_shape
from racing.race import CHECKED, Data, Race, Side
from racing.runner import Row, contest, measure, prepare

from gpu import rates
from gpu.peers import PEERS
from gpu.rows import IS_REHEARSAL, emit
from gpu.tiling import Tiled
from gpu.timing import timed, timed_with_kernels
from gpulls._core import transfers
from gpulls._core.arrays import to_numpy
from gpulls._core.options import current_threads

_BATCH_BYTES, _BLOCK_BYTES = 2e9, 16e6  # of the main shapes
_COPIES = 2 if IS_REHEARSAL else 4  # of the other races
_FEW = 17  # problems, of which two copies are enough to get a kernel of their own
_PEER_SECONDS = 0.1  # a peer that would take longer over the batch gets a sample
_DEVICES = {"cpu": "cpu", "resident": None, "host": "cuda", "auto": "auto"}


class Batch(NamedTuple):
    race: Race
    block: Data
    copies: int
    expected: Row | None = None


def at_both_ends(race: Race) -> Race:
    def digest(answer: Any, data: Tiled) -> Any:
        assert len(answer) == data.count, answer.shape
        ends = to_numpy(answer[:CHECKED]), to_numpy(answer[-CHECKED:])
        return [race.digest(x, data.block) for x in ends]

    return race._replace(digest=digest)


def ways_of(race: Race, names: Sequence[str] = tuple(_DEVICES)) -> list[Side]:
    """The first peer has the tolerance that the answers deserve."""
    tolerance = race.peers[0].tolerance or 1e-7
    return [
        race.ours._replace(label=name, tolerance=tolerance, options={"device": _DEVICES[name]})
        for name in names
        if name != "host" or "lambda" not in race.call  # which would close over the host's arrays
    ]


def run(batch: Batch, sides: Sequence[Side], **about: Any) -> bool:
    race, block, copies, expected = batch
    on_host = Tiled(block, race.count, copies, np)

    def turn_on(side: Side, copies: int, xp: Any) -> Row:
        data = (
            on_host
            if xp is np and copies == on_host.copies
            else Tiled(block, race.count, copies, xp)
        )
        clock = timed_with_kernels if side.label == "resident" else timed
        return measure(at_both_ends(race)._replace(count=data.count), side, data, clock)

    def turn(side: Side) -> Row:
        if side.label in _DEVICES:
            return turn_on(side, copies, cupy if side.label == "resident" else np)
        cupy.get_default_memory_pool().free_all_blocks()
        probe = turn_on(side, 1, np)
        most = min(int(_PEER_SECONDS / probe["seconds"]), copies)
        return turn_on(side, most, np) if most > 1 and not IS_REHEARSAL else probe

    rows = []
    for side, row in contest(sides, turn, expected=expected):
        rows.append(row)
        emit(**about, name=side.label, **row)
    return not any("error" in row for row in rows)


@functools.cache
def main_shape(m: int, n: int, dtype: str) -> Batch:
    size = m * (n + 1) * np.dtype(dtype).itemsize
    count = _FEW if IS_REHEARSAL else int(_BLOCK_BYTES / size) | 1  # odd, to line up with no warp
    copies = 2 if IS_REHEARSAL else -int(-_BATCH_BYTES // (count * size))
    # The normal equations pass too.
    lapack = QR._replace(sample=CHECKED, tolerance=2e-3 if dtype == "float32" else 1e-10)
    race = of_shape(Shape(m, n, dtype))._replace(count=count, peers=(lapack,))
    digest = measure(race, lapack, block := race.data(count), timed)["digest"]
    return Batch(race, block, copies, {"digest": digest + digest})


def shapes() -> Iterator[bool]:
    """gpulls has all its turns first, since a peer that faults may leave the GPU unusable."""
    yield from rates.of_memory()
    every = [(m, n, dtype) for dtype in ("float64", "float32") for m, n in MAIN_SHAPES]
    for m, n, dtype in every:
        batch, size = main_shape(m, n, dtype), np.dtype(dtype).itemsize
        count = batch.copies * batch.race.count + CHECKED
        about = {"shape": f"{m}×{n}", "dtype": dtype, "input_bytes": count * m * (n + 1) * size}
        about["output_bytes"] = count * ((n + 1) * size + 13)  # x and rss, and three integers
        yield run(batch, ways_of(batch.race), kind="race", **about)
    batch = main_shape(*every[0])
    for threads, mib in itertools.product((4, 8, 16), (4, 16)):
        about = {"kind": "transfers", "threads": threads, "piece_mib": mib}
        with mock.patch.multiple(transfers, _MOST_THREADS=threads, _LARGEST_PIECE_BYTES=mib << 20):
            yield run(batch, ways_of(batch.race, ["host"]), **about)
    yield from rates.of_lone_problems()
    for peer, (m, n, dtype) in itertools.product(PEERS, every[::7] if IS_REHEARSAL else every):
        batch = main_shape(m, n, dtype)
        side = peer._replace(tolerance=batch.race.peers[0].tolerance)
        yield run(batch, [side], kind="race", shape=f"{m}×{n}", dtype=dtype)


def fits() -> Iterator[bool]:
    races = [race for race in RACES.values() if race.on_gpu]
    with ThreadPoolExecutor(current_threads()) as pool:  # as CuPy compiles on first use
        for race in races:  # an error will show again
            pool.submit(prepare(race.ours, Tiled(race.data(_FEW), _FEW, 2, cupy), 0).call)
    for race in (x._replace(count=_FEW) if IS_REHEARSAL else x for x in races):
        batch = Batch(race, race.data(race.count), _COPIES)
        yield run(batch, ways_of(race), kind="fit", call=race.call, shape=race.job)


if __name__ == "__main__":
    sys.exit(not all([*{"shapes": shapes, "fits": fits}[sys.argv[1]]()]))
