"""What a call costs beside its kernel, and where "auto" therefore does it."""

import sys
import weakref
from types import SimpleNamespace

import cupy
import dask.array  # noqa: F401, as a call must then look for its arrays too
import numpy as np
import pytest

import gpulls
from gpulls._core import devices, transfers
from gpulls._dispatch import memory, runner, solving
from gpulls._pipeline.frameworks import bridges

from helpers import lapack, normal
from stand_in import kernels
from stand_in.state import Fault, Stream

pytestmark = pytest.mark.cuda


def python_calls(call):
    """But for those within the stand-in, whose work the real CuPy has compiled."""
    count = 0

    def note(frame, event, _):
        nonlocal count
        while frame := frame.f_back:
            if "stand_in" in frame.f_code.co_filename:
                return
        count += event == "call"

    sys.setprofile(note)
    try:
        call()
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize("device", [None, "auto", "cuda"])
@pytest.mark.parametrize("count", [100, 12_000])
def test_a_repeated_shape_takes_few_calls(gpu, rng, device, count):
    def arrays():
        return [cupy.asarray(normal(rng, x)) for x in ((count, 8, 3), (count, 8))]

    gpulls.lstsq(*arrays(), device=device)
    given = arrays()
    gpu.waits = gpu.memory_queries = 0
    assert python_calls(lambda: gpulls.lstsq(*given, device=device)) <= 150
    assert (gpu.waits, gpu.memory_queries) == (1, 0)


def test_the_shortcut_solves_again_only_what_it_left(gpu, rng):
    a, b = normal(rng, (3200, 8, 3)), normal(rng, (3200, 8))
    a[5, :, 0] = 0
    found = gpulls.lstsq(cupy.asarray(a), cupy.asarray(b))
    np.testing.assert_allclose(found.x.get()[:9], lapack(a[:9], b[:9])[0], atol=1e-12)
    assert [launch.blocks for launch in gpu.launches] == [100, 1, 1]


@pytest.fixture
def _none_is_small(monkeypatch):
    monkeypatch.setattr(transfers, "SMALL_BYTES", 100)
    monkeypatch.setattr(solving, "_SMALL_COPY", 100)


@pytest.mark.usefixtures("_none_is_small")
def test_each_chunk_is_sent_before_the_last_is_solved(gpu, rng, monkeypatch):
    monkeypatch.setattr(memory, "CUDA_COPY_BYTES", 100 * 440)  # a hundred problems
    events, start, launch = [], transfers.Link.start_upload, kernels.RawKernel.__call__
    a, b = normal(rng, (300, 8, 3)), normal(rng, (300, 8))
    gpulls.lstsq(a, b, device="cuda")  # which asks for the sizes
    for owner, name, real in (
        (transfers.Link, "start_upload", start),
        (kernels.RawKernel, "__call__", launch),
    ):
        monkeypatch.setattr(
            owner, name, lambda *x, real=real, name=name, **y: events.append(name) or real(*x, **y)
        )
    gpu.uploaded = gpu.downloaded = 0
    found = gpulls.lstsq(a, b, device="cuda")
    chunk, kernel = ["start_upload"] * 2, ["__call__"]
    assert events == chunk * 2 + kernel + chunk + kernel * 2
    assert gpu.uploaded == a.nbytes + b.nbytes
    assert gpu.downloaded == sum(x.nbytes for x in vars(found).values())


@pytest.mark.usefixtures("_none_is_small")
@pytest.mark.parametrize("rival", [0, 50_000_000])
def test_chunks_that_are_sent_ahead_to_a_small_gpu(gpu, rng, monkeypatch, rival):
    a, b = normal(rng, (3000, 12, 3)), normal(rng, (3000, 12))
    gpu.hidden, gpu.capacity = rival, gpu.used + rival + 500_000
    monkeypatch.setattr(memory, "CUDA_COPY_BYTES", 800_000)
    np.testing.assert_allclose(gpulls.lstsq(a, b, device="cuda").x, gpulls.lstsq(a, b).x, 1e-9)
    assert bool(gpu.refusals) == bool(rival)


@pytest.mark.usefixtures("_none_is_small")
def test_the_stand_in_sees_an_upload_that_is_not_ordered(monkeypatch):
    x = np.arange(100.0)
    with monkeypatch.context() as patched:
        patched.setattr(Stream, "synchronize", lambda _: None)
        assert (transfers.upload(x, x.dtype).get() != x).any()
    monkeypatch.setattr(Stream, "wait_event", lambda *_: None)
    cupy.zeros(100)
    with pytest.raises(Fault, match="recycled"):
        transfers.upload(x, x.dtype)


