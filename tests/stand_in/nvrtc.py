"""Compiles the kernel for real GPUs, as CuPy would, and reads what the assembler says of it."""

import functools
import re
import time
from typing import NamedTuple

from cuda.bindings import nvrtc
from cupy._core.core import assemble_cupy_compiler_options

ARCHITECTURES = (75, 80, 90, 120)
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


class Compiled(NamedTuple):
    ptx: str
    registers: int
    local_bytes: int  # of spills, and of any other stack: they lie in global memory
    seconds: float  # of this thread on a core


def _text(program, size, get):
    text = bytearray(size(program)[1])
    get(program, text)
    return text.decode().rstrip("\0")


@functools.cache
def compile_for(architecture, code, options):
    flags = [*assemble_cupy_compiler_options(options), *ADDED_BY_CUPY, f"-arch=sm_{architecture}"]
    flags = [flag.encode() for flag in (*flags, "--ptxas-options=-v")]
    _, program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernel.cu", 0, [], [])
    start = time.thread_time()
    (outcome,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    seconds = time.thread_time() - start
    log = _text(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
    assert outcome == nvrtc.nvrtcResult.NVRTC_SUCCESS, log
    ptx = _text(program, nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX)
    nvrtc.nvrtcDestroyProgram(program)
    assert "warning" not in log, log
    assert re.search(rf"entry function 'gpulls_\w+' for 'sm_{architecture}'", log), log
    local = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)
    assert len(local) >= 3, log
    registers = int(re.search(r"Used (\d+) registers", log)[1])
    return Compiled(ptx, registers, sum(map(int, local)), seconds)
