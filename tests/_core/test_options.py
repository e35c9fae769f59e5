import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpulls
from gpulls._core.options import current_backend, current_threads
from gpulls._dispatch import memory


@pytest.fixture(autouse=True)
def _default_settings(monkeypatch):
    for name in ("GPULLS_DEVICE", "GPULLS_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    yield
    gpulls.set_options(device=None, backend=None, threads=None, progress=None)


def mean(**keywords):
    return gpulls.lstsq(np.ones((2, 1)), [1, 3], **keywords).x[0]


def test_precedence(monkeypatch):
    assert 1 <= current_threads() <= os.cpu_count()
    monkeypatch.setenv("OMP_NUM_THREADS", "13,2")
    assert current_threads() == 13
    monkeypatch.setenv("GPULLS_NUM_THREADS", "14")
    assert current_threads() == 14
    gpulls.set_options(threads=15)
    with gpulls.options(threads=16), gpulls.options(backend="portable"):
        assert (current_threads(), current_backend()) == (16, "portable")
        with gpulls.options(threads=None):
            assert current_threads() == 14
    assert (current_threads(), current_backend()) == (15, "auto")


def test_a_block_ends_with_an_exception_too():
    with pytest.raises(KeyError), gpulls.options(backend="portable"):
        raise KeyError
    assert current_backend() == "auto"


def test_a_block_is_for_its_own_thread():
    gpulls.set_options(threads=15)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # started outside the block
        with gpulls.options(threads=16):
            assert pool.submit(current_threads).result() == 15


@pytest.mark.parametrize("change", [gpulls.options, gpulls.set_options])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("backend", "simd"),
        ("threads", 0),
        ("threads", 1.5),
        ("device", "cuda:x"),
        ("progress", "yes"),
    ],
)
def test_bad_settings_raise_at_once(change, name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
        change(**{name: value})


@pytest.mark.parametrize("name", ["GPULLS_DEVICE", "GPULLS_NUM_THREADS"])
def test_bad_environment(monkeypatch, name):
    monkeypatch.setenv(name, "many")
    with pytest.raises(ValueError, match=f"^{name} must"):
        mean()


def test_backend_kernel_raises_where_none_applies():
    with gpulls.options(backend="kernel"), pytest.raises(ValueError, match="does not apply"):
        gpulls.qr(np.eye(2), method="givens")


def test_cuda_without_cupy(monkeypatch, without_cupy):
    assert mean(device="auto") == mean(device="cpu") == pytest.approx(2)
    with pytest.raises(gpulls.DeviceError, match='pip install "cupy'):
        mean(device="cuda:1")
    monkeypatch.setenv("GPULLS_DEVICE", "cuda")
    with pytest.raises(gpulls.DeviceError):
        mean()
    with gpulls.options(device="cpu"):
        assert mean() == pytest.approx(2)


@pytest.mark.parametrize("refine", [False, True])
def test_progress_counts_every_problem_once(backend, rng, monkeypatch, small_card, refine):
    for name in ("KERNEL_BYTES", "KERNEL_COPY_BYTES", "CUDA_COPY_BYTES", "PORTABLE_DEVICE_BYTES"):
        monkeypatch.setattr(memory, name, 1 << 20)
    calls = []
    with gpulls.options(progress=lambda *counts: calls.append(counts)):
        gpulls.lstsq(rng.random((20_000, 8, 2)), np.ones(8), refine=refine)
    assert len(calls) > 1
    assert calls == sorted(set(calls))
    assert calls[-1] == (20_000, 20_000)


def test_a_bar_without_tqdm_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with gpulls.options(progress=True), pytest.raises(ImportError, match="pip install tqdm"):
        mean()


def test_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.tqdm.monitor_interval", 0)  # or its thread outlives the test
    mean()
    assert capsys.readouterr().err == ""
    with gpulls.options(progress=True):
        mean()
    assert "problems/s" in capsys.readouterr().err
