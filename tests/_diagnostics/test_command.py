"""`python -m gpulls`."""

import numpy as np
import pytest

import gpulls
from gpulls.__main__ import main
from gpulls._diagnostics.comparison import PROBLEMS, compare
from gpulls._kernels.cpu import backend as cpu


def test_the_report(capsys, monkeypatch, without_cupy):
    monkeypatch.setenv("GPULLS_NUM_THREADS", "many")
    assert main([]) == 0
    lines = {line[:17].strip(): line[17:] for line in capsys.readouterr().out.splitlines()}
    assert lines["gpulls"] == gpulls.__version__
    assert lines["instruction set"].startswith(cpu.DEFAULT_SET)
    assert "GPULLS_NUM_THREADS must be" in lines["threads"]
    assert lines["CUDA"].startswith("missing: CUDA needs CuPy")


def test_the_check_passes(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    assert {*cpu.INSTRUCTION_SETS} < {*capsys.readouterr().out.split()}


def test_a_crash_fails_the_check(capsys, monkeypatch):
    monkeypatch.setattr(cpu.CpuKernels, "run", None)
    assert main(["check", "--device", "cpu"]) == 1
    assert "FAILED" in capsys.readouterr().out


@pytest.mark.parametrize("device", ["cuda", "gpu"])
def test_the_check_fails_on_a_missing_device(capsys, without_cupy, device):
    assert main(["check", "--device", device]) == 1
    assert "FAILED: " in capsys.readouterr().out


def test_an_error_that_is_nan_fails_the_check():
    expected = np.ones(PROBLEMS)
    expected[0] = np.inf
    with np.errstate(invalid="ignore"):
        assert not compare({"rss": 2 * expected}, {"rss": expected}, np.float64)[0]
