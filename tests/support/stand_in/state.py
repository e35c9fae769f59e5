"""The stand-in machine: two GPUs, and a record of what was asked of them."""

import threading
import time
from dataclasses import dataclass, field

CUBLAS_HANDLE = 1 << 40  # which a C int would cut short


class Fault(Exception):
    """A rule of CUDA was broken. A GPU would not recover, so nothing in gpulls may catch this."""


class _Thread(threading.local):
    device = 0


_thread, _lock = _Thread(), threading.RLock()


@dataclass
class Machine:
    capacity: int = 1 << 32  # bytes of each GPU
    hidden: int = 0  # of them, bytes that another process takes once it has been asked what is free
    shared_bytes: int = 64 << 10  # as on sm_75, which has the least
    architecture: int = 75
    multiprocessors: int = 2
    double_slowness: int = 32  # against single precision
    cuda_version: int = 13_000
    has_watchdog: bool = False
    order: str = "shuffled"  # of a block's threads: or "forward", or "backward"
    runs_ptx: bool = False  # whether a kernel is NVRTC's PTX, and not its source under g++
    used: int = 0
    refusals: int = 0  # allocations that ran out of memory
    waits: int = 0
    operations: int = 0  # launches of CuPy's own kernels and libraries
    unawaited: int = 0  # of those and ours, since the last wait
    started: int = 0  # of those, ever
    uploaded: int = 0  # bytes
    downloaded: int = 0  # bytes, into pinned memory
    memory_queries: int = 0
    launches: list = field(default_factory=list)  # of our kernels

    @property
    def current(self):
        """The device of this thread."""
        return _thread.device

    @property
    def finished(self):
        return self.started - self.unawaited

    def start(self, operations):
        self.operations += operations
        self.started += 1
        self.unawaited += 1

    def wait(self):
        self.waits += 1
        self.unawaited = 0

    def count_transfer(self, direction, size):
        with _lock:
            vars(self)[direction] += size


machine = Machine()


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else int(device)
        self._outer = []

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        self._outer.append(machine.current)
        _thread.device = self.id
        return self

    def __exit__(self, *_):
        _thread.device = self._outer.pop()

    @property
    def attributes(self):
        return {
            "MaxSharedMemoryPerBlockOptin": machine.shared_bytes,
            "MultiProcessorCount": machine.multiprocessors,
            "KernelExecTimeout": int(machine.has_watchdog),
            "SingleToDoublePrecisionPerfRatio": machine.double_slowness,
        }

    @property
    def compute_capability(self):
        return str(machine.architecture)

    @property
    def cublas_handle(self):
        return CUBLAS_HANDLE

    @property
    def mem_info(self):
        machine.memory_queries += 1
        return machine.capacity - machine.used, machine.capacity

    def synchronize(self):
        machine.wait()


class Pinned(bytearray):
    """Host memory that a GPU can copy while the host goes on."""


class Event:
    """Of the current stream, unless a side stream has recorded it."""

    def __init__(self):
        self.stream = None

    def record(self):
        self.after, self.time = machine.started, time.perf_counter()

    def synchronize(self):
        (self.stream or CurrentStream()).synchronize()


def elapsed_time(start_event, end_event):
    if machine.finished < end_event.after:
        raise Fault("the event has not happened yet")
    return 1e3 * (end_event.time - start_event.time)


class CurrentStream:
    def record(self):
        (event := Event()).record()
        return event

    def synchronize(self):
        machine.wait()


class Stream:
    """What is done on it is not counted, as it runs beside the caller's work."""

    def __init__(self, *, non_blocking):
        assert non_blocking, "the default stream would wait for it"
        self.queued, self.caught_up = [], 0

    def wait_event(self, event):
        self.caught_up = max(self.caught_up, event.after)

    def record(self):
        (event := Event()).stream = self
        return event

    def synchronize(self):
        with _lock:
            while self.queued:
                self.queued.pop(0)()

    def __enter__(self):
        self._counts = {
            name: getattr(machine, name)
            for name in ("waits", "operations", "started", "unawaited", "launches")
        }
        machine.launches = []

    def __exit__(self, *_):
        vars(machine).update(self._counts)


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return machine.used

    def free_all_blocks(self):
        pass

    def get_limit(self):
        return 0
