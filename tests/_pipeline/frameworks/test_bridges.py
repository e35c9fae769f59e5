"""What holds alike for PyTorch and JAX, on the CPU."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

import gpulls
from gpulls._core import notices
from gpulls._kernels.cpu.backend import CpuKernels
from gpulls._pipeline.frameworks import bridges

from calls import CALLS, A, B, assert_same, public_arrays
from helpers import lapack
from layers import LAYERS


@pytest.fixture(params=[torch, jnp], ids=["torch", "jax"])
def xp(request):
    with jax.enable_x64():
        yield request.param


def is_own(xp, x):
    return isinstance(x, torch.Tensor if xp is torch else jax.Array)


@pytest.mark.parametrize("name", CALLS)
def test_every_call_gives_their_own_type(xp, name):
    found = CALLS[name](xp.asarray)
    assert all(is_own(xp, x) for x in public_arrays(found))
    assert_same(found, CALLS[name](np.asarray))


@pytest.mark.parametrize("name", CALLS)
def test_jax_without_64_bits(name):
    found, expected = CALLS[name](jnp.asarray), CALLS[name](lambda x: x.astype(np.float32))
    for x, y in zip(public_arrays(found), public_arrays(expected), strict=True):
        assert x.dtype in (np.float32, np.int32, np.int8)
        assert_allclose(x, y, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_kernel_reads_their_memory(xp, monkeypatch, dtype):
    read, start = [], CpuKernels.start
    monkeypatch.setattr(CpuKernels, "start", lambda *job: read.append(job[-1]) or start(*job))
    a, b = (xp.asarray(x.astype(dtype)) for x in (A, B))
    if xp is torch:
        a, b = a[:, 1:, ::2], b[:, 1:, ::2]
    with gpulls.options(backend="kernel"):
        gpulls.lstsq(a, b)
    (arrays,) = read
    for array, x in zip(arrays, (a, b), strict=False):
        address = x.data_ptr() if xp is torch else x.unsafe_buffer_pointer()
        assert array.ctypes.data == address


@pytest.mark.parametrize("name", ["bfloat16", "float16", "int32", "complex64"])
def test_other_types_of_number(xp, name):
    a, b = (xp.asarray(x, dtype=getattr(xp, name)) for x in ([[1, 0], [1, 1], [1, 2]], [1, 2, 4]))
    assert_allclose(gpulls.lstsq(a, b).x, [5 / 6, 3 / 2], rtol=1e-6)


def test_callbacks_get_their_own_type(xp):
    a, t = xp.asarray(A[0, 0]), np.arange(12.0)

    def only_own(function):
        return lambda x: function(x) if is_own(xp, x) else pytest.fail(f"it got {type(x)}")

    found = gpulls.lsmr(only_own(lambda x: x @ a.T), only_own(lambda y: y @ a), xp.asarray(B))
    assert is_own(xp, found.x)
    assert_allclose(found.x, lapack(A[0, 0], B)[0])
    expected = lapack(np.sin(t)[:, None], B)[0]
    fit = gpulls.basisfit([only_own(xp.sin)], xp.asarray(t), B, axis=-1)
    assert_allclose(fit.predict(xp.asarray(t)), expected * np.sin(t))
    fit = gpulls.basisfit([lambda t: np.sin(t.view(float))], t, xp.asarray(B), axis=-1)
    assert_allclose(fit.coef, expected)


def test_a_stream(xp):
    stream = gpulls.StreamingLstsq().update(xp.asarray(A[..., :9, :]), B[..., :9])
    stream.merge(gpulls.StreamingLstsq().update(A[..., 9:, :], B[..., 9:]))
    found = stream.solve(ridge=xp.asarray(0.5))
    assert all(is_own(xp, x) for x in public_arrays(found))
    assert_allclose(found.x, lapack(A, B, ridge=0.5)[0])
    assert_allclose(pickle.loads(pickle.dumps(stream)).solve().x, lapack(A, B)[0])
    with pytest.raises(TypeError, match="another type or device"):
        stream.update((jnp if xp is torch else torch).asarray(A), B)


def test_results_print_and_check(xp):
    fit = gpulls.regress(xp.asarray(A), B).check()
    assert fit.summary((1, 2)) == gpulls.regress(A, B).summary((1, 2))
    assert repr(fit).startswith("RegressResult: 20 OK")


def test_two_types_raise():
    with pytest.raises(TypeError, match=r"a is a torch\.Tensor and b a jax"):
        gpulls.lstsq(torch.asarray(A), jnp.asarray(B))


def test_lazy_signs_of_pytorch():
    z = torch.asarray(A[0, 0] + 1j * A[0, 1]).conj()
    assert_allclose(gpulls.lstsq(z, B[0, 0]).x, lapack(A[0, 0] - 1j * A[0, 1], B[0, 0])[0])
    assert_allclose(gpulls.lstsq(z.imag, B[0, 0]).x, lapack(-A[0, 1], B[0, 0])[0])


def test_results_stay_on_their_jax_device():
    first, second = jax.devices()
    a = jax.device_put(A, second)
    assert gpulls.lstsq(a, B).x.device == second
    with pytest.raises(ValueError, match="move them to one device"):
        gpulls.lstsq(a, jax.device_put(B, first))


def test_a_jax_array_that_is_spread_over_devices():
    mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
    a = jax.device_put(A, jax.NamedSharding(mesh, jax.P("batch")))
    with pytest.raises(ValueError, match=r"^a is spread over devices.*jax\.device_put"):
        gpulls.lstsq(a, B)


def test_time_stamps_keep_their_digits_without_64_bits():
    t = 1.7e9 + np.arange(4)
    assert_allclose(gpulls.polyfit(t, jnp.asarray([1.0, 3, 5, 7]), 1).predict(t[-1] + 1), 9, 1e-6)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_a_jax_tracer_raises_with_the_mend(transform):
    with pytest.raises(TypeError, match=r"^b is traced.* jax\.pure_callback"):
        transform(lambda b: gpulls.qr(A[0, 0]).solve(b, axis=-1).sum())(jnp.asarray(B))


def test_the_mend_works_under_jit():
    @jax.jit
    def solve(a, b):
        shape = jax.ShapeDtypeStruct((*a.shape[:-2], a.shape[-1]), a.dtype)
        return jax.pure_callback(lambda a, b: gpulls.qr(a).solve(b), shape, a, b)

    assert_allclose(solve(A, B), lapack(A, B)[0], atol=1e-5)


def test_the_rows_of_the_porting_page_beside_nan(rng):
    a, b = (torch.asarray(rng.normal(size=shape)) for shape in ((2, 9, 3), (2, 9, 1)))
    a[1, 2, 0] = torch.nan
    peer, found = torch.linalg.lstsq(a[0], b[0], driver="gelsd"), gpulls.lstsq(a, b)
    assert_allclose(found.x[0], peer.solution)
    assert_allclose([found.rss[0, 0], found.rank[0, 0]], [peer.residuals[0], peer.rank])
    peer, factors = torch.linalg.cholesky_ex(a.mT @ a), gpulls.cholesky(a.mT @ a)
    assert_allclose(factors.lower[0], peer.L[0])
    assert (factors.status != 0).tolist() == (peer.info != 0).tolist() == [False, True]
    x = gpulls.solve_triangular(factors.lower, b[:, :3], lower=True)
    assert_allclose(x, torch.linalg.solve_triangular(factors.lower, b[:, :3], upper=False))


class OnGpu(torch.Tensor):
    """Says that it lies on a GPU that is not the current one, as far as gpulls asks."""

    def __dlpack_device__(self):
        return 2, 1

    def __dlpack__(self, **_):
        raise BufferError("Can't export tensors on a different CUDA device index")

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        assert function is not torch.linalg.qr
        return super().__torch_function__(function, types, args, kwargs)


@pytest.fixture
def off_host(monkeypatch):
    """No tensor counts as the host's, and the warning about CuPy is yet to be given."""
    for name, module in [*sys.modules.items()]:
        if name.startswith("gpulls.") and hasattr(module, "is_on_host"):
            monkeypatch.setattr(module, "is_on_host", lambda x: isinstance(x, np.ndarray))
    monkeypatch.setattr(notices, "_warned", set())


