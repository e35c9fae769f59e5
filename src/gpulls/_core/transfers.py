"""Copies large arrays between the host and a GPU, at the speed of the link between them.

A GPU reads only pinned memory at that speed, and one thread cannot fill it so fast. So several
threads each take a piece through a pinned buffer. Uploads have a stream of their own, and so go on
beside the kernels and downloads of the caller's stream.
"""

import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import numpy as np

from gpulls._core.arrays import Array, memory_order
from gpulls._core.chunks import Index, chunks, shape_of
from gpulls._core.options import current_threads

SMALL_BYTES = 4 << 20  # up to here, threads would take longer to start than to copy
_LARGEST_PIECE_BYTES = 16 << 20
_FEWEST_THREADS, _MOST_THREADS = 2, 8  # while one waits for the GPU, the other copies


class Upload(NamedTuple):
    """An array on its way to a GPU."""

    array: Array
    pieces: list[Future[None]]

    def result(self) -> Array:
        for piece in self.pieces:
            piece.result()
        return self.array


class Link:
    """The threads that copy to and from the current GPU, for the length of a `with` block."""

    def __init__(self) -> None:
        import cupy

        self._device, self._stream = cupy.cuda.Device(), cupy.cuda.Stream(non_blocking=True)
        self._threads = min(max(current_threads(), _FEWEST_THREADS), _MOST_THREADS)
        self._pool = ThreadPoolExecutor(self._threads)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the copies that have begun, and drops the others."""
        self._pool.shutdown(cancel_futures=True)

    def start_upload(self, x: Array, dtype: Any) -> Upload:
        import cupy

        source, restore = _in_memory_order(x)
        target = cupy.empty(source.shape, dtype=dtype)
        # The pool may have taken that memory from a kernel that is still running.
        self._stream.wait_event(cupy.cuda.get_current_stream().record())

        def send(index: Index) -> None:
            pinned = _pinned(index, dtype)
            pinned[...] = source[index]
            target[index].set(pinned, self._stream)
            self._stream.record().synchronize()

        return Upload(restore(target), list(self._start(send, target, target.nbytes)))

    def download(self, pairs: Sequence[tuple[Array, Array]]) -> None:
        """Each pair is an array on the GPU, and the host's array of that shape to copy it into."""
        import cupy

        orders = [memory_order(into) for _, into in pairs]  # which a GPU changes faster
        sources = [
            cupy.ascontiguousarray(cupy.transpose(x, order))
            for (x, _), order in zip(pairs, orders, strict=True)
        ]
        (stream := cupy.cuda.get_current_stream()).synchronize()

        def receiver(source: Array, target: Array) -> Callable[[Index], None]:
            def receive(index: Index) -> None:
                target[index] = source[index].get(stream, out=_pinned(index, source.dtype))

            return receive

        total, pieces = sum(x.nbytes for x in sources), list[Future[None]]()
        for source, (_, into), order in zip(sources, pairs, orders, strict=True):
            pieces += self._start(
                receiver(source, np.atleast_1d(into.transpose(order))), source, total
            )
        for piece in pieces:
            piece.result()

    def _start(self, copy: Callable[[Index], None], x: Array, total: int) -> Iterator[Future[None]]:
        """Copies contiguous pieces of x, which is one part of `total` bytes."""
        import cupy

        def on_device(index: Index) -> None:
            with cupy.cuda.Device(self._device.id):
                copy(index)

        size = min(total // (2 * self._threads), _LARGEST_PIECE_BYTES)
        for index in chunks(x.shape, size // x.itemsize):
            yield self._pool.submit(contextvars.copy_context().run, on_device, index)


def _pinned(index: Index, dtype: Any) -> Array:
    import cupyx

    return cupyx.empty_pinned(shape_of(index), dtype)  # from CuPy's pool


def _in_memory_order(x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """A view with the outermost axis first, and the way back for its copy on a GPU.

    The kernels take any order, and the host transposes slowly.
    """
    import cupy

    order = memory_order(x)
    return x.transpose(order), lambda y: cupy.transpose(y, tuple(map(order.index, range(x.ndim))))


def upload(x: Array, dtype: Any) -> Array:
    """A NumPy array on the current GPU, in this type."""
    import cupy

    dtype = np.dtype(dtype).newbyteorder("=")
    if x.size * dtype.itemsize <= SMALL_BYTES:
        source, restore = _in_memory_order(x)
        return restore(cupy.asarray(np.asarray(source, dtype=dtype, order="C")))
    with Link() as link:
        return link.start_upload(x, dtype).result()


def download(pairs: Sequence[tuple[Array, Array]]) -> None:
    """As `Link.download`, for arrays of any size that lie on one GPU."""
    if sum(x.nbytes for x, _ in pairs) <= SMALL_BYTES:
        for x, into in pairs:
            into[...] = x.get()
        return
    with pairs[0][0].device, Link() as link:
        link.download([(x, into) for x, into in pairs if x.size])
