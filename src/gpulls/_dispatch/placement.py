"""Where `device="auto"` does the work: on a GPU only if that should repay the moving of the data.

The CPU's rates are measured, on a Zen 5 core with AVX-512. The GPU's are cautious
estimates, from counts of instructions and from the slower links and cards.
"""

import math
from typing import NamedTuple

from gpulls._core.arrays import unbroadcast
from gpulls._core.batch import Batch
from gpulls._core.devices import HOST, Place, wanted_device, workplace
from gpulls._core.options import current_threads
from gpulls._core.records.outputs import Outputs
from gpulls._dispatch import plans

_CORE_RATE = 33e9  # of `lane_work` in float64, each second
_BASIS_GAIN = 3  # for problems that share their matrix, but not their weights
_MULTIPROCESSOR_RATE = 11e9  # the same: 1.5e9 instructions a second, and 0.13 for each unit
_MULTIPROCESSOR_THREADS, _MULTIPROCESSOR_BYTES = 256, 10e9  # that keep it busy; each second
_LINK_BYTES, _THREAD_BYTES = 12e9, 5e9  # each second: PCIe 3, and a copy into pinned memory
_CALL_SECONDS, _LAUNCH_SECONDS = 2e-3, 10e-6
_MOST_ORDER = 64  # past this, a GPU holds few problems at once, or has no kernel
_MARGIN = 1.5

MOST_SIDE_BY_SIDE = 6  # chunks of array operations, which together stay within the bound on memory


class Effort(NamedTuple):
    """What a function costs."""

    times: float = 1  # that of `lstsq` for the same shape
    launches: int = 0  # of array operations over all the data, if it has no kernel of its own


class _Card(NamedTuple):
    multiprocessors: int
    double_slowness: int  # against single precision


_BEST_CARD = _Card(200, 2)


def place_for(
    batch: Batch, outputs: Outputs, device: str | None, effort: Effort, sweep: bool
) -> Place:
    """`sweep`: whether a problem is a series, whose steps one thread takes in turn."""
    home = outputs.home
    if wanted_device(device) != "auto":
        return workplace(device, home)
    if not home.on_host:
        idle = sweep and math.prod(batch.grid) < plans.FEW_TEAMS and batch.m > plans.PIECE_ROWS
        return HOST if idle else home
    if not _pays(batch, outputs, effort, sweep, _BEST_CARD):  # which spares the start of CUDA
        return home
    if not (place := workplace(device, home)).is_cuda:
        return home
    found = place.device.attributes
    card = _Card(found["MultiProcessorCount"], found["SingleToDoublePrecisionPerfRatio"])
    return place if _pays(batch, outputs, effort, sweep, card) else home


def _pays(batch: Batch, outputs: Outputs, effort: Effort, sweep: bool, card: _Card) -> bool:
    problems, precision, threads = math.prod(batch.grid), batch.precision, current_threads()
    work = effort.times * batch.matrices * plans.lane_work(batch.m, batch.n, batch.k)
    work *= 3 if precision.complex else 1
    cores = min(threads, MOST_SIDE_BY_SIDE) if effort.launches else threads
    on_cpu = work / (_CORE_RATE * cores * (1 if precision.double else 2))
    if on_cpu < _CALL_SECONDS or min(batch.m, batch.n) > _MOST_ORDER:
        return False
    if batch.k == 1 and plans.problems_per_design(batch) > 1 and not effort.launches:
        on_cpu /= _BASIS_GAIN

    # A matrix that a fit makes for itself stands in the batch as one broadcast number.
    inputs = (x for x in (batch.a, batch.b, batch.weights, *batch.factors) if x is not None)
    moved = precision.itemsize * sum(math.prod(unbroadcast(x, x.ndim).shape) for x in inputs)
    moved += math.prod(outputs.grid) * sum(field.nbytes for field in outputs.fields)
    moving = moved / min(_LINK_BYTES, threads * _THREAD_BYTES)
    team = 1 if sweep else max(batch.n // 4, 1)
    busy = min(card.multiprocessors, problems * team / _MULTIPROCESSOR_THREADS)
    slowness = max(card.double_slowness / 4, 1) if precision.double else 1
    arithmetic = work * slowness / (busy * _MULTIPROCESSOR_RATE)
    operation = _LAUNCH_SECONDS + moved / (card.multiprocessors * _MULTIPROCESSOR_BYTES)
    return _MARGIN * (_CALL_SECONDS + moving + arithmetic + effort.launches * operation) < on_cpu
