"""Uploads the next chunk of a batch while the GPU solves the present one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpulls._core.arrays import unbroadcast
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index

if TYPE_CHECKING:
    from gpulls._core.transfers import Link, Upload


class _Delivery(NamedTuple):
    box: Index
    part: Batch
    uploads: "dict[str, Upload]"

    def arrived(self) -> Batch:
        arrays: dict[str, Any] = {name: x.result() for name, x in self.uploads.items()}
        return self.part._replace(**arrays)


@contextmanager
def feeding(
    batch: Batch, boxes: list[Index], most_bytes: int
) -> Iterator[Callable[[Index], Batch]]:
    """Gives a function like `batch.part`, whose rows are on the GPU if the boxes come in turn."""
    from gpulls._core import transfers  # not for every import of gpulls

    first = batch.part(boxes[0])
    sizes = {name: _bytes_to_send(batch, first, name) for name in ("a", "b", "weights")}
    if not transfers.SMALL_BYTES < sum(sizes.values()) <= most_bytes:
        yield batch.part
        return
    with transfers.Link() as link:
        yield _Feeder(link, batch, boxes, [name for name, size in sizes.items() if size]).part


def _bytes_to_send(batch: Batch, part: Batch, name: str) -> int:
    """0 for an array that all the chunks share, that is broadcast, or that must be converted."""
    whole, x = getattr(batch, name), getattr(part, name)
    if not isinstance(x, np.ndarray) or x.shape == whole.shape:
        return 0
    precision = batch.precision.real if name == "weights" else batch.precision
    is_broadcast = unbroadcast(x, x.ndim).shape != x.shape
    return 0 if is_broadcast or x.dtype != precision.dtype(np) else int(x.nbytes)


class _Feeder:
    def __init__(self, link: "Link", batch: Batch, boxes: list[Index], names: list[str]) -> None:
        self._link, self._batch, self._boxes, self._names = link, batch, iter(boxes), names
        self._next = self._start()

    def _start(self) -> _Delivery | None:
        with suppress(StopIteration, MemoryError):
            part = self._batch.part(index := next(self._boxes))
            arrays = {name: getattr(part, name) for name in self._names}
            return _Delivery(
                index,
                part,
                {name: self._link.start_upload(x, x.dtype) for name, x in arrays.items()},
            )
        return None

    def part(self, index: Index) -> Batch:
        chunk, self._next = self._next, None
        if chunk is None or chunk.box != index:  # the GPU is short of memory
            del chunk
            self._link.close()
            return self._batch.part(index)
        self._next = self._start()
        return chunk.arrived()
