"""PyTorch and JAX arrays on a GPU, against the same calls on the CPU.

Each test also runs with the CPU in the GPU's place, so that it stays right where there is no GPU.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import gpulls
from gpulls._kernels.cpu.backend import CpuKernels
from gpulls._pipeline.frameworks.operators import OPERATORS

from calls import CALLS, public_arrays
from helpers import lapack, need_gpu, normal
from layers import LAYERS

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script.*:DeprecationWarning")

FORWARD = ["lstsq", "svd", "cholesky", "polyfit", "basisfit", "regress", "nnls", "smooth"]
WITH_GRADIENTS = ["tall", "weights and ridge", "nnls", "polyfit", "regress", "smooth"]


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    if request.param == "cuda":
        need_gpu()
    with jax.enable_x64():
        yield request.param


def to_torch(device):
    return lambda x: torch.tensor(np.asarray(x), device=device)


def to_jax(device):
    return lambda x: jax.device_put(np.asarray(x), jax.devices(device)[0])


def on_host(x):
    return x.detach().cpu().numpy() if torch.is_tensor(x) else np.asarray(x)


def assert_all_close(found, expected):
    for x, y in zip(found, expected, strict=True):
        assert_allclose(on_host(x), on_host(y), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", FORWARD)
@pytest.mark.parametrize("mover", [to_torch, to_jax])
def test_forward(device, name, mover, monkeypatch):
    expected, put = public_arrays(CALLS[name](np.asarray)), mover(device)
    if device == "cuda":
        monkeypatch.setattr(CpuKernels, "start", None)
    found = public_arrays(CALLS[name](put))
    assert {x.device for x in found} == {put(0).device}
    signless = abs if name == "svd" else lambda x: x
    assert_all_close(map(signless, found), map(signless, expected))


def torch_gradients(function, arrays, device):
    inputs = [to_torch(device)(x).requires_grad_() for x in arrays]
    outputs = function(*inputs)
    return *outputs, *torch.autograd.grad(sum(x.sin().sum() for x in outputs), inputs)


@pytest.mark.parametrize("name", WITH_GRADIENTS)
def test_gradients_in_pytorch(device, name):
    function, arrays = LAYERS[name]
    found = torch_gradients(function, arrays, device)
    assert {x.device.type for x in found} == {device}
    assert_all_close(found, torch_gradients(function, arrays, "cpu"))


@pytest.mark.parametrize(("name", "jit"), [("tall", False), *((x, True) for x in WITH_GRADIENTS)])
def test_gradients_in_jax(device, name, jit):
    function, arrays = LAYERS[name]
    gradient = jax.grad(lambda given: sum(jnp.sin(x).sum() for x in function(*given)))
    found = (jax.jit(gradient) if jit else gradient)([*map(to_jax(device), arrays)])
    assert {x.device for x in found} == {jax.devices(device)[0]}
    assert_all_close(found, torch_gradients(function, arrays, "cpu")[-len(arrays) :])


@pytest.mark.parametrize("dtype", ["float64", "bfloat16"])
def test_jit_keeps_the_arrays_on_their_device(device, dtype, rng, monkeypatch):
    """XLA is still making the inputs when gpulls gets them, and reads the answer right after."""
    a, b = (to_jax(device)(normal(rng, x)).astype(dtype) for x in ((31, 16, 4), (31, 16)))
    expected, copies = lapack(*(on_host(x).astype(float) for x in (a, b)))[0], copies_for(device)
    monkeypatch.setattr(jax, "pure_callback", None)
    if device == "cuda":
        monkeypatch.setattr(CpuKernels, "start", None)

    @jax.jit
    def solve(a, b, scale):
        fit = gpulls.lstsq(jnp.tile(a, (copies, 1, 1)), jnp.tile(b * scale, (copies, 1)))
        return fit.x[-31:] / scale, gpulls.lstsq(a[:0], b[:0]).x

    for x, empty in [solve(a, b, scale) for scale in (1, 2, 4)]:
        assert_allclose(on_host(x), expected, atol=1e-12 if dtype == "float64" else 1e-5)
        assert empty.shape == (0, 4)


@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
@pytest.mark.filterwarnings("ignore::UserWarning:torch")  # its advice on TF32 and on empty graphs
def test_compiled(device, mode):
    """The second mode makes CUDA graphs, from its third call on."""
    torch.compiler.reset()
    solve, arrays = LAYERS["tall"]

    def function(a, b):
        return tuple(x.cos() for x in solve(2 * a, b + 1))

    compiled = torch.compile(function, mode=mode, fullgraph=True)
    for shift in range(4):
        shifted = [x + shift for x in arrays]
        found = torch_gradients(compiled, shifted, device)
        assert_all_close(found, torch_gradients(function, shifted, "cpu"))


def test_no_cuda_graph_may_hold_an_operator():
    for function, arrays in LAYERS.values():  # which registers them
        outputs = function(*(inputs := [torch.tensor(x, requires_grad=True) for x in arrays]))
        torch.autograd.grad(sum(x.abs().sum() for x in outputs), inputs, allow_unused=True)
    for name in (*OPERATORS, "backward"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.gpulls, name).default.tags


def copies_for(device):
    """Enough that the host runs far ahead of a GPU."""
    return 20_000 if device == "cuda" else 3


def test_a_side_stream(device, rng):
    """The inputs are still being made when gpulls gets them, and are overwritten right after."""
    a, b = normal(rng, (31, 16, 4)), normal(rng, (31, 16))
    module, copies, found = torch.get_device_module(device), copies_for(device), []
    with module.stream(module.Stream()):
        for scale in (1, 2, 3):
            many_a = to_torch(device)(a).repeat(copies, 1, 1)
            many_b = to_torch(device)(b).repeat(copies, 1) * scale
            for _ in range(20):
                many_a = -many_a
            found.append([gpulls.lstsq(many_a, many_b).x[-31:] / scale, gpulls.svd(many_a).s[-31:]])
            many_a.zero_()
    module.synchronize()
    for each in found:
        assert_all_close(each, [lapack(a, b)[0], np.linalg.svdvals(a)])


def test_jax_reuses_an_input_only_after_it_was_read(device, rng):
    a, copies = normal(rng, (31, 16, 4)), copies_for(device)
    block = to_jax(device)(a)
    for _ in range(3):
        found = gpulls.svd(jnp.tile(block, (copies, 1, 1))).s
        jnp.tile(0 * block, (copies, 1, 1)).block_until_ready()
        assert_all_close([found[-31:]], [np.linalg.svdvals(a)])
