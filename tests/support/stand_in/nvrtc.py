"""Compiles a kernel for real GPUs, as CuPy would, and reads what the assembler says of it."""

import ctypes
import functools
import re
import time
from importlib import metadata
from typing import NamedTuple

from cupy._core.core import assemble_cupy_compiler_options

ARCHITECTURES = (70, 75, 80, 90, 120)
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


class Compiled(NamedTuple):
    ptx: str
    registers: int
    local_bytes: int  # of spills, and of any other stack: they lie in global memory
    seconds: float  # of this thread on a core


@functools.cache
def _library(architecture):
    """Both versions are loaded side by side, as CUDA 13 dropped what is older than sm_75."""
    files = metadata.files("nvidia-cuda-nvrtc" if architecture >= 75 else "nvidia-cuda-nvrtc-cu12")
    for name in (r"libnvrtc-builtins\.so\.[\d.]+", r"libnvrtc\.so\.\d+"):
        library = ctypes.CDLL(next(x.locate() for x in files if re.fullmatch(name, x.name)))
    return library


def _text(nvrtc, program, name):
    getattr(nvrtc, f"nvrtcGet{name}Size")(program, ctypes.byref(size := ctypes.c_size_t()))
    getattr(nvrtc, f"nvrtcGet{name}")(program, text := ctypes.create_string_buffer(size.value + 1))
    return text.value.decode()


@functools.cache
def compile_for(architecture, code, options):
    nvrtc, program = _library(architecture), ctypes.c_void_p()
    flags = [*assemble_cupy_compiler_options(options), *ADDED_BY_CUPY, f"-arch=sm_{architecture}"]
    flags = [flag.encode() for flag in (*flags, "--ptxas-options=-v")]
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"kernel.cu", 0, None, None)
    start = time.thread_time()
    failed = nvrtc.nvrtcCompileProgram(program, len(flags), (ctypes.c_char_p * len(flags))(*flags))
    seconds = time.thread_time() - start
    log, ptx = (_text(nvrtc, program, name) for name in ("ProgramLog", "PTX"))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    assert not failed, log
    assert "warning" not in re.sub(r".*Architectures prior to.*", "", log), log
    assert re.search(rf"entry function 'gpulls_\w+' for 'sm_{architecture}'", log), log
    local = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)
    assert len(local) >= 3, log
    registers = int(re.search(r"Used (\d+) registers", log)[1])
    return Compiled(ptx, registers, sum(map(int, local)), seconds)
