"""The check on the stand-in, and the real CuPy with no driver."""

import ast
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import cupy
import numpy as np
import pytest

import gpulls
from gpulls.__main__ import main
from gpulls._diagnostics.solver_cases import MAIN_SHAPES
from gpulls._kernels.cuda import compiling, sizes
from gpulls._kernels.declarations import TYPES, declarations

from helpers import ROOT

pytestmark = pytest.mark.cuda


def with_real_cupy(*arguments, given=""):
    """Where there is a GPU, it is hidden."""
    command = ["env", "CUDA_VISIBLE_DEVICES=", sys.executable, *arguments]
    return subprocess.run(command, input=given, capture_output=True, text=True, check=False)


def test_the_check_runs_every_kernel_in_few_compilations(gpu, capsys, monkeypatch):
    monkeypatch.undo()
    compiling._compile.cache_clear()
    sizes.ask.cache_clear()
    with gpulls.options(threads=1):  # the stand-in serves one thread
        assert main(["check", "--device", "cuda:1"]) == 0
    assert "cuda:1           stand-in, on the host, sm_75" in capsys.readouterr().out
    double = {"float64", "complex128"}
    declared = {
        (name, x in double) for name, kernel in declarations().items() for x in kernel.types
    }
    assert {(launch.kernel, launch.type in double) for launch in gpu.launches} == declared
    assert {launch.type for launch in gpu.launches} == set(TYPES)
    for constant in ("GENERAL", "IN_REGISTERS", "RESCALES", "UNROLLED"):
        assert {launch.constants[f"GPULLS_{constant}"] for launch in gpu.launches} == {0, 1}
    shapes = {(x.constants.get("GPULLS_KNOWN_N"), x.type) for x in gpu.launches}
    assert shapes >= {(n, x) for _, n in MAIN_SHAPES for x in ("float32", "float64")}
    assert any(launch.constants.get("GPULLS_KNOWN_HAS_UPPER") for launch in gpu.launches)
    assert compiling._compile.cache_info().currsize <= 110


def test_a_card_that_cuda_13_dropped_is_told_its_extra(gpu):
    gpu.architecture = 70
    with pytest.raises(gpulls.DeviceError, match=r'sm_70; .*pip install "cupy-cuda12x\[ctk\]"'):
        gpulls.lstsq(np.eye(2), np.ones(2), device="cuda")
    gpu.cuda_version = 12_090
    assert gpulls.lstsq(np.eye(2), np.ones(2), device="cuda").rank == 2


def test_the_extras_require_the_cupy_that_is_checked():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    extras = project["project"]["optional-dependencies"]
    wanted = [*extras["cuda12"], *extras["cuda13"], *project["dependency-groups"]["cuda-host"]]
    assert [x.partition(">=")[2] for x in wanted if str(x).startswith("cupy")] == ["14.2"] * 3


def test_the_attributes_of_a_device_exist_in_the_real_cupy():
    for name in cupy.cuda.Device().attributes:
        assert hasattr(cupy.cuda.runtime, f"cudaDevAttr{name}")


def test_the_table_as_json():
    done = with_real_cupy(ROOT / "tests/support/cuda_table.py", "--format=json", "8x3")
    rows = json.loads(done.stdout)
    assert [(x["m"], x["n"], x["dtype"]) for x in rows] == [(8, 3, "float64"), (8, 3, "float32")]
    assert all(x["instructions"] > 0 == x["spilled_bytes"] < x["warps"] for x in rows)


def test_the_check_without_a_driver():
    done = with_real_cupy("-m", "gpulls", "check", "--device", "cuda")
    assert (done.returncode, done.stderr) == (1, "")
    assert "FAILED: CUDA found no usable GPU (cudaError" in done.stdout


def test_without_a_driver_cuda_raises_and_auto_takes_the_cpu():
    program = """if True:
        import sys, gpulls
        print("cupy" in sys.modules, gpulls.lstsq([[1], [1]], [1, 3], device="auto").x.round(9))
        gpulls.lstsq([[1], [1]], [1, 3], device="cuda")
    """
    done = with_real_cupy("-c", program)
    assert done.stdout == "False [2.]\n"
    complaint = done.stderr.splitlines()[-1]
    assert "DeviceError: CUDA found no usable GPU (cudaError" in complaint
    assert 'pip install "cupy-cuda13x[ctk]"' in complaint


def test_the_real_cupy_compares_with_a_status():
    """With no driver its arrays have no memory, and its ufuncs only say what they were given."""
    program = """if True:
        import http, cupy, gpulls
        memory = cupy.cuda.UnownedMemory(8, 3, None, device_id=0)
        x = cupy.ndarray(3, "int8", cupy.cuda.MemoryPointer(memory, 0))
        for name in ("equal", "greater_equal", "less_equal"):
            setattr(cupy, name, lambda x, y, name=name: f"{name} {y!r}")
        print(x == gpulls.Status.OK, x >= gpulls.Status.NONFINITE, gpulls.Status.NO_DATA >= x)
        x == http.HTTPStatus.OK
    """
    done = with_real_cupy("-c", program)
    assert done.stdout == "equal np.int64(0) greater_equal np.int64(2) less_equal np.int64(3)\n"
    assert "array_ufunc_errmsg_formatter" in done.stderr  # any other IntEnum is refused


def test_the_real_cupy_takes_the_stream_of_pytorch():
    program = """if True:
        import cupy
        from gpulls._pipeline.frameworks.bridges import _Stream
        print([cupy.cuda.Stream.from_external(_Stream(x)).ptr for x in (0, 1 << 40)])
    """
    assert with_real_cupy("-c", program).stdout == f"[0, {1 << 40}]\n"


def names_used():
    """Each dotted name under `xp` or `cupy`, with the positions and keywords it is called with."""
    sources = [*Path(gpulls.__file__).parent.rglob("*.py"), *(ROOT / "bench").rglob("*.py")]
    for node in (node for path in sources for node in ast.walk(ast.parse(path.read_bytes()))):
        called = isinstance(node, ast.Call)
        if isinstance(target := node.func if called else node, ast.Attribute):
            parts = ast.unparse(target).replace("._xp.", ".xp.").split(".")
            for root in {"xp", "cupy"} & set(parts[:-1]):
                if all(map(str.isidentifier, parts)):
                    keywords = [word.arg for word in node.keywords if word.arg] if called else []
                    yield parts[parts.index(root) :], len(node.args) if called else 0, keywords


LOOK_UP = """if True:
    import functools, inspect, json, sys
    import array_api_compat.cupy as xp, cupy
    for (root, *path), positions, keywords in json.load(sys.stdin):
        try:
            found = functools.reduce(getattr, path, globals()[root])
            if isinstance(found, cupy.ufunc):
                assert not keywords
            elif positions or keywords:
                try:
                    bind = inspect.signature(found).bind_partial
                    bind(*[0] * positions, **dict.fromkeys(keywords))
                except ValueError:  # compiled, with its signature in its docstring
                    assert all(f"{word}=" in found.__doc__ for word in keywords)
        except (AttributeError, AssertionError, TypeError):
            print(root, *path, *keywords)
"""


def test_every_name_and_keyword_exists_in_the_real_cupy():
    used = list(names_used())
    assert (["cupy", "RawModule"], 0, ["code", "options"]) in used
    wrong = [(["xp", "nothing"], 0, []), (["xp", "max"], 1, ["initial"])]
    done = with_real_cupy("-c", LOOK_UP, given=json.dumps(used + wrong))
    assert done.stdout.splitlines() == ["xp nothing", "xp max initial"], done.stderr
