"""Calls a kernel by its name, on any device."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from gpulls._core.arrays import Array
from gpulls._core.devices import Place
from gpulls._core.precision import Precision
from gpulls._kernels.declarations import declarations
from gpulls._kernels.jobs import Job, Sharing, arrange, pack_settings

_LARGEST_SIZE = 1 << 24  # but for m: nothing larger fits a device, and the kernels count in 32 bits


class KernelError(RuntimeError):
    """A kernel did not compile or start. The device is still fit for the portable code."""


class Call(NamedTuple):
    kernel: str
    precision: Precision
    # By operand. Each has the same batch axes first, and an input may have length 1 on them.
    arrays: Mapping[str, Array | None]
    settings: Mapping[str, float] = {}  # the options and scalars
    sharing: Sharing | None = None
    source: str = ""  # for CUDA, which goes before the kernel's own

    def worst_status(self) -> int:
        """After the call. On a GPU, this waits."""
        status: Array = self.arrays["status"]
        return int(status.max())


@functools.lru_cache(maxsize=1024)
def _question(name: str, **settings: int) -> bytes | None:
    kernel = declarations()[name]
    sizes = {size: max(settings.get(size, 1), 1) for size in kernel.sizes}
    too_large = any(length > _LARGEST_SIZE for size, length in sizes.items() if size != "m")
    return None if too_large else pack_settings(kernel, settings | sizes)


class Kernels(ABC):
    """They read arrays from anywhere, and write to arrays in `place`."""

    place: Place

    @property
    @abstractmethod
    def target(self) -> str:
        """What they are compiled for, on which their jobs depend."""

    def _lanes(self, call: Call) -> int:
        """How many problems go together in SIMD, or 0."""
        return 0

    @abstractmethod
    def start(self, job: Job, arrays: tuple[Array | None, ...]) -> None: ...

    def attempt(self, job: Job, arrays: tuple[Array | None, ...]) -> None:
        """`start`, but a badly scaled problem may be left."""
        self.start(job, arrays)

    @abstractmethod
    def _fits(self, kernel: str, precision: Precision, settings: bytes) -> bool: ...

    def has_room(self, kernel: str, precision: Precision, **settings: int) -> bool:
        """Whether the device has room for a problem with these sizes and flags."""
        question = _question(kernel, **settings)
        return question is not None and self._fits(kernel, precision, question)

    def on_one_thread(self) -> "Kernels":
        """The same kernels, for a caller that has threads of its own."""
        return self

    def ends_in_time(self, kernel: str, precision: Precision, **sizes: int) -> bool:
        """Whether the device lets a sweep over one series of these sizes run to its end."""
        return True

    def can_read(self, x: Array, precision: Precision) -> bool:
        """Whether a kernel takes `x` as it is, for an operand of this precision."""
        if not (self.place.holds(x) and x.dtype == precision.dtype(self.place.xp)):
            return False
        # A complex field of a record may lie at any multiple of half its size.
        return not (precision.complex and any(step % x.itemsize for step in x.strides))

    def readable(self, x: Array, precision: Precision) -> Array:
        if self.can_read(x, precision):
            return x
        x = self.place.put(x, precision)
        return x if self.can_read(x, precision) else x.copy()

    def prepare(self, call: Call) -> tuple[list[Job], tuple[Array | None, ...]]:
        """The jobs, and the array for each operand: a copy, of an input that cannot be read."""
        arrays = []
        for operand in declarations()[call.kernel].operands:
            x = call.arrays.get(operand.name)
            if x is not None and not operand.written and operand.kind in ("", "real"):
                x = self.readable(x, call.precision.real if operand.kind else call.precision)
            arrays.append(x)
        layouts = tuple([None if x is None else (x.shape, x.strides, x.dtype) for x in arrays])
        rest = tuple(call.settings.items()), call.sharing, self._lanes(call)
        jobs = arrange(call.kernel, call.precision, layouts, *rest)
        if call.source:
            jobs = [job._replace(source=call.source) for job in jobs]
        return jobs, tuple(arrays)

    def run(self, call: Call) -> None:
        jobs, arrays = self.prepare(call)
        for job in jobs:
            self.start(job, arrays)

    def run_to_status(self, call: Call, rescale: bool) -> int:
        """Returns the worst status. Without `rescale`, a badly scaled problem may be left."""
        self.run(call)
        return call.worst_status()
