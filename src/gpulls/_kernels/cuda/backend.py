"""Runs the kernels on CuPy arrays: on the current stream, and without waiting for them."""

import functools
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.devices import Place
from gpulls._core.precision import Precision
from gpulls._core.status import OUT_OF_RANGE
from gpulls._kernels.calls import Call, KernelError, Kernels
from gpulls._kernels.cuda.compiling import WARP, GpuLimits, Variant, launch, limits
from gpulls._kernels.cuda.layouts import CONSTANT_ROWS, Layout, LayoutRequest, lay_out
from gpulls._kernels.cuda.sizes import ask
from gpulls._kernels.declarations import Kernel, declarations
from gpulls._kernels.jobs import ADDRESSES, Job, count, pack_settings, unpack_settings

# The cost that one launch may give each multiprocessor. The slowest have four float64 units at
# 1 GHz, so this is a tenth of a display's 2 s watchdog if they are busy a third of the time.
# With no display, a launch need only let Ctrl-C have its turn.
_LAUNCH_COST, _WITHOUT_WATCHDOG = 1 << 28, 16
_SWEEP_COST = 1 << 25  # of one series: a second, as each of its steps waits for the one before
# Fewer problems than this, of less than this cost each, are not worth a compilation of their own.
FEW_PROBLEMS, _SLIGHT_COST = WARP, 1 << 18


@dataclass
class CudaKernels(Kernels):
    """The place's device must be the current one."""

    place: Place

    @property
    def target(self) -> str:
        return f"cuda:{self.place.device.id}"

    def _fits(self, kernel: str, precision: Precision, settings: bytes) -> bool:
        sizes = unpack_settings(declared := declarations()[kernel], settings)
        device = self.place.device
        return lay_out(_request(device.id, limits(device), declared, precision, sizes)) is not None

    def ends_in_time(self, kernel: str, precision: Precision, **sizes: int) -> bool:
        device = self.place.device
        request = _request(device.id, limits(device), declarations()[kernel], precision, sizes)
        return not request.limits.has_watchdog or request.ask(None).cost <= _SWEEP_COST

    def run_to_status(self, call: Call, rescale: bool) -> int:
        """The steps for bad scales would cost registers and compilation, so they come second."""
        jobs, arrays = self.prepare(call)
        for job in jobs:
            self.attempt(job, arrays)
        if (worst := call.worst_status()) < OUT_OF_RANGE or not rescale:
            return worst
        for job in jobs:
            self._start(job, arrays, again=True)
        return call.worst_status()

    def start(self, job: Job, arrays: tuple[Array | None, ...]) -> None:
        self._start(job, arrays)

    def attempt(self, job: Job, arrays: tuple[Array | None, ...]) -> None:
        self._start(job, arrays, rescales=False)

    def _start(
        self, job: Job, arrays: tuple[Array | None, ...], rescales: bool = True, again: bool = False
    ) -> None:
        """`again`: for just the problems that a run without `rescales` has left."""
        device, words = self.place.device, np.frombuffer(job.packed, np.int64).copy()
        words[ADDRESSES][: len(arrays)] += [0 if x is None else x.data.ptr for x in arrays]
        for variant, blocks, rest, shared in launches(
            job, device.id, limits(device), rescales, again
        ):
            launch(variant, device, blocks, words.tobytes() + rest, shared)


class Launch(NamedTuple):
    variant: Variant
    blocks: int
    rest: bytes  # what follows the job in the argument of kernel.cu
    shared_bytes: int


def _request(
    device: int, room: GpuLimits, kernel: Kernel, precision: Precision, given: Mapping[str, float]
) -> LayoutRequest:
    sizes = {name: int(given.get(name, 0)) for name in kernel.sizes + kernel.flags}
    about = device, kernel.name, precision.complex, pack_settings(kernel, sizes)
    return LayoutRequest(kernel, precision, sizes, functools.partial(ask, *about), room)


def is_slight(request: LayoutRequest, problems: int) -> bool:
    """Whether the work is too little for a compilation of its own."""
    few = problems * request.sizes.get("k", 1) < FEW_PROBLEMS and not request.kernel.cuda.alone
    return few and request.ask(None).cost < _SLIGHT_COST


@functools.lru_cache(maxsize=512)
def launches(job: Job, device: int, room: GpuLimits, rescales: bool, again: bool) -> list[Launch]:
    """Kept, as to find them takes hundreds of Python calls."""
    problems = count(job.axes)
    request = _request(device, room, job.kernel, job.precision, job.settings)
    if is_slight(request, problems) and (
        layout := lay_out(general := request._replace(general=True))
    ):
        if again:  # it has rescaled already
            return []
        request = general
    elif not (layout := lay_out(request := request._replace(rescales=rescales))):
        raise KernelError(f"shared memory cannot hold {job.kernel.name} for {request.sizes}")
    variant, plan = _variant(job, request, layout, again), layout.plan
    rest = plan.rows, plan.depth, layout.pitch, layout.lanes.bit_length() - 1

    threads = plan.team * layout.lanes
    block_cost = request.ask(None).cost * 4**job.precision.complex * WARP // threads
    blocks = -(-problems * threads // WARP)
    allowed = _LAUNCH_COST * (1 if room.has_watchdog else _WITHOUT_WATCHDOG)
    most = max(allowed // block_cost, 1) * room.multiprocessors
    return [
        Launch(
            variant,
            min(most, blocks - first),
            struct.pack("q4i", first, *rest),
            layout.shared_bytes,
        )
        for first in range(0, blocks, most)
    ]


def _variant(job: Job, request: LayoutRequest, layout: Layout, again: bool) -> Variant:
    """Without a pitch, the plan comes from the launch, so that one variant serves any length."""
    plan, staged = layout.plan, not (layout.plan.tiled or layout.in_registers)
    fixed = layout.in_registers or (staged and plan.rows <= CONSTANT_ROWS and not request.general)
    known = {"omit_nan": 0, "has_weights": 0, **request.sizes, "m": layout.known_m}
    if request.general:
        known = {name: x * (name == job.kernel.cuda.constant) for name, x in known.items()}
    constants: dict[str, int | str] = {
        "kernel": job.kernel.name,
        "type": job.precision.name,
        "wide": str(bool(plan.wide)).lower(),
        "tiled": str(plan.tiled).lower(),
        "in_registers": int(layout.in_registers),
        "unrolled": int(layout.unrolled),
        "team": plan.team,
        "slots": layout.slots,
        "rows": plan.rows if fixed or plan.tiled else 0,
        "depth": plan.depth if fixed else 0,
        "pitch": layout.pitch if fixed else 0,
        "rescales": int(request.rescales),
        "again": int(again),
        "axes": len(job.axes),
        "general": int(request.general),
        **{f"known_{name}": value for name, value in known.items()},
    }
    return Variant("kernel", job.kernel.name, tuple(constants.items()), job.source)
