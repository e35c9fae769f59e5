"""The stand-in machine: two GPUs, and a record of what was asked of them."""

from dataclasses import dataclass, field


@dataclass
class Machine:
    current: int = 0
    capacity: int = 1 << 32  # bytes of each GPU
    hidden: int = 0  # of them, bytes that another process takes once it has been asked what is free
    shared_bytes: int = 64 << 10  # as on sm_75, which has the least
    architecture: int = 75
    cuda_version: int = 13_000
    has_watchdog: bool = False
    order: str = "shuffled"  # of a block's threads: or "forward", or "backward"
    runs_ptx: bool = False  # whether a kernel is NVRTC's PTX, and not its source under g++
    may_loop: bool = False  # whether a CuPy call may hide a loop over problems
    used: int = 0
    refusals: int = 0  # allocations that ran out of memory
    waits: int = 0
    operations: int = 0  # launches of CuPy's own kernels and libraries
    unawaited: int = 0  # of those and ours, since the last wait
    uploaded: int = 0  # bytes
    launches: list = field(default_factory=list)  # of our kernels

    def start(self, operations):
        self.operations += operations
        self.unawaited += 1

    def wait(self):
        self.waits += 1
        self.unawaited = 0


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
        machine.current = self.id
        return self

    def __exit__(self, *_):
        machine.current = self._outer.pop()

    @property
    def attributes(self):
        return {
            "MaxSharedMemoryPerBlockOptin": machine.shared_bytes,
            "MultiProcessorCount": 2,
            "KernelExecTimeout": int(machine.has_watchdog),
        }

    @property
    def compute_capability(self):
        return str(machine.architecture)

    @property
    def mem_info(self):
        return machine.capacity - machine.used, machine.capacity

    def synchronize(self):
        machine.wait()


class Stream:
    """What is done on it is not counted, as it runs beside the caller's work."""

    def __init__(self, *, non_blocking):
        assert non_blocking, "the default stream would wait for it"

    def __enter__(self):
        self._counts = {
            name: getattr(machine, name)
            for name in ("waits", "operations", "unawaited", "launches")
        }
        machine.launches = []

    def __exit__(self, *_):
        vars(machine).update(self._counts)


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return machine.used

    def get_limit(self):
        return 0