@pytest.mark.parametrize("shape", [(4, 12, 3), (1, 300, 9), (3, 4, 30)], ids=str)
def test_cuda_tensors_without_cupy(off_host, rng, shape):
    a, b = rng.normal(size=shape), rng.normal(size=shape[:-1])
    given = torch.asarray(a).as_subclass(OnGpu), torch.asarray(b).as_subclass(OnGpu)
    with pytest.warns(RuntimeWarning, match=r"^With CuPy.*pip install") as caught:
        found = [gpulls.lstsq(*given), gpulls.lstsq(*given, method="svd"), gpulls.qr(given[0])]
    assert len(caught) == 1
    for result in found:
        assert f"{len(a)} OK" in repr(result.check())
    for x in (found[0].x, found[1].x, found[2].solve(given[1])):
        assert_allclose(x.numpy(), lapack(a, b)[0])


class NoDoubleOnMeta(TorchDispatchMode):
    """With it, the device "meta" is like Apple's, as far as shapes and types go."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        found = function(*args, **(kwargs or {}))
        for x in found if isinstance(found, tuple) else (found,):
            if torch.is_tensor(x) and x.is_meta and x.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{function} made {x.dtype}")
        return found


@pytest.mark.parametrize("name", ["gaps", "truncated", "nnls", "polyfit", "regress", "smooth"])
def test_derivatives_make_no_float64_on_a_device_that_has_none(monkeypatch, name):
    from gpulls._pipeline.frameworks import pytorch

    monkeypatch.setattr(pytorch, "_WITH_DOUBLE", ())
    monkeypatch.setattr(pytorch, "has_double", lambda *_: False)
    function, arrays = LAYERS[name]
    inputs = [torch.empty(x.shape, device="meta", requires_grad=True) for x in arrays]
    with NoDoubleOnMeta():
        total = sum(x.sum() for x in function(*inputs))
        slopes = torch.autograd.grad(total, inputs, create_graph=True)
    assert [x.shape for x in slopes] == [x.shape for x in arrays]


@pytest.mark.parametrize("name", ["kalman_smooth", "rolling_lstsq", "qr"])
def test_a_gradient_takes_the_way_through_the_host_from_such_a_device(off_host, monkeypatch, name):
    def slope():
        step = torch.zeros((), requires_grad=True)
        found = CALLS[name](lambda x: torch.asarray(x, dtype=torch.float32) * (1 + step))
        outputs = [x for x in public_arrays(found) if x.requires_grad]
        return [*outputs, *torch.autograd.grad(outputs[0][..., -1:].nansum(), step)]

    monkeypatch.setattr(bridges, "_gpu_of", lambda _: None)
    expected = slope()
    monkeypatch.setattr(bridges, "has_double", lambda *_: False)
    monkeypatch.setattr(bridges, "_types_on", lambda _: ("float32", "int8", "int32", "int64"))
    torch.testing.assert_close(slope(), [x.float() for x in expected], equal_nan=True)
