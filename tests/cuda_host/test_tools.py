"""The check and the benchmark on the stand-in, and the real CuPy with no driver."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpulls
from gpulls.__main__ import main
from gpulls._kernels.declarations import declarations

from helpers import lapack, normal, relative_error

pytestmark = pytest.mark.cuda

ROOT = Path(__file__).parents[2]


def with_real_cupy(*arguments, given=""):
    """Where there is a GPU, it is hidden."""
    command = ["env", "CUDA_VISIBLE_DEVICES=", sys.executable, *arguments]
    return subprocess.run(command, input=given, capture_output=True, text=True, check=False)


def test_the_check_runs_every_kernel(gpu, capsys):
    with gpulls.options(threads=1):  # the stand-in serves one thread
        assert main(["check", "--device", "cuda:1"]) == 0
    assert "cuda:1           stand-in, on the host, sm_75" in capsys.readouterr().out
    declared = {(name, kind) for name, kernel in declarations().items() for kind in kernel.types}
    assert {(launch.kernel, launch.type) for launch in gpu.launches} == declared
    assert {1, 32} < {launch.constants["GPULLS_TEAM"] for launch in gpu.launches}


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


def names_used():
    """Each dotted name under `xp` or `cupy`, with the positions and keywords it is called with."""
    sources = [*Path(gpulls.__file__).parent.rglob("*.py"), *(ROOT / "bench").glob("*.py")]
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


@pytest.mark.parametrize("suffix", ["", "_from_host"])
@pytest.mark.parametrize(
    ("kind", "m", "n"), [("own", 9, 3), ("own", 3, 9), ("shared", 9, 3), ("weighted", 9, 3)]
)
def test_the_contestants_of_the_benchmark(gpu, rng, monkeypatch, suffix, kind, m, n):
    monkeypatch.syspath_prepend(ROOT / "bench")
    import cuda_solvers
    import run

    gpu.may_loop = True
    a, b = normal(rng, (70,) * (kind == "own") + (m, n)), normal(rng, (70, m))
    weights = rng.random((70, m)) if kind == "weighted" else None
    for solver in {"gpulls", *run.CUDA_PEERS[kind]} - {"torch_gels"}:
        call, to_host = cuda_solvers.prepare(solver + suffix, (a, b, weights))
        gpu.uploaded = 0
        x = to_host(call())
        assert type(x) is np.ndarray
        assert relative_error(x, lapack(a, b, weights)[0]) < 1e-10
        assert (gpu.uploaded >= b.nbytes) == bool(suffix)
