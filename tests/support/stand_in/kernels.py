"""`cupy.RawModule`, for which g++ compiles a program with AddressSanitizer.

That is the very source it is given, or if `machine.runs_ptx`, the PTX that NVRTC makes of it.
"""

import atexit
import ctypes
import fcntl
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import cupy
import numpy as np
from numpy.lib.array_utils import byte_bounds

from stand_in import nvrtc, ptx
from stand_in.arrays import pointed_at
from stand_in.state import Fault, machine

HERE = Path(__file__).parent
BUILD = HERE.parents[2] / "build" / "stand-in"
PTX_ARCHITECTURE = 80
ORDERS = ("forward", "backward", "shuffled")
_SPARSE_BYTES = 1 << 30
_CONSTANTS = 64
_FLAGS = ["-std=c++17", "-w", "-fcf-protection=none", "-U_FORTIFY_SOURCE"]


class Launched(NamedTuple):
    code: str
    options: tuple
    constants: dict
    kernel: str
    type: str
    blocks: int
    shared_bytes: int
    loaded_bytes: int  # through __ldg, which is how rows are read
    sectors: int  # of 32 bytes, that each warp's loads touched
    instructions: int  # of PTX, that the warps issued


def _build(stem, text, *arguments):
    """Compiles once for all processes and runs: the name holds a hash of every input."""
    key = repr((text, [path.read_text() for path in sorted(HERE.glob("*.h"))], _FLAGS, arguments))
    target = BUILD / f"{stem}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"
    BUILD.mkdir(parents=True, exist_ok=True)
    with open(target.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            draft = target.with_suffix(".draft")
            command = ["g++", *_FLAGS, f"-I{HERE}", *arguments, "-xc++", "-", "-o", draft]
            done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
            if done.returncode:
                raise cupy.cuda.compiler.CompileException(done.stderr, text, stem, (), "g++")
            draft.rename(target)
    return target


def _program(text, *arguments):
    sources = ((HERE / name).read_text() for name in ("fibers.cpp", "issue.cpp"))
    parts = (str(_build("part", source, "-O2", "-c")) for source in sources)
    return _build("kernel", text, "-fsanitize=address", *arguments, *parts)


@functools.cache
def _of_source(code, entry, definitions):
    # By plain names, which `#if` takes for 0.
    names = "".join(f"int& variant_{i} = variant_constants[{i}];\n" for i in range(_CONSTANTS))
    text = f'#include "cuda.h"\n{names}{code}\nSTAND_IN_FOR({entry})\n'
    return _program(text, "-O1", "-ftrivial-auto-var-init=pattern", *definitions)


@functools.cache
def of_ptx(text):
    quick_to_compile = "--param=asan-instrumentation-with-call-threshold=0", "--param=asan-stack=0"
    return _program(ptx.translate(text), *quick_to_compile)


_running = {}


def _process(program):
    if program not in _running or _running[program][0].poll() is not None:
        log = tempfile.TemporaryFile()  # noqa: SIM115
        settings = "detect_leaks=0:detect_stack_use_after_return=0:quarantine_size_mb=1:symbolize=0"
        process = subprocess.Popen(
            [program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | {"ASAN_OPTIONS": settings},
        )
        _running[program] = process, log
    return _running[program]


def _stop(program):
    process, log = _running.pop(program)
    process.kill()
    process.communicate()
    with log:
        log.seek(0)
        return log.read().decode()


atexit.register(lambda: [_stop(program) for program in list(_running)])


def _memory_of(argument):
    """(address, bytes, offsets of runs, bytes of a run) for each array that it points to."""
    words, spans = set(np.frombuffer(argument, np.uint64).tolist()), []
    arrays = list(pointed_at.values())
    inside = words - {x.values.ctypes.data for x in arrays}  # a job may start within an array
    for x in arrays:
        low, high = byte_bounds(x.values)
        if x.values.ctypes.data in words or any(low <= word < high for word in inside):
            if x.allocation.device != machine.current:
                raise Fault("an argument points to another GPU")
            spans.append((low, high, x.values))
    memory = []
    for low, high, values in sorted(spans, key=lambda span: span[:2]):
        if high - low > _SPARSE_BYTES:
            places = np.tensordot(values.strides, np.indices(values.shape), 1).ravel()
            memory.append((low, high - low, places + values.ctypes.data - low, values.itemsize))
            continue
        if memory and low < memory[-1][0] + memory[-1][1]:  # views that overlap stay together
            start, size = memory.pop()[:2]
            low, high = start, max(high, start + size)
        memory.append((low, high - low, np.zeros(1, np.int64), high - low))
    return memory


def run(program, blocks, shared_bytes, argument, constants=()):
    """Returns the last three fields of `Launched`."""
    memory = _memory_of(argument)
    process, _ = _process(program)
    header = [ORDERS.index(machine.order), blocks, shared_bytes, len(argument), len(memory)]
    padded = np.array([*constants, *[0] * (_CONSTANTS - len(constants))], np.int32)
    parts, runs = [np.array(header, np.int64), padded, argument], []
    for address, size, offsets, length in memory:
        own = [(ctypes.c_char * length).from_address(address + int(at)) for at in offsets]
        parts += [np.array([address, size, len(own), length, *offsets], np.int64), *own]
        runs += own
    counts = np.zeros(3, np.int64)
    try:
        process.stdin.writelines(parts)
        process.stdin.flush()
        answered = process.stdout.readinto(counts) == counts.nbytes
    except BrokenPipeError:
        answered = False
    if not answered:
        raise Fault(_stop(program) or "the kernel trapped")
    for own in runs:
        process.stdout.readinto(own)
    return counts.tolist()


class RawKernel:
    def __init__(self, code, name, options):
        given = dict(option[2:].split("=", 1) for option in options if option.startswith("-D"))
        self._code, self._options = code, options
        self._names = given.get("GPULLS_KERNEL"), given.get("GPULLS_TYPE")
        self._constants = {key: int(value) for key, value in given.items() if value.isdigit()}
        given |= {key: f"variant_{i}" for i, key in enumerate(self._constants)}
        self._source = code, name, tuple(f"-D{key}={x}" for key, x in given.items())
        if not machine.runs_ptx:
            _of_source(*self._source)  # as it may not compile
        self.max_dynamic_shared_size_bytes = 48 << 10

    def __call__(self, grid, block, args, *, shared_mem=0):
        (blocks,), (argument,) = grid, args
        most_shared = min(self.max_dynamic_shared_size_bytes, machine.shared_bytes)
        if not (0 < blocks < 2**31 and block == (32,) and shared_mem <= most_shared):
            raise Fault(f"a GPU would refuse {grid}, {block} and {shared_mem} bytes")
        if not (type(argument) is np.ndarray and argument.size == 1 and argument.nbytes <= 4096):
            raise Fault("a struct goes as a NumPy array of size 1, and of at most 4 KB")
        if machine.runs_ptx and self._names[0]:  # all but the question of sizes
            program = of_ptx(nvrtc.compile_for(PTX_ARCHITECTURE, self._code, self._options).ptx)
        else:
            program = _of_source(*self._source)
        counts = run(program, blocks, shared_mem, argument.tobytes(), [*self._constants.values()])
        variant = self._code, self._options, self._constants, *self._names
        machine.start(0)
        machine.launches.append(Launched(*variant, blocks, shared_mem, *counts))


class RawModule:
    def __init__(self, *, code, options):
        assert code.isascii()
        assert isinstance(options, tuple)
        self._code, self._options = code, options

    def get_function(self, name):
        return RawKernel(self._code, name, self._options)
