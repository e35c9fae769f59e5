"""What a call costs an sm_80, counted in a run of its PTX. None of it is a time."""

from typing import NamedTuple

from gpulls._kernels.declarations import declarations

from stand_in.kernels import PTX_ARCHITECTURE
from stand_in.nvrtc import compile_for
from stand_in.state import machine

# Of an sm_80's multiprocessor, from the CUDA C++ Programming Guide.
_SHARED_BYTES, _RESERVED_BYTES, _MOST_BLOCKS = 164 << 10, 1 << 10, 32
_SCHEDULERS, _SCHEDULER_REGISTERS = 4, 1 << 14


class Counts(NamedTuple):
    instructions: float  # that a warp issues, for each problem
    warps: int  # resident on a multiprocessor
    spilled_bytes: int
    registers: int
    shared_bytes: int
    threads: float  # for each problem
    loaded_bytes: float  # for each problem
    seconds: float  # that this machine took to compile it, at best


def resident_warps(registers, shared_bytes):
    """Of blocks of one warp. A thread's registers come in eights, and shared bytes in 128s."""
    by_registers = _SCHEDULERS * (_SCHEDULER_REGISTERS // (32 * -(-registers // 8) * 8))
    by_memory = _SHARED_BYTES // (-(-shared_bytes // 128) * 128 + _RESERVED_BYTES)
    return min(by_registers, by_memory, _MOST_BLOCKS)


def meant_local(options):
    """The bytes of a work space that is declared to lie in a thread's local memory."""
    constants = dict(x.removeprefix("-DGPULLS_").split("=") for x in options[1:])
    is_local = "KERNEL" in constants and declarations()[constants["KERNEL"]].cuda.local
    return 8 * int(constants["PITCH"]) if is_local else 0


def counted(launches, *arguments, count=64, kernel=None, tries=1, **keywords):
    """For a function of calls.py. It must launch one kernel once, or one that has this name."""
    machine.runs_ptx, machine.architecture = True, PTX_ARCHITECTURE
    machine.shared_bytes = _SHARED_BYTES - _RESERVED_BYTES
    launched = launches(*arguments, count=count, **keywords)
    (launch,) = (x for x in launched if kernel in (None, x.kernel))
    compiled = compile_for(PTX_ARCHITECTURE, launch.code, launch.options)
    again = (compile_for.__wrapped__(PTX_ARCHITECTURE, *launch[:2]) for _ in range(tries - 1))
    return Counts(
        launch.instructions / count,
        resident_warps(compiled.registers, launch.shared_bytes),
        max(compiled.local_bytes - meant_local(launch.options), 0),
        compiled.registers,
        launch.shared_bytes,
        32 * launch.blocks / count,
        launch.loaded_bytes / count,
        min(x.seconds for x in (compiled, *again)),
    )
