"""How many bytes of problems are worked on at a time, and what to do when they are too many."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from gpulls._core.batch import Batch
from gpulls._core.chunks import Index, chunks, shape_of, within
from gpulls._core.devices import Place, free_bytes, total_bytes
from gpulls._core.progress import Tally
from gpulls._core.shapes import Shape
from gpulls._dispatch.solving import reads_in_place
from gpulls._kernels.calls import Kernels

# The portable code holds some ten times its chunk, and on the host it is fastest when that stays
# in the cache.
PORTABLE_HOST_BYTES = 4 << 20
PORTABLE_DEVICE_BYTES = 64 << 20
KERNEL_COPY_BYTES = 30 << 20  # when the kernel needs a converted copy
KERNEL_BYTES = 256 << 20  # when it does not: this bounds only the scan of the statuses
CUDA_COPY_BYTES = 256 << 20  # the kernel of each such chunk hides behind the next one's upload
CUDA_BYTES = 2 << 30  # Ctrl-C gets its turn at the wait after each chunk
# That and PORTABLE_DEVICE_BYTES are for each so many bytes of a GPU, as a larger one is faster too.
_CARD_BYTES = 8 << 30

# The most of a GPU's free memory that a chunk may be: for the portable code, and for a copy.
_PORTABLE_SHARE, _COPY_SHARE = 16, 3
_MOST_HALVINGS = 16
_LENT_CHUNKS = 4
_LARGEST_KEPT_BLOCK = 30 << 20
_TEMPORARIES = 8  # of the portable code, in chunks
_BUSY_SERIES, _LONG_SERIES_CHUNKS = 512, 5


@functools.cache
def keep_freed_memory() -> None:
    """The C library of Linux gives memory back to the system once twice the largest block that it
    has seen is free, and each chunk's temporaries would then fault on fresh pages. This block,
    which is never touched, lifts that limit as any array of its size does."""
    np.empty(_LARGEST_KEPT_BLOCK, np.uint8)


@functools.cache
def _card_size(number: int) -> int:
    return max(total_bytes(number) // _CARD_BYTES, 1)


class Memory:
    """The memory that one call may use."""

    def __init__(self, place: Place) -> None:
        self._place, self._halvings, self._within_box = place, 0, False

    @functools.cached_property
    def _free(self) -> int:
        """Asked only for work that allocates, as it takes a call of the driver."""
        return free_bytes(self._place)

    @property
    def in_place_bytes(self) -> int:
        """The size of a chunk that a kernel reads where it lies."""
        if not self._place.is_cuda:
            return KERNEL_BYTES
        return CUDA_BYTES * _card_size(self._place.device.id)

    def chunk_bytes(self, kernels: Kernels | None, batch: Batch | None = None) -> int:
        """Without a batch: for work that may copy its chunk."""
        if not self._place.is_cuda:
            if kernels is None:
                return PORTABLE_HOST_BYTES if self._place.on_host else PORTABLE_DEVICE_BYTES
            if batch is None or batch.matrices * batch.matrix_bytes <= KERNEL_COPY_BYTES:
                return KERNEL_COPY_BYTES
            return KERNEL_BYTES if reads_in_place(kernels, batch) else KERNEL_COPY_BYTES
        if kernels is None:
            size = PORTABLE_DEVICE_BYTES * _card_size(self._place.device.id)
            size = min(size, self._free // _PORTABLE_SHARE)
        elif batch is not None and reads_in_place(kernels, batch):
            size = self.in_place_bytes
        else:
            size = min(CUDA_COPY_BYTES, self._free // _COPY_SHARE)
        return max(size >> self._halvings, 1)

    def lone_bytes(self) -> int:
        """On a GPU, the most that may be copied for a kernel which needs a problem whole."""
        return self._free // _COPY_SHARE >> self._halvings

    def lent_bytes(self, kernels: Kernels) -> int:
        """The size of a chunk for inputs that may be copied, with larger outputs that a kernel
        writes in place. Each of its threads needs many pages of those to itself."""
        return self.chunk_bytes(kernels) * (1 if self._place.is_cuda else _LENT_CHUNKS)

    def work_bytes(self) -> int:
        """The size of a chunk for array operations whose temporaries have all been counted."""
        return _TEMPORARIES * self.chunk_bytes(None)

    def most_series(self, kernels: Kernels | None, held: int, swept: int) -> int:
        """The most series in a chunk, for a sweep that holds `held` bytes of each and passes over
        `swept`."""
        if kernels is None:
            return self.work_bytes() // held
        size = self.chunk_bytes(kernels)
        if self._place.is_cuda:
            return min(size // held, self.in_place_bytes // swept)
        # Long series take more than a chunk, or they would leave lanes and threads idle.
        most = max(size // held, min(_BUSY_SERIES, _LONG_SERIES_CHUNKS * size // held))
        return min(most, max(KERNEL_BYTES // swept, _BUSY_SERIES))

    def in_chunks(
        self, grid: Shape, most: Callable[[], int], work: Callable[[Index], Iterator[int]]
    ) -> Iterator[int]:
        """Run `work` on boxes of `most()` cells. Where a GPU runs out of memory, cut them finer."""
        # An inner loop leaves that to the outermost, whose chunk may be what fills the GPU.
        may_retry = self._place.is_cuda and not self._within_box
        if self._place.on_host and math.prod(grid) > most():
            keep_freed_memory()
        for box in chunks(grid, most()):
            yield from self._with_retries(box, most, work) if may_retry else work(box)

    def _with_retries(
        self, box: Index, most: Callable[[], int], work: Callable[[Index], Iterator[int]]
    ) -> Iterator[int]:
        tally = Tally()
        while not self._halvings or math.prod(shape_of(box)) <= max(most(), 1):
            self._within_box = True
            try:
                yield from tally.news(work(box))
                return
            except MemoryError:
                if self._halvings == _MOST_HALVINGS:
                    raise
                self._halvings += 1
            finally:
                self._within_box = False
        parts = (within(box, part) for part in chunks(shape_of(box), most()))
        yield from tally.news(n for part in parts for n in self._with_retries(part, most, work))
