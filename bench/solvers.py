"""The contestants. Each takes a, b and the weights, and returns a call that gives x."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

Call = Callable[[], Any]
GEMM_ORDER = 1536
GEMM_FLOPS = 2 * GEMM_ORDER**3


def gpulls(a: Any, b: Any, weights: Any, ridge: float | None = None, **settings: Any) -> Call:
    import gpulls

    keywords = {"axis": -1, "weights": weights} if a.ndim == 2 else {}
    gpulls.set_options(**settings)
    return lambda: gpulls.lstsq(a, b, ridge=ridge, **keywords).x


def gpulls_one_thread(a: Any, b: Any, weights: Any) -> Call:
    return gpulls(a, b, weights, threads=1)


def gpulls_portable(a: Any, b: Any, weights: Any) -> Call:
    return gpulls(a, b, weights, backend="portable")


def gpulls_float32(*arrays: Any) -> Call:
    return gpulls(*(None if x is None else x.astype(np.float32) for x in arrays))


def gpulls_avx2(*arrays: Any) -> Call:
    from gpulls._kernels.cpu import backend

    backend.DEFAULT_SET = "avx2" if "avx2" in backend.INSTRUCTION_SETS else backend.DEFAULT_SET
    return gpulls(*arrays)


def scipy_gelsy(a: Any, b: Any, _: None) -> Call:
    from scipy.linalg import lstsq

    return lambda: lstsq(a, b[..., None], lapack_driver="gelsy", check_finite=False)[0][..., 0]


def torch_gels(a: Any, b: Any, _: None) -> Call:
    import torch

    a, b = torch.from_numpy(a), torch.from_numpy(b[..., None])
    return lambda: torch.linalg.lstsq(a, b, driver="gels").solution.numpy()[..., 0]


def mkl_compact(a: Any, b: Any, _: None, threads: int) -> Call:
    import mkl_compact

    return mkl_compact.solver(a, b, threads)


def stacked_qr(a: Any, b: Any) -> Any:
    m, n = a.shape[1:]
    if m < n:
        q, r = np.linalg.qr(a.mT)
        return (q @ np.linalg.solve(r.mT, b[..., None]))[..., 0]
    r = np.linalg.qr(np.concatenate([a, b[..., None]], axis=2), mode="r")  # Q is never formed
    return np.linalg.solve(r[:, :n, :n], r[:, :n, n:])[..., 0]


def numpy_qr(a: Any, b: Any, _: None) -> Call:
    return lambda: stacked_qr(a, b)


def normal_equations(a: Any, b: Any, weights: Any, ridge: float | None = None) -> Any:
    m, n = a.shape[-2:]
    if weights is not None:  # every Gram matrix from one product
        outer = (a[:, :, None] * a[:, None, :]).reshape(m, n * n)
        gram = (weights @ outer).reshape(-1, n, n)
        return np.linalg.solve(gram, ((weights * b) @ a)[..., None])[..., 0]
    if m < n:
        return (a.mT @ np.linalg.solve(a @ a.mT, b[..., None]))[..., 0]
    adjoint = a.conj().mT if a.dtype.kind == "c" else a.mT
    gram = adjoint @ a
    if ridge:
        gram.reshape(-1, n * n)[:, :: n + 1] += ridge
    return np.linalg.solve(gram, adjoint @ b[..., None])[..., 0]


def numpy_normal(a: Any, b: Any, weights: Any, ridge: float | None = None) -> Call:
    return lambda: normal_equations(a, b, weights, ridge)


def numpy_lstsq(a: Any, b: Any, _: None) -> Call:
    return lambda: np.linalg.lstsq(a, b.T)[0].T


def scipy_shared_qr(a: Any, b: Any, _: None) -> Call:
    """One matrix product and one substitution for all the right-hand sides, and no residual."""
    from scipy.linalg import qr, solve_triangular

    def call() -> Any:
        wide = a.shape[0] < a.shape[1]
        q, r = qr(a.T if wide else a, mode="economic", check_finite=False)
        if wide:
            return solve_triangular(r, b.T, trans="T", check_finite=False).T @ q.T
        return solve_triangular(r, (b @ q).T, overwrite_b=True, check_finite=False).T

    return call


def torch_shared_gels(a: Any, b: Any, _: None) -> Call:
    import torch

    a, b = torch.from_numpy(a), torch.from_numpy(b.T)
    return lambda: torch.linalg.lstsq(a, b, driver="gels").solution.numpy().T


STACKED = {"numpy": numpy_qr, "scipy": scipy_gelsy, "torch": torch_gels}
SHARED = {"numpy": numpy_lstsq, "scipy": scipy_shared_qr, "torch": torch_shared_gels}


def numpy_gemm(*_: Any) -> Call:
    """No solver: a product of GEMM_FLOPS, for the rate of arithmetic."""
    x = np.random.default_rng(0).standard_normal((GEMM_ORDER, GEMM_ORDER))
    y, out = x.copy(), np.empty_like(x)
    return lambda: np.matmul(x, y, out=out)


def read_only(*arrays: Any, threads: int) -> Call:
    """No solver: the time that memory takes to deliver the inputs."""
    pieces = [np.array_split(x.reshape(-1), threads) for x in arrays if x is not None]
    pool = ThreadPoolExecutor(threads)
    return lambda: list(pool.map(lambda *own: [x.max() for x in own], *pieces)) and None
