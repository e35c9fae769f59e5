"""The peers of the race. Each gets its data on the GPU beforehand, in the layout that suits it."""

import ctypes
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from racing.race import Prepares, Ready, Side

import gpulls
from gpu.rows import IS_REHEARSAL
from gpu.tiling import Tiled

_DEVICE = "cpu" if IS_REHEARSAL else "cuda"  # of PyTorch and JAX, which have no stand-in


def _cublas() -> Any:
    if IS_REHEARSAL:
        from stand_in import cublas

        return cublas
    # CuPy has loaded it for the handle, so its name is enough.
    return ctypes.CDLL(f"libcublas.so.{cupy.cuda.runtime.runtimeGetVersion() // 1000}")


def gels_batched(BATCH: Tiled) -> Ready:
    """cuBLAS takes an address for each matrix, in column-major order, and overwrites its data."""
    a, b = (BATCH.made_in(name, cupy, cupy.asarray) for name in "ab")
    count, m, n = a.shape
    given = cupy.ascontiguousarray(a.mT), b
    work, handle = [cupy.empty_like(x) for x in given], cupy.cuda.Device().cublas_handle
    places = cupy.arange(count, dtype=np.int64)
    addresses = [x.data.ptr + places * x.strides[0] for x in work]
    info, infos = ctypes.c_int(), cupy.empty(count, dtype=np.int32)
    gels = getattr(_cublas(), f"cublas{'S' if a.dtype == np.float32 else 'D'}gelsBatched")

    def call() -> Any:
        of_a, of_b, of_infos = (ctypes.c_void_p(x.data.ptr) for x in (*addresses, infos))
        own, no_transpose = ctypes.c_void_p(handle), 0
        status = gels(
            own, no_transpose, m, n, 1, of_a, m, of_b, m, ctypes.byref(info), of_infos, count
        )
        assert (status, info.value) == (0, 0), f"cuBLAS gave {status}, and info {info.value}"
        return work[1][:, :n]

    return Ready(call, before=lambda: list(map(cupy.copyto, work, given)))


def _in_torch(BATCH: Tiled, solve: Callable[[Any, Any], Any]) -> Ready:
    import torch

    torch.cuda.empty_cache()
    a, b = (BATCH.made_in(name, torch, lambda x: torch.from_numpy(x).to(_DEVICE)) for name in "ab")
    return Ready(lambda: solve(a, b[..., None])[..., 0])


def torch_lstsq(BATCH: Tiled) -> Ready:
    import torch

    return _in_torch(BATCH, lambda a, b: torch.linalg.lstsq(a, b, driver="gels")[0])


def normal_equations(BATCH: Tiled) -> Ready:
    import torch

    def solve(a: Any, b: Any) -> Any:
        return torch.cholesky_solve(a.mT @ b, torch.linalg.cholesky_ex(a.mT @ a).L)

    return _in_torch(BATCH, solve)


def _in_jax(BATCH: Tiled, solve: Callable[[Any, Any], Any]) -> Ready:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_matmul_precision", "highest")  # or float32 would be TF32
    device, compiled = jax.devices(_DEVICE)[0], jax.jit(jax.vmap(solve))
    a, b = (BATCH.made_in(name, jax.numpy, lambda x: jax.device_put(x, device)) for name in "ab")
    return Ready(lambda: compiled(a, b).block_until_ready())


def lineax_qr(BATCH: Tiled) -> Ready:
    import lineax

    def solve(a: Any, b: Any) -> Any:
        operator = lineax.MatrixLinearOperator(a)
        return lineax.linear_solve(operator, b, lineax.QR(), throw=False).value

    return _in_jax(BATCH, solve)


def ours_under_jit(BATCH: Tiled) -> Ready:
    return _in_jax(BATCH, lambda a, b: gpulls.lstsq(a, b).x)


_PEERS = {
    "gelsBatched": gels_batched,
    "torch.linalg.lstsq": torch_lstsq,
    "normal equations": normal_equations,
    "lineax": lineax_qr,
    "jit": ours_under_jit,
}
PEERS = [Side(label, Prepares(run)) for label, run in _PEERS.items()]
