"""The contestants on a GPU. Each takes arrays that are there already, and returns x there."""

from collections.abc import Callable
from typing import Any

from solvers import normal_equations, stacked_qr

# CuPy's QR takes one matrix at a time, so a sample gives its time for each.
LOOPED_PROBLEMS = 2000


def gpulls(a: Any, b: Any, weights: Any) -> Any:
    import gpulls

    keywords = {"axis": -1, "weights": weights} if a.ndim == 2 else {}
    return gpulls.lstsq(a, b, device="cuda", **keywords).x


def cupy_qr(a: Any, b: Any, _: None) -> Any:
    import cupy

    return stacked_qr(cupy, a, b)


def cupy_lstsq(a: Any, b: Any, _: None) -> Any:
    import cupy

    return cupy.linalg.lstsq(a, b.mT, rcond=None)[0].mT


def cupy_normal(a: Any, b: Any, weights: Any) -> Any:
    import cupy

    return normal_equations(cupy, a, b, weights)


def torch_gels(a: Any, b: Any, weights: Any) -> Any:
    import torch

    if a.ndim == 2 and weights is None:
        return torch.linalg.lstsq(a, b.mT, driver="gels").solution.mT
    if weights is not None:
        root = weights.sqrt()
        a, b = a * root[..., None], b * root
    return torch.linalg.lstsq(a, b[..., None], driver="gels").solution[..., 0]


def prepare(name: str, inputs: tuple) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    """A call that returns once x is complete, and a function that brings that x to the host.

    A name that ends in "_from_host" times both transfers too.
    """
    solver = globals()[name.removesuffix("_from_host")]
    if solver is cupy_qr:
        inputs = tuple(None if x is None else x[:LOOPED_PROBLEMS] for x in inputs)
    if solver is torch_gels:
        import torch

        upload, download = lambda x: torch.from_numpy(x).cuda(), lambda x: x.cpu().numpy()
        wait = torch.cuda.synchronize
    else:
        import cupy

        upload, download, wait = cupy.asarray, lambda x: x.get(), cupy.cuda.Device().synchronize

    def uploaded() -> list:
        return [None if x is None else upload(x) for x in inputs]

    if name == "gpulls_from_host":
        return lambda: solver(*inputs), lambda x: x
    if name.endswith("_from_host"):
        return lambda: download(solver(*uploaded())), lambda x: x
    resident = uploaded()

    def call() -> Any:
        x = solver(*resident)
        wait()
        return x

    return call, download