class Chosen(Exception):
    """Ends a call once it has its place."""


def is_on_gpu(monkeypatch, call, threads):
    def stop(_, place, *__):
        raise Chosen(place.is_cuda)

    monkeypatch.setattr(runner, "choose_engine", stop)
    with gpulls.options(device="auto", threads=threads), pytest.raises(Chosen) as chosen:
        call()
    return chosen.value.args[0]


def fit(function, count, m, n, dtype=float):
    """On memory that is never touched."""
    return lambda: function(np.empty((count, m, n), dtype), np.empty((count, m), dtype))


@pytest.mark.parametrize(
    ("call", "threads", "on_gpu"),
    [
        *((fit(gpulls.lstsq, 1_000_000, 8, 3), x, False) for x in (1, 2, 16)),
        *((fit(gpulls.lstsq, 200_000, 32, 8), x, False) for x in (1, 2, 16)),
        (fit(gpulls.lstsq, 4000, 256, 64), 16, False),
        (fit(gpulls.lstsq, 4000, 256, 64, complex), 1, True),
        (fit(gpulls.lstsq, 20, 256, 64, complex), 1, False),
        (fit(gpulls.robust_lstsq, 100_000, 64, 16), 2, True),
        (fit(gpulls.robust_lstsq, 100, 64, 16), 2, False),
    ],
)
def test_auto_weighs_the_work_against_the_bytes(gpu, monkeypatch, call, threads, on_gpu):
    gpu.multiprocessors, gpu.double_slowness = 132, 2
    assert is_on_gpu(monkeypatch, call, threads) == on_gpu


def test_auto_spares_a_card_that_is_slow_in_double_precision(gpu, monkeypatch):
    gpu.multiprocessors, gpu.double_slowness = 40, 32
    assert not is_on_gpu(monkeypatch, fit(gpulls.lstsq, 4000, 256, 64, complex), 1)


def test_auto_does_not_start_cuda_for_nothing(rng, monkeypatch):
    monkeypatch.setattr(devices, "gpu_count", pytest.fail)
    for count in (10, 20_000):
        a, b = normal(rng, (count, 8, 3)), normal(rng, (count, 8))
        gpulls.regress(a, b, device="auto").predict(a, device="auto")
        assert gpulls.lstsq(a, b, device="auto").x.shape == (count, 3)


class Foreign:
    """An array of JAX on a GPU, which is free for reuse once its last view is gone."""

    def __init__(self, values, gpu):
        self.values, self.gpu, self.unawaited = values, gpu, []

    def __array_namespace__(self):
        raise NotImplementedError

    def view(self):
        view = cupy.asarray(self.values)
        weakref.finalize(view.allocation, lambda: self.unawaited.append(self.gpu.unawaited))
        return view


@pytest.fixture
def jax_bridge(monkeypatch):
    home = SimpleNamespace(xp=SimpleNamespace(from_dlpack=lambda x: x))
    bridge = bridges.Bridge(home, devices.gpu(None), is_jax=True)

    def cross(arguments):
        return bridge, {
            name: x.view() if type(x) is Foreign else x for name, x in arguments.items()
        }

    monkeypatch.setattr(bridges, "cross", cross)
    monkeypatch.setattr(bridges, "is_bridged", lambda x: type(x) is Foreign)
    monkeypatch.setattr(bridges.Bridge, "take", lambda _, x: x.view())


@pytest.mark.usefixtures("jax_bridge")
@pytest.mark.parametrize(
    "function",
    [gpulls.svd, gpulls.cholesky, lambda x: gpulls.smooth(x, 1, axis=-1)],
    ids=["svd", "cholesky", "smooth"],
)
def test_an_array_of_jax_is_held_until_the_gpu_has_read_it(gpu, function):
    x = Foreign(np.eye(4)[None] * 2, gpu)
    bridges.call_across(lambda x: function(x), {"x": x})
    assert x.unawaited == [0]


@pytest.mark.usefixtures("jax_bridge")
def test_so_is_one_that_a_callback_returns(gpu):
    given, returned = Foreign(np.ones(3), gpu), Foreign(np.ones(3), gpu)
    bridges.call_across(lambda x: bridges.as_callback(lambda _: returned, x)(x) + 1, {"x": given})
    assert returned.unawaited == [0]
