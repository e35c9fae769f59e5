"""Compiles the kernel for real GPUs, as CuPy would, and reads what the assembler says of it."""

import re
from typing import NamedTuple

from cuda.bindings import nvrtc
from cupy._core.core import assemble_cupy_compiler_options

ARCHITECTURES = (75, 80, 90, 120)
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


class Resources(NamedTuple):
    registers: int
    local_bytes: int  # of spills, and of any other stack: they lie in global memory


def compile_for(architecture, code, options):
    flags = [*assemble_cupy_compiler_options(options), *ADDED_BY_CUPY, f"-arch=sm_{architecture}"]
    flags = [flag.encode() for flag in (*flags, "--ptxas-options=-v")]
    _, program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernel.cu", 0, [], [])
    (outcome,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    log = log.decode()
    assert outcome == nvrtc.nvrtcResult.NVRTC_SUCCESS, log
    assert "warning" not in log, log
    assert re.search(rf"entry function 'gpulls_\w+' for 'sm_{architecture}'", log), log
    local = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)
    assert len(local) >= 3, log
    return Resources(int(re.search(r"Used (\d+) registers", log)[1]), sum(map(int, local)))
